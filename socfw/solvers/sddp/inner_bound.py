"""A bound from above, by an inner approximation of each convex cost-to-go.

Algorithm: each node has some states that it may pass on, with a value U for each. A stage must land in their convex
hull, and pays the cheapest mixture of their values. Without a cycle, one pass backward sets U. On a cycle, policy
iteration seeks its fixed point.

Invariant: for any U, if one step raises no value by more than e, then U + e * duration is above the true cost at each
of these states, and by convexity the mixtures are above it between them.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...ambiguity.base import Belief
from ...ambiguity.moves import LONGER, ROOT, Successors, successors_of, weighs_moves
from ...arrays import Array
from ...errors import SocfwError
from ...model.model import Model
from ...programs.resolver import Resolver
from .cuts import Cuts, state_key
from .first_bounds import reachable_boxes
from .gap import Visit

TOLERANCE = 1e-6  # of the objective: what the stage solvers' answers may add up to
_MOST_CORNERED = 6  # states: a box in more has too many corners, and only its two ends are taken
# Stage solves for one pass, in the simplex kernel and outside it, and the fewest and most states for one node.
_KERNEL_SOLVES, _OTHER_SOLVES, _FEWEST, _MOST = 100_000, 1500, 8, 600
_MOST_CANDIDATES = 2000  # states at one node from which those are picked
_MOST_ROUNDS, _USUAL_ROUNDS = 12, 4
_SHARE_OF_TRAINING = 0.25  # what a bracket may cost, where it is only tried as a reason to stop


class _Step(NamedTuple):
    """The cost that follows one state, and its slopes in the U of each successor."""

    value: float
    mixtures: dict[int, Array]


class _Hulls:
    def __init__(self, model: Model, beliefs: Sequence[Belief], cuts: Sequence[Cuts], points: dict[int, Array]) -> None:
        self.model, self.beliefs, self.cuts, self.points = model, beliefs, cuts, points
        self.values = {node: np.asarray(cuts[node].heights(states), dtype=float) for node, states in points.items()}
        self._resolvers: dict[int, Resolver] = {}

    def set(self, node: int, values: Array) -> None:
        """A state with no finite value leaves the hull."""
        finite = np.isfinite(values)
        self.points[node], self.values[node] = self.points[node][finite], values[finite]
        self._resolvers.pop(node, None)

    def _resolver(self, node: int) -> Resolver:
        if node not in self._resolvers:
            program, values = self.cuts[node].program, self.values.get(node, np.empty(0))
            count, size = len(values), self.model.states.size
            self._resolvers[node] = resolver = Resolver(program, values, np.zeros(count), np.ones(count))
            shares = program.width + np.arange(count)
            for k in range(size * (node in self.points)):
                row = np.r_[-1.0, self.points[node][:, k]][None]
                resolver.add_rows(np.r_[program.next.start + k, shares], row, np.zeros(1), np.zeros(1))
            if node in self.points:
                resolver.add_rows(shares, np.ones((1, count)), np.ones(1), np.ones(1))
        return self._resolvers[node]

    def step(self, ahead: Successors, state: Array) -> _Step:
        answers = []
        for child, belief in zip(ahead.moves, ahead.beliefs):
            if child in self.points and not len(self.points[child]):
                return _Step(np.inf, {})
            try:
                answers.append(self._resolver(child).solve(np.tile(state, (len(belief.atoms), 1)), belief.atoms))
            except SocfwError:
                return _Step(np.inf, {})
        total, mixtures = 0.0, {}
        for child, found, chances in zip(ahead.moves, answers, ahead.at_one_state([a.values for a in answers])):
            total += float(chances @ found.values)
            mixtures[child] = chances @ found.points[:, self.cuts[child].program.width :]
        return _Step(total, mixtures)

    def steps(self, node: int) -> list[_Step]:
        ahead = successors_of(self.model, self.beliefs, node)
        return [self.step(ahead, state) for state in self.points[node]]

    def evaluate(self, steps: dict[int, list[_Step]]) -> None:
        """U becomes the cost of keeping these mixtures for ever."""
        firsts = dict(zip(steps, np.cumsum([0, *(len(found) for found in steps.values())]).tolist()))
        every = [step for found in steps.values() for step in found]
        moves = sparse.lil_array((len(every), len(every)))
        for row, step in enumerate(every):
            for child in step.mixtures.keys() & firsts.keys():
                used = np.flatnonzero(step.mixtures[child] > 0)
                moves[row, firsts[child] + used] = step.mixtures[child][used]
        before = np.concatenate([self.values[node] for node in steps])
        rises = np.array([step.value for step in every]) - before
        after = before + np.atleast_1d(sparse.linalg.spsolve((sparse.eye_array(len(every)) - moves).tocsc(), rises))
        for node, first in firsts.items():
            self.set(node, after[first : first + len(steps[node])])

    def settle(self) -> float:
        """On a cycle. Returns the most by which a step raises a value."""
        rounds = 0
        while True:
            steps = {node: self.steps(node) for node in self.points}
            values = {node: np.array([step.value for step in found]) for node, found in steps.items()}
            if not all(np.isfinite(part).all() for part in values.values()):
                for node, part in values.items():
                    self.set(node, part)
                continue
            rises = np.concatenate([values[node] - self.values[node] for node in values])
            size, rounds = max(np.abs(part).max(initial=0.0) for part in values.values()), rounds + 1
            if rounds == _MOST_ROUNDS or np.abs(rises).max(initial=0.0) * self.model.duration <= TOLERANCE * size:
                return float(rises.max(initial=0.0))
            self.evaluate(steps)


def _corners(model: Model, beliefs: Sequence[Belief]) -> dict[int, Array]:
    """For each node, those of a box around what it can pass on, as far as they are finite."""
    layout, found = model.states, {}
    boxes = None if model.bounded and model.graph.cyclic else reachable_boxes(model, beliefs)
    for node, children in enumerate(model.graph.successors):
        if children:
            box = np.array([layout.lower, layout.upper])
            if boxes is not None:
                box = np.array([boxes[list(children), 0].min(axis=0), boxes[list(children), 1].max(axis=0)])
            corners = np.array(list(itertools.product(*box.T))) if layout.size <= _MOST_CORNERED else box
            found[node] = corners[np.isfinite(corners).all(axis=1)]
    return found


def _some(states: list[Array], most: int) -> list[Array]:
    """At most this many, spread evenly through them in the order of their sums."""
    states = sorted(states, key=np.sum)
    return [states[k] for k in np.linspace(0, len(states) - 1, min(most, len(states))).round().astype(int)]


def _with_bends(states: Array, others: Array, held: Cuts, most: int) -> Array:
    """With at most so many of the `others`: first where the cuts' slopes differ most from those at the states so far,
    and once every cut has a state, those nearest to a kink.
    """
    table, both = held.table[held.loaded], np.vstack([states, others])
    if len(others) <= most or not len(table):
        return both[: len(states) + most]
    table = np.vstack([table, held.first_bound * np.eye(1, table.shape[1])])
    heights = table[:, 0] + both @ table[:, 1:].T
    slopes, chosen, doubt = table[heights.argmax(axis=1), 1:], list(range(len(states))), np.full(len(both), np.inf)
    for k in range(len(states) + most):
        if k == len(chosen):
            if not doubt.max() > 0:
                break
            chosen.append(int(doubt.argmax()))
        # A chord between two states is off by less than the change in the state times the change in the slope.
        doubt = np.minimum(doubt, np.einsum("ij,ij->i", both - both[chosen[k]], slopes - slopes[chosen[k]]))
    margins = np.ptp(np.partition(heights, -2, axis=1)[:, -2:], axis=1)
    return both[[*chosen, *np.argsort(margins)[: len(states) + most - len(chosen)]]]


def affordable_points(cuts: Sequence[Cuts], work: int) -> int:
    """For each node, beside a training that has cut at `work` states. It is 0 if so few could prove nothing."""
    model = cuts[0].model
    most = min(int(_SHARE_OF_TRAINING * work / len(cuts) / (_USUAL_ROUNDS if model.graph.cyclic else 1)), _MOST)
    quick = all(held.resolver.pivoting for held in cuts) and not model.approximate
    return most if quick and most >= _FEWEST**model.states.size else 0


def inner_bound(
    model: Model, beliefs: Sequence[Belief], cuts: Sequence[Cuts], visits: list[Visit], most: int = 0
) -> float:
    """A cost that the optimum does not exceed. `visits` are from an estimate of the gap.

    `most` limits the states at each node, besides the corners.
    """
    graph, points = model.graph, _corners(model, beliefs)
    solves = _KERNEL_SOLVES if all(held.resolver.pivoting for held in cuts) else _OTHER_SOLVES
    cases = sum(len(beliefs[child].atoms) for row in graph.successors for child in row)
    most = most or int(np.clip(solves / max(cases, 1) / (_USUAL_ROUNDS if graph.cyclic else 1), _FEWEST, _MOST))
    by_node: dict[int, list[Array]] = {node: [] for node in points}
    landings: dict[int, list[Array]] = {node: [] for node in points}
    for visit in visits:
        by_node.get(visit.node, []).append(visit.state)
        for node in points.keys() & set(visit.nodes.tolist()):
            landings[node].append(visit.states[visit.nodes == node])
    for node, corners in points.items():
        # Half of the states are where the policy goes, and half where the cost bends.
        met = _some(list({state_key(state): state for state in by_node[node]}.values()), most // 2)
        others = np.unique(np.vstack([cuts[node].visited[:, 1:], *landings[node]]), axis=0)
        others = others[:: 1 + len(others) // _MOST_CANDIDATES]
        states = _with_bends(np.vstack([corners, *met]), others, cuts[node], most - len(met))
        states = states.clip(model.states.lower, model.states.upper)
        points[node] = np.unique(states, axis=0)
    hulls, slack = _Hulls(model, beliefs, cuts, points), 0.0
    if graph.backward_order is None:
        slack = hulls.settle() * model.duration * (LONGER if weighs_moves(beliefs) else 1)
    for node in (node for node in graph.backward_order or [] if node in points):
        hulls.set(node, np.array([step.value for step in hulls.steps(node)]))
    return hulls.step(successors_of(model, beliefs, ROOT), model.states.initial).value + slack
