"""A cost-to-go on a lattice, as a search reads it, with the states that have no feasible policy.

Such an *infeasible* state is stored as BIG_M times its *shortfall*: the least violation of a
constraint that it leads to, discounted. A next state is feasible only if every knot that it is
interpolated from is. Elsewhere it scores the interpolated shortfall, which leads a search back.

Invariant: `Table.values` is finite everywhere, and equals the cost-to-go at every feasible knot.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline, no_allocation, part
from .lattice import AT_KNOT, Lattice, Mesh, Stencil, locate, new_stencil

BIG_M = 1e100
INFEASIBLE = 1e60  # a cost of this or more marks infeasibility
LEAST_SHORTFALL = 1e-30  # keeps every score above INFEASIBLE; it is also that of an infinite cost, such as -log 0
# A constraint may be missed by this share of its own terms' size, through rounding.
SLACK = 1e-10
ONE_PIECE, NO_PIECES = np.array([-np.inf, np.inf]), np.empty(0)


class Table(NamedTuple):
    """`values` is convex along the search's axis between consecutive `edges`, of which there are none
    if it has too many pieces. `convex` says that it is convex wherever the controls lead.

    `shortfalls` is empty if no knot is infeasible. Otherwise `first` and `last` hold, at the start of
    each line of knots along the axis, the ends of that line's feasible run.
    """

    values: Array
    edges: Array
    convex: bool
    shortfalls: Array
    first: Array
    last: Array
    slack: float


def split_infeasible(lattice: Lattice, costs: Array, axis: int) -> tuple[Table, bool]:
    """The table with nothing known of its shape, and whether each line's feasible knots form one run."""
    if costs.max() < INFEASIBLE:
        return Table(costs, NO_PIECES, False, NO_PIECES, NO_PIECES, NO_PIECES, SLACK), True
    shortfalls = np.where(costs >= INFEASIBLE, costs / BIG_M, 0.0)
    ends = np.empty((2, len(costs)))
    table = Table(np.where(costs >= INFEASIBLE, 0.0, costs), NO_PIECES, False, shortfalls, ends[0], ends[1], SLACK)
    return table, _extend_runs(lattice.mesh, table, axis)


def read_at(lattice: Lattice, table: Table, origins: Array, points: Array) -> Array:
    """`read` for rows of states and of next states."""
    if not len(table.shortfalls):
        return lattice.interpolate(table.values, points)
    out = np.empty(len(points))
    _read_rows(lattice.mesh, table, np.hstack([origins, points]), new_stencil(points.shape[1]), out)
    return out


def snapped(lattice: Lattice, slack: float, origins: Array, points: Array) -> Array:
    """The points, with each coordinate that `read` would take for a knot moved onto it."""
    points = points.copy()
    for k, knots in enumerate(lattice.axes):
        y = points[:, k]
        after = knots.searchsorted(y).clip(1, len(knots) - 1)
        left, right = knots[after - 1], knots[after]
        knot = np.where(y - left < right - y, left, right)
        near = AT_KNOT * (right - left) + slack * (np.abs(origins[:, k]) + np.abs(y))
        points[:, k] = np.where(np.abs(y - knot) <= 2 * near, knot, y)
    return points


@inline
def score(violation: float) -> float:
    """The cost of an infeasible decision: above any real one, and lower where it misses by less."""
    return BIG_M * min(max(violation, LEAST_SHORTFALL), 1 / LEAST_SHORTFALL)


@part
def read(mesh: Mesh, table: Table, z: Array, start: int, stencil: Stencil) -> float:
    """The value, or the shortfall's score, at the next state z[start:] that follows the state z[:].

    A point within rounding of a knot is on it.
    """
    offsets, weights = stencil
    offsets[0], weights[0], count = 0, 1.0, 1
    for axis in range(len(mesh.axes)):
        y, stride = z[start + axis], mesh.axes[axis].stride
        cell, share = locate(mesh, axis, y)
        near = AT_KNOT + table.slack * (abs(z[axis]) + abs(y)) * mesh.inverse[mesh.axes[axis].first + cell]
        knot = 1.0 if share > 0.5 else 0.0
        share = knot if abs(share - knot) < near else share
        for k in range(count):
            offsets[k] += cell * stride
            offsets[count + k], weights[count + k] = offsets[k] + stride, weights[k] * share
            weights[k] *= 1 - share
        count *= 2
    value = shortfall = 0.0
    for k in range(count):
        value += weights[k] * table.values[offsets[k]]
        shortfall += abs(weights[k]) * table.shortfalls[offsets[k]]
    return score(shortfall) if shortfall > 0 else value


@no_allocation
def _read_rows(mesh: Mesh, table: Table, rows: Array, stencil: Stencil, out: Array) -> None:
    for i in range(len(rows)):
        out[i] = read(mesh, table, rows[i], len(mesh.axes), stencil)


@inline
def feasible_run(table: Table, stencil: Stencil, count: int) -> tuple[float, float]:
    """The part of the axis that is feasible on every line of the stencil. It may be empty."""
    low, high = -np.inf, np.inf
    for k in range(count):
        if abs(stencil.weights[k]) > AT_KNOT:
            low, high = max(low, table.first[stencil.offsets[k]]), min(high, table.last[stencil.offsets[k]])
    return low, high


@no_allocation
def _extend_runs(mesh: Mesh, table: Table, axis: int) -> bool:
    """Find each line's feasible run, and continue its values linearly past both ends, which adds no bend."""
    first, count, stride = mesh.axes[axis].first, mesh.axes[axis].count, mesh.axes[axis].stride
    x, unbroken = mesh.knots[first : first + count], True
    for block in range(0, len(table.values), count * stride):
        for start in range(block, block + stride):
            y, a, b, feasible = table.values[start : start + count * stride : stride], count, -1, 0
            for k in range(count):
                if table.shortfalls[start + k * stride] == 0:
                    a, b, feasible = min(a, k), k, feasible + 1
            if not feasible:
                table.first[start], table.last[start] = np.inf, -np.inf
                continue
            unbroken &= feasible == b - a + 1
            table.first[start], table.last[start] = x[a] if a else -np.inf, x[b] if b < count - 1 else np.inf
            for k in range(a):
                y[k] = y[a] + ((y[a + 1] - y[a]) * (x[k] - x[a]) / (x[a + 1] - x[a]) if b > a else 0.0)
            for k in range(b + 1, count):
                y[k] = y[b] + ((y[b] - y[b - 1]) * (x[k] - x[b]) / (x[b] - x[b - 1]) if b > a else 0.0)
    return unbroken
