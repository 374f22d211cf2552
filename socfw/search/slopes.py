"""The exact plan for one store along one path of the noise, where each stage is convex and piecewise linear.

Algorithm: the cost of a move is the lower hull of the stage's `vertices`. The cost-to-go is a list of segments in order
of slope, and a backup merges the move's segments into it and cuts it to the state's bounds.

Invariant: states are places among the lattice's knots, and the list covers exactly the feasible ones.
"""

import numpy as np

from ..arrays import Array
from ..jit import inline, kernel
from .passes import CONTROLS, PLACE, PRICE, Room, Stages, note, see
from .vertices import ALL, CONVEX

_NO_LENGTH = 1e-9  # of a cell: a shorter segment is rounding


@inline
def _hull(decisions: Array, count: int, x: Array, y: Array) -> int:
    """The lower hull of the decisions' costs against the reverse of their moves. Returns its number of points."""
    for row in range(count):
        k, place, cost = row, -decisions[row, PLACE], decisions[row, PRICE]
        while k and x[k - 1] > place:
            x[k], y[k], k = x[k - 1], y[k - 1], k - 1
        x[k], y[k] = place, cost
    kept = 0
    for row in range(count):
        if kept and x[row] - x[kept - 1] <= _NO_LENGTH:
            if y[row] >= y[kept - 1]:
                continue
            kept -= 1
        while kept > 1:
            a, b = kept - 2, kept - 1
            if (y[b] - y[a]) * (x[row] - x[b]) < (y[row] - y[b]) * (x[b] - x[a]):
                break
            kept -= 1
        x[kept], y[kept], kept = x[row], y[row], kept + 1
    return kept


@kernel
def first_decisions(s: Stages, kinds: Array, factors: Array, noises: Array, state: Array) -> Array:
    """The first row's decisions, among which are the corners of its optima, each with the whole plan's cost.

    There are none if a stage is not convex under its noise, or if the plan is infeasible or unbounded.
    """
    most, top = 1, float(s.counts[0] - 1)
    for kind in range(len(s.firsts)):
        most = max(most, s.firsts[kind, ALL + 2] - s.firsts[kind, ALL])
    lengths, slopes = np.empty((2, most * len(kinds) + 2)), np.empty((2, most * len(kinds) + 2))
    room = Room(s.memory.copy(), np.empty((most, CONTROLS + len(s.early))), np.zeros(1, np.bool_))
    x, y, none = np.empty(most), np.empty(most), room.decisions[:0]
    left, value, count, now = 0.0, 0.0, 1, 0
    lengths[0, 0], slopes[0, 0] = top, 0.0
    for row in range(len(kinds) - 1, 0, -1):
        kind = kinds[row]
        see(s, kind, room, s.lower, noises[row])
        points = _hull(room.decisions, note(s, kind, room, ALL, 0.0, True, 0), x, y)
        if not points or room.unbounded[0] or not room.memory[kind, s.first_control + len(s.early) + CONVEX]:
            return none
        at, value = left + x[0], value + y[0]
        old, new, kept = 0, 1, 0
        left = max(at, 0.0)
        while old < count or new < points:
            own = (y[new] - y[new - 1]) / (x[new] - x[new - 1]) if new < points else np.inf
            if old < count and slopes[now, old] <= own:
                length, slope, old = lengths[now, old], slopes[now, old], old + 1
            else:
                length, slope, new = x[new] - x[new - 1], own, new + 1
            value += slope * min(max(-at, 0.0), length)
            inside = min(at + length, top) - max(at, 0.0)
            if inside > 0:
                lengths[1 - now, kept], slopes[1 - now, kept], kept = inside, factors[row] * slope, kept + 1
            at += length
        if left > top + _NO_LENGTH or at < -_NO_LENGTH:
            return none
        value, count, now = factors[row] * value, kept, 1 - now
    room = Room(room.memory, np.empty((most * (count + 2), CONTROLS + len(s.early))), room.unbounded)
    see(s, kinds[0], room, state, noises[0])
    found, at = note(s, kinds[0], room, ALL, 0.0, False, 0), left
    for k in range(count + 1):
        found = note(s, kinds[0], room, ALL + 1, s.lower[0] + s.steps[0] * at, False, found)
        at += lengths[now, k] if k < count else 0.0
    for row in range(found):
        rest, total = room.decisions[row, PLACE] - left, value
        if not -_NO_LENGTH <= rest <= at - left + _NO_LENGTH:
            total = np.inf
        for k in range(count):
            total, rest = total + slopes[now, k] * min(max(rest, 0.0), lengths[now, k]), rest - lengths[now, k]
        room.decisions[row, PRICE] += total
    return room.decisions[: 0 if room.unbounded[0] else found]
