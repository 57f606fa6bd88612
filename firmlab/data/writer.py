"""Writing a table in the format that a file's name asks for."""

import os
from pathlib import Path

import pandas as pd

from firmlab.errors import DataError, OptionError

_ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".dta", ".xlsx")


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
    partial = path.with_name(f".{os.getpid()}-{name}")
    try:
        if name.endswith(".parquet"):
            table.to_parquet(partial, index=False)
        elif name.endswith(".dta"):
            table.to_stata(partial, write_index=False, version=118)
        elif name.endswith(".xlsx"):
            table.to_excel(partial, index=False)
        else:
            table.to_csv(partial, index=False, sep="\t" if ".tsv" in name else ",")
        partial.replace(path)
    except ValueError as problem:
        raise DataError(f"Cannot write {path}: {problem}") from problem
    finally:
        partial.unlink(missing_ok=True)
