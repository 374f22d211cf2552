"""A tensor grid of states, with multilinear interpolation that continues linearly past its edges.

A *knot* is a grid value on one axis, a *cell* lies between two knots, and a *table* holds one number
for each grid point, the last axis varying fastest.

Invariant: a stencil's weights sum to 1, and are nonnegative for a point inside the lattice.
"""

from collections.abc import Sequence
from functools import cached_property
from operator import le
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline, no_allocation

AT_KNOT = 1e-9  # a point within this share of a cell from a knot is on it
_JUST_BEFORE = 1e-6  # the most of a cell by which such a point may lie before the cell that it is given
_EVEN = 1e-6  # knots within this share of a cell from even spacing are located by division
ON_EDGE = 1e-5  # a point no more than this share of the outermost cell outside is not extrapolated
# A local search may miss this share of the table's own value, which is less than iteration leaves in it.
_NEGLIGIBLE_BEND = 1e-8

_AXIS = np.dtype([(name, np.int64) for name in ("first", "count", "stride", "even")])


class Mesh(NamedTuple):
    """A lattice for kernels: all knots end to end, 1 / each cell's width, and where each axis lies in them."""

    knots: Array
    inverse: Array
    axes: Array


class Stencil(NamedTuple):
    """Room for the places in a table that one point is interpolated from, and their weights."""

    offsets: Array
    weights: Array


def new_stencil(dimensions: int) -> Stencil:
    return Stencil(np.empty(2**dimensions, np.int64), np.empty(2**dimensions))


