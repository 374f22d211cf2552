"""The default solver: try the sound ways in turn, each briefly before any at length, until one meets the accuracy."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import interrupts, timing
from ..ambiguity.base import Belief
from ..ambiguity.moves import weighs_moves
from ..arrays import Array
from ..errors import InfeasibleError, SocfwError, UnsupportedError, collect_warnings, instance, warn
from ..model.model import Model
from ..programs.lowering.stage import stage_program
from ..progress import hint, status
from ..reductions.shares import ShareModel, scaling_of
from ..search.effort import EVALUATIONS_PER_SECOND, giving_up_after
from .base import Solution, Solver, Status
from .early import EarlySolution, split
from .grid.reach import UnboundedReachError
from .grid.solution import GridSolution
from .grid.solver import DEFAULT_POINTS, Grid, first_points, require_absorption
from .grid.stages import most_free_controls, on_chain, predicted_work
from .rules import SimpleRule
from .sddp.solver import SDDP
from .shares import ShareSolution
from .tabular.entry import Tabulated, goes_first, is_plain, needs_more_of_a_policy
from .tabular.solution import TableSolution
from .trees.extensive import ExtensiveForm
from .trees.receding import RecedingHorizon
from .units import UnitsSolution, arrays_of, unit_models

#: Seconds that the default solver may take when no time limit is given.
BUDGET = 45.0
_SMALL_TREE, _TINY_TREE = 2000, 130
_BRACKET_ITERATIONS = 100
_TREE_SECONDS = 30.0  # for each later decision too: a tree with integers can take for ever
# Seconds of work. A grid that takes longer than the first waits for brief tries of the others, and one that takes
# longer than the second for their long ones.
_QUICK_GRID, _SLOW_GRID = 3.0, 60.0
_QUICK_INTEGER_GRID = 0.3  # a small tree with integers is seldom slower than this
_BRIEF, _LONG_TABLES = 4.0, 25.0  # seconds for a brief try, and of work for one long solve on tables
_BEFORE_EXACT, _BEFORE_LINEAR, _BEFORE_CURVED = 3.0, 6.0, 20.0  # seconds of work on refining, while a rival stands by
_BESIDE_A_RIVAL = 0.35  # of the time, for the first grid in all
_FIRST_SHARE = 0.5  # of the time that is left, for a solver that may never end
_QUICKER = {
    "Grid": "narrower bounds, fewer outcomes or a looser accuracy",
    "SDDP": "fewer outcomes or stages, or a looser accuracy",
    "ExtensiveForm": "fewer outcomes, stages or integers",
    "RecedingHorizon": "a shorter lookahead",
}


class _Try(NamedTuple):
    solver: Solver
    seconds: float = np.inf


class _Attempt(NamedTuple):
    solution: Solution
    notes: dict[str, str]


class _Split(Solver):
    """Gives the early controls a stage of their own, and leaves that model to `inner`."""

    takes_moves = True

    def __init__(self, inner: Solver | None, direct: bool) -> None:
        self.inner, self.direct = inner, direct

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        return EarlySolution(model, beliefs, solve_beliefs(*split(model, beliefs), self.inner, self.direct))


class _ByUnits(Solver):
    def __init__(self, units: Sequence[Model], grid: Grid) -> None:
        self.units, self.grid = units, grid

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        parts = []
        for k, unit in enumerate(self.units):
            with timing.within(timing.left() / (len(self.units) - k)):
                parts.append(solve_beliefs(unit, beliefs, self.grid))
        solution = UnitsSolution(model, beliefs, parts)
        # Units that are each accurate can cancel, and one that is not can be too small to matter.
        return _judged(solution) if self.grid.points is None else solution


class _InShares(Tabulated):
    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        return _judged(ShareSolution(model, beliefs, super().solve(model.derived(ShareModel), beliefs)))


def _judged(solution: Solution) -> Solution:
    """By its error as a whole, whatever became of its parts."""
    if solution.accepts(solution.solver_error):
        return solution._ended(Status.CONVERGED, solution.message)
    return solution._ended(Status.INACCURATE, solution.message) if solution.converged else solution


class _GridWithRivals(Grid):
    """Refines for a shorter time where another solver stands by. That is only looked into if it must refine."""

    hurried = False

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> GridSolution:
        rivalled = cache(lambda: self.refining_budget(model, beliefs) < self.budget)
        until = timing.now() + _BESIDE_A_RIVAL * min(timing.left(), BUDGET)
        with giving_up_after(0.0, lambda: timing.now() > until and rivalled()):
            return super().solve(model, beliefs)

    def refining_budget(self, model: Model, beliefs: Sequence[Belief]) -> float:
        if _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs):
            budget = _BEFORE_EXACT
        elif not model.has_integers and _takes(SDDP(), model, beliefs):
            budget = _BEFORE_LINEAR if _linear(model) else _BEFORE_CURVED
        else:
            return self.budget
        self.hurried = True
        return budget


def _named(solver: Solver) -> Solver:
    """As the user knows it."""
    if isinstance(solver, Tabulated | _ByUnits):
        return solver.grid
    return Grid() if isinstance(solver, _GridWithRivals) else solver


def run(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> Solution:
    if isinstance(solver, _Split):
        return solver.solve(model, beliefs)
    name = type(named := _named(solver)).__name__
    interrupts.check()
    status(name)
    if name in _QUICKER:
        hint(f"{name} is running. It is quicker with {_QUICKER[name]}; a time limit ends it sooner.")
    solution = solver.solve(model, beliefs)
    instance(f"The result of {name}.solve()", solution, Solution, "Solution(model, beliefs, policy)")
    if not solution.converged and solution.status is Status.CONVERGED:  # a user's solver changed its mind
        solution = solution._ended(Status.NOT_CONVERGED, solution.message)
    solution = solution._replace(solver=named)
    with timing.at_least():
        if not np.isfinite(solution.objective):
            raise SocfwError(f"{name} gave the objective {solution.objective}.")
    return solution


def solve_beliefs(model: Model, beliefs: Sequence[Belief], solver: Solver | None, direct: bool = False) -> Solution:
    """`direct` says that the user asked for this very solution, and so gets what there is of it after Ctrl-C."""
    try:
        if solver is None:
            return first_accurate(model, beliefs, _by_default(model, beliefs, direct))
        if len(tries := list(_by_name(model, beliefs, solver, direct))) > 1:
            return first_accurate(model, beliefs, iter(tries))
        _check(tries[0].solver, model, beliefs)
        return run(tries[0].solver, model, beliefs)
    except interrupts.Interrupted as stop:
        if direct and stop.solution.model is model:
            return stop.solution
        raise KeyboardInterrupt from None


def restore(solver: Solver, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
    """What `solve_beliefs` gave, from its `arrays()`."""
    if "shares" in arrays:
        return ShareSolution(model, beliefs, TableSolution.restored(model.derived(ShareModel), beliefs, arrays))
    if "tables" in arrays:
        return TableSolution.restored(model, beliefs, arrays)
    if _splits(model, solver):
        return EarlySolution(model, beliefs, restore(solver, *split(model, beliefs), arrays))
    if "units" in arrays:
        units = enumerate(unit_models(model, beliefs))
        return UnitsSolution(
            model, beliefs, [restore(solver, unit, beliefs, arrays_of(k, arrays)) for k, unit in units]
        )
    return solver.restore(model, beliefs, arrays)


def _splits(model: Model, solver: Solver | None) -> bool:
    return bool(model.controls.early.any()) and not isinstance(solver, SimpleRule | RecedingHorizon)


def _by_name(model: Model, beliefs: Sequence[Belief], solver: Solver, direct: bool) -> Iterator[_Try]:
    """The ways that one solver has. Only a grid has several."""
    if not isinstance(solver, Grid):
        if not (isinstance(solver, SimpleRule) and not model.has_chances):
            model.require_plain(type(solver).__name__, "Use socfw.Grid.")
    elif model.needs_tables:
        yield _Try(Tabulated(solver, approximate=True, seconds=min(solver.budget, _LONG_TABLES)))
        return
    elif units := _units(model, beliefs, solver):
        yield _Try(_ByUnits(units, solver))
        return
    elif type(solver) is Grid and is_plain(solver) and (first := goes_first(model, beliefs))[0]:
        yield _Try(Tabulated(solver, approximate=first[1], seconds=min(solver.budget, _tables_seconds(model))))
    if isinstance(solver, Grid) and _too_many_axes(model):
        yield _Try(Tabulated(solver, approximate=True, seconds=min(solver.budget, _LONG_TABLES)))
    else:
        yield _Try(_Split(solver, direct) if _splits(model, solver) else solver)


def _is_tiny_tree(model: Model, beliefs: Sequence[Belief]) -> bool:
    try:
        plain = split(model, beliefs) if model.controls.early.any() else (model, beliefs)
    except SocfwError:
        return False
    return _takes(ExtensiveForm(max_vertices=_TINY_TREE), *plain)


def _scales(model: Model, beliefs: Sequence[Belief]) -> bool:
    plain = model is model.base and not weighs_moves(beliefs) and not needs_more_of_a_policy(model, beliefs)
    return plain and model.derived(scaling_of) is not None


def _too_many_axes(model: Model) -> bool:
    """For the grid's searches. A process has another way, which is to stand in for its memory by regimes."""
    return model is model.base and model.states.size + model.controls.early.sum() > max(DEFAULT_POINTS)


