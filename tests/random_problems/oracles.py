"""Numerical pieces of the oracles. Nothing here or in an `optimum()` uses socfw."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

#: Value iteration stops when the discount has shrunk the remaining stages to this share.
REMAINDER = 1e-11
#: The relative error granted to a closed form or an exact recursion: rounding, and the remainder above.
ROUNDING = 1e-9


class Optimum(NamedTuple):
    """`value` is infinite if there is no feasible policy. `size` is the expected discounted sum of |stage costs|."""

    value: float
    size: float
    error: float


def exact(value, size=None):
    """An optimum that is right but for rounding. Without `size`, all stage costs have one sign."""
    size = abs(value) if size is None else size
    return Optimum(float(value), float(size), float(ROUNDING * size))


def cvar(costs, chances, tail):
    """The mean of the costliest `tail` of the outcomes, which lie along the last axis."""
    if tail == 1:
        return costs @ chances
    order = np.argsort(-costs, axis=-1)
    weights = np.diff(np.minimum(np.cumsum(chances[order], axis=-1), tail), prepend=0, axis=-1) / tail
    return (np.where(weights > 0, np.take_along_axis(costs, order, axis=-1), 0) * weights).sum(axis=-1)


def backwards(family, last, step, remainder=REMAINDER):
    """W at node 0, where `step(node, expected W of the next node)` gives a node's W and `last` ends the horizon."""
    kind, moves = family.horizon
    if kind == "finite":
        for node in reversed(range(len(moves))):
            last = step(node, last)
        return last
    values = [np.zeros_like(last)] * len(moves)
    stages = np.log(remainder) / np.log(family.discount)
    # A backward sweep of a cycle covers as many stages as it has nodes.
    for _ in range(int(stages / (len(moves) if kind == "periodic" else 1)) + 2):
        for node in reversed(range(len(moves))):
            values[node] = step(node, sum(p * values[j] for j, p in enumerate(moves[node]) if p))
    return values[0]


def tabular(family, start, costs, targets, last):
    """Exact dynamic programming over finitely many states, in costs whatever the family's sense.

    `costs(node)` and `targets`, the next state's index, broadcast to (state, outcome, decision). A forbidden
    decision costs infinity. `last` is the terminal cost of each state.
    """
    chances = family.believed().chances
    tables = [np.broadcast_arrays(costs(node), targets) for node in range(family.horizon.nodes)]

    def step(node, ahead):
        cost, target = tables[node]
        totals = cost + family.discount * ahead[0][target]
        best = totals.argmin(axis=-1)[..., None]
        total, cost, target = (np.take_along_axis(a, best, axis=-1)[..., 0] for a in (totals, cost, target))
        sizes = np.abs(cost) + family.discount * ahead[1][target]
        return np.array([cvar(total, chances, family.tail), sizes @ chances])

    value, size = backwards(family, np.array([last, np.abs(last)], dtype=float), step)[:, start]
    return exact(value if family.sense == "min" else -value, max(size, abs(value)))


def dense_minimum(function, lower, upper):
    """Where a smooth function with a few wide dips is least."""
    points = np.linspace(lower, upper, 100_001)
    best = function(points).argmin()
    bracket = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
    refined = minimize_scalar(function, bounds=bracket, method="bounded", options={"xatol": 1e-12}).x
    return min(points[best], refined, key=function)


def annuity(family):
    """The discounted number of stages."""
    if family.horizon.kind == "finite":
        return (family.discount ** np.arange(family.horizon.nodes)).sum()
    return 1 / (1 - family.discount)
