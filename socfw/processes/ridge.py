"""Ridge regression whose penalty is chosen, and whose errors are measured, on rows after those that it is fitted to.

The first few features are *basic*, such as the level and the weekday. They are hardly penalised, so that the greatest
penalty leaves a simple forecast and not a constant one.

Noises that move alike, as the hours of a day do, have far more rows together than each has alone. Where it forecasts
better, each noise's fit is averaged with a *joint* one, whose slopes on a noise's own past are the same for all.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array

_PENALTIES = 10.0 ** np.arange(-1, 5.1, 0.5)  # on features of unit variance, so in rows of evidence for no effect
_BASIC_PENALTY, _LEAST_PENALTY = 5.0, 0.01  # where the basic features explain nothing of the target, and everything
FOLDS = (0.4, 0.55, 0.7, 0.85)  # the shares of the rows after which a fit is made and then tried
_OUTLYING = 4.0  # typical errors: a row that is missed by more counts less, so that a few spikes do not set the slopes
_JOINT_PENALTY, _CALENDAR_PENALTY = 3.0, 100.0  # likewise: on the slopes that all noises share, and on each one's own


class Columns(NamedTuple):
    """The first `basic` features are basic, and the last `shared` are the same for every noise.

    `alike` marks those that have one slope in the joint fit. Of the others it reads only the basic ones.
    """

    basic: int
    shared: int
    alike: Array


class Fitted(NamedTuple):
    """For each noise. The last of its `coefficients` is the intercept. `forecasts` is NaN in the first fit's rows."""

    coefficients: Array
    forecasts: Array


def _centred(squares: Array) -> tuple[Array, Array, Array]:
    """The rows' count, the means, and the sums of products about those, from the sums for [features, 1, target]."""
    count, means = squares[:, -2, -2, None, None], squares[:, -2] / squares[:, -2, -2, None]
    return count, means, squares - count * means[:, :, None] * means[:, None]


def _with_intercepts(slopes: Array, means: Array) -> Array:
    return np.concatenate([slopes, means[:, -1:, None] - means[:, None, :-2] @ slopes], axis=1)


def _slopes(squares: Array, columns: Columns, penalties: Array) -> Array:
    """Noises by coefficients by penalties."""
    (count, means, centred), basic = _centred(squares), columns.basic
    block, with_target = centred[:, :basic, :basic], centred[:, :basic, -1:]
    explained = with_target.swapaxes(1, 2) @ np.linalg.solve(block + _LEAST_PENALTY * np.eye(basic), with_target)
    unexplained = (1 - explained / np.maximum(centred[:, -1:, -1:], TINY)) * count / np.maximum(count - basic, 1)
    light = _LEAST_PENALTY + _BASIC_PENALTY * np.where(count > basic, unexplained, 1.0).clip(0, 1)
    # One decomposition of the shared features takes them out for every noise and penalty, and leaves a small system.
    size = squares.shape[1] - 2 - columns.shared
    own, shared = np.append(np.arange(size), -1), slice(size, -2)
    scales, rotation = np.linalg.eigh(centred[0, shared, shared])
    crossed = (rotation.T @ centred[:, shared, own])[:, None]
    through = crossed / (scales.clip(0) + penalties[:, None])[..., None]
    left = centred[:, own[:, None], own][:, None] - crossed.swapaxes(2, 3) @ through
    left[..., own[:-1], own[:-1]] += np.where(own[:-1] < basic, light, penalties[:, None])
    slopes = np.linalg.solve(left[..., :-1, :-1], left[..., :-1, -1:])
    others = (through[..., -1:] - through[..., :-1] @ slopes)[..., 0] @ rotation.T
    return _with_intercepts(np.concatenate([slopes[..., 0], others], axis=2).swapaxes(1, 2), means)


