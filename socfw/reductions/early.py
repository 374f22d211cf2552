"""A model whose early controls are chosen in a stage of their own, so that no solver need know of them.

Node n becomes 2n, which chooses them, sees no noise and costs nothing; and 2n + 1, which holds them as states.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..expressions.graph import Expr, Term, uses
from ..model.horizon import Graph
from ..model.model import Model, ReducedModel
from ..model.reading import Stage
from ..model.variables import Layout


def require_one_decision(model: Model, what: str) -> None:
    """For whatever would let every control see the noise, and knows neither `average` nor `chances`."""
    model.require_plain(what)
    if model.controls.early.any():
        label = model.controls.labels[model.controls.early.argmax()]
        raise UnsupportedError(
            f"{what} cannot take {label!r}, which is chosen before the noise. Make it a state that the stage before "
            "sets, or use socfw.solve with Grid, SDDP, ExtensiveForm or RecedingHorizon."
        )


def require_unseen_bounds(model: Model) -> None:
    for k in np.flatnonzero(model.controls.early).tolist():
        if any((uses(stage.lower[k]) | uses(stage.upper[k])) & stage.noise_mask for stage in set(model.stages)):
            raise SocfwError(
                f"{model.controls.labels[k]!r} is chosen before the noise, so its bounds cannot read the noise. "
                "To hold under every noise, write a constraint."
            )


class SplitModel(ReducedModel):
    """`whole` is the model as it was written. The discount is in the moves, so that it counts once for two nodes."""

    def __init__(self, whole: Model) -> None:
        require_unseen_bounds(whole)
        super().__init__(whole)
        self.whole = whole
        controls, self.early = whole.controls, np.flatnonzero(whole.controls.early)
        lower, upper = (
            np.where(controls.integer, rounded(side), side)
            for rounded, side in ((np.ceil, controls.lower), (np.floor, controls.upper))
        )
        #: The value of a control at the node that does not choose it.
        self.rest = np.clip(0.0, lower, upper)
        self.controls = copy.copy(controls)
        self.controls.early = np.zeros(controls.size, dtype=bool)
        self.states = self._with_early_controls(whole.states, lower, upper)
        self.discount = whole.discount if whole.endless else 1.0
        factor, moves = whole.discount / self.discount, list[dict[int, float]]()
        for node, row in enumerate(whole.graph.successors):
            moves += [{2 * node + 1: 1.0}, {2 * child: factor * p for child, p in row.items() if factor}]
        self.graph = Graph.from_successors(moves, initial=np.kron(whole.graph.initial, [1, 0]))
        self.stages = [half for node in range(whole.graph.size) for half in self._halves(node)]

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitModel, (self.whole,), self._known()

    def _with_early_controls(self, own: Layout, lower: Array, upper: Array) -> Layout:
        added: Mapping[str, tuple[int, ...]] = {self.controls.labels[k]: () for k in self.early}
        layout = Layout("state", {**own.shapes, **added})
        parts = {"lower": lower, "upper": upper, "integer": self.controls.integer, "initial": self.rest}
        for name, values in parts.items():
            setattr(layout, name, np.concatenate([getattr(own, name), values[self.early]]))
        return layout

    def _halves(self, node: int) -> tuple[Stage, Stage]:
        stage, layouts = self.whole.stages[node], [self.states, self.noises, self.controls]
        symbols: list[Term] = [Expr("variable", value=i) for i in range(sum(layout.size for layout in layouts))]
        own, size, early = self.whole.states.size, self.states.size, self.early.tolist()
        noises, controls = symbols[size : size + self.noises.size], symbols[size + self.noises.size :]
        held, rest = dict(zip(early, symbols[own:size])), self.rest.tolist()
        before = stage.rewired(layouts, symbols, noises, [controls[k] for k in early])
        after = stage.rewired(
            layouts, symbols, noises, [rest[k] for k in early], [held.get(k, u) for k, u in enumerate(controls)]
        )
        known = (1 << own) - 1 | sum(1 << before.first_control + k for k in early)
        first = [not uses(term) & ~known for term, _ in before.rows]
        # Each row keeps its number in both halves, and is idle in one.
        before.rows = [row if here else (-1.0, False) for row, here in zip(before.rows, first)]
        after.rows = [(-1.0, False) if here else row for row, here in zip(after.rows, first)]
        for k, value in enumerate(rest):
            idle = after if k in held else before
            idle.lower[k] = idle.upper[k] = value
        before.next[:own], before.cost, before.terminal, before.total = symbols[:own], 0.0, 0.0, 0.0
        if ending := self.discount * self.graph.exits[2 * node + 1]:
            after.terminal = after.terminal * float(self.whole.discount * self.whole.graph.exits[node] / ending)
        return before, after

    def entering(self, states: Array) -> Array:
        """The problem's states, as those of the node that chooses."""
        return np.hstack([states, np.tile(self.rest[self.early], (len(states), 1))])
