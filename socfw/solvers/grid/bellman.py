"""The Bellman operator on a grid.

One `backup` at a node has three steps. `table` holds the discounted W of the nodes that follow. `decide` gives that
table to the node's search, which finds the best controls at each grid point under each atom of the noise. `weighed`
averages the costs of those decisions with the belief's probabilities.

Two subclasses change the steps: `MemoryOperator` under a process, and `MovesOperator` where a belief weighs the next
node too. `solver.py` picks the class. Iteration, refinement and the policy use only the methods that are here.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...model.model import Model
from ...search.effort import Effort
from ...search.lattice import Lattice
from ...search.sweep import Results
from ...search.table import BIG_M, INFEASIBLE, LEAST_SHORTFALL, Table, snapped
from ..particles import resample
from .chain import Moves, assemble, chain_cost, continuation
from .reach import guarded_part
from .splines import Filled
from .stages import searches
from .visits import UNVISITED, Visits

# A knot on the grid's edge where the cost is infinite stands for the state this share of a cell inside.
_JUST_INSIDE = 1e-3
_FRACTION = 1e-5  # an integer state further than this from an integer is the model's fault


class Backup(NamedTuple):
    """The operator at one node: the new W, and the decisions and probabilities behind it.

    An infeasible point has probabilities of zero, and NaN for its controls.
    """

    values: Array
    moves: Moves
    chances: Array
    controls: Array
    after: Any = None  # the step between the decisions and W, with a process's memory or with weighed moves


class Probe(NamedTuple):
    """States off the grid that the policy visits, their discounted weights, and T W there for one row of W."""

    row: int
    states: Array
    weights: Array
    values: Array


def in_own_sense(model: Model, costs: Array) -> Array:
    """Costs as the user sees them: in the problem's sense, and infinite where there is no feasible policy."""
    return model.sign * np.where(costs >= INFEASIBLE, np.inf, costs) + 0.0


