"""Transition tables: rows of chances over the points of a lattice.

Sharing an arrival between the knots beside it keeps its mean, but adds variance, and does so again at every stage.
So a row's arrivals are first drawn toward their mean, by just as much as the sharing will spread them.

Algorithm: the variance after sharing is convex and piecewise linear in the factor that draws them in, so Newton's
method falls to it from 1. Where the knots are too far apart for any factor, the row has the least variance there is.

Invariant: chances are never negative, so the Bellman operator stays monotone and keeps convexity.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ....arrays import Array
from ....jit import no_allocation
from ....search.lattice import Lattice, Mesh, locate, new_stencil
from .. import krylov

_MOST_STEPS = 12
_NO_CHANCE = 1e-11  # what rounding leaves on the neighbour of a knot that is hit exactly
_MATCHED = 1e-7  # of the variance: far below what the knots leave in the higher moments


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    starts: Array
    columns: Array
    entries: Array

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        rows = matrix.tocsr()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data)

    def scipy(self, width: int) -> Any:
        from scipy import sparse

        return sparse.csr_array((self.entries, self.columns, self.starts), (len(self.starts) - 1, width))


def interpolation(lattice: Lattice, points: Array, chances: Array) -> Sparse:
    """Row i reads a table at the points of row i of `chances`, rows by atoms, and weighs them."""
    (count, atoms), corners = chances.shape, 2 ** len(lattice.shape)
    room = count * min(lattice.size, atoms * corners)
    rows = krylov.Rows(np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room), np.empty(count))
    weights, slots = np.broadcast_to(chances, chances.shape), np.full(lattice.size, -1)
    stencil = new_stencil(len(lattice.shape))
    krylov.assemble(lattice.mesh, points.ravel(), np.zeros(chances.shape), weights, slots, stencil, rows)
    return Sparse(rows.starts, rows.columns[: rows.starts[-1]], rows.chances[: rows.starts[-1]])


def drawn_in(lattice: Lattice, arrivals: Array, chances: Array) -> Array:
    """`arrivals`, rows by atoms by axes, moved so that on the knots each row has their mean and variance."""
    moved = np.ascontiguousarray(arrivals.clip(lattice.lower, lattice.upper))
    _draw_in(lattice.mesh, moved, np.array(chances))
    return moved


def transitions(lattice: Lattice, arrivals: Array, chances: Array) -> Sparse:
    """A row of chances over the lattice's points for each row of `arrivals`."""
    return interpolation(lattice, drawn_in(lattice, arrivals, chances), np.broadcast_to(chances, arrivals.shape[:2]))


@no_allocation
def _draw_in(mesh: Mesh, arrivals: Array, chances: Array) -> None:
    for row in range(len(arrivals)):
        for axis in range(arrivals.shape[2]):
            points, first = arrivals[row, :, axis], mesh.axes[axis].first
            mean, variance, factor = 0.0, 0.0, 1.0
            for k in range(len(points)):
                mean += chances[k] * points[k]
            for k in range(len(points)):
                variance += chances[k] * (points[k] - mean) ** 2
            for _ in range(_MOST_STEPS):
                excess, slope = -variance, 0.0
                for k in range(len(points)):
                    away = points[k] - mean
                    cell = first + locate(mesh, axis, mean + factor * away)[0]
                    left, right = mesh.knots[cell] - mean, mesh.knots[cell + 1] - mean
                    excess += chances[k] * (factor * away * (left + right) - left * right)
                    slope += chances[k] * away * (left + right)
                if excess <= _MATCHED * variance:
                    break
                factor = max(factor - excess / slope, 0.0) if slope > _MATCHED * variance else 0.0
                if factor == 0:
                    break
            for k in range(len(points) * (factor < 1)):
                points[k] = mean + factor * (points[k] - mean)


