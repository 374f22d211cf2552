"""Finite stand-ins for distributions: conditional means on cells, so that the mean is exact."""

from typing import Any

import numpy as np

from ..errors import SocfwError
from .expression import Array

_MOST_ATOMS = 100_000


def coarsen(values: Array, chances: Array, cells: int) -> tuple[Array, Array]:
    """Merge ascending scalar atoms into at most `cells` conditional means.

    Cells hold equal shares of (chance x width^2)^(1/3), the spacing that minimises the squared
    error. That keeps them small in a heavy tail, where equal-probability cells lose the variance.
    """
    if len(values) <= cells:
        return values, chances
    effort = np.cumsum(np.cbrt(chances * np.gradient(values) ** 2))
    cell = np.minimum((effort * cells / effort[-1]).astype(int), cells - 1)
    mass = np.bincount(cell, chances)
    return np.bincount(cell, chances * values)[mass > 0] / mass[mass > 0], mass[mass > 0]


def scalar(distribution: Any, cells: int) -> tuple[Array, Array]:
    """Atoms and probabilities for a SciPy distribution, frozen or of the newer classes."""
    frozen = hasattr(distribution, "ppf")
    lower, upper = (distribution.ppf, distribution.isf) if frozen else (distribution.icdf, distribution.iccdf)
    mean = float(distribution.mean())
    if not np.isfinite(mean):
        raise SocfwError("The distribution has no finite mean, so expected values are undefined.")
    if hasattr(distribution, "pmf") and distribution.pmf(lower(0.5)) > 0:
        listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
        first, last = float(lower(1e-13)), float(upper(1e-13))
        if listed is not None or last - first < _MOST_ATOMS:
            values = np.arange(first, last + 1) if listed is None else listed - listed[0] + first
            chances = distribution.pmf(values)
            return values[chances > 0].astype(float), chances[chances > 0] / chances.sum()
    # Each half in slices that shrink into the tail, with two Gauss points in each.
    edges = 0.5 * np.linspace(0, 1, 4 * cells + 1) ** 4
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    nodes = np.maximum(nodes, 1e-15)
    half = np.repeat(np.diff(edges) / 2, 2)
    values, chances = coarsen(np.r_[lower(nodes), upper(nodes)[::-1]], np.r_[half, half[::-1]], cells)
    # What quadrature misses of the mean lies in the longer tail.
    missing = mean - values @ chances
    if abs(missing) > 1e-7 * (np.abs(values) @ chances):
        end = -1 if missing > 0 else 0
        values[end] += missing / chances[end]
        return values, chances
    return values + missing, chances


def product(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The joint atoms of independent scalars."""
    count = np.prod([float(len(values)) for values, _ in parts])
    if count > _MOST_ATOMS:
        raise SocfwError(f"These independent noises need {count:,.0f} joint atoms. Pass samples instead.")
    values = np.stack(np.meshgrid(*(v for v, _ in parts), indexing="ij"), axis=-1)
    chances = np.prod(np.meshgrid(*(p for _, p in parts), indexing="ij"), axis=0)
    return values.reshape(-1, len(parts)), chances.ravel()


def joint(distribution: Any, draws: Array) -> tuple[Array, None]:
    """Draws from a multivariate distribution, moved to its mean and covariance where it states them."""
    mean, covariance = getattr(distribution, "mean", None), getattr(distribution, "cov", None)
    if isinstance(mean, np.ndarray) and isinstance(covariance, np.ndarray):
        white = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[0] * len(draws) ** 0.5
        scales, axes = np.linalg.eigh(covariance)
        draws = mean + white * np.sqrt(np.maximum(scales, 0)) @ axes.T
    return draws, None
