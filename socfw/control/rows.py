"""A history as a controller reads it: in time order, with a column for each noise and a node for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array
from ..clock import Clock, Times, Zone, oldest_first, read_times, shown, to_local, zone_name, zone_of
from ..errors import SocfwError, warn
from ..model.horizon import Graph
from ..model.model import Model
from ..model.problem import Problem, Values
from ..noise.distributions import Discrete, bind, match_columns
from ..processes.history import (
    History,
    change_of_step,
    dated,
    dates_in,
    require_one_row_a_time,
    times_like,
    unbroken,
)
from ..processes.known import Known, find_known
from ..reductions.join import at_step
from .nodes import Calendar, InTurn, NodeRule

Published: TypeAlias = Mapping[str, int | None]
_ENOUGH_DATES = 200  # the first so many give the time step
_FEWEST_DATES = 6  # fewer may be a gap, or a week's business days, and show no time step


class Table(NamedTuple):
    """A history as it was given. `index` holds dates if `dated`. `values` is a copy, and may have NaN."""

    values: Array
    columns: list[Any]
    index: pd.Index
    dated: bool
    zone: Zone = None
    known: Known | None = None

    def take(self, rows: Any) -> "Table":
        return self._replace(
            values=self.values[rows], index=self.index[rows], known=self.known and self.known.rows(rows)
        )


def observes(model: Model) -> bool:
    """Whether the problem turns rows into noises in its own way."""
    return type(model.problem).observe is not Problem.observe


def fits_itself(problem: Problem) -> bool:
    """Whether the problem takes its own parameters from the rows of each refit."""
    return type(problem).fit is not Problem.fit


def as_table(model: Model, history: Any, *, needs_dates: bool = False, published: Published | None = None) -> Table:
    """With a column for each noise, unless the problem observes rows in its own way, and the `published` columns."""
    names, own = model.noises.labels, observes(model)
    if not names:
        raise SocfwError("A backtest needs a problem with noises: the history is what they turned out to be.")
    if hasattr(history, "rvs") or hasattr(history, "icdf"):
        raise SocfwError("A backtest needs a history in time order, not a distribution. Use socfw.compare.")
    frame, known = pd.DataFrame(history) if isinstance(history, dict) else history, None
    if published:
        frame, known = _split_known(model, pd.DataFrame(frame), published)
    if not isinstance(frame, pd.DataFrame | pd.Series):
        values = (Discrete(history) if own else bind(history, names).discrete()).values.copy()
        return Table(values, list(range(values.shape[1])) if own else names, pd.RangeIndex(len(values)), False)
    columns: list[Any] = (
        [0 if frame.name is None else frame.name] if isinstance(frame, pd.Series) else list(frame.columns)
    )
    in_order = len(model.noises.shapes) == 1 and len(columns) == len(names) and set(columns) != set(names)
    if not own and not in_order and (wanted := match_columns(columns, names)) != columns:
        frame = frame[wanted]
    dates = dates_in(frame.index, needed=needs_dates)
    index, zone = (frame.index, None) if dates is None else (dates, zone_of(history, dates))
    return Table(_numbers(frame), columns if own else names, index, dates is not None, zone, known)


def _numbers(frame: Any) -> Array:
    try:
        return np.array(frame.to_numpy(float, na_value=np.nan), order="C").reshape(len(frame), -1)
    except (TypeError, ValueError):
        return Discrete(pd.DataFrame(frame)).values  # it says which column holds text, or that there are no rows


def _split_known(model: Model, frame: pd.DataFrame, published: Published) -> tuple[pd.DataFrame, Known]:
    """The columns among which the noises are, and the known ones. A known column with a noise's name is both."""
    places, noises = find_known(list(frame), list(published)), {name.casefold() for name in model.noises.labels}
    others = [k for k, name in enumerate(frame) if k not in places or str(name).strip().casefold() in noises]
    values = _numbers(frame.iloc[:, places])
    if np.isinf(values).any():
        raise SocfwError(f"A known column, of {list(published)}, has an infinite value. Empty that cell.")
    return frame.iloc[:, others] if others else frame, Known.of(published, values, values[:0])


def observed_part(table: Table, *, skip_gaps: bool = True) -> tuple[Table, int]:
    """The table, and how many of its rows are observed. In those after them, the last observed noise stands in."""
    missing = np.isnan(table.values).any(axis=1)
    if not missing.any():
        return table, len(missing)
    if missing.all():
        raise SocfwError(f"The history has no row with a value for {' and '.join(map(repr, table.columns))}.")
    if table.dated and not table.index.is_monotonic_increasing and table.index.is_unique:
        return observed_part(table.take(table.index.argsort()), skip_gaps=skip_gaps)
    end = len(missing) - int(missing[::-1].argmin())
    table.values[end:] = table.values[end - 1]
    if table.dated and skip_gaps and (gaps := int(missing[:end].sum())):
        warn("skipped", f"{gaps:,} row(s) of the history have a missing value, and count as gaps.")
        return table.take(~missing | (np.arange(len(missing)) >= end)), end - gaps
    return table, end


