"""Noise that follows a forecast."""

import copy
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import TINY, Array
from ..clock import Clock, as_dates, read_times, shown, to_local
from ..errors import SocfwError, warn, whole
from ..noise.distributions import Discrete, Distribution
from .base import Process
from .features import cycles_of, spread_over
from .history import History
from .pooling import seasonal_means
from .prospect import Errors, Prospect
from .tables import aligned

_MOST_ORIGINS = 40  # past forecasts whose errors are kept
_FURTHEST = 10_000  # rows ahead that a table is read
_FADING = 48  # rows past a forecast's end, for which its last deviation is followed
_STANDARD_ERRORS = 3
_LEADS_SHOWN = 8
COUNTS = 2


class _Table(NamedTuple):
    """Forecasts with their two times as they were given, which may have a zone."""

    issued: Any
    targets: Any
    values: Array

    def on(self, clock: Clock) -> "_Published":
        issued, targets = (self._instants(times, clock) for times in self[:2])
        serials = clock.serials(targets)
        order = np.lexsort((issued, targets, serials))
        reach = int((serials - clock.serials(issued)).max(initial=0))
        return _Published(issued[order], serials[order], self.values[order], reach)

    def _instants(self, times: Any, clock: Clock) -> Array:
        if clock.zone is None and getattr(times, "tz", None) is not None:
            if (self.targets.tz_localize(None) == self.targets.tz_convert(None)).all():
                raise SocfwError(
                    "The forecasts' times are in UTC, and the history's have no time zone, so nothing tells what was "
                    "known when. Give both a zone, or neither: read_samples(zone=...) and --zone give the history one."
                )
            warn("zone", f"The history has no time zone, so it is taken to be in the forecasts', {self.targets.tz}.")
            return read_times(times, self.targets.tz).local
        # Of an hour that repeats, an issue time with no zone is taken as the later, so that it is never seen early.
        return read_times(times, clock.zone, in_order=times is self.targets).instants


class _Published(NamedTuple):
    """A table on a history's clock: the instant of each issue and the serial of its target, sorted by the two."""

    issued: Array
    targets: Array
    values: Array
    reach: int  # the most rows by which a target follows its issue


