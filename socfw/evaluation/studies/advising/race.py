"""Plays the candidates in rounds, drops the clear losers, and chooses the one that is expected to do best."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ....control.calibration import Calibration
from ....control.contenders import describe_failure
from ....model.model import Model
from ....solvers.entry import works_to_accuracy
from ..walking.walk import Walk
from . import budget
from .budget import Settled
from .candidates import MEMORY, NO_MEMORY, RULE, Candidate
from .evidence import Record, lead_of, round_ends
from .timetable import Timetable

FORESIGHT = -1  # in a task, in place of a candidate's number
_SETTLE = (-1, 0)  # in a task, in place of its episodes
_SURE = 0.99  # the confidence that it takes to drop a candidate
_WORTH_HAVING = 0.01  # of the leader's gain over the best rule
_SHRINKAGE = 0.5  # standard errors by which a lead over the favourite is reduced
# A candidate is stopped if, after the first few seconds, it would take this many times its budget over the history.
_PATIENCE, _GRACE_SECONDS = 15.0, 8.0
TOO_SLOW = "too slow for this history"

Run = Callable[[list[tuple[int, ...]], str], list[Any]]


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
        if task[1:] == _SETTLE:
            return self._settle(name)
        self.walk.priced = held_out
        if held_out:
            return self.walk.play(name, task[1:], notes) | {"warnings": notes}
        if not self.hurried or name not in self.walk.controllers:
            return self.walk.play(name, task[1:], notes, self.states.get(name)) | {"warnings": notes, "logs": []}
        starts, ends = self.walk.spans(task[1:])
        deadline = partial(self._deadline, time.process_time())
        with budget.grids_stop_at(last := deadline(int(ends[-1] - starts[0]))):
            played = self.walk.play(
                name,
                task[1:],
                notes,
                self.states.get(name),
                lambda rows: TOO_SLOW * (time.process_time() > deadline(rows)),
            )
        if played["errors"] and time.process_time() > last:
            played["errors"][0][2] = TOO_SLOW
        return played | {"warnings": notes, "logs": []}

    def _deadline(self, began: float, rows: int) -> float:
        """The processor's time by which a candidate must have played so many rows."""
        return began + _GRACE_SECONDS + _PATIENCE * budget.SECONDS * rows / len(self.walk.rows)

    def _settle(self, name: str) -> dict[str, Any]:
        trainer, walk = self.walk.controllers[name].trainer, self.walk
        try:
            model, data = trainer.model_and_data(walk.rows, trainer.refits.window)
            return budget.settle(trainer.entry, model, data, walk.solves(name))._asdict()
        except Exception as error:
            return {"failure": describe_failure(error)}

    def settings(self) -> dict[str, Any]:
        rules = {"baseline_rules": self.model.problem.baseline_rules}
        return self.walk.settings() | rules | {"candidates": self.names, "choosing": self.choosing}


