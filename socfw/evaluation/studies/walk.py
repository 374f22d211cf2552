"""Walks policies forward through a history. A decision at row t sees no row after t."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import SocfwError, collect_warnings
from ...model.fingerprint import take_fingerprint
from ...model.model import ACCURACY, Model
from ...model.policy import Policy, require_same_outline
from ...model.problem import Problem, Values
from ...noise.calendar import split_rows
from ...noise.distributions import Distribution, PerNode, bind_nodes
from ...noise.joined.join import join
from ...noise.joined.model import JoinedModel
from ...noise.joined.timeline import period
from ...noise.processes.base import Process
from ...noise.processes.history import History
from ...programs.trees.tree import exogenous_step
from ...progress import status
from ...solvers.base import Solver
from ..following import own_model
from .calibration import Calibration, calibrate
from .contenders import Contender, describe_failure, for_checkpoint
from .episodes import Episodes
from .foresight import perfect_foresight
from .refits import PlainRefit, Refit

_FEW_AT_ONCE = 4


@dataclass(frozen=True)
class Schedule:
    """Episodes of `stages` rows begin at `starts`. `nodes` gives each row's node, unless it is the stage."""

    window: int
    refit: str
    refit_every: int
    stages: int
    starts: list[int]
    nodes: Array | None

    def fitted_at(self, row: int) -> int:
        """The row before which the policy in force at `row` was trained."""
        return self.window if self.refit == "never" else row - (row - self.window) % self.refit_every

    def training(self, end: int) -> slice:
        return slice(0 if self.refit == "growing" else end - self.window, end)


class Walk:
    thread_safe = False  # it calls the user's fit and observe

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

    def calibrate(self) -> None:
        """Check each solver on refits 0, 4, 16 and so on. A check serves later refits only, so none looks ahead."""
        schedule = self.schedule
        last = schedule.fitted_at(schedule.starts[-1] + schedule.stages - 1)
        ends = [schedule.window + k * schedule.refit_every for k in (0, 4, 16, 64, 256)]
        for name, entry in self.contenders.items():
            found = Calibration()
            for end in (end for end in ends if end <= last):
                status(f"Checking {name} on the rows before {end:,}")
                fits = [partial(self.fit, end, entry.process)]
                self.calibrations[name][end] = found = calibrate(
                    entry, fits, predicts=False, reference=found.reference
                )[0]

    def _quick_solver(self, name: str, end: int) -> Solver | None:
        return [found for row, found in self.calibrations[name].items() if row <= end][-1].solver

    def settings(self) -> dict[str, Any]:
        model = self.fit(self.schedule.window)[0]
        noises = self._noises(model, np.zeros(4, dtype=int), self.schedule.window - 4)
        record = take_fingerprint(model, [noises] * model.graph.size)
        accuracy = {} if model.accuracy == ACCURACY else {"accuracy": model.accuracy}
        dates = {} if self.observed is None else {"dates": [self.observed.ticks, self.observed.follows]}
        methods = for_checkpoint(self.contenders)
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
        starts = np.array(self.schedule.starts[task[0] : task[1]])
        openings = [self._fitted(start)[0] for start in starts.tolist()]
        result: dict[str, Any] = {"bounds": [], "exact": True, "methods": {}, "warnings": []}
        for start, model in zip(starts.tolist(), openings):
            try:
                bound, exact = perfect_foresight(
                    model, self._nodes(start), self._noises(model, self._nodes(start), start)
                )
            except SocfwError as error:
                bound, exact = float("nan"), True
                result["warnings"].append({"foresight": f"There is no perfect-foresight bound: {error}"})
            result["bounds"].append(bound)
            result["exact"] &= exact
        for name in self.contenders:
            initial = np.array([model.states.initial for model in openings])
            result["methods"][name] = self._follow(name, starts, initial, result["warnings"])
        return result

    def _trained(self, name: str, end: int) -> PlainRefit | Refit:
        entry, quick, training = self.contenders[name], self._quick_solver(name, end), self.schedule.training(end)
        own = own_model(entry.rule) if isinstance(entry.rule, Policy) else None
        if self.observed is None or not (own or entry.process):
            model, data = self.fit(end)
            return PlainRefit(model, entry.train(model, data, quick)[0])
        base, rows = self._fitted(end)[0], self.observed
        if own:
            require_same_outline(own.base, base)
            process, rows = own.process, replace(rows, values=rows.values[:, own.order])
        elif entry.process:
            process = entry.process.fit(rows[training])
        return Refit(base, process, rows, training, lambda joined: entry.train(joined, joined.data, quick)[0])

    def _follow(self, name: str, starts: Array, states: Array, notes: list[dict[str, str]]) -> dict[str, Any]:
        """For each episode its log, a row [state, noise, controls, objective] for each stage, or its error."""
        schedule = self.schedule
        episodes = Episodes(starts, np.array([self._nodes(start) for start in starts.tolist()]), states)
        rows = np.unique(starts[:, None] + np.arange(schedule.stages))
        fits = np.array([schedule.fitted_at(row) for row in rows.tolist()])
        # Episodes that overlap are played side by side. A few long ones are quicker one at a time.
        alone = len(starts) * schedule.stages <= _FEW_AT_ONCE * len(rows)
        alone &= type(self.model.problem).observe is Problem.observe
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
