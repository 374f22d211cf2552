"""Each row's time, from a column of dates and any that say the time of day. An interval is dated by its start."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from ...clock import Zone, to_instants, to_local, zone_named, zone_with
from ...errors import SocfwError, warn
from . import dates, numbers
from .columns import Columns
from .limits import HEAD_ROWS, VALUE_LENGTH
from .periods import Run
from .table import Table, words

_HOUR, _DAY = np.timedelta64(3600, "s"), np.timedelta64(86_400, "s")
_ENDING = re.compile(r"\b(end|ending|ends|ended|he|bis|ende|fin|fim|until|to)\b|end ?time|(hour|interval)end")
_OF_PUBLISHING = re.compile(r"publi|issue|creat|updat|modif|revis|last ?changed|\brun\b")
_WITH_A_YEAR = re.compile(r"(?=.*\d.*\d.*\d.*\d.*\d).*(?<!\d)(19|20)\d\d|.*\d(19|20)\d\d\b")
_UNIVERSAL = re.compile(r"utc|gmt")
_ZONE_IN_HEADING = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]|\W*bst)(?: ?([-+]) ?(\d\d?)(?::?(\d\d))?)?")
_BRITISH_PERIODS = re.compile(r"settlement ?period|sp")


class Times(NamedTuple):
    """`key` puts the rows in order. `local` is None without dates, and `column` names the one that was taken."""

    local: np.ndarray | None
    key: np.ndarray | None
    column: str | None = None
    zone: Zone = None


def _says_end(table: Table, column: int) -> bool:
    return bool(_ENDING.search(words(table.names[column])))


def _date_column(found: Columns, asked: str | int | None) -> int:
    """The one that was asked for; else the first that does not hold the intervals' ends."""
    table, dated = found.table, sorted(found.dated)
    if asked is not None:
        (column,) = found.named([asked])
        if column not in dated:
            raise SocfwError(f"{table.label(column)!r} holds no dates. These do: {[table.label(c) for c in dated]}.")
        return column
    dated = [c for c in dated if not _OF_PUBLISHING.search(words(table.names[c]))] or dated
    starts = [c for c in dated if not _says_end(table, c)] or dated
    # One date on every row is the report's, if another column changes.
    starts = [c for c in starts if len(starts) > 1 and table.body[c].nunique() > 1] or starts
    universal = {bool(_UNIVERSAL.search(words(table.names[c]))): c for c in reversed(starts)}
    if len(universal) == 2:
        taken, other = sorted(universal.values())
        warn(
            "time",
            f"{table.cells.name} has both UTC and local time. The rows are dated by {table.label(taken)!r}, "
            f"which is {'UTC' if taken == universal[True] else 'local'}. For the other, set "
            f"time={table.label(other)!r} (--time).",
        )
    return starts[0]


def read_times(found: Columns, dayfirst: bool | None, asked: str | int | None = None, zone: Zone = None) -> Times:
    """`zone`, if given, is the one whose local time is wanted."""
    table, offsets, column, ends = found.table, np.full(1, np.nan), None, False
    if found.dated or asked is not None:
        column = _date_column(found, asked)
        if column in found.numeric_dates:
            local = found.numeric_dates[column]
        else:
            local, offsets, ends = dates.parse_column(table.body[column], dayfirst, table.where)
    elif "year" in found.parts and dates.FIRST_YEAR <= np.nanmax(table.values(found.parts["year"])):
        months = 12 * (found.whole("year") - 1970) + (found.whole("month") - 1 if "month" in found.parts else 0)
        days = found.whole("day") - 1 if {"month", "day"} <= found.parts.keys() else 0
        local = (months.astype("datetime64[M]").astype("datetime64[D]") + days).astype("datetime64[us]")
    else:
        _warn_of_unread_dates(found)
        counters = [table.values(c) for c in (*found.counters, *found.parts.values()) if table.kinds[c] == "number"]
        return Times(None, next((values for values in counters if (np.diff(values) < 0).all()), None))
    if (local == local.astype("datetime64[D]")).all():
        local = local + _time_of_day(found, local, zone)
    elif column is not None and (ends or _says_end(table, column)) and len(steps := np.diff(np.unique(local))):
        lengths, counts = np.unique(steps, return_counts=True)
        local = local - lengths[counts.argmax()]
    if column is None:
        return Times(local, local, None, zone)
    return zoned(table, column, local, offsets, zone)


def zoned(table: Table, column: int, local: np.ndarray, offsets: np.ndarray, zone: Zone) -> Times:
    """With the zone that the column's offsets or its heading show; or in `zone`, if one is asked for."""
    label, offsets = table.label(column), np.broadcast_to(offsets, local.shape)
    if np.isnan(offsets).all() and (said := _ZONE_IN_HEADING.search(table.names[column].casefold())):
        seconds = 3600 * int(said[2] or 0) + 60 * int(said[3] or 0)
        offsets = np.full(len(local), -seconds if said[1] == "-" else seconds)
    if (missing := np.isnan(offsets)).all():
        return Times(local, local, label, zone)
    if missing.any():
        warn(
            "offsets",
            f"Some times of {table.cells.name} have an offset from UTC, but that at "
            f"{table.where(int(missing.argmax()))} has none. All are taken as local times.",
        )
        return Times(local, local, label, zone)
    offsets = offsets.astype(np.int64)
    instants = local - offsets.astype("timedelta64[s]")
    whole = instants.astype("datetime64[s]")
    if zone is None and (zone := zone_with(whole, offsets)) is not None:
        return Times(local, instants, label, zone)
    if zone is None:
        zone = dt.timezone(dt.timedelta(seconds=int(offsets[whole.argmax()])))
        warn(
            "offsets",
            f"No time zone has the offsets of {table.cells.name}, so its times are converted to {zone}, as the last "
            "is. For another zone, set zone= (--zone).",
        )
    return Times(instants + (to_local(whole, zone) - whole), instants, label, zone)


