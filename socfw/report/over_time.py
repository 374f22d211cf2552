"""Pictures of a backtest along its dates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..clock import DAY, WEEK
from ..evaluation.simulate import free_name
from ..studies.backtest_result import FORESIGHT, Backtest
from .styles import COLOURS, DASHES, literal, new_axes, objective_word

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_SHOWN = 48  # where rows are a day or more apart
_LINES_IN_A_PANEL = 4


def _times(index: Any) -> Any:
    """Matplotlib would show dates that have a zone in UTC."""
    if isinstance(index := pd.Index(index), pd.PeriodIndex):
        return index.to_timestamp()
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def label_dates(ax: "Axes", index: Any) -> None:
    """Few enough labels, and short enough, that they never touch."""
    from matplotlib import dates, ticker

    if isinstance(_times(index), pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif _times(index).dtype.kind in "iuf":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(3, integer=True))


def plot_cumulative(result: Backtest, *, chosen: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The running sum of the episodes, by their last rows, for the methods, the baselines and foresight."""
    ax, schedule, dates = new_axes(ax), result.job.schedule, result.job.history.index
    starts, ends = (rows[result.compared] for rows in result.job.spans())
    times = _times(dates[np.r_[starts[0], ends - 1]])
    styles: dict[str, dict[str, Any]] = {FORESIGHT: {"color": "0.35", "linestyle": ":"}}
    for k, name in enumerate(result.means):
        rule = name in result.baseline_episodes
        styles[name] = {
            "color": COLOURS[k % len(COLOURS)],
            "linestyle": "--" if rule else "-",
            "lw": 2.6 if name == chosen else 1.3,
        }
    for name, style in styles.items():
        totals = (result.baseline_episodes if name in result.baseline_episodes else result.episodes)[name].to_numpy()
        if not np.isnan(totals[result.compared]).any():
            ax.plot(times, np.r_[0, totals[result.compared].cumsum()], label=literal(name), **style)
    word = objective_word(result.problem)
    ax.set_ylabel(f"Cumulative {word}" if schedule.carried else f"Sum of the episodes' {word}s")
    label_dates(ax, dates)
    ax.legend(loc="upper left" if ax.get_ylim()[1] > -ax.get_ylim()[0] else "lower left", fontsize="small")
    return ax


def plot_episodes(episodes: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Each method's distance from perfect foresight, the last column, by the episode's start."""
    ax = new_axes(ax)
    for k, name in enumerate(episodes.columns[:-1]):
        gaps = (episodes[name] - episodes.iloc[:, -1]).abs().to_numpy()
        style: dict[str, Any] = {"color": COLOURS[k % len(COLOURS)], "lw": 1.2, "label": literal(name)}
        ax.plot(_times(episodes.index), gaps, DASHES[k % len(DASHES)], **style)
    ax.set(xlabel="Start of the episode", ylabel="Shortfall from perfect foresight")
    label_dates(ax, episodes.index)
    ax.legend()
    return ax


def typical_stretch(result: Backtest, name: str) -> tuple[str, pd.DataFrame]:
    """What to call it, and its decisions: from the start of the episode whose result is the median."""
    model, schedule, clock = result.job.model, result.job.schedule, result.job.rows.history.clock
    totals = (result.baseline_episodes if name in result.baseline_episodes else result.episodes)[name].to_numpy()
    weekly = 0 < clock.seconds < DAY
    rows = WEEK // clock.seconds if weekly else _ROWS_SHOWN
    episode = int(np.argsort(totals, kind="stable")[(np.isfinite(totals).sum() - 1) // 2])
    decisions = result.decisions_of(name)
    first = int((decisions[free_name("start", model)] == result.episodes.index[episode]).to_numpy().argmax())
    if schedule.carried:
        first = max(min(first, len(decisions) - rows), 0)
    shown = decisions.iloc[first : first + (rows if schedule.carried else min(rows, schedule.stages))]
    return "week" if weekly and len(shown) == rows else "stretch", shown


def draw_stretch(result: Backtest, decisions: pd.DataFrame, figure: "Figure") -> None:
    """Three panels on one axis of time: what was seen, what was decided, and the state before it."""
    model = result.job.model
    times = _times(decisions[free_name("date", model)])
    held = [label for label, free in zip(model.states.labels, model.exogenous) if not free] or model.states.labels
    panels = {
        "Seen": model.noises.labels,
        "Decided": [label for label in model.controls.labels if label in decisions],
        "State": [label for label in held if label in decisions],
    }
    for ax, (title, labels) in zip(figure.subplots(3, sharex=True), panels.items()):
        busiest = sorted(labels, key=lambda label: -decisions[label].std(ddof=0))[:_LINES_IN_A_PANEL]
        for k, label in enumerate(label for label in labels if label in busiest):
            steps = "default" if title == "State" else "steps-post"
            ax.plot(times, decisions[label].to_numpy(), color=COLOURS[k], lw=1.3, drawstyle=steps, label=literal(label))
        new_axes(ax).set_ylabel(title)
        if not labels:
            continue
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 0.97),
            ncols=_LINES_IN_A_PANEL,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
        )
    label_dates(ax, times)
