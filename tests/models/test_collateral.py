import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from firmlab import ConvergenceError, FirmlabWarning, OptionError
from firmlab.models import CollateralFirm, Model, Solution
from firmlab.models.collateral.economics import Primitives, solvency_limit

MODEL = CollateralFirm()


@pytest.fixture(scope="module")
def solution():
    return MODEL.solve()


@pytest.fixture(scope="module")
def panel(solution):
    return solution.simulate(firms=2000, periods=6, seed=1)


def dividend(model, productivity, wealth, capital, capital_next, wealth_next):
    """The budget in levels, written out afresh from the paper."""
    labor = (model.labor_elasticity * np.exp(productivity) * capital**model.capital_elasticity) ** (
        1 / (1 - model.labor_elasticity)
    )
    output = (
        np.exp(productivity) * capital**model.capital_elasticity * labor**model.labor_elasticity
    )
    investment = capital_next - (1 - model.depreciation) * capital
    return (
        output
        - labor
        - (model.interest_rate + model.depreciation) * capital
        + (1 + model.interest_rate) * wealth
        - model.adjustment_cost * investment**2 / capital
        - wealth_next
    )


def test_follows_the_protocols_and_pickles(solution):
    assert isinstance(MODEL, Model)
    assert isinstance(solution, Solution)
    copy = pickle.loads(pickle.dumps(solution))
    pd.testing.assert_frame_equal(copy.simulate(50, 3, seed=2), solution.simulate(50, 3, seed=2))


def test_errors_off_the_grid_are_small(solution):
    assert 0 < solution.diagnostics["bellman_error_p99"] < 2e-3
    assert 0 < solution.diagnostics["wealth_euler_error_median"] < 5e-3
    assert 0 < solution.diagnostics["capital_euler_error_median"] < 5e-3


@given(st.floats(-3, 3), st.floats(-5, 10), st.floats(-1.5, 1.25))
def test_choices_respect_the_budget_and_both_limits(solution, productivity, wealth, ratio):
    best = solution.policy(productivity, wealth, wealth + ratio).iloc[0]
    levels = np.exp([wealth, wealth + ratio, best.capital_next, best.wealth_next])
    paid = dividend(MODEL, productivity, *levels)
    assert paid == pytest.approx(np.exp(best.dividend), abs=1e-9 * levels.max())
    cap = np.log(max(2.5 + 0.5 * productivity, 1)) + wealth
    assert best.capital_next <= cap + 1e-12
    assert best.constrained == (best.capital_next > cap - 1e-12)
    limit = np.log(solution.diagnostics["solvency_limit"])
    assert best.capital_next - best.wealth_next <= limit + 1e-9


@pytest.mark.parametrize("adjustment_cost", [0.2, 0.5])
def test_no_choice_on_a_fine_grid_beats_the_first_order_conditions(adjustment_cost):
    """A global search whose continuation value is built here, from next year's values."""
    from firmlab.numerics.markov import discretize_ar1

    model = MODEL.replace(adjustment_cost=adjustment_cost)
    solution = model.solve()
    nodes, transition = discretize_ar1("tauchen", 15, 0.82, 0.42)
    limit = np.log(solution.diagnostics["solvency_limit"])
    for state in solution.simulate(12, 1, seed=3).itertuples():
        node = np.abs(nodes - state.true_productivity).argmin()
        best = solution.policy(nodes[node], state.wealth, state.capital).iloc[0]
        cap = np.log(max(2.5 + 0.5 * nodes[node], 1)) + state.wealth
        steps = np.r_[-np.geomspace(0.01, 1.5, 10), 0, np.geomspace(0.01, 1.5, 10)]
        capital, ratio = np.meshgrid(
            np.minimum(best.capital_next + steps, cap),
            np.minimum(best.capital_next - best.wealth_next + steps, limit),
        )
        capital, wealth = capital.ravel(), (capital - ratio).ravel()
        levels = np.exp(state.wealth), np.exp(state.capital), np.exp(capital), np.exp(wealth)
        paid = dividend(model, nodes[node], *levels)
        capital, wealth, paid = capital[paid > 0], wealth[paid > 0], paid[paid > 0]
        later = solution.policy(nodes[:, None], wealth, capital).value.to_numpy()
        values = paid**0.8 / 0.8 + 0.8 * transition[node] @ later.reshape(len(nodes), -1)
        assert values.max() == pytest.approx(best.value, rel=5e-4)


def test_discounted_utility_along_simulated_paths_equals_the_value(solution):
    from firmlab.numerics.markov import discretize_ar1

    nodes, transition = discretize_ar1("tauchen", 15, 0.82, 0.42)
    random, firms = np.random.default_rng(0), 6000
    node, wealth, capital = np.full(firms, 7), np.full(firms, 1.0), np.full(firms, 1.7)
    promised, total = solution.policy(nodes[7], 1.0, 1.7).value[0], np.zeros(firms)
    for year in range(50):
        best = solution.policy(nodes[node], wealth, capital)
        total += 0.8**year * np.exp(0.8 * best.dividend) / 0.8
        wealth, capital = best.wealth_next, best.capital_next
        node = (random.random((firms, 1)) > transition.cumsum(axis=1)[node, :-1]).sum(axis=1)
    assert abs(total.mean() - promised) < 3 * total.std() / np.sqrt(firms)


