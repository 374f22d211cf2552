"""Mixed-integer programs: scaled, with big-Ms tightened, and with the answer checked at fixed integers."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ... import timing
from ...arrays import Array
from ..backends.highs import Highs
from ..continuous import ContinuousEngine
from ..program import OUT_OF_TIME, Cone, Outcome, Program
from ..scaling import Scaling
from ..units import Units
from .branching import GAP, Search, better, branch, closed
from .tightening import implied_bounds, one_sided, shrink

# Solves a scaled mixed-integer linear program, given a tolerance for integers and a time limit.
IntegerSolver: TypeAlias = Callable[[Program, float, float], Outcome]

# A scaled coefficient of an integer above this is a big-M, on which a solver's own bound cannot be trusted.
_BIG = 1e4
# A scaled bound beyond this is far.
_LOOSE = 1e8
# How far from whole an integer may be: usually, and where a big-M could not be tightened.
_WHOLE, _VERY_WHOLE = 1e-7, 1e-9
# The solver's tolerances are absolute, so it sees an objective of about 2 to this power.
_OBJECTIVE_SIZE = 10
_MOST_RESCALINGS = 3
_MOST_TANGENT_ROUNDS = 500
# The nearest to zero, relative to its unit, that a tangent touches a function that is steep there.
_STEEPEST = 1e-9


def _highs(program: Program, tolerance: float, seconds: float) -> Outcome:
    highs = Highs()
    highs.set("mip_feasibility_tolerance", tolerance)
    highs.set("time_limit", seconds)
    return highs.solve(program, cold=True)


def solve_integers(program: Program, deadline: float, solver: IntegerSolver = _highs) -> Outcome:
    """The best answer found by the deadline. It holds with its integers fixed, and its error includes the gap."""
    assert program.integer is not None
    program = replace(
        program,
        lower=np.where(program.integer, np.ceil(program.lower - _VERY_WHOLE), program.lower),
        upper=np.where(program.integer, np.floor(program.upper + _VERY_WHOLE), program.upper),
    )
    # A caller with a deadline of its own knows what to do with a search that stopped.
    search = _Integers(program, deadline if deadline < np.inf else time.monotonic() + timing.left(), solver)
    outcome = search.by_tangents() if program.cones else search.linear()
    if deadline == np.inf and time.monotonic() >= search.deadline:
        raise timing.OutOfTime
    return outcome


class _Integers:
    def __init__(self, program: Program, deadline: float, solver: IntegerSolver) -> None:
        assert program.integer is not None
        self.integer, self.deadline, self.solver = program.integer, deadline, solver
        # The time limit is for the search: an incumbent is still checked after it.
        self.engine = ContinuousEngine()
        self.balance = self.engine.balance(program)
        # In the units of a stock of 1e-24, every coefficient of an integer would be a big-M beyond any solver.
        self.program = self.balance.without_rounding(program)
        self.units = self.balance.guess(self.program)
        self.fixed: dict[bytes, Outcome] = {}

    def relaxation(self) -> Outcome:
        return ContinuousEngine(self.deadline).solve(replace(self.program, integer=None), cold=True)

    def fix(self, point: Array) -> Outcome:
        program, key = self.program, (point[self.integer] + 0.0).tobytes()
        if key not in self.fixed:
            # Moving the integers to the right-hand side keeps a big-M out of the matrix and its tolerances.
            whole = np.where(self.integer, point, 0.0)
            gone = self.integer.copy()
            gone[[cone.argument for cone in program.cones]] = False
            matrix, taken = program.matrix @ sparse.diags_array(1.0 * ~gone), program.matrix @ (whole * gone)
            size = abs(program.matrix) @ np.abs(whole * gone)
            low, high = (
                np.where(np.abs(side - taken) <= 4 * np.finfo(float).eps * size, 0.0, side - taken)
                for side in (program.row_lower, program.row_upper)
            )
            lower, upper = (np.where(self.integer, whole, side) for side in (program.lower, program.upper))
            rest = replace(program, matrix=matrix, row_lower=low, row_upper=high, lower=lower, upper=upper)
            self.fixed[key] = self.engine.solve(replace(rest, integer=None), cold=True)
        return self.fixed[key]

    def _run(self, scaled: Program, tolerance: float) -> Outcome:
        """Far bounds upset a solver's presolve, so they are left off unless the answer needs them."""
        lower = np.where(scaled.lower < -_LOOSE, -np.inf, scaled.lower)
        upper = np.where(scaled.upper > _LOOSE, np.inf, scaled.upper)
        if (lower < scaled.lower).any() or (upper > scaled.upper).any():
            answer = self.solver(replace(scaled, lower=lower, upper=upper), tolerance, self._seconds())
            if answer.status == "optimal":
                below = (answer.point < scaled.lower) & (lower < scaled.lower)
                above = (answer.point > scaled.upper) & (upper > scaled.upper)
                if not (below | above).any():
                    return answer
        return self.solver(scaled, tolerance, self._seconds())

    def _seconds(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def _search(self, program: Program) -> Search:
        scaling = Scaling(program, Units(self.units.columns, self.units.objective - _OBJECTIVE_SIZE))
        leverage = self.integer * 1.0
        np.maximum.at(leverage, scaling.entry_columns, np.abs(scaling.data) * self.integer[scaling.entry_columns])
        tolerance = _VERY_WHOLE if leverage.max() > _BIG else _WHOLE

        def relax(lower: Array, upper: Array) -> Outcome:
            scaled = scaling.apply(replace(program, lower=lower, upper=upper))
            answer = self._run(scaled, tolerance)
            if answer.status != "optimal":
                return answer
            value, error = answer.value * scaling.objective + program.offset, answer.error * scaling.objective
            return answer._replace(value=value, point=answer.point * scaling.columns, error=error)

        return Search(relax, self.fix, leverage)

    def _learn_units(self, known: Outcome, *, relaxed: bool = False) -> bool:
        """Take units from a checked answer, and say whether those in use were far out."""
        program, before = self.program, self.units
        columns = self.balance.around(program, known)
        terms = np.abs(program.cost * known.point).sum()
        # A relaxation's value may be next to nothing, where a big-M lets it skip the integers' costs.
        cheapest = np.exp2(self.balance.prices(program, columns)[0])
        size = max(abs(known.value), GAP * terms, cheapest if relaxed or not terms else 0.0)
        self.units = Units(columns, float(np.rint(np.log2(size))))
        hidden = before.objective - self.units.objective > _OBJECTIVE_SIZE
        return bool(hidden or np.abs(columns - before.columns).max() > np.log2(_BIG))

    def _tightened(self, program: Program, best: Outcome) -> Program:
        cutoff = best.value + GAP * abs(best.value) + best.error if best.status == "optimal" else np.inf
        # Twice the range keeps derived numbers from lying within rounding of the answer.
        lower, upper = implied_bounds(program, cutoff)
        room = np.where(self.integer, 0.0, np.maximum(upper - lower, np.exp2(self.units.columns)))
        return shrink(program, np.maximum(lower - room, program.lower), np.minimum(upper + room, program.upper))

    def _incumbent(self, program: Program) -> Outcome:
        """A checked answer from among those of ordinary size, where no big-M is needed."""
        reach = np.where(self.integer, np.inf, _BIG / 10 * np.exp2(self.units.columns))
        lower, upper = np.clip(-reach, program.lower, program.upper), np.clip(reach, program.lower, program.upper)
        rough = self._search(shrink(program, lower, upper)).relax(lower, upper)
        return self.fix(np.rint(rough.point)) if rough.status == "optimal" else rough

    def linear(self) -> Outcome:
        relaxed = self.relaxation()
        if relaxed.status in ("infeasible", OUT_OF_TIME):
            return relaxed
        if relaxed.status == "optimal":
            self._learn_units(relaxed, relaxed=True)
        best = Outcome("infeasible")
        for _ in range(_MOST_RESCALINGS):
            program = self.program
            if self._has_big_m(program):
                program = self._tightened(one_sided(program), best)
            if self._has_big_m(program) and (best := better(best, self._incumbent(program))).status == "optimal":
                self._learn_units(best)
                program = self._tightened(program, best)
            outcome = branch(self._search(program), program.lower, program.upper, best)
            if outcome.status != "optimal" or outcome.stopped:
                break
            best = self.fix(np.rint(outcome.point))
            if not self._learn_units(best):
                break
        if outcome.status == "optimal" and relaxed.status == "optimal" and outcome.stopped:
            return outcome._replace(error=min(outcome.error, abs(outcome.value - relaxed.value) + relaxed.error))
        return outcome

    def _has_big_m(self, program: Program) -> bool:
        return bool(self._search(program).leverage.max() > _BIG)

    def by_tangents(self) -> Outcome:
        """Integers with convex functions: outer approximation (Duran and Grossmann)."""
        cones, relaxed = self.program.cones, self.relaxation()
        if relaxed.status != "optimal":
            return relaxed
        self._learn_units(relaxed, relaxed=True)
        nearest = _STEEPEST * np.exp2(self.units.columns)
        lower = self.program.lower.copy()
        positive = [c.argument for c in cones if c.kind == "log" or (c.kind == "power" and c.power < 1)]
        lower[positive] = np.maximum(lower[positive], 0.0)
        master, points = replace(self.program, cones=[], lower=lower), [relaxed.point]
        best, bound, stopped = Outcome("the outer approximation did not converge"), relaxed.value, False
        for _ in range(_MOST_TANGENT_ROUNDS):
            cuts = [_tangent(cone, point[cone.argument], nearest[cone.argument]) for point in points for cone in cones]
            columns, entries, sides = (np.array(part) for part in zip(*dict.fromkeys(cuts)))
            starts, shape = 2 * np.arange(len(sides) + 1), (len(sides), len(lower))
            rows = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape)
            master = master.with_rows(rows, sides, np.full(len(sides), np.inf))
            rough = _Integers(master, self.deadline, self.solver).linear()
            stopped = rough.stopped or rough.status == OUT_OF_TIME
            if rough.status != "optimal":
                if best.status != "optimal":
                    return rough
                break
            bound, tried = max(bound, rough.value - rough.error), len(self.fixed)
            exact = self.fix(np.rint(rough.point))
            best = better(best, exact)
            # With tangents at its optimum, a choice of integers comes back only if it is the best.
            if stopped or closed(best, bound) or (len(self.fixed) == tried and exact.status == "optimal"):
                break
            points = [exact.point if exact.status == "optimal" else rough.point]
        if best.status != "optimal":
            return Outcome(OUT_OF_TIME) if stopped else best
        return Outcome("optimal", best.value, best.point, error=best.error + abs(best.value - bound), stopped=stopped)


def _tangent(cone: Cone, at: float, nearest: float) -> tuple[tuple[int, int], tuple[float, float], float]:
    """The row (columns, entries, lower limit) that touches the function at an argument."""
    power = cone.power
    if cone.kind == "exp":
        sign, value, slope = 1, np.exp(at), np.exp(at)
    elif cone.kind == "log":
        at = max(at, nearest)
        sign, value, slope = -1, np.log(at), 1 / at
    elif power > 1:
        at = at if abs(at) > nearest / np.sqrt(_STEEPEST) else 0.0
        sign, value, slope = 1, abs(at) ** power, power * np.sign(at) * abs(at) ** (power - 1)
    else:
        at = max(at, nearest if power > 0 else nearest / np.sqrt(_STEEPEST))
        sign, value, slope = (-1 if power > 0 else 1), at**power, power * at ** (power - 1)
    return (cone.value, cone.argument), (sign, -sign * slope), sign * (value - slope * at)
