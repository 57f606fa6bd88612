"""The distribution of untried ideas.

All three families are one family in disguise: an idea's excess over the lower bound (in logs for
the Pareto), times the rate, is a standard gamma variable, of shape 1 unless ideas are gamma.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from firmlab.numerics.arrays import FloatArray

_UNDERFLOW = 500.0  # the incomplete gamma function is lost to underflow not far beyond this


@dataclass(frozen=True)
class Ideas:
    """What a draw may bring, and what it is worth."""

    distribution: str
    rate: float
    shape: float
    lower_bound: float
    capital_share: float

    @property
    def pareto(self) -> bool:
        return self.distribution == "pareto"

    @property
    def least_rate(self) -> float:
        """The rate at or below which a draw has no finite expected payoff."""
        return 1 / self.capital_share if self.pareto else 0.0

    @property
    def unit(self) -> float:
        """The productivity whose payoff counts as one, which keeps payoffs free of the units."""
        return self.lower_bound if self.pareto else 1 / self.rate

    def at(self, rate: float, shape: float | None = None) -> Self:
        """The same family with other parameters."""
        return replace(self, rate=float(rate), shape=self.shape if shape is None else float(shape))

    def payoff(self, productivity: FloatArray) -> FloatArray:
        """What a unit of capital earns once labour is chosen."""
        return np.asarray((productivity / self.unit) ** (1 / self.capital_share))

    def productivity(self, payoff: FloatArray) -> FloatArray:
        """The inverse of `payoff`."""
        return np.asarray(self.unit * payoff**self.capital_share)

    def excess(self, productivity: FloatArray) -> FloatArray:
        """How far `productivity` lies above the lower bound, or zero."""
        bounded = np.maximum(productivity, self.lower_bound)
        return np.log(bounded / self.lower_bound) if self.pareto else bounded - self.lower_bound

    def excess_at(self, payoff: FloatArray) -> FloatArray:
        """The excess of the productivity that has this payoff."""
        if self.pareto:  # every threshold passes through here, so spare it the power
            return np.asarray(self.capital_share * np.log(np.maximum(payoff, 1.0)))
        return self.excess(self.productivity(payoff))

    def draw(self, random: np.random.Generator, size: int) -> FloatArray:
        excess = random.standard_gamma(self.shape, size) / self.rate
        return self.lower_bound * np.exp(excess) if self.pareto else self.lower_bound + excess

    def cdf(self, excess: FloatArray) -> FloatArray:
        """The chance that a draw falls short of this excess."""
        standard = self.rate * excess
        return -np.expm1(-standard) if self.shape == 1 else special.gammainc(self.shape, standard)

    def log_cdf(self, excess: FloatArray) -> FloatArray:
        """Its log; where that would underflow, the first term of its series."""
        chance = self.cdf(excess)
        with np.errstate(divide="ignore"):
            logs, lost = np.log(chance), chance < 1e-290
            logs[lost] = self.log_kernel(self.rate * excess[lost]) - math.log(self.shape)
        return np.asarray(logs)

    def log_survival(self, excess: FloatArray) -> FloatArray:
        """The log of the chance that a draw beats this excess."""
        standard = self.rate * excess
        if self.shape == 1:
            return -standard
        return self.log_kernel(standard) + log_scaled_gamma_tail(self.shape, standard)

    def log_density(self, excess: FloatArray) -> FloatArray:
        """The log density of the productivity that has this excess."""
        standard = self.rate * excess
        jacobian = math.log(self.lower_bound) + excess if self.pareto else 0.0
        power = special.xlogy(self.shape - 1, standard) - math.lgamma(self.shape)
        return np.asarray(math.log(self.rate) + power - standard - jacobian)

    def log_kernel(self, standard: FloatArray) -> FloatArray:
        """The log of a standard gamma variable times its density."""
        return np.asarray(self.shape * np.log(standard) - standard - math.lgamma(self.shape))


def log_scaled_gamma_tail(shape: float, points: FloatArray) -> FloatArray:
    """log(Γ(shape, x) eˣ / x^shape), which stays in range however far out x lies."""
    result = np.empty_like(points)
    far = points > _UNDERFLOW
    near = points[~far]
    result[~far] = (
        np.log(special.gammaincc(shape, near)) + math.lgamma(shape) + near - shape * np.log(near)
    )
    # The asymptotic series, whose terms shrink at least fourfold at any shape that is allowed.
    terms = np.cumprod((shape - np.arange(1, 30)[:, None]) / points[far], axis=0)
    result[far] = np.log1p(terms.sum(axis=0)) - np.log(points[far])
    return result
