"""The value of fixed decisions, whose equation is kept as two factors: average over the memory, then decide.

Their product would have a row for each point with an entry for most memories, at every node.

Algorithm: one sweep takes the nodes last first, and is exact but for the *returns*: nodes that it reads before it has
reached them. A cycle has one. GMRES finds the values at the returns that a sweep leaves unchanged.

Invariant: a sweep reads each node's successors either from this sweep, or from the returns that it was given.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....jit import kernel
from ....model.model import Model
from ....search.table import INFEASIBLE
from ....threads import one_blas_thread
from .tables import Average, Sparse, average

_RESTART, _CYCLES = 40, 4
_ROUNDING = 1e-13  # of |W|: a sweep cannot be expected to change it by less
_FACTORISABLE = 50_000


class Link(NamedTuple):
    """One node: W = feasible x average(cost + decide @ what follows). `feasible` is 0 at infeasible points, else 1."""

    average: Average
    feasible: Array
    cost: Array
    decide: Sparse


class _Packed(NamedTuple):
    """All nodes' links end to end, with the graph's discounted edges. Node n's average is at `firsts[n]` onward."""

    averages: Sparse
    firsts: Array
    rows: Array
    nodes: int
    feasible: Array
    costs: Array
    decide: Sparse
    edges: Sparse


def _stacked(parts: Sequence[Sparse]) -> Sparse:
    offsets = np.cumsum([0] + [len(part.entries) for part in parts])
    starts = np.concatenate([*(part.starts[:-1] + offset for part, offset in zip(parts, offsets)), offsets[-1:]])
    return Sparse(starts, *(np.concatenate([part[k] for part in parts]) for k in (1, 2)))


def _pack(model: Model, links: Sequence[Link]) -> _Packed:
    distinct = {id(link.average.matrix): link.average.matrix for link in links}
    firsts = dict(zip(distinct, np.cumsum([0] + [len(matrix.starts) - 1 for matrix in distinct.values()])))
    starts, targets, chances = model.graph.edges
    return _Packed(
        _stacked(list(distinct.values())),
        np.array([firsts[id(link.average.matrix)] for link in links]),
        np.array([len(link.average.matrix.starts) for link in links]),
        links[0].average.nodes,
        np.array([link.feasible for link in links]),
        np.array([link.cost for link in links]),
        _stacked([link.decide for link in links]),
        Sparse(starts, targets.astype(np.uint32), model.discount * chances),
    )


@kernel
def _sweep(chain: _Packed, weight: float, values: Array) -> None:
    """In place, with `weight` times the cost."""
    points, cases, edges, decide = values.shape[1], chain.costs.shape[1], chain.edges, chain.decide
    others = points // chain.nodes
    ahead, after, room = np.empty(points), np.empty(cases), np.empty((cases // others + 1, others))
    for node in range(len(values) - 1, -1, -1):
        ahead[:] = 0.0
        for e in range(edges.starts[node], edges.starts[node + 1]):
            for i in range(points):
                ahead[i] += edges.entries[e] * values[edges.columns[e], i]
        for i in range(cases):
            total = weight * chain.costs[node, i]
            for e in range(decide.starts[node * cases + i], decide.starts[node * cases + i + 1]):
                total += decide.entries[e] * ahead[decide.columns[e]]
            after[i] = total
        starts = chain.averages.starts[chain.firsts[node] : chain.firsts[node] + chain.rows[node]]
        matrix = Sparse(starts, chain.averages.columns, chain.averages.entries)
        average(matrix, chain.nodes, after, values[node], room)
        for i in range(points):
            values[node, i] *= chain.feasible[node, i]


def returns_of(model: Model) -> list[int]:
    return sorted({child for node, row in enumerate(model.graph.successors) for child in row if child <= node})


def solve_returns(step: Callable[[Array], Array], change: Array, tolerance: float) -> tuple[Array, bool]:
    """The z with z = change + step(z), and whether it is within the tolerance."""
    from scipy.sparse.linalg import LinearOperator, gmres

    operator = LinearOperator((len(change),) * 2, lambda z: z - step(z), dtype=float)
    with one_blas_thread():
        found, failed = gmres(operator, change, rtol=0.0, atol=tolerance, restart=_RESTART, maxiter=_CYCLES)
    return found, not failed


def cost_of(model: Model, links: Sequence[Link], start: Array, tolerance: float, scales: Array | None) -> Array | None:
    """W, nodes by points, when these decisions are kept for ever. With `scales`, the tolerance is on W / scales."""
    returns, chain, values = model.derived(returns_of), _pack(model, links), start.copy()
    units, first = 1.0 if scales is None else scales, start[returns]

    def sweep(at_returns: Array, weight: float) -> Array:
        values[returns] = at_returns
        _sweep(chain, weight, values)
        return values[returns]

    if returns:
        change = (sweep(first, 1.0) - first) / units
        # The tolerance is on the largest change, and GMRES measures their length.
        enough = max(tolerance, _ROUNDING * np.abs(first / units).max()) * np.sqrt(change.size) / 3
        moved, solved = solve_returns(
            lambda z: (sweep(z.reshape(change.shape) * units, 0.0) / units).ravel(), change.ravel(), enough
        )
        first = first + moved.reshape(first.shape) * units
        if not solved and len(links) == 1 and start.size <= _FACTORISABLE:
            first = _factorised(model, links[0], first)
    sweep(first, 1.0)
    return values if np.abs(values).max() < INFEASIBLE else None


def _factorised(model: Model, link: Link, otherwise: Array) -> Array:
    from scipy import sparse

    size, weight = len(link.feasible), model.discount * model.graph.successors[0][0]
    averaged = sparse.diags_array(link.feasible) @ link.average.whole(size // link.average.nodes)
    matrix = sparse.eye_array(size) - weight * averaged @ link.decide.scipy(size)
    try:
        return sparse.linalg.splu(matrix.tocsc()).solve(averaged @ link.cost)[None]
    except RuntimeError:
        return otherwise
