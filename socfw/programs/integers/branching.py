"""Makes a mixed-integer solver's answer exact in its integers.

A solver takes 1e-7 for zero, and a large coefficient turns that into a real quantity. So its answer is
only a bound, until the continuous columns have been solved again with the integers fixed.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..program import OUT_OF_TIME, Outcome

# The relative gap at which a search ends.
GAP = 1e-7
# The most mixed-integer solves in one search. What gap is then left is reported as the error.
_MOST_SOLVES = 200


class Search(NamedTuple):
    """`relax(lower, upper)` is the solver on these bounds, and `fix(point)` solves with the integers fixed.

    `leverage` is each column's largest coefficient, and zero for a continuous column.
    """

    relax: Callable[[Array, Array], Outcome]
    fix: Callable[[Array], Outcome]
    leverage: Array


def closed(best: Outcome, bound: float) -> bool:
    return best.status == "optimal" and best.value - bound <= GAP * abs(best.value) + 2 * best.error


def better(best: Outcome, other: Outcome) -> Outcome:
    return other if other.status == "optimal" and not other.value >= best.value else best


def branch(search: Search, lower: Array, upper: Array, best: Outcome) -> Outcome:
    """Branch on each integer that leaks, best bound first. `best` is a checked answer, or any failure."""
    waiting, settled, stopped = [(-np.inf, 0, lower, upper)], np.inf, False
    failure = "infeasible"
    for count in range(1, _MOST_SOLVES):
        if not waiting or stopped or closed(best, waiting[0][0]):
            break
        bound, _, lower, upper = heapq.heappop(waiting)
        rough = search.relax(lower, upper)
        stopped = rough.stopped or rough.status == OUT_OF_TIME
        if rough.status == "unbounded" and best.status != "optimal":
            return rough
        if rough.status != "optimal":
            if rough.status != "infeasible":
                settled, failure = min(settled, bound), rough.status
            continue
        bound, point = max(bound, rough.value - rough.error), np.clip(rough.point, lower, upper)
        exact = search.fix(np.rint(point))
        if exact.status == "unbounded":
            return exact
        best = better(best, exact)
        # An integer that is exactly whole may still hide a row missed within the solver's tolerance.
        leaks = search.leverage * (np.abs(point - np.rint(point)) + np.finfo(float).eps) * (lower < upper)
        if not leaks.any() and exact.status in ("optimal", "infeasible"):
            continue
        if stopped or closed(best, rough.value) or not leaks.any():
            settled, failure = min(settled, bound), OUT_OF_TIME if stopped else exact.status
            continue
        column = int(leaks.argmax())
        whole = np.rint(point[column])
        split = whole - 1 if point[column] < whole or whole >= upper[column] else whole
        low, high = lower.copy(), upper.copy()
        high[column], low[column] = split, split + 1
        heapq.heappush(waiting, (bound, -2 * count, lower, high))
        heapq.heappush(waiting, (bound, -2 * count - 1, low, upper))
    if best.status != "optimal":
        return Outcome("no answer held with its integers fixed" if waiting and not stopped else failure)
    if waiting:
        settled, stopped = min(settled, waiting[0][0]), stopped or not closed(best, waiting[0][0])
    gap = max(best.value - settled, 0.0)
    return Outcome("optimal", best.value, best.point, error=best.error + gap, stopped=stopped)
