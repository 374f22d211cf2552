"""Three ways to the Bellman operator's fixed point."""

from typing import NamedTuple

import numpy as np

from ...model.expression import Array
from .bellman import Backup, BellmanOperator
from .chain import chain_cost, continuation

_PATIENCE = 5
_EARLY = 3  # iterations whose decisions may be poor enough to run off the grid
_POLISH = 6
_COARSEN_ABOVE = 8000  # lanes


class FixedPoint(NamedTuple):
    """`costs` is T W for the last iterate W, and `residual` is max |T W - W|."""

    costs: Array
    residual: float
    iterations: int
    converged: bool
    extrapolations: int


def _target(operator: BellmanOperator, costs: Array, tolerance: float) -> float:
    """The residual at which the error bound is `tolerance` of the mean |W|, or rounding takes over."""
    sizes = np.abs(costs)
    return max(tolerance * sizes.mean() / operator.model.duration, 1e-12 * sizes.max(), 1e-14)


def _finish(
    operator: BellmanOperator, backups: list[Backup], residual: float, count: int, converged: bool
) -> FixedPoint:
    beyond = sum(operator.extrapolations(node, backup) for node, backup in enumerate(backups))
    return FixedPoint(np.array([backup.values for backup in backups]), residual, count, converged, beyond)


def backward_induction(operator: BellmanOperator, order: list[int]) -> FixedPoint:
    costs, beyond = np.zeros((len(order), operator.lattice.size)), 0
    for node in order:
        backup = operator.backup(costs, node)
        costs[node] = backup.values
        beyond += operator.extrapolations(node, backup)
    return FixedPoint(costs, 0.0, 1, True, beyond)


def value_iteration(operator: BellmanOperator, tolerance: float, limit: int) -> FixedPoint:
    """W <- T W from zero."""
    costs = np.zeros((operator.model.graph.size, operator.lattice.size))
    incumbents: list[Array | None] = [None] * len(costs)
    count = 0
    while True:
        backups = [operator.backup(costs, node, False, held) for node, held in enumerate(incumbents)]
        previous, costs, count = costs, np.array([backup.values for backup in backups]), count + 1
        residual = float(np.abs(costs - previous).max())
        converged = residual <= _target(operator, costs, tolerance)
        if converged or count == limit or residual > 1e60:
            return _finish(operator, backups, residual, count, converged)
        incumbents = [backup.controls for backup in backups]


def policy_iteration(operator: BellmanOperator, tolerance: float, limit: int, rough: bool = False) -> FixedPoint:
    """Newton steps from a coarser grid's answer, with shortcuts that cannot change where it stops.

    While the operator turns convex costs into convex ones, each policy's cost is replaced by its
    convex envelope, which is nearer the answer and makes a local search exact. Otherwise searches
    start from the last decisions and stay local until the last steps. Decisions and worst cases are
    updated together, which is fast but can cycle: when the residual stalls, every shortcut gives
    way to Hoffman-Karp with global searches, which converges.
    """
    costs = _start(operator, tolerance, limit)
    incumbents: list[Array | None] = [None] * len(costs)
    convex, local, careful, best, stalled, count = operator.convex(costs), True, False, np.inf, 0, 0
    polished = 0
    while True:
        backups = [operator.backup(costs, node, local, held) for node, held in enumerate(incumbents)]
        improved, count = np.array([backup.values for backup in backups]), count + 1
        residual, target = float(np.abs(improved - costs).max()), _target(operator, improved, tolerance)
        converged = residual <= target and (rough or not local or operator.local_is_exact(costs))
        if converged and not rough and polished < _POLISH and count < limit and _ragged(operator, costs, improved):
            costs, polished = improved, polished + 1
            continue
        if converged or count == limit or residual > 1e60:
            return _finish(operator, backups, residual, count, converged)
        best, stalled = (residual, 0) if residual < best * 0.9 else (best, stalled + 1)
        careful = careful or stalled >= _PATIENCE
        convex = convex and not careful and residual > target and operator.convex(improved)
        incumbents = [None if convex else backup.controls for backup in backups]
        if residual <= target:
            local, best = False, np.inf
            continue
        local = local and not careful
        if careful or count <= _EARLY:
            backups = [operator.kept_inside(costs, node, backup) for node, backup in enumerate(backups)]
        costs = _evaluate(operator, backups, improved, max(1e-3 * target, 1e-5 * residual), careful)
        costs = operator.lattice.convexified(costs, operator.ray_axis) if convex else costs
        del backups  # before the next ones are made: they are most of the memory


def _ragged(operator: BellmanOperator, costs: Array, improved: Array) -> bool:
    """Whether the last step moved a slope by enough to shift a decision by a cell.

    On a very fine grid, values settle before the kinks of the coarse start have worn off.
    """
    if operator.ray_axis < 0 or operator.lattice.shape[operator.ray_axis] < 1000:
        return False
    shape, axis = (len(costs), *operator.lattice.shape), operator.ray_axis + 1
    moved = np.abs(np.diff((improved - costs).reshape(shape), axis=axis)).max()
    return moved > np.abs(np.diff(improved.reshape(shape), 2, axis=axis)).mean() + 1e-13 * np.abs(improved).max()


def _evaluate(operator: BellmanOperator, backups: list[Backup], costs: Array, tolerance: float, exact: bool) -> Array:
    """The cost of keeping these decisions; if `exact`, against the probabilities' best reply."""
    model, lattice = operator.model, operator.lattice
    moves, chances = [backup.moves for backup in backups], [backup.chances for backup in backups]
    for _ in range(100):
        solved = chain_cost(model, lattice, moves, chances, costs, tolerance)
        if solved is None or not exact or all(belief.probabilities is not None for belief in operator.beliefs):
            return costs if solved is None else solved
        costs, gap = solved, 0.0
        for node, belief in enumerate(operator.beliefs):
            values = moves[node].values(lattice, continuation(model, costs, node))
            chances[node] = belief.weigh(values)
            gap = max(gap, np.abs(np.einsum("ij,ij->i", values, chances[node]) - costs[node]).max())
        if gap <= 100 * tolerance:
            break
    return costs


def _start(operator: BellmanOperator, tolerance: float, limit: int) -> Array:
    lattice, model = operator.lattice, operator.model
    lanes = lattice.size * sum(len(belief.atoms) for belief in operator.beliefs)
    if lanes > _COARSEN_ABOVE and lattice.size > 100:
        coarse = lattice.thinned({1: 8, 2: 4}.get(len(lattice.shape), 3), model.states.integer)
        if coarse.size <= lattice.size / 2:
            found = policy_iteration(operator.on(coarse), 10 * tolerance, min(limit, 30), rough=True)
            if found.converged or not found.extrapolations:
                return np.array([coarse.interpolate(table, lattice.points) for table in found.costs])
    return np.zeros((model.graph.size, lattice.size))
