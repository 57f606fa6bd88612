"""A supervised worker process, which a fit may hang or crash without harming the study.

Pools such as loky's cannot stop one task, nor say which task killed a worker, nor start inside a
Dask worker. So each worker here is a plain subprocess that reports after every step.
"""

import contextlib
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firmlab.errors import FirmlabError
from firmlab.montecarlo import records
from firmlab.montecarlo.records import Row, Task

_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES} | {
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONHASHSEED": "0",  # the order of a set of column names can change the last digit
    # glibc would hand every large array back to the system, and fault its pages in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}
KILLED, TOO_SLOW = "It killed its worker process", "It passed the time limit"
_GONE = (EOFError, OSError, pickle.UnpicklingError, ValueError)


class Stopped(FirmlabError):
    """The worker was closed while it had work."""


@dataclass(frozen=True)
class Payload:
    """A study in the form that travels. Only the worker process unpickles users' objects."""

    sources: Mapping[str, tuple[str, bytes]]  # users' modules: file name and text
    solutions: Mapping[int, bytes]
    jobs: Mapping[str, tuple[int, bytes]]  # by scenario: its solution, and what makes its Job
    labels: Mapping[str, tuple[str, ...]]  # by scenario: its estimators, in order
    time_limit: float | None


class Worker:
    """Runs tasks in a subprocess, which it replaces whenever it dies or overruns."""

    def __init__(self, payload: Payload) -> None:
        self._payload = payload
        self._process: Any = None
        self._loaded: set[str] = set()
        self._deadline = math.inf
        self._overran = False
        self._closed = threading.Event()
        self._lock = threading.Lock()
        if payload.time_limit:
            threading.Thread(target=self._watch, daemon=True).start()

    def run(self, tasks: Sequence[Task]) -> list[Row]:
        """All the rows of `tasks`."""
        rows: list[Row] = []
        waiting, first = deque(tasks), 0  # `first` fits of the task in front are already settled
        simulated, died_before = False, set()
        while waiting:
            self._request(list(waiting), first)
            try:
                while waiting:
                    task, label = waiting[0], records.SIMULATION
                    simulation = self._receive(None)
                    failed = simulation[0][3] == records.FAILURE
                    rows += simulation if failed or not simulated else []
                    simulated = True
                    for label in () if failed else self._payload.labels[task.scenario][first:]:
                        rows += self._fit_rows(task, label)
                        first += 1
                    rows.append(waiting.popleft().row(records.SIMULATION, records.DONE))
                    first, simulated = 0, False
            except _GONE:
                overran, ending = self._overran, self._reap()
                # The system may have killed the process for reasons of its own, so a step is
                # blamed only for a second death. The retry has the same panel: it is no redraw.
                if not overran and (task, label) not in died_before:
                    died_before.add((task, label))
                    continue
                why = self._too_slow if overran else f"{KILLED} ({ending})."
                rows.append(task.row(label, records.FAILURE, why))
                first += 1
                if label == records.SIMULATION:
                    rows.append(waiting.popleft().row(records.SIMULATION, records.DONE))
                    first, simulated = 0, False
        return rows

    def close(self) -> None:
        """End the process at once. Any thread may call this."""
        with self._lock:
            self._closed.set()
            process = self._process
        if process is not None:
            _end(process)

    @property
    def _too_slow(self) -> str:
        return f"{TOO_SLOW} of {self._payload.time_limit:g} seconds."

    def _fit_rows(self, task: Task, label: str) -> list[Row]:
        limit = self._payload.time_limit
        rows: list[Row] = self._receive(limit)
        if limit and rows[-1][5] > limit:  # it finished before the watchdog next looked
            return [task.row(label, records.FAILURE, self._too_slow)]
        return rows

    def _receive(self, limit: float | None) -> Any:
        self._deadline = time.monotonic() + limit if limit else math.inf
        try:
            reply = pickle.load(self._process.stdout)
        finally:
            with self._lock:
                self._deadline = math.inf
        if self._overran:  # the reply and the watchdog crossed
            raise EOFError
        if isinstance(reply, str):
            raise FirmlabError(reply)
        return reply

    def _request(self, tasks: list[Task], first: int) -> None:
        for _ in range(3):
            try:
                if self._process is None:
                    self._start()
                jobs = self._payload.jobs
                new = {name: jobs[name] for name in {t.scenario for t in tasks} - self._loaded}
                keys = {key for key, _ in new.values()} - {jobs[name][0] for name in self._loaded}
                self._send(({key: self._payload.solutions[key] for key in keys}, new, tasks, first))
                self._receive(None)
                self._loaded |= new.keys()
                return
            except _GONE:
                ending = self._reap()
        raise FirmlabError(f"A worker process ended three times while starting ({ending}).")

    def _start(self) -> None:
        with self._lock:
            if self._closed.is_set():
                raise Stopped
            self._loaded, self._overran = set(), False
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("worker_main.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,  # Ctrl-C is for the coordinator, which saves and stops
            )
        self._send(([str(place) for place in sys.path], dict(self._payload.sources)))

    def _send(self, message: Any) -> None:
        self._process.stdin.write(pickle.dumps(message))
        self._process.stdin.flush()

    def _reap(self) -> str:
        """Clear away a dead process, and say how it ended."""
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return "it could not be started"
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)
        code = _end(process)
        if self._closed.is_set():
            raise Stopped
        return (signal.strsignal(-code) or f"signal {-code}") if code < 0 else f"exit code {code}"

    def _watch(self) -> None:
        while not self._closed.wait(0.05):
            with self._lock:
                if time.monotonic() > self._deadline and self._process is not None:
                    self._overran = True
                    _kill(self._process)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """Kill a worker along with any program that a fit started, which would hold its pipe open."""
    if process.returncode is None and hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _end(process: "subprocess.Popen[bytes]") -> int:
    _kill(process)
    code = process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            if pipe is not None:
                pipe.close()
    return code
