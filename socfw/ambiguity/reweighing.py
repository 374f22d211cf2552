"""Exact maximisers for the sets in `divergences`. Each fills a zeroed `out`, row by row.

Three sort the values and move probability from the low ones to the high ones until the set's limit binds.
Kullback-Leibler tilts the data exponentially, and finds by Newton's method the tilt that reaches the radius.
Each row starts from the last row's order or tilt, because neighbouring states have nearly the same values.

Invariant: a finished row of `out` is a distribution in the set around `nominal`, the data's probabilities.
"""

import numpy as np

from ..arrays import Array
from ..jit import kernel

# A Newton step this small is applied to first order, which leaves an error of about its square.
_LAST_STEP = 1e-5
_CLOSED_BRACKET = 1e-13  # a bracket's relative width at which only rounding is left
# The next row starts from this row's tilt, kept within these so that an extreme row does not slow it.
_LEAST_START, _MOST_START = 1e-6, 1e3


@kernel
def _descending(values: Array, order: Array) -> None:
    """Insertion sort from the last row's order, which is nearly right; a full sort if it is not."""
    moves = 0
    for i in range(1, len(order)):
        item, j = order[i], i
        while j and values[order[j - 1]] < values[item]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = item
        moves += i - j
        if moves > 30 * len(order):
            for k, index in enumerate(np.argsort(-values)):
                order[k] = index
            return


@kernel
def tail_mean(values: Array, out: Array, nominal: Array, tail: float) -> None:
    order = np.arange(len(nominal))
    for row in range(len(values)):
        _descending(values[row], order)
        left = 1.0
        for j in order:
            out[row, j] = min(left, nominal[j] / tail)
            left -= out[row, j]


@kernel
def total_variation(values: Array, out: Array, nominal: Array, radius: float) -> None:
    order = np.arange(len(nominal))
    for row in range(len(values)):
        _descending(values[row], order)
        moved = 0.0
        for j in order[:0:-1]:
            taken = min(radius - moved, nominal[j])
            out[row, j] = nominal[j] - taken
            moved += taken
        out[row, order[0]] = nominal[order[0]] + moved


@kernel
def chi_squared(values: Array, out: Array, nominal: Array, radius: float) -> None:
    """On the k highest values q = p (1/mass + slope (v - mean)); take the largest k with q >= 0."""
    count = len(nominal)
    order = np.arange(count)
    mass, mean, spread = np.empty(count), np.empty(count), np.empty(count)
    for row in range(len(values)):
        _descending(values[row], order)
        top = values[row, order[0]]
        total = centre = squares = 0.0
        for k in range(count):
            weight, gap = nominal[order[k]], values[row, order[k]] - top - centre
            share = weight / (total + weight)
            squares += total * share * gap * gap
            total += weight
            centre += share * gap
            mass[k], mean[k], spread[k] = total, centre, squares
        for k in range(count - 1, -1, -1):
            room = max(radius - (total - mass[k]) / mass[k], 0.0)
            slope = np.sqrt(room / spread[k]) if spread[k] > 0 else 0.0
            if 1 / mass[k] + slope * (values[row, order[k]] - top - mean[k]) >= 0:
                for j in order[: k + 1]:
                    out[row, j] = nominal[j] * (1 / mass[k] + slope * (values[row, j] - top - mean[k]))
                break


@kernel
def kullback_leibler(values: Array, out: Array, nominal: Array, radius: float) -> None:
    """q is proportional to p exp(tilt v); a bracketed Newton iteration finds the tilt on the boundary."""
    count = len(nominal)
    scaled = np.empty(count)
    tilt = 1.0
    for row in range(len(values)):
        least = top = values[row, 0]
        for j in range(count):
            least, top = min(least, values[row, j]), max(top, values[row, j])
        peak = 0.0
        for j in range(count):
            scaled[j] = (values[row, j] - top) / (top - least) if top > least else 0.0
            peak += nominal[j] * (scaled[j] == 0)
        if radius == 0 or top == least or radius >= -np.log(peak):
            for j in range(count):
                out[row, j] = nominal[j] if radius == 0 else nominal[j] * (scaled[j] == 0) / peak
            continue
        low, high = 0.0, np.inf
        total = first = step = 0.0
        for _ in range(300):
            total = first = second = 0.0
            for j in range(count):
                weight = nominal[j] * np.exp(tilt * scaled[j])
                out[row, j] = weight
                total += weight
                first += weight * scaled[j]
                second += weight * scaled[j] ** 2
            first /= total
            reached = max(tilt * first - np.log(total), 0.0)
            low, high = (tilt, high) if reached < radius else (low, tilt)
            # The root of the divergence is nearly linear in the tilt.
            step = 2 * (np.sqrt(radius * reached) - reached) / (tilt * (second / total - first**2))
            if reached > 0 and abs(step) <= _LAST_STEP:
                break
            proposal = tilt + step if low < tilt + step < min(high, 8 * tilt) else min((low + high) / 2, 8 * tilt)
            step = 0.0
            if high - low <= _CLOSED_BRACKET * low:
                break
            tilt = proposal
        # The last step is so small that its first-order effect is exact to rounding.
        for j in range(count):
            out[row, j] *= (1 + step * (scaled[j] - first)) / total
        tilt = min(max(tilt + step, _LEAST_START), _MOST_START)
