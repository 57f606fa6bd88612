"""The rows behind a set of moments, in a user's panel or in a simulated one shaped like it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from firmlab.data.columns import has_column
from firmlab.data.panel import Panel
from firmlab.errors import DataError
from firmlab.estimators.structural.effects import FixedEffects
from firmlab.estimators.structural.smm.definitions import ALL, NON_RD, RD, Moment
from firmlab.numerics.arrays import BoolArray, FloatArray, IntArray

MAX_YEARS = 500
_SECTOR, _CLUSTER = "does_rd", "firm number"


class Group:
    """Some rows of a sample, with what depends only on their firms and years."""

    def __init__(self, panel: Panel, rows: IntArray) -> None:
        self.panel, self.rows = panel, _as_slice(rows)
        self.cluster = panel[_CLUSTER].astype(np.int64)
        self._effects: dict[str, FixedEffects] = {}
        self._with_lags = {0: self}

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The rows that follow the same firm's previous calendar year, and those years' rows."""
        earlier = self.panel.row_after(-1)
        later = np.flatnonzero(earlier >= 0)
        return later, earlier[later]

    def lag(self, values: FloatArray) -> FloatArray:
        lagged = np.full(len(values), np.nan)
        lagged[self.pairs[0]] = values[self.pairs[1]]
        return lagged

    def with_lags(self, years: int) -> "Group":
        """The rows with that many years just before them. Its `rows` count within this group."""
        if years not in self._with_lags:
            reach = np.zeros(len(self.panel))
            for _ in range(years):
                reach = self.lag(reach)
            kept = ~np.isnan(reach)
            self._with_lags[years] = Group(self.panel.keep(kept, "no lag"), np.flatnonzero(kept))
        return self._with_lags[years]

    def effects(self, kind: str) -> FixedEffects:
        if kind not in self._effects:
            firm, year = self.panel.firm, self.panel.year
            sets = {"firm": (firm,), "year": (year,), "both": (firm, year)}[kind]
            self._effects[kind] = FixedEffects(*sets)
        return self._effects[kind]


@dataclass(frozen=True, eq=False)
class Sample:
    """A panel's usable rows, under the model's column names."""

    panel: Panel
    columns: Mapping[str, FloatArray]
    groups: Mapping[str, Group]
    by_sector: bool  # rows have a sector, which a simulated panel will copy

    @classmethod
    def read(
        cls,
        data: pd.DataFrame,
        moments: Sequence[Moment],
        labels: Mapping[str, str],
        like: "Shape | None" = None,
        by_sector: bool = False,
    ) -> Self:
        """`labels` maps the model's column names to the table's. `like` thins a simulated panel.

        `by_sector` finds each row's sector even if no moment asks for it.
        """
        names, wanted = columns_of(moments), groups_of(moments)
        by_sector = by_sector or bool(wanted - {ALL}) or (like is not None and RD in like.present)
        needed = (*names, "firm", "year", "rd", _SECTOR)
        label = {name: labels.get(name.casefold(), name) for name in needed}
        marked = label[_SECTOR] != _SECTOR or has_column(data, _SECTOR)
        read = (*names, _SECTOR if marked else "rd") if by_sector else names
        panel = Panel.from_frame(data, label["firm"], label["year"], {label[name] for name in read})
        panel = replace(panel, columns={name: panel[label[name]] for name in read})
        if by_sector:
            panel = _with_sectors(panel, marked, label[_SECTOR], wanted)
        for name in names:
            panel = panel.keep(~np.isnan(panel[name]), f"missing {label[name]}")
        if by_sector and "capital" in names:
            panel = panel.keep(panel["capital"] > 0, f"{label['capital']} not positive")
        strata = _strata(panel, by_sector)
        if like is not None:
            panel = panel.keep(like.mask(panel, strata), "absent from the data")
            strata = _strata(panel, by_sector)

        bare = replace(panel, columns={_CLUSTER: panel.firm.astype(float)})
        groups = {}
        for name in sorted(wanted):
            member = strata.get(name, np.ones(len(panel), dtype=bool))
            if not member.any():
                remedy = "Set moments to rd-sector." if name == NON_RD else "Check rd and does_rd."
                sector = "non-R&D" if name == NON_RD else "R&D"
                raise DataError(f"The panel has no usable firm in the {sector} sector. {remedy}")
            groups[name] = Group(bare.keep(member, "other sector"), np.flatnonzero(member))
        return cls(panel, {name: panel[name] for name in names}, groups, by_sector)

    def rows_by_sector(self) -> FloatArray:
        """How many rows each firm has in each sector."""
        strata = _strata(self.panel, self.by_sector).values()
        return np.column_stack([np.bincount(self.panel.firm, member) for member in strata])

    @cached_property
    def _source(self) -> IntArray | slice:
        return _as_slice(self.panel.source_row)

    def refilled(self, data: pd.DataFrame) -> Self:
        """The same rows of a table that has the same firms and years but new values."""
        source = self._source
        fresh = {name: data[name].to_numpy(dtype=float)[source] for name in self.columns}
        return replace(self, columns=fresh)


