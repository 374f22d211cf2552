"""Runs one way of solving a problem, or tries several in turn until one meets the accuracy."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .. import interrupts, timing
from ..errors import InfeasibleError, SocfwError, UnsupportedError, collect_warnings, instance, warn
from ..progress import hint, status
from .base import UNCONVERGED, Solution, Solver, Status
from .grid.solver import Grid

_QUICKER = {
    "Grid": "narrower bounds, fewer outcomes or a looser accuracy",
    "SDDP": "fewer outcomes or stages, or a looser accuracy",
    "ExtensiveForm": "fewer outcomes, stages or integers",
    "RecedingHorizon": "a shorter lookahead",
}


class Way(NamedTuple):
    """`solve` raises `UnsupportedError` if this way does not suit the problem.

    `solver` is what the user knows it as, or None if it leaves the choice to a plainer problem. The errors of a
    `vague` way are shown only where no other way explains the fault.
    """

    solver: Solver | None
    solve: Callable[[], Solution]
    seconds: float = np.inf
    vague: bool = False

    @property
    def name(self) -> str:
        return "" if self.solver is None else type(self.solver).__name__

    def run(self) -> Solution:
        if self.solver is None:
            return self.solve()
        interrupts.check()
        status(self.name)
        if self.name in _QUICKER:
            hint(f"{self.name} is running. It is quicker with {_QUICKER[self.name]}; a time limit ends it sooner.")
        solution = self.solve()
        instance(f"The result of {self.name}.solve()", solution, Solution, "Solution(model, beliefs, policy)")
        # A user's solver may have assigned one of the two afterwards. Either is enough to doubt the answer.
        if solution.status in UNCONVERGED:
            solution = solution._ended(Status(solution.status), solution.message)
        elif not solution.converged:
            solution = solution._ended(Status.NOT_CONVERGED, solution.message)
        with timing.at_least():
            if not np.isfinite(solution.objective):
                raise SocfwError(f"{self.name} gave the objective {solution.objective}.")
        return solution._replace(solver=self.solver)


def first_accurate(ways: Iterable[Way]) -> Solution:
    """If none meets the accuracy, the answer with the least error, marked as not converged."""
    answers: list[tuple[Solution, dict[str, str]]] = []
    errors: list[tuple[Way, SocfwError]] = []
    for way in ways:
        if answers and timing.left() <= 0:
            break
        try:
            with collect_warnings() as warnings, timing.within(way.seconds):
                solution = measured(way.run())
        except SocfwError as error:
            # A program proves infeasibility, where a grid only has evidence of it.
            if isinstance(error, InfeasibleError) and not isinstance(way.solver, Grid) and not answers:
                raise
            errors.append((way, error))
            continue
        if solution.converged and solution.accepts(solution.solver_error):
            return _reported(solution, warnings)
        answers.append((solution, warnings))
    if not answers:
        raise _most_telling(errors)
    best = _reported(*min(answers, key=lambda answer: answer[0].solver_error))
    return best._ended(Status.INACCURATE, best.message) if best.converged else best


def measured(solution: Solution) -> Solution:
    """With the solver's error found. It is infinite if there is no time for that."""
    try:
        with timing.at_least(timing.GRACE / 2):
            return solution._replace(solver_error=solution.solver_error)
    except timing.OutOfTime:
        return solution._replace(solver_error=np.inf)


def _reported(solution: Solution, warnings: dict[str, str]) -> Solution:
    for kind, message in warnings.items():
        warn(kind, message)
    return solution


def _most_telling(errors: Sequence[tuple[Way, SocfwError]]) -> SocfwError:
    """The failure of a way that took the problem on, or else each solver's reason for refusing it."""
    if failures := [(way, error) for way, error in errors if not isinstance(error, UnsupportedError)]:
        return min(failures, key=lambda pair: pair[0].vague or isinstance(pair[1], timing.OutOfTime))[1]
    refusals: dict[str, SocfwError] = {}
    for way, refusal in errors:
        if way.solver is None and not way.vague:
            return refusal  # it already gives each solver's reason
        if way.name not in refusals or not way.vague:
            refusals[way.name] = refusal
    if len(refusals) > 1:
        refusals.pop("", None)
    if len(refusals) == 1:
        return refusals.popitem()[1]
    reasons = "".join(f"\n  {name}: {refusal}" for name, refusal in refusals.items())
    return UnsupportedError(f"No solver takes this problem.{reasons}")
