"""A node's stage optimiser, in terms of the noise and the next memory. It knows nothing of the process."""

from functools import cached_property
from typing import Any

import numpy as np

from ....arrays import Array
from ....expressions.graph import Expr, Term
from ....model.model import Model, ReducedModel
from ....model.policy import cross
from ....model.variables import Layout, State
from ....reductions.memory import MemoryModel, with_memory
from ....search.box import BoxSearch
from ....search.lattice import Lattice
from ....search.sweep import Results
from ....search.table import Table


class _Observed(ReducedModel):
    """The problem, with states for a memory whose next value is given beside the noise. Every refit shares it."""

    def __init__(self, base: Model, size: int) -> None:
        super().__init__(base)
        self.states = with_memory(base, Layout.declare(State, {"memory": State(initial=np.zeros(size))}))
        self.noises = Layout("noise", base.noises.shapes | {"next memory": (size,) * (size > 1)})
        layouts = [self.states, self.noises, self.controls]
        symbols: list[Term] = [Expr("variable", value=k) for k in range(sum(layout.size for layout in layouts))]
        given = symbols[self.states.size : self.states.size + self.noises.size]
        self.stages = [stage.rewired(layouts, symbols, given[:-size], given[-size:]) for stage in base.stages]


class MemorySearch:
    """Stands in for a `BoxSearch` of the joined model."""

    def __init__(self, model: MemoryModel, node: int, avoid_undefined: bool) -> None:
        self.model, self.node, self.avoid_undefined = model, node, avoid_undefined

    @cached_property
    def box(self) -> BoxSearch:
        """Prepared when first needed: a stage that is decided by its vertices needs it only for the policy."""
        model = self.model
        observed = model.base.derived(_Observed, model.states.size - model.held)
        return observed.derived(BoxSearch, model.timeline.nodes[self.node], self.avoid_undefined)

    def __getattr__(self, name: str) -> Any:
        if name not in ("axis", "can_be_local", "may_tie", "tabulate", "tie_breaks"):
            raise AttributeError(name)
        return getattr(self.box, name)

    def observed(self, memory: Array, innovations: Array) -> Array:
        """Rows of the problem's noises beside the next memory."""
        return np.hstack(self.model.advance(self.node, memory, innovations))

    def minimise(
        self, lattice: Lattice, table: Table, states: Array, noises: Array, *, crossed: bool, **options: Any
    ) -> Results:
        held = self.model.held
        if crossed and (count := _repeats(states, held)):
            # The search runs along the other states, and starts each from its neighbour's answer.
            seen = self.observed(*cross(states[:count, held:], noises))
            return self.box.minimise(lattice, table, states[::count], seen, crossed=True, **options)
        x, innovations = cross(states, noises) if crossed else (states, noises)
        return self.box.minimise(lattice, table, x, self.observed(x[:, held:], innovations), crossed=False, **options)


def _repeats(states: Array, held: int) -> int:
    """The number of memories, if the rows are each of some other states with each of those in turn; else 0."""
    count = int(np.r_[(states[:, :held] != states[:1, :held]).any(axis=1), True].argmax())
    if not count or len(states) % count:
        return 0
    blocks = states.reshape(-1, count, states.shape[1])
    regular = (blocks[:, :, :held] == blocks[:, :1, :held]).all() and (
        blocks[:, :, held:] == blocks[:1, :, held:]
    ).all()
    return count * bool(regular)
