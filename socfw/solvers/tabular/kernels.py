"""The loops over a layer's tables. `after` has a row for each case that follows, and a column for each passive case.

Invariant: an infinite cost is a case that is not allowed, and what follows it is never read. NaN spreads.
"""

import numpy as np

from ...arrays import Array
from ...jit import kernel

# A later option must be better by this share of its terms' size, so that rounding settles no tie.
_TIE = 1e-13
_DROPPED_BITS = 8  # values that differ in no more than these last bits are the same


@kernel
def choose(index: Array, cost: Array, after: Array, out: Array, chosen: Array, span: Array) -> None:
    """The least of cost + after over each row's options. `span` has the rows, then the columns, to do."""
    first, last = span[2], span[3]
    for row in range(span[0], span[1]):
        best, picked = out[row, first:last], chosen[row, first:last]
        best[:], picked[:] = np.inf, 0
        for k in range(index.shape[1]):
            own, target = cost[row, k], index[row, k]
            if own < np.inf or np.isnan(own):
                for p in range(last - first):
                    ahead = after[target, first + p]
                    value = own + ahead
                    better = (value + _TIE * (abs(own) + abs(ahead)) < best[p]) | np.isnan(value)
                    best[p], picked[p] = (value if better else best[p]), (k if better else picked[p])


@kernel
def average(starts: Array, index: Array, weights: Array, cost: Array, after: Array, out: Array, span: Array) -> None:
    """cost + a sparse matrix times after."""
    first, last = span[2], span[3]
    for row in range(span[0], span[1]):
        if last - first == 1:
            total = cost[row]
            for j in range(starts[row], starts[row + 1]):
                total += weights[j] * after[index[j], first]
            out[row, first] = total
            continue
        totals = out[row, first:last]
        totals[:] = cost[row]
        for j in range(starts[row], starts[row + 1]):
            weight, ahead = weights[j], after[index[j], first:last]
            for p in range(last - first):
                totals[p] += weight * ahead[p]


@kernel
def _numbered(bits: Array, numbers: Array, firsts: Array) -> int:
    """A hash table with open addressing, which doubles when it is half full."""
    slots, count, row = np.full(1024, -1, np.int32), 0, 0
    known = 0  # after doubling, this many of the first rows are entered again
    while row < bits.shape[1] or known:
        at = firsts[known - 1] if known else row
        code = 0
        for column in range(len(bits)):
            # Round numbers differ only in their leading bits, which must reach the slot's.
            code ^= bits[column, at]
            code = (code ^ code >> 29) * 6364136223846793005
            code ^= code >> 32
        slot = code & (len(slots) - 1)
        while slots[slot] >= 0:
            same = True
            for column in range(len(bits)):
                same &= bits[column, at] == bits[column, firsts[slots[slot]]]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if known:
            slots[slot], known = known - 1, known - 1
            continue
        if slots[slot] < 0:
            slots[slot], firsts[count], count = count, row, count + 1
        numbers[row], row = slots[slot], row + 1
        if 2 * count > len(slots):
            slots, known = np.full(4 * len(slots), -1, np.int32), count
    return count


def distinct(columns: Array) -> tuple[Array, Array]:
    """For a table with one case to a column: each case's number among the distinct ones, and where those first are."""
    bits = (np.add(columns, 0.0, order="C").view(np.int64) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    numbers, firsts = np.empty((2, bits.shape[1]), np.int32)
    return numbers, firsts[: _numbered(bits, numbers, firsts)]
