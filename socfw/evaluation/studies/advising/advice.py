"""The result of `advise`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....arrays import Array
from ....errors import warn
from ....solvers.base import Solution
from ....solvers.rules import MYOPIC
from ..outcomes import Backtest
from ..ranking import Comparison, records
from .candidates import MEMORY, RULE
from .race import Race, lead_of

_RESOLUTION = 1e-5  # of a result: a smaller gain is a search's rounding


class Finalists(NamedTuple):
    """`method` is the choice, or if that is a rule, the best that is none. The others differ from it in one thing."""

    choice: str
    method: str
    without_memory: str | None
    other_method: str | None


def amount(value: float) -> str:
    return f"{value + 0.0:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:,.4g}"


class Advice(Comparison):
    """The result of `advise`.

    Attributes:
        choice: The name of the method and process, or of the simple rule, that the earlier rows favour.
        is_rule: Whether it is a simple rule, because nothing clearly beat one.
        share_of_foresight: Its share on the held-out rows. NaN if it failed there, or there is no bound.
        share_basis: What that is a share of. For costs or mixed signs it is measured from the best baseline.
        table: For each candidate, the `episodes` that it played in the choosing, its mean `shortfall` from the
            choice in those, and the `outcome`; and for the finalists the `held_out` result and `share`.
        gains: What the choice gained on the held-out rows, with an interval: over the best "rule", from its
            "process", against the same method with no memory, and from its "method", against another on that
            process. If the choice is a rule, they are those of the best method.
        solution: The choice, trained on the latest rows.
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
        moves: dict[str, Array],
        solution: Solution,
        instead: str,
    ) -> None:
        self.held_out, self.solution, self.problem, self.job = held_out, solution, held_out.problem, held_out.job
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
        rivals = {"rule": held_out.best_baseline, "process": finalists.without_memory, "method": finalists.other_method}
        self.gains = pd.DataFrame(
            [(source, rival, *self._gain(rival, moves, race)) for source, rival in rivals.items() if rival],
            columns=["source", "against", "gain", "low", "high", "clear"],
        ).set_index("source")
        cautions = self._cautions(race) + [instead] * bool(instead)
        self.findings = [self._decision(), self._money(), *cautions, *self._comparisons(race)]
        self.verdict = " ".join(self.findings[:2])
        for message in cautions:
            warn(message, message)
        self.warnings += cautions

    def _row(self, race: Race, name: str) -> dict[str, Any]:
        played = name in race.gains and name not in race.failed
        return {
            "candidate": name,
            "held_out": self.result(name),
            "share": self.held_out.shares.get(name, np.nan),
            "episodes": int(np.isfinite(race.gains.get(name, [])).sum()),
            "shortfall": race.lead(self.choice, name)["mean"] + 0.0 if played else np.nan,
            "outcome": race.outcomes[name],
        }

    def result(self, name: str) -> float:
        """A finalist's objective on the held-out rows: a continuous run's total, or the mean of an episode."""
        return self._scale * self.held_out.means.get(name, np.nan)

    def _gain(self, rival: str, moves: dict[str, Array], race: Race) -> tuple[float, float, float, bool]:
        """The gain is the money itself. Its interval also allows for what is left in store."""
        held, ours = self.held_out, self.best_method
        totals = pd.concat([held.episodes, held.baseline_episodes], axis=1)[held.compared]
        ahead = -self.job.model.sign * (totals[ours] - totals[rival]).to_numpy()
        if np.isnan(ahead).any():
            return np.nan, np.nan, np.nan, False
        found = lead_of(ahead, (moves[ours] - moves[rival])[held.compared], race.table.linked, race.confidence)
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
        if self.is_rule:
            return f"Keep to the simple rule {self.choice!r}: on the earlier rows, no method clearly beat it."
        if self._lost_to():
            return f"The earlier rows favour {self.choice}, but the later ones do not bear it out."
        return f"Use {self.choice}."

    def _money(self) -> str:
        dates, schedule, result = self.job.history.index, self.job.schedule, self.result(self.choice)
        span = f"{dates[schedule.starts[0]]} to {dates[schedule.starts[-1] + schedule.stages - 1]}"
        rows, finished = f"On the held-out rows, {span.replace(' 00:00:00', '')},", self.held_out.compared
        if np.isnan(result):
            return f"{rows} it failed."
        each = "" if schedule.carried else f" in a mean episode of {schedule.stages:,} stages"
        # From the best baseline, that baseline's own share is nothing, which is not worth saying.
        share = f", {self.share_of_foresight:.1%} {self.share_basis}" if np.nan_to_num(self.share_of_foresight) else ""
        part = (
            ""
            if finished.all()
            else f" That is for the {finished.sum()} of {len(finished)} episodes in which no finalist failed."
        )
        return f"{rows} it {'earned' if self.job.model.sign < 0 else 'cost'} {amount(result)}{each}{share}.{part}"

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

    def _comparisons(self, race: Race) -> list[str]:
        who, lines = f"The best method, {self.best_method}," if self.is_rule else "It", []
        for source, row in self.gains.dropna(subset="gain").iterrows():
            size = f"{amount(abs(row.gain))} {'better' if row.gain > 0 else 'worse'} than"
            sure = "." if row.clear else ", which chance could explain."
            if abs(row.gain) <= _RESOLUTION * abs(self.result(self.best_method)):
                size, sure = "the same as", "."
            if source != "rule":
                lines.append(f"From the {source}: {size} {row.against}{sure}")
            elif self.is_rule or not self._lost_to():
                lines.append(f"{who} did {size} the best simple rule there, {row.against!r}{sure}")
        if "process" not in self.gains.index and any(pair.tier == MEMORY for pair in race.candidates.values()):
            lines.append("From the process: nothing, since memory brought no clear gain on the earlier rows.")
        return lines

    def summary(self) -> dict[str, Any]:
        """The choice, its share, the tables and the settings in JSON's types, as `--json` prints them."""
        return {
            "choice": self.choice,
            "is_rule": self.is_rule,
            "share_of_foresight": None if np.isnan(self.share_of_foresight) else self.share_of_foresight,
            "share_basis": self.share_basis,
            "findings": self.findings,
            "gains": records(self.gains.reset_index()),
            "held_out": records(self.held_out.overview()),
        } | super().summary()

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.6g}".format, na_rep="-")
        return "\n".join([table, "", *self.findings])
