"""The report's HTML. Every text that goes through here is escaped."""

import base64
import io
import itertools
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..errors import SocfwError
from ..studies.sections import Section, columns_of
from .styles import literal

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f23; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.verdict { font-size: 1.15rem; background: #e8f2fa; border-left: 5px solid #0072b2; padding: .8rem 1rem }
.warning { background: #fdf3e3; border-left: 5px solid #e69f00; padding: .5rem 1rem }
.note { color: #555; font-size: .92rem } .wide { overflow-x: auto }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e4e4e4; text-align: left; vertical-align: top }
.number { text-align: right; white-space: nowrap } td, p { overflow-wrap: break-word }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: .5rem 1rem }
img { width: 100% } .lead img { max-width: 46rem }
pre { background: #f4f5f6; padding: .6rem .8rem; font-size: .88rem; overflow-x: auto }
pre.command { white-space: pre-wrap; overflow-wrap: anywhere }
.reason { font-size: .92rem; border-left: 3px solid #e69f00; padding-left: .8rem }
.money { font-size: 1.15rem } h1, li, td:not(.number) { overflow-wrap: anywhere }
.settings td:first-child { white-space: nowrap }
@media (max-width: 40rem) {
  body { margin: 1rem auto } h1 { font-size: 1.3rem } .verdict, .money { font-size: 1rem } ul { padding-left: 1.2rem }
  table { font-size: .8rem; width: 100% } th, td { padding: .25rem .3rem } pre { font-size: .72rem; padding: .5rem }
  .stacked tr { display: flex; flex-wrap: wrap; padding: .3rem 0; border-bottom: 1px solid #e4e4e4 }
  .stacked tr::after { content: ""; order: 1; flex-basis: 100% }
  .stacked th, .stacked td { padding: 0 .15rem; border: 0 }
  .stacked tr > :first-child { flex: 1 1 50%; font-weight: 600 }
  .stacked .number { order: 2; flex: 1 0 var(--width) }
}
"""
# Characters: a row that is longer does not fit a phone, and gets one line for its words and another for its figures.
_PHONE_ROW = 40
_NARROWEST_WORDS = 12  # characters, to which a column of words can be wrapped
_CHARACTER_REM = 0.5  # the width of a digit in a table on a phone


def paragraphs(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<p class="{style}">{escape(line, quote=False)}</p>' for line in lines)


def table(frame: pd.DataFrame, style: str = "") -> str:
    columns = columns_of(frame)
    widths = [column.width if column.numeric else min(column.width, _NARROWEST_WORDS) for column in columns]
    style += " stacked" * (sum(widths) + len(widths) > _PHONE_ROW)
    # Stacked rows are laid out one by one, so each figure carries its column's width.
    attributes = [
        f' class="number" style="--width: {_CHARACTER_REM * column.width}rem"' * column.numeric for column in columns
    ]

    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}{more}>{escape(cell)}</{tag}>' for more, cell in zip(attributes, cells))}</tr>"

    body = "".join(row("td", cells) for cells in zip(*(column.cells for column in columns)))
    return f'<div class="wide {style}"><table>{row("th", (c.heading for c in columns))}{body}</table></div>'


def sections(parts: Iterable[Section]) -> str:
    """What the rows' names mean is left for the top of the page."""
    return "".join(
        f"<h2>{escape(part.title)}</h2>{table(part.table)}{paragraphs([' '.join(part.key)], 'note')}"
        f"{paragraphs(part.reasons, 'reason')}"
        for part in parts
    )


def printed(text: str) -> str:
    """Text that was laid out for a terminal. Its sentences may wrap, and its tables must not."""
    return "".join(
        f"<pre>{escape(chr(10).join(lines))}</pre>" if aligned else paragraphs(lines, "note")
        for aligned, lines in itertools.groupby(text.splitlines(), lambda line: "  " in line)
    )


def chart(title: str, *layers: Callable[..., Any]) -> str:
    figure = Figure(figsize=(5.6, 3.5), layout="constrained")
    ax = figure.subplots()
    try:
        for draw in layers:
            draw(ax=ax)
    except SocfwError as error:
        return paragraphs([f"{title} could not be drawn: {error}"], "note")
    ax.set_title(literal(title))
    return image(title, figure)


def image(title: str, figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def figures(pictures: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(pictures)}</div>'


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line, quote=False)}</li>' for line in lines)}</ul>"


def document(title: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; style-src '
        "'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>{body}</body></html>"
    )
