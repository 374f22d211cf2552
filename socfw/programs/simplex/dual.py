"""The dual simplex method, from whatever basis the last case left.

1. Price the held items, and hold each at the limit that its price asks for. If that is infinite, a far one stands in.
2. Compute the point. If it meets every limit, go to 4.
3. Pivot the most violated item out of the basis, by the bound-flipping ratio test, updating the inverse, the prices
   and the point. Go on while a basic column is out of its limits, and then go to 2.
4. If the prices were updated, go to 1. Otherwise the point is optimal, unless it rests on a far limit.

Invariant: an answer's point and prices are computed from the inverse, never updated, and are checked against the
program's own rows. An updated inverse that fails is computed afresh. On any further doubt the kernel stops.

Each number is judged against the terms that it is the sum of, and never against 1, a bound or another
item's cost. So every test means the same in any units, and no scaling is needed.
"""

import numpy as np

from ...jit import inline, part
from ..backends.base import AT_LOWER, AT_UPPER, BASIC, FREE
from .inverse import aim, exchange, express, factorise, row_sum, weighted_sum
from .records import FEASIBLE, NO_INVERSE, NOWHERE, REFINEMENTS, RESIDUAL, ROUNDING, LinearProgram, Work

# How a search ends. They stand in place of a violated item too.
OPTIMAL, DOUBT, INFEASIBLE, _AGAIN = -1, -2, -3, -4
# A pivot that is a smaller share of its terms has too few correct digits.
_PIVOT = 1e-9
# A miss that is this share of its terms may be rounding in a point that has not been checked.
_SLIGHT = 1e-7
# The stand-in for an infinite limit, in units of the largest finite one.
_FAR = 1e6


@part
def _box(lp: LinearProgram, w: Work, j: int, direction: int) -> None:
    basis = w.basis[0]
    if not basis["far"]:
        for limits in (lp.lower, lp.upper):
            for limit in limits:
                basis["far"] = max(basis["far"], _FAR * abs(limit) if abs(limit) < np.inf else 0.0)
        basis["far"] = basis["far"] or _FAR
    (lp.lower if direction == AT_LOWER else lp.upper)[j] = direction * basis["far"]
    w.boxed[basis["boxed"]] = j
    basis["boxed"] += 1


@inline
def _unbox(lp: LinearProgram, w: Work) -> bool:
    """Make the far limits infinite again. True if the point rested on one."""
    basis, rested = w.basis[0], False
    for j in w.boxed[: basis["boxed"]]:
        if lp.lower[j] == -basis["far"]:
            lp.lower[j], rested = -np.inf, rested or lp.side[j] == AT_LOWER
        if lp.upper[j] == basis["far"]:
            lp.upper[j], rested = np.inf, rested or lp.side[j] == AT_UPPER
    basis["boxed"], basis["far"] = 0, 0.0
    return rested


@inline
def _hold(lp: LinearProgram, w: Work, j: int) -> bool:
    """Hold a nonbasic item at the limit that its price asks for. True if that moved it."""
    lower, upper, side, price = lp.lower[j], lp.upper[j], lp.side[j], w.price[j]
    if price > 0 or (price == 0 and side != AT_UPPER and lower > -np.inf):
        wanted = AT_LOWER
    elif price < 0 or upper < np.inf:
        wanted = AT_UPPER
    else:
        wanted = AT_LOWER if lower > -np.inf else FREE
    if (wanted == AT_LOWER and lower == -np.inf) or (wanted == AT_UPPER and upper == np.inf):
        _box(lp, w, j, wanted)
    lp.side[j] = wanted
    return wanted != side and lower < upper


@inline
def _hold_all(lp: LinearProgram, w: Work) -> bool:
    width, moved, amiss = len(lp.cost), False, False
    for j in range(width):  # with no branches, since most often every column is where it should be
        side, lower, upper = lp.side[j], lp.lower[j], lp.upper[j]
        amiss |= ((side * w.price[j] > 0) & (lower < upper)) | (side == FREE)
        amiss |= ((side == AT_LOWER) & (lower == -np.inf)) | ((side == AT_UPPER) & (upper == np.inf))
    for j in range(width if amiss else 0):
        if lp.side[j] != BASIC:
            moved |= _hold(lp, w, j)
    for k in range(w.basis[0]["size"]):
        moved |= _hold(lp, w, width + w.binding[k])
    return moved


