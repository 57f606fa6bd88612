"""Probit and logit as a first step, with the pieces that a later step's standard errors need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import erfcx, expit, log_expit, log_ndtr, ndtr

from firmlab.errors import ConvergenceError
from firmlab.estimators.design_checks import (
    require_binary,
    require_full_rank,
    require_no_separation,
)
from firmlab.numerics.arrays import FloatArray
from firmlab.numerics.newton import maximize

Link = Literal["probit", "logit"]

# Newton's method stops with a separated row's residual near 1e-12, well inside this.
_CERTAIN = 1e-9


def inverse_mills(index: FloatArray) -> FloatArray:
    """φ(index) / Φ(index), the mean of a standard normal given that it exceeds -index."""
    return np.asarray(math.sqrt(2 / math.pi) / erfcx(-index / math.sqrt(2)))


def normal_density(index: FloatArray) -> FloatArray:
    """φ(index)."""
    return np.asarray(np.exp(-(index**2) / 2) / math.sqrt(2 * math.pi))


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """A fitted probit or logit."""

    link: Link
    regressors: FloatArray
    coefficients: FloatArray
    cov: FloatArray  # the inverse of the observed information
    index: FloatArray
    residual: FloatArray  # each row's score per unit of index; in a probit, E[error | outcome]
    curvature: FloatArray  # minus the slope of `residual` in the index
    loglik: float

    @property
    def probability(self) -> FloatArray:
        return np.asarray(ndtr(self.index) if self.link == "probit" else expit(self.index))

    @property
    def density(self) -> FloatArray:
        """The slope of `probability` in the index."""
        return normal_density(self.index) if self.link == "probit" else self.curvature

    @property
    def influence(self) -> FloatArray:
        """Each row's share of the coefficients' error, for `cluster_cov`."""
        return np.asarray((self.regressors * self.residual[:, None]) @ self.cov)


def fit_binary(
    outcome: FloatArray,
    regressors: FloatArray,
    terms: Sequence[str],
    response: str,
    link: Link = "probit",
) -> BinaryFit:
    """Maximise the likelihood on complete rows, refusing collinearity and perfect separation."""
    ones = require_binary(outcome, response)
    require_full_rank(regressors, terms, f"the equation for '{response}'")
    require_no_separation(ones, regressors, terms, response)
    sign = np.where(ones, 1.0, -1.0)
    # Newton's method climbs in orthonormal coordinates, where raw powers of a variable do no harm.
    to_coefficients = np.linalg.inv(np.linalg.qr(regressors, mode="r"))
    basis = regressors @ to_coefficients

    def slopes(index: FloatArray) -> tuple[FloatArray, FloatArray]:
        if link == "probit":
            residual = sign * inverse_mills(sign * index)
            return residual, residual * (residual + index)
        miss = expit(-sign * index)
        return sign * miss, miss * (1 - miss)

    def objective(point: FloatArray) -> tuple[float, FloatArray]:
        index = basis @ point
        log_probability = log_ndtr if link == "probit" else log_expit
        return float(log_probability(sign * index).sum()), slopes(index)[0] @ basis

    def hessian(point: FloatArray) -> FloatArray:
        return np.asarray(-(basis.T * slopes(basis @ point)[1]) @ basis)

    best = maximize(objective, np.zeros(len(terms)), hessian, tolerance=1e-14)
    coefficients = to_coefficients @ best.point
    # Term by term, so that equal rows get exactly equal indices; BLAS does not promise that.
    index = np.zeros(len(outcome))
    for values, coefficient in zip(regressors.T, coefficients, strict=True):
        index += values * coefficient
    residual, curvature = slopes(index)
    require_no_separation(ones, regressors, terms, response, np.abs(residual) > _CERTAIN)
    if not best.converged:
        raise ConvergenceError(
            f"The {link} of '{response}' did not converge in {best.iterations} steps. Its "
            "regressors may be nearly collinear, or nearly separate the two outcomes."
        )
    cov = to_coefficients @ np.linalg.inv(-best.hessian) @ to_coefficients.T
    return BinaryFit(link, regressors, coefficients, cov, index, residual, curvature, best.value)
