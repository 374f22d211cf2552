"""The probabilities that a problem's `chances` gives to the outcomes in the data."""

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..expressions.graph import Function
from .model import Model

_NEGATIVE_SLACK, _SUM_SLACK = 1e-12, 1e-8  # for rounding, and for probabilities that are written to nine places


def require_replay(model: Model) -> None:
    if model.has_chances:
        raise UnsupportedError(
            "A history cannot be replayed or fitted under chances(): other decisions would have met other outcomes. "
            "Use socfw.solve, and judge its policy with socfw.evaluate or socfw.simulate."
        )


def are_chances(table: Array) -> Array:
    """Which rows are probabilities."""
    return np.asarray((table >= -_NEGATIVE_SLACK).all(axis=1) & (np.abs(table.sum(axis=1) - 1) <= _SUM_SLACK))


def fault(row: Array) -> str:
    shown = f"{row[:8].round(10).tolist()}{' and more' * (len(row) > 8)}"
    return f"chances() gives {shown}, whose sum is {row.sum():.10g}. They must not be negative, and must sum to 1"


def _function(model: Model, node: int) -> Function:
    return Function(model.stages[node].chances)


def chances_at(model: Model, node: int, states: Array, controls: Array) -> Array:
    """A row for each state. Of the controls, only the early ones are read."""
    table = model.derived(_function, node)(states, np.zeros((len(states), model.noises.size)), controls)
    if not (valid := are_chances(table)).all():
        row = valid.argmin()
        raise SocfwError(f"At node {node}, state {model.states.describe(states[row])}, {fault(table[row])}.")
    return table.clip(0) / table.clip(0).sum(axis=1, keepdims=True)
