"""One reader for users' files, which tells their kind from their content."""

import gzip
import os
import struct
import unicodedata
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from firmlab.data import cells, delimited
from firmlab.data.file_format import FileFormat
from firmlab.data.header import TOTAL, is_footnote, is_total
from firmlab.errors import DataError, OptionError, warn

MAX_BYTES = 8 * 10**9  # of the file, and of its content once unpacked

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(path: str | os.PathLike[str], **settings: Any) -> pd.DataFrame:
    """Read a CSV or TSV file (gzipped too), a Stata .dta file, a workbook or a Parquet file.

    Encoding, delimiter, title rows, decimal marks and missing values are detected. Where a file is
    ambiguous this raises `DataError` and names the setting that settles it: `encoding`,
    `delimiter`, `decimal`, `header_row`, `sheet`, `missing` or `date_format`.
    """
    path, form = Path(path).expanduser(), FileFormat(**settings)
    try:
        table = _read(path, form)
    except DataError as problem:
        raise DataError(f"{path}: {problem}") from None
    except OptionError:
        raise
    except OSError as problem:
        raise DataError(f"Cannot read {path}: {problem.strerror or problem}.") from None
    except (ValueError, EOFError, zlib.error, struct.error, pa.ArrowException) as problem:
        raise DataError(f"{path} is damaged or cut short: {problem}") from None
    if table.empty:
        raise DataError(f"{path} has no rows of data.")
    return table


def _read(path: Path, form: FileFormat) -> pd.DataFrame:
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        mark = file.peek(16)[:16]
        if mark.startswith(b"PAR1"):
            return _from_typed(_read_parquet(path), form)
        if mark.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            return _from_typed(pd.read_stata(file, convert_categoricals=False), form)
        if mark.startswith(_WORKBOOK_MARKS):
            return _from_workbook(path, form)
        content = _unpack(file) if mark.startswith(b"\x1f\x8b") else file.read()
    names, columns, delimiter = delimited.split(content, form)
    del content  # a census-sized file need not be held twice
    columns = [cells.tidy(column, form) for column in columns]
    rows = _data_rows(columns)
    columns = [column.filter(rows) for column in columns]
    values = cells.interpret(names, columns, form, usual_point=delimiter == ",")
    return _assemble(names, values, form)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"The data are past the limit of {MAX_BYTES / 1e9:g} GB. Keep only the columns that "
            "the estimator uses."
        )


def _unpack(file: Any) -> bytes:
    pieces, size = [], 0
    with gzip.open(file) as packed:
        while piece := packed.read(1 << 24):
            pieces.append(piece)
            _check_size(size := size + len(piece))
    return b"".join(pieces)


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    shape = parquet.read_metadata(path)
    _check_size(8 * shape.num_rows * shape.num_columns)
    table = pd.read_parquet(path)
    return table.reset_index(drop=not any(table.index.names))


def _from_typed(table: pd.DataFrame, form: FileFormat) -> pd.DataFrame:
    """Stata and Parquet keep types, but numbers and missing values may still be saved as text."""
    names = [str(name) for name in table.columns]
    columns = [table.iloc[:, position] for position in range(len(names))]
    textual = [
        at for at, column in enumerate(columns) if pd.api.types.infer_dtype(column) == "string"
    ]
    texts = [cells.tidy(_text(columns[at]), form) for at in textual]
    converted = cells.interpret([names[at] for at in textual], texts, form, usual_point=True)
    for position, column in zip(textual, converted, strict=True):
        columns[position] = column
    return _assemble(names, columns, form)


def _from_workbook(path: Path, form: FileFormat) -> pd.DataFrame:
    from firmlab.data.workbook import as_text, read_sheet

    names, rows = read_sheet(path, form)
    raw = [[row[position] for row in rows] for position in range(len(names))]
    shown = [cells.tidy(_text(list(map(as_text, column))), form) for column in raw]
    kept = _data_rows(shown)
    # True numbers bypass the text rules, under which 1.234 would be ambiguous.
    numbers = [
        np.array([cell if isinstance(cell, float) else np.nan for cell in column]) for column in raw
    ]
    typed_in = [
        _text(text.to_pandas().where(np.isnan(values))).filter(kept)
        for text, values in zip(shown, numbers, strict=True)
    ]
    columns = cells.interpret(names, typed_in, form, usual_point=False)
    for position, (column, values) in enumerate(zip(columns, numbers, strict=True)):
        if np.isnan(values[kept]).all():
            continue
        if pd.api.types.is_numeric_dtype(column):
            merged = column.fillna(pd.Series(values[kept]))
            whole = ((merged % 1 == 0) & (merged.abs() < 2**53)).all()
            columns[position] = merged.astype(np.int64) if whole else merged
        else:
            columns[position] = shown[position].filter(kept).to_pandas()
    return _assemble(names, columns, form)


def _text(values: Any) -> pa.ChunkedArray:
    array = pa.array(values, pa.string(), from_pandas=True)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _without_codes(column: pd.Series, form: FileFormat) -> pd.Series:
    """Numbers that the user declared missing, such as -999, however they are written."""
    codes = pd.to_numeric(pd.Series(form.missing, dtype=object), errors="coerce").dropna()
    return column.mask(column.isin(codes)) if len(codes) and column.dtype.kind in "iuf" else column


def _data_rows(columns: list[pa.ChunkedArray]) -> Any:
    """A mask that leaves out empty rows, and footnotes and totals at the foot of the table."""
    kept = np.zeros(len(columns[0]), dtype=bool)
    for column in columns:
        kept |= column.is_valid().to_numpy()
    for row in np.flatnonzero(kept)[::-1]:
        texts = [column[int(row)].as_py() or "" for column in columns]
        if is_total(texts):
            warn("The last row of the table is labelled as a total, and was left out.")
        elif len(columns) == 1 or not is_footnote(texts):
            break
        kept[row] = False
    # Higher up, "Total" could be a firm's name, so such rows stay.
    labels = columns[0].filter(kept)
    if subtotals := pc.sum(pc.match_substring_regex(labels, TOTAL)).as_py():
        warn(f"{subtotals:,} rows inside the table are labelled as totals, but are read as data.")
    return kept


def _assemble(names: list[str], columns: list[pd.Series], form: FileFormat) -> pd.DataFrame:
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    named = [
        _without_codes(column, form).rename(name or f"column {position + 1}")
        for position, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or column.notna().any()
    ]
    return pd.concat(named, axis=1) if named else pd.DataFrame()
