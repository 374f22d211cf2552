"""Atoms for the sets whose distributions may put mass between and beyond the samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, suggest, whole
from ..noise.distributions import Discrete
from ..noise.quantise import MOST_ATOMS
from .base import Ambiguity

# The default grid: points for one noise, and points in all for several.
_LINE_POINTS, _BOX_POINTS = 33, 81


class SupportedSet(Ambiguity):
    """A set on a box, represented by a grid of `points` a noise with the samples and their mean.

    `support` is (lower, upper), a dict of such pairs by noise name, or None for the samples'
    range. For one noise, a list of three or more values is a finite support, used as it is.
    """

    def __init__(self, support: Any = None, *, points: int | None = None) -> None:
        self.support = support
        self.points = None if points is None else whole("points", points, 2)

    def atoms(self, data: Discrete) -> Array:
        """The points at which a member may put mass, one to a row."""
        size = data.values.shape[1]
        if size == 1 and not isinstance(self.support, Mapping) and np.size(self.support) > 2:
            return np.unique(Discrete(np.ravel(self.support)).values, axis=0)
        lower, upper = self._box(data)
        points = self.points or max(2, round(_LINE_POINTS if size == 1 else _BOX_POINTS ** (1 / size)))
        if points**size > MOST_ATOMS:
            raise SocfwError(
                f"A support of {points} points in each of {size} noises has {points**size:,} atoms. "
                "Use a set on the samples alone, such as ChiSquared or CVaR."
            )
        grid = np.stack(np.meshgrid(*np.linspace(lower, upper, points).T, indexing="ij"), axis=-1)
        mean = np.clip(data.mean, data.values.min(axis=0), data.values.max(axis=0))
        atoms = np.unique(np.vstack([grid.reshape(-1, size), data.values, mean]), axis=0)
        return atoms[((atoms >= lower) & (atoms <= upper)).all(axis=1)]

    def _box(self, data: Discrete) -> tuple[Array, Array]:
        box = np.array([data.values.min(axis=0), data.values.max(axis=0)])
        names = data.names or []
        try:
            if isinstance(self.support, Mapping):
                for name, pair in self.support.items():
                    if name not in names:
                        raise SocfwError(f"support names no noise {name!r}. {suggest(name, names)}")
                    box[:, names.index(name)] = pair
            elif self.support is not None:
                given = np.array(self.support, dtype=float)
                box = _orient(given, data.mean) if given.ndim == 2 else given.reshape(2, 1) + 0 * box
        except (TypeError, ValueError):
            box[:] = np.nan
        if not np.isfinite(box).all() or (box[0] > box[1]).any():
            raise SocfwError(
                f"support must be finite (lower, upper) limits, or a dict of them by noise; got {self.support!r}."
            )
        return box[0], box[1]


def _orient(given: Array, mean: Array) -> Array:
    """(lowers, uppers), or one pair for each noise: with two noises only the data can tell."""
    fits = [box for box in (given, given.T) if box.shape == (2, len(mean))]
    if not fits:
        raise ValueError
    holding = [box for box in fits if ((box[0] <= mean) & (mean <= box[1])).all()]
    if len(holding) == 2 and not np.array_equal(given, given.T):
        raise SocfwError("This support can be read by rows or by columns. Give a dict of pairs by noise name.")
    return (holding or fits)[0]
