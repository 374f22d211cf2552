"""A user's observations, checked and put in time order."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..clock import (
    HOUR,
    Clock,
    Season,
    Times,
    Zone,
    as_dates,
    oldest_first,
    read_times,
    shown,
    to_local,
    zone_for_both,
    zone_name,
    zone_of,
)
from ..errors import SocfwError, warn
from ..noise.distributions import Discrete, PerNode
from .known import Known, find_known

if TYPE_CHECKING:
    import pandas as pd

_YEAR_FIRST, _LIKE_A_DATE = r"\d{4}-\d\d", r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
# So many equal steps in a row show a new time step, and not stray rows or gaps: shorter ones, and longer ones.
_RUN_OF_SHORTER, _RUN_OF_LONGER = 3, 12


@dataclass(frozen=True, eq=False)
class History:
    """Observations, oldest first, as `Process.estimate` receives them.

    Attributes:
        values: One row for each time, and one column for each noise.
        follows: Whether each row comes straight after the one before. The first does not, nor one after a gap.
        seasons: Each row's season, from 0.
        names: The columns' names, if they have any.
    """

    values: Array
    follows: Array
    seasons: Array
    names: list[str] | None
    ticks: Array
    clock: Clock
    #: The rows' instants, where they were read from dates. Otherwise the ticks give them.
    stamps: Array | None = None
    known: Known | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "History":
        follows = self.follows[rows].copy()
        follows[:1] = False
        stamps = None if self.stamps is None else self.stamps[rows]
        known = self.known and self.known.part(rows, self.follows)
        return History(
            self.values[rows], follows, self.seasons[rows], self.names, self.ticks[rows], self.clock, stamps, known
        )

    def copy(self) -> "History":
        return replace(self, values=self.values.copy(), follows=self.follows.copy(), ticks=self.ticks.copy())

    @property
    def instants(self) -> Array:
        return self.clock.instants(self.ticks) if self.stamps is None else self.stamps

    def instant(self, row: int) -> np.datetime64:
        return self.clock.instants(self.ticks[row])[0] if self.stamps is None else self.stamps[row]

    @cached_property
    def following(self) -> tuple[int, np.datetime64]:
        """The tick and the instant of the row that comes next."""
        return self.clock.after(int(self.ticks[-1]), self.instant(-1))

    @property
    def now(self) -> int:
        """The tick of the row that comes next."""
        return self.following[0]

    def with_next(self, date: Any = None) -> "History":
        """With the row that comes next, or that of `date`. Its values are not known, and the last row's stand in."""
        clock, last = self.clock, self.instant(-1)
        tick, instant = self.following if date is None else clock.moment(date, last)
        if tick == self.now and abs(instant - self.following[1]) == np.timedelta64(HOUR, "s") and clock.seconds <= HOUR:
            instant = self.following[1]  # of an hour that repeats, the one that comes next
        ticks, instants = np.array([self.ticks[-1], tick]), np.array([last, instant])
        follows = clock.follows(Times(clock.times(ticks), instants, clock.zone))[1]
        if instant <= last and not follows:
            raise SocfwError(f"date must be after the last observation, at {self.where(-1)}; got {date!r}.")
        return History(
            np.vstack([self.values, self.values[-1:]]),
            np.append(self.follows, follows),
            np.append(self.seasons, 0),
            self.names,
            np.append(self.ticks, tick),
            clock,
            None if self.stamps is None else np.append(self.stamps, instant),
            self.known and self.known.with_next(bool(follows)),
        )

    @property
    def runs(self) -> Array:
        """For each row, how many come straight before it with no gap."""
        rows = np.arange(len(self))
        return rows - np.maximum.accumulate(np.where(self.follows, 0, rows))

    def with_season(self, season: Season) -> "History":
        self.clock.cycle(season)
        return replace(self, seasons=self.clock.seasons(self.ticks, season))

    def label(self, column: int) -> str:
        return self.names[column] if self.names else f"column {column + 1}"

    def where(self, row: int) -> str:
        """A row's date or number, for a message."""
        return self.clock.when(int(self.ticks[row])) if self.clock.dated else f"row {row}"

    def frame(self) -> "pd.DataFrame":
        """A copy, which a user's function may edit."""
        import pandas as pd

        index = pd.DatetimeIndex(self.clock.times(self.ticks), name="date") if self.clock.dated else self.ticks.copy()
        frame = pd.DataFrame(self.values, index=index, columns=self.names, copy=True)
        if self.clock.zone is not None and (name := zone_name(self.clock.zone)):
            frame.attrs["zone"] = name
        return frame


