"""Walks controllers forward through a history. A decision at row t sees no row after t.

`Walk.play` goes through one controller's refits in order. For each, `Trainer.fit` solves on the rows before it, and
`Episodes.play` has that `Fit` decide at the rows up to the next.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..ambiguity.methods import SDP
from ..arrays import Array
from ..control.contenders import Contender, contender, describe_failure, for_checkpoint
from ..control.controller import Controller
from ..control.nodes import Calendar
from ..control.rows import Position, Rows, at_history_step, observes
from ..control.training import Refits, Trainer
from ..errors import SocfwError, collect_warnings
from ..model.extras import extras
from ..model.fingerprint import differences, take_fingerprint
from ..model.model import ACCURACY, Model
from ..model.problem import Problem
from ..programs.trees.tree import exogenous_step
from ..solvers.rules import MYOPIC, SimpleRule, offered_rules
from .episodes import Episodes, Watch
from .foresight import perfect_foresight
from .schedule import Schedule, episode_ends

_MOST_OVERLAP = 4  # episodes on one row, on average, that are still quicker one after another


class Walk:
    """A backtest's work, which is shared out in tasks. A task is (first episode, last episode + 1)."""

    thread_safe = False  # it calls the user's fit and observe
    priced = True  # whether logs have the duals, each of which takes a program

    def __init__(self, model: Model, rows: Rows, calendar: Calendar, schedule: Schedule) -> None:
        self.model, self.rows, self.calendar, self.schedule = model, rows, calendar, schedule
        self.controllers: dict[str, Controller] = {}
        #: Fits the problem itself, for the bound and the rules.
        self.plain = Trainer(model, Contender(SDP(), None), schedule.refits)

    def enter(self, name: str, entry: Contender | Controller, refits: Refits | None = None) -> None:
        """A controller keeps its own refit rule, and is copied, so that the user's is left as it was."""
        model, refits, settled = self.model, refits or self.schedule.refits, None
        if isinstance(entry, Controller):
            own, planned = entry.trainer, at_history_step(entry.trainer.model, self.rows.history)
            if changed := differences(model, take_fingerprint(planned, self._sample_noises(planned))):
                raise SocfwError(
                    f"The controller {name!r} was made for another problem: the two differ in {changed}. Backtest it "
                    "on controller.problem."
                )
            model = model if planned.accuracy == model.accuracy else planned
            refits, settled = refits if entry.is_fixed else own.refits, own.settled
            entry = own.contender
        trainer = Trainer(model, entry, refits, settled)
        trainer.kept = {}
        trainer.choose_planner(self.rows)
        self.controllers[name] = Controller.of(trainer, self.calendar)

    @property
    def contenders(self) -> dict[str, Contender]:
        return {name: controller.trainer.contender for name, controller in self.controllers.items()}

    @cached_property
    def history(self) -> pd.DataFrame:
        return self.rows.frame()

    @cached_property
    def baselines(self) -> dict[str, Controller]:
        """The myopic policy and the problem's rules, under names that no method has."""
        try:
            model, data = self.plain.model_and_data(self.rows, self.schedule.refits.window)
            names = [MYOPIC, *offered_rules(model, [given.discrete() for given in data])]
        except SocfwError:
            if type(self.model.problem).baseline_rules is not Problem.baseline_rules:
                raise
            return {}  # the first window has no row for some node, which a process could do without
        trainers = {
            name: Trainer(self.model, contender(SDP(), SimpleRule(name), None), self.schedule.refits) for name in names
        }
        return {
            f"{name} (baseline)" if name in self.controllers else name: Controller.of(trainer, self.calendar)
            for name, trainer in trainers.items()
        }

    def controller(self, name: str) -> Controller:
        return self.controllers.get(name) or self.baselines[name]

    def rescheduled(self, **changes: Any) -> "Walk":
        """The same controllers, with other episodes."""
        walk = copy.copy(self)
        walk.schedule = replace(self.schedule, **changes)
        return walk

    def spans(self, task: tuple[int, ...] | None = None) -> tuple[Array, Array]:
        """The first row of each of these episodes, and the row after its last."""
        starts = np.array(self.schedule.starts[slice(*task or (None,))], dtype=int)
        return starts, episode_ends(self.rows, starts, self.schedule.stages)

    def through(self, task: tuple[int, ...]) -> "Walk":
        """With one episode over all the rows of these."""
        starts, ends = self.spans(task)
        return self.rescheduled(starts=[int(starts[0])], stages=int(ends[-1] - starts[0]), carried=False)

    def check_solvers(self) -> None:
        """Calibrates each controller's solver before the work is shared out, so that no worker repeats that."""
        last = int(self.spans()[1][-1]) - 1
        for trainer in (controller.trainer for controller in self.controllers.values()):
            for end in () if trainer.settled else trainer.refits.checked_up_to(trainer.refits.fitted_at(last)):
                trainer.check(self.rows, end)

    def settings(self) -> dict[str, Any]:
        schedule, refits, history = self.schedule, self.schedule.refits, self.rows.history
        model = self.plain.base(self.rows, refits.window)
        methods: Any = for_checkpoint(self.contenders)
        if labels := extras(self.model).labels:  # they are columns of the logs
            methods = methods, labels, self.model.problem.recorded
        trainers = {name: controller.trainer for name, controller in self.controllers.items()}
        rules = any(trainer.contender.rule_name is not None for trainer in trainers.values())
        return {
            "problem": take_fingerprint(model, self._sample_noises(model)),
            "methods": methods,
            "history": history.values,
            "window": refits.window,
            "refit": refits.kind,
            "refit_every": refits.every,
            "stages": schedule.stages,
            "starts": schedule.starts,
            "nodes": self.rows.nodes,
            "carried": schedule.carried,
            **({} if model.accuracy == ACCURACY else {"accuracy": model.accuracy}),
            "dates": [history.ticks, history.follows],
            **({"baseline_rules": self.model.problem.baseline_rules} if rules else {}),
            "instants": history.stamps,
            "columns": history.names,
            "known": history.known,
            "controllers": {
                name: (trainer.refits, trainer.given, trainer.model.accuracy) for name, trainer in trainers.items()
            },
        }

    def _sample_noises(self, model: Model) -> list[Array]:
        """A few for each node, at which to compare problems."""
        return [self._noises(model, np.zeros(4, dtype=int), self.schedule.refits.window - 4)] * model.graph.size

    def _noises(self, model: Model, nodes: Array, start: int) -> Array:
        """The noise along an episode. It may depend only on states that no decision moves."""
        if not observes(model):
            return self.rows.history.values[max(start, 0) : max(start, 0) + len(nodes)].copy()
        state, noises = model.states.initial[None].copy(), []
        for row, node in enumerate(nodes.tolist(), max(start, 0)):
            noises.append(Position(self.rows, row, start, node).noises(model, state))
            state[:, model.exogenous] = model.derived(exogenous_step, node)(state, noises[-1])
        return np.vstack(noises)

    def _nodes(self, start: int, end: int) -> Array:
        if self.rows.nodes is None:
            return np.arange(end - start)
        nodes = self.rows.nodes[start:end].copy()
        if self.rows.by_date:  # where the clocks repeat the last stage, only the second ends the episode
            nodes[:-1] = nodes[:-1].clip(max=max(self.model.graph.size - 2, 0))
        return nodes

    def run(self, task: tuple[int, ...]) -> dict[str, Any]:
        """Episodes task[0] to task[1], together, so that they share each refit."""
        result = self.bounds(task)
        return result | {"methods": {name: self.play(name, task, result["warnings"]) for name in self.controllers}}

    def bounds(self, task: tuple[int, ...]) -> dict[str, Any]:
        """Perfect foresight in these episodes."""
        result: dict[str, Any] = {"bounds": [], "exact": True, "warnings": []}
        carried, count = self.schedule.carried, task[1] - task[0]
        starts, ends = self.through(task).spans() if carried else self.spans(task)
        for start, end in zip(starts.tolist(), ends.tolist()):
            model, nodes = self.plain.base(self.rows, start), self._nodes(start, end)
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

    def solves(self, name: str) -> int:
        """About how many times a controller is solved over all the episodes."""
        trainer, (starts, ends) = self.controllers[name].trainer, self.spans()
        rows, refits, process = int(ends[-1] - starts[0]), trainer.refits, trainer.contender.process
        count = 1 if refits.kind == "never" else -(-rows // refits.every)
        if process is not None and not self.model.graph.cyclic:
            return count + len(starts)
        forecast = trainer.contender.forecast
        return count + (2 * rows // max(forecast.period, 2) if forecast else 0)

    def play(
        self, name: str, task: tuple[int, ...], notes: list[dict[str, str]], state: list[float] | None = None,
        watch: Watch | None = None,
    ) -> dict[str, Any]:  # fmt: skip
        """For each episode its log, a row [state, noise, controls, extras, objective] for each stage, or its error.

        A continuous run begins at `state`, if that is given.
        """
        if self.schedule.carried:
            played = self.through(task).play(name, (0, 1), notes, state, watch)
            return _cut(played, task[1] - task[0], self.schedule.stages)
        (starts, ends), trainer = self.spans(task), self.controller(name).trainer
        states = np.array([state or self.plain.base(self.rows, start).states.initial for start in starts.tolist()])
        episodes = Episodes(self.rows, starts, ends.copy(), states, self.priced, watch)
        rows = np.unique(np.concatenate(list(map(np.arange, starts, ends))))
        refit_rows = np.array([trainer.refits.fitted_at(row) for row in rows.tolist()])
        # Episodes that overlap are played side by side. A few long ones are quicker one at a time.
        at_once = (ends - starts).sum() <= _MOST_OVERLAP * len(rows)
        at_once &= not observes(self.model) and not extras(self.model).labels
        for end in np.unique(refit_rows).tolist():
            served = rows[refit_rows == end].tolist()
            if not episodes.running(served[0]):
                break
            with collect_warnings() as caught:
                try:
                    fit = trainer.fit(self.rows, end)
                except Exception as error:
                    episodes.fail(served, describe_failure(error))
                else:
                    episodes.play(fit, served, at_once)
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
    return {"totals": totals, "logs": logs, "errors": errors, "moves": moves.tolist(), "state": last}
