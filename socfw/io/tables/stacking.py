"""A row for each day and a column for each of its periods, as one series."""

import numpy as np
import pandas as pd

from ...clock import Zone, to_instants
from .periods import Run
from .table import Table
from .times import since_midnight

_DAY = np.timedelta64(86_400, "s")


def _are_short(days: np.ndarray, zone: Zone) -> np.ndarray:
    """Whether the clocks go forward on each day: in the zone, or else in Europe or North America."""
    if zone is not None:
        midnights = days.astype("datetime64[s]")
        begin, end = (to_instants(start - 1, zone, in_order=False) for start in (midnights, midnights + _DAY))
        return end - begin < _DAY
    index = pd.DatetimeIndex(days)
    return (index.month == 3) & (index.day_of_week == 6) & ((index.day >= 25) | ((index.day >= 8) & (index.day <= 14)))


def stacked(
    table: Table, run: Run, days: np.ndarray | None, zone: Zone
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The values in the order of time, each one's row in the table, and its local time if the rows have `days`.

    An empty cell is a missing value, unless its period did not happen on that day.
    """
    assert run.in_a_day is not None
    order, hour = np.argsort(run.periods, kind="stable"), run.in_a_day // 24
    periods = run.periods[order]
    rows = np.arange(len(table.body)) if days is None else np.argsort(days, kind="stable")
    values = np.column_stack([table.values(run.places[k]) for k in order])[rows]
    spare = pd.Series(periods).duplicated().to_numpy() | ((periods >= run.in_a_day) & (not run.by_clock))
    if spare.any() and (values[:, spare] == 0).mean() >= 0.5:  # some publishers fill the 25th hour with zeros
        values[np.ix_((values[:, spare] == 0).all(axis=1), spare)] = np.nan
    empty = np.isnan(values)
    kept = ~(empty & spare)
    if days is not None:
        # The hour that the clocks skip is left empty where it falls, or at the end if the periods are counted.
        skippable = ~spare & ((periods < 4 * hour) | ((periods >= run.in_a_day - hour) & (not run.by_clock)))
        short = _are_short(days[rows], zone) & ((empty & ~spare).sum(axis=1) == hour)
        kept &= ~(empty & skippable & short[:, None])
    row, column = np.nonzero(kept)
    if days is None:
        return values[kept], rows[row], None
    day = days[rows[row]]
    return values[kept], rows[row], day + since_midnight(run._replace(periods=periods[column]), day, zone, True)
