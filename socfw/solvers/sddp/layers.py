"""Nodes that share successors, such as one stage of a lattice. Solving those once gives a cut to each of the nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...ambiguity.moves import Successors
from ...arrays import Array
from ...model.horizon import Graph

# A layer may have this many times the successors of its usual node. Beyond that, its nodes seldom meet the same states.
_WIDEST = 10


class Layer:
    """`children` are the successors of all the `nodes`."""

    def __init__(self, nodes: list[int], onward: Mapping[int, Successors]) -> None:
        self.nodes, self._onward = nodes, [onward[node] for node in nodes]
        self._beliefs = {c: b for ahead in self._onward for c, b in zip(ahead.moves, ahead.beliefs)}
        self.children = list(self._beliefs)

    @cached_property
    def _columns(self) -> dict[int, slice]:
        edges = np.cumsum([0, *(len(belief.atoms) for belief in self._beliefs.values())]).tolist()
        return {child: slice(a, b) for child, a, b in zip(self.children, edges, edges[1:])}

    @cached_property
    def _chances(self) -> Array | None:
        """Discounted, nodes by all the children's atoms. None if they depend on the costs."""
        table = np.zeros((len(self.nodes), self._columns[self.children[-1]].stop))
        for row, ahead in zip(table, self._onward):
            if (parts := ahead.fixed_chances()) is None:
                return None
            for child, part in zip(ahead.moves, parts):
                row[self._columns[child]] = part
        return table

    def cuts(
        self,
        values: Sequence[Array],
        slopes: Sequence[Array],
        on_worst_case: Callable[[int, dict[int, Array]], None] | None = None,
    ) -> tuple[Array, Array]:
        """From each child's values, states by atoms, and their slopes: the same, nodes by states.

        Under ambiguity, `on_worst_case` is given each node, with its successors' chances at the first state.
        """
        if self._chances is not None:
            value, slope = (parts[0] if len(parts) == 1 else np.hstack(parts) for parts in (values, slopes))
            return self._chances @ value.T, np.ascontiguousarray((self._chances @ slope).transpose(1, 0, 2))
        heights = np.zeros((len(self.nodes), len(values[0])))
        rises = np.zeros((*heights.shape, slopes[0].shape[2]))
        value_of, slope_of = dict(zip(self.children, values)), dict(zip(self.children, slopes))
        for node, height, rise, ahead in zip(self.nodes, heights, rises, self._onward):
            worst = dict(zip(ahead.moves, ahead.weigh([value_of[child] for child in ahead.moves])))
            for child, chances in worst.items():
                height += np.einsum("ij,ij->i", chances, value_of[child])
                rise += np.einsum("ij,ijk->ik", chances, slope_of[child])
            if on_worst_case:
                on_worst_case(node, {child: chances[0] for child, chances in worst.items()})
        return heights, rises


def with_same_successors(graph: Graph) -> list[list[int]]:
    """For each node, those whose successors are the very same."""
    groups: dict[frozenset[int], list[int]] = {}
    for node, row in enumerate(graph.successors):
        groups.setdefault(frozenset(row), []).append(node)
    return [groups[frozenset(row)] for row in graph.successors]


def apart(nodes: list[int], same: list[list[int]], onward: Mapping[int, Successors]) -> dict[int, Layer]:
    """By node, layers of only those that have the `same` successors."""
    layers = [Layer(same[node], onward) for node in nodes if same[node][0] == node]
    return {node: layer for layer in layers for node in layer.nodes}


def layers_of(graph: Graph, onward: Mapping[int, Successors]) -> dict[int, Layer]:
    """By node, for those that have a future."""
    starts, targets, _ = graph.edges
    sources, size = np.repeat(np.arange(graph.size), np.diff(starts)), graph.size
    links = sparse.coo_array((np.ones(len(targets)), (sources, size + targets)), shape=(2 * size, 2 * size))
    linked: dict[int, list[int]] = {}
    for node, label in enumerate(connected_components(links, directed=False)[1][:size].tolist()):
        if graph.successors[node]:
            linked.setdefault(label, []).append(node)
    layers, same, counts = dict[int, Layer](), with_same_successors(graph), np.diff(starts)
    for nodes in linked.values():
        layer = Layer(nodes, onward)
        narrow = len(layer.children) <= _WIDEST * counts[nodes].mean()
        layers |= dict.fromkeys(nodes, layer) if narrow else apart(nodes, same, onward)
    return layers
