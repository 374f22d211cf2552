"""SDDP's forward and backward passes."""

import itertools
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...model.model import Model
from ...programs.lowering.stage import Numbers
from .conflict import no_feasible_policy
from .cuts import Cuts, place
from .feasibility import Hopeless, Unbounded, Unsolved
from .gap import Visit, objective_scale, rounding_error

_STRIDES = {1: np.array([0.6180339887]), 2: np.array([0.7548776662, 0.5698402910])}
# The states' and the costs' usual sizes come from this many recent passes: the first ones go to extremes.
_RECENT = 20
# A state's bounds are loose if they span this many times its usual size. Exploring then keeps to `_NEARBY` times it.
_LOOSE, _NEARBY = 1e3, 10.0
# From a state where a stage has no finite optimum, the shares of the way back to try a cut at.
_RETREATS = (0.25, 0.05, 1e-2, 1e-3, 1e-4, 1e-6)
# The most feasibility cuts that one may lead to at once. Around a cycle they can go on for ever.
_MOST_CONSEQUENCES = 200
# The most factors of 4 to go out by, in search of a cut steep enough to bound a stage.
_MOST_EXPANSIONS = 25
SWEEP_POINTS = 16


def _tour(atoms: Array) -> Array:
    """Atoms in nearest-neighbour order, so that one basis serves the next with few pivots."""
    if atoms.shape[1] <= 1 or len(atoms) > 2000:
        return np.argsort(atoms.sum(axis=1))
    order, left = [int(atoms.sum(axis=1).argmin())], np.ones(len(atoms), dtype=bool)
    while len(order) < len(atoms):
        left[order[-1]] = False
        order.append(int(np.where(left, np.abs(atoms - atoms[order[-1]]).sum(axis=1), np.inf).argmin()))
    return np.array(order)


def _pick(chances: Array, draw: float) -> int:
    return min(int(chances.cumsum().searchsorted(draw)), len(chances) - 1)


