"""A program in other units, and the check of a solver's answer to it.

Units are powers of two and every measure of an answer is a ratio of like terms, so a check of the
scaled program is a check in the user's units.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from .program import Outcome, Program
from .units import Entries, Units

# How far a row may be missed, relative to its own terms.
FEASIBILITY = 1e-7
# What summing doubles may lose, relative to the terms.
ROUNDING = 1e-14
# No optimum moves a penalty's column so far that it costs this many times all the terms of the objective.
_DEAR = 10.0
# A row's entries are near 1, and a solver may overlook one that is smaller than this.
_HIDDEN = 2.0**-16


class Audit(NamedTuple):
    """An answer in the user's units, with what a check found.

    `excess` is how far each row is missed beyond `FEASIBILITY`, and `terms` the sum of the sizes of the
    objective's terms. `slope` is the share of the outcome's error that is due to its duals.
    """

    outcome: Outcome
    excess: Array = np.empty(0)
    terms: float = 0.0
    slope: float = 0.0


class Scaling:
    """Units applied to one matrix. It serves every program that shares the matrix, Hessian and cones."""

    def __init__(self, program: Program, units: Units, entries: Entries | None = None) -> None:
        self.source, self.units, self.entries = program, units, entries or Entries(program)
        self.columns, self.rows = np.exp2(units.columns), np.exp2(self.entries.row_units(units.columns))
        self.objective = 2.0**units.objective
        self.cost_factors = self.columns / self.objective
        self.usual = 1.0 if units.usual is None else np.exp2(np.maximum(units.usual - units.columns, 0.0))
        matrix = program.matrix
        self.entry_rows, self.entry_columns = self.entries.all_rows, matrix.indices.astype(np.intp)
        self.data = matrix.data * (self.columns[self.entry_columns] / self.rows[self.entry_rows])
        # A copy, because SciPy may sort a matrix's entries in place.
        self.matrix = sparse.csr_array((self.data, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
        self.hessian: Any = None
        if program.hessian is not None:
            self.hessian = square = program.hessian.tocsc(copy=True)
            square.data = square.data * self.columns[square.indices]
            square.data *= np.repeat(self.cost_factors, np.diff(square.indptr))
        logs = np.log(self.columns)
        self.cones = [
            cone._replace(shift=logs[cone.value] + logs[cone.argument]) if cone.kind in ("exp", "log") else cone
            for cone in program.cones
        ]

    def fits(self, program: Program) -> bool:
        source = self.source
        return source.matrix is program.matrix and source.hessian is program.hessian and source.cones == program.cones

    @cached_property
    def hides_a_column(self) -> bool:
        """Whether some column is too small to matter in any of its rows, as units from before a cut can make it."""
        largest = np.zeros(len(self.columns))
        np.maximum.at(largest, self.entry_columns, np.abs(self.data))
        return bool(((largest > 0) & (largest < _HIDDEN)).any())

    def apply(self, program: Program) -> Program:
        """The scaled program, without the offset."""
        columns, rows = self.columns, self.rows
        return Program(
            program.cost * self.cost_factors, 0.0, self.matrix, program.row_lower / rows, program.row_upper / rows,
            program.lower / columns, program.upper / columns, self.hessian, self.cones, program.integer,
        )  # fmt: skip

    def audit(self, scaled: Program, answer: Outcome, offset: float) -> Audit:
        """Measure feasibility and the duality gap, trusting only the solver's point and prices."""
        (height, width), rows, columns = scaled.matrix.shape, self.entry_rows, self.entry_columns
        point, prices = np.minimum(np.maximum(answer.point, scaled.lower), scaled.upper), answer.prices
        parts = self.data * point[columns]
        levels, sizes = np.bincount(rows, parts, height), np.bincount(rows, np.abs(parts), height)
        above, below = levels - scaled.row_lower, scaled.row_upper - levels
        excess = -np.minimum(above, below) - FEASIBILITY * sizes

        gradient, value, terms = scaled.cost, scaled.cost @ point, np.abs(scaled.cost * point).sum()
        if scaled.hessian is not None:
            bend = scaled.hessian @ point
            square = bend @ point / 2
            gradient, value, terms = gradient + bend, value + square, terms + square
        pulls = self.data * prices[rows]
        reduced = answer.reduced_cost if scaled.cones else gradient - np.bincount(columns, pulls, width)
        forces = np.bincount(columns, np.abs(pulls), width)
        unbalanced = np.maximum(np.abs(reduced) - ROUNDING * forces, 0.0)

        # Each dual times the distance to the limit that it presses on. A limit that is far or absent
        # would make any rounding look large, so the distance counts only up to the answer's own size.
        reach = np.abs(point) + 1 / np.maximum(np.abs(scaled.cost) / (_DEAR * (1 + terms)), 1 / self.usual)
        room = np.minimum(np.where(reduced > 0, point - scaled.lower, scaled.upper - point), reach)
        slack = np.minimum(np.abs(np.where(prices > 0, above, below)), 1 + sizes)
        slope = unbalanced @ room + np.abs(prices) @ np.maximum(slack - FEASIBILITY * sizes, 0.0)
        error = unbalanced @ room + np.abs(prices) @ slack + answer.error
        terms = float(terms * self.objective + abs(offset))
        outcome = Outcome(
            "optimal", float(value * self.objective + offset), point * self.columns, reduced / self.cost_factors,
            prices * (self.objective / self.rows), float(error * self.objective + ROUNDING * terms),
        )  # fmt: skip
        return Audit(outcome, excess * self.rows, terms, float(slope * self.objective))
