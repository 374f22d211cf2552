"""Maximises many objectives over one polytope {p >= 0: rows p = targets} with few rows.

This is the revised simplex method with a dense inverse: bring in the column of largest reduced gain, until
none gains. Invariant: `basis` is feasible, and `inverse` is its inverse beside its basic values.

Neighbouring states nearly share an optimal basis, so each costs a pivot or two from the last. A
call to an LP solver for each state would cost a thousand times as much.
"""

import numpy as np

from ..arrays import Array
from ..jit import kernel
from .base import Weigh, batched

_LEAST_GAIN = 1e-11  # a smaller reduced gain, on gains of size 1, is rounding
_LEAST_PIVOT = 1e-11  # as a share of its column's largest entry: a smaller one would ruin the inverse
_EMPTY = 1e-9  # the polytope is empty if the first phase leaves more than this in the artificial columns
_MOST_UPDATES = 60  # pivots after which the first basis is restored, before rounding builds up in the inverse


@kernel
def _pivot(column: Array, leaving: int, inverse: Array) -> None:
    """`inverse` is the basis inverse, with the basic values as a last column."""
    for k in range(inverse.shape[1]):
        inverse[leaving, k] /= column[leaving]
        for i in range(len(column)):
            if i != leaving:
                inverse[i, k] -= column[i] * inverse[leaving, k]


@kernel
def _climb(rows: Array, gains: Array, basis: Array, inverse: Array, reduced: Array, column: Array) -> int:
    """Pivot to the optimum, for gains scaled to size 1. Returns the pivots taken, or -1."""
    size, width = rows.shape
    for pivots in range(200 + 50 * width):
        for j in range(width):
            reduced[j] = gains[j]
        for k in range(size):
            price = 0.0
            for i in range(size):
                price += gains[basis[i]] * inverse[i, k]
            for j in range(width):
                reduced[j] -= price * rows[k, j]
        for i in range(size):
            reduced[basis[i]] = 0.0
        entering, best = -1, _LEAST_GAIN
        for j in range(width):
            if reduced[j] > best:
                entering, best = j, reduced[j]
                if pivots > 20 * size:  # Bland's rule, which cannot cycle
                    break
        if entering < 0:
            return pivots
        largest = 0.0
        for i in range(size):
            column[i] = 0.0
            for k in range(size):
                column[i] += inverse[i, k] * rows[k, entering]
            largest = max(largest, abs(column[i]))
        leaving, least = -1, np.inf
        for i in range(size):
            if column[i] > _LEAST_PIVOT * largest:
                ratio = max(inverse[i, size], 0.0) / column[i]
                if ratio < least or (ratio == least and basis[i] < basis[leaving]):
                    leaving, least = i, ratio
        if leaving < 0:
            return -1
        _pivot(column, leaving, inverse)
        basis[leaving] = entering
    return -1


@kernel
def _maximise(values: Array, out: Array, rows: Array, first_basis: Array, first_inverse: Array) -> None:
    size, width = rows.shape
    atoms = values.shape[1]
    gains, reduced, column = np.zeros(width), np.empty(width), np.empty(size)
    basis, inverse, updates = first_basis.copy(), first_inverse.copy(), 0
    for row in range(len(values)):
        low = high = values[row, 0]
        for j in range(atoms):
            low, high = min(low, values[row, j]), max(high, values[row, j])
        scale = 1 / (high - low) if high > low else 0.0
        for j in range(atoms):
            gains[j] = (values[row, j] - low) * scale
        if updates > _MOST_UPDATES:
            basis, inverse, updates = first_basis.copy(), first_inverse.copy(), 0
        pivots = _climb(rows, gains, basis, inverse, reduced, column)
        updates += pivots
        for i in range(size):
            if basis[i] < atoms:
                out[row, basis[i]] = max(inverse[i, size], 0.0) if pivots >= 0 else np.nan


def maximiser(rows: Array, targets: Array) -> Weigh | None:
    """None if the polytope is empty. Columns past the atoms are slacks; targets are nonnegative."""
    size, width = rows.shape
    extended = np.ascontiguousarray(np.hstack([rows, np.eye(size)]))
    basis, inverse = np.arange(width, width + size), np.column_stack([np.eye(size), targets])
    gains = np.r_[np.zeros(width), -np.ones(size)]
    _climb(extended, gains, basis, inverse, np.empty(width + size), np.empty(size))
    if inverse[basis >= width, size].sum() > _EMPTY:
        return None
    for i in np.flatnonzero(basis >= width).tolist():
        tableau = inverse[:, :size] @ rows
        basis[i] = np.abs(tableau[i]).argmax()
        _pivot(tableau[:, basis[i]].copy(), i, inverse)
    return batched(_maximise, np.ascontiguousarray(rows), basis, inverse)
