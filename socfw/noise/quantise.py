"""Finite stand-ins for distributions: conditional means on cells, so that the mean is exact."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from .tails import is_discrete, quantile, quietly, tail_index, unshifted

#: From ascending quantiles, the values at which the problem jumps. No cell may straddle one.
Jumps = Callable[[Array], Array] | None

MOST_ATOMS = 100_000
_THINNED = 20  # atoms for each cell that was asked for, where a product has too many
# The chance in the outermost slice. SciPy finds many upper quantiles from 1 - chance, which blurs smaller ones.
_LAST_SLICE = 1e-12
# Outcomes of a count beyond this chance, on either side, are left out unless they matter to the mean.
_NEGLIGIBLE = 1e-13
# A count's listed outcomes are all of them if they miss less chance than this: SciPy's pmf is good to about 1e-10.
_PMF_ERROR = 1e-9
# Outcomes that are left out may move the mean by this share of the mean absolute value.
_MEAN_ERROR = 1e-8
# A count's tail with less chance than this may be one atom.
_ONE_ATOM = 1e-4
# The middle 90% of a light-tailed distribution gets at least this share of the cells: lognorm(1) gets 0.4.
_BODY_SHARE = 0.33
# The largest tail index that is extrapolated. Beyond it, the stated mean says what the tail holds.
_STEEPEST = 0.95


def _effort(values: Array, chances: Array) -> Array:
    """How many cells each atom deserves, as a share of all.

    (chance x width^2)^(1/3) minimises the squared error, which keeps cells small in a tail. In a heavy
    tail it would take them all. So as the body's share falls, cells go instead by the absolute error
    and by rank, as they would on an exponential tail.
    """
    widths, ranks = np.gradient(values), np.cumsum(chances) - chances / 2
    squared = np.cbrt(chances) * np.cbrt(widths) ** 2
    squared /= squared.sum()
    body = np.diff(np.interp([0.05, 0.95], np.r_[0, np.cumsum(chances)], np.r_[0, np.cumsum(squared)]))[0]
    if body >= _BODY_SHARE:
        return squared
    absolute = np.sqrt(chances * widths)
    by_rank = chances / np.minimum(ranks, np.cumsum(chances[::-1])[::-1] - chances / 2) ** (2 / 3)
    heavy = 0.9 * (1 - body / _BODY_SHARE)
    return (1 - heavy) * squared + heavy * (0.6 * by_rank / by_rank.sum() + 0.4 * absolute / absolute.sum())


def coarsen(values: Array, chances: Array, cells: int, breaks: Any = ()) -> tuple[Array, Array]:
    """Merge ascending scalar atoms into at most `cells` conditional means, and one more for each of the
    ascending `breaks`, across which nothing is merged."""
    if len(values) <= cells:
        return values, chances
    effort = np.cumsum(_effort(values, chances))
    cell = np.minimum((effort * cells / effort[-1]).astype(int), cells - 1) + np.searchsorted(breaks, values)
    first = np.flatnonzero(np.diff(cell, prepend=-1))
    mass = np.add.reduceat(chances, first)
    # Measured from the cell's first atom, so that a cell of one atom keeps it to the last digit.
    above = np.add.reduceat(chances * (values - np.repeat(values[first], np.diff(first, append=len(values)))), first)
    return values[first][mass > 0] + above[mass > 0] / mass[mass > 0], mass[mass > 0]


def _merged(values: Array, chances: Array) -> tuple[Array, Array]:
    distinct, index = np.unique(values[chances > 0], return_inverse=True)
    return distinct, np.bincount(index, chances[chances > 0])


def _on_lattice(values: Array, chances: Array) -> tuple[Array, Array]:
    """Each atom shared between the counts on either side of it, which keeps the mean."""
    below, share = np.divmod(values, 1)
    return _merged(np.r_[below, below + 1], np.r_[chances * (1 - share), chances * share])


def _counts(distribution: Any, cells: int, mean: float) -> tuple[Array, Array]:
    """Every outcome of a distribution on the integers, or where they are too many, some that stand for them."""
    middle, (least, most) = float(quantile(distribution, -1, 0.5)), distribution.support()
    for reach in (2**6, 2**10, MOST_ATOMS // 2):
        values = np.arange(max(middle - reach, least), min(middle + reach, most) + 1.0)
        chances = distribution.pmf(values)
        if 1 - chances.sum() < _NEGLIGIBLE:
            break
    left, size = 1 - chances.sum(), np.abs(values) @ chances
    if left < _PMF_ERROR and abs(mean - values @ chances) <= _MEAN_ERROR * size:
        kept = (np.cumsum(chances) >= _NEGLIGIBLE) & (np.cumsum(chances[::-1])[::-1] >= _NEGLIGIBLE)
        kept |= most - least <= cells
        if abs((values * chances)[~kept].sum()) <= _MEAN_ERROR * size:
            return _merged(values[kept], chances[kept] / chances[kept].sum())
    if values[0] > least or left > _ONE_ATOM:
        return _on_lattice(*_continuous(distribution, cells, mean))
    # One long tail, whose quantiles SciPy would find by summing: a last atom holds the rest of the mean.
    rest = max(mean - values @ chances, 0.0)
    left = max(left, _NEGLIGIBLE if rest > 0 else 0.0)
    values, chances = coarsen(*_merged(values, chances), cells)
    if left > 0:
        values, chances = np.r_[values, np.clip(rest / left, middle + reach, most)], np.r_[chances, left]
    return _on_lattice(values, chances / chances.sum())


def _fine(distribution: Any, slices: int, cuts: Array) -> tuple[Array, Array, Array]:
    """Atoms from two Gauss points in each slice of probability, and for each tail its part of the mean.

    Slices shrink into the tails, and one ends at each chance in `cuts`. The last takes a power law's mean.
    """
    usual = 0.5 * np.linspace(0, 1, slices + 1)[8:] ** 4
    usual = np.r_[_LAST_SLICE * 1.5 ** np.arange(np.log(usual[0] / _LAST_SLICE) / np.log(1.5)), usual]
    values, chances, tails = [], [], []
    for side, own, end in zip((-1, 1), (cuts, 1 - cuts), distribution.support()):
        edges = np.unique(np.clip(np.r_[usual, own], _LAST_SLICE, 0.5))
        nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
        found = quantile(distribution, side, np.r_[_LAST_SLICE, nodes])
        known = np.isfinite(found)
        found = np.interp(np.arange(len(found)), np.flatnonzero(known), found[known])
        index = tail_index(distribution, side, _LAST_SLICE) if np.isinf(end) and not is_discrete(distribution) else 0
        found[0] += (found[0] - found[-1]) * (1 / (1 - np.clip(index, 0, _STEEPEST)) - 1)
        tails.append(np.inf if index > _STEEPEST else abs(found[0] - found[-1]) * _LAST_SLICE * np.isinf(end))
        values.append(found)
        chances.append(np.r_[_LAST_SLICE, np.repeat(np.diff(edges) / 2, 2)])
    return *_merged(np.concatenate(values), np.concatenate(chances)), np.array(tails)


def _breaks(distribution: Any, values: Array, chances: Array, slices: int) -> Array:
    """Points that no cell may straddle: in each gap of the support, and on both sides of each point mass."""
    if is_discrete(distribution) or not hasattr(distribution, "pdf"):
        return np.empty(0)
    middles = (values[1:] + values[:-1]) / 2
    masses = values[chances > 2 / slices]  # more than any slice holds
    gaps = middles[distribution.pdf(middles) == 0]
    return np.unique(np.r_[gaps, masses, np.nextafter(masses, -np.inf)])


def _continuous(distribution: Any, cells: int, mean: float, jumps: Jumps = None) -> tuple[Array, Array]:
    slices = int(np.clip(4 * cells, 128, max(cells, 2048)))
    values, chances, tails = _fine(distribution, slices, np.empty(0))
    breaks = _breaks(distribution, values, chances, slices)
    if len(breaks) > cells:
        breaks = breaks[:0]  # a comb, or a density that SciPy cannot compute
    if jumps:
        breaks = np.union1d(breaks, jumps(values))
    if len(breaks):
        values, chances, tails = _fine(distribution, slices, distribution.cdf(breaks))
    atoms, weights = coarsen(values, chances, cells, breaks)
    if not is_discrete(distribution) and hasattr(distribution, "pdf"):
        # A gap narrower than a slice shows only when an atom falls in it.
        if len(stray := atoms[(distribution.pdf(atoms) == 0) & ~np.isin(atoms, values)]):
            atoms, weights = coarsen(values, chances, cells, np.union1d(breaks, stray))
    return _with_mean(atoms, weights, mean, tails, 4 / slices)


def _with_mean(values: Array, chances: Array, mean: float, tails: Array, doubt: float) -> tuple[Array, Array]:
    """The atoms with the stated mean, unless that is further off than quadrature can be, and so is wrong.

    What is missing lies in a tail if the tail is heavy enough. Otherwise a share of at most `doubt` of the
    chance moves between the two sides of the mean, so that no atom leaves the support.
    """
    found, longer = values @ chances, int(tails.argmax())
    missing = mean - found
    if abs(missing) <= 10 * tails[longer] and len(values) > 1:
        moved = values.copy()
        end = 0 if longer == 0 else -1  # the outermost atom of the longer tail
        moved[end] += missing / chances[end]
        if (np.diff(moved) > 0).all():
            return moved, chances
    sides = np.sign(values - found)
    sides -= sides @ chances
    spread = (sides * (values - found)) @ chances
    if abs(missing) < doubt * spread:
        return values, chances * (1 + sides * missing / spread)
    return values, chances


def _mixture(distribution: Any, cells: int, jumps: Jumps) -> tuple[Array, Array]:
    """From each component's own atoms, so that a rare one is seen and no cell spans a gap between two."""
    parts = [scalar(part, 4 * cells, float(part.mean()), jumps) for part in distribution.components]
    chances = np.concatenate([weight * p for weight, (_, p) in zip(distribution.weights, parts)])
    values, chances = _merged(np.concatenate([values for values, _ in parts]), chances)
    middles = (values[1:] + values[:-1]) / 2
    gaps = middles[distribution.pdf(middles) == 0]
    return coarsen(values, chances, cells, np.union1d(gaps, jumps(values)) if jumps else gaps)


