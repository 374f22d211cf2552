"""The grid solver.

`Grid.solve` lays out the knots (`axes.py`), and builds a Bellman operator on them (`bellman.py`). `solve_grid` then
has `iteration.py` find the operator's fixed point. Given `points`, that is the answer, and its error is measured only
if it is read. Otherwise a `Refiner` checks the answer, and solves finer grids until it meets the accuracy.
"""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import timing
from ...ambiguity.base import Belief, Method
from ...ambiguity.beliefs import beliefs_about
from ...ambiguity.methods import SDP, as_method
from ...ambiguity.moves import weighs_moves
from ...arrays import Array
from ...errors import SocfwError, UnsupportedError, number, suggest, warn, whole
from ...model.model import NEVER_ENDS, Model
from ...model.problem import Problem
from ...reductions.early import require_one_decision
from ...reductions.join import at_step, with_data
from ...search.effort import EVALUATIONS_PER_SECOND, MOST_INTEGERS, Effort
from ...search.lattice import Lattice
from ...search.table import INFEASIBLE
from ...threads import one_blas_thread
from ..base import Solver, Status
from ..exact import exact_solution
from . import iteration
from .absorption import longest_duration
from .axes import build_lattice, even_lattice, first_lattice, require_memory
from .bellman import BellmanOperator
from .memory.operator import MemoryOperator
from .moves import MovesOperator
from .refinement.feasibility import feasible_grid, solve_grid
from .refinement.loop import FIRST_SHARE, Refiner
from .refinement.memory import ChainRefiner
from .refinement.solved import SolvedGrid
from .solution import GridPolicy, GridSolution
from .stages import needs_programs, on_chain, predicted_work, short_scans_suffice

# Points on each axis, by the number of states.
DEFAULT_POINTS = {1: 401, 2: 81, 3: 25, 4: 13}
_PROGRAM_POINTS = {1: 101, 2: 21, 3: 9, 4: 5}
_ROUGH_POINTS = {1: 11, 2: 6, 3: 4, 4: 3}
_ONE_CHECK = 1e-6  # seconds of work: no finer grid fits, so the error comes from a coarser one
_BESIDE_A_CHAIN = 41
_ENUMERATION_SECONDS = 15
_FEW_INTEGERS = 256  # enumerated for each control, where all of them would take too long
_LEAKED = 1e-6  # expected discounted visits beyond a span that refinement was free to widen


