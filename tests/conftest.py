import json
import os
from pathlib import Path

# Tests run side by side, so each keeps to one BLAS thread. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference_folder():
    """The folder of public data and other packages' results."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FIRMLAB_REFERENCE_DATA", default))
    if not (folder / "reference.json").exists():
        reason = f"no reference data in {folder}; set FIRMLAB_REFERENCE_DATA"
        if os.environ.get("FIRMLAB_REQUIRE_REFERENCE"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def reference(reference_folder):
    """`reference(id)` gives a case of reference.json and its data."""
    cases = json.loads((reference_folder / "reference.json").read_text())

    def load(case_id):
        case = next(case for case in cases if case["id"] == case_id)
        return case, pd.read_csv(reference_folder / case["data"])

    return load


@pytest.fixture
def cli(capsys):
    """`cli("estimate", "op", path)` runs a command here; it gives (exit code, stdout, stderr)."""
    from firmlab.cli import main

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
