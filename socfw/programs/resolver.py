"""Re-solves one stage program at many states and noises, changing only the numbers."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import interrupts, threads
from ..arrays import Array
from ..expressions.graph import uses
from .engine import Engine
from .lowering.stage import Numbers, StageProgram, hessian
from .naming import named_stage
from .program import Outcome, Program
from .simplex.branching import carry_whole, new_tree
from .simplex.cases import carry
from .simplex.quadratic import Reduced, Squares, carry_quadratic, new_reduced
from .simplex.records import MOST_BINDING, NO_ITEMS, UNSET, Answers, Cases, LinearProgram, Work, new_work
from .simplex.store import RowStore

# A value within this many times its own estimated error is zero.
_NOISE = 2.0
# Ordering atoms by nearest neighbours takes quadratic time, so more than this many are only sorted.
_LONGEST_TOUR = 2000

Rescue = Callable[[Program, int, Outcome], Outcome]


def tour(atoms: Array) -> Array:
    """Atoms in nearest-neighbour order, so that one basis serves the next with few pivots."""
    if atoms.shape[1] <= 1 or len(atoms) > _LONGEST_TOUR:
        return np.argsort(atoms.sum(axis=1))
    order, left = [int(atoms.sum(axis=1).argmin())], np.ones(len(atoms), dtype=bool)
    while len(order) < len(atoms):
        left[order[-1]] = False
        order.append(int(np.where(left, np.abs(atoms - atoms[order[-1]]).sum(axis=1), np.inf).argmin()))
    return np.array(order)


class _Request(NamedTuple):
    numbers: Numbers
    cases: Cases
    independent: bool
    whole: bool
    answers: Answers


class _Scratch(NamedTuple):
    work: Work
    reduced: Reduced | None


class Resolver:
    """A stage program with extra columns and rows, which stand for the cost-to-go. Threads may share `solve`.

    A linear or quadratic stage is `pivoting` unless it is very large: its cases go to the simplex kernel, and only
    those in doubt to the engine. `integer` marks the extra columns that are integers. `jobs` threads share the cases.
    """

    def __init__(
        self, program: StageProgram, cost: Array, lower: Array, upper: Array, integer: Array | None = None
    ) -> None:
        self.program, self.extra_cost, self.extra_lower, self.extra_upper = program, cost, lower, upper
        self.width = program.width + len(cost)
        self.integer = np.concatenate([program.integer, np.zeros(len(cost), bool) if integer is None else integer])
        self._varying = np.flatnonzero([bool(uses(term)) for term in program.terms["entries"]])
        self.pivoting = not program.cones and program.height < MOST_BINDING
        self._hessian: Any = None
        self._lock, self.jobs = threading.Lock(), 1
        self.engine_solves, self.engine_error = 0, 0.0  # totals over the cases that left the kernel
        self.clear_rows()

    @cached_property
    def engine(self) -> Engine:
        return Engine()

    def clear_rows(self) -> None:
        program = self.program
        starts = np.searchsorted(program.entry_rows, np.arange(program.height + 1))
        self.store = RowStore(starts, program.entry_columns, self.width)
        self._matrix: Any = None
        self._scratch: _Scratch | None = None

    def add_rows(self, columns: Array, entries: Array, lower: Array | float, upper: Array | float) -> None:
        """Rows that share one set of columns."""
        if len(entries):
            self.store.add_dense(columns, entries, lower, upper)
            self._matrix = None

    def add_sparse_rows(self, matrix: Any, lower: Array, upper: Array) -> None:
        self.store.add_sparse(np.diff(matrix.indptr), matrix.indices, matrix.data, lower, upper)
        self._matrix = None

    def solve(
        self, states: Array, noises: Array, numbers: Numbers | None = None, *,
        independent: bool = False, order: Array | None = None, upper_states: Array | None = None,
        rescue: Rescue | None = None, whole: bool = False, priced: Array = NO_ITEMS,
    ) -> Answers:  # fmt: skip
        """Solve every case, in `order`. With `upper_states`, the state is free between the two.

        With `independent`, a case's answer does not depend on what was solved before it, even
        where the optimum is not unique. `rescue` is given the program, the case and the outcome of a
        failure, and may return a better outcome. Integers are relaxed unless it is `whole`, which gives no slopes.
        The prices of the columns and rows in `priced` follow the slopes, and are NaN in a case that left the kernel.
        """
        if whole:  # an iteration of SDDP is then too long to wait for
            interrupts.check()
        numbers = numbers or self.program.numbers(states, noises)
        count, size = states.shape
        low = np.array(states, float, order="C")
        high = low if upper_states is None else upper_states
        answers = Answers(np.empty(count), np.empty((count, self.width)), np.empty((count, size + len(priced))))
        waiting = np.arange(count) if order is None else order
        with self._lock:
            cases = self._cases(numbers, low, high, priced) if self.pivoting and count else None
            while len(waiting):
                if cases:
                    waiting = self._carry(_Request(numbers, cases, independent, whole, answers), waiting)
                    if not len(waiting):
                        break
                case, waiting = waiting[0], waiting[1:]
                program = self.program_at(numbers, case, low[case], high[case], whole)
                outcome = self.engine.solve(program, cold=independent)
                self.store.side[0], self._scratch, self.engine_solves = UNSET, None, self.engine_solves + 1
                if outcome.status != "optimal":
                    outcome = rescue(program, case, outcome) if rescue else outcome
                    where = self.program.stage.where(states[case], noises[case])
                    outcome.require("The stage", where, partial(named_stage, self.program, program))
                elif self.pivoting and program.hessian is None and self.engine.has_basis and not independent:
                    self.store.program().side[:] = self.engine.highs.sides()
                self.engine_error += outcome.error
                # Rounding that stands for zero would pass for data in a cut, and mislead the scaling.
                answers.values[case] = outcome.value if abs(outcome.value) > _NOISE * outcome.error else 0.0
                answers.points[case] = outcome.point
                answers.slopes[case, :size] = outcome.reduced_cost[:size] if len(outcome.reduced_cost) else np.nan
                answers.slopes[case, size:] = np.nan
        return answers

    def prices(self, states: Array, numbers: Numbers, points: Array | None = None) -> Array:
        """For each case, the value's slopes in the limits of the stage's own constraints; NaN where it fails.

        Any integers are held as they are in `points`.
        """
        found = np.full((len(states), len(self.program.own_rows)), np.nan)
        with self._lock:
            for case, state in enumerate(states):
                program = self.program_at(numbers, case, state, state)
                if points is not None:
                    program.lower[self.integer] = program.upper[self.integer] = points[case, self.integer]
                outcome = self.engine.solve(program, cold=True)
                if outcome.status == "optimal":
                    found[case] = outcome.prices[self.program.own_rows]
        return found

    def _cases(self, numbers: Numbers, low: Array, high: Array, priced: Array) -> Cases:
        store, own, nothing = self.store, self.program.width, np.empty((len(low), 0))
        if not store.filled:
            store.fill(numbers.entries[0])
        store.cost[:own], store.cost[own:] = numbers.cost[0], self.extra_cost
        store.lower[own : self.width], store.upper[own : self.width] = self.extra_lower, self.extra_upper
        entries = np.ascontiguousarray(numbers.entries[:, self._varying]) if len(self._varying) else nothing
        limits = numbers.lower, numbers.upper, numbers.row_lower, numbers.row_upper
        costs = numbers.cost if self.program.varies["cost"] else nothing
        return Cases(low, high, *limits, self._varying, entries, costs, numbers.offset, priced)

    def _new_scratch(self) -> _Scratch:
        height = len(self.store.scales)
        reduced = new_reduced(self.width, height) if len(self.program.pairs) else None
        return _Scratch(new_work(self.width, height), reduced)

    def _carry(self, request: _Request, order: Array) -> Array:
        """Solve in the kernel, as far as the first case in doubt. Returns those that are left."""
        lp = self.store.program()
        # A slack row that is added leaves the inverse as it is, so the scratch space lasts while it has room.
        if self._scratch is None or len(self._scratch.work.activity) < self.store.count:
            self._scratch = self._new_scratch()
        if self.jobs == 1 or len(order) < 2 * self.jobs:
            return self._in_kernel(request, order, lp, self._scratch)
        # Each thread begins from the same basis, so that the answers depend on `jobs` but not on timing.
        programs, scratches = [lp], [self._scratch]
        for _ in range(1, self.jobs):
            rows = lp.rows._replace(entries=lp.rows.entries.copy()) if len(self._varying) else lp.rows
            programs.append(LinearProgram(rows, *(array.copy() for array in lp[1:])))
            scratches.append(self._new_scratch())
        parts = np.array_split(order, self.jobs)
        return np.concatenate(threads.each(partial(self._in_kernel, request), parts, programs, scratches))

    def _in_kernel(self, request: _Request, order: Array, lp: LinearProgram, scratch: _Scratch) -> Array:
        shared = lp, request.cases, order, request.independent, request.answers, scratch.work
        if request.whole:
            done = carry_whole(*shared, new_tree(self.integer))
        elif scratch.reduced:
            done = carry_quadratic(*shared, Squares(self.program.pairs, request.numbers.squares), scratch.reduced)
        else:
            done = carry(*shared)
        return order[done:]

    def program_at(self, numbers: Numbers, case: int, low: Array, high: Array, whole: bool = False) -> Program:
        """One case in matrices, with the state between `low` and `high`."""
        program, store = self.program, self.store
        if self._matrix is None or program.varies["entries"]:
            rows, own = store.program().rows, numbers.entries[case]
            entries = np.concatenate([own, rows.entries[len(own) :]])
            pattern = rows.columns.astype(np.int32), rows.starts.astype(np.int32)
            self._matrix = sparse.csr_array((entries, *pattern), (store.count, self.width))
        if self._hessian is None or program.varies["squares"]:
            self._hessian = hessian(program.pairs, numbers.squares[case], self.width)
        return Program(
            np.concatenate([numbers.cost[case], self.extra_cost]),
            float(numbers.offset[case, 0]),
            self._matrix,
            np.concatenate([numbers.row_lower[case], store.added_limits()[0]]),
            np.concatenate([numbers.row_upper[case], store.added_limits()[1]]),
            np.concatenate([low, numbers.lower[case, len(low) :], self.extra_lower]),
            np.concatenate([high, numbers.upper[case, len(low) :], self.extra_upper]),
            self._hessian,
            program.cones,
            self.integer if whole else None,
        )
