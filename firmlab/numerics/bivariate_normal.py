"""The standard bivariate normal distribution function, its logarithm and their slopes.

scipy's `multivariate_normal.cdf` takes one correlation a call and has no relative accuracy in the
tails, and a likelihood needs both.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, owens_t

from firmlab.numerics.arrays import FloatArray

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_TAIL = 1e-6  # Owen's formula errs by about 1e-16, which below this leaves under ten digits
_FAR = 1e6  # stands for infinity
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Slopes(NamedTuple):
    """A function of (first, second, correlation) at many points, with its derivatives."""

    value: FloatArray  # (points,)
    gradient: FloatArray  # (3, points)
    hessian: FloatArray  # (3, 3, points)


def cdf(first: ArrayLike, second: ArrayLike, correlation: ArrayLike) -> FloatArray:
    """Pr(X < first, Y < second). Arguments broadcast, and the correlation may be ±1."""
    return np.exp(log_cdf(first, second, correlation))


def log_cdf(first: ArrayLike, second: ArrayLike, correlation: ArrayLike) -> FloatArray:
    """The logarithm of `cdf`, accurate even where `cdf` underflows."""
    arrays = np.broadcast_arrays(first, second, correlation)
    x, y, rho = (np.asarray(values, dtype=float).ravel() for values in arrays)
    low, high = np.minimum(x, y).clip(-_FAR, _FAR), np.maximum(x, y).clip(-_FAR, _FAR)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        probability = _owen(low, high, rho)
        result = np.log(np.minimum(probability, 1.0))
        tail = np.flatnonzero((probability < _TAIL) & (np.abs(rho) < 1))
        if tail.size:
            result[tail] = _log_tail(low[tail], high[tail], rho[tail])
        same, opposite = rho == 1, rho == -1
        result[same] = log_ndtr(low[same])
        result[opposite] = np.log(np.maximum(ndtr(low[opposite]) - ndtr(-high[opposite]), 0.0))
    return result.reshape(arrays[0].shape)


def log_cdf_slopes(x: FloatArray, y: FloatArray, rho: FloatArray | float) -> Slopes:
    """`log_cdf` with its first and second derivatives, for correlations inside (-1, 1)."""
    value = log_cdf(x, y, rho)
    variance = (1 - rho) * (1 + rho)
    spread = np.sqrt(variance)
    y_given_x, x_given_y = (y - rho * x) / spread, (x - rho * y) / spread
    by_x = np.exp(_log_density(x) + log_ndtr(y_given_x) - value)
    by_y = np.exp(_log_density(y) + log_ndtr(x_given_y) - value)
    by_rho = np.exp(_log_density(x) + _log_density(y_given_x) - value) / spread
    hessian = np.empty((3, 3, len(value)))
    hessian[0, 0] = -by_x * (x + by_x) - rho * by_rho
    hessian[1, 1] = -by_y * (y + by_y) - rho * by_rho
    hessian[2, 2] = by_rho * ((rho + x_given_y * y_given_x) / variance - by_rho)
    hessian[0, 1] = hessian[1, 0] = by_rho - by_x * by_y
    hessian[0, 2] = hessian[2, 0] = -by_rho * (x_given_y / spread + by_x)
    hessian[1, 2] = hessian[2, 1] = -by_rho * (y_given_x / spread + by_y)
    return Slopes(value, np.array([by_x, by_y, by_rho]), hessian)


def _log_density(x: FloatArray) -> FloatArray:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


def _residual(y: FloatArray, x: FloatArray, rho: FloatArray) -> FloatArray:
    """y - rho x, without the cancellation that comes as |rho| nears one."""
    sign = np.sign(rho)
    return (y - sign * x) + (sign - rho) * x


def _owen(x: FloatArray, y: FloatArray, rho: FloatArray) -> FloatArray:
    """Owen's (1956) reduction to two T functions."""
    x, y = (np.where(np.abs(values) < 1e-100, 1e-100, values) for values in (x, y))
    spread = np.sqrt((1 - rho) * (1 + rho))
    return np.asarray(
        (ndtr(x) + ndtr(y) - (x * y < 0)) / 2
        - owens_t(x, _residual(y, x, rho) / (x * spread))
        - owens_t(y, _residual(x, y, rho) / (y * spread))
    )


def _log_tail(low: FloatArray, high: FloatArray, rho: FloatArray) -> FloatArray:
    """Integrate φ(x) Pr(Y < high | x) down from x = low, in logs: nothing cancels.

    The integrand is log-concave, so panels sized by its slope can stop once they add nothing.
    """
    spread = np.sqrt((1 - rho) * (1 + rho))
    start, speed = _residual(high, low, rho) / spread, rho / spread
    total, depth = np.full(len(low), -np.inf), np.zeros(len(low))
    active = np.arange(len(low))
    for _ in range(200):
        x, rate = low[active] - depth[active], speed[active]
        cut = start[active] + rate * depth[active]
        width = 6 / (np.abs(x) + np.abs(rate) * (np.maximum(-cut, 0) + (cut < 8)) + 2)
        # The conditional probability is a step when |rho| is near one: never stride across it.
        room = np.where((cut >= 8) & (rate > 0), np.inf, np.maximum(cut - 8, 2.0))
        width = np.minimum(width, room / np.abs(rate))
        steps = np.outer((_NODES + 1) / 2, width)
        heights = _log_density(x - steps) + log_ndtr(cut + rate * steps)
        peak = heights.max(axis=0)
        panel = peak + np.log(_WEIGHTS @ np.exp(heights - peak) * width / 2)
        total[active] = np.logaddexp(total[active], panel)
        depth[active] += width
        active = active[heights[-1] > total[active] - 36]
        if not active.size:
            break
    return total
