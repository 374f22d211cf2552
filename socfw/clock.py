"""Time: instants and local times, a history's time step, and the seasons of its rows.

An *instant* orders events. It is in UTC where the time zone is known, and is otherwise the local time. A *tick* numbers
a row's local time in steps from Monday 1 January 2018, so it repeats or skips when the clocks change. A *phase* is
a tick's place in the cycle over which the seasons repeat: a day, a week or a year. That year is 2018, which has 365
days and begins both other cycles.
"""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from .arrays import Array
from .errors import SocfwError, suggest, warn, whole

HOUR, DAY, WEEK = 3600, 86_400, 604_800
_EPOCH = np.datetime64("2018-01-01T00:00:00", "s")
_SHORTEST_MONTH = 28 * DAY
_MARCH = 59  # the days before it in a year of 365
_STAMPS_READ = 12  # the latest rows, which show where in its day or month a row is stamped
_FEW_TIMES = 8  # these are converted one by one, which is quicker than calling pandas

# One zone for each common way of changing the clocks. They are tried first when a file's offsets need a name.
_USUAL_ZONES = """Europe/Berlin Europe/London Europe/Helsinki America/New_York America/Chicago America/Denver
America/Los_Angeles America/Halifax Australia/Sydney Australia/Adelaide Pacific/Auckland America/Sao_Paulo
America/Santiago America/Mexico_City America/Havana America/Asuncion Asia/Jerusalem Asia/Beirut Asia/Tehran Asia/Amman
Africa/Cairo Europe/Moscow Europe/Istanbul Atlantic/Azores""".split()

# A name in `SEASONS`, a number of rows, or None.
Season: TypeAlias = str | int | None
Zone: TypeAlias = dt.tzinfo | None


class _Kind(NamedTuple):
    seasons: int
    cycle: str
    longest_step: int  # in seconds: with rows further apart, some seasons have none


