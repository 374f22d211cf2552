"""The HTML report: one page, with its pictures inside it and no script."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__
from ..errors import SocfwError, collect_warnings
from ..evaluation.studies.ranking import Comparison
from ..evaluation.studies.study import Study
from ..io.files import FilePath, write_atomically
from ..solvers.base import Solution
from ..theory.diagnosis import diagnose
from . import plots
from .advice import advice
from .content import Exhibits, gather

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
img { width: 100% }
"""
_STUDY_KEY = (
    "mean: what the method really achieves, averaged over sample sets. predicted: what it expected. "
    "disappointment: how much worse it did than that. "
    "quantile: a bad case, which {quantile:.0%} of sample sets do worse than. "
    "regret: the shortfall from a policy that knows the truth."
)
_BACKTEST_KEY = (
    "mean: the discounted total of an episode, with its interval from low to high, allowing for the overlap of "
    "episodes. "
    "regret: the shortfall from perfect foresight, which no real policy can reach. What is left when an episode "
    "ends has no value."
)


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"


def _paragraphs(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<p class="{style}">{escape(line)}</p>' for line in lines)


def _table(frame: pd.DataFrame) -> str:
    styles = ["number" if pd.api.types.is_numeric_dtype(kind) else "" for kind in frame.dtypes]

    def row(tag: str, values: Iterable[Any]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} class="{s}">{escape(cell_text(v))}</{tag}>' for s, v in zip(styles, values))
            + "</tr>"
        )

    body = "".join(row("td", values) for values in frame.itertuples(index=False))
    header = row("th", (str(name).removeprefix("n_").replace("_", " ") for name in frame.columns))
    return f'<div class="wide"><table>{header}{body}</table></div>'


def _figure(title: str, *layers: Callable[..., Any]) -> str:
    figure = Figure(figsize=(5.6, 3.5), layout="constrained")
    ax = figure.subplots()
    try:
        for draw in layers:
            draw(ax=ax)
    except SocfwError as error:
        return _paragraphs([f"{title} could not be drawn: {error}"], "note")
    ax.set_title(plots.literal(title))
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _figures(pictures: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(pictures)}</div>'


def _comparison(result: Any) -> str:
    study = isinstance(result, Study)
    pictures = [_figure("Out-of-sample results", result.plot)]
    if not study and result.episodes.iloc[:, -1].notna().any():
        pictures.append(_figure("When the shortfalls came", partial(plots.plot_episodes, result.episodes)))
    parts = [
        _figures(pictures),
        _table(result.table),
        _paragraphs([_STUDY_KEY.format(**result.settings) if study else _BACKTEST_KEY], "note"),
    ]
    if len(result.differences):
        key = (
            "First minus second, on the same data. A winner is named only when the interval from low to high "
            "excludes zero."
        )
        parts += ["<h2>Head to head</h2>", _table(result.differences), _paragraphs([key], "note")]
    steps = "".join(f"<li>{escape(line)}</li>" for line in advice(result))
    return f"<h2>What to do</h2><ul>{steps}</ul><h2>Comparison</h2>" + "".join(parts)


def _diagnosis(found: Exhibits) -> str:
    try:
        *evidence, meaning = diagnose(found.model.problem, found.data).lines()
    except SocfwError as error:
        return _paragraphs([f"There is no diagnosis for this problem: {error}"], "note")
    return _paragraphs([meaning]) + _paragraphs(evidence, "note")


def _processes(found: Exhibits) -> str:
    fitted = {str(s.process): s.process for s in found.solutions.values() if s.process}
    parts = (
        _figures([_figure("The fitted process", process.plot)]) + f'<div class="wide">{process._repr_html_()}</div>'
        for process in fitted.values()
    )
    return f"<h2>Process</h2>{''.join(parts)}" if fitted else ""


