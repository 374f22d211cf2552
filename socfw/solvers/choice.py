"""Which ways of solving a problem are tried, and in what order. `ways.py` runs them.

A solver that is named usually has one way. By default the sound ones are tried in turn, each briefly before any at
length, until one meets the accuracy.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from .. import interrupts, timing
from ..ambiguity.base import Belief
from ..ambiguity.moves import weighs_moves
from ..arrays import Array
from ..errors import SocfwError, UnsupportedError, collect_warnings
from ..model.model import Model
from ..programs.lowering.stage import stage_program
from ..reductions.shares import scaling_of
from ..search.effort import EVALUATIONS_PER_SECOND, giving_up_after
from .base import Solution, Solver, Status
from .early import EarlyControls, split
from .grid.reach import UnboundedReachError
from .grid.solution import GridSolution
from .grid.solver import DEFAULT_POINTS, Grid, first_points, require_absorption
from .grid.stages import most_free_controls, on_chain, predicted_work
from .rules import SimpleRule
from .sddp.solver import SDDP
from .shares import Shares
from .tabular.entry import Tabulated, goes_first, is_plain, needs_more_of_a_policy
from .tabular.solution import TableSolution
from .trees.extensive import ExtensiveForm
from .trees.receding import RecedingHorizon
from .units import Units, unit_models
from .ways import Way, first_accurate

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
# Seconds of work on refining while a rival stands by: a small tree or linear SDDP, which are quick, or curved SDDP.
_BEFORE_QUICK, _BEFORE_CURVED = 6.0, 20.0
_BESIDE_A_RIVAL = 0.35  # of the time, for the first grid in all
_FIRST_SHARE = 0.5  # of the time that is left, for a solver that may never end


def solve_beliefs(model: Model, beliefs: Sequence[Belief], solver: Solver | None, direct: bool = False) -> Solution:
    """`direct` says that the user asked for this very solution, and so gets what there is of it after Ctrl-C."""
    try:
        if solver is None:
            return first_accurate(_default_ways(model, beliefs, direct))
        ways = list(_named_ways(model, beliefs, solver, direct))
        return first_accurate(ways) if len(ways) > 1 else ways[0].run()
    except interrupts.Interrupted as stop:
        if direct and stop.solution.model is model:
            return stop.solution
        raise KeyboardInterrupt from None


def restore(solver: Solver, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
    """What `solve_beliefs` gave, from its `arrays()`."""
    if "shares" in arrays:
        return Shares().restore(model, beliefs, arrays, TableSolution.restored)
    if "tables" in arrays:
        return TableSolution.restored(model, beliefs, arrays)
    if _splits(model, solver):
        return EarlyControls().restore(model, beliefs, arrays, partial(restore, solver))
    if "units" in arrays:
        return Units().restore(model, beliefs, arrays, partial(restore, solver))
    return solver.restore(model, beliefs, arrays)


def _named_ways(model: Model, beliefs: Sequence[Belief], solver: Solver, direct: bool) -> Iterator[Way]:
    """Only a grid has several."""
    if isinstance(solver, Grid):
        if model.needs_tables:
            yield _on_tables(model, beliefs, solver, True, _LONG_TABLES)
            return
        if _falls_into_units(model, beliefs, solver):
            yield _by_units(model, beliefs, solver)
            return
        if type(solver) is Grid and is_plain(solver) and (first := goes_first(model, beliefs))[0]:
            yield _on_tables(model, beliefs, solver, first[1], _tables_seconds(model))
        if _too_many_axes(model):
            yield _on_tables(model, beliefs, solver, True, _LONG_TABLES)
            return
    elif not isinstance(solver, SimpleRule) or model.has_chances:
        model.require_plain(type(solver).__name__, "Use socfw.Grid.")
    yield (
        _with_early_stage(model, beliefs, solver, direct)
        if _splits(model, solver)
        else _directly(model, beliefs, solver)
    )


def _default_ways(model: Model, beliefs: Sequence[Belief], direct: bool) -> Iterator[Way]:
    """First the ways that use some structure of the problem, then the general ones, then large tables."""
    if model.needs_tables:
        yield _on_tables(model, beliefs, Grid(), True, _LONG_TABLES)
        return
    if _falls_into_units(model, beliefs, None):
        yield _by_units(model, beliefs, Grid())
    if _scales(model, beliefs) and not _is_tiny_tree(model, beliefs):
        yield _in_shares(model, beliefs)
    tables, approximate = goes_first(model, beliefs)
    if tables:
        exact = _is_tiny_tree(model, beliefs)
        if not (exact and approximate):
            yield _on_tables(model, beliefs, Grid(), approximate, _BRIEF / 4 if exact else _tables_seconds(model))
    if model.controls.early.any():
        yield _with_early_stage(model, beliefs, None, direct)
    else:
        for solver, seconds in _general_solvers(model, beliefs):
            yield _directly(model, beliefs, solver, seconds)
    if tables or _too_many_axes(model):
        yield _on_tables(model, beliefs, Grid(), True, _LONG_TABLES)


def _general_solvers(model: Model, beliefs: Sequence[Belief]) -> Iterator[tuple[Solver, float]]:
    """Each with the seconds that it may take. tests/solvers/test_choice.py has a problem that needs each turn."""
    first = _GridWithRivals() if _grid_goes_first(model, beliefs) else None
    small = ExtensiveForm(max_vertices=_SMALL_TREE, time_limit=_TREE_SECONDS)
    if first and _grid_seconds(model, beliefs) > (_QUICK_INTEGER_GRID if model.has_integers else _QUICK_GRID):
        yield small, _BRIEF
        if not model.has_integers and not on_chain(model, beliefs):
            yield SDDP(), _BRIEF
    if first:
        yield first, np.inf
    yield small, _FIRST_SHARE * timing.left()
    again = (first is None or first.hurried) and not _too_many_axes(model)
    if not model.has_integers:
        yield SDDP(), (_FIRST_SHARE if again and first else 1.0) * timing.left()
    elif first is None:
        yield SDDP(), _BRIEF
    if again:
        yield Grid(), (_FIRST_SHARE if model.has_integers else 1.0) * timing.left()
    if not _takes(small, model, beliefs):
        yield ExtensiveForm(time_limit=4 * _TREE_SECONDS), _FIRST_SHARE * timing.left()
    yield RecedingHorizon(), np.inf
    if model.has_integers:
        yield SDDP(), np.inf


def _directly(model: Model, beliefs: Sequence[Belief], solver: Solver, seconds: float = np.inf) -> Way:
    """The solver on this very model, with no reduction."""

    def solve() -> Solution:
        require_absorption(model, beliefs)
        if weighs_moves(beliefs) and not solver.takes_moves:
            raise UnsupportedError(
                f"{type(solver).__name__} cannot take moves=True. Leave that out, or use another solver."
            )
        solver.check(model, beliefs)
        return solver.solve(model, beliefs)

    return Way(Grid() if isinstance(solver, _GridWithRivals) else solver, solve, seconds)


def _on_tables(model: Model, beliefs: Sequence[Belief], grid: Grid, approximate: bool, work: float) -> Way:
    """`work` is the seconds of it that one solve may take."""
    tables = Tabulated(grid, approximate=approximate, seconds=min(grid.budget, work))

    def solve() -> Solution:
        tables.check(model, beliefs)
        return tables.solve(model, beliefs)

    return Way(grid, solve, vague=True)


def _with_early_stage(model: Model, beliefs: Sequence[Belief], solver: Solver | None, direct: bool) -> Way:
    """The solver on a model in which the early controls have a stage of their own."""
    solve_halves = partial(solve_beliefs, solver=solver, direct=direct)
    return Way(None, partial(EarlyControls().solve, model, beliefs, solve_halves), vague=_too_many_axes(model))


def _by_units(model: Model, beliefs: Sequence[Belief], grid: Grid) -> Way:
    """The grid on each of the parts that share only the noise."""

    def solve() -> Solution:
        solution = Units().solve(model, beliefs, partial(solve_beliefs, solver=grid))
        # Units that are each accurate can cancel, and one that is not can be too small to matter.
        return _judged(solution) if grid.points is None else solution

    return Way(grid, solve)


def _in_shares(model: Model, beliefs: Sequence[Belief]) -> Way:
    """Tables in shares of the states' total, for a problem that is the same at every scale."""

    def solve() -> Solution:
        return _judged(Shares().solve(model, beliefs, Tabulated(Grid(), approximate=True, seconds=2 * _BRIEF).solve))

    return Way(Grid(), solve, _FIRST_SHARE * timing.left(), vague=True)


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
        try:
            with giving_up_after(0.0, lambda: timing.now() > until and rivalled()):
                return super().solve(model, beliefs)
        except SocfwError as error:
            if self.hurried and not isinstance(error, UnsupportedError):
                raise timing.OutOfTime from error  # it has another turn, in which a true fault shows again
            raise

    def refining_budget(self, model: Model, beliefs: Sequence[Belief]) -> float:
        if _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs):
            budget = _BEFORE_QUICK
        elif not model.has_integers and _takes(SDDP(), model, beliefs):
            budget = _BEFORE_QUICK if _linear(model) else _BEFORE_CURVED
        else:
            return self.budget
        self.hurried = True
        return budget


def _splits(model: Model, solver: Solver) -> bool:
    return bool(model.controls.early.any()) and not isinstance(solver, SimpleRule | RecedingHorizon)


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


def _falls_into_units(model: Model, beliefs: Sequence[Belief], solver: Grid | None) -> bool:
    """Whether a grid suits each of its units but not the whole."""
    if solver is not None and (solver.span is not None or np.iterable(solver.points)):
        return False
    if model.base.states.size < 2 or not (units := unit_models(model, beliefs)):
        return False
    whole = _grid_goes_first(model, beliefs) if solver is None else _takes(solver, model, beliefs)
    return not whole and all(_grid_goes_first(unit, beliefs) for unit in units)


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
        return seconds < _BEFORE_QUICK and not exact and not _linear(model)
    except UnsupportedError:
        pass
    return True


def _linear(model: Model) -> bool:
    try:
        programs = [stage_program(model, node) for node in range(model.graph.size)]
    except UnsupportedError:
        return False
    return not any(program.cones or len(program.pairs) for program in programs)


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
