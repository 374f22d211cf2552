"""Paired differences, and what may be concluded from them."""

import html
import itertools
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..arrays import Array
from ..errors import warn
from ..model.problem import Problem
from ..writing import write_atomically
from .sections import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Solvers stop at about this relative error, so a smaller difference is no evidence of anything.
_RESOLUTION = 2e-6
# A series' standard error, and the degrees of freedom behind it.
Spread = Callable[[Array], tuple[float, float]]


def independent(values: Array) -> tuple[float, float]:
    count = len(values)
    return (float(values.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan), count - 1


def overlapping(reach: int) -> Spread:
    """For a series in which each value shares data with the next `reach`.

    The long-run variance is the mean square of the series' slowest cosine components, as many as
    half the number of stretches that share nothing. They are close to independent normals, so the
    mean has a t distribution with that many degrees of freedom.
    """

    def spread(values: Array) -> tuple[float, float]:
        count = len(values)
        terms = min(count - 1, count // (reach + 1) // 2 + (count >= reach + 2), 12)
        if terms < 1:
            return np.nan, 0
        waves = np.cos(np.pi * np.outer(np.arange(1, terms + 1), np.arange(count) + 0.5) / count)
        return float(np.sqrt(2 * np.mean((waves @ values) ** 2)) / count), terms

    return spread


def interval(values: Array, spread: Spread, confidence: float) -> dict[str, float]:
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else np.nan
    stderr, freedom = spread(values)
    half = float(stdtrit(freedom, (1 + confidence) / 2)) * stderr if freedom > 0 else np.nan
    return {"mean": mean, "stderr": stderr, "low": mean - half, "high": mean + half}


def paired(
    outcomes: dict[str, Array], sign: float, spread: Spread, confidence: float, errors: Mapping[str, float]
) -> list[dict[str, Any]]:
    """For each pair, first minus second. A winner needs an interval clear of zero, and a lead above both `errors`."""
    rows = []
    for first, second in itertools.combinations(outcomes, 2):
        a, b = outcomes[first], outcomes[second]
        found = interval(a - b, spread, confidence)
        least = _RESOLUTION * np.nan_to_num(np.abs(a)).mean()
        higher = first if found["low"] > least else second if found["high"] < -least else None
        higher = higher if abs(found["mean"]) > errors[first] + errors[second] else None
        winner = higher if sign < 0 or higher is None else second if higher == first else first
        rows.append({"first": first, "second": second, "difference": found.pop("mean"), **found, "winner": winner})
    return rows


def unbeaten(names: Iterable[str], pairs: list[dict[str, Any]]) -> list[str]:
    beaten = {row[side] for row in pairs for side in ("first", "second") if row["winner"] not in (None, row[side])}
    return [name for name in names if name not in beaten]


def outright(names: list[str], pairs: list[dict[str, Any]]) -> str | None:
    """The method that beats every other, if one does."""
    return next((n for n in names if pairs and sum(row["winner"] == n for row in pairs) == len(names) - 1), None)


def listed(items: Iterable[Any]) -> str:
    *rest, last = map(str, items)
    return f"{', '.join(rest)} and {last}" if rest else last


def tally_warnings(notes: Iterable[dict[str, str]], unit: str) -> list[str]:
    """Each kind of warning once, with how many runs met it."""
    notes = list(notes)
    first = {kind: message for note in reversed(notes) for kind, message in note.items()}
    messages = [
        f"In {sum(kind in n for n in notes):,} of {len(notes):,} {unit}: {m}" for kind, m in sorted(first.items())
    ]
    for kind, message in zip(sorted(first), messages):
        warn(kind, message)
    return messages


def as_text(value: Any) -> Any:
    """Keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return "'" + value if risky else value


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, with None for NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


class Comparison:
    """What a study and a backtest share.

    Attributes:
        verdict: The finding, in a sentence.
        findings: The verdict and what was earned, as the sentences that are printed.
        errors: Each method's numerical error, from the fits that were checked.
        warnings: Each kind of warning once, with how many runs met it.
        settings: What it was run with.
    """

    problem: Problem
    table: pd.DataFrame
    differences: pd.DataFrame
    failures: pd.DataFrame
    errors: dict[str, float]
    verdict: str
    findings: list[str]
    settings: dict[str, Any]
    warnings: list[str]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the comparison on `ax`, or on new axes, and return them."""
        from ..report.plots import plot_comparison

        return plot_comparison(self, ax=ax)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page to `path`."""
        from ..report.page import write_report

        write_report(self, path)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `table` to `path`, with names kept from running as spreadsheet formulas."""
        write_atomically(path, self.table.map(as_text).rename(columns=as_text).to_csv(index=False).encode())

    def summary(self) -> dict[str, Any]:
        """The verdict, tables and settings in JSON's types, as `--json` prints them."""
        tables = {name: records(getattr(self, name)) for name in ("table", "differences", "failures")}
        return {
            "verdict": self.verdict,
            **tables,
            "errors": self.errors,
            "warnings": self.warnings,
            "settings": self.settings,
        }

    def sections(self) -> list[Section]:
        """The tables as they are printed, each with its title and what its columns mean."""
        return [Section("Results", self.table)]

    def head_to_head(self) -> list[Section]:
        """`differences` as they are printed. There is no table if only one method was run."""
        if not len(pairs := self.differences):
            return []
        shown = pairs.assign(
            methods=pairs["first"] + " minus " + pairs["second"], winner=pairs["winner"].fillna("none")
        )
        names = [name for name in ("methods", "n_samples", "difference", "low", "high", "winner") if name in shown]
        key = (
            f"Both methods met the same data. From low to high is the {self.settings['confidence']:.0%} interval of "
            "their difference. A winner is named only if that excludes zero, and the lead is more than the solvers' "
            "error."
        )
        return [Section("Head to head", shown[names], [key])]

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self.findings), *map(str, self.sections())])

    def _repr_html_(self) -> str:
        findings = "".join(f"<p>{html.escape(line)}</p>" for line in self.findings)
        return findings + "".join(section.in_a_notebook() for section in self.sections())


def first_failures(failures: pd.DataFrame, unit: str) -> list[str]:
    """For each method that failed, how often, and its first reason."""
    return [
        f"{name} failed in {len(rows):,} {unit}{'s' * (len(rows) > 1)}. The first reason: {rows['error'].iloc[0]}"
        for name, rows in failures.groupby("method", sort=False)
    ]