@inline
def _price(lp: LinearProgram, w: Work) -> bool:
    for j in range(len(lp.cost)):
        w.price[j] = lp.cost[j]
    w.basis[0]["priced"] = True
    return express(lp, w.price, ROUNDING, w)


@part
def _correct(lp: LinearProgram, w: Work, first: bool) -> float:
    """Move the basic columns so that the binding rows hold. Returns by what share of their terms those missed."""
    rows, side, width, size, missed = lp.rows, lp.side, len(lp.cost), w.basis[0]["size"], 0.0
    for k in range(size):
        row = w.binding[k]
        j = width + row
        limit = lp.lower[j] if side[j] == AT_LOWER else lp.upper[j] if side[j] == AT_UPPER else w.resting[j]
        value, terms = row_sum(rows, row, w.level, w.level_terms)
        left, terms = limit - value, terms + abs(limit)
        if not abs(left) <= ROUNDING * terms:
            missed += abs(left) / terms
        w.sides[k], w.sides_terms[k] = left * rows.scales[row], (terms if first else abs(left)) * rows.scales[row]
    for i in range(size if first or missed != 0 else 0):
        step, terms = weighted_sum(w.inverse[i], w.sides, w.sides_terms, size)
        w.level[w.basic[i]] += step
        w.level_terms[w.basic[i]] += terms
    return missed


@inline
def _estimate(lp: LinearProgram, w: Work) -> None:
    for j in range(len(lp.cost)):
        side, low, high, resting = lp.side[j], lp.lower[j], lp.upper[j], w.resting[j]
        level = resting if side == FREE else 0.0
        level = low if side == AT_LOWER else level
        level = high if side == AT_UPPER else level
        w.level[j], w.level_terms[j] = level, abs(level)
    _correct(lp, w, True)


@inline
def _confirm(lp: LinearProgram, w: Work) -> int:
    """How often the estimate had to be refined before the binding rows held, or NOWHERE if they never did."""
    for count in range(1 + REFINEMENTS):
        if _correct(lp, w, False) <= (RESIDUAL if count == REFINEMENTS and not w.basis[0]["updates"] else 0.0):
            return count
    return NOWHERE


@part
def locate(lp: LinearProgram, w: Work) -> bool:
    """Compute the point. False if the binding rows do not hold at it."""
    _estimate(lp, w)
    return _confirm(lp, w) != NOWHERE


@inline
def _worst_column(lp: LinearProgram, w: Work) -> tuple[int, float, float]:
    """The basic column that is furthest out, or `OPTIMAL`; how far it must rise; and its terms."""
    worst, score, need = OPTIMAL, 0.0, 0.0
    for i in range(w.basis[0]["size"]):
        j: int = np.int64(w.basic[i])  # type: ignore[assignment]
        value = w.level[j]
        miss = max(lp.lower[j] - value, value - lp.upper[j])
        if miss > score and miss > FEASIBLE * abs(value) + ROUNDING * w.level_terms[j]:
            worst, score, need = j, miss, miss if value < lp.lower[j] else -miss
    return worst, need, w.level_terms[max(worst, 0)]


@inline
def _worst_row(lp: LinearProgram, w: Work) -> tuple[int, float, float]:
    """The same for the rows, which cost more to check."""
    rows, lower, upper, side, width, z = lp.rows, lp.lower, lp.upper, lp.side, len(lp.cost), w.level
    first, count = rows.first_dense, len(rows.scales)
    for row in range(first):
        value = 0.0
        for e in range(rows.starts[row], rows.starts[row + (side[width + row] == BASIC)]):
            value += rows.entries[e] * z[rows.columns[e]]
        w.activity[row] = value
    cuts = w.activity[first:count]
    for row in range(len(cuts)):
        cuts[row] = 0.0
    for k in range(len(rows.shared)):
        level, column = z[rows.shared[k]], rows.dense[k]
        if level != 0:
            for row in range(len(cuts)):
                cuts[row] += level * column[row]
    worst, score, need, worst_terms = OPTIMAL, 0.0, 0.0, 0.0
    for row in range(count):
        j, value = width + row, w.activity[row]
        miss = max(lower[j] - value, value - upper[j])
        if miss * rows.scales[row] <= score or side[j] != BASIC or miss <= FEASIBLE * abs(value):
            continue
        if np.isnan(miss):
            return DOUBT, 0.0, 0.0
        terms = row_sum(rows, row, z, w.level_terms)[1]
        if miss > ROUNDING * terms:
            worst, score, need, worst_terms = j, miss * rows.scales[row], miss if value < lower[j] else -miss, terms
    return worst, need, worst_terms


