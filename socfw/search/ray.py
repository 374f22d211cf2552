"""An exact search along one control for a convex cost, by slopes.

The control moves at most one state, linearly, so the cost-to-go along it is piecewise linear with
known knots. Algorithm: step downhill, four times as far each time, until the slope changes sign. Then
shrink that bracket, by turns to where the secant of the slopes is zero (exact for a parabola) and to
where the tangents cross (exact for a kink), trying nearby knots first. From a neighbouring state's
answer this takes one to three evaluations.

Invariant: the slope is negative just right of `a` and positive just left of `b`, so the minimum lies
between them; a slope of zero means that this end is not found yet.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline
from .compiled import COST, SLOPE, Plan, call
from .lattice import AT_KNOT, Mesh, Stencil, blend, locate

FLAT = 1e-13  # a slope is zero if it can change the value by no more than this share
_ROUNDING = 1e-15  # a few units in a double's last place
_NEAR_ZERO = 1e-9  # of the interval: nearer zero than this, a bracket's width is no longer relative to its place
_WELL_WITHIN = 1e-2  # of FLAT: until then one more step is taken, since it often lands on the exact answer
_MOST_STEPS = 300


class Ray(NamedTuple):
    """The table along one axis, where the control u leads to origin + rate * u.

    The first `lines` entries of `stencil` interpolate over the other axes.
    """

    mesh: Mesh
    values: Array
    axis: int
    stencil: Stencil
    lines: int
    origin: float
    rate: float


class Range(NamedTuple):
    """Where to search: in [low, high], from `start` with a first `step`. An unbounded search stops once past `far`."""

    low: float
    high: float
    start: float
    step: float
    far: float


@inline
def along(ray: Ray, y: float) -> tuple[float, float, float]:
    """The table at y on the ray's axis, and its left and right slopes in the control."""
    mesh, values, axis, stencil, lines, _, rate = ray
    first, stride = mesh.axes[axis].first, mesh.axes[axis].stride
    cell, share = locate(mesh, axis, y)
    here = blend(values, cell * stride, stencil, lines)
    rise = blend(values, (cell + 1) * stride, stencil, lines) - here
    above = below = rise * mesh.inverse[first + cell] * rate
    if share < AT_KNOT and cell > 0:
        below = (here - blend(values, (cell - 1) * stride, stencil, lines)) * mesh.inverse[first + cell - 1] * rate
    return (here + share * rise, below, above) if rate > 0 else (here + share * rise, above, below)


@inline
def width(ray: Ray, low: float, high: float) -> float:
    """The interval's length; for an unbounded one, a length that takes the state across the lattice."""
    if high - low < np.inf:
        return high - low
    knots, axis = ray.mesh.knots, ray.mesh.axes[ray.axis]
    across = knots[axis.first + axis.count - 1] - knots[axis.first]
    return across / abs(ray.rate) if ray.rate != 0 else 1.0 + across


@inline
def _nearby_knot(ray: Ray, u: float, low: float, high: float) -> float:
    """A control strictly between low and high that leads to a knot of u's cell; else u itself."""
    cell, share = locate(ray.mesh, ray.axis, ray.origin + ray.rate * u)
    first, nearer = ray.mesh.axes[ray.axis].first, cell + 1 if share > 0.5 else cell
    margin = 4 * AT_KNOT / abs(ray.rate * ray.mesh.inverse[first + cell])
    for knot in (nearer, 2 * cell + 1 - nearer):
        at = (ray.mesh.knots[first + knot] - ray.origin) / ray.rate
        if low + margin < at < high - margin and -1 < share < 2:
            return at
    return u


@inline
def descend(plan: Plan, z: Array, ray: Ray, tie_break: float, within: Range) -> tuple[float, float, float]:
    """Minimise cost(u) + tie_break u + table(origin + rate u) in the last control u.

    Returns the best u, its value and its cost. The value is NaN where slopes cannot be trusted.
    """
    low, high, u, step, far = within
    slot, part = plan.first_control + plan.order[-1], len(plan.order) + 1
    span = width(ray, low, high)
    a = b = best = u
    f_a = f_b = least = best_cost = np.inf
    slope_a = slope_b = 0.0
    for turn in range(_MOST_STEPS):
        z[slot] = u
        call(plan.function, z, part)
        ahead, left, right = along(ray, ray.origin + ray.rate * u)
        cost, slope = z[plan.out + COST], z[plan.out + SLOPE] + tie_break
        f, left, right = cost + ahead + tie_break * u, left + slope, right + slope
        if not abs(f) < np.inf or np.isnan(left + right):
            # Only at an end may the cost be infinite or undefined, as -log 0 is: it then falls inward.
            if low < u < high or low == high or f == -np.inf:
                return u, np.nan, cost
            f = f if abs(f) < np.inf else np.inf
            left = right = -np.inf if u == low else np.inf
        flat = FLAT * abs(f) if f < np.inf else 0.0
        if right * span < -flat and u < high:
            a, f_a, slope_a = u, f, right
        elif left * span > flat and u > low:
            b, f_b, slope_b = u, f, left
        elif f <= least + flat:
            return u, f, cost
        else:
            break  # a higher local minimum: the table is not convex here
        if f < least:
            best, least, best_cost = u, f, cost
        if slope_a == 0 or slope_b == 0:
            if abs(u) > far and high - low == np.inf:
                break
            u = min(u + step, high) if slope_b == 0 else max(u - step, low)
            step *= 4
            inside = (a, high) if slope_b == 0 else (low, b)
        else:
            # By convexity the minimum is above the tangents' crossing, which bounds what is left to gain.
            crossing = a + (f_a - f_b + slope_b * (b - a)) / (slope_b - slope_a)
            gain = least - f_a - slope_a * (crossing - a) + _ROUNDING * abs(f_a - f_b)
            gain, enough = min(min(-slope_a, slope_b) * (b - a), gain), FLAT * abs(least)
            closed = b - a <= 10 * _ROUNDING * (abs(a) + _NEAR_ZERO * span)
            if closed or (gain <= _WELL_WITHIN * enough and turn % 2 == 0):
                break
            u = crossing if turn % 2 else a - slope_a * (b - a) / (slope_b - slope_a)
            if not a < u < b and gain <= enough:
                break
            if not a < u < b or turn % 8 == 7:
                u = (a + b) / 2  # both rules can crawl where the curvature varies widely
            inside = a, b
        if ray.rate != 0 and low < u < high:
            u = _nearby_knot(ray, u, inside[0], inside[1])
    return best, least, best_cost
