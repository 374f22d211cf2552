"""The Markov chain that fixed decisions make of the grid, and its discounted cost."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.expression import Array
from ...model.model import Model
from ...stage.lattice import Lattice, scratch
from . import krylov


class Moves(NamedTuple):
    """One node's decisions: the cost, states by atoms, and where each leads.

    `stencil`, a sparse lanes-by-points matrix, replaces multilinear interpolation where it is given.
    """

    cost: Array
    next: Array
    stencil: Any = None

    def values(self, lattice: Lattice, table: Array) -> Array:
        if self.stencil is not None:
            return self.cost + (self.stencil @ table).reshape(self.cost.shape)
        return self.cost + lattice.interpolate(table, self.next.reshape(self.cost.size, -1)).reshape(self.cost.shape)


def continuation(model: Model, values: Array, node: int) -> Array:
    """The discounted expected cost-to-go of leaving `node` at each grid point."""
    table = np.zeros(values.shape[1])
    for successor, chance in model.graph.successors[node].items():
        table += model.discount * chance * values[successor]
    return table


def chain_cost(
    model: Model, lattice: Lattice, moves: Sequence[Moves], chances: Sequence[Array], start: Array, tolerance: float
) -> Array | None:
    """W, nodes by points, when these decisions are kept for ever. None if the equation was not solved."""
    points, corners = lattice.size, 2 ** len(lattice.shape)
    room = sum(points * min(points, m.cost.shape[1] * corners) if m.stencil is None else m.stencil.nnz for m in moves)
    starts, cost = np.zeros(start.size + 1, dtype=np.int64), np.empty(start.size)
    columns, entries = np.empty(room, dtype=np.uint32), np.empty(room)
    for node, (move, weights) in enumerate(zip(moves, chances)):
        rows, own = starts[node * points : (node + 1) * points + 1], cost[node * points : (node + 1) * points]
        if move.stencil is None:
            krylov.assemble(
                lattice.mesh,
                move.next.ravel(),
                move.cost,
                np.broadcast_to(weights, move.cost.shape),
                np.full(points, -1),
                *scratch(len(lattice.shape)),
                rows,
                columns,
                entries,
                own,
            )
            continue
        from scipy import sparse

        weights = np.broadcast_to(weights, move.cost.shape)
        lanes = np.arange(weights.size + 1)
        matrix = sparse.csr_array((weights.ravel(), lanes[:-1], lanes[:: weights.shape[1]])) @ move.stencil
        rows[:], own[:] = rows[0] + matrix.indptr, (weights * move.cost).sum(axis=1)
        columns[rows[0] : rows[-1]], entries[rows[0] : rows[-1]] = matrix.indices, matrix.data
    edge_starts, targets, edge_chances = model.graph.edges
    system = krylov.System(starts, columns, entries, edge_starts, targets, model.discount * edge_chances)
    values, small = start.flatten(), start.size <= 50_000
    if not krylov.solve(system, cost, values, points, tolerance, 15 if small else 200):
        values = _factorised(system, cost, points) if small else values * np.nan
    return values.reshape(start.shape) if np.abs(values).max() < 1e60 else None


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
