"""A tensor grid of states, with multilinear interpolation that continues linearly past its edges."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..jit import inline, no_allocation
from ..model.expression import Array

AT_KNOT = 1e-9


class Mesh(NamedTuple):
    """A lattice for kernels. `axes` has a row (first knot, knots, stride, is uniform) for each state."""

    knots: Array
    inverse: Array
    axes: Array


class Lattice:
    def __init__(self, axes: Sequence[Array]) -> None:
        self.axes = list(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = int(np.prod(self.shape))
        self.lower, self.upper = np.array([a[0] for a in axes]), np.array([a[-1] for a in axes])
        rows, first, stride = [], 0, self.size
        for axis in axes:
            stride //= len(axis)
            even = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= 1e-6 * (axis[1] - axis[0])
            rows.append((first, len(axis), stride, even))
            first += len(axis)
        inverse = np.concatenate([np.r_[1 / np.diff(axis), 0.0] for axis in axes])
        self.mesh = Mesh(np.concatenate(axes), inverse, np.array(rows, dtype=np.int64))

    @cached_property
    def points(self) -> Array:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(self.size, -1)

    def interpolate(self, table: Array, points: Array) -> Array:
        out = np.empty(len(points))
        _interpolate(self.mesh, table, np.ascontiguousarray(points, dtype=float), out, *scratch(len(self.axes)))
        return out

    def beyond(self, points: Array) -> Array:
        """Which points lie outside, by more than rounding."""
        slack = 1e-7 * (self.upper - self.lower)
        return ((points < self.lower - slack) | (points > self.upper + slack)).any(axis=-1)

    def covers(self, lower: Array, upper: Array) -> bool:
        return bool((self.lower <= lower).all() and (self.upper >= upper).all())

    def thinned(self, step: float, keep: Array) -> "Lattice":
        """About every `step`th knot, on the axes that are not marked in `keep`."""
        axes = []
        for axis, kept, row in zip(self.axes, keep, self.mesh.axes):
            count = len(axis) if kept else max(min(len(axis), 3), int((len(axis) - 1) / step) + 1)
            picks = np.rint(np.linspace(0, len(axis) - 1, count)).astype(int)
            axes.append(np.linspace(axis[0], axis[-1], count) if row[3] else axis[picks])
        return Lattice(axes)

    def is_convex(self, tables: Array, axis: int) -> bool:
        """Whether a local search along `axis` can miss no more than 1e-8 of the tables' size."""
        fall, size = _concavity(self.mesh, tables.reshape(-1), axis)
        return fall * (self.upper[axis] - self.lower[axis]) <= 1e-8 * size

    def concave_knots(self, table: Array, axis: int) -> Array:
        """Where the slope along `axis` falls, on any line, by more than rounding."""
        knots = self.axes[axis]
        slopes = np.diff(np.moveaxis(table.reshape(self.shape), axis, -1)) / np.diff(knots)
        falls = -np.diff(slopes).reshape(-1, len(knots) - 2).min(axis=0) * (knots[-1] - knots[0])
        return knots[1:-1][falls > 1e-9 * np.abs(table).max()]

    def convexified(self, tables: Array, axis: int) -> Array:
        """Each table's lower convex envelope along `axis`."""
        out = tables.copy()
        _envelope(self.mesh, out.reshape(-1), axis, np.empty(self.shape[axis], np.int64))
        return out


def scratch(dimensions: int) -> tuple[Array, Array]:
    return np.empty(2**dimensions, np.int64), np.empty(2**dimensions)


@inline
def locate(knots: Array, inverse: Array, first: int, count: int, even: int, y: float) -> tuple[int, float]:
    """The cell that holds y, and y's share of the way across it."""
    if even:
        cell = int(max(0.0, min((y - knots[first]) * inverse[first] + AT_KNOT, count - 2.0)))
    else:
        cell, end = 0, count - 1
        while end - cell > 1:
            middle = (cell + end) >> 1
            if (y - knots[first + middle]) * inverse[first + middle] >= -AT_KNOT:
                cell = middle
            else:
                end = middle
    return cell, (y - knots[first + cell]) * inverse[first + cell]


@inline
def corners(mesh: Mesh, y: Array, start: int, step: int, skip: int, offsets: Array, weights: Array) -> int:
    """Fill the interpolation stencil of y[start::step], over every axis but `skip`. Returns its length."""
    offsets[0], weights[0], count = 0, 1.0, 1
    for axis in range(len(mesh.axes)):
        if axis != skip:
            stride = mesh.axes[axis, 2]
            cell, share = locate(
                mesh.knots,
                mesh.inverse,
                mesh.axes[axis, 0],
                mesh.axes[axis, 1],
                mesh.axes[axis, 3],
                y[start + axis * step],
            )
            for k in range(count):
                offsets[k] += cell * stride
                offsets[count + k], weights[count + k] = offsets[k] + stride, weights[k] * share
                weights[k] *= 1 - share
            count *= 2
    return count


@inline
def blend(table: Array, shift: int, count: int, offsets: Array, weights: Array) -> float:
    if count == 1:
        return table[shift]
    total = 0.0
    for k in range(count):
        total += weights[k] * table[shift + offsets[k]]
    return total


@no_allocation
def _interpolate(mesh: Mesh, table: Array, points: Array, out: Array, offsets: Array, weights: Array) -> None:
    for i in range(len(points)):
        out[i] = blend(table, 0, corners(mesh, points[i], 0, 1, -1, offsets, weights), offsets, weights)


@no_allocation
def _concavity(mesh: Mesh, table: Array, axis: int) -> tuple[float, float]:
    """The largest fall in slope along any line of the axis, and the largest entry."""
    fall = size = 0.0
    first, count, stride = mesh.axes[axis, 0], mesh.axes[axis, 1], mesh.axes[axis, 2]
    for block in range(0, len(table), count * stride):
        for start in range(block, block + stride):
            steepest = -np.inf
            for k in range(count - 1):
                slope = (table[start + (k + 1) * stride] - table[start + k * stride]) * mesh.inverse[first + k]
                steepest = max(steepest, slope)
                fall, size = max(fall, steepest - slope), max(size, abs(table[start + k * stride]))
    return fall, size


@no_allocation
def _envelope(mesh: Mesh, table: Array, axis: int, hull: Array) -> None:
    first, count, stride = mesh.axes[axis, 0], mesh.axes[axis, 1], mesh.axes[axis, 2]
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
