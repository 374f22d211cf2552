"""A global search along one control that needs no derivatives: scan, then refine the best dips.

It is written as a state machine in one row of numbers. The caller evaluates `row[TRIAL]` and
reports back, so searches can be nested without recursion, or run side by side on NumPy batches.
"""

import numpy as np

from ..jit import no_allocation
from ..model.expression import Array

# An infeasible point scores INFEASIBLE * (1 + violation), so that the search is led to feasibility.
INFEASIBLE = 1e100
FAR = 1e11  # how far an unbounded control is followed
MOST_INTEGERS = 100_000
_DIPS = 3
_GOLDEN = 0.3819660112501051

TRIAL, BEST, _LOW, _HIGH, _COUNT, _INDEX, _INTEGER, _DIP, _U1, _F1, _U2, _F2, _BRACKETS = range(13)
ROW = _BRACKETS + 6 * _DIPS  # a bracket is three points and their three values


@no_allocation
def _scan_point(row: Array, index: int) -> float:
    low, high, count = row[_LOW], row[_HIGH], int(row[_COUNT])
    if row[_INTEGER] or count == 1:
        return low + index
    # A point just inside each end shows a jump there, or proves the end a local minimum.
    share = 1e-8 if index == 1 else 1 - 1e-8 if index == count - 2 else (index - 1) / (count - 3)
    share = 0.0 if index == 0 else 1.0 if index == count - 1 else share
    if np.isfinite(high - low):
        return high if share == 1 else low + share * (high - low)
    reach = np.arcsinh(FAR * 1e3)
    if np.isfinite(low):
        return low + 1e-3 * np.sinh(reach * share)
    if np.isfinite(high):
        return high - 1e-3 * np.sinh(reach * (1 - share))
    return 1e-3 * np.sinh(reach * (2 * share - 1))


@no_allocation
def begin(row: Array, low: float, high: float, gap: float, integer: bool, scan: int) -> bool:
    """Start on [low, high]. False means that there is nothing to try, and `row[BEST]` is final."""
    size = 1.0 + (abs(low) if np.isfinite(low) else 0.0)
    if integer:
        low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        gap = max(gap, low - high)
    if np.isnan(low) or np.isnan(high) or (integer and not high - low < MOST_INTEGERS):
        row[BEST] = np.nan
        return False
    if gap > 1e-9 * size:
        row[BEST] = INFEASIBLE * (1 + gap)
        return False
    if integer:
        count = high - low + 1
    elif high - low <= 1e-13 * size:
        count = 1
    else:
        count = scan + 2 if np.isfinite(high - low) else 2 * max(scan, 25) + 1
    row[_LOW], row[_HIGH], row[_COUNT], row[_INTEGER] = low, high, count, integer
    row[BEST], row[_INDEX], row[_DIP] = np.inf, 0, -1
    for dip in range(_DIPS):
        row[_BRACKETS + 6 * dip + 4] = np.inf
    row[TRIAL] = _scan_point(row, 0)
    return True


@no_allocation
def _note_dip(row: Array, u: float, f: float) -> None:
    """Keep the last three scan points as a bracket, in place of the worst one kept."""
    worst = _BRACKETS
    for at in range(_BRACKETS, ROW, 6):
        if row[at + 4] > row[worst + 4]:
            worst = at
    if row[_F2] < row[worst + 4]:
        row[worst], row[worst + 1], row[worst + 2] = row[_U1], row[_U2], u
        row[worst + 3], row[worst + 4], row[worst + 5] = row[_F1], row[_F2], f


@no_allocation
def advance(row: Array, f: float) -> bool:
    """Take the value at `row[TRIAL]`. False means that the search is over."""
    u = row[TRIAL]
    if np.isnan(f):
        # A function may be undefined at the very end of its domain, as 0 log 0 is.
        edge = (u == row[_LOW] or u == row[_HIGH]) and row[_COUNT] > 1 and not row[_INTEGER]
        if not edge and not (abs(u) > 1e6 and np.isinf(row[_HIGH] - row[_LOW])):
            row[BEST] = np.nan
            return False
        f = np.inf
    row[BEST] = min(row[BEST], f)
    if row[_DIP] < 0:
        index, count = int(row[_INDEX]), int(row[_COUNT])
        if index >= 2 and not row[_INTEGER]:
            # Beside an end, a cheap jump at the end must not hide a dip behind it.
            left = row[_F2] < row[_F1] or (index == 3 and count > 5)
            right = row[_F2] <= f or (index == count - 2 and count > 5)
            if left and right:
                _note_dip(row, u, f)
        row[_U1], row[_F1], row[_U2], row[_F2], row[_INDEX] = row[_U2], row[_F2], u, f, index + 1
        if index + 1 < count:
            row[TRIAL] = _scan_point(row, index + 1)
            return True
        row[_DIP] = 0
    else:
        at = _BRACKETS + 6 * int(row[_DIP])
        side = 2 if u > row[at + 1] else 0
        if f < row[at + 4]:
            row[at + 2 - side], row[at + 5 - side] = row[at + 1], row[at + 4]
            side = 1
        row[at + side], row[at + 3 + side] = u, f
    while row[_DIP] < _DIPS:
        at = _BRACKETS + 6 * int(row[_DIP])
        a, m, b, least = row[at], row[at + 1], row[at + 2], row[at + 4]
        if least < np.inf:
            span = row[_HIGH] - row[_LOW] if np.isfinite(row[_HIGH] - row[_LOW]) else 1.0
            flat = max(abs(row[at + 3] - least), abs(row[at + 5] - least)) <= 1e-14 * abs(least)
            if b - a > 1e-11 * span + 1e-14 * abs(m) and not flat:
                row[TRIAL] = m + _GOLDEN * (b - m if b - m > m - a else a - m)
                return True
        row[_DIP] += 1
    return False
