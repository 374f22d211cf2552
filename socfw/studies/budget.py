"""A solver for each candidate of `advise` that is accurate if there is time, and ends if there is not.

A grid's work is counted, so that every machine settles on the same one. Any other solver is timed.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from ..ambiguity.base import Belief
from ..ambiguity.methods import SDP, form_beliefs
from ..arrays import TINY
from ..control.calibration import Calibration, policy_loss
from ..control.contenders import Contender
from ..errors import InfeasibleError, SocfwError, UnsupportedError, collect_warnings
from ..jit import working_time
from ..model.model import Model
from ..noise.distributions import Distribution
from ..search.effort import EVALUATIONS_PER_SECOND, giving_up_after
from ..solvers.base import Solution, Solver
from ..solvers.early import split
from ..solvers.grid.solution import GridSolution
from ..solvers.grid.solver import Grid
from ..solvers.grid.stages import cases_at_a_point, most_free_controls
from ..solvers.sddp.solver import SDDP
from ..solvers.solve import solve_model
from ..solvers.trees.extensive import ExtensiveForm
from ..solvers.trees.receding import RecedingHorizon

SECONDS = 6.0  # for all the refits of one candidate
_LONGEST_SOLVE = 1.5  # seconds for one of them, or for the finer grid that checks it
_LONGEST_TRIAL = 30.0  # seconds to settle on a solver
# Points on each axis, by the number of states. A grid is checked against the next.
_GRID_SIZES = {
    1: (11, 26, 51, 101, 201, 401, 801),
    2: (6, 11, 21, 41, 81, 161),
    3: (5, 7, 11, 15, 21, 31),
    4: (4, 5, 7, 9, 13),
}
_FIRST_TRUSTED = 2  # of those sizes: coarser grids can agree and both be wrong, so they are taken only for want of time
_SECONDS_FOR_A_CASE = 1e-6  # for one state and noise, beside the search for its decision
_OVERRUN = 6  # the coarsest grid may take this many times its share before the candidate is left out
_PASSES = (10, 30, 100, 300, 1000)  # of SDDP
_BRIEFLY = 0.1  # seconds in which a grid that finds no feasible policy may look for one
_SMALL_TREE = 500  # vertices: each decision solves the tree again


class Settled(NamedTuple):
    """In JSON's types, for a checkpoint. `kind` is a key of `_SOLVERS`, or "" for a candidate that is too slow.

    `error` is a share of the objective, and is NaN if it is not known. `coarse` says that time set the `size`.
    """

    kind: str
    size: float = 0
    error: float = 0.0
    coarse: bool = False

    def solver(self, accuracy: float) -> Solver:
        return _SOLVERS[self.kind](self.size, accuracy)

    def calibration(self, accuracy: float) -> Calibration:
        # A coarse solver's policy is judged as it is, so its error is no reason to doubt a difference.
        return Calibration(self.solver(accuracy), relative_error=0.0 if self.coarse else self.error)

    def __str__(self) -> str:
        what = {"grid": f"a grid of {self.size} points on each axis", "sddp": f"{self.size} iterations of SDDP"}
        return what.get(self.kind, "a grid that is refined only briefly")


_NO_TIME = Settled("")
_SOLVERS: dict[str, Any] = {
    # Decisions settle long before values do.
    "grid": lambda size, accuracy: Grid(points=int(size), tolerance=accuracy / 10, budget=_BRIEFLY),
    "refined": lambda size, accuracy: Grid(budget=size),
    "sddp": lambda size, accuracy: SDDP(iterations=int(size)),
    "tree": lambda size, accuracy: ExtensiveForm(max_vertices=_SMALL_TREE, time_limit=_LONGEST_SOLVE),
    "plan": lambda size, accuracy: RecedingHorizon(),
}


def settle(entry: Contender, model: Model, data: Sequence[Distribution], solves: int) -> Settled:
    """For a candidate that is solved so many times, on data like these."""
    trial = _Trial(entry, model, data, min(SECONDS / solves, _LONGEST_SOLVE))
    failures: list[SocfwError] = []
    slow, deadline = False, working_time() + _LONGEST_TRIAL
    for attempt in (trial.grid, trial.tree, trial.cuts, trial.refined, trial.plan):
        if working_time() >= deadline or (slow and attempt == trial.refined):
            continue
        try:
            with collect_warnings(), grids_stop_at(deadline):
                found = attempt()
        except InfeasibleError:
            raise
        except SocfwError as error:
            failures.append(error)
            continue
        if found is _NO_TIME:
            slow = True
        elif found is not None:
            return found
    if trial.best_so_far or slow or not failures:
        return trial.best_so_far or _NO_TIME
    raise min(failures, key=lambda error: isinstance(error, UnsupportedError))


def grids_stop_at(deadline: float) -> AbstractContextManager[None]:
    """A grid that is still at work at this `working_time` raises an error."""
    return giving_up_after(0.0, lambda: working_time() > deadline)


class _Trial:
    """Each way of solving gives its settings; `_NO_TIME` if it is too slow; or None if it does not suit the problem."""

    def __init__(self, entry: Contender, model: Model, data: Sequence[Distribution], seconds: float) -> None:
        self.entry, self.model, self.data, self.seconds = entry, model, data, seconds
        self.best_so_far: Settled | None = None

    def _solve(self, settled: Settled) -> Solution:
        return solve_model(self.model, self.data, self.entry.method, settled.solver(self.model.accuracy))

    def _as_solved(self) -> tuple[Model, Sequence[Belief]]:
        try:
            beliefs = form_beliefs(self.entry.method, self.data)
        except SocfwError:
            beliefs = form_beliefs(SDP(), self.data)  # a method that tunes itself has none yet
        return split(self.model, beliefs) if self.model.controls.early.any() else (self.model, beliefs)

    def _seconds(self, coarse: Solution, points: int) -> float:
        """What a finer grid adds to the time of one solve, from the work that a coarse one counted."""
        model, beliefs = self._as_solved()
        operator = coarse.bellman_operator  # type: ignore[attr-defined]
        searching = operator.effort.spent[0] / EVALUATIONS_PER_SECOND / operator.lattice.size
        each = searching + _SECONDS_FOR_A_CASE * (sum(cases_at_a_point(model, beliefs)) + model.graph.size)
        return each * Grid(points=points).lattice(model, beliefs).size

    def grid(self) -> Settled | None:
        """The coarsest whose policy does as well as the next one's; or else the finest that there is time for."""
        model = self._as_solved()[0]
        if self.model.needs_tables:
            return None
        if not (sizes := _GRID_SIZES.get(model.states.size)) or model.base.derived(most_free_controls) > 2:
            return None
        solution = self._solve(found := Settled("grid", sizes[0], np.nan, True))
        if self._seconds(solution, sizes[0]) > _OVERRUN * self.seconds:
            return _NO_TIME
        if model.states.integer.all():
            return found._replace(error=0.0, coarse=False)  # every state is on the grid
        for tried, points in enumerate(sizes[1:]):
            self.best_so_far = found
            if (seconds := self._seconds(solution, points)) > _LONGEST_SOLVE:
                break
            finer = self._solve(found._replace(size=points))
            error = _loss(finer, solution)
            found = found._replace(error=error / max(finer.size(error), error, TINY), coarse=not finer.accepts(error))
            if seconds > self.seconds or (tried >= _FIRST_TRUSTED and not found.coarse):
                break
            solution, found = finer, Settled("grid", points, found.error, found.coarse)
        return found

    def tree(self) -> Settled | None:
        """A small tree is solved exactly."""
        return Settled("tree") if not self.model.graph.cyclic and self._solve(Settled("tree")).converged else None

    def cuts(self) -> Settled:
        """SDDP, for as many iterations as it needs, or as there is time for."""
        found = _NO_TIME
        for passes, more in zip(_PASSES, (*_PASSES[1:], np.inf)):
            began, solver = working_time(), SDDP(iterations=passes, time_limit=4 * _LONGEST_SOLVE)
            solution = solve_model(self.model, self.data, self.entry.method, solver)
            # The first trial also builds the programs, so it may take as long as any one solve.
            if (spent := working_time() - began) > (3 * self.seconds if found.kind else 4 * _LONGEST_SOLVE):
                break
            found = Settled("sddp", passes, 0.0 if solution.converged else np.nan, not solution.converged)
            if solution.converged or (passes > _PASSES[0] and spent * more / passes > 3 * self.seconds):
                break
        return found

    def refined(self) -> Settled | None:
        """For what an even grid cannot take, such as a state with no bounds."""
        if self._as_solved()[0].states.size > 2 and not self.model.needs_tables:
            return None
        converged = self._solve(
            found := Settled("refined", min(self.seconds, _LONGEST_SOLVE / 3), self.model.accuracy)
        ).converged
        return found if converged else found._replace(error=np.nan, coarse=True)

    def plan(self) -> Settled:
        """For MPC, where nothing else is quick enough."""
        self._solve(Settled("plan"))
        return Settled("plan")


def _loss(finer: Solution, coarser: Solution) -> float:
    """What the coarser grid's policy loses. Where that cannot be had, how far its objective is off."""
    if isinstance(finer, GridSolution) and isinstance(coarser, GridSolution):
        return policy_loss(finer, coarser)
    return abs(finer.objective - coarser.objective)
