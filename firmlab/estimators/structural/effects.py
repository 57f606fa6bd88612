"""Taking one or two sets of fixed effects out of a variable, exactly."""

import numpy as np
from scipy import sparse

from firmlab.numerics.arrays import FloatArray, IntArray


class FixedEffects:
    """The residual maker for `many` groups (such as firms) and, if given, a `few` more (years).

    The work that depends only on the groups is done once, since simulated moments need the same
    residuals of new values hundreds of times.
    """

    def __init__(self, many: IntArray, few: IntArray | None = None) -> None:
        self._many = self._dummies(many)
        self._sizes = self._many.sum(axis=0)
        self.absorbed = len(self._sizes)  # degrees of freedom
        self._few = None if few is None else self._dummies(few)
        if self._few is not None:
            overlap = self._many.T @ self._few
            self._shares = sparse.diags_array(1 / self._sizes) @ overlap
            counts = self._few.sum(axis=0)
            # The second set's normal equations, once the first set is partialled out.
            sizes, directions = np.linalg.eigh(
                np.diag(counts) - (overlap.T @ self._shares).toarray()
            )
            kept = sizes > 1e-10 * counts.max()
            self._inverse = (directions[:, kept] / sizes[kept]) @ directions[:, kept].T
            self.absorbed += int(kept.sum())

    def residuals(self, values: FloatArray) -> FloatArray:
        totals = values @ self._many
        effects = totals / self._sizes
        if self._few is None:
            return np.asarray(values - self._many @ effects)
        second = self._inverse @ (values @ self._few - totals @ self._shares)
        fitted = self._many @ (effects - self._shares @ second)
        fitted += self._few @ second
        return np.asarray(np.subtract(values, fitted, out=fitted))

    @staticmethod
    def _dummies(groups: IntArray) -> sparse.csr_array:
        codes = np.unique(groups, return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
