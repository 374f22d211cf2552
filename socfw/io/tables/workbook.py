"""A workbook's sheets of numbers, as a rectangle of strings.

xlrd reads .xls. openpyxl reads .xlsx, although python-calamine is ten times as fast (benchmarks/readers.py).
Calamine gives an error cell such as #DIV/0! as an empty one, so its row would be skipped instead of refused. It
also builds the whole rectangle before a limit can be checked: a 5 kB file with one stray cell took 955 MiB.
"""

import datetime as dt
import io
import warnings
import zipfile
from typing import Any

import pandas as pd

from ...errors import SocfwError, suggest
from .. import files
from . import dates, limits, numbers


def as_text(value: Any) -> str:
    if isinstance(value, float):
        # An exponent keeps 1.234 from looking like a grouped thousand.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return "" if value is None else str(value)


def _sheet_rows(page: Any, name: str, size: int) -> list[list[str]]:
    rows: list[list[str]] = []
    width = 0
    for row in page.iter_rows(values_only=True):
        if len(rows) == limits.SHEET_ROWS:
            raise SocfwError(f"{name} has a sheet of over {limits.SHEET_ROWS:,} rows, the limit. Save it as CSV.")
        cells = [as_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()  # formatting alone can stretch a row to the sheet's edge
        rows.append(cells)
        width = max(width, len(cells))
        limits.check_shape(name, len(rows), width, size)
        if max(map(len, cells), default=0) > limits.CELL_LENGTH:
            raise limits.long_cell(f"{name}, row {len(rows)},")
    return rows


def _sheets(content: bytes, name: str, sheet: str | None) -> dict[str, list[list[str]]]:
    """The rows of the sheet that was asked for, or else of each visible one."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if (size := sum(member.file_size for member in archive.infolist())) > limits.WORKBOOK_BYTES:
            raise files.too_large(name, limits.WORKBOOK_BYTES, "unpacks to")
        limits.check_xml(name, archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise SocfwError(f"{name} has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
            pages = [book[sheet]] if sheet else [page for page in book.worksheets if page.sheet_state == "visible"]
            tables = {}
            for page in pages:
                page.reset_dimensions()
                tables[page.title] = _sheet_rows(page, name, size)
    except SocfwError:
        raise
    except Exception as error:
        raise SocfwError(f"{name} is not a readable .xlsx workbook or zip ({type(error).__name__}: {error}).") from None
    return tables


def _old_sheets(content: bytes, name: str, sheet: str | None) -> dict[str, list[list[str]]]:
    """The same for .xls, which holds at most 65,536 rows of 256 columns a sheet."""
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            when = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return as_text(when.time() if cell.value < 1 else when)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else as_text(cell.value)

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
        if sheet is not None and sheet not in book.sheet_names():
            raise SocfwError(f"{name} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names())}")
        pages = [book.sheet_by_name(sheet)] if sheet else [page for page in book.sheets() if not page.visibility]
        return {page.name: [[text(cell) for cell in row] for row in page.get_rows()] for page in pages}
    except SocfwError:
        raise
    except Exception as error:
        raise SocfwError(
            f"{name} is not a readable .xls workbook, or is encrypted ({type(error).__name__}: {error}). Save it as "
            ".xlsx or CSV."
        ) from None


def _rows_with_numbers(rows: list[list[str]]) -> int:
    return sum(any(numbers.read(numbers.tidy(cell)) for cell in row) for row in rows[: limits.HEAD_ROWS])


def several_sheets(name: str, titles: list[str]) -> SocfwError:
    return SocfwError(f"{name} has numbers on the sheets {titles}. Choose one with sheet= (--sheet).")


def _header(rows: list[list[str]]) -> tuple[int, list[str]]:
    """The place of the first row that has a number and a date, and the words above it."""
    for k, row in enumerate(rows[: limits.HEAD_ROWS]):
        cells = [numbers.tidy(cell) for cell in row]
        if k and any(map(numbers.read, cells)) and (any(map(dates.read, cells)) or sum(map(bool, cells)) > 1):
            return k, [cell.strip().casefold() for cell in rows[k - 1] if cell.strip()]
    return 0, []


def read(content: bytes, name: str, sheet: str | None) -> tuple[pd.DataFrame, dict[int, str]]:
    """The cells of `sheet`, or of the sheets with a table of numbers, indexed by row number from 1.

    Sheets with one header, as one a month, are joined. The second result is as for `Cells.sheets`.
    """
    tables = (_old_sheets if content.startswith(files.OLE) else _sheets)(content, name, sheet)
    counts = {title: _rows_with_numbers(rows) for title, rows in tables.items()}
    if not any(counts.values()):
        raise SocfwError(f"{name} holds no numbers.")
    # A number or two on a cover sheet does not make it a table, unless it has the others' header.
    enough, headers = min(3, max(counts.values())), {title: _header(rows) for title, rows in tables.items()}
    filled = [title for title, count in counts.items() if count >= enough]
    header = headers[filled[0]][1]
    if len(filled) > 1 and not (header and all(headers[title][1] == header for title in filled)):
        raise several_sheets(name, filled)
    rows: list[list[str]] = []
    sheets = {}
    for title in [title for title in tables if title in filled or (header and headers[title][1] == header)]:
        skipped = headers[title][0] if rows else 0
        sheets[len(rows)] = title
        rows += [[]] * skipped + tables[title][skipped:]
    width = max(map(len, rows))
    frame = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    return frame.set_axis(range(1, len(frame) + 1)), sheets
