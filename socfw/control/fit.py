"""One refit of a controller, and its decisions. A decision at a row depends on no later row, and on no earlier call.

`Fit.decide` makes a decision, in a backtest and in live use. It reads the row's noise, has `ask` put the question in
the terms of the policy's own model, calls `Policy.act`, and checks the controls with `Model.step`. The three classes
differ in `ask`: `Fit` has no process, `ProcessFit` adds the memory and the season, and `ForecastFit` the newest
forecast. `decide_rows` is a quicker way to the same decisions, for a backtest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..model.model import Model, Step
from ..model.policy import Policy, Question, require_same_outline
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..processes.history import History
from ..reductions.forecast import ForecastModel
from ..reductions.join import join
from ..reductions.joined import JoinedModel, joined_model
from ..solvers.trees.replanning import ReplanningPolicy
from .rows import Position, Rows

# Gives the policy of a joined model. The arrays tell it from the refit's other policies.
Solve: TypeAlias = Callable[[Callable[[], JoinedModel], list[Array]], Policy]


class Decided(NamedTuple):
    """One row, played from some states."""

    question: Question
    noises: Array
    controls: Array
    step: Step


class Trajectory(NamedTuple):
    """Rows of one episode that follow one another: their controls, and their states with the one after."""

    states: Array
    controls: Array


class Fit:
    """What decides until the next refit. `base` is the problem, as fitted to the rows that were trained on."""

    def __init__(self, base: Model, policy: Policy | None) -> None:
        self.base, self.policy = base, policy

    def decide(self, at: Position, states: Array) -> Decided:
        noises = at.noises(self.base, states)
        question = self.ask(at, states, noises)
        controls = question.controls()
        return Decided(question, noises, controls, self.base.step(at.node, states, noises, controls))

    def decide_early(self, at: Position, states: Array) -> Array:
        """Rows of controls, of which only those that are chosen before the noise count. The row is not read."""
        policy, model, (part, *_), _ = self.ask(at, states, None)
        sums = at.rows.history.values[: at.row].sum(axis=1)
        extremes = [at._replace(row=int(row)).noises(self.base, states) for row in (sums.argmin(), sums.argmax())]
        return policy.before_seeing(model, part.node, part.states, np.array(extremes))

    def decide_rows(self, first: Position, nodes: Array, state: Array) -> Trajectory | None:
        """What `decide` would give at the rows from `first` on, for as many as are quicker at once.

        The caller checks the controls.
        """
        states = np.tile(state, (len(nodes) + 1, 1))
        noises = first.rows.history.values[first.row : first.row + len(nodes)]
        return Trajectory(states, self._policy_at(first)._play_rows(self.base, nodes, states, noises))

    def ask(self, at: Position, states: Array, noises: Array | None) -> Question:
        """Without `noises`, the question is of the controls that come before them."""
        noises = np.zeros((len(states), self.base.noises.size)) if noises is None else noises
        return Question.plain(self._policy_at(at), self.base, at.node, states, noises)

    def _policy_at(self, at: Position) -> Policy:
        assert self.policy is not None
        return self.policy


class ProcessFit(Fit):
    """With a process that was fitted to the rows `training`.

    One `policy` serves all rows, or else `solve` gives one for each finite episode, from the memory as it begins.
    """

    def __init__(
        self, base: Model, policy: Policy | None, process: Process, training: slice, solve: Solve | None = None
    ) -> None:
        super().__init__(base, policy)
        self.process, self.training, self.solve = process, training, solve
        own = joined_model(policy) if policy else None
        self._order = slice(None) if own is None else own.order
        self._memory: tuple[int, Array] | None = None
        self._policies: dict[int | None, tuple[int, Policy | Exception]] = {}

    def ask(self, at: Position, states: Array, noises: Array | None) -> Question:
        policy = self._policy_at(at)
        if (own := joined_model(policy)) is None:  # a user's solver may give a policy that knows no process
            return super().ask(at, states, noises)
        phased, memory = self._phased_node(own, at), self._memory_before(at.rows, at.row)
        return own.question(self._informed(policy, at), phased, states, memory.repeat(len(states), axis=0), noises)

    def decide_rows(self, first: Position, nodes: Array, state: Array) -> Trajectory | None:
        policy, rows, count = self._policy_at(first), first.rows, len(nodes)
        if (own := joined_model(policy)) is None:
            return super().decide_rows(first, nodes, state)
        process, begin, end = self.process, first.row, first.row + count
        if process.lags is None:
            memories = np.vstack([self._memory_before(rows, row) for row in range(begin, end)])
        else:
            seen_so_far = self._seen(rows, begin - process.lags, end).with_season(process.season)
            memories = process.recall(seen_so_far)[-count - 1 : -1]
        phased, noises = self._phased_nodes(own, first, nodes), rows.history.values[begin:end]
        own_nodes, states = np.empty(count, dtype=int), np.zeros((count + 1, own.states.size))
        own_noises = np.empty((count, own.noises.size))
        for each in set(phased):
            here = np.flatnonzero(np.equal(phased, each))
            for part in own.locate(each, np.tile(state, (len(here), 1)), memories[here], noises[here]):
                at = here[part.rows]
                own_nodes[at], states[at], own_noises[at] = part.node, part.states, part.noises
        return Trajectory(states[:, : len(state)], policy._play_rows(own, own_nodes, states, own_noises))

    def _informed(self, policy: Policy, at: Position) -> Policy:
        """The policy, with whatever it takes from the rows beside the memory."""
        return policy

    def _elapsed(self, at: Position) -> int:
        """The stages since the policy's horizon began."""
        return at.rows.stage(at.row, at.start)

    def _phased_node(self, own: JoinedModel, at: Position) -> int:
        return own.timeline.index_at(at.node, int(at.rows.history.ticks[at.row]), self._elapsed(at))

    def _phased_nodes(self, own: JoinedModel, first: Position, nodes: Array) -> list[int]:
        rows = enumerate(nodes.tolist(), first.row)
        return [self._phased_node(own, Position(first.rows, row, first.start, node)) for row, node in rows]

    def _seen(self, rows: Rows, first: int, end: int) -> History:
        """Some rows, in the process's own columns."""
        part = rows.history[max(first, 0) : end]
        return replace(part, values=part.values[:, self._order], names=self.process.history.names)

    def _past(self, rows: Rows, row: int) -> History:
        """As many rows before this one as were trained on."""
        return self._seen(rows, row - max(len(self.process.history), 1), row)

    def _memory_before(self, rows: Rows, row: int) -> Array:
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

    def _policy_at(self, at: Position) -> Policy:
        if self.policy is not None:
            return self.policy
        return self._solved(at, at.start, partial(self._episode_model, at.rows, at.start), [])

    def _beginning(self, rows: Rows, row: int) -> tuple[History, int]:
        """The past and the tick of a horizon that begins at this row."""
        skipped = 0 if self.base.graph.cyclic else rows.stage(row, row)  # the clocks may skip an episode's first stage
        return self._past(rows, row).with_season(self.process.season), int(rows.history.ticks[row]) - skipped

    def _episode_model(self, rows: Rows, start: int) -> JoinedModel:
        return join(self.base, self.process.starting(*self._beginning(rows, start)))

    def _episode(self, at: Position) -> int | None:
        """A finite episode is known by its first row. On a cycle all episodes share their policies."""
        return None if self.base.graph.cyclic else at.start

    def _solved(self, at: Position, made: int, model: Callable[[], JoinedModel], marks: list[Array]) -> Policy:
        """The episode's policy as it is made at the row `made`. It is solved once, even if that fails."""
        assert self.solve is not None
        rows, key = at.rows, self._episode(at)
        if key not in self._policies or self._policies[key][0] != made:
            # An episode is over within twice its stages, even on a day of 25 hours.
            earliest = at.row - 2 * self.base.graph.size
            self._policies = {k: v for k, v in self._policies.items() if k is None or k > earliest}
            marks = [rows.history.ticks[[made, made if key is None else key]], self._past(rows, made).values, *marks]
            try:
                self._policies[key] = made, self.solve(model, marks)
            except Exception as error:
                self._policies[key] = made, error
        if isinstance(policy := self._policies[key][1], Exception):
            raise policy
        return policy


