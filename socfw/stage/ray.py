"""An exact search along one control for a convex cost, by slopes.

The control moves at most one state, linearly, so the cost-to-go along it is piecewise linear with
known knots. From a neighbour's answer this takes one to three evaluations.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..jit import inline
from ..model.expression import Array
from .lattice import AT_KNOT, Mesh, blend, locate
from .line import FAR

FLAT = 1e-13  # a slope is zero if it can change the value by no more than this share


def _call(context: Any, address: Any, memory: Any, part: Any) -> Any:
    """Run one part of a stage's compiled function. A plain address keeps the caller cacheable."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer(), ir.IntType(64)])
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [data, args[2]])
        return context.get_dummy_value()

    return types.void(types.int64, memory, types.int64), build


call: Any = intrinsic(_call)


@inline
def along(
    mesh: Mesh, table: Array, axis: int, stencil: int, offsets: Array, weights: Array, y: float, rate: float
) -> tuple[float, float, float]:
    """The table at y on `axis`, and its left and right slopes in a control that moves y at `rate`."""
    first, stride = mesh.axes[axis, 0], mesh.axes[axis, 2]
    cell, share = locate(mesh.knots, mesh.inverse, first, mesh.axes[axis, 1], mesh.axes[axis, 3], y)
    here = blend(table, cell * stride, stencil, offsets, weights)
    rise = blend(table, (cell + 1) * stride, stencil, offsets, weights) - here
    above = below = rise * mesh.inverse[first + cell] * rate
    if share < AT_KNOT and cell > 0:
        below = (
            (here - blend(table, (cell - 1) * stride, stencil, offsets, weights))
            * mesh.inverse[first + cell - 1]
            * rate
        )
    return (here + share * rise, below, above) if rate > 0 else (here + share * rise, above, below)


@inline
def descend(
    function: int, z: Array, part: int, slot: int, out: int,
    mesh: Mesh, table: Array, axis: int, stencil: int, offsets: Array, weights: Array,
    origin: float, rate: float, tilt: float, low: float, high: float, u: float, step: float,
) -> tuple[float, float, float]:  # fmt: skip
    """Minimise cost(u) + tilt u + table(origin + rate u) on [low, high], starting at u.

    Returns the best u, its value and its cost. The value is NaN where slopes cannot be trusted.
    """
    knots, inverse = mesh.knots, mesh.inverse
    first, count, even = mesh.axes[axis, 0], mesh.axes[axis, 1], mesh.axes[axis, 3]
    span = high - low if high - low < np.inf else 1.0 + abs(u)
    a = b = best = u
    fa = fb = least = best_cost = np.inf
    ga = gb = 0.0  # the slopes at the bracket's ends; zero until that end is found
    for turn in range(200):
        z[slot] = u
        call(function, z, part)
        ahead, left, right = along(mesh, table, axis, stencil, offsets, weights, origin + rate * u, rate)
        cost, slope = z[out], z[out + 1] + tilt
        f, left, right = cost + ahead + tilt * u, left + slope, right + slope
        if not abs(f) < np.inf or np.isnan(left + right):
            if low < u < high or low == high or f == -np.inf:
                return u, np.nan, cost
            f = f if abs(f) < np.inf else np.inf
            left = right = -np.inf if u == low else np.inf
        flat = FLAT * abs(f) if f < np.inf else 0.0
        if right * span < -flat and u < high:
            a, fa, ga = u, f, right
        elif left * span > flat and u > low:
            b, fb, gb = u, f, left
        elif f <= least + flat:
            return u, f, cost
        else:
            break  # a higher local minimum: the table is not convex here
        if f < least:
            best, least, best_cost = u, f, cost
        if ga == 0 or gb == 0:
            if abs(u) > FAR and high - low == np.inf:
                break
            u = min(u + step, high) if gb == 0 else max(u - step, low)
            step *= 4
            inside_low, inside_high = (a, high) if gb == 0 else (low, b)
        else:
            # Convexity puts the minimum above the tangents' crossing, which is exact at a kink.
            crossing = a + (fa - fb + gb * (b - a)) / (gb - ga)
            gap = min(least - fa - ga * (crossing - a), min(-ga, gb) * (b - a))
            if (gap <= 1e-2 * flat and turn % 2 == 0) or b - a <= 1e-14 * (span + abs(a)):
                break
            u = crossing if turn % 2 else a - ga * (b - a) / (gb - ga)
            if not a < u < b:
                if gap <= flat:
                    break
                u = (a + b) / 2
            inside_low, inside_high = a, b
        if rate != 0 and low < u < high:
            # Try knots first: the answer is either at one, or in a cell where all is smooth.
            cell, share = locate(knots, inverse, first, count, even, origin + rate * u)
            near = cell + 1 if share > 0.5 else cell
            for knot in (near, 2 * cell + 1 - near):
                at = (knots[first + knot] - origin) / rate
                margin = 4 * AT_KNOT / abs(rate * inverse[first + cell])
                if inside_low + margin < at < inside_high - margin and -1 < share < 2:
                    u = at
                    break
    return best, least, best_cost
