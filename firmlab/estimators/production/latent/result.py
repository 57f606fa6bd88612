"""The result of an estimator that fits policy rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmlab.errors import OptionError
from firmlab.estimators.estimate import Estimate, plain
from firmlab.estimators.production.latent import self_financing
from firmlab.estimators.production.latent.rules import RULES, Rules, States
from firmlab.estimators.production.latent.states import STATES
from firmlab.numerics.arrays import FloatArray
from firmlab.options import convert, count

_PERCENTILES = (10, 50, 90)
_MAX_YEARS = 1000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RulesEstimate(Estimate):
    """A fit with investment and wealth rules. States are logs, in the data's own units."""

    _rules: Rules

    def policy(
        self, productivity: ArrayLike, wealth: ArrayLike, capital: ArrayLike
    ) -> pd.DataFrame:
        """Expected investment and next year's wealth at any states, in the average year."""
        states, rules = self._centered(productivity, wealth, capital), self._rules
        choices = {
            role: rules.levels[role] + rules.value(rule, states) for rule, role in RULES.items()
        }
        return self._in_levels(states).assign(**choices, extrapolated=rules.extrapolated(states))

    def propensities(
        self, productivity: ArrayLike, wealth: ArrayLike, capital: ArrayLike, level: float = 0.95
    ) -> pd.DataFrame:
        """Each rule's slope in each state at any states, with pointwise confidence bands."""
        return self._slopes(self._centered(productivity, wealth, capital), {}, level)

    def propensity_grid(
        self,
        productivity: Sequence[float] = _PERCENTILES,
        wealth: Sequence[float] = _PERCENTILES,
        capital: Sequence[float] = _PERCENTILES,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The propensities at every combination of these percentiles.

        Those of productivity and wealth are among firms of about the same capital, since a firm
        with the capital of the smallest and the wealth of the largest is in nobody's data.
        """
        given = map(_percentiles, STATES, (productivity, wealth, capital))
        grid = [axis.ravel() for axis in np.meshgrid(*given, indexing="ij")]
        states = np.empty((len(STATES), len(grid[0])))
        for percentile in np.unique(grid[-1]):
            here = grid[-1] == percentile
            for at, values in enumerate(self._rules.similar_firms(percentile)):
                states[at, here] = np.percentile(values, grid[at][here])
        labels = {f"{state}_percentile": axis for state, axis in zip(STATES, grid, strict=True)}
        return self._slopes(States(*states), labels, level)

    def marginal_products(
        self,
        productivity: Sequence[float] = self_financing.PRODUCTIVITY_PERCENTILES,
        wealth: Sequence[float] = self_financing.WEALTH_PERCENTILES,
        years: int = 50,
    ) -> pd.DataFrame:
        """Capital's marginal product over time, for firms that start at these percentiles.

        Productivity stays put and there are no shocks. A path is NaN once it leaves the data.
        """
        if count("years", years) > _MAX_YEARS:
            raise OptionError(f"years must be at most {_MAX_YEARS}, not {years}.")
        starts = _percentiles("productivity", productivity), _percentiles("wealth", wealth)
        return self_financing.paths(self._rules, *starts, int(years))

    def to_dict(self) -> dict[str, Any]:
        grid = self.propensity_grid()
        states = grid[list(STATES)].drop_duplicates().to_numpy().T
        extra = {"policy": self.policy(*states), "propensities": grid}
        if self._rules.capital_elasticity is not None:
            extra["marginal_products"] = self.marginal_products()
        return super().to_dict() | plain(extra)

    def _centered(self, *values: ArrayLike) -> States:
        try:
            states = np.array(np.broadcast_arrays(*values), dtype=float).reshape(len(STATES), -1)
        except (TypeError, ValueError):
            raise OptionError(
                "productivity, wealth and capital must be numbers, or arrays of one length."
            ) from None
        return States(*(states - [[self._rules.levels[state]] for state in STATES]))

    def _in_levels(self, states: States) -> pd.DataFrame:
        levels = self._rules.levels
        return pd.DataFrame({name: levels[name] + at for name, at in states._asdict().items()})

    def _slopes(self, states: States, labels: dict[str, FloatArray], level: float) -> pd.DataFrame:
        if not 0 < level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        rules, reach = self._rules, NormalDist().inv_cdf(0.5 + level / 2)
        names, slopes, weights = rules.slopes(rules.basis(*states))
        errors = np.sqrt(np.sum(weights @ rules.cov * weights, axis=-1))
        where, outside = self._in_levels(states), rules.extrapolated(states)
        tables = [
            pd.DataFrame(
                {"rule": rule, "slope_in": state, **labels, **where, "estimate": slope}
                | {
                    "std_error": error,
                    "lower": slope - reach * error,
                    "upper": slope + reach * error,
                }
                | {"extrapolated": outside}
            )
            for (rule, state), slope, error in zip(names, slopes, errors, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)


def estimates_table(names: Sequence[str], values: FloatArray, cov: FloatArray) -> pd.DataFrame:
    columns = {"estimate": values, "std_error": np.sqrt(cov.diagonal())}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def convergence_table(rules: Rules) -> dict[str, pd.DataFrame]:
    """The summary's table on marginal products, where the technology gives them."""
    if rules.capital_elasticity is None:
        return {}
    return {
        "Marginal product of capital, 10th over 90th wealth percentile": self_financing.gaps(rules)
    }


def _percentiles(name: str, values: Sequence[float]) -> tuple[float, ...]:
    numbers = convert(name, values, tuple[float, ...])
    if not numbers or not all(0 <= number <= 100 for number in numbers):
        raise OptionError(f"{name} must be percentiles from 0 to 100, not {values!r}.")
    return tuple(dict.fromkeys(numbers))
