"""Conic and quadratic programs on Clarabel."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ...arrays import Array
from ..program import OUT_OF_TIME, Cone, Outcome, Program

# Clarabel's tolerances are relative to the largest limit and the largest cost. So a limit this far out is
# at first left off, and a row or a column is divided down until its limit or its cost is no larger than these.
_LOOSE = 1e4
_LARGEST_LIMIT, _LARGEST_COST = 16.0, 64.0
# (tolerance, step): ask for more than the default first; a degenerate program may allow only less.
_SETTINGS = ((1e-10, 0.99), (1e-8, 0.9), (1e-7, 0.7))
# How far a cone's entry may be from the cone, relative to its size.
_CONE_SLACK = 1e-6


def _cone_rows(cone: Cone) -> tuple[tuple[int, int, int], Any]:
    """The three entries of the cone, each a column or -1 for the constant 1."""
    t, a, power = cone.value, cone.argument, cone.power
    if cone.kind == "norm":
        return (t, a, cone.second), clarabel.SecondOrderConeT(3)
    if cone.kind == "exp":
        return (a, -1, t), clarabel.ExponentialConeT()
    if cone.kind == "log":
        return (t, -1, a), clarabel.ExponentialConeT()
    if power > 1:
        return (t, -1, a), clarabel.PowerConeT(1 / power)
    if power > 0:
        return (a, -1, t), clarabel.PowerConeT(power)
    return (t, a, -1), clarabel.PowerConeT(1 / (1 - power))


class Conic:
    """Keeps the stacked constraint matrix for as long as only right-hand sides change.

    Answers are as Clarabel gives them, and `Engine` checks them. Their `error` is the cones' share of
    the duality gap, and their reduced costs allow for the cones.
    """

    interior = True

    def __init__(self) -> None:
        self.last: Program | None = None
        self.pattern = b""
        self.time_limit = np.inf

    def suits(self, program: Program) -> bool:
        return bool(program.cones) or program.hessian is not None

    def limit_time(self, seconds: float) -> None:
        self.time_limit = seconds

    def _stack(self, program: Program, equal: Array, below: Array, above: Array) -> None:
        width = len(program.cost)
        rows = sparse.vstack([sparse.eye_array(width, format="csr"), program.matrix], format="csr")
        self.picked = np.concatenate([np.flatnonzero(kind) for kind in (equal, below, above)])
        self.signs = np.r_[np.ones(equal.sum() + below.sum()), -np.ones(above.sum())]
        cones = [_cone_rows(cone) for cone in program.cones]
        columns = np.array([c for entries, _ in cones for c in entries], dtype=int)
        self.used = np.flatnonzero(columns >= 0)
        self.columns = columns[self.used]
        curved = sparse.csr_array((-np.ones(len(self.used)), (self.used, self.columns)), shape=(len(columns), width))
        linear = rows[self.picked]
        linear.data *= np.repeat(self.signs, np.diff(linear.indptr))
        self.matrix = sparse.vstack([linear, curved], format="csr").tocsc()
        self.entries, self.entry_columns = self.matrix.data, np.repeat(np.arange(width), np.diff(self.matrix.indptr))
        self.constants = (columns < 0) * 1.0
        self.constants[::3] -= [cone.shift for cone in program.cones]
        self.cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
        self.cones += [kind for _, kind in cones]
        square = program.hessian
        self.square = sparse.csc_array((width, width)) if square is None else sparse.triu(square, format="csc")
        self.squares, self.square_columns = self.square.data, np.repeat(np.arange(width), np.diff(self.square.indptr))
        self.diagonal, self.transposed = self.square.diagonal(), program.matrix.T

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        lower = np.concatenate([program.lower, program.row_lower])
        upper = np.concatenate([program.upper, program.row_upper])
        loose_lower, loose_upper = (lower < -_LOOSE) & (lower < upper), (upper > _LOOSE) & (lower < upper)
        if np.isfinite(lower[loose_lower]).any() or np.isfinite(upper[loose_upper]).any():
            outcome = self._solve(program, np.where(loose_lower, -np.inf, lower), np.where(loose_upper, np.inf, upper))
            if outcome.status == "optimal":
                levels = np.concatenate([outcome.point, program.matrix @ outcome.point])
                if (levels > lower)[loose_lower].all() and (levels < upper)[loose_upper].all():
                    return outcome
        return self._solve(program, lower, upper)

    def _solve(self, program: Program, lower: Array, upper: Array) -> Outcome:
        equal = lower == upper
        below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        pattern, last = np.concatenate([equal, below, above]).tobytes(), self.last
        same = last and last.matrix is program.matrix and last.hessian is program.hessian
        if not (last and same and pattern == self.pattern and last.cones == program.cones):
            self._stack(program, equal, below, above)
            self.last, self.pattern = program, pattern
        sides = np.concatenate([upper[equal], upper[below], -lower[above], self.constants])
        dearness = np.maximum(program.cost / _LARGEST_COST, np.sqrt(self.diagonal / _LARGEST_COST))
        columns = 1 / np.maximum(dearness, 1.0)
        columns[self.columns] = 1.0
        entries, largest = self.entries * columns[self.entry_columns], sides / _LARGEST_LIMIT
        largest[: equal.sum()] = 0.0
        np.maximum.at(largest, self.matrix.indices, np.abs(entries))
        rows = 1 / np.where(largest > 0, largest, 1.0)
        rows[len(self.signs) :] = 1.0
        self.matrix.data = entries * rows[self.matrix.indices]
        self.square.data = self.squares * columns[self.square.indices] * columns[self.square_columns]
        data = (self.square, program.cost * columns, self.matrix, sides * rows, self.cones)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, self.time_limit
        nearly = None
        for tolerance, step in _SETTINGS:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            settings.max_step_fraction = step
            result = clarabel.DefaultSolver(*data, settings).solve()
            status = str(result.status)
            if status == "Solved":
                return self._outcome(program, result, rows, columns)
            if status == "MaxTime":
                return Outcome(OUT_OF_TIME)
            if nearly is None and status in ("AlmostSolved", "InsufficientProgress", "MaxIterations"):
                nearly = result
        named = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        if status not in named and nearly is not None and np.isfinite(nearly.x).all():
            # A rough point fails the check, but shows in which units to try again.
            return self._outcome(program, nearly, rows, columns)
        return Outcome(named.get(status.removeprefix("Almost"), f"Clarabel: {status}"))

    def _outcome(self, program: Program, result: Any, rows: Array, columns: Array) -> Outcome:
        width, count = len(columns), len(self.signs)
        point = np.clip(np.asarray(result.x) * columns, program.lower, program.upper)
        duals = np.asarray(result.z) * rows
        prices = np.bincount(self.picked, -self.signs * duals[:count], minlength=width + len(program.row_lower))[width:]
        if not program.cones:
            return Outcome("optimal", result.obj_val + program.offset, point, prices=prices)
        inside, forces = np.asarray(result.s)[count:], duals[count:]
        entries = self.constants.copy()
        entries[self.used] += point[self.columns]
        miss = np.abs(entries - inside)
        gap = abs(forces @ inside) + np.abs(forces) @ miss
        reduced = program.cost - self.transposed @ prices - np.bincount(self.columns, forces[self.used], width)
        if program.hessian is not None:
            reduced += program.hessian @ point
        error = gap if (miss <= _CONE_SLACK * (1 + np.abs(entries))).all() else np.inf
        return Outcome("optimal", result.obj_val + program.offset, point, reduced, prices, error)
