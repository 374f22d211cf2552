"""Solve one seed's problem, and compare the answer with the oracle's."""

import time
import warnings
from math import nan
from typing import NamedTuple

import socfw

from .cases import case

#: The default `accuracy` of `solve`.
ACCURACY = 1e-3
#: An optimum below this share of its terms' size is measured against that share instead.
NEAR_ZERO = 0.01
#: `error` may understate the true error by this factor.
COVER = 3
SLOW_SECONDS = 10


class Verdict(NamedTuple):
    """`faults` is empty if all is well. Otherwise it has some of:

    - "wrong": off by more than the accuracy, or an answer to an infeasible problem, with no warning;
    - "warned": a SocfwWarning;
    - "refused": a SocfwError, other than InfeasibleError for an infeasible problem;
    - "crashed": any other exception;
    - "uncovered": `error` understates the true error;
    - "slow": over `SLOW_SECONDS`.
    """

    seed: int
    family: str
    disguise: str
    faults: tuple[str, ...]
    solver: str
    objective: float | None
    truth: float | None
    error: float
    seconds: float
    message: str

    def __str__(self):
        objective = "none" if self.objective is None else f"{self.objective:.7g}"
        truth = "infeasible" if self.truth is None else f"{self.truth:.7g}"
        return (
            f"{'+'.join(self.faults) or 'right'} seed={self.seed} {self.family} [{self.disguise}] {self.solver} "
            f"objective={objective} truth={truth} error={self.error:.2g} {self.seconds:.1f}s {self.message}"
        ).strip()


def judge(seed, solver=None, *, plain=False):
    """The verdict on `solve` with this solver, by default its own choice."""
    given = case(seed, plain=plain)
    faults, used, objective, error, message = [], "none", None, nan, ""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = socfw.solve(given.problem, given.data, given.method, solver)
            used, objective, error = type(solution.solver).__name__, solution.objective, solution.error
        except Exception as raised:
            message = f"{type(raised).__name__}: {raised}"
            if given.truth is not None or not isinstance(raised, socfw.InfeasibleError):
                faults.append("refused" if isinstance(raised, socfw.SocfwError) else "crashed")
    seconds = time.perf_counter() - began
    if objective is not None:
        notes = [str(note.message) for note in caught if issubclass(note.category, socfw.SocfwWarning)]
        # Comparisons are written so that a NaN fails them.
        miss = float("inf") if given.truth is None else abs(objective - given.truth)
        if notes:
            faults.append("warned")
            message = notes[0]
        elif not miss <= ACCURACY * max(abs(given.truth or 0), NEAR_ZERO * given.size) + given.oracle_error:
            faults.append("wrong")
        if not miss <= COVER * error + given.oracle_error:
            faults.append("uncovered")
    if seconds > SLOW_SECONDS:
        faults.append("slow")
    about = seed, given.family, str(given.disguise)
    return Verdict(*about, tuple(faults), used, objective, given.truth, error, seconds, " ".join(message.split())[:200])
