"""Finding the table among title rows, empty rows and footnotes."""

import re
from collections.abc import Sequence

from firmlab.errors import DataError, OptionError

ROWS_SEARCHED = 200
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
TOTAL = r"(?i)^(grand |sub-?)?(totale?s?|sum|summe|gesamt)[ :.*]*$"


def find_header(rows: Sequence[Sequence[str]], header_row: int | None) -> int:
    """The position of the row that names the columns, among a file's first rows."""
    filled = [{at for at, cell in enumerate(row) if cell.strip()} for row in rows]
    if header_row is not None:
        if header_row > len(rows) or not filled[header_row - 1]:
            raise OptionError(f"header_row is {header_row}, but that row is empty.")
        return header_row - 1
    used = set().union(*filled)
    if not used:
        raise DataError("The file is empty.")
    # R and pandas leave the first column, of row names, without a name.
    named = used - {min(used)} if len(used) > 2 else used
    first_numbers = next((at for at, row in enumerate(rows) if _mostly_numbers(row)), len(rows))
    above = range(first_numbers)
    complete = (at for at in above if filled[at] >= named)
    fullest = max(above, key=lambda at: len(filled[at]), default=None)
    header = next(complete, fullest)
    if header is None or 2 * len(filled[header]) <= max(map(len, filled)):
        raise DataError(
            "No row of column names was found above the numbers. Add one, or give its line with "
            "--header-row."
        )
    return header


def is_total(row: Sequence[str]) -> bool:
    """Whether a row is labelled as the sum of the others."""
    return bool(re.match(TOTAL, next((cell.strip() for cell in row if cell.strip()), "")))


def is_footnote(row: Sequence[str]) -> bool:
    """Whether a row is one cell of prose at the left, such as a source."""
    first, *others = (cell.strip() for cell in row)
    prose = first.startswith(("#", "*")) or bool(re.search(r"[^\W\d]{2}.*[ :]", first))
    return prose and not any(others)


def is_data(row: Sequence[str], width: int) -> bool:
    """Whether some cells could be a row of a table this wide: prose seldom has bare numbers."""
    return len(row) == width and sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row) > 1


def _mostly_numbers(row: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return len(cells) > 1 and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
