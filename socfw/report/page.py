"""The HTML report: one page, with its pictures inside it and no script."""

import shlex
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from .. import __version__
from ..errors import SocfwError, collect_warnings
from ..io.files import FilePath
from ..solvers.base import Solution
from ..studies.advice import Advice
from ..studies.compare_result import Study
from ..studies.ranking import Comparison
from ..studies.sections import spelt_out
from ..theory.diagnosis import diagnose
from ..writing import write_atomically
from . import findings, plots
from .advice import prediction
from .content import Exhibits, gather
from .markup import chart, document, figures, paragraphs, printed, table
from .questions import states_in_words


def _diagnosis(found: Exhibits) -> str:
    try:
        *evidence, meaning = diagnose(found.model.problem, found.data).lines()
    except SocfwError as error:
        return paragraphs([f"There is no diagnosis for this problem: {error}"], "note")
    return paragraphs([meaning]) + paragraphs(evidence, "note")


def _processes(found: Exhibits) -> str:
    fitted = {str(s.process): s.process for s in found.solutions.values() if s.process}
    parts = (
        figures([chart("The fitted process", process.plot)]) + printed(str(process)) for process in fitted.values()
    )
    return f"<h2>How the noise depends on its past</h2>{''.join(parts)}" if fitted else ""


def _policies(found: Exhibits) -> str:
    if not (found.solutions or found.paths or found.failures):
        return ""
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
        context += f" The charts are for node {node} of the horizon, counted from 0."
    pictures = [
        chart(f"{name}: the policy by {label}", partial(plots.plot_policy, solution, state=label, node=node))
        for label in steered[:1] + others[:1]
        for name, solution in found.solutions.items()
    ]
    values = [
        partial(plots.plot_value, s, state=steered[0], node=node, label=name) for name, s in found.solutions.items()
    ]
    if values:
        pictures.append(chart("The value function", *values))
    fans = [
        chart(f"{name}: {label}", partial(plots.plot_fan, paths, label))
        for label in (steered + others)[:4]
        for name, paths in found.paths.items()
    ]
    about = "The policy gives the decision at each state. The value function gives the predicted result from there on."
    return (
        f"<h2>Policy and value function</h2>{paragraphs([f'{about} {found.basis}{context}'])}"
        f"{paragraphs(found.failures, 'warning')}"
        f"{figures(pictures)}"
        + f"<h2>Where the state goes</h2>{paragraphs([found.walked])}{figures(fans)}"
        * bool(fans)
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
        result: What `advise`, `compare`, `backtest` or `solve` returned.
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
        raise SocfwError("write_report takes what advise, compare, backtest or solve returned, then a path.")
    name, notes, settings = type(result.problem).__name__, list(notes), dict(settings or {})
    with collect_warnings() as caught:
        found = gather(result)
        diagnosis = (
            "" if isinstance(result, Advice) else f"<h2>Is MPC robust or optimistic here?</h2>{_diagnosis(found)}"
        )
        policies = _processes(found) + _policies(found)
    if isinstance(result, Solution):
        own = {**result.summary(), "problem": repr(result.problem), "seed": 0}
        notes += [f"The solver did not converge. {result.message}"] * (not result.converged)
    else:
        own, notes = result.settings, notes + result.warnings
    notes += [f"In drawing this page: {message}" for message in caught.values()]
    kind, top = _findings(result, paragraphs(dict.fromkeys(notes), "warning"), settings.pop("to decide", None))
    kind += ", on a simulated history" * (settings.get("history") == "simulated")
    rows = [(key, _setting(value)) for key, value in {**own, **settings, "socfw": __version__}.items()]
    repeat = table(pd.DataFrame(rows, columns=["setting", "value"]), "settings")
    page = document(f"{name}: {kind}", f"{top}{diagnosis}{policies}<h2>Settings, to repeat this run</h2>{repeat}")
    write_atomically(path, page.encode(errors="replace"))


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name} = {item}" for name, item in value.items())
    return f"{value:.10g}" if isinstance(value, float) else "none" if value is None else str(value)


def _findings(result: Any, warnings: str, command: str | None) -> tuple[str, str]:
    """What kind of page it is, and its top."""
    if isinstance(result, Study):
        return "comparison of methods", findings.study_findings(result, warnings)
    if isinstance(result, Advice):
        command = command or shlex.join(
            ["socfw", "decide", "FILE", "--data", "HISTORY", *states_in_words(result.job.model)]
        )
        return "advice", findings.advice_findings(result, warnings, command)
    if not isinstance(result, Solution):
        return "backtest", findings.backtest_findings(result, warnings)
    caveat = (
        "That is the method's own prediction, from the data that it was trained on. To see what it would really "
        "achieve, use compare or backtest."
    )
    names = [*findings.about(result.problem), " ".join(spelt_out([repr(result.method), "MPC"]))]
    return "solution", paragraphs([prediction(result)], "verdict") + paragraphs([caveat]) + warnings + paragraphs(
        names, "note"
    )
