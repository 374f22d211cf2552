"""One refit of a controller, and its decisions. A decision at a row depends on no later row, and on no earlier call."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..model.model import Model, Part
from ..model.policy import CommittingPolicy, GreedyPolicy, Policy
from ..model.problem import Values
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..processes.history import History
from ..processes.regression import Regression
from ..reductions.join import join
from ..reductions.joined import JoinedModel
from ..reductions.regimes import RegimeModel
from ..solvers.grid.solution import GridPolicy
from ..solvers.trees.hedging import stateless
from ..solvers.trees.myopic import MyopicEarly
from ..solvers.trees.planning import PlanningPolicy
from ..solvers.trees.replanning import ReplanningPolicy
from .rows import Rows, observes

# Gives the policy of a joined model. The arrays tell it from the refit's other policies.
Solve: TypeAlias = Callable[[Callable[[], JoinedModel], list[Array]], Policy]


def own_model(policy: Policy) -> JoinedModel | None:
    """The model that a policy was solved in, if a process was joined to it."""
    return policy.model if isinstance(policy, GreedyPolicy) and isinstance(policy.model, JoinedModel) else None


def replans(policy: Policy) -> bool:
    """Whether it takes a new forecast at each decision."""
    own = own_model(policy)
    return isinstance(policy, PlanningPolicy) and own is not None and isinstance(own.process, Forecast)


class Question(NamedTuple):
    """Some states at one row, as the policy in force is asked about them."""

    policy: Policy
    model: Model
    parts: list[Part]
    count: int  # type: ignore[assignment]

    def _gathered(self, answer: Callable[[Part], Array]) -> Array:
        found = [answer(part) for part in self.parts]
        values = np.empty((self.count, found[0].shape[1]))
        for part, rows in zip(self.parts, found):
            values[part.rows] = rows
        return values

    def controls(self) -> Array:
        return self._gathered(lambda part: self.policy.act(self.model, part.node, part.states, part.noises))

    def prices(self, controls: Array) -> Array:
        """As `Policy.prices`."""
        return self._gathered(lambda p: self.policy.prices(self.model, p.node, p.states, p.noises, controls[p.rows]))


class Stretch(NamedTuple):
    """The first rows of a stretch of one episode: their controls, and their states with the one after."""

    states: Array
    controls: Array


class _Issue(NamedTuple):
    """A forecast that was taken at `row`, and still stood at `checked`."""

    row: int
    path: Array
    checked: int


class Fit:
    """What decides from the end of `training` until the next refit. `base` is the problem, as fitted to those rows.

    One `policy` serves all rows, or else `solve` gives one for each finite episode and for each new forecast.
    An episode is known by its `start`, the row at which it began.
    """

    def __init__(
        self, base: Model, training: slice, process: Process | None, policy: Policy | None, solve: Solve | None = None
    ) -> None:
        self.base, self.training, self.process, self.policy, self.solve = base, training, process, policy, solve
        own = own_model(policy) if policy else None
        self._order = slice(None) if own is None else own.order
        self._memory: tuple[int, Array] | None = None
        self._issues: dict[int | None, _Issue] = {}
        self._policies: dict[int | None, tuple[int, Policy | Exception]] = {}

    def _seen(self, rows: Rows, first: int, end: int) -> History:
        """Some rows, in the process's own columns."""
        assert self.process is not None
        part = rows.history[max(first, 0) : end]
        return replace(part, values=part.values[:, self._order], names=self.process.history.names)

    def _past(self, rows: Rows, row: int) -> History:
        """As many rows before this one as were trained on."""
        assert self.process is not None
        return self._seen(rows, row - max(len(self.process.history), 1), row)

    def _memory_before(self, rows: Rows, row: int) -> Array:
        assert self.process is not None
        process, follows, blank = self.process, rows.history.follows, self.process.layout.initial[None]
        if not blank.size or not follows[row]:
            return blank
        first = self.training.start if process.lags is None else max(row - process.lags, 0)
        first, memory = self._memory if self._memory and first <= self._memory[0] <= row else (first, blank)
        seen = self._seen(rows, first, row)
        for k, season in enumerate(seen.clock.seasons(seen.ticks, process.season).tolist()):
            try:
                memory = process.call("remember", memory if follows[first + k] else blank, seen.values[[k]], season)
            except SocfwError:
                memory = blank  # that row failed its own decision, and is a gap to the rest
        self._memory = row, memory
        return memory

    def _forecast(self, rows: Rows, row: int, key: int | None) -> _Issue:
        """The forecast in force. It stands until a newer differs, or reaches twice as far as what is left of it."""
        assert isinstance(self.process, Forecast)
        history, issue = rows.history, self._issues.get(key)
        issue = issue if issue and issue.checked <= row else None
        for later in range(issue.checked + 1 if issue else min(max(self.training.stop, key or 0), row), row + 1):
            newest = self.process.ahead(self._past(rows, later), history.instant(later))
            if issue and history.ticks[later] - history.ticks[later - 1] == 1:
                left = issue.path[later - issue.row :]
                if not 2 * len(left) <= len(newest) > 0 and np.array_equal(left[: len(newest)], newest[: len(left)]):
                    issue = issue._replace(checked=later)
                    continue
            issue = _Issue(later, newest, later)
        assert issue is not None
        self._issues[key] = issue
        return issue

    def _joined(self, rows: Rows, start: int, issue: _Issue | None) -> JoinedModel:
        """The model of one finite episode, or of one forecast."""
        process, cyclic = self.process, self.base.graph.cyclic
        assert process is not None
        begun = issue.row if issue and cyclic else start
        past, tick = self._past(rows, begun).with_season(process.season), int(rows.history.ticks[begun])
        tick -= 0 if cyclic else rows.stage(start, start)  # the clocks may skip an episode's first stage
        if issue is None or not isinstance(process, Forecast):
            return join(self.base, process.starting(past, tick))
        elapsed = 0 if cyclic else rows.stage(issue.row, start)
        path = np.vstack([rows.history.values[issue.row - elapsed : issue.row], issue.path])
        return join(self.base, process.on_path(past, tick, path, elapsed), rows.node(begun, start) if cyclic else None)

    def _in_force(self, rows: Rows, row: int, start: int) -> tuple[Policy, int]:
        """The policy, and the stages since its horizon began."""
        graph = self.base.graph
        if self.policy is not None:
            return self.policy, self._stage_of_one(self.policy, rows, row) if graph.cyclic else rows.stage(row, start)
        assert self.solve is not None
        key = None if graph.cyclic else start
        issue = self._forecast(rows, row, key) if isinstance(self.process, Forecast) else None
        made = issue.row if issue else start
        if key not in self._policies or self._policies[key][0] != made:
            # An episode is over within twice its stages, even on a day of 25 hours.
            self._policies = {k: v for k, v in self._policies.items() if k is None or k + 2 * graph.size > row}
            marks = [rows.history.ticks[[made, made if graph.cyclic else start]], self._past(rows, made).values]
            try:
                found = self.solve(partial(self._joined, rows, start, issue), marks + ([issue.path] if issue else []))
                self._policies[key] = made, found
            except Exception as error:
                self._policies[key] = made, error
        if isinstance(policy := self._policies[key][1], Exception):
            raise policy
        return policy, row - made if graph.cyclic else rows.stage(row, start)

    def _stage_of_one(self, policy: Policy, rows: Rows, row: int) -> int:
        """On a cycle only a forecast counts stages, from the row after its history."""
        if (own := own_model(policy)) is None or not isinstance(own.process, Forecast):
            return 0
        stage = int(rows.history.ticks[row]) - own.process.now
        if not replans(policy):
            own.warn_if_stale(stage)
        return max(stage, 0)

    def observed(self, rows: Rows, row: int, node: int, states: Array) -> Array:
        """The noise that a row stands for, at each of these states."""
        model, noise = self.base, rows.history.values[row]
        if observes(model):
            s = Values("observe", node, model.states.unpack(states.copy()))
            noise = np.asarray(model.problem.observe(s, noise.copy()), dtype=float)
        return np.array(np.broadcast_to(noise.reshape(-1, model.noises.size), (len(states), model.noises.size)))

    def ask(self, rows: Rows, row: int, start: int, node: int, states: Array, noises: Array | None) -> Question:
        """Without `noises`, the question is of the controls that come before them."""
        policy, stage = self._in_force(rows, row, start)
        if (own := own_model(policy)) is None:
            noises = np.zeros((len(states), self.base.noises.size)) if noises is None else noises
            return Question(policy, self.base, [Part(node, slice(None), states, noises)], len(states))
        if isinstance(policy, PlanningPolicy) and isinstance(self.process, Forecast):
            policy = policy.following(self.process, self._past(rows, row + 1))
        place = own.timeline.place_at(node, int(rows.history.ticks[row]), stage)
        memory = self._memory_before(rows, row).repeat(len(states), axis=0)
        return Question(policy, own, own.locate(place, states, memory, noises), len(states))

    def early(self, rows: Rows, row: int, start: int, node: int, states: Array) -> Array:
        """The controls that are chosen before the noise of `row`, which is not read."""
        policy, _, (part, *_), _ = self.ask(rows, row, start, node, states, None)
        if isinstance(policy, CommittingPolicy | ReplanningPolicy):
            return policy.early(part.node, part.states)
        # A user's rule gives all its controls at once, so it is tried on the lowest and the highest row.
        sums = rows.history.values[:row].sum(axis=1)
        low, high = (
            self.ask(rows, row, start, node, states, self.observed(rows, int(seen), node, states)).controls()
            for seen in (sums.argmin(), sums.argmax())
        )
        early = self.base.controls.early
        if not np.allclose(low[:, early], high[:, early]):
            raise SocfwError(
                f"{type(policy).__name__}.decide() reads the noise for a control with before_noise=True, so that "
                "control cannot be given in advance. Compute it from the states alone."
            )
        return low[:, early]

    def stretch(self, rows: Rows, first: int, start: int, nodes: Array, state: Array) -> Stretch | None:
        """What `ask` would give at the rows from `first` on, with less ado. The caller checks the decisions."""
        if isinstance(self.process, Forecast):
            return self._forecast_stretch(rows, first, start, nodes)
        policy, count = self._in_force(rows, first, start)[0], len(nodes)
        own, noises = own_model(policy), rows.history.values[first : first + count]
        if own is None:
            return self._plain_stretch(policy, nodes, state, noises)
        if type(policy) is not GridPolicy or self.process is None:
            return None
        process = self.process
        if process.lags is None:
            memories = np.vstack([self._memory_before(rows, row) for row in range(first, first + count)])
        else:
            seen_so_far = self._seen(rows, first - process.lags, first + count).with_season(process.season)
            memories = process.recall(seen_so_far)[-count - 1 : -1]
        places = [
            own.timeline.place_at(node, int(rows.history.ticks[row]), rows.stage(row, start))
            for row, node in enumerate(nodes.tolist(), first)
        ]
        joined, states = np.empty(count, dtype=int), np.zeros((count + 1, own.states.size))
        seen = np.empty((count, own.noises.size))
        for place in set(places):
            here = np.flatnonzero(np.equal(places, place))
            for part in own.locate(place, np.tile(state, (len(here), 1)), memories[here], noises[here]):
                at = here[part.rows]
                joined[at], states[at], seen[at] = part.node, part.states, part.noises
        return Stretch(states[:, : len(state)], policy.along(joined, states, seen))

    def _forecast_stretch(self, rows: Rows, first: int, start: int, nodes: Array) -> Stretch | None:
        process, policy, end = self.process, self.policy, first + len(nodes)
        if not (isinstance(process, Regression) and isinstance(policy, ReplanningPolicy) and policy.stands_alone):
            return None
        seen, own = self._seen(rows, 0, end), policy.model
        if not (openings := process.openings(seen, len(nodes), len(process.history) - 1)):
            return None
        assert isinstance(own, RegimeModel)
        places = (
            own.timeline.place_at(node, int(seen.ticks[row]), self._in_force(rows, row, start)[1])
            for row, node in enumerate(nodes.tolist(), first)
        )
        controls = policy.following(process, seen[:first]).along([own.firsts[place] for place in places], openings)
        return Stretch(np.tile(own.states.initial, (len(controls) + 1, 1)), controls)

    def _plain_stretch(self, policy: Policy, nodes: Array, state: Array, noises: Array) -> Stretch | None:
        model, states = self.base, np.tile(state, (len(nodes) + 1, 1))
        if isinstance(policy, GridPolicy) and policy.model is model:
            return Stretch(states, policy.along(nodes, states, noises))
        if isinstance(policy, MyopicEarly) and stateless(model) and model.controls.early.all():
            distinct, index = np.unique(nodes, return_inverse=True)
            return Stretch(states, np.vstack([policy.early(node, states[:1]) for node in distinct.tolist()])[index])
        if isinstance(policy, GreedyPolicy) or model.states.integer.any():
            return None
        controls, lower, upper = np.empty((len(nodes), model.controls.size)), model.states.lower, model.states.upper
        for k, node in enumerate(nodes.tolist()):
            x, xi = states[k : k + 1], noises[k : k + 1]
            controls[k] = u = policy.act(model, node, x, xi)
            states[k + 1] = np.minimum(np.maximum(model.stages[node].motion(x, xi, u), lower), upper)
        return Stretch(states, controls)
