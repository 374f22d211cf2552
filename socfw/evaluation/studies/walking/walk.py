"""Walks policies forward through a history. A decision at row t sees no row after t."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ....ambiguity.methods import SDP
from ....arrays import Array
from ....errors import SocfwError, collect_warnings
from ....model.extras import extras
from ....model.fingerprint import take_fingerprint
from ....model.model import ACCURACY, Model
from ....model.policy import Policy, require_same_outline
from ....model.problem import Problem, Values
from ....noise.calendar import split_rows
from ....noise.distributions import Distribution, PerNode, bind_nodes
from ....noise.joined.join import join
from ....noise.joined.model import JoinedModel
from ....noise.joined.timeline import period
from ....noise.processes.base import Process
from ....noise.processes.forecast import Forecast
from ....noise.processes.history import History
from ....programs.trees.tree import exogenous_step
from ....progress import status
from ....solvers.base import Solver
from ....solvers.grid.solution import GridPolicy
from ....solvers.rules import MYOPIC, SimpleRule, offered_rules
from ...following import own_model
from ..calibration import Calibration, calibrate
from ..contenders import Contender, describe_failure, for_checkpoint
from .episodes import Episodes
from .foresight import perfect_foresight
from .refits import PlainRefit, Refit

_FEW_AT_ONCE = 4
_MOST_KEPT = 10_000_000  # values in the policies that are kept; each takes about five numbers


@dataclass(frozen=True)
class Schedule:
    """Episodes of `stages` rows begin at `starts`. `nodes` gives each row's node, unless it is the stage.

    With `carried`, they follow one another, each from the state in which the last ended, and nothing is discounted.
    """

    window: int
    refit: str
    refit_every: int
    stages: int
    starts: list[int]
    nodes: Array | None
    carried: bool = False

    def fitted_at(self, row: int) -> int:
        """The row before which the policy in force at `row` was trained."""
        return self.window if self.refit == "never" else row - (row - self.window) % self.refit_every

    @property
    def linked(self) -> int:
        """How many later episodes are played on rows that one is played on, or are trained on them."""
        starts, shared = np.array(self.starts), self.stages + (self.window if self.refit != "never" else 0)
        return int((np.searchsorted(starts, starts + shared) - np.arange(len(starts))).max()) - 1

    def training(self, end: int) -> slice:
        return slice(0 if self.refit == "growing" else end - self.window, end)


class Walk:
    thread_safe = False  # it calls the user's fit and observe
    priced = True  # whether logs have the duals, each of which takes a program

    def __init__(
        self, model: Model, entries: dict[str, Contender], history: pd.DataFrame, schedule: Schedule,
        observed: History | None = None,
    ) -> None:  # fmt: skip
        """`observed` is the history as processes read it, if any contender has one."""
        self.model, self.history, self.schedule, self.observed = model, history, schedule, observed
        self.rows = history.to_numpy(float)
        self.contenders = {
            name: entry.suited_to(partial(self.joined, entry.process, schedule.window))
            for name, entry in entries.items()
        }
        #: By contender, then by the row from which it applies.
        self.calibrations: dict[str, dict[int, Calibration]] = {name: {} for name in entries}
        self._kept: dict[tuple[str, int], Policy] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_myopic"} | {"_kept": {}}

    @cached_property
    def baselines(self) -> dict[str, Contender]:
        """The myopic policy and the problem's rules, under names that no method has."""
        model, data = self.fit(self.schedule.window)
        found = {}
        for name in [MYOPIC, *offered_rules(model, [given.discrete() for given in data])]:
            found[f"{name} (baseline)" if name in self.contenders else name] = Contender(SDP(), SimpleRule(name))
        return found

    @cached_property
    def _myopic(self) -> Policy:
        """It reads no data, so one serves every refit."""
        return Contender(SDP(), SimpleRule()).train(*self.fit(self.schedule.window))[0]

    def baseline_names(self) -> list[str]:
        try:
            return list(self.baselines)
        except SocfwError:
            if type(self.model.problem).baseline_rules is not Problem.baseline_rules:
                raise
            return []  # the first window has no row for some node, which a process could do without

    def rescheduled(self, **changes: Any) -> "Walk":
        """The same refits, with other episodes."""
        walk = copy.copy(self)
        walk.schedule, walk._kept = replace(self.schedule, **changes), self._kept
        return walk

    def through(self, task: tuple[int, ...]) -> "Walk":
        """With one episode over all the rows of these."""
        first, last = (self.schedule.starts[k] for k in (task[0], task[1] - 1))
        return self.rescheduled(starts=[first], stages=last + self.schedule.stages - first, carried=False)

    def calibrate(self) -> None:
        """Check each solver on refits 0, 4, 16 and so on."""
        schedule = self.schedule
        last = schedule.fitted_at(schedule.starts[-1] + schedule.stages - 1)
        ends = [schedule.window + k * schedule.refit_every for k in (0, 4, 16, 64, 256)]
        for name in self.contenders:
            for end in (end for end in ends if end <= last):
                self.check_solver(name, end)

    def check_solver(self, name: str, end: int, reference: Solver | None = None) -> None:
        """On the rows before `end`. A check serves later refits only, so none looks ahead.

        `reference`, or else the last check's, is taken to be accurate.
        """
        status(f"Checking {name} on the rows before {end:,}")
        entry, checks = self.contenders[name], self.calibrations[name]
        reference = reference or (checks[max(checks)].reference if checks else None)
        checks[end] = calibrate(entry, [partial(self.fit, end, entry.process)], predicts=False, reference=reference)[0]

    def _quick_solver(self, name: str, end: int) -> Solver | None:
        earlier = [found.solver for row, found in self.calibrations.get(name, {}).items() if row <= end]
        return earlier[-1] if earlier else None

    def settings(self) -> dict[str, Any]:
        model = self.fit(self.schedule.window)[0]
        noises = self._noises(model, np.zeros(4, dtype=int), self.schedule.window - 4)
        record = take_fingerprint(model, [noises] * model.graph.size)
        accuracy = {} if model.accuracy == ACCURACY else {"accuracy": model.accuracy}
        dates = {} if self.observed is None else {"dates": [self.observed.ticks, self.observed.follows]}
        methods: Any = for_checkpoint(self.contenders)
        if labels := extras(self.model).labels:  # they are columns of the logs
            methods = methods, labels, self.model.problem.recorded
        return {"problem": record, "methods": methods, "history": self.rows, **vars(self.schedule), **accuracy, **dates}

    def _fitted(self, end: int) -> tuple[Model, Any]:
        if type(self.model.problem).fit is Problem.fit:
            return self.model, self.history.iloc[self.schedule.training(end)]
        problem, data = self.model.problem.fit(self.history.iloc[self.schedule.training(end)].copy())
        return Model(problem, self.model.accuracy), data

    def joined(self, process: Any, end: int) -> JoinedModel:
        """The problem with the process fitted to the rows before `end`, from the node that follows them."""
        assert self.observed is not None
        nodes, length = self.schedule.nodes, period(self.model.graph)
        start = (int(nodes[end - 1]) + 1) % length if nodes is not None and length else None
        return join(self._fitted(end)[0], process.fit(self.observed[self.schedule.training(end)]), start)

    def fit(self, end: int, process: Process | None = None) -> tuple[Model, list[Distribution]]:
        """The model and its data from the rows before `end`."""
        if process is not None:
            joined = self.joined(process, end)
            return joined, joined.data
        model, data = self._fitted(end)
        if self.schedule.nodes is not None and model.graph.size > 1 and not isinstance(data, PerNode):
            rows = data if isinstance(data, pd.DataFrame) else np.asarray(data)
            data = split_rows(rows, self.schedule.nodes[end - len(rows) : end], model.graph.size)
        return model, bind_nodes(model, data)

    def observe(self, model: Model, node: int, states: Array, row: int) -> Array:
        s = Values("observe", node, model.states.unpack(states.copy()))
        noise = np.asarray(model.problem.observe(s, self.rows[row].copy()), dtype=float)
        size = model.noises.size
        return np.array(np.broadcast_to(noise.reshape(-1, size), (len(states), size)))

    def _noises(self, model: Model, nodes: Array, start: int) -> Array:
        """The noise along an episode. It may depend only on states that no decision moves."""
        if type(model.problem).observe is Problem.observe:
            return self.rows[max(start, 0) : max(start, 0) + len(nodes)]
        state, noises = model.states.initial[None].copy(), []
        for row, node in enumerate(nodes.tolist(), max(start, 0)):
            noises.append(self.observe(model, node, state, row))
            state[:, model.exogenous] = model.derived(exogenous_step, node)(state, noises[-1])
        return np.vstack(noises)

    def _nodes(self, start: int) -> Array:
        schedule = self.schedule
        return np.arange(schedule.stages) if schedule.nodes is None else schedule.nodes[start : start + schedule.stages]

    def run(self, task: tuple[int, ...]) -> dict[str, Any]:
        """Episodes task[0] to task[1], together, so that they share each refit."""
        result = self.bounds(task)
        return result | {"methods": {name: self.play(name, task, result["warnings"]) for name in self.contenders}}

    def bounds(self, task: tuple[int, ...]) -> dict[str, Any]:
        """Perfect foresight in these episodes."""
        result: dict[str, Any] = {"bounds": [], "exact": True, "warnings": []}
        carried, count = self.schedule.carried, task[1] - task[0]
        walk = self.through(task) if carried else self
        for start in walk.schedule.starts if carried else self.schedule.starts[task[0] : task[1]]:
            model, nodes = self._fitted(start)[0], walk._nodes(start)
            try:
                bound, exact, stages = perfect_foresight(
                    model, nodes, self._noises(model, nodes, start), by_stage=carried
                )
            except SocfwError as error:
                bound, exact, stages = float("nan"), True, np.full(count, np.nan) if carried else None
                result["warnings"].append({"foresight": f"There is no perfect-foresight bound: {error}"})
            result["bounds"] += [bound] if stages is None else stages.reshape(count, -1).sum(axis=1).tolist()
            result["exact"] &= exact
        return result

    def _policy(self, name: str, end: int, model: Model, data: Sequence[Distribution]) -> Policy:
        """A refit's policy on a cycle. Small grids are kept, for the continuous run."""
        entry = self.contenders.get(name) or self.baselines[name]
        if (name, end) in self._kept:
            return self._kept[name, end]
        policy = entry.train(model, data, self._quick_solver(name, end))[0]
        reusable = model.graph.cyclic and not isinstance(entry.process, Forecast) and model.base is self.model
        if reusable and type(policy) is GridPolicy and policy.costs.size * (len(self._kept) + 1) < _MOST_KEPT:
            self._kept[name, end] = policy
        return policy

    def _trained(self, name: str, end: int) -> PlainRefit | Refit:
        entry, training = self.contenders.get(name) or self.baselines[name], self.schedule.training(end)
        own = own_model(entry.rule) if isinstance(entry.rule, Policy) else None
        if isinstance(entry.solver, SimpleRule) and entry.solver.name == MYOPIC and self._fitted(end)[0] is self.model:
            return PlainRefit(self.model, self._myopic)
        if self.observed is None or not (own or entry.process):
            model, data = self.fit(end)
            return PlainRefit(model, self._policy(name, end, model, data))
        base, rows = self._fitted(end)[0], self.observed
        if own:
            require_same_outline(own.base, base)
            process, rows = own.process, replace(rows, values=rows.values[:, own.order])
        elif entry.process:
            process = entry.process.fit(rows[training])
        return Refit(base, process, rows, training, lambda joined: self._policy(name, end, joined, joined.data))

    def play(self, name: str, task: tuple[int, ...], notes: list[dict[str, str]]) -> dict[str, Any]:
        """For each episode its log, a row [state, noise, controls, extras, objective] for each stage, or its error."""
        if self.schedule.carried:
            return _cut(self.through(task).play(name, (0, 1), notes), task[1] - task[0], self.schedule.stages)
        schedule, starts = self.schedule, np.array(self.schedule.starts[task[0] : task[1]])
        states = np.array([self._fitted(start)[0].states.initial for start in starts.tolist()])
        episodes = Episodes(starts, np.array([self._nodes(start) for start in starts.tolist()]), states, self.priced)
        rows = np.unique(starts[:, None] + np.arange(schedule.stages))
        fits = np.array([schedule.fitted_at(row) for row in rows.tolist()])
        # Episodes that overlap are played side by side. A few long ones are quicker one at a time.
        alone = len(starts) * schedule.stages <= _FEW_AT_ONCE * len(rows)
        alone &= type(self.model.problem).observe is Problem.observe and not extras(self.model).labels
        for end in np.unique(fits).tolist():
            served = rows[fits == end].tolist()
            with collect_warnings() as caught:
                try:
                    refit = self._trained(name, end)
                except Exception as error:
                    episodes.fail(served, describe_failure(error))
                else:
                    if alone:
                        episodes.play_stretches(refit, served[-1] + 1, self.rows)
                    episodes.play_rows(refit, served, self.observe)
            notes.append(caught)
        return episodes.results(self.model.sign)


def _cut(played: dict[str, Any], count: int, stages: int) -> dict[str, Any]:
    """One long episode as `count` short ones. Where it failed, so did all that follow.

    `moves` has the change of the state over each.
    """
    logs = [played["logs"][0][k * stages : (k + 1) * stages] for k in range(count)]
    totals = [sum(line[-1] for line in log) if len(log) == stages else np.nan for log in logs]
    failed = len(played["logs"][0]) // stages
    (last,), errors = played["states"], [[failed, *why] for _, *why in played["errors"]]
    moves = np.diff([log[0][: len(last)] if log else last for log in logs] + [last], axis=0)
    return {"totals": totals, "logs": logs, "errors": errors, "moves": moves.tolist()}
