"""Noise that moves between a few regimes."""

from __future__ import annotations  # so that help() shows ArrayLike by name, and not its whole union

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import TINY, Array
from ..clock import Clock, Season, checked_season, season_count
from ..errors import SocfwError, whole
from ..model.horizon import Markov
from ..model.variables import State
from ..noise.distributions import Discrete
from .base import Process
from .clusters import cluster, nearest
from .history import History, unbroken
from .pooling import seasonal_means
from .tables import aligned

_MOST_STATES = 200
_ROWS_FOR_A_STATE = 2
_PRIOR_MOVES = 10  # each season's counts from a regime start with this many, shared as all seasons' are
_QUANTILES = 256  # stand for the innovation, where a solver does not use the regimes themselves
_MOST_SHOWN = 12


class MarkovChain(Process):
    """The noise's deviation from its seasonal mean falls in one of a few regimes, which follow a Markov chain.

    Within a regime the noise is one of the history's rows from that regime and season. Solvers see the regimes as
    nodes of the horizon, so a method acts on the noise within a regime, and not on the moves between them.

    Args:
        states: The number of regimes. A history with fewer distinct values gets one for each.
        season: A name such as "half_hour", "hour", "weekday" or "month"; or a number of rows. Each
            season's chances are drawn toward those of all seasons together.

    Attributes:
        levels: Regimes by noises, the lowest first: the deviation at the centre of each.
        means: Seasons by noises, or zero without a season.
        matrices: `matrices[season, i, j]` is the chance that a row of that season is in regime j after one in i.

    Example:
        >>> import socfw
        >>> chain = socfw.MarkovChain(2).fit([1, 1, 1, 5, 5, 1, 1, 5, 5])
        >>> chain.levels.ravel().tolist(), chain.matrices[0, 0].tolist()
        ([1.0, 5.0], [0.6, 0.4])
    """

    lags = 1
    estimated = ("means", "scales", "levels", "matrices", "outcomes")
    means: Array
    scales: Array
    levels: Array
    matrices: Array
    outcomes: list[list[Array]]  # by season, then regime

    def __init__(self, states: int, season: Season = None) -> None:
        self.states, self.season = whole("states", states, 1, _MOST_STATES), checked_season(season)

    @classmethod
    def given(cls, matrix: ArrayLike, values: ArrayLike, *, past: Any = None) -> Self:
        """A chain with known parameters, and no seasons. It counts as fitted.

        Args:
            matrix: `matrix[i][j]` is the chance of moving from regime i to regime j.
            values: The noise in each regime, which must differ.
            past: The latest value. By default, the first of `values`.

        Returns:
            The process.
        """
        size, levels = Markov(matrix).size, Discrete(values).values
        if len(np.unique(levels, axis=0)) != size or len(levels) != size:
            raise SocfwError(f"Give {size} different values, one for each row of the matrix.")
        process = cls(size)
        process.levels, process.matrices = levels, np.array([matrix], dtype=float)
        process.means, process.scales = np.zeros((1, levels.shape[1])), _scales(levels)
        process.outcomes = [list(levels[:, None])]
        process.history = unbroken(levels[:1], None, Clock())
        process.innovations = [_uniform()]
        process.prepare()
        return process if past is None else process.after(np.atleast_1d(past))

    @property
    def memory(self) -> State:  # type: ignore[override]
        """The last regime. With nothing seen, the one that most moves lead to."""
        return State(0, len(self.levels) - 1, initial=[self.matrices.sum(axis=(0, 1)).argmax()], integer=True)

    def estimate(self, history: History) -> None:
        count, values, moves = season_count(self.season), history.values, np.flatnonzero(history.follows)
        if len(moves) < _ROWS_FOR_A_STATE * self.states:
            raise SocfwError(
                f"The history is too short for {self!r}: it needs {_ROWS_FOR_A_STATE * self.states} rows that follow "
                f"another, and has {len(moves)}. Give a longer history or window, or fewer states."
            )
        self.means = seasonal_means(values, history, count) if self.season else np.zeros((1, values.shape[1]))
        deviations = values - self.means[history.seasons]
        self.scales = _scales(deviations)
        self.levels = self.scales * cluster(deviations / self.scales, self.states)
        size, regimes = len(self.levels), nearest(deviations / self.scales, self.levels / self.scales)
        counts = np.zeros((count, size, size))
        np.add.at(counts, (history.seasons[moves], regimes[moves - 1], regimes[moves]), 1)
        pooled = counts.sum(axis=0)
        pooled[~pooled.any(axis=1)] = np.bincount(regimes, minlength=size)  # a regime that was never left
        counts += _PRIOR_MOVES * pooled / pooled.sum(axis=1, keepdims=True)
        self.matrices = counts / counts.sum(axis=2, keepdims=True)
        # A regime that a season never met takes its centre, within what the history has seen.
        unmet = np.clip(self.means[:, None] + self.levels, values.min(axis=0), values.max(axis=0))
        self.outcomes = [
            [rows if len(rows := values[here & (regimes == k)]) else unmet[season, k][None] for k in range(size)]
            for season, here in enumerate(history.seasons == np.arange(count)[:, None])
        ]
        self.innovations = [_uniform()] * count

    def regimes(self, season: int) -> tuple[Array, list[Discrete]]:
        return self.matrices[season], [Discrete(rows) for rows in self.outcomes[season]]

    def noise(self, memory: Array, innovation: Array, season: int) -> Array:
        """The innovation is uniform on [0, 1]. It picks the regime, and what is left of it picks the row."""
        chances = self.matrices[season][memory[..., 0].astype(int)]
        ends = chances.cumsum(axis=-1)
        regime = np.minimum((ends <= innovation).sum(axis=-1, keepdims=True), len(self.levels) - 1)
        end, chance = (np.take_along_axis(part, regime, axis=-1) for part in (ends, chances))
        sizes = np.array([len(rows) for rows in self.outcomes[season]])
        row = ((1 - (end - innovation) / np.maximum(chance, TINY)) * sizes[regime]).clip(0, sizes[regime] - 1)
        return np.vstack(self.outcomes[season])[((sizes.cumsum() - sizes)[regime] + row.astype(int))[..., 0]]

    def innovation(self, memory: Array, noise: Array, season: int) -> Array:
        """The middle of those that lead to this noise's regime."""
        chances = self.matrices[season][memory[..., 0].astype(int)]
        regime = self.remember(memory, noise, season).astype(int)
        return np.take_along_axis(chances.cumsum(axis=-1) - chances / 2, regime, axis=-1)

    def remember(self, memory: Array, noise: Array, season: int) -> Array:
        deviations = np.atleast_2d(noise - self.means[season]) / self.scales
        return nearest(deviations, self.levels / self.scales).reshape(memory.shape).astype(float)

    def draw(self, memory: Array, seasons: list[int], rng: np.random.Generator) -> Array:
        paths = np.empty((len(memory), len(seasons), self.levels.shape[1]))
        for stage, season in enumerate(seasons):
            paths[:, stage], memory = self.step(memory, rng.random((len(memory), 1)), season)
        return paths

    def expected(self, memory: Array, seasons: list[int]) -> Array:
        chances, path = np.eye(len(self.levels))[int(memory[0])], np.empty((len(seasons), self.levels.shape[1]))
        means = {season: np.array([rows.mean(axis=0) for rows in self.outcomes[season]]) for season in set(seasons)}
        for stage, season in enumerate(seasons):
            chances = chances @ self.matrices[season]
            path[stage] = chances @ means[season]
        return path

    def residuals(self) -> tuple[Array, Array]:
        """What the last regime did not predict. The uniform innovation would hide the part within regimes."""
        rows, before = self.history, self.recall(self.history)[:-1, 0].astype(int)
        means = np.array([[outcomes.mean(axis=0) for outcomes in season] for season in self.outcomes])
        return rows.values - (self.matrices @ means)[rows.seasons, before], rows.follows

    def describe(self) -> list[str]:
        size, chances = len(self.levels), self.matrices[np.unique(self.history.seasons)].mean(axis=0)
        targets = range(size if size <= _MOST_SHOWN else 0)
        rows = [["regime", "deviation" if self.season else "level", "stays", *(f"to {k}" for k in targets)]]
        for k, (level, row) in enumerate(zip(self.levels, chances)):
            moves = (f"{chance:.3f}" for chance in [row[k], *row[targets]])
            rows.append([str(k), ", ".join(f"{value:.4g}" for value in level), *moves])
        return aligned(rows) + ["The probabilities shown are averaged over the seasons."] * bool(self.season)


def _scales(values: Array) -> Array:
    """Powers of two, so that scaling and unscaling leave a value exactly as it was."""
    spreads = values.std(axis=0)
    return np.exp2(np.rint(np.log2(np.where(spreads > 0, spreads, 1.0))))


def _uniform() -> Discrete:
    return Discrete((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