def scalar(distribution: Any, cells: int, mean: float, jumps: Jumps = None) -> tuple[Array, Array]:
    """Atoms and probabilities for a SciPy distribution, frozen or of the newer classes, with its `mean`."""
    with quietly():
        if hasattr(distribution, "components"):
            return _mixture(distribution, cells, jumps)
        if not is_discrete(distribution):
            return _continuous(distribution, cells, mean, jumps)
        base, shift = unshifted(distribution)
        family = getattr(base, "dist", base)
        listed = hasattr(family, "xk")
        values, chances = _merged(family.xk, family.pk) if listed else _counts(base, cells, mean - shift)
        return values + shift, chances / chances.sum()


def product(parts: list[tuple[Array, Array]], cells: int = 256) -> tuple[Array, Array]:
    """The joint atoms of independent scalars. If they are too many, the likeliest and a sample of the rest."""
    count = np.prod([float(len(values)) for values, _ in parts])
    most = count if count <= MOST_ATOMS else min(_THINNED * cells, MOST_ATOMS)
    values, chances, rng = np.empty((1, 0)), np.ones(1), np.random.default_rng(cells)
    for own, own_chances in parts:
        rows, picks = np.divmod(np.arange(len(values) * len(own)), len(own))
        chances = chances[rows] * own_chances[picks]
        if len(rows) > most:
            # Rare outcomes are kept more often than their chance, and weigh that much less.
            kept = np.minimum(most * np.sqrt(chances) / np.sqrt(chances).sum(), 1.0)
            taken = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(kept)] + rng.random())))
            rows, picks, chances = rows[taken], picks[taken], chances[taken] / kept[taken]
        values = np.column_stack([values[rows], own[picks]])
    return values, chances if count <= MOST_ATOMS else chances / chances.sum()


def joint(distribution: Any, draws: Array) -> Array:
    """Draws from a multivariate distribution, moved to its mean and covariance where it states them."""
    mean, covariance = getattr(distribution, "mean", None), getattr(distribution, "cov", None)
    if isinstance(mean, np.ndarray) and isinstance(covariance, np.ndarray) and len(draws) > len(mean):
        white = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[0] * len(draws) ** 0.5
        scales, axes = np.linalg.eigh(covariance)
        return mean + white * np.sqrt(np.maximum(scales, 0)) @ axes.T
    if hasattr(distribution, "df") and hasattr(distribution, "loc"):
        return draws + distribution.loc - draws.mean(axis=0)  # Student's t, whose support is everywhere
    return draws