class Grid(Solver):
    """Dynamic programming on a grid: exact where the states are finite, and otherwise for up to four of them.

    Iteration stops when residual / (1 - discount), which bounds the distance from the grid's fixed point,
    is within `tolerance` of the mean |W|. A finite horizon is solved by backward induction.

    Args:
        points: A count, an array of knots, or either by state name; it is kept as it is. An integer state
            takes every integer unless given an array. Without `points`, the grid is refined until
            `solution.error` meets the accuracy.
        algorithm: "policy_iteration" or "value_iteration".
        span: (lower, upper) by name, for states that are unbounded.
        tolerance: See above.
        max_iterations: By default 200, or a million for value iteration.
        scan: The points tried along each control of a non-convex stage, at least 5. By default 65 for one free
            control, 33 for two and 9 for three.
        estimate_error: Also solve at half the resolution, for `solution.grid_error`.
        budget: Roughly the most seconds of one core to spend on refinement.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], solver=socfw.Grid(points=11))
        >>> solution.values.shape, round(solution.objective, 3), round(solution.error, 3)
        ((11,), 1.53, 0.003)
    """

    takes_moves = True

    def __init__(
        self,
        *,
        points: Any = None,
        algorithm: str = "policy_iteration",
        span: Any = None,
        tolerance: float = 1e-6,
        max_iterations: int | None = None,
        scan: int | None = None,
        estimate_error: bool = False,
        budget: float = 60.0,
    ) -> None:
        names = iteration.ITERATION_LIMITS
        self.algorithm = next((name for name in names if algorithm in (name, name.split("_")[0])), "")
        if not self.algorithm:
            raise SocfwError(f"There is no algorithm {algorithm!r}. {suggest(algorithm, names)}")
        self.points = whole("points", points, 2) if np.isscalar(points) else points
        self.span, self.tolerance, self.estimate_error = (
            span,
            number("tolerance", tolerance, above=True),
            estimate_error,
        )
        self.max_iterations = None if max_iterations is None else whole("max_iterations", max_iterations)
        self.scan = None if scan is None else whole("scan", scan, 5)
        self.budget = number("budget", budget, above=True)

    @property
    def _settings(self) -> iteration.Settings:
        return iteration.Settings(self.algorithm, self.tolerance, self.max_iterations, self.points is not None)

    def lattice(self, model: Model, beliefs: Sequence[Belief]) -> Lattice:
        """The grid of `points`, or of the default number."""
        default = default_points(model, beliefs)
        data, atoms = [belief.data for belief in beliefs], [belief.atoms for belief in beliefs]
        if self.span is None and not np.iterable(self.points) and model.bounded and model is model.base:
            lattice = model.derived(even_lattice, self.points or default)
            require_memory(model, lattice.shape, [len(rows) for rows in atoms])
            return lattice
        return build_lattice(model, data, atoms, self.points, self.span, default)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        if self.points is None:
            default_points(model, beliefs)
        else:
            self.lattice(model, beliefs)

    def operator(self, model: Model, beliefs: Sequence[Belief], lattice: Lattice | None = None) -> BellmanOperator:
        require_one_decision(model, "The Bellman operator")
        require_absorption(model, beliefs)
        lattice = lattice or self.lattice(model, beliefs)
        return _operator(model, beliefs, lattice, needs_programs(model, beliefs), Effort(self.scan))

    def fixed_point(self, operator: BellmanOperator) -> iteration.FixedPoint:
        return iteration.fixed_point(operator, self._settings)._replace(backups=None)

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> GridSolution:
        model.require_plain("A search on the grid")
        try:
            with one_blas_thread() if on_chain(model, beliefs) else nullcontext():
                solution = (
                    self._refined(model, beliefs) if self.points is None else self._on_given_points(model, beliefs)
                )
        except timing.OutOfTime:
            hasty = self if timing.left() > 0 else Grid(span=self.span, scan=self.scan, budget=_ONE_CHECK)
            with timing.at_least():
                solution = hasty._refined(model, beliefs, rough=True)
            if self.points is not None:
                solution = solution._ended(
                    Status.TIME_LIMIT, "The grid of `points` was not solved, so this answer is from a coarser one."
                )
        if solution.extrapolations:
            warn(
                "extrapolated",
                f"{solution.extrapolations:,} decisions lead beyond the grid, where the cost-to-go is extrapolated and "
                "the error bound does not hold. Widen the grid with Grid(span=...), or bound the state.",
            )
        operator = solution.bellman_operator
        operator.warn_of_held_noise()
        if self.estimate_error:
            half = operator.on(operator.lattice.thinned(2, model.states.integer))
            # Over the whole grid: at a single shared point, the two can agree while both are off.
            rough = GridSolution(half, self.fixed_point(half))
            moved = [
                rough.interpolated(n, operator.lattice.points) - row for n, row in enumerate(solution.policy.costs)
            ]
            largest = np.max(np.abs(moved), initial=0.0, where=np.abs(moved) < INFEASIBLE)
            return solution._replace(grid_error=float(largest))
        return solution

    def _on_given_points(self, model: Model, beliefs: Sequence[Belief]) -> GridSolution:
        with timing.within(FIRST_SHARE * timing.left()):
            grid = solve_grid(self.operator(model, beliefs), self._settings)
        if not grid.feasible:
            feasible_grid(grid, self._settings, lambda: self.budget)
            raise SocfwError(
                "The problem has a feasible policy, but not on this grid, which is too coarse near the limits that "
                "the constraints set. Leave `points` out, and the grid is refined there."
            )
        return self._unchecked(grid.solution)

    def _unchecked(self, solution: GridSolution) -> GridSolution:
        """Its error is found if it is read."""
        return solution._replace(solver_error=partial(_measure_error, self._settings, self.budget))

    def _refined(self, model: Model, beliefs: Sequence[Belief], rough: bool = False) -> GridSolution:
        """On a grid that meets the accuracy. A `rough` one starts from a few points, if time is short."""
        require_absorption(model, beliefs)
        count, states, chained = first_points(model, beliefs), model.states, on_chain(model, beliefs)
        count = _ROUGH_POINTS[states.size] if rough else count
        affordable = _integers_are_affordable(model, beliefs, count) and not rough
        if self.span is None and model.bounded and affordable and not chained:
            lattice, open_ended, usual = self.lattice(model, beliefs), np.zeros(states.size, dtype=bool), True
        else:
            data, atoms = [belief.data for belief in beliefs], [belief.atoms for belief in beliefs]
            lattice, open_ended, usual = first_lattice(
                model, data, atoms, self.span, count, every_integer=affordable, chained=chained
            )
        integers = MOST_INTEGERS if affordable and model.bounded else _FEW_INTEGERS
        effort = Effort(self.scan, most_integers=integers, convex=not self.scan and short_scans_suffice(model, beliefs))
        operator = _operator(model, beliefs, lattice, needs_programs(model, beliefs), effort)
        refiner = _refiner(operator, self._settings, self.budget, open_ended)
        grid, error, _ = refiner.solve(operator, partial(self.refining_budget, model, beliefs))
        solution = grid.solution
        if not solution.converged:
            return self._unchecked(solution)
        leaks = solution.extrapolations
        if leaks and self.span is None:
            leaks = grid.visits.extrapolations * (grid.visits.beyond > _LEAKED)
        unrefined = grid.operator is operator and usual and affordable and not chained
        solution = solution._replace(solver_error=error, extrapolations=leaks, on_default_grid=unrefined)
        if solution.accepts(error):
            return solution
        return solution._ended(
            Status.INACCURATE,
            f"A grid of {grid.lattice.size:,} points misses the accuracy of {model.accuracy:g}, and no finer one that "
            "fits the budget does better. Raise time_limit or Grid(budget=...), or accept a looser accuracy.",
        )

    def refining_budget(self, model: Model, beliefs: Sequence[Belief]) -> float:
        """The budget once the first grid has failed its check."""
        return self.budget

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> GridSolution:
        lattice = Lattice([arrays[f"axis_{k}"] for k in range(model.states.size)])
        rows = model.graph.size * (2 if weighs_moves(beliefs) else 1)
        if arrays["costs"].shape != (rows, lattice.size) or min(lattice.shape) < 2:
            raise ValueError("the values do not match the grid")
        require_absorption(model, beliefs)
        residual, beyond, grid_error, programs = arrays["status"].tolist()
        found = iteration.FixedPoint(arrays["costs"], residual, 0, True, int(beyond))
        effort = Effort(self.scan)
        if "effort" in arrays:  # format 1 has none
            stretch, integers, avoid_undefined, convex = arrays["effort"].tolist()
            sizes = np.array(arrays["control_sizes"], dtype=float).reshape(model.controls.size)
            stretch, integers = number("stretch", stretch, 1, 100), whole("integers", int(integers), most=MOST_INTEGERS)
            effort = Effort(self.scan, stretch, sizes, integers, bool(avoid_undefined), bool(convex))
            effort = replace(effort, holds_noise=bool(arrays.get("holds_noise", False)))
        operator = _operator(model, beliefs, lattice, bool(programs), effort)
        operator.singular |= arrays.get("singular", False)
        fills = bool(arrays.get("filled", False))
        policy = GridPolicy(operator, found.costs, fills=fills, settles_ties="ties_on_data" in arrays)
        if policy.data_ties:
            policy.data_ties.restore(arrays)
        grid_error = None if np.isnan(grid_error) else grid_error
        return self._unchecked(GridSolution(operator, found, grid_error, policy=policy))

    def with_points(self, points: Any) -> "Grid":
        named = copy.copy(self)
        named.points = points
        return named


