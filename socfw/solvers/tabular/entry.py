"""Which problems the grid solves on tables, and the solution that it then returns."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ... import timing
from ...ambiguity.base import Belief
from ...ambiguity.forecasts import has_forecasts
from ...ambiguity.moves import weighs_moves
from ...errors import SocfwError, UnsupportedError
from ...model.model import VANISHING, Model
from ...reductions.memory import MemoryModel
from ...reductions.shares import ShareModel
from ...search.effort import EVALUATIONS_PER_SECOND, Effort
from ...search.lattice import Lattice
from ...search.table import BIG_M
from ..base import Solution, Solver, Status
from ..early import require_no_regimes
from ..grid.axes import build_lattice, spans
from ..grid.bellman import BellmanOperator
from ..grid.iteration import FixedPoint
from ..grid.solution import GridSolution
from ..grid.solver import DEFAULT_POINTS, Grid
from ..grid.stages import most_free_controls, predicted_work
from ..grid.whole import lattice_steps
from .solver import SolvedTables, Tabulator

_QUICK_SEARCH = 0.3  # seconds of work: a default grid that is this quick and has the lattice's points is left to it
_FEW_POINTS = 5  # on an axis that `points` leaves out, where there are many
_MOST_CONTINUOUS = 4  # states that are on no lattice


def _steered(model: Model) -> int:
    return model.base.derived(most_free_controls)


def _searchable(model: Model) -> bool:
    """Whether the grid's own searches can decide against the tables' values."""
    plain = not (model.controls.early.any() or model.needs_tables or model.endless or isinstance(model, ShareModel))
    return plain and model.bounded and model.states.size in DEFAULT_POINTS and _steered(model) <= 2


class Tabulated(Solver):
    """A `Grid` that tabulates its controls. Unless it may be `approximate`, it takes finite problems only.

    `seconds` is the work that one solve may take.
    """

    takes_moves = True  # so that `check` can give its own reason

    def __init__(self, grid: Grid, *, approximate: bool, seconds: float) -> None:
        self.grid, self.approximate, self.seconds = grid, approximate, seconds

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        if weighs_moves(beliefs):
            raise UnsupportedError(
                "Grid cannot take moves=True with average, chances or more than four states. Leave moves=True out."
            )
        if model.controls.early.any():
            require_no_regimes(model)

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        states = model.states
        widths = np.where(states.integer, np.floor(states.upper) - np.ceil(states.lower), states.upper - states.lower)
        if not widths.all():
            label = states.labels[widths.argmin()]
            raise UnsupportedError(f"The state {label!r} has one possible value, so no grid. Make it a parameter.")
        grid, steps = self.grid, None if isinstance(model, ShareModel) else lattice_steps(model, beliefs)
        if steps is None and (count := int((~model.states.integer).sum())) > _MOST_CONTINUOUS:
            raise UnsupportedError(
                f"Grid takes up to {_MOST_CONTINUOUS} states that are not whole numbers, and this problem has {count}."
                + " Write it with fewer such states."
                + " Or use socfw.SDDP, if it is convex and the method is not DOO." * (not model.needs_tables)
            )
        tabulator, given = Tabulator(model, beliefs, steps, self.seconds, grid.tolerance), None
        if grid.points is not None:
            data, atoms = [belief.data for belief in beliefs], [belief.atoms for belief in beliefs]
            usual = DEFAULT_POINTS.get(states.size, _FEW_POINTS)
            given = build_lattice(model, data, atoms, grid.points, grid.span, usual).axes
        with timing.at_least():
            first = tabulator.first(spans(model, grid.span) if grid.span else None, self.approximate, given)
        level, error = tabulator.refined(first, self.approximate)
        solution = _solution(level if given else tabulator.filled(level), tabulator)
        if given:
            return solution._replace(solver_error=partial(_distance_from_free, self.seconds))
        rounding = (VANISHING if model.average else np.finfo(float).eps) * model.stages_ahead * abs(solution.objective)
        solution = solution._replace(solver_error=max(error, rounding))
        if solution.accepts(solution.solver_error):
            return solution
        return solution._ended(
            Status.INACCURATE,
            f"Tables of {level.solution.found.costs.shape[1]:,} states miss the accuracy of {model.accuracy:g}, and no "
            "larger ones fit the time or the memory. Narrow the bounds of the states and controls, or accept a looser "
            "accuracy.",
        )


def _distance_from_free(seconds: float, solution: Solution) -> float:
    """The error of knots that the user gave."""
    try:
        other = Tabulated(Grid(), approximate=True, seconds=seconds).solve(solution.model, solution.beliefs)
    except SocfwError:
        return np.inf
    return abs(other.objective - solution.objective) + other.solver_error


def _solution(level: SolvedTables, tabulator: Tabulator) -> Solution:
    """A grid's usual one where it can be, whose policy is quicker and knows duals and ties."""
    solution, model, size = level.solution, tabulator.model, tabulator.model.states.size
    if not _searchable(model) or not tabulator.on_lattice(level) or level.knots.open[:size].any():
        return solution
    if any(tabulator.factors):
        return solution  # the searches would take the noises' product
    costs = np.nan_to_num(solution.found.costs, nan=BIG_M, posinf=BIG_M)
    operator = BellmanOperator(model, solution.beliefs, Lattice(level.knots.states), False, Effort())
    return GridSolution(operator, FixedPoint(costs, solution.residual, solution.iterations, True, 0))


def is_plain(grid: Grid) -> bool:
    """Whether it leaves the way of solving open."""
    options = grid.points, grid.span, grid.max_iterations, grid.scan
    return (
        all(option is None for option in options) and grid.algorithm == "policy_iteration" and not grid.estimate_error
    )


def needs_more_of_a_policy(model: Model, beliefs: Sequence[Belief]) -> bool:
    """The tables' own policy settles no ties on the data, and has no duals."""
    return has_forecasts(beliefs) or any(stage.named.size for stage in model.stages)


def goes_first(model: Model, beliefs: Sequence[Belief]) -> tuple[bool, bool]:
    """Whether tables are the first thing to try, and whether they may then be approximate."""
    if isinstance(model, MemoryModel) or weighs_moves(beliefs):
        return False, False
    if not _searchable(model) and needs_more_of_a_policy(model, beliefs):
        return False, False
    if model.controls.early.any() and (~model.states.integer).sum() <= 2 and _steered(model) <= 2:
        return True, True
    if (steps := lattice_steps(model, beliefs)) is None:
        return False, False
    if _searchable(model) and _steered(model):
        states, count = model.states, DEFAULT_POINTS[model.states.size]
        cells = ((states.upper - states.lower) / steps[: states.size])[~states.integer]
        quick = predicted_work(model, beliefs, count**states.size) < _QUICK_SEARCH * EVALUATIONS_PER_SECOND
        return not (quick and np.allclose((count - 1) / cells, np.rint((count - 1) / cells))), False
    return True, False
