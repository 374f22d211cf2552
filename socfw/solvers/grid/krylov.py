"""Kernels for a fixed policy's linear equation W = cost + discount * P W.

SciPy's GMRES, with the same preconditioner, makes a whole solve about a fifth slower (`make bench ARGS=krylov`):
its steps run in Python, and these systems need few steps of little work each.

Algorithm: one symmetric Gauss-Seidel sweep, up the states and down again, solves the equation exactly
when the state only rises or only falls. Otherwise restarted GMRES finds the W that a sweep leaves
unchanged, building an orthonormal basis by Arnoldi's method and triangularising by Givens rotations.

Invariant: after k steps, |goal[k]| is the norm of the change that a sweep would still make.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ...jit import no_allocation, summing
from ...search.lattice import Mesh, Stencil, corners

_RESTART = 20
FEW_CYCLES = 15  # of restarts, for a system that is small enough to factorise if they fail
_NO_WEIGHT = 1e-15  # an interpolation weight that is only rounding
_ROUNDING = 4e-14  # of |W|: a sweep cannot be expected to change it by less


class System(NamedTuple):
    """Row node * points + i holds the chances of each grid point after state i. Then the graph's edges."""

    starts: Array
    columns: Array
    chances: Array
    edge_starts: Array
    edge_targets: Array
    edge_weights: Array


class Rows(NamedTuple):
    """Where one node's rows go: its part of `System.starts`, all columns and chances, and its expected costs."""

    starts: Array
    columns: Array
    chances: Array
    costs: Array


class Space(NamedTuple):
    """Scratch: a table, the Krylov basis, its triangular matrix, the Givens rotations and the right-hand side."""

    ahead: Array
    basis: Array
    upper: Array
    rotations: Array
    goal: Array


def new_space(points: int, unknowns: int) -> Space:
    shapes: tuple[Any, ...] = points, (_RESTART + 1, unknowns), (_RESTART + 1, _RESTART), (_RESTART, 2), _RESTART + 1
    return Space(*map(np.empty, shapes))


@no_allocation
def assemble(
    mesh: Mesh, following: Array, costs: Array, chances: Array, slots: Array, stencil: Stencil, rows: Rows
) -> None:
    """One node's rows, merging the atoms that lead to the same grid point. Fills on from starts[0].

    `slots` remembers where in the current row each grid point's entry is.
    """
    (offsets, weights), (starts, columns, entries, expected) = stencil, rows
    filled, atoms, size = starts[0], costs.shape[1], len(mesh.axes)
    for i in range(len(costs)):
        begin, weighing, ahead, j = filled, chances[i], following[i * atoms * size :], 0
        while j < atoms:
            # Unsigned, to spare the check for a negative index.
            first, chance, j = j, weighing[np.uint64(j)], j + 1
            while size == 1 and j < atoms and ahead[np.uint64(j)] == ahead[np.uint64(first)]:
                chance, j = chance + weighing[np.uint64(j)], j + 1
            count = corners(mesh, ahead, first * size, 1, -1, stencil) if chance != 0 else 0
            for k in range(count):
                slot = slots[offsets[k]]
                if slot >= begin:
                    entries[slot] += chance * weights[k]
                elif abs(weights[k]) > _NO_WEIGHT:
                    slots[offsets[k]], columns[filled], entries[filled] = filled, offsets[k], chance * weights[k]
                    filled += 1
        starts[i + 1], expected[i] = filled, _dot(weighing, costs[i])


@no_allocation
def relax(system: System, cost: Array, weight: float, values: Array, ahead: Array) -> None:
    """One sweep, in place, on the equation with `weight` times the cost."""
    points = len(ahead)
    for node in range(len(system.edge_starts) - 2, -1, -1):
        base, stay = node * points, 0.0
        for i in range(points):
            ahead[i] = 0.0
        for e in range(system.edge_starts[node], system.edge_starts[node + 1]):
            target, move = system.edge_targets[e] * points, system.edge_weights[e]
            stay = move if target == base else stay
            for i in range(points):
                ahead[i] += move * values[target + i]
        for turn in range(2 * points if stay else points):
            i = turn if turn < points else 2 * points - 1 - turn
            total, own = weight * cost[base + i], 0.0
            for e in range(system.starts[base + i], system.starts[base + i + 1]):
                total += system.chances[e] * ahead[system.columns[e]]
                own = system.chances[e] if system.columns[e] == i else own
            change = (total - values[base + i]) / (1 - stay * min(own, 1.0))
            values[base + i] += change
            ahead[i] += stay * change


@summing
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing
def _mix(a: Array, keep: float, b: Array, add: float) -> None:
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


def solve(system: System, cost: Array, values: Array, points: int, tolerance: float, cycles: int) -> bool:
    """Improve `values` in place until a sweep changes none by more than `tolerance`."""
    return gmres(system, cost, values, new_space(points, len(values)), tolerance, cycles)


@no_allocation
def gmres(system: System, cost: Array, values: Array, space: Space, tolerance: float, cycles: int) -> bool:
    ahead, basis, upper, rotations, goal = space
    relax(system, cost, 1.0, values, ahead)
    for _ in range(cycles):
        change, size, scale = basis[0], 0.0, 0.0
        for i in range(len(values)):
            change[i] = values[i]
        relax(system, cost, 1.0, change, ahead)
        for i in range(len(values)):
            scale = max(scale, abs(change[i]))
            change[i] -= values[i]
            size = max(size, abs(change[i]))
        goal[0] = np.sqrt(_dot(change, change))
        if not goal[0] < np.inf:
            return False
        enough = max(tolerance, _ROUNDING * scale)
        if size <= enough:
            _mix(values, 1.0, change, 1.0)
            return True
        target, steps = 0.3 * goal[0] * enough / size, 0
        _mix(change, 1 / goal[0], change, 0.0)
        while steps < _RESTART and abs(goal[steps]) > target:
            k, fresh = steps, basis[steps + 1]
            for i in range(len(values)):
                fresh[i] = basis[k, i]
            relax(system, cost, 0.0, fresh, ahead)
            _mix(fresh, -1.0, basis[k], 1.0)
            for j in range(k + 1):
                upper[j, k] = _dot(fresh, basis[j])
                _mix(fresh, 1.0, basis[j], -upper[j, k])
            length = np.sqrt(_dot(fresh, fresh))
            _mix(fresh, 1 / max(length, TINY), fresh, 0.0)
            for j in range(k):
                a, b = upper[j, k], upper[j + 1, k]
                upper[j, k] = rotations[j, 0] * a + rotations[j, 1] * b
                upper[j + 1, k] = rotations[j, 0] * b - rotations[j, 1] * a
            radius = np.hypot(upper[k, k], length)
            rotations[k, 0], rotations[k, 1], upper[k, k] = upper[k, k] / radius, length / radius, radius
            goal[k], goal[k + 1] = rotations[k, 0] * goal[k], -rotations[k, 1] * goal[k]
            steps += 1
        for k in range(steps - 1, -1, -1):
            for j in range(k + 1, steps):
                goal[k] -= upper[k, j] * goal[j]
            goal[k] /= upper[k, k]
            _mix(values, 1.0, basis[k], goal[k])
    return False
