"""The result of `advise`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..control.controller import Controller
from ..errors import warn
from ..solvers.rules import MYOPIC
from .backtest_result import FORESIGHT, Backtest, rules_key, share_key
from .candidates import MEMORY, NOT_PLAYED, RULE
from .evidence import Record, lead_of
from .race import AHEAD_BY_CHANCE, AHEAD_LATER, BEHIND_BY_CHANCE, Race
from .ranking import Comparison, first_failures, listed, records
from .sections import Section, amount, between, spelt_out

_RESOLUTION = 1e-5  # of a result: a smaller gain is a search's rounding
_BRIEFLY = {
    AHEAD_BY_CHANCE: "ahead, perhaps by chance",
    AHEAD_LATER: "ahead, but not throughout",
    BEHIND_BY_CHANCE: "behind, perhaps by chance",
}


class Finalists(NamedTuple):
    """`method` is the choice, or if that is a rule, the method that led. The others differ from it in one thing."""

    choice: str
    method: str | None
    without_memory: str | None
    other_method: str | None


class Advice(Comparison):
    """The result of `advise`.

    Attributes:
        choice: The name of the method and process, or of the simple rule, that the earlier rows favour.
        is_rule: Whether it is a simple rule, because no method was expected to do better.
        is_clear: Whether, on the earlier rows, it was ahead of every other candidate by more than chance explains.
        share_of_foresight: Its share on the held-out rows. NaN if it failed there, or there is no bound.
        share_basis: What that is a share of. For costs or mixed signs it is measured from the best baseline.
        table: For each candidate, the `episodes` that it played in the choosing, its mean `shortfall` from the
            choice in those, and the `outcome`; and for the finalists the `held_out` result and `share`.
        gains: What the choice gained on the held-out rows, with an interval: over the best "rule", from its
            "process", against the same method with no memory, and from its "method", against another on that
            process. If the choice is a rule, they are those of the method that led on the earlier rows.
        controller: The choice as it was judged, ready to decide on later rows.
        solution: The choice, trained on the latest rows. Saving it saves the controller too.
        held_out: The finalists' `Backtest` on the held-out rows.

    Example:
        >>> import problems, socfw
        >>> advice = socfw.advise(problems.ROSP(discount=0.5), [30.0, 31.0, 29.0] * 20, processes={})
        >>> advice.is_rule, list(advice.table)
        (True, ['candidate', 'held_out', 'share', 'episodes', 'shortfall', 'outcome'])
    """

    def __init__(
        self,
        race: Race,
        finalists: Finalists,
        held_out: Backtest,
        later: dict[str, Record],
        controller: Controller,
        instead: str,
    ) -> None:
        self.held_out, self.problem, self.job = held_out, held_out.problem, held_out.job
        assert controller.solution is not None
        self.controller, self.solution = controller, controller.solution
        self.choice, self.best_method = finalists.choice, finalists.method
        self.is_rule = race.candidates[self.choice].tier == RULE
        self.settings, self.errors, self.warnings = held_out.settings, held_out.errors, list(held_out.warnings)
        self.differences, self.failures = held_out.differences, held_out.failures
        self.share_of_foresight, self.share_basis = float(held_out.shares[self.choice]), held_out.share_basis
        # A continuous run is told by its total, and episodes by their mean.
        self._scale = int(held_out.compared.sum()) if self.job.schedule.carried else 1
        played = [name for name in race.candidates if name in race.outcomes]
        order = sorted(played, key=[self.choice, *race.ranked(self.choice), *played].index)
        self.table = pd.DataFrame(self._row(race, name) for name in order)
        self._brief_outcomes = [_briefly(race, name) for name in order]
        self._reasons = [_failure(race, name) for name in order if name in race.failed]
        rivals = {"rule": held_out.best_baseline, "process": finalists.without_memory, "method": finalists.other_method}
        self.gains = pd.DataFrame(
            [
                (source, rival, *self._gain(rival, later, race))
                for source, rival in rivals.items()
                if rival and self.best_method
            ],
            columns=["source", "against", "gain", "low", "high", "clear"],
        ).set_index("source")
        cautions = self._cautions(race) + [instead] * bool(instead)
        self.is_clear, sureness = self._sureness(race)
        self.findings = [
            self._decision(),
            self._money(),
            *cautions,
            *sureness,
            *self._comparisons(race),
            *_hurried(race, self.choice),
        ]
        self.verdict = " ".join(self.findings[:2])
        for message in cautions:
            warn(message, message)
        self.warnings += cautions

    def _row(self, race: Race, name: str) -> dict[str, Any]:
        played = name in race.records and name not in race.failed
        return {
            "candidate": name,
            "held_out": self.result(name),
            "share": self.held_out.shares.get(name, np.nan),
            "episodes": int(np.isfinite(race.records[name].gains).sum()) if name in race.records else 0,
            "shortfall": race.lead(self.choice, name)["mean"] + 0.0 if played else np.nan,
            "outcome": race.outcomes[name],
        }

    def result(self, name: str) -> float:
        """A finalist's objective on the held-out rows: a continuous run's total, or the mean of an episode."""
        return self._scale * self.held_out.means.get(name, np.nan)

    def _gain(self, rival: str, later: dict[str, Record], race: Race) -> tuple[float, float, float, bool]:
        """The gain is the money itself. Its interval also allows for what is left in store."""
        held, ours = self.held_out, self.best_method or ""
        totals = pd.concat([held.episodes, held.baseline_episodes], axis=1)[held.compared]
        ahead = -self.job.model.sign * (totals[ours] - totals[rival]).to_numpy()
        if np.isnan(ahead).any():
            return np.nan, np.nan, np.nan, False
        pair = (Record(*(part[held.compared] for part in later[name])) for name in (ours, rival))
        found = lead_of(next(pair), next(pair), race.table.linked, race.confidence)
        low, high = np.minimum(found["low"], ahead.mean()), np.maximum(found["high"], ahead.mean())
        error = held.errors[ours] + held.errors.get(rival, 0.0) + _RESOLUTION * abs(held.means[ours])
        clear = bool((low > 0 or high < 0) and abs(ahead.mean()) > error)
        return self._scale * ahead.mean() + 0.0, self._scale * low, self._scale * high, clear

    def _lost_to(self) -> str | None:
        """A simple rule that did better than the choice on the held-out rows, by more than the solvers' error."""
        rule, ours = self.held_out.best_baseline, self.result(self.choice)
        if rule is None or rule == self.choice:
            return None
        behind = self.job.model.sign * (ours - self.result(rule))
        return rule if np.isnan(ours) or behind > self.job.model.accuracy * abs(ours) else None

    def _decision(self) -> str:
        if self.best_method is None:
            return f"Keep to the simple rule {self.choice!r}: there was no time to try a method against it."
        if self.is_rule:
            return f"Keep to the simple rule {self.choice!r}: on the earlier rows, no method clearly beat it."
        if self._lost_to():
            return f"The earlier rows favour {self.choice}, but the later ones do not bear it out."
        return f"Use {self.choice}."

    def _money(self) -> str:
        dates, schedule, result = self.job.history.index, self.job.schedule, self.result(self.choice)
        span = between(dates[schedule.starts[0]], dates[self.job.spans()[1][-1] - 1])
        rows, finished = f"On the held-out rows, {span},", self.held_out.compared
        if np.isnan(result):
            return f"{rows} it failed."
        each = "" if schedule.carried else f" in an average episode of {schedule.stages:,} stages"
        beside = self.held_out.yardsticks(self.choice, self._scale)
        part = (
            ""
            if finished.all()
            else f" These figures are for the {finished.sum()} of {len(finished)} episodes in which no method failed."
        )
        return (
            f"{rows} it {'earned' if self.job.model.sign < 0 else 'cost'} {amount(result)}{each}. {beside}".strip()
            + part
        )

    def _cautions(self, race: Race) -> list[str]:
        failed = [name for name in race.candidates if name in race.failed and race.candidates[name].tier == RULE]
        lines = [f"The rule {name!r} {race.outcomes[name]}" for name in failed if name != MYOPIC]
        if rule := self._lost_to():
            lines.insert(
                0,
                f"The simple rule {rule!r} did better there, with {amount(self.result(rule))}: this history gives no "
                f"good reason to prefer {self.choice} to it.",
            )
        return lines

    def _sureness(self, race: Race) -> tuple[bool, list[str]]:
        """Whether the choice is clear, and how sure it is: against the rules, and against the nearest rival."""
        rivals = [name for name in race.ranked(self.choice) if name != self.choice]
        close = [name for name in rivals if name not in race.beaten]
        rules = [name for name in rivals if race.candidates[name].tier == RULE]
        level = f"at {race.confidence:.0%} confidence"
        if not close:
            return bool(rivals), [
                f"On the earlier rows it was clearly ahead of every other candidate, {level}."
            ] * bool(rivals)
        if ahead := [name for name in close if race.outcomes[name] == AHEAD_LATER]:
            return False, [
                f"This choice is not certain: {ahead[0]} was ahead on the rows that were used for choosing. It lost "
                "that lead when the first window of rows, which otherwise serves only for training, was played too."
            ]
        unsure = [repr(name) for name in close if name in rules]
        if self.is_rule or unsure:
            who = listed(unsure) if unsure else close[0]
            return False, [
                f"This choice is not certain: on the earlier rows, chance could explain its difference from {who}."
            ]
        beaten = f"On the earlier rows it was clearly ahead of every simple rule, {level}. " * bool(rules)
        return False, [f"{beaten}The earlier rows do not show clearly whether it is better than {close[0]}."]

    def _comparisons(self, race: Race) -> list[str]:
        who = f"the leading method, {self.best_method}," if self.is_rule else "it"
        lines = []
        for source, row in self.gains.dropna(subset="gain").iterrows():
            size = f"{amount(abs(row.gain))} {'better' if row.gain > 0 else 'worse'} than"
            sure = "." if row.clear else ", which chance could explain."
            if abs(row.gain) <= _RESOLUTION * abs(self.result(self.best_method or "")):
                size, sure = "the same as", "."
            if source != "rule":
                subject = self.best_method if self.is_rule else "it"
                change = "which ignores the recent past" if source == "process" else "which differs only in the method"
                doubt = "" if sure == "." else " Chance could explain that."
                lines.append(f"On the held-out rows {subject} did {size} {row.against}, {change}.{doubt}")
            elif self.is_rule or not self._lost_to():
                lines.append(f"On the held-out rows {who} did {size} the best simple rule there, {row.against!r}{sure}")
        return lines + self._without_memory(race)

    def _without_memory(self, race: Race) -> list[str]:
        """Why the leading method has no memory, if some candidates had."""
        tried = [name for name in race.outcomes if race.candidates[name].tier == MEMORY]
        if not tried or not self.best_method or race.candidates[self.best_method].tier == MEMORY:
            return []
        if all(race.outcomes[name] == NOT_PLAYED for name in tried):
            return [
                "No process with memory was tried, since in the earlier rows the noise does not depend on its past."
            ]
        if not (played := [name for name in race.ranked(self.choice) if name in tried]):
            return ["Every candidate that uses the recent past failed or was too slow, so its worth is not known."]
        if race.lead(played[0], self.best_method)["mean"] > 0:
            return [f"{played[0]}, which uses the recent past, led on the earlier rows, but by too little to rely on."]
        return [f"Using the recent past did not help on the earlier rows. {played[0]} came nearest."]

    def summary(self) -> dict[str, Any]:
        """The choice, its share, the tables and the settings in JSON's types, as `--json` prints them."""
        return {
            "choice": self.choice,
            "is_rule": self.is_rule,
            "is_clear": self.is_clear,
            "share_of_foresight": None if np.isnan(self.share_of_foresight) else self.share_of_foresight,
            "share_basis": self.share_basis,
            "findings": self.findings,
            "gains": records(self.gains.reset_index()),
            "held_out": records(self.held_out.overview()),
        } | super().summary()

    def sections(self) -> list[Section]:
        """The tables as they are printed, each with its title and what its columns mean."""
        held, word = self.held_out, "reward" if self.job.model.sign < 0 else "cost"
        names = sorted(held.means, key=lambda name: name != self.choice)
        rows = [(name, self.result(name), held.shares[name]) for name in names]
        rows.append((FORESIGHT, self._scale * held.foresight, 1.0 if held.shares.notna().any() else np.nan))
        what = "the total of one continuous run" if self.job.schedule.carried else "that of an average episode"
        unplayed = len(self.job.history) - int(self.job.spans()[1][-1])
        judged = Section(
            "Judged on the held-out rows",
            pd.DataFrame(rows, columns=["candidate", word, "share"]),
            [
                f"These late rows of the history had no part in the choice. The {word} is {what}."
                + f" The last {unplayed:,} row(s) fill no whole episode, and were not played." * bool(unplayed),
                share_key(self.share_basis),
            ],
            first_failures(self.failures, "episode"),
            [*spelt_out(self.table["candidate"]), *rules_key(names)],
        )
        episode = f"episode of {stages:,} rows" if (stages := self.job.schedule.stages) > 1 else "row"
        chosen = Section(
            "Chosen on the earlier rows",
            self.table[["candidate", "shortfall"]].assign(outcome=self._brief_outcomes),
            [
                f"The shortfall is how far a candidate was behind the choice in an average {episode}, so "
                "it is negative for one that was ahead.",
                "A candidate is a simple rule, or a method plus a process. The process says how the noise depends on "
                "its past.",
            ],
            self._reasons,
        )
        return [judged, chosen]