def _operator(
    model: Model, beliefs: Sequence[Belief], lattice: Lattice, programs: bool, effort: Effort
) -> BellmanOperator:
    """The one place where the operator's class is chosen."""
    if on_chain(model, beliefs):
        return MemoryOperator(model, beliefs, lattice, programs, effort)
    return (MovesOperator if weighs_moves(beliefs) else BellmanOperator)(model, beliefs, lattice, programs, effort)


def _refiner(
    operator: BellmanOperator, settings: iteration.Settings, budget: float, open_ended: Array
) -> Refiner | ChainRefiner:
    """Axes that are not interpolated are a chain's, and are refined apart."""
    chained = operator.refinable < len(operator.lattice.axes)
    return (ChainRefiner if chained else Refiner)(settings, budget, open_ended)


def default_points(model: Model, beliefs: Sequence[Belief]) -> int:
    if model.states.size > 4:
        raise UnsupportedError(
            f"Grid takes up to 4 states that are not whole numbers, and this problem has {model.states.size} states. "
            "Write it with fewer such states. Or use socfw.SDDP, if it is convex and the method is not DOO."
        )
    return (_PROGRAM_POINTS if needs_programs(model, beliefs) else DEFAULT_POINTS)[model.states.size]


def first_points(model: Model, beliefs: Sequence[Belief]) -> int:
    """On each state's axis, where the grid will be refined. Beside a chain, every point is solved many times."""
    count = default_points(model, beliefs)
    return min(count, _BESIDE_A_CHAIN) if on_chain(model, beliefs) else count