class _Issue(NamedTuple):
    """A forecast that was taken at `row`, and still stood at `checked`."""

    row: int
    path: Array
    checked: int


class ForecastFit(ProcessFit):
    """One `policy` serves all rows, and if it plans it takes each new forecast. Or else `solve` gives one for each."""

    process: Forecast

    def __init__(
        self, base: Model, policy: Policy | None, process: Forecast, training: slice, solve: Solve | None = None
    ) -> None:
        super().__init__(base, policy, process, training, solve)
        self._issues: dict[int | None, _Issue] = {}

    def decide_rows(self, first: Position, nodes: Array, state: Array) -> Trajectory | None:
        """Only where each row's decision needs nothing but its own forecast, as a newsvendor's does."""
        process, policy = self.process, self.policy
        if not (isinstance(policy, ReplanningPolicy) and policy.stands_alone):
            return None
        seen, own = self._seen(first.rows, 0, first.row + len(nodes)), cast(ForecastModel, policy.model)
        if not (chains := process._one_row_chains(seen, len(nodes), len(process.history) - 1)):
            return None
        own_nodes = [own.firsts[phased] for phased in self._phased_nodes(own, first, nodes)]
        controls = policy._on_forecast(process, seen[: first.row]).on_chains(own_nodes, chains)
        return Trajectory(np.tile(state, (len(controls) + 1, 1)), controls)

    def _informed(self, policy: Policy, at: Position) -> Policy:
        if not policy._takes_new_forecasts:
            return policy
        return policy._on_forecast(self.process, self._past(at.rows, at.row + 1))

    def _elapsed(self, at: Position) -> int:
        """On a cycle, stages count from the forecast that the policy was solved on."""
        if not self.base.graph.cyclic:
            return super()._elapsed(at)
        if self.policy is None:
            return at.row - self._in_force(at).row
        own = cast(ForecastModel, joined_model(self.policy))
        stage = int(at.rows.history.ticks[at.row]) - own.process.now
        if not self.policy._takes_new_forecasts:
            own.warn_if_stale(stage)
        return max(stage, 0)

    def _policy_at(self, at: Position) -> Policy:
        if self.policy is not None:
            return self.policy
        issue = self._in_force(at)
        return self._solved(at, issue.row, partial(self._issue_model, at.rows, at.start, issue), [issue.path])

    def _in_force(self, at: Position) -> _Issue:
        """A forecast stands until a newer differs, or reaches twice as far as what is left of it."""
        rows, row, key = at.rows, at.row, self._episode(at)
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

    def _issue_model(self, rows: Rows, start: int, issue: _Issue) -> JoinedModel:
        """A cycle begins at the issue. A finite episode keeps its start, with the rows since as they turned out."""
        if self.base.graph.cyclic:
            process = self.process.on_path(*self._beginning(rows, issue.row), issue.path.copy())
            return join(self.base, process, rows.node(issue.row, start))
        elapsed = rows.stage(issue.row, start)
        path = np.vstack([rows.history.values[issue.row - elapsed : issue.row], issue.path])
        return join(self.base, self.process.on_path(*self._beginning(rows, start), path, elapsed))


def fixed_fit(base: Model, policy: Policy, rows: Rows) -> Fit:
    """A policy that is played as it is. One that was solved with a process remembers with that process."""
    if (own := joined_model(policy)) is None:
        return Fit(base, policy)
    require_same_outline(own.base, base)
    clock, given = own.timeline.clock, rows.history.clock
    if clock.dated and given.dated and (clock.unit, clock.size) != (given.unit, given.size):
        raise SocfwError(f"The policy was solved on rows {clock} apart, but these are {given} apart.")
    given.cycle(own.process.season)  # refuses rows that do not show the season
    if isinstance(own.process, Forecast):
        return ForecastFit(base, policy, own.process, slice(0, 0))
    return ProcessFit(base, policy, own.process, slice(0, 0))
