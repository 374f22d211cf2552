"""SDDP's forward and backward passes."""

from collections.abc import Sequence

import numpy as np

from ...ambiguity.base import Belief
from ...errors import InfeasibleError
from ...model.expression import Array
from ...model.model import Model
from ...stage.lowering import Numbers
from ...stage.resolver import Answers
from .cuts import Cuts


def _tour(atoms: Array) -> Array:
    """Atoms in nearest-neighbour order, so that one basis serves the next with few pivots."""
    if atoms.shape[1] <= 1 or len(atoms) > 2000:
        return np.argsort(atoms.sum(axis=1))
    order, left = [int(atoms.sum(axis=1).argmin())], np.ones(len(atoms), dtype=bool)
    while len(order) < len(atoms):
        left[order[-1]] = False
        order.append(int(np.where(left, np.abs(atoms - atoms[order[-1]]).sum(axis=1), np.inf).argmin()))
    return np.array(order)


class Trainer:
    def __init__(self, model: Model, beliefs: Sequence[Belief], cuts: list[Cuts], rng: np.random.Generator) -> None:
        self.model, self.beliefs, self.cuts, self.rng = model, beliefs, cuts, rng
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
        successors = model.graph.successors
        twins: dict[frozenset[int], list[int]] = {}
        for node, row in enumerate(successors):
            twins.setdefault(frozenset(row), []).append(node)
        self.twins = [twins[frozenset(row)] for row in successors]
        self.forecasts = any(len(b.atoms) == 1 and np.ptp(b.data.values, axis=0).any() for b in beliefs)
        self.boxed = model.bounded and model.states.size <= 2

    def _pick(self, chances: Array) -> int:
        return min(int(np.searchsorted(np.cumsum(chances), self.rng.random())), len(chances) - 1)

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
        return sum(chance * self.expectation(node, start)[0] for node, chance in self.model.graph.starts.items())

    def _step(self, node: int, state: Array, observed: bool) -> Answers:
        resolver, belief = self.cuts[node].resolver, self.beliefs[node]
        if observed:
            return resolver.solve(state[None], belief.data.sample(1, self.rng))
        k = self._pick(self.sampling[node])
        numbers = Numbers(*(block[k : k + 1] for block in self.numbers[node]))
        return resolver.solve(state[None], belief.atoms[k : k + 1], numbers)

    def _pass(self, state: Array, observed: bool) -> float:
        graph, trail = self.model.graph, []
        node = self._pick(graph.initial)
        while moves := graph.successors[node]:
            state = self._step(node, state, observed).points[0, self.cuts[node].resolver.program.next]
            trail.append((node, state))
            # Stopping with chance 1 - discount visits each state as often as it counts in the objective.
            going = np.array(list(moves.values())) * (self.model.discount if graph.cyclic else 1 / sum(moves.values()))
            node = [*moves, -1][self._pick(np.append(going, 1.0))]
            if node < 0:
                break
        worst = 0.0
        for node, state in reversed(trail):
            ahead = {child: self.expectation(child, state) for child in graph.successors[node]}
            for twin in self.twins[node]:
                weights = [self.model.discount * graph.successors[twin][child] for child in ahead]
                value, slope = (np.dot(weights, part) for part in zip(*ahead.values()))
                worst = max(worst, self.cuts[twin].offer(state, float(value), slope))
        return worst

    def iterate(self, count: int) -> float:
        """One forward and backward pass. Returns the most that a cut rose by at a state it visited.

        A policy meets noises that a forecast never shows, and is asked about states that training
        would not reach. So some iterations add a pass on the observed data, or from a random state.
        """
        states = self.model.states
        gain = self._pass(states.initial, False)
        try:
            if self.forecasts:
                gain = max(gain, self._pass(states.initial, True))
            if self.boxed and count % 2:
                gain = max(gain, self._pass(self.rng.uniform(states.lower, states.upper), self.forecasts))
        except InfeasibleError:
            pass  # the problem as posed need not be feasible there
        return gain
