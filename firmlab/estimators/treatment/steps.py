"""Estimates that carry each row's share of their error, so later steps can allow for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from firmlab.numerics.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Least squares or two-stage least squares."""

    coefficients: FloatArray
    residuals: FloatArray
    weights: FloatArray  # the coefficients are weights.T @ outcome

    @property
    def influence(self) -> FloatArray:
        return np.asarray(self.weights * self.residuals[:, None])

    def classical(self, lost_degrees: int = 0) -> FloatArray:
        variance = self.residuals @ self.residuals / (len(self.residuals) - lost_degrees)
        return np.asarray(variance * (self.weights.T @ self.weights))


def least_squares(
    outcome: FloatArray, regressors: FloatArray, instruments: FloatArray | None = None
) -> LinearFit:
    """The fit, for columns already known to have full rank."""
    fitted = regressors if instruments is None else projected(regressors, instruments)
    basis, triangle = np.linalg.qr(fitted)
    weights = basis @ np.linalg.inv(triangle).T
    coefficients = outcome @ weights
    return LinearFit(coefficients, outcome - regressors @ coefficients, weights)


def projected(values: FloatArray, onto: FloatArray) -> FloatArray:
    """The part of `values` that the columns of `onto` explain."""
    basis = np.linalg.qr(onto)[0]
    return np.asarray(basis @ (basis.T @ values))


def small_sample(rows: int, terms: int) -> float:
    """Stata's factor on a regression's sandwich, beyond the one that `cluster_cov` applies."""
    return (rows - 1) / (rows - terms)


def mean_influence(values: FloatArray, among: FloatArray) -> FloatArray:
    """Each row's share of the error in the mean of `values`, weighted by `among`."""
    weights = among / among.sum()
    return np.asarray(weights * (values - weights @ values))


@dataclass(frozen=True, eq=False)
class Parameters:
    """Named estimates from one or more steps."""

    names: tuple[str, ...]
    values: FloatArray
    influence: FloatArray  # (rows, parameters)
    classical: FloatArray  # their covariance if the model's distribution is right

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def derive(
        self, name: str, value: float, slopes: FloatArray, own: FloatArray | None = None
    ) -> Self:
        """Add a function of the parameters, by the delta method.

        `own` is the influence that it has at fixed parameters, as an average over rows does.
        """
        own = np.zeros(len(self.influence)) if own is None else own
        shared = own @ self.influence
        cross = self.classical @ slopes + shared
        variance = slopes @ (cross + shared) + own @ own
        return type(self)(
            (*self.names, name),
            np.append(self.values, value),
            np.column_stack([self.influence, self.influence @ slopes + own]),
            np.block([[self.classical, cross[:, None]], [cross, variance]]),
        )

    def slopes(self, by_name: dict[str, float]) -> FloatArray:
        """A vector for `derive` that is zero except at the named parameters."""
        return np.array([by_name.get(name, 0.0) for name in self.names])

    def select(self, names: Sequence[str]) -> Self:
        at = self.positions(names)
        return type(self)(
            tuple(names), self.values[at], self.influence[:, at], self.classical[np.ix_(at, at)]
        )
