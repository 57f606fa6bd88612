"""CSV that a spreadsheet opens safely."""

from typing import Any

import pandas as pd


def to_csv(table: pd.DataFrame) -> str:
    """Numbers keep every digit. Text that would be read as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(position, table.iloc[:, position].map(_as_text))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", " ")
    if not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        float(cell)
    except ValueError:
        return f"'{cell}"
    return cell
