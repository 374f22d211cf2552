"""Scenario trees: the graph unrolled, with one vertex for each history of nodes and noises."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ambiguity.base import Belief
from ..model.expression import Array, Function
from ..model.model import Model


def count_vertices(model: Model, beliefs: Sequence[Belief], roots: dict[int, int], depth: int) -> int:
    """The size of the tree without building it, from the number of roots at each node."""
    total, level = 0, dict(roots)
    while level and depth:
        total, depth, parents, level = total + sum(level.values()), depth - 1, level, {}
        for node, count in parents.items():
            for successor in model.graph.successors[node]:
                level[successor] = level.get(successor, 0) + count * len(beliefs[successor].atoms)
    return total


class Family(NamedTuple):
    """Vertices first, first + 1, ...: each parent in turn with every atom of `node`."""

    node: int
    parents: Array
    first: int
    atoms: int
    moves: Array  # for each parent, the discounted chance of moving to `node`


class Tree:
    """Parents come before their children. A root's parent is -1.

    `weight` is a vertex's discounted probability where the beliefs fix one. `cut` marks the vertices
    at which the depth limit ends a horizon that would go on.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], nodes: Array, noises: Array, weights: Array, depth: int
    ) -> None:
        self.model, self.beliefs = model, beliefs
        self.families: list[Family] = []
        parts = [(nodes, np.full(len(nodes), -1), noises, weights)]
        self.levels = [0, len(nodes)]
        while len(self.levels) <= depth:
            size, children = self.levels[-1], []
            successors = model.graph.successors
            for node in sorted({s for n in set(nodes.tolist()) for s in successors[n]}):
                moves = model.discount * np.array([successors[n].get(node, -1.0) for n in nodes.tolist()])
                local = np.flatnonzero([node in successors[n] for n in nodes.tolist()])
                atoms, chances = beliefs[node].atoms, beliefs[node].probabilities
                chances = np.ones(len(atoms)) if chances is None else chances
                family = Family(node, self.levels[-2] + local, size, len(atoms), moves[local])
                self.families.append(family)
                size += len(local) * len(atoms)
                children.append((
                    np.full(size - family.first, node),
                    np.repeat(family.parents, len(atoms)),
                    np.tile(atoms, (len(local), 1)),
                    np.outer(weights[local] * family.moves, chances).ravel(),
                ))  # fmt: skip
            if not children:
                break
            parts += children
            nodes, weights = (np.concatenate([child[k] for child in children]) for k in (0, 3))
            self.levels.append(size)
        self.nodes, self.parents, self.noises, self.weights = map(np.concatenate, zip(*parts))
        self.cut = np.zeros(len(self.nodes), dtype=bool)
        self.cut[self.levels[-2] :] = model.graph.exits[nodes] < 1
        self.fixed = all(beliefs[family.node].probabilities is not None for family in self.families)

    @classmethod
    def path(cls, model: Model, nodes: Array, noises: Array) -> "Tree":
        """One scenario, known in advance."""
        tree = cls(model, [], nodes, noises, model.discount ** np.arange(len(nodes)), 1)
        tree.parents, move = np.arange(len(nodes)) - 1, np.array([model.discount])
        tree.families = [Family(int(nodes[t]), np.array([t - 1]), t, 1, move) for t in range(1, len(nodes))]
        return tree

    def known_states(self, state: Array, noises: Array) -> Array:
        """At each vertex the states that no decision moves; the others keep the root's value."""
        states = np.tile(state, (len(self.nodes), 1))
        free = np.flatnonzero(self.model.exogenous)
        for family in self.families if len(free) else []:
            for node in set(self.nodes[family.parents].tolist()):
                local = np.flatnonzero(self.nodes[family.parents] == node)
                parents = family.parents[local]
                moved = self.model.derived(exogenous_step, node)(states[parents], noises[parents])
                children = family.first + local[:, None] * family.atoms + np.arange(family.atoms)
                states[children[:, :, None], free] = moved[:, None]
        return states


def exogenous_step(model: Model, node: int) -> Function:
    return Function([model.stages[node].next[k] for k in np.flatnonzero(model.exogenous)])
