"""A problem and a process as one model, whose noise is independent from stage to stage, so that any solver takes it.

`MemoryModel` keeps the process's memory as further states, and `RegimeModel` as further nodes. `ForecastModel` has
a node for each row of a forecast. `locate` maps the problem's rows into the model, and `reveal` maps them back.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, warn
from ..model.model import Model, Part, ReducedModel
from ..model.policy import GreedyPolicy, Policy, Question
from ..noise.distributions import Discrete, Distribution, match_columns
from ..processes.base import Process
from ..processes.history import History
from .timeline import Timeline, nodes_by_date, period

_FORGOTTEN = 0.02  # `past` is long enough once this share of a different starting memory is left


class JoinedModel(ReducedModel, ABC):
    """`problem` and `base` are the user's. `data` is the distribution of this model's own noise at each node."""

    data: list[Distribution]
    process: Process
    timeline: Timeline
    columns: Array
    _timeline_class = Timeline

    def __init__(self, base: Model, process: Process, start: int | None) -> None:
        super().__init__(base)
        self._base, self.process, self.start = base, process, start
        self.timeline = self._timeline_class(base.graph, process, start)
        self.columns = _columns(base, process)
        self.order = np.argsort(self.columns)

    @property
    def base(self) -> Model:
        return self._base

    @property
    def past_noises(self) -> Array:
        return self.process.history.values[:, self.columns]

    @abstractmethod
    def locate(self, phased: int, states: Array, memory: Array, noises: Array | None) -> list[Part]:
        """The inverse of `reveal`: the problem's rows in this model, given the memory before the stage."""

    def season(self, phased: int) -> int:
        return self.timeline.seasons[self.timeline.phases[phased]]

    def remember(self, phased: int, memory: Array, noises: Array) -> Array:
        """The memory after rows of the problem's noises."""
        if not memory.shape[1]:
            return memory
        return self.process.call("remember", memory, noises[:, self.order], self.season(phased))

    def question(self, policy: Policy, phased: int, states: Array, memory: Array, noises: Array | None) -> Question:
        """For a policy of this model, about the problem's own states and noises."""
        return Question(policy, self, self.locate(phased, states, memory, noises), len(states))

    def ask(self, node: Any, values: Mapping[str, Any], with_noise: bool | None) -> tuple[list[Part], tuple[int, ...]]:
        """Also takes `date` and `past`, unless the problem has variables of those names."""
        base, values = self.base, dict(values)
        names = base.states.shapes.keys() | base.noises.shapes.keys()
        date, past = (None if name in names else values.pop(name, None) for name in ("date", "past"))
        phased, seen = self._asked_node(base.graph.node(node), date), with_noise is not False
        x, xi, batch = base.point(values, seen)
        self._warn_of_unused(date, past)
        memory = np.tile(self._asked_memory(phased, past, seen), (len(x), 1))
        return self.locate(phased, x, memory, xi if seen else None), batch

    def _tick(self, date: Any) -> int:
        return self.timeline.clock.moment(date, self.process.history.instant(-1))[0]

    def past(self, given: Any) -> History:
        """A user's `past`, in the process's columns. An array is in the order of the problem's noises."""
        rows = self.process.aligned(np.atleast_1d(given) if np.isscalar(given) else given)
        named = isinstance(given, Mapping) or hasattr(given, "columns")
        return rows if named else replace(rows, values=rows.values[:, self.order])

    def _warn_of_unused(self, date: Any, past: Any) -> None:
        if self.process.layout.size and date is not None and hasattr(past, "attrs") and len(past):
            if (rows := self.past(past)).stamps is not None and rows.now != self._tick(date):
                warn("past", f"past= ends at {rows.where(-1)}, but is taken to come straight before {date}.")

    def _asked_node(self, node: int, date: Any) -> int:
        timeline = self.timeline
        if date is None:
            if timeline.by_date and timeline.extended:
                raise SocfwError(f"The node does not tell the season {timeline.season!r}. Give date= too.")
            return timeline.index_of(node, 0)
        tick, graph, asked = self._tick(date), self.base.graph, node
        here = [own for own, phase in zip(timeline.nodes, timeline.phases) if phase == timeline.phase_at(tick)]
        if not graph.cyclic:
            if not 0 <= tick - timeline.now < graph.size:
                raise SocfwError(f"{date} is outside the horizon, which begins at {timeline.clock.when(timeline.now)}.")
            node = here[0] if len(here) == 1 else node or tick - timeline.now
        elif period(graph) and len(here) == 1:
            node = here[0]
        elif (dated := nodes_by_date(graph, timeline.clock, np.array([tick]), timeline.season)) is not None:
            node = int(dated[0])
        if asked not in (0, node):
            raise SocfwError(f"{date} is at node {node}, not {asked}. Give the date or the node.")
        return timeline.index_of(node, timeline.phase_at(tick))

    def _asked_memory(self, phased: int, past: Any, seen: bool) -> Array:
        process = self.process
        # The noise that is seen is the latest lag, but not to a control that is chosen before it.
        seen_by_all = seen and not self.controls.early.any()
        needed = max(process.lags - seen_by_all, 0) if process.lags is not None else int(process.layout.size > 0)
        if past is None and not (needed and seen):
            return process.layout.initial if seen else process.latest
        values = np.empty((0, 0)) if past is None else self.past(past).values
        if len(values) < needed:
            wanted = "the earlier" if process.lags is None else f"at least {needed} earlier"
            raise SocfwError(
                f"{process!r} remembers more than this. Give {wanted} observation(s), oldest first, as past=."
            )
        rows = process.ending_before(values, self.timeline.tick(self.timeline.phases[phased]))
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


def joined_model(policy: Policy) -> JoinedModel | None:
    """The model that a policy was solved in, if a process was joined to it."""
    return policy.model if isinstance(policy, GreedyPolicy) and isinstance(policy.model, JoinedModel) else None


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
