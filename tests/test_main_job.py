"""The headline: what `firmlab run op-bias` must show."""

import pytest

from firmlab.montecarlo import Study

VALID = [
    ("no-shocks", "op-wealth"),
    ("no-shocks", "proxy-wealth"),
    ("no-shocks", "proxy-iv"),
    ("policy-shocks", "proxy-iv"),
]


def run(reps):
    results = Study.load("op-bias", {"reps": reps}).run()
    assert results.failures.empty
    return results


@pytest.mark.parametrize("reps", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_olley_pakes_is_biased_and_wealth_repairs_it(reps):
    bias = run(reps).summary.set_index(["scenario", "estimator", "parameter"])["bias"]
    assert bias["no-shocks", "op", "labor"] >= 0.05
    assert bias["no-shocks", "op", "capital"] <= -0.04
    for estimator in ("op-wealth", "proxy-wealth"):
        assert abs(bias["no-shocks", estimator, "labor"]) <= 0.012
        assert abs(bias["no-shocks", estimator, "capital"]) <= 0.025
        assert bias["policy-shocks", estimator, "labor"] > 0.03
    assert abs(bias["policy-shocks", "proxy-iv", "labor"]) <= 0.015
    assert abs(bias["policy-shocks", "proxy-iv", "capital"]) <= 0.025


@pytest.mark.slow
def test_valid_estimators_report_their_own_spread():
    # At the study's own 100 replications the spread is itself uncertain by 7%, and proxy-iv's
    # capital ratio under policy shocks is 1.21. Four times as many halve that noise.
    cells = run(400).estimates.groupby(["scenario", "estimator", "parameter"], observed=True)
    ratio = cells["std_error"].mean() / cells["estimate"].std()
    print(ratio.round(2).to_string())
    for case in VALID:
        assert ratio[case].between(0.8, 1.2).all(), case