@dataclass(frozen=True, eq=False)
class Shape:
    """Which years each firm of the data is seen in, by sector.

    Firm effects and lags make moments depend on how long firms are observed, so the simulated panel
    is given the same spells.
    """

    present: Mapping[str, BoolArray]  # (firms, years)
    periods: int

    @classmethod
    def of(cls, sample: Sample) -> Self:
        panel = sample.panel
        year = panel.year - panel.year.min()
        periods = int(year.max()) + 1
        if periods > MAX_YEARS:
            raise DataError(
                f"The years run from {panel.year.min()} to {panel.year.max()}, past the limit of "
                f"{MAX_YEARS} periods. Number the periods consecutively."
            )
        present = {}
        for name, member in _strata(panel, sample.by_sector).items():
            firms, rank = np.unique(panel.firm[member], return_inverse=True)
            present[name] = np.zeros((len(firms), periods), dtype=bool)
            present[name][rank, year[member]] = True
        return cls(present, periods)

    @property
    def firms(self) -> int:
        return sum(map(len, self.present.values()))

    def mask(self, panel: Panel, strata: Mapping[str, BoolArray]) -> BoolArray:
        """Pair simulated firms with the data's in turn, and keep the years that those have."""
        kept, year = np.zeros(len(panel), dtype=bool), panel.year - panel.year.min()
        for name, present in self.present.items():
            rows = np.flatnonzero(strata[name] & (year < self.periods))
            if len(present):
                rank = np.unique(panel.firm[rows], return_inverse=True)[1]
                kept[rows] = present[rank % len(present), year[rows]]
        return kept


def columns_of(moments: Sequence[Moment]) -> tuple[str, ...]:
    used = (name for moment in moments for each in moment.variables for name in each.columns)
    return tuple(dict.fromkeys(used))


def groups_of(moments: Sequence[Moment]) -> set[str]:
    return {group for moment in moments for group in moment.groups}


def _with_sectors(panel: Panel, marked: bool, label: str, wanted: set[str]) -> Panel:
    if marked:
        panel = panel.keep(~np.isnan(panel[_SECTOR]), f"missing {label}")
        if not np.isin(panel[_SECTOR], (0, 1)).all():
            raise DataError(f"Column '{label}' must be 1 for the R&D sector and 0 for the other.")
    else:  # firms never change sector in the model, so one year of R&D is enough
        ever = np.bincount(panel.firm, panel["rd"] > 0) > 0
        panel = panel.with_columns({_SECTOR: ever[panel.firm].astype(float)})
    does_rd = panel[_SECTOR] == 1
    if "rd" in panel.columns:  # firms without R&D seldom report it
        panel = panel.with_columns(
            {"rd": np.where(~does_rd & np.isnan(panel["rd"]), 0, panel["rd"])}
        )
    return panel.keep(does_rd, "not in the R&D sector") if wanted == {RD} else panel


def _strata(panel: Panel, by_sector: bool) -> dict[str, BoolArray]:
    if by_sector:
        return {RD: panel[_SECTOR] == 1, NON_RD: panel[_SECTOR] == 0}
    return {ALL: np.ones(len(panel), dtype=bool)}


def _as_slice(rows: IntArray) -> IntArray | slice:
    """Consecutive rows as a slice, which numpy reads without copying."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else rows
