"""Linear, quadratic and mixed-integer programs on HiGHS."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ..model.expression import Array
from .program import Outcome, Program

_STATUS = highspy.HighsModelStatus
_BASIS = highspy.HighsBasisStatus
_SIDES = {_BASIS.kBasic: 0, _BASIS.kLower: -1, _BASIS.kUpper: 1}

# The default regularisation of a quadratic program shifts its answer when variables are large.
_OPTIONS = {"output_flag": False, "mip_rel_gap": 1e-9, "mip_abs_gap": 1e-10, "qp_regularization_value": 0.0}


def _stationary(program: Program, point: Array, reduced: Array, prices: Array) -> bool:
    """An independent check of the active-set method, which can stop short and still report success."""
    gradient = program.cost + program.hessian @ point
    slack = 1e-6 * (1e-3 + np.abs(gradient).max())
    levels, duals = np.concatenate([point, program.matrix @ point]), np.concatenate([reduced, prices])
    above = levels - np.concatenate([program.lower, program.row_lower])
    below = np.concatenate([program.upper, program.row_upper]) - levels
    room = 1e-6 * (1 + np.abs(levels))
    wrong = (above < -room) | (below < -room) | ((duals > slack) & (above > room)) | ((duals < -slack) & (below > room))
    return not wrong.any() and np.abs(gradient - prices @ program.matrix - reduced).max() <= slack


class Highs:
    """Keeps the last program loaded, and changes only the numbers that differ in the next."""

    def __init__(self) -> None:
        self.highs: Any = highspy.Highs()
        self.loaded: Program | None = None
        for option, value in _OPTIONS.items():
            self.highs.setOptionValue(option, value)

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        last, highs = self.loaded, self.highs
        if cold or last is None or last.matrix is not program.matrix or last.hessian is not program.hessian:
            self._load(program, keep_basis=not cold)
        else:
            columns = np.flatnonzero((program.lower != last.lower) | (program.upper != last.upper))
            highs.changeColsBounds(len(columns), columns, program.lower[columns], program.upper[columns])
            columns = np.flatnonzero(program.cost != last.cost)
            highs.changeColsCost(len(columns), columns, program.cost[columns])
            for row in np.flatnonzero((program.row_lower != last.row_lower) | (program.row_upper != last.row_upper)):
                highs.changeRowBounds(row, program.row_lower[row], program.row_upper[row])
        self.loaded = program
        highs.run()
        status = highs.getModelStatus()
        if status == _STATUS.kOptimal:
            solution = highs.getSolution()
            value = highs.getObjectiveValue() + program.offset
            point, reduced = np.array(solution.col_value), np.array(solution.col_dual)
            if program.hessian is not None and not _stationary(program, point, reduced, np.array(solution.row_dual)):
                return Outcome("HiGHS: the optimality conditions are not met")
            return Outcome("optimal", value, point, reduced)
        if status == _STATUS.kUnboundedOrInfeasible:
            self.loaded = None
            highs.changeColsCost(len(program.cost), np.arange(len(program.cost)), 0 * program.cost)
            highs.run()
            return Outcome("unbounded" if highs.getModelStatus() == _STATUS.kOptimal else "infeasible")
        named = {_STATUS.kInfeasible: "infeasible", _STATUS.kUnbounded: "unbounded"}
        return Outcome(named.get(status, f"HiGHS: {highs.modelStatusToString(status)}"))

    def _load(self, program: Program, keep_basis: bool) -> None:
        highs, matrix, (height, width) = self.highs, program.matrix, program.matrix.shape
        basis = highs.getBasis() if keep_basis and self.loaded and program.hessian is None else None
        square = (
            sparse.csc_array((width, width)) if program.hessian is None else sparse.tril(program.hessian, format="csc")
        )
        integer = np.zeros(width, np.int32) if program.integer is None else program.integer.astype(np.int32)
        highs.clearSolver()
        highs.passModel(
            width, height, matrix.nnz, square.nnz, 2, 1, 1, 0.0,
            program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
            matrix.indptr, matrix.indices, matrix.data, square.indptr, square.indices, square.data, integer,
        )  # fmt: skip
        highs.setOptionValue("qp_iteration_limit", 1000 + 20 * width)
        if basis is not None and basis.valid and len(basis.row_status) <= height:
            basis.row_status = [*basis.row_status, *[_BASIS.kBasic] * (height - len(basis.row_status))]
            highs.setBasis(basis)

    def sides(self) -> Array:
        """For each column and then each row: 0 if basic, -1 or 1 if at a limit, 2 if free at zero."""
        basis = self.highs.getBasis()
        return np.array([_SIDES.get(s, 2) for s in (*basis.col_status, *basis.row_status)], dtype=np.int8)