def _tables_seconds(model: Model) -> float:
    """No other solver is quicker than tables over whole controls."""
    return _BRIEF if model.base.derived(most_free_controls) else _LONG_TABLES


def _by_default(model: Model, beliefs: Sequence[Belief], direct: bool) -> Iterator[_Try]:
    if model.needs_tables:
        yield from _by_name(model, beliefs, Grid(), direct)
        return
    if units := _units(model, beliefs, None):
        yield _Try(_ByUnits(units, Grid()))
    tables, approximate = goes_first(model, beliefs)
    if _scales(model, beliefs) and not _is_tiny_tree(model, beliefs):
        yield _Try(_InShares(Grid(), approximate=True, seconds=2 * _BRIEF), _FIRST_SHARE * timing.left())
    if tables:
        exact = _is_tiny_tree(model, beliefs)
        if not (exact and approximate):
            yield _Try(
                Tabulated(Grid(), approximate=approximate, seconds=_BRIEF / 4 if exact else _tables_seconds(model))
            )
    if model.controls.early.any():
        yield _Try(_Split(None, direct))
    else:
        yield from _searches_and_programs(model, beliefs)
    if tables or _too_many_axes(model):
        yield _Try(Tabulated(Grid(), approximate=True, seconds=_LONG_TABLES))


