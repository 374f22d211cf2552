"""Finds units in which a program's answer is near 1.

The matrix gives the ratios between units, as in Curtis and Reid's scaling. That leaves one level free in
each connected block, which is taken from the data that force the answer away from zero. Bounds may be
far too loose, so they count only where nothing else does. Units are held as base-2 logarithms.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from ..arrays import Array
from .program import Outcome, Program

# An entry this many doublings below the fit is rounding, or belongs to a penalty, and says little of units.
_OUTLIER = 4.0
# The most doublings by which a scaled entry of a continuous column may exceed 1.
_LARGEST_ENTRY = 13.0
# A number this many doublings below its neighbours may be a solver's rounding.
_NOISE = 23.0
# A column worth less than this share of the dearest may drift freely, and says nothing of units.
_IDLE = 1e-7
# A solver may overlook a column whose unit is this many doublings short of mattering to the objective.
_FAINT = 16.0
# Keeps every unit, and its power in a cone, within floating point.
_WIDEST = 600.0
# A limit is only rounding if it is this many doublings below another in its block, as is the last digit of a double.
_ROUNDING = 50.0
# The other may instead be far too loose. So in the user's units the first must be small, and the other not huge.
_SMALL, _HUGE = 1e-15, 1e18
# Where the answer is checked against the limits as they were, a wrong guess costs only time.
_SMALL_IF_CHECKED = 1e-9
# The least weight of a column in the fit, so that one with no entries, or only outliers, divides nothing by zero.
_LEAST_WEIGHT = 1e-3
# Units are rounded to whole doublings, so the fit may stop at a residual of this many.
_ROUGH_FIT = 0.02


class Units(NamedTuple):
    """The base-2 logarithms of the units of the columns and of the objective.

    A column whose unit was made smaller, to expose a row, may still need to move as far as its `usual` one.
    """

    columns: Array
    objective: float
    usual: Array | None = None


def log_size(values: Array) -> Array:
    """log2 |values|, and NaN for zeros and infinities, which have no size."""
    sizes = np.abs(values)
    return np.log2(sizes, out=np.full(len(sizes), np.nan), where=(sizes > 0) & (sizes < np.inf))


def _by_group(pick: np.ufunc, groups: Array, values: Array, count: int) -> Array:
    """The `fmin` or `fmax` of each group, and NaN for one with no values."""
    result = np.full(count, np.nan)
    pick.at(result, groups, values)
    return result


def _typical(groups: Array, sizes: Array, count: int) -> Array:
    """Each group's mean size, leaving out what is rounding beside its largest."""
    kept = sizes >= _by_group(np.fmax, groups, sizes, count)[groups] - _NOISE
    counts = np.bincount(groups[kept], minlength=count)
    return np.bincount(groups[kept], sizes[kept], count) / np.where(counts, counts, np.nan)


def _otherwise(sizes: Array, fallback: Array | float) -> Array:
    return np.where(np.isnan(sizes), fallback, sizes)


class Entries:
    """The sizes of a matrix's entries. Integer columns keep the unit 1, so theirs are held apart."""

    def __init__(self, program: Program) -> None:
        matrix = program.matrix
        self.height, width = matrix.shape
        self.integer = np.zeros(width, dtype=bool) if program.integer is None else program.integer
        self.all_rows = np.repeat(np.arange(self.height), np.diff(matrix.indptr))
        sizes, whole = log_size(matrix.data), self.integer[matrix.indices]
        kept = ~np.isnan(sizes) & ~whole
        self.rows, self.columns, self.sizes = self.all_rows[kept], matrix.indices[kept], sizes[kept]
        self.least_integer = _by_group(np.fmin, self.all_rows[whole], sizes[whole], self.height)

    def row_units(self, columns: Array) -> Array:
        """The units that put each row's entries around 1, given the columns' units."""
        sizes = self.sizes + columns[self.columns]
        largest = _by_group(np.fmax, self.rows, sizes, self.height)
        units = np.maximum(_typical(self.rows, sizes, self.height), largest - _LARGEST_ENTRY)
        return np.rint(_otherwise(units, _otherwise(self.least_integer, 0.0)))


def faintness(program: Program, units: Units, point: Array) -> Array | None:
    """By how many doublings each column's unit must grow to matter to the objective, if any is faint. NaN if never."""
    if program.hessian is None:
        growth = units.objective - log_size(program.cost) - units.columns
    else:
        growth = units.objective - log_size(program.cost + program.hessian @ point) - units.columns
        growth = np.fmin(growth, (units.objective - log_size(program.hessian.diagonal())) / 2 - units.columns)
    for cone in program.cones:
        if cone.kind == "power" and cone.power > 0:
            growth[cone.argument] = np.fmin(growth[cone.argument], growth[cone.value] / cone.power)
    return growth if (growth > _FAINT).any() else None


