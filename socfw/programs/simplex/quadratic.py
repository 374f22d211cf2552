"""A convex quadratic objective on the simplex method's basis: an active-set method in the reduced space.

DAQP is about as fast on a small stage (benchmarks/quadratic.py). But its answers would still need scaling and a check,
which cost more than the solve, and at a tolerance of 1e-9 it cycles on ROSP's nearly parallel cuts.

An item may now be held between its limits; those are "superbasic". For each case, from the last one's sides:

1. Make the point feasible by dual simplex pivots, with any price that has the wrong sign taken as zero.
2. Take Newton's step in the superbasic items, or follow a ray where they have no curvature. If a limit stops it,
   hold that item at its limit, in exchange for a superbasic one.
3. Once their prices are zero, release a held item whose price has the wrong sign, and go to 2.
4. If there is none, check every row. A cut can stop a step only if it has been binding in this case, so that the
   search does not walk along hundreds of them. If one is broken, go to 1.
5. Check the prices against the gradient without the inverse. If that fails, start again from the slack basis.

Invariant: an answer is feasible, and its prices, computed at that point, prove it optimal.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, no_allocation, part
from ..backends.base import AT_LOWER, AT_UPPER, BASIC, FREE
from .cases import load, record, start_from_slacks
from .dual import DOUBT, INFEASIBLE, OPTIMAL, express_item, locate, pivot_until_feasible
from .inverse import aim, condition, exchange, express, factorise
from .records import NO_INVERSE, NOWHERE, ROUNDING, UNSET, Answers, Cases, LinearProgram, Work

MOST_SUPERBASIC = 64
# A curvature, a rate or a slope along a ray that is this share of its terms, or less, is zero.
_FLAT = 1e-11
# The same for the slope at which the search stops. Its terms have been through the inverse twice, and are generous.
_NO_SLOPE = 1e-14
# The prices must explain the gradient to this share of its terms, or a cut made from them could be too high.
_STATIONARY = 1e-7
# A cut that binds only in the middle of step 1 is never watched, and the search could go round it for ever.
_WATCH_ALL_AFTER, _MOST_ROUNDS = 12, 50
# Of the point's largest entry: if rounding may move a basic column by more, the basis is as good as singular.
_UNRESOLVED = 1e-6


class Squares(NamedTuple):
    """The objective has `coefficients[case, k]` times the product of the two columns `pairs[k]`."""

    pairs: Array
    coefficients: Array


class Reduced(NamedTuple):
    """Scratch space. By superbasic item: how the columns move with it, and the objective's derivatives along that."""

    items: Array
    moves: Array
    slopes: Array
    slopes_terms: Array
    curvature: Array  # then its factors L D L', with D on the diagonal
    step: Array
    gradient: Array  # by column
    gradient_terms: Array
    move: Array  # by column, the whole step
    move_terms: Array
    watched: Array  # by row, whether it can stop a step


def new_reduced(width: int, height: int) -> Reduced:
    most = min(width, MOST_SUPERBASIC) + 1
    slopes, slopes_terms, step = np.empty((3, most))
    return Reduced(
        np.empty(most, np.int64), np.empty((most, width)), slopes, slopes_terms, np.empty((most, most)), step,
        np.empty(width), np.empty(width), np.empty(width), np.empty(width), np.empty(height, bool),
    )  # fmt: skip


@part
def _price(lp: LinearProgram, w: Work, r: Reduced, pairs: Array, coefficients: Array) -> bool:
    """The gradient at the point, and the held items' prices under it."""
    for j in range(len(lp.cost)):
        r.gradient[j], r.gradient_terms[j] = lp.cost[j], abs(lp.cost[j])
    for k in range(len(pairs)):
        for side in range(2):
            j, other = pairs[k, side], pairs[k, 1 - side]
            r.gradient[j] += coefficients[k] * w.level[other]
            r.gradient_terms[j] += abs(coefficients[k]) * w.level_terms[other]
    for j in range(len(lp.cost)):
        w.price[j] = r.gradient[j] if abs(r.gradient[j]) > ROUNDING * r.gradient_terms[j] else 0.0
    return express(lp, w.price, ROUNDING, w)


