"""Dated histories for periodic problems."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, number, suggest, warn
from .distributions import PerNode
from .processes.clock import Clock
from .processes.history import local_times

if TYPE_CHECKING:
    import pandas as pd

PERIODS = {"month": 12, "hour": 24, "weekday": 7, "quarter": 4}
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
    first = 1 if by in ("month", "quarter") else 0
    field = "day_of_week" if by == "weekday" else by  # pandas is retiring `weekday`
    return np.asarray(getattr(index, field)) - first


def resampled(history: "pd.DataFrame", rule: str | None) -> "pd.DataFrame":
    """The mean, or with ":sum" the sum, of each period that has rows. It is dated by the period's start."""
    if rule is None:
        return history
    import pandas as pd

    length, _, how = str(rule).strip().partition(":")
    if not isinstance(history.index, pd.DatetimeIndex):
        raise SocfwError("Only rows with dates can be resampled, and no dates were found.")
    try:
        if how not in ("", "mean", "sum"):
            raise ValueError
        periods = history.resample(_LENGTHS.get(length.lower(), length), closed="left", label="left")
        counts = periods.size()
    except ValueError:
        raise SocfwError(
            f"resample cannot be {rule!r}. Give hour, day, week, month, quarter or a length such as 15min, and add "
            ":sum for amounts."
        ) from None
    usual = counts[counts > 0].median()
    if usual <= 1 and (counts == 0).mean() > _MOSTLY_EMPTY:
        raise SocfwError(f"The rows are further apart than {length!r}, so they cannot be resampled to it.")
    if how == "sum" and (short := ((counts > 0) & (counts < _COMPLETE * usual)).sum()):
        warn("partial", f"{short:,} period(s) lack many of their rows, and are left out of the sums.")
    kept = counts >= (_COMPLETE * usual if how == "sum" else 1)
    found = (periods.sum() if how == "sum" else periods.mean())[kept]
    found.attrs = history.attrs
    return found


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
    return float((1 + rate) ** -Clock.of(np.sort(local_times(history.index))).years)


def split_rows(rows: Any, nodes: Array, count: int) -> PerNode:
    if missing := set(range(count)) - set(nodes.tolist()):
        raise SocfwError(
            f"The {len(nodes)} rows hold no sample for node {min(missing)} of {count}. Give a longer history or window."
        )
    return PerNode([rows[nodes == node] for node in range(count)])


def split_history(history: "pd.DataFrame | pd.Series", *, by: str) -> PerNode:
    """A dated history as one data set for each "month", "hour", "weekday" or "quarter".

    Args:
        history: Observations indexed by date, as `read_samples` returns them.
        by: The season. Node 0 is January, midnight, Monday or the first quarter.

    Returns:
        The rows of each season, for a `Periodic` horizon of as many nodes.

    Example:
        >>> import pandas as pd, socfw
        >>> history = pd.Series(range(14), index=pd.date_range("2024-01-01", periods=14))
        >>> socfw.split_history(history, by="weekday")[0].tolist()
        [0, 7]
    """
    return split_rows(history, calendar_nodes(history, by), PERIODS[by])