@pytest.mark.parametrize(("cost", "slope"), [(0, 0.5), (0.2, 0.5), (1, 0.5), (1, 0), (2, 1)])
def test_solvency_limit_matches_a_numerical_search(cost, slope):
    firm = Primitives(0.44, 0.43, 0.8, 0.2, 0.1, 0.04, 2.5, slope, cost)
    growth = np.linspace(1e-6, 1, 400_001)
    affordable = (1.04 - growth) / (0.14 + cost * (growth - 0.9) ** 2)
    financed = (1 if slope else 2.5) / growth
    expected = 0.999 * np.minimum(affordable, financed).max()
    assert solvency_limit(firm) == pytest.approx(expected, rel=1e-4)


def test_almost_riskless_firms_reach_the_closed_form_steady_state():
    model = MODEL.replace(volatility=1e-3, leverage=2, leverage_slope=0)
    panel = model.solve().simulate(200, 1, seed=0)

    def net_return(log_capital):
        """One more unit of wealth, levered for good, must earn the owner's discount rate."""
        marginal_product = 0.43 * 0.44 ** (0.44 / 0.56) * np.exp((0.43 / 0.56 - 1) * log_capital)
        capital_gain = 0.8 * (marginal_product - 0.14 + 0.2 * 0.1 * 1.9) - 2 * 0.2 * 0.1
        return 0.8 * (1.04 + 2 * capital_gain) - 1

    assert panel.capital.mean() == pytest.approx(optimize.brentq(net_return, -9, 9), abs=0.01)
    assert np.exp(panel.capital - panel.wealth).mean() == pytest.approx(2, abs=0.01)


def test_panel_obeys_the_technology_and_the_calendar(panel):
    error = panel.output - 0.44 * panel.labor - 0.43 * panel.capital - panel.true_productivity
    assert error.std() == pytest.approx(0.2, rel=0.03)
    log_wage = np.log(0.44) + panel.output - error - panel.labor
    assert log_wage.std() == pytest.approx(0.3, rel=0.03)
    following = panel.groupby("firm").shift(-1).dropna()
    np.testing.assert_array_equal(following.capital, panel.capital_next[following.index])
    np.testing.assert_array_equal(following.wealth, panel.wealth_next[following.index])
    slope = np.polyfit(panel.true_productivity[following.index], following.true_productivity, 1)[0]
    assert slope == pytest.approx(0.82, abs=0.02)
    assert panel.attrs["diagnostics"]["share_constrained"] == panel.true_constrained.mean()


def test_policy_shocks_move_firms_but_proxy_errors_only_mismeasure_them(solution, panel):
    noisy = MODEL.replace(proxy_sd=0.05).solve().simulate(2000, 6, seed=1)
    np.testing.assert_array_equal(noisy.capital, panel.capital)
    assert (noisy.wealth_next - panel.wealth_next).std() == pytest.approx(0.05, rel=0.03)

    shocked = MODEL.replace(policy_sd=0.05).solve().simulate(2000, 6, seed=1)
    np.testing.assert_array_equal(shocked.true_productivity, panel.true_productivity)
    planned = solution.policy(shocked.true_productivity, shocked.wealth, shocked.capital)
    surprises = (shocked - planned)[["capital_next", "wealth_next"]].astype(float)
    np.testing.assert_allclose(surprises.cov(), 0.05**2 * np.eye(2), atol=1e-4)


def test_a_small_grid_warns_and_names_the_remedy():
    with pytest.warns(FirmlabWarning, match="Bellman error"):
        cramped = MODEL.replace(log_wealth_min=-1, log_wealth_max=4).solve()
    with pytest.warns(FirmlabWarning, match="lower log_wealth_min and raise log_wealth_max"):
        cramped.simulate(500, 5)


def test_stopping_early_raises():
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        MODEL.replace(max_iterations=2).solve()


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"leverage": 0.5}, "leverage must be at least 1"),
        ({"labor_elasticity": 0.6}, "decreasing returns"),
        ({"discount": 0.99}, "save without bound"),
        ({"wealth_points": 10**6}, "past the limit"),
        ({"levrage": 2}, "Did you mean 'leverage'"),
    ],
)
def test_bad_parameters_are_named(fields, named):
    with pytest.raises(OptionError, match=named):
        CollateralFirm(**fields).solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        {"discretization": "rouwenhorst"},
        *(
            {"leverage": leverage, "leverage_slope": slope, "adjustment_cost": cost}
            for leverage, slope, cost in itertools.product((1.5, 5), (0, 1), (0.1, 1))
        ),
    ],
    ids=str,
)
def test_solves_at_the_corners_of_the_usual_range(fields):
    panel = CollateralFirm(**fields).solve().simulate(500, 4)
    assert panel.attrs["diagnostics"]["share_on_grid_edge"] < 0.001
