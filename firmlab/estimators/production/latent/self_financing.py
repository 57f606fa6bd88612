"""How fast saving closes the gap in marginal products between poor and rich firms."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from firmlab.errors import OptionError
from firmlab.estimators.production.latent.rules import INPUTS, Rules, States

PRODUCTIVITY_PERCENTILES, WEALTH_PERCENTILES = (10, 50, 90), (10, 50, 75, 90)


@np.errstate(all="ignore")  # a path that has ended is NaN
def paths(
    rules: Rules, productivity: Sequence[float], wealth: Sequence[float], years: int
) -> pd.DataFrame:
    """Firms that start at these percentiles, keep their productivity and get no shocks."""
    if rules.capital_elasticity is None:
        raise OptionError("Marginal products need a Cobb-Douglas production function.")
    seen, levels = rules.sample, rules.levels
    cases = np.array(list(itertools.product(productivity, wealth)))
    first = np.percentile(seen.productivity, cases[:, 0]), np.percentile(seen.wealth, cases[:, 1])
    # Each firm starts with the capital that is usual for its productivity and wealth.
    usual = np.linalg.lstsq(np.column_stack(seen[:2]), seen.capital)[0]
    history = [States(*first, usual @ np.array(first))]
    for _ in range(years):
        history.append(_next_year(rules, history[-1]))
    state = States(*np.stack(history, axis=-1).reshape(len(States._fields), -1))
    output = levels["output"] + state.productivity + rules.value(INPUTS, state)
    capital = levels["capital"] + state.capital
    columns = {
        "productivity_percentile": cases[:, 0].repeat(years + 1),
        "wealth_percentile": cases[:, 1].repeat(years + 1),
        "year": np.tile(np.arange(years + 1), len(cases)),
        "wealth": levels["wealth"] + state.wealth,
        "capital": capital,
        "marginal_product": rules.capital_elasticity * np.exp(output - capital),
        "extrapolated": rules.extrapolated(state),
    }
    return pd.DataFrame(columns)


@np.errstate(all="ignore")
def gaps(rules: Rules, years: int = 50) -> pd.DataFrame:
    """The poor firm's marginal product over the rich firm's, and when its log has halved."""
    poor, *_, rich = WEALTH_PERCENTILES
    table = paths(rules, PRODUCTIVITY_PERCENTILES, (poor, rich), years)
    shape = (len(PRODUCTIVITY_PERCENTILES), 2, years + 1)
    products = table["marginal_product"].to_numpy().reshape(shape)
    ratio = products[:, 0] / products[:, 1]
    size = np.abs(np.log(ratio))
    halved = size <= size[:, :1] / 2
    columns = {
        "ratio at first": ratio[:, 0],
        "after 10 years": ratio[:, 10],
        "years to halve": np.where(halved.any(axis=1), halved.argmax(axis=1), np.nan),
        "extrapolated": table["extrapolated"].to_numpy().reshape(shape)[..., :11].any(axis=(1, 2)),
    }
    return pd.DataFrame(columns, pd.Index(PRODUCTIVITY_PERCENTILES, name="productivity percentile"))


def _next_year(rules: Rules, state: States) -> States:
    levels = rules.levels
    growth = levels["investment"] + rules.value("investment", state)
    if rules.depreciation is not None:  # the rule gives log investment
        kept = np.log1p(-rules.depreciation)
        growth = np.logaddexp(kept, growth - levels["capital"] - state.capital)
    wealth = levels["wealth_next"] - levels["wealth"] + rules.value("wealth", state)
    wealth, capital = (
        wealth - rules.trends["wealth"],
        state.capital + growth - rules.trends["capital"],
    )
    # Past the largest and smallest firms a polynomial says nothing, so the path ends there.
    inside = np.ones(len(wealth), dtype=bool)
    for values, seen in ((wealth, rules.sample.wealth), (capital, rules.sample.capital)):
        inside &= (seen.min() <= values) & (values <= seen.max())
    return States(state.productivity, *np.where(inside, [wealth, capital], np.nan))
