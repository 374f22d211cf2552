"""Tells a log of events, such as a till's sales, from a series that has a time step and some gaps."""

from typing import Any

import numpy as np
import pandas as pd

ADVICE = (
    "is a log of events, with no time step. To add up each day's rows, set resample='day:sum' (--resample day:sum). "
    "To average them, set resample='day'."
)
_NEAR = 0.15  # steps this close, as a share, are the same step: months differ, and a logger's clock wavers
_EVEN = 0.9  # the share of its times at which a table of several series has a row for each


def share_days(times: Any) -> bool:
    """Whether there are two rows or more to a day, on average."""
    return 2 * pd.DatetimeIndex(times).normalize().nunique() <= len(times)


def is_log(times: np.ndarray, named: bool) -> bool:
    """Whether the rows are events. `named` says that names tell apart those of one time, as in a table of series."""
    distinct, counts = np.unique(times, return_counts=True)
    # Where two downloads overlap, one stretch of times has two rows each. In a log the number keeps changing.
    changing = counts.max() > 2 or np.count_nonzero(np.diff(counts)) > max(2, len(counts) / 4)
    uneven = bool(changing and np.bincount(counts).max() < _EVEN * len(counts))
    return (uneven and _lack_a_step(distinct)) if named else (uneven or _lack_a_step(distinct))


def _lack_a_step(distinct: np.ndarray) -> bool:
    if len(distinct) < 4:
        return False
    steps = np.diff(distinct) / np.timedelta64(1, "D")
    usual = np.quantile(steps, 0.5, method="lower")
    on_step = np.abs(steps - usual) <= _NEAR * usual
    if on_step.mean() < 0.5:
        return True
    if usual > 1 - _NEAR or steps[on_step].sum() >= steps.sum() / 2:
        return False
    # The rows keep a step for a part of each day. So do a market's, but then most days begin and end alike.
    days = distinct.astype("datetime64[D]")
    spans = pd.Series(distinct - days).groupby(days).agg(["min", "max"])
    return spans.value_counts().max() <= len(spans) / 2 and not (len(spans) < 4 and usual * len(distinct) > 1)