class Trainer:
    """Adds to `cuts`. One that gains less than `tolerance` of the objective, spread over the stages, is left out."""

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], cuts: list[Cuts], rng: np.random.Generator, tolerance: float
    ) -> None:
        self.model, self.beliefs, self.cuts, self.rng, self.tolerance = model, beliefs, cuts, rng, tolerance
        start = model.states.initial
        self.numbers = [
            held.program.numbers(np.tile(start, (len(belief.atoms), 1)), belief.atoms)
            for held, belief in zip(cuts, beliefs)
        ]
        self.rounding = rounding_error(model, self.numbers)
        self.tours = [_tour(belief.atoms) for belief in beliefs]
        # Under ambiguity, half of the sampling follows recent worst cases and half covers every atom.
        self.sampling = [
            np.full(len(b.atoms), 1 / len(b.atoms)) if b.probabilities is None else b.probabilities for b in beliefs
        ]
        self.draws: dict[tuple[int, int], list[float]] = {}
        self.negligible = 0.0  # a cut that gains less is not worth a row
        self.work = 0  # states cut at so far
        self.scale = 0.0  # what the objective is measured against
        self.state_sizes, self.cost_sizes = deque[Array](maxlen=_RECENT), deque[float](maxlen=_RECENT)
        successors = model.graph.successors
        twins: dict[frozenset[int], list[int]] = {}
        self.parents: list[list[int]] = [[] for _ in successors]
        for node, row in enumerate(successors):
            twins.setdefault(frozenset(row), []).append(node)
            for child in row:
                self.parents[child].append(node)
        self.twins = [twins[frozenset(row)] for row in successors]
        self.backwards = [n for n in model.graph.backward_order or range(len(cuts))[::-1] if successors[n]]
        self.forecasts = any(len(b.atoms) == 1 and np.ptp(b.data.values, axis=0).any() for b in beliefs)
        self.boxed = model.bounded and model.states.size <= 2

    def expectation(self, node: int, state: Array) -> tuple[float, Array]:
        """The current lower estimate of W at a node, and its slope."""
        belief = self.beliefs[node]
        states = np.tile(state, (len(belief.atoms), 1))
        self.tours[node] = self.tours[node][::-1].copy()
        answers = self.cuts[node].solve(states, belief.atoms, self.numbers[node], order=self.tours[node])
        chances = belief.weigh(answers.values[None])[0]
        if belief.probabilities is None:
            self.sampling[node] = 0.8 * self.sampling[node] + 0.1 * chances + 0.1 / len(chances)
        return float(chances @ answers.values), chances @ answers.slopes

    def bound(self) -> float:
        """The lower bound at the initial state. Raises `InfeasibleError` once the cuts prove that state hopeless."""
        start = self.model.states.initial
        try:
            bound = sum(chance * self.expectation(node, start)[0] for node, chance in self.model.graph.starts.items())
        except Hopeless as error:
            raise no_feasible_policy(self.model, self.beliefs, self.cuts, error) from None
        # The median, because an early pass may have paid a penalty that the optimum never does.
        self.scale = objective_scale(bound, float(np.median(self.cost_sizes or [0.0])), self.rounding)
        self.negligible = self.tolerance * self.scale / self.model.duration
        return bound

    def _draw(self, node: int, stage: int) -> int:
        """Stratified across passes, so that a round of them misses no likely atom.

        Each stage has its own round: one shared along a cycle would rule out runs of the same atom.
        """
        if not (draws := self.draws.setdefault((node, stage), [])):
            count = len(self.sampling[node])
            draws += ((self.rng.permutation(count) + self.rng.random()) / count).tolist()
        return _pick(self.sampling[node], draws.pop())

    def _step(self, node: int, stage: int, state: Array, observed: bool, known: dict[Any, Any]) -> tuple[Array, float]:
        """The next state and the stage's cost, under one draw of the noise."""
        held, belief = self.cuts[node], self.beliefs[node]
        if observed:
            noise, numbers = belief.data.sample(1, self.rng), None
        else:
            k = self._draw(node, stage)
            noise, numbers = belief.atoms[k : k + 1], Numbers(*(block[k : k + 1] for block in self.numbers[node]))
        key = node, place(state), noise.tobytes()
        if key not in known:
            values, points, _ = held.solve(state[None], noise, numbers)
            known[key] = points[0, held.program.next], float(values[0] - points[0, -1])
        return known[key]

    def _forward(self, state: Array, observed: bool, anywhere: bool = False) -> tuple[list[tuple[int, Array]], float]:
        """The nodes of one path with the states that they pass on, and its sum of |stage costs|.

        With `anywhere`, begin as if `state` had just been chosen at a random node.
        """
        graph, trail, known, costs = self.model.graph, list[tuple[int, Array]](), dict[Any, Any](), 0.0
        node = int(self.rng.integers(graph.size)) if anywhere else _pick(graph.initial, self.rng.random())
        while moves := graph.successors[node]:
            if anywhere and not trail:
                state = self.cuts[node].admit(state)
            else:
                try:
                    state, cost = self._step(node, len(trail), state, observed, known)
                except (Hopeless, Unsolved):
                    break  # the backward pass meets the same failure, and learns from it
                costs += abs(cost) * (1.0 if graph.cyclic else self.model.discount ** len(trail))
            trail.append((node, state))
            # Stopping with chance 1 - discount visits each state as often as it counts in the objective.
            going = np.array(list(moves.values())) * (self.model.discount if graph.cyclic else 1 / sum(moves.values()))
            node = [*moves, -1][_pick(np.append(going, 1.0), self.rng.random())]
            if node < 0:
                break
        return trail, costs

    def _backward(self, trail: list[tuple[int, Array]]) -> float:
        """Cut at each state, last first. Returns the most that a cut rose by: infinite for a feasibility cut."""
        worst, settled = 0.0, set()
        for node, state in reversed(trail):
            if (key := (node, place(state))) not in settled:
                gain = self._improve(node, state)
                worst = max(worst, gain)
                if not gain:
                    settled.add(key)
        return worst

    def _cut(self, node: int, state: Array) -> float:
        """Offer an optimality cut to the node, and to the others that have the same successors."""
        successors, gain = self.model.graph.successors, 0.0
        self.work += 1
        ahead = {child: self.expectation(child, state) for child in successors[node]}
        for twin in self.twins[node]:
            weights = [self.model.discount * successors[twin][child] for child in ahead]
            value, slope = (np.dot(weights, part) for part in zip(*ahead.values()))
            gain = max(gain, self.cuts[twin].offer(state, float(value), slope, self.negligible))
        return gain

    def _improve(self, node: int, state: Array) -> float:
        """Cut at the state. If it is hopeless, exclude it, and cut at the nearest state that is not."""
        gain = 0.0
        for _ in range(_MOST_CONSEQUENCES):
            try:
                return max(gain, self._cut(node, state))
            except Unsolved as error:
                return max(gain, self._retreat(node, state, error))
            except Hopeless as error:
                gain = np.inf if self._exclude(error) else gain
                if error.separation.nearest is None:
                    break
                state = error.separation.nearest
        return gain

    def _exclude(self, first: Hopeless) -> bool:
        """Give a feasibility cut to the node's parents, and follow it back. False if they all had it.

        On a cycle a cut may call for another at each turn, further ahead than any pass would look.
        """
        pending, added = deque([first]), 0
        while pending and added < _MOST_CONSEQUENCES:
            error = pending.popleft()
            cut, nearest = error.separation
            origin = np.r_[error.node, error.lane, len(self.cuts[error.node].feasibility), error.state]
            for parent in self.parents[error.node]:
                if not self.cuts[parent].exclude(cut, origin):
                    continue
                added += 1
                try:
                    self.expectation(parent, error.state if nearest is None else nearest)
                except Hopeless as consequence:
                    pending.append(consequence)
                except Unsolved:
                    pass
        return bool(added)

    def _retreat(self, node: int, state: Array, failure: Unsolved) -> float:
        """Cut near a state at which the cost is infinite. The slopes there turn the policy away from it."""
        layout, held = self.model.states, self.cuts[node]
        sizes = np.where(held.sizes > 0, held.sizes, 1.0)
        visited = held.visited[np.argsort((np.abs(held.visited[:, 1:] - state) / sizes).sum(axis=1))[:1], 1:]
        around = np.clip([state + sizes, state - sizes], layout.lower, layout.upper)
        for anchor in (*visited, layout.initial, *around):
            solved = False
            with suppress(Hopeless, Unsolved):
                for share in _RETREATS:
                    gain, solved = self._cut(node, state + share * (anchor - state)), True
                    if gain:
                        return gain
            if solved:
                return 0.0
        if not len(held.table) or isinstance(failure, Unbounded):
            raise failure
        return 0.0

    def iterate(self, count: int) -> tuple[float, float]:
        """One forward and backward pass, then perhaps some to explore. Returns the most that a cut
        rose by in the first, and in the others.

        A policy meets noises that a forecast never shows, and is asked about states that training
        would not reach. So passes are added on the observed data, and from anywhere in a small box.
        """
        start = self.model.states.initial
        trail, costs = self._forward(start, False)
        self.cost_sizes.append(costs)
        self.state_sizes.append(np.abs([start, *(state for _, state in trail)]).max(axis=0))
        self.cuts[0].sizes[:] = np.median(self.state_sizes, axis=0)
        gain, explored = self._backward(trail), 0.0
        with suppress(Unsolved):
            if self.forecasts:
                explored = self._backward(self._forward(start, True)[0])
            if self.boxed:
                first, others = self._spread(4 * count, 1)[0], self._spread(4 * count + 1, 3, count % 4 / 3)
                explored = max(explored, self._backward(self._forward(first, self.forecasts, anywhere=True)[0]))
                node = int(self.rng.integers(self.model.graph.size))
                if self.model.graph.successors[node]:
                    self._backward([(node, self.cuts[node].admit(state)) for state in others])
        return gain, explored

    def _box(self, widened: float = 0.0) -> tuple[Array, Array]:
        """The states worth exploring: all of them, unless their bounds dwarf those that the policy visits.

        `widened` moves such a box towards the bounds on a logarithmic scale, and at 1 reaches them.
        """
        layout, sizes = self.model.states, self.cuts[0].sizes
        loose = (sizes > 0) & (layout.upper - layout.lower > _LOOSE * sizes)
        whole = np.maximum(-layout.lower, layout.upper)
        reach = np.where(loose, (_NEARBY * sizes) ** (1 - widened) * whole**widened, np.inf)
        return np.maximum(layout.lower, -reach), np.minimum(layout.upper, reach)

    def _spread(self, first: int, count: int, widened: float = 0.0) -> Array:
        """Points of the box. Irrational steps cover it more evenly than random draws."""
        lower, upper = self._box(widened)
        return lower + (0.5 + (first + np.arange(count))[:, None] * _STRIDES[len(lower)]) % 1 * (upper - lower)

    def sweep(self, count: int) -> float:
        """Explore a small box at every node, corners included: a hopeless state shows first at a corner."""
        gain = 0.0
        if self.boxed:
            states = [*map(np.array, itertools.product(*zip(*self._box())))]
            states += list(self._spread(SWEEP_POINTS * count, SWEEP_POINTS))
            for node, state in itertools.product(self.backwards, states):
                with suppress(Unsolved):
                    gain = max(gain, self._improve(node, self.cuts[node].admit(state)))
        return gain

    def learn(self, visits: list[Visit]) -> None:
        """Cut wherever a survey of the policy found a residual, and at every state that leads there."""
        wanted: set[Visit] = set()
        for visit in reversed(visits):
            if visit.failed or visit.residual > self.negligible or not wanted.isdisjoint(visit.links.values()):
                wanted.add(visit)
        self._backward([(visit.node, visit.state) for visit in visits if visit in wanted and visit.node >= 0])

    def bound_stages(self) -> None:
        """Cut at ever more distant states, for a stage that is held back only by what follows it."""
        start = self.model.states.initial
        sizes = np.where(start != 0, np.abs(start), 1.0)
        for node in self.backwards:
            held, atoms = self.cuts[node], self.beliefs[node].atoms
            for expansion in range(_MOST_EXPANSIONS):
                try:
                    self.expectation(node, start)
                    break
                except Unbounded:
                    numbers, reach = self.numbers[node], sizes * 4.0**expansion
                    lower, upper, ahead = numbers.lower.copy(), numbers.upper.copy(), held.program.next
                    lower[:, ahead] = np.maximum(lower[:, ahead], start - reach)
                    upper[:, ahead] = np.minimum(upper[:, ahead], start + reach)
                    # Only the trial state comes from the narrowed stage, so whatever it does, the cut is valid.
                    with suppress(SocfwError):
                        narrowed = numbers._replace(lower=lower, upper=upper)
                        points = held.resolver.solve(np.tile(start, (len(atoms), 1)), atoms, narrowed).points
                        self._backward([(node, state) for state in points[:, ahead]])
                except (Hopeless, Unsolved):
                    break
