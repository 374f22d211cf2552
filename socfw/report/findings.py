"""The top of the report: the decision, the money, and the evidence for them."""

from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ..model.problem import Problem
from ..studies.advice import Advice
from ..studies.backtest_result import Backtest
from ..studies.compare_result import Study
from ..studies.ranking import Comparison
from ..studies.sections import Section
from . import over_time
from .advice import advice, leader
from .markup import bullets, chart, figures, image, paragraphs, sections

_SOURCES = {"rule": "over the best simple rule", "process": "from the process", "method": "from the method"}


def study_findings(result: Study, warnings: str) -> str:
    verdict, *money = result.findings
    return (
        f"{paragraphs([verdict], 'verdict')}{paragraphs([' '.join(money)], 'money')}"
        f'<div class="lead">{chart("Out-of-sample results", result.plot)}</div>{warnings}{_names(result)}'
        f"<h2>What to do</h2>{bullets(advice(result))}{sections(result.sections() + result.head_to_head())}"
    )


def backtest_findings(result: Backtest, warnings: str) -> str:
    pictures = [chart("Out-of-sample results", result.plot)]
    if result.episodes.iloc[:, -1].notna().any():
        pictures.append(chart("When the shortfalls came", partial(over_time.plot_episodes, result.episodes)))
    return (
        f"{_lead(result, result, leader(result), warnings)}<h2>Comparison</h2>{paragraphs([result.verdict])}"
        f"{figures(pictures)}{sections(result.sections() + result.head_to_head() + result.in_one_run())}"
    )


def advice_findings(result: Advice, warnings: str, command: str) -> str:
    judged, chosen = result.sections()
    return (
        f"{_lead(result, result.held_out, result.choice, warnings)}{sections([judged, *_gains(result), chosen])}"
        f"<h2>The next decision</h2><p>Add the new rows to the history, and give the states of the day:</p>"
        f"<pre class='command'>{escape(command)}</pre>"
    )


def about(problem: Problem) -> list[str]:
    """What the problem is, from the first line of its own docstring."""
    return [f"The problem: {line}" for line in (type(problem).__doc__ or "").strip().splitlines()[:1]]


def _names(result: Comparison) -> str:
    names = " ".join(sentence for section in result.sections() for sentence in section.names)
    return paragraphs([*about(result.problem), names], "note")


def _gains(result: Advice) -> list[Section]:
    if not len(gains := result.gains):
        return []
    shown = gains[["gain", "low", "high"]].astype(float).assign(clear=gains["clear"].map({True: "yes", False: "no"}))
    shown.insert(
        0, "source", [f"{_SOURCES[str(source)]} (against {rival})" for source, rival in gains["against"].items()]
    )
    key = (
        f"This is what {result.best_method} gained on the held-out rows. From low to high is a "
        f"{result.settings['confidence']:.0%} interval. A gain or a loss is clear if chance and the solvers' error "
        "cannot explain it."
    )
    return [Section("Where the gain comes from", shown, [key])]


def _lead(result: Any, played: Backtest, name: str, warnings: str) -> str:
    decision, money, *rest = (line for line in advice(result) if line not in result.warnings)
    running = chart("The result as it added up", partial(over_time.plot_cumulative, played, chosen=name))
    kind, decisions = over_time.typical_stretch(played, name)
    typical = ""
    if len(decisions):
        over_time.draw_stretch(played, decisions, figure := Figure(figsize=(5.6, 5), layout="constrained"))
        caption = (
            f"This is what {name} saw and decided, and the state before each decision. It begins with the episode "
            "whose result was the median."
        )
        typical = (
            f"<h2>A typical {kind}</h2>{paragraphs([caption], 'note')}"
            f'<div class="lead">{image(f"A typical {kind}", figure)}</div>'
        )
    return (
        f"{paragraphs([decision], 'verdict')}{paragraphs([money], 'money')}"
        f'<div class="lead">{running}</div>{warnings}{_names(result)}{bullets(rest)}{typical}'
    )
