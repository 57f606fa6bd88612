"""The return to R&D (section 2.4) and the other statistics of economic interest (section 2.5)."""

import math

import numpy as np
import pandas as pd

from firmlab.errors import OptionError, warn
from firmlab.models.protocol import sample_size
from firmlab.models.rd_jump import solver
from firmlab.models.rd_jump.economics import rd_user_cost
from firmlab.models.rd_jump.grids import tabulate
from firmlab.models.rd_jump.paths import History, blank_history, look_up
from firmlab.models.rd_jump.sector import Sector, primitives
from firmlab.numerics.arrays import FloatArray
from firmlab.numerics.seeds import Seed

RD_MARKET_SHARE = 0.723  # in the paper's Compustat sample


def rd_history(sector: Sector, firms: int, periods: int, seed: Seed) -> History:
    history = blank_history(*sample_size(firms, periods))
    sector.simulate(history, seed)
    return history


def innovation_chances(sector: Sector, history: History) -> FloatArray:
    return np.asarray(-np.expm1(-sector.firm.efficiency * history.rd_stock / history.capital))


def returns_before_tax(sector: Sector, history: History) -> FloatArray:
    """What one more unit of R&D adds to next year's expected profit (appendix B)."""
    extra_chance = sector.firm.efficiency * (1 - innovation_chances(sector, history))
    return np.asarray(extra_chance / history.capital * _profit_gain(sector, history))


def returns_by_equation_12(sector: Sector, history: History) -> FloatArray:
    """The after-tax return with the first-order condition for R&D substituted in, as in the paper.

    That condition fails at a zero R&D stock, where this overstates the return.
    """
    firm = sector.firm
    if not firm.jump:
        return np.zeros_like(history.capital)
    failure, success = _expected_values(sector, history)
    share_next_year = (1 - firm.tax_rate) * _profit_gain(sector, history) / (success - failure)
    return np.asarray(share_next_year * rd_user_cost(firm) / firm.discount)


def describe(sector: Sector, history: History, rd_market_share: float) -> pd.DataFrame:
    """One row a statistic. Those that vary across firm-years also have percentiles."""
    if not 0 <= rd_market_share <= 1:
        raise OptionError(f"rd_market_share must lie from 0 to 1, not {rd_market_share}.")
    firm, surviving = sector.firm, 1 - sector.firm.obsolescence
    chance, returns = innovation_chances(sector, history), returns_before_tax(sector, history)
    failure, success = _expected_values(sector, history)
    # The other sector's own grid need not reach the states of R&D firms, so it is solved on theirs.
    model, grid = sector.model, sector.grid
    plain, _ = solver.iterate(primitives(model, False), grid, model.tolerance, model.max_iterations)
    (without_rd,) = _at_choices(sector, history, grid.after_failure @ plain.value)
    in_hand = firm.rd_price * surviving * history.rd_stock
    with_rd = failure + chance * (success - failure) + in_hand
    # Both firms are given this sector's fixed cost, so that R&D is all that tells them apart.
    rd_value, expected_value = with_rd - without_rd, with_rd - sector.fixed_cost_burden
    solvent = expected_value > 0
    if solvent.mean() < 0.99:
        warn(
            f"The fixed cost leaves {1 - solvent.mean():.0%} of R&D firm-years with a negative "
            "value, since firms cannot exit. value_increase leaves them out, and its mean is "
            "driven by values near zero."
        )
    varying = {
        "innovation_probability": chance,
        "return_after_tax": returns * (1 - firm.tax_rate),
        "return_before_tax": returns,
        "return_equation_12": returns_by_equation_12(sector, history),
        "value_increase": (success - failure)[solvent] / expected_value[solvent],
    }
    within_sector = rd_value.sum() / expected_value.sum()
    lasting = (1 - firm.discount) / (1 - firm.discount * firm.persistence)
    with np.errstate(divide="ignore"):
        half_life = math.log(2) / np.abs(np.log(surviving))
    single = {
        "profit_increase": math.expm1(firm.jump),
        "permanent_profit_increase": lasting * math.expm1(firm.jump),
        "rd_value_share_of_sector": within_sector,
        "rd_value_share_of_all_capital": within_sector * rd_market_share,
        "share_without_rd_stock": np.mean(history.rd_stock == 0),
        "residual_value": firm.discount * surviving,
        "return_ceiling": 1 / firm.discount - surviving,
        "half_life": half_life,
    }
    rows = {name: _spread(values) for name, values in varying.items()}
    rows |= {name: {"mean": float(value)} for name, value in single.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "p5", "median", "p95"])


def _spread(values: FloatArray) -> dict[str, float]:
    if not values.size:
        return {"mean": math.nan}
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    return {"mean": float(values.mean()), "p5": low, "median": median, "p95": high}


def _next(sector: Sector, history: History) -> FloatArray:
    """Next year's log capital."""
    return np.log((1 - sector.firm.depreciation) * history.capital + history.investment)


def _profit_gain(sector: Sector, history: History) -> FloatArray:
    """What an innovation adds to next year's expected profit, before tax."""
    firm = sector.firm
    expected = firm.drift + firm.persistence * history.log_profitability + firm.volatility**2 / 2
    return np.exp(expected + firm.curvature * _next(sector, history)) * math.expm1(firm.jump)


def _expected_values(sector: Sector, history: History) -> FloatArray:
    """Next year's expected G after a failure, and after an innovation."""
    grid, value = sector.grid, sector.solved.value
    return _at_choices(sector, history, grid.after_failure @ value, grid.after_success @ value)


def _at_choices(sector: Sector, history: History, *functions: FloatArray) -> FloatArray:
    """Positive functions on the grid, at each firm's profitability and next year's capital."""
    table = tabulate(sector.grid, *map(np.log, functions))
    logs = look_up(table, history.log_profitability.ravel(), _next(sector, history).ravel())
    return np.exp(logs).reshape(len(functions), *history.capital.shape)
