"""Chooses the solver for a program, and retries a failure before reporting it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..model.expression import Array
from .conic import Conic
from .highs import Highs
from .program import Cone, Outcome, Program

# HiGHS's active-set method is quick and exact on small quadratic programs, and slow on large ones.
_SMALL_QUADRATIC = 200


class Engine:
    def __init__(self) -> None:
        self.highs, self.conic = Highs(), Conic()
        self.has_basis = False

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        self.has_basis = False
        whole = program.integer is not None and bool(program.integer.any())
        if whole and program.cones:
            return self._by_tangents(program)
        if program.cones or (program.hessian is not None and len(program.cost) > _SMALL_QUADRATIC):
            return self.conic.solve(program)
        outcome = self.highs.solve(program, cold=cold)
        if outcome.status != "optimal" and not cold:
            outcome = self.highs.solve(program, cold=True)
        self.has_basis = outcome.status == "optimal"
        trusted = outcome.status in ("infeasible", "unbounded") and program.hessian is None
        return outcome if self.has_basis or whole or trusted else self.conic.solve(program)

    def _by_tangents(self, program: Program) -> Outcome:
        """Integers with convex functions: outer approximation, from the relaxation's optimum."""
        cones, outcome = program.cones, self.conic.solve(program)
        lower = program.lower.copy()
        for cone in cones:
            if cone.kind == "log" or (cone.kind == "power" and cone.power < 1):
                lower[cone.argument] = max(lower[cone.argument], 0.0)
        program = replace(program, cones=[], lower=lower)
        for turn in range(500):
            if outcome.status != "optimal":
                return outcome
            cuts = [cut for cone in cones if (cut := _tangent(cone, outcome.point, always=turn == 0))]
            if not cuts:
                return outcome
            columns, entries, sides = (np.array(part) for part in zip(*cuts))
            starts, shape = 2 * np.arange(len(cuts) + 1), (len(cuts), len(program.cost))
            rows = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape)
            program = replace(
                program,
                matrix=sparse.vstack([program.matrix, rows], format="csr"),
                row_lower=np.r_[program.row_lower, sides],
                row_upper=np.r_[program.row_upper, np.full(len(cuts), np.inf)],
            )
            outcome = self.highs.solve(program, cold=True)
        return Outcome("the outer approximation did not converge")


def _tangent(cone: Cone, point: Array, always: bool) -> tuple[list[int], list[float], float] | None:
    """The row (columns, entries, lower limit) that touches the function at the point, if it cuts it off."""
    at, power = float(point[cone.argument]), cone.power
    if cone.kind == "exp":
        sign, value, slope = 1, np.exp(at), np.exp(at)
    elif cone.kind == "log":
        at = max(at, 1e-9)
        sign, value, slope = -1, np.log(at), 1 / at
    elif power > 1:
        sign, value, slope = 1, abs(at) ** power, power * np.sign(at) * abs(at) ** (power - 1)
    else:
        at = max(at, 1e-12 if power > 0 else 1e-6)
        sign, value, slope = (-1 if power > 0 else 1), at**power, power * at ** (power - 1)
    if not always and sign * (value - point[cone.value]) <= 2e-6 + 1e-9 * abs(value):
        return None
    return [cone.value, cone.argument], [sign, -sign * slope], sign * (value - slope * at)
