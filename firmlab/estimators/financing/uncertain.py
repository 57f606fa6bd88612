"""Estimates that carry their influence through arithmetic, which is the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmlab.numerics.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A vector of estimates, and each firm's share of their error."""

    value: FloatArray  # (estimates,)
    influence: FloatArray  # (firms, estimates); no rows when standard errors are not wanted

    def __getitem__(self, which: slice | list[int]) -> "Uncertain":
        return Uncertain(self.value[which], self.influence[:, which])

    def __add__(self, other: "Uncertain") -> "Uncertain":
        return Uncertain(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        return Uncertain(self.value - other.value, self.influence - other.influence)

    def __mul__(self, other: "Uncertain") -> "Uncertain":
        influence = self.influence * other.value + other.influence * self.value
        return Uncertain(self.value * other.value, influence)

    def dot(self, weights: FloatArray) -> "Uncertain":
        """The combination with known weights, as a vector of one."""
        return Uncertain(self.value @ weights[:, None], self.influence @ weights[:, None])

    def total(self) -> "Uncertain":
        return self.dot(np.ones(len(self.value)))


def join(parts: Sequence[Uncertain]) -> Uncertain:
    """One vector from several."""
    values = np.concatenate([part.value for part in parts])
    return Uncertain(values, np.hstack([part.influence for part in parts]))