def _searches_and_programs(model: Model, beliefs: Sequence[Belief]) -> Iterator[_Try]:
    first = _GridWithRivals() if _grid_goes_first(model, beliefs) else None
    small = ExtensiveForm(max_vertices=_SMALL_TREE, time_limit=_TREE_SECONDS)
    if first and _grid_seconds(model, beliefs) > (_QUICK_INTEGER_GRID if model.has_integers else _QUICK_GRID):
        yield _Try(small, _BRIEF)
        if not model.has_integers and not on_chain(model, beliefs):
            yield _Try(SDDP(), _BRIEF)
    if first:
        yield _Try(first)
    yield _Try(small, _FIRST_SHARE * timing.left())
    again = (first is None or first.hurried) and model.states.size <= max(DEFAULT_POINTS)
    if not model.has_integers:
        yield _Try(SDDP(), (_FIRST_SHARE if again and first else 1.0) * timing.left())
    elif first is None:
        yield _Try(SDDP(), _BRIEF)
    if first is None or first.hurried:
        yield _Try(Grid(), (_FIRST_SHARE if model.has_integers else 1.0) * timing.left())
    if not _takes(small, model, beliefs):
        yield _Try(ExtensiveForm(time_limit=4 * _TREE_SECONDS), _FIRST_SHARE * timing.left())
    yield _Try(RecedingHorizon())
    if model.has_integers:
        yield _Try(SDDP())


def _units(model: Model, beliefs: Sequence[Belief], solver: Grid | None) -> Sequence[Model]:
    """The units, where a grid suits each of them but not the whole."""
    if solver is not None and (solver.span is not None or np.iterable(solver.points)):
        return []
    if model.base.states.size < 2 or not (units := unit_models(model, beliefs)):
        return []
    whole = _grid_goes_first(model, beliefs) if solver is None else _takes(solver, model, beliefs)
    return units if not whole and all(_grid_goes_first(unit, beliefs) for unit in units) else []


def _check(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> None:
    if not isinstance(solver, Tabulated | _Split):
        require_absorption(model, beliefs)
    if weighs_moves(beliefs) and not solver.takes_moves:
        raise UnsupportedError(
            f"{type(solver).__name__} cannot take moves=True. Use socfw.Grid, socfw.SDDP or socfw.ExtensiveForm."
        )
    solver.check(model, beliefs)


def _takes(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> bool:
    try:
        solver.check(model, beliefs)
    except SocfwError:
        return False
    return solver.takes_moves or not weighs_moves(beliefs)


def _grid_seconds(model: Model, beliefs: Sequence[Belief]) -> float:
    return predicted_work(model, beliefs, first_points(model, beliefs) ** model.states.size) / EVALUATIONS_PER_SECOND


def _grid_goes_first(model: Model, beliefs: Sequence[Belief]) -> bool:
    """The grid is both fast and accurate for few states and few controls."""
    if model.states.size > 4 or model.base.derived(most_free_controls) > 2:
        return False
    if model.states.size > 2:
        # A chain's nodes cost the grid a decision each, and SDDP a set of cuts. But as states they need no span.
        if model.base.states.size > 2 or not on_chain(model, beliefs):
            return False
        if _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs) or (
            _linear(model) and _takes(SDDP(), model, beliefs)
        ):
            return False
    if (seconds := _grid_seconds(model, beliefs)) > _SLOW_GRID:
        return False
    steered = np.isinf(model.states.upper - model.states.lower) & ~model.exogenous
    if not steered.any():
        return True
    try:
        Grid(points=first_points(model, beliefs)).check(model, beliefs)
    except UnboundedReachError:
        # Programs need no span. But on curved stages SDDP is slower than a quick grid that must find one.
        exact = _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs)
        return seconds < _BEFORE_LINEAR and not exact and not _linear(model)
    except UnsupportedError:
        pass
    return True


