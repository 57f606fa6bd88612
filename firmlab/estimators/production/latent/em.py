"""EM's iteration, sped up by Anderson's extrapolation."""

import math
from dataclasses import dataclass

import numpy as np

from firmlab.errors import ConvergenceError
from firmlab.estimators.production.latent.system import MAX_NODES, Posterior, System, Update
from firmlab.numerics.arrays import FloatArray

_MEMORY = 15  # past steps that an extrapolation combines
_PLAIN_STEPS = 3
_SLACK = 0.01  # fall in the log-likelihood that quadrature error can explain


@dataclass(frozen=True)
class Climb:
    """Where EM stopped, and the way there."""

    params: FloatArray
    posterior: Posterior
    update: Update  # the M-step from `posterior`
    path: FloatArray  # the parameters at each iteration
    log_likelihoods: FloatArray
    steps: FloatArray  # each EM step's length, in complete-data standard errors
    converged: bool

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods[-1])


def climb(
    system: System, params: FloatArray, near: FloatArray, tolerance: float, max_iterations: int
) -> Climb:
    """Iterate from `params` until a step is shorter than `tolerance`."""
    path, heights, lengths = [], [], []
    targets: list[FloatArray] = []  # where recent EM steps led
    steps: list[FloatArray] = []
    stride = 1.0
    with np.errstate(all="ignore"):  # a wild extrapolation is simply turned down
        posterior = system.expect(params, near)
        while True:
            if not math.isfinite(posterior.log_likelihood):
                raise ConvergenceError(
                    "The likelihood overflowed, as it does when a rule fits exactly or a value is "
                    "wildly out. Check the data, or use proxy-iv."
                )
            update = system.maximize(params, posterior)
            step = update.params - params
            path.append(params)
            heights.append(posterior.log_likelihood)
            lengths.append(math.sqrt(abs(step @ update.information @ step)))
            settled = lengths[-1] < tolerance
            if settled or len(path) % 10 == _PLAIN_STEPS:
                needed = min(system.nodes_needed(params, update.productivity), MAX_NODES)
                if needed > system.nodes:
                    system.nodes, settled, targets, steps = needed + 2, False, [], []
            if settled or len(path) >= max_iterations or not math.isfinite(lengths[-1]):
                break
            targets, steps = [*targets[-_MEMORY:], update.params], [*steps[-_MEMORY:], step]
            if len(path) > _PLAIN_STEPS and len(steps) > 1:
                params = _extrapolate(np.array(targets), np.array(steps), update.information)
                posterior = system.expect(params, update.productivity)
                if posterior.log_likelihood > heights[-1] - _SLACK:
                    continue
                # On a ridge that curves upward the extrapolation points back, so stride ahead.
                targets, steps = targets[-1:], steps[-1:]
                params = update.params + stride * step
                posterior = system.expect(params, update.productivity)
                if posterior.log_likelihood > heights[-1]:
                    stride *= 2
                    continue
                stride = max(stride / 4, 1.0)
            params = update.params
            posterior = system.expect(params, update.productivity)
    return Climb(
        params, posterior, update, np.array(path), np.array(heights), np.array(lengths), settled
    )


def _extrapolate(targets: FloatArray, steps: FloatArray, metric: FloatArray) -> FloatArray:
    """The mix of recent targets whose mix of steps is shortest."""
    changes = np.diff(steps, axis=0)
    gram = changes @ metric @ changes.T
    gram += np.diag(1e-9 * gram.diagonal() + 1e-300)
    mix = np.linalg.solve(gram, changes @ metric @ steps[-1])
    return targets[-1] - mix @ np.diff(targets, axis=0)
