"""Maps a process's seasons onto a horizon.

A node alone may not tell the season, so the timeline repeats it for each *phase* in which it can be reached. On a
horizon that never ends, the phase is the row's position in the seasons' cycle. On a finite one, and under a
forecast, it is the number of stages since the start. These *phased nodes* are numbered, and a variable `phased`
holds such a number.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..clock import SEASONS, Clock, Season, season_count
from ..errors import SocfwError
from ..model.horizon import Graph
from ..processes.base import Process

_MOST_ADDED = 2000  # phased nodes beyond the horizon's own nodes: each has a value function of its own


class _PhasedNode(NamedTuple):
    node: int
    phase: int


class Phases(NamedTuple):
    """There are `length` of them. The horizon begins at `first`, and the one after the last is `wrap`."""

    length: int = 1
    first: int = 0
    wrap: int = 0


def period(graph: Graph) -> int:
    """The length of a horizon that is one cycle, or else 0."""
    return graph.size * all(row == {(node + 1) % graph.size: 1.0} for node, row in enumerate(graph.successors))


def nodes_by_date(graph: Graph, clock: Clock, ticks: Array, season: Season = None) -> Array | None:
    """Each row's node, if the horizon is a cycle that fits the season's, or without one a day, a week or a year."""
    length = period(graph)
    for name in [season] if season else ["hour", "weekday", "quarter"] * clock.dated:
        try:
            cycle = clock.cycle(name)
        except SocfwError:
            continue
        if length and (not length % cycle or (season and not cycle % length)):
            return clock.positions(ticks, name, keep_season=bool(season)) % length
    return None


class Timeline:
    """The phased nodes that a horizon passes through. The k-th is the node `nodes[k]` in the phase `phases[k]`.

    `start`, if given, is the node of the row after the history.
    """

    def __init__(self, graph: Graph, process: Process, start: int | None = None) -> None:
        self.graph, self.clock, self.season, self.now = graph, process.history.clock, process.season, process.now
        self.by_date, self.start = bool(graph.cyclic and process.season), start
        length, self.first, self.wrap = self._phases(process)
        self.seasons = process.seasons_from(0 if self.by_date else self.now, length)
        starts = self._first_nodes() if start is None else {start: 1.0}
        pairs = self._reachable(starts)
        self.nodes, self.phases = [node for node, _ in pairs], [phase for _, phase in pairs]
        self.size = len(pairs)
        self._index = {pair: k for k, pair in enumerate(pairs)}
        self.starts = {self._index[_PhasedNode(node, self.first)]: chance for node, chance in starts.items()}
        self.successors = [
            {self._index[_PhasedNode(child, self.following(phase))]: p for child, p in graph.successors[node].items()}
            for node, phase in pairs
        ]
        self._of_node: dict[int, list[int]] = {}
        for k, node in enumerate(self.nodes):
            self._of_node.setdefault(node, []).append(k)

    def _phases(self, process: Any) -> Phases:
        graph = self.graph
        if not self.by_date:
            return Phases(graph.size, wrap=graph.size - 1) if self.season else Phases()
        length = self._cycle()
        # A cycle's node 0 is January, midnight or Monday. Any other horizon begins after the history.
        now = int(self.clock.positions(np.array([self.now]), self.season)[0])
        return Phases(length, (now if self.start is not None or period(graph) < 2 else min(graph.starts)) % length)

    def _first_nodes(self) -> dict[int, float]:
        return self.graph.starts

    def _cycle(self) -> int:
        cycle, length = self.clock.cycle(self.season), period(self.graph)
        one_node_a_season = length == season_count(self.season) != cycle
        if length and ((cycle % length and length % cycle) or one_node_a_season):
            step = f"are {self.clock} apart, so the" if self.clock.dated else "have no dates, and the"
            span = f" ({SEASONS[self.season].cycle})" if isinstance(self.season, str) else ""
            raise SocfwError(
                f"The history's rows {step} season {self.season!r} repeats after {cycle:,} of them{span}, but the "
                f"horizon repeats after {length:,}. A stage is one row: resample the history, or use Periodic({cycle})."
            )
        return cycle

    def _reachable(self, starts: dict[int, float]) -> list[_PhasedNode]:
        graph, phases = self.graph, range(len(self.seasons))
        if len(phases) == 1 or (self.by_date and not period(graph)):
            pairs = [_PhasedNode(node, phase) for phase in phases for node in range(graph.size)]
        else:
            pairs = [_PhasedNode(node, self.first) for node in starts]
            seen = set(pairs)
            for node, phase in pairs:
                fresh = {_PhasedNode(child, self.following(phase)) for child in graph.successors[node]} - seen
                pairs += sorted(fresh)
                seen |= fresh
        if len(pairs) > graph.size + _MOST_ADDED:
            raise SocfwError(
                f"The process repeats only after {len(phases):,} rows, which would give the horizon {len(pairs):,} "
                "nodes. Choose a shorter season, a coarser time step or a finite horizon."
            )
        if len({node for node, _ in pairs}) == len(pairs):
            return sorted(pairs)
        turn = pairs.index(min(pairs)) if self.by_date else 0
        return pairs[turn:] + pairs[:turn]

    @property
    def extended(self) -> bool:
        """Whether some node is in several phases."""
        return self.size > len(self._of_node)

    def following(self, phase: int, stages: int = 1) -> int:
        length = len(self.seasons)
        return (
            phase + stages
            if phase + stages < length
            else self.wrap + (phase + stages - self.wrap) % (length - self.wrap)
        )

    def phase_at(self, tick: int) -> int:
        if self.by_date:
            return int(self.clock.positions(np.array([tick]), self.season)[0] % len(self.seasons))
        return self.following(0, max(tick - self.now, 0))

    def tick(self, phase: int) -> int:
        """A time at which the seasons are those of this phase."""
        return phase if self.by_date else self.now + phase

    def index_at(self, node: int, tick: int, elapsed: int) -> int:
        """The phased node of a row at this node and time, `elapsed` stages after the start."""
        return self.index_of(node, self.phase_at(tick) if self.by_date else self.following(0, elapsed))

    def index_of(self, node: int, phase: int) -> int:
        """The node in this phase, or else in the nearest: a change of the clocks puts the two out of step."""
        if node not in self._of_node:
            raise SocfwError(f"The horizon never reaches node {node}, so the process gives it no season.")
        found = self._index.get(_PhasedNode(node, phase))
        return min(self._of_node[node], key=lambda k: abs(self.phases[k] - phase)) if found is None else found
