"""The result of `backtest`."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..control.controller import Controller
from ..errors import SocfwError, collect_warnings, suggest, warn
from ..evaluation.simulate import free_name
from ..model.extras import extras
from ..model.variables import HIDDEN
from ..progress import working
from ..solvers.rules import MYOPIC
from .ranking import (
    Comparison,
    first_failures,
    interval,
    listed,
    outright,
    overlapping,
    paired,
    records,
    tally_warnings,
    unbeaten,
)
from .sections import Section, amount, spelt_out
from .stocks import is_used_up
from .walk_forward import Walk

FORESIGHT = "perfect foresight"
OF_FORESIGHT, OF_DISTANCE = "of perfect foresight", "of the distance from the best baseline to perfect foresight"
_SOLVER_SLACK = 1e-5  # a method may seem to beat foresight by this share


class Shares(NamedTuple):
    by_name: dict[str, float]
    basis: str


def shares(means: dict[str, float], baselines: list[str], foresight: float, sign: float) -> Shares:
    """A ratio means something only between rewards that are all positive."""
    known = [mean for mean in means.values() if not np.isnan(mean)]
    if sign < 0 and foresight > 0 and min(known, default=0.0) >= 0:
        return Shares({name: mean / foresight for name, mean in means.items()}, OF_FORESIGHT)
    best = sign * min((sign * means[name] for name in baselines if not np.isnan(means[name])), default=np.nan)
    distance = foresight - best if abs(foresight - best) > _SOLVER_SLACK * abs(foresight) else np.nan
    return Shares({name: (mean - best) / distance + 0.0 for name, mean in means.items()}, OF_DISTANCE)


def share_key(basis: str) -> str:
    """What the column `share` means."""
    if basis == OF_FORESIGHT:
        return "The share is the result divided by that of perfect foresight."
    return "The share is 0% for the best simple rule, 100% for perfect foresight, and negative if the rule did better."


def rules_key(names: Iterable[str]) -> list[str]:
    """What the rows that are no methods mean."""
    myopic = ["The myopic rule does what is best for each stage alone."] * (MYOPIC in names)
    return [*myopic, "Perfect foresight knows the future, so no real policy can beat it."]


class Backtest(Comparison):
    """The result of `backtest`.

    Attributes:
        table: Each method's mean discounted objective for an episode, its interval, and its `regret`,
            with its own interval, against perfect foresight, which has the last row. If some episodes
            failed, all are judged on the episodes that every method finished.
        baselines: The same for the myopic policy and the problem's `baseline_rules`.
        shares: Each method's and baseline's share of foresight.
        share_basis: What that is a share of. For costs or mixed signs it is measured from the best baseline.
        episodes: The totals, by start.
        decisions: Every stage played.
        differences: The paired intervals.
        winner: The method that beats every other, or None.
        best: The method with the best mean.
        controllers: What each method and baseline played, by name, ready to `decide` on later rows.
        baseline_wins: The best baseline, if its mean is better than every method's; else None.

    Example:
        >>> import problems, socfw
        >>> result = socfw.backtest(problems.ROSP(), {"MPC": socfw.MPC()}, [1.0, 3.0] * 6, window=4, stages=2)
        >>> list(result.table)
        ['method', 'mean', 'stderr', 'low', 'high', 'regret', 'regret_low', 'regret_high', 'failures']
        >>> result.baselines["method"].tolist(), result.share_basis
        (['myopic'], 'of perfect foresight')
    """

    def __init__(
        self, job: Walk, blocks: list[dict[str, Any]], played: dict[str, list[dict[str, Any]]],
        settings: dict[str, Any], linked: int,
    ) -> None:  # fmt: skip
        """`played` has each baseline's part of each block. An episode's result depends on the next `linked`."""
        rules = {name: np.concatenate([part["totals"] for part in parts]) for name, parts in played.items()}
        self._logs = {name: [log for part in parts for log in part["logs"]] for name, parts in played.items()}
        model, schedule, dates = job.model, job.schedule, job.history.index
        self.job, self.problem, self.settings = job, model.problem, settings
        names, confidence, starts = list(blocks[0]["methods"]), settings["confidence"], np.array(schedule.starts)
        totals = {name: np.concatenate([block["methods"][name]["totals"] for block in blocks]) for name in names}
        bounds = np.concatenate([block["bounds"] for block in blocks])
        index = pd.Index(dates[starts], name="start")
        self.episodes, self.baseline_episodes = (
            pd.DataFrame({**totals, FORESIGHT: bounds}, index=index),
            pd.DataFrame(rules, index=index),
        )
        self._collect(names, blocks, starts)
        if len(self.failures) == len(starts) * len(names):
            raise SocfwError(f"Every episode failed. The first: {self.failures['error'][0]}")
        finished = [~np.isnan(values) for values in totals.values() if not np.isnan(values).all()]
        #: The episodes that every method finished, leaving aside any that finished none.
        self.compared = np.all(finished, axis=0)
        if not self.compared.any():
            raise SocfwError(f"No episode was finished by every method. The first failure: {self.failures['error'][0]}")
        self._exact, self._spread = all(block["exact"] for block in blocks), overlapping(linked)
        self.table = pd.DataFrame(
            self._row(name, values, bounds) for name, values in {**totals, FORESIGHT: bounds}.items()
        )
        # A baseline that fails where the methods do not has no mean on the same episodes.
        whole = {name: v if not np.isnan(v[self.compared]).any() else np.nan * v for name, v in rules.items()}
        self.baselines = pd.DataFrame(
            [self._row(name, v, bounds) | {"failures": int(np.isnan(rules[name]).sum())} for name, v in whole.items()],
            columns=self.table.columns,
        )
        # A solver's error is that of a whole horizon, of which an episode is a part.
        errors = {name: job.controllers[name].trainer.relative_error for name in names}
        self.errors = {name: errors[name] * float(np.nan_to_num(np.abs(totals[name])).mean()) for name in names}
        self._totals = {name: values[self.compared] for name, values in (totals | whole).items()}
        pairs = paired({name: self._totals[name] for name in names}, model.sign, self._spread, confidence, self.errors)
        self.winner = outright(names, pairs)
        self.differences = pd.DataFrame(
            pairs, columns=["first", "second", "difference", "stderr", "low", "high", "winner"]
        )
        self.means = {name: float(values.mean()) for name, values in self._totals.items()}
        self.foresight = float(self.table["mean"].iloc[-1])
        found = shares(self.means, list(rules), self.foresight, model.sign)
        self.shares, self.share_basis = pd.Series(found.by_name, dtype=float), found.basis
        self.best, self.best_baseline = (self._best(group) for group in (names, list(rules)))
        lead = self.best_baseline and model.sign * (self.means[self.best or ""] - self.means[self.best_baseline])
        self.baseline_wins = (
            self.best_baseline if lead and lead > _SOLVER_SLACK * abs(self.means[self.best or ""]) else None
        )
        self.dissent = self._dissent()
        self.verdict = " ".join([*self._sentences(names, pairs), self.dissent]).strip()
        self.findings = [self.verdict]
        self.warnings = tally_warnings((note for block in blocks for note in block["warnings"]), "fits")
        for message in self._cautions(totals, bounds):
            warn(message, message)
            self.warnings.append(message)

    @cached_property
    def controllers(self) -> dict[str, Controller]:
        return {name: self.job.controller(name).for_use(self.job.rows.history) for name in self.means}

    def _row(self, name: str, values: Array, bounds: Array) -> dict[str, Any]:
        confidence, kept = self.settings["confidence"], self.compared
        regret = interval(self.job.model.sign * (values - bounds)[kept], self._spread, confidence)
        # Nothing beats foresight, so an interval that reaches below zero is only an approximation's.
        low = 0.0 if regret["low"] < 0 else regret["low"] + 0.0
        return {
            "method": name,
            **interval(values[kept], self._spread, confidence),
            "regret": regret["mean"] + 0.0,
            "regret_low": low,
            "regret_high": regret["high"] + 0.0,
            "failures": int(np.isnan(values).sum()),
        }

    def _best(self, names: list[str]) -> str | None:
        known = [name for name in names if not np.isnan(self.means[name])]
        return min(known, key=lambda name: self.job.model.sign * self.means[name], default=None)

    def against(self, first: str, second: str) -> dict[str, Any]:
        """The paired interval of two methods or baselines, as a row of `differences`."""
        errors, pair = (
            dict.fromkeys(self._totals, 0.0) | self.errors,
            {name: self._totals[name] for name in (first, second)},
        )
        return paired(pair, self.job.model.sign, self._spread, self.settings["confidence"], errors)[0]

    def _cautions(self, totals: dict[str, Array], bounds: Array) -> list[str]:
        sign, found = self.job.model.sign, []
        if self.job.schedule.carried:  # foresight bounds only the whole run
            totals, bounds = {name: v.sum(keepdims=True) for name, v in totals.items()}, bounds.sum(keepdims=True)
        slack = {name: _SOLVER_SLACK * (np.nan_to_num(np.abs(v)).mean() + np.abs(bounds)) for name, v in totals.items()}
        if not self._exact:
            found.append("The perfect-foresight bound was computed on a grid, so it is approximate.")
        elif any((sign * (bounds - values) > slack[name]).any() for name, values in totals.items()):
            found.append(
                "A method beat perfect foresight, which should be impossible. Check that the problem's fit() and "
                "observe() do not change what a row of the history pays."
            )
        if len(self.failures):
            found.append(
                f"{len(self.failures)} episodes failed, so the methods are compared on the {self.compared.sum()} that "
                f"all finished; result.failures lists them. The first: {self.failures['error'][0]}"
            )
        return found

    def _collect(self, names: list[str], blocks: list[dict[str, Any]], starts: Array) -> None:
        job, dates, failures, frames = self.job, self.job.history.index, [], []
        for name in names:
            done = 0
            for block in blocks:
                for episode, row, error in block["methods"][name]["errors"]:
                    refits = job.controllers[name].trainer.refits
                    samples = job.rows.history.values[refits.training(refits.fitted_at(row))].tolist()
                    failures.append((name, str(dates[starts[done + episode]]), str(dates[row]), error, samples))
                done += len(block["bounds"])
            frames.append(
                self._decisions(name, starts, [log for block in blocks for log in block["methods"][name]["logs"]])
            )
        self.decisions = pd.concat(frames, ignore_index=True)
        self.failures = pd.DataFrame(failures, columns=["method", "start", "date", "error", "samples"])

    def _decisions(self, name: str, starts: Array, logs: list[Any]) -> pd.DataFrame:
        model, dates = self.job.model, self.job.history.index
        labels = [
            *model.states.labels,
            *model.noises.labels,
            *model.controls.labels,
            *extras(model).labels,
            free_name("objective", model),
        ]
        begun = np.repeat(starts, [len(log) for log in logs])
        stage = np.concatenate([np.arange(len(log)) for log in logs])
        keys = {"method": name, "start": dates[begun], "date": dates[begun + stage], "stage": stage}
        values = np.reshape([line for log in logs for line in log], (-1, len(labels)))
        return pd.DataFrame(
            {free_name(k, model): v for k, v in keys.items()}
            | {k: v for k, v in zip(labels, values.T) if k not in HIDDEN}
        )

    def decisions_of(self, name: str) -> pd.DataFrame:
        """Every stage that one method or baseline played."""
        if name in self._logs:
            return self._decisions(name, np.array(self.job.schedule.starts), self._logs[name])
        if name not in self.means:
            raise SocfwError(f"There is no method or baseline {name!r}. {suggest(name, self.means)}")
        return self.decisions[self.decisions.iloc[:, 0] == name]

    @cached_property
    def _continuous(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        if not self.job.model.graph.cyclic:
            raise SocfwError("A finite horizon ends, so there is no continuous run. Read the episodes' results.")
        run = self.job.through((0, len(self.episodes))).rescheduled(carried=True)
        with collect_warnings(), working("Playing one continuous run"):  # the episodes have given the same warnings
            played = {name: run.play(name, (0, 1), []) for name in self.means}
            bound = run.bounds((0, 1))["bounds"][0]
        totals = {name: part["totals"][0] for name, part in played.items()}
        found = shares(totals, list(self._logs), bound, run.model.sign)
        errors = {name: part["errors"][0][2] for name, part in played.items() if part["errors"]}
        rows = [(name, total, found.by_name[name], errors.get(name)) for name, total in totals.items()]
        table = pd.DataFrame(
            [*rows, (FORESIGHT, bound, 1.0 if np.isfinite(bound) else np.nan, None)],
            columns=["method", "total", "share", "error"],
        )
        table.attrs["share_basis"] = found.basis
        frames = [self._decisions(name, np.array(run.schedule.starts), part["logs"]) for name, part in played.items()]
        return table, pd.concat(frames, ignore_index=True)

    @property
    def continuous(self) -> pd.DataFrame:
        """One run from the first episode's start to the last one's end, with the state carried through.

        It has each method's and baseline's undiscounted `total`, and its `share`. It is played when first read.
        """
        return self._continuous[0]

    @property
    def continuous_decisions(self) -> pd.DataFrame:
        """Every stage of `continuous`."""
        return self._continuous[1]

    def _dissent(self) -> str:
        """A sentence, if a baseline wins only because what is left at an episode's end has no value."""
        model, rule, best = self.job.model, self.baseline_wins, self.best
        if not rule or not best or not model.graph.cyclic or self.job.schedule.carried or model.endless:
            return ""
        played = self.decisions_of(best)
        first = played[played.iloc[:, 1] == played.iloc[0, 1]].iloc[:, 4:].to_numpy(float)
        if is_used_up(model, first):
            return ""
        totals = self.continuous.set_index("method")["total"]
        if not model.sign * (totals[best] - totals[rule]) < -_SOLVER_SLACK * abs(totals[rule]):
            return ""
        return (
            f"But in one continuous run, where what is stored keeps its value, {best} did better than {rule!r}: "
            f"{totals[best]:.5g} against {totals[rule]:.5g}. Go by that run, or use longer episodes."
        )

    def _sentences(self, names: list[str], pairs: list[dict[str, Any]]) -> list[str]:
        best, level = self.best or "", f"{self.settings['confidence']:.0%} confidence"
        if self.winner:
            finding = f"{best} did best, and beats {listed(n for n in names if n != best)} at {level}"
        elif not pairs:
            finding = f"only {best} was run"
        elif all(np.isnan(row["low"]) for row in pairs):
            finding = f"{best} did best, but the history is too short for an interval, so there is no winner"
        else:
            finding = f"there is no clear winner at {level}: {listed(unbeaten(names, pairs))} cannot be told apart"
        verb = "earned" if self.job.model.sign < 0 else "cost"
        lines = [
            f"Over {self.compared.sum():,} episodes of {self.job.schedule.stages:,} stages, {finding}.",
            f"On average, {best} {verb} {amount(self.means[best])} in an episode. {self.yardsticks(best)}".strip(),
        ]
        if rule := self.baseline_wins:
            sure = f"at {level}" if self.against(rule, best)["winner"] == rule else "though chance could explain that"
            lines.insert(0, f"The baseline {rule!r} beats every method, {sure}.")
        return lines

    def yardsticks(self, name: str, episodes: int = 1) -> str:
        """In sentences, what the best baseline and perfect foresight made in so many episodes, beside `name`."""
        verb, rule = "earned" if self.job.model.sign < 0 else "cost", self.best_baseline
        bound = amount(episodes * self.foresight) if np.isfinite(self.foresight) else None
        if rule in (None, name):
            money = f"Perfect foresight {verb} {bound}." if bound else ""
        else:
            money = f"The simple rule {rule!r} {verb} {amount(episodes * self.means[rule or ''])}"
            money += f", and perfect foresight {bound}." if bound else "."
        if self.share_basis != OF_FORESIGHT:  # a share of a distance says less than the three amounts do
            return money
        who = repr(name) if name in self.baseline_episodes else name
        return f"{money} So {who} reached {self.shares[name]:.1%} {OF_FORESIGHT}."

    def summary(self) -> dict[str, Any]:
        """As for any comparison, with the baselines and the shares."""
        return super().summary() | {
            "baselines": records(self.baselines),
            "baseline_wins": self.baseline_wins,
            "shares": {name: None if np.isnan(share) else share for name, share in self.shares.items()},
            "share_basis": self.share_basis,
        }

    def overview(self) -> pd.DataFrame:
        """The methods, the baselines and foresight in one table, with their shares."""
        table = pd.concat(
            [part for part in (self.table[:-1], self.baselines, self.table[-1:]) if len(part)], ignore_index=True
        )
        table.insert(2, "share", [*self.shares, 1.0 if self.shares.notna().any() else np.nan])
        return table

    def sections(self) -> list[Section]:
        """The tables as they are printed, each with its title and what its columns mean."""
        table, word = self.overview(), "reward" if self.job.model.sign < 0 else "cost"
        shown = ["method", "mean", "low", "high", "regret", "share", *["failures"] * bool(table["failures"].any())]
        key = [
            f"An episode is a run of {self.job.schedule.stages:,} rows of the history.",
            *["What is left in store at its end has no value."] * self.job.model.graph.cyclic,
            f"The mean is an episode's discounted {word}, and from low to high is its "
            f"{self.settings['confidence']:.0%} interval. Regret is how far it falls short of perfect foresight.",
            share_key(self.share_basis),
        ]
        names = [*spelt_out(self.means), *rules_key(self.means)]
        return [
            Section(f"The {word} in an episode", table[shown], key, first_failures(self.failures, "episode"), names)
        ]

    def in_one_run(self) -> list[Section]:
        """`continuous` as it is printed. A finite horizon has no such table."""
        if not self.job.model.graph.cyclic:
            return []
        run = self.continuous
        key = [
            "Here the state is carried from the first row to the last, and nothing is discounted.",
            share_key(run.attrs["share_basis"]),
        ]
        reasons = [f"{row.method} failed: {row.error}" for row in run.dropna(subset="error").itertuples()]
        return [Section("One continuous run", run[["method", "total", "share"]], key, reasons)]
