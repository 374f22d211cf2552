"""The result of `compare`."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import warn
from .ranking import (
    Comparison,
    first_failures,
    independent,
    interval,
    listed,
    outright,
    paired,
    tally_warnings,
    unbeaten,
)
from .replications import Replications
from .sections import Section, amount, spelt_out

_PAIR_COLUMNS = ["n_samples", "first", "second", "difference", "stderr", "low", "high", "winner"]


class Study(Comparison):
    """The result of `compare`.

    Attributes:
        table: A row for each method and N, in the problem's own sense. `mean` and `stderr` are the
            out-of-sample objective over the sample sets, and `predicted` the mean of the method's own.
            `disappointment` is how much worse it did than that, and `regret` than `optimum`. The column
            `quantile` is the bad case: by default 5% of sample sets do worse. `failures` counts those left out.
        runs: Every replication. Its `stderr` is zero unless its value was simulated; that noise then
            widens `quantile` too.
        differences: The paired intervals.
        winners: At each N, the method that beats every other, or None.
        optimum: The value of the policy that knows the truth.
        failures: The failed runs, with their errors and samples.

    Example:
        >>> import problems, socfw
        >>> study = socfw.compare(problems.ROSP(), {"MPC": socfw.MPC()}, [1.0, 2.0], sample_sizes=[3], replications=4)
        >>> len(study.runs), list(study.table)[:4]
        (4, ['method', 'n_samples', 'mean', 'stderr'])
    """

    def __init__(
        self, job: Replications, runs: list[dict[str, Any]], optimum: float, quantile: float, settings: dict[str, Any]
    ) -> None:
        self.job, self.problem, self.optimum, self.settings = job, job.model.problem, optimum, settings
        self.runs = pd.DataFrame(runs, columns=["method", "n_samples", "replication", "value", "predicted"])
        self.runs["stderr"] = [run.get("stderr", np.nan) for run in runs]
        failed = [run for run in runs if "error" in run]
        self.failures = pd.DataFrame(failed, columns=["method", "n_samples", "replication", "error", "samples"])
        sign, names, confidence = job.model.sign, list(job.contenders), settings["confidence"]
        shape = (len(settings["sample_sizes"]), -1, len(names))
        values, predictions = (self.runs[column].to_numpy(float).reshape(shape) for column in ("value", "predicted"))
        rows, pairs, leaders = [], [], {}
        self.winners: dict[int, str | None] = {}
        for size, value, predicted in zip(settings["sample_sizes"], values, predictions):
            for k, name in enumerate(names):
                good = ~np.isnan(value[:, k])
                found = interval(value[:, k], independent, confidence)
                forecast = predicted[good, k].mean() if good.any() else np.nan
                rows.append(
                    {
                        "method": name,
                        "n_samples": size,
                        "mean": found["mean"],
                        "stderr": found["stderr"],
                        "predicted": forecast,
                        "disappointment": sign * (found["mean"] - forecast),
                        "quantile": -sign * np.quantile(-sign * value[good, k], quantile) if good.any() else np.nan,
                        "regret": sign * (found["mean"] - optimum),
                        "failures": int((~good).sum()),
                    }
                )
            errors = {name: job.calibrations[name, size].error for name in names}
            here = paired(dict(zip(names, value.T)), sign, independent, confidence, errors)
            pairs += [{"n_samples": size, **row} for row in here]
            self.winners[size], leaders[size] = outright(names, here), unbeaten(names, here)
        self.table, self.differences = pd.DataFrame(rows), pd.DataFrame(pairs, columns=_PAIR_COLUMNS)
        self.errors = {name: max(job.calibrations[name, size].error for size in self.winners) for name in names}
        self.verdict = self._verdict(names, leaders, confidence)
        self.findings = [self.verdict, *self._money()]
        self.warnings = tally_warnings((run["warnings"] for run in runs), "runs")
        if failed:
            self.warnings.append(
                f"{len(failed):,} of {len(runs):,} runs failed and are left out of the means; study.failures lists "
                f"them with their samples. The first: {failed[0]['error']}"
            )
            warn("failed", self.warnings[-1])

    def _verdict(self, names: list[str], leaders: dict[int, list[str]], confidence: float) -> str:
        def finding(size: int) -> str:
            if self.winners[size]:
                return f"{self.winners[size]} wins"
            some = 1 < len(leaders[size]) < len(names)
            return f"{listed(leaders[size])} share the lead" if some else "there is no clear winner"

        if len(names) == 1:
            return f"Only {names[0]} was run, so there is nothing to compare."
        sizes = {words: [size for size in leaders if finding(size) == words] for words in map(finding, leaders)}
        parts = [f"{words} with {listed(found)} samples" for words, found in sizes.items()]
        failed = f"; {len(self.failures):,} failed runs are left out" if len(self.failures) else ""
        return f"Out of sample, at {confidence:.0%} confidence, {'; '.join(parts)}{failed}."

    def _money(self) -> list[str]:
        word = "reward" if self.job.model.sign < 0 else "cost"
        rows = self.table[self.table["n_samples"] == (size := max(self.winners))].dropna(subset="mean")
        means = [f"{amount(mean)} for {name}" for name, mean in zip(rows["method"], rows["mean"])]
        lines = [f"With {size:,} samples, the mean {word} was {listed(means)}."] if means else []
        if np.isfinite(self.optimum):
            lines.append(f"A policy that knows the true distribution has a {word} of {amount(self.optimum)}.")
        return lines

    def sections(self) -> list[Section]:
        """The tables as they are printed, each with its title and what its columns mean."""
        word, rows = "reward" if self.job.model.sign < 0 else "cost", ["method", "n_samples"]
        achieved = [
            f"At each size, a method was trained on {self.settings['replications']:,} sets of samples, and judged on "
            f"the true distribution. The mean is its {word} over those sets, and stderr is that mean's standard error.",
            f"The quantile is a bad case: {self.settings['quantile']:.0%} of the sets did worse.",
            "Regret is how far the mean falls short of a policy that knows the true distribution.",
        ]
        expected = (
            f"Each method predicts its own {word} from its samples. Disappointment is how much worse it really did, "
            "so it is negative if the method did better than it predicted."
        )
        figures = ["mean", "stderr", "quantile", "regret", *["failures"] * bool(len(self.failures))]
        return [
            Section(
                "What each method achieved",
                self.table[rows + figures],
                achieved,
                first_failures(self.failures, "run"),
                spelt_out(self.table["method"]),
            ),
            Section("What each method expected", self.table[[*rows, "predicted", "disappointment"]], [expected]),
        ]
