"""Shrinks big-M coefficients to what the other constraints and a known objective value allow."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...arrays import Array
from ..program import Program

# Bounds pass along one row in each round.
_ROUNDS = 200
# Each derived limit is widened by this share of its row's terms, so that rounding cuts nothing off.
_MARGIN = 1e-9


def one_sided(program: Program) -> Program:
    """The same program, with each inequality on an integer column as `row <= limit`."""
    assert program.integer is not None
    lower, upper = program.row_lower, program.row_upper
    turned = (abs(program.matrix) @ program.integer > 0) & np.isfinite(lower) & (lower < upper)
    kept = replace(program, row_lower=np.where(turned, -np.inf, lower))
    return kept.with_rows(-program.matrix[np.flatnonzero(turned)], np.full(turned.sum(), -np.inf), -lower[turned])


def _least_of_others(rows: Array, least: Array, height: int) -> Array:
    """For each entry, the least that the other terms of its row can sum to."""
    infinite = np.isinf(least)
    finite = np.where(infinite, 0.0, least)
    sizes = np.bincount(rows, np.abs(finite), height)[rows]
    margin = _MARGIN * (sizes - np.abs(finite)) + 4 * np.finfo(float).eps * sizes
    others = np.bincount(rows, finite, height)[rows] - finite - margin
    return np.where(np.bincount(rows, infinite, height)[rows] > infinite, -np.inf, others)


def implied_bounds(program: Program, cutoff: float) -> tuple[Array, Array]:
    """Bounds on the columns that hold at every feasible point with a value of at most `cutoff`."""
    matrix = sparse.vstack([program.matrix, -program.matrix, sparse.csr_array(program.cost[None])], format="csr")
    limits = np.r_[program.row_upper, -program.row_lower, cutoff - program.offset]
    matrix, limits = matrix[np.flatnonzero(limits < np.inf)].tocoo(), limits[limits < np.inf]
    matrix.eliminate_zeros()
    rows, columns, entries = matrix.row, matrix.col, matrix.data
    lower, upper, rising = program.lower.copy(), program.upper.copy(), entries > 0
    for _ in range(_ROUNDS):
        before = upper - lower
        least = entries * np.where(rising, lower[columns], upper[columns])
        ends = (limits[rows] + _MARGIN * np.abs(limits[rows]) - _least_of_others(rows, least, len(limits))) / entries
        np.minimum.at(upper, columns[rising], ends[rising])
        np.maximum.at(lower, columns[~rising], ends[~rising])
        if (lower > upper).any():
            return program.lower, program.upper
        if not (upper - lower < before / 2).any():
            break
    return lower, upper


def shrink(program: Program, lower: Array, upper: Array) -> Program:
    """Reduce binaries' coefficients in `one_sided` rows, changing no solution that is within the bounds.

    A row that is slack at one value of a binary needs only the coefficient that makes it so. Points
    outside the bounds may be lost, but none is gained.
    """
    assert program.integer is not None
    matrix, limits = program.matrix.copy(), program.row_upper.copy()
    matrix.eliminate_zeros()
    rows, columns, entries = np.repeat(np.arange(len(limits)), np.diff(matrix.indptr)), matrix.indices, matrix.data
    binary = program.integer & (program.lower == 0) & (program.upper == 1)
    most = -_least_of_others(rows, -entries * np.where(entries > 0, upper[columns], lower[columns]), len(limits))
    with np.errstate(invalid="ignore"):
        # How far the other terms can pass the limit that holds when the binary is at its strict value.
        needed = np.maximum(most - limits[rows] + np.maximum(entries, 0.0), 0.0)
    chosen = np.flatnonzero(binary[columns] & np.isinf(program.row_lower[rows]) & (needed < np.abs(entries) / 2))
    chosen = chosen[np.argsort(-np.abs(entries[chosen]))]
    chosen = chosen[np.unique(rows[chosen], return_index=True)[1]]
    rising = chosen[entries[chosen] > 0]
    limits[rows[rising]] = limits[rows[rising]] - entries[rising] + needed[rising]
    entries[chosen] = np.sign(entries[chosen]) * needed[chosen]
    return replace(program, matrix=matrix, row_upper=limits)
