"""The dual simplex method, carrying one basis across many cases of a small linear program.

It is our own because a case needs no pivot or a few, which cost far less than one call into HiGHS:
benchmarks/brazil.py times SDDP on this kernel against SDDP on warm-started HiGHS.

Columns and rows are "items", columns first. A basis gives each item a side: basic, or held at a limit.
A row that is held is "binding". For each case, starting from the basis of the last:

1. If the basis has changed, invert the binding rows on the basic columns, and price the held items.
   Slack rows take no part in this, so slack cuts are nearly free.
2. Hold each nonbasic item at the limit that its price asks for.
3. Compute the point. If it meets every limit, it is optimal.
4. Otherwise pivot the most violated item out of the basis, by the bound-flipping ratio test, and go to 1.

Invariant: after step 2 the basis is dual feasible, and its prices and point come from a fresh inverse,
never an updated one. On any doubt the kernel stops, and leaves that case to the engine.

Each number is judged against the terms that it is the sum of, and never against 1, a bound or another
item's cost. So every test means the same in any units, and no scaling is needed.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, kernel
from .base import AT_LOWER, AT_UPPER, BASIC, FREE

# The inverse is dense, so a larger basis is left to the engine.
MOST_BINDING = 96
# As the first item's side: there is no basis yet, so start from the slack one.
UNSET = 3
# In place of a basis's size: there is no inverse.
_NO_INVERSE = -1
# In place of a violated item: there is none, or the point cannot be trusted.
_OPTIMAL, _DOUBT = -1, -2
# In place of a column's position in the basis.
_HELD = -1

# A sum that is this share of its terms, or less, is zero but for rounding.
_ROUNDING = 2e-13
# A limit may be missed by this share of the item's own level.
_FEASIBLE = 1e-10
# The equations that a basis solves must hold to this share of their terms, or it is too ill-conditioned to trust.
_RESIDUAL = 1e-9
# A pivot that is a smaller share of its terms has too few correct digits.
_PIVOT = 1e-9


class Rows(NamedTuple):
    """A matrix in compressed rows. Indices are unsigned, which spares Numba a test for negative ones."""

    starts: Array
    columns: Array
    entries: Array
    scales: Array  # 1 / the row's norm


class LinearProgram(NamedTuple):
    """What all cases share. The limits and sides are by item, and the kernel overwrites them."""

    rows: Rows
    cost: Array
    lower: Array
    upper: Array
    side: Array


class Cases(NamedTuple):
    """The limits that differ, a row for each case: of the first columns, and of the first rows.

    The state is the very first columns, and its limits replace theirs. Noise that multiplies only the state leaves
    the inverse as it is: `state_entries` go to `entry_places` in the matrix, and `state_costs` may have no columns.
    """

    state_lower: Array
    state_upper: Array
    column_lower: Array
    column_upper: Array
    row_lower: Array
    row_upper: Array
    entry_places: Array
    state_entries: Array
    state_costs: Array


class Answers(NamedTuple):
    """For each case: the optimal value, the columns, and the value's slope in the state."""

    values: Array
    points: Array
    slopes: Array


class _Work(NamedTuple):
    """Scratch space. Beside a sum, `*_terms` has the sum of its terms' sizes."""

    basic: Array  # the basic columns
    binding: Array  # the binding rows
    place: Array  # by column, its position in `basic`
    inverse: Array
    swaps: Array  # the row exchanges made in inverting
    level: Array  # by column, its value at the point
    level_terms: Array
    price: Array  # by item, its reduced cost
    change: Array  # by item, how fast it moves the item that leaves the basis
    form_terms: Array
    vector: Array  # by binding row, a right-hand side or a multiplier
    vector_terms: Array
    candidates: Array  # the items that may enter the basis
    ratios: Array  # for each of those, its price over its change


@inline
def _factorise(lp: LinearProgram, w: _Work) -> int:
    """Invert the binding rows on the basic columns, by Gauss-Jordan. Returns their number, or `_NO_INVERSE`."""
    rows, side, width = lp.rows, lp.side, len(lp.cost)
    size = count = 0
    for j in range(width):
        w.place[j] = _HELD
        if side[j] == BASIC:
            if size < MOST_BINDING:
                w.basic[size], w.place[j] = j, size
            size += 1
    for row in range(len(rows.scales)):
        if side[width + row] != BASIC:
            w.binding[min(count, MOST_BINDING - 1)] = row
            count += 1
    if size != count or size > MOST_BINDING:
        return _NO_INVERSE
    m = w.inverse
    for i in range(size):
        for k in range(size):
            m[i, k] = 0.0
        row = w.binding[i]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            if w.place[rows.columns[e]] != _HELD:
                m[i, w.place[rows.columns[e]]] = rows.entries[e] * rows.scales[row]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(m[i, k]) > abs(m[best, k]):
                best = i
        if m[best, k] == 0:
            return _NO_INVERSE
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
def _express(lp: LinearProgram, size: int, form: Array, negligible: float, w: _Work) -> bool:
    """Rewrite a linear form in the columns, in place, as one in the items held at limits.

    Coefficients that are a `negligible` share of their terms become zero. False if the basic columns do not drop out.
    """
    rows, width = lp.rows, len(lp.cost)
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
def _hold(lp: LinearProgram, j: int, price: float) -> bool:
    """Hold a nonbasic item at the limit that its price asks for. False if that limit is infinite."""
    lower, upper, side = lp.lower, lp.upper, lp.side
    if price > 0 or (price == 0 and side[j] != AT_UPPER and lower[j] > -np.inf):
        side[j] = AT_LOWER
        return lower[j] > -np.inf
    if price < 0 or upper[j] < np.inf:
        side[j] = AT_UPPER
        return upper[j] < np.inf
    side[j] = AT_LOWER if lower[j] > -np.inf else FREE
    return True