def _fit(rows: Array, columns: Array, sizes: Array, height: int, width: int) -> Array:
    """Column units that make each row's entries alike, by least squares that discounts outliers."""
    weights, units = np.ones(len(sizes)), np.zeros(width)

    def spread(values: Array) -> Array:
        return values - (np.bincount(rows, weights * values, height) / totals)[rows]

    def gather(values: Array) -> Array:
        return np.bincount(columns, weights * spread(values), width)

    for _ in range(8):
        totals = np.maximum(np.bincount(rows, weights, height), np.finfo(float).tiny)
        # Dividing by each column's count puts the residual in doublings; a rough fit is enough.
        norms = 1 / np.sqrt(np.maximum(np.bincount(columns, weights, width), _LEAST_WEIGHT))
        normal = LinearOperator((width, width), lambda v, n=norms: n * gather((n * v)[columns]), dtype=float)
        units -= norms * cg(normal, norms * gather(sizes + units[columns]), rtol=0, atol=_ROUGH_FIT, maxiter=100)[0]
        misfit = -spread(sizes + units[columns])
        if misfit.max(initial=0.0) <= _OUTLIER:
            break
        weights = (_OUTLIER / np.maximum(misfit, _OUTLIER)) ** 2
    return units


class Balance:
    """What one matrix says of units. It serves every program that shares the matrix."""

    def __init__(self, program: Program) -> None:
        self.matrix, self.entries = program.matrix, Entries(program)
        entries, (height, width) = self.entries, program.matrix.shape
        given = np.arange(width) if program.quantities is None else program.quantities.copy()
        for cone in program.cones:
            if cone.kind == "norm":
                given[[cone.value, cone.second]] = given[cone.argument]
        self.quantities = np.unique(given, return_inverse=True)[1]
        count, columns = int(self.quantities.max()) + 1, self.quantities[entries.columns]
        self.ratios = np.rint(_fit(entries.rows, columns, entries.sizes, height, count))[self.quantities]
        starts = np.concatenate([np.zeros(count, int), np.searchsorted(entries.rows, np.arange(height + 1))])
        links = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(count + height,) * 2)
        self.count, blocks = connected_components(links, directed=False)
        self.column_blocks = blocks[self.quantities]
        # For the columns and then the rows.
        self.blocks = np.concatenate([self.column_blocks, blocks[count:]])
        self.relative = np.concatenate([self.ratios, entries.row_units(self.ratios)])

    def _levels(self, program: Program, wide: bool) -> Array:
        lower = np.concatenate([program.lower, program.row_lower])
        upper = np.concatenate([program.upper, program.row_upper])
        width = len(program.cost)
        forcing = log_size(np.maximum(np.maximum(lower, -upper), 0.0))
        forcing[:width][self.entries.integer] = np.nan
        forced = _typical(self.blocks, forcing - self.relative, self.count)
        if not wide and not program.cones and not np.isnan(forced[self.column_blocks]).any():
            return forced
        hints = np.fmin(log_size(lower), log_size(upper))
        hints[width:] = np.fmin(hints[width:], self.entries.least_integer)
        if program.hessian is not None:
            hints[:width] = np.fmin(hints[:width], log_size(program.cost) - log_size(program.hessian.diagonal()))
        hinted = _by_group(np.fmin, self.blocks, hints - self.relative, self.count)
        levels = np.fmax(forced, hinted) if wide else _otherwise(forced, hinted)
        if program.cones:
            # A block that holds only the values of functions takes its level from their arguments.
            values = np.array([cone.value for cone in program.cones])
            sizes = self._finish(program, self.ratios + _otherwise(levels, 0.0)[self.column_blocks])[values]
            curved = _typical(self.column_blocks[values], sizes - self.ratios[values], self.count)
            levels = np.where(np.isnan(forced), _otherwise(curved, levels), levels)
        return _otherwise(levels, 0.0)

    def without_rounding(self, program: Program, *, checked: bool = False) -> Program:
        """With zero for each limit that seems to be rounding, such as a stock of 1e-24. If none is, the same object."""
        limits = np.array([np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]])
        small = (np.abs(limits) < (_SMALL_IF_CHECKED if checked else _SMALL)) & (limits != 0)
        if not small.any():
            return program
        sizes = np.array([log_size(side) for side in np.where(np.abs(limits) < _HUGE, limits, 0.0)]) - self.relative
        largest = _by_group(np.fmax, self.blocks, np.fmax(*sizes), self.count)
        if not (rounding := small & (sizes < largest[self.blocks] - _ROUNDING)).any():
            return program
        (lower, upper), (row_lower, row_upper) = np.hsplit(np.where(rounding, 0.0, limits), [len(program.cost)])
        return replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def _finish(self, program: Program, columns: Array) -> Array:
        """Whole doublings, but 1 for integers and logarithms, the argument's power for a power, and one for a norm."""
        columns = np.where(self.entries.integer, 0.0, np.rint(np.clip(columns, -_WIDEST, _WIDEST)))
        for kind, power, value, argument, _, second in program.cones:
            if kind == "norm":
                columns[[value, argument, second]] = max(columns[argument], columns[second])
            elif kind == "power":
                widest = _WIDEST // max(abs(power), 1)
                columns[argument] = min(max(columns[argument], -widest), widest)
                columns[value] = power * columns[argument]
            else:
                columns[value if kind == "log" else argument] = 0.0
        return columns

    def prices(self, program: Program, columns: Array) -> Array:
        """For each quantity that has a cost, the size of the cost of one unit, in rising order."""
        sizes = log_size(program.cost) + columns
        if program.hessian is not None:
            sizes = np.fmax(sizes, log_size(program.hessian.diagonal()) + 2 * columns)
        prices = np.sort(_by_group(np.fmax, self.quantities, sizes, len(columns)))
        return np.zeros(1) if np.isnan(prices[0]) else prices[~np.isnan(prices)]

    def guess(self, program: Program, *, wide: bool = False) -> Units:
        """Units from the data. `wide` supposes instead that bounds are reached and penalties paid."""
        columns = self.ratios + self._levels(program, wide)[self.column_blocks]
        columns[[cone.value for cone in program.cones if cone.kind == "exp"]] = 0.0
        columns = self._finish(program, columns)
        prices = self.prices(program, columns)
        return Units(columns, float(np.rint(prices[-1 if wide else (len(prices) - 1) // 2])))

    def _telling(self, program: Program, outcome: Outcome) -> Array:
        """The sizes of the columns whose values matter to the objective, and NaN for the others."""
        entries = self.entries
        pulls = np.exp2(entries.sizes) * np.abs(outcome.prices[entries.rows])
        forces = np.abs(program.cost) + np.abs(outcome.reduced_cost)
        stakes = np.abs(outcome.point) * (forces + np.bincount(entries.columns, pulls, len(forces)))
        return log_size(outcome.point * (stakes >= _IDLE * stakes.max()))

    def seen(self, program: Program, outcome: Outcome) -> Array:
        """The largest column units that the data or an answer can justify."""
        reached = _by_group(np.fmax, self.column_blocks, self._telling(program, outcome) - self.ratios, self.count)
        return self.ratios + np.fmax(self._levels(program, False), reached)[self.column_blocks]

    def around(self, program: Program, outcome: Outcome) -> Array:
        """Column units from a rough answer."""
        sizes, told = log_size(outcome.point), self._telling(program, outcome)
        levels = _typical(self.column_blocks, told - self.ratios, self.count)
        usual = self.ratios + _otherwise(levels, self._levels(program, False))[self.column_blocks]
        columns = np.fmax(usual, told)
        for kind, power, value, argument, *_ in program.cones:
            # These functions are steep near zero; the others are flat there, and a small argument means little.
            own = value if kind == "exp" else argument
            if kind != "norm" and not np.isnan(sizes[own]):
                steep = kind != "power" or power < 0
                least = usual[own] - _NOISE / 2 / max(power, 1)
                columns[own] = sizes[own] if steep else max(min(sizes[own], columns[own]), least)
        return self._finish(program, columns)

    def amplified(self, program: Program, units: Units, growth: Array) -> Units | None:
        """Units in which the solver sees the blocks whose every cost is faint. None if there are none."""
        growth = _by_group(np.fmin, self.column_blocks, growth, self.count)
        raised = units.columns + np.where(growth > _FAINT, growth, 0.0)[self.column_blocks]
        columns = self._finish(program, raised)
        return None if np.array_equal(columns, units.columns) else Units(columns, units.objective)

    def exposing(self, program: Program, columns: Array, point: Array, broken: Array) -> Array:
        """Smaller units for the columns of `broken` rows, whose terms were too small for the solver to see."""
        entries, smaller = self.entries, columns.copy()
        rows, inside, entry = (part[broken[entries.rows]] for part in (entries.rows, entries.columns, entries.sizes))
        terms = _by_group(np.fmax, rows, entry + log_size(point)[inside], entries.height)
        terms = np.fmax(terms, np.fmin(log_size(program.row_lower), log_size(program.row_upper)))
        # Part of the way is enough, and keeps the columns' other rows in scale.
        np.fmin.at(smaller, inside, terms[rows] - entry + _LARGEST_ENTRY / 2)
        return self._finish(program, smaller)
