"""Re-solves one stage program at many states and noises, changing only the numbers."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..expressions.graph import uses
from .backends import simplex
from .backends.base import BASIC
from .backends.simplex import Answers
from .engine import Engine
from .lowering.stage import Numbers, StageProgram, hessian
from .program import Outcome, Program

# A value within this many times its own estimated error is zero.
_NOISE = 2.0


class Resolver:
    """A stage program with extra columns and rows, which stand for the cost-to-go. Threads may share `solve`.

    A small linear stage is `pivoting`: its cases go to the simplex kernel, and only those in doubt to the engine.
    """

    def __init__(self, program: StageProgram, cost: Array, lower: Array, upper: Array) -> None:
        self.program, self.extra_cost, self.extra_lower, self.extra_upper = program, cost, lower, upper
        self.width = program.width + len(cost)
        self.engine = Engine()
        size = program.model.states.size
        self._varying = np.flatnonzero([bool(uses(term)) for term in program.terms["entries"]])
        self._state_costs = size * program.varies["cost"]
        self._one_by_one = any(map(uses, program.terms["cost"][size:]))  # new costs need new prices
        self.pivoting = not (program.cones or len(program.pairs) or program.integer.any())
        self.pivoting &= program.height < simplex.MOST_BINDING and bool(
            (program.entry_columns[self._varying] < size).all()
        )
        self._hessian: Any = None
        self._lock = threading.Lock()
        self.engine_solves, self.engine_error = 0, 0.0  # totals over the cases that left the kernel
        self.clear_rows()

    def clear_rows(self) -> None:
        program = self.program
        self._starts = np.searchsorted(program.entry_rows, np.arange(program.height + 1))
        self._columns = program.entry_columns
        self._entries, self._row_lower, self._row_upper = np.empty(0), np.empty(0), np.empty(0)
        self._side = np.full(self.width + program.height, simplex.UNSET, dtype=np.int8)
        self._matrix: Any = None
        self._rows: simplex.Rows | None = None

    def add_rows(self, columns: Array, entries: Array, lower: Array, upper: Array) -> None:
        """Rows that share one set of columns."""
        count = len(entries)
        self._starts = np.concatenate([self._starts, self._starts[-1] + len(columns) * np.arange(1, count + 1)])
        self._columns = np.concatenate([self._columns, *[columns] * count])
        self._entries = np.concatenate([self._entries, entries.ravel()])
        self._row_lower = np.concatenate([self._row_lower, lower])
        self._row_upper = np.concatenate([self._row_upper, upper])
        self._side = np.concatenate([self._side, np.full(count, BASIC, np.int8)])
        self._matrix = self._rows = None

    def solve(
        self, states: Array, noises: Array, numbers: Numbers | None = None, *,
        independent: bool = False, order: Array | None = None, upper_states: Array | None = None,
        rescue: Callable[[Program, int, Outcome], Outcome] | None = None,
    ) -> Answers:  # fmt: skip
        """Solve every case, in `order`. With `upper_states`, the state is free between the two.

        With `independent`, a case's answer does not depend on what was solved before it, even
        where the optimum is not unique. `rescue` is given the program, the case and the outcome of a
        failure, and may return a better outcome.
        """
        numbers = numbers or self.program.numbers(states, noises)
        count, size = states.shape
        low = np.require(states, float, ["C", "W"])
        high = low if upper_states is None else upper_states
        answers = Answers(np.empty(count), np.empty((count, self.width)), np.empty((count, size)))
        cases = np.arange(count) if order is None else order
        with self._lock:
            while len(cases):
                batch = cases[:1] if self._one_by_one else cases
                done = self._carry(numbers, low, high, batch, independent, answers) if self.pivoting else 0
                if done < len(batch):
                    case, done = cases[done], done + 1
                    program = self.program_at(numbers, case, low[case], high[case])
                    outcome = self.engine.solve(program, cold=independent)
                    self._side[0], self.engine_solves = simplex.UNSET, self.engine_solves + 1
                    if outcome.status != "optimal":
                        outcome = rescue(program, case, outcome) if rescue else outcome
                        outcome.require("The stage", self.program.stage.where(states[case], noises[case]))
                    elif self.pivoting and self.engine.has_basis and not independent:
                        self._side = self.engine.highs.sides()
                    self.engine_error += outcome.error
                    # Rounding that stands for zero would pass for data in a cut, and mislead the scaling.
                    answers.values[case] = outcome.value if abs(outcome.value) > _NOISE * outcome.error else 0.0
                    answers.points[case] = outcome.point
                    answers.slopes[case] = outcome.reduced_cost[:size] if len(outcome.reduced_cost) else np.nan
                cases = cases[done:]
        return answers

    def prices(self, states: Array, numbers: Numbers) -> Array:
        """For each case, the value's slopes in the limits of the stage's own constraints; NaN where it fails."""
        found = np.full((len(states), len(self.program.own_rows)), np.nan)
        with self._lock:
            for case, state in enumerate(states):
                outcome = self.engine.solve(self.program_at(numbers, case, state, state), cold=True)
                if outcome.status == "optimal":
                    found[case] = outcome.prices[self.program.own_rows]
        return found

    def _carry(
        self, numbers: Numbers, low: Array, high: Array, cases: Array, independent: bool, answers: Answers
    ) -> int:
        if self._rows is None:
            entries = np.concatenate([numbers.entries[0], self._entries])
            squares = np.add.reduceat(np.append(entries * entries, 0.0), self._starts[:-1])
            scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
            self._rows = simplex.Rows(self._starts.astype(np.uint32), self._columns.astype(np.uint32), entries, scales)
            self._lower = np.concatenate([numbers.lower[0], self.extra_lower, numbers.row_lower[0], self._row_lower])
            self._upper = np.concatenate([numbers.upper[0], self.extra_upper, numbers.row_upper[0], self._row_upper])
        self._upper[self.program.width : self.width] = self.extra_upper
        cost = np.concatenate([numbers.cost[cases[0]], self.extra_cost])
        shared = simplex.LinearProgram(self._rows, cost, self._lower, self._upper, self._side)
        state_terms = (
            np.ascontiguousarray(part)
            for part in (numbers.entries[:, self._varying], numbers.cost[:, : self._state_costs])
        )
        limits = simplex.Cases(
            low, high, numbers.lower, numbers.upper, numbers.row_lower, numbers.row_upper, self._varying, *state_terms
        )
        done = simplex.carry(shared, limits, cases, independent, answers)
        answers.values[cases[:done]] += numbers.offset[cases[:done], 0]
        return done

    def program_at(self, numbers: Numbers, case: int, low: Array, high: Array) -> Program:
        """One case in matrices, with the state between `low` and `high`."""
        program = self.program
        if self._matrix is None or program.varies["entries"]:
            entries = np.concatenate([numbers.entries[case], self._entries])
            self._matrix = sparse.csr_array((entries, self._columns, self._starts), (len(self._starts) - 1, self.width))
        if self._hessian is None or program.varies["squares"]:
            self._hessian = hessian(program.pairs, numbers.squares[case], self.width)
        return Program(
            np.concatenate([numbers.cost[case], self.extra_cost]),
            float(numbers.offset[case, 0]),
            self._matrix,
            np.concatenate([numbers.row_lower[case], self._row_lower]),
            np.concatenate([numbers.row_upper[case], self._row_upper]),
            np.concatenate([low, numbers.lower[case, len(low) :], self.extra_lower]),
            np.concatenate([high, numbers.upper[case, len(low) :], self.extra_upper]),
            self._hessian,
            program.cones,
        )
