"""The tasks of a race, which may run in other processes: finding a candidate's solver, and playing its episodes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..control.contenders import describe_failure
from ..jit import working_time
from ..model.model import Model
from ..processes.regression import Regression
from . import budget
from .candidates import takes_processes
from .evidence import Record
from .schedule import possible_starts, thinned
from .walk_forward import Walk

FORESIGHT = -1  # in a task, in place of a candidate's number
SETTLE, REHEARSE = (-1, 0), (-2, -1)  # in a task, in place of its episodes
# A candidate is stopped if, after the first few seconds, it would take this many times its budget over the history.
_PATIENCE, _GRACE_SECONDS = 25.0, 8.0
TOO_SLOW = "too slow for this history"


def record_of(played: dict[str, Any], model: Model) -> Record:
    """Only the states that decisions move count. Episodes that begin afresh carry nothing."""
    gains = -model.sign * np.array(played["totals"], dtype=float)
    return Record(
        gains, np.array(played["moves"])[:, ~model.exogenous] if "moves" in played else np.zeros((len(gains), 0))
    )


class RaceJob:
    """A task is (candidate, first episode, last episode + 1). With `hurried`, no candidate may take long."""

    thread_safe = False

    def __init__(self, walk: Walk, names: Sequence[str], choosing: int, hurried: bool) -> None:
        self.walk, self.model, self.names, self.choosing, self.hurried = (
            walk,
            walk.model,
            list(names),
            choosing,
            hurried,
        )
        #: In a continuous run, where each candidate's last round left its state.
        self.states: dict[str, list[float]] = {}

    def run(self, task: tuple[int, ...]) -> dict[str, Any]:
        if task[0] == FORESIGHT:
            return self.walk.bounds(task[1:])
        name, notes, held_out = self.names[task[0]], list[dict[str, str]](), task[1] >= self.choosing
        if task[1:] == SETTLE:
            return self._settle(name)
        self.walk.priced = held_out
        if task[1:] == REHEARSE:
            return self._rehearse(name)
        if held_out:
            return self.walk.play(name, task[1:], notes) | {"warnings": notes}
        if not self.hurried or name not in self.walk.controllers:
            return self.walk.play(name, task[1:], notes, self.states.get(name)) | {"warnings": notes, "logs": []}
        starts, ends = self.walk.spans(task[1:])
        deadline = partial(self._deadline, working_time())
        with budget.grids_stop_at(last := deadline(int(ends[-1] - starts[0]))):
            played = self.walk.play(
                name,
                task[1:],
                notes,
                self.states.get(name),
                lambda rows: TOO_SLOW * (working_time() > deadline(rows)),
            )
        if played["errors"] and working_time() > last:
            played["errors"][0][2] = TOO_SLOW
        return played | {"warnings": notes, "logs": []}

    def _rehearse(self, name: str) -> dict[str, Any]:
        """Play the first window, with the policy that was trained on it. A forecast has no earlier rows to go by."""
        walk, schedule = self.walk, self.walk.schedule
        starts = possible_starts(self.model.graph, walk.rows, 1, schedule.refits.window, schedule.stages)
        starts = thinned(walk.rows, starts, schedule.stages if schedule.carried else int(min(np.diff(schedule.starts))))
        if (
            not len(starts)
            or walk.controller(name).trainer.contender.forecast
            or not takes_processes(self.model.problem)
        ):
            return {"totals": [], "errors": []}
        return walk.rescheduled(starts=starts.tolist()).play(name, (0, len(starts)), []) | {"logs": []}

    def _deadline(self, began: float, rows: int) -> float:
        """The processor's time by which a candidate must have played so many rows."""
        return began + _GRACE_SECONDS + _PATIENCE * budget.SECONDS * rows / len(self.walk.rows)

    def _settle(self, name: str) -> dict[str, Any]:
        trainer, walk = self.walk.controllers[name].trainer, self.walk
        try:
            model, data = trainer.model_and_data(walk.rows, trainer.refits.window)
            return budget.settle(trainer.contender, model, data, walk.solves(name))._asdict()
        except Exception as error:
            return {"failure": describe_failure(error)}

    def settings(self) -> dict[str, Any]:
        # Checkpoints from before there was a regression hold the other candidates under these names.
        added = {name: entry for name, entry in self.walk.contenders.items() if isinstance(entry.process, Regression)}
        earlier = self.walk.rescheduled()
        earlier.controllers = {name: each for name, each in self.walk.controllers.items() if name not in added}
        return earlier.settings() | {
            "candidates": [name for name in self.names if name not in added],
            "choosing": self.choosing,
            "regressions": {name: (entry, self.walk.controllers[name].trainer.refits) for name, entry in added.items()},
            "order": self.names,
            "baseline_rules": self.model.problem.baseline_rules,
        }
