"""A stage's rows and its cuts, with their limits and sides, kept so that adding a row copies nothing."""

import numpy as np

from ...arrays import Array, with_room
from ..backends.base import BASIC
from .records import UNSET, LinearProgram, Rows


def _scales(squares: Array) -> Array:
    return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))


class RowStore:
    """It begins with the stage's own pattern, whose numbers each case gives. Only the first `count` rows are in use.

    `lower`, `upper` and `side` are by item: the `width` columns, and then the rows.
    """

    def __init__(self, starts: Array, columns: Array, width: int) -> None:
        self.own = self.count = self.first_dense = len(starts) - 1
        self.starts, self.columns, self.width = starts.astype(np.uint32), columns.astype(np.uint32), width
        self.entries, self.scales, self.cost = np.zeros(len(columns)), np.ones(self.count), np.zeros(width)
        self.lower, self.upper = np.zeros((2, width + self.count))
        self.side = np.full(width + self.count, UNSET, np.int8)
        self.shared, self.dense, self.filled = np.empty(0, np.uint32), np.empty((0, 0)), False
        self._pattern, self._program = b"", list[LinearProgram]()

    def fill(self, entries: Array) -> None:
        """Give the stage's own rows their numbers."""
        self.entries[: len(entries)], self.filled = entries, True
        owners = np.repeat(np.arange(self.own), np.diff(self.starts[: self.own + 1]))
        self.scales[: self.own] = _scales(np.bincount(owners, entries * entries, self.own))

    def add_sparse(self, lengths: Array, columns: Array, entries: Array, lower: Array, upper: Array) -> None:
        """Rows of these lengths, one after another."""
        rows, places = self._extend(len(lengths), len(entries), lower, upper)
        self.starts[1:][rows], self.columns[places] = places.start + np.cumsum(lengths), columns
        self.entries[places], owners = entries, np.repeat(np.arange(len(lengths)), lengths)
        self.scales[rows] = _scales(np.bincount(owners, entries * entries, len(lengths)))
        self.first_dense, self.shared, self._pattern = self.count, np.empty(0, np.uint32), b""

    def add_dense(self, columns: Array, entries: Array, lower: Array | float, upper: Array | float) -> None:
        """Rows that share one set of columns."""
        count, width = entries.shape
        if (pattern := columns.tobytes()) != self._pattern:
            self.first_dense, self._pattern = self.count, pattern
            self.shared, self.dense = columns.astype(np.uint32), np.empty((width, 0))
        rows, places = self._extend(count, entries.size, lower, upper)
        self.dense = with_room(self.dense, self.count - self.first_dense)
        self.dense[:, rows.start - self.first_dense : self.count - self.first_dense] = entries.T
        self.columns[places].reshape(count, width)[:], self.entries[places] = self.shared, entries.ravel()
        if count == 1:  # a cut, thousands of times
            self.starts[self.count] = places.stop
            self.scales[rows.start] = float(entries[0] @ entries[0] or 1.0) ** -0.5
        else:
            self.starts[1:][rows] = places.start + width * np.arange(1, count + 1)
            self.scales[rows] = _scales((entries * entries).sum(axis=1))

    def _extend(self, count: int, size: int, lower: Array | float, upper: Array | float) -> tuple[slice, slice]:
        """Make room for slack rows with `size` entries in all. Returns the places of the rows, and of the entries."""
        first, used = self.count, int(self.starts[self.count])
        self.count += count
        if self.count > len(self.scales):
            self.scales = with_room(self.scales, self.count)
            self.starts = with_room(self.starts, len(self.scales) + 1)
            items = self.width + len(self.scales)
            self.lower, self.upper, self.side = (with_room(a, items) for a in (self.lower, self.upper, self.side))
        if used + size > len(self.entries):
            self.columns, self.entries = with_room(self.columns, used + size), with_room(self.entries, used + size)
        new = slice(self.width + first, self.width + self.count)
        self.lower[new], self.upper[new], self.side[new], self._program = lower, upper, BASIC, []
        return slice(first, self.count), slice(used, used + size)

    def program(self) -> LinearProgram:
        """Views of these arrays."""
        if not self._program:
            count, used, items = self.count, self.starts[self.count], self.width + self.count
            matrix = self.starts[: count + 1], self.columns[:used], self.entries[:used], self.scales[:count]
            rows = Rows(*matrix, self.first_dense, self.shared, self.dense)
            self._program = [LinearProgram(rows, self.cost, self.lower[:items], self.upper[:items], self.side[:items])]
        return self._program[0]

    def added_limits(self) -> tuple[Array, Array]:
        added = slice(self.width + self.own, self.width + self.count)
        return self.lower[added], self.upper[added]
