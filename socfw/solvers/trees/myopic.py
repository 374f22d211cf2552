"""The myopic rule where some controls come before the noise."""

from collections.abc import Sequence

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...expressions.analysis import affine
from ...expressions.graph import uses
from ...model.model import Model
from ...processes.forecast_chain import ForecastChain
from ..early import EarlyPolicy, split
from .hedging import Hedge, carries_nothing, stateless
from .lookahead import TreePolicy
from .quantiles import Quantiles

_MOST_KEPT = 10_000  # decisions


def _mean_suffices(model: Model, node: int) -> bool:
    """Whether the noise only prices the decision, and in proportion, as an auction's prices do."""
    stage = model.stages[node]
    others = [*stage.next, *stage.lower, *stage.upper, *(term for term, _ in stage.rows)]
    return (
        bool(model.controls.early.all())
        and not any(uses(term) & stage.noise_mask for term in others)
        and affine(stage.total, stage.noise_mask) is not None
    )


def _reduced(model: Model, node: int, belief: Belief) -> Belief:
    if belief.ambiguous or len(belief.atoms) == 1 or not model.derived(_mean_suffices, node):
        return belief
    return Belief.fixed(mean := belief.data.like(belief.average(belief.atoms.T)[None]), mean)


class MyopicEarly(EarlyPolicy):
    """Each early decision is a program over all the data. The rule keeps to few states, so its decisions are kept."""

    def __init__(self, model: Model, beliefs: Sequence[Belief]) -> None:
        halves, both = split(model, [_reduced(model, *pair) for pair in enumerate(beliefs)])
        super().__init__(TreePolicy(halves, both, 2, {}, None), TreePolicy(halves, both, 1, {}, None), both)
        self.beliefs, self._kept = beliefs, dict[tuple[int, bytes], Array]()

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def _choose(self, node: int, state: Array) -> Array:
        model, belief = self.model, self.beliefs[node]
        if model.derived(carries_nothing) and (single := model.derived(Quantiles, node)).applies:
            asked = Hedge(node, state, None, np.empty(0), ForecastChain.certain(belief.atoms), lambda _: belief)
            if found := single.solve(asked):
                return found.point
        return super().early(node, state[None])[0]

    def early(self, node: int, states: Array, *, settled: bool = True) -> Array:
        if not settled:
            return super().early(node, states, settled=False)
        kept = self._kept = self._kept if len(self._kept) < _MOST_KEPT else {}
        for state in states:
            if (key := (node, state.tobytes())) not in kept:
                kept[key] = self._choose(node, state)
        return np.array([kept[node, state.tobytes()] for state in states]).reshape(len(states), -1)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        if not self.model.controls.early.all():
            return super().act(model, node, states, noises)
        self.check_fits(model)
        return self.early(node, states)

    def _play_rows(self, model: Model, nodes: Array, states: Array, noises: Array) -> Array:
        if not (stateless(model) and model.controls.early.all()):
            return super()._play_rows(model, nodes, states, noises)
        distinct, index = np.unique(nodes, return_inverse=True)
        return np.vstack([self.early(node, states[:1]) for node in distinct.tolist()])[index]
