"""The top of the report: the decision, the money, and the evidence for them."""

from functools import partial
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..studies.advice import Advice
from ..studies.backtest_result import Backtest
from ..studies.compare_result import Study
from . import over_time
from .advice import advice, leader
from .markup import bullets, chart, figures, image, paragraphs, table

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
_ADVICE_KEY = (
    "held out: the result on the rows that the choosing never saw, for the finalists. episodes: how many a candidate "
    "played in the choosing. shortfall: how far it was behind the choice in one of those, on average."
)
_PAIRS_KEY = (
    "First minus second, on the same data. A winner is named only when the interval from low to high excludes zero."
)


def study_findings(result: Study, warnings: str) -> str:
    return (
        f"{paragraphs([result.verdict], 'verdict')}{warnings}<h2>What to do</h2>{bullets(advice(result))}"
        f"<h2>Comparison</h2>{figures([chart('Out-of-sample results', result.plot)])}{table(result.table)}"
        f"{paragraphs([_STUDY_KEY.format(**result.settings)], 'note')}{_head_to_head(result)}"
    )


def backtest_findings(result: Backtest, warnings: str) -> str:
    pictures = [chart("Out-of-sample results", result.plot)]
    if result.episodes.iloc[:, -1].notna().any():
        pictures.append(chart("When the shortfalls came", partial(over_time.plot_episodes, result.episodes)))
    continuous = ""
    if result.job.model.graph.cyclic:
        run = result.continuous.dropna(axis=1, how="all")
        key = f"The state is carried through, and nothing is discounted. A share is {run.attrs['share_basis']}."
        continuous = f"<h2>One continuous run</h2>{_with_shares(run)}{paragraphs([key], 'note')}"
    return (
        f"{_lead(result, result, leader(result), warnings)}<h2>Comparison</h2>{paragraphs([result.verdict])}"
        f"{_with_shares(result.overview())}{paragraphs([f'share: {result.share_basis}. {_BACKTEST_KEY}'], 'note')}"
        f"{figures(pictures)}{_head_to_head(result)}{continuous}"
    )


def advice_findings(result: Advice, warnings: str, command: str) -> str:
    gains = result.gains.reset_index().assign(clear=lambda rows: rows["clear"].map({True: "yes", False: "no"}))
    level = f"{result.settings['confidence']:.0%}"
    name = result.best_method or result.choice
    key = f"What {name} gained on the held-out rows, with a {level} interval from low to high."
    return (
        f"{_lead(result, result.held_out, result.choice, warnings)}<h2>Where the gain comes from</h2>"
        f"{table(gains[['source', 'gain', 'clear', 'low', 'high', 'against']])}{paragraphs([key], 'note')}"
        f"<h2>Every candidate</h2>{_with_shares(result.table)}"
        f"{paragraphs([f'share: {result.share_basis}. {_ADVICE_KEY}'], 'note')}"
        f"<h2>The next decision</h2><p>Add the new rows to the history, and give the states of the day:</p>"
        f"<p><code>{escape(command)}</code></p>"
    )


def _lead(result: Any, played: Backtest, name: str, warnings: str) -> str:
    decision, money, *rest = (line for line in advice(result) if line not in result.warnings)
    running = chart("The result as it added up", partial(over_time.plot_cumulative, played, chosen=name))
    kind, decisions = over_time.typical_stretch(played, name)
    typical = ""
    if len(decisions):
        over_time.draw_stretch(played, decisions, figure := Figure(figsize=(5.6, 5), layout="constrained"))
        typical = (
            f"<h2>A typical {kind}</h2>{paragraphs([f'{name}, from the episode whose result was the median.'], 'note')}"
            f'<div class="lead">{image(f"A typical {kind}", figure)}</div>'
        )
    return (
        f"{paragraphs([decision], 'verdict')}{paragraphs([money], 'money')}"
        f'<div class="lead">{running}</div>{warnings}{bullets(rest)}{typical}'
    )


def _with_shares(frame: pd.DataFrame) -> str:
    if "share" in frame:
        frame = frame.assign(share=[None if pd.isna(share) else f"{share:.1%}" for share in frame["share"]])
    return table(frame)


def _head_to_head(result: Study | Backtest) -> str:
    """The winner comes first, so that a narrow screen shows it."""
    pairs = result.differences
    first = [name for name in ("n_samples", "winner") if name in pairs]
    shown = pairs[[*first, *(name for name in pairs if name not in first)]]
    return f"<h2>Head to head</h2>{table(shown)}{paragraphs([_PAIRS_KEY], 'note')}" if len(pairs) else ""
