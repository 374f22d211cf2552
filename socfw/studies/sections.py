"""A result's tables as a reader sees them, in a terminal, a notebook or the report."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

WIDTH = 80  # of a terminal
_GAP = "  "
_DIGITS = 5  # of a column's largest number
_SMALLEST_FIXED, _LARGEST_FIXED = 1e-4, 1e15  # beyond these, a number is shorter with an exponent
_NARROWEST_TEXT = 18  # a column of words is wrapped to no fewer characters than this
_AN_INTERVAL = ["mean", "difference", "gain", "low", "high"]
METHODS_IN_WORDS = {
    "SDP": "SDP (stochastic dynamic programming) plans for every outcome in the data.",
    "MPC": "MPC (model predictive control) plans for one forecast, and plans again at each stage.",
    "DRO": "DRO (distributionally robust optimisation) plans for the worst distribution near the data.",
    "DOO": "DOO (distributionally optimistic optimisation) plans for the best distribution near the data.",
}


def amount(value: float) -> str:
    """Money in a sentence."""
    return f"{value + 0.0:,.0f}" if abs(value) >= 1e3 else f"{value + 0.0:,.4g}"


def between(first: Any, last: Any) -> str:
    """Two dates or row numbers, with no more of the time of day than they need."""
    if not isinstance(first, pd.Timestamp) or first.second or last.second:
        return f"{first} to {last}"
    form = "%Y-%m-%d %H:%M" if first.hour or first.minute or last.hour or last.minute else "%Y-%m-%d"
    return f"{first:{form}} to {last:{form}}"


def spelt_out(names: Iterable[str]) -> list[str]:
    """A sentence for each of the four methods that these names mention."""
    words = set(re.findall(r"[A-Z]+", " ".join(names)))
    return [sentence for method, sentence in METHODS_IN_WORDS.items() if method in words]


class Column(NamedTuple):
    heading: str
    cells: list[str]
    numeric: bool

    @property
    def width(self) -> int:
        return max(map(len, [self.heading, *self.cells]))


def _numbers(values: Sequence[float], beside: Iterable[float]) -> list[str]:
    """With the same decimals as each other and as those `beside` them, so that they can be compared at a glance."""
    largest = max((abs(value) for value in beside if math.isfinite(value)), default=0.0)
    if not _SMALLEST_FIXED <= largest < _LARGEST_FIXED:
        return [f"{value + 0.0:.3g}" for value in values]
    decimals = max(_DIGITS - 1 - max(math.floor(math.log10(largest)), -1), 0)
    return [f"{round(value, decimals) + 0.0:,.{decimals}f}" for value in values]


def _column(frame: pd.DataFrame, name: str) -> Column:
    values = frame[name]
    if name == "share":
        cells = [f"{value + 0.0:.1%}" for value in values]
    elif pd.api.types.is_float_dtype(values):
        alike = frame.filter(_AN_INTERVAL if name in _AN_INTERVAL else [name])
        cells = _numbers(values.tolist(), alike.to_numpy(float).flat)
    else:
        cells = list(map(str, values))
    cells = ["-" if missing else cell for cell, missing in zip(cells, values.isna())]
    return Column(name.removeprefix("n_").replace("_", " "), cells, pd.api.types.is_numeric_dtype(values))


def columns_of(frame: pd.DataFrame) -> list[Column]:
    return [_column(frame, name) for name in frame.columns]


def text_table(columns: Sequence[Column]) -> str:
    """Words are wrapped to fit the terminal. Nothing is cut, and a number is never split."""
    widths, worded = [column.width for column in columns], [k for k, c in enumerate(columns) if not c.numeric]
    for _ in range(sum(widths) + len(_GAP) * (len(widths) - 1) - WIDTH):
        if (widest := max(worded, key=widths.__getitem__, default=None)) is None or widths[widest] <= _NARROWEST_TEXT:
            break
        widths[widest] -= 1

    def lines(cells: Sequence[str]) -> Iterable[str]:
        parts = [textwrap.wrap(cell, width, break_on_hyphens=False) for cell, width in zip(cells, widths)]
        for line in range(max(map(len, parts))):
            texts = (part[line] if line < len(part) else "" for part in parts)
            placed = (t.rjust(w) if c.numeric else t.ljust(w) for t, w, c in zip(texts, widths, columns))
            yield _GAP.join(placed).rstrip()

    rows = [[c.heading for c in columns], ["-" * width for width in widths], *zip(*(c.cells for c in columns))]
    return "\n".join(line for row in rows for line in lines(row))


class Section(NamedTuple):
    """A table, with sentences on what its columns mean, why any of its rows failed, and what its rows' names mean."""

    title: str
    table: pd.DataFrame
    key: Sequence[str] = ()
    reasons: Sequence[str] = ()
    names: Sequence[str] = ()

    @property
    def notes(self) -> list[str]:
        """The paragraphs that explain the table."""
        return [" ".join(sentences) for sentences in (self.key, self.names) if sentences]

    def __str__(self) -> str:
        notes = (textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in (*self.reasons, *self.notes))
        return "\n\n".join([f"{self.title}:", text_table(columns_of(self.table)), *notes])

    def in_a_notebook(self) -> str:
        shown = pd.DataFrame({column.heading: column.cells for column in columns_of(self.table)})
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in (*self.reasons, *self.notes))
        return f"<h4>{html.escape(self.title)}</h4>{shown.to_html(index=False)}{notes}"
