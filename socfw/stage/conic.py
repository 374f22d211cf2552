"""Conic and quadratic programs on Clarabel."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from .program import Cone, Outcome, Program


def _cone_rows(cone: Cone) -> tuple[tuple[int, int, int], Any]:
    """The three entries of the cone, each a column or -1 for the constant 1."""
    t, a, power = cone.value, cone.argument, cone.power
    if cone.kind != "power":
        return (a, -1, t) if cone.kind == "exp" else (t, -1, a), clarabel.ExponentialConeT()
    if power > 1:
        return (t, -1, a), clarabel.PowerConeT(1 / power)
    return ((a, -1, t), clarabel.PowerConeT(power)) if power > 0 else ((t, a, -1), clarabel.PowerConeT(1 / (1 - power)))


class Conic:
    """Keeps the stacked constraint matrix for as long as only right-hand sides change."""

    def __init__(self) -> None:
        self.last: Program | None = None
        self.pattern = b""

    def solve(self, program: Program) -> Outcome:
        width = len(program.cost)
        lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
        equal = lower == upper
        below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        pattern, last = np.r_[equal, below, above].tobytes(), self.last
        if (
            not last
            or last.matrix is not program.matrix
            or last.hessian is not program.hessian
            or pattern != self.pattern
        ):
            rows = sparse.vstack([sparse.eye_array(width, format="csr"), program.matrix], format="csr")
            self.picked = np.concatenate([np.flatnonzero(kind) for kind in (equal, below, above)])
            self.signs = np.r_[np.ones(equal.sum() + below.sum()), -np.ones(above.sum())]
            cones = [_cone_rows(cone) for cone in program.cones]
            columns = np.array([c for entries, _ in cones for c in entries], dtype=int)
            used = np.flatnonzero(columns >= 0)
            curved = sparse.csr_array((-np.ones(len(used)), (used, columns[used])), shape=(len(columns), width))
            linear = rows[self.picked]
            linear.data *= np.repeat(self.signs, np.diff(linear.indptr))
            self.matrix = sparse.vstack([linear, curved], format="csr").tocsc()
            self.ones = (columns < 0) * 1.0
            self.cones = [
                clarabel.ZeroConeT(int(equal.sum())),
                clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
            ]
            self.cones += [kind for _, kind in cones]
            square = program.hessian
            self.square = sparse.csc_array((width, width)) if square is None else sparse.triu(square, format="csc")
            self.last, self.pattern = program, pattern
        sides = np.r_[upper[equal], upper[below], -lower[above], self.ones]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        # Ask for more than the default first; an ill-scaled program may allow only the default.
        for tolerance, step in ((1e-10, 0.99), (1e-8, 0.9), (1e-7, 0.7)):
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            settings.max_step_fraction = step
            result = clarabel.DefaultSolver(self.square, program.cost, self.matrix, sides, self.cones, settings).solve()
            status = str(result.status)
            if status == "Solved":
                duals = -self.signs * np.asarray(result.z)[: len(self.signs)]
                reduced = np.bincount(self.picked, duals, minlength=width)[:width]
                point = np.clip(result.x, program.lower, program.upper)
                return Outcome("optimal", result.obj_val + program.offset, point, reduced)
        named = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        return Outcome(named.get(status.removeprefix("Almost"), f"Clarabel: {status}"))
