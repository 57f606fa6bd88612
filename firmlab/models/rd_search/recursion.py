"""The backward recursion for thresholds, compiled.

It runs in payoffs (productivity to the power 1/γ), where it needs one function of the ideas: the
expected gain from a draw, E max(payoff − held, 0). That is a closed form for the Pareto. Otherwise
it is an incomplete gamma function of rate × productivity, so one table serves every rate.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from firmlab.errors import OptionError
from firmlab.models.rd_search.ideas import Ideas, log_scaled_gamma_tail
from firmlab.models.rd_search.powers import exp2, log2
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.numerics.jit import inlined, kernel

# The table's grid in log(rate × productivity).
_LOW, _HIGH, _SPACING = -20.0, 14.0, 0.005
MAX_BOUND_TIMES_RATE = 1e6
_SIDE_BY_SIDE = 64
_NO_TABLE = np.zeros((1, 4))


class Gain(NamedTuple):
    """What the kernels need to know about ideas."""

    worst: float  # the payoff of the worst idea
    tail_index: float  # of Pareto payoffs; zero for the other families
    capital_share: float
    shift: float  # a lower bound multiplies the exponential's tail by exp(shift)
    table: FloatArray  # cubics for the log gain


def gain_of(ideas: Ideas) -> Gain:
    share = ideas.capital_share
    if ideas.pareto:
        return Gain(1.0, ideas.rate * share, share, 0.0, _NO_TABLE)
    shift = ideas.rate * ideas.lower_bound
    if shift > MAX_BOUND_TIMES_RATE:
        raise OptionError(
            f"rate * lower_bound is {shift:.3g}, past the limit of {MAX_BOUND_TIMES_RATE:,.0f}: "
            "ideas would hardly differ from one another."
        )
    worst = max(shift, math.exp(_LOW)) ** (1 / share)
    return Gain(worst, 0.0, share, shift, _gain_table(ideas.shape, share))


@lru_cache(maxsize=16)
def _gain_table(shape: float, capital_share: float) -> FloatArray:
    """Hermite cubics through the log gain and its exact slope, for standard gamma ideas."""
    power = 1 / capital_share
    logs = _LOW + _SPACING * np.arange(round((_HIGH - _LOW) / _SPACING) + 1)
    points = np.exp(logs)
    tail = log_scaled_gamma_tail(shape, points)
    log_survival = tail + shape * logs - points - math.lgamma(shape)
    # By what share a draw that beats the held payoff beats it, on average.
    markup = np.expm1(log_scaled_gamma_tail(shape + power, points) - tail)
    level = log_survival + power * logs + np.log(markup)
    slope = -power / markup * _SPACING
    rise, left, right = np.diff(level), slope[:-1], slope[1:]
    return np.column_stack([level[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@inlined
def _tabulated_log_gain(gain: Gain, log_held: float) -> float:
    position = (gain.capital_share * math.log(2) * log_held - _LOW) / _SPACING
    table = gain.table
    position = min(max(position, 0.0), len(table) - 1e-6)  # at the top, the gain is long since nil
    cell = np.uint64(position)
    across = position - cell
    low, high = table[cell, 0] + across * table[cell, 1], table[cell, 2] + across * table[cell, 3]
    return (gain.shift + low + across * across * high) / math.log(2)


@inlined
def _expect_best(gain: Gain, held: FloatArray, best: FloatArray, count: int) -> None:
    """Fill `best` with the expected payoff of the better of `held` and one draw.

    The stages are separate loops so that the compiler can vectorise those without a table.
    """
    for firm in range(count):
        best[firm] = log2(max(held[firm], gain.worst))
    if gain.tail_index > 0:
        thinness = gain.tail_index - 1
        log_thinness = log2(thinness)
        for firm in range(count):
            best[firm] = -thinness * best[firm] - log_thinness
    else:
        for firm in range(count):
            best[firm] = _tabulated_log_gain(gain, best[firm])
    for firm in range(count):
        best[firm] = max(held[firm], gain.worst) + exp2(best[firm])


@kernel
def one_draw_payoffs(gain: Gain, defaults: FloatArray) -> FloatArray:
    """The expected payoff of the better of each firm's default and one draw."""
    best = np.empty(len(defaults))
    _expect_best(gain, defaults, best, len(defaults))
    return best


@kernel
def threshold_payoffs(
    gain: Gain,
    least_wealth: FloatArray,
    defaults: FloatArray,
    most_steps: IntArray,
    counts: IntArray,
    starts: IntArray,
) -> FloatArray:
    """Firms' thresholds with `most_steps` steps left, one fewer, and so on: `counts` of them.

    Firms come in falling order of `most_steps`, and each one's results go to its place in `starts`.
    `least_wealth` is capital plus resources when no step is left, over the step cost. Each
    threshold waits on the one before, so the speed comes from advancing many firms side by side.
    """
    payoffs = np.empty(counts.sum())
    thresholds, best = np.empty(_SIDE_BY_SIDE), np.empty(_SIDE_BY_SIDE)
    for offset in range(0, len(counts), _SIDE_BY_SIDE):
        group = slice(offset, offset + _SIDE_BY_SIDE)
        wealth, default, most = least_wealth[group], defaults[group], most_steps[group]
        count, start, active = counts[group], starts[group], len(most)
        for firm in range(active):
            thresholds[firm] = default[firm]
        for steps_left in range(most[0] + 1):
            while most[active - 1] < steps_left:
                active -= 1
            if steps_left > 0:
                _expect_best(gain, thresholds, best, active)
                for firm in range(active):
                    kept = 1 - 1 / (wealth[firm] + steps_left)  # what one more step leaves
                    thresholds[firm] = max(default[firm], kept * best[firm])
            for firm in range(active):
                if most[firm] - steps_left < count[firm]:
                    payoffs[np.uint64(start[firm] + most[firm] - steps_left)] = thresholds[firm]
    return payoffs


@kernel
def expected_counts(carry_on: FloatArray, counts: IntArray) -> FloatArray:
    """Each firm's expected steps, from its chances of going on after 0, 1, 2, ... of them."""
    expected = np.zeros(len(counts))
    start = 0
    for firm in range(len(counts)):
        for position in range(start + counts[firm] - 1, start - 1, -1):
            expected[firm] = carry_on[position] * (1 + expected[firm])
        start += counts[firm]
    return expected
