"""What a user can say about a file when its content leaves room for doubt."""

import codecs
from typing import Literal

from firmlab.errors import OptionError
from firmlab.options import Options, option


class FileFormat(Options):
    """How to read a file. Whatever is not given is detected."""

    encoding: str | None = option(None, "Text encoding, such as cp1250 or shift_jis.")
    delimiter: str | None = option(None, "The character between cells, or 'tab'.")
    decimal: Literal[".", ","] | None = option(None, "The decimal mark.")
    header_row: int | None = option(None, "The line that holds the column names.", at_least=1)
    sheet: str | None = option(None, "The workbook's sheet, by name or by number from 1.")
    missing: tuple[str, ...] = option((), "More ways in which missing values are written.")
    date_format: str | None = option(None, "How dates are written, such as %d/%m/%y.")

    def _validate(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise OptionError(f"delimiter must be one character or 'tab', not '{self.delimiter}'.")
        if self.encoding:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise OptionError(f"encoding '{self.encoding}' is not known.") from None
