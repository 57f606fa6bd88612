"""The R&D-jump firm's payoffs, and Proposition 1's R&D policy.

Values here leave out the fixed cost and the R&D stock in hand. Both only shift the firm's value.
"""

import math
from typing import NamedTuple

from firmlab.numerics.jit import inlined


class Primitives(NamedTuple):
    """The parameters of one sector. Without R&D, `jump` is zero."""

    curvature: float
    persistence: float
    volatility: float
    jump: float
    efficiency: float
    adjustment_cost: float
    obsolescence: float
    discount: float
    depreciation: float
    drift: float
    tax_rate: float
    rd_price: float  # what a unit of R&D costs after tax and subsidy


@inlined
def investment_outlay(firm: Primitives, capital: float, capital_next: float) -> float:
    """Investment plus its adjustment cost."""
    investment = capital_next - (1 - firm.depreciation) * capital
    return investment * (1 + firm.adjustment_cost * investment / (2 * capital))


@inlined
def rd_user_cost(firm: Primitives) -> float:
    """The cost of holding a unit of R&D stock for a year."""
    return firm.rd_price * (1 - firm.discount * (1 - firm.obsolescence))


@inlined
def rd_payoff(firm: Primitives, capital: float, prize: float) -> float:
    """What the first unit of R&D earns over what it costs, when an innovation is worth `prize`."""
    return firm.efficiency * firm.discount * prize / (rd_user_cost(firm) * capital)


@inlined
def best_rd(firm: Primitives, capital: float, prize: float) -> tuple[float, float]:
    """Proposition 1: the chance of an innovation, and the cost of the stock that buys it."""
    payoff = rd_payoff(firm, capital, prize)
    if payoff <= 1:
        return 0.0, 0.0
    stock = capital * math.log(payoff) / firm.efficiency
    return 1 - 1 / payoff, rd_user_cost(firm) * stock
