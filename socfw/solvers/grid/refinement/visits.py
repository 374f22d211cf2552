"""Where a grid's policy goes: the expected discounted number of visits to each grid point.

Algorithm: on a finite horizon, one pass forward. On a cycle, the initial state's mass is pushed through
the policy's chain in Gauss-Seidel sweeps, and what is left is summed as a geometric tail.

Invariant: the visits counted, plus the visits that the waiting mass will make, are the total.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ....ambiguity.moves import LONGER, ROOT
from ....arrays import Array
from ....jit import no_allocation, part
from ....search.lattice import Lattice
from ....search.table import INFEASIBLE
from ...particles import resample
from .. import krylov
from ..bellman import Backup, BellmanOperator
from ..chain import Moves, assemble, rescale
from ..iteration import FixedPoint
from ..memory.operator import MemoryOperator
from ..memory.visits import visits_of
from ..moves import MovesOperator, discounted_sum

_UNVISITED = 1e-13  # fewer visits than this, times their importance, are none
_IMPORTANT = 100.0  # a point whose |W| is over this many times the objective counts in proportion
_SAMPLE = 96  # next states kept over all nodes of a cycle
_DRAWN, _SAMPLED_NODES = 2 * _SAMPLE, 60
_ROUGHLY = 0.03  # the visits steer refinement, which needs no more than this
_MOST_SWEEPS = 200
_SLOWEST_DECAY = 1 - 1e-12  # keeps the tail finite, which the duration then caps


@dataclass
class Visits:
    """`mass` is nodes by points, and `start` the part of it that is the initial state itself.

    `reached` is a sample of (node, next states, discounted weights) on a cycle. `box` holds every next
    state that has weight, of which `beyond` lies off the grid, in `extrapolations` decisions.
    `importance` is 1 at most points, and more where W is so large that the rarest visits matter.
    """

    mass: Array
    start: Array
    box: Array
    control_sizes: Array
    importance: Array
    reached: list[tuple[int, Array, Array]] = field(default_factory=list)
    beyond: float = 0.0
    extrapolations: int = 0
    #: On a chain: the expected discounted sum of |stage cost|.
    turnover: float = 0.0


def find_visits(operator: BellmanOperator, found: FixedPoint, objective: float) -> Visits:
    model, lattice, graph = operator.model, operator.lattice, operator.model.graph
    initial = model.states.initial
    start = np.outer(graph.initial, lattice.spread(initial[None], np.ones(1)))
    sizes = np.where(found.costs < INFEASIBLE, np.abs(found.costs), 0.0).max(axis=0)
    importance = np.maximum(sizes / (_IMPORTANT * abs(objective) or np.inf), 1.0)
    visits = Visits(start.copy(), start, np.array([initial, initial]), np.zeros(model.controls.size), importance)
    if isinstance(operator, MovesOperator):
        _follow_moves(visits, operator, found)
    elif isinstance(operator, MemoryOperator):
        _follow_memory(visits, operator, found)
    elif graph.backward_order:
        for node in reversed(graph.backward_order):
            rows = np.flatnonzero(visits.mass[node] * importance > _UNVISITED)
            if len(rows):
                backup = operator.backup_at(operator.table(found.costs, node), node, lattice.points[rows])
                flow = lattice.spread(*_note(visits, operator, node, rows, backup))
                for child, chance in graph.successors[node].items():
                    visits.mass[child] += model.discount * chance * flow * (found.costs[child] < INFEASIBLE)
    else:
        backups = found.backups or [operator.backup(found.costs, node) for node in range(graph.size)]
        inside = [Moves(b.moves.cost, b.moves.next.clip(lattice.lower, lattice.upper)) for b in backups]
        system = assemble(model, lattice, inside, [backup.chances for backup in backups])[0]
        if importance.max() > 1:
            rescale(system, importance)
        counted = _accumulate(system, (start * importance).ravel(), lattice.size, model.duration)
        visits.mass = counted.reshape(start.shape) / importance
        for node, backup in enumerate(backups):
            _sample(visits, operator, node, *_note(visits, operator, node, slice(None), backup))
    visits.control_sizes /= visits.mass.sum()
    return visits


def _follow_moves(visits: Visits, operator: MovesOperator, found: FixedPoint) -> None:
    """Decisions read C, so the visits are to its rows. `reached` is filled with or without a cycle."""
    model, lattice, nodes = operator.model, operator.lattice, operator.model.graph.size
    backups = [operator.row_at(found.costs, ROOT, model.states.initial[None])]
    backups += [operator.backup(found.costs, nodes + node) for node in range(nodes)]
    moves = operator.chain([_stopped_at_the_edge(lattice, backup) for backup in backups])[0]
    mass = discounted_sum(moves[1:].T, moves[[0]].toarray()[0], _ROUGHLY / lattice.size / model.duration)
    mass = np.nan_to_num(mass).clip(0, LONGER * model.duration).reshape(nodes, -1)
    visits.mass, visits.start = np.vstack([visits.start, mass]), np.vstack([visits.start, 0 * mass])
    flows: dict[int, list[tuple[Array, Array]]] = {}
    for weights, backup in zip([np.ones(1), *mass], backups):
        rows, ones = slice(len(weights)), np.ones((nodes, lattice.size))
        for branch, chances in zip(*backup.after):
            weighed = branch.backup._replace(chances=weights[:, None] * chances)
            flows.setdefault(branch.node, []).append(_note(visits, operator, branch.node, rows, weighed, ones))
    for node, parts in flows.items():
        _sample(visits, operator, node, *map(np.concatenate, zip(*parts)))


def _stopped_at_the_edge(lattice: Lattice, backup: Backup) -> Backup:
    branches = []
    for branch in backup.after.branches:
        moves = Moves(branch.backup.moves.cost, branch.backup.moves.next.clip(lattice.lower, lattice.upper))
        branches.append(branch._replace(backup=branch.backup._replace(moves=moves)))
    return backup._replace(after=backup.after._replace(branches=branches))


def _follow_memory(visits: Visits, operator: MemoryOperator, found: FixedPoint) -> None:
    """Decisions are made in the chain's cases. `reached` is filled with or without a cycle."""
    model, graph = operator.model, operator.model.graph
    backup_at, rng = partial(operator.backup, found.costs, with_controls=True), np.random.default_rng(0)
    backups = [backup_at(node) for node in range(graph.size)] if graph.cyclic else None
    every = max(graph.size // _SAMPLED_NODES, 1) | 1  # odd, so as not to keep step with a day or a year

    def onward(node: int, backup: Backup, mass: Array) -> Array:
        return operator.arrivals(node, backup, backup.after.average.spread(mass))

    if backups:
        steps = [partial(onward, node, backup) for node, backup in enumerate(backups)]
        visits.mass = visits_of(model, steps, visits.start, _ROUGHLY / model.duration)
    for node in reversed(graph.backward_order) if graph.backward_order else range(graph.size):
        backup = backups[node] if backups else backup_at(node)
        weights = backup.after.average.spread(visits.mass[node] * (found.costs[node] < INFEASIBLE))
        weights[weights <= _UNVISITED] = 0.0
        visits.turnover += float(weights @ np.abs(backup.moves.cost[:, 0]))
        _count(visits, operator, node, backup, weights)
        if node % every == every // 2:
            # Evenly spread draws first: sorting every case of a large chain would cost more than deciding them.
            marks = np.cumsum(weights).searchsorted((np.arange(_DRAWN) + rng.random()) / _DRAWN * weights.sum())
            drawn = backup.moves.next[marks[marks < len(weights) * weights.any()]]
            _sample(visits, operator, node, drawn, np.full(len(drawn), every * weights.sum() / _DRAWN))
        for child, chance in () if backups else graph.successors[node].items():
            visits.mass[child] += model.discount * chance * operator.arrivals(node, backup, weights)


def _sample(visits: Visits, operator: BellmanOperator, node: int, following: Array, weights: Array) -> None:
    lattice, graph = operator.lattice, operator.model.graph
    if len(weights) and graph.successors[node]:
        weights = weights * _importance_at(lattice, visits.importance, following)
        following, weights = resample(following, weights, max(8, _SAMPLE // graph.size))
        weights = weights / _importance_at(lattice, visits.importance, following)
        # Rounding may leave a next state just outside its bounds, where the model need not be defined.
        visits.reached.append((node, following.clip(operator.model.states.lower, operator.model.states.upper), weights))


def _importance_at(lattice: Lattice, importance: Array, points: Array) -> Array | float:
    return 1.0 if importance.max() == 1 else np.maximum(lattice.interpolate(importance, points), 1.0)


def _note(
    visits: Visits, operator: BellmanOperator, node: int, rows: Array | slice, backup: Backup, mass: Array | None = None
) -> tuple[Array, Array]:
    """Add the decisions at one node's `rows` to the totals. Returns the next states that count, and their weights."""
    weights = (visits.mass if mass is None else mass)[node, rows, None] * backup.chances
    counts = (weights * visits.importance[rows, None] > _UNVISITED).ravel()
    weights = np.where(counts, weights.ravel(), 0.0)
    _count(visits, operator, node, backup, weights)
    return backup.moves.next[counts], weights[counts]


def _count(visits: Visits, operator: BellmanOperator, node: int, backup: Backup, weights: Array) -> None:
    """Add the cases that have weight to the totals."""
    box, following = np.array(visits.box, dtype=float), np.ascontiguousarray(backup.moves.next)
    _tally(following, np.ascontiguousarray(backup.controls), weights, box, visits.control_sizes)
    if operator.model.graph.successors[node]:
        visits.box = box
        if operator.lattice.beyond(box).any():
            beyond = operator.lattice.beyond(following) & (weights > 0)
            visits.beyond += float(weights[beyond].sum())
            visits.extrapolations += int(beyond.sum())


@no_allocation
def _tally(following: Array, controls: Array, weights: Array, box: Array, sizes: Array) -> None:
    for k in range(following.shape[1]):
        low, high = box[0, k], box[1, k]
        for i in range(len(weights)):
            if weights[i] > 0:
                low, high = min(low, following[i, k]), max(high, following[i, k])
        box[0, k], box[1, k] = low, high
    for k in range(len(sizes)):
        total = 0.0
        for i in range(len(weights)):
            if weights[i] > 0 and not np.isnan(controls[i, k]):
                total += weights[i] * abs(controls[i, k])
        sizes[k] += total


@part
def _push(system: krylov.System, waiting: Array, visited: Array, outflow: Array, duration: float) -> None:
    """One Gauss-Seidel sweep, up and down: each point's waiting mass is counted, and passed on."""
    points = len(outflow)
    for node in range(len(system.edge_starts) - 1):
        base, stay = node * points, 0.0
        for e in range(system.edge_starts[node], system.edge_starts[node + 1]):
            stay = system.edge_weights[e] if system.edge_targets[e] == node else stay
        for i in range(points):
            outflow[i] = 0.0
        for turn in range(2 * points if stay else points):
            i = turn if turn < points else 2 * points - 1 - turn
            if waiting[base + i] <= _UNVISITED:
                continue
            own, first, last = 0.0, system.starts[base + i], system.starts[base + i + 1]
            for e in range(first, last):
                own = system.chances[e] if system.columns[e] == i else own
            mass = waiting[base + i] / (1 - stay * min(own, 1.0))
            visited[base + i] += min(mass, duration * waiting[base + i])
            for e in range(first, last):
                outflow[system.columns[e]] += mass * system.chances[e]
                waiting[base + system.columns[e]] += stay * mass * system.chances[e]
            waiting[base + i] = 0.0
        for e in range(system.edge_starts[node], system.edge_starts[node + 1]):
            if system.edge_targets[e] != node:
                for i in range(points):
                    waiting[system.edge_targets[e] * points + i] += system.edge_weights[e] * outflow[i]


def _accumulate(system: krylov.System, waiting: Array, points: int, duration: float) -> Array:
    """Sweep until little mass waits, or each sweep looks like the last; then sum the geometric tail."""
    total, fresh, last = np.zeros((3, len(waiting)))
    _sweep_on(system, waiting, total, (fresh, last), np.empty(points), duration)
    return total


@no_allocation
def _sweep_on(
    system: krylov.System, waiting: Array, total: Array, sweeps: tuple[Array, Array], outflow: Array, duration: float
) -> None:
    size, (fresh, last) = len(waiting), sweeps
    counted = last_sum = tail = 0.0
    for _ in range(_MOST_SWEEPS):
        last, fresh = fresh, last
        for i in range(size):
            fresh[i] = 0.0
        _push(system, waiting, fresh, outflow, duration)
        fresh_sum = left = change = 0.0
        for i in range(size):
            total[i] += fresh[i]
            fresh_sum, left = fresh_sum + fresh[i], left + waiting[i]
        counted += fresh_sum
        if not fresh_sum > 0:
            break
        for i in range(size if last_sum else 0):
            change += abs(fresh[i] / fresh_sum - last[i] / last_sum)
        ratio = min(fresh_sum / last_sum, _SLOWEST_DECAY) if last_sum else 0.0
        tail = min(ratio / (1 - ratio), left * duration / fresh_sum)
        if last_sum and change * left * duration <= _ROUGHLY * (counted + tail * fresh_sum):
            break
        last_sum = fresh_sum
    for i in range(size):
        total[i] += tail * fresh[i] + waiting[i]
