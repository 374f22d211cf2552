"""A text file or a worksheet as a rectangle of strings."""

from dataclasses import dataclass, field

import pandas as pd

from .. import files
from . import delimited, limits, workbook


@dataclass
class Cells:
    """`frame` is indexed by row number, from 1. `separator` is None for a worksheet.

    Where several sheets were joined, `sheets` has each one's title, by the number that its rows were raised by.
    """

    name: str
    frame: pd.DataFrame
    separator: str | None
    sheets: dict[int, str] = field(default_factory=dict)

    def where(self, row: int) -> str:
        """The row's place in the file, for a message."""
        if self.sheets:
            before = max(shift for shift in self.sheets if shift < row)
            return f"{self.name}, sheet {self.sheets[before]!r}, row {row - before}"
        if self.separator is None:
            return f"{self.name}, row {row}"
        earlier = self.frame.loc[: row - 1]
        breaks_in_cells = sum("".join(earlier[column]).count("\n") for column in earlier)
        return f"{self.name}, line {row + breaks_in_cells}"


def load(
    source: files.Source, *, encoding: str | None, separator: str | None, decimal: str | None, sheet: str | None
) -> Cells:
    name = files.title(source)
    content = files.read_bytes(source, limits.FILE_BYTES, limits.LineWatch(name))
    content = files.unpacked(content, name, limits.FILE_BYTES, limits.LineWatch(name))
    if content.startswith((files.ZIP, files.OLE)):
        frame, sheets = workbook.read(content, name, sheet)
        return Cells(name, frame, None, sheets)
    text = files.decode(content, name, encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x00\x1a")
    del content  # a large file should not be held twice
    frame, separator = delimited.read(text, name, separator, decimal)
    return Cells(name, frame, separator)
