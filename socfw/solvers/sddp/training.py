"""SDDP's forward and backward passes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...errors import InfeasibleError
from ...model.expression import Array
from ...model.model import Model
from ...stage.lowering import Numbers
from .cuts import Cuts

_STRIDES = {1: np.array([0.6180339887]), 2: np.array([0.7548776662, 0.5698402910])}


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
    def __init__(
        self, model: Model, beliefs: Sequence[Belief], cuts: list[Cuts], rng: np.random.Generator, tolerance: float
    ) -> None:
        self.model, self.beliefs, self.cuts, self.rng, self.tolerance = model, beliefs, cuts, rng, tolerance
        start = model.states.initial
        self.numbers = [
            held.resolver.program.numbers(np.tile(start, (len(belief.atoms), 1)), belief.atoms)
            for held, belief in zip(cuts, beliefs)
        ]
        self.tours = [_tour(belief.atoms) for belief in beliefs]
        # Under ambiguity, half of the sampling follows recent worst cases and half covers every atom.
        self.sampling = [
            np.full(len(b.atoms), 1 / len(b.atoms)) if b.probabilities is None else b.probabilities for b in beliefs
        ]
        self.draws: dict[tuple[int, int], list[float]] = {}
        widths = model.states.upper - model.states.lower
        self.grain = 1e-9 * np.where(np.isfinite(widths) & (widths > 0), widths, 1.0)
        self.negligible = 0.0  # a cut that gains less is not worth a row
        successors = model.graph.successors
        twins: dict[frozenset[int], list[int]] = {}
        for node, row in enumerate(successors):
            twins.setdefault(frozenset(row), []).append(node)
        self.twins = [twins[frozenset(row)] for row in successors]
        self.forecasts = any(len(b.atoms) == 1 and np.ptp(b.data.values, axis=0).any() for b in beliefs)
        self.boxed = model.bounded and model.states.size <= 2

    def expectation(self, node: int, state: Array) -> tuple[float, Array]:
        """The current lower estimate of W at a node, and its slope."""
        belief = self.beliefs[node]
        states = np.tile(state, (len(belief.atoms), 1))
        self.tours[node] = self.tours[node][::-1].copy()
        answers = self.cuts[node].resolver.solve(states, belief.atoms, self.numbers[node], order=self.tours[node])
        chances = belief.weigh(answers.values[None])[0]
        if belief.probabilities is None:
            self.sampling[node] = 0.8 * self.sampling[node] + 0.1 * chances + 0.1 / len(chances)
        return float(chances @ answers.values), chances @ answers.slopes

    def bound(self) -> float:
        start = self.model.states.initial
        bound = sum(chance * self.expectation(node, start)[0] for node, chance in self.model.graph.starts.items())
        self.negligible = self.tolerance * abs(bound) / self.model.duration
        return bound

    def _draw(self, node: int, stage: int) -> int:
        """Stratified across passes, so that a round of them misses no likely atom.

        Each stage has its own round: one shared along a cycle would rule out runs of the same atom.
        """
        if not (draws := self.draws.setdefault((node, stage), [])):
            count = len(self.sampling[node])
            draws += ((self.rng.permutation(count) + self.rng.random()) / count).tolist()
        return _pick(self.sampling[node], draws.pop())

    def _step(self, node: int, stage: int, state: Array, observed: bool, known: dict[Any, Array]) -> Array:
        resolver, belief = self.cuts[node].resolver, self.beliefs[node]
        if observed:
            noise, numbers = belief.data.sample(1, self.rng), None
        else:
            k = self._draw(node, stage)
            noise, numbers = belief.atoms[k : k + 1], Numbers(*(block[k : k + 1] for block in self.numbers[node]))
        key = node, self._place(state), noise.tobytes()
        if key not in known:
            known[key] = resolver.solve(state[None], noise, numbers).points[0, resolver.program.next]
        return known[key]

    def _place(self, state: Array) -> bytes:
        return np.rint(state / self.grain).tobytes()

    def _pass(self, state: Array, observed: bool, anywhere: bool = False) -> float:
        """With `anywhere`, begin as if `state` had just been chosen at a random node."""
        graph, trail, known = self.model.graph, list[tuple[int, Array]](), dict[Any, Array]()
        node = int(self.rng.integers(graph.size)) if anywhere else _pick(graph.initial, self.rng.random())
        while moves := graph.successors[node]:
            state = state if anywhere and not trail else self._step(node, len(trail), state, observed, known)
            trail.append((node, state))
            # Stopping with chance 1 - discount visits each state as often as it counts in the objective.
            going = np.array(list(moves.values())) * (self.model.discount if graph.cyclic else 1 / sum(moves.values()))
            node = [*moves, -1][_pick(np.append(going, 1.0), self.rng.random())]
            if node < 0:
                break
        return self._backward(trail)

    def _backward(self, trail: list[tuple[int, Array]]) -> float:
        graph, worst, settled = self.model.graph, 0.0, set()
        for node, state in reversed(trail):
            if (node, self._place(state)) in settled:
                continue
            ahead = {child: self.expectation(child, state) for child in graph.successors[node]}
            gain = 0.0
            for twin in self.twins[node]:
                weights = [self.model.discount * graph.successors[twin][child] for child in ahead]
                value, slope = (np.dot(weights, part) for part in zip(*ahead.values()))
                gain = max(gain, self.cuts[twin].offer(state, float(value), slope, self.negligible))
            worst = max(worst, gain)
            if not gain:
                settled.add((node, self._place(state)))
        return worst

    def iterate(self, count: int) -> tuple[float, float]:
        """One forward and backward pass, then perhaps some to explore. Returns the most that a cut
        rose by in the first, and in the others.

        A policy meets noises that a forecast never shows, and is asked about states that training
        would not reach. So passes are added on the observed data, and from anywhere in a small box.
        """
        states = self.model.states
        gain, explored = self._pass(states.initial, False), 0.0
        try:
            if self.forecasts:
                explored = self._pass(states.initial, True)
            if self.boxed:
                # Irrational steps cover the box more evenly than random draws.
                shares = (0.5 + (4 * count + np.arange(4))[:, None] * _STRIDES[states.size]) % 1
                start, *others = states.lower + shares * (states.upper - states.lower)
                explored = max(explored, self._pass(start, self.forecasts, anywhere=True))
                node = int(self.rng.integers(self.model.graph.size))
                self._backward([(node, state) for state in others if self.model.graph.successors[node]])
        except InfeasibleError:
            pass  # the problem as posed need not be feasible there
        return gain, explored
