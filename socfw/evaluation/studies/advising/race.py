"""Plays the candidates in rounds, drops the clear losers, and chooses among the rest.

A method displaces a rule only by a lead that neither chance nor a solver's error explains.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....ambiguity.methods import SDP, form_beliefs
from ....arrays import Array
from ....errors import SocfwError
from ....model.model import Model
from ....progress import working
from ....solvers.base import Solver
from ....solvers.entry import works_to_accuracy
from ....solvers.grid.solver import Grid, default_points
from ..ranking import interval, overlapping
from ..walking.walk import Walk
from .candidates import MEMORY, NO_MEMORY, RULE, Candidate
from .timetable import Timetable

FORESIGHT = -1  # in a task, in place of a candidate's number
_ROUNDS = (1 / 6, 1 / 2)  # the shares of the episodes after which losers are dropped
_FEWEST_IN_ROUND = 10  # episodes, and more where they overlap
_SURE = 0.99  # the confidence needed to drop a simpler candidate, which would otherwise stand at the end
_EPISODES_FOR_A_PRICE = 5
_WORTH_HAVING = 0.01  # of the leader's gain over the best rule

Run = Callable[[list[tuple[int, ...]], str], list[Any]]


def lead_of(ahead: Array, moves: Array, linked: int, confidence: float) -> dict[str, float]:
    """The mean and the interval of one candidate's gain over another. `moves` is how much more each state moved.

    In a continuous run, what is bought in one stretch is sold in another. That swamps the gain with noise, and at the
    end with a loss. So the state is valued, at the price that best explains the differences.
    """
    if moves.any() and len(ahead) >= _EPISODES_FOR_A_PRICE * (1 + moves.any(axis=0).sum()):
        ahead = ahead - moves @ np.linalg.lstsq(moves - moves.mean(axis=0), ahead - ahead.mean())[0]
    return interval(ahead, overlapping(linked), confidence)


def moves_in(played: dict[str, Any], model: Model) -> Array:
    """Episodes by the states that decisions move. Episodes that begin afresh carry nothing."""
    if "moves" not in played:
        return np.zeros((len(played["totals"]), 0))
    return np.array(played["moves"])[:, ~model.exogenous]


class RaceJob:
    """A task is (candidate, first episode, last episode + 1)."""

    thread_safe = False

    def __init__(self, walk: Walk, names: Sequence[str], choosing: int) -> None:
        self.walk, self.model, self.names, self.choosing = walk, walk.model, list(names), choosing

    def run(self, task: tuple[int, ...]) -> dict[str, Any]:
        if task[0] == FORESIGHT:
            return self.walk.bounds(task[1:])
        notes: list[dict[str, str]] = []
        self.walk.priced = task[1] >= self.choosing
        played = self.walk.play(self.names[task[0]], task[1:], notes) | {"warnings": notes}
        return played if task[1] >= self.choosing else played | {"logs": []}

    def settings(self) -> dict[str, Any]:
        return self.walk.settings() | {"candidates": self.names, "choosing": self.choosing}


class Race:
    """`gains` has each candidate's results so far, higher being better. `outcomes` says why each left the race."""

    def __init__(
        self, job: RaceJob, table: Timetable, candidates: list[Candidate], confidence: float, run: Run
    ) -> None:
        self.job, self.table, self.confidence, self.run = job, table, confidence, run
        self.candidates = {candidate.name: candidate for candidate in candidates}
        self.gains: dict[str, Array] = {}
        self.moves: dict[str, Array] = {}
        self.outcomes: dict[str, str] = {}
        self.failed: set[str] = set()

    @property
    def standing(self) -> list[str]:
        return [name for name in self.candidates if name in self.gains and name not in self.outcomes]

    def hold(self, entrants: list[str], remembers: bool) -> str:
        """The name of the choice. `remembers` says that the history shows memory."""
        count, least = self.table.choosing, _FEWEST_IN_ROUND + 3 * self.table.linked
        ends = sorted({max(int(share * count), least) for share in _ROUNDS})
        ends = [0, *(end for end in ends if end <= count - least), count]
        for number, (first, end) in enumerate(zip(ends, ends[1:]), 1):
            title = f"Choosing, round {number} of {len(ends) - 1}"
            if first:
                self._play(self.standing, first, end, title)
            else:
                self._play([name for name in entrants if not self.candidates[name].late], first, end, title)
                leading = self.best([name for name in self.standing if self.candidates[name].tier != RULE])
                process = leading and self.candidates[leading].process
                late = [n for n in entrants if self.candidates[n].late and self.candidates[n].process == process]
                for name in late:  # the grid that suits a process suits it under another method
                    self.job.walk.calibrations[name] = dict(self.job.walk.calibrations[leading or ""])
                self._play(late, first, end, f"{title}, more methods")
            if not self.standing:
                reasons = "; ".join(f"{name} {why}" for name, why in list(self.outcomes.items())[:3])
                raise SocfwError(f"No candidate finished its episodes: {reasons}")
            if end < count:
                self._drop_losers()
        return self._choose(remembers)

    def _play(self, names: list[str], first: int, end: int, title: str) -> None:
        walk = self.job.walk
        with working("Checking the solvers"):
            for name in (name for name in names if walk.calibrations.get(name) == {}):
                self.check_solver(name, walk.schedule.window)
        results = self.run([(self.job.names.index(name), first, end) for name in names], title) if names else []
        for name, played in zip(names, results):
            self.gains[name] = np.r_[self.gains.get(name, []), -walk.model.sign * np.array(played["totals"])]
            self.moves[name] = np.vstack([*([self.moves[name]] if first else []), moves_in(played, walk.model)])
            if played["errors"]:
                _, row, why = played["errors"][0]
                self.outcomes[name] = f"failed at {walk.history.index[row]}: {why}".replace(" 00:00:00", "")
                self.failed.add(name)

    def check_solver(self, name: str, end: int) -> None:
        """A solver that the user fixed is judged as it is, since it is the one that will decide."""
        walk = self.job.walk
        if works_to_accuracy(walk.contenders[name].solver):
            walk.check_solver(name, end, None if walk.calibrations[name] else self._reference(name))

    def _reference(self, name: str) -> Solver | None:
        """The default grid, for a memory, if that was accurate on the problem's own states without one.

        A checked solve in two dimensions can take longer than the whole race, whose results are earned either way.
        """
        walk, entry = self.job.walk, self.job.walk.contenders[name]
        plain = [n for n, candidate in self.candidates.items() if candidate.tier == NO_MEMORY]
        checks = [found.solver for n in plain for found in walk.calibrations[n].values()]
        if entry.solver or name in plain or not checks or not all(isinstance(solver, Grid) for solver in checks):
            return None
        try:
            model, data = walk.fit(walk.schedule.window, entry.process)
            return Grid(points=default_points(model, form_beliefs(SDP(), data))) if model.states.size <= 2 else None
        except SocfwError:
            return None

    def lead(self, name: str, other: str, confidence: float | None = None) -> dict[str, float]:
        """The mean gain of one over another, and its interval, on the episodes that both played."""
        count = min(len(self.gains[name]), len(self.gains[other]))
        ahead, moves = (given[name][:count] - given[other][:count] for given in (self.gains, self.moves))
        return lead_of(ahead, moves, self.table.linked, confidence or self.confidence)

    def _negligible(self, name: str, other: str) -> float:
        """The largest difference between these two that may be their solvers' error, or is not worth having."""
        walk, rules = self.job.walk, [n for n in self.gains if self.candidates[n].tier == RULE and n not in self.failed]
        errors = [found.relative_error for n in (name, other) for found in walk.calibrations.get(n, {}).values()]
        over_rules = min((self.lead(name, rule)["mean"] for rule in rules), default=0.0)
        return max(max(walk.model.accuracy, sum(errors)) * np.abs(self.gains[name]).mean(), _WORTH_HAVING * over_rules)

    def best(self, names: list[str]) -> str | None:
        """The first that is as good as any."""
        if not names:
            return None
        top = max(names, key=lambda name: self.lead(name, names[0])["mean"])
        return next(name for name in names if self.lead(top, name)["mean"] <= self._negligible(top, name))

    def _drop_losers(self) -> None:
        leader = self.best(self.standing)
        assert leader is not None
        for name in (name for name in self.standing if name != leader):
            simpler = self.candidates[name].tier < self.candidates[leader].tier
            found, margin = self.lead(leader, name, _SURE if simpler else None), self._negligible(leader, name)
            if found["low"] > margin:
                self.outcomes[name] = f"dropped: clearly behind {leader}"
            elif not simpler and found["mean" if self.candidates[name].late else "low"] > -margin:
                self.outcomes[name] = f"dropped: no better than {leader}"

    def _beats(self, name: str, other: str) -> bool:
        """By a one-sided test."""
        return self.lead(name, other, 2 * self.confidence - 1)["low"] > self._negligible(name, other)

    def _choose(self, remembers: bool) -> str:
        standing = self.standing
        rule, plain, memory = (
            self.best([n for n in standing if self.candidates[n].tier == t]) for t in (RULE, NO_MEMORY, MEMORY)
        )
        # The rows' own correlation is far stronger evidence of memory than a few episodes' money.
        if memory and plain and not self._beats(memory, plain):
            memory = (
                memory if remembers and self.lead(memory, plain)["mean"] > self._negligible(memory, plain) else None
            )
        choice = next((name for name in (memory, plain) if name and (not rule or self._beats(name, rule))), rule)
        assert choice is not None
        for name in standing:
            found, margin = self.lead(name, choice), self._negligible(name, choice)
            self.outcomes[name] = (
                "clearly behind the choice" if found["high"] < -margin else "no better than the choice"
            )
            if found["mean"] > margin:
                self.outcomes[name] = "ahead, but chance could explain it"
        self.outcomes[choice] = "chosen"
        return choice

    def ranked(self, choice: str) -> list[str]:
        """Those that did not fail, from the one that lasted longest and did best."""
        names = [name for name in self.gains if name not in self.failed]
        return sorted(names, key=lambda name: (-len(self.gains[name]), self.lead(choice, name)["mean"]))
