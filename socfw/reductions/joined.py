"""What the two ways of joining share: a horizon of places, and questions in the user's own names."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, warn
from ..model.model import Model, Part, ReducedModel
from ..model.policy import Policy
from ..noise.distributions import Discrete, Distribution, match_columns
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..processes.history import History
from .timeline import Timeline, nodes_by_date, period

_FORGOTTEN = 0.02  # `past` is long enough once this share of a different starting memory is left
# In place of `past`, from a policy that has its own newer forecast.
FORECAST_GIVEN = object()


class JoinedModel(ReducedModel, ABC):
    """`problem` and `base` are the user's. `data` is the distribution of this model's own noise at each node."""

    data: list[Distribution]
    process: Process

    def __init__(self, base: Model, process: Process, start: int | None) -> None:
        super().__init__(base)
        self._base, self.process, self.start = base, process, start
        self.timeline = Timeline(base.graph, process, start)
        #: For each of the problem's noises, its column in the process; and the inverse.
        self.columns = _columns(base, process)
        self.order = np.argsort(self.columns)

    @property
    def base(self) -> Model:
        return self._base

    @abstractmethod
    def place(self, node: int) -> int:
        """The timeline's place that one of this model's nodes belongs to."""

    @abstractmethod
    def locate(self, place: int, states: Array, memory: Array, noises: Array | None) -> list[Part]:
        """The inverse of `reveal`: the problem's rows in this model, given the memory before the stage."""

    @abstractmethod
    def expected_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        """The conditional mean of the problem's noise in the next stages, if this model's own is `forecasts`."""

    def season(self, place: int) -> int:
        return self.timeline.seasons[self.timeline.places[place].phase]

    def remember(self, place: int, memory: Array, noises: Array) -> Array:
        """The memory after rows of the problem's noises."""
        if not memory.shape[1]:
            return memory
        return self.process.call("remember", memory, noises[:, self.order], self.season(place))

    def decide(self, policy: Policy, place: int, states: Array, memory: Array, noises: Array) -> Array:
        """The controls of a policy of this model, at the problem's own states and noises."""
        controls = np.empty((len(states), self.controls.size))
        for part in self.locate(place, states, memory, noises):
            controls[part.rows] = policy.act(self, part.node, part.states, part.noises)
        return controls

    def prices(self, policy: Policy, place: int, seen: tuple[Array, Array, Array], controls: Array) -> Array:
        """As `Policy.prices`, where `seen` holds what `decide` takes."""
        found = np.empty((len(controls), len(self.base.stages[self.timeline.places[place].node].rows)))
        for part in self.locate(place, *seen):
            found[part.rows] = policy.prices(self, part.node, part.states, part.noises, controls[part.rows])
        return found

    def ask(self, node: Any, values: Mapping[str, Any], with_noise: bool | None) -> tuple[list[Part], tuple[int, ...]]:
        """Also takes `date` and `past`, unless the problem has variables of those names."""
        base, values = self.base, dict(values)
        names = base.states.shapes.keys() | base.noises.shapes.keys()
        date, past = (None if name in names else values.pop(name, None) for name in ("date", "past"))
        place, seen = self._asked_place(base.graph.node(node), date), with_noise is not False
        x, xi, batch = base.point(values, seen)
        self._warn_of_unused(date, past)
        memory = np.tile(self._asked_memory(place, past, seen), (len(x), 1))
        return self.locate(place, x, memory, xi if seen else None), batch

    def _tick(self, date: Any) -> int:
        return self.timeline.clock.moment(date, self.process.history.instant(-1))[0]

    def past(self, given: Any) -> History:
        """A user's `past`, in the process's columns. An array is in the order of the problem's noises."""
        rows = self.process.aligned(np.atleast_1d(given) if np.isscalar(given) else given)
        named = isinstance(given, Mapping) or hasattr(given, "columns")
        return rows if named else replace(rows, values=rows.values[:, self.order])

    def up_to(self, past: Any, date: Any) -> History:
        """A user's `past`, and then the row of `date`, whose values are not known."""
        rows = self.past(past)
        if isinstance(self.process, Forecast) and len(rows) + 1 < (lag := self.process.lag):
            warn(
                "past",
                f"{self.process!r} repeats the last {lag} rows, but past= has only {len(rows)}. Older rows are used.",
            )
            earlier = self.process.history.values[len(rows) - lag :]
            rows = self.process.ending_before(np.vstack([earlier, rows.values]), rows.now)
        if rows.stamps is None and date is not None:
            return self.process.ending_before(rows.values, self._tick(date)).with_next()
        return rows.with_next(date)

    def _warn_of_unused(self, date: Any, past: Any) -> None:
        process = self.process
        if isinstance(process, Forecast):
            if past is not None and past is not FORECAST_GIVEN:
                warn(
                    "past",
                    f"past= is not used here: this answer is for the forecast of {self._forecast_date}. "
                    + ("The forecast's source was not saved: pass it to load(..., process=...). " * process.frozen)
                    + "A socfw.Controller takes each new forecast.",
                )
            elif past is None and date is not None and self.graph.cyclic:
                self.warn_if_stale(self._tick(date) - process.now)
        elif process.layout.size and date is not None and hasattr(past, "attrs") and len(past):
            if (rows := self.past(past)).stamps is not None and rows.now != self._tick(date):
                warn("past", f"past= ends at {rows.where(-1)}, but is taken to come straight before {date}.")

    @property
    def _forecast_date(self) -> str:
        return self.timeline.clock.when(self.timeline.now)

    def warn_if_stale(self, stage: int) -> None:
        """A forecast's policy is asked about a row so many after its history."""
        if isinstance(self.process, Forecast) and not -1 <= stage < max(len(self.process.path), 1):
            warn(
                "stale",
                f"This policy was solved on the forecast of {self._forecast_date}, which does not cover "
                f"{self.timeline.clock.when(self.timeline.now + stage)}. Solve it again, or use a socfw.Controller, "
                "which takes each new forecast.",
            )

    def _asked_place(self, node: int, date: Any) -> int:
        timeline = self.timeline
        if date is None:
            if timeline.by_date and timeline.extended:
                raise SocfwError(f"The node does not tell the season {timeline.season!r}. Give date= too.")
            return timeline.place(node, 0)
        tick, graph, asked = self._tick(date), self.base.graph, node
        here = [k for k, place in enumerate(timeline.places) if place.phase == timeline.phase_at(tick)]
        if not graph.cyclic:
            if not 0 <= tick - timeline.now < graph.size:
                raise SocfwError(f"{date} is outside the horizon, which begins at {timeline.clock.when(timeline.now)}.")
            node = timeline.places[here[0]].node if len(here) == 1 else node or tick - timeline.now
        elif period(graph) and len(here) == 1:
            node = timeline.places[here[0]].node
        elif (dated := nodes_by_date(graph, timeline.clock, np.array([tick]), timeline.season)) is not None:
            node = int(dated[0])
        if asked not in (0, node):
            raise SocfwError(f"{date} is at node {node}, not {asked}. Give the date or the node.")
        return timeline.place(node, timeline.phase_at(tick))

    def _asked_memory(self, place: int, past: Any, seen: bool) -> Array:
        process = self.process
        # The noise that is seen is the latest lag, but not to a control that is chosen before it.
        seen_by_all = seen and not self.controls.early.any()
        needed = max(process.lags - seen_by_all, 0) if process.lags is not None else int(process.layout.size > 0)
        if (past is None or past is FORECAST_GIVEN) and not (needed and seen):
            return process.layout.initial if seen else process.latest
        values = np.empty((0, 0)) if past is None else self.past(past).values
        if len(values) < needed:
            wanted = "the earlier" if process.lags is None else f"at least {needed} earlier"
            raise SocfwError(
                f"{process!r} remembers more than this. Give {wanted} observation(s), oldest first, as past=."
            )
        rows = process.ending_before(values, self.timeline.tick(self.timeline.places[place].phase))
        memory = process.recall(rows)[-1]
        if process.lags is None:
            shift = process.recall(process.history).std(axis=0)
            if (np.abs(process.recall(rows, process.layout.initial + shift)[-1] - memory) > _FORGOTTEN * shift).any():
                warn("past", f"{process!r} remembers more than the {len(rows)} row(s) of past=. Give more of them.")
        return memory

    def summary(self) -> dict[str, Any]:
        timeline, facts = self.timeline, {"process": repr(self.process)}
        dated = timeline.clock.dated and not timeline.by_date and len(timeline.seasons) > 1
        return facts | ({"begins": timeline.clock.when(timeline.now)} if dated else {})

    def named(self, values: Array, probabilities: Array | None = None) -> Discrete:
        """A distribution of this model's noise."""
        given = Discrete(values, probabilities)
        given.names = self.noises.labels
        return given


def _columns(base: Model, process: Process) -> Array:
    """By name, or in order where the problem has a single noise or the history no names."""
    labels, names, width = base.noises.labels, process.history.names, process.history.values.shape[1]
    if width != len(labels):
        raise SocfwError(
            f"{process!r} has {width} column(s){f' {names}' if names else ''}, but the problem's noises are {labels}. "
            "Fit it to one column for each."
        )
    if names is None or (len(base.noises.shapes) == 1 and set(names) != set(labels)):
        return np.arange(width)
    return np.array([names.index(name) for name in match_columns(names, labels)])