def _joint_slopes(squares: Array, columns: Columns, spreads: Array) -> Array:
    """Noises by coefficients by one. The slopes are equal in the data's units, which are `spreads` times these."""
    count, means, centred = _centred(squares)
    alike, apart = np.flatnonzero(columns.alike), np.flatnonzero(~columns.alike[: columns.basic])
    both, units = np.append(alike, -1), np.nan_to_num(spreads[:, alike], posinf=0.0)
    crossed = centred[:, apart[:, None], both]
    through = np.linalg.solve(centred[:, apart[:, None], apart] + _CALENDAR_PENALTY * np.eye(len(apart)), crossed)
    left = centred[:, both[:, None], both] - crossed.swapaxes(1, 2) @ through
    products = (left[:, :-1, :-1] * units[:, None] * units[..., None]).sum(axis=0)
    penalties = np.diag(_JOINT_PENALTY * (units**2).sum(axis=0) + TINY)
    slopes = np.zeros((*spreads.shape, 1))
    slopes[:, alike, 0] = units * np.linalg.solve(products + penalties, (left[:, :-1, -1] * units).sum(axis=0))
    slopes[:, apart] = through[..., -1:] - through[..., :-1] @ slopes[:, alike]
    return _with_intercepts(slopes, means)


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


def _joint_share(alone: Array, joint: Array) -> float:
    """From the two fits' misses, noises by rows by one. A miss counts once as it is, and once beside the others."""
    misses = np.concatenate([alone, (alone + joint) / 2], axis=2)
    sizes = _pooled(misses) + _pooled(misses - misses.mean(axis=0))
    return _plainest(sizes) / 2


def fit_ridge(features: Array, targets: Array, columns: Columns, unseen: int) -> Fitted:
    """Both are noises by rows, in time order. A row is forecast without the `unseen` targets just before it."""
    (width, count), usual = targets.shape, targets.mean(axis=1, keepdims=True)
    table, means = np.empty((width, count, features.shape[2] + 2)), features.mean(axis=1)
    scaled = np.subtract(features, means[:, None], out=table[..., :-2])
    spreads = np.sqrt(np.einsum("krf,krf->kf", scaled, scaled) / count)
    spreads = np.where(spreads > 1e-9 * np.abs(means) + TINY, spreads, np.inf)  # a constant feature tells nothing
    scaled /= spreads[:, None]
    table[..., -2], table[..., -1] = 1.0, targets - usual
    inputs, actual, turned = table[..., :-1], table[..., -1:], table.swapaxes(1, 2)
    starts = np.unique((np.array(FOLDS) * count).astype(int).clip(1))
    tried = np.full((width, count, len(_PENALTIES)), np.nan)
    joint = np.full((width, count, 1), np.nan)
    squares, summed = np.zeros((width, table.shape[2], table.shape[2])), 0
    for start, end in zip(starts, [*starts[1:], count]):
        known = max(start - unseen, summed, 1)
        squares, summed = squares + turned[..., summed:known] @ table[:, summed:known], known
        tried[:, start:end] = inputs[:, start:end] @ (latest := _slopes(squares, columns, _PENALTIES))
        if width > 1:
            joint[:, start:end] = inputs[:, start:end] @ _joint_slopes(squares, columns, spreads)
    best = _plainest(_pooled((tried - actual)[:, starts[0] :]))
    weights = _OUTLYING / np.maximum(_pooled(inputs @ latest[..., [best]] - actual), _OUTLYING)
    lighter, forecasts = np.flatnonzero(weights < 1), tried[..., [best]]
    squares += turned[..., summed:] @ table[:, summed:]
    squares -= turned[..., lighter] @ (table[:, lighter] * (1 - weights[lighter]))
    found = _slopes(squares, columns, _PENALTIES[[best]])[..., 0]
    if width > 1 and (share := _joint_share(*((part - actual)[:, starts[0] :] for part in (forecasts, joint)))):
        found += share * (_joint_slopes(squares, columns, spreads)[..., 0] - found)
        forecasts += share * (joint - forecasts)
    slopes = found[:, :-1] / spreads
    intercepts = found[:, -1:] + usual - (slopes * means).sum(axis=1, keepdims=True)
    return Fitted(np.hstack([slopes, intercepts]), forecasts[..., 0] + usual)
