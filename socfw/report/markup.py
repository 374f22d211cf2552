"""The report's HTML. Every text that goes through here is escaped."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..errors import SocfwError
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
img { width: 100% } .lead img { max-width: 46rem } code { overflow-wrap: anywhere }
.settings td { overflow-wrap: anywhere } .money { font-size: 1.15rem }
@media (max-width: 30rem) { body { margin: 1rem auto } table { font-size: .88rem } th, td { padding: .25rem .4rem } }
.wide:not(.settings) td:last-child { white-space: nowrap }
"""


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"


def paragraphs(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<p class="{style}">{escape(line)}</p>' for line in lines)


def table(frame: pd.DataFrame, style: str = "") -> str:
    styles = ["number" if pd.api.types.is_numeric_dtype(kind) else "" for kind in frame.dtypes]

    def row(tag: str, values: Iterable[Any]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} class="{s}">{escape(cell_text(v))}</{tag}>' for s, v in zip(styles, values))
            + "</tr>"
        )

    body = "".join(row("td", values) for values in frame.itertuples(index=False))
    header = row("th", (str(name).removeprefix("n_").replace("_", " ") for name in frame.columns))
    return f'<div class="wide {style}"><table>{header}{body}</table></div>'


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
