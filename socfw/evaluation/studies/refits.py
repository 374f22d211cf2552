"""One refit of a contender that has a process, as a backtest plays it. At row t it reads no row after t."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...errors import SocfwError
from ...model.model import Model
from ...model.policy import Policy
from ...noise.joined.join import join
from ...noise.joined.model import JoinedModel
from ...noise.processes.base import Process
from ...noise.processes.forecast import Forecast
from ...noise.processes.history import History
from ...solvers.planning import PlanningPolicy
from ..following import own_model, replans, with_forecast


class Refit:
    """`process` was fitted to the rows before `end`. `rows` is the whole history, in the process's columns.

    `train` gives the policy of a joined model. On a cycle one policy serves every episode. A finite horizon's
    seasons depend on its start, so each episode has its own, and a forecast's is solved again when it is stale.
    """

    def __init__(
        self, base: Model, process: Process, rows: History, training: slice, train: Callable[[JoinedModel], Policy]
    ) -> None:
        self.base, self.process, self.rows, self.train = base, process, rows.with_season(process.season), train
        self.window, self._row = training.stop - training.start, training.stop
        self._memory = process.recall(self.rows[training])[-1:]
        self._policies: dict[int | None, tuple[Policy, int]] = {}
        self._failures: dict[int | None, Exception] = {}

    def _memory_before(self, row: int) -> Array:
        rows, process = self.rows, self.process
        for earlier in range(self._row, row if process.layout.size else 0):
            memory = self._memory if rows.follows[earlier] else process.layout.initial[None]
            try:
                self._memory = process.call("remember", memory, rows.values[[earlier]], rows.seasons[earlier])
            except SocfwError:
                self._memory = process.layout.initial[
                    None
                ]  # that row failed its own episodes, and is a gap to the rest
        self._row = row
        return self._memory if rows.follows[row] else process.layout.initial[None]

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

    def decide(self, row: int, start: int, node: int, states: Array, noises: Array) -> Array:
        """The controls at one row, for episodes that began at `start` or, on a cycle, at any row."""
        policy, begun = self._policy(row, start, node)
        own, tick = own_model(policy), int(self.rows.ticks[row])
        assert own is not None
        timeline = own.timeline
        phase = (
            timeline.phase_at(tick)
            if timeline.by_date
            else timeline.following(0, row - (begun if own.base.graph.cyclic else start))
        )
        if isinstance(policy, PlanningPolicy) and replans(policy):
            policy = with_forecast(policy, self._past(row + 1), tick)
        memory = self._memory_before(row).repeat(len(states), axis=0)
        return own.decide(policy, timeline.place(node, phase), states, memory, noises)