@inline
def _hold_all(lp: LinearProgram, size: int, w: _Work) -> bool:
    """Make the basis dual feasible. False if the limits do not allow it."""
    width = len(lp.cost)
    for j in range(width):
        if lp.side[j] != BASIC and not _hold(lp, j, w.price[j]):
            return False
    for k in range(size):
        j = width + w.binding[k]
        if not _hold(lp, j, w.price[j]):
            return False
    return True


@inline
def _most_violated(lp: LinearProgram, size: int, w: _Work) -> tuple[int, float]:
    """Compute the point. Returns the most violated item, or `_OPTIMAL` or `_DOUBT`, and how far it must rise."""
    rows, lower, upper, side, width = lp.rows, lp.lower, lp.upper, lp.side, len(lp.cost)
    z = w.level
    for j in range(width):
        low, high = lower[j], upper[j]
        level = low if side[j] == AT_LOWER else 0.0
        level = high if side[j] == AT_UPPER else level
        z[j], w.level_terms[j] = level, abs(level)
    for k in range(size):
        row = w.binding[k]
        left = lower[width + row] if side[width + row] == AT_LOWER else upper[width + row]
        terms = abs(left)
        for e in range(rows.starts[row], rows.starts[row + 1]):
            term = rows.entries[e] * z[rows.columns[e]]
            left -= term
            terms += abs(term)
        w.vector[k], w.vector_terms[k] = left * rows.scales[row], terms * rows.scales[row]
    worst, score, need = _OPTIMAL, 0.0, 0.0
    for i in range(size):
        j, value, terms = w.basic[i], 0.0, 0.0
        for k in range(size):
            value += w.inverse[i, k] * w.vector[k]
            terms += abs(w.inverse[i, k]) * w.vector_terms[k]
        z[j], w.level_terms[j] = value, terms
        miss = max(lower[j] - value, value - upper[j])
        if miss > score and miss > _FEASIBLE * abs(value) + _ROUNDING * terms:
            worst, score, need = j, miss, miss if value < lower[j] else -miss
    if worst != _OPTIMAL:
        return worst, need
    # Rows cost more to check, so they wait until the columns are within their limits.
    for row in range(len(rows.scales)):
        j, value = width + row, 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            value += rows.entries[e] * z[rows.columns[e]]
        miss = max(lower[j] - value, value - upper[j])
        if side[j] != BASIC:
            miss = abs(value - (lower[j] if side[j] == AT_LOWER else upper[j]))
        if miss <= _FEASIBLE * abs(value) or (side[j] == BASIC and miss * rows.scales[row] <= score):
            continue
        terms = 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            terms += abs(rows.entries[e]) * w.level_terms[rows.columns[e]]
        if miss <= (_ROUNDING if side[j] == BASIC else _RESIDUAL) * terms:
            continue
        if side[j] != BASIC or np.isnan(miss):
            return _DOUBT, 0.0
        worst, score, need = j, miss * rows.scales[row], miss if value < lower[j] else -miss
    return worst, need


@inline
def _pivot(lp: LinearProgram, size: int, w: _Work, item: int, need: float) -> bool:
    """Bring `item` to its limit and out of the basis, flipping boxed items on the way. False if none can enter."""
    rows, lower, upper, side, width = lp.rows, lp.lower, lp.upper, lp.side, len(lp.cost)
    change = w.change
    for j in range(width):
        change[j] = 0.0
    if item < width:
        change[item] = 1.0
    else:
        for e in range(rows.starts[item - width], rows.starts[item - width + 1]):
            change[rows.columns[e]] = rows.entries[e]
    _express(lp, size, change, _PIVOT, w)
    count = 0
    for k in range(width + size):
        j = k if k < width else width + w.binding[k - width]
        rate = change[j] if need > 0 else -change[j]
        if rate == 0 or side[j] == BASIC:
            continue
        # An item can only move away from the limit that holds it.
        helps = abs(rate) if side[j] == FREE else -side[j] * rate
        if helps > 0 and lower[j] < upper[j]:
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
            side[j], side[item] = BASIC, AT_LOWER if need > 0 else AT_UPPER
            return True
        side[j] = -side[j]  # its whole range is not enough, so it flips to its other limit
        count -= 1
        w.candidates[best], w.ratios[best] = w.candidates[count], w.ratios[count]
    return False


