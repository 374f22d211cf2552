"""A user's observations, checked and put in time order."""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import SocfwError, warn
from ..distributions import Discrete, PerNode
from .clock import DAY, Clock, Season, at_clock_change

if TYPE_CHECKING:
    import pandas as pd

_YEAR_FIRST, _LIKE_A_DATE = r"\d{4}-\d\d", r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"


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

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "History":
        follows = self.follows[rows].copy()
        follows[:1] = False
        return replace(
            self, values=self.values[rows], follows=follows, seasons=self.seasons[rows], ticks=self.ticks[rows]
        )

    @property
    def now(self) -> int:
        """The tick of the row that comes next."""
        return int(self.ticks[-1]) + 1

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
        return when(self.clock, int(self.ticks[row])) if self.clock.dated else f"row {row}"

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        index = pd.DatetimeIndex(self.clock.times(self.ticks), name="date") if self.clock.dated else self.ticks
        return pd.DataFrame(self.values, index=index, columns=self.names)


def when(clock: Clock, tick: int) -> str:
    if not clock.dated:
        return f"row {tick}"
    return str(clock.times(tick)).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def unbroken(values: Array, names: list[str] | None, clock: Clock, first: int = 0) -> History:
    """Rows with no gap, from the tick `first`."""
    rows = np.arange(len(values))
    return History(values, rows > 0, 0 * rows, names, first + rows, clock)


def local_times(dates: Any, zone: Any = None) -> Array:
    """Anything that pandas reads as dates, as the clock on the wall showed them: in `zone`, if both have one."""
    import pandas as pd

    index = pd.Index(dates)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    if index.hasnans:
        raise ValueError("a date is missing")
    if zone is not None and index.tz is not None:
        index = index.tz_convert(zone)
    return index.tz_localize(None).to_numpy().astype("datetime64[s]")


def tick_of(clock: Clock, date: Any) -> int:
    """The tick of a user's date; for a history without dates, of a row's number."""
    if not clock.dated and isinstance(date, int | np.integer):
        return int(date)
    try:
        if clock.dated and not isinstance(date, int | float | np.number):
            return int(clock.ticks(local_times([date], clock.zone))[0])
    except (TypeError, ValueError):
        pass
    wanted = "a date, such as '2024-03-01 18:00'" if clock.dated else "a row's number, since the history has no dates"
    raise SocfwError(f"date must be {wanted}; got {date!r}.")


def dates_in(index: Any) -> Any:
    """The index as dates, or None if it holds none. Text is read only where it cannot be misread."""
    import pandas as pd

    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if index.inferred_type == "string" and index.str.match(_YEAR_FIRST).all():
        with suppress(ValueError):
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    if index.inferred_type == "string" and index.str.match(_LIKE_A_DATE).all():
        warn(
            "dates",
            f"The history's dates are text, such as {index[0]!r}, so its rows are taken in the order given, with no "
            "gaps. Read the file with socfw.read_samples, or convert them with pandas.to_datetime.",
        )
    return index if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else None


def read_history(data: Any, clock: Clock | None = None) -> History:
    """From a DataFrame, a Series, a dict of columns or an array. Without a `clock`, its step is read from it."""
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
    if dates.hasnans:
        raise SocfwError("A row of the history has no date. Drop it.")
    missing = data.isna().any(axis=1).to_numpy()
    if missing.any() and not missing.all():
        warn("skipped", f"{missing.sum():,} row(s) of the history have a missing value, and count as gaps.")
        data, dates = data[~missing], dates[~missing]
    given = Discrete(data)
    return _dated(given, dates, clock)


def _dated(given: Discrete, dates: Any, clock: Clock | None) -> History:
    local = local_times(dates, clock and clock.zone)
    zoned = getattr(dates, "tz", None) is not None
    elapsed = local_times(dates.tz_convert("UTC")) if zoned else local
    if len(local) < 2 and clock is None:
        raise SocfwError("The history has one row, which is too short to fit a process to.")
    order = np.argsort(elapsed, kind="stable")
    clock = clock or replace(Clock.of(local[order]), zone=getattr(dates, "tz", None))
    # Rows in their true order step back in local time when the clocks do, and must stay in that order.
    steps = np.diff(elapsed).astype(np.int64)
    if ((steps >= 0) | at_clock_change(local[1:], steps, clock.seconds)).all():
        order = np.arange(len(local))
    local, ticks = local[order], clock.ticks(local[order])
    steps = np.diff(elapsed[order]).astype(np.int64)
    if zoned and clock.seconds < DAY:
        follows = steps == clock.seconds
    else:
        follows = (np.diff(ticks) == 1) | at_clock_change(local[1:], steps, clock.seconds)
    if (repeated := ~follows & (steps == 0)).any():
        raise SocfwError(
            f"The history has {repeated.sum():,} row(s) with the date of another, the first at "
            f"{when(clock, int(ticks[1:][repeated][0]))}. A process needs one row for each time: keep one series, "
            "or give each its own column."
        )
    return History(given.values[order], np.r_[False, follows], 0 * ticks, given.names, ticks, clock)
