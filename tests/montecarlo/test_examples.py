import sys
from pathlib import Path

import pytest

from firmlab.montecarlo import Study

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_worked_example_finds_the_bias_that_algebra_gives(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    overrides = {"reps": 12, "sweep.drift": [0, 0.2], "sample.firms": 400}
    results = Study.load(EXAMPLES / "own_study.toml", overrides).run(workers=1)
    rows = results.summary.query("parameter == 'labor'").set_index(["model.drift", "estimator"])
    assert results.failures.empty
    for label, years in (("first-differences", 1), ("five-year-differences", 5)):
        for drift in (0, 0.2):
            # Productivity's change is in both the error and labour's change; hiring adds 0.5.
            exact = years * drift**2 / (years * drift**2 + 0.5)
            row = rows.loc[drift, label]
            assert row["bias"] == pytest.approx(exact, abs=4 * row["bias_mcse"])
    assert abs(rows.loc[(0, "fixed-effects"), "bias"]) < 0.01
