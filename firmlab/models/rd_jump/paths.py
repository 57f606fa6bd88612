"""Moving firms through time, with both states off the grid."""

import math
from typing import NamedTuple

import numpy as np

from firmlab.models.rd_jump.economics import Primitives
from firmlab.models.rd_jump.grids import Table
from firmlab.models.rd_jump.shocks import MAX_SMOOTH_JUMP, Draws
from firmlab.numerics.arrays import BoolArray, FloatArray
from firmlab.numerics.jit import inlined, kernel
from firmlab.numerics.spline import locate

GROWTH, LOG_PAYOFF, VALUE_RATIO = range(3)  # the functions in a table of policies
_BLOCK = 64  # firms moved together: their steps overlap in the processor, and stay in its cache


class History(NamedTuple):
    """(firms, periods) arrays, in levels unless named as logs."""

    log_profitability: FloatArray
    capital: FloatArray
    investment: FloatArray
    rd: FloatArray
    rd_stock: FloatArray  # at the end of the year
    value_added: FloatArray
    value: FloatArray  # before the fixed cost
    innovated: BoolArray  # this year's R&D raises next year's profitability


def blank_history(firms: int, periods: int) -> History:
    levels = np.empty((len(History._fields) - 1, firms, periods))
    return History._make([*levels, np.empty((firms, periods), dtype=bool)])


@inlined
def _read(
    cells: FloatArray, row: tuple[int, float, float], column: tuple[int, float, float], layer: int
) -> float:
    """Bilinear interpolation, flat beyond the table."""
    top, left = np.uint64(row[0]), np.uint64(column[0])
    bottom, right = np.uint64(row[0] + 1), np.uint64(column[0] + 1)
    near = cells[top, left, layer] + column[1] * (
        cells[top, right, layer] - cells[top, left, layer]
    )
    far = cells[bottom, left, layer]
    far += column[1] * (cells[bottom, right, layer] - far)
    return near + row[1] * (far - near)


@kernel
def look_up(table: Table, profitability: FloatArray, capital: FloatArray) -> FloatArray:
    """Each function of `table` (rows) at each state in logs (columns)."""
    cells = table.cells
    found = np.empty((cells.shape[2], len(capital)))
    for index in range(len(capital)):
        row = locate(table.profitability, profitability[index])
        column = locate(table.capital, capital[index])
        for layer in range(cells.shape[2]):
            found[layer, index] = _read(cells, row, column, layer)
    return found


class Cohort(NamedTuple):
    """A block of firms in one year."""

    profitability: FloatArray  # in logs
    log_capital: FloatArray
    growth: FloatArray  # of capital, in logs
    effort: FloatArray  # a S'/K
    value_ratio: FloatArray
    chance: FloatArray
    shock: FloatArray  # the jump plus the normal shock, in sds of the latter
    capital: FloatArray  # in levels, as is the R&D stock; kept only once the record is near
    stock: FloatArray


@kernel
def run(
    firm: Primitives,
    policies: Table,
    mixture: Table,
    start: tuple[float, float],
    limits: tuple[float, float],
    draws: Draws,
    history: History,
) -> None:
    """Fill `history` with the last years of `draws`. Log profitability stays within `limits`."""
    years, firms = draws.normal.shape
    burn_in = years - history.capital.shape[1]
    for first in range(0, firms, _BLOCK):
        last = min(first + _BLOCK, firms)
        rows = np.zeros((9, last - first))
        now = Cohort(
            rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7], rows[8]
        )
        profitability, log_capital, growth, shock = (
            now.profitability,
            now.log_capital,
            now.growth,
            now.shock,
        )
        profitability[:], log_capital[:], now.capital[:] = start[0], start[1], math.exp(start[1])
        for year in range(years):
            uniform = draws.uniform[year, first:last]
            _decide(firm, policies, now, year >= burn_in)
            _draw_shocks(firm, mixture, now, draws.normal[year, first:last], uniform)
            if year >= burn_in:
                _record(firm, now, uniform, history, first, year - burn_in)
            elif year == burn_in - 1:
                for slot in range(last - first):
                    now.stock[slot] = (
                        math.exp(log_capital[slot]) * now.effort[slot] / firm.efficiency
                    )
                    now.capital[slot] = math.exp(log_capital[slot] + growth[slot])
            for slot in range(last - first):
                expected = firm.drift + firm.persistence * profitability[slot]
                moved = expected + firm.volatility * shock[slot]
                profitability[slot] = min(max(moved, limits[0]), limits[1])
                log_capital[slot] += growth[slot]


@inlined
def _decide(firm: Primitives, policies: Table, now: Cohort, valued: bool) -> None:
    cells, growth, effort, value_ratio = policies.cells, now.growth, now.effort, now.value_ratio
    profitability, log_capital = now.profitability, now.log_capital
    for slot in range(len(growth)):
        row = locate(policies.profitability, profitability[slot])
        column = locate(policies.capital, log_capital[slot])
        growth[slot] = _read(cells, row, column, GROWTH)
        if firm.jump:
            effort[slot] = max(_read(cells, row, column, LOG_PAYOFF), 0.0)
        if valued:
            value_ratio[slot] = _read(cells, row, column, VALUE_RATIO)


@inlined
def _draw_shocks(
    firm: Primitives, mixture: Table, now: Cohort, normal: FloatArray, uniform: FloatArray
) -> None:
    size, added = firm.jump / firm.volatility, mixture.cells
    effort, chance, shock = now.effort, now.chance, now.shock
    for slot in range(len(shock)):
        shock[slot] = normal[slot]
        if size:
            chance[slot] = 1 - math.exp(-effort[slot])
    for slot in range(len(shock) if size else 0):
        if size > MAX_SMOOTH_JUMP:
            shock[slot] += size * (uniform[slot] < chance[slot])
        else:
            row = locate(mixture.profitability, chance[slot])
            shock[slot] += _read(added, row, locate(mixture.capital, normal[slot]), 0)


@inlined
def _record(
    firm: Primitives, now: Cohort, uniform: FloatArray, history: History, first: int, period: int
) -> None:
    size = firm.jump / firm.volatility
    for slot in range(len(uniform)):
        cell = np.uint64(first + slot), np.uint64(period)
        profitability, log_capital = now.profitability[slot], now.log_capital[slot]
        capital, inherited = now.capital[slot], (1 - firm.obsolescence) * now.stock[slot]
        capital_next = math.exp(log_capital + now.growth[slot])
        stock, chance = capital * now.effort[slot] / firm.efficiency, now.chance[slot]
        if 0 < size <= MAX_SMOOTH_JUMP:  # Bayes' rule, given the sum of jump and shock
            weight = chance * math.exp(size * (now.shock[slot] - size / 2))
            chance = weight / (weight + 1 - chance)
        history.log_profitability[cell] = profitability
        history.capital[cell] = capital
        history.investment[cell] = capital_next - (1 - firm.depreciation) * capital
        history.rd[cell] = stock - inherited
        history.rd_stock[cell] = stock
        history.value_added[cell] = math.exp(profitability + firm.curvature * log_capital)
        history.value[cell] = capital * now.value_ratio[slot] + firm.rd_price * inherited
        history.innovated[cell] = uniform[slot] < chance
        now.capital[slot], now.stock[slot] = capital_next, stock
