"""Carries one basis across many cases of a linear program."""

from ...arrays import Array
from ...jit import inline, no_allocation, part, summing
from ..backends.base import AT_LOWER, BASIC
from .dual import DOUBT, OPTIMAL, optimise
from .records import NO_INVERSE, ROUNDING, UNSET, Answers, Cases, LinearProgram, Work

# Beyond the basis's size. Rounding slowly fills in an updated inverse's zeros.
_MOST_UPDATES = 100


@inline
def load(lp: LinearProgram, cases: Cases, case: int, w: Work) -> bool:
    """False if a column's limits cross. An entry that changes in a held column leaves the inverse as it is."""
    lower, upper, width, basis = lp.lower, lp.upper, len(lp.cost), w.basis[0]
    for j in range(cases.column_lower.shape[1]):
        lower[j], upper[j] = cases.column_lower[case, j], cases.column_upper[case, j]
    for j in range(cases.state_lower.shape[1]):
        lower[j], upper[j] = cases.state_lower[case, j], cases.state_upper[case, j]
    for j in range(cases.row_lower.shape[1]):
        lower[width + j], upper[width + j] = cases.row_lower[case, j], cases.row_upper[case, j]
    for k, place in enumerate(cases.entry_places):
        if lp.rows.entries[place] != cases.entries[case, k]:
            lp.rows.entries[place], basis["priced"] = cases.entries[case, k], False
            if lp.side[lp.rows.columns[place]] == BASIC:
                basis["size"] = NO_INVERSE
    for j in range(cases.costs.shape[1]):
        if lp.cost[j] != cases.costs[case, j]:
            lp.cost[j], basis["priced"] = cases.costs[case, j], False
    if basis["updates"] > _MOST_UPDATES + basis["size"]:
        basis["size"] = NO_INVERSE
    crossed = False
    for j in range(cases.column_lower.shape[1]):
        crossed |= lower[j] > upper[j]
    return not crossed


@inline
def start_from_slacks(lp: LinearProgram, w: Work) -> None:
    w.basis[0]["size"] = NO_INVERSE
    for j in range(len(lp.side)):
        lp.side[j] = AT_LOWER if j < len(lp.cost) else BASIC


@part
def solve(lp: LinearProgram, w: Work, cold: bool) -> int:
    """From the last basis; or from the slack one, if `cold` or if that fails."""
    status = OPTIMAL
    for attempt in range(int(cold or lp.side[0] == UNSET), 2):
        if attempt:
            start_from_slacks(lp, w)
        status = optimise(lp, w)
        if status != DOUBT:
            break
    return status


@inline
def level_of(lp: LinearProgram, w: Work, j: int) -> float:
    """Rounding about a limit must not reach the value, where a large penalty would multiply it."""
    level, rounding, lower, upper = w.level[j], ROUNDING * w.level_terms[j], lp.lower[j], lp.upper[j]
    inside = upper if level >= upper - rounding else level
    return lower if level <= lower + rounding else inside


@summing
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inline
def record(lp: LinearProgram, w: Work, answers: Answers, case: int, offset: float, priced: Array) -> None:
    point = answers.points[case]
    for j in range(len(point)):
        point[j] = w.level[j]
    for j in w.basic[: w.basis[0]["size"]]:
        point[j] = level_of(lp, w, j)
    answers.values[case] = offset + _dot(lp.cost, point)
    size = answers.slopes.shape[1] - len(priced)
    for k in range(answers.slopes.shape[1]):
        item = k if k < size else priced[k - size]
        answers.slopes[case, k] = 0.0 if lp.side[item] == BASIC else w.price[item]


@no_allocation
def carry(lp: LinearProgram, cases: Cases, order: Array, independent: bool, answers: Answers, w: Work) -> int:
    """Solve the cases in `order` into `answers`, as far as the first in doubt. Returns how many were solved.

    With `independent`, each starts from the slack basis, so that its answer depends on no other.
    """
    w.basis[0]["priced"] = False  # the costs may be new
    for done, case in enumerate(order):
        if not load(lp, cases, case, w) or solve(lp, w, independent) != OPTIMAL:
            return done
        record(lp, w, answers, case, cases.offsets[case, 0], cases.priced)
    return len(order)
