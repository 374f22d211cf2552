"""The Bellman operator in two steps: decide in each of the chain's cases, then average."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ....ambiguity.base import Belief
from ....arrays import TINY, Array
from ....errors import warn
from ....expressions.graph import uses
from ....reductions.memory import MemoryModel
from ....search.effort import Effort
from ....search.lattice import AT_KNOT, Lattice
from ....search.sweep import Results
from ....search.table import BIG_M, INFEASIBLE, LEAST_SHORTFALL, Table
from ..bellman import Backup, BellmanOperator
from ..chain import Moves, continuation
from ..splines import Filled
from ..visits import ROUGHLY, SAMPLE, UNVISITED, Visits
from . import equation
from .chain import ChainStage, chain_on, visits_to
from .equation import Link
from .priced import Pieces, least, read_off, vertices
from .search import MemorySearch
from .tables import Average, interpolation
from .visits import visits_of

HARDLY_REACHED = 1e-4  # of the stages: a tenth of the default accuracy
_DRAWN, _SAMPLED_NODES = 2 * SAMPLE, 60  # next states that are drawn at a node, and the nodes at which they are
_ONE = np.ones(1)
_PRODUCTS_IN_AN_EVALUATION, _WORTH_AN_END = 40, 3  # for counting work: an end of a piece costs so many knots


class Averaged(NamedTuple):
    """What a `Backup` keeps beside its decisions, which are the cases'. `feasible` is None if every point is."""

    average: Average
    feasible: Array | None = None


