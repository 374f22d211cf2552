"""Checks a contender's solver on a few fits, so that the other fits of a study need no check."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import TINY
from ..errors import SocfwError, collect_warnings
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Distribution
from ..reductions.memory import MemoryModel
from ..solvers.base import Solution, Solver
from ..solvers.grid.chain import at_start
from ..solvers.grid.memory.operator import MemoryOperator
from ..solvers.grid.refinement.knots import merged
from ..solvers.grid.solution import GridSolution
from ..solvers.grid.solver import Grid, default_points
from ..solvers.sddp.solver import SDDP
from ..solvers.solve import solve_model, works_to_accuracy
from ..solvers.trees.extensive import ExtensiveForm
from .contenders import Contender

Fitted = tuple[Model, Sequence[Distribution]]
# These aim at the optimum, so their distance from it is an error. Any other solver's policy is judged as it is.
_APPROXIMATE = (Grid, SDDP, ExtensiveForm)
_MOST_GROWTH = 3  # a grid that is shared by all fits may be this many times the largest of their own
_SHARES_OF_DEFAULT = (0.25, 0.375, 0.5, 0.75, 1.0, 1.5, 2.0)  # points on each axis to try, for a memory
_SETTLED = 1e-3  # of the accuracy: how well a policy's value is solved for
_MOST_JUDGED = 20_000_000  # nodes times points, whose decisions must be held at once


class Calibration(NamedTuple):
    """`solver` was accurate on the fits that were checked, and None if each needs its own check.

    `error` is the largest error of their objectives, and `relative_error` the same as a share. `reference` is
    a finer grid that passed its own check, against which `solver` was judged.
    """

    solver: Solver | None = None
    error: float = 0.0
    relative_error: float = 0.0
    reference: Solver | None = None


def calibrate(
    entry: Contender,
    fits: Sequence[Callable[[], Fitted]],
    spare: Callable[[], Fitted] | None = None,
    *,
    predicts: bool = True,
    reference: Solver | None = None,
) -> tuple[Calibration, Policy | None]:
    """Also returns one of the policies. A grid that the fits refine is kept if it is accurate on `spare` too.

    Unless the study `predicts`, it reads no objective, and only the policies need be accurate. An earlier
    calibration's `reference` then judges them without being checked again.
    """
    if entry.is_fixed:
        return Calibration(), entry.method
    if entry.solver is not None and type(entry.solver) not in _APPROXIMATE:
        return Calibration(), None
    try:
        with collect_warnings():
            if reference and not predicts:
                solutions = [solve_model(*fit(), entry.method, reference) for fit in fits]
                if found := _coarsest(entry, solutions, predicts):
                    return found._replace(reference=reference), solutions[-1].policy
            solutions = [solve_model(*fit(), entry.method, entry.solver) for fit in fits]
            if works_to_accuracy(entry.solver) and (found := _coarsest(entry, solutions, predicts)):
                return found._replace(reference=_quick_solver(entry, solutions)), solutions[-1].policy
            quick = _quick_solver(entry, solutions) if works_to_accuracy(entry.solver) else None
            if quick is None and spare and works_to_accuracy(entry.solver) and (shared := _shared(entry, solutions)):
                trial = solve_model(*spare(), entry.method, shared)
                if trial.converged and trial.accepts(trial.error):
                    quick, solutions = shared, [*solutions, trial]
            measured = [s for s in solutions if np.isfinite(s.error)]
            error = max((s.error for s in measured), default=0.0)
            shares = (s.error / max(abs(s.objective), s.error) for s in measured if s.error)
            return Calibration(quick, error, max(shares, default=0.0)), solutions[-1].policy
    except Exception:
        return Calibration(), None  # the fit itself meets the same failure, and records it


def _quick_solver(entry: Contender, solutions: list[Solution]) -> Solver | None:
    """The solver that gives these same solutions without checking them."""
    if not all(s.converged and type(s.solver) is type(solutions[0].solver) for s in solutions):
        return None
    if not isinstance(solutions[0], GridSolution):
        return solutions[0].solver
    grid = entry.solver if isinstance(entry.solver, Grid) else Grid()
    named = grid.with_points(default_points(solutions[0].model, solutions[0].beliefs))
    return named if all(isinstance(s, GridSolution) and s.on_default_grid for s in solutions) else None


def _coarsest(entry: Contender, solutions: list[Solution], predicts: bool) -> Calibration | None:
    """For a process, whose span moves with each fit: the fewest points that do as well as these accurate solutions."""
    grids = [s for s in solutions if isinstance(s, GridSolution) and s.process is not None]
    if len(grids) < len(solutions) or not all(s.converged for s in grids):
        return None
    grid, usual = (
        entry.solver if isinstance(entry.solver, Grid) else Grid(),
        default_points(grids[0].model, grids[0].beliefs),
    )
    by_policy = not predicts and isinstance(grids[0].bellman_operator, MemoryOperator)
    for share in _SHARES_OF_DEFAULT:
        trial = grid.with_points(round(share * (usual - 1)) + 1)
        if by_policy and entry.solver is None:
            trial.tolerance = grids[0].model.accuracy  # decisions settle long before values do, and are checked below
        try:
            others = [trial.solve(s.model, s.beliefs) for s in grids]
        except SocfwError:
            continue
        errors = [
            policy_loss(s, other) if by_policy else abs(other.objective - s.objective) + s.error
            for s, other in zip(grids, others)
        ]
        if all(other.converged and s.accepts(error) for s, other, error in zip(grids, others, errors)):
            return Calibration(
                trial, max(errors), max(e / max(abs(s.objective), e, TINY) for s, e in zip(grids, errors))
            )
    return None


def policy_loss(accurate: GridSolution, other: GridSolution) -> float:
    """How much worse the other's policy is, with both played on the accurate grid, whose own error then cancels."""
    operator, costs, model = accurate.bellman_operator, accurate.policy.costs, accurate.model
    assert isinstance(operator, MemoryOperator)
    if (
        accurate.policy.has_infeasible_states
        or other.policy.has_infeasible_states
        or model.graph.size * costs.shape[1] > _MOST_JUDGED
    ):
        return abs(other.objective - accurate.objective)
    backups = [operator.following(other.bellman_operator, other.policy.table(n), n, costs) for n in range(len(costs))]
    played = operator.cost_of(
        backups, costs, _SETTLED * model.accuracy * abs(accurate.objective) / model.duration, None
    )
    return np.inf if played is None else abs(at_start(model, operator.lattice, played) - accurate.objective)


def _shared(entry: Contender, solutions: list[Solution]) -> Grid | None:
    """One grid with the knots of all."""
    grids = [s.grid for s in solutions if isinstance(s, GridSolution) and s.converged]
    if len(grids) < len(solutions) or isinstance(solutions[0].model, MemoryModel):
        return None
    axes = {}
    for label in grids[0]:
        knots = np.unique(np.concatenate([grid[label] for grid in grids]))
        axes[label] = merged(knots[[0, -1]], knots, TINY)
    sizes = [math.prod(map(len, grid.values())) for grid in (axes, *grids)]
    if sizes[0] > _MOST_GROWTH * max(sizes[1:]):
        return None
    return (entry.solver if isinstance(entry.solver, Grid) else Grid()).with_points(axes)
