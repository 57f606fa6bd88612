"""Each case is timed beside a peer or baseline in the same run, and reported as a ratio."""

import os
import subprocess
import time
import tracemalloc
from pathlib import Path

# Peers and firmlab alike get one BLAS thread. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil
import pytest
from rich.console import Console
from rich.table import Table

CASES = []


def best_seconds(function, rounds):
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def peak_megabytes(function):
    """The most memory that Python, numpy and numba held at once for one call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def peak_of_process_tree(*words):
    """Resident megabytes of a command and its workers together, sampled as it runs."""
    process = psutil.Popen(
        list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    peak = 0
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.02)
    assert process.returncode == 0
    return peak / 1e6


@pytest.fixture
def peak_of_process():
    return peak_of_process_tree


@pytest.fixture
def compare(benchmark):
    """Time `ours`, once for each test, and add its row to the closing table.

    `peer` does the same job as `against` names; `larger` is `ours` at ten times the size; `target`
    is the aim in words, never asserted. `memory` replaces the traced peak with a function that
    gives megabytes (for work in other processes), or with None. Tests assert that ours and the peer
    agree: this returns the last result of each.
    """

    def run(case, ours, peer=None, *, against="", larger=None, target="", rounds=3,
            peer_rounds=1, warm_up=True, memory=...):  # fmt: skip
        result = benchmark.pedantic(ours, rounds=rounds, warmup_rounds=int(warm_up))
        seconds = benchmark.stats.stats.min
        peer_results = []
        row = {"case": case, "seconds": seconds, "against": against, "target": target}
        if peer:
            peer_seconds = best_seconds(lambda: peer_results.append(peer()), peer_rounds)
            row["times faster"] = peer_seconds / seconds
        if memory is not None:
            row["peak MB"] = peak_megabytes(ours) if memory is ... else memory()
        if larger:
            row["time at 10x size"] = best_seconds(larger, 1) / seconds
        benchmark.extra_info.update(row)
        CASES.append(row)
        return result, peer_results[-1] if peer_results else None

    return run


@pytest.fixture(scope="session")
def reference_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FIRMLAB_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; set FIRMLAB_REFERENCE_DATA")
    return folder


def pytest_terminal_summary(terminalreporter):
    headings = (
        "case",
        "seconds",
        "times faster",
        "against",
        "peak MB",
        "time at 10x size",
        "target",
    )
    table = Table(*headings, title="Each case beside its peer", show_lines=True)
    for row in CASES:
        cells = (row.get(heading, "") for heading in headings)
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else cell for cell in cells))
    console = Console(width=150, markup=False)
    with console.capture() as captured:
        console.print(table)
    terminalreporter.write(captured.get())
