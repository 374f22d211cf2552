"""Which node of the horizon each row of a history is at."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array
from ..clock import DAY, SEASONS, Clock, Season, seasons_at, to_local
from ..errors import SocfwError, suggest, warn
from ..model.horizon import Graph
from ..noise.calendar import PERIODS
from ..processes.history import History
from ..reductions.timeline import nodes_by_date, period

_LENGTHS = {"hour": "hour", "weekday": "day", "month": "month", "quarter": "quarter"}
_SHORTER = 0.9  # of a node's length: months differ, but by less

# From some rows, and the number of the first of them, to their nodes.
NodeRule: TypeAlias = Callable[[History, int], Array]


@dataclass(frozen=True)
class InTurn:
    """Rows whose dates do not tell take the nodes in turn, from the history's first row."""

    size: int

    def __call__(self, rows: History, first: int) -> Array:
        return (first + np.arange(len(rows))) % self.size


class Calendar(NamedTuple):
    """`nodes` is the user's argument, and `seasons` are those of the processes in use.

    With `whole_cycle`, a finite horizon is as long as the first season's cycle, and begins with it.
    """

    nodes: Any = None
    seasons: tuple[Season, ...] = ()
    whole_cycle: bool = False

    def node_rule(self, graph: Graph, history: History) -> NodeRule | None:
        """None where a row's node is its stage in the episode."""
        if isinstance(self.nodes, str):
            return _by_name(graph, history.clock, self.nodes)
        if self.nodes is not None:
            return _as_given(graph, self.nodes)
        chain = all(list(row.items()) == [((n + 1) % graph.size, 1.0)] for n, row in enumerate(graph.successors) if row)
        if not chain or (not graph.cyclic and (graph.starts != {0: 1.0} or graph.exits.sum() > 1)):
            raise SocfwError("On this horizon a history does not show the node. Pass nodes=, one for each row.")
        if graph.cyclic:
            return by_date(graph, history, self.seasons) or InTurn(graph.size)
        if self.whole_cycle:
            return lambda rows, _: rows.clock.positions(rows.ticks, self.seasons[0]) % graph.size
        return None


def _by_name(graph: Graph, clock: Clock, name: str) -> NodeRule:
    if name not in PERIODS:
        raise SocfwError(f"A history cannot be split by {name!r}. {suggest(name, PERIODS)}")
    if not clock.dated:
        raise SocfwError(f"Splitting by {name} needs a history indexed by date, as socfw.read_samples returns.")
    require_step_fits(clock, name)

    def rule(rows: History, first: int) -> Array:
        nodes = seasons_at(to_local(rows.instants, rows.clock.zone), name)
        if nodes.max() >= graph.size:
            raise SocfwError(f"nodes must give each of the {first + len(rows)} rows a node from 0 to {graph.size - 1}.")
        return nodes

    return rule


def _as_given(graph: Graph, given: Any) -> NodeRule:
    nodes = np.asarray(given)

    def rule(rows: History, first: int) -> Array:
        found = nodes[first : first + len(rows)] if nodes.ndim == 1 else nodes
        if found.shape != (len(rows),) or not np.isin(found, np.arange(graph.size)).all():
            raise SocfwError(f"nodes must give each of the {first + len(rows)} rows a node from 0 to {graph.size - 1}.")
        return found.astype(int)

    return rule


def by_date(graph: Graph, history: History, seasons: tuple[Season, ...] = ()) -> NodeRule | None:
    """On a periodic horizon. None if the dates do not tell."""
    clock, named = history.clock, next((by for by in _LENGTHS if PERIODS[by] == graph.size), None)
    if not clock.dated or graph.size == 1:
        return None
    for season in (*filter(None, seasons), None):
        if nodes_by_date(graph, clock, history.ticks[:1], season) is not None:
            return lambda rows, _: nodes_by_date(graph, rows.clock, rows.ticks, season)  # type: ignore[return-value]  # noqa: B023
    if named and clock.unit == "seconds" and clock.size * graph.size == DAY:
        return lambda rows, _: rows.ticks % graph.size  # twelve rows of two hours are a day, and no year of months
    if named:
        if len(np.unique((rule := _by_name(graph, clock, named))(history, 0))) == graph.size:
            return rule
        warn(
            "step",
            f"The rows are {clock} apart, so they do not fill the horizon's {graph.size} {named}s. "
            "They take its nodes in turn.",
        )
    return None


def season_of(graph: Graph, clock: Clock) -> Season:
    """The season that repeats when a periodic horizon does, or that a day of it is made of."""
    if (length := period(graph)) < 2:
        return None
    if not clock.dated:
        return length
    for name in ("hour", "weekday", "month", "quarter"):
        with suppress(SocfwError):
            if length % clock.cycle(name) == 0:
                return name
    return None


def require_step_fits(clock: Clock, by: str) -> None:
    """Each node of a horizon by hour, weekday, month or quarter is one stage, and so must be one row."""
    if clock.dated and clock.seconds < _SHORTER * SEASONS[by].longest_step:
        rule = _LENGTHS.get(by) or Clock("seconds", SEASONS[by].longest_step).rule
        raise SocfwError(
            f"The rows are {clock} apart, but each stage of this horizon is one {rule}. Average them with "
            f"--resample {rule}, or read_samples(resample={rule!r}). For amounts that add up, write {rule}:sum. If a "
            "stage is one row, give the horizon a node for each row of its cycle, or pass nodes= as an array."
        )
