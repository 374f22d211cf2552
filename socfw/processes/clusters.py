"""A few points that stand for many."""

import numpy as np

from ..arrays import Array

_MOST_ROUNDS = 50


def nearest(points: Array, centres: Array) -> Array:
    """For each row of `points`, the row of `centres` that is nearest."""
    if centres.shape[1] == 1 and (np.diff(centres[:, 0]) > 0).all():
        return ((centres[1:, 0] + centres[:-1, 0]) / 2).searchsorted(points[:, 0])
    return ((centres**2).sum(axis=1) / 2 - points @ centres.T).argmin(axis=1)


def cluster(points: Array, count: int) -> Array:
    """At most `count` centres, by Lloyd's method from equal shares along the widest direction. None is empty.

    SciPy's k-means starts at random, and a fit must give the same regimes, in rising order, every time.
    """
    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return distinct
    direction = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1][:, -1]
    direction = direction if direction.sum() >= 0 else -direction
    shares = np.array_split(distinct[np.argsort(distinct @ direction)], count)
    centres, groups = np.array([part.mean(axis=0) for part in shares]), None
    for _ in range(_MOST_ROUNDS):
        groups, before = nearest(points, centres), groups
        if np.array_equal(groups, before):  # type: ignore[arg-type]
            break
        sizes = np.bincount(groups)
        centres = (
            np.column_stack([np.bincount(groups, column) for column in points.T])[sizes > 0] / sizes[sizes > 0, None]
        )
    centres = centres[np.argsort(centres @ direction)]
    return centres[np.unique(nearest(points, centres))]
