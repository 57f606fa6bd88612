"""The fixed-point fit beside the paper's iteration in vectorised numpy and scipy."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import gamma, gammaincc

from firmlab.estimators import SearchFixedPoint
from firmlab.models import RDSearchFirm

EXPONENTIAL = RDSearchFirm(resources_max=550)  # the paper's 500 steps
PARETO = RDSearchFirm(
    distribution="pareto",
    rate=20,
    step_cost=0.1,
    depreciation=0,
    resources_median=5,
    resources_max=50,
    productivity_sd=0,
)


def estimator_for(model):
    shared = ("distribution", "capital_share", "step_cost", "depreciation")
    return SearchFixedPoint(**{name: getattr(model, name) for name in shared})


def paper_iteration(panel, model):
    """Section 5.1, vectorised over firms. Each step touches only the firms that need it."""
    cost, power, pareto = model.step_cost, 1 / model.capital_share, model.distribution == "pareto"
    panel = panel[panel["rd"] > 0]
    resources = (panel["rd"] + panel["investment"]).to_numpy()
    order = np.argsort(-resources)
    panel, resources = panel.iloc[order], resources[order]
    wealth = panel["capital"].to_numpy() + resources
    default = (1 - model.depreciation) * panel["productivity_before"].to_numpy()
    outcome = panel["productivity_after"].to_numpy()
    steps = np.floor(panel["rd"].to_numpy() / cost + 1e-9)
    affordable = np.floor(resources / cost + 1e-9).astype(int)
    adopted = outcome > default * (1 + 1e-9)
    rejections = steps - adopted
    excess = np.log if pareto else np.asarray
    accepted = excess(outcome[adopted])

    def expected_payoff(held, rate):
        if pareto:
            return held**power + power / (rate - power) * held ** (power - rate)
        tail = gamma(power + 1) * gammaincc(power + 1, rate * held) / rate**power
        return -np.expm1(-rate * held) * held**power + tail

    def rejected_below(rate):
        threshold, found = default.copy(), []
        for taken in range(affordable[0], 0, -1):
            active = np.searchsorted(-affordable, -taken)  # those who can afford another step
            kept = 1 - cost / (wealth[:active] - taken * cost)
            going_on = (kept * expected_payoff(threshold[:active], rate)) ** (1 / power)
            threshold[:active] = np.maximum(default[:active], going_on)
            found.append(threshold[rejections >= taken])
        return excess(np.concatenate(found))

    def loss(rate, below):
        seen = len(accepted) * np.log(rate) - rate * accepted.sum()
        return -seen - np.log(-np.expm1(-rate * below)).sum()

    rate = len(accepted) / accepted.sum()
    for _ in range(500):
        settings = {"bounds": (rate / 2, rate * 4), "options": {"xatol": 1e-8 * rate}}
        previous, rate = rate, minimize_scalar(loss, args=(rejected_below(rate),), **settings).x
        if abs(rate / previous - 1) < 1e-7:
            return rate
    raise AssertionError("The paper's iteration did not converge.")


@pytest.mark.parametrize("firms", [262, 10_000])
@pytest.mark.parametrize("model", [EXPONENTIAL, PARETO], ids=lambda model: model.distribution)
def test_fixed_point_fit(compare, model, firms):
    solution, estimator = model.solve(), estimator_for(model)
    panel, larger = (solution.simulate(size, 1, seed=1) for size in (firms, 10 * firms))
    fit, rate = compare(
        f"search-fixed-point, {model.distribution}, {firms:,} firms, up to 500 steps",
        lambda: estimator.fit(panel),
        lambda: paper_iteration(panel, model),
        against="the paper's iteration in numpy and scipy, without standard errors",
        larger=lambda: estimator.fit(larger),
        target="20 times faster",
        rounds=5,
    )
    assert fit.params["rate"] == pytest.approx(rate, rel=1e-5)


def test_memory_with_long_searches(compare):
    model = RDSearchFirm(step_cost=0.01, resources_median=40, resources_sd=0.5, resources_max=50)
    panel = model.solve().simulate(10_000, 1, seed=1)
    fit, _ = compare(
        "search-fixed-point, 10,000 firms, up to 5,000 steps",
        lambda: estimator_for(model).fit(panel),
        target="under 1 GB",
        rounds=1,
        warm_up=False,
    )
    assert abs(fit.params["rate"] - model.rate) < 4 * fit.std_errors["rate"]