class Average:
    """From V, other states by cases, to W, other states by nodes: the Kronecker product of `factors`.

    A single factor has a row for each node, or where the chances vary with the state for each point.
    """

    def __init__(self, factors: Sequence[Sparse], nodes: int, cases: int) -> None:
        self.factors, self.nodes, self.cases = factors, nodes, cases

    @cached_property
    def matrix(self) -> Sparse:
        if len(self.factors) == 1:
            return self.factors[0]
        from scipy import sparse

        return Sparse.of(reduce(sparse.kron, map(sparse.csr_array, self._dense)))

    @cached_property
    def _dense(self) -> list[Array]:
        return [factor.scipy(len(factor.starts) - 1).toarray() for factor in self.factors]

    def _by_factor(self, tables: Sequence[Array], values: Array) -> Array:
        after = self.nodes
        for table in tables:
            after //= len(table)
            if after == 1:
                values = values.reshape(-1, len(table)) @ table.T
            else:
                values = table @ values.reshape(-1, len(table), after)
        return values.ravel()

    def __call__(self, values: Array) -> Array:
        if len(self.factors) > 1:
            return self._by_factor(self._dense, values)
        others = len(values) // self.cases
        out = np.empty(others * self.nodes)
        average(self.matrix, self.nodes, values, out, np.empty((self.cases + 1, others)))
        return out

    def spread(self, mass: Array) -> Array:
        """The transpose."""
        if len(self.factors) > 1:
            return self._by_factor([table.T for table in self._dense], mass)
        out = np.zeros(len(mass) // self.nodes * self.cases)
        _spread(self.matrix, self.nodes, self.cases, mass, out)
        return out

    def largest(self, values: Array) -> Array:
        """In place of the mean, the largest of the values that have a chance. None is negative."""
        others = len(values) // self.cases
        for k, factor in enumerate(self.factors):
            width = self.cases if len(self.factors) == 1 else len(factor.starts) - 1
            before = others * math.prod(len(earlier.starts) - 1 for earlier in self.factors[:k])
            given = values.reshape(before, width, -1)
            values = np.zeros((before, len(factor.starts) - 1, given.shape[2]))
            _largest(factor, given, values)
        return values.ravel()

    def whole(self, others: int) -> Any:
        """As one matrix, for so many other states."""
        from scipy import sparse

        size, part = others * self.nodes, self.matrix.scipy(self.cases)
        rows = sparse.vstack([part] * (size // part.shape[0]), format="csr")
        shifts = np.repeat(np.arange(size) // self.nodes * self.cases, np.diff(rows.indptr))
        return sparse.csr_array((rows.data, rows.indices + shifts, rows.indptr), (size, others * self.cases))


@no_allocation
def average(matrix: Sparse, nodes: int, values: Array, out: Array, room: Array) -> None:
    """`room` is the cases and one more, by the other states."""
    starts, columns, entries = matrix
    cases, others = len(room) - 1, room.shape[1]
    if len(starts) - 1 > nodes:
        for i in range(len(out)):
            total, first = 0.0, i // nodes * cases
            for e in range(starts[i], starts[i + 1]):
                total += entries[e] * values[first + columns[e]]
            out[i] = total
        return
    # With the case first, each entry adds one whole row, which vectorises.
    for i in range(others):
        for c in range(cases):
            room[c, i] = values[i * cases + c]
    sums = room[cases]
    for m in range(nodes):
        sums[:] = 0.0
        for e in range(starts[m], starts[m + 1]):
            row, weight = room[columns[e]], entries[e]
            for i in range(others):
                sums[i] += weight * row[i]
        for i in range(others):
            out[i * nodes + m] = sums[i]


@no_allocation
def _spread(matrix: Sparse, nodes: int, cases: int, mass: Array, out: Array) -> None:
    starts, columns, entries = matrix
    for i in range(len(mass)):
        if mass[i] != 0:
            row, first = i % (len(starts) - 1), i // nodes * cases
            for e in range(starts[row], starts[row + 1]):
                out[first + columns[e]] += entries[e] * mass[i]


@no_allocation
def _largest(matrix: Sparse, values: Array, out: Array) -> None:
    starts, columns, entries = matrix
    for i in range(len(values)):
        for row in range(len(starts) - 1):
            for e in range(starts[row], starts[row + 1]):
                for j in range(values.shape[2] * (entries[e] > _NO_CHANCE)):
                    out[i, row, j] = max(out[i, row, j], values[i, columns[e], j])
