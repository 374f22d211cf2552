"""Plots. Each draws on the Matplotlib axes given, or on new ones, and returns them."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InfeasibleError, SocfwError, collect_warnings, suggest
from ..model.model import Part
from ..noise.distributions import Discrete
from ..reductions.joined import JoinedModel
from ..solvers.base import Solution
from ..studies.advice import Advice
from ..studies.compare_result import Study
from ..studies.ranking import Comparison
from .over_time import plot_cumulative
from .styles import COLOURS, DASHES, MARKERS, literal, new_axes, objective_word, which_is_better

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a study's means against the number of samples, or a backtest's shortfalls, with their intervals.

    For advice, it plots the cumulative result on the held-out rows.

    Args:
        result: What `compare`, `backtest` or `advise` returned.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import problems, socfw
        >>> methods = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
        >>> study = socfw.compare(problems.ROSP(), methods, [0.4, 0.7, 2.6], sample_sizes=[2, 5], replications=4)
        >>> socfw.plot_comparison(study).get_xlabel()
        'Number of samples N'
    """
    ax = new_axes(ax)
    if isinstance(result, Study):
        _draw_study(result, ax)
    elif isinstance(result, Advice):
        plot_cumulative(result.held_out, chosen=result.choice, ax=ax)
    else:
        _draw_backtest(result, ax)
    return ax


def _draw_backtest(result: Comparison, ax: "Axes") -> None:
    table = result.table.iloc[:-1]  # the last row is perfect foresight
    # The level of prices moves every method alike, and cancels in the shortfall.
    bounded = result.table["regret"].notna().any()
    if bounded:
        centres, highs, what = table["regret"], table["regret_high"], "shortfall (lower is better)"
    else:
        centres, highs, what = (
            table["mean"],
            table["high"],
            f"{objective_word(result.problem)} ({which_is_better(result.problem)})",
        )
    lows = table["regret_low" if bounded else "low"]
    for k, (low, centre, high) in enumerate(zip(lows, centres, highs)):
        ax.errorbar(
            centre,
            k,
            xerr=np.nan_to_num([[centre - low], [high - centre]]).clip(0),
            fmt="o",
            color=COLOURS[k % len(COLOURS)],
            capsize=4,
        )
    if bounded:
        ax.axvline(0, color="0.4", linestyle=":", label="perfect foresight")
        ax.legend(loc="upper right")
    ax.set_yticks(range(len(table)), [literal(name) for name in table["method"]])
    ax.set(ylim=(len(table) - 0.5, -0.7), xlabel=f"Mean {what}, with {result.settings['confidence']:.0%} interval")


def _draw_study(result: Study, ax: "Axes") -> None:
    from scipy.special import stdtrit

    table, level = result.table, result.settings["confidence"]
    word, better = objective_word(result.problem), which_is_better(result.problem)
    spread = stdtrit(max(result.settings["replications"] - 1, 1), (1 + level) / 2)
    for k, (name, rows) in enumerate(table.groupby("method", sort=False)):
        ax.errorbar(
            rows["n_samples"],
            rows["mean"],
            yerr=spread * rows["stderr"].fillna(0),
            label=literal(name),
            capsize=3,
            ms=5,
            color=COLOURS[k % len(COLOURS)],
            marker=MARKERS[k % len(MARKERS)],
            linestyle=DASHES[k % len(DASHES)],
        )
    if np.isfinite(result.optimum):
        ax.axhline(result.optimum, color="0.4", linestyle=":", label="knowing\nthe truth")
    sizes = result.settings["sample_sizes"]
    ax.set(xscale="log", xlabel="Number of samples N", ylabel=f"Out-of-sample {word} ({better})")
    ax.set_title(f"{literal(type(result.problem).__name__)}: means with {level:.0%} intervals")
    ax.set_xticks(sizes, [str(size) for size in sizes])
    ax.minorticks_off()
    ax.autoscale()
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def pick(labels: list[str], name: str | None, kind: str) -> int:
    if name is not None and name not in labels:
        raise SocfwError(f"There is no {kind} {name!r}. {suggest(name, labels)}")
    return 0 if name is None else labels.index(name)


def _sweep(solution: Solution, state: str | None, at: Mapping[str, float] | None) -> tuple[int, Array]:
    """States along one axis, with the others at their initial values or as in `at`."""
    layout = solution.model.base.states
    k = pick(layout.labels, state, "state")
    start, (lower, upper) = layout.initial.copy(), solution.domain()
    for name, value in (at or {}).items():
        start[pick(layout.labels, name, "state")] = value
    reach = max(1.0, abs(start[k]))
    ends = [end if np.isfinite(end) else start[k] + side * reach for side, end in ((-1, lower[k]), (1, upper[k]))]
    axis = np.linspace(ends[0], ends[1], 101 if solution.policy.fast else 15)
    axis = np.unique(np.rint(axis)) if layout.integer[k] else axis
    states = np.tile(start, (len(axis), 1))
    states[:, k] = axis
    return k, states


def _parts(solution: Solution, node: int, states: Array, noises: Array | None) -> list[Part]:
    """The problem's rows in the solution's model. A process remembers the end of its history."""
    model = solution.model
    if not isinstance(model, JoinedModel):
        return [Part(node, slice(None), states, states[:, :0] if noises is None else noises)]
    memory = np.tile(model.process.latest, (len(states), 1))
    return model.locate(model.timeline.index_of(node, model.timeline.first), states, memory, noises)


def _cost_to_go(solution: Solution, node: int, states: Array) -> Array:
    parts = _parts(solution, node, states, None)
    return np.sum([part.share * solution.cost_to_go(part.node, part.states) for part in parts], axis=0)


