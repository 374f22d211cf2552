"""Ridge regression whose penalty is chosen, and whose errors are measured, on rows after those that it is fitted to.

The first few features are *basic*, such as the level and the weekday. They are hardly penalised, so that the greatest
penalty leaves a simple forecast and not a constant one.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array

_PENALTIES = 10.0 ** np.arange(-1, 5.1, 0.5)  # on features of unit variance, so in rows of evidence for no effect
_BASIC_PENALTY = 5.0
FOLDS = (0.4, 0.55, 0.7, 0.85)  # the shares of the rows after which a fit is made and then tried
_OUTLYING = 4.0  # typical errors: a row that is missed by more counts less, so that a few spikes do not set the slopes


class Fitted(NamedTuple):
    """For each noise. The last of its `coefficients` is the intercept. `forecasts` is NaN in the first fit's rows."""

    coefficients: Array
    forecasts: Array


def _slopes(squares: Array, basic: int, penalties: Array) -> Array:
    """Noises by coefficients by penalties, from each noise's sums of products of [features, 1, target]."""
    count, means = squares[:, -2, -2, None, None], squares[:, -2] / squares[:, -2, -2, None]
    centred = squares - count * means[:, :, None] * means[:, None]
    # With the basic features taken out of the rest, one decomposition serves every penalty.
    through = np.linalg.solve(centred[:, :basic, :basic] + _BASIC_PENALTY * np.eye(basic), centred[:, :basic, basic:])
    left = centred[:, basic:, basic:] - centred[:, basic:, :basic] @ through
    scales, rotation = np.linalg.eigh(left[:, :-2, :-2])
    others = rotation @ (rotation.swapaxes(1, 2) @ left[:, :-2, -1:] / (scales.clip(0)[..., None] + penalties))
    slopes = np.concatenate([through[..., -1:] - through[..., :-2] @ others, others], axis=1)
    return np.concatenate([slopes, means[:, -1:, None] - means[:, None, :-2] @ slopes], axis=1)


def _pooled(misses: Array) -> Array:
    """The mean size over the noises, each in its own units.

    They share a penalty and weights, since what matters is often how they differ, as among the hours of a day.
    """
    sizes = np.abs(misses)
    return (sizes / (sizes.mean(axis=(1, 2), keepdims=True) + TINY)).mean(axis=0)


def _plainest(misses: Array) -> int:
    """The greatest penalty whose misses, which are rows by penalties, are within a standard error of the best one's."""
    behind = misses - misses[:, [misses.mean(axis=0).argmin()]]
    return int(np.flatnonzero(behind.mean(axis=0) <= behind.std(axis=0) / np.sqrt(len(misses)))[-1])


def fit_ridge(features: Array, targets: Array, basic: int, unseen: int) -> Fitted:
    """Both are noises by rows, in time order. A row is forecast without the `unseen` targets just before it."""
    (width, count), usual = targets.shape, targets.mean(axis=1, keepdims=True)
    means, spreads = features.mean(axis=1), features.std(axis=1)
    spreads = np.where(spreads > 1e-9 * np.abs(means) + TINY, spreads, np.inf)  # a constant feature tells nothing
    parts = (features - means[:, None]) / spreads[:, None], np.ones((width, count, 1)), (targets - usual)[..., None]
    table = np.concatenate(parts, axis=2)
    inputs, actual, turned = table[..., :-1], table[..., -1:], table.swapaxes(1, 2)
    starts = np.unique((np.array(FOLDS) * count).astype(int).clip(1))
    tried = np.full((width, count, len(_PENALTIES)), np.nan)
    squares, summed = np.zeros((width, table.shape[2], table.shape[2])), 0
    for start, end in zip(starts, [*starts[1:], count]):
        known = max(start - unseen, summed, 1)
        squares, summed = squares + turned[..., summed:known] @ table[:, summed:known], known
        tried[:, start:end] = inputs[:, start:end] @ (latest := _slopes(squares, basic, _PENALTIES))
    best = _plainest(_pooled((tried - actual)[:, starts[0] :]))
    weights = _OUTLYING / np.maximum(_pooled(inputs @ latest[..., [best]] - actual), _OUTLYING)
    found = _slopes(turned @ (table * weights), basic, _PENALTIES[[best]])[..., 0]
    slopes = found[:, :-1] / spreads
    intercepts = found[:, -1:] + usual - (slopes * means).sum(axis=1, keepdims=True)
    return Fitted(np.hstack([slopes, intercepts]), tried[..., best] + usual)
