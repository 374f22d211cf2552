"""The Markov chain that fixed decisions make of the grid, and its discounted cost."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...model.model import Model
from ...search.lattice import Lattice, new_stencil
from ...search.table import BIG_M, INFEASIBLE, LEAST_SHORTFALL
from . import krylov

_FACTORISABLE = 50_000  # unknowns


class Moves(NamedTuple):
    """One node's decisions: the cost, states by atoms, and where each leads.

    `stencil`, a sparse cases-by-points matrix, replaces multilinear interpolation where it is given.
    """

    cost: Array
    next: Array
    stencil: Any = None

    def values(self, lattice: Lattice, table: Array) -> Array:
        if self.stencil is not None:
            return self.cost + (self.stencil @ table).reshape(self.cost.shape)
        return self.cost + lattice.interpolate(table, self.next.reshape(self.cost.size, -1)).reshape(self.cost.shape)


def continuation(model: Model, values: Array, node: int) -> Array:
    """The discounted expected cost-to-go of leaving `node` at each grid point.

    A point that is infeasible for any successor is infeasible, however unlikely that successor.
    """
    successors = model.graph.successors[node]
    parts = [model.discount * chance * values[successor] for successor, chance in successors.items()]
    table = sum(parts[1:], parts[0]) if parts else np.zeros(values.shape[1])
    if table.max() > LEAST_SHORTFALL * INFEASIBLE:
        worst = values[list(successors)].max(axis=0)
        table = np.where(worst >= INFEASIBLE, np.maximum(model.discount * worst, LEAST_SHORTFALL * BIG_M), table)
    return table


def assemble(
    model: Model, lattice: Lattice, moves: Sequence[Moves], chances: Sequence[Array]
) -> tuple[krylov.System, Array]:
    """The chain, and the expected cost of one stage at each node and point."""
    points, corners, size = lattice.size, 2 ** len(lattice.shape), len(moves) * lattice.size
    room = sum(points * min(points, m.cost.shape[1] * corners) if m.stencil is None else m.stencil.nnz for m in moves)
    starts, cost = np.zeros(size + 1, dtype=np.int64), np.empty(size)
    columns, entries = np.empty(room, dtype=np.uint32), np.empty(room)
    for node, (move, weights) in enumerate(zip(moves, chances)):
        first, last = node * points, (node + 1) * points
        rows = krylov.Rows(starts[first : last + 1], columns, entries, cost[first:last])
        weights = np.broadcast_to(weights, move.cost.shape)
        if move.stencil is None:
            slots, stencil = np.full(points, -1), new_stencil(len(lattice.shape))
            krylov.assemble(lattice.mesh, move.next.ravel(), move.cost, weights, slots, stencil, rows)
            continue
        from scipy import sparse

        cases = np.arange(weights.size + 1)
        matrix = sparse.csr_array((weights.ravel(), cases[:-1], cases[:: weights.shape[1]])) @ move.stencil
        rows.starts[:], rows.costs[:] = rows.starts[0] + matrix.indptr, (weights * move.cost).sum(axis=1)
        filled = slice(rows.starts[0], rows.starts[-1])
        columns[filled], entries[filled] = matrix.indices, matrix.data
    edge_starts, targets, edge_chances = model.graph.edges
    return krylov.System(starts, columns, entries, edge_starts, targets, model.discount * edge_chances), cost


def rescale(system: krylov.System, scales: Array) -> Array:
    """Change the chain, in place, to act on W / scales. Returns the scale of every node and point."""
    units, filled = np.tile(scales, len(system.edge_starts) - 1), system.starts[-1]
    system.chances[:filled] *= scales[system.columns[:filled]] / np.repeat(units, np.diff(system.starts))
    return units


def chain_cost(
    model: Model,
    lattice: Lattice,
    moves: Sequence[Moves],
    chances: Sequence[Array],
    start: Array,
    tolerance: float,
    scales: Array | None = None,
) -> Array | None:
    """W, nodes by points, when these decisions are kept for ever. None if the equation was not solved.

    With `scales`, one for each point, the tolerance is on W / scales.
    """
    system, cost = assemble(model, lattice, moves, chances)
    values, small, units = start.flatten(), start.size <= _FACTORISABLE, np.ones(1)
    if scales is not None:
        units = rescale(system, scales)
        cost, values = cost / units, values / units
    direct = small and model.endless  # without a discount, a small change is no sign of convergence
    if direct or not krylov.solve(system, cost, values, lattice.size, tolerance, krylov.FEW_CYCLES if small else 200):
        values = _factorised(system, cost, lattice.size) if small else values * np.nan
    values = values * units
    return values.reshape(start.shape) if np.abs(values).max() < INFEASIBLE else None


def _factorised(system: krylov.System, cost: Array, points: int) -> Array:
    from scipy import sparse

    size, filled = len(cost), system.starts[-1]
    shift = np.repeat(np.arange(size) // points * points, np.diff(system.starts))
    within = sparse.csr_array((system.chances[:filled], system.columns[:filled] + shift, system.starts), (size, size))
    graph = sparse.csr_array((system.edge_weights, system.edge_targets, system.edge_starts), (size // points,) * 2)
    matrix = sparse.eye_array(size) - within @ sparse.kron(graph, sparse.eye_array(points))
    try:
        return sparse.linalg.splu(matrix.tocsc()).solve(cost)
    except RuntimeError:
        return cost * np.nan


def at_start(model: Model, lattice: Lattice, costs: Array) -> float:
    """The objective at the initial state, in the problem's sense."""
    start = model.states.initial[None]
    return float(model.sign * sum(p * lattice.interpolate(costs[n], start)[0] for n, p in model.graph.starts.items()))
