"""Horizons. Each is a graph of nodes; a stage is one visit to a node."""

from __future__ import annotations  # so that help() shows ArrayLike by name, and not its whole union

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import SocfwError, whole

_SUM_SLACK = 1e-9  # how far rounding may take a sum of probabilities from 1
_MOST_NODES = 1_000_000  # each is traced, and holds a stage of its own


class Graph:
    """A horizon: nodes, and the chance of moving from each to each. A stage is one visit to a node.

    Args:
        matrix: `matrix[i][j]` is the chance of moving from node i to node j. What a row lacks of 1 is
            the chance that the process ends there.
        initial: The first node, or a probability for each node.

    Attributes:
        size (int): The number of nodes.
        successors (list[dict[int, float]]): Each node's {successor: probability}.
        exits (Array): The chance of ending at each node.
        initial (Array): The chance of starting at each node.

    Example:
        >>> import socfw
        >>> socfw.Graph([[0, 1], [0, 0.75]]).exits.tolist()
        [0.0, 0.25]
    """

    def __init__(self, matrix: ArrayLike, *, initial: ArrayLike = 0) -> None:
        self._link([{int(j): float(row[j]) for j in np.flatnonzero(row)} for row in _square(matrix)], initial)

    @staticmethod
    def from_successors(successors: list[dict[int, float]], *, initial: ArrayLike = 0) -> Graph:
        """A large sparse graph, from each node's {successor: probability}."""
        graph = Graph.__new__(Graph)
        graph._link([dict(row) for row in successors], initial)
        return graph

    def _link(self, successors: list[dict[int, float]], initial: Any = 0) -> None:
        self.successors = successors
        self.size = len(successors)
        left = np.array([1 - sum(row.values()) for row in successors])
        for i, row in enumerate(successors):
            if left[i] < -_SUM_SLACK:
                raise SocfwError(f"Row {i} of the transition matrix sums to {1 - left[i]:.10g}, above 1. Rescale it.")
            if not all(p > 0 and 0 <= j < self.size for j, p in row.items()):
                raise SocfwError(f"Node {i} must have other nodes as successors, with positive probabilities.")
        self.exits = np.where(left > _SUM_SLACK, left, 0.0)
        if np.ndim(initial) == 0:
            self.initial = np.zeros(self.size)
            self.initial[self.node(initial, "The initial node")] = 1.0
            return
        self.initial = np.asarray(initial, dtype=float)
        valid = self.initial.shape == (self.size,) and (self.initial >= 0).all()
        if not valid or abs(self.initial.sum() - 1) > _SUM_SLACK:
            raise SocfwError(f"initial must be a node, or {self.size} probabilities that sum to 1.")

    def node(self, index: Any, title: str = "node") -> int:
        """`index` as a node. If it is none, the error calls it `title`."""
        if whole(title, index, 0) >= self.size:
            raise SocfwError(f"{title} is {index}, but the horizon's nodes are 0 to {self.size - 1}.")
        return int(index)

    @cached_property
    def starts(self) -> dict[int, float]:
        """The possible first nodes, with their probabilities."""
        return {int(i): float(self.initial[i]) for i in np.flatnonzero(self.initial)}

    @cached_property
    def backward_order(self) -> list[int] | None:
        """The nodes with every successor before its parent, or None if there is a cycle."""
        from graphlib import CycleError, TopologicalSorter

        try:
            return list(TopologicalSorter(dict(enumerate(self.successors))).static_order())
        except CycleError:
            return None

    @property
    def cyclic(self) -> bool:
        """Whether some node can be visited twice."""
        return self.backward_order is None

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """The transition matrix in compressed rows: starts, targets and probabilities."""
        starts = np.cumsum([0] + [len(row) for row in self.successors])
        targets = np.array([j for row in self.successors for j in row], dtype=np.int64)
        return starts, targets, np.array([p for row in self.successors for p in row.values()], dtype=float)

    def accumulate(self, amounts: Array, discount: float) -> Array:
        """From each node, the expected discounted sum of `amounts`, one for each visit."""
        if self.size > 1:
            from scipy import sparse

            starts, targets, chances = self.edges
            moves = sparse.csr_array((chances, targets, starts), shape=(self.size, self.size))
            return sparse.linalg.spsolve((sparse.eye_array(self.size) - discount * moves).tocsc(), amounts)
        return amounts / (1 - discount * self.successors[0].get(0, 0.0))

    def always_ends(self) -> bool:
        """Whether the process ends, with probability 1, from every node."""
        if not self.cyclic:
            return True
        ending = set(np.flatnonzero(self.exits).tolist())
        while more := {i for i, row in enumerate(self.successors) if ending & row.keys()} - ending:
            ending |= more
        return len(ending) == self.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size} node{'s' if self.size > 1 else ''})"