def _warn_of_unread_dates(found: Columns) -> None:
    table = found.table
    for column in (c for c, kind in enumerate(table.kinds) if kind == "text"):
        cells = table.body[column].iloc[:HEAD_ROWS].str[:VALUE_LENGTH]
        if cells.nunique() > 1 and cells.str.match(_WITH_A_YEAR).mean() > 0.5:
            warn(
                "unread dates",
                f"{table.label(column)!r} of {table.cells.name} looks like dates, but {cells.iloc[0]!r} is no known "
                "spelling. The rows are taken in the file's order, as one series. Write dates as 2024-01-20 23:00.",
            )


def _time_of_day(found: Columns, days: np.ndarray, zone: Zone) -> np.ndarray:
    table, parts = found.table, found.parts
    clocks = [c for c, kind in enumerate(table.kinds) if kind == "time"]
    if clocks:
        return _from_clock(table, next((c for c in clocks if not _says_end(table, c)), clocks[0]))
    if found.period:
        column, run = found.period
        return since_midnight(run, days, zone or _zone_of_periods(table, column, run.in_a_day))
    since = np.zeros(len(days), dtype="timedelta64[us]")
    if "hour" in parts:
        hours = found.whole("hour")
        # Hours numbered 1 to 24 name the hour by its end.
        if hours.min() >= 1 and (hours.max() >= 24 or _says_end(table, parts["hour"])):
            hours = _by_the_clock(hours - 1, days, 1, zone)
        since = since + hours * _HOUR
    if "interval" in parts:
        number = found.whole("interval")
        counts = (2, 4, 12) if "hour" in parts else (24, 48, 96, 288)
        # A day on which the clocks go back has an hour's intervals more.
        count = next((count for count in counts if number.max() <= count + count // 24), None)
        if count is None or number.min() < 1:
            raise SocfwError(
                f"{table.label(parts['interval'])!r} does not count the intervals of an hour or a day from 1."
            )
        if "hour" in parts:
            return since + (number - 1) * (_HOUR // count)
        zone = zone or _zone_of_periods(table, parts["interval"], count)
        return since + _by_the_clock(number - 1, days, count // 24, zone) * (_DAY // count)
    return since


def _zone_of_periods(table: Table, column: int, count: int | None) -> Zone:
    british = count == 48 and _BRITISH_PERIODS.fullmatch(words(table.names[column]))
    return zone_named("Europe/London") if british else None


def since_midnight(run: Run, days: np.ndarray, zone: Zone, ended: bool = False) -> np.ndarray:
    """The time on the clock at which each period begins."""
    assert run.in_a_day is not None
    periods = run.periods if run.by_clock else _by_the_clock(run.periods, days, run.in_a_day // 24, zone, ended)
    return periods * (_DAY // run.in_a_day)


def _by_the_clock(
    numbers_: np.ndarray, days: np.ndarray, in_an_hour: int, zone: Zone, ended: bool = False
) -> np.ndarray:
    """Intervals that are counted from midnight, as the clock shows them on a day when it changes.

    That is at 02:00 on a Sunday, unless the day's length is that of a change in the `zone`. The last day may be
    short because it is not over, unless it is known to have `ended`.
    """
    _, day = np.unique(days, return_inverse=True)
    last = np.zeros(day.max() + 1, dtype=int)
    np.maximum.at(last, day, numbers_)
    months = days.astype("datetime64[M]").astype(int) % 12 + 1
    sunday = np.is_busday(days.astype("datetime64[D]"), weekmask="Sun")
    long = last[day] >= 24 * in_an_hour
    short = sunday & (months == 3) & (last[day] == 23 * in_an_hour - 1) & ((day < day.max()) | ended)
    repeated = np.where(months == 11, 2, 3) * in_an_hour  # in America the clocks go back an hour earlier
    guessed = numbers_ + in_an_hour * (1 * (short & (numbers_ >= 2 * in_an_hour)) - (long & (numbers_ >= repeated)))
    if zone is None:
        return guessed
    step, midnights = _HOUR // in_an_hour, days.astype("datetime64[s]")
    # A day begins a second after the last one's end, since midnight itself may be skipped.
    begin, end = (to_instants(start - 1, zone, in_order=False) + 1 for start in (midnights, midnights + _DAY))
    counted = (to_local(begin + numbers_ * step, zone) - midnights) // step
    return np.where((last[day] + 1) * step == end - begin, counted, guessed)


def _from_clock(table: Table, column: int) -> np.ndarray:
    stamps = table.body[column].map(lambda cell: dates.read(numbers.tidy(cell)))
    if stamps.isna().any():
        k = int(stamps.isna().argmax())
        raise SocfwError(f"{table.where(k)}: the time is missing or misspelt. Correct or remove that row.")
    since = np.array([round(1e6 * stamp.seconds) for stamp in stamps], dtype="timedelta64[us]")
    intervals = any(stamp.interval for stamp in stamps)
    if not intervals and (_says_end(table, column) or (since.max() == _DAY and since.min() > np.timedelta64(0))):
        hourly = not (since % _HOUR).astype(np.int64).any()
        since = np.where(since == np.timedelta64(0), _DAY, since)
        since = since - (_HOUR if hourly else np.diff(np.unique(np.append(since, np.timedelta64(0)))).min())
    return since
