"""Sampling schemes: how a forward pass draws the noise at each node, and the node that comes next."""

from collections.abc import Sequence

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...model.horizon import Graph
from ...programs.lowering.stage import Numbers

# In `CostlyOutcomes`: the chance at each stage of drawing from the costliest atoms, and their share of all.
_COSTLY, _COSTLIEST = 0.7, 1 / 3


def stratified(count: int, rng: np.random.Generator) -> Array:
    """Uniform draws, one in each of `count` equal intervals, in a random order."""
    return (rng.permutation(count) + rng.random()) / count


def pick(chances: Array, draws: Array | float) -> Array:
    """The outcome for each uniform draw. The last is also taken for whatever the chances lack of 1."""
    return chances[:-1].cumsum().searchsorted(draws)


def _drawn_to(chances: Array, worst: Array) -> Array:
    return 0.8 * chances + 0.1 * worst + 0.1 / len(worst)


class InSampleMonteCarlo:
    """Draws the beliefs' own atoms. `numbers` has each node's stage program under each of them."""

    def __init__(
        self, graph: Graph, beliefs: Sequence[Belief], numbers: list[Numbers], rng: np.random.Generator
    ) -> None:
        self.beliefs, self.numbers, self.rng = beliefs, numbers, rng
        self.moves = [np.array(list(row.values())) / (sum(row.values()) or 1.0) for row in graph.successors]
        self._chances = [
            np.full(len(b.atoms), 1 / len(b.atoms)) if b.probabilities is None else b.probabilities for b in beliefs
        ]
        self._rounds: dict[tuple[int, int], list[float]] = {}

    def chances(self, node: int) -> Array:
        """Of each atom."""
        return self._chances[node]

    def draw(self, node: int, stage: int) -> tuple[Array, Numbers | None]:
        """One row of noise, and the stage program's numbers under it if they are known.

        Draws are stratified across passes, so that a round of them misses no likely atom. Each stage has its own
        round: one shared along a cycle would rule out runs of the same atom.
        """
        atoms = self.beliefs[node].atoms
        if not self._rounds.get((node, stage)):
            self._rounds[node, stage] = stratified(len(atoms), self.rng).tolist()
        atom = int(pick(self.chances(node), self._rounds[node, stage].pop()))
        return atoms[atom : atom + 1], self.numbers[node].of(slice(atom, atom + 1))

    def note_costs(self, node: int, costs: Array) -> None:
        """The backward pass has found these costs of the node's atoms, at some state."""

    def note_worst_case(self, node: int, chances: dict[int, Array]) -> None:
        """Under ambiguity, half of the sampling follows recent worst cases and half covers every outcome."""
        masses = np.array([part.sum() for part in chances.values()])
        for (child, part), mass in zip(chances.items(), masses):
            if mass > 0 and (self.beliefs[child].probabilities is None or self.beliefs[node].onward):
                self._chances[child] = _drawn_to(self._chances[child], part / mass)
        if node >= 0 and self.beliefs[node].onward and masses.any():
            self.moves[node] = _drawn_to(self.moves[node], masses / masses.sum())


class CostlyOutcomes(InSampleMonteCarlo):
    """Favours the atoms that have cost most. A run of those can decide a policy's value, and be too rare to await."""

    def __init__(
        self, graph: Graph, beliefs: Sequence[Belief], numbers: list[Numbers], rng: np.random.Generator
    ) -> None:
        super().__init__(graph, beliefs, numbers, rng)
        self._costs = [np.zeros(len(belief.atoms)) for belief in beliefs]

    def chances(self, node: int) -> Array:
        costs = self._costs[node]
        if not costs.any():
            return super().chances(node)
        costliest = np.argsort(-costs)[: int(np.ceil(_COSTLIEST * len(costs)))]
        chances = (1 - _COSTLY) * super().chances(node)
        chances[costliest] += _COSTLY / len(costliest)
        return chances

    def note_costs(self, node: int, costs: Array) -> None:
        self._costs[node] += costs - costs.min()


class OutOfSampleMonteCarlo(InSampleMonteCarlo):
    """Draws from the data, which a policy will meet although it plans on a forecast."""

    def draw(self, node: int, stage: int) -> tuple[Array, Numbers | None]:
        return self.beliefs[node].data.sample(1, self.rng), None
