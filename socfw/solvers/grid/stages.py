"""Picks each node's stage optimiser."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...ambiguity.base import Belief
from ...errors import UnsupportedError
from ...model.model import Model
from ...stage.box import BoxSearch
from ...stage.intervals import free_controls
from ...stage.lattice import Lattice
from ...stage.lowering import StageProgram

if TYPE_CHECKING:
    from ...stage.envelope import EnvelopeSearch

Search: TypeAlias = "BoxSearch | EnvelopeSearch"


def most_free_controls(model: Model) -> int:
    return max(map(free_controls, model.stages))


def needs_programs(model: Model, beliefs: Sequence[Belief]) -> bool:
    """Nested searches suit up to two free controls, and take three where programs cannot."""
    free = model.derived(most_free_controls)
    if free <= 2:
        return False
    try:
        if model.states.size > 1 and not all(belief.convex for belief in beliefs):
            raise UnsupportedError("DOO is not convex, which matters with more than one state.")
        if model.controls.integer.any() or model.states.integer.any():
            raise UnsupportedError("Integers are not convex.")
        if not model.bounded:
            raise UnsupportedError("A state is unbounded.")
        for node in range(model.graph.size):
            model.derived(StageProgram, node)
    except UnsupportedError as error:
        if free == 3:
            return False
        reason = str(error).removesuffix(" socfw.Grid takes non-convex problems.")
        raise UnsupportedError(
            f"Grid searches up to 3 free continuous controls. These {free} need a convex stage and bounded states: "
            f"{reason} Try socfw.SDDP, socfw.ExtensiveForm or socfw.RecedingHorizon."
        ) from None
    return True


def searches(model: Model, lattice: Lattice, programs: bool, scan: int | None) -> list[Search]:
    if not programs:
        return [model.derived(BoxSearch, node, scan) for node in range(model.graph.size)]
    from ...stage.envelope import EnvelopeSearch

    if lattice.beyond(np.array([model.states.lower, model.states.upper])).any():
        raise UnsupportedError("With this many controls the grid must cover the states' bounds: it cannot extrapolate.")
    return [EnvelopeSearch(model, node, lattice) for node in range(model.graph.size)]