@inline
def express_item(lp: LinearProgram, w: Work, item: int) -> bool:
    """Fill in `w.change` for a basic item. False if rounding in an updated inverse might pass for a pivot."""
    rows, width = lp.rows, len(lp.cost)
    for j in range(width):
        w.change[j] = 0.0
    if item < width:
        w.change[item] = 1.0
    else:
        for e in range(rows.starts[item - width], rows.starts[item - width + 1]):
            w.change[rows.columns[e]] = rows.entries[e]
    return express(lp, w.change, _PIVOT, w) or not w.basis[0]["updates"]


@inline
def _candidates(lp: LinearProgram, w: Work, item: int, need: float) -> tuple[int, int]:
    """List the held items that move this one, and those that can move it the way it needs. Returns how many."""
    side, width, change = lp.side, len(lp.cost), w.change
    if not express_item(lp, w, item):
        return NOWHERE, 0
    touched = count = 0
    for k in range(width + w.basis[0]["size"]):
        j = k if k < width else width + w.binding[k - width]
        rate = change[j] if need > 0 else -change[j]
        if rate == 0 or side[j] == BASIC:
            continue
        w.touched[touched] = j
        touched += 1
        # An item can only move away from the limit that holds it.
        helps = abs(rate) if side[j] == FREE else -side[j] * rate
        if helps > 0 and lp.lower[j] < lp.upper[j]:
            w.candidates[count], w.ratios[count] = j, max(w.price[j] / rate, 0.0)
            count += 1
    return touched, count


@inline
def _follow_flips(lp: LinearProgram, w: Work) -> None:
    """Move the basic columns to suit `w.moved`."""
    rows, width, size, count = lp.rows, len(lp.cost), w.basis[0]["size"], 0
    for k in range(size):
        row = w.binding[k]
        left = w.moved[width + row] - row_sum(rows, row, w.moved, w.moved)[0]
        if left != 0:
            w.candidates[count], w.sides[count] = k, left * rows.scales[row]
            count += 1
    for i in range(size):
        step = 0.0
        for c in range(count):
            step += w.inverse[i, w.candidates[c]] * w.sides[c]
        w.level[w.basic[i]] += step
        w.level_terms[w.basic[i]] += abs(step)


@inline
def _ratio_test(lp: LinearProgram, w: Work, count: int, need: float) -> tuple[int, float, bool]:
    """The item to enter, or `INFEASIBLE`; what is left of the need; and whether any were flipped on the way."""
    left, change, flipped = abs(need), w.change, False
    while count:
        best = 0
        for k in range(1, count):
            tied = w.ratios[k] == w.ratios[best] and abs(change[w.candidates[k]]) > abs(change[w.candidates[best]])
            if w.ratios[k] < w.ratios[best] or tied:
                best = k
        j = w.candidates[best]
        span = lp.upper[j] - lp.lower[j]
        if lp.side[j] == FREE or left - abs(change[j]) * span <= ROUNDING * abs(need):
            return j, left, flipped
        # Its whole range is not enough, so it flips to its other limit.
        left -= abs(change[j]) * span
        lp.side[j], flipped = -lp.side[j], True
        w.moved[j] = lp.side[j] * span
        if j < len(lp.cost):
            w.level[j] = lp.lower[j] if lp.side[j] == AT_LOWER else lp.upper[j]
        count -= 1
        w.candidates[best], w.ratios[best] = w.candidates[count], w.ratios[count]
    return INFEASIBLE, left, flipped