@inline
def _settle(lp: LinearProgram, w: Work) -> None:
    """Give each held item a side that this case's limits allow."""
    for j in range(len(lp.side)):
        side, lower, upper = lp.side[j], lp.lower[j], lp.upper[j]
        if (side == AT_LOWER and lower == -np.inf) or (side == AT_UPPER and upper == np.inf):
            side, w.resting[j] = FREE, 0.0
        if side == FREE:
            side = AT_LOWER if w.resting[j] <= lower else AT_UPPER if w.resting[j] >= upper else FREE
        lp.side[j] = side


@part
def _trace(lp: LinearProgram, w: Work, r: Reduced, item: int, slot: int) -> bool:
    """Note how the columns move with a held item, and the objective's slope. False if that is flat."""
    aim(lp, w, item)
    move, slope, terms = r.moves[slot], 0.0, 0.0
    for j in range(len(move)):
        move[j] = j == item
    for i in range(w.basis[0]["size"]):
        move[w.basic[i]] = w.direction[i]
    for j in range(len(move)):
        slope += move[j] * r.gradient[j]
        terms += abs(move[j]) * r.gradient_terms[j]
    r.items[slot], r.slopes[slot], r.slopes_terms[slot] = item, slope, terms
    return abs(slope) > _NO_SLOPE * terms


@inline
def _choose(lp: LinearProgram, w: Work, r: Reduced) -> int:
    """Steps 2 and 3's items: how many are to move. It is 0 if none can do better, and NOWHERE if too many can."""
    width, count, sloping = len(lp.cost), 0, False
    held = width + w.basis[0]["size"]
    for k in range(held):
        j = k if k < width else width + w.binding[k - width]
        if lp.side[j] == FREE:
            if count == len(r.items) - 1:
                return NOWHERE
            sloping |= _trace(lp, w, r, j, count)
            count += 1
    while not sloping:
        best, steepest = NOWHERE, 0.0
        for k in range(held):
            j = k if k < width else width + w.binding[k - width]
            if abs(lp.side[j]) == 1 and lp.side[j] * w.price[j] > steepest and lp.lower[j] < lp.upper[j]:
                best, steepest = j, lp.side[j] * w.price[j]
        if best == NOWHERE:
            return 0
        sloping = _trace(lp, w, r, best, count) and lp.side[best] * r.slopes[count] > 0
        if sloping:
            w.resting[best] = lp.lower[best] if lp.side[best] == AT_LOWER else lp.upper[best]
            lp.side[best], count = FREE, count + 1
        w.price[best] = 0.0
    return count


@inline
def _newton(r: Reduced, count: int, pairs: Array, coefficients: Array) -> float:
    """Fill in `r.step`. Returns how much of it to take at most: 1, or infinity for a ray with no curvature."""
    m, step, last, most = r.curvature, r.step, count, 1.0
    for s in range(count):
        terms = 0.0
        for t in range(s + 1):
            total = terms = 0.0
            for k in range(len(pairs)):
                a, b = pairs[k, 0], pairs[k, 1]
                term = coefficients[k] * (r.moves[s, a] * r.moves[t, b] + r.moves[s, b] * r.moves[t, a])
                total, terms = total + term, terms + abs(term)
            for k in range(t):
                total -= m[s, k] * m[k, k] * m[t, k]
            m[s, t] = total if t == s else total / m[t, t] if m[t, t] else 0.0
        m[s, s] = m[s, s] if m[s, s] > _FLAT * terms else 0.0
        for k in range(s):
            r.slopes[s] -= m[s, k] * r.slopes[k]
            r.slopes_terms[s] += abs(m[s, k]) * r.slopes_terms[k]
        step[s] = -r.slopes[s] / m[s, s] if m[s, s] else 0.0
        if not m[s, s] and abs(r.slopes[s]) > _FLAT * r.slopes_terms[s]:
            for k in range(count):
                step[k] = -np.sign(r.slopes[s]) if k == s else 0.0
            last, most = s + 1, np.inf
            break
    for s in range(last - 1, -1, -1):
        for t in range(s + 1, last):
            step[s] -= m[t, s] * step[t]
    return most


@inline
def _room(lp: LinearProgram, j: int, level: float, rate: float) -> float:
    return max(((lp.upper[j] if rate > 0 else lp.lower[j]) - level) / rate, 0.0)


