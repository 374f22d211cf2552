"""Solves a continuous program in units that suit it, checks the answer, and tries again before giving up."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .. import timing
from ..arrays import Array
from .backends.base import Backend
from .backends.conic import Conic
from .backends.highs import Highs
from .backends.interior import margin_program, with_values
from .program import OUT_OF_TIME, Outcome, Program
from .scaling import Audit, Scaling
from .units import Balance, Units, faintness

# In each set of units, those that suit a program are tried in this order.
BACKENDS: tuple[Callable[[], Backend], ...] = (Highs, Conic)

# An answer whose error is within this share of its value, or rounding beside its terms, is final.
_EXACT, _EXACT_BESIDE_TERMS = 1e-7, 1e-12
# Failing that, the best answer of all attempts stands if it is within this share of its terms.
_TOLERABLE = 1e-5
# Where every term is zero there is nothing to be relative to but the cheapest unit's cost: these shares of it.
_NEGLIGIBLE_COST, _TOLERABLE_COST = 1e-13, 1e-6
# The simplex method's duals are exact, so a wrong sign counts as if the column could go this much further.
_FAR = 1e3
# How many times an answer may suggest the units of the next attempt.
_REFINEMENTS = 6


class _Misses(NamedTuple):
    """How far a row whose own terms are all noise may be missed, as a share of the quantities around it."""

    final: float
    tolerable: float  # in the best of all attempts


_SIMPLEX_MISSES = _Misses(final=1e-14, tolerable=1e-8)
_INTERIOR_MISSES = _Misses(final=1e-8, tolerable=1e-6)  # an interior point is never exact


class ContinuousEngine:
    """Answers are in the caller's units. After `solve`, `has_basis` says whether `highs.sides()` is theirs.

    `deadline` is a reading of `time.monotonic` at which to stop.
    """

    def __init__(self, deadline: float = np.inf) -> None:
        self.backends, self.deadline = [make() for make in BACKENDS], deadline
        self.highs = next((backend for backend in self.backends if isinstance(backend, Highs)), None) or Highs()
        self.has_basis = False
        self._balance: Balance | None = None
        self._scaling: Scaling | None = None

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        """With `cold`, the answer does not depend on what was solved before."""
        outcome = self._solve(program, cold)
        return self._with_faint_blocks(program, outcome) if outcome.status == "optimal" else outcome

    def _with_faint_blocks(self, program: Program, outcome: Outcome) -> Outcome:
        """A block whose only data are rounding, such as a stock of 1e-17, gets units in which nothing is worth doing.

        No check in those units can tell, so the program is solved again in larger ones, and the better answer stands.
        """
        scaling = self._scaling
        if scaling is None or (growth := faintness(program, scaling.units, outcome.point)) is None:
            return outcome
        if (units := self.balance(program).amplified(program, scaling.units, growth)) is None:
            return outcome
        backends, self.has_basis = self._suited(program), False
        other = self._search(program, [(units, backends)])
        better = other.status == "optimal" and other.value + other.error < outcome.value - outcome.error
        if better or (other.status == "unbounded" and _all_simplex(backends)):
            return other
        self._scaling, self.has_basis = scaling, False
        return outcome

    def _solve(self, program: Program, cold: bool) -> Outcome:
        self.has_basis = False
        last = self._scaling
        if not cold and last is not None and len(last.columns) == len(program.cost):
            if last.source.cones == program.cones:
                backend = self._suited(program)[0]
                audit = self._attempt(program, last.units, backend, cold=False)
                if self._scaling and not self._scaling.hides_a_column and self._exact(program, audit, backend):
                    self.has_basis = backend is self.highs
                    return audit.outcome
        return self._search(program, self._starts(program))

    def balance(self, program: Program) -> Balance:
        if self._balance is None or self._balance.matrix is not program.matrix:
            self._balance = Balance(program)
        return self._balance

    def is_forced_to_pole(self, program: Program) -> bool:
        """Whether the linear constraints leave no point at which every log and negative power is finite."""
        return bool(program.cones) and self._margin(program).value == 0

    def _suited(self, program: Program) -> list[Backend]:
        return [backend for backend in self.backends if backend.suits(program)]

    def _starts(self, program: Program) -> Iterator[tuple[Units, list[Backend]]]:
        """Units to begin from, each with the back ends to try in them."""
        balance, backends = self.balance(program), self._suited(program)
        if (plain := balance.without_rounding(program, checked=True)) is not program:
            # In units that make rounding look like data, a solver takes the real limits for infinite.
            yield balance.guess(plain), backends
        yield balance.guess(program), backends
        if program.cones and (margin := self._margin(program)).status == "optimal":
            # The data say little of the size of an exponential or a power; a feasible point says more.
            columns = balance.around(program, with_values(program, margin))
            prices = balance.prices(program, columns)
            yield Units(columns, float(np.rint(prices[-1]))), backends
        yield balance.guess(program, wide=True), backends
        yield Units(np.zeros(len(program.cost)), 0.0), backends
        if _all_simplex(backends):
            yield balance.guess(program), [backend for backend in self.backends if backend.interior]

    def _margin(self, program: Program) -> Outcome:
        units = np.exp2(self.balance(program).guess(program).columns)
        return ContinuousEngine(self.deadline).solve(margin_program(program, units), cold=True)

    def _search(self, program: Program, starts: Iterable[tuple[Units, list[Backend]]]) -> Outcome:
        """From each start in turn, rescale around the answer until one passes the check."""
        best: Audit | None = None
        verdicts: Counter[str] = Counter()
        failure, feasible = "no answer passed the check of optimality", False
        for units, backends in starts:
            for refinement in range(1 + _REFINEMENTS):
                rough = None
                for backend in backends:
                    audit = self._attempt(program, units, backend, cold=True)
                    status = audit.outcome.status
                    if status == OUT_OF_TIME:
                        return best.outcome if best else audit.outcome
                    if status != "optimal":
                        continue
                    rough = audit
                    if not self._feasible(program, audit, _misses(backend).tolerable):
                        continue
                    feasible = True
                    if verdicts["unbounded"] and audit.slope and _all_simplex(backends):
                        continue  # these units may only hide the ray
                    if self._exact(program, audit, backend):
                        self.has_basis = backend is self.highs
                        return audit.outcome
                    if self._tolerable(program, audit) and (not best or audit.outcome.error < best.outcome.error):
                        best = audit
                if rough is None:
                    if status not in ("infeasible", "unbounded"):
                        failure = status
                    elif status == "infeasible" or not refinement or _all_simplex(backends):
                        verdicts[status] += 1
                    break
                previous, units = units, self._refined(program, units, rough)
                if _same(units, previous):
                    break
            if feasible:
                del verdicts["infeasible"]
            # Poor units can also make a program look infeasible or unbounded, so that takes two attempts.
            if (best and best.outcome.error <= _TOLERABLE * best.terms) or max(verdicts.values(), default=0) >= 2:
                break
        if best:
            return best.outcome
        if verdicts:
            return Outcome(verdicts.most_common(1)[0][0])
        if self.is_forced_to_pole(program):
            return Outcome(
                "infeasible", conflict="the constraints; a positive argument for each log and negative power"
            )
        return Outcome(failure)

    def _attempt(self, program: Program, units: Units, backend: Backend, cold: bool) -> Audit:
        scaling = self._scaling
        if scaling is None or not scaling.fits(program) or not _same(scaling.units, units):
            known = self._balance is not None and self._balance.matrix is program.matrix
            scaling = self._scaling = Scaling(program, units, self.balance(program).entries if known else None)
        if self.deadline < np.inf:
            backend.limit_time(max(self.deadline - time.monotonic(), 0.0))
        else:
            timing.check()
        with np.errstate(all="ignore"):
            scaled = scaling.apply(program)
            answer = backend.solve(scaled, cold=cold)
            if answer.status != "optimal":
                return Audit(answer)
            return scaling.audit(scaled, answer, program.offset)

    def _feasible(self, program: Program, audit: Audit, miss: float) -> bool:
        if audit.outcome.status != "optimal" or not np.isfinite(audit.outcome.value):
            return False
        return audit.excess.max(initial=0.0) <= 0 or not self._broken(program, audit, miss).any()

    def _broken(self, program: Program, audit: Audit, miss: float) -> Array:
        balance = self.balance(program)
        rows = balance.entries.row_units(balance.seen(program, audit.outcome))
        return audit.excess > miss * np.exp2(rows)

    def _cheapest(self, program: Program) -> float:
        balance = self.balance(program)
        return float(np.exp2(balance.prices(program, balance.guess(program).columns)[0]))

    def _exact(self, program: Program, audit: Audit, backend: Backend) -> bool:
        if not self._feasible(program, audit, _misses(backend).final):
            return False
        doubt = audit.outcome.error
        if not backend.interior and program.hessian is None:
            doubt += _FAR * audit.slope
        allowed = _EXACT * abs(audit.outcome.value) + _EXACT_BESIDE_TERMS * audit.terms
        if doubt <= allowed or (doubt < np.inf and program.hessian is None and not program.cost.any()):
            return True
        if any(cone.kind == "exp" or cone.power < 0 for cone in program.cones):
            return False  # these are small, but never zero
        # The guessed units may come from a loose bound, so the user's own must agree.
        plain = np.exp2(self.balance(program).prices(program, np.zeros(len(program.cost)))[0])
        return bool(doubt <= _NEGLIGIBLE_COST * min(self._cheapest(program), plain))

    def _tolerable(self, program: Program, audit: Audit) -> bool:
        error = audit.outcome.error
        return error <= _TOLERABLE * audit.terms or error <= _TOLERABLE_COST * self._cheapest(program)

    def _refined(self, program: Program, units: Units, audit: Audit) -> Units:
        """Units in which this answer is near 1, and in which what it got wrong is large enough to see."""
        outcome, balance = audit.outcome, self.balance(program)
        usual = balance.around(program, outcome)
        linear = _all_simplex(self._suited(program))
        broken = self._broken(program, audit, (_SIMPLEX_MISSES if linear else _INTERIOR_MISSES).final)
        columns = balance.exposing(program, usual, outcome.point, broken)
        if linear:
            size = min(audit.slope * _FAR, audit.terms or np.inf) if audit.slope else 0.0
        else:
            size = max(abs(outcome.value - program.offset), (audit.terms - abs(program.offset)) / _FAR)
        return Units(columns, float(np.rint(np.log2(size))) if 0 < size < np.inf else units.objective, usual)


def _misses(backend: Backend) -> _Misses:
    return _INTERIOR_MISSES if backend.interior else _SIMPLEX_MISSES


def _all_simplex(backends: list[Backend]) -> bool:
    """True of those that suit a linear program, whose verdicts and duals are exact."""
    return not any(backend.interior for backend in backends)


def _same(a: Units, b: Units) -> bool:
    return a is b or (a.objective == b.objective and np.array_equal(a.columns, b.columns))
