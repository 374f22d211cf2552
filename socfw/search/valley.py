"""An exact search along one control for a convex function with kinks, from its values alone.

Parabolas fit such a function badly, and golden section needs fifty steps to find a kink. Algorithm: keep the best
point and two neighbours on each side. By convexity, the line through two points lies below the function outside
them, which bounds what is left to gain on each side of the best point. Try the side with more to gain, where its
two lines cross: that is the kink, if there is only one. A guess that is right is proved so in three to five steps.

It is a state machine like `line`. Invariant: the kept points are in order, and the best is in the `BEST` slot.
"""

from typing import Any

import numpy as np

from ..jit import inline
from .table import INFEASIBLE

_KEPT, BEST = 5, 2
_ENOUGH = 1e-13  # of the value: a smaller gain is within what the searches inside this one leave
_FIRST_STEP = 1e-3  # of the control's usual size: near enough to the guess that no other kink is likely between
_FIRST_STRIDE, _GROWTH = 100.0, 4.0  # first steps taken downhill, then each stride over the last
_INSIDE = 1e-3  # of a segment: a crossing nearer to its ends than this would tell nothing new
_MOST_STEPS = 80

GOING, FOUND, FAILED = range(3)
VALLEY = np.dtype(
    [
        ("u", float, _KEPT),  # NaN where there is no neighbour yet
        ("f", float, _KEPT),
        *((name, float) for name in ("trial", "guess", "low", "high", "step")),
        ("steps", np.int64),
        ("active", np.int64),
    ]
)


@inline
def begin(valley: Any, low: float, high: float, guess: float, usual_size: float) -> None:
    for k in range(_KEPT):
        valley.u[k], valley.f[k] = np.nan, np.inf
    valley.low, valley.high, valley.steps, valley.active = low, high, 0, 1
    valley.step = _FIRST_STEP * (min(usual_size, high - low) if usual_size > 0 else high - low)
    valley.guess = low if not guess > low + valley.step else high if guess > high - valley.step else guess
    valley.trial = valley.guess


@inline
def _keep(valley: Any, u: float, f: float) -> None:
    """The trial lies between the best point and its neighbour, or beyond the best point where it has none."""
    points, values = valley.u, valley.f
    side = 1 if u > points[BEST] else -1
    if f < values[BEST]:
        points[BEST - 2 * side], values[BEST - 2 * side] = points[BEST - side], values[BEST - side]
        points[BEST - side], values[BEST - side] = points[BEST], values[BEST]
        points[BEST], values[BEST] = u, f
    else:
        points[BEST + 2 * side], values[BEST + 2 * side] = points[BEST + side], values[BEST + side]
        points[BEST + side], values[BEST + side] = u, f


@inline
def _prospect(valley: Any, side: int) -> tuple[float, float]:
    """The most that may be gained on one side of the best point, and how far that way to try."""
    points, values = valley.u, valley.f
    best, least = points[BEST], values[BEST]
    room = valley.high - best if side > 0 else best - valley.low
    near, far, behind = (
        abs(points[BEST + side] - best),
        abs(points[BEST + 2 * side] - best),
        abs(points[BEST - side] - best),
    )
    # How fast the function may go on falling past the best point. NaN if there is no point behind it.
    fall = (values[BEST - side] - least) / behind
    if not room > 0:
        return 0.0, 0.0
    if np.isnan(near):
        # Beside the guess, one small step may prove it best. Once a step has gone downhill, strides grow.
        stride = valley.step if best == valley.guess else max(_FIRST_STRIDE * valley.step, _GROWTH * behind)
        return np.inf if np.isnan(fall) else fall * room, room if stride > room / 2 else stride
    above = values[BEST + side] - least
    rise = (values[BEST + 2 * side] - values[BEST + side]) / (far - near)
    if np.isnan(rise):
        return np.inf if np.isnan(fall) else fall * near, near / 2
    if np.isnan(fall):
        return rise * near - above, near / 8
    crossing = (rise * near - above) / (rise + fall) if rise + fall > 0 else 0.0
    return fall * crossing, min(max(crossing, _INSIDE * near), (1 - _INSIDE) * near)


@inline
def advance(valley: Any, f: float) -> int:
    """Take the value at `valley.trial`. FAILED means that the function is not finite here, or not convex."""
    valley.steps += 1
    if not abs(f) < INFEASIBLE or valley.steps > _MOST_STEPS:
        return FAILED
    side, u = 1 if valley.trial > valley.u[BEST] else -1, valley.trial
    unclear = abs(f - valley.f[BEST]) <= _ENOUGH * abs(f)
    if unclear and np.isnan(valley.u[BEST + side]) and valley.low < u < valley.high:
        # Too short a step to show a slope through rounding, so it rules nothing out.
        valley.trial = min(max(valley.u[BEST] + _FIRST_STRIDE * (u - valley.u[BEST]), valley.low), valley.high)
        return GOING if valley.trial != u else FAILED
    _keep(valley, u, f)
    (below, back), (above, ahead) = _prospect(valley, -1), _prospect(valley, 1)
    best = valley.u[BEST]
    if max(below, above) <= _ENOUGH * abs(valley.f[BEST]):
        return FOUND
    # A side with no point yet goes first: it gives the other side its line.
    left = below > above or (below == above and np.isnan(valley.u[BEST - 1]))
    valley.trial = max(best - back, valley.low) if left else min(best + ahead, valley.high)
    neighbour = valley.u[BEST - 1 if left else BEST + 1]
    if valley.trial == best or valley.trial == neighbour:
        return FAILED if np.isnan(neighbour) else FOUND  # the step is lost in rounding
    return GOING
