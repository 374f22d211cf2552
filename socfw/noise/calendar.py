"""Dated histories for periodic problems."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..clock import HOUR, Clock, at_clock_change, read_times, seasons_at
from ..errors import SocfwError, number, suggest, warn
from .distributions import PerNode

if TYPE_CHECKING:
    import pandas as pd

PERIODS = {"month": 12, "hour": 24, "weekday": 7, "quarter": 4}
PERIODS |= {"half_hour": 48, "quarter_hour": 96, "day_of_year": 365}
_LENGTHS = {
    "hour": "h",
    "1h": "h",
    "h": "h",
    "day": "D",
    "d": "D",
    "1d": "D",
    "week": "W-MON",
    "w": "W-MON",
    "month": "MS",
    "m": "MS",
    "quarter": "QS",
    "q": "QS",
}
_LENGTHS |= {"hourly": "h", "daily": "D", "weekly": "W-MON", "monthly": "MS", "quarterly": "QS"}
_MOSTLY_EMPTY, _COMPLETE = 0.45, 0.85  # shares: of the periods, and of a period's usual rows


def calendar_nodes(history: Any, by: str) -> Array:
    """Each row's node: 0 is January, midnight, Monday or the first quarter."""
    if by not in PERIODS:
        raise SocfwError(f"A history cannot be split by {by!r}. {suggest(by, PERIODS)}")
    index = getattr(history, "index", None)
    if not hasattr(index, "month"):
        raise SocfwError(f"Splitting by {by} needs a history indexed by date, as socfw.read_samples returns.")
    return seasons_at(read_times(index).local, by)


def resampled(history: "pd.DataFrame", rule: str | None) -> "pd.DataFrame":
    """The mean, or with ":sum" the sum, of each period that has rows. It is dated by the period's start.

    With ":events" it is the sum of every period, since one with few rows or none lacks nothing.
    """
    if rule is None:
        return history
    import pandas as pd

    length, _, how = str(rule).strip().partition(":")
    if not isinstance(history.index, pd.DatetimeIndex):
        raise SocfwError("Only rows with dates can be resampled, and no dates were found.")
    try:
        if how not in ("", "mean", "sum", "events"):
            raise ValueError
        period = pd.tseries.frequencies.to_offset(_LENGTHS.get(length.lower(), length))
        short = isinstance(period, pd.offsets.Tick) and pd.Timedelta(period).total_seconds() <= HOUR
        parts = _between_repeated_hours(history) if short else [history]
        periods = [part.resample(period, closed="left", label="left") for part in parts]
        counts = pd.concat([part.size() for part in periods])
    except ValueError:
        raise SocfwError(
            f"resample cannot be {rule!r}. Give hour, day, week, month, quarter or a length such as 15min, and add "
            ":sum for amounts."
        ) from None
    if how == "events":
        if empty := int((counts == 0).sum()):
            warn("no events", f"{empty:,} of the {len(counts):,} periods have no events, and count as 0.")
        sums = pd.concat([part.sum() for part in periods])
        sums.attrs = history.attrs
        return sums
    usual = counts[counts > 0].median()
    if usual <= 1 and (counts == 0).mean() > _MOSTLY_EMPTY:
        raise SocfwError(f"The rows are further apart than {length!r}, so they cannot be resampled to it.")
    if how == "sum" and (partial := ((counts > 0) & (counts < _COMPLETE * usual)).sum()):
        warn("partial", f"{partial:,} period(s) lack many of their rows, and are left out of the sums.")
    kept = counts >= (_COMPLETE * usual if how == "sum" else 1)
    found = pd.concat([part.sum(min_count=1) if how == "sum" else part.mean() for part in periods])[kept.to_numpy()]
    found.attrs = history.attrs
    return found


def _between_repeated_hours(history: "pd.DataFrame") -> "list[pd.DataFrame]":
    """The rows, cut wherever the clocks go back, so that a day of 25 hours keeps them all."""
    local = read_times(history.index).local
    steps = np.diff(local).astype(np.int64)
    usual = int(np.median(steps)) if len(steps) else 0
    cuts = 1 + np.flatnonzero((steps == usual - HOUR) & at_clock_change(local[1:], steps, usual))
    return [history.iloc[first:end] for first, end in zip([0, *cuts], [*cuts, len(history)])]


def yearly_discount(rate: float, history: "pd.DataFrame | pd.Series") -> float:
    """The discount for one row of a history that amounts to a yearly rate of interest.

    Args:
        rate: As a fraction: 0.08 for 8% a year.
        history: Observations indexed by date. Their most common step is taken.

    Returns:
        (1 + rate) to the power of minus one row's length in years. A year has 261 business days.

    Example:
        >>> import pandas as pd, socfw
        >>> history = pd.Series(range(24), index=pd.date_range("2024-01-01", periods=24, freq="MS"))
        >>> round(socfw.yearly_discount(0.08, history) ** -12, 6)
        1.08
    """
    rate = number("The yearly rate, as a fraction,", rate, 0, 1)
    if not hasattr(getattr(history, "index", None), "month") or history.index.nunique() < 2:
        raise SocfwError("A yearly rate needs a history with dates, to tell the length of a stage.")
    return float((1 + rate) ** -Clock.of(np.sort(read_times(history.index).local)).years)


def split_rows(rows: Any, nodes: Array, count: int) -> PerNode:
    if missing := set(range(count)) - set(nodes.tolist()):
        raise SocfwError(
            f"The {len(nodes)} rows hold no sample for node {min(missing)} of {count}. Give a longer history or window."
        )
    return PerNode([rows[nodes == node] for node in range(count)])


def split_history(history: "pd.DataFrame | pd.Series", *, by: str) -> PerNode:
    """A dated history as one data set for each season.

    Args:
        history: Observations indexed by date, as `read_samples` returns them.
        by: "quarter_hour", "half_hour", "hour", "weekday", "day_of_year", "month" or "quarter".
            Node 0 is January, midnight, Monday or the first quarter.

    Returns:
        The rows of each season, for a `Periodic` horizon of as many nodes.

    Example:
        >>> import pandas as pd, socfw
        >>> history = pd.Series(range(14), index=pd.date_range("2024-01-01", periods=14))
        >>> socfw.split_history(history, by="weekday")[0].tolist()
        [0, 7]
    """
    return split_rows(history, calendar_nodes(history, by), PERIODS[by])