def _linear(model: Model) -> bool:
    try:
        programs = [stage_program(model, node) for node in range(model.graph.size)]
    except UnsupportedError:
        return False
    return not any(program.cones or len(program.pairs) for program in programs)


def first_accurate(model: Model, beliefs: Sequence[Belief], tries: Iterator[_Try]) -> Solution:
    """If none meets the accuracy, the answer with the least error, marked as not converged."""
    attempts: list[_Attempt] = []
    refusals: dict[str, SocfwError] = {}
    failures: list[SocfwError] = []
    last_resorts: list[SocfwError] = []
    for solver, seconds in tries:
        if attempts and timing.left() <= 0:
            break
        try:
            with collect_warnings() as notes, timing.within(seconds):
                _check(solver, model, beliefs)
                solution = measured(run(solver, model, beliefs))
        except UnsupportedError as refusal:
            name = type(_named(solver)).__name__
            # Beyond the searches' four axes, only the tables' reason counts. Within them, it is the less telling.
            if name not in refusals or isinstance(solver, Tabulated) == _too_many_axes(model):
                refusals[name] = refusal
            continue
        except SocfwError as failure:
            # A program proves infeasibility, where a grid only has evidence of it.
            if isinstance(failure, InfeasibleError) and not isinstance(_named(solver), Grid) and not attempts:
                raise
            # A hurried grid has another turn, and the others explain a fault better than tables do.
            vague = isinstance(solver, Tabulated) or isinstance(failure, timing.OutOfTime)
            if not getattr(solver, "hurried", False):
                (last_resorts if vague else failures).append(failure)
            continue
        attempts.append(_Attempt(solution, notes))
        if solution.converged and solution.accepts(solution.solver_error):
            return _reported(attempts[-1])
    if not attempts:
        if failures or last_resorts:
            raise (failures or last_resorts)[0]
        if (whole := refusals.pop(_Split.__name__, None)) and not (_too_many_axes(model) and refusals):
            raise whole
        if len(refusals) == 1:
            raise next(iter(refusals.values()))
        reasons = "".join(f"\n  {name}: {error}" for name, error in refusals.items())
        raise UnsupportedError(f"No solver takes this problem.{reasons}")
    best = min(attempts, key=lambda attempt: attempt.solution.solver_error)
    solution = _reported(best)
    return solution._ended(Status.INACCURATE, solution.message) if solution.converged else solution


def measured(solution: Solution) -> Solution:
    """With the solver's error found. It is infinite if there is no time for that."""
    try:
        with timing.at_least(timing.GRACE / 2):
            return solution._replace(solver_error=solution.solver_error)
    except timing.OutOfTime:
        return solution._replace(solver_error=np.inf)


def _reported(attempt: _Attempt) -> Solution:
    for kind, message in attempt.notes.items():
        warn(kind, message)
    return attempt.solution


def halves_of(solution: Solution) -> Solution:
    """The solution of the model in which the early controls have stages of their own."""
    return solve_beliefs(*split(solution.model, solution.beliefs), solution.solver)


def distance_from_default(solution: Solution) -> float:
    """The error of a solver that gives no estimate of its own."""
    try:
        with collect_warnings(), timing.within(BUDGET):
            other = solve_beliefs(solution.model, solution.beliefs, None)
            return abs(solution.objective - other.objective) + other.solver_error
    except SocfwError:
        return np.inf


def bracket_by_cuts(solution: Solution) -> tuple[float, float]:
    """For a solver that proves no bounds of its own."""
    if solution.model.has_integers:
        return -np.inf, np.inf
    try:
        with collect_warnings():
            return solve_beliefs(solution.model, solution.beliefs, SDDP(iterations=_BRACKET_ITERATIONS)).cost_bracket()
    except SocfwError:
        return -np.inf, np.inf
