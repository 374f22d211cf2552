"""Maps a process's seasons onto a horizon.

A *place* is one of the horizon's nodes with a *phase*. On a horizon that never ends, the phase is the row's place
in the seasons' cycle. On a finite one, and under a forecast, it is the number of stages since the start.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..clock import SEASONS, Clock, Season, season_count
from ..errors import SocfwError
from ..model.horizon import Graph
from ..processes.base import Process
from ..processes.forecast import Forecast

_MOST_ADDED = 2000  # places beyond the horizon's own nodes: each has a value function of its own


class Place(NamedTuple):
    node: int
    phase: int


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
    """The places that a horizon passes through. `start`, if given, is the node of the row after the history."""

    def __init__(self, graph: Graph, process: Process, start: int | None = None) -> None:
        self.graph, self.clock, self.season, self.now = graph, process.history.clock, process.season, process.now
        self.by_date, self.first, self.wrap, length = bool(graph.cyclic and process.season), 0, 0, 1
        starts = graph.starts if start is None else {start: 1.0}
        if self.by_date:
            length = self._cycle()
            # A cycle's node 0 is January, midnight or Monday. Any other horizon begins after the history.
            now = int(self.clock.positions(np.array([self.now]), self.season)[0])
            self.first = (now if start is not None or period(graph) < 2 else min(starts)) % length
        elif isinstance(process, Forecast) and graph.cyclic:
            self.wrap = process.settled
            length, dated = self.wrap + process.period, nodes_by_date(graph, self.clock, np.array([self.now]))
            starts = starts if start is not None or dated is None else {int(dated[0]): 1.0}
        elif isinstance(process, Forecast) or process.season:
            length, self.wrap = graph.size, graph.size - 1
        self.seasons = process.seasons_from(0 if self.by_date else self.now, length)
        self.places = self._places(starts)
        self.index = {place: k for k, place in enumerate(self.places)}
        self.starts = {self.index[Place(node, self.first)]: chance for node, chance in starts.items()}
        self.successors = [
            {self.index[Place(child, self.following(phase))]: p for child, p in graph.successors[node].items()}
            for node, phase in self.places
        ]
        self.of_node: dict[int, list[int]] = {}
        for k, place in enumerate(self.places):
            self.of_node.setdefault(place.node, []).append(k)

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

    def _places(self, starts: dict[int, float]) -> list[Place]:
        graph, phases = self.graph, range(len(self.seasons))
        if len(phases) == 1 or (self.by_date and not period(graph)):
            places = [Place(node, phase) for phase in phases for node in range(graph.size)]
        else:
            places = [Place(node, self.first) for node in starts]
            seen = set(places)
            for node, phase in places:
                fresh = {Place(child, self.following(phase)) for child in graph.successors[node]} - seen
                places += sorted(fresh)
                seen |= fresh
        if len(places) > graph.size + _MOST_ADDED:
            raise SocfwError(
                f"The process repeats only after {len(phases):,} rows, which would give the horizon {len(places):,} "
                "nodes. Choose a shorter season, a coarser time step or a finite horizon."
            )
        if len({place.node for place in places}) == len(places):
            return sorted(places)
        turn = places.index(min(places)) if self.by_date else 0
        return places[turn:] + places[:turn]

    @property
    def extended(self) -> bool:
        """Whether some node has several places."""
        return len(self.places) > len(self.of_node)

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

    def place_at(self, node: int, tick: int, elapsed: int) -> int:
        """The place of a row at this node and time, `elapsed` stages after the start."""
        return self.place(node, self.phase_at(tick) if self.by_date else self.following(0, elapsed))

    def place(self, node: int, phase: int) -> int:
        """The node's place in this phase, or else in the nearest: a change of the clocks puts the two out of step."""
        if node not in self.of_node:
            raise SocfwError(f"The horizon never reaches node {node}, so the process gives it no season.")
        found = self.index.get(Place(node, phase))
        return min(self.of_node[node], key=lambda k: abs(self.places[k].phase - phase)) if found is None else found
