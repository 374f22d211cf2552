"""Solves one model under many beliefs at once, on a grid of one state whose points are named."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...model.model import Model
from ...search.box import FEWEST_FOR_THREADS
from ..base import Solver
from .bellman import BellmanOperator
from .compiled_newton import newton_steps, takes
from .iteration import RAGGED_FROM, WIDE, aims_at, around_start
from .solution import GridPolicy
from .solver import Grid

# A start comes from a grid with one knot in this many, solved this much more loosely, if that leaves enough knots.
_THINNING, _LOOSER, _FEWEST_THINNED = 8, 10, 100


def shares_a_grid(solver: Solver | None, model: Model) -> TypeGuard[Grid]:
    """Whether every belief gets plain policy iteration, on the same knots of one bounded state at one node."""
    if type(solver) is not Grid or solver.points is None or solver.algorithm != "policy_iteration":
        return False
    if solver.span is not None or solver.max_iterations or solver.estimate_error or model is not model.base:
        return False
    if model.states.size > 1 or model.needs_tables or model.has_integers or model.controls.early.any():
        return False
    return model.bounded and model.graph.size == 1 and model.graph.cyclic and not model.endless


def shared_operator(solver: Grid, model: Model, belief: Belief) -> BellmanOperator | None:
    """The operator on which beliefs like this one can be solved together, with the answers that `solver` gives."""
    try:
        operator = solver.operator(model, [belief])
    except SocfwError:
        return None
    points = operator.lattice.size
    small = points < RAGGED_FROM and points * len(belief.atoms) < FEWEST_FOR_THREADS
    return operator if small and takes(operator) else None


def solve_together(
    operator: BellmanOperator, beliefs: Sequence[Belief], tolerance: float
) -> dict[int, tuple[GridPolicy, float]]:
    """By the belief's number, a policy and its objective. Any that is in doubt is left out, for a solve of its own."""
    model, lattice, near, found = operator.model, operator.lattice, around_start(operator), {}
    sizes = np.array([len(belief.atoms) for belief in beliefs])
    for size in set(sizes.tolist()):
        rows = np.flatnonzero(sizes == size)
        costs, settled = _fixed_points(operator, [beliefs[row] for row in rows.tolist()], tolerance)
        usual = np.abs(costs[:, near]).max(axis=1)
        settled &= (np.abs(costs).mean(axis=1) <= WIDE * usual) | (usual == 0)
        for row, own in zip(rows[settled].tolist(), costs[settled]):
            policy = GridPolicy(BellmanOperator(model, [beliefs[row]], lattice, False, operator.effort), own[None])
            found[row] = policy, model.sign * float(np.interp(model.states.initial[0], lattice.axes[0], own)) + 0.0
    return found


def _fixed_points(operator: BellmanOperator, beliefs: Sequence[Belief], tolerance: float) -> tuple[Array, Array]:
    """The costs under each belief, which are zero unless they settled, and whether they did."""
    lattice, starts = operator.lattice, np.zeros((len(beliefs), operator.lattice.size))
    if lattice.size > _FEWEST_THINNED:
        coarse = operator.on(lattice.thinned(_THINNING, operator.model.states.integer))
        rough = _fixed_points(coarse, beliefs, _LOOSER * tolerance)[0]
        starts = lattice.convexified(coarse.lattice.interpolate_curved(rough, lattice.points), 0)
    stepped = newton_steps(operator, beliefs, starts, aims_at(operator, tolerance))[0]
    return np.where(stepped.settled[:, None], stepped.improved, 0.0), stepped.settled
