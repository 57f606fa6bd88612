"""From surveyed enterprises to the firms that own them (Tiwari et al. 2014, eq. 4.1)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from firmlab.data.columns import column, numeric
from firmlab.data.panel import firm_codes
from firmlab.errors import DataError, OptionError
from firmlab.options import convert

_COUNTS = ("enterprises", "surveyed_enterprises")


def aggregate_enterprises(
    register: pd.DataFrame,
    totals: str | Sequence[str],
    *,
    flags: str | Sequence[str] = (),
    firm: str = "firm",
    year: str | None = "year",
    stratum: str | Sequence[str] = "stratum",
    surveyed: str = "surveyed",
    innovation: str | None = None,
) -> pd.DataFrame:
    """One row for each firm and year, from one for each enterprise, surveyed or not.

    Each column of `totals` is added up, with an enterprise that gave no value counted at the mean
    of those surveyed in its stratum and year. A 0/1 column of `flags` is 1 if any surveyed
    enterprise says so. `innovation` names a flag that is also 1 if an enterprise that was not
    surveyed lies in a stratum where the first of `totals` has a positive mean; enterprises for
    which it is 0 count as zero where they have no value.

    Firms with no surveyed enterprise are left out. They and the rows that cannot be placed are
    counted in `attrs["dropped"]`.
    """
    totals, flags, strata = (
        convert(field, names, tuple[str, ...])
        for field, names in (("totals", totals), ("flags", flags), ("stratum", stratum))
    )
    if innovation is not None and innovation not in flags:
        flags = (*flags, innovation)
    owner = [firm] if year is None else [firm, year]
    outputs = [*owner, *totals, *flags, *_COUNTS]
    if not totals or not strata:
        raise OptionError("totals and stratum each need at least one column.")
    if repeated := [name for name in outputs if outputs.count(name) > 1]:
        raise OptionError(f"The result would have two columns named '{repeated[0]}'.")

    keys = pd.DataFrame({name: _labels(register, name).array for name in (*owner, *strata)})
    asked = _indicator(register, surveyed)
    if np.isnan(asked).any():
        raise DataError(f"'{surveyed}' is missing in data row {np.isnan(asked).argmax() + 1}.")
    unplaced = keys[[*owner[1:], *strata]].isna().any(axis=1).to_numpy()
    if unplaced.any():
        raise DataError(
            f"Data row {unplaced.argmax() + 1} has no {' or no '.join([*owner[1:], *strata])}. "
            "Every enterprise needs its stratum, or its firm's total would be too small."
        )
    values = pd.DataFrame({name: numeric(register, name) for name in totals})
    answers = pd.DataFrame({name: _indicator(register, name) for name in flags}, values.index)
    values.loc[asked == 0] = np.nan
    answers.loc[asked == 0] = np.nan
    if innovation is not None:
        idle = answers[innovation] == 0
        values.loc[idle] = values.loc[idle].fillna(0.0)

    cells = [keys[name] for name in (*owner[1:], *strata)]
    means = values.groupby(cells, observed=True).transform("mean")
    if innovation is not None:
        answers.loc[(asked == 0) & (means[totals[0]] > 0), innovation] = 1.0
    owners = [keys[name] for name in owner]
    seen = pd.Series(asked).groupby(owners, observed=True)
    filled = values.fillna(means)
    _require_means(filled[seen.transform("sum") > 0], keys[[*owner[1:], *strata]])

    firms = filled.groupby(owners, observed=True).sum()
    firms = firms.join(answers.groupby(owners, observed=True).max())
    firms[_COUNTS[0]], firms[_COUNTS[1]] = seen.size(), seen.sum().astype(int)
    result = firms[firms[_COUNTS[1]] > 0].reset_index()
    dropped = {
        f"enterprises with no {firm}": int(keys[firm].isna().sum()),
        "firms with no surveyed enterprise": len(firms) - len(result),
    }
    result.attrs["dropped"] = {reason: count for reason, count in dropped.items() if count}
    return result


def _labels(register: pd.DataFrame, name: str) -> pd.Series:
    """pandas reads a long file in pieces, and may make one label 7 here and "7" there."""
    cells = column(register, name)
    return cells.groupby(firm_codes(cells)).transform("first") if cells.dtype == object else cells


def _indicator(register: pd.DataFrame, name: str) -> np.ndarray:
    values = numeric(register, name)
    stray = np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))
    if stray.size:
        raise DataError(
            f"'{name}' must be 0 or 1, but it is {values[stray[0]]:g} in data row {stray[0] + 1}."
        )
    return values


def _require_means(filled: pd.DataFrame, cells: pd.DataFrame) -> None:
    for name in filled:
        empty = filled.index[filled[name].isna()]
        if len(empty):
            where = ", ".join(f"{key} {cells[key].iloc[empty[0]]}" for key in cells)
            raise DataError(
                f"No surveyed enterprise in {where} has a value of '{name}', so there is no mean "
                f"to stand in for data row {empty[0] + 1}. Merge that stratum with a similar one."
            )
