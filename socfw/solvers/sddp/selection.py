"""Level-one cut selection: which cut is the highest at each state that has been visited.

Algorithm: an offered cut is kept only if it raises the approximation at its own state. It is then compared with the
highest one at every visited state.

Invariant: `heights[i]` is the highest cut's value at visited state i, and `highest[i]` is that cut.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, no_allocation

# A cut must rise by this share of its own value, or the rise may be the stage solver's rounding.
_LEAST_GAIN = 1e-9
# Rounding in a cut's height, as a share of its terms.
_ROUNDING = 1e-14
# An intercept below the first share of a cut's terms has lost digits, as it does at a distant state.
# The cut is then lowered by the second share, or it could be too high at the usual states.
_CANCELLED, CARRIED = 1e-4, 1e-12
# A distant state is this many times the initial one, and not tiny: training would chase a kink at zero for ever.
_DISTANT, _TINY_STATE = 1e3, 1e-6


class Ranking(NamedTuple):
    """Cuts are rows [intercept, slope], and visited states rows [1, state]. Each array has room for the offers."""

    table: Array
    loaded: Array
    visited: Array
    heights: Array
    highest: Array


class Offers(NamedTuple):
    """Planes by a point on each. A plane must rise by more than `negligible`, above the cuts and the `first_bound`."""

    states: Array
    values: Array
    slopes: Array
    negligible: float
    first_bound: float
    initial: Array


@inline
def distant(state: Array, initial: Array) -> bool:
    far = False
    for k in range(len(state)):
        far |= abs(state[k]) > _DISTANT * abs(initial[k]) + _TINY_STATE
    return far


@inline
def _height(cut: Array, point: Array) -> float:
    total = 0.0
    for k in range(len(cut)):
        total += cut[k] * point[k]
    return total


@no_allocation
def take(ranking: Ranking, offers: Offers, to_load: Array) -> tuple[int, int, int, float]:
    """Returns how many cuts and visited states there now are, how many cuts are `to_load`, and the sum of gains."""
    table, loaded, visited, heights, highest = ranking
    cuts, seen, waiting, total = len(table) - len(offers.values), len(visited) - len(offers.values), 0, 0.0
    for i in range(len(offers.values)):
        point, value, slope, moved, terms = visited[seen], offers.values[i], offers.slopes[i], 0.0, 0.0
        point[0] = 1.0
        for k, x in enumerate(offers.states[i]):
            point[1 + k], moved, terms = x, moved + slope[k] * x, terms + abs(slope[k] * x)
        if abs(value - moved) < _CANCELLED * terms and distant(offers.states[i], offers.initial):
            value -= CARRIED * terms
        best, height = -1, -np.inf
        for c in range(cuts):
            own = _height(table[c], point)
            if own > height:
                best, height = c, own
        gain = value - max(offers.first_bound, height)
        if gain > max(offers.negligible, _LEAST_GAIN * abs(value), _ROUNDING * terms):
            best, height, cuts, total = cuts, value, cuts + 1, total + gain
            table[best, 0], loaded[best] = value - moved, False
            for k in range(len(slope)):
                table[best, 1 + k] = slope[k]
            for j in range(seen):
                own = _height(table[best], visited[j])
                if own > heights[j]:
                    heights[j], highest[j] = own, best
        if best >= 0 and not loaded[best]:  # a new cut, or an old one that this state needs again
            heights[seen], highest[seen], loaded[best], to_load[waiting] = height, best, True, best
            seen, waiting = seen + 1, waiting + 1
    return cuts, seen, waiting, total
