"""Checks a contender's solver on a few fits, so that the other fits of a study need no check.

The few are solved to the accuracy. They then show a grid with named points, which is not refined and so is quicker:
with a process the coarsest that does as well; without one the default grid, or else one with the knots of all.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..arrays import TINY, Array
from ..errors import SocfwError, collect_warnings
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Distribution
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

    `error` is the largest error of their objectives, and `relative_error` the same as a share.
    """

    solver: Solver | None = None
    error: float = 0.0
    relative_error: float = 0.0


def calibrate(
    entry: Contender,
    fits: Sequence[Callable[[], Fitted]],
    spare: Callable[[], Fitted] | None = None,
    *,
    predicts: bool = True,
) -> tuple[Calibration, Policy | None]:
    """Also returns one of the policies. A grid that the fits refine is kept if it is accurate on `spare` too.

    Unless the study `predicts`, it reads no objective, and only the policies need be accurate.
    """
    if entry.is_fixed:
        return Calibration(), entry.method
    if entry.solver is not None and type(entry.solver) not in _APPROXIMATE:
        return Calibration(), None
    try:
        with collect_warnings():
            solutions = [solve_model(*fit(), entry.method, entry.solver) for fit in fits]
            grids = [s for s in solutions if isinstance(s, GridSolution)]
            if not works_to_accuracy(entry.solver) or not all(s.converged for s in solutions):
                return _measured(None, solutions)
            if len(grids) < len(solutions):
                alike = not grids and len({type(s.solver) for s in solutions}) == 1
                return _measured(solutions[0].solver if alike else None, solutions)
            return _named_grid(entry, grids, spare, predicts)
    except Exception:
        return Calibration(), None  # the fit itself meets the same failure, and records it


def _measured(solver: Solver | None, solutions: Sequence[Solution]) -> tuple[Calibration, Policy]:
    measured = [s for s in solutions if np.isfinite(s.error)]
    error = max((s.error for s in measured), default=0.0)
    shares = (s.error / max(abs(s.objective), s.error) for s in measured if s.error)
    return Calibration(solver, error, max(shares, default=0.0)), solutions[-1].policy


def _named_grid(
    entry: Contender, grids: list[GridSolution], spare: Callable[[], Fitted] | None, predicts: bool
) -> tuple[Calibration, Policy]:
    """From accurate solutions on grids."""
    grid, model = cast(Grid, entry.solver or Grid()), grids[0].model
    if model.process is not None and (found := _coarsest(grid, grids, predicts, named=entry.solver is not None)):
        return found, grids[-1].policy
    if all(s.on_default_grid for s in grids):
        return _measured(grid.with_points(default_points(model, grids[0].beliefs)), grids)
    if spare and not model.memory_size and (axes := _all_knots(grids)):
        trial = solve_model(*spare(), entry.method, shared := grid.with_points(axes))
        if trial.converged and trial.accepts(trial.error):
            return _measured(shared, [*grids, trial])
    return _measured(None, grids)


def _coarsest(grid: Grid, grids: list[GridSolution], predicts: bool, *, named: bool) -> Calibration | None:
    """For a process, whose span moves with each fit: the fewest points that do as well as these accurate solutions."""
    usual = default_points(grids[0].model, grids[0].beliefs)
    by_policy = not predicts and isinstance(grids[0].bellman_operator, MemoryOperator)
    for share in _SHARES_OF_DEFAULT:
        trial = grid.with_points(round(share * (usual - 1)) + 1)
        if by_policy and not named:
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
    """How much worse the other's policy is, with both played on the accurate grid, whose own error then cancels.

    That needs a memory's chain. Otherwise it is how far the other's objective is off.
    """
    operator, costs, model = accurate.bellman_operator, accurate.policy.costs, accurate.model
    if (
        not isinstance(operator, MemoryOperator)
        or accurate.policy.has_infeasible_states
        or other.policy.has_infeasible_states
        or model.graph.size * costs.shape[1] > _MOST_JUDGED
    ):
        return abs(other.objective - accurate.objective)
    backups = [operator.following(other.bellman_operator, other.policy.table(n), n, costs) for n in range(len(costs))]
    played = operator.cost_of(
        backups, costs, _SETTLED * model.accuracy * abs(accurate.objective) / model.duration, None
    )
    return np.inf if played is None else abs(at_start(model, operator.lattice, played) - accurate.objective)


def _all_knots(solutions: list[GridSolution]) -> dict[str, Array] | None:
    """The knots of all their grids, unless those are too many."""
    grids = [s.grid for s in solutions]
    axes = {}
    for label in grids[0]:
        knots = np.unique(np.concatenate([grid[label] for grid in grids]))
        axes[label] = merged(knots[[0, -1]], knots, TINY)
    sizes = [math.prod(map(len, grid.values())) for grid in (axes, *grids)]
    return axes if sizes[0] <= _MOST_GROWTH * max(sizes[1:]) else None