def _square(matrix: ArrayLike) -> Array:
    try:
        rows = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or not rows.size:
        raise SocfwError("The transition matrix must be a square table of numbers, one row for each node.")
    valid = (rows >= 0).all(axis=1)
    if not valid.all():
        raise SocfwError(f"Row {valid.argmin()} of the transition matrix has a negative or NaN probability.")
    return rows


class Stationary(Graph):
    """One node, repeated for ever.

    Example:
        >>> import socfw
        >>> socfw.Stationary().successors
        [{0: 1.0}]
    """

    def __init__(self) -> None:
        self._link([{0: 1.0}])


class Finite(Graph):
    """Nodes 0 to stages - 1, once each.

    Args:
        stages: The number of stages. `Problem.terminal` values the state after the last.

    Example:
        >>> import socfw
        >>> socfw.Finite(3).successors
        [{1: 1.0}, {2: 1.0}, {}]
    """

    def __init__(self, stages: int) -> None:
        self._link([{t: 1.0} for t in range(1, whole("The number of stages", stages, most=_MOST_NODES))] + [{}])


class Periodic(Graph):
    """Nodes 0 to period - 1, repeated for ever.

    Args:
        period: The number of stages in one cycle.

    Example:
        >>> import socfw
        >>> socfw.Periodic(3).successors
        [{1: 1.0}, {2: 1.0}, {0: 1.0}]
    """

    def __init__(self, period: int) -> None:
        self._link([{(t + 1) % period: 1.0} for t in range(whole("The period", period, most=_MOST_NODES))])


class Markov(Graph):
    """A Markov chain that never ends: every row sums to 1.

    Args:
        matrix: `matrix[i][j]` is the chance of moving from node i to node j.
        initial: The first node, or a probability for each node.

    Example:
        >>> import socfw
        >>> socfw.Markov([[0.9, 0.1], [0.5, 0.5]], initial=1).starts
        {1: 1.0}
    """

    def __init__(self, matrix: ArrayLike, initial: ArrayLike = 0) -> None:
        for i, total in enumerate(_square(matrix).sum(axis=1)):
            if abs(total - 1) > _SUM_SLACK:
                raise SocfwError(f"Row {i} of the transition matrix sums to {total:.10g}, not 1. Divide it by its sum.")
        super().__init__(matrix, initial=initial)


class Lattice(Graph):
    """A finite horizon with regimes. `s.stage` and `s.regime` name the node, and so does `node=(stage, regime)`.

    Nodes are numbered stage by stage, which is the order of a `PerNode`.

    Args:
        matrices: One for each step. `matrices[t][i][j]` is the chance of moving from regime i of stage t to regime j
            of the next stage. Each row sums to 1.
        initial: The first regime, or a probability for each.

    Attributes:
        places (list[tuple[int, int]]): Each node's stage and regime.

    Example:
        >>> import socfw
        >>> socfw.Lattice([[[0.5, 0.5]], [[0.9, 0.1], [0.2, 0.8]]]).places
        [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
    """

    def __init__(self, matrices: Sequence[ArrayLike], initial: ArrayLike = 0) -> None:
        tables = _steps(matrices)
        counts = [len(tables[0]), *(table.shape[1] for table in tables)]
        firsts = np.cumsum([0, *counts]).tolist()
        self.places = [(stage, regime) for stage, count in enumerate(counts) for regime in range(count)]
        successors = [
            {first + int(j): float(row[j]) for j in np.flatnonzero(row)}
            for first, table in zip(firsts[1:], tables)
            for row in table
        ]
        chances = Graph(np.zeros((counts[0], counts[0])), initial=initial).initial
        self._link(successors + [{} for _ in range(counts[-1])], np.r_[chances, np.zeros(firsts[-1] - counts[0])])

    def node(self, index: Any, title: str = "node") -> int:
        """`index`, or a (stage, regime) pair, as a node."""
        if not isinstance(index, tuple):
            return super().node(index, title)
        if index not in self.places:
            raise SocfwError(f"{title} is {index}, but the lattice has no such stage and regime.")
        return self.places.index(index)


def _steps(matrices: Any) -> list[Array]:
    try:
        tables = [np.array(matrix, dtype=float) for matrix in matrices]
    except (TypeError, ValueError):
        tables = []
    if not tables or any(table.ndim != 2 or not table.size for table in tables):
        raise SocfwError("Lattice takes a list with a table for each step, such as [[[0.5, 0.5]], [[1, 0], [0, 1]]].")
    for step, table in enumerate(tables):
        if step and len(table) != tables[step - 1].shape[1]:
            raise SocfwError(
                f"Table {step} has {len(table)} rows, but the one before leads to {tables[step - 1].shape[1]} regimes."
            )
        valid = (table >= 0).all(axis=1) & (np.abs(table.sum(axis=1) - 1) <= _SUM_SLACK)
        if not valid.all():
            raise SocfwError(f"Row {valid.argmin()} of table {step} must hold probabilities that sum to 1.")
    return tables