def unbroken(values: Array, names: list[str] | None, clock: Clock, first: int = 0) -> History:
    """Rows with no gap, from the tick `first`."""
    rows = np.arange(len(values))
    return History(values, rows > 0, 0 * rows, names, first + rows, clock)


def dates_in(index: Any, *, needed: bool = True) -> Any:
    """The index as dates, or None if it holds none. Text is read only where it cannot be misread."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.inferred_type in ("date", "datetime"):
        return as_dates(index)
    if index.inferred_type == "string" and index.str.match(_YEAR_FIRST).all():
        with suppress(ValueError):
            return as_dates(index)
    if needed and index.inferred_type == "string" and index.str.match(_LIKE_A_DATE).all():
        warn(
            "dates",
            f"The history's dates are text, such as {index[0]!r}, so its rows are taken in the order given, with no "
            "gaps. Read the file with socfw.read_samples, or convert them with pandas.to_datetime.",
        )
    return None


def times_like(dates: Any, own: Zone, like: History | None) -> Times:
    """The times of a table's rows: in its `own` zone, or in that of the rows that it is to be read `like`."""
    zone = like.clock.zone if like is not None else None
    if like is None or own is None or zone is None or own == zone:
        return read_times(dates, own or zone)
    instants = read_times(dates, own).instants
    zone = zone_for_both(zone, like.instant(-1), own, instants.max())
    return Times(to_local(instants, zone), instants, zone)


def read_history(data: Any, like: History | None = None) -> History:
    """From a DataFrame, a Series, a dict of columns or an array. It takes the clock of `like`, or else its own."""
    if isinstance(data, History):
        return data
    if isinstance(data, Discrete | PerNode) or hasattr(data, "rvs") or hasattr(data, "icdf"):
        raise SocfwError("A process is fitted to a history in time order, not to a distribution.")
    pd = sys.modules.get("pandas")
    if pd and isinstance(data, pd.Series):
        data = data.to_frame()
    dates = dates_in(data.index) if pd and isinstance(data, pd.DataFrame) else None
    if dates is None:
        given = Discrete(data)
        return unbroken(given.values, given.names, Clock())
    missing = data.isna().any(axis=1).to_numpy()
    if missing.any() and not missing.all():
        warn("skipped", f"{missing.sum():,} row(s) of the history have a missing value, and count as gaps.")
        data, dates = data[~missing], dates[~missing]
    given, times = Discrete(data), times_like(dates, zone_of(data, dates), like)
    if len(dates) < 2 and like is None:
        raise SocfwError("The history has one row, which is too short to fit a process to.")
    order = oldest_first(times)
    times = Times(times.local[order], times.instants[order], times.zone)
    clock = Clock.of(times.local, times.zone) if like is None else like.clock.in_zone(times.zone)
    rows = dated(given.values[order], given.names, times, clock)
    require_one_row_a_time(rows)
    if change := change_of_step(rows):
        raise SocfwError(change)
    return rows


