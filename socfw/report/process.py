"""A fitted process against its history."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import instance, whole
from ..processes.base import Process
from .plots import pick
from .styles import COLOURS, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_SHOWN, _MOST_SHOWN, _PATHS = 60, 400, 400


def plot_process(process: Process, *, column: str | int = 0, ax: "Axes | None" = None) -> "Axes":
    """Plot the end of the history against what was expected of each row, and a fan of what may follow.

    Args:
        process: A fitted process.
        column: The noise to show, by name or from 0.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import socfw
        >>> fitted = socfw.Autoregression().fit([3, 4, 6, 5, 3, 2, 3, 5])
        >>> [line.get_label() for line in socfw.plot_process(fitted).lines][:2]
        ['history', 'expected one row before']
    """
    instance("process", process, Process, "socfw.Autoregression().fit(history)")
    process.require_fitted()
    rows, ax = process.history, new_axes(ax)
    labels = [rows.label(k) for k in range(rows.values.shape[1])]
    k = pick(labels, column, "column") if isinstance(column, str) else whole("column", column, 0, len(labels) - 1)
    shown = int(np.clip(4 * rows.clock.cycle(process.season), _FEWEST_SHOWN, _MOST_SHOWN))
    first, memories, times = max(len(rows) - shown, 0), process.recall(rows), rows.frame().index
    ax.plot(times[first:], rows.values[first:, k], color="0.2", lw=1, label="history")
    expected = [
        process.starting(rows[:row], int(rows.ticks[row]), memories[row]).expected(memories[row], [rows.seasons[row]])[
            0, k
        ]
        for row in range(first + 1, len(rows))
    ]
    ax.plot(times[first + 1 :], expected, "--", color=COLOURS[1], lw=1, label="expected one row before")
    paths = process.simulate(shown // 2, paths=_PATHS).iloc[:, k].unstack(0)
    for share, alpha in ((0.9, 0.18), (0.5, 0.35)):
        low, high = (paths.quantile((1 + side * share) / 2, axis=1) for side in (-1, 1))
        ax.fill_between(paths.index, low, high, color=COLOURS[0], alpha=alpha, lw=0, label=f"{share:.0%} of paths")
    ax.plot(paths.index, paths[0], color=COLOURS[0], lw=1, label="one path")
    ax.set(ylabel=literal(labels[k]), title=literal(repr(process)))
    if rows.clock.dated:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(fontsize="small")
    return ax
