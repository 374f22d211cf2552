"""SDDP's forward pass: follow the policy along one sampled path, to find the states to cut at."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...model.model import Model
from ...programs.lowering.stage import Numbers
from .cuts import Cuts, largest_noise, place, runaway_size
from .feasibility import InfeasibleState, Unsolved

# Nodes in the order visited, each with the state that it passes on.
Trail: TypeAlias = list[tuple[int, Array]]

# With more states than this, cuts tell little of the states between those that they were made at.
MANY_STATES = 8
# On a costly pass: the chance at each stage of drawing from the costliest atoms, and their share of all.
_COSTLY, _COSTLIEST = 0.7, 1 / 3


def _pick(chances: Array, draw: float) -> int:
    """The last is also taken for whatever the chances lack of 1."""
    return min(int(chances.cumsum().searchsorted(draw)), len(chances) - 1)


def _drawn_to(sampling: Array, worst: Array) -> Array:
    return 0.8 * sampling + 0.1 * worst + 0.1 / len(worst)


class ForwardPass:
    """`numbers` has each node's stage program under each of its atoms.

    With many states, ties are settled as the policy settles them, and some passes are `costly`: they favour the atoms
    that have cost most. A run of those decides a policy's value, and is too rare to wait for.
    """

    def __init__(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        cuts: list[Cuts],
        numbers: list[Numbers],
        rng: np.random.Generator,
    ) -> None:
        self.model, self.beliefs, self.cuts, self.numbers, self.rng = model, beliefs, cuts, numbers, rng
        self.sampling = [
            np.full(len(b.atoms), 1 / len(b.atoms)) if b.probabilities is None else b.probabilities for b in beliefs
        ]
        self.moves = [np.array(list(row.values())) / (sum(row.values()) or 1.0) for row in model.graph.successors]
        self.wide, self.costly = model.states.size > MANY_STATES, False
        self.atom_costs = [np.zeros(len(belief.atoms)) for belief in beliefs]
        self.largest_noise = largest_noise(beliefs)
        self.draws: dict[tuple[int, int], list[float]] = {}

    def note_worst_case(self, node: int, chances: dict[int, Array]) -> None:
        """Under ambiguity, half of the sampling follows recent worst cases and half covers every outcome."""
        masses = np.array([part.sum() for part in chances.values()])
        for (child, part), mass in zip(chances.items(), masses):
            if mass > 0 and (self.beliefs[child].probabilities is None or self.beliefs[node].onward):
                self.sampling[child] = _drawn_to(self.sampling[child], part / mass)
        if node >= 0 and self.beliefs[node].onward and masses.any():
            self.moves[node] = _drawn_to(self.moves[node], masses / masses.sum())

    def _costliest(self, node: int) -> Array:
        """The atoms that this pass favours, if any."""
        costs = self.atom_costs[node]
        return np.argsort(-costs)[: int(np.ceil(_COSTLIEST * len(costs)))] if self.costly and costs.any() else costs[:0]

    def chances(self, node: int) -> Array:
        """Of each atom, on this pass."""
        if not len(costliest := self._costliest(node)):
            return self.sampling[node]
        chances = (1 - _COSTLY) * self.sampling[node]
        chances[costliest] += _COSTLY / len(costliest)
        return chances

    def _draw(self, node: int, stage: int) -> int:
        """Stratified across passes, so that a round of them misses no likely atom.

        Each stage has its own round: one shared along a cycle would rule out runs of the same atom.
        """
        if len(costliest := self._costliest(node)) and self.rng.random() < _COSTLY:
            return int(self.rng.choice(costliest))
        if not (draws := self.draws.setdefault((node, stage), [])):
            count = len(self.sampling[node])
            draws += ((self.rng.permutation(count) + self.rng.random()) / count).tolist()
        return _pick(self.sampling[node], draws.pop())

    def _step(self, node: int, stage: int, state: Array, observed: bool, known: dict[Any, Any]) -> tuple[Array, float]:
        """The next state and the stage's cost, under one draw of the noise."""
        held, belief = self.cuts[node], self.beliefs[node]
        atom = slice(k := 0 if observed else self._draw(node, stage), k + 1)
        noise = belief.data.sample(1, self.rng) if observed else belief.atoms[atom]
        key = node, place(state), noise.tobytes()
        if key not in known:
            numbers = None if observed else Numbers._make([block[atom] for block in self.numbers[node]])
            values, points, _ = held.solve(state[None], noise, numbers, ties=held.usual_slopes() if self.wide else None)
            known[key] = points[0, held.program.next].copy(), float(values[0] - points[0, -1])
        return known[key]

    def run(self, state: Array, *, observed: bool = False, anywhere: bool = False) -> tuple[Trail, float]:
        """The nodes of one path with the states that they pass on, and its sum of |stage costs|.

        With `observed`, noises come from the data and not from the atoms.
        With `anywhere`, begin as if `state` had just been chosen at a random node.
        """
        graph, costs, runaway = self.model.graph, 0.0, runaway_size(self.model, self.largest_noise, self.cuts[0].sizes)
        trail: Trail = []
        known: dict[Any, Any] = {}  # the cases solved so far, to which a cycle may return
        node = int(self.rng.integers(graph.size)) if anywhere else _pick(graph.initial, self.rng.random())
        while moves := graph.successors[node]:
            if anywhere and not trail:
                state = self.cuts[node].admit(state)
            else:
                try:
                    state, cost = self._step(node, len(trail), state, observed, known)
                except (InfeasibleState, Unsolved):
                    break  # the backward pass meets the same failure, and learns from it
                costs += abs(cost) * (1.0 if graph.cyclic else self.model.discount ** len(trail))
            trail.append((node, state))
            # Stopping with chance 1 - discount visits each state as often as it counts in the objective.
            going, draw = self.model.discount * sum(moves.values()) if graph.cyclic else 1.0, self.rng.random()
            if draw > going or np.abs(state).max(initial=0.0) > runaway:
                break
            node = next(iter(moves)) if len(moves) == 1 else list(moves)[_pick(self.moves[node], draw / going)]
        return trail, costs
