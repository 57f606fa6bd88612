"""Newton's method for smooth log-likelihoods, with the curvature that standard errors need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmlab.numerics.arrays import FloatArray

Objective = Callable[[FloatArray], tuple[float, FloatArray]]  # the value and its gradient


@dataclass(frozen=True)
class Maximum:
    """Where the climb stopped. Callers raise unless it `converged`, naming the likely cause."""

    point: FloatArray
    value: float
    hessian: FloatArray
    iterations: int
    converged: bool


def jacobian(
    function: Callable[[FloatArray], FloatArray], point: FloatArray, step: float = 1e-5
) -> FloatArray:
    """Central differences, one column a coordinate. Coordinates should be of order one."""
    shifts = np.diag(step * np.maximum(np.abs(point), 1.0))
    return np.column_stack(
        [
            (function(point + shift) - function(point - shift)) / (2 * shift.max())
            for shift in shifts
        ]
    )


def maximize(
    objective: Objective,
    start: FloatArray,
    hessian: Callable[[FloatArray], FloatArray] | None = None,
    *,
    tolerance: float = 1e-12,
    max_iterations: int = 100,
) -> Maximum:
    """Climb until the Newton step is within sqrt(`tolerance`) standard errors of zero.

    Without `hessian` the gradient is differenced. scipy's stopping rules depend on the units of the
    data; this one does not.
    """
    point = np.array(start, dtype=float)
    value, gradient = objective(point)
    for iteration in range(max_iterations + 1):
        raw = hessian(point) if hessian else jacobian(lambda at: objective(at)[1], point)
        curvature = (raw + raw.T) / 2
        if not (np.isfinite(value) and np.isfinite(curvature).all()):
            break
        step, concave = _uphill(gradient, curvature)
        if gradient @ step < tolerance:
            return Maximum(point, value, curvature, iteration, concave)
        rounding = 1e-13 * abs(value)
        for length in 0.5 ** np.arange(40):
            with np.errstate(all="ignore"):
                trial, trial_gradient = objective(point + length * step)
            if trial >= value + 1e-4 * length * (gradient @ step) - rounding:
                break
        else:
            break
        point, value, gradient = point + length * step, trial, trial_gradient
    return Maximum(point, value, curvature, iteration, False)


def _uphill(gradient: FloatArray, curvature: FloatArray) -> tuple[FloatArray, bool]:
    """Newton's step with any upward curvature flipped, and whether there was none."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
    sizes, directions = np.linalg.eigh(-curvature / np.outer(scale, scale))
    step = directions @ (directions.T @ (gradient / scale) / np.maximum(np.abs(sizes), 1e-12))
    return step / scale, bool(sizes[0] > 1e-12)
