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
    normal, uniform = draws
    years, firms = normal.shape
    burn_in = years - history.capital.shape[1]
    cells, added, size = policies.cells, mixture.cells, firm.jump / firm.volatility
    out_profitability, out_capital, out_investment, out_rd = history[:4]
    out_stock, out_value_added, out_value, out_innovated = history[4:]
    for first in range(0, firms, _BLOCK):
        block = min(_BLOCK, firms - first)
        profitability, log_capital = np.full(block, start[0]), np.full(block, start[1])
        capital, stock = np.full(block, math.exp(start[1])), np.zeros(block)
        for year in range(years):
            period = year - burn_in
            for slot in range(block):
                index = first + slot
                row = locate(policies.profitability, profitability[slot])
                column = locate(policies.capital, log_capital[slot])
                log_capital_next = log_capital[slot] + _read(cells, row, column, GROWTH)
                effort, shock, innovated = 0.0, normal[year, index], False  # effort is a S'/K
                if size > 0:
                    effort = max(_read(cells, row, column, LOG_PAYOFF), 0.0)
                    chance = 1 - math.exp(-effort)
                    if size > MAX_SMOOTH_JUMP:
                        innovated = uniform[year, index] < chance
                        shock += size * innovated
                    else:
                        by_chance = locate(mixture.profitability, chance)
                        shock += _read(added, by_chance, locate(mixture.capital, shock), 0)
                        if period >= 0:  # Bayes' rule, given the sum of jump and shock
                            weight = chance * math.exp(size * (shock - size / 2))
                            innovated = uniform[year, index] * (weight + 1 - chance) < weight
                if period >= -1:
                    level = capital[slot] if period >= 0 else math.exp(log_capital[slot])
                    inherited = (1 - firm.obsolescence) * stock[slot]
                    stock[slot] = level * effort / firm.efficiency
                    capital[slot] = math.exp(log_capital_next)
                    if period >= 0:
                        out_profitability[index, period] = profitability[slot]
                        out_capital[index, period] = level
                        out_investment[index, period] = (
                            capital[slot] - (1 - firm.depreciation) * level
                        )
                        out_rd[index, period] = stock[slot] - inherited
                        out_stock[index, period] = stock[slot]
                        out_value_added[index, period] = math.exp(
                            profitability[slot] + firm.curvature * log_capital[slot]
                        )
                        out_value[index, period] = (
                            level * _read(cells, row, column, VALUE_RATIO)
                            + firm.rd_price * inherited
                        )
                        out_innovated[index, period] = innovated
                moved = firm.drift + firm.persistence * profitability[slot]
                profitability[slot] = min(
                    max(moved + firm.volatility * shock, limits[0]), limits[1]
                )
                log_capital[slot] = log_capital_next
