"""Dated histories for periodic problems."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, suggest
from .distributions import PerNode

PERIODS = {"month": 12, "hour": 24, "weekday": 7, "quarter": 4}


def calendar_nodes(history: Any, by: str) -> Array:
    """Each row's node: 0 is January, midnight, Monday or the first quarter."""
    if by not in PERIODS:
        raise SocfwError(f"A history cannot be split by {by!r}. {suggest(by, PERIODS)}")
    index = getattr(history, "index", None)
    if not hasattr(index, "month"):
        raise SocfwError(f"Splitting by {by} needs a history indexed by date, as socfw.read_samples returns.")
    return np.asarray(getattr(index, by)) - (by in ("month", "quarter"))


def split_rows(rows: Any, nodes: Array, count: int) -> PerNode:
    for node in sorted(set(range(count)) - set(nodes.tolist())):
        raise SocfwError(
            f"The {len(nodes)} rows hold no sample for node {node} of {count}. Give a longer history or window."
        )
    return PerNode([rows[nodes == node] for node in range(count)])


def split_history(history: Any, *, by: str) -> PerNode:
    """A dated history as one data set for each "month", "hour", "weekday" or "quarter"."""
    return split_rows(history, calendar_nodes(history, by), PERIODS[by])
