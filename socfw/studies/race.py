"""Plays the candidates in rounds, drops the clear losers, and chooses the one that is expected to do best."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..control.calibration import Calibration
from ..solvers.solve import works_to_accuracy
from .budget import Settled
from .candidates import MEMORY, NO_MEMORY, REGRESSION, RULE, Candidate
from .evidence import Record, lead_of, round_ends
from .race_tasks import REHEARSE, SETTLE, TOO_SLOW, RaceJob, record_of
from .timetable import Timetable

_SURE = 0.99  # the confidence that it takes to drop a candidate
_WORTH_HAVING = 0.01  # of the leader's gain over the best rule
_SHRINKAGE = 0.5  # standard errors by which a lead over the favourite is reduced
_REHEARSED = 0.5  # the weight of an episode in the first window, whose rows the candidates were trained on
BEHIND, BEHIND_BY_CHANCE = "clearly behind the choice", "behind, but chance could explain it"
AHEAD_BY_CHANCE, AHEAD_LATER = "ahead, but chance could explain it", "ahead, but behind on the first window"

Run = Callable[[list[tuple[int, ...]], str], list[Any]]


class Race:
    """`records` has each candidate's results so far. `outcomes` says why each left the race."""

    def __init__(
        self, job: RaceJob, table: Timetable, candidates: list[Candidate], confidence: float, run: Run
    ) -> None:
        self.job, self.table, self.confidence, self.run = job, table, confidence, run
        self.candidates = {candidate.name: candidate for candidate in candidates}
        self.records: dict[str, Record] = {}
        #: Results on the first window, which may hold the only drought or spike. Not every candidate has them.
        self.rehearsals: dict[str, Record] = {}
        self.solvers: dict[str, Settled] = {}
        self.outcomes: dict[str, str] = {}
        #: Those that have no result to compare: they failed, or were too slow.
        self.failed: set[str] = set()
        self.too_slow: set[str] = set()
        #: Those that another candidate beat by more than chance could explain.
        self.beaten: set[str] = set()

    @property
    def informed(self) -> bool:
        """Whether some columns are known in advance."""
        return self.job.walk.rows.history.known is not None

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

    def _leave_out_as_slow(self, name: str) -> None:
        self._leave(name, f"left out: {TOO_SLOW}")
        self.too_slow.add(name)

    def _settle(self, names: list[str]) -> None:
        """The first method on a process finds the grid for the others too, so that the grid favours none."""
        walk, names = self.job.walk, [name for name in names if name in self.job.walk.controllers]
        for name in (name for name in names if walk.contenders[name].solver is not None):
            trainer = walk.controllers[name].trainer  # a solver that was named is the one that decides
            named = works_to_accuracy(trainer.contender.solver)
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
        results = self.run([(self.job.names.index(name), *SETTLE) for name in names], "Choosing the solvers")
        for name, found in zip(names, results):
            if "failure" in found:
                self._leave(name, f"failed at {walk.rows.history.where(walk.schedule.starts[0])}: {found['failure']}")
            elif found["kind"]:
                self._use(name, Settled(**found))
            else:
                self._leave_out_as_slow(name)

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
                if why == TOO_SLOW:
                    self._leave_out_as_slow(name)
                else:
                    self._leave(name, f"failed at {walk.rows.history.where(row)}: {why}")
        self._rehearse([name for name in names if not played[name] and name not in self.failed])

    def _rehearse(self, names: list[str]) -> None:
        results = self.run([(self.job.names.index(name), *REHEARSE) for name in names], "Testing on the earliest rows")
        for name, result in zip(names, results):
            if result["totals"] and not result["errors"]:
                self.rehearsals[name] = record_of(result, self.job.model)

    def lead(
        self, name: str, other: str, count: int | None = None, confidence: float | None = None
    ) -> dict[str, float]:
        """The mean gain of one over another, and its interval, on the first `count` episodes that both played."""
        one = self.records[name].first(count or self.table.choosing)
        return lead_of(one, self.records[other], self.table.linked, confidence or self.confidence)

    def overall_lead(self, name: str, other: str, count: int | None = None) -> float:
        """The mean gain with the first window counted in, where both played it."""
        lead = self.lead(name, other, count)["mean"]
        if name not in self.rehearsals or other not in self.rehearsals:
            return lead
        first = lead_of(self.rehearsals[name], self.rehearsals[other], self.table.linked, self.confidence)["mean"]
        later = min(len(self.records[name].gains[:count]), len(self.records[other].gains))
        return float(np.average([lead, first], weights=[later, _REHEARSED * len(self.rehearsals[name].gains)]))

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
        informed = [name for name in names if self.candidates[name].process == REGRESSION and self.informed]
        return min(informed or names, key=lambda name: order.index(self.candidates[name].tier))

    def favoured(self, names: list[str], remembers: bool, count: int | None = None) -> str | None:
        """The one that is expected to do best."""
        if not names:
            return None
        favourite = self.favourite(names, remembers)

        def expected(name: str) -> float:
            doubt = np.nan_to_num(self.lead(name, favourite, count)["stderr"])
            return self.overall_lead(name, favourite, count) - _SHRINKAGE * doubt

        def equals_top(name: str) -> bool:
            behind = max(self.lead(top, name, count)["high"], self.overall_lead(top, name, count))
            return name == top or behind <= self.negligible(top, name, count)

        top = max(names, key=expected)
        return next(filter(equals_top, names))

    def _drop_losers(self, remembers: bool, count: int) -> None:
        leader = self.favoured(self.standing, remembers, count)
        for name in self.standing if leader else ():
            if name == leader or len(self.records[name].gains) > count:
                continue
            assert leader is not None
            found, margin = self.lead(leader, name, count, _SURE), self.negligible(leader, name, count)
            if found["low"] > margin:
                self.outcomes[name] = f"dropped: clearly behind {leader}"
                self.beaten.add(name)
            elif found["low"] > -margin:
                self.outcomes[name] = f"dropped: no better than {leader}"

    def _choose(self, remembers: bool) -> str | None:
        standing = self.standing
        if (choice := self.favoured(standing, remembers)) is None:
            return None
        # A lead over the favourite is shrunk by its own error, which can leave out one that is clearly ahead.
        for name in standing:
            clear = self.lead(name, choice)["low"] > self.negligible(name, choice)
            choice = name if clear and self.overall_lead(name, choice) >= 0 else choice
        verdicts = {name: self._verdict(name, choice) for name in standing}
        self.beaten |= {name for name, verdict in verdicts.items() if verdict == BEHIND}
        self.outcomes |= verdicts | {choice: "chosen"}
        return choice

    def _verdict(self, name: str, choice: str) -> str:
        found, margin = self.lead(name, choice), self.negligible(name, choice)
        if found["mean"] > margin:
            return AHEAD_LATER if self.overall_lead(name, choice) < 0 else AHEAD_BY_CHANCE
        if found["high"] < -margin:
            return BEHIND
        return BEHIND_BY_CHANCE if found["mean"] < -margin else "level with the choice"

    def ranked(self, choice: str) -> list[str]:
        """Those that did not fail, from the one that lasted longest and did best."""
        names = [name for name in self.records if name not in self.failed]
        return sorted(names, key=lambda name: (-len(self.records[name].gains), self.lead(choice, name)["mean"]))
