"""Linear, quadratic and mixed-integer programs on HiGHS."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ... import interrupts
from ...arrays import Array
from ...errors import SocfwError
from ..program import OUT_OF_TIME, Outcome, Program
from .base import AT_LOWER, AT_UPPER, BASIC, FREE

_STATUS = highspy.HighsModelStatus
_BASIS = highspy.HighsBasisStatus
_SIDES = {_BASIS.kBasic: BASIC, _BASIS.kLower: AT_LOWER, _BASIS.kUpper: AT_UPPER}

# HiGHS's active-set method is quick and exact on small quadratic programs, and slow on large ones.
_SMALL_QUADRATIC = 200
# A continuous program with fewer entries ends before Ctrl-C is missed, and a call at each pivot would slow it.
_LONG = 100_000

# Programs arrive scaled, so these absolute tolerances are relative to the size of the answer.
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-10,
    "dual_feasibility_tolerance": 1e-9,  # unlikely vertices of a tree have small costs
    "small_matrix_value": 1e-12,  # the least that HiGHS allows: it drops smaller entries
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}


class Highs:
    """Keeps the last program loaded, and changes only the numbers that differ in the next.

    Answers are as HiGHS gives them: `Engine` checks them.
    """

    interior = False

    def __init__(self) -> None:
        self.highs: Any = highspy.Highs()
        self.loaded: Program | None = None
        for option, value in _OPTIONS.items():
            self.set(option, value)
        # Regularisation shifts a quadratic program's answer, and highspy 1.10 cannot turn it off.
        self.takes_quadratics = self.highs.setOptionValue("qp_regularization_value", 0.0) == highspy.HighsStatus.kOk

    def set(self, option: str, value: Any) -> None:
        if self.highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise SocfwError(f"HiGHS refuses the option {option}={value!r}. Upgrade it: pip install -U highspy.")

    def suits(self, program: Program) -> bool:
        if program.cones:
            return False
        return program.hessian is None or (self.takes_quadratics and len(program.cost) <= _SMALL_QUADRATIC)

    def limit_time(self, seconds: float) -> None:
        # HiGHS's clock runs on from one solve to the next.
        self.set("time_limit", self.highs.getRunTime() + seconds)

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        last, highs = self.loaded, self.highs
        if cold or last is None or last.matrix is not program.matrix or last.hessian is not program.hessian:
            if not self._load(program, keep_basis=not cold):
                self.loaded = None
                return Outcome("HiGHS: the program's numbers are out of range")
        else:
            columns = np.flatnonzero((program.lower != last.lower) | (program.upper != last.upper))
            highs.changeColsBounds(len(columns), columns, program.lower[columns], program.upper[columns])
            if len(columns := np.flatnonzero(program.cost != last.cost)):
                highs.changeColsCost(len(columns), columns, program.cost[columns])
            for row in np.flatnonzero((program.row_lower != last.row_lower) | (program.row_upper != last.row_upper)):
                highs.changeRowBounds(row, program.row_lower[row], program.row_upper[row])
        self.loaded = program
        self._run(program)
        status = highs.getModelStatus()
        stopped = status == _STATUS.kTimeLimit
        whole = program.integer is not None and program.integer.any()
        found = stopped and whole and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        if status == _STATUS.kOptimal or found:
            solution, value = highs.getSolution(), highs.getObjectiveValue()
            gap = max(value - highs.getInfo().mip_dual_bound, 0.0) if whole else 0.0
            point, prices = np.array(solution.col_value), np.array(solution.row_dual)
            return Outcome("optimal", value + program.offset, point, prices=prices, error=gap, stopped=stopped)
        if stopped:
            return Outcome(OUT_OF_TIME)
        if status == _STATUS.kUnboundedOrInfeasible:
            self.loaded = None
            highs.changeColsCost(len(program.cost), np.arange(len(program.cost)), 0 * program.cost)
            self._run(program)
            status = highs.getModelStatus()
            if status == _STATUS.kOptimal:
                return Outcome("unbounded")
        named = {_STATUS.kInfeasible: "infeasible", _STATUS.kUnbounded: "unbounded"}
        return Outcome(named.get(status, f"HiGHS: {highs.modelStatusToString(status)}"))

    def _run(self, program: Program) -> None:
        """Python sees Ctrl-C only while it runs, so a long solve calls back to it."""
        highs = self.highs
        if program.integer is not None and program.integer.any():
            callbacks = [highs.cbMipInterrupt]
        elif program.matrix.nnz > _LONG:
            callbacks = [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        else:
            highs.run()
            return
        with interrupts.watching(defer=True) as pressed:

            def look(event: Any) -> None:
                event.interrupt(pressed.is_set())

            for callback in callbacks:
                callback.subscribe(look)
            try:
                highs.run()
            finally:
                for callback in callbacks:
                    callback.unsubscribe(look)

    def _load(self, program: Program, keep_basis: bool) -> bool:
        highs, matrix, (height, width) = self.highs, program.matrix, program.matrix.shape
        basis = highs.getBasis() if keep_basis and self.loaded and program.hessian is None else None
        square = (
            sparse.csc_array((width, width)) if program.hessian is None else sparse.tril(program.hessian, format="csc")
        )
        integer = np.zeros(width, np.int32) if program.integer is None else program.integer.astype(np.int32)
        highs.clearSolver()
        rowwise, triangular, minimise, offset = 2, 1, 1, 0.0
        status = highs.passModel(
            width, height, matrix.nnz, square.nnz, rowwise, triangular, minimise, offset,
            program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
            matrix.indptr, matrix.indices, matrix.data, square.indptr, square.indices, square.data, integer,
        )  # fmt: skip
        if status == highspy.HighsStatus.kError:
            return False
        self.set("qp_iteration_limit", 1000 + 20 * width)
        if basis is not None and basis.valid and len(basis.col_status) == width and len(basis.row_status) <= height:
            basis.row_status = [*basis.row_status, *[_BASIS.kBasic] * (height - len(basis.row_status))]
            highs.setBasis(basis)
        return True

    def sides(self) -> Array:
        """The last basis: the side of each column, and then of each row."""
        basis = self.highs.getBasis()
        return np.array([_SIDES.get(s, FREE) for s in (*basis.col_status, *basis.row_status)], dtype=np.int8)
