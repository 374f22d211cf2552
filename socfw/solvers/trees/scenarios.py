"""Futures like the data, on which a plan's first decision is judged where the forecast leaves it open."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.forecasts import is_forecast, on_data
from ...arrays import Array
from ...model.model import Model
from ...programs.trees.tree import Tree, count_vertices

# The vertices of all scenarios together, which are solved in some milliseconds; and of one, if it is long.
_VERTICES, _LONGEST = 600, 400
_FEWEST, _MOST = 6, 48  # sampled scenarios
_STAGES_ON_A_CYCLE = 48  # or two cycles, if that is more
# The chance of the extreme scenarios together. They decide where no sample shows any difference.
_EXTREME = 1e-4
_NOISES_IN_TURN = 2  # with more noises than this, all are extreme at once


class Scenarios(NamedTuple):
    """A tree with a root for each scenario. `shares` is each vertex's quantile of the data, in each of two draws.

    The last scenarios are extreme: `extremes` has, for each, weights on the noises whose sum it keeps lowest.
    With no `shares`, the tree is the data's own, with one root.
    """

    tree: Tree
    owners: Array
    shares: Array | None = None
    extremes: Array = np.empty((0, 0))

    @property
    def sampled(self) -> int:
        return self.tree.levels[1] - len(self.extremes)

    def attempts(self, drawn: Array, planned: Array) -> Iterator[Array]:
        """The vertices' noises after the planned first one. An extreme may be infeasible, so then without those."""
        yield np.where(self.tree.stages[:, None] > 0, drawn, planned)
        if len(self.extremes):
            yield np.where(((self.tree.stages > 0) & (self.owners < self.sampled))[:, None], drawn, planned)


def _depth(model: Model, beliefs: Sequence[Belief], node: int, depth: int) -> int:
    if model.graph.cyclic:
        depth = min(depth, max(_STAGES_ON_A_CYCLE, 2 * model.graph.size))
    depth = min(depth, _LONGEST)
    while depth > 2 and count_vertices(model, beliefs, {node: 1}, depth) > _LONGEST:
        depth -= 1
    return depth


def whole_tree(model: Model, beliefs: Sequence[Belief], node: int, depth: int) -> Scenarios | None:
    """Every outcome of the data, if they are few."""
    seen, depth = on_data(beliefs, _VERTICES), _depth(model, beliefs, node, depth)
    if count_vertices(model, seen, {node: 1}, depth) > _VERTICES:
        return None
    tree = Tree(model, seen, np.array([node]), beliefs[node].atoms[:1], np.ones(1), depth)
    return Scenarios(tree, np.zeros(len(tree.nodes), dtype=int))


def fan(model: Model, beliefs: Sequence[Belief], node: int, depth: int, noises: int) -> Scenarios:
    """Copies of the plan's own tree, which still has the forecast's noises. Each stage's draws are spread evenly."""
    depth, rng = _depth(model, beliefs, node, depth), np.random.default_rng(0)
    turns = np.eye(noises) if noises <= _NOISES_IN_TURN else np.ones((1, noises))
    extremes = np.vstack([turns, -turns])
    count = int(np.clip(_VERTICES // count_vertices(model, beliefs, {node: 1}, depth) - len(extremes), _FEWEST, _MOST))
    weights = np.r_[np.full(count, (1 - _EXTREME) / count), np.full(len(extremes), _EXTREME / len(extremes))]
    roots = np.full(len(weights), node)
    tree = Tree(model, beliefs, roots, beliefs[node].atoms[:1].repeat(len(roots), axis=0), weights, depth)
    owners = np.arange(len(tree.nodes))
    for first, last in zip(tree.levels[1:], tree.levels[2:]):
        owners[first:last] = owners[tree.parents[first:last]]
    evenly = np.broadcast_to((np.arange(count) + 0.5) / count, (2, len(tree.levels) - 1, count))
    shares = rng.permuted(evenly, axis=2)[:, tree.stages, np.minimum(owners, count - 1)]
    return Scenarios(tree, owners, shares, extremes)


def _drawn(chances: Array, scenarios: Scenarios, vertices: Array, draw: int) -> Array:
    """For each vertex, the index of an outcome."""
    assert scenarios.shares is not None
    return np.minimum(np.cumsum(chances).searchsorted(scenarios.shares[draw, vertices]), len(chances) - 1)


def with_extremes(scenarios: Scenarios, noises: Array, values: Array, where: Array | bool = True) -> Array:
    """The vertices' noises, with those of the extreme scenarios taken from the rows of `values`."""
    spreads, extreme = np.ptp(values, axis=0), scenarios.owners - scenarios.sampled
    lowest = values[(values / np.where(spreads > 0, spreads, 1.0) @ scenarios.extremes.T).argmin(axis=0)]
    return np.where(((extreme >= 0) & where)[:, None], lowest[np.maximum(extreme, 0)], noises)


def drawn_at_nodes(scenarios: Scenarios, beliefs: Sequence[Belief]) -> Array:
    """Each vertex's noise, from its own node's data."""
    tree, noises = scenarios.tree, scenarios.tree.noises.copy()
    for node in np.unique(tree.nodes).tolist():
        if is_forecast(beliefs[node]):
            data, vertices = beliefs[node].data.merged, np.flatnonzero(tree.nodes == node)
            noises[vertices] = data.values[_drawn(data.probabilities, scenarios, vertices, 0)]
            noises = with_extremes(scenarios, noises, data.values, tree.nodes == node)
    return noises


def drawn_by_process(scenarios: Scenarios, model: Model, beliefs: Sequence[Belief], node: int) -> list[Array]:
    """Paths of a joined model from `node`: its nodes, and its own noises. Each is stages by scenarios."""
    tree, count = scenarios.tree, scenarios.tree.levels[1]
    nodes = np.full((len(tree.levels) - 1, count), node)
    noises = np.zeros((*nodes.shape, model.noises.size))
    for stage in range(1, len(nodes)):
        here = slice(tree.levels[stage], tree.levels[stage + 1])
        vertices = here.start + np.unique(scenarios.owners[here], return_index=True)[1]
        for parent in set(nodes[stage - 1].tolist()):
            moves, rows = model.graph.successors[parent] or {parent: 1.0}, nodes[stage - 1] == parent
            children, chances = np.array(list(moves)), np.array(list(moves.values()))
            nodes[stage, rows] = children[_drawn(chances / chances.sum(), scenarios, vertices[rows], 1)]
        for child in set(nodes[stage].tolist()):
            data, rows = beliefs[child].data.merged, nodes[stage] == child
            noises[stage, rows] = data.values[_drawn(data.probabilities, scenarios, vertices[rows], 0)]
    return [nodes, noises]
