"""The parts of a problem that share the noise and nothing else, as batteries do that trade at one price."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..expressions.graph import Expr, Term, make, substitute, uses
from ..model.model import Model, ReducedModel
from ..model.reading import NO_NAMES, Stage
from ..model.variables import Layout


class Unit(NamedTuple):
    """Its columns among the problem's states, and among its controls."""

    states: list[int]
    controls: list[int]


def summands(term: Term, shared: int) -> list[Term]:
    """Terms that add up to this one. A factor of the `shared` variables alone is multiplied into a sum."""
    found, waiting = [], [(term, 1.0)]
    while waiting:
        term, factor = waiting.pop()
        op, (first, last) = (term.op, (term.args * 2)[:2] or (0.0, 0.0)) if isinstance(term, Expr) else ("", (0.0, 0.0))
        if op in ("add", "subtract"):
            waiting += [(last, factor if op == "add" else -factor), (first, factor)]
        elif op == "negative":
            waiting.append((first, -factor))
        elif op in ("multiply", "divide") and not uses(last) & ~shared:
            waiting.append((first, make(op, factor, last)))
        elif op == "multiply" and not uses(first) & ~shared:
            waiting.append((last, factor * first))
        else:
            found.append(factor * term)
    return found


def units_of(model: Model) -> list[Unit]:
    """Each has a state and a control. Empty unless there are several."""
    states, first = model.states.size, model.stages[0].first_control
    columns = [*range(states), *range(first, first + model.controls.size)]
    groups = [1 << k for k in columns]
    for stage in model.stages:
        if stage.opaque_method:
            return []
        costs = [part for term in (stage.cost, stage.terminal) for part in summands(term, stage.noise_mask)]
        links = {uses(term) for term in [*costs, *(row for row, _ in stage.rows)]}
        links |= {uses(term) | 1 << k for k, term in enumerate(stage.next)}
        links |= {uses(a) | uses(b) | 1 << k for k, (a, b) in enumerate(zip(stage.lower, stage.upper), first)}
        for link in links:
            if joined := sum(group for group in groups if group & link):
                groups = [group for group in groups if not group & link] + [joined]
        if len(groups) == 1:
            return []
    units = [
        Unit([k for k in columns[:states] if group >> k & 1], [k - first for k in columns[states:] if group >> k & 1])
        for group in groups
    ]
    return sorted(units) if all(unit.states and unit.controls for unit in units) else []


def _some(layout: Layout, columns: Sequence[int]) -> Layout:
    part = Layout(layout.kind, {layout.labels[k]: () for k in columns})
    for field in ("lower", "upper", "initial", "integer", "early"):
        setattr(part, field, getattr(layout, field)[columns])
    return part


class UnitModel(ReducedModel):
    """One unit as a model of its own. The first has whatever depends on the noise alone."""

    def __init__(self, whole: Model, index: int) -> None:
        super().__init__(whole)
        self.whole, self.index = whole, index
        self.columns = unit = whole.derived(units_of)[index]
        self.states, self.controls = _some(whole.states, unit.states), _some(whole.controls, unit.controls)
        first = whole.stages[0].first_control
        self._kept = [*unit.states, *range(whole.states.size, first), *(first + k for k in unit.controls)]
        self._symbols: list[Term] = [Expr("variable", value=k) for k in range(len(self._kept))]
        self._mask = sum(1 << k for k in self._kept) & ~whole.stages[0].noise_mask
        self.stages = [self._stage(stage) for stage in whole.stages]

    def __reduce__(self) -> tuple[Any, ...]:
        return UnitModel, (self.whole, self.index), self._known()

    def _owns(self, term: Term) -> bool:
        steered = uses(term) & ~self.whole.stages[0].noise_mask
        return bool(steered & self._mask if steered else self.index == 0)

    def rows_at(self, node: int) -> Array:
        """Which of the whole stage's constraints are this unit's."""
        return np.flatnonzero([self._owns(term) for term, _ in self.whole.stages[node].rows])

    def _stage(self, whole: Stage) -> Stage:
        def own(terms: Sequence[Term]) -> list[Term]:
            return substitute(terms, dict(zip(self._kept, self._symbols)))

        stage, unit, rows = Stage.__new__(Stage), self.columns, self.rows_at(whole.node)
        stage.node, stage.named, stage.sides = whole.node, NO_NAMES, whole.sides[rows]
        stage._declare([self.states, self.noises, self.controls], self._symbols)
        costs = (summands(term, whole.noise_mask) for term in (whole.cost, whole.terminal, whole.total))
        stage.cost, stage.terminal, stage.total = own([sum(filter(self._owns, parts), 0.0) for parts in costs])
        stage.next = own([whole.next[k] for k in unit.states])
        stage.lower, stage.upper = (own([side[k] for k in unit.controls]) for side in (whole.lower, whole.upper))
        stage.rows = [(own([whole.rows[k][0]])[0], whole.rows[k][1]) for k in rows]
        return stage
