"""Carries one optimal basis across many right-hand sides of a small linear program.

A basis stays dual feasible when only limits change, so each new outcome needs no pivot or a few
dual simplex pivots, which cost far less than one call into HiGHS. Only binding rows are factorised,
so slack cuts are nearly free. Every answer is checked for primal and dual feasibility from a fresh
factorisation; on any doubt the kernel stops, and HiGHS takes that outcome.

Columns and rows are "items", columns first. `side` is 0 for a basic item, -1 or 1 for one held at its
lower or upper limit, and 2 for a free column held at zero.
"""

from typing import NamedTuple

import numpy as np

from ..jit import inline, kernel
from ..model.expression import Array

MOST_BINDING = 96
UNSET = 3  # as side[0]: start from the slack basis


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
        if abs(m[best, k]) < 1e-11:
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
                    m[i, j] -= factor * m[k, j]
    for k in range(size - 1, -1, -1):
        if w.swaps[k] != k:
            for i in range(size):
                m[i, k], m[i, w.swaps[k]] = m[i, w.swaps[k]], m[i, k]
    return size


@inline
def _express(rows: Rows, width: int, size: int, form: Array, w: _Work) -> None:
    """Rewrite a linear form in the columns, in place, as one in the items held at limits."""
    for k in range(size):
        w.vector[k] = 0.0
    for i in range(size):
        weight = form[w.basic[i]]
        if weight != 0:
            for k in range(size):
                w.vector[k] += weight * w.inverse[i, k]
    for k in range(size):
        row = w.binding[k]
        weight = form[width + row] = w.vector[k] * rows.scales[row]
        if weight != 0:
            for e in range(rows.starts[row], rows.starts[row + 1]):
                form[rows.columns[e]] -= weight * rows.entries[e]


@inline
def _settle(j: int, lower: Array, upper: Array, side: Array, price: float, slack: float) -> bool:
    """Hold item j at the limit that its price asks for. False if that limit is infinite."""
    if price > slack or (price >= -slack and side[j] != 1 and lower[j] > -np.inf):
        side[j] = -1
        return lower[j] > -np.inf
    if price < -slack or upper[j] < np.inf:
        side[j] = 1
        return upper[j] < np.inf
    side[j] = -1 if lower[j] > -np.inf else 2
    return True


@inline
def _worst(rows: Rows, width: int, size: int, lower: Array, upper: Array, side: Array, w: _Work) -> tuple[int, float]:
    """Compute the point. Returns the most violated item and how far it must rise, or -1."""
    z = w.level
    for j in range(width):
        z[j] = lower[j] if side[j] == -1 else upper[j] if side[j] == 1 else 0.0
    for k in range(size):
        row = w.binding[k]
        left = lower[width + row] if side[width + row] == -1 else upper[width + row]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            left -= rows.entries[e] * z[rows.columns[e]]
        w.vector[k] = left * rows.scales[row]
    worst, score, need = -1, 0.0, 0.0
    for i in range(size):
        j, value = w.basic[i], 0.0
        for k in range(size):
            value += w.inverse[i, k] * w.vector[k]
        z[j] = value
        miss = max(lower[j] - value, value - upper[j])
        if miss > score and miss > 1e-9 * (1 + abs(value)):
            worst, score, need = j, miss, miss if value < lower[j] else -miss
    if worst >= 0:
        return worst, need
    for row in range(len(rows.scales)):
        j, value = width + row, 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            value += rows.entries[e] * z[rows.columns[e]]
        miss = max(lower[j] - value, value - upper[j])
        if not miss <= 1e-9 * (1 + abs(value)):
            if side[j] != 0 or np.isnan(miss):
                return -2, 0.0
            if miss * rows.scales[row] > score:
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
    _express(rows, width, size, change, w)
    count, tiny = 0, 1e-9 if item < width else 1e-9 / rows.scales[item - width]
    for k in range(width + size):
        j = k if k < width else width + w.binding[k - width]
        rate = change[j] if need > 0 else -change[j]
        least = tiny if k < width else tiny * rows.scales[j - width]
        if side[j] != 0 and lower[j] < upper[j] and (abs(rate) if side[j] == 2 else -side[j] * rate) > least:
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
        if left <= 1e-12 * abs(need):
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
        np.empty(width + most, np.int64), np.empty(width + most),
    )  # fmt: skip
    slack = 0.0
    for j in range(width):
        slack = max(slack, 1e-11 * abs(cost[j]))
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
                _express(rows, width, size, w.price, w)
            for k in range(width + size):
                j = k if k < width else width + w.binding[k - width]
                if side[j] != 0 and not _settle(j, lower, upper, side, w.price[j], slack):
                    return done
            item, need = _worst(rows, width, size, lower, upper, side, w)
            if item < 0 or not _exchange(rows, width, size, lower, upper, side, w, item, need):
                break
            size = -1
        if item != -1:
            return done
        values[lane] = 0.0
        for j in range(width):
            values[lane] += cost[j] * w.level[j]
        for j in range(points.shape[1]):
            points[lane, j] = min(max(w.level[j], lower[j]), upper[j])
        for j in range(slopes.shape[1]):
            slopes[lane, j] = w.price[j] if side[j] else 0.0
    return len(lanes)
