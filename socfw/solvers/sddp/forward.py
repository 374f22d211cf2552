"""SDDP's forward pass: follow the policy along one sampled path, to find the trial states to cut at."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...model.model import Model
from ...programs.lowering.stage import Numbers
from .cuts import Cuts, largest_noise, runaway_size, state_key
from .feasibility import InfeasibleState, Unsolved
from .sampling import InSampleMonteCarlo, pick

# Nodes in the order visited, each with the state that it passes on.
Path: TypeAlias = list[tuple[int, Array]]


class ForwardPass:
    """`numbers` has each node's stage program under each of its atoms."""

    def __init__(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        cuts: list[Cuts],
        numbers: list[Numbers],
        rng: np.random.Generator,
    ) -> None:
        self.model, self.beliefs, self.cuts, self.numbers, self.rng = model, beliefs, cuts, numbers, rng
        self._largest_noise = largest_noise(beliefs)

    @property
    def runaway(self) -> float:
        """The size of a state at which a path ends."""
        return runaway_size(self.model, self._largest_noise, self.cuts[0].sizes)

    def tie_break(self, node: int) -> Array | None:
        """Slopes in the next state that settle ties between decisions. Here any optimal decision will do."""
        return None

    def run(self, scheme: InSampleMonteCarlo) -> tuple[Path, float]:
        """A path from the initial state, and its sum of |stage costs|."""
        first = int(pick(self.model.graph.initial, self.rng.random()))
        return self._extend([], first, self.model.states.initial, scheme)

    def run_after(self, node: int, state: Array, scheme: InSampleMonteCarlo) -> Path:
        """A path that begins as if the node had just passed on this state."""
        if not self.model.graph.successors[node]:
            return []
        return self._extend([(node, state)], self._next_node(node, scheme), state, scheme)[0]

    def _extend(self, path: Path, node: int | None, state: Array, scheme: InSampleMonteCarlo) -> tuple[Path, float]:
        graph, costs, runaway = self.model.graph, 0.0, self.runaway
        solved: dict[tuple[int, bytes, bytes], tuple[Array, float]] = {}  # a cycle may return to a case
        while node is not None and graph.successors[node]:
            noise, numbers = scheme.draw(node, len(path))
            case = node, state_key(state), noise.tobytes()
            if case not in solved:
                try:
                    solved[case] = self._step(node, state, noise, numbers)
                except (InfeasibleState, Unsolved):
                    break  # the backward pass meets the same failure, and learns from it
            state, cost = solved[case]
            costs += abs(cost) * (1.0 if graph.cyclic else self.model.discount ** len(path))
            path.append((node, state))
            node = self._next_node(node, scheme)
            if np.abs(state).max(initial=0.0) > runaway:
                break
        return path, costs

    def _step(self, node: int, state: Array, noise: Array, numbers: Numbers | None) -> tuple[Array, float]:
        """The next state and the stage's cost."""
        held = self.cuts[node]
        values, points, _ = held.solve(state[None], noise, numbers, ties=self.tie_break(node))
        return points[0, held.program.next].copy(), float(values[0] - points[0, -1])

    def _next_node(self, node: int, scheme: InSampleMonteCarlo) -> int | None:
        """On a cycle a path ends with chance 1 - discount, and so visits each state as often as the state counts."""
        moves, draw = self.model.graph.successors[node], self.rng.random()
        going = self.model.discount * sum(moves.values()) if self.model.graph.cyclic else 1.0
        if draw > going:
            return None
        return next(iter(moves)) if len(moves) == 1 else list(moves)[pick(scheme.moves[node], draw / going)]


class TieBreakingForwardPass(ForwardPass):
    """Settles ties as the policy will, so that cuts are made where the policy goes. Many states leave many ties."""

    def tie_break(self, node: int) -> Array:
        return self.cuts[node].usual_slopes()
