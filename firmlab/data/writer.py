"""Writing a table in the format that a file's name asks for."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from firmlab.errors import DataError, OptionError

_ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".dta", ".xlsx")
_SHEET_ROWS = 1_048_576


def check_destination(path: Path) -> None:
    """Refuse a file that cannot be written, before any slow work is done for it."""
    if not path.name.lower().endswith(_ENDINGS):
        raise OptionError(f"Cannot tell what to write in {path}. End it in {', '.join(_ENDINGS)}.")
    if path.is_dir():
        raise OptionError(f"{path} is a folder. Give a file's name.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write `table` whole, or leave whatever was at `path` as it was."""
    check_destination(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    name = path.name.lower()
    if name.endswith(".xlsx") and len(table) >= _SHEET_ROWS:
        raise DataError(f"A sheet holds {_SHEET_ROWS:,} rows at most. Write .csv or .parquet.")
    partial = path.with_name(f".{os.getpid()}-{name}")
    try:
        if name.endswith(".parquet"):
            table.to_parquet(partial, index=False)
        elif name.endswith(".dta"):
            table.to_stata(partial, write_index=False, version=118)
        elif name.endswith(".xlsx"):
            _write_workbook(table, partial)
        else:
            _inert(table).to_csv(partial, index=False, sep="\t" if ".tsv" in name else ",")
        partial.replace(path)
    except ValueError as problem:
        raise DataError(f"Cannot write {path}: {problem}") from problem
    finally:
        partial.unlink(missing_ok=True)


def to_csv(table: pd.DataFrame) -> str:
    """CSV that keeps every digit, and that a spreadsheet opens without running any formula."""
    return str(_inert(table).to_csv(index=False, lineterminator="\n"))


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """Text that would be read as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            cells = map(_as_text, table.iloc[:, position])
            safe.isetitem(position, pd.Series(cells, index=table.index, dtype=object))
    return safe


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


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        table.to_excel(book, sheet_name="data", index=False)
        for row in book.sheets["data"].iter_rows():
            for cell in row:
                if cell.data_type == "f":  # text that merely starts with "="
                    cell.data_type = "s"