class Race:
    """`records` has each candidate's results so far. `outcomes` says why each left the race."""

    def __init__(
        self, job: RaceJob, table: Timetable, candidates: list[Candidate], confidence: float, run: Run
    ) -> None:
        self.job, self.table, self.confidence, self.run = job, table, confidence, run
        self.candidates = {candidate.name: candidate for candidate in candidates}
        self.records: dict[str, Record] = {}
        self.solvers: dict[str, Settled] = {}
        self.outcomes: dict[str, str] = {}
        #: Those that have no result to compare: they failed, or were too slow.
        self.failed: set[str] = set()

    @property
    def standing(self) -> list[str]:
        return [name for name in self.candidates if name in self.records and name not in self.outcomes]

    def hold(self, entrants: list[str], remembers: bool) -> str | None:
        """The name of the choice, unless all failed. `remembers` says that the history shows memory."""
        count, tiers = self.table.choosing, {name: self.candidates[name].tier for name in entrants}
        early = [name for name in entrants if not self.candidates[name].late]
        # The rules and the simplest method play every episode first, which shows where the stakes are.
        simplest = [name for name in early if tiers[name] == RULE] + [n for n in early if tiers[n] != RULE][:1]
        self._settle(early)
        self._play(simplest, count, "Playing the simplest candidates")
        ends = round_ends({name: self.records[name] for name in self.standing}, count, self.table.linked)
        for number, end in enumerate(ends, 1):
            title = f"Choosing, round {number} of {len(ends)}"
            self._play(early if number == 1 else self.standing, end, title)
            if number == 1 and (
                leading := self.favoured([n for n in self.standing if tiers[n] != RULE], remembers, end)
            ):
                process = self.candidates[leading].process
                late = [n for n in entrants if self.candidates[n].late and self.candidates[n].process == process]
                self._settle(late)
                self._play(late, end, f"{title}, more methods")
            if end < count:
                self._drop_losers(remembers, end)
        return self._choose(remembers)

    def _leave(self, name: str, why: str) -> None:
        self.outcomes[name] = why
        self.failed.add(name)

    def _settle(self, names: list[str]) -> None:
        """The first method on a process finds the grid for the others too, so that the grid favours none."""
        walk, names = self.job.walk, [name for name in names if name in self.job.walk.controllers]
        for name in (name for name in names if walk.contenders[name].solver is not None):
            trainer = walk.controllers[name].trainer  # a solver that was named is the one that decides
            named = works_to_accuracy(trainer.entry.solver)
            trainer.settled = trainer.check(walk.rows, trainer.refits.window) if named else Calibration()
        names = [name for name in names if walk.contenders[name].solver is None]
        firsts = {self.candidates[name].process: name for name in reversed([*self.solvers, *names])}
        self._try_solvers([name for name in names if name in firsts.values()])
        for name in names:
            found = self.solvers.get(firsts[self.candidates[name].process])
            if found and found.kind == "grid":
                self._use(name, found)
        self._try_solvers([name for name in names if name not in self.solvers and name not in self.outcomes])

    def _try_solvers(self, names: list[str]) -> None:
        walk = self.job.walk
        results = self.run([(self.job.names.index(name), *_SETTLE) for name in names], "Choosing the solvers")
        for name, found in zip(names, results):
            if "failure" in found:
                self._leave(name, f"failed at {walk.rows.history.where(walk.schedule.starts[0])}: {found['failure']}")
            elif found["kind"]:
                self._use(name, Settled(**found))
            else:
                self._leave(name, f"left out: {TOO_SLOW}")

    def _use(self, name: str, settled: Settled) -> None:
        self.solvers[name] = settled
        self.job.walk.controllers[name].trainer.settled = settled.calibration(self.job.model.accuracy)

    def _play(self, names: list[str], end: int, title: str) -> None:
        """Each goes on from where it stopped."""
        walk = self.job.walk
        played = {name: len(self.records[name].gains) if name in self.records else 0 for name in names}
        names = [name for name in names if played[name] < end and name not in self.outcomes]
        results = self.run([(self.job.names.index(name), played[name], end) for name in names], title)
        for name, result in zip(names, results):
            parts = [*([self.records[name]] if played[name] else []), record_of(result, walk.model)]
            self.records[name] = Record(*(np.concatenate(arrays) for arrays in zip(*parts)))
            if "state" in result:
                self.job.states[name] = result["state"]
            if result["errors"]:
                _, row, why = result["errors"][0]
                self._leave(
                    name, f"left out: {why}" if why == TOO_SLOW else f"failed at {walk.rows.history.where(row)}: {why}"
                )

    def lead(
        self, name: str, other: str, count: int | None = None, confidence: float | None = None
    ) -> dict[str, float]:
        """The mean gain of one over another, and its interval, on the first `count` episodes that both played."""
        one = self.records[name].first(count or self.table.choosing)
        return lead_of(one, self.records[other], self.table.linked, confidence or self.confidence)

    def negligible(self, name: str, other: str, count: int | None = None) -> float:
        """The largest difference between these two that may be their solvers' error, or is not worth having."""
        walk, rules = self.job.walk, [n for n in self.standing if self.candidates[n].tier == RULE]
        error = sum(walk.controller(n).trainer.relative_error for n in (name, other))
        over_rules = min((self.lead(name, rule, count)["mean"] for rule in rules), default=0.0)
        size = np.abs(self.records[name].gains[:count]).mean()
        return max(max(walk.model.accuracy, error) * size, _WORTH_HAVING * over_rules)

    def favourite(self, names: list[str], remembers: bool) -> str:
        """The one to expect most of before any episode: the first method whose process is like the history."""
        order = (MEMORY, NO_MEMORY, RULE) if remembers else (NO_MEMORY, MEMORY, RULE)
        return min(names, key=lambda name: order.index(self.candidates[name].tier))

    def favoured(self, names: list[str], remembers: bool, count: int | None = None) -> str | None:
        """The one that is expected to do best."""
        if not names:
            return None
        favourite = self.favourite(names, remembers)
        leads = {name: self.lead(name, favourite, count) for name in names}
        expected = {name: lead["mean"] - _SHRINKAGE * np.nan_to_num(lead["stderr"]) for name, lead in leads.items()}
        top = max(names, key=expected.__getitem__)
        return next(n for n in names if n == top or self.lead(top, n, count)["high"] <= self.negligible(top, n, count))

    def _drop_losers(self, remembers: bool, count: int) -> None:
        leader = self.favoured(self.standing, remembers, count)
        for name in self.standing if leader else ():
            if name == leader or len(self.records[name].gains) > count:
                continue
            assert leader is not None
            found, margin = self.lead(leader, name, count, _SURE), self.negligible(leader, name, count)
            if found["low"] > margin:
                self.outcomes[name] = f"dropped: clearly behind {leader}"
            elif found["low"] > -margin:
                self.outcomes[name] = f"dropped: no better than {leader}"

    def _choose(self, remembers: bool) -> str | None:
        standing = self.standing
        if (choice := self.favoured(standing, remembers)) is None:
            return None
        verdicts = {name: self._verdict(name, choice) for name in standing}
        self.outcomes |= verdicts | {choice: "chosen"}
        return choice

    def _verdict(self, name: str, choice: str) -> str:
        found, margin = self.lead(name, choice), self.negligible(name, choice)
        if found["mean"] > margin:
            return "ahead, but chance could explain it"
        return "clearly behind the choice" if found["high"] < -margin else "no better than the choice"

    def ranked(self, choice: str) -> list[str]:
        """Those that did not fail, from the one that lasted longest and did best."""
        names = [name for name in self.records if name not in self.failed]
        return sorted(names, key=lambda name: (-len(self.records[name].gains), self.lead(choice, name)["mean"]))
