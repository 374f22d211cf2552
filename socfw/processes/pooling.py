"""Estimates for each season that borrow from the others where it has few rows."""

import numpy as np

from ..arrays import TINY, Array
from .history import History

# SciPy's default of 3 can be too few where lags are nearly alike.
_STEPS_A_LAG = 100


def seasonal_means(values: Array, history: History, count: int) -> Array:
    """Seasons by columns. Each is drawn toward the overall mean by the share of their spread that is only sampling."""
    seasons, overall = history.seasons, values.mean(axis=0)
    rows = np.bincount(seasons, minlength=count)[:, None]
    sums = np.column_stack([np.bincount(seasons, column, count) for column in values.T])
    means = np.where(rows > 0, sums / np.maximum(rows, 1), overall)
    seen = rows[:, 0] > 0
    if seen.sum() < 2 or len(values) <= seen.sum():
        return means
    deviations = values - means[seasons]
    variance = (deviations**2).sum(axis=0) / (len(values) - seen.sum())
    if history.follows.any() and (np.diff(seasons) != 0).mean() > 0.5:
        # A deviation that persists moves neighbouring seasons together, and hides none of their differences.
        variance = np.minimum(variance, (np.diff(deviations, axis=0)[history.follows[1:]] ** 2).mean(axis=0) / 2)
    sampling = variance / np.maximum(rows, 1)
    spread = np.maximum(means[seen].var(axis=0, ddof=1) - sampling[seen].mean(axis=0), 0.0)
    return overall + (means - overall) * (1 - sampling / np.maximum(spread + sampling, TINY))


def least_squares(rows: Array, target: Array, most: float | None) -> Array:
    """With `most`, the best among the coefficients that are not negative and sum to no more than that."""
    if most is None:
        return np.linalg.lstsq(rows, target)[0]
    from scipy.optimize import nnls

    order = rows.shape[1]
    # The triangular factor has the same sums of squares in far fewer rows.
    factor = np.asarray(np.linalg.qr(np.column_stack([rows, target]), mode="r"))
    rows, target = np.hsplit(factor / max(np.abs(factor).max(), TINY), [order])
    free = nnls(rows, target[:, 0], maxiter=_STEPS_A_LAG * order)[0]
    if free.sum() <= most:
        return free
    # The sum binds, so the residual is the shortest mixture of the lags' own. With a row of ones, that is
    # nonnegative least squares up to a factor.
    mixed = np.vstack([most * rows - target, np.ones(order)])
    shares = nnls(mixed, np.eye(len(mixed))[-1], maxiter=_STEPS_A_LAG * order)[0]
    return most * (shares / shares.sum())


def seasonal_slopes(lagged: Array, target: Array, seasons: Array, count: int, most: float | None = None) -> Array:
    """Seasons by lags: least squares in each season, drawn toward the fit to all of them.

    The weight is James and Stein's: none if the seasons differ by no more than their sampling error. `most`
    limits every fit as in `least_squares`, and so limits their mixtures too.
    """
    order = lagged.shape[1]
    pooled = least_squares(lagged, target, most)
    slopes = np.tile(pooled, (count, 1))
    if count == 1:
        return slopes
    # Whether seasons differ is judged without the limits, which would leave the same misfit in every one.
    left, rows = target - lagged @ least_squares(lagged, target, None), np.bincount(seasons, minlength=count)
    squares, products = np.zeros((count, order, order)), np.zeros((count, order))
    np.add.at(squares, seasons, lagged[:, :, None] * lagged[:, None])
    np.add.at(products, seasons, lagged * left[:, None])
    own = np.flatnonzero(rows > 2 * order + 4)
    shifts = np.einsum("sij,sj->si", np.linalg.pinv(squares[own]), products[own])
    if most is not None:
        for k, season in enumerate(own):
            shifts[k] = least_squares(lagged[seasons == season], target[seasons == season], most) - pooled
    # Each season's score is judged by its own residuals, since spikes make the variance far from constant.
    scores = np.zeros((count, order, order))
    np.add.at(scores, seasons, (left**2)[:, None, None] * lagged[:, :, None] * lagged[:, None])
    evidence = np.einsum("si,sij,sj->", products[own], np.linalg.pinv(scores[own]), products[own])
    slopes[own] += shifts * max(0.0, 1 - max(len(own) - 1, 1) * order / max(evidence, TINY))
    return slopes


def with_neighbours(seasons: Array, count: int, least: int) -> list[Array]:
    """For each season its rows, with those of the nearest seasons if it has fewer than `least`."""
    order = np.argsort(seasons, kind="stable")
    own = np.split(order, np.searchsorted(seasons[order], np.arange(1, count)))
    groups = []
    for season, rows in enumerate(own):
        for reach in range(1, count // 2 + 1):
            if len(rows) >= least:
                break
            rows = np.concatenate([rows, *(own[k] for k in {(season - reach) % count, (season + reach) % count})])
        groups.append(rows)
    return groups
