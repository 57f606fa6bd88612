"""Reading one sheet of a spreadsheet."""

import datetime
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from firmlab.data.file_format import FileFormat
from firmlab.data.header import ROWS_SEARCHED, find_header
from firmlab.errors import DataError, OptionError, suggest


def read_sheet(path: Path, settings: FileFormat) -> tuple[list[str], list[list[Any]]]:
    """The column names, and the rows below them."""
    try:
        with path.open("rb") as file:
            rows = _chosen_rows(CalamineWorkbook.from_filelike(file), settings.sheet)
    except CalamineError as problem:
        raise DataError(f"The workbook cannot be opened: {problem}") from None
    top = [list(map(as_text, row)) for row in rows[: ROWS_SEARCHED + (settings.header_row or 0)]]
    header = find_header(top, settings.header_row)
    return top[header], rows[header + 1 :]


def as_text(cell: Any) -> str:
    """A cell as it would be typed. Spreadsheets store whole numbers as floats."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _chosen_rows(book: CalamineWorkbook, wanted: str | None) -> list[list[Any]]:
    names = book.sheet_names
    if wanted is None:
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        # A sheet one column wide holds notes, not a table.
        tables = [name for name, sheet in sheets.items() if sheet.width > 1 and sheet.height > 1]
        if len(tables) > 1:
            raise DataError(
                f"Several sheets hold tables: {', '.join(tables)}. Pick one with --sheet."
            )
        return sheets[(tables or names)[0]].to_python(skip_empty_area=False)
    if wanted not in names:
        if not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
            raise OptionError(f"The workbook has no sheet '{wanted}'. {suggest(wanted, names)}")
        wanted = names[int(wanted) - 1]
    return book.get_sheet_by_name(wanted).to_python(skip_empty_area=False)