def read_table(model: Model, history: Any, published: Published, needs_dates: bool) -> tuple[Table, int]:
    """For a study: the table, and how many rows it can play. Only with known columns may it end with others."""
    table = as_table(model, history, needs_dates=needs_dates, published=published)
    return observed_part(table, skip_gaps=False) if published else (table, len(table.values))


@dataclass(frozen=True, eq=False)
class Rows:
    """`nodes` is None where a row's node is its stage in the episode. `table` is in the order of `history`."""

    table: Table
    history: History
    nodes: Array | None
    node_rule: NodeRule | None
    #: Whether a finite horizon's nodes go with the clock, so that they skip and repeat with it.
    by_date: bool = False

    def __len__(self) -> int:
        return len(self.history)

    def frame(self, rows: slice = slice(None)) -> pd.DataFrame:
        """A copy, which a user's function may edit."""
        table = self.table
        frame = pd.DataFrame(table.values[rows], index=table.index[rows], columns=table.columns, copy=True)
        if name := zone_name(table.zone):
            frame.attrs["zone"] = name
        return frame

    @property
    def in_turn(self) -> bool:
        """Whether the rows take a cycle's nodes in turn, since their dates do not tell."""
        return isinstance(self.node_rule, InTurn)

    def node(self, row: int, start: int) -> int:
        return row - start if self.nodes is None else int(self.nodes[row])

    def stage(self, row: int, start: int) -> int:
        """Of a row in the finite episode that began at `start`."""
        return self.node(row, start) if self.by_date else row - start

    @cached_property
    def episode_ticks(self) -> Array:
        """If `by_date`: for each row, the tick of its episode's stage 0. Rows that share it are one episode."""
        return self.history.ticks - self.nodes

    def episode_start(self, graph: Graph, row: int) -> int:
        """The first row of the finite episode that this row is in, if rows have nodes."""
        assert self.nodes is not None
        if self.by_date:
            return int(self.episode_ticks.searchsorted(self.episode_ticks[row]))
        return int(np.flatnonzero(graph.initial[self.nodes[: row + 1]] > 0).max(initial=0))

    def moved(self, count: int, size: int) -> "Rows":
        """Rows that take a cycle's nodes in turn, as if so many more had come before them."""
        history = self.history if self.history.clock.dated else replace(self.history, ticks=self.history.ticks + count)
        assert self.nodes is not None
        return replace(self, history=history, nodes=(self.nodes + count) % size)

    def extended(self, more: History, table: Table | None = None) -> "Rows":
        """With later rows. `more` begins with the last of these, and `table` holds them all."""
        old, table = self.history, table or self.table
        parts: dict[str, Any] = {
            name: np.concatenate([getattr(old, name), getattr(more, name)[1:]])
            for name in ("follows", "seasons", "ticks", *["stamps"] * (old.stamps is not None))
        }
        values, known = table.values, table.known
        if len(values) <= len(self):  # `more` is the row to come
            values, known = np.vstack([old.values, more.values[1:]]), old.known and old.known.with_next(more.follows[1])
        nodes = None if self.node_rule is None else np.r_[self.nodes, self.node_rule(more[1:], len(self))]
        return Rows(table, replace(old, values=values, known=known, **parts), nodes, self.node_rule, self.by_date)

    def row_at(self, date: Any) -> int | None:
        """The row of a user's date, if there is one."""
        history = self.history
        tick, instant = history.clock.moment(date, history.instant(-1))
        rows = np.flatnonzero(history.ticks == tick)
        return int(rows[np.abs(history.instants[rows] - instant).argmin()]) if len(rows) else None

    def head(self, count: int) -> "Rows":
        """The first rows. What is known of later ones stays with them."""
        if count >= len(self):
            return self
        nodes = None if self.nodes is None else self.nodes[:count]
        return replace(self, table=self.table.take(slice(count)), history=self.history[:count], nodes=nodes)

    def with_next(self, date: Any = None) -> "Rows":
        """As for a `History`."""
        return self.extended(self.history[-1:].with_next(date))


class Position(NamedTuple):
    """The row that is decided on, the row at which its episode began, and its node."""

    rows: Rows
    row: int
    start: int
    node: int

    def noises(self, model: Model, states: Array) -> Array:
        """The noise that the row stands for, at each of these states."""
        noise = self.rows.history.values[self.row]
        if observes(model):
            s = Values("observe", self.node, model.states.unpack(states.copy()))
            noise = np.asarray(model.problem.observe(s, noise.copy()), dtype=float)
        return np.array(np.broadcast_to(noise.reshape(-1, model.noises.size), (len(states), model.noises.size)))


def clock_of(times: Times) -> Clock:
    """The time step of the first rows. A history with one date counts in rows."""
    first = times.local[:_ENOUGH_DATES]
    return Clock.of(np.sort(first), times.zone) if len(first) > 1 and np.ptp(first.astype(np.int64)) else Clock()