def read_known_history(data: Any, published: Mapping[str, int | None], like: History | None = None) -> History:
    """As `read_history`, where some columns are known in advance, and the last rows may have only those.

    The other columns are the noises. If there are no others, the known ones are.
    """
    if not published:
        return read_history(data, like)
    import pandas as pd

    frame = pd.DataFrame(data)
    places = find_known(list(frame), list(published))
    others = [k for k in range(frame.shape[1]) if k not in places] or places
    # The rows' numbers go through the reader in place of their values, to be put in order with their dates.
    numbers = pd.Series(np.arange(len(frame)), frame.index)
    numbers.attrs = frame.attrs
    rows = read_history(numbers, like)
    try:
        table = frame.to_numpy(float, na_value=np.nan)[rows.values[:, 0].astype(int)]
    except (TypeError, ValueError) as error:
        raise SocfwError(f"The history's columns must be numbers, or True and False: {error}.") from None
    whole = ~np.isnan(table[:, others]).any(axis=1)
    if not whole.any():
        raise SocfwError("The history has no row with a value for every noise.")
    known = Known.of(published, table[:, places], table[:0, places])
    rows = replace(rows, values=table[:, others], names=[str(frame.columns[k]) for k in others], known=known)
    rows = rows[: len(whole) - int(whole[::-1].argmax())]
    return rows if (kept := whole[: len(rows)]).all() else _without(rows, kept)


def _without(rows: History, kept: Array) -> History:
    """The rows that miss a noise become gaps."""
    warn("skipped", f"{(~kept).sum():,} row(s) of the history have a missing value, and count as gaps.")
    assert rows.known is not None
    follows, stamps = (rows.follows & np.r_[False, kept[:-1]])[kept], None if rows.stamps is None else rows.stamps[kept]
    known = rows.known._replace(values=rows.known.values[kept])
    return History(
        rows.values[kept], follows, rows.seasons[kept], rows.names, rows.ticks[kept], rows.clock, stamps, known
    )


def dated(values: Array, names: list[str] | None, times: Times, clock: Clock) -> History:
    """Rows that are in order."""
    ticks = clock.ticks(times.local)
    return History(values, clock.follows(times), 0 * ticks, names, ticks, clock, times.instants)


def require_one_row_a_time(rows: History) -> None:
    if rows.stamps is not None and (repeated := ~rows.follows[1:] & (rows.stamps[1:] == rows.stamps[:-1])).any():
        raise SocfwError(
            f"The history has {repeated.sum():,} row(s) with the date of another, the first at "
            f"{rows.where(int(repeated.argmax()) + 1)}. A process needs one row for each time: keep one series, "
            "or give each its own column."
        )


def change_of_step(rows: History) -> str:
    """A message, if the rows keep to another time step than the clock's for a while. Otherwise it is empty."""
    if rows.stamps is None or rows.follows[1:].all():
        return ""
    clock, steps = rows.clock, np.diff(rows.stamps).astype(np.int64)
    # Months differ in length, so longer steps count as equal if their logarithms nearly are.
    longer = np.diff(rows.ticks) > 1
    kinds = np.where(rows.follows[1:], 0, np.where(longer, -np.rint(np.log(steps.clip(1)) * 4).astype(int), steps))
    firsts = np.flatnonzero(np.r_[True, np.diff(kinds) != 0])
    lengths = np.diff(np.r_[firsts, len(kinds)])
    changed = (kinds[firsts] != 0) & (lengths >= np.where(kinds[firsts] < 0, _RUN_OF_LONGER, _RUN_OF_SHORTER))
    if not changed.any():
        local = to_local(rows.stamps, clock.zone) if clock.unit == "business days" else rows.stamps[:0]
        weekends = local[~np.is_busday(local.astype("datetime64[D]"))]
        return (
            f"The rows are business days, but from {shown(weekends[0])} they include weekends, and a stage is one row. "
            "Drop the weekends, or keep only the rows from then on."
            if len(weekends) > _RUN_OF_SHORTER
            else ""
        )
    first, length = int(firsts[changed][0]), int(lengths[changed][0])
    local = to_local(rows.stamps[first : first + length + 1], clock.zone)
    other = Clock.of(local)
    coarser = max(clock, other, key=lambda step: step.seconds)
    return (
        f"The rows are {clock} apart, but from {shown(local[0])} they are {other} apart, and a stage is one row. "
        f"Keep the rows of one time step, or average them with read_samples(resample={coarser.rule!r}) or "
        f"--resample {coarser.rule}."
    )