class Lattice:
    def __init__(self, axes: Sequence[Array]) -> None:
        self.axes = list(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = int(np.prod(self.shape))
        self.lower, self.upper = np.array([a[0] for a in axes]), np.array([a[-1] for a in axes])
        rows, inverses, first, stride = [], [], 0, self.size
        for axis in axes:
            stride //= len(axis)
            widths = axis[1:] - axis[:-1]
            even = np.abs(axis - axis[0] - np.arange(len(axis)) * widths[0]).max() <= _EVEN * widths[0]
            rows.append((first, len(axis), stride, even))
            inverses += [1 / widths, [0.0]]
            first += len(axis)
        self.mesh = Mesh(np.concatenate(axes), np.concatenate(inverses), np.array(rows, dtype=_AXIS))
        self.magnitude = float(np.abs(self.mesh.knots).max())

    @cached_property
    def points(self) -> Array:
        points = np.empty((*self.shape, len(self.axes)))
        for k, axis in enumerate(self.axes):
            points[..., k] = axis.reshape(-1, *[1] * (len(self.axes) - k - 1))
        return points.reshape(self.size, -1)

    @cached_property
    def edge_cells(self) -> Array:
        """The widths of each axis's first cell, then of its last."""
        return np.array([[a[1] - a[0] for a in self.axes], [a[-1] - a[-2] for a in self.axes]])

    def interpolate(self, table: Array, points: Array) -> Array:
        out = np.empty(len(points))
        _interpolate(self.mesh, table, np.ascontiguousarray(points, dtype=float), out, new_stencil(len(self.axes)))
        return out

    def interpolate_curved(self, table: Array, points: Array) -> Array:
        """On one axis, for a table or rows of them. A chord bends by the lesser curvature beside it, to stay convex."""
        knots, x = self.axes[0], points[:, 0]
        widths = knots[1:] - knots[:-1]
        slopes, curvatures = (table[..., 1:] - table[..., :-1]) / widths, np.empty(table.shape)
        curvatures[..., 1:-1] = (slopes[..., 1:] - slopes[..., :-1]) / (widths[1:] + widths[:-1])
        curvatures[..., 0], curvatures[..., -1] = curvatures[..., 1], curvatures[..., -2]
        bends = np.maximum(np.minimum(curvatures[..., 1:], curvatures[..., :-1]), 0.0)
        cells = knots[1:-1].searchsorted(x)
        before, after = x - knots[cells], knots[cells + 1] - x
        return table[..., cells] + before * slopes[..., cells] - bends[..., cells] * np.maximum(before * after, 0.0)

    def spread(self, points: Array, masses: Array) -> Array:
        """Interpolation's transpose: each point's mass shared among the grid points around it."""
        return self.spread_apart(points, masses, 1)

    def spread_apart(self, points: Array, masses: Array, kinds: int) -> Array:
        """As `spread`, with point i in column i % kinds of the table. Further entries of a point are not read."""
        table, given = np.zeros(self.size * kinds), np.ascontiguousarray(points, dtype=float)
        _spread(self.mesh, table, given, masses, kinds, new_stencil(len(self.axes)), np.empty(len(self.axes)))
        return table

    def beyond(self, points: Array) -> Array:
        """Which points lie outside, by more than rounding."""
        return np.asarray(((points < self._outer[0]) | (points > self._outer[1])).any(axis=-1))

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        return self.lower - ON_EDGE * self.edge_cells[0], self.upper + ON_EDGE * self.edge_cells[1]

    def covers(self, lower: Array, upper: Array) -> bool:
        return all(map(le, self.lower.tolist(), lower.tolist())) and all(map(le, upper.tolist(), self.upper.tolist()))

    def thinned(self, step: float, keep: Array) -> "Lattice":
        """About every `step`th knot, on the axes that are not marked in `keep`."""
        axes = []
        for axis, kept, even in zip(self.axes, keep, self.mesh.axes["even"]):
            count = max(min(len(axis), 3), int((len(axis) - 1) / step) + 1)
            picks = np.rint(np.linspace(0, len(axis) - 1, count)).astype(int)
            axes.append(axis if kept else np.linspace(axis[0], axis[-1], count) if even else axis[picks])
        return Lattice(axes)

    def concave_knots(self, tables: Array, axis: int) -> Array:
        """Where the slope along `axis` falls, on any line, by enough to mislead a local search."""
        marks = np.zeros(self.shape[axis], dtype=bool)
        mark_concave(self.mesh, tables.reshape(-1), axis, marks)
        return self.axes[axis][marks]

    def is_convex(self, tables: Array, axis: int) -> bool:
        return not len(self.concave_knots(tables, axis))

    def convexified(self, tables: Array, axis: int) -> Array:
        """Each table's lower convex envelope along `axis`."""
        out = tables.copy()
        envelope(self.mesh, out.reshape(-1), axis, np.empty(self.shape[axis], np.int64))
        return out


@inline
def locate(mesh: Mesh, axis: int, y: float) -> tuple[int, float]:
    """The cell that holds y, and y's share of the way across it."""
    knots, inverse, first, count = mesh.knots, mesh.inverse, mesh.axes[axis].first, mesh.axes[axis].count
    if mesh.axes[axis].even:
        cell = int(max(0.0, min((y - knots[first]) * inverse[first] + AT_KNOT, count - 2.0)))
    else:
        cell, left = 0, count - 1
        while left > 1:
            half = left >> 1
            cell += half if knots[np.uint64(first + cell + half)] <= y else 0
            left -= half
        if cell < count - 2 and (knots[first + cell + 1] - y) * inverse[first + cell] <= AT_KNOT:
            # Just short of a knot; unless the next cell is so small that this would be far outside it.
            cell += (knots[first + cell + 1] - y) * inverse[first + cell + 1] <= _JUST_BEFORE
    return cell, (y - knots[first + cell]) * inverse[first + cell]


@inline
def corners(mesh: Mesh, y: Array, start: int, step: int, skip: int, stencil: Stencil) -> int:
    """Fill the stencil of the point y[start::step], over every axis but `skip`. Returns its length."""
    offsets, weights = stencil
    offsets[0], weights[0], count = 0, 1.0, 1
    for axis in range(len(mesh.axes)):
        if axis != skip:
            stride = mesh.axes[axis].stride
            cell, share = locate(mesh, axis, y[start + axis * step])
            for k in range(count):
                offsets[k] += cell * stride
                offsets[count + k], weights[count + k] = offsets[k] + stride, weights[k] * share
                weights[k] *= 1 - share
            count *= 2
    return count


@inline
def blend(table: Array, shift: int, stencil: Stencil, count: int) -> float:
    """The table, `shift` places on, interpolated with the stencil's first `count` entries."""
    if count == 1:
        return table[shift]
    total = 0.0
    for k in range(count):
        total += stencil.weights[k] * table[shift + stencil.offsets[k]]
    return total


@no_allocation
def _interpolate(mesh: Mesh, table: Array, points: Array, out: Array, stencil: Stencil) -> None:
    for i in range(len(points)):
        out[i] = blend(table, 0, stencil, corners(mesh, points[i], 0, 1, -1, stencil))


@no_allocation
def _spread(
    mesh: Mesh, table: Array, points: Array, masses: Array, kinds: int, stencil: Stencil, inside: Array
) -> None:
    kind = -1
    for i in range(len(points)):
        kind = kind + 1 if kind + 1 < kinds else 0
        if masses[i] == 0:
            continue
        for k in range(len(inside)):
            first = mesh.axes[k].first
            inside[k] = min(max(points[i, k], mesh.knots[first]), mesh.knots[first + mesh.axes[k].count - 1])
        for k in range(corners(mesh, inside, 0, 1, -1, stencil)):
            if stencil.weights[k] > AT_KNOT:
                table[stencil.offsets[k] * kinds + kind] += masses[i] * stencil.weights[k]


@inline
def _misleads(x: Array, y: Array, inverse: Array, backward: bool) -> bool:
    """Whether the line, read one way, falls below one of its own tangents by a share of its value."""
    cells, steepest, missed, size = len(x) - 1, -np.inf, 0.0, 0.0
    for turn in range(cells):
        k = cells - 1 - turn if backward else turn
        slope = (y[k] - y[k + 1] if backward else y[k + 1] - y[k]) * inverse[k]
        if slope >= steepest:
            steepest, missed, size = slope, 0.0, max(abs(y[k]), abs(y[k + 1]))
        else:
            missed += (steepest - slope) * (x[k + 1] - x[k])
            if missed > _NEGLIGIBLE_BEND * max(size, abs(y[k]), abs(y[k + 1])):
                return True
    return False


@no_allocation
def mark_concave(mesh: Mesh, table: Array, axis: int, marks: Array) -> None:
    first, count, stride = mesh.axes[axis].first, mesh.axes[axis].count, mesh.axes[axis].stride
    x, inverse = mesh.knots[first : first + count], mesh.inverse[first : first + count]
    for block in range(0, len(table), count * stride):
        for start in range(block, block + stride):
            y = table[start : start + count * stride : stride]
            if _misleads(x, y, inverse, False) or _misleads(x, y, inverse, True):
                for k in range(1, count - 1):
                    fall = (y[k] - y[k - 1]) * inverse[k - 1] - (y[k + 1] - y[k]) * inverse[k]
                    marks[k] |= fall * (x[-1] - x[0]) > 0.1 * _NEGLIGIBLE_BEND * abs(y[k])


@no_allocation
def envelope(mesh: Mesh, table: Array, axis: int, hull: Array) -> None:
    first, count, stride = mesh.axes[axis].first, mesh.axes[axis].count, mesh.axes[axis].stride
    x = mesh.knots[first : first + count]
    for block in range(0, len(table), count * stride):
        for start in range(block, block + stride):
            y, size = table[start : start + count * stride : stride], 0
            for k in range(count):
                while size > 1:
                    a, b = hull[size - 2], hull[size - 1]
                    if (y[b] - y[a]) * (x[k] - x[a]) <= (y[k] - y[a]) * (x[b] - x[a]):
                        break
                    size -= 1
                hull[size], size = k, size + 1
            for h in range(size - 1):
                a, b = hull[h], hull[h + 1]
                for k in range(a + 1, b):
                    y[k] = y[a] + (y[b] - y[a]) * (x[k] - x[a]) / (x[b] - x[a])
