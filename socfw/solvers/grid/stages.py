"""Picks each node's stage optimiser, a search or a convex program, and predicts the work that it will take."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.moves import weighs_moves
from ...errors import SocfwError, UnsupportedError
from ...expressions.graph import uses
from ...model.model import Model
from ...programs.lowering.stage import stage_program
from ...reductions.memory import MemoryModel
from ...search.box import BoxSearch
from ...search.effort import MOST_INTEGERS
from ...search.intervals import free_controls
from ...search.lattice import Lattice
from ...search.reuse import box_search

if TYPE_CHECKING:
    from .envelope import EnvelopeSearch

Search: TypeAlias = "BoxSearch | EnvelopeSearch"
_SEARCH_WORK = {0: 2, 1: 4, 2: 200, 3: 10_000}  # evaluations for one state and noise, by the free controls
_SCANNED, _WEIGHED_FOR_A_DECISION = 20, 8
_FEWEST_CLASSES, _MOST_CLASSES, _USUAL_NODES = 8, 64, 40


def most_free_controls(model: Model) -> int:
    return max(map(free_controls, model.stages))


def _last_moves_several(model: Model) -> bool:
    last = len(model.stages[0].symbols) - 1
    return any(sum(uses(term) >> last & 1 for term in stage.next) > 1 for stage in model.stages)


def _require_convex(model: Model, beliefs: Sequence[Belief]) -> None:
    for node, belief in enumerate(beliefs):
        states = np.tile(model.states.initial, (len(belief.atoms), 1))
        stage_program(model, node).numbers(states, belief.atoms)


def needs_programs(model: Model, beliefs: Sequence[Belief]) -> bool:
    """Nested searches suit up to two free controls, and take three where programs cannot."""
    free = model.base.derived(most_free_controls)
    if free <= 2:
        return False
    try:
        if model.states.size > 1 and not all(belief.convex for belief in beliefs):
            raise UnsupportedError("DOO is not convex with more than one state. Use SDP, MPC or DRO.")
        if model.has_integers:
            raise UnsupportedError("Integers are not convex. Use socfw.SDDP if the rest is convex.")
        if not model.bounded:
            raise UnsupportedError("A state is unbounded. Give it bounds.")
        _require_convex(model, beliefs)
    except UnsupportedError as error:
        if free == 3:
            return False
        reason = str(error).partition(", or use socfw.Grid")[0].removesuffix(".")
        raise UnsupportedError(
            f"Grid takes more than 3 free continuous controls, and this problem has {free}, only if each stage is "
            f"convex and each state is bounded. {reason}, or write the problem with fewer controls."
        ) from None
    return True


def short_scans_suffice(model: Model, beliefs: Sequence[Belief]) -> bool:
    """Whether the problem is convex, if it has controls to scan: several, or one that moves several states."""
    # Within bounds, one state's table shows its own convexity; only extrapolation can spoil that.
    several = (~model.exogenous).sum() > 1 or (model.controls.size > 1 and not model.bounded)
    if not several or model.has_integers:
        return False
    try:
        _require_convex(model, beliefs)
    except SocfwError:
        return False
    return all(belief.convex for belief in beliefs)


def on_chain(model: Model, beliefs: Sequence[Belief]) -> TypeGuard[MemoryModel]:
    """Whether a process's memory is taken as a chain. Programs, and moves that are weighed, take it as states."""
    return isinstance(model, MemoryModel) and not needs_programs(model, beliefs) and not weighs_moves(beliefs)


def chain_width(model: MemoryModel, beliefs: Sequence[Belief], nodes: int) -> int:
    """The cases that follow each of a chain's nodes, or 0 if the next nodes are the cases.

    Scalar innovations are merged into classes, whose number grows with the nodes: a finer chain is finer in both.
    """
    if model.tells_noise:
        return 0
    classes = int(np.clip(2 * np.sqrt(nodes), _FEWEST_CLASSES, _MOST_CLASSES))
    merged = model.noises.size == 1 and all(belief.probabilities is not None for belief in beliefs)
    most = max(len(belief.atoms) for belief in beliefs)
    return min(most, classes) if merged else most


def cases_at_a_point(model: Model, beliefs: Sequence[Belief]) -> list[int]:
    """For each node, how many decisions one grid point costs. Weighing atoms afresh costs a little too."""
    if not on_chain(model, beliefs):
        return [len(belief.atoms) for belief in beliefs]
    each = chain_width(model, beliefs, _USUAL_NODES) or 1
    return [each + len(belief.atoms) // _WEIGHED_FOR_A_DECISION * (belief.probabilities is None) for belief in beliefs]


def predicted_work(model: Model, beliefs: Sequence[Belief], points: float) -> float:
    """Roughly how many evaluations one solve on this many grid points takes."""
    free, controls, states = model.base.derived(most_free_controls), model.controls, model.states
    if needs_programs(model, beliefs):
        from .envelope import program_work

        each: float = program_work(stage_program(model, 0), points)
    else:
        # The last control is found by slopes only if it moves one state at most.
        each = _SEARCH_WORK[free] * (_SCANNED if model.base.derived(_last_moves_several) else 1)
    if controls.integer.any():
        widest = (states.upper - states.lower).max()
        each *= np.prod(np.minimum(controls.upper - controls.lower, min(widest, MOST_INTEGERS))[controls.integer] + 1)
    each *= 5 if any(stage.opaque_method for stage in model.base.stages) else 1
    return float(each * points * sum(cases_at_a_point(model, beliefs)) * (4 if model.graph.cyclic else 1))


def searches(model: Model, lattice: Lattice, programs: bool, avoid_undefined: bool) -> list[Search]:
    if not programs:
        return [model.derived(box_search, node, avoid_undefined) for node in range(model.graph.size)]
    from .envelope import EnvelopeSearch

    if lattice.beyond(np.array([model.states.lower, model.states.upper])).any():
        raise UnsupportedError("With this many controls the grid must cover the states' bounds: it cannot extrapolate.")
    return [EnvelopeSearch(model, node, lattice) for node in range(model.graph.size)]
