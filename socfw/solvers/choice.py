"""The default solver: try the sound ones in turn, until one meets the accuracy."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import interrupts
from ..ambiguity.base import Belief
from ..ambiguity.moves import weighs_moves
from ..arrays import Array
from ..errors import InfeasibleError, SocfwError, UnsupportedError, collect_warnings, instance, warn
from ..model.model import Model
from ..programs.lowering.stage import StageProgram
from ..progress import status
from ..search.effort import EVALUATIONS_PER_SECOND, giving_up_after
from .base import Solution, Solver
from .early import EarlySolution, split
from .grid.reach import UnboundedReachError
from .grid.solution import GridSolution
from .grid.solver import Grid, first_points
from .grid.stages import most_free_controls, on_chain, predicted_work
from .rules import SimpleRule
from .sddp.solver import SDDP
from .trees.extensive import ExtensiveForm
from .trees.receding import RecedingHorizon
from .units import UnitsSolution, arrays_of, unit_models

_SMALL_TREE = 2000
_BRACKET_ITERATIONS = 100
_TREE_SECONDS = 30.0  # a tree with integers can take for ever, while another solver may be quick
# Seconds of work. A first grid that would take longer waits its turn; refinement is cut short for a rival.
_SLOW_GRID, _BEFORE_EXACT, _BEFORE_SDDP = 60.0, 3.0, 6.0


class _Attempt(NamedTuple):
    solution: Solution
    notes: dict[str, str]


def run(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> Solution:
    name = type(solver).__name__
    interrupts.check()
    status(name)
    solution = solver.solve(model, beliefs)
    instance(f"The result of {name}.solve()", solution, Solution, "Solution(model, beliefs, policy)")
    solution.solver = solver
    if not np.isfinite(solution.objective):
        raise SocfwError(f"{name} gave the objective {solution.objective}.")
    return solution


def solve_beliefs(model: Model, beliefs: Sequence[Belief], solver: Solver | None, direct: bool = False) -> Solution:
    """`direct` says that the user asked for this very solution, and so gets what there is of it after Ctrl-C."""
    if model.controls.early.any() and not isinstance(solver, SimpleRule | RecedingHorizon):
        return EarlySolution(model, beliefs, solve_beliefs(*split(model, beliefs), solver, direct))
    if units := _units(model, beliefs, solver):
        return _by_units(model, beliefs, units, solver or Grid())
    try:
        if solver is None:
            return first_accurate(model, beliefs)
        _check(solver, model, beliefs)
        return run(solver, model, beliefs)
    except interrupts.Interrupted as stop:
        if direct and stop.solution.model is model:
            return stop.solution
        raise KeyboardInterrupt from None


def restore(solver: Solver, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
    """What `solve_beliefs` gave, from its `arrays()`."""
    if model.controls.early.any() and not isinstance(solver, SimpleRule | RecedingHorizon):
        return EarlySolution(model, beliefs, solver.restore(*split(model, beliefs), arrays))
    if "units" in arrays:
        units = enumerate(unit_models(model, beliefs))
        return UnitsSolution(model, beliefs, [solver.restore(unit, beliefs, arrays_of(k, arrays)) for k, unit in units])
    return solver.restore(model, beliefs, arrays)


def _units(model: Model, beliefs: Sequence[Belief], solver: Solver | None) -> Sequence[Model]:
    """The units, where a grid suits each of them but not the whole."""
    plain = isinstance(solver, Grid) and solver.span is None and not np.iterable(solver.points)
    if not (solver is None or plain) or model.base.states.size < 2 or not (units := unit_models(model, beliefs)):
        return []
    whole = _grid_goes_first(model, beliefs) if solver is None else _takes(solver, model, beliefs)
    return units if not whole and all(_grid_goes_first(unit, beliefs) for unit in units) else []


def _by_units(model: Model, beliefs: Sequence[Belief], units: Sequence[Model], solver: Solver) -> Solution:
    solution = UnitsSolution(model, beliefs, [run(solver, unit, beliefs) for unit in units])
    if isinstance(solver, Grid) and solver.points is None:
        # Units that are each accurate can cancel, and one that is not can be too small to matter.
        solution.converged = solution.accepts(solution.solver_error)
    return solution


def _check(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> None:
    if weighs_moves(beliefs) and not solver.takes_moves:
        raise UnsupportedError(
            f"{type(solver).__name__} cannot take moves=True. Use socfw.Grid, socfw.SDDP or socfw.ExtensiveForm."
        )
    solver.check(model, beliefs)


def _takes(solver: Solver, model: Model, beliefs: Sequence[Belief]) -> bool:
    try:
        _check(solver, model, beliefs)
    except SocfwError:
        return False
    return True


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
    count = first_points(model, beliefs)
    seconds = predicted_work(model, beliefs, count**model.states.size) / EVALUATIONS_PER_SECOND
    if seconds > _SLOW_GRID:
        return False
    steered = np.isinf(model.states.upper - model.states.lower) & ~model.exogenous
    if not steered.any():
        return True
    try:
        Grid(points=count).check(model, beliefs)
    except UnboundedReachError:
        # Programs need no span. But on curved stages SDDP is slower than a quick grid that must find one.
        exact = _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs)
        return seconds < _BEFORE_SDDP and not exact and not _linear(model)
    except UnsupportedError:
        pass
    return True


def _linear(model: Model) -> bool:
    try:
        programs = [model.derived(StageProgram, node) for node in range(model.graph.size)]
    except UnsupportedError:
        return False
    return not any(program.cones or len(program.pairs) for program in programs)


class _GridWithRivals(Grid):
    """Refines for a shorter time where another solver stands by. That is only looked into if it must refine."""

    hurried = False

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> GridSolution:
        with giving_up_after(_SLOW_GRID / 2, cache(lambda: self.refining_budget(model, beliefs) < self.budget)):
            return super().solve(model, beliefs)

    def refining_budget(self, model: Model, beliefs: Sequence[Belief]) -> float:
        exact = _takes(ExtensiveForm(max_vertices=_SMALL_TREE), model, beliefs)
        self.hurried = exact or (_linear(model) and not model.has_integers and _takes(SDDP(), model, beliefs))
        return _BEFORE_EXACT if exact else _BEFORE_SDDP if self.hurried else self.budget


def _candidates(model: Model, beliefs: Sequence[Belief]) -> Iterator[Solver]:
    first = _GridWithRivals() if _grid_goes_first(model, beliefs) else None
    if first:
        yield first
    small = ExtensiveForm(max_vertices=_SMALL_TREE, time_limit=_TREE_SECONDS)
    yield small
    if not model.has_integers:
        yield SDDP()
    if first is None or first.hurried:
        yield Grid()
    if not _takes(small, model, beliefs):
        yield ExtensiveForm(time_limit=4 * _TREE_SECONDS)
    yield RecedingHorizon()
    if model.has_integers:
        yield SDDP()


def first_accurate(model: Model, beliefs: Sequence[Belief]) -> Solution:
    """If none meets the accuracy, the answer with the least error, marked as not converged."""
    attempts: list[_Attempt] = []
    refusals: dict[str, SocfwError] = {}
    failures: list[SocfwError] = []
    for solver in _candidates(model, beliefs):
        try:
            with collect_warnings() as notes:
                _check(solver, model, beliefs)
                solution = run(solver, model, beliefs)
                solution.solver = Grid() if isinstance(solver, Grid) else solver
                accurate = solution.converged and solution.accepts(solution.solver_error)
        except UnsupportedError as error:
            refusals["Grid" if isinstance(solver, Grid) else type(solver).__name__] = error
            continue
        except SocfwError as error:
            # A program proves infeasibility, where a grid only has evidence of it.
            if isinstance(error, InfeasibleError) and not isinstance(solver, Grid) and not attempts:
                raise
            if not getattr(solver, "hurried", False):  # a hurried grid has another turn
                failures.append(error)
            continue
        attempts.append(_Attempt(solution, notes))
        if accurate:
            return _reported(attempts[-1])
    if not attempts:
        if failures:
            raise failures[0]
        reasons = "".join(f"\n  {name}: {error}" for name, error in refusals.items())
        raise UnsupportedError(f"No solver takes this problem.{reasons}")
    best = min(attempts, key=lambda attempt: attempt.solution.solver_error)
    best.solution.converged = False
    return _reported(best)


def _reported(attempt: _Attempt) -> Solution:
    for kind, message in attempt.notes.items():
        warn(kind, message)
    return attempt.solution


def distance_from_default(solution: Solution) -> float:
    """The error of a solver that gives no estimate of its own."""
    try:
        with collect_warnings():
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
