"""A global search along one control that needs no derivatives.

Algorithm: evaluate a row of scan points, and keep the three lowest dips. A dip is a point below both neighbours,
or beside an end, where a jump could hide one. Shrink each by Brent's rule: to the vertex of the parabola through
its three points while that works, and by golden section otherwise. A finite interval is scanned evenly. One that
is unbounded, or far wider than the control's usual size once that is known, is scanned geometrically away from
zero, so that a loose bound hides nothing near zero. Integers are enumerated up to `Scan.most_integers` of them,
and a wider range is scanned too.

It is a state machine, so that searches can nest without recursion or run side by side on NumPy
batches: call `begin`, then `advance` with the value at `line.trial`, for as long as they return True.

Invariant: `line.best` is the least value reported so far, and each dip has left <= middle <= right.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import part

DIPS = 3
_GOLDEN = 0.3819660112501051
# A scan point this share of the way in from each end shows a jump there, or proves the end a local minimum.
_JUST_INSIDE = 1e-8
# Golden section stops at this relative width, or when the values agree to rounding.
_NARROW, _ROUNDING = 1e-11, 1e-14
# Parabolas go on while this many steps shrink a dip to this share; else they rest for some golden steps.
_TRIAL_STEPS, _TRIAL_SHRINK, _RESTING_STEPS = 3, 0.2, 8
_CLEAR_RISE = 1e-10  # of the value: more than the inner searches leave in it
_NEAR_ZERO = 1e-6  # of the interval: nearer zero than this, a dip's width is no longer relative to its place
_TOO_STEEP = 1e50  # such a slope is to an infeasible point, which no parabola fits
_WHOLE = 1e-9  # a limit this near an integer admits it
CONVEX_SCAN = 3  # scan points that suffice for a convex function
# An interval this many times a control's usual size is also scanned geometrically. A convex function needs
# that only where the point just inside an end may be past its minimum.
_WIDE, _WIDE_FOR_CONVEX = 16.0, 1e4
_USUAL_SIZE = 1e-3  # where geometric spacing begins on an unbounded interval, until a usual size is known
_OVERFLOW = 1e6  # beyond this, on an unbounded interval, NaN is taken for overflow

_NOT_BEGUN, _EVERY_INTEGER, _EVEN, _GEOMETRIC = range(4)
LINE = np.dtype(
    [
        *((name, float) for name in ("trial", "best", "low", "high", "usual_size", "far")),
        *((name, float) for name in ("first", "last")),  # the scan's ends, in its own spacing
        *((name, float) for name in ("older", "f_older", "newer", "f_newer")),  # the last two scan points
        *(
            (name, np.int64)
            for name in ("integer", "convex", "points", "most_integers", "spacing", "count", "index", "dip")
        ),
    ]
)
# `checkpoint` is the dip's width some `steps` ago, by which parabolas are judged.
DIP = np.dtype(
    [(name, float) for name in ("left", "middle", "right", "f_left", "f_middle", "f_right", "checkpoint", "steps")]
)


class Scan(NamedTuple):
    """How hard to look. `usual_sizes` has each control's typical magnitude, or 0 where it is unknown.

    An unbounded control is followed as far as `far`. `convex` says that the function is, exactly.
    """

    points: int
    usual_sizes: Array
    most_integers: int
    far: float
    convex: bool


@part
def _scan_point(line: Any, index: int) -> float:
    count = line.count
    if line.spacing == _EVERY_INTEGER or count == 1:
        return line.first + index
    if index == 0 and line.low > -np.inf:
        return line.low
    if index == count - 1 and line.high < np.inf:
        return line.high
    share = min(max((index - 1) / (count - 3), _JUST_INSIDE), 1 - _JUST_INSIDE)
    share = 0.0 if index == 0 else 1.0 if index == count - 1 else share
    point = line.first + share * (line.last - line.first)
    if line.spacing == _GEOMETRIC:
        point = min(max(0.0, line.low), line.high) + line.usual_size * np.sinh(point)
    return np.rint(point) if line.integer else point


@part
def _next_scan(line: Any, dips: Array) -> bool:
    """Move to the next spacing that this interval needs. False if there is none."""
    low, high = line.low, line.high
    width, centre = high - low, min(max(0.0, low), high)
    wide = _WIDE if line.points > CONVEX_SCAN else _WIDE_FOR_CONVEX
    if line.spacing != _NOT_BEGUN and line.integer and width < line.most_integers:
        return False
    if line.spacing < _EVERY_INTEGER and line.integer:
        line.spacing, line.count = _EVERY_INTEGER, int(min(width + 1, line.most_integers))
        line.first = max(low, min(centre - line.count // 2, high - line.count + 1))
    elif line.spacing < _EVEN and width < np.inf:
        line.spacing, line.first, line.last = _EVEN, low, high
        line.count = 1 if width <= 10 * _ROUNDING * abs(low) else line.points + 2
    elif line.spacing < _GEOMETRIC and (width == np.inf or width > wide * line.usual_size > 0):
        line.spacing, line.usual_size = _GEOMETRIC, line.usual_size or _USUAL_SIZE
        line.first = -np.arcsinh((centre - low if low > -np.inf else line.far) / line.usual_size)
        line.last = np.arcsinh((high - centre if high < np.inf else line.far) / line.usual_size)
        # Three points to each factor of e, or one to every fifth for a convex function.
        line.count = line.points + 2 + int((line.last - line.first) * (3.0 if line.points > CONVEX_SCAN else 0.2))
    else:
        return False
    line.index, line.dip = 0, -1
    for k in range(DIPS):
        dips[k].f_middle = np.inf
    line.trial = _scan_point(line, 0)
    return True


@part
def whole_range(low: float, high: float) -> tuple[float, float]:
    """The least and the greatest integer of an interval."""
    return np.ceil(low - _WHOLE - _ROUNDING * abs(low)), np.floor(high + _WHOLE + _ROUNDING * abs(high))


@part
def begin(line: Any, dips: Array, low: float, high: float, integer: bool, scan: Scan, control: int) -> bool:
    """Start on [low, high], which must not be empty by more than rounding."""
    line.low, line.high, line.integer = low, high, integer
    line.points, line.most_integers, line.far = scan.points, scan.most_integers, scan.far
    line.usual_size = scan.most_integers / 2 if integer else scan.usual_sizes[control]
    line.best, line.spacing, line.convex = np.inf, _NOT_BEGUN, scan.convex and not integer
    return _next_scan(line, dips)


@part
def _note_dip(line: Any, dips: Array, u: float, f: float) -> None:
    """Keep the last three scan points, if they form a dip, in place of the highest one kept."""
    # Beside an end, a cheap jump at the end must not hide a dip behind it.
    may_jump = line.points > CONVEX_SCAN and line.count > 5
    falls = line.f_newer < line.f_older or (line.index == 3 and may_jump)
    rises = line.f_newer <= f or (line.index == line.count - 2 and may_jump)
    if not (falls and rises):
        return
    highest = 0
    for k in range(1, DIPS):
        if dips[k].f_middle > dips[highest].f_middle:
            highest = k
    dip = dips[highest]
    if line.f_newer < dip.f_middle:
        dip.left, dip.middle, dip.right = line.older, line.newer, u
        dip.f_left, dip.f_middle, dip.f_right = line.f_older, line.f_newer, f
        dip.checkpoint, dip.steps = u - line.older, 0


@part
def _shrink(dip: Any, u: float, f: float) -> None:
    if f < dip.f_middle:
        if u > dip.middle:
            dip.left, dip.f_left = dip.middle, dip.f_middle
        else:
            dip.right, dip.f_right = dip.middle, dip.f_middle
        dip.middle, dip.f_middle = u, f
    elif u > dip.middle:
        dip.right, dip.f_right = u, f
    else:
        dip.left, dip.f_left = u, f


@part
def _parabolic_step(dip: Any, below: float, above: float) -> float:
    """From the middle toward the vertex; NaN while parabolas are resting for having shrunk the dip too slowly."""
    dip.steps += 1
    if dip.steps == _TRIAL_STEPS + 1:
        dip.steps = 1 if below + above < _TRIAL_SHRINK * dip.checkpoint else -_RESTING_STEPS
    if dip.steps == 1:
        dip.checkpoint = below + above
    fall, rise = (dip.f_left - dip.f_middle) / below, (dip.f_right - dip.f_middle) / above
    if dip.steps < 1 or not 0 < fall + rise < _TOO_STEEP or min(fall, rise) < 0:
        return np.nan
    curvature = (fall + rise) / (below + above)
    step = (fall * above - rise * below) / (2 * (fall + rise))
    # Too short a step tells nothing. One that is just long enough closes the wider side instead.
    least = 0.5 * np.sqrt(_ROUNDING * abs(dip.f_middle) / curvature)
    if abs(step) < least:
        step = least if above > below else -least
    return step if -below < step < above and dip.middle + step != dip.middle else np.nan


@part
def _section(line: Any, dip: Any) -> bool:
    """Set the next trial inside the dip. False if the dip is unused or as narrow as it need be."""
    if not dip.f_middle < np.inf:
        return False
    below, above = dip.middle - dip.left, dip.right - dip.middle
    step = _GOLDEN * (above if above > below else -below)
    if line.integer:
        line.trial = dip.middle + np.sign(step) * np.ceil(abs(step))
        return max(below, above) > max(1.0, _NARROW * abs(dip.middle))
    width = line.usual_size if line.spacing == _GEOMETRIC else line.high - line.low
    size = min(line.high - line.low, abs(dip.middle) + _NEAR_ZERO * width)
    flat = max(abs(dip.f_left - dip.f_middle), abs(dip.f_right - dip.f_middle)) <= _ROUNDING * abs(dip.f_middle)
    parabolic = _parabolic_step(dip, below, above) if min(below, above) > 0 else np.nan
    line.trial = dip.middle + (step if np.isnan(parabolic) else parabolic)
    return below + above > _NARROW * size + _ROUNDING * abs(dip.middle) and not flat


@part
def advance(line: Any, dips: Array, f: float) -> bool:
    """Take the value at `line.trial`. False means that the search is over; `line.best` is NaN if it failed."""
    u = line.trial
    if np.isnan(f):
        # A function may be undefined at the very end of its domain, as 0 log 0 is.
        at_end = (u == line.low or u == line.high) and line.count > 1 and not line.integer
        if not at_end and not (abs(u) > _OVERFLOW and np.isinf(line.high - line.low)):
            line.best = np.nan
            return False
        f = np.inf
    line.best = min(line.best, f)
    if line.dip >= 0:
        _shrink(dips[line.dip], u, f)
    else:
        if line.index >= 2 and line.spacing != _EVERY_INTEGER:
            _note_dip(line, dips, u, f)
        # Once a convex function rises it goes on rising.
        done = line.convex and line.index > 0 and f - line.f_newer > _CLEAR_RISE * abs(f)
        line.older, line.f_older, line.newer, line.f_newer = line.newer, line.f_newer, u, f
        line.index += 1
        if line.index < line.count and not done:
            line.trial = _scan_point(line, line.index)
            return True
        line.dip = 0
    while line.dip < DIPS:
        if _section(line, dips[line.dip]):
            return True
        line.dip += 1
    return _next_scan(line, dips)
