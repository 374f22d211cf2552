"""The nested search for a model that needs NumPy: all cases take each step together."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..expressions.graph import Function
from . import line, sweep
from .lattice import Lattice
from .sweep import Results
from .table import BIG_M, INFEASIBLE, LEAST_SHORTFALL, Table, read_at

_SLOWER = 5  # an evaluation here costs about this many in a compiled search


class BatchSearch:
    """`given` has a row [state, noise] for each case."""

    class Functions(NamedTuple):
        """The controls in the order chosen, each one's interval, and (cost, violation, its size, next state)."""

        order: list[int]
        integer: Array
        intervals: list[Function]
        outcome: Function

    def __init__(
        self, functions: Functions, lattice: Lattice, table: Table, scan: line.Scan, tie_breaks: Array, given: Array
    ) -> None:
        self.functions, self.lattice, self.table = functions, lattice, table
        self.scan, self.tie_breaks, self.given = scan, tie_breaks, given
        self.trial = np.zeros((len(given), len(functions.order)))
        self.best = self.trial.copy()
        self.least = np.full(len(given), np.inf)
        self.work = 0

    def run(self, results: Results, incumbent: bool) -> int:
        """Fill the results, and return the work that it took."""
        cases = np.arange(len(self.given))
        if incumbent and len(held := np.flatnonzero(~np.isnan(results.controls[:, 0]))):
            self.trial[held] = results.controls[held]
            self._level(len(self.functions.order), held)
        found = self._level(0, cases)
        failed = np.isnan(found) | (self.least == np.inf)
        results.controls[:] = np.where(failed[:, None], self.trial, self.best)
        value, out = self._outcome(cases, results.controls)
        results.value[:], results.cost[:], results.next[:] = np.where(failed, found, value), out[:, 0], out[:, 3:]
        return self.work

    def _outcome(self, cases: Array, controls: Array) -> tuple[Array, Array]:
        self.work += _SLOWER * len(cases)
        given = self.given[cases]
        out = self.functions.outcome(given, controls)
        (cost, violation, size), following = out[:, :3].T, out[:, 3:]
        with np.errstate(all="ignore"):
            ahead = read_at(self.lattice, self.table, given[:, : following.shape[1]], following)
            value = np.where(ahead >= INFEASIBLE, ahead, cost + ahead + 0 * violation)
            broken = (violation > self.table.slack * size) | (violation == np.inf)
            return np.where(broken, BIG_M * violation.clip(LEAST_SHORTFALL, 1 / LEAST_SHORTFALL), value), out

    def _level(self, level: int, cases: Array) -> Array:
        order, integer, intervals, _ = self.functions
        if level == len(order):
            controls = self.trial[cases]
            value = self._outcome(cases, controls)[0]
            value += np.where(value < INFEASIBLE, controls @ self.tie_breaks, 0.0)
            better = value < self.least[cases]
            self.least[cases[better]], self.best[cases[better]] = value[better], controls[better]
            return value
        control, count = order[level], len(cases)
        lines, dips, going = np.empty(count, line.LINE), np.empty((count, line.DIPS), line.DIP), np.empty(count, bool)
        limits = intervals[level](self.given[cases], self.trial[cases])
        sweep.begin_all(lines, dips, limits, bool(integer[control]), self.scan, control, self.table.slack, going)
        while len(active := np.flatnonzero(going)):
            self.trial[cases[active], control] = lines["trial"][active]
            sweep.advance_all(lines, dips, active, self._level(level + 1, cases[active]), going)
        return lines["best"].copy()
