"""A model's moments as a function of its free parameters, always on the same random draws."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from firmlab.errors import DataError, FirmlabError, FirmlabWarning
from firmlab.estimators.structural.smm.definitions import Moment
from firmlab.estimators.structural.smm.moments import Measurement
from firmlab.estimators.structural.smm.parameters import changed
from firmlab.estimators.structural.smm.sample import Sample, Shape
from firmlab.numerics.arrays import FloatArray

# Data that the user simulated with the same seed must not share the estimator's draws.
_STREAM = 1_000_003
# How a model says that it has no solution at some parameters.
FAILURES = (FirmlabError, ValueError, ArithmeticError)


@dataclass
class Simulator:
    """Solve, simulate and measure."""

    model: Any
    moments: Sequence[Moment]
    winsorize: float
    effects: str
    firms: int
    periods: int
    seed: int
    shape: Shape | None = None
    evaluations: int = 0
    _known: dict[tuple[float, ...], FloatArray] = field(default_factory=dict)
    _layout: tuple[list[Any], Sample] | None = None

    def __call__(self, parameters: Mapping[str, float]) -> FloatArray:
        """The moments. Doubts about a point that the search only passes through are not shown."""
        key = tuple(parameters.values())
        if key not in self._known:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FirmlabWarning)
                self._known[key] = self.measure(parameters).values()
        return self._known[key]

    def measure(self, parameters: Mapping[str, float]) -> Measurement:
        self.evaluations += 1
        solution = changed(self.model, parameters).solve()
        seed = np.random.SeedSequence(self.seed, spawn_key=(_STREAM,))
        panel = solution.simulate(firms=self.firms, periods=self.periods, seed=seed)
        try:
            return Measurement(self._sample(panel), self.moments, self.winsorize, self.effects)
        except DataError as problem:
            raise DataError(f"In the model's simulated panel: {problem}") from None

    def _sample(self, panel: pd.DataFrame) -> Sample:
        """Sort and check the rows only when the firms, years or sectors have changed."""
        keys = [panel[name].to_numpy() for name in ("firm", "year", "does_rd") if name in panel]
        if self._layout and all(map(np.array_equal, keys, self._layout[0])):
            sample = self._layout[1].refilled(panel)
            if all(np.isfinite(values.sum()) for values in sample.columns.values()):
                return sample
        sample = Sample.read(panel, self.moments, {}, like=self.shape)
        named = {"firm", "year", *sample.columns} <= set(panel.columns)
        complete = named and all(panel[name].notna().all() for name in sample.columns)
        self._layout = (keys, sample) if complete else None
        return sample
