"""What a table may not exceed. Each is checked as early as it can be, so that a wrong file is refused at once."""

import zipfile

import numpy as np

from ...errors import SocfwError
from .. import documents, files

FILE_BYTES, WORKBOOK_BYTES = 2**31, 2**30  # unpacked
LINE_BYTES = 2**20
# These three are Excel's own.
COLUMNS, CELL_LENGTH, SHEET_ROWS = 16_384, 32_767, 1_048_576
# Longer text is no number or date. Trying to read it as one would take time that grows as its square.
VALUE_LENGTH = 400
# Short rows are padded to the longest. This many cells are allowed, and four more for each byte of the file.
PADDED_CELLS = 20_000_000
# Parquet and JSON can describe far more cells than they have bytes.
NAMED_CELLS = 50_000_000
# A table's layout is judged from this many rows at its top.
HEAD_ROWS = 300
_PACKED = (files.GZIP, files.ZIP, files.OLE, files.PARQUET)


class _Runs:
    """Finds, in bytes that arrive in pieces, a stretch of over `LINE_BYTES` that has none of the `marks`."""

    def __init__(self, marks: bytes) -> None:
        self.marks, self.run = marks, 0

    def too_long(self, piece: bytes) -> bool:
        start = -self.run
        while len(piece) - start > LINE_BYTES:
            last = max(piece.rfind(mark, max(start, 0), start + LINE_BYTES + 1) for mark in self.marks)
            if last < 0:
                return True
            start = last + 1
        last = max(piece.rfind(mark, max(start, 0)) for mark in self.marks)
        self.run = len(piece) - (start if last < 0 else last + 1)
        return False


class LineWatch:
    """Given each piece of a file as it is read, raises at the first line that is too long.

    JSON is often one line, so it has a limit on its size instead.
    """

    def __init__(self, name: str) -> None:
        self.name, self.runs = name, _Runs(b"\n\r")
        self.size, self.packed, self.json = 0, False, False

    def __call__(self, piece: bytes) -> None:
        if not self.size:
            self.packed, self.json = piece.startswith(_PACKED), files.is_json(piece)
        self.size += len(piece)
        if self.json and self.size > documents.SIZE_LIMIT:
            raise files.too_large(self.name, documents.SIZE_LIMIT, "is JSON")
        if not (self.packed or self.json) and self.runs.too_long(piece):
            raise SocfwError(
                f"{self.name} has a line of over {LINE_BYTES // 2**20} MiB, the limit. Put each sample on a line "
                "of its own."
            )


def long_cell(where: str) -> SocfwError:
    return SocfwError(f"{where} has a cell of over {CELL_LENGTH:,} characters, the limit. Shorten or remove it.")


def check_cells(name: str, cells: np.ndarray) -> None:
    for column in cells.T:
        if max(map(len, column), default=0) > CELL_LENGTH:
            row = next(k for k, cell in enumerate(column, 1) if len(cell) > CELL_LENGTH)
            raise long_cell(f"{name}, row {row},")


def check_shape(name: str, rows: int, columns: int, size: int) -> None:
    """`size` is the file's, unpacked."""
    if columns > COLUMNS:
        raise SocfwError(f"{name} has over {COLUMNS:,} columns, the limit. Put each sample on a row of its own.")
    if rows * columns > PADDED_CELLS + 4 * size:
        raise SocfwError(
            f"{name} has a row of {columns:,} cells among {rows:,} rows that are nearly all far shorter, which is "
            "over the limit for empty cells. Remove the stray cells."
        )


def check_count(name: str, rows: int, columns: int) -> None:
    check_shape(name, 0, columns, 0)
    if rows * columns > NAMED_CELLS:
        raise SocfwError(
            f"{name} has {rows:,} rows of {columns:,} columns, over the limit of {NAMED_CELLS:,} cells. Save only the "
            "rows and columns that you need."
        )


def check_xml(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook's huge cell before an XML parser gathers it."""
    for member in archive.infolist():
        if member.file_size > LINE_BYTES and ("worksheets/" in member.filename or "sharedStrings" in member.filename):
            runs = _Runs(b"<")
            with archive.open(member) as stream:
                while piece := stream.read(LINE_BYTES):
                    if runs.too_long(piece):
                        raise long_cell(name)