class MemoryOperator(BellmanOperator):
    """The memory's axes come last, so a table reshapes to other states by the chain's nodes."""

    model: MemoryModel
    searches: list[Any]

    def __init__(
        self,
        model: MemoryModel,
        beliefs: Sequence[Belief],
        lattice: Lattice,
        programs: bool,
        effort: Effort,
        chain: list[ChainStage] | None = None,
    ) -> None:
        """`chain` is that of another operator with the same knots for the memory."""
        super().__init__(model, beliefs, lattice, programs, effort)
        self._shared_chain = chain

    def _searches(self) -> list[Any]:
        model, avoid_undefined = self.model, self.effort.avoid_undefined
        return [model.derived(MemorySearch, node, avoid_undefined) for node in range(model.graph.size)]

    @property
    def refinable(self) -> int:
        return self.model.held

    @cached_property
    def memories(self) -> Lattice:
        return Lattice(self.lattice.axes[self.model.held :])

    @cached_property
    def chain(self) -> list[ChainStage]:
        return self._shared_chain or chain_on(self.model, self.beliefs, self.memories)

    def on(self, lattice: Lattice, effort: Effort | None = None) -> "MemoryOperator":
        same = all(map(np.array_equal, lattice.axes[self.model.held :], self.memories.axes))
        chain = self.chain if same else None
        return MemoryOperator(self.model, self.beliefs, lattice, self.programs, effort or self.effort, chain)

    @property
    def checked_on_paths(self) -> bool:
        return False  # real paths leave the chain, whose error is measured apart

    @property
    def needs_atoms(self) -> bool:
        """A chain of independent factors takes each from its distribution, far more finely than its nodes can show."""
        return not all(stage.marginals for stage in self.chain)

    def filled(self) -> Filled | None:
        several = len(self.model.factors) > 1
        return Filled(self.lattice, self.model.held, self.model.states.integer) if several else None

    def stage_search(self, node: int) -> Any:
        return self.searches[node].box

    def observed(self, node: int, states: Array, noises: Array) -> Array:
        return self.searches[node].observed(states[:, self.model.held :], noises)

    def _beside_a_memory(self, states: Array) -> Array:
        """The other states, with a memory that plays no part and is on no edge."""
        middle = [(axis[0] + axis[1]) / 2 for axis in self.memories.axes]
        return np.hstack([states, np.tile(middle, (len(states), 1))])

    @cached_property
    def _others(self) -> Array:
        return self._beside_a_memory(self._held.points)

    @cached_property
    def _held(self) -> Lattice:
        return Lattice(self.lattice.axes[: self.model.held])

    @cached_property
    def _seen(self) -> dict[Any, Array]:
        return {}

    def seen(self, node: int) -> Array:
        """Each case's noise, beside its memory."""
        key = node if self.effort.holds_noise else id(self.chain[node])
        if key not in self._seen:
            noises, memories = self.chain[node].cases
            self._seen[key] = np.hstack([self.held(node, noises) if self.effort.holds_noise else noises, memories])
        return self._seen[key]

    def alone(self, node: int, states: Array, noises: Array) -> Array:
        """The least cost of a stage with nothing after it: the problem's states by its noises."""
        form = self.model.base.derived(vertices, self.model.timeline.nodes[node])
        if form and (pieces := form.pieces(states[:, 0])):
            return (pieces.terms @ form.prices(noises)).min(axis=1)
        lattice, search = Lattice([axis[[0, -1]] for axis in self.lattice.axes]), self.searches[node].box
        seen = np.hstack([noises, np.tile(self.memories.lower, (len(noises), 1))])
        table, states = search.tabulate(lattice, np.zeros(lattice.size)), self._beside_a_memory(states)
        found = search.minimise(lattice, table, states, seen, crossed=True, effort=self.effort, with_controls=False)
        return found.value.reshape(len(states), -1)

    def held(self, node: int, noises: Array) -> Array:
        """The noises, with unusual ones brought back to the usual range where only that leaves a decision."""
        model = self.model
        usual, stage = noises.clip(*model.usual_noise), model.base.stages[model.timeline.nodes[node]]
        rows, own = np.flatnonzero((usual != noises).any(axis=1)), model.held
        limits = [*stage.next, *stage.lower, *stage.upper, *(term for term, _ in stage.rows)]
        if not len(rows) or not any(uses(term) & stage.noise_mask for term in limits):
            return noises
        given, brought = (self.alone(node, self._others[:, :own], part[rows]) < INFEASIBLE for part in (noises, usual))
        rows, noises = rows[(brought & ~given).any(axis=0)], noises.copy()
        noises[rows] = usual[rows]
        return noises

    def held_share(self) -> float:
        """The share of the stages in which `held` changes the noise."""
        total = 0.0
        for node, stage in enumerate(self.chain):
            changed = (self.held(node, stage.cases[0]) != stage.cases[0]).any(axis=1)
            if changed.any():
                total += max(self.memory_visits[node] @ stage.even(1.0 * changed), TINY)
        return total and float(total / self.memory_visits.sum())

    def warn_of_held_noise(self) -> None:
        if self.effort.holds_noise and (share := self.held_share()) >= HARDLY_REACHED:
            model = self.model
            usual = zip(model.base.noises.labels, *model.usual_noise)
            ranges = ", ".join(f"{label} from {low:.4g} to {high:.4g}" for label, low, high in usual)
            warn(
                "held",
                f"In {share:.2%} of the stages, {model.process!r} gives a noise that can leave no feasible decision. "
                f"It was then held to its usual range: {ranges}. "
                "An autoregression with form='multiplicative' is never negative.",
            )

    def decide_after(
        self, table: Table, node: int, states: Array, lattice: Lattice | None = None, **options: Any
    ) -> Results:
        """The best decisions at these states, in each of the chain's cases. `lattice` is the table's, if another."""
        self.effort.check_limit()
        return self.searches[node].box.minimise(
            lattice or self.lattice, table, states, self.seen(node), crossed=True, effort=self.effort, **options
        )

    def _priced(self, node: int, others: Array) -> tuple[Pieces, Array] | None:
        """The stage's pieces at these states and its prices in each case, if it is decided by its vertices."""
        model, stage = self.model, self.chain[node]
        form = None if stage.width else model.base.derived(vertices, model.timeline.nodes[node])
        if form is None or (pieces := form.pieces(others[:, 0])) is None:
            return None
        prices = form.prices(stage.cases[0])
        return (pieces, prices) if np.isfinite(prices).all() else None

    def _least(self, priced: tuple[Pieces, Array], ahead: Array, chosen: Array | None = None) -> Array:
        self.effort.check_limit()
        knots, ends = self.lattice.axes[0], priced[0].ends
        tried = np.diff(knots.searchsorted(ends[:, [0, -1]])).sum() + _WORTH_AN_END * ends.size
        self.effort.spent[0] += int(tried) * self.memories.size // _PRODUCTS_IN_AN_EVALUATION
        return least(*priced, knots, ahead.reshape(len(knots), -1), chosen).ravel()

    def _by_vertices(self, priced: tuple[Pieces, Array], node: int, ahead: Array) -> Results:
        chosen, costs, controls = np.empty((3, len(priced[0].ends), self.memories.size))
        values, following = self._least(priced, ahead, chosen), np.empty((*chosen.shape, len(self.lattice.axes)))
        read_off(*priced, chosen, costs, controls)
        following[:] = np.pad(self.memories.points, [(0, 0), (1, 0)])  # whole rows copy far quicker than columns
        following[..., 0] = chosen
        return Results(values, costs.ravel(), controls.reshape(-1, 1), following.reshape(len(values), -1))

    def _backup(self, costs: Array, node: int, others: Array, local: bool = False, **options: Any) -> Backup:
        ahead = self.continuation(costs, node)
        if (priced := self._priced(node, others)) and ahead.max() < INFEASIBLE:
            return self._averaged(node, others, self._by_vertices(priced, node, ahead))
        table, incumbent = (
            self.searches[node].tabulate(self.lattice, ahead, assume_convex=local),
            options.pop("incumbent", None),
        )

        def decide(states: Array, incumbent: Array | None = None) -> Results:
            return self.decide_after(table, node, states, incumbent=incumbent, **options)

        return self._averaged(node, others, self.mended(decide, table, others, decide(others, incumbent=incumbent)))

    def backup(
        self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None, with_controls: bool = False
    ) -> Backup:
        return self._backup(costs, node, self._others, local, incumbent=incumbent, with_controls=with_controls)

    def backup_values(self, costs: Array, node: int) -> tuple[Array, int]:
        if self.guarded is None and (priced := self._priced(node, self._others)):
            if (ahead := self.continuation(costs, node)).max() < INFEASIBLE:
                return self._weighed(node, self._least(priced, ahead))[0], 0
        return super().backup_values(costs, node)

    @cached_property
    def by_vertices(self) -> bool:
        return all(self._priced(node, self._others) for node in range(self.rows))

    @cached_property
    def ray_axis(self) -> int:
        return 0 if self.by_vertices else super().ray_axis

    def local_is_exact(self, costs: Array) -> bool:
        return (self.by_vertices and costs.max() < INFEASIBLE) or super().local_is_exact(costs)

    def values_at(self, costs: Array, node: int, states: Array) -> Array:
        """On the chain, whose own error is measured apart."""
        held, memories = self.model.held, self.memories
        values = self._backup(costs, node, self._beside_a_memory(states[:, :held]), with_controls=False).values
        inside = states[:, held:].clip(memories.lower, memories.upper)
        starts, columns, entries = interpolation(memories, inside, np.ones((len(states), 1)))
        rows = np.repeat(np.arange(len(states)), np.diff(starts))
        return np.bincount(rows, entries * (entries > AT_KNOT) * values[rows * memories.size + columns])

    def following(self, other: BellmanOperator, table: Table, node: int, costs: Array) -> Backup:
        """The backup of `costs` with the decisions that a table of another grid gives."""
        found = self.decide_after(table, node, self._others, other.lattice, with_controls=False)
        found.value[:] = found.cost + self.lattice.interpolate(continuation(self.model, costs, node), found.next)
        return self._averaged(node, self._others, found)

    def _averaged(self, node: int, others: Array, found: Results) -> Backup:
        stage, worst = self.chain[node], None
        if found.value.max() >= INFEASIBLE:
            void = found.value >= INFEASIBLE
            shortfalls = void * np.where(found.value == np.inf, 0.0, found.value / BIG_M).clip(LEAST_SHORTFALL)
            worst = stage.even.largest(shortfalls)
            found.value[void] = found.cost[void] = 0.0
            found.controls[void], found.next[void] = np.nan, others.repeat(stage.count, axis=0)[void]
        values, average = self._weighed(node, found.value)
        if worst is not None:
            values = np.where(worst > 0, BIG_M * worst.clip(LEAST_SHORTFALL), values)
        after = Averaged(average, None if worst is None else 1.0 * (worst == 0))
        return Backup(values, Moves(found.cost[:, None], found.next), _ONE, found.controls, after)

    def _weighed(self, node: int, after: Array) -> tuple[Array, Average]:
        belief, stage = self.beliefs[node], self.chain[node]
        entries = sum(
            len(factor.entries) * self.memories.size // (len(factor.starts) - 1) for factor in stage.even.factors
        )
        self.effort.spent[0] += entries * (len(after) // stage.count) // _PRODUCTS_IN_AN_EVALUATION
        if belief.probabilities is not None:
            return stage.average(after), stage.average
        values = stage.by_atom(after)
        chances = np.zeros(values.shape)
        chances[:, : len(belief.atoms)] = belief.weigh(np.ascontiguousarray(values[:, : len(belief.atoms)]))
        return np.einsum("ij,ij->i", values, chances), stage.weighing(chances)

    def links(self, backups: Sequence[Backup]) -> list[Link]:
        feasible, ones = np.ones(self.lattice.size), np.ones(backups[0].moves.cost.shape)
        return [
            Link(
                backup.after.average,
                feasible if backup.after.feasible is None else backup.after.feasible,
                backup.moves.cost[:, 0],
                interpolation(self.lattice, backup.moves.next, ones),
            )
            for backup in backups
        ]

    def cost_of(self, backups: Sequence[Backup], start: Array, tolerance: float, scales: Array | None) -> Array | None:
        return equation.cost_of(self.model, self.links(backups), start, tolerance, scales)

    def reweighed(self, node: int, backup: Backup, costs: Array, feasible: Array) -> Backup:
        after = backup.moves.values(self.lattice, continuation(self.model, costs, node))[:, 0]
        values, average = self._weighed(node, after)
        return backup._replace(values=values * feasible, after=Averaged(average, 1.0 * feasible))

    def arrivals(self, node: int, backup: Backup, weights: Array) -> Array:
        """The mass at each point after the decisions of cases with these weights. No decision moves the memory."""
        stage = self.chain[node]
        return stage.onto_nodes(self._held.spread_apart(backup.moves.next, weights, stage.count))

    def follow(self, visits: Visits, costs: Array, backups: Sequence[Backup] | None) -> None:
        """Decisions are made in the chain's cases. They are made again, since iteration keeps no controls."""
        model, graph = self.model, self.model.graph
        backup_at, rng = partial(self.backup, costs, with_controls=True), np.random.default_rng(0)
        backups = [backup_at(node) for node in range(graph.size)] if graph.cyclic else None
        every = max(graph.size // _SAMPLED_NODES, 1) | 1  # odd, so as not to keep step with a day or a year

        def onward(node: int, backup: Backup, mass: Array) -> Array:
            return self.arrivals(node, backup, backup.after.average.spread(mass))

        if backups:
            steps = [partial(onward, node, backup) for node, backup in enumerate(backups)]
            visits.mass = visits_of(model, steps, visits.start, ROUGHLY / model.duration)
        visits.turnover = 0.0
        for node in reversed(graph.backward_order) if graph.backward_order else range(graph.size):
            backup = backups[node] if backups else backup_at(node)
            weights = backup.after.average.spread(visits.mass[node] * (costs[node] < INFEASIBLE))
            weights[weights <= UNVISITED] = 0.0
            visits.turnover += float(weights @ np.abs(backup.moves.cost[:, 0]))
            visits.count(node, backup.moves.next, backup.controls, weights)
            if node % every == every // 2:
                # Evenly spread draws first: sorting every case of a large chain would cost more than deciding them.
                marks = np.cumsum(weights).searchsorted((np.arange(_DRAWN) + rng.random()) / _DRAWN * weights.sum())
                drawn = backup.moves.next[marks[marks < len(weights) * weights.any()]]
                visits.sample(node, drawn, np.full(len(drawn), every * weights.sum() / _DRAWN))
            for child, chance in () if backups else graph.successors[node].items():
                visits.mass[child] += model.discount * chance * self.arrivals(node, backup, weights)

    @cached_property
    def memory_visits(self) -> Array:
        return visits_to(self.chain)

    def case(self, node: int, backup: Backup, index: int) -> tuple[Any, ...]:
        model, (state, case) = self.model, divmod(index, self.chain[node].count)
        noise = self.seen(node)[[case], : model.base.noises.size]
        return model.base, model.timeline.nodes[node], self._others[[state], : model.held], noise

    def extrapolations(self, node: int, backup: Backup) -> int:
        short = self.guarded is self.lattice and bool(self.memories.beyond(self.chain[node].reach).any())
        return super().extrapolations(node, backup) + short