@inline
def _ratio_test(lp: LinearProgram, w: Work, r: Reduced, count: int, most: float) -> tuple[int, float, float]:
    """The item whose limit stops the step first, or NOWHERE; how much of the step that allows; and the item's rate."""
    rows, width, stop, stop_rate = lp.rows, len(lp.cost), NOWHERE, 0.0
    for j in range(width):
        r.move[j] = r.move_terms[j] = 0.0
    for s in range(count):
        for j in range(width):
            r.move[j] += r.step[s] * r.moves[s, j]
            r.move_terms[j] += abs(r.step[s] * r.moves[s, j])
        j = r.items[s]
        if r.step[s] and _room(lp, j, w.resting[j], r.step[s]) < most:
            stop, most, stop_rate = j, _room(lp, j, w.resting[j], r.step[s]), r.step[s]
    for i in range(w.basis[0]["size"]):
        j = np.int64(w.basic[i])  # type: ignore[assignment]
        if abs(r.move[j]) > _FLAT * r.move_terms[j] and _room(lp, j, w.level[j], r.move[j]) < most:
            stop, most, stop_rate = j, _room(lp, j, w.level[j], r.move[j]), r.move[j]
    for watched in (True, False):  # the other cuts count only if nothing else stops a ray
        for row in range(len(rows.scales) if watched or most == np.inf else 0):
            if r.watched[row] == watched and lp.side[width + row] == BASIC:
                level = rate = terms = 0.0
                for e in range(rows.starts[row], rows.starts[row + 1]):
                    level += rows.entries[e] * w.level[rows.columns[e]]
                    rate += rows.entries[e] * r.move[rows.columns[e]]
                    terms += abs(rows.entries[e]) * r.move_terms[rows.columns[e]]
                if abs(rate) > _FLAT * terms and _room(lp, width + row, level, rate) < most:
                    stop, most, stop_rate = width + row, _room(lp, width + row, level, rate), rate
    return stop, most, stop_rate


@inline
def _drop_released_cuts(lp: LinearProgram, w: Work, pairs: Array, coefficients: Array) -> bool:
    """Make a column superbasic in each one's place: cuts that are nearly parallel make the basis nearly singular."""
    rows, width, dropped = lp.rows, len(lp.cost), False
    for k in range(w.basis[0]["size"] - 1, -1, -1):
        row, column, largest = w.binding[k], NOWHERE, 0.0
        if lp.side[width + row] != FREE or row < rows.first_dense:
            continue
        aim(lp, w, width + row)
        for p in range(len(pairs)):  # the column that is most curved along that move, or else the cut's largest term
            j = pairs[p, 0]
            if j == pairs[p, 1] and lp.side[j] == BASIC and coefficients[p] * w.direction[w.place[j]] ** 2 > largest:
                column, largest = j, coefficients[p] * w.direction[w.place[j]] ** 2
        for e in range(rows.starts[row], rows.starts[row + (column == NOWHERE)]):
            j = np.int64(rows.columns[e])
            if lp.side[j] == BASIC and abs(rows.entries[e] * w.direction[w.place[j]]) > largest:
                column, largest = j, abs(rows.entries[e] * w.direction[w.place[j]])  # type: ignore[assignment]
        if column != NOWHERE and express_item(lp, w, column) and w.change[width + row] != 0:
            exchange(lp, w, column, width + row)
            lp.side[width + row], lp.side[column], w.resting[column], dropped = BASIC, FREE, w.level[column], True
    return dropped


@inline
def _descend(lp: LinearProgram, w: Work, r: Reduced, pairs: Array, coefficients: Array) -> bool:
    """Steps 2 and 3. False on any doubt."""
    for _ in range(50 + 6 * len(lp.cost)):
        for k in range(w.basis[0]["size"]):
            r.watched[w.binding[k]] = True
        count = _choose(lp, w, r) if _price(lp, w, r, pairs, coefficients) else NOWHERE
        if count <= 0:
            return count == 0
        stop, length, rate = _ratio_test(lp, w, r, count, _newton(r, count, pairs, coefficients))
        if length == np.inf:
            return False
        for s in range(count):
            w.resting[r.items[s]] += length * r.step[s]
        if stop != NOWHERE:
            if lp.side[stop] == BASIC:
                express_item(lp, w, stop)
                entering, largest = NOWHERE, 0.0
                for s in range(count):
                    if abs(w.change[r.items[s]] * r.step[s]) > largest:
                        entering, largest = r.items[s], abs(w.change[r.items[s]] * r.step[s])
                if entering == NOWHERE:
                    return False
                aim(lp, w, entering)
                exchange(lp, w, stop, entering)
                lp.side[entering] = BASIC
            lp.side[stop] = AT_UPPER if rate > 0 else AT_LOWER
        if w.basis[0]["size"] == NO_INVERSE or not locate(lp, w):
            return False
        if _drop_released_cuts(lp, w, pairs, coefficients) and not locate(lp, w):
            return False
    return False


