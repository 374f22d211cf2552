"""Where a grid's policy goes: the expected discounted number of visits to each grid point.

Algorithm: on a finite horizon, one pass forward. On a cycle, the initial state's mass is pushed through
the policy's chain in Gauss-Seidel sweeps, and what is left is summed as a geometric tail.

Invariant: the visits counted, plus the visits that the waiting mass will make, are the total.
"""

import numpy as np

from ...arrays import Array
from ...jit import no_allocation, part
from ...model.model import Model
from ...search.lattice import Lattice
from ...search.table import INFEASIBLE
from ..particles import resample
from . import krylov
from .chain import rescale

UNVISITED = 1e-13  # fewer visits than this, times their importance, are none
SAMPLE = 96  # next states kept over all nodes
ROUGHLY = 0.03  # the visits steer refinement, which needs no more than this
_IMPORTANT = 100.0  # a point whose |W| is over this many times the objective counts in proportion
_MOST_SWEEPS = 200
_SLOWEST_DECAY = 1 - 1e-12  # keeps the tail finite, which the duration then caps


class Visits:
    """A tally that begins at the initial state. `BellmanOperator.follow` fills it in."""

    def __init__(self, model: Model, lattice: Lattice, costs: Array, objective: float) -> None:
        self.model, self.lattice, initial = model, lattice, model.states.initial
        #: Nodes by points: the visits that are the initial state itself, and all the visits.
        self.start = np.outer(model.graph.initial, lattice.spread(initial[None], np.ones(1)))
        self.mass = self.start.copy()
        sizes = np.where(costs < INFEASIBLE, np.abs(costs), 0.0).max(axis=0)
        #: 1 at most points, and more where W is so large that the rarest visits matter.
        self.importance = np.maximum(sizes / (_IMPORTANT * abs(objective) or np.inf), 1.0)
        #: A sample of (node, next states, discounted weights).
        self.reached: list[tuple[int, Array, Array]] = []
        #: A box around every next state that has weight; the weight that is off the grid, and in how many decisions.
        self.box, self.beyond, self.extrapolations = np.array([initial, initial], dtype=float), 0.0, 0
        #: The expected discounted sum of |stage cost|, if the operator counts it.
        self.turnover: float | None = None
        self._control_sums = np.zeros(model.controls.size)

    @property
    def control_sizes(self) -> Array:
        """The mean magnitude of each control."""
        return self._control_sums / self.mass.sum()

    def settle(self, system: krylov.System) -> None:
        """Take the visits of a policy on a cycle from its chain, which is changed in place."""
        if self.importance.max() > 1:
            rescale(system, self.importance)
        counted = _accumulate(system, (self.start * self.importance).ravel(), self.lattice.size, self.model.duration)
        self.mass = counted.reshape(self.start.shape) / self.importance

    def weights(self, mass: Array, chances: Array, rows: Array | slice = slice(None)) -> Array:
        """For each case, from the `mass` at these rows of the grid and the chances of the atoms."""
        weights = mass[:, None] * chances
        return np.where(weights * self.importance[rows, None] > UNVISITED, weights, 0.0).ravel()

    def count(self, node: int, following: Array, controls: Array, weights: Array) -> None:
        """Add the decisions that have weight to the totals."""
        box, following = self.box.copy(), np.ascontiguousarray(following)
        _tally(following, np.ascontiguousarray(controls), weights, box, self._control_sums)
        if self.model.graph.successors[node]:
            self.box = box
            if self.lattice.beyond(box).any():
                beyond = self.lattice.beyond(following) & (weights > 0)
                self.beyond += float(weights[beyond].sum())
                self.extrapolations += int(beyond.sum())

    def sample(self, node: int, following: Array, weights: Array) -> None:
        """Keep a few of these next states in `reached`."""
        graph, states = self.model.graph, self.model.states
        if weights.any() and graph.successors[node]:
            following, weights = following[weights > 0], weights[weights > 0]
            weights = weights * self._importance_at(following)
            following, weights = resample(following, weights, max(8, SAMPLE // graph.size))
            weights = weights / self._importance_at(following)
            # Rounding may leave a next state just outside its bounds, where the model need not be defined.
            self.reached.append((node, following.clip(states.lower, states.upper), weights))

    def _importance_at(self, points: Array) -> Array | float:
        if self.importance.max() == 1:
            return 1.0
        return np.maximum(self.lattice.interpolate(self.importance, points), 1.0)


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
            if waiting[base + i] <= UNVISITED:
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
        if last_sum and change * left * duration <= ROUGHLY * (counted + tail * fresh_sum):
            break
        last_sum = fresh_sum
    for i in range(size):
        total[i] += tail * fresh[i] + waiting[i]
