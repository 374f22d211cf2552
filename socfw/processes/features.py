"""What a regression forecasts from: recent rows, earlier cycles, moving averages, the calendar and known columns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..arrays import Array
from ..clock import DAY, WEEK, Clock
from .history import History
from .ridge import Columns

RECENT = 3  # rows that count one by one
_CYCLES_AVERAGED = 7  # the span of the average of the same time in earlier cycles
_SPANS_KEPT = 3  # an average has forgotten all but a quarter of a percent after this many spans
_MOST_PHASES = 24  # a cycle with more rows is described by this many parts
_YEAR_WAVES, _YEARS_FOR_WAVES = 2, 2
_UNUSUAL_WEIGHT = 0.1  # in an average, of a row with a flag: a holiday says little about the level
_MOST_OTHERS = 32  # other noises that count one by one. Of more, only the mean does.


class Shape(NamedTuple):
    """`cycles` are the lengths in rows after which a pattern may repeat. `spans` are those of the moving averages."""

    cycles: list[int]
    spans: list[int]
    waves: int

    @staticmethod
    def of(rows: History, cycle: int | None) -> "Shape":
        """A cycle counts once the history holds three of it."""
        clock, count = rows.clock, int(rows.ticks[-1] - rows.ticks[0]) + 1
        cycles = [length for length in ([cycle] if cycle else cycles_of(clock)) if 1 < length <= count // 3]
        unit = cycles[0] if cycles else 7
        spans = [span for span in (unit, (7 if len(cycles) > 1 else 4) * unit) if span <= count // 3]
        yearly = clock.dated and clock.unit != "months" and count * clock.years >= _YEARS_FOR_WAVES
        return Shape(cycles, spans, _YEAR_WAVES * yearly)

    @property
    def reach(self) -> int:
        """The latest rows on which a forecast depends."""
        return _SPANS_KEPT * max([RECENT, *self.spans, *(length * _CYCLES_AVERAGED for length in self.cycles)])


def cycles_of(clock: Clock) -> list[int]:
    """The rows in a day and a week, or for months in a year."""
    if clock.unit != "seconds":
        return {"business days": [5], "months": [12 // clock.size]}.get(clock.unit, [])
    return [span // clock.size for span in (DAY, WEEK) if span > clock.size and not span % clock.size]


def rare_values(known: Array) -> Array:
    """For each known column that is a flag, the rarer of 0 and 1. It is NaN for the others."""
    flags = (np.isin(known, (0, 1)) | np.isnan(known)).all(axis=0)
    return np.where(flags, (known == 1).sum(axis=0) <= (known == 0).sum(axis=0), np.nan)


def spread_over(rows: Array, most: int, cycles: list[int]) -> Array:
    """About `most` of them, by a step that shares no factor with a cycle, so that every phase keeps some."""
    step = max(-(-len(rows) // max(most, 1)), 1)
    while any(np.gcd(step, length) > 1 for length in cycles):
        step += 1
    return rows[::-1][::step][::-1]


class Series(NamedTuple):
    """A row for every tick from `first`. Gaps are filled, and are not `real`. `known` goes on past the noises."""

    first: int
    noises: Array
    known: Array
    real: Array

    @staticmethod
    def of(rows: History, cycle: int, last: int, later: Array) -> "Series":
        """Up to the tick `last`, and then with the known values of the `later` rows."""
        first = int(rows.ticks.min())
        places, count, width = rows.ticks - first, max(last, int(rows.ticks.max())) - first + 1, rows.values.shape[1]
        table = np.full((count + len(later), width + later.shape[1]), np.nan)
        table[places, :width], table[count:, width:] = rows.values, later
        if rows.known is not None:
            table[places, width:] = rows.known.values
        real = ~np.isnan(table[:count, 0])
        return Series(first, _filled(table[:count, :width], cycle), _filled(table[:, width:], cycle), real)


def _filled(table: Array, cycle: int) -> Array:
    """A missing value is that of the cycle before, or else the last one; at the start, the first one."""
    if not np.isnan(table).any():
        return table
    for step in dict.fromkeys((cycle, 1)):
        shaped = _in_cycles(table, step)
        latest = np.where(np.isnan(shaped), 0, np.arange(len(shaped))[:, None, None])
        table = np.take_along_axis(shaped, np.maximum.accumulate(latest), axis=0).reshape(-1, table.shape[1])[
            : len(table)
        ]
    firsts = table[np.isnan(table).argmin(axis=0), np.arange(table.shape[1])]
    return np.nan_to_num(np.where(np.isnan(table), firsts, table))


def _in_cycles(table: Array, length: int) -> Array:
    """Cycles by phases by columns, with NaN after the end."""
    padding = np.full((-len(table) % length, table.shape[1]), np.nan)
    return np.vstack([table, padding]).reshape(-1, length, table.shape[1])


class _Average:
    """Exponential, of every `step`th row."""

    def __init__(self, values: Array, span: int, step: int = 1) -> None:
        self.keep, self.step = 1 - 2 / (span + 1), step
        cycles = values if step == 1 else _in_cycles(values, step)
        # The recursion is a system with two diagonals. SciPy's filters would take a second to import.
        bands = np.full((2, len(cycles)), [[1.0], [-self.keep]], order="F")
        sums = dtbtrs(bands, cycles.reshape(len(cycles), -1), uplo="L", diag="U")[0]
        self.sums = (1 - self.keep) * sums.reshape(-1, values.shape[1])

    def at(self, rows: Array, firsts: Array | None) -> Array:
        """Up to each of these rows, from its one of `firsts` or else from the start."""
        counts = (rows if firsts is None else rows - firsts) // self.step + 1
        sums, faded = self.sums[rows], self.keep ** counts[:, None]
        if firsts is not None:
            before = rows - counts * self.step
            sums = sums - np.where(before[:, None] < 0, 0.0, faded * self.sums[np.maximum(before, 0)])
        return sums / (1 - faded)


class Features:
    """For forecasts that are made at an *origin*, a row of the series, of the row that is a *lead* later."""

    def __init__(
        self, series: Series, shape: Shape, clock: Clock, published: Array, rare: Array, positive: Array
    ) -> None:
        """`published` has how far ahead each known column is, and `rare` what `rare_values` gives."""
        self.series, self.shape, self.clock = series, shape, clock
        self.published, self.flags, self.positive = published, ~np.isnan(rare), positive
        noises = series.noises
        unusual = (series.known[: len(noises)] == rare).any(axis=1, keepdims=True)
        weights = np.where(unusual, _UNUSUAL_WEIGHT, 1.0)
        self._weighted = [_Average(np.hstack([weights * noises, weights]), span) for span in shape.spans]
        self._profiles = [_Average(noises, _CYCLES_AVERAGED, length) for length in shape.cycles]

    @cached_property
    def columns(self) -> Columns:
        """The basic features are the level, the place in each cycle, and the known columns."""
        first, averages = np.zeros(1, dtype=int), [self.series.noises[:1]] * len(self._weighted)
        basic, own = 1 + sum(self._parts) + len(self.published), len(self._own(first, first + 1, averages, None))
        shared = self._shared(first, first + 1, averages).shape[1]
        # The level and a noise's own past; and the means of all the noises, which only the year's waves follow.
        alike, end = np.zeros(basic + own + shared, dtype=bool), basic + own + shared - 2 * self.shape.waves
        alike[0] = alike[basic : basic + own] = True
        alike[end - 1 - len(averages) : end] |= len(self.positive) > 1
        return Columns(basic, shared if len(self.positive) > 1 else own + shared, alike)

    @property
    def _parts(self) -> list[int]:
        cycles = self.shape.cycles
        return [min(length // shorter, _MOST_PHASES) for shorter, length in zip([1, *cycles], cycles)]

    def table(self, origins: Array, leads: Array, reach: int | None = None) -> Array:
        """Noises by forecasts by features. With a `reach`, each is as if the series had only so many latest rows."""
        firsts = None if reach is None else np.maximum(origins + 1 - reach, 0)
        averages = [sums[:, :-1] / sums[:, -1:] for sums in (part.at(origins, firsts) for part in self._weighted)]
        own, shared = self._own(origins, leads, averages, firsts), self._shared(origins, leads, averages)
        shared = np.broadcast_to(shared, (len(self.positive), *shared.shape))
        return np.concatenate([self._basic(origins, leads, averages), own.T, shared], axis=2)

    def _basic(self, origins: Array, leads: Array, averages: list[Array]) -> Array:
        ticks, known = self.series.first + origins + leads, self._known(origins, leads)
        level = (averages[-1] if averages else self.series.noises[origins]).T[..., None]
        places = [
            (ticks % n * parts // n)[:, None] == np.arange(parts) for n, parts in zip(self.shape.cycles, self._parts)
        ]
        # Of a noise that is never negative, a Sunday or a holiday takes a share of the level, and not a fixed amount.
        shares = self.positive[:, None, None] & np.append(np.ones(sum(self._parts), dtype=bool), self.flags)
        return np.concatenate([level, np.hstack([*places, known]) * np.where(shares, level, 1.0)], axis=2)

    def _own(self, origins: Array, leads: Array, averages: list[Array], firsts: Array | None) -> Array:
        """Features by forecasts by noises."""
        noises = self.series.noises
        found = [noises[np.maximum(origins - lag, 0)] for lag in range(RECENT)]
        found += averages[:-1]
        for length, profile in zip(self.shape.cycles, self._profiles):
            # The same time as the target's in the latest cycle that has been seen, and the same as the origin's.
            for rows in (origins + leads - length * -(-leads // length), origins - length):
                found += [noises[np.maximum(rows, 0)], profile.at(np.maximum(rows, 0), firsts)]
        return np.array(found)

    def _known(self, origins: Array, leads: Array) -> Array:
        """At the target; or where that is not published yet, at the same time in the latest cycle that is."""
        known, cycle = self.series.known, self.shape.cycles[0] if self.shape.cycles else 1
        beyond = np.maximum(leads[:, None] - self.published, 0)
        rows = (origins + leads)[:, None] - cycle * -(-beyond // cycle)
        return known[rows.clip(0, len(known) - 1), np.arange(known.shape[1])]

    def _shared(self, origins: Array, leads: Array, averages: list[Array]) -> Array:
        """Forecasts by features."""
        series, shape, ticks = self.series, self.shape, self.series.first + origins + leads
        # What the known columns were lately, so that a holiday yesterday is not taken for a fall in the level.
        found = [series.known[origins]]
        found += [series.known[np.maximum(origins + leads - c * -(-leads // c), 0)] for c in shape.cycles[:1]]
        if (width := series.noises.shape[1]) > 1:
            others = [series.noises[origins], *averages]
            found += others[:2] * (width <= _MOST_OTHERS) + [part.mean(axis=1, keepdims=True) for part in others]
        if shape.waves:
            angles = 2 * np.pi * self.clock.years * ticks[:, None] * np.arange(1, shape.waves + 1)
            found += [np.sin(angles), np.cos(angles)]
        return np.hstack(found)
