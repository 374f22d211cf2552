"""Delimited text as a rectangle of strings: drops comments, finds the separator, and splits the lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from ...errors import SocfwError
from . import dates, limits, numbers

_ONE_COLUMN = "\x1f"  # stands for the separator of a file that has none
_WRAPPED = re.compile(r'(?m)^"((?:[^"\n]|"")*+)"[,;\t]*$')


def read(text: str, name: str, separator: str | None, decimal: str | None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by row number from 1, and the separator that parted them."""
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise SocfwError(f"{name}, line {line}: a NUL character. Save it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if "#" in text or "```" in text:
        # A comment may hold anything; "#N/A" is a value, and "# Date,Price" is read as a header below.
        text = re.sub(r"(?m)^(```.*|#(?![A-Z/0]+[!?]?\s*([,;\t]|$)|[,;\t]).*)$", _comment, text)
    if not text.strip():
        raise SocfwError(f"{name} is empty.")
    if separator is not None and len(separator) != 1:
        raise SocfwError(f"separator must be one character, not {separator!r}.")
    text = _unwrapped(text)
    head = [line for line in text[:200_000].split("\n")[: limits.HEAD_ROWS + 1] if line.strip()]
    separator = separator or _separator(head[: limits.HEAD_ROWS], name, decimal)
    return _split(text, head, separator, name), separator


def _unwrapped(text: str) -> str:
    """A spreadsheet that took each line for one cell saves it in quotes, with the inner ones doubled."""
    lines = [line for line in text[:20_000].split("\n")[:-1] or [text] if line.strip(",; \t")]
    inner = [found[1] for line in lines if (found := _WRAPPED.fullmatch(line))]

    def is_row(line: str) -> bool:
        rows = (_fields([line.replace('""', '"')], separator)[0] for separator in ",;\t")
        return any(
            len(row) > 1 and ('""' in line or any(":" in c or len(c) > 7 for c in row if dates.read(c.strip())))
            for row in rows
        )

    if len(inner) < 0.8 * len(lines) or sum(map(is_row, inner)) < 0.5 * len(lines):
        return text
    return _WRAPPED.sub(lambda found: found[1].replace('""', '"'), text)


def _comment(match: re.Match[str]) -> str:
    """Nothing, unless the comment opens the file and reads as a header."""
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
    """The character that parts most rows of values."""
    # The first fifth may be titles.
    body = [line for line in lines[len(lines) // 5 :] if re.search(r"\d", line)] or lines

    def most(rows: Iterable[bool]) -> bool:
        return sum(rows) > len(body) / 2

    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in body]  # as in "BZN|DE-LU"
    for separator in "\t;|":
        if most(len(row) > 1 for row in _fields(unquoted, separator)):
            return separator
    if most(numbers.read(numbers.tidy(line)) is not None for line in body):
        return _comma_or_one_column(body, _header(lines), name, decimal)
    if most(len(row) > 1 for row in _fields(body, ",")):
        return ","
    if most(len(row) > 1 and all(map(_is_value, row)) for row in _fields(body, " ")):
        return " "
    return _ONE_COLUMN


def _header(lines: list[str]) -> list[str]:
    """The last line of words near the top, parted at its commas. Empty if there is none."""
    worded = [
        line
        for line in lines[:30]
        if re.search(r"[^\W\d_]", line) and not _is_value(line) and not numbers.is_missing(line.strip())
    ]
    return _fields(worded[-1:], ",")[0] if worded else []


def _comma_or_one_column(body: list[str], header: list[str], name: str, decimal: str | None) -> str:
    """The separator of lines that are numbers as they stand, although "3,82" may be two."""
    rows = _fields(body, ",")
    readings = [numbers.read(numbers.tidy(line)) for line in body]
    widths = Counter(map(len, rows))
    if len(widths) > 1 or 1 in widths:
        fits_header = len(header) > 1 and widths[len(header)] > 0.8 * len(body)
        return "," if fits_header and not decimal else _ONE_COLUMN
    if decimal == "," or len(header) == 1:
        return _ONE_COLUMN
    if header:
        return ","
    if decimal:
        return _ONE_COLUMN if all(found and found.point for found in readings) else ","
    only_thousands = all(found and found.comma is None for found in readings)
    leading_zero = any(re.match(r"0\d", row[-1]) for row in rows)  # as in "3,05"
    if only_thousands or leading_zero:
        return _ONE_COLUMN
    raise SocfwError(
        f"{name}: {body[0].strip()!r} may be one number or two columns. Set decimal=',' (--decimal ,) for a decimal "
        "comma, decimal='.' for thousands, or separator=',' (--separator ,) for columns."
    )


def _split(text: str, head: list[str], separator: str, name: str) -> pd.DataFrame:
    """pandas takes the width from the first line, so one is put in front, and widened if a row is longer."""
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
