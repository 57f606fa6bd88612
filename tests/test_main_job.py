"""The headline: what `firmlab run op-bias` must show."""

import pytest
from scipy.stats import iqr

from firmlab.montecarlo import Study

HEAVY_TAILS = pytest.mark.xfail(
    strict=True, reason="0.74: exactly identified IV has heavy tails; see docs/production.md"
)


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


@pytest.fixture(scope="module")
def many_estimates():
    # At the study's own 100 replications the spread is itself uncertain by 7%, and proxy-iv's
    # capital ratio under policy shocks is 1.21. Four times as many halve that noise.
    return run(400).estimates.groupby(["scenario", "estimator", "parameter"], observed=True)


@pytest.mark.slow
@pytest.mark.xdist_group("op-bias")
@pytest.mark.parametrize(
    ("scenario", "estimator", "parameter"),
    [
        ("no-shocks", "op-wealth", "labor"),
        ("no-shocks", "op-wealth", "capital"),
        ("no-shocks", "proxy-wealth", "labor"),
        ("no-shocks", "proxy-wealth", "capital"),
        pytest.param("no-shocks", "proxy-iv", "labor", marks=HEAVY_TAILS),
        ("no-shocks", "proxy-iv", "capital"),
        ("policy-shocks", "proxy-iv", "labor"),
        ("policy-shocks", "proxy-iv", "capital"),
    ],
)
def test_valid_estimators_report_their_own_spread(many_estimates, scenario, estimator, parameter):
    cell = many_estimates.get_group((scenario, estimator, parameter))
    assert 0.8 <= cell.std_error.mean() / cell.estimate.std() <= 1.2


@pytest.mark.slow
@pytest.mark.xdist_group("op-bias")
@pytest.mark.parametrize("scenario", ["no-shocks", "policy-shocks"])
def test_proxy_iv_reports_the_spread_of_its_middle_half(many_estimates, scenario):
    cell = many_estimates.get_group((scenario, "proxy-iv", "labor"))
    assert 0.8 <= cell.std_error.median() / iqr(cell.estimate, scale="normal") <= 1.2
