"""Olley and Pakes' correction for exit: a probit for surviving to next year."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmlab.errors import ConvergenceError, EstimationError
from firmlab.estimators.production.linear import Design, decorrelate, orthonormal
from firmlab.estimators.production.sample import Sample
from firmlab.numerics.arrays import FloatArray
from firmlab.numerics.polynomial import Polynomial

_DEGREE = 2  # exits are few, and a higher degree tends to predict some of them perfectly
_MAX_STEPS = 100


@dataclass(frozen=True)
class SurvivalFit:
    chance: FloatArray
    density: FloatArray  # the slope of `chance` in the probit's index
    score: FloatArray  # the slope of each row's log likelihood in that index
    inverse_information: FloatArray


class Survival:
    """The chance that a firm is seen again, from a quadratic in `roles` and any year effects."""

    def __init__(self, sample: Sample, roles: Sequence[str]) -> None:
        self._at_risk = ~np.isnan(sample["survives"])
        self._sign = np.where(sample["survives"] == 0, -1.0, 1.0)
        self.exits = int((self._sign < 0).sum())
        variables = decorrelate({sample.labels[role]: sample[role] for role in roles})
        polynomial = Polynomial.around(variables, _DEGREE)
        if self.exits <= len(polynomial.terms):
            raise EstimationError(
                f"The exit correction needs firms that leave the panel, but only {self.exits} "
                "have a proxy in their last year. Leave it out; or, if capital growth is the "
                "proxy and so is unknown in that year, give an investment column."
            )
        year, years = sample.panel.year, sample.effect_years(np.flatnonzero(self._at_risk))
        self._design = Design(
            len(sample),
            lambda part: [
                polynomial.basis([x[part] for x in variables]),
                year[part, None] == years,
            ],
        )

    def fit(self, weights: FloatArray | None = None) -> SurvivalFit:
        """Maximise the likelihood, which is concave, by Newton's method."""
        from scipy.special import log_ndtr, ndtr  # only here, to keep start-up short

        design, sign = self._design, self._sign
        weights = self._at_risk * (1.0 if weights is None else weights)
        index = np.zeros(design.rows)
        for _ in range(_MAX_STEPS):
            log_density = -(index**2 + np.log(2 * np.pi)) / 2
            score = sign * np.exp(log_density - log_ndtr(sign * index))
            information = design.gram(weights * score * (score + index))
            basis, _ = orthonormal(information, np.arange(design.width))
            gradient = basis.T @ design.cross(weights * score)
            # The gain left, not the step: in a year with no exit, a coefficient rises for ever.
            if gradient @ gradient < 1e-10:
                break
            index += design.times(basis @ gradient)
        else:
            raise ConvergenceError("The exit probit did not converge. Leave out exit_correction.")
        if weights @ np.abs(score) < 1e-6:
            raise EstimationError(
                "Capital and the proxy predict exit perfectly, so there is no selection to "
                "correct. Leave out exit_correction."
            )
        return SurvivalFit(ndtr(index), np.exp(log_density), weights * score, basis @ basis.T)

    def influence(self, fit: SurvivalFit, moves: FloatArray) -> FloatArray:
        """Each row's part in the error of a statistic that changes by `moves @ chance`."""
        carried = self._design.cross(moves * fit.density)
        return fit.score * self._design.times(fit.inverse_information @ carried)
