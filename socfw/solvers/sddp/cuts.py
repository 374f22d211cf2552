"""A node's outer approximation of the cost that follows it."""

import numpy as np

from ...model.expression import Array
from ...model.model import Model
from ...stage.lowering import StageProgram
from ...stage.resolver import Resolver


class Cuts:
    """Cuts `future >= intercept + slope . next state`, held as rows [intercept, slope], above a floor.

    The stage program carries only those that are the highest at some state visited so far
    (level-one selection); the rest are kept, and come back if a new state needs them.
    """

    def __init__(self, model: Model, node: int, floor: float) -> None:
        self.floor, size = floor, model.states.size
        program = model.derived(StageProgram, node)
        self.resolver = Resolver(program, np.ones(1), np.array([floor]), np.array([np.inf]))
        self._columns = np.r_[program.width, np.arange(size, 2 * size)]
        self.table, self.visited = np.empty((0, size + 1)), np.empty((0, size + 1))
        self._heights, self._highest = np.empty(0), np.empty(0, dtype=np.int64)
        self.loaded = np.empty(0, dtype=bool)

    def offer(self, state: Array, value: float, slope: Array, negligible: float) -> float:
        """Add the cut through (state, value) if it is violated there. Returns the violation."""
        point = np.concatenate([[1.0], state])
        heights = self.table @ point
        best = int(heights.argmax()) if len(heights) else -1
        gain = value - max(self.floor, heights[best] if best >= 0 else -np.inf)
        if gain <= max(negligible, 1e-9 * abs(value)):
            if best >= 0 and not self.loaded[best]:
                self._visit(point, heights[best], best)
                self._load(np.array([best]))
            return 0.0
        cut = np.concatenate([[value - slope @ state], slope])
        raised = self.visited @ cut
        better = raised > self._heights
        self._heights[better], self._highest[better] = raised[better], len(self.table)
        self._visit(point, value, len(self.table))
        self.table, self.loaded = np.vstack([self.table, cut]), np.append(self.loaded, False)
        self._load(np.array([len(self.table) - 1]))
        # Rebuilding loses the basis, so wait until it pays.
        if len(self.table) % 16 == 0 and self.loaded.sum() > 1.25 * len(np.unique(self._highest)) + 4:
            self.select(np.unique(self._highest))
        return gain

    def _visit(self, point: Array, height: float, cut: int) -> None:
        self.visited = np.vstack([self.visited, point])
        self._heights, self._highest = np.append(self._heights, height), np.append(self._highest, cut)

    def _load(self, cuts: Array) -> None:
        entries = -self.table[cuts]
        entries[:, 0] = 1.0
        self.resolver.add_rows(self._columns, entries, self.table[cuts, 0], np.full(len(cuts), np.inf))
        self.loaded[cuts] = True

    def select(self, cuts: Array) -> None:
        self.resolver.clear_rows()
        self.loaded[:] = False
        self._load(cuts)

    def adopt(self, table: Array, visited: Array, loaded: Array) -> None:
        """Take over the cuts of an earlier run."""
        self.table, self.visited, self.loaded = table, visited, np.zeros(len(table), dtype=bool)
        self._highest = np.array([(table @ point).argmax() for point in visited], dtype=np.int64)
        self._heights = np.einsum("ij,ij->i", table[self._highest], visited)
        self.select(np.flatnonzero(loaded))
