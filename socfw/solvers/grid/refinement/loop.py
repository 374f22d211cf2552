"""Solve, check, refine, until the error is within the accuracy or the budget is spent.

Two coarse grids can agree and both be wrong, so the error is the largest of several estimates:

- how far the objective moves on a finer grid, whose knots also step geometrically into any cell that
  could hide another scale, and whose controls are scanned at other points;
- the Bellman residual off the grid, at states that the policy visits;
- how far it falls short of what an earlier grid's policy attains;
- what dips inside cells could be worth, from the slopes on both sides of them;
- where the tree is small, the distance from its exact optimum, in place of all but the residual.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import timing
from ....arrays import TINY, Array
from ....errors import SocfwError, collect_warnings
from ....progress import status
from ....search.effort import EVALUATIONS_PER_SECOND, Effort
from ....search.lattice import Lattice
from ....search.table import INFEASIBLE
from ...base import Solution
from ...exact import exact_solution
from .. import iteration
from ..axes import most_points
from ..bellman import BellmanOperator
from ..stages import cases_at_a_point
from .knots import Request, refine
from .level import Level
from .rescue import first_level, solve_level

_MOST_ROUNDS = 14
_SMALLEST_USE = 1e-9  # of its range: where the scan of a control that is never used begins
_SETTLE = 0.02  # a trial grid is iterated to this share of the accuracy
FIRST_SHARE = 0.7  # of the time that is left, for the first grid. The rest is for a rough one, if that fails.
_TIMED, _TO_CHECK = 0.05, 1.5  # seconds below which a solve's time is mostly overhead; and its time with the check
_ROUNDING = 1e-12  # of the objective: no error is claimed to be smaller


class Checked(NamedTuple):
    """A level with its estimated error, and the finer level that it was compared with, if any."""

    level: Level
    error: float
    finer: Level | None = None


class Refiner:
    """`open_ended` marks the states whose span may be widened. It aims for a `share` of the accuracy."""

    def __init__(self, settings: iteration.Settings, budget: float, open_ended: Array, share: float = 1.0) -> None:
        self.share = share
        #: Each grid that was checked, with its objective.
        self.tried: list[tuple[Lattice, float]] = []
        self.settings, self.budget, self.open_ended = settings, budget * EVALUATIONS_PER_SECOND, open_ended
        self._last_step, self._attained = 0.0, np.inf

    def solve(self, operator: BellmanOperator, refining_budget: Callable[[], float]) -> Checked:
        """The first grid if it is accurate; else the first finer one that is; else the best."""
        with timing.within(FIRST_SHARE * timing.left()):
            first = first_level(operator, self.settings, refining_budget, self.open_ended)
        if not first.found.converged:
            return Checked(first, np.inf)
        try:
            return self.refined(first, refining_budget, exact_solution(first.model, first.operator.beliefs))
        except timing.OutOfTime:
            return Checked(first, np.inf)

    def refined(self, first: Level, refining_budget: Callable[[], float], exact: Solution | None) -> Checked:
        best = latest = self.check(first, exact)
        level = latest.finer or first
        for round_ in range(1, _MOST_ROUNDS):
            if latest.level.solution.accepts(latest.error / self.share):
                return latest
            if round_ == 1:
                self.budget = refining_budget() * EVALUATIONS_PER_SECOND
            status(f"Grid: {level.lattice.size:,} points, error about {latest.error:.2g}")
            try:
                found = self._next(level, first, latest.error, round_, exact)
            except SocfwError:
                found = None  # what was solved so far stands, with its error
            if found is None:
                break
            latest, level = found, found.level
            self.tried.append((level.lattice, level.solution.objective))
            best = latest if latest.error <= 2 * best.error else best
        return best

    def check(self, level: Level, exact: Solution | None) -> Checked:
        """The error of a grid that has no predecessor."""
        objective, residuals = level.solution.objective, level.residuals(thorough=False)
        if exact is not None:
            return Checked(level, _total(level, abs(objective - exact.objective) + exact.error, residuals.total))
        target = self.share * level.model.accuracy * abs(objective)
        request = Request(0.0, target, residuals.states, self._most(level, 8), True, level.lattice, self.open_ended)
        finer, settings = refine(level, request), self._trial_settings(level)
        with collect_warnings():
            try:
                if finer is not None:
                    other = solve_level(level.operator.on(finer.lattice, _effort(level, 1)), settings, level)
                else:
                    chained = np.arange(len(level.lattice.axes)) >= level.operator.refinable
                    thinned = level.lattice.thinned(2, level.model.states.integer | chained)
                    other = solve_level(level.operator.on(thinned), settings, level)
            except SocfwError:
                return Checked(level, np.inf)
        if not other.feasible or not other.found.converged:
            return Checked(level, np.inf)
        self._last_step = moved = abs(objective - other.solution.objective)
        if finer is None:
            return Checked(level, _total(level, moved, residuals.total, level.hidden(level)))
        # If halving the cells only halves the error, the error is twice the move.
        moved = 2 * moved + finer.unexamined + other.unsettled
        return Checked(level, _total(level, moved, residuals.total, other.hidden(level)), other)

    def _next(self, level: Level, first: Level, error: float, round_: int, exact: Solution | None) -> Checked | None:
        target = self.share * level.model.accuracy * level.solution.size(error)
        total, states = level.residuals(thorough=True)
        chained = level.operator.refinable < len(level.lattice.axes)
        if chained and round_ == 1:
            error = min(error, total / 2)  # every knot is paid for at each of the chain's nodes, so aim no further
        request = Request(error, target, states, self._most(level, 64), False, first.lattice, self.open_ended)
        finer = refine(level, request)
        if finer is None:
            return None
        new = solve_level(level.operator.on(finer.lattice, _effort(level, round_ + 1)), self.settings, level)
        if not new.feasible or not new.found.converged:
            return None
        residuals, objective = new.residuals(thorough=True).total, new.solution.objective
        if exact is not None:
            return Checked(new, _total(new, abs(objective - exact.objective) + exact.error, residuals))
        step, before = abs(objective - level.solution.objective), self._last_step
        self._last_step = step
        # Near a jump the objective converges by fits and starts, so one small step is not enough.
        moved = step + finer.unexamined + before * (new.jumps > step)
        if chained and new.jumps <= step:
            # A round on a chain is dear. Where the residuals fell well, the step tells what each unit of them is worth.
            fell = total - residuals
            moved = min(moved, 2 * step * residuals / fell + finer.unexamined) if fell > residuals else moved
        # A jump can be hit by one grid and missed by the next, but what a policy has attained stays attainable.
        cost = new.model.sign * objective
        moved = max(moved, cost - self._attained)
        if new.jumps > 0 and not new.visits.beyond:
            self._attained = min(self._attained, cost + 2 * residuals + new.unsettled)
        return Checked(new, _total(new, moved, residuals, new.hidden(new)))

    def _most(self, level: Level, growth: float) -> float:
        """The points that the next grid may have, if each costs half as much again as on this one."""
        left = self.budget - level.operator.effort.spent[0]
        affordable = level.lattice.size * left / (1.5 * max(level.work, 1))
        affordable = min(affordable, level.lattice.size * in_time(level))
        if level.operator.programs:
            affordable = np.sqrt(max(affordable, 0) * level.lattice.size)  # each program grows with the grid too
        atoms = cases_at_a_point(level.model, level.operator.beliefs)
        return min(affordable, max(growth * level.lattice.size, 5000), most_points(level.model, atoms) / 4)

    def _trial_settings(self, level: Level) -> iteration.Settings:
        costs = np.abs(level.found.costs)
        share = abs(level.solution.objective) / max(costs[costs < INFEASIBLE].mean(), TINY)
        tolerance = max(self.settings.tolerance, _SETTLE * level.model.accuracy * min(share, 1.0))
        return iteration.Settings("policy_iteration", min(tolerance, _SETTLE * level.model.accuracy), None)


def in_time(level: Level) -> float:
    """How many times as large a grid can be solved and checked before the time limit."""
    return timing.left() / (_TO_CHECK * level.seconds) if level.seconds > _TIMED else np.inf


def _total(level: Level, *estimates: float) -> float:
    model, share = level.model, _ROUNDING
    if model.endless:
        share += (1 - model.discount) * model.duration  # the discount that stands in for none
    return max(estimates) + level.unsettled + share * abs(level.solution.objective)


def _effort(level: Level, round_: int) -> Effort:
    """Scans at other points than the last grid's, and at the scale that each control is used on."""
    model, sizes = level.model, level.visits.control_sizes
    widths = model.controls.upper - model.controls.lower
    # A control that is never used has no scale of its own: a use of any size may have been missed.
    unknown = _SMALLEST_USE * np.where(np.isfinite(widths), widths, (level.lattice.upper - level.lattice.lower).max())
    stretch = 1.4 + 0.13 * (round_ % 3)
    return replace(level.operator.effort, stretch=stretch, usual_sizes=np.where(sizes > 0, sizes, unknown))
