"""Minimising the weighted gap between targets and simulated moments, by bounded least squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from firmlab.errors import ConvergenceError, EstimationError
from firmlab.estimators.structural.smm.parameters import Space
from firmlab.estimators.structural.smm.simulator import FAILURES, Simulator
from firmlab.estimators.structural.smm.weights import involved
from firmlab.numerics.arrays import FloatArray

SMOOTH_STEP, ROUGH_STEP = 1e-4, 2e-2
_NO_EFFECT = 1e-6  # an elasticity of the moments to a parameter
_COLLINEAR = 1e-5  # a singular value of the Jacobian, once its rows and columns are scaled


@dataclass
class Search:
    """The moments of one problem as a function of a point, and ways to move through it."""

    simulator: Simulator
    space: Space
    targets: FloatArray
    step: float
    report: Callable[[str], None]

    def moments(self, point: FloatArray) -> FloatArray:
        return self.simulator(self.space.label(point))

    def attempt(self, point: FloatArray) -> FloatArray:
        """The moments, or NaN where the model has no solution or the point is out of bounds."""
        if ((point >= self.space.lower) & (point <= self.space.upper)).all():
            try:
                return self.moments(point)
            except FAILURES:
                pass
        return np.full(len(self.targets), np.nan)

    def jacobian(self, point: FloatArray, central: bool = False) -> FloatArray:
        """Differences that turn one-sided at a bound, or where the model fails on one side."""
        here, columns = self.moments(point), []
        for index, shift in enumerate(np.diag(self.step * self.space.scale)):
            slopes = [(self.attempt(point + shift) - here) / shift[index]]
            if central or np.isnan(slopes[0]).any():
                slopes.append((here - self.attempt(point - shift)) / shift[index])
            usable = [slope for slope in slopes if np.isfinite(slope).all()]
            if not usable:
                raise ConvergenceError(
                    f"The model fails on both sides of {self.space.names[index]} = "
                    f"{point[index]:g}. Narrow lower and upper, or change start."
                )
            columns.append(np.mean(usable, axis=0))
        return np.column_stack(columns)

    def is_rough(self, point: FloatArray) -> bool:
        """Whether small steps miss the slope, as when simulated choices are discrete."""
        space, here = self.space, self.moments(point)
        inward = np.where(space.upper - point >= point - space.lower, 1.0, -1.0)
        shift = SMOOTH_STEP * space.scale * inward
        for own in np.diag(shift):
            # The search needs these points anyway. No change at all may mean a flat step.
            moved = self.attempt(point + own)
            if (moved == here).all():
                return True
        near, far = (self.attempt(point + times * shift) for times in (1, 10))
        size = self._size(here)
        slope, wider = (near - here) / size, (far - here) / size / 10
        return bool(np.linalg.norm(slope - wider) > 0.05 * np.linalg.norm(wider))

    def unidentified(self, point: FloatArray, jacobian: FloatArray) -> str | None:
        """A sentence that names any parameters that the moments cannot tell apart."""
        names = self.space.names
        elasticities = jacobian * self.space.scale / self._size(self.moments(point))[:, None]
        reach = np.linalg.norm(elasticities, axis=0)
        idle = [name for name, size in zip(names, reach, strict=True) if size < _NO_EFFECT]
        if idle:
            return f"{', '.join(idle)} cannot be identified: no moment changes with it"
        _, sizes, directions = np.linalg.svd(elasticities / reach)
        if sizes[-1] < _COLLINEAR:
            tangled = involved(directions[sizes < _COLLINEAR].T, names)
            return f"{tangled} cannot be identified separately: they change the moments alike"
        return None

    def require_identified(self, point: FloatArray) -> None:
        problem = self.unidentified(point, self.jacobian(point))
        if problem:
            raise EstimationError(
                f"At the starting values, {problem}. Fix a parameter by leaving it out of free, "
                "add a moment, or change start."
            )

    def distance(self, point: FloatArray, root: FloatArray) -> float:
        return float(np.sum((root @ (self.moments(point) - self.targets)) ** 2))

    def minimize(
        self, start: FloatArray, root: FloatArray, opening_root: FloatArray, max_evaluations: int
    ) -> FloatArray:
        """Get close with `opening_root` on proportional gaps, then settle with the true weights.

        Far from the targets, second moments explode and optimal weights leave only a narrow, curved
        valley, in which least squares crawls.
        """
        budget = self.simulator.evaluations + max_evaluations
        if np.isnan(self.attempt(start)).any():
            raise ConvergenceError(f"The model fails at the start {self._words(start)}.")
        point = self._descend(start, opening_root, budget, roughly=True)
        while True:
            before, point = self.distance(point, root), self._descend(point, root, budget)
            after = self.distance(point, root)
            # scipy also stops when its trust region has shrunk, and a fresh one may get further.
            if after >= 0.99 * before or self._promised(point, root) >= 0.99 * after:
                return point

    def _promised(self, point: FloatArray, root: FloatArray) -> float:
        """The least distance within the bounds, were the moments linear in the parameters."""
        space = self.space
        room = (space.lower - point) / space.scale, (space.upper - point) / space.scale
        slopes = root @ self.jacobian(point) * space.scale
        best = lsq_linear(slopes, root @ (self.targets - self.moments(point)), room, method="bvls")
        return 2 * float(best.cost) if np.abs(best.x).max() > 1e-4 else np.inf

    def _words(self, point: FloatArray) -> str:
        return ",".join(f"{name}={value:.4g}" for name, value in self.space.label(point).items())

    def _descend(
        self, point: FloatArray, root: FloatArray, budget: int, roughly: bool = False
    ) -> FloatArray:
        """A local minimum, found before the simulator has made `budget` evaluations in all."""
        space, scale = self.space, self.space.scale
        latest = [point]

        def residuals(scaled: FloatArray) -> FloatArray:
            if self.simulator.evaluations >= budget:
                raise ConvergenceError(
                    "The search had not settled within max_evaluations. It had reached "
                    f"{self._words(latest[0])}. Start from there, raise max_evaluations, or narrow "
                    "lower and upper."
                )
            return root @ gaps(self.attempt(place(scaled)))[0]

        def slopes(scaled: FloatArray) -> FloatArray:
            latest[0] = place(scaled)
            count, distance = self.simulator.evaluations, self.distance(latest[0], root)
            stage = "opening distance" if roughly else "distance"
            self.report(f"evaluation {count}: {stage} {distance:.6g} at {self._words(latest[0])}")
            return (root * gaps(self.moments(latest[0]))[1]) @ self.jacobian(latest[0]) * scale

        def gaps(moments: FloatArray) -> tuple[FloatArray, FloatArray]:
            if roughly:
                return _proportional_gaps(moments, self.targets)
            return moments - self.targets, np.ones(len(moments))

        def place(scaled: FloatArray) -> FloatArray:
            return np.clip(point + (scaled - origin) * scale, space.lower, space.upper)

        # scipy's first trust region is as wide as the starting vector is long.
        origin = np.full(len(point), 0.3)
        if not self.distance(point, root):
            return point
        tolerance = 1e-1 if roughly else 1e-3
        result = least_squares(
            residuals,
            origin,
            slopes,
            bounds=(origin + (space.lower - point) / scale, origin + (space.upper - point) / scale),
            ftol=tolerance,
            xtol=tolerance if roughly else 1e-5,
            gtol=None,
            max_nfev=10**6,
        )
        return place(result.x)

    def _size(self, moments: FloatArray) -> FloatArray:
        size = np.maximum(np.abs(moments), np.abs(self.targets))
        return np.where(size > 0, size, 1.0)


def _proportional_gaps(moments: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Gaps that grow like logs far from the targets, and their slopes in the moments."""
    bend = np.where(targets == 0, 1.0, np.abs(targets) / 4)
    size = np.hypot(targets, bend)
    gaps = size * (np.arcsinh(moments / bend) - np.arcsinh(targets / bend))
    return gaps, size / np.hypot(moments, bend)
