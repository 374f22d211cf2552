"""What a forecast says of the coming rows: a path, and the error around it as a small Markov chain."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Array


class Prospect(NamedTuple):
    """The noise in each of the next rows, in the process's columns.

    The first row is one of many `outcomes`, since a control that is fixed before it may hang on a quantile. From the
    second on, the error is at one of a few levels, which move as a chain.

    Attributes:
        path: Rows by noises: the mean.
        outcomes: The first row's noises, equally likely, one to a row.
        entering: For each of those, the chances of the second row's levels.
        levels: Rows by levels by noises: the noise at each level. Its first row is not used.
        moves: The chances of going from each level to each, between later rows.
    """

    path: Array
    outcomes: Array
    entering: Array
    levels: Array
    moves: Array

    @staticmethod
    def certain(path: Array) -> "Prospect":
        return Prospect(path, path[:1], np.ones((1, 1)), path[:, None], np.ones((1, 1)))

    def in_columns(self, columns: Array) -> "Prospect":
        return self._replace(
            path=self.path[:, columns], outcomes=self.outcomes[:, columns], levels=self.levels[..., columns]
        )


def level_chances(ranks: Array, persistence: float, count: int) -> Array:
    """From errors at these ranks, between 0 and 1, the chances of each of `count` equally likely levels in the next row."""
    edges, spread = ndtri(np.arange(count + 1) / count), np.sqrt(max(1 - persistence**2, 1e-12))
    return np.diff(ndtr((edges - persistence * ndtri(ranks)[:, None]) / spread), axis=1)
