"""Where a backtest's episodes begin and end."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..control.rows import Rows
from ..control.training import Refits
from ..errors import warn
from ..model.horizon import Graph


@dataclass(frozen=True)
class Schedule:
    """Episodes of `stages` stages begin at the rows `starts`. `refits` is the rule of controllers that have no own.

    With `carried`, they follow one another, each from the state in which the last ended, and nothing is discounted.
    """

    refits: Refits
    stages: int
    starts: list[int]
    carried: bool = False

    @property
    def linked(self) -> int:
        """How many later episodes are played on rows that one is played on, or are trained on them."""
        refits, starts = self.refits, np.array(self.starts)
        shared = self.stages + (refits.window if refits.kind != "never" else 0)
        return int((np.searchsorted(starts, starts + shared) - np.arange(len(starts))).max()) - 1


def episode_ends(rows: Rows, starts: Array, stages: int) -> Array:
    """The row after each episode. One that goes by the clock has a row more or fewer for each that the clocks add."""
    if not rows.by_date:
        return starts + stages
    assert rows.nodes is not None
    begun, ticks = rows.episode_ticks[starts], np.maximum.accumulate(rows.history.ticks)
    return ticks.searchsorted(begun + stages)


def possible_starts(graph: Graph, rows: Rows, first: int, end: int, stages: int) -> Array:
    """The rows from `first` on at which an episode can begin, and be over before `end`."""
    if rows.nodes is None or graph.cyclic:
        return np.arange(first, end - stages + 1)
    if not rows.by_date:
        starts = np.arange(first, end - stages + 1)
        return starts[graph.initial[rows.nodes[starts]] > 0]
    history = rows.history
    starts = first + np.flatnonzero(np.diff(rows.episode_ticks[first - 1 : end]))
    ends, gaps = episode_ends(rows, starts, stages), np.cumsum(~history.follows)
    whole = ((rows.nodes[starts] == 0) | history.follows[starts]) & (ends > starts)
    whole &= (rows.nodes[ends - 1] == stages - 1) & (gaps[ends - 1] == gaps[starts])
    if len(broken := starts[~whole & (ends < len(rows)) & (ends <= end)]):
        warn(
            "broken",
            f"{len(broken):,} episode(s) miss some of their rows, and are not played. The first begins at "
            f"{history.where(int(broken[0]))}.",
        )
    return starts[whole & (ends <= end)]


def thinned(rows: Rows, starts: Array, step: int) -> Array:
    """Those that are at least `step` rows apart. A day of 23 hours counts as one of 24."""
    kept: list[int] = []
    times = (rows.episode_ticks[starts] if rows.by_date else starts).tolist()
    for k, time in enumerate(times):
        if not kept or time >= times[kept[-1]] + step:
            kept.append(k)
    return starts[kept]