def _at_weekends(clock: Clock, local: Array) -> Array:
    """Those of the times that a clock of business days has no stage for."""
    return local[~np.is_busday(local.astype("datetime64[D]")) & (clock.unit == "business days")]


def in_order(table: Table, like: History | None = None) -> tuple[Table, History]:
    """Oldest first. `like` is what a controller was trained on, whose time zone and step the rows must share."""
    Discrete(dict(zip(map(str, table.columns), table.values.T)))  # refuses NaN
    names = [str(name) for name in table.columns]
    if not table.dated:
        return table, replace(unbroken(table.values, names, Clock()), known=table.known)
    times = times_like(table.index, table.zone, like)
    if (np.diff(order := oldest_first(times)) != 1).any():
        table, times = table.take(order), Times(times.local[order], times.instants[order], times.zone)
    clock = clock_of(times)
    if like is not None and like.clock.dated:
        # An old stray row is played as a backtest would play it, unless it hides the time step.
        stray = _at_weekends(like.clock, times.local if clock.unit != like.clock.unit else times.local[-1:])
        if len(stray) and clock.seconds >= like.clock.seconds:
            raise SocfwError(f"The rows are business days, but {shown(stray[0])} is at a weekend. Drop such rows.")
        if len(order) >= _FEWEST_DATES and (clock.unit, clock.size) != (like.clock.unit, like.clock.size):
            finer = clock.seconds < like.clock.seconds
            raise SocfwError(
                f"These rows are {clock} apart, but the controller was trained on rows {like.clock} apart. "
                + (
                    f"Average them with --resample {like.clock.rule}, or read_samples(resample={like.clock.rule!r}). "
                    f"For amounts that add up, such as sales, write {like.clock.rule}:sum."
                    if finer
                    else "Give it such rows, or make a new controller for these."
                )
            )
        clock = clock if len(order) >= _FEWEST_DATES else like.clock.in_zone(times.zone)
    rows = dated(table.values, names, times, clock) if clock.dated else unbroken(table.values, names, clock)
    return table, replace(rows, known=table.known)


def dates_of(frame: pd.DataFrame) -> History:
    """The rows of a file as it was read, for their dates alone."""
    dates = dates_in(frame.index)
    return in_order(Table(np.zeros((len(frame), 1)), [0], frame.index, dates is not None, zone_of(frame, dates)))[1]


def at_history_step(model: Model, history: History) -> Model:
    """The model for the history's time step."""
    return model if (problem := at_step(model.problem, history)) is model.problem else Model(problem, model.accuracy)


def read_rows(model: Model, table: Table, calendar: Calendar, with_process: bool, like: History | None = None) -> Rows:
    """Where a process or the nodes rely on the time step, rows that change it are refused."""
    if with_process and observes(model):
        raise SocfwError(
            f"{type(model.problem).__name__} turns rows into noises with its own observe(), so it cannot take a "
            "process too. Use one or the other."
        )
    table, history = in_order(table, like)
    rule = calendar.node_rule(model.graph, history)
    if with_process:
        require_one_row_a_time(history)
    if change := change_of_step(history):
        from_dates = rule is not None and model.graph.size > 1 and isinstance(calendar.nodes, str | None)
        if with_process or from_dates:
            raise SocfwError(change)
        warn("step", change)
    nodes, finite = None if rule is None else rule(history, 0), not model.graph.cyclic and history.clock.dated
    by_date = nodes is not None and finite and not np.ptp((history.ticks - nodes) % model.graph.size)
    return Rows(table, history, nodes, rule, bool(by_date))


def grown(rows: Rows, observed: int, table: Table) -> Rows | None:
    """The table's rows, if it is these with perhaps a few regular ones added. No old date is read again.

    Of these, the first `observed` had their noises.
    """
    old, count = rows.table, len(rows)
    if (table.dated, table.columns, table.zone) != (old.dated, old.columns, old.zone) or len(table.values) < count:
        return None
    if table.dated != rows.history.clock.dated or not np.array_equal(table.values[:observed], old.values[:observed]):
        return None
    if table.known and old.known and not np.array_equal(table.known.values[:count], old.known.values, equal_nan=True):
        return None
    if table.dated and not (
        table.index.dtype == old.index.dtype and (table.index.asi8[:count] == old.index.asi8).all()
    ):
        return None
    if not np.isfinite(table.values[observed:]).all():
        return None
    if len(table.values) == count:
        return replace(rows, table=table, history=replace(rows.history, values=table.values))
    last, added = rows.history[-1:], table.values[count - 1 :]
    if not table.dated:
        return rows.extended(unbroken(added, last.names, last.clock, count - 1), table)
    if table.zone not in (None, last.clock.zone) and getattr(table.index, "tz", None) is None:
        return None
    more = dated(added, last.names, read_times(table.index[count - 1 :], last.clock.zone), last.clock)
    regular = more.instant(0) == last.instant(0) and more.follows[1:].all() and (np.diff(more.ticks) == 1).all()
    stray = _at_weekends(last.clock, to_local(more.instants, last.clock.zone))
    return rows.extended(more, table) if regular and not len(stray) else None
