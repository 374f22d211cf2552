"""Carries one optimal basis across many right-hand sides of a small linear program.

A basis stays dual feasible when only limits change, so each new outcome needs no pivot or a few
dual simplex pivots, which cost far less than one call into HiGHS. Only binding rows are factorised,
so slack cuts are nearly free. Every answer is checked for primal and dual feasibility from a fresh
factorisation; on any doubt the kernel stops, and HiGHS takes that outcome.

Each number is judged against the terms that it is the sum of, and never against 1, a bound or another
item's cost. So every test means the same in any units, and no scaling is needed.

Columns and rows are "items", columns first. `side` is 0 for a basic item, -1 or 1 for one held at its
lower or upper limit, and 2 for a free column held at zero.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, kernel

MOST_BINDING = 96
UNSET = 3  # as side[0]: start from the slack basis

# A sum that is this share of its terms, or less, is zero but for rounding.
_ROUNDING = 2e-13
# A limit may be missed by this share of the item's own level.
_FEASIBLE = 1e-10
# The equations that a basis solves must hold to this share of their terms, or it is too ill-conditioned to trust.
_RESIDUAL = 1e-9
# A pivot that is a smaller share of its terms has too few correct digits.
_PIVOT = 1e-9


class Rows(NamedTuple):
    starts: Array
    columns: Array
    entries: Array
    scales: Array  # 1 / the row's norm


class _Work(NamedTuple):
    basic: Array
    binding: Array
    place: Array
    inverse: Array
    swaps: Array
    level: Array
    price: Array
    change: Array
    vector: Array
    vector_terms: Array  # beside each sum, the sum of its terms' sizes
    level_terms: Array
    form_terms: Array
    candidates: Array
    ratios: Array


@inline
def _factorise(rows: Rows, width: int, side: Array, w: _Work) -> int:
    """Invert the binding rows on the basic columns. Returns their number, or -1."""
    size = count = 0
    for j in range(len(side)):
        if j < width:
            w.place[j] = -1
            if side[j] == 0 and size < MOST_BINDING:
                w.basic[size], w.place[j] = j, size
            size += side[j] == 0
        elif side[j] != 0:
            w.binding[min(count, MOST_BINDING - 1)] = j - width
            count += 1
    if size != count or size > MOST_BINDING:
        return -1
    m = w.inverse
    for i in range(size):
        for k in range(size):
            m[i, k] = 0.0
        row = w.binding[i]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            if w.place[rows.columns[e]] >= 0:
                m[i, w.place[rows.columns[e]]] = rows.entries[e] * rows.scales[row]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(m[i, k]) > abs(m[best, k]):
                best = i
        if m[best, k] == 0:
            return -1
        w.swaps[k] = best
        pivot = 1 / m[best, k]
        m[best, k] = 1.0
        for j in range(size):
            held = m[best, j] * pivot
            m[best, j] = m[k, j]
            m[k, j] = held
        for i in range(size):
            factor = m[i, k]
            if i != k and factor != 0:
                m[i, k] = 0.0
                for j in range(size):
                    left = m[i, j] - factor * m[k, j]
                    m[i, j] = left if abs(left) > _ROUNDING * abs(m[i, j]) else 0.0
    for k in range(size - 1, -1, -1):
        if w.swaps[k] != k:
            for i in range(size):
                m[i, k], m[i, w.swaps[k]] = m[i, w.swaps[k]], m[i, k]
    return size


@inline
def _express(rows: Rows, width: int, size: int, form: Array, negligible: float, w: _Work) -> bool:
    """Rewrite a linear form in the columns, in place, as one in the items held at limits.

    Coefficients that are a `negligible` share of their terms become zero. False if the basic columns do not drop out.
    """
    for k in range(size):
        w.vector[k] = w.vector_terms[k] = 0.0
    for i in range(size):
        weight = form[w.basic[i]]
        if weight != 0:
            for k in range(size):
                w.vector[k] += weight * w.inverse[i, k]
                w.vector_terms[k] += abs(weight * w.inverse[i, k])
    for j in range(width):
        w.form_terms[j] = abs(form[j])
    for k in range(size):
        row = w.binding[k]
        weight, terms = w.vector[k] * rows.scales[row], w.vector_terms[k] * rows.scales[row]
        form[width + row] = weight if abs(weight) > negligible * terms else 0.0
        if terms != 0:
            for e in range(rows.starts[row], rows.starts[row + 1]):
                form[rows.columns[e]] -= weight * rows.entries[e]
                w.form_terms[rows.columns[e]] += terms * abs(rows.entries[e])
    for j in range(width):
        form[j] = 0.0 if abs(form[j]) <= negligible * w.form_terms[j] else form[j]
    for i in range(size):
        if not abs(form[w.basic[i]]) <= _RESIDUAL * w.form_terms[w.basic[i]]:
            return False
    return True


@inline
def _settle(j: int, lower: Array, upper: Array, side: Array, price: float) -> bool:
    """Hold item j at the limit that its price asks for. False if that limit is infinite."""
    if price > 0 or (price == 0 and side[j] != 1 and lower[j] > -np.inf):
        side[j] = -1
        return lower[j] > -np.inf
    if price < 0 or upper[j] < np.inf:
        side[j] = 1
        return upper[j] < np.inf
    side[j] = -1 if lower[j] > -np.inf else 2
    return True


@inline
def _worst(rows: Rows, width: int, size: int, lower: Array, upper: Array, side: Array, w: _Work) -> tuple[int, float]:
    """Compute the point. Returns the most violated item and how far it must rise; -1 if none is, -2 on doubt."""
    z = w.level
    for j in range(width):
        z[j] = lower[j] if side[j] == -1 else upper[j] if side[j] == 1 else 0.0
        w.level_terms[j] = abs(z[j])
    for k in range(size):
        row = w.binding[k]
        left = lower[width + row] if side[width + row] == -1 else upper[width + row]
        terms = abs(left)
        for e in range(rows.starts[row], rows.starts[row + 1]):
            term = rows.entries[e] * z[rows.columns[e]]
            left -= term
            terms += abs(term)
        w.vector[k], w.vector_terms[k] = left * rows.scales[row], terms * rows.scales[row]
    worst, score, need = -1, 0.0, 0.0
    for i in range(size):
        j, value, terms = w.basic[i], 0.0, 0.0
        for k in range(size):
            value += w.inverse[i, k] * w.vector[k]
            terms += abs(w.inverse[i, k]) * w.vector_terms[k]
        z[j], w.level_terms[j] = value, terms
        miss = max(lower[j] - value, value - upper[j])
        if miss > score and miss > _FEASIBLE * abs(value) + _ROUNDING * terms:
            worst, score, need = j, miss, miss if value < lower[j] else -miss
    if worst >= 0:
        return worst, need
    for row in range(len(rows.scales)):
        j, value = width + row, 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            value += rows.entries[e] * z[rows.columns[e]]
        miss = max(lower[j] - value, value - upper[j])
        if side[j] != 0:
            miss = abs(value - (lower[j] if side[j] == -1 else upper[j]))
        if miss <= _FEASIBLE * abs(value) or (side[j] == 0 and miss * rows.scales[row] <= score):
            continue
        terms = 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            terms += abs(rows.entries[e]) * w.level_terms[rows.columns[e]]
        if miss <= (_ROUNDING if side[j] == 0 else _RESIDUAL) * terms:
            continue
        if side[j] != 0 or np.isnan(miss):
            return -2, 0.0
        worst, score, need = j, miss * rows.scales[row], miss if value < lower[j] else -miss
    return worst, need


@inline
def _exchange(
    rows: Rows, width: int, size: int, lower: Array, upper: Array, side: Array, w: _Work, item: int, need: float
) -> bool:
    """One dual simplex pivot that brings `item` to its limit, flipping boxed columns on the way."""
    change = w.change
    for j in range(width):
        change[j] = 0.0
    if item < width:
        change[item] = 1.0
    else:
        for e in range(rows.starts[item - width], rows.starts[item - width + 1]):
            change[rows.columns[e]] = rows.entries[e]
    _express(rows, width, size, change, _PIVOT, w)
    count = 0
    for k in range(width + size):
        j = k if k < width else width + w.binding[k - width]
        rate = change[j] if need > 0 else -change[j]
        if side[j] != 0 and lower[j] < upper[j] and (abs(rate) if side[j] == 2 else -side[j] * rate) > 0:
            w.candidates[count], w.ratios[count] = j, max(w.price[j] / rate, 0.0)
            count += 1
    left = abs(need)
    while count:
        best = 0
        for k in range(1, count):
            tied = w.ratios[k] == w.ratios[best] and abs(change[w.candidates[k]]) > abs(change[w.candidates[best]])
            if w.ratios[k] < w.ratios[best] or tied:
                best = k
        j = w.candidates[best]
        left -= abs(change[j]) * (upper[j] - lower[j])
        if left <= _ROUNDING * abs(need):
            side[j], side[item] = 0, -1 if need > 0 else 1
            return True
        side[j] = -side[j]
        count -= 1
        w.candidates[best], w.ratios[best] = w.candidates[count], w.ratios[count]
    return False


@kernel
def carry(
    rows: Rows, cost: Array, lower: Array, upper: Array, side: Array, independent: bool, lanes: Array,
    state_lower: Array, state_upper: Array, column_lower: Array, column_upper: Array,
    row_lower: Array, row_upper: Array, values: Array, points: Array, slopes: Array,
) -> int:  # fmt: skip
    """Solve the `lanes` in order, each with its own leading limits. Returns how many were solved.

    With `independent`, each starts from the slack basis, so that its answer depends on no other.
    """
    width, items, most = len(cost), len(side), MOST_BINDING
    w = _Work(
        np.empty(most, np.int64), np.empty(most, np.int64), np.empty(width, np.int64), np.empty((most, most)),
        np.empty(most, np.int64), np.empty(width), np.empty(items), np.empty(items), np.empty(most),
        np.empty(most), np.empty(width), np.empty(width),
        np.empty(width + most, np.int64), np.empty(width + most),
    )  # fmt: skip
    size = -1
    for done, lane in enumerate(lanes):
        for j in range(column_lower.shape[1]):
            lower[j], upper[j] = column_lower[lane, j], column_upper[lane, j]
        for j in range(state_lower.shape[1]):
            lower[j], upper[j] = state_lower[lane, j], state_upper[lane, j]
        for j in range(row_lower.shape[1]):
            lower[width + j], upper[width + j] = row_lower[lane, j], row_upper[lane, j]
        if independent or side[0] == UNSET:
            size = -1
            for j in range(items):
                side[j] = -1 if j < width else 0
        for j in range(column_lower.shape[1]):
            if lower[j] > upper[j]:
                return done
        item = -2
        for _ in range(100 + 4 * width):
            if size < 0:
                size = _factorise(rows, width, side, w)
                if size < 0:
                    return done
                for j in range(width):
                    w.price[j] = cost[j]
                if not _express(rows, width, size, w.price, _ROUNDING, w):
                    return done
            for k in range(width + size):
                j = k if k < width else width + w.binding[k - width]
                if side[j] != 0 and not _settle(j, lower, upper, side, w.price[j]):
                    return done
            item, need = _worst(rows, width, size, lower, upper, side, w)
            if item < 0 or not _exchange(rows, width, size, lower, upper, side, w, item, need):
                break
            size = -1
        if item != -1:
            return done
        values[lane] = 0.0
        for j in range(width):
            # Rounding about a limit must not reach the value, where a large penalty would multiply it.
            level, rounding = w.level[j], _ROUNDING * w.level_terms[j]
            level = lower[j] if level <= lower[j] + rounding else upper[j] if level >= upper[j] - rounding else level
            points[lane, j] = level
            values[lane] += cost[j] * level
        for j in range(slopes.shape[1]):
            slopes[lane, j] = w.price[j] if side[j] else 0.0
    return len(lanes)
