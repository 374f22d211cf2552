"""Solve, check, refine, until the error is within the accuracy or the budget is spent.

Two coarse grids can agree and both be wrong, so the error is the largest of several estimates:

- how far the objective moves on a finer grid, whose knots also step geometrically into any cell that
  could hide another scale, and whose controls are scanned at other points;
- the Bellman residual off the grid, at states that the policy visits;
- what dips inside cells could be worth, from the slopes on both sides of them;
- where the tree is small, the distance from its exact optimum, in place of all but the residual.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import timing
from ....arrays import Array
from ....errors import SocfwError, collect_warnings
from ....progress import status
from ....search.effort import EVALUATIONS_PER_SECOND, Effort
from ....search.lattice import Lattice
from ...base import Solution
from ...exact import exact_solution
from .. import iteration
from ..axes import most_points
from ..bellman import BellmanOperator
from ..stages import cases_at_a_point
from .feasibility import first_grid, solve_grid
from .knots import Request, refine
from .solved import SolvedGrid

_MOST_ROUNDS = 14
_SMALLEST_USE = 1e-9  # of its range: where the scan of a control that is never used begins
_SETTLE = 0.02  # a trial grid is iterated to at most this share of the accuracy
FIRST_SHARE = 0.7  # of the time that is left, for the first grid. The rest is for a rough one, if that fails.
_TIMED, _TO_CHECK = 0.05, 1.5  # seconds below which a solve's time is mostly overhead; and its time with the check
_ROUNDING = 1e-12  # of the objective: no error is claimed to be smaller


class Checked(NamedTuple):
    """A solved grid with its estimated error, and the finer one that it was compared with, if any."""

    grid: SolvedGrid
    error: float
    finer: SolvedGrid | None = None


class Refiner:
    """`open_ended` marks the states whose span may be widened. It aims for a `share` of the accuracy."""

    def __init__(self, settings: iteration.Settings, budget: float, open_ended: Array, share: float = 1.0) -> None:
        self.share = share
        #: Each grid that was checked, with its objective.
        self.tried: list[tuple[Lattice, float]] = []
        self.settings, self.budget, self.open_ended = settings, budget * EVALUATIONS_PER_SECOND, open_ended
        self._last_step = 0.0

    def solve(self, operator: BellmanOperator, refining_budget: Callable[[], float]) -> Checked:
        """The first grid if it is accurate; else the first finer one that is; else the last."""
        with timing.within(FIRST_SHARE * timing.left()):
            first = first_grid(operator, self.settings, refining_budget, self.open_ended)
        if not first.found.converged:
            return Checked(first, np.inf)
        try:
            return self.refined(first, refining_budget, exact_solution(first.model, first.operator.beliefs))
        except timing.OutOfTime:
            return Checked(first, np.inf)

    def refined(self, first: SolvedGrid, refining_budget: Callable[[], float], exact: Solution | None) -> Checked:
        latest = self.check(first, exact)
        grid = latest.finer or first
        for round_ in range(1, _MOST_ROUNDS):
            if latest.grid.solution.accepts(latest.error / self.share):
                return latest
            if round_ == 1:
                self.budget = refining_budget() * EVALUATIONS_PER_SECOND
            status(f"Grid: {grid.lattice.size:,} points, error about {latest.error:.2g}")
            try:
                found = self._next(grid, first, latest.error, round_, exact)
            except SocfwError:
                found = None  # what was solved so far stands, with its error
            if found is None:
                break
            latest, grid = found, found.grid
            self.tried.append((grid.lattice, grid.solution.objective))
        return latest

    def check(self, grid: SolvedGrid, exact: Solution | None) -> Checked:
        """The error of a grid that has no predecessor."""
        objective, residuals = grid.solution.objective, grid.residuals
        if exact is not None:
            return Checked(grid, _total(grid, abs(objective - exact.objective) + exact.error, residuals.total))
        target = self.share * grid.model.accuracy * abs(objective)
        request = Request(0.0, target, residuals.states, self._most(grid, 8), True, grid.lattice, self.open_ended)
        finer = refine(grid, request)
        # The user's limits on iteration are for the answer. They must not blunt the check.
        settings = iteration.Settings(
            "policy_iteration", min(self.settings.tolerance, _SETTLE * grid.model.accuracy), None
        )
        with collect_warnings():
            try:
                if finer is not None:
                    other = solve_grid(grid.operator.on(finer.lattice, _other_scans(grid, 1)), settings, grid)
                else:
                    chained = np.arange(len(grid.lattice.axes)) >= grid.operator.refinable
                    thinned = grid.lattice.thinned(2, grid.model.states.integer | chained)
                    other = solve_grid(grid.operator.on(thinned), settings, grid)
            except SocfwError:
                return Checked(grid, np.inf)
        if not other.sound:
            return Checked(grid, np.inf)
        self._last_step = moved = abs(objective - other.solution.objective)
        if finer is None:
            return Checked(grid, _total(grid, moved, residuals.total, grid.hidden(grid)))
        # If halving the cells only halves the error, the error is twice the move.
        moved = 2 * moved + finer.unexamined + other.unsettled
        return Checked(grid, _total(grid, moved, residuals.total, other.hidden(grid)), other)

    def _next(
        self, grid: SolvedGrid, first: SolvedGrid, error: float, round_: int, exact: Solution | None
    ) -> Checked | None:
        target = self.share * grid.model.accuracy * grid.solution.size(error)
        total, states = grid.residuals
        chained = grid.operator.refinable < len(grid.lattice.axes)
        if chained and round_ == 1:
            error = min(error, total / 2)  # every knot is paid for at each of the chain's nodes, so aim no further
        request = Request(error, target, states, self._most(grid, 64), False, first.lattice, self.open_ended)
        finer = refine(grid, request)
        if finer is None:
            return None
        new = solve_grid(grid.operator.on(finer.lattice, _other_scans(grid, round_ + 1)), self.settings, grid)
        if not new.sound:
            return None
        residuals, objective = new.residuals.total, new.solution.objective
        if exact is not None:
            return Checked(new, _total(new, abs(objective - exact.objective) + exact.error, residuals))
        step, before = abs(objective - grid.solution.objective), self._last_step
        self._last_step = step
        # Near a jump the objective converges by fits and starts, so one small step is not enough.
        moved = step + finer.unexamined + before * (new.jumps > step)
        return Checked(new, _total(new, moved, residuals, new.hidden(new)))

    def _most(self, grid: SolvedGrid, growth: float) -> float:
        """The points that the next grid may have, if each costs half as much again as on this one."""
        left = self.budget - grid.operator.effort.spent[0]
        affordable = grid.lattice.size * left / (1.5 * max(grid.work, 1))
        affordable = min(affordable, grid.lattice.size * in_time(grid))
        if grid.operator.programs:
            affordable = np.sqrt(max(affordable, 0) * grid.lattice.size)  # each program grows with the grid too
        atoms = cases_at_a_point(grid.model, grid.operator.beliefs)
        return min(affordable, max(growth * grid.lattice.size, 5000), most_points(grid.model, atoms) / 4)


def in_time(grid: SolvedGrid) -> float:
    """How many times as large a grid can be solved and checked before the time limit."""
    return timing.left() / (_TO_CHECK * grid.seconds) if grid.seconds > _TIMED else np.inf


def _total(grid: SolvedGrid, *estimates: float) -> float:
    model, share = grid.model, _ROUNDING
    if model.endless:
        share += (1 - model.discount) * model.duration  # the discount that stands in for none
    return max(estimates) + grid.unsettled + share * abs(grid.solution.objective)


def _other_scans(grid: SolvedGrid, round_: int) -> Effort:
    """Scans at other points than the last grid's, and at the scale that each control is used on."""
    model, sizes = grid.model, grid.visits.control_sizes
    widths = model.controls.upper - model.controls.lower
    # A control that is never used has no scale of its own: a use of any size may have been missed.
    unknown = _SMALLEST_USE * np.where(np.isfinite(widths), widths, (grid.lattice.upper - grid.lattice.lower).max())
    stretch = 1.4 + 0.13 * (round_ % 3)
    return replace(grid.operator.effort, stretch=stretch, usual_sizes=np.where(sizes > 0, sizes, unknown))