class Forecast(Process):
    """The noise is a forecast, plus an error like those that earlier forecasts made as far ahead.

    With `MPC()` on `RecedingHorizon`, each decision plans on the newest forecast, and carries the present row's error
    forward as far as errors have persisted. Past the forecast's end the noise returns to the history's mean for
    each node of the horizon's cycle; a lag repeats instead.

    Args:
        source: A lag in rows, so that 24 forecasts each hour by the same hour yesterday. Or a function from
            the past rows, as a DataFrame, to the values of the next ones. Or a table of three columns, the issue
            time, the target time and the value, with a further column for each further noise. A decision sees
            what was issued up to its own row's time.

    Attributes:
        path: The forecast of the rows after the history, rows by noises.

    Example:
        >>> import socfw
        >>> socfw.Forecast(2).fit([1, 9, 2, 8, 3, 7]).path.ravel().tolist()
        [3.0, 7.0]
    """

    lags = 0
    estimated: tuple[str, ...] = (
        "path",
        "errors",
        "past_errors",
        "error_persistence",
        "period",
        "usual",
        "persistence",
    )
    path: Array
    errors: list[Array]  # for each row of `path`, with a mean of zero
    past_errors: list[Array]  # the same, by the rows ahead
    error_persistence: Array  # the share of one row's error that is in the next row's, under a new forecast
    #: The cycle that the noise follows past the forecast's end, its means, and how a deviation from them persists.
    period = 1
    usual: Array
    persistence: Array
    _lost = ""

    def __init__(self, source: int | Callable[[Any], Any] | Any) -> None:
        self.source: Any = source
        self._table = None if callable(source) or np.isscalar(source) else _read_table(source)
        self._by_clock: dict[Any, _Published] = {}
        if np.isscalar(source):
            self.period = whole("A forecast's lag", source)

    def __repr__(self) -> str:
        if self._lost:
            return self._lost
        if self._table is not None:
            return f"Forecast(a table of {len(self._table.values):,} rows)"
        return f"Forecast({getattr(self.source, '__name__', self.source)})"

    def estimate(self, history: History) -> None:
        if self._lost:
            raise SocfwError(
                f"The function of {self!r} is code, and was not saved. Pass it again: load(..., process=...)."
            )
        if self.lag and len(history) < self.period:
            raise SocfwError(f"The history is too short for {self!r}: it has {len(history)} rows. Give a longer one.")
        if self._table is not None:
            if not history.clock.dated:
                raise SocfwError("A table of forecasts needs a history indexed by date, as socfw.read_samples returns.")
            if self._table.values.shape[1] != history.values.shape[1]:
                raise SocfwError(
                    f"The history has {history.values.shape[1]} noise(s), so the table of forecasts needs as many "
                    f"columns of values after its two of times; it has {self._table.values.shape[1]}."
                )
        self.path = self.ahead(history)
        self._learn_errors(history)
        self._learn_cycle(history)
        self._spread(0)

    def _errors_from(self, history: History, origin: int) -> Array:
        """What happened from this row on, less what was forecast just before it."""
        path = self.ahead(history[:origin], history.instant(origin), quiet=True)
        known = int(np.r_[history.follows[origin : origin + len(path)], False].argmin())
        return history.values[origin : origin + known] - path[:known]

    def _learn_errors(self, history: History) -> None:
        """From origins spread over the history."""
        origins = np.arange(max(self.lag or len(history) // 2, 1), len(history))
        origins = origins[np.unique(np.linspace(0, len(origins) - 1, _MOST_ORIGINS).astype(int))[: len(origins)]]
        errors = [self._errors_from(history, origin) for origin in origins]
        by_lead = [
            [rows[lead] for rows in errors if len(rows) > lead] for lead in range(max(map(len, errors), default=0))
        ]
        self.past_errors = [rows - np.mean(rows, axis=0) for rows in by_lead if 2 * len(rows) >= len(by_lead[0])]
        pairs = [
            (rows[0], following[0])
            for origin, rows in zip(origins, errors)
            if len(rows) and origin + 1 < len(history) and len(following := self._errors_from(history, origin + 1))
        ]
        self.error_persistence = _persistence(np.reshape(pairs, (-1, 2, history.values.shape[1])))

    def _learn_cycle(self, history: History) -> None:
        by_node = history.with_season(self.period if self.period > 1 else None)
        self.usual = seasonal_means(history.values, by_node, self.period)
        deviations, rows = history.values - self.usual[by_node.seasons], np.flatnonzero(history.follows)
        self.persistence = _persistence(np.stack([deviations[rows - 1], deviations[rows]], axis=1))

    def _spread(self, elapsed: int) -> None:
        """Give each row of the path its errors. The first `elapsed` have happened, and have none."""
        none, past = np.zeros((1, self.path.shape[1])), self.past_errors
        leads = range(-elapsed, max(len(self.path) - elapsed, 1))
        self.errors = [past[min(lead, len(past) - 1)] if lead >= 0 and past else none for lead in leads]
        self.innovations = [Discrete(self.errors[-1])]

    def ahead(self, past: History, first: Any = None, known: Any = None, *, quiet: bool = False) -> Array:
        """The forecast from the instant `first`, by default the row after `past`. It may be empty.

        It is as it stands at the instant `known`, which is by default `first`.
        """
        width = past.values.shape[1]
        if self._table is not None:
            first = past.following[1] if first is None else first
            return self._from_table(past.clock, first, first if known is None else known, quiet)
        if self.lag:
            return past.values[-self.period :] if len(past) >= self.period else np.empty((0, width))
        try:
            path = np.array(self.source(past.frame()), dtype=float).reshape(-1, width)
        except Exception as error:
            if quiet:
                return np.empty((0, width))  # it may need more rows than an early origin has
            raise SocfwError(
                f"{self!r} failed on the {len(past)} rows to {past.where(len(past) - 1)}: {type(error).__name__}: "
                f"{error}. It is given a DataFrame, and must return the values of the next rows."
            ) from error
        if not np.isfinite(path).all():
            if quiet:
                return np.empty((0, width))
            raise SocfwError(f"{self!r} gives NaN or an infinite value after {past.where(len(past) - 1)}.")
        return path

    def _published_on(self, clock: Clock) -> _Published:
        assert self._table is not None
        if (key := (clock, str(clock.zone))) not in self._by_clock and not self.frozen:
            self._by_clock[key] = self._table.on(clock)
        return self._by_clock[key]

    def _from_table(self, clock: Clock, first: np.datetime64, known: np.datetime64, quiet: bool) -> Array:
        table, (now, start) = self._published_on(clock), clock.serials(np.array([known, first]))
        low, high = table.targets.searchsorted([min(now, start), start + min(table.reach, _FURTHEST) + 1])
        rows = low + np.flatnonzero(table.issued[low:high] <= known)
        if not len(rows) and not quiet:
            local = shown(to_local(np.array([known]), clock.zone)[0])
            warn("forecast", f"No forecast was issued for {local} or later, so past means are used.")
        rows = rows[table.targets[rows] >= start]
        if not len(rows):
            return np.empty((0, table.values.shape[1]))
        newest = rows[np.r_[np.diff(table.targets[rows]) > 0, True]]
        leads = table.targets[newest] - start
        wanted = np.arange(leads[-1] + 1)
        return np.column_stack([np.interp(wanted, leads, column) for column in table.values[newest].T])

    def extended(self, past: History, path: Array, first: int, length: int) -> Array:
        """The first `length` rows of a forecast that begins at the tick `first`, and of what follows it."""
        known, beyond = np.vstack([past.values[-self.period :], path]), np.arange(max(length - len(path), 0))
        if self.lag:
            return np.vstack([path, known[-self.period :][beyond % min(self.period, len(known))]])[:length]
        end = first + len(path)
        fading = (known[-1] - self.usual[(end - 1) % self.period]) * self.persistence ** (beyond[:, None] + 1)
        return np.vstack([path, self.usual[(end + beyond) % self.period] + fading * (beyond < _FADING)[:, None]])[
            :length
        ]

    @property
    def settled(self) -> int:
        """The rows after which `extended` repeats with `period`."""
        return max(len(self.path), 1) + _FADING * (not self.lag)

    def carried(self, error: Array, length: int) -> Array:
        """What the present row's error adds to each of the next rows' forecasts."""
        return error * self.error_persistence ** np.arange(1, length + 1)[:, None]

    def planned(self, past: History, length: int) -> Array:
        """The path that a decision at the last row of `past` plans on."""
        path = self.extended(past, self.ahead(past, known=past.instant(-1)), past.now, length)
        return path + self._carried_from(past, length)

    def _carried_from(self, past: History, length: int) -> Array:
        if self.error_persistence.any() and len(past) > 1 and len(errors := self._errors_from(past, len(past) - 1)):
            return self.carried(errors[0], length)
        return np.zeros((length, past.values.shape[1]))

    def prospect(self, past: History, length: int, *, seen: bool) -> Prospect:
        """For a decision at the last row of `past`. If that row is not yet `seen`, the prospect begins with it."""
        if seen:
            first, path = past.now, self.planned(past, length)
        else:
            first, before = int(past.ticks[-1]), past[:-1]
            path = self.ahead(before, past.instant(-1), self._before(past.clock, past.instant(-1)))
            path = self.extended(before, path, first, length) + self._carried_from(before, length) * past.follows[-1]
        return self._possible(self.misses.around(path, first))

    def _before(self, clock: Clock, instant: np.datetime64) -> np.datetime64:
        """When a row's early controls are fixed. An issue of its very time has seen it, unless it forecasts it."""
        if self._table is None:
            return instant
        table, serial = self._published_on(clock), clock.serials(np.array([instant]))[0]
        issued = table.issued[slice(*table.targets.searchsorted([serial, serial + 1]))]
        return instant if (issued == instant).any() else instant - np.timedelta64(1, "s")

    def _possible(self, found: Prospect, sure: Array | None = None) -> Prospect:
        """With no noise that is negative where the history never was, and whole counts. A `sure` one stays."""
        if not self.domain.any():
            return found
        domain = np.broadcast_to(self.domain, found.path.shape) * (1 if sure is None else ~sure)
        return found._replace(
            outcomes=in_domain(found.outcomes, domain[0]), levels=in_domain(found.levels, domain[:, None])
        )

    @property
    def domain(self) -> Array:
        """For each noise, what `domain_of` gives for the rows that it was fitted to."""
        if "domain" not in self._learnt:
            self._learnt["domain"] = domain_of(self._learnt["rows"].values)
        return self._learnt["domain"]

    @property
    def misses(self) -> Errors:
        """The errors of the paths that it plans on. They are measured when a method first asks."""
        if "misses" not in self._learnt:
            self._learnt["misses"] = self._measured(self._learnt["rows"])
        return self._learnt["misses"]

    def _measured(self, rows: History) -> Errors:
        width, cycle = rows.values.shape[1], (cycles_of(rows.clock) or [1])[0]
        if self.frozen:
            count = min(map(len, self.past_errors), default=0)
            misses = np.stack([errors[:count] for errors in self.past_errors or [np.empty((0, width))]], axis=1)
            return Errors.measured(
                misses, 0 * misses, np.zeros(misses.shape[:2], dtype=int), 1, np.zeros(width, dtype=bool)
            )
        first, most = (
            max(self.lag or len(rows) // 2 * callable(self.source), 1),
            _MOST_ORIGINS * (1 if callable(self.source) else 5),
        )
        origins = spread_over(np.arange(first, len(rows)), most, [cycle, self.lag or 1])
        found = [self._errors_from(rows, origin) for origin in origins.tolist()]
        misses = np.full((len(found), max(map(len, found), default=0), width), np.nan)
        for origin, errors, row in zip(origins.tolist(), found, misses):
            row[: len(errors)] = errors - self._carried_from(rows[:origin], len(errors))
        targets = (origins[:, None] + np.arange(misses.shape[1])).clip(max=len(rows) - 1)
        return Errors.measured(
            misses, rows.values[targets] - misses, rows.ticks[targets] % cycle, cycle, self.domain > 0
        )

    def prepare(self) -> None:
        # Copies that start elsewhere share this, so that it does not matter which of them asks first.
        self._learnt: dict[str, Any] = {"rows": self.history}
        super().prepare()

    def for_noises(self, labels: list[str]) -> Self:
        """For a problem with these noises."""
        return self

    def repeating(self, period: int) -> Self:
        """For a horizon with this cycle. A lag keeps its own."""
        if self.lag or period == self.period:
            return self
        other = copy.copy(self)
        other.period = period
        other._learn_cycle(self.history)
        return other

    def starting(self, rows: History, tick: int, memory: Array | None = None) -> Self:
        """With the forecast after `rows`, as it stands at `tick`."""
        first = rows.following[1] if tick == rows.now else rows.clock.instants(tick)[0]
        return self.on_path(rows, tick, self.ahead(rows, first, quiet=memory is not None))

    def on_path(self, rows: History, tick: int, path: Array, elapsed: int = 0) -> Self:
        """With this forecast from `tick` on. Its first `elapsed` rows have happened."""
        moved = super().starting(rows, tick)
        moved.path = path
        moved._spread(elapsed)
        return moved

    @property
    def lag(self) -> int:
        """Its source, if that is a lag, and otherwise 0."""
        return self.period if np.isscalar(self.source) else 0

    @property
    def frozen(self) -> bool:
        """Whether its source was lost in saving, so that it makes no new forecast."""
        return self.source is None

    @property
    def table(self) -> "_Table | None":
        """Its source, if that is a table."""
        return None if self.frozen else self._table

    @classmethod
    def lost(cls, text: str) -> Self:
        """Stands for one whose function was not saved."""
        forecast = cls(1)
        forecast.source, forecast._lost = None, text
        return forecast

    def take_source(self, other: "Forecast") -> None:
        """Make later forecasts as another does."""
        if other.frozen or other.lag:
            self.freeze()
        else:
            self.source, self._table, self._by_clock = other.source, other._table, {}

    def freeze(self) -> None:
        """Let the path be its own source. A saved solution keeps no code, and no whole table."""
        clock, leads = self.history.clock, np.arange(len(self.path))
        first = self.history.following[1] if self.now == self.history.now else clock.instants(self.now)[0]
        issued = clock.instants(self.now - 1).repeat(len(leads))
        self.source, self._table = None, _Table(None, None, self.path)
        self._by_clock = defaultdict(
            partial(_Published, issued, clock.serials(np.array([first])) + leads, self.path, _FURTHEST)
        )

    def outcomes(self, length: int) -> list[Distribution]:
        """The noise in each of the next rows."""
        path = self.extended(self.history, self.path, self.now, length)
        counts = self.domain * (self.domain == COUNTS)
        rows = [
            in_domain(value + self.errors[min(lead, len(self.errors) - 1)], counts) for lead, value in enumerate(path)
        ]
        # Rows that have settled share a distribution, and so all that is worked out from it.
        shared = {key: Discrete(values) for key, values in {row.tobytes(): row for row in rows}.items()}
        return [shared[row.tobytes()] for row in rows]

    def noise(self, memory: Array, innovation: Array, season: int) -> Array:
        return innovation

    def innovation(self, memory: Array, noise: Array, season: int) -> Array:
        return noise

    def remember(self, memory: Array, noise: Array, season: int) -> Array:
        return memory

    def draw(self, memory: Array, seasons: list[int], rng: np.random.Generator) -> Array:
        return np.stack([given.sample(len(memory), rng) for given in self.outcomes(len(seasons))], axis=1)

    def expected(self, memory: Array, seasons: list[int]) -> Array:
        return self.extended(self.history, self.path, self.now, len(seasons))

    def residuals(self) -> tuple[Array, Array]:
        """The error one row ahead, for the later rows."""
        rows = self.history
        errors = np.full(rows.values.shape, np.nan)
        for row in range(max(len(rows) - _FURTHEST // 10, 1), len(rows)):
            if len(path := self.ahead(rows[:row], rows.instant(row), quiet=True)):
                errors[row] = rows.values[row] - path[0]
        return np.nan_to_num(errors), ~np.isnan(errors[:, 0])

    def describe(self) -> list[str]:
        rows = [["rows ahead", "forecast", "error's spread"]]
        for lead in range(0, len(self.path), max(1, -(-len(self.path) // _LEADS_SHOWN))):
            numbers = (self.path[lead], self.errors[lead].std(axis=0))
            rows.append([str(lead + 1), *(", ".join(f"{value:.4g}" for value in part) for part in numbers)])
        shares = ", ".join(f"{share:.2f}" for share in self.error_persistence)
        return [*aligned(rows), f"The share of an error that lasts to the next row: {shares}."]


def domain_of(values: Array) -> Array:
    """For each column: 0 if it has negative values, `COUNTS` if all are whole, and otherwise 1."""
    return (values >= 0).all(axis=0) * np.where((values % 1).any(axis=0), 1, COUNTS)


def in_domain(values: Array, domain: Array) -> Array:
    return np.where(domain > 0, np.maximum(np.where(domain == COUNTS, np.rint(values), values), 0.0), values)


def _persistence(pairs: Array) -> Array:
    """For each noise, the slope of the pairs' seconds on their firsts, in [0, 1]; 0 if chance can explain it."""
    before, after = pairs[:, 0], pairs[:, 1]
    product, squares = (before * after).sum(axis=0), np.maximum((pairs**2).sum(axis=0), TINY)
    clear = product / np.sqrt(squares[0]) / np.sqrt(squares[1]) * np.sqrt(len(pairs)) > _STANDARD_ERRORS
    return np.where(clear, np.minimum(product / squares[0], 1.0), 0.0)


def _read_table(source: Any) -> _Table:
    import pandas as pd

    try:
        frame = source.to_frame() if isinstance(source, pd.Series) else pd.DataFrame(source)
        if (
            isinstance(frame.index, pd.MultiIndex | pd.DatetimeIndex)
            and frame.select_dtypes(exclude="number").shape[1] < 2
        ):
            frame = frame.reset_index()
        columns = list(frame)
        for place, word in enumerate(("issue", "target")):
            if named := [name for name in columns if word in str(name).lower()]:
                columns.insert(place, columns.pop(columns.index(named[0])))
        if len(columns) < 3 or any(pd.api.types.is_numeric_dtype(frame[name]) for name in columns[:2]):
            raise ValueError(f"its columns are {columns}")
        issued, targets = (as_dates(frame[name]) for name in columns[:2])
        if issued.hasnans or targets.hasnans:
            raise ValueError("a date is missing")
        if len({getattr(times, "tz", None) is None for times in (issued, targets)}) > 1:
            raise ValueError("only one of its two columns of times has a time zone")
        values = np.array(frame[columns[2:]], dtype=float)
    except (TypeError, ValueError) as error:
        raise SocfwError(
            "A forecast's source is a lag in rows, a function of the past, or a table with the columns issue time, "
            f"target time and value. This is none of them: {error}."
        ) from None
    kept = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(kept) < len(values):
        warn("skipped", f"{len(values) - len(kept):,} row(s) of the forecasts have a missing value, and are left out.")
    return _Table(issued[kept], targets[kept], values[kept])
