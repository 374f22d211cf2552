"""What a forecast says of the coming rows: a path, and the error around it as a small Markov chain."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import TINY, Array

_LEVELS = 5
_MOST_OUTCOMES = 200
_POWERS = (0.0, 0.5, 1.0)  # of a positive forecast, to which its error's size may be in proportion
_SMALLEST_LEVEL = 0.02  # of the mean: a forecast of nothing still has some error


class ForecastChain(NamedTuple):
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
    def certain(path: Array) -> "ForecastChain":
        return ForecastChain(path, path[:1], np.ones((1, 1)), path[:, None], np.ones((1, 1)))

    @staticmethod
    def of_one_row(mean: Array, outcomes: Array) -> "ForecastChain":
        return ForecastChain(mean[None], outcomes, np.ones((len(outcomes), 1)), mean[None, None], np.ones((1, 1)))

    def in_columns(self, columns: Array) -> "ForecastChain":
        return self._replace(
            path=self.path[:, columns], outcomes=self.outcomes[:, columns], levels=self.levels[..., columns]
        )


def _level_chances(ranks: Array, persistence: float) -> Array:
    """From errors at these ranks, between 0 and 1, the chances of each of the next row's equally likely levels."""
    edges, spread = ndtri(np.arange(_LEVELS + 1) / _LEVELS), np.sqrt(max(1 - persistence**2, 1e-12))
    return np.diff(ndtr((edges - persistence * ndtri(ranks)[:, None]) / spread), axis=1)


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


class Errors(NamedTuple):
    """What forecasts missed on rows that they had not seen. An error is a spread times a shock of about unit size.

    Attributes:
        by_lead: Rows ahead by noises: the spread.
        by_phase: Phases of the cycle by noises: a factor of it, since sunshine is never missed at night.
        powers: For each noise, the power of its forecast that is another factor, as the root is for counts.
        floors: The least forecast that counts in that.
        shocks: Those of the first row ahead, from the lowest.
        levels: Levels by noises: the mean shock in each of a few equally likely groups.
        entering: As in a `ForecastChain`.
        moves: As in a `ForecastChain`.
    """

    by_lead: Array
    by_phase: Array
    powers: Array
    floors: Array
    shocks: Array
    levels: Array
    entering: Array
    moves: Array

    @staticmethod
    def measured(misses: Array, forecasts: Array, phases: Array, cycle: int, positive: Array) -> "Errors":
        """`misses` and `forecasts` are origins by rows ahead by noises, with NaN in `misses` where a row was not seen.

        `phases` has each target's place in the `cycle`. `positive` marks the noises that are never negative.
        """
        seen = ~np.isnan(misses).any(axis=2)
        leads = int(np.r_[2 * seen.sum(axis=0) >= max(seen[:, :1].sum(), 1), False].argmin())
        width = misses.shape[2]
        if not leads:
            none, one = np.zeros((1, width)), np.ones((1, 1))
            return Errors(none, none + 1, none[0], none[0] + 1, none, none, one, one)
        seen, phases = seen[:, :leads], phases[:, :leads]
        misses, forecasts = (np.where(seen[..., None], part[:, :leads], 0.0) for part in (misses, forecasts))
        floors, counts = _SMALLEST_LEVEL * np.abs(forecasts[seen]).mean(axis=0) + TINY, seen.sum(axis=0)[:, None]
        # The likeliest power, were the shocks to have Laplace's distribution.
        logs = np.log(np.maximum(forecasts[seen], floors))
        fits = [
            np.log((np.abs(misses[seen]) / np.exp(p * logs)).mean(axis=0) + TINY) + p * logs.mean(axis=0)
            for p in _POWERS
        ]
        powers = np.where(positive, np.take(_POWERS, np.argmin(np.round(fits, 9), axis=0)), 0.0)
        shocks = misses / np.maximum(forecasts, floors) ** powers
        by_lead = np.abs(shocks).sum(axis=0) / counts
        shocks /= np.maximum(by_lead, TINY)
        # Neighbouring rows of one forecast err together, so they count as one.
        by_phase = _by_phase(np.abs(shocks[seen]), phases[seen], cycle, min(leads, cycle))
        shocks /= by_phase[phases]
        return Errors(by_lead, by_phase, powers, floors, *_chain(shocks, seen))

    def around(self, path: Array, first: int, sure: Array | None = None) -> ForecastChain:
        """`first` is the tick of the path's first row. `sure` marks the path's values that are known for certain."""
        leads = np.arange(len(path))
        spreads = self._spreads(path, leads, first + leads, sure)
        levels = path[:, None] + spreads[:, None] * self.levels
        return ForecastChain(path, path[0] + spreads[0] * self.shocks, self.entering, levels, self.moves)

    def outcomes(self, forecasts: Array, ticks: Array, sure: Array) -> Array:
        """Forecasts by outcomes by noises, where each forecast is of one row ahead."""
        return forecasts[:, None] + self._spreads(forecasts, 0 * ticks, ticks, sure)[:, None] * self.shocks

    def _spreads(self, path: Array, leads: Array, ticks: Array, sure: Array | None) -> Array:
        spreads = self.by_lead[np.minimum(leads, len(self.by_lead) - 1)] * self.by_phase[ticks % len(self.by_phase)]
        return spreads * np.maximum(path, self.floors) ** self.powers * (1 if sure is None else ~sure)


def _by_phase(sizes: Array, phases: Array, cycle: int, together: int) -> Array:
    """Each phase's mean size, drawn towards one by as much as chance explains of how the phases differ."""
    rows = np.bincount(phases, minlength=cycle)[:, None]
    means = np.column_stack([np.bincount(phases, column, cycle) for column in sizes.T]) / np.maximum(rows, 1)
    chance = ((sizes - means[phases]) ** 2).mean(axis=0) * together / np.maximum(rows, TINY)
    real = ((means - 1) ** 2 - chance)[rows[:, 0] > 0].mean(axis=0).clip(0)
    trust = np.minimum(real / np.maximum(real + chance, TINY), rows / (rows + together))
    return 1 + trust * (means - 1)


def _chain(shocks: Array, seen: Array) -> tuple[Array, Array, Array, Array]:
    """The first row's shocks, the levels, and the two tables of chances. Several noises are ranked along one line."""
    everything = shocks[seen] - shocks[seen].mean(axis=0)
    direction = np.linalg.eigh(everything.T @ everything)[1][:, -1]
    direction = direction if direction.sum() >= 0 else -direction
    ranks = np.zeros(seen.shape)
    order = np.argsort(everything @ direction, kind="stable")
    ranks[seen] = _middles(len(order))[np.argsort(order)]
    levels = everything[order].repeat(_LEVELS, axis=0).reshape(_LEVELS, -1, shocks.shape[2]).mean(axis=1)
    pairs = seen[:, 1:] & seen[:, :-1]
    before, after = ndtri(ranks[:, :-1][pairs]), ndtri(ranks[:, 1:][pairs])
    persistence = float(np.clip(before @ after / np.sqrt(max((before @ before) * (after @ after), TINY)), 0, 1))
    first = shocks[seen[:, 0], 0]
    first = first[np.argsort(first @ direction, kind="stable")]
    if len(first) > _MOST_OUTCOMES:
        first = first[(_middles(_MOST_OUTCOMES) * len(first)).astype(int)]
    entering, moves = (_level_chances(_middles(count), persistence) for count in (len(first), _LEVELS))
    return first - first.mean(axis=0), levels, entering, moves
