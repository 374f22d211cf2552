"""A text file or a worksheet as a rectangle of strings."""

from dataclasses import dataclass

import pandas as pd

from ...errors import SocfwError
from .. import files
from . import delimited, limits, workbook


@dataclass
class Cells:
    """`frame` is indexed by row number, from 1. `separator` is None for a worksheet."""

    name: str
    frame: pd.DataFrame
    separator: str | None

    def where(self, row: int) -> str:
        """The row's place in the file, for a message."""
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
    if content.startswith(files.ZIP):
        return Cells(name, workbook.read(content, name, sheet), None)
    if content.startswith(files.OLE):
        raise SocfwError(f"{name} is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    text = files.decode(content, name, encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x00\x1a")
    del content  # a large file should not be held twice
    frame, separator = delimited.read(text, name, separator, decimal)
    return Cells(name, frame, separator)