SEASONS = {
    "hour": _Kind(24, "day", HOUR),
    "half_hour": _Kind(48, "day", HOUR // 2),
    "quarter_hour": _Kind(96, "day", HOUR // 4),
    "weekday": _Kind(7, "week", DAY),
    "hour_of_week": _Kind(168, "week", HOUR),
    "day_of_year": _Kind(365, "year", DAY),
    "week": _Kind(52, "year", WEEK),
    "month": _Kind(12, "year", 31 * DAY),
    "quarter": _Kind(4, "year", 93 * DAY),
}
_SPELLINGS = {"hour_of_the_week": "hour_of_week", "hourofweek": "hour_of_week", "day_of_week": "weekday"}
_SPELLINGS |= {"day_of_the_year": "day_of_year", "dayofyear": "day_of_year", "halfhour": "half_hour"}
_SPELLINGS |= {"quarterhour": "quarter_hour"}


def checked_season(season: Any) -> Season:
    if not isinstance(season, str):
        return None if season is None else whole("season, unless it is a name,", season, 2)
    name = season.strip().lower().replace("-", "_").replace(" ", "_")
    if _SPELLINGS.get(name, name) not in SEASONS:
        raise SocfwError(f"There is no season {season!r}. {suggest(name, SEASONS)}")
    return _SPELLINGS.get(name, name)


def season_count(season: Season) -> int:
    return SEASONS[season].seasons if isinstance(season, str) else season or 1


def seasons_at(local: Array, season: str) -> Array:
    """Each local time's season, from 0: midnight, Monday, January, or the year's first seven days."""
    if season == "week":
        return np.minimum((local - local.astype("datetime64[Y]")).astype(np.int64) // WEEK, 51)
    if season == "day_of_year":
        return _without_leap_day(local) // DAY
    if SEASONS[season].cycle == "year":
        return _count("months", local) % 12 // (12 // SEASONS[season].seasons)
    span = DAY if SEASONS[season].cycle == "day" else WEEK
    return _count("seconds", local) % span // (span // SEASONS[season].seasons)


def _without_leap_day(local: Array) -> Array:
    """Seconds since the year began, with 29 February counted as the 28th."""
    years = local.astype("datetime64[Y]")
    since = (local - years).astype("timedelta64[s]").astype(np.int64)
    leap = (years + 1).astype("datetime64[D]") - years.astype("datetime64[D]") > np.timedelta64(365, "D")
    return since - DAY * (leap & (since >= _MARCH * DAY))


# Time zones


def zone_named(name: Any) -> Zone:
    """A zone of the system's database, or a fixed offset such as "UTC+02:00". No other name is opened."""
    if name is None or isinstance(name, dt.tzinfo):
        return name
    with suppress(ValueError, AttributeError):
        return dt.UTC if name == "UTC" else dt.datetime.strptime(name.removeprefix("UTC"), "%z").tzinfo
    with suppress(KeyError, ValueError, OSError, TypeError):
        return ZoneInfo(name)
    raise SocfwError(f"There is no time zone {name!r}. Give one such as 'Europe/Berlin', 'UTC' or 'UTC+02:00'.")


def zone_name(zone: Zone) -> str | None:
    """What `zone_named` takes for this zone, if it has a name."""
    if zone is None or (offset := zone.utcoffset(None)) is not None:
        return zone and str(dt.timezone(offset))  # type: ignore[arg-type, return-value]
    # The standard library's zones have a key, pytz's a zone, and dateutil's the path of their file.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    return name and name.rpartition("zoneinfo/")[2]


def offset_at(zone: dt.tzinfo, instant: np.datetime64) -> int:
    """In seconds east of UTC."""
    offset = instant.astype("datetime64[s]").item().replace(tzinfo=dt.UTC).astimezone(zone).utcoffset()
    return int(offset.total_seconds())


def to_local(instants: Array, zone: Zone) -> Array:
    if zone is None:
        return instants
    if len(instants) <= _FEW_TIMES:
        return instants + np.array([offset_at(zone, instant) for instant in instants], dtype="timedelta64[s]")
    import pandas as pd

    return _seconds(pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None))


def to_instants(local: Array, zone: Zone, *, in_order: bool = True) -> Array:
    """Where an hour repeats, rows that are `in_order` show which is which. Any other is taken to be the later."""
    if zone is None or not len(local):
        return local
    # A day before and a day after, the offsets are those on either side of any change of the clocks.
    day = np.timedelta64(DAY, "s")
    early, late = (local - (to_local(local + shift, zone) - local - shift) for shift in (-day, day))
    if (early == late).all():
        return early
    fits_early, fits_late = (to_local(instants, zone) == local for instants in (early, late))
    second = fits_late.copy()
    twice = np.flatnonzero(fits_early & fits_late & (early != late))
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if in_order and len(twice) else ():
        stepped_back = np.r_[False, np.cumsum(np.diff(local[rows]) <= np.timedelta64(0)) > 0]
        second[rows] = stepped_back if stepped_back.any() or rows[0] else rows[-1] + 1 < len(local)
    return np.where(second, late, early)


@cache
def _usual_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in _USUAL_ZONES]


def zone_with(instants: Array, offsets: Array) -> Zone:
    """A zone that has these offsets, in seconds, at these instants; None if none has. One offset is a fixed zone."""
    if not np.ptp(offsets):
        return dt.timezone(dt.timedelta(seconds=int(offsets[0])))
    order = np.argsort(instants)
    changes = np.flatnonzero(np.diff(offsets[order]))[:4]
    telling = order[np.r_[changes, changes + 1]]

    def fits(zone: ZoneInfo) -> bool:
        if any(offset_at(zone, instants[row]) != offsets[row] for row in telling):
            return False
        return np.array_equal((to_local(instants, zone) - instants).astype(np.int64), offsets)

    return next(filter(fits, _usual_zones()), None) or next(
        filter(fits, map(ZoneInfo, sorted(available_timezones()))), None
    )


def zone_for_both(own: dt.tzinfo, then: np.datetime64, other: dt.tzinfo, now: np.datetime64) -> dt.tzinfo:
    """The zone in which to read times of `other`, such as `now`, for a history that was in `own` at `then`.

    That is its own, unless it has only a fixed offset, as a summer's file does, and the clocks have changed since.
    """
    before, after = offset_at(own, then), offset_at(other, now)
    if own.utcoffset(None) is None or not before:
        return own
    if offset_at(other, then) == before:
        return other
    changed = (offset_at(zone, then) == before and offset_at(zone, now) == after for zone in _usual_zones())
    return other if other.utcoffset(None) and any(changed) else own


def may_have_changed(zone: Zone, then: np.datetime64, now: np.datetime64) -> bool:
    """For a zone that is only an offset, as a winter's file gives: whether the clocks that kept it then have moved."""
    if zone is None or not (offset := zone.utcoffset(None)):
        return False
    kept = [usual for usual in _usual_zones() if offset_at(usual, then) == offset.total_seconds()]
    return any(offset_at(usual, now) != offset_at(usual, then) for usual in kept)


def at_clock_change(times: Array, steps: Array, usual: int) -> Array:
    """For local times in no known zone, whether each follows the last by one step and a change of the clocks."""
    found = np.zeros(len(times), dtype=bool)
    if not 0 < usual <= HOUR:
        return found
    rows = np.flatnonzero((np.abs(steps - usual) == HOUR) | (steps == 0))
    # Clocks change between 22:00 and 04:00, from Thursday night to Sunday morning, in spring or autumn.
    hours, months = _count("seconds", times[rows]) // HOUR + 2, _count("months", times[rows]) % 12 + 1
    rows = rows[(hours % 24 <= 6) & (hours // 24 % 7 >= 4) & np.isin(months, (2, 3, 4, 5, 8, 9, 10, 11))]
    # An hour that repeats then has no other likely cause. One that is missing has, so some zone must have skipped it.
    for row in rows.tolist():
        skipped = (times[row] - np.timedelta64(HOUR, "s")).item()
        found[row] = steps[row] <= 0 or any(
            zone.utcoffset(skipped) < zone.utcoffset(skipped.replace(fold=1))  # type: ignore[operator]
            for zone in _usual_zones()
        )
    return found


# Dates as users give them


class Times(NamedTuple):
    """Each row's local time and its instant, in whole seconds."""

    local: Array
    instants: Array
    zone: Zone


def _seconds(index: Any) -> Array:
    """In UTC, if the index has a zone."""
    return index.asi8.view(f"datetime64[{index.unit}]").astype("datetime64[s]")


def as_dates(dates: Any) -> Any:
    """Anything that pandas reads as dates, as an index. Offsets that differ, as in summer and winter, become a zone."""
    import pandas as pd

    index = dates if isinstance(dates, pd.Index) else pd.Index(dates)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    codes, distinct = pd.factorize(index, use_na_sentinel=False)
    stamps = [pd.Timestamp(date) for date in distinct]
    offsets = [stamp.utcoffset() for stamp in stamps if stamp is not pd.NaT]
    if all(offset is None for offset in offsets) or len(offsets) < len(stamps):
        return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps], name=index.name)[codes]
    if None in offsets:
        raise SocfwError("Some of the dates have an offset from UTC, and some have none. Give one to all, or to none.")
    instants = pd.DatetimeIndex([stamp.tz_convert("UTC") for stamp in stamps], name=index.name)
    if len(zones := {str(stamp.tz): stamp.tz for stamp in stamps}) == 1:
        return instants.tz_convert(*zones.values())[codes]
    seconds = np.array([offset.total_seconds() for offset in offsets], dtype=np.int64)
    return instants.tz_convert(zone_with(_seconds(instants), seconds) or stamps[-1].tz)[codes]


def zone_of(table: Any, dates: Any) -> Zone:
    """Of a DataFrame or a Series: that of its dates, or else the one that `read_samples` found in the file."""
    return getattr(dates, "tz", None) or zone_named(getattr(table, "attrs", {}).get("zone"))


def read_times(dates: Any, zone: Zone = None, *, in_order: bool = True) -> Times:
    """Dates that have a zone are converted to `zone`, if one is given. Those that have none are local times in it."""
    index = as_dates(dates)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.hasnans:
        raise SocfwError("A row has no date. Drop it.")
    times = _seconds(index)
    if index.tz is None:
        return Times(times, to_instants(times, zone, in_order=in_order), zone)
    return Times(to_local(times, zone or index.tz), times, zone or index.tz)


def oldest_first(times: Times) -> Array:
    """The order of the rows. With no zone, rows in their true order step back when the clocks do, and stay so."""
    steps = np.diff(times.instants).astype(np.int64)
    rows = np.arange(len(times.local))
    if times.zone is None and (steps < 0).any():
        usual = int(np.median(np.abs(steps)))
        for order, moves in ((rows, steps), (rows[::-1], -steps[::-1])):
            if ((moves >= 0) | at_clock_change(times.local[order][1:], moves, usual)).all():
                return order
    return np.argsort(times.instants, kind="stable")


def shown(local: Any) -> str:
    """A local time, for a message."""
    return str(np.datetime64(local, "s")).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


# The time step


@dataclass(frozen=True)
class Clock:
    """Rows are `size` of a `unit` apart: "seconds", "business days", "months", or without dates "rows".

    `offset` is the time of tick 0, in that unit, for rows that are not stamped on the step: Fridays, say. `stamp` is
    where in its business day or month a row is stamped: in seconds from the start, or if negative from the end.
    `zone` is the time zone of the history's dates, into which any other dates that have one are converted.
    """

    unit: str = "rows"
    size: int = 1
    offset: int = 0
    zone: Zone = field(default=None, compare=False)
    stamp: int = field(default=0, compare=False)

    @staticmethod
    def of(local: Array, zone: Zone = None) -> "Clock":
        """From local times, in order: the most common step."""
        steps = np.diff(local).astype(np.int64)
        if not (steps > 0).any():
            raise SocfwError("The history's dates do not advance. Give one row for each time.")
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        usual, months, days = int(lengths[counts.argmax()]), _count("months", local), local.astype("datetime64[D]")
        latest = local[-_STAMPS_READ:]
        if lengths[0] >= _SHORTEST_MONTH - 4 * DAY and usual > _SHORTEST_MONTH and np.diff(months).min() > 0:
            size, month = round(usual / (30.44 * DAY)), latest.astype("datetime64[M]")
            # Of stamps that vary, as last business days do, the earliest: a later one would see ahead.
            stamps = min(((latest - start).astype(np.int64) for start in (month, month + 1)), key=np.ptp)
            return Clock("months", size, int(months[-1] % size), zone, int(stamps.min()))
        if usual == DAY and len(local) > 5 and np.is_busday(days).all():
            return Clock("business days", 1, 0, zone, int((_count("seconds", latest) % DAY).min()))
        return Clock("seconds", usual, int(_count("seconds", local[-1:])[0] % usual), zone)

    def in_zone(self, zone: Zone) -> "Clock":
        return replace(self, zone=zone)

    @property
    def dated(self) -> bool:
        return self.unit != "rows"

    @property
    def seconds(self) -> int:
        return self.size * {"seconds": 1, "business days": DAY, "months": 31 * DAY}.get(self.unit, 0)

    @property
    def years(self) -> float:
        return self.size / {"seconds": 365.25 * DAY, "business days": 261, "months": 12}[self.unit]

    @property
    def hours(self) -> float | None:
        """In a step, if the rows have dates."""
        return (self.years * 365.25 * 24 if self.unit == "months" else self.seconds / HOUR) if self.dated else None

    @property
    def _elapses(self) -> bool:
        """Whether rows keep their step in true time when the clocks change, and not on the wall."""
        return self.zone is not None and self.unit == "seconds" and self.size <= HOUR

    def ticks(self, local: Array) -> Array:
        return _count(self.unit, local) // self.size

    def times(self, ticks: Any) -> Array:
        """The local times at which rows of these ticks are stamped."""
        steps = np.asarray(ticks, dtype=np.int64) * self.size + self.offset
        if self.unit == "months":
            return (_EPOCH.astype("datetime64[M]") + steps + (self.stamp < 0)).astype("datetime64[s]") + self.stamp
        if self.unit == "business days":
            return np.busday_offset(_EPOCH.astype("datetime64[D]"), steps).astype("datetime64[s]") + self.stamp
        return _EPOCH + steps

    def instants(self, ticks: Any) -> Array:
        return to_instants(self.times(np.atleast_1d(ticks)), self.zone)

    def serials(self, instants: Array) -> Array:
        """Like ticks, but one more for each row even where the clocks change, if the zone is known."""
        return self.ticks(instants if self._elapses else to_local(instants, self.zone))

    def after(self, tick: int, instant: np.datetime64) -> tuple[int, np.datetime64]:
        """The tick and the instant of the row after this one."""
        if not self._elapses:
            return tick + 1, self.instants(tick + 1)[0]
        instant = instant + np.timedelta64(self.size, "s")
        return int(self.ticks(to_local(np.array([instant]), self.zone))[0]), instant

    def follows(self, times: Times) -> Array:
        """For rows in order, whether each comes straight after the one before."""
        steps = np.diff(times.instants).astype(np.int64)
        if self._elapses:
            return np.r_[False, steps == self.size]
        found = (np.diff(self.ticks(times.local)) == 1) | ((steps == self.size) & (self.unit == "seconds"))
        if self.zone is None and not found.all():
            found |= at_clock_change(times.local[1:], steps, self.seconds)
        return np.r_[False, found]

    def moment(self, date: Any, then: np.datetime64) -> tuple[int, np.datetime64]:
        """The tick and the instant of a user's date, or row number. `then` is an instant of the history."""
        if not self.dated and isinstance(date, int | np.integer):
            return int(date), self.instants(date)[0]
        index = None
        with suppress(TypeError, ValueError):
            index = as_dates([date]) if self.dated and not isinstance(date, int | float | np.number) else None
        if index is None or index.hasnans:
            wanted = (
                "a date, such as '2024-03-01 18:00'" if self.dated else "a row's number, as the history has no dates"
            )
            raise SocfwError(f"date must be {wanted}; got {date!r}.")
        zone, given = self.zone, getattr(index, "tz", None)
        if given is not None and zone is None:
            warn(
                "zone",
                f"The history had no time zone, so the offset of {date} is ignored, and it is taken as a local time. "
                "Leave the offset out, or read the history with read_samples(zone=...) or --zone.",
            )
            index = index.tz_localize(None)
        elif given is not None and zone is not None:
            zone = zone_for_both(zone, then, given, _seconds(index)[0])
        times = read_times(index, zone)
        return int(self.ticks(times.local)[0]), times.instants[0]

    def when(self, tick: int) -> str:
        """For a message."""
        return shown(self.times(tick)) if self.dated else f"row {tick}"

    def cycle(self, season: Season) -> int:
        """The rows after which the seasons repeat."""
        if not isinstance(season, str):
            return season or 1
        if not self.dated:
            raise SocfwError(
                f"The season {season!r} needs a history indexed by date, as socfw.read_samples returns. For rows "
                f"without dates give the cycle's length, as season={SEASONS[season].seasons}."
            )
        cycle = SEASONS[season].cycle
        span = {"day": DAY, "week": WEEK, "year": 365 * DAY}[cycle]
        uneven = 12 % self.size if self.unit == "months" else cycle != "year" and span % self.seconds
        uneven = uneven or (
            season == "day_of_year" and self.unit == "business days"
        )  # they fall on other dates each year
        if self.seconds > SEASONS[season].longest_step or uneven:
            raise SocfwError(f"The rows are {self} apart, which does not fit the season {season!r}. Choose another.")
        if self.unit == "business days":
            return 5 if cycle == "week" else 261
        return 12 // self.size if self.unit == "months" else span // self.seconds

    def positions(self, ticks: Array, season: Season, *, keep_season: bool = True) -> Array:
        """Like ticks, but with the same number in every cycle: the remainder by `cycle` is the phase.

        Years differ, so a row takes the phase of its date in 2018; with `keep_season`, the nearest in its own season.
        """
        length = self.cycle(season)
        if not isinstance(season, str) or SEASONS[season].cycle != "year" or self.unit == "months":
            return ticks
        times = self.times(ticks)
        years = times.astype("datetime64[Y]")
        since = _count(self.unit, times) - _count(self.unit, years.astype("datetime64[s]"))
        if self.unit == "seconds" and self.size <= DAY and season != "week":
            since = _without_leap_day(times)
        phases = np.minimum(since // self.size, length - 1)
        if keep_season:
            firsts, true = _first_phases(self, season), seasons_at(times, season)
            phases = np.clip(phases, firsts[true], firsts[true + 1] - 1)
        return (years - _EPOCH.astype("datetime64[Y]")).astype(np.int64) * length + phases

    def seasons(self, ticks: Array, season: Season) -> Array:
        """Each tick's season, from 0."""
        return seasons_at(self.times(ticks), season) if isinstance(season, str) else ticks % (season or 1)

    @property
    def rule(self) -> str:
        """The `resample` that gives rows this far apart."""
        if self.unit == "months":
            return {1: "month", 3: "quarter"}.get(self.size, f"{self.size}MS")
        minutes = f"{self.size}s" if self.size % 60 else f"{self.size // 60}min"
        return {HOUR: "hour", DAY: "day", WEEK: "week"}.get(self.seconds, minutes)

    def __str__(self) -> str:
        count, unit = self.size, self.unit.removesuffix("s")
        if self.unit == "seconds":
            units = ((WEEK, "week"), (DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second"))
            count, unit = next((self.size // length, name) for length, name in units if not self.size % length)
        return f"{count} {unit}{'s' * (count > 1)}"


@cache
def _first_phases(clock: Clock, season: str) -> Array:
    """The phase at which each season of the year begins, and then the year's length."""
    seasons = clock.seasons(np.arange(clock.cycle(season)), season)
    return np.searchsorted(seasons, np.arange(season_count(season) + 1))


def _count(unit: str, times: Array) -> Array:
    """Whole units from the epoch."""
    if unit == "business days":
        return np.busday_count(_EPOCH.astype("datetime64[D]"), times.astype("datetime64[D]"))
    kind = "datetime64[M]" if unit == "months" else "datetime64[s]"
    return (times.astype(kind) - _EPOCH.astype(kind)).astype(np.int64)
