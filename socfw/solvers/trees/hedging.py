"""One question to a planner that weighs several outcomes of the noise, in the problem's own terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...expressions.graph import uses
from ...model.model import Model
from ...model.variables import NO_STATE
from ...processes.forecast_chain import ForecastChain


class Hedge(NamedTuple):
    """Without `noise`, the early controls are wanted, and the chain begins with this row.

    With it, they are `held`, the other controls are wanted, and the chain begins with the next row. It is None
    where no row is left to plan. `believe` is the method's belief about some equally likely outcomes.
    """

    node: int
    state: Array
    noise: Array | None
    held: Array
    chain: ForecastChain | None
    believe: Callable[[Array], Belief]


def carries_nothing(model: Model) -> bool:
    """Whether no decision bears on a later stage."""
    return not any(uses(term) & stage.control_mask for stage in model.stages for term in stage.next)


def stateless(model: Model) -> bool:
    return NO_STATE in model.states.shapes


def spread_evenly(outcomes: Array, most: int) -> Array:
    """The indices of at most so many outcomes that stand for all, by their order along the widest direction."""
    if len(outcomes) <= most:
        return np.arange(len(outcomes))
    order = np.argsort(outcomes[:, outcomes.std(axis=0).argmax()], kind="stable")
    return order[((np.arange(most) + 0.5) * len(outcomes) / most).astype(int)]


def entering_from(chain: ForecastChain, atoms: Array) -> Array:
    """For each atom, the chances of the next row's levels. One that is no outcome has those of the nearest."""
    outcomes = chain.outcomes
    if atoms is outcomes:
        return chain.entering
    distances = np.zeros((len(atoms), len(outcomes)))
    for own, column in zip(atoms.T, outcomes.T):
        distances += np.abs(own[:, None] - column) / (np.ptp(column) or 1.0)
    nearest = distances == distances.min(axis=1, keepdims=True)
    return nearest @ chain.entering / nearest.sum(axis=1, keepdims=True)