@inline
def _pivot(lp: LinearProgram, w: Work, item: int, need: float) -> float:
    """Bring `item` to its limit and out of the basis. Returns how far short it must stay, or infinity in doubt."""
    touched, count = _candidates(lp, w, item, need)
    if touched == NOWHERE:
        return np.inf
    entering, left, flipped = _ratio_test(lp, w, count, need)
    if flipped:
        _follow_flips(lp, w)
        for j in w.touched[:touched]:
            w.moved[j] = 0.0
    if entering == INFEASIBLE:
        return left
    aim(lp, w, entering)
    step, price = (left if need > 0 else -left) / w.change[entering], w.price[entering] / w.change[entering]
    for i in range(w.basis[0]["size"]):
        w.level[w.basic[i]] += step * w.direction[i]
        w.level_terms[w.basic[i]] += abs(step * w.direction[i])
    if entering < len(lp.cost):
        w.level_terms[entering] = abs(w.level[entering]) + abs(step)
        w.level[entering] += step
    for j in w.touched[: touched if price != 0 else 0]:
        rest = w.price[j] - price * w.change[j]
        w.price[j] = rest if abs(rest) > ROUNDING * abs(w.price[j]) else 0.0
    w.price[item], lp.side[entering], lp.side[item] = price, BASIC, AT_LOWER if need > 0 else AT_UPPER
    if item < len(lp.cost):
        w.level[item] = lp.lower[item] if need > 0 else lp.upper[item]
    exchange(lp, w, item, entering)
    return 0.0


@part
def _worst(lp: LinearProgram, w: Work) -> tuple[int, float, float]:
    found = _worst_column(lp, w)
    return _worst_row(lp, w) if found[0] == OPTIMAL else found


@inline
def pivot_until_feasible(lp: LinearProgram, w: Work, pivots: int) -> tuple[int, int]:
    """Steps 2 and 3. Returns how they ended, and how many of the pivots allowed are left."""
    while pivots > 0:
        _estimate(lp, w)
        item, need, terms = _worst(lp, w)
        # A point that is only left behind needs no check, unless the miss is so slight that it may be the point's own.
        if item < 0 or abs(need) <= _SLIGHT * terms:
            refined = _confirm(lp, w)
            if refined:
                item, need, terms = (DOUBT, 0.0, 0.0) if refined == NOWHERE else _worst(lp, w)
        if item < 0:
            return item, pivots
        first = pivots
        while item >= 0 and pivots > 0 and (pivots == first or abs(need) > _SLIGHT * terms):
            short, pivots = _pivot(lp, w, item, need), pivots - 1
            if short == np.inf or w.basis[0]["size"] == NO_INVERSE:
                return DOUBT, pivots
            if short and pivots < first - 1:
                return _AGAIN, pivots  # an updated point proves nothing
            if short:
                proved = short > RESIDUAL * (terms + abs(need)) and not w.basis[0]["boxed"]
                return INFEASIBLE if proved and _correct(lp, w, False) <= RESIDUAL else DOUBT, pivots
            item, need, terms = _worst_column(lp, w)
    return DOUBT, 0


@inline
def _search(lp: LinearProgram, w: Work) -> int:
    basis, status = w.basis[0], _AGAIN
    pivots = 100 + 4 * len(lp.cost) + 8 * min(len(lp.cost), len(lp.rows.scales))  # any more, and it is cycling
    while pivots > 0:
        pivots -= 1
        if basis["size"] == NO_INVERSE and not factorise(lp, w):
            return DOUBT
        if not (basis["priced"] or _price(lp, w)):
            status = DOUBT
        elif not _hold_all(lp, w) and status == OPTIMAL:
            return OPTIMAL
        else:
            status, pivots = pivot_until_feasible(lp, w, pivots)
        if status == INFEASIBLE or (status == OPTIMAL and basis["priced"]):
            return status
        if status == DOUBT:
            if not basis["updates"]:
                return DOUBT
            basis["size"] = NO_INVERSE
    return DOUBT


@inline
def optimise(lp: LinearProgram, w: Work) -> int:
    """`OPTIMAL`, `INFEASIBLE` or `DOUBT`. The limits are left as they were."""
    for _ in range(2):  # an item that rests on a far limit may be as well off at its other one
        status = _search(lp, w)
        if not _unbox(lp, w) or status != OPTIMAL:
            return status
    return DOUBT
