"""The Bellman operator where a belief weighs the next node and its noise together.

What follows a node is then no average of its successors' W, so it is stored too. Of N nodes, row n of the costs is
W at node n, and row N + n is C, the discounted cost that follows node n. Decisions read C alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...ambiguity.moves import LONGER, ROOT, Successors, successors_of
from ...arrays import Array
from ...errors import UnsupportedError
from ...search.table import BIG_M, INFEASIBLE, LEAST_SHORTFALL
from .bellman import Backup, BellmanOperator, Probe
from .chain import Moves
from .memory.equation import solve_returns
from .memory.tables import interpolation
from .visits import ROUGHLY, Visits

_FACTORISABLE = 20_000  # unknowns


class Branch(NamedTuple):
    """The decisions at one node, and their costs with all that follows: states by atoms."""

    node: int
    backup: Backup
    values: Array


class Fork(NamedTuple):
    """A row's `Backup.after`: its branches, with the chances that it gives each one's cases."""

    branches: list[Branch]
    chances: list[Array]


class MovesOperator(BellmanOperator):
    @property
    def rows(self) -> int:
        return 2 * self.model.graph.size

    @property
    def order(self) -> list[int] | None:
        nodes = self.model.graph.backward_order
        return nodes and [row for node in nodes for row in (self.model.graph.size + node, node)]

    @property
    def duration(self) -> float:
        return LONGER * self.model.duration

    @property
    def checked_on_paths(self) -> bool:
        return False  # simulated paths keep to the moves' own chances, and not to the belief's

    @cached_property
    def _latest(self) -> dict[int, tuple[Array, bool, Branch]]:
        """Each node's last branch on the whole grid, with the C behind it. Several rows need the same one."""
        return {}

    def __call__(self, values: Any) -> Array:
        raise UnsupportedError("With moves=True there is no operator on W alone: W does not tell what follows a node.")

    def continuation(self, costs: Array, node: int) -> Array:
        return costs[self.model.graph.size + node]

    def successors_of(self, row: int) -> Successors:
        """What a row weighs. It may be `ROOT`."""
        nodes = self.model.graph.size
        if 0 <= row < nodes:
            return Successors({row: 1.0}, [self.beliefs[row]], None)
        return successors_of(self.model, self.beliefs, row if row == ROOT else row - nodes)

    def _branch(self, costs: Array, node: int, states: Array | None, local: bool) -> Branch:
        ahead, latest = self.continuation(costs, node), self._latest.get(node)
        if states is None and latest and latest[1] == local and np.array_equal(latest[0], ahead):
            return latest[2]
        points = self.lattice.points if states is None else states
        found = self.decided_at(self.table(costs, node, local), node, points)
        branch = Branch(node, self.weighed(node, points, found), found.value.reshape(len(points), -1))
        if states is None:
            self._latest[node] = ahead.copy(), local, branch
        return branch

    def backup(self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None) -> Backup:
        return self.row_at(costs, node, None, local)

    def row_at(self, costs: Array, row: int, states: Array | None, local: bool = False) -> Backup:
        """One row's backup at these states, or at every point."""
        branches = [self._branch(costs, node, states, local) for node in self.successors_of(row).moves]
        return self._forked(row, branches, self.lattice.size if states is None else len(states))

    def _forked(self, row: int, branches: list[Branch], count: int) -> Backup:
        ahead, nothing = self.successors_of(row), np.empty((count, 0))
        chances = ahead.weigh([branch.values for branch in branches])
        values, worst = np.zeros(count), np.full(count, -np.inf)
        for branch, part in zip(branches, chances):
            values += np.einsum("ij,ij->i", branch.values, part)
            worst = np.maximum(worst, branch.backup.values)
        if (infeasible := worst >= INFEASIBLE).any():
            values[infeasible] = np.maximum(sum(ahead.moves.values()) * worst, LEAST_SHORTFALL * BIG_M)[infeasible]
            chances = [np.where(infeasible[:, None], 0.0, part) for part in chances]
        return Backup(values, Moves(nothing, nothing), nothing, nothing, Fork(branches, chances))

    def chain(self, backups: Sequence[Backup]) -> tuple[Any, Array]:
        """From the backups' points to the points of C, and each one's expected cost of one stage."""
        size, nodes, blocks, stage_costs = self.lattice.size, self.model.graph.size, [], []
        for backup in backups:
            count = len(backup.values)
            block, cost = sparse.csr_array((count, nodes * size)), np.zeros(count)
            for branch, chances in zip(*backup.after):
                moves, chances = branch.backup.moves, np.ascontiguousarray(chances)
                cost += np.einsum("ij,ij->i", moves.cost, chances)
                if moves.stencil is None:
                    part = interpolation(self.lattice, moves.next, chances).scipy(size)
                else:
                    cases = np.arange(chances.size + 1)
                    part = sparse.csr_array((chances.ravel(), cases[:-1], cases[:: chances.shape[1]])) @ moves.stencil
                shifted = part.data, part.indices.astype(np.int64) + branch.node * size, part.indptr
                block = block + sparse.csr_array(shifted, block.shape)
            blocks.append(block)
            stage_costs.append(cost)
        return sparse.vstack(blocks, format="csr"), np.concatenate(stage_costs)

    def cost_of(self, backups: Sequence[Backup], start: Array, tolerance: float, scales: Array | None) -> Array | None:
        (moves, cost), half = self.chain(backups), start.size // 2
        ahead = discounted_sum(moves[half:], cost[half:], tolerance * (1.0 if scales is None else scales.min()))
        costs = (cost + moves @ ahead).reshape(start.shape)
        return costs if np.abs(costs).max() < INFEASIBLE else None

    def reweighed(self, node: int, backup: Backup, costs: Array, feasible: Array) -> Backup:
        branches = [
            branch._replace(values=branch.backup.moves.values(self.lattice, self.continuation(costs, branch.node)))
            for branch in backup.after.branches
        ]
        found = self._forked(node, branches, self.lattice.size)
        chances = [part * feasible[:, None] for part in found.after.chances]
        return found._replace(values=np.where(feasible, found.values, 0.0), after=Fork(branches, chances))

    def kept_inside(self, costs: Array, node: int, backup: Backup) -> Backup:
        inside = super().kept_inside
        branches = [b._replace(backup=inside(costs, b.node, b.backup)) for b in backup.after.branches]
        return backup._replace(after=Fork(branches, backup.after.chances))

    def follow(self, visits: Visits, costs: Array, backups: Sequence[Backup] | None) -> None:
        """Decisions read C, so the visits are to its rows."""
        model, nodes = self.model, self.model.graph.size
        forks = [self.row_at(costs, ROOT, model.states.initial[None])]
        forks += [self.backup(costs, nodes + node) for node in range(nodes)]
        moves = self.chain([self._stopped(fork) for fork in forks])[0]
        mass = discounted_sum(moves[1:].T, moves[[0]].toarray()[0], ROUGHLY / self.lattice.size / model.duration)
        mass = np.nan_to_num(mass).clip(0, self.duration).reshape(nodes, -1)
        visits.mass, visits.start = np.vstack([visits.start, mass]), np.vstack([visits.start, 0 * mass])
        flows: dict[int, list[tuple[Array, Array]]] = {}
        for row, fork in zip([np.ones(1), *mass], forks):
            for (node, backup, _), chances in zip(*fork.after):
                weights = visits.weights(row, chances, slice(len(row)))
                visits.count(node, backup.moves.next, backup.controls, weights)
                flows.setdefault(node, []).append((backup.moves.next, weights))
        for node, parts in flows.items():
            visits.sample(node, *map(np.concatenate, zip(*parts)))

    def _stopped(self, fork: Backup) -> Backup:
        branches = [
            branch._replace(backup=branch.backup._replace(moves=self._stopped_at_the_edge(branch.backup.moves)))
            for branch in fork.after.branches
        ]
        return fork._replace(after=Fork(branches, fork.after.chances))

    def probes(self, visits: Visits, costs: Array) -> list[Probe]:
        model = self.model
        asked = [(node, model.states.initial[None], np.ones(1)) for node in model.graph.starts]
        asked += [(model.graph.size + node, states, weights) for node, states, weights in visits.reached]
        return [Probe(row, states, weights, self.row_at(costs, row, states).values) for row, states, weights in asked]

    def extrapolations(self, node: int, backup: Backup) -> int:
        return super().extrapolations(node, backup.after.branches[0].backup) if node < self.model.graph.size else 0


def discounted_sum(moves: Any, amounts: Array, tolerance: float) -> Array:
    """z = amounts + moves z. It is NaN if that has no solution."""
    if len(amounts) > _FACTORISABLE:
        found, solved = solve_returns(lambda z: moves @ z, amounts, tolerance)
        if solved:
            return found
    try:
        return sparse.linalg.splu((sparse.eye_array(len(amounts)) - moves).tocsc()).solve(amounts)
    except RuntimeError:
        return amounts * np.nan