@inline
def _stationary(lp: LinearProgram, w: Work, r: Reduced, pairs: Array, coefficients: Array) -> bool:
    """Step 5. With nearly parallel cuts in the basis, a slope's terms are so large that any slope passes for flat."""
    rows, width, left, terms = lp.rows, len(lp.cost), r.move, r.move_terms
    conditioning = condition(lp, w)
    for j in range(width):
        left[j], terms[j] = r.gradient[j] - (0.0 if lp.side[j] == BASIC else w.price[j]), abs(lp.cost[j])
    for k in range(len(pairs)):
        for side in range(2):
            terms[pairs[k, side]] += abs(coefficients[k] * w.level[pairs[k, 1 - side]])
    for row in w.binding[: w.basis[0]["size"]]:
        for e in range(rows.starts[row], rows.starts[row + 1]):
            left[rows.columns[e]] -= w.price[width + row] * rows.entries[e]
            terms[rows.columns[e]] += abs(w.price[width + row] * rows.entries[e])
    explained = True
    for j in range(width):
        explained &= abs(left[j]) <= _STATIONARY * terms[j] + _FLAT * r.gradient_terms[j] / conditioning
    return explained


@inline
def _resolved(w: Work) -> bool:
    """Every check of a point allows for its rounding, so one that is all rounding would pass them."""
    largest = rounding = 0.0
    for level in w.level:
        largest = max(largest, abs(level))
    for j in w.basic[: w.basis[0]["size"]]:
        rounding = max(rounding, ROUNDING * w.level_terms[j])
    return rounding <= _UNRESOLVED * largest or largest == 0


@inline
def _optimise(lp: LinearProgram, w: Work, r: Reduced, pairs: Array, coefficients: Array) -> bool:
    basis, width, descended, most = w.basis[0], len(lp.cost), False, 100 + 12 * len(lp.cost)
    _settle(lp, w)
    for round_ in range(_MOST_ROUNDS):
        if round_ in (0, _WATCH_ALL_AFTER):
            for row in range(len(lp.rows.scales)):
                r.watched[row] = round_ > 0 or row < lp.rows.first_dense
        if basis["size"] == NO_INVERSE and not factorise(lp, w):
            return False
        status, pivots = DOUBT, most
        if descended or (locate(lp, w) and _price(lp, w, r, pairs, coefficients)):
            for k in range(width + basis["size"]):
                j = k if k < width else width + w.binding[k - width]
                if lp.lower[j] < lp.upper[j] and (lp.side[j] == FREE or lp.side[j] * w.price[j] > 0):
                    w.price[j] = 0.0
            status, pivots = pivot_until_feasible(lp, w, most)
        if status == INFEASIBLE or (status == OPTIMAL and descended and pivots == most):
            return status == OPTIMAL and _stationary(lp, w, r, pairs, coefficients)
        descended = status == OPTIMAL and _descend(lp, w, r, pairs, coefficients)
        if status == DOUBT or (status == OPTIMAL and not descended):
            if not basis["updates"] or pivots <= 0:
                return False
            basis["size"] = NO_INVERSE
    return False


@no_allocation
def carry_quadratic(
    lp: LinearProgram, cases: Cases, order: Array, independent: bool, answers: Answers, w: Work, squares: Squares,
    r: Reduced,
) -> int:  # fmt: skip
    """As `carry`, with `squares` in the objective."""
    for done, case in enumerate(order):
        solved, coefficients = False, squares.coefficients[case]
        for attempt in range(int(independent or lp.side[0] == UNSET), 2 * load(lp, cases, case, w)):
            if attempt:
                start_from_slacks(lp, w)
            solved = _optimise(lp, w, r, squares.pairs, coefficients) and _resolved(w)
            if solved:
                break
        if not solved:
            return done
        record(lp, w, answers, case, cases.offsets[case, 0], cases.priced)
        for k in range(len(coefficients)):
            point = answers.points[case]
            answers.values[case] += coefficients[k] * point[squares.pairs[k, 0]] * point[squares.pairs[k, 1]]
    return len(order)
