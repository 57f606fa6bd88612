"""Weight matrices, kept as the matrix R with W = R'R so that the fit is plain least squares."""

from collections.abc import Sequence

import numpy as np

from firmlab.errors import EstimationError
from firmlab.estimators.structural.smm.targets import Targets
from firmlab.numerics.arrays import FloatArray

_SINGULAR = 1e-11  # an eigenvalue of the moments' correlation matrix


def best_available(targets: Targets) -> str:
    if targets.cov is not None:
        return "optimal"
    return "relative" if targets.std_errors is None else "diagonal"


def weight_root(kind: str, targets: Targets) -> FloatArray:
    names = targets.names
    if kind == "identity":
        return np.eye(len(names))
    if kind == "relative":
        if not targets.values.all():
            zero = names[np.abs(targets.values).argmin()]
            raise EstimationError(
                f"Relative weights divide by each target, but {zero} is zero. "
                "Set weights to identity, or add a std_error column."
            )
        return np.diag(1 / np.abs(targets.values))
    if targets.std_errors is None or (kind == "optimal" and targets.cov is None):
        needed = "a std_error column" if kind == "diagonal" else "a cov:NAME column for each moment"
        raise EstimationError(f"weights = {kind} needs {needed} in the table of targets.")
    exact = targets.std_errors <= 1e-13 * np.abs(targets.values)
    if exact.any():
        raise EstimationError(
            f"The weight matrix is singular: {names[exact.argmax()]} does not vary across firms. "
            "Leave it out, or set weights to identity."
        )
    scaling = np.diag(1 / targets.std_errors)
    if kind == "diagonal" or targets.cov is None:
        return scaling
    sizes, directions = np.linalg.eigh(scaling @ targets.cov @ scaling)
    if sizes[0] < _SINGULAR:
        raise EstimationError(
            f"The weight matrix is singular: {involved(directions[:, sizes < _SINGULAR], names)} "
            "are linearly dependent across firms. Leave one out, use more firms, or set weights to "
            "diagonal."
        )
    return np.asarray((directions / np.sqrt(sizes)).T @ scaling)


def opening_root(targets: Targets) -> FloatArray:
    """Relative weights, except that a target near zero may not dominate."""
    size = np.abs(targets.values)
    if targets.std_errors is not None:
        size = np.maximum(size, 10 * targets.std_errors)
    return np.diag(1 / np.where(size > 0, size, 1.0))


def is_singular(cov: FloatArray) -> bool:
    scale = np.sqrt(np.diag(cov))
    return not scale.all() or np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < _SINGULAR


def involved(directions: FloatArray, names: Sequence[str]) -> str:
    """The names that weigh in some null directions (columns)."""
    weight = np.linalg.norm(directions, axis=1)
    return ", ".join(
        name for name, size in zip(names, weight, strict=True) if size > 0.05 * weight.max()
    )
