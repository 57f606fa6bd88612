"""Value function iteration with Howard's policy-evaluation steps."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from firmlab.errors import ConvergenceError
from firmlab.models.collateral.choice import choose
from firmlab.models.collateral.economics import Primitives, profit, utility
from firmlab.models.collateral.surface import Fitter, Grid, at_node, evaluate
from firmlab.numerics.arrays import FloatArray
from firmlab.numerics.jit import in_threads, kernel

Nodes = tuple[Any, ...]  # the points of each axis of the grid

_HOWARD_STEPS = 15
# The value of a poor policy need not be concave, which misleads the next maximisation. Plain
# iteration keeps concavity, so Howard steps wait until values change by less than this.
_HOWARD_FROM = 0.05


class Policies(NamedTuple):
    """Choices at every grid point, as log ratios, which interpolate better than levels."""

    capital_growth: FloatArray
    wealth_growth: FloatArray
    payout: FloatArray  # dividend over wealth


class Solved(NamedTuple):
    policies: Policies
    value: FloatArray  # smooth surface of log V
    expected: FloatArray  # smooth surface of log E[V' | productivity]
    iterations: int


def iterate(
    firm: Primitives, grid: Grid, transition: FloatArray, tolerance: float, max_iterations: int
) -> Solved:
    """Iterate until one more maximisation moves no value by more than `tolerance`, relatively."""
    fitter = Fitter(grid)
    nodes = tuple(axis.nodes() for axis in grid)
    value = _first_guess(firm, nodes)
    policies = Policies(np.zeros_like(value), np.zeros_like(value), np.full_like(value, -1.0))

    def log_expected() -> FloatArray:
        return np.log(np.tensordot(transition, value, axes=1))

    for iteration in range(1, max_iterations + 1):
        previous, expected = value.copy(), fitter.by_node(log_expected())
        improve = partial(_improve, firm, grid, nodes, expected, policies, value)
        in_threads(improve, grid.productivity.points)
        change = float(np.max(np.abs(value / previous - 1)))
        if change < tolerance:
            surfaces = fitter.smooth(np.log(value)), fitter.smooth(log_expected())
            return Solved(policies, *surfaces, iteration)
        if not math.isfinite(change):
            break
        for _ in range(_HOWARD_STEPS if change < _HOWARD_FROM else 0):
            _follow(firm, grid, nodes, fitter.by_node(log_expected()), policies, value)
    raise ConvergenceError(
        f"The collateral model's values still changed by {change:.1e} after {iteration} "
        f"iterations (tolerance {tolerance:g}). Raise max_iterations or wealth_points, or widen "
        "log_wealth_min and log_wealth_max so that firms at either end head back inside."
    )


@kernel
def _first_guess(firm: Primitives, nodes: Nodes) -> FloatArray:
    """The utility of paying out wealth and a few years' profit: increasing and concave."""
    productivities, wealths, ratios = nodes
    value = np.empty((len(productivities), len(wealths), len(ratios)))
    for node, row, column in np.ndindex(value.shape):
        earned = profit(firm, wealths[row], productivities[node]) / (1 - firm.discount)
        value[node, row, column] = utility(firm, math.log(math.exp(wealths[row]) + earned))
    return value


@kernel
def _improve(
    firm: Primitives,
    grid: Grid,
    nodes: Nodes,
    expected: FloatArray,
    policies: Policies,
    value: FloatArray,
    node: int,
) -> None:
    """Maximise at every state of one productivity node, starting from the last choices."""
    productivities, wealths, ratios = nodes
    for row, wealth in enumerate(wealths):
        for column, ratio in enumerate(ratios):
            state = (node, row, column)
            best = choose(
                firm,
                grid,
                expected,
                at_node(node),
                productivities[node],
                wealth,
                wealth + ratio,
                policies.capital_growth[state],
                policies.payout[state],
            )
            policies.capital_growth[state] = best.capital_next - wealth - ratio
            policies.wealth_growth[state] = best.wealth_next - wealth
            policies.payout[state] = best.dividend - wealth
            value[state] = best.value


@kernel
def _follow(
    firm: Primitives,
    grid: Grid,
    nodes: Nodes,
    expected: FloatArray,
    policies: Policies,
    value: FloatArray,
) -> None:
    """One Howard step: the value of keeping to `policies` for one more year."""
    _, wealths, ratios = nodes
    for state in np.ndindex(value.shape):
        node, row, column = state
        wealth_next = wealths[row] + policies.wealth_growth[state]
        capital_next = wealths[row] + ratios[column] + policies.capital_growth[state]
        level = evaluate(expected, grid, at_node(node), wealth_next, capital_next)[0]
        dividend = wealths[row] + policies.payout[state]
        value[state] = utility(firm, dividend) + firm.discount * math.exp(level)
