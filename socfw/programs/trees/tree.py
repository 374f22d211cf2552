"""Scenario trees: the graph unrolled, with one vertex for each history of nodes and noises."""

import threading
from bisect import bisect
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief, Weigh
from ...ambiguity.moves import Successors, successors_of
from ...arrays import Array
from ...expressions.graph import Function
from ...model.model import Model

# A set's maximiser may keep a solver of its own, which threads must not enter together.
_WEIGHING = threading.RLock()
# How many atoms are tried alone at once, in looking for those that a belief never weighs.
_PROBES = 64


def possible_atoms(belief: Belief) -> Array:
    """The indices of the atoms that the belief can give any probability."""
    if belief.probabilities is not None:
        return np.flatnonzero(belief.probabilities > 0)
    # Each round makes the atoms not yet seen the dear ones, or to an optimist the cheap ones, until none is drawn.
    seen = np.zeros(len(belief.atoms), dtype=bool)
    seen[weigh(belief, np.zeros((1, len(seen))))[0] > 0] = True
    while len(unseen := np.flatnonzero(~seen)):
        costs = np.zeros((min(len(unseen), _PROBES), len(seen)))
        costs[np.arange(len(unseen)) % len(costs), unseen] = 1.0 if belief.convex else -1.0
        drawn = weigh(belief, costs).max(axis=0) > 0
        if not drawn[unseen].any():
            break
        seen |= drawn
    return np.flatnonzero(seen)


def weigh(belief: Belief, costs: Array, atoms: Array | None = None) -> Array:
    """The belief's probabilities, from costs on only these `atoms`, which hold all of its weight."""
    if atoms is not None and len(atoms) < len(belief.atoms):
        shunned = costs.min(axis=1, keepdims=True) if belief.convex else costs.max(axis=1, keepdims=True)
        padded = np.repeat(shunned, len(belief.atoms), axis=1)
        padded[:, atoms] = costs
        return weigh(belief, padded)[:, atoms]
    with _WEIGHING:
        return belief.weigh(costs)


def weigh_jointly(ahead: Successors, possible: Sequence[Array], costs: Array) -> Array:
    """As `weigh`, from costs on each successor's `possible` atoms, side by side."""
    assert ahead.joint is not None
    firsts = np.cumsum([0, *(len(belief.atoms) for belief in ahead.beliefs)])
    return weigh(ahead.joint, costs, np.concatenate([first + atoms for first, atoms in zip(firsts, possible)]))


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

    def children(self) -> Array:
        """The vertices, with one row for each parent."""
        return self.first + np.arange(len(self.parents) * self.atoms).reshape(-1, self.atoms)


class Branching(NamedTuple):
    """Children that are weighed together, with a row for each parent."""

    parents: Array
    children: Array
    moves: Array  # for each parent, the discounted chance of moving to one of them
    weigh: Weigh


class Tree:
    """Parents come before their children. A root's parent is -1.

    `weight` is a vertex's discounted probability where the beliefs fix one. `cut` marks the vertices
    at which the depth limit ends a horizon that would go on. `possible` has the atoms that are branched on
    at each node: one that cannot happen constrains nothing.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], nodes: Array, noises: Array, weights: Array, depth: int
    ) -> None:
        self.model, self.beliefs = model, beliefs
        self.families: list[Family] = []
        self.possible: dict[int, Array] = {}
        by_belief: dict[int, Array] = {}
        parts = [(nodes, np.full(len(nodes), -1), noises, weights)]
        self.levels = [0, len(nodes)]
        while len(self.levels) <= depth:
            size, children = self.levels[-1], []
            successors = model.graph.successors
            for node in sorted({s for n in set(nodes.tolist()) for s in successors[n]}):
                moves = model.discount * np.array([successors[n].get(node, -1.0) for n in nodes.tolist()])
                local = np.flatnonzero([node in successors[n] for n in nodes.tolist()])
                belief = beliefs[node]
                if id(belief) not in by_belief:
                    by_belief[id(belief)] = possible_atoms(belief)
                kept = self.possible[node] = by_belief[id(belief)]
                atoms = belief.atoms[kept]
                chances = np.ones(len(atoms)) if belief.probabilities is None else belief.probabilities[kept]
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
        self.fixed &= not (self.families and any(belief.onward for belief in beliefs))

    @classmethod
    def path(cls, model: Model, nodes: Array, noises: Array) -> "Tree":
        """One scenario, known in advance."""
        tree = cls(model, [], nodes, noises, model.discount ** np.arange(len(nodes)), 1)
        tree.parents, move = np.arange(len(nodes)) - 1, np.array([model.discount])
        tree.families = [Family(int(nodes[t]), np.array([t - 1]), t, 1, move) for t in range(1, len(nodes))]
        return tree

    def observing(self, noise: Array, ahead: Array | None = None) -> Array:
        """Each vertex's noise, with this one at the roots, and the rows of `ahead` in the stages after it."""
        noises = self.noises.copy()
        noises[self.parents < 0] = noise
        if ahead is not None:
            covered = (self.stages > 0) & (self.stages <= len(ahead))
            noises[covered] = ahead[self.stages[covered] - 1]
        return noises

    @cached_property
    def stages(self) -> Array:
        """How many stages each vertex is after its root."""
        return np.repeat(np.arange(len(self.levels) - 1), np.diff(self.levels))

    @cached_property
    def branchings(self) -> list[Branching]:
        """Parents before their children. A family is one, but where a node's belief weighs the moves too."""
        found: list[Branching] = []
        joint = np.array([belief.onward is not None for belief in self.beliefs])
        forks: dict[tuple[int, int], dict[int, Array]] = {}
        for family in self.families:
            nodes, children = self.nodes[family.parents], family.children()
            if (plain := ~joint[nodes]).any():
                chances = partial(weigh, self.beliefs[family.node], atoms=self.possible[family.node])
                found.append(Branching(family.parents[plain], children[plain], family.moves[plain], chances))
            for node in set(nodes[~plain].tolist()):
                forks.setdefault((bisect(self.levels, family.first), node), {})[family.node] = children[nodes == node]
        for (_, node), by_child in forks.items():
            ahead = successors_of(self.model, self.beliefs, node)
            children = np.hstack([by_child[child] for child in ahead.moves])
            moves = np.full(len(children), sum(ahead.moves.values()))
            chances = partial(weigh_jointly, ahead, [self.possible[child] for child in ahead.moves])
            found.append(Branching(self.parents[children[:, 0]], children, moves, chances))
        return sorted(found, key=lambda branching: bisect(self.levels, branching.parents[0]))

    def known_states(self, state: Array, noises: Array) -> Array:
        """At each vertex the states that no decision moves; the others keep the root's value."""
        states = np.tile(state, (len(self.nodes), 1))
        free = np.flatnonzero(self.model.exogenous)
        if not len(free):
            return states
        for family in self.families:
            for node in set(self.nodes[family.parents].tolist()):
                local = np.flatnonzero(self.nodes[family.parents] == node)
                parents = family.parents[local]
                moved = self.model.derived(exogenous_step, node)(states[parents], noises[parents])
                children = family.first + local[:, None] * family.atoms + np.arange(family.atoms)
                states[children[:, :, None], free] = moved[:, None]
        return states


def exogenous_step(model: Model, node: int) -> Function:
    return Function([model.stages[node].next[k] for k in np.flatnonzero(model.exogenous)])