def _policies(found: Exhibits) -> str:
    model, layout = found.model, found.model.states
    steered = [label for label, free in zip(layout.labels, model.exogenous) if not free] or layout.labels
    by_node = getattr(found.data, "data", [])
    node = next((n for n, given in enumerate(by_node) if len(given.discrete().values) > 1), 0)
    others = [label for label in layout.labels if label not in steered]
    held = ", ".join(f"{label} {value:.4g}" for label, value in zip(layout.labels[:6], layout.initial))
    context = ""
    if layout.size > 1:
        context += f" States that are not on an axis are held at: {held}."
    if model.graph.size > 1:
        context += f" The node is {node}."
    pictures = [
        _figure(f"{name}: the policy by {label}", partial(plots.plot_policy, solution, state=label, node=node))
        for label in steered[:1] + others[:1]
        for name, solution in found.solutions.items()
    ]
    values = [
        partial(plots.plot_value, s, state=steered[0], node=node, label=name) for name, s in found.solutions.items()
    ]
    if values:
        pictures.append(_figure("The value function", *values))
    fans = [
        _figure(f"{name}: {label}", partial(plots.plot_fan, paths, label))
        for label in (steered + others)[:4]
        for name, paths in found.paths.items()
    ]
    return (
        f"<h2>Policy and value function</h2>{_paragraphs([found.basis + context])}"
        f"{_paragraphs(found.failures, 'warning')}"
        f"{_figures(pictures)}<h2>Where the state goes</h2>{_paragraphs([found.walked])}{_figures(fans)}"
    )


def write_report(
    result: Comparison | Solution,
    path: FilePath,
    *,
    settings: Mapping[str, Any] | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write one HTML page with the verdict, the diagnosis, the policies and the settings that repeat them.

    The page holds its own pictures and has no script, so it can be mailed.

    Args:
        result: What `compare`, `backtest` or `solve` returned.
        path: The file to write.
        settings: More rows for the table of settings.
        notes: More warnings to show at the top.

    Example:
        >>> import pathlib, problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21))
        >>> socfw.write_report(solution, "report.html", notes=["Prices are in euros."])
        >>> "Prices are in euros." in pathlib.Path("report.html").read_text(encoding="utf-8")
        True
    """
    if not isinstance(result, Comparison | Solution):
        raise SocfwError("write_report takes what compare, backtest or solve returned, then a path.")
    name, notes = type(result.problem).__name__, list(notes)
    if isinstance(result, Solution):
        title, comparison = f"{name}: solution", ""
        own = {**result.summary(), "problem": repr(result.problem), "seed": 0}
        verdict = (
            f"{result.method!r} predicts {cell_text(result.objective)} from the initial state. This is in sample: "
            "compare or backtest shows what it really achieves."
        )
        if not result.converged:
            notes.append(f"The solver did not converge. {result.message}")
    else:
        title = f"{name}: {'comparison of methods' if isinstance(result, Study) else 'backtest'}"
        own, verdict, comparison = result.settings, result.verdict, _comparison(result)
        notes += result.warnings
    with collect_warnings() as caught:
        found = gather(result)
        diagnosis, policies = _diagnosis(found), _processes(found) + _policies(found)
    notes += [f"In drawing this page: {message}" for message in caught.values()]
    shown = {**own, **(settings or {}), "socfw": __version__}
    rows = [
        (key, "; ".join(f"{k} = {v}" for k, v in value.items()) if isinstance(value, dict) else str(value))
        for key, value in shown.items()
    ]
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; style-src '
        "'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>"
        f"{_paragraphs([verdict], 'verdict')}{_paragraphs(dict.fromkeys(notes), 'warning')}{comparison}"
        f"<h2>Diagnosis</h2>{diagnosis}{policies}<h2>Settings that repeat this</h2>"
        f"{_table(pd.DataFrame(rows, columns=['setting', 'value']))}</body></html>"
    )
    write_atomically(path, page.encode(errors="replace"))