def _integers_are_affordable(model: Model, beliefs: Sequence[Belief], count: int) -> bool:
    """Whether there is time for every value of each integer state and control."""
    states, widths = model.states, model.states.upper - model.states.lower
    if not (states.integer.any() or model.controls.integer.any()):
        return True
    points = np.where(states.integer & np.isfinite(widths), widths + 1, count).prod()
    return predicted_work(model, beliefs, points) <= _ENUMERATION_SECONDS * EVALUATIONS_PER_SECOND


def require_absorption(model: Model, beliefs: Sequence[Belief]) -> None:
    """Refuse a horizon with no end and no discount, unless every policy is absorbed."""
    if not model.endless or model.absorbed_within is not None:
        return
    if model.states.size > 4 or needs_programs(model, beliefs):
        raise SocfwError(NEVER_ENDS)
    data, atoms = [belief.data for belief in beliefs], [belief.atoms for belief in beliefs]
    widest = (model.states.upper - model.states.lower)[model.states.integer].prod()
    count = default_points(model, beliefs)
    lattice = first_lattice(model, data, atoms, None, count, every_integer=widest < MOST_INTEGERS)[0]
    model.absorbed_within = longest_duration(model, beliefs, lattice)


def _measure_error(settings: iteration.Settings, budget: float, solution: GridSolution) -> float:
    """The error of a grid that is kept as it is."""
    model, given = solution.model, solution.bellman_operator
    operator = given.on(given.lattice, replace(given.effort, spent=[0]))
    operator.singular |= given.singular
    grid = SolvedGrid(operator, solution.fixed_point, predicted_work(model, solution.beliefs, given.lattice.size))
    open_ended = (given.lattice.lower > model.states.lower) | (given.lattice.upper < model.states.upper)
    refiner = _refiner(operator, settings, budget, open_ended)
    return refiner.check(grid, exact_solution(model, solution.beliefs)).error


def bellman_operator(
    problem: Problem, data: Any = None, method: Method | None = None, solver: Grid | None = None
) -> BellmanOperator:
    """The operator T whose fixed point `solve` finds, to experiment with.

    Args:
        problem: As for `solve`.
        data: As for `solve`.
        method: As for `solve`.
        solver: The `Grid` whose points to use. It is not refined.

    Returns:
        A function from W on its `grid`, an array of its `shape`, to T W.

    Example:
        >>> import problems, socfw
        >>> operator = socfw.bellman_operator(problems.ROSP(), [1.0, 3.0], solver=socfw.Grid(points=3))
        >>> operator([0, 0, 0]).tolist()  # with nothing to follow, sell all at the mean price
        [0.0, 1.0, 2.0]
    """
    model, bound = with_data(Model(at_step(problem, data)), data)
    if not isinstance(solver, Grid | None):
        raise SocfwError("The Bellman operator lives on a grid: pass a socfw.Grid as the solver.")
    method = as_method(method or SDP())
    return (solver or Grid()).operator(model, beliefs_about(model, method, bound))
