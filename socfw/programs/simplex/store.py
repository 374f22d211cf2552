"""The rows of a stage and of its cuts, kept so that adding one copies nothing."""

import numpy as np

from ...arrays import Array
from .records import Rows


def _with_room(array: Array, size: int) -> Array:
    """The array, or a longer one that begins with it. Its last axis holds at least `size`."""
    if array.shape[-1] >= size:
        return array
    longer = np.empty((*array.shape[:-1], 2 * size), array.dtype)
    longer[..., : array.shape[-1]] = array
    return longer


def _scales(squares: Array) -> Array:
    return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))


class RowStore:
    """It begins with the stage's own pattern, whose numbers each case gives. Only the first `count` rows are in use."""

    def __init__(self, starts: Array, columns: Array) -> None:
        self.own = self.count = self.first_dense = len(starts) - 1
        self.starts, self.columns = starts.astype(np.uint32), columns.astype(np.uint32)
        self.entries, self.scales = np.zeros(len(columns)), np.ones(self.count)
        self.lower, self.upper = np.zeros((2, self.count))
        self.shared, self.dense, self.filled = np.empty(0, np.uint32), np.empty((0, 0)), False

    def fill(self, entries: Array) -> None:
        """Give the stage's own rows their numbers."""
        self.entries[: len(entries)], self.filled = entries, True
        owners = np.repeat(np.arange(self.own), np.diff(self.starts[: self.own + 1]))
        self.scales[: self.own] = _scales(np.bincount(owners, entries * entries, self.own))

    def add_sparse(self, lengths: Array, columns: Array, entries: Array, lower: Array, upper: Array) -> None:
        """Rows of these lengths, one after another."""
        squares = np.bincount(np.repeat(np.arange(len(lengths)), lengths), entries * entries, len(lengths))
        self._append(np.cumsum(lengths), columns, entries, _scales(squares), lower, upper)
        self.first_dense, self.shared, self.dense = self.count, np.empty(0, np.uint32), np.empty((0, 0))

    def add_dense(self, columns: Array, entries: Array, lower: Array, upper: Array) -> None:
        """Rows that share one set of columns."""
        count, width = entries.shape
        if width != len(self.shared) or (columns != self.shared).any():
            self.first_dense, self.shared, self.dense = self.count, columns.astype(np.uint32), np.empty((width, 0))
        first = self.count - self.first_dense
        self.dense = _with_room(self.dense, first + count)
        self.dense[:, first : first + count] = entries.T
        ends, every = width * np.arange(1, count + 1), columns if count == 1 else np.tile(columns, count)
        self._append(ends, every, entries.ravel(), _scales((entries * entries).sum(axis=1)), lower, upper)

    def _append(self, ends: Array, columns: Array, entries: Array, scales: Array, lower: Array, upper: Array) -> None:
        first, used = self.count, int(self.starts[self.count])
        self.count += len(ends)
        parts = {"starts": (first + 1, used + ends), "columns": (used, columns), "entries": (used, entries)}
        parts |= {"scales": (first, scales), "lower": (first, lower), "upper": (first, upper)}
        for name, (at, values) in parts.items():
            array = _with_room(getattr(self, name), at + len(values))
            array[at : at + len(values)] = values
            setattr(self, name, array)

    def rows(self) -> Rows:
        count, used = self.count, self.starts[self.count]
        return Rows(
            self.starts[: count + 1], self.columns[:used], self.entries[:used], self.scales[:count], self.first_dense,
            self.shared, self.dense,
        )  # fmt: skip
