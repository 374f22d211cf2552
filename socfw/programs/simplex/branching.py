"""Branch and bound on the dual simplex method, for a stage with a few integers. A node costs a pivot or two.

Depth first: split the most fractional integer, switches before others and the nearer side first, and drop any node
that cannot beat the best point. An integer counts as whole only within rounding of its own terms, so a big-M
cannot leak.

Invariant: `path` holds the limits that undo each split, and which side of it is still to be searched.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, no_allocation
from .cases import level_of, load, record, solve
from .dual import DOUBT, OPTIMAL
from .records import NOWHERE, ROUNDING, Answers, Cases, LinearProgram, Work

# A larger search needs HiGHS's cuts and heuristics.
_MOST_NODES, _DEEPEST = 4000, 512
# A node must beat the best point by this share of the objective's terms.
_BETTER = 1e-11
# A limit this near to a whole number is that number, and so is a level that is within this share of itself.
_WHOLE, _NO_FRACTION = 1e-9, 1e-10

SPLIT = np.dtype([("column", np.int64), ("lower", float), ("upper", float), ("below", float), ("waiting", np.int64)])


class Tree(NamedTuple):
    integers: Array  # their columns
    switches: Array  # for each, whether it has just two values
    path: Array


def new_tree(integer: Array) -> Tree:
    return Tree(np.flatnonzero(integer), np.empty(integer.sum(), bool), np.empty(_DEEPEST, SPLIT))


@inline
def _most_fractional(lp: LinearProgram, w: Work, integers: Array, switches: Array) -> int:
    column, most = NOWHERE, 0.0
    for k, j in enumerate(integers):
        level = level_of(lp, w, j)
        fraction = abs(level - np.rint(level))
        score = fraction + switches[k]
        if score > most and fraction > _NO_FRACTION * abs(level) + ROUNDING * w.level_terms[j]:
            column, most = j, score
    return column


@inline
def _beats(lp: LinearProgram, w: Work, best: float) -> bool:
    value = terms = 0.0
    for j in range(len(lp.cost)):
        if lp.cost[j] != 0:
            term = lp.cost[j] * level_of(lp, w, j)
            value, terms = value + term, terms + abs(term)
    return value < best - _BETTER * terms


@inline
def _take(lp: LinearProgram, split: Array, side: int) -> None:
    """Side -1 is below the split, 1 is above it, and 0 undoes it."""
    lp.lower[split["column"]] = split["below"] + 1 if side > 0 else split["lower"]
    lp.upper[split["column"]] = split["below"] if side < 0 else split["upper"]


@inline
def _search(lp: LinearProgram, w: Work, tree: Tree, answers: Answers, case: int, cold: bool, priced: Array) -> bool:
    """False if it is in doubt, or finds no whole point: the engine then confirms that there is none."""
    integers, path = tree.integers, tree.path
    answers.values[case], depth, status = np.inf, 0, solve(lp, w, cold)
    for _ in range(_MOST_NODES):
        if status == DOUBT or depth == len(path):
            break
        column = NOWHERE
        if status == OPTIMAL and _beats(lp, w, answers.values[case]):
            column = _most_fractional(lp, w, integers, tree.switches)
            if column == NOWHERE:
                record(lp, w, answers, case, 0.0, priced)
                for j in integers:
                    answers.points[case, j] = np.rint(answers.points[case, j])
        if column != NOWHERE:
            split, level, depth = path[depth], w.level[column], depth + 1
            split["column"], split["lower"], split["upper"] = column, lp.lower[column], lp.upper[column]
            split["below"], split["waiting"] = np.floor(level), 1 if level - np.floor(level) < 0.5 else -1
            _take(lp, split, -split["waiting"])
        else:
            while depth and not path[depth - 1]["waiting"]:
                depth -= 1
                _take(lp, path[depth], 0)
            if not depth:
                return answers.values[case] < np.inf
            _take(lp, path[depth - 1], path[depth - 1]["waiting"])
            path[depth - 1]["waiting"] = 0
        status = solve(lp, w, False)
    for k in range(depth - 1, -1, -1):
        _take(lp, path[k], 0)
    return False


@no_allocation
def carry_whole(
    lp: LinearProgram, cases: Cases, order: Array, independent: bool, answers: Answers, w: Work, tree: Tree
) -> int:
    """As `carry`, with integers. The slopes mean nothing."""
    w.basis[0]["priced"] = False
    for done, case in enumerate(order):
        if not load(lp, cases, case, w):
            return done
        for k, j in enumerate(tree.integers):
            lp.lower[j], lp.upper[j] = np.ceil(lp.lower[j] - _WHOLE), np.floor(lp.upper[j] + _WHOLE)
            tree.switches[k] = lp.upper[j] - lp.lower[j] == 1
            if lp.lower[j] > lp.upper[j]:
                return done
        if not _search(lp, w, tree, answers, case, independent, cases.priced):
            return done
        answers.values[case] += cases.offsets[case, 0]
    return len(order)