def _samples(solution: Solution, node: int) -> Discrete:
    """What the problem's noise may be at a node."""
    model = solution.model
    if not isinstance(model, JoinedModel):
        return solution.beliefs[node].data
    rows, season = model.process.history, model.season(model.timeline.index_of(node, model.timeline.first))
    if len(seen := rows.values[rows.seasons == season]) > 2:
        return Discrete(seen[:, model.columns])
    return Discrete(
        model.process.draw(np.tile(model.process.latest, (100, 1)), [season], np.random.default_rng(0))[
            :, 0, model.columns
        ]
    )


def _where_feasible(function: Callable[[Array], Array], states: Array) -> Array:
    """`function` of the states, with NaN, which leaves a gap in a line, at those that have no feasible policy."""
    with suppress(InfeasibleError), collect_warnings() as notes:
        values = function(states)
        if "boundary" not in notes:
            return np.where(np.isfinite(values), values, np.nan)
    if len(states) == 1:
        return np.array([np.nan])
    return np.concatenate([_where_feasible(function, half) for half in np.array_split(states, 2)])


def plot_value(
    solution: Solution,
    *,
    state: str | None = None,
    node: int = 0,
    at: Mapping[str, float] | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the predicted value against one state, with gaps where no policy is feasible.

    Args:
        solution: What `solve` or `load` returned.
        state: The state along the horizontal axis. By default, the first.
        node: The node of the horizon.
        at: Values for the other states. By default, their initial ones.
        label: The line's name in the legend, for drawing several solutions on the same axes.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21))
        >>> socfw.plot_value(solution, label="SDP").get_ylabel()
        'Predicted reward from here on'
    """
    ax, model = new_axes(ax), solution.model.base
    k, states = _sweep(solution, state, at)
    drawn = len(ax.lines)
    values = model.sign * _where_feasible(partial(_cost_to_go, solution, model.graph.node(node)), states)
    ax.plot(
        states[:, k],
        values,
        DASHES[drawn % len(DASHES)],
        color=COLOURS[drawn % len(COLOURS)],
        label=label and literal(label),
    )
    ax.set(xlabel=literal(model.states.labels[k]), ylabel=f"Predicted {objective_word(model.problem)} from here on")
    if label:
        ax.legend()
    return ax


def plot_policy(
    solution: Solution,
    *,
    state: str | None = None,
    control: str | None = None,
    node: int = 0,
    at: Mapping[str, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a decision against one state, at a low, a middling and a high sample of the noise.

    Args:
        solution: What `solve` or `load` returned.
        state: The state along the horizontal axis. By default, the first.
        control: The control to show. By default, the next value of `state`, or of the first state
            that decisions move.
        node: The node of the horizon.
        at: Values for the other states. By default, their initial ones.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21))
        >>> len(socfw.plot_policy(solution).lines)
        3
    """
    ax, model = new_axes(ax), solution.model.base
    k, states = _sweep(solution, state, at)
    moved = int(model.exogenous.argmin()) if model.exogenous[k] else k
    data = _samples(solution, model.graph.node(node))
    order = np.argsort(data.values.sum(axis=1))
    picks = np.unique(np.searchsorted(np.cumsum(data.probabilities[order]), [0.05, 0.5, 0.95]))

    def played(noise: Array, x: Array) -> Array:
        noises = np.tile(noise, (len(x), 1))
        controls = np.empty((len(x), model.controls.size))
        for part in _parts(solution, node, x, noises):
            controls[part.rows] = solution.policy.act(solution.model, part.node, part.states, part.noises)
        if control:
            return controls[:, pick(model.controls.labels, control, "control")]
        return model.step(node, x, noises, controls).next[:, moved]

    for noise, colour, dashes in zip(
        data.values[order[picks]], ("#56B4E9", "#0072B2", "#002B45"), itertools.cycle(DASHES)
    ):
        shown = _where_feasible(partial(played, noise), states)
        seen = ", ".join(f"{name} {value:.3g}" for name, value in zip(model.noises.labels[:2], noise))
        ax.plot(states[:, k], shown, dashes, color=colour, label=literal(seen))
    ax.set(xlabel=literal(model.states.labels[k]), ylabel=literal(control or f"next {model.states.labels[moved]}"))
    low, high = model.states.lower[moved], model.states.upper[moved]
    if not control and 0 < high - low < np.inf:
        ax.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
    if model.noises.size and not data.absent:
        ax.legend()
    return ax


def plot_fan(paths: pd.DataFrame, column: str, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the median of a column by stage, within the bands that hold 50% and 90% of the paths.

    Args:
        paths: What `simulate` returned, or a backtest's `decisions`.
        column: The state, control or other column to show.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21))
        >>> paths = socfw.simulate(solution.problem, solution.policy, [0.4, 0.7, 2.6], paths=20, stages=5)
        >>> socfw.plot_fan(paths, "stock").get_xlabel()
        'Stage'
    """
    pick(list(paths.columns), column, "column")
    ax = new_axes(ax)
    # The stage's column gains underscores if the problem has a variable of that name.
    stage = max((name for name in paths.columns if name.rstrip("_") == "stage"), key=len)
    bands = paths.groupby(stage)[column].quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
    for low, high, alpha in ((0.05, 0.95, 0.18), (0.25, 0.75, 0.35)):
        ax.fill_between(
            bands.index,
            bands[low],
            bands[high],
            color=COLOURS[0],
            alpha=alpha,
            lw=0,
            label=f"{high - low:.0%} of paths",
        )
    ax.plot(bands.index, bands[0.5], color=COLOURS[0], label="median")
    ax.set(xlabel="Stage", ylabel=literal(column))
    ax.legend()
    return ax