class BellmanOperator:
    """(T W)(x) = rho over the noise of [best over the controls of objective + discount W(next state)].

    Call it on an array of `shape`, in the problem's own sense: W at the points of `grid`, with a
    leading axis for the node if there are several. It is monotone, and a contraction with the
    discount as modulus, wherever it does not extrapolate. An infinite cost marks a state to avoid.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], lattice: Lattice, programs: bool, effort: Effort
    ) -> None:
        self.model, self.beliefs, self.lattice, self.programs, self.effort = model, beliefs, lattice, programs, effort
        self.searches = self._searches()
        self.grid = dict(zip(model.states.labels, lattice.axes))
        self.shape = (model.graph.size,) * (model.graph.size > 1) + lattice.shape
        #: The lower, then the upper edges at which the cost was found to be infinite, as -log 0 is.
        self.singular = np.zeros((2, model.states.size), dtype=bool)

    @property
    def rows(self) -> int:
        """How many values are stored at each point: W at each node."""
        return self.model.graph.size

    @cached_property
    def ray_axis(self) -> int:
        """The one axis that every node's local search moves on, or -1."""
        axes = {search.axis if search.can_be_local else -1 for search in self.searches}
        return axes.pop() if len(axes) == 1 else -1

    @property
    def refinable(self) -> int:
        """How many of the leading axes are interpolated, and so are refined where W bends."""
        return len(self.lattice.axes)

    @property
    def order(self) -> list[int] | None:
        """The rows, each after those that it reads. None if there is a cycle."""
        return self.model.graph.backward_order

    @property
    def duration(self) -> float:
        """The most discounted stages over which a residual can add up."""
        return self.model.duration

    @cached_property
    def by_vertices(self) -> bool:
        """Whether every stage is decided among its vertices, so that W is piecewise linear."""
        return False

    @property
    def checked_on_paths(self) -> bool:
        """Whether residuals are measured along simulated paths. On a cycle those are long, and `probes` serve."""
        return not self.model.graph.cyclic

    @property
    def needs_atoms(self) -> bool:
        """Whether a continuous noise enters through the beliefs' atoms, and so has their error."""
        return True

    def held_share(self) -> float:
        """The share of the stages in which a process's noise must be held to its usual range to leave a decision."""
        return 0.0

    def warn_of_held_noise(self) -> None:
        """Only a process's noise is ever held."""

    def filled(self) -> Filled | None:
        """How a policy should read W between the knots, if not by straight lines."""
        return None

    def stage_search(self, node: int) -> Any:
        """The node's search in terms of what is `observed`."""
        return self.searches[node]

    def observed(self, node: int, states: Array, noises: Array) -> Array:
        return noises

    def continuation(self, costs: Array, node: int) -> Array:
        return continuation(self.model, costs, node)

    def _searches(self) -> list[Any]:
        return searches(self.model, self.lattice, self.programs, self.effort.avoid_undefined)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.beliefs, self.lattice, self.programs, self.effort
        return type(self), arguments, {"singular": self.singular}

    def on(self, lattice: Lattice, effort: Effort | None = None) -> "BellmanOperator":
        return type(self)(self.model, self.beliefs, lattice, self.programs, effort or self.effort)

    def __call__(self, values: Any) -> Array:
        try:
            costs = self.model.sign * np.broadcast_to(np.asarray(values, dtype=float), self.shape)
        except (TypeError, ValueError):
            raise SocfwError(f"The Bellman operator takes an array of shape {self.shape}.") from None
        if not (costs > -np.inf).all():
            raise SocfwError("The values given to the Bellman operator hold NaN, or an infinite gain.")
        costs = np.minimum(costs, BIG_M).reshape(self.model.graph.size, -1)
        improved = [self.backup(costs, node).values for node in range(len(costs))]
        return in_own_sense(self.model, np.reshape(improved, self.shape))

    def table(self, costs: Array, node: int, local: bool = False) -> Table:
        """What follows `node`. With `local`, it is searched as if convex: the caller must check that at the end."""
        return self.searches[node].tabulate(self.lattice, self.continuation(costs, node), assume_convex=local)

    def decide(self, table: Table, node: int, states: Array, incumbent: Array | None = None) -> Results:
        """The best decisions at these states, under every atom."""
        self.effort.check_limit()
        atoms = self.beliefs[node].atoms
        return self.searches[node].minimise(
            self.lattice, table, states, atoms, crossed=True, effort=self.effort, incumbent=incumbent
        )

    def backup(self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None) -> Backup:
        """W at this node's grid points, from the `costs` of the nodes that follow, with the decisions that give it."""
        return self.backup_at(self.table(costs, node, local), node, self.lattice.points, incumbent)

    def backup_values(self, costs: Array, node: int) -> tuple[Array, int]:
        """A backup's values alone, and its `extrapolations`."""
        backup = self.backup(costs, node)
        return backup.values, self.extrapolations(node, backup)

    def backup_at(self, table: Table, node: int, states: Array, incumbent: Array | None = None) -> Backup:
        """A backup at any states, against a table that is already made."""
        return self.weighed(node, states, self.decided_at(table, node, states, incumbent))

    def values_at(self, costs: Array, node: int, states: Array) -> Array:
        """T W off the grid."""
        return self.backup_at(self.table(costs, node), node, states).values

    def decided_at(self, table: Table, node: int, states: Array, incumbent: Array | None = None) -> Results:
        """`decide`, less any infeasibility that is only rounding."""
        decide = partial(self.decide, table, node)
        return self.mended(decide, table, states, decide(states, incumbent))

    def weighed(self, node: int, states: Array, found: Results) -> Backup:
        """Averages the decisions' costs by the belief. The infeasible cases of `found` are given a value of zero."""
        belief = self.beliefs[node]
        stencil = self.searches[node].stencil if self.programs else None
        values = found.value.reshape(len(states), -1)
        infeasible = None
        if values.max() >= INFEASIBLE:
            worst = (values if belief.probabilities is None else values[:, belief.probabilities > 0]).max(axis=1)
            infeasible, void = worst >= INFEASIBLE, found.value >= INFEASIBLE
            found.value[void] = found.cost[void] = 0.0
            found.controls[void], found.next[void] = np.nan, np.repeat(states, values.shape[1], axis=0)[void]
        chances = belief.weigh(values) if belief.probabilities is None else belief.probabilities
        average = np.einsum("ij,ij->i" if chances.ndim == 2 else "ij,j->i", values, chances)
        if infeasible is not None:
            chances = np.where(infeasible[:, None], 0.0, chances)
            average[infeasible] = np.where(worst == np.inf, 0.0, worst)[infeasible].clip(LEAST_SHORTFALL * BIG_M)
        return Backup(average, Moves(found.cost.reshape(values.shape), found.next, stencil), chances, found.controls)

    def mended(self, decide: Callable[[Array], Results], table: Table, states: Array, found: Results) -> Results:
        """What `decide` found at these states, less the infeasibility that is only rounding or an edge."""
        if len(table.shortfalls):
            # A decision may end a rounding error into an infeasible cell, where the policy's chain must not follow it.
            origins = np.repeat(states, len(found.value) // len(states), axis=0)
            found.next[:] = snapped(self.lattice, table.slack, origins, found.next)
        if found.value.max() >= INFEASIBLE:
            self._step_inside(decide, states, found)
        return found

    def _step_inside(self, decide: Callable[[Array], Results], states: Array, found: Results) -> None:
        """Replace the infinite cases on the grid's edge by those just inside it.

        Left infinite, such an edge would rule out its whole cell; and where the state can only drift
        toward it, as a cake does, then the next cell, and so on to the last.
        """
        lattice, count = self.lattice, len(states)
        edges = (states == np.array([lattice.lower, lattice.upper])[:, None]) & ~self.model.states.integer
        steps = _JUST_INSIDE * lattice.edge_cells * [[1], [-1]]
        faces = np.eye(steps.size, dtype=bool).reshape(-1, *steps.shape)
        for face in itertools.chain(faces, [np.ones(steps.shape, dtype=bool)]):
            shift = (edges * (face * steps)[:, None]).sum(axis=0)
            rows = np.flatnonzero(shift.any(axis=1) & (found.value.reshape(count, -1) == np.inf).any(axis=1))
            if self.programs or not len(rows):
                continue
            inside = decide(states[rows] + shift[rows])
            mended = inside.value.reshape(len(rows), -1).max(axis=1) < INFEASIBLE
            inside.controls[:] = np.nan
            for array, replacement in zip(found, inside):
                array.reshape(count, -1)[rows[mended]] = replacement.reshape(len(rows), -1)[mended]
            if mended.any() and not face.all():
                self.singular |= face

    def convex(self, costs: Array) -> bool:
        """Whether every node's costs are finite, and convex along the one axis that local searches move on."""
        return self.ray_axis >= 0 and costs.max() < INFEASIBLE and self.lattice.is_convex(costs, self.ray_axis)

    def local_is_exact(self, costs: Array) -> bool:
        return all(not search.can_be_local or self.table(costs, n).convex for n, search in enumerate(self.searches))

    def cost_of(self, backups: Sequence[Backup], start: Array, tolerance: float, scales: Array | None) -> Array | None:
        """W when these decisions and probabilities are kept for ever. None if the equation was not solved."""
        moves, chances = [backup.moves for backup in backups], [backup.chances for backup in backups]
        return chain_cost(self.model, self.lattice, moves, chances, start, tolerance, scales)

    def reweighed(self, node: int, backup: Backup, costs: Array, feasible: Array) -> Backup:
        """The same decisions, followed by `costs`, under the probabilities that the belief then gives."""
        values = backup.moves.values(self.lattice, self.continuation(costs, node))
        chances = self.beliefs[node].weigh(values) * feasible[:, None]
        return backup._replace(values=np.einsum("ij,ij->i", values, chances), chances=chances)

    def kept_inside(self, costs: Array, node: int, backup: Backup) -> Backup:
        """The same decisions, stopped at the grid's edge and charged what `costs` extrapolate past it.

        Extrapolation has negative weights, so the linear equation of a policy that runs off the grid
        can make running off look ever better. This chain is a proper one, with the same fixed point.
        """
        lattice, moves, states = self.lattice, backup.moves, self.model.states
        if lattice.covers(states.lower, states.upper) or not lattice.beyond(moves.next).any():
            return backup
        table, inside = self.table(costs, node, True).values, np.clip(moves.next, lattice.lower, lattice.upper)
        excess = lattice.interpolate(table, moves.next) - lattice.interpolate(table, inside)
        return backup._replace(moves=Moves(moves.cost + excess.reshape(moves.cost.shape), inside))

    def follow(self, visits: Visits, costs: Array, backups: Sequence[Backup] | None) -> None:
        """Count where the policy of these costs goes. `backups` are its decisions, if they were kept."""
        model, lattice, graph = self.model, self.lattice, self.model.graph
        if graph.backward_order:
            for node in reversed(graph.backward_order):
                rows = np.flatnonzero(visits.mass[node] * visits.importance > UNVISITED)
                if len(rows):
                    backup = self.backup_at(self.table(costs, node), node, lattice.points[rows])
                    weights = visits.weights(visits.mass[node, rows], backup.chances, rows)
                    visits.count(node, backup.moves.next, backup.controls, weights)
                    flow = lattice.spread(backup.moves.next[weights > 0], weights[weights > 0])
                    for child, chance in graph.successors[node].items():
                        visits.mass[child] += model.discount * chance * flow * (costs[child] < INFEASIBLE)
            return
        backups = backups or [self.backup(costs, node) for node in range(graph.size)]
        inside = [self._stopped_at_the_edge(backup.moves) for backup in backups]
        visits.settle(assemble(model, lattice, inside, [backup.chances for backup in backups])[0])
        for node, backup in enumerate(backups):
            weights = visits.weights(visits.mass[node], backup.chances)
            visits.count(node, backup.moves.next, backup.controls, weights)
            visits.sample(node, backup.moves.next, weights)

    def _stopped_at_the_edge(self, moves: Moves) -> Moves:
        return Moves(moves.cost, moves.next.clip(self.lattice.lower, self.lattice.upper))

    def probes(self, visits: Visits, costs: Array) -> list[Probe]:
        """T W at the initial state, and at the states that decisions on the grid lead to."""
        model, probes = self.model, []
        arrivals = {node: [(model.states.initial[None], np.array([p]))] for node, p in model.graph.starts.items()}
        for node, states, weights in visits.reached:
            for child, chance in model.graph.successors[node].items():
                arrivals.setdefault(child, []).append((states, model.discount * chance * weights))
        for node, groups in arrivals.items():
            states, weights = map(np.concatenate, zip(*groups))
            if len(groups) > 2:
                states, weights = resample(states, weights, 2 * len(groups[-1][0]))
            probes.append(Probe(node, states, weights, self.values_at(costs, node, states)))
        return probes

    def case(self, node: int, backup: Backup, index: int) -> tuple[Any, ...]:
        """The model, the node, the state and the noise of one of a backup's decisions."""
        state, atom = divmod(index, backup.moves.cost.shape[1])
        return self.model, node, self.lattice.points[state][None], self.beliefs[node].atoms[atom][None]

    def extrapolations(self, node: int, backup: Backup) -> int:
        """How many decisions read the cost-to-go beyond the grid. Also refuses a fractional integer state."""
        states, following = self.model.states, backup.moves.next
        if states.integer.any():
            whole = following[:, states.integer]
            if (fractional := (np.abs(whole - np.rint(whole)) > _FRACTION).any(axis=1)).any():
                model, *case = self.case(node, backup, int(fractional.argmax()))
                model.step(*case, backup.controls[fractional][:1])
        if self.guarded is None or not self.model.graph.successors[node]:
            return 0
        return int(self.guarded.beyond(following[:, : len(self.guarded.axes)]).sum())

    @cached_property
    def guarded(self) -> Lattice | None:
        return guarded_part(self.model, self.lattice)
