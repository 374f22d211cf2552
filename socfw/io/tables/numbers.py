"""Numbers as people write them: separators, currency signs and missing values."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from .limits import VALUE_LENGTH

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "#n/a",
    "#na",
    "#nv",
    "<na>",
    "-",
    "--",
    ".",
    "..",
    "—",
}
_CODES = (
    "usd|eur|gbp|brl|chf|jpy|cny|cad|aud|nzd|nok|sek|dkk|pln|czk|inr|mxn|zar|"
    r"kr\.?|zł|kč|fr\.|(?:r|us|c|ca|a|au|nz|hk)\$"
)
_CURRENCY = re.compile(rf"{_CODES}|[$£¥¢\u20a0-\u20bf]", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{marks}])(\d{{2,3}}\1)*\d{{3}}")
    for mark, marks in ((".", ", '’"), (",", ". '’"))
}


def tidy(cell: str) -> str:
    """Without the spacing, quoting and wide forms that spreadsheets and keyboards add."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("−", "-").replace("–", "-")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'\"").strip()


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it cannot be."""

    point: float | None
    comma: float | None
    currency: str


def read(cell: str) -> Reading | None:
    """None if the tidied cell is not a number either way."""
    if len(cell) > VALUE_LENGTH:
        return None
    signs = _CURRENCY.findall(cell)
    text = _CURRENCY.sub("", cell).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    text = re.sub(r"^([+-])\s+", r"\1", text)
    values: list[float | None] = []
    for mark in ".,":
        whole, found, fraction = text.partition(mark)
        if _GROUPED[mark].fullmatch(whole):
            whole = re.sub(r"[^\d+-]", "", whole)
        plain = f"{whole}.{fraction}" if found else whole
        values.append(float(plain) if "." not in whole and _PLAIN.fullmatch(plain) else None)
    return None if values == [None, None] else Reading(values[0], values[1], signs[0].upper() if signs else "")


def proven_marks(readings: Iterable[Reading | None]) -> dict[str, int]:
    """How many cells can be read with only one decimal mark, for each mark."""
    marks = {".": 0, ",": 0}
    for found in readings:
        if found and (found.point is None or found.comma is None):
            marks["." if found.comma is None else ","] += 1
    return marks