def _briefly(race: Race, name: str) -> str:
    """A candidate's outcome in the few words that fit a table."""
    outcome = race.outcomes[name]
    if name in race.failed:
        return "too slow" if name in race.too_slow else "failed (see below)"
    if name not in race.records:
        return "not tried"
    if (played := len(race.records[name].gains)) < race.table.choosing:
        return f"dropped after {played:,} episodes"
    return _BRIEFLY.get(outcome, outcome)


def _failure(race: Race, name: str) -> str:
    outcome = race.outcomes[name]
    return f"{name} was {outcome}." if name in race.too_slow else f"{name} {outcome}"


def _hurried(race: Race, choice: str) -> list[str]:
    """Sentences on the candidates for which there was too little time."""
    coarse = [name for name, settled in race.solvers.items() if settled.coarse and name not in race.failed]
    lines = []
    if choice in coarse:
        settled = race.solvers[coarse.pop(coarse.index(choice))]
        loss = "" if np.isnan(settled.error) else f" A finer solver may do {settled.error:.1%} better."
        lines.append(f"To save time, the choice was judged with {settled}, and its policy uses the same.{loss}")
    if coarse:
        lines.append(f"To save time, {listed(coarse)} had a coarser solver than the accuracy asks for.")
    if slow := [name for name in race.outcomes if name in race.too_slow]:
        lines.append(f"{listed(slow)} would have taken too long, and {'were' if slow[1:] else 'was'} left out.")
    return lines + ["If you name a solver with solver= or --solver, it is used however long it takes."] * bool(lines)
