"""Turning columns of text into numbers, however people write them."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from firmlab.data.file_format import FileFormat
from firmlab.errors import DataError, OptionError

Text: TypeAlias = pa.ChunkedArray

_MISSING = ["", ".", "..", "na", "n.a.", "n.a", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n"]
_MISSING += [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's extended codes
_SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_GROUPERS = " '\u2019\u00a0\u202f\u2009"  # thousands separators that are never decimal marks
_CURRENCY = r"[$€£¥₹]"
_OTHER_MARK = {".": ",", ",": "."}


def tidy(cells: Text, settings: FileFormat) -> Text:
    """Trimmed cells, with null for missing values."""
    cells = pc.utf8_trim(cells, _SPACES)
    words = pa.array(_MISSING + [word.lower() for word in settings.missing], cells.type)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), words), pa.scalar(None, cells.type), cells)


def interpret(
    names: Sequence[str], columns: Sequence[Text], settings: FileFormat, usual_point: bool
) -> list[pd.Series]:
    """Each tidied column as numbers if all its cells are, and otherwise as text.

    A column such as 1.234, 5.678 takes its decimal mark from the others. If they do not tell,
    `usual_point` says whether the kind of file is reason enough to read a point as the mark.
    """
    marks = (settings.decimal,) if settings.decimal else (".", ",")
    readings = [_readings(cells, marks) for cells in columns]
    evidence = {next(iter(found)) for found in readings if len(found) == 1} - {""}
    result = []
    for name, cells, found in zip(names, columns, readings, strict=True):
        if len(found) == 2:
            mark = ""
            if len(evidence) == 1:
                (mark,) = evidence
            elif usual_point and not evidence and not _any(cells, ","):
                mark = "."
            if not mark or _belies(cells, mark):
                example = cells.filter(pc.match_substring_regex(cells, "[.,]"))[0]
                raise DataError(
                    f"Column '{name}' has '{example}', whose mark could set off decimals or "
                    "thousands. Say which is the decimal mark with --decimal . or --decimal ,"
                )
            found = {mark: found[mark]}
        result.append(next(iter(found.values())).to_pandas() if found else _labels(cells, settings))
    return result


def _belies(cells: Text, mark: str) -> bool:
    """Whoever writes 1.230 for a decimal also writes 987.000, so beside 987 it is thousands."""
    return _any(cells, rf"[{mark}]\d\d0$") and _any(cells, r"^[1-9]\d\d?$")


def _readings(cells: Text, marks: Sequence[str]) -> dict[str, Text]:
    """The column's numbers under each decimal mark that fits; under "" if it needs none."""
    if _all(cells, r"^\d+$") and _any(cells, r"^(0\d+|\d{19,})$"):
        return {}  # identifiers: 007 is not 7, and a float would round a long one
    if (whole := _cast(cells, pa.int64())) is not None and not _any(cells, "[xX]"):
        return {"": _exact(whole)} if _fits_float(whole) else {}
    if "." in marks and (plain := _cast(cells, pa.float64())) is not None:
        if not _any(cells, r"\."):
            return {"": plain}
        if len(marks) == 1 or not _all(cells, _pattern(",")):
            return {".": plain}
    if "," in marks and _all(cells, r"^-?\d+(,\d*)?$") and not _all(cells, _pattern(".")):
        return {",": pc.cast(pc.replace_substring(cells, ",", "."), pa.float64())}
    if not _all(cells, r"\d"):
        return {}
    cells = _without_ornaments(cells)
    found = {}
    for mark in marks:
        if _all(cells, _pattern(mark)):
            digits = pc.replace_substring_regex(cells, f"[{_OTHER_MARK[mark]}{_GROUPERS}]", "")
            found[mark] = pc.cast(pc.replace_substring(digits, ",", "."), pa.float64())
    return {"": next(iter(found.values()))} if found and not _any(cells, "[.,]") else found


def _pattern(mark: str) -> str:
    grouper = f"[{_OTHER_MARK[mark]}{_GROUPERS}]"
    indian = r"[1-9]\d?(,\d\d)+,\d{3}|" if mark == "." else ""
    whole = rf"({indian}[1-9]\d{{0,2}}({grouper}\d{{3}})+|\d+)"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def _without_ornaments(cells: Text) -> Text:
    """Without currency signs, and with accountants' and typesetters' negatives made plain."""
    for pattern, replacement in (
        (rf"[{_SPACES}]*{_CURRENCY}[{_SPACES}]*", ""),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([\d.,]+)-$", r"-\1"),
        ("^[\u2212\u2013]", "-"),
    ):
        if _any(cells, pattern):
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _labels(cells: Text, settings: FileFormat) -> pd.Series:
    if _all(cells, "(?i)^(true|false)$"):
        return _exact(pc.cast(pc.equal(pc.ascii_lower(cells), "true"), pa.int64())).to_pandas()
    text = cells.to_pandas()
    if settings.date_format:
        try:
            dates = pd.to_datetime(text, format=settings.date_format, errors="coerce")
        except ValueError as problem:
            raise OptionError(f"date_format is not valid: {problem}") from None
        if np.array_equal(dates.isna(), text.isna()):
            return dates
    return text


def _cast(cells: Text, kind: pa.DataType) -> Text | None:
    try:
        pc.cast(cells[:100], kind)  # Arrow is slow to fail, so let it fail on a few cells
        return pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return None


def _fits_float(whole: Text) -> bool:
    """Whether a column of integers survives the floats that missing values force on it."""
    return not whole.null_count or (pc.max(pc.abs(whole)).as_py() or 0) < 2**53


def _exact(whole: Text) -> Text:
    return pc.cast(whole, pa.float64()) if whole.null_count else whole


def _any(cells: Text, pattern: str) -> bool:
    return any(pc.any(found).as_py() for found in _matches(cells, pattern))


def _all(cells: Text, pattern: str) -> bool:
    return all(pc.all(found, min_count=0).as_py() for found in _matches(cells, pattern))


def _matches(cells: Text, pattern: str) -> Iterator[Text]:
    """The first cells usually settle the question, so they come on their own."""
    yield pc.match_substring_regex(cells[:100], pattern)
    yield pc.match_substring_regex(cells[100:], pattern)
