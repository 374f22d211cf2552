"""One refit of a contender, as a backtest plays it. A decision at row t depends on no row after t."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import SocfwError
from ....model.model import Model
from ....model.policy import GreedyPolicy, Policy
from ....noise.joined.join import join
from ....noise.joined.model import JoinedModel
from ....noise.processes.base import Process
from ....noise.processes.forecast import Forecast
from ....noise.processes.history import History
from ....solvers.grid.solution import GridPolicy
from ....solvers.trees.planning import PlanningPolicy
from ...following import own_model, replans, with_forecast


class Stretch(NamedTuple):
    """The first rows of a stretch of one episode: their controls, and their states with the one after."""

    states: Array
    controls: Array


class PlainRefit:
    """For a policy with no process."""

    def __init__(self, model: Model, policy: Policy) -> None:
        self.base, self.policy = model, policy

    def decide(self, row: int, start: int, node: int, states: Array, noises: Array) -> Array:
        return self.policy.act(self.base, node, states, noises)

    def prices(self, row: int, start: int, node: int, case: tuple[Array, Array, Array]) -> Array:
        return self.policy.prices(self.base, node, *case)

    def stretch(self, first: int, start: int, nodes: Array, state: Array, noises: Array) -> Stretch | None:
        """What `decide` would give at the rows from `first` on, with less ado. The caller checks the decisions."""
        model, policy, states = self.base, self.policy, np.tile(state, (len(nodes) + 1, 1))
        if isinstance(policy, GridPolicy) and policy.model is model:
            return Stretch(states, policy.along(nodes, states, noises))
        if isinstance(policy, GreedyPolicy) or model.states.integer.any():
            return None
        controls, lower, upper = np.empty((len(nodes), model.controls.size)), model.states.lower, model.states.upper
        for k, node in enumerate(nodes.tolist()):
            x, xi = states[k : k + 1], noises[k : k + 1]
            controls[k] = u = policy.act(model, node, x, xi)
            states[k + 1] = np.minimum(np.maximum(model.stages[node].motion(x, xi, u), lower), upper)
        return Stretch(states, controls)


class Refit:
    """`process` was fitted to the rows before `end`. `rows` is the whole history, in the process's columns.

    `train` gives the policy of a joined model. On a cycle one policy serves every episode. A finite horizon's
    seasons depend on its start, so each episode has its own, and a forecast's is solved again when it is stale.
    """

    def __init__(
        self, base: Model, process: Process, rows: History, training: slice, train: Callable[[JoinedModel], Policy]
    ) -> None:
        self.base, self.process, self.rows, self.train = base, process, rows.with_season(process.season), train
        self.window, self._first, self._row = training.stop - training.start, training.start, training.stop
        self._memory = process.recall(self.rows[training])[-1:]
        self._policies: dict[int | None, tuple[Policy, int]] = {}
        self._failures: dict[int | None, Exception] = {}

    def _memory_before(self, row: int) -> Array:
        rows, process, blank = self.rows, self.process, self.process.layout.initial[None]
        for earlier in range(self._row, row if process.layout.size else 0):
            memory = self._memory if rows.follows[earlier] else blank
            try:
                self._memory = process.call("remember", memory, rows.values[[earlier]], rows.seasons[earlier])
            except SocfwError:
                self._memory = blank  # that row failed its own episodes, and is a gap to the rest
        self._row = row
        return self._memory if rows.follows[row] else blank

    def _past(self, row: int) -> History:
        return self.rows[max(row - self.window, 0) : row]

    def _stale(self, policy: Policy, begun: int, row: int) -> bool:
        """Whether a newer forecast differs from the policy's, or reaches twice as far as what is left of that."""
        own = own_model(policy)
        if own is None or not isinstance(own.process, Forecast) or replans(policy):
            return False
        left, newest = own.process.path[row - begun :], own.process.ahead(self._past(row), int(self.rows.ticks[row]))
        return 2 * len(left) <= len(newest) > 0 or not np.array_equal(left[: len(newest)], newest[: len(left)])

    def _policy(self, row: int, start: int, node: int) -> tuple[Policy, int]:
        """The policy in force, and the row at which its horizon begins."""
        cyclic, process = self.base.graph.cyclic, self.process
        shared = cyclic or any(replans(policy) for policy, _ in self._policies.values())
        key = next(iter(self._policies), None) if shared else start
        if key in self._failures:
            raise self._failures[key]
        if key not in self._policies or self._stale(*self._policies[key], row):
            begun = row if cyclic else start
            if isinstance(process, Forecast):
                process = process.starting(
                    self.rows[max(begun - self.window, 0) : row], int(self.rows.ticks[row]), elapsed=row - begun
                )
            else:
                process = process.starting(self._past(begun), int(self.rows.ticks[begun]))
            try:
                self._policies[key] = self.train(join(self.base, process, node if cyclic else None)), begun
            except Exception as error:
                self._failures[key] = error
                raise
        return self._policies[key]

    def _asked(self, row: int, start: int, node: int, count: int) -> tuple[JoinedModel, Policy, int, Array]:
        """The model and the policy in force at a row, with the row's place, and `count` copies of the memory."""
        policy, begun = self._policy(row, start, node)
        own, tick = own_model(policy), int(self.rows.ticks[row])
        assert own is not None
        if isinstance(policy, PlanningPolicy) and replans(policy):
            policy = with_forecast(policy, self._past(row + 1), tick)
        place = own.timeline.place_at(node, tick, row - (begun if self.base.graph.cyclic else start))
        return own, policy, place, self._memory_before(row).repeat(count, axis=0)

    def decide(self, row: int, start: int, node: int, states: Array, noises: Array) -> Array:
        """The controls at one row, for episodes that began at `start` or, on a cycle, at any row."""
        own, policy, place, memory = self._asked(row, start, node, len(states))
        return own.decide(policy, place, states, memory, noises)

    def prices(self, row: int, start: int, node: int, case: tuple[Array, Array, Array]) -> Array:
        """`Policy.prices`, for the states, noises and controls of that decision."""
        (states, noises, controls), (own, policy, place, memory) = case, self._asked(row, start, node, len(case[0]))
        return own.prices(policy, place, (states, memory, noises), controls)

    def stretch(self, first: int, start: int, nodes: Array, state: Array, noises: Array) -> Stretch | None:
        """As for `PlainRefit`."""
        if isinstance(self.process, Forecast):
            return None
        policy, count = self._policy(first, start, int(nodes[0]))[0], len(nodes)
        own, rows = own_model(policy), self.rows[self._first : first + count]
        if own is None or type(policy) is not GridPolicy:
            return None
        memories, ticks = self.process.recall(rows)[-count - 1 : -1], rows.ticks[-count:].tolist()
        places = [own.timeline.place_at(node, ticks[k], first + k - start) for k, node in enumerate(nodes.tolist())]
        joined, states = np.empty(count, dtype=int), np.zeros((count + 1, own.states.size))
        seen = np.empty((count, own.noises.size))
        for place in set(places):
            here = np.flatnonzero(np.equal(places, place))
            for part in own.locate(place, np.tile(state, (len(here), 1)), memories[here], noises[here]):
                joined[here[part.rows]], states[here[part.rows]], seen[here[part.rows]] = (
                    part.node,
                    part.states,
                    part.noises,
                )
        return Stretch(states[:, : len(state)], policy.along(joined, states, seen))
