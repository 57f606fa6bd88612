"""The two stages joined: which rows enter each, and how errors pass from one to the other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from firmlab.estimators.inference import cluster_cov
from firmlab.estimators.production.first_stage import FirstStage
from firmlab.estimators.production.linear import LinearFit, decorrelate
from firmlab.estimators.production.markov import MarkovStage, Pairs
from firmlab.estimators.production.sample import Sample
from firmlab.estimators.production.survival import Survival, SurvivalFit
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.numerics.polynomial import Polynomial


@dataclass(frozen=True)
class TwoStageFit:
    params: FloatArray  # in the order of `Sample.names`
    first: LinearFit
    second: MarkovStage
    survival: SurvivalFit | None


class TwoStages:
    """A first stage on `used`, the rows of `sample` with a proxy, and the second stage after it.

    The second stage needs only last year's proxy. Asking for this year's too would select rows on
    this year's innovation, since firms that invest nothing or exit are the unlucky ones.
    """

    def __init__(
        self,
        sample: Sample,
        used: Sample,
        first: FirstStage,
        markov_degree: int,
        method: Literal["prodest", "least-squares", "iv"],
        *,
        survival: Survival | None = None,
        instrument_degree: int = 1,
    ) -> None:
        self.sample, self.used, self.first, self._degree = sample, used, first, markov_degree
        self._nets_error, self._survival = method == "prodest", survival
        # Each row's place in the first stage, or -1.
        place = np.full(sample.panel.source_row.max() + 1, -1)
        place[used.panel.source_row] = np.arange(len(used))
        self._place = place[sample.panel.source_row]
        self._now, before = sample.pairs(last_year=self._place >= 0)
        self._before = self._place[before]
        self._firm = sample.panel.firm[self._place >= 0]
        self._free = np.vstack([sample.labor.T, sample.controls.T]).take(self._now, axis=1).T
        self._output, self._capital = sample["output"][self._now], sample["capital"][self._now]
        self._last_capital = used["capital"][self._before]
        self._year, self._years = sample.panel.year[self._now], sample.effect_years(self._now)
        self._instruments = self._states(instrument_degree) if method == "iv" else None

    def _states(self, degree: int) -> Callable[[slice], FloatArray]:
        """A polynomial in what is known before this year's innovation and last year's shock."""
        variables = decorrelate(
            {
                "last year's capital": self._last_capital,
                "last year's wealth": self.used["wealth"][self._before],
                "this year's capital": self._capital,
            }
        )
        polynomial = Polynomial.around(variables, degree)
        return lambda part: polynomial.basis([variable[part] for variable in variables])

    def fit(self, copies: IntArray | None = None) -> TwoStageFit:
        """Both stages, with `copies[f]` copies of firm f."""
        weights = None if copies is None else copies.astype(float)[self._firm]
        first = self.first.fit(weights)
        slopes = first.coefficients[self.first.linear]
        error = np.zeros(len(self._now))
        if self._nets_error:
            error = np.append(first.residuals, 0.0)[self._place[self._now]]
        survival = self._survival.fit(weights) if self._survival else None
        pairs = Pairs(
            net_output=self._output - self._free @ slopes,
            output_error=error,
            capital=self._capital,
            last_phi=self.first.polynomial_part(first)[self._before],
            last_capital=self._last_capital,
            survival=survival.chance[self._before] if survival else None,
        )
        second = MarkovStage(
            pairs,
            self._degree,
            lambda part: self._year[part, None] == self._years,
            self._instruments,
            None if weights is None else weights[self._before],
        )
        labor = len(self.sample.labor_names)
        params = np.concatenate([slopes[:labor], [second.elasticity], slopes[labor:]])
        return TwoStageFit(params, first, second, survival)

    def cov(self, fit: TwoStageFit) -> FloatArray:
        """The firm-clustered covariance of both stages' estimating equations together."""
        design, linear = self.first.design, self.first.linear
        moves = fit.second.sensitivity()
        by_row = np.zeros(design.rows)
        by_row[self._before] = moves.last_phi
        carried = np.zeros(design.width)  # how capital's elasticity moves with the first stage
        carried[self.first.terms] = design.cross(by_row)[self.first.terms]
        carried[linear] = -moves.net_output @ self._free
        if self._nets_error:
            by_row = np.zeros(design.rows + 1)  # the extra row takes the pairs with no proxy
            by_row[self._place[self._now]] = moves.output_error
            carried -= design.cross(by_row[:-1])

        labor = len(self.sample.labor_names)
        combinations = np.insert(np.eye(design.width)[:, linear], labor, carried, axis=1)
        influence = fit.first.influence(design, combinations)
        influence[self._before, labor] += moves.weight
        if self._survival and fit.survival:
            by_row = np.zeros(design.rows)
            by_row[self._before] = moves.survival
            influence[:, labor] += self._survival.influence(fit.survival, by_row)
        return cluster_cov(influence, self._firm)

    def output_error(self, fit: TwoStageFit) -> FloatArray:
        """The first-stage residual on each row of the sample, NaN where there is no proxy."""
        return np.append(fit.first.residuals, np.nan)[self._place]

    def diagnostics(self, fit: TwoStageFit) -> dict[str, Any]:
        return {
            "second_stage_rows": len(self._now),
            **({"exits": self._survival.exits} if self._survival else {}),
            "objective": fit.second.objective,
            "rival_minima": [
                {"capital": elasticity, "objective": objective}
                for elasticity, objective in fit.second.minima[1:]
            ],
        }
