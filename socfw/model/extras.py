"""What is shown beside a decision: the quantities that the problem records, and its named constraints' duals."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.graph import Function
from ..expressions.symbols import plain
from . import calls
from .model import Model
from .problem import Problem
from .reading import read
from .variables import Layout


class _Recorded:
    """One node's."""

    def __init__(self, model: Model, node: int) -> None:
        problem, self.layout = model.problem, Layout("quantity", {})
        layouts, symbols = [model.states, model.noises, model.controls], model.stages[node].symbols
        self.values = Function(read("recorded", problem.recorded, node, layouts, symbols, self._flatten, problem))

    def _flatten(self, result: Any, entries: Any) -> list[Any]:
        if not hasattr(result, "items"):
            raise SocfwError(f"recorded() must return a dict by name, not {type(result).__name__}.")
        if entries is calls.entries:  # a batch has a further axis
            self.layout = Layout("quantity", {str(name): plain(item).shape for name, item in result.items()})
        return [e for name, item in result.items() for e in entries(f"The quantity {name!r}", item, None)]


class Extras:
    """Of the problem's own model. A column is NaN at a node that has no quantity or constraint of its name."""

    def __init__(self, model: Model) -> None:
        self.model = model
        method = model.problem.recorded  # a problem may keep data of its own under that name
        records = callable(method) and getattr(method, "__func__", None) is not Problem.recorded
        self._recorded = [_Recorded(model, node) for node in range(model.graph.size * records)]
        self._duals = list(dict.fromkeys(label for stage in model.stages for label in stage.named.labels))
        self._quantities = list(dict.fromkeys(label for part in self._recorded for label in part.layout.labels))

    @property
    def priced(self) -> bool:
        return bool(self._duals)

    @cached_property
    def labels(self) -> list[str]:
        taken = [*self.model.states.labels, *self.model.noises.labels, *self.model.controls.labels]
        labels = [*self._quantities, *(f"{label}_dual" for label in self._duals)]
        if clashes := [label for label in labels if label in taken or labels.count(label) > 1]:
            raise SocfwError(f"{clashes[0]!r} names two columns. Rename the recorded quantity or the constraint.")
        return labels

    def recorded(self, node: int, states: Array, noises: Array, controls: Array) -> tuple[Layout, Array]:
        if not self._recorded:
            return Layout("quantity", {}), np.empty((len(states), 0))
        return self._recorded[node].layout, self._recorded[node].values(states, noises, controls)

    def duals(self, node: int, prices: Array) -> Array:
        """From the cost's slopes in the rows' limits, the objective's slopes in the right-hand sides as written."""
        stage = self.model.stages[node]
        return (self.model.sign * stage.sides * prices + 0.0)[:, : stage.named.size]

    def columns(self, node: int, states: Array, noises: Array, controls: Array, prices: Array | None) -> Array:
        table, (layout, values) = (
            np.full((len(states), len(self.labels)), np.nan),
            self.recorded(node, states, noises, controls),
        )
        table[:, [self._quantities.index(label) for label in layout.labels]] = values
        if prices is not None:
            places = [
                len(self._quantities) + self._duals.index(label) for label in self.model.stages[node].named.labels
            ]
            table[:, places] = self.duals(node, prices)
        return table


def extras(model: Model) -> Extras:
    return model.base.derived(Extras)
