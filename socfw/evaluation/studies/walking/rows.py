"""A history as a study walks through it: its rows, each row's node, and its time step."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....arrays import Array
from ....errors import SocfwError, warn
from ....model.horizon import Graph
from ....model.model import Model
from ....model.problem import Problem
from ....noise.calendar import PERIODS, calendar_nodes
from ....noise.distributions import Discrete, bind, match_columns
from ....noise.joined.timeline import nodes_by_date, period
from ....noise.processes.clock import SEASONS, Clock, Season
from ....noise.processes.history import History, dates_in, local_times, read_history

_LENGTHS = {"hour": "hour", "weekday": "day", "month": "month", "quarter": "quarter"}
_ENOUGH_DATES = 200  # the first so many give the time step
_SHORTER = 0.9  # of a node's length: months differ, but by less


def as_frame(model: Model, history: Any, *, dated: bool) -> pd.DataFrame:
    """In time order, with a column for each noise unless the problem observes rows in its own way.

    With `dated`, as a process needs, dates that are text or plain objects are converted.
    """
    names, frame = model.noises.labels, history
    if not names:
        raise SocfwError("A backtest needs a problem with noises: the history is what they turned out to be.")
    if isinstance(history, pd.Series | dict):
        frame = pd.DataFrame(history)
    own = type(model.problem).observe is not Problem.observe
    if not isinstance(frame, pd.DataFrame):
        values = Discrete(history).values if own else bind(history, names).discrete().values
        if hasattr(history, "rvs") or hasattr(history, "icdf"):
            raise SocfwError("A backtest needs a history in time order, not a distribution. Use socfw.compare.")
        return pd.DataFrame(values, columns=None if own else names)
    if not own:
        one_vector = len(model.noises.shapes) == 1 and frame.shape[1] == len(names) and set(frame) != set(names)
        frame = (frame if one_vector else frame[match_columns(list(frame), names)]).set_axis(names, axis=1)
    Discrete(frame)  # refuses text and NaN
    if dated and (dates := dates_in(frame.index)) is not None:
        frame = frame.set_axis(dates)
    return frame.sort_index(kind="stable") if is_dated(frame) else frame


def is_dated(frame: Any) -> bool:
    return isinstance(getattr(frame, "index", None), pd.DatetimeIndex | pd.PeriodIndex)


def clock_of(frame: pd.DataFrame) -> Clock:
    """The time step of the first rows. A history with no dates, or with one, counts in rows."""
    if not is_dated(frame) or frame.index[:_ENOUGH_DATES].nunique() < 2:
        return Clock()
    clock = Clock.of(np.sort(local_times(frame.index[:_ENOUGH_DATES])))
    return replace(clock, zone=getattr(frame.index, "tz", None))


def observed_by_processes(model: Model, frame: pd.DataFrame) -> History:
    if type(model.problem).observe is not Problem.observe:
        raise SocfwError(
            f"{type(model.problem).__name__} turns rows into noises with its own observe(), so it cannot take a "
            "process too. Use one or the other."
        )
    return read_history(frame, clock_of(frame))


def season_of(graph: Graph, frame: pd.DataFrame) -> Season:
    """The season that repeats when a periodic horizon does, or that a day of it is made of."""
    length, clock = period(graph), clock_of(frame)
    if length < 2:
        return None
    if not clock.dated:
        return length
    fitting = []
    for name in ("hour", "weekday", "month", "quarter"):
        try:
            fitting += [name] * (length % clock.cycle(name) == 0)
        except SocfwError:
            continue
    return next(iter(fitting), None)


def require_step_fits(frame: pd.DataFrame, by: str) -> None:
    """Each node of a horizon by hour, weekday, month or quarter is one stage, and so must be one row."""
    clock = clock_of(frame)
    if clock.dated and by in _LENGTHS and clock.seconds < _SHORTER * SEASONS[by].longest_step:
        raise SocfwError(
            f"The rows are {clock} apart, but each stage of this horizon is one {_LENGTHS[by]}. Average them with "
            f"--resample {_LENGTHS[by]}, or read_samples(resample={_LENGTHS[by]!r}). If a stage is one row, give the "
            "horizon a node for each row of its cycle, or pass nodes= as an array."
        )


def cycle_nodes(graph: Graph, frame: pd.DataFrame, seasons: Iterable[Season] = ()) -> Array | None:
    """Each row's node on a periodic horizon, from its date. None if the dates do not tell."""
    clock, named = clock_of(frame), next((by for by, size in PERIODS.items() if size == graph.size), None)
    if not clock.dated or graph.size == 1:
        return None
    ticks = clock.ticks(local_times(frame.index))
    for season in (*filter(None, seasons), None):
        if (nodes := nodes_by_date(graph, clock, ticks, season)) is not None:
            return nodes
    if named:
        require_step_fits(frame, named)
        if len(set(nodes := calendar_nodes(frame, named))) == graph.size:
            return nodes
        warn(
            "step",
            f"The rows are {clock} apart, so they do not fill the horizon's {graph.size} {named}s. "
            "They take its nodes in turn.",
        )
    return None


def row_nodes(model: Model, frame: pd.DataFrame, nodes: Any, seasons: Iterable[Season] = ()) -> Array | None:
    """None where a row's node is its stage in the episode."""
    graph = model.graph
    if nodes is None:
        chain = all(list(row.items()) == [((n + 1) % graph.size, 1.0)] for n, row in enumerate(graph.successors) if row)
        if not chain or (not graph.cyclic and (graph.starts != {0: 1.0} or graph.exits.sum() > 1)):
            raise SocfwError("On this horizon a history does not show the node. Pass nodes=, one for each row.")
        if not graph.cyclic:
            return None
        found = cycle_nodes(graph, frame, seasons)
        return np.arange(len(frame)) % graph.size if found is None else found
    if isinstance(nodes, str):
        require_step_fits(frame, nodes)
    found = calendar_nodes(frame, nodes) if isinstance(nodes, str) else np.asarray(nodes)
    if found.shape != (len(frame),) or not np.isin(found, np.arange(graph.size)).all():
        raise SocfwError(f"nodes must give each of the {len(frame)} rows a node from 0 to {graph.size - 1}.")
    return found.astype(int)
