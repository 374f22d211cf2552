"""Dated histories for periodic problems."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, suggest
from .distributions import PerNode

if TYPE_CHECKING:
    import pandas as pd

PERIODS = {"month": 12, "hour": 24, "weekday": 7, "quarter": 4}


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