@inline
def _optimise(lp: LinearProgram, size: int, w: _Work) -> int:
    """Pivot to the optimum from a basis whose inverse has this size. Returns the last size, or `_NO_INVERSE`."""
    width = len(lp.cost)
    for _ in range(100 + 4 * width):  # any more pivots, and it is cycling
        if size == _NO_INVERSE:
            size = _factorise(lp, w)
            if size == _NO_INVERSE:
                break
            for j in range(width):
                w.price[j] = lp.cost[j]
            if not _express(lp, size, w.price, _ROUNDING, w):
                break
        if not _hold_all(lp, size, w):
            break
        item, need = _most_violated(lp, size, w)
        if item == _OPTIMAL:
            return size
        if item == _DOUBT or not _pivot(lp, size, w, item, need):
            break
        size = _NO_INVERSE
    return _NO_INVERSE


@inline
def _set_limits(lp: LinearProgram, cases: Cases, case: int) -> bool:
    """Load one case. False if a column's limits cross."""
    lower, upper, width = lp.lower, lp.upper, len(lp.cost)
    for j in range(cases.column_lower.shape[1]):
        lower[j], upper[j] = cases.column_lower[case, j], cases.column_upper[case, j]
    for j in range(cases.state_lower.shape[1]):
        lower[j], upper[j] = cases.state_lower[case, j], cases.state_upper[case, j]
    for j in range(cases.row_lower.shape[1]):
        lower[width + j], upper[width + j] = cases.row_lower[case, j], cases.row_upper[case, j]
    crossed = False
    for j in range(cases.column_lower.shape[1]):
        crossed |= lower[j] > upper[j]
    return not crossed


@inline
def _set_state_terms(lp: LinearProgram, cases: Cases, case: int, size: int, w: _Work) -> int:
    """Load what multiplies the state in one case, and price it. Returns the inverse's size, if it still holds."""
    if not len(cases.entry_places) + cases.state_costs.shape[1]:
        return size
    for k in range(len(cases.entry_places)):
        lp.rows.entries[cases.entry_places[k]] = cases.state_entries[case, k]
    for j in range(cases.state_costs.shape[1]):
        lp.cost[j] = cases.state_costs[case, j]
    for j in range(cases.state_lower.shape[1]):
        size = _NO_INVERSE if lp.side[j] == BASIC else size
    for j in range(len(lp.cost)):
        w.price[j] = lp.cost[j]
    return size if size != _NO_INVERSE and _express(lp, size, w.price, _ROUNDING, w) else _NO_INVERSE


@inline
def _record(lp: LinearProgram, w: _Work, answers: Answers, case: int) -> None:
    value = 0.0
    for j in range(len(lp.cost)):
        # Rounding about a limit must not reach the value, where a large penalty would multiply it.
        level, rounding = w.level[j], _ROUNDING * w.level_terms[j]
        if level <= lp.lower[j] + rounding:
            level = lp.lower[j]
        elif level >= lp.upper[j] - rounding:
            level = lp.upper[j]
        answers.points[case, j] = level
        value += lp.cost[j] * level
    answers.values[case] = value
    for j in range(answers.slopes.shape[1]):
        answers.slopes[case, j] = 0.0 if lp.side[j] == BASIC else w.price[j]


@kernel
def carry(lp: LinearProgram, cases: Cases, order: Array, independent: bool, answers: Answers) -> int:
    """Solve the cases in `order` into `answers`, as far as the first in doubt. Returns how many were solved.

    With `independent`, each starts from the slack basis, so that its answer depends on no other.
    """
    width, items, most = len(lp.cost), len(lp.side), MOST_BINDING
    w = _Work(
        basic=np.empty(most, np.uint32),
        binding=np.empty(most, np.uint32),
        place=np.empty(width, np.int64),
        inverse=np.empty((most, most)),
        swaps=np.empty(most, np.int64),
        level=np.empty(width),
        level_terms=np.empty(width),
        price=np.empty(items),
        change=np.empty(items),
        form_terms=np.empty(width),
        vector=np.empty(most),
        vector_terms=np.empty(most),
        candidates=np.empty(width + most, np.uint32),
        ratios=np.empty(width + most),
    )
    size = _NO_INVERSE
    for done, case in enumerate(order):
        if independent or lp.side[0] == UNSET:
            size = _NO_INVERSE
            for j in range(items):
                lp.side[j] = AT_LOWER if j < width else BASIC
        if not _set_limits(lp, cases, case):
            return done
        size = _optimise(lp, _set_state_terms(lp, cases, case, size, w), w)
        if size == _NO_INVERSE:
            return done
        _record(lp, w, answers, case)
    return len(order)
