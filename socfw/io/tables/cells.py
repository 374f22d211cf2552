"""A text file or a worksheet as a rectangle of strings."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import SocfwError, suggest
from .. import files
from . import dates, limits, numbers

SIZE_LIMIT = 2**31
_WORKBOOK_LIMIT = 2**30
_SAMPLE = 300


@dataclass
class Cells:
    """`frame` is indexed by row number, from 1. `separator` is None for a worksheet."""

    name: str
    frame: pd.DataFrame
    separator: str | None

    def where(self, row: int) -> str:
        if self.separator is None:
            return f"{self.name}, row {row}"
        earlier = self.frame.loc[: row - 1]
        return f"{self.name}, line {row + sum(''.join(earlier[c]).count(chr(10)) for c in earlier)}"


def load(source: Any, *, encoding: str | None, separator: str | None, decimal: str | None, sheet: str | None) -> Cells:
    name = files.title(source)
    content = files.read_bytes(source, SIZE_LIMIT, limits.LineWatch(name))
    content = files.unpacked(content, name, SIZE_LIMIT, limits.LineWatch(name))
    if content.startswith(b"PK\x03\x04"):
        return _worksheet(content, name, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise SocfwError(f"{name} is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    text = files.decode(content, name, encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x00\x1a")
    del content
    if "\x00" in text:
        raise SocfwError(
            f"{name}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: a NUL character. Save it as CSV."
        )
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if "#" in text or "```" in text:
        # A comment may hold anything; "#N/A" is a value, and "# Date,Price" is read as a header below.
        text = re.sub(r"(?m)^(```.*|#(?![A-Z/0]+[!?]?\s*([,;\t]|$)|[,;\t]).*)$", _comment, text)
    if not text.strip():
        raise SocfwError(f"{name} is empty.")
    if separator is not None and len(separator) != 1:
        raise SocfwError(f"separator must be one character, not {separator!r}.")
    head = [line for line in text[:200_000].split("\n")[: _SAMPLE + 1] if line.strip()]
    separator = separator or _separator(head[:_SAMPLE], name, decimal)
    return Cells(name, _split(text, head, separator, name), separator)


def _comment(match: re.Match[str]) -> str:
    words = match[0].lstrip("# ")
    header = match.start() == 0 and re.fullmatch(r"[\w ]{1,20}([,;\t]\w[\w ]{0,20})+", words)
    return words if header else ""


def _fields(lines: list[str], separator: str) -> list[list[str]]:
    stripped = [line.strip() if separator == " " else line for line in lines]
    try:
        return list(csv.reader(stripped, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in stripped]


def _is_value(cell: str) -> bool:
    cell = numbers.tidy(cell)
    return bool(numbers.read(cell) or dates.read(cell))


def _separator(lines: list[str], name: str, decimal: str | None) -> str:
    """The character that parts most rows of values. "\\x1f" stands for a file with a single column."""
    body = [line for line in lines[len(lines) // 5 :] if re.search(r"\d", line)] or lines
    for separator in "\t;|":
        if sum(len(row) > 1 for row in _fields(body, separator)) > len(body) / 2:
            return separator
    rows = _fields(body, ",")
    whole = [numbers.read(numbers.tidy(line)) for line in body]
    if sum(found is not None for found in whole) <= len(body) / 2:
        if sum(len(row) > 1 for row in rows) > len(body) / 2:
            return ","
        spaced = _fields(body, " ")
        return " " if sum(len(row) > 1 and all(map(_is_value, row)) for row in spaced) > len(body) / 2 else "\x1f"
    # Every line is a number as it stands; but "3,82" may be two.
    widths = Counter(map(len, rows))
    above = [
        line
        for line in lines[:30]
        if re.search(r"[^\W\d_]", line) and not _is_value(line) and not numbers.is_missing(line.strip())
    ]
    header = _fields(above[-1:], ",")[0] if above else None
    if len(widths) > 1 or 1 in widths:
        return "," if header and len(header) > 1 and widths[len(header)] > 0.8 * len(body) and not decimal else "\x1f"
    if (
        decimal == ","
        or (header and len(header) == 1)
        or (decimal and not header and all(f and f.point for f in whole))
    ):
        return "\x1f"
    if header or decimal:
        return ","
    if all(found and found.comma is None for found in whole) or any(re.match(r"0\d", row[-1]) for row in rows):
        return "\x1f"
    raise SocfwError(
        f"{name}: {body[0].strip()!r} may be one number or two columns. Set decimal=',' (--decimal ,) for a decimal "
        "comma, decimal='.' for thousands, or separator=',' (--separator ,) for columns."
    )


def _split(text: str, head: list[str], separator: str, name: str) -> pd.DataFrame:
    width = max(map(len, _fields(head, separator)), default=1) + 1
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
    content, lines = text.encode(), text.count("\n") + 1
    for _ in range(20):
        limits.check_shape(name, lines, width - 1, len(text))
        try:
            frame = pd.read_csv(
                io.BytesIO(separator.encode() * (width - 1) + b"\n" + content),
                sep=separator,
                header=None,
                names=range(width),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                index_col=False,
            )
            limits.check_cells(name, frame.to_numpy()[1:])
            return frame.iloc[1:]
        except pd.errors.ParserError as error:
            if wider := re.search(r"saw (\d+)", str(error)):
                width = int(wider[1]) + 1
                if width * text.count("\n") < 4 * len(text) + 10**6:
                    continue
            line = re.search(r"(?:row|line) (\d+)", str(error))
            problem = "too many fields" if wider else "a quotation mark that is never closed"
            raise SocfwError(f"{name}, near line {line[1] if line else 1}: {problem}.") from None
    raise SocfwError(f"{name} has rows of too many different lengths to be a table.")


def _text(value: Any) -> str:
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
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()  # formatting alone can stretch a row to the sheet's edge
        rows.append(cells)
        width = max(width, len(cells))
        limits.check_shape(name, len(rows), width, size)
        if max(map(len, cells), default=0) > limits.CELL_LENGTH:
            raise limits.long_cell(f"{name}, row {len(rows)},")
    return rows


def _worksheet(content: bytes, name: str, sheet: str | None) -> Cells:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if (size := sum(member.file_size for member in archive.infolist())) > _WORKBOOK_LIMIT:
            raise files.too_large(name, _WORKBOOK_LIMIT, "unpacks to")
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
        raise SocfwError(f"{name} is not a readable .xlsx workbook ({type(error).__name__}: {error}).") from None
    counts = {
        t: sum(any(numbers.read(numbers.tidy(c)) for c in row) for row in rows[:_SAMPLE]) for t, rows in tables.items()
    }
    filled = [t for t, count in counts.items() if count >= min(3, max(counts.values())) and count]
    if len(filled) != 1:
        raise SocfwError(
            f"{name} has numbers on the sheets {filled}. Choose one with sheet= (--sheet)."
            if filled
            else f"{name} holds no numbers."
        )
    rows, width = tables[filled[0]], max(map(len, tables[filled[0]]))
    frame = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    return Cells(name, frame.set_axis(range(1, len(frame) + 1)), None)
