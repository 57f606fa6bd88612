"""What the panel estimators share: lags that follow the calendar, and year effects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from firmlab.data.panel import Panel
from firmlab.estimators.treatment.base import TermEvaluation
from firmlab.numerics.arrays import BoolArray, FloatArray, IntArray
from firmlab.options import option

MAX_LAGS = 8
PANEL_OUTCOME = "rd ~ grant + size + cash_flow"


class Calendar:
    """Each row's firm and year, and its firm's earlier rows, all in the user's row order."""

    def __init__(self, data: pd.DataFrame, firm: str, year: str) -> None:
        self._panel, self._names = Panel.from_frame(data, firm, year, []), (firm, year)
        self.firm, self.year = np.full(len(data), -1), np.zeros(len(data), dtype=np.int64)
        self.firm[self._panel.source_row] = self._panel.firm
        self.year[self._panel.source_row] = self._panel.year

    def losses(self) -> Iterator[tuple[str, BoolArray]]:
        yield "missing {} or {}".format(*self._names), self.firm < 0

    def earlier(self, years: int) -> IntArray:
        """The position of the same firm's row `years` before each row, or -1."""
        found, source = np.full(len(self.firm), -1), self._panel.source_row
        before = self._panel.row_after(-years)
        found[source[before >= 0]] = source[before[before >= 0]]
        return found

    def lag(self, values: FloatArray, years: int = 1) -> FloatArray:
        rows = self.earlier(years)
        shifted = values[rows]
        shifted[rows < 0] = np.nan
        return shifted

    def lags(self, values: FloatArray, last: int) -> FloatArray:
        """Columns for this year and each of the `last` before it."""
        return np.column_stack([self.lag(values, years) for years in range(last + 1)])


class PanelEvaluation(TermEvaluation):
    """Base of the estimators that follow firms over time."""

    year: str = option("year", "Column of calendar years.")
    year_effects: bool = option(True, "Give each year its own intercept.")

    def _year_dummies(self, years: IntArray) -> tuple[FloatArray, list[str]]:
        """A dummy for each year but the first, or none."""
        later = np.unique(years)[1:] if self.year_effects else years[:0]
        return (years[:, None] == later).astype(float), [f"year effect {year}" for year in later]


def has_gap(columns: FloatArray) -> BoolArray:
    """The rows with a missing value in any column."""
    return np.asarray(np.isnan(columns).any(axis=1))


def lag_names(policy: str, lags: int) -> list[str]:
    return [policy, *(f"{policy}_lag{lag}" for lag in range(1, lags + 1))]
