"""The Bellman operator in two steps: decide at each next memory, then average."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ....arrays import Array
from ....model.policy import cross
from ....noise.joined.memory import MemoryModel
from ....search.lattice import AT_KNOT, Lattice
from ....search.sweep import Results
from ....search.table import HOPELESS, INFEASIBLE, LEAST_SHORTFALL, Table
from ..bellman import Backup, BellmanOperator
from ..chain import Moves, continuation
from . import chain
from .chain import Average, Link, interpolation
from .search import MemorySearch

_ONE = np.ones(1)


class Averaged(NamedTuple):
    """What a memory's `Backup` keeps beside its decisions, which are V's."""

    values: Array  # V
    average: Average


class MemoryOperator(BellmanOperator):
    """The memory's axes come last, so a table reshapes to other states by memories."""

    model: MemoryModel
    searches: list[Any]

    def _searches(self) -> list[Any]:
        model, avoid_undefined = self.model, self.effort.avoid_undefined
        return [model.derived(MemorySearch, node, avoid_undefined) for node in range(model.graph.size)]

    @cached_property
    def memories(self) -> Lattice:
        return Lattice(self.lattice.axes[self.model.held :])

    @cached_property
    def _others(self) -> Array:
        """Each of the other states once, beside a memory that plays no part and is on no edge."""
        return self.lattice.points[
            np.ravel_multi_index([n // 2 for n in self.memories.shape], self.memories.shape) :: self.memories.size
        ]

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.lattice.size)

    @cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    def _once(self, build: Any, node: int) -> Any:
        """`build(node)`, shared by the nodes of one season that hold one belief."""
        key = build.__name__, self.model.season(node), id(self.beliefs[node])
        if key not in self._known:
            self._known[key] = build(node)
        return self._known[key]

    def _observed(self, node: int) -> Array:
        return np.hstack([self.model.noises_at(node, self.memories.points), self.memories.points])

    def _arrivals(self, node: int) -> Array:
        return self.model.advance(node, *cross(self.memories.points, self.beliefs[node].atoms))[1]

    def arrivals(self, node: int) -> Array:
        """The next memory from each memory of the grid, under each atom."""
        return self._once(self._arrivals, node)

    def _inside(self, node: int) -> Array:
        """`arrivals`, stopped at the edge, where next to no path goes. Extrapolation would spoil convexity."""
        return self.arrivals(node).clip(self.memories.lower, self.memories.upper)

    def _reading(self, node: int) -> Any:
        ones = np.ones((len(self.arrivals(node)), 1))
        return interpolation(self.memories, self._inside(node), ones).scipy(self.memories.size)

    def _average(self, node: int) -> Average:
        chances = np.broadcast_to(self.beliefs[node].probabilities, (self.memories.size, len(self.beliefs[node].atoms)))  # type: ignore[arg-type]
        return Average(interpolation(self.memories, self._inside(node), chances), self.memories.size, self._ones)

    def decide_after(
        self, table: Table, node: int, states: Array, lattice: Lattice | None = None, **options: Any
    ) -> Results:
        """The best decisions at these states, at each of the grid's memories. `lattice` is the table's, if another."""
        self.effort.check_limit()
        seen, search = self._once(self._observed, node), self.searches[node].box
        return search.minimise(
            lattice or self.lattice, table, states, seen, crossed=True, effort=self.effort, **options
        )

    def backup(
        self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None, with_controls: bool = False
    ) -> Backup:
        table = self.table(costs, node, local)
        decide = partial(self.decide_after, table, node, with_controls=with_controls)
        return self._averaged(node, self.mended(decide, table, self._others, decide(self._others, incumbent=incumbent)))

    def following(self, other: BellmanOperator, table: Table, node: int, costs: Array) -> Backup:
        """The backup of `costs` with the decisions that a table of another grid gives."""
        found = self.decide_after(table, node, self._others, other.lattice, with_controls=False)
        found.value[:] = found.cost + self.lattice.interpolate(continuation(self.model, costs, node), found.next)
        return self._averaged(node, found)

    def _averaged(self, node: int, found: Results) -> Backup:
        after, void = found.value.copy(), found.value >= HOPELESS
        shortfalls = None
        if void.any():
            shortfalls = np.where(void, np.where(after == np.inf, 0.0, after / INFEASIBLE).clip(LEAST_SHORTFALL), 0.0)
            found.value[void] = found.cost[void] = 0.0
            found.controls[void], found.next[void] = np.nan, self.lattice.points[void]
        values, average = self._weighed(node, found.value)
        if shortfalls is not None:
            reading = abs(self._once(self._reading, node))
            reading.data[reading.data < AT_KNOT] = 0.0
            worst = self._by_atom(reading, shortfalls)[:, self._possible(node)].max(axis=1)
            values = np.where(worst > 0, INFEASIBLE * worst.clip(LEAST_SHORTFALL), values)
            average = average._replace(feasible=1.0 * (worst == 0))
        return Backup(values, Moves(found.cost[:, None], found.next), _ONE, found.controls, Averaged(after, average))

    def _possible(self, node: int) -> Any:
        chances = self.beliefs[node].probabilities
        return slice(None) if chances is None else chances > 0

    def _by_atom(self, reading: Any, after: Array) -> Array:
        """V at each point's next memory under each atom: points by atoms."""
        return (after.reshape(-1, self.memories.size) @ reading.T).reshape(self.lattice.size, -1)

    def _weighed(self, node: int, after: Array) -> tuple[Array, Average]:
        belief = self.beliefs[node]
        if belief.probabilities is not None:
            average = self._once(self._average, node)
            return average(after), average
        reading, count = self._once(self._reading, node), self.memories.size
        values = self._by_atom(reading, after)
        chances = belief.weigh(values)
        arrivals = np.tile(self._inside(node), (self.lattice.size // count, 1))
        average = Average(interpolation(self.memories, arrivals, chances), count, self._ones)
        return np.einsum("ij,ij->i", values, chances), average

    def links(self, backups: Sequence[Backup]) -> list[Link]:
        ones = self._ones[:, None]
        return [
            Link(backup.after.average, backup.moves.cost[:, 0], interpolation(self.lattice, backup.moves.next, ones))
            for backup in backups
        ]

    def cost_of(self, backups: Sequence[Backup], start: Array, tolerance: float, scales: Array | None) -> Array | None:
        return chain.cost_of(self.model, self.links(backups), start, tolerance, scales)

    def reweighed(self, node: int, backup: Backup, costs: Array, feasible: Array) -> Backup:
        after = backup.moves.values(self.lattice, continuation(self.model, costs, node))[:, 0]
        values, average = self._weighed(node, after)
        return backup._replace(
            values=values * feasible, after=Averaged(after, average._replace(feasible=1.0 * feasible))
        )

    def case(self, node: int, backup: Backup, index: int) -> tuple[Any, ...]:
        held, point = self.model.held, self.lattice.points[index][None]
        return (
            self.model.base,
            self.model.timeline.places[node].node,
            point[:, :held],
            self.model.noises_at(node, point[:, held:]),
        )

    def extrapolations(self, node: int, backup: Backup) -> int:
        count, short = super().extrapolations(node, backup), self.guarded is self.lattice
        return count + (int(self.memories.beyond(self.arrivals(node)).sum()) if short else 0)
