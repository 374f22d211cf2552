"""Delimited text as a rectangle of strings: drops comments, finds the separator, and splits the lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from ...errors import SocfwError
from . import dates, limits, numbers, periods

_ONE_COLUMN = "\x1f"  # stands for the separator of a file that has none
_UNIT = re.compile(r"[(\[]|\w+/\w+$|\d+[sdn]$|yyyy-", re.IGNORECASE)
_NUMBERED_ROW = re.compile(r"#[A-Z]{0,3}\d+[,;\t]")  # an order, as #1001
# After a #: a spreadsheet's error, as #N/A or #DIV/0!, or more headings where # heads the first column.
_NO_COMMENT = r"([A-Z]/[A-Z]|N[A-Z]|[A-Z/0]+[!?])\s*([,;\t]|$)|[,;\t]+[^,;\t\n]"
_WRAPPED = re.compile(r'(?m)^"((?:[^"\n]|"")*+)"[,;\t]*$')


def read(text: str, name: str, separator: str | None, decimal: str | None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by row number from 1, and the separator that parted them."""
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise SocfwError(f"{name}, line {line}: a NUL character. Save it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text, comments = _without_comments(text)
    if not text.strip():
        raise SocfwError(f"{name} is empty.")
    if separator is not None and len(separator) != 1:
        raise SocfwError(f"separator must be one character, not {separator!r}.")
    text = _unwrapped(text)
    lines = text[:200_000].split("\n")[: len(comments) + limits.HEAD_ROWS + 1]
    head = [line for line in lines if line.strip()]
    # Only a header can say whether 3,82 is one number or two.
    top = lines.index(head[0]) if head else 0
    hint = [line for k, line in comments.items() if k < top and re.fullmatch(r"[\w ]{1,20}(,\w[\w ]{0,20})+", line)]
    separator = separator or _separator(head[: limits.HEAD_ROWS], hint[-1:], name, decimal)
    if comments and (k := _commented_header(comments, lines, separator)) is not None:
        *above, _, below = text.split("\n", k + 1)
        text, head = "\n".join([*above, comments[k], below]), [comments[k], *head]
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


def _without_comments(text: str) -> tuple[str, dict[int, str]]:
    """The text with its comment lines blank; and the words of those near the top, by line from 0."""
    lines = text[:200_000].split("\n")
    below = [line for line in lines[1:] if line.strip()]
    if sum(bool(_NUMBERED_ROW.match(line)) for line in below) > len(below) / 2:
        return text, {}
    marks = "%|//|" if re.match(r"(%|//).*\n(%|//)", text) else ""
    if not marks and "#" not in text and "```" not in text:
        return text, {}
    comment = re.compile(rf"(?m)^({marks}```|#(?!{_NO_COMMENT})).*$")
    return comment.sub("", text), {k: line.lstrip("#%/ ") for k, line in enumerate(lines) if comment.match(line)}


def _commented_header(comments: dict[int, str], lines: list[str], separator: str) -> int | None:
    """The line of the last comment above the data that has a heading for each column, unless a header follows it."""
    rows = {k: _fields([line.rstrip(separator)], separator)[0] for k, line in enumerate(lines) if line.strip(",; \t")}
    valued = [k for k, row in rows.items() if any(map(_is_value, row))]
    width = max((len(rows[k]) for k in valued), default=0)
    first = next((k for k in valued if 2 * len(rows[k]) > width), 0)
    if width < 2 or periods.runs(rows.get(first, [])):
        return None
    found = None
    for k in reversed(range(first)):
        if k in rows and all(rows[k]) and not any(map(_UNIT.match, rows[k])):
            break
        if not re.search(r"\w", comment := comments.get(k, "")):
            continue
        names = _fields([comment.rstrip(separator)], separator)[0]
        worded = not any(map(_is_value, names)) or periods.runs(names)
        # Rows may leave out their last cells, but a sentence with more words than there are columns is no header.
        wide = len(names) == width or (len(names) > width and separator != " " and ", " not in comment)
        if wide and worded and not re.search(r": |=", comment):
            found = k
            if not any(map(_UNIT.match, names)):  # else the headings may be above these units
                break
        elif found is not None:
            break
    return found


def _fields(lines: list[str], separator: str) -> list[list[str]]:
    stripped = [line.strip() if separator == " " else line for line in lines]
    try:
        return list(csv.reader(stripped, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in stripped]


def _is_value(cell: str) -> bool:
    cell = numbers.tidy(cell)
    return bool(numbers.read(cell) or dates.read(cell))


def _separator(lines: list[str], above: list[str], name: str, decimal: str | None) -> str:
    """The character that parts most rows of values. `above` has any comment that may be their header."""
    # The first fifth may be titles.
    body = [line for line in lines[len(lines) // 5 :] if re.search(r"\d", line)] or lines

    def most(rows: Iterable[bool]) -> bool:
        return sum(rows) > len(body) / 2

    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in body]  # as in "BZN|DE-LU"
    for separator in "\t;|":
        if most(len(row) > 1 for row in _fields(unquoted, separator)) and not _in_a_field(separator, lines, body):
            return separator
    if most(numbers.read(numbers.tidy(line)) is not None for line in body):
        return _comma_or_one_column(body, _header([*above, *lines]), name, decimal)
    if most(len(row) > 1 for row in _fields(body, ",")):
        return ","
    if most(len(row) > 1 and all(map(_is_value, row)) for row in _fields(body, " ")):
        return " "
    return _ONE_COLUMN


def _in_a_field(separator: str, lines: list[str], body: list[str]) -> bool:
    """Whether commas part the columns, and this character only stands in a name, as in BZN|DE-LU."""
    rows = body[-20:]
    ours, commas = (sum(_is_value(cell) for row in _fields(rows, mark) for cell in row) for mark in (separator, ","))
    header_lacks_it = any(separator not in line and line.count(",") == rows[0].count(",") for line in lines)
    return commas > ours and (header_lacks_it or not ours)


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
