"""The report's HTML. Every text that goes through here is escaped."""

import base64
import io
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
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f5f6; padding: .6rem .8rem; font-size: .88rem }
.money { font-size: 1.15rem } h1, li, td:not(.number) { overflow-wrap: anywhere }
.settings td:first-child { white-space: nowrap }
@media (max-width: 40rem) {
  body { margin: 1rem auto } h1 { font-size: 1.3rem } .verdict, .money { font-size: 1rem } ul { padding-left: 1.2rem }
  table { font-size: .88rem; width: 100% } th, td { padding: .25rem .3rem }
  .stacked tr { display: flex; flex-wrap: wrap; padding: .3rem 0; border-bottom: 1px solid #e4e4e4 }
  .stacked th, .stacked td { flex: 1 0 var(--width); padding: 0 .15rem; border: 0; box-sizing: content-box }
  .stacked tr > :first-child { flex-basis: 98%; font-weight: 600 }
}
"""
# Characters: a row that is longer does not fit a phone, and gets a line for its name and another for its figures.
_PHONE_ROW = 36
_LONGEST_RESERVED = 16  # characters kept for a cell's words on such a line. Any more wrap.
_CHARACTER_REM = 0.55  # the width of a digit in a table on a phone


def paragraphs(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<p class="{style}">{escape(line)}</p>' for line in lines)


def table(frame: pd.DataFrame, style: str = "") -> str:
    columns = columns_of(frame)
    if len(columns) > 2 and sum(column.width + 1 for column in columns) > _PHONE_ROW:
        style += " stacked"

    def row(tag: str, cells: Iterable[str]) -> str:
        parts = []
        for column, cell in zip(columns, cells):
            # In rem, since a bold heading's own characters are wider, and it must stand over its figures.
            width = _CHARACTER_REM * (column.width if column.numeric else min(column.width, _LONGEST_RESERVED))
            kind = "number" if column.numeric else ""
            parts.append(f'<{tag} class="{kind}" style="--width: {width:.1f}rem">{escape(cell)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row("td", cells) for cells in zip(*(column.cells for column in columns)))
    return f'<div class="wide {style}"><table>{row("th", (c.heading for c in columns))}{body}</table></div>'


def sections(parts: Iterable[Section]) -> str:
    return "".join(
        f"<h2>{escape(part.title)}</h2>{table(part.table)}{paragraphs(part.reasons, 'warning')}"
        f"{paragraphs(part.notes, 'note')}"
        for part in parts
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
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def document(title: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; style-src '
        "'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>{body}</body></html>"
    )
