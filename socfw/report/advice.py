"""A result in a planner's terms."""

from typing import Any

import numpy as np

from ..solvers.base import Solution
from ..studies.advice import Advice
from ..studies.backtest_result import Backtest
from ..studies.compare_result import Study
from ..studies.sections import amount, between
from .styles import objective_word


def advice(result: Any) -> list[str]:
    """For a backtest and for advice, the first line is the decision and the second the money."""
    model = result.job.model
    if isinstance(result, Study):
        lines = [
            "Find the number of samples that you have in the table, and use the method that wins there.",
            "Where no method wins, prefer the one with the better quantile, because its bad case is milder.",
        ]
    elif isinstance(result, Advice):
        lines = [*result.findings, *_context(result)]
    else:
        lines = [_decision(result), _money(result), *_room(result), *_context(result)]
    means = (result.held_out if isinstance(result, Advice) else result).table["mean"]
    if model.sign > 0 and (means < 0).all():
        lines.append("The objective is a cost, so a negative figure is a gain.")
    if not isinstance(result, Advice):
        lines.append(
            "To keep a policy, run “socfw solve” on your data, with --method and --save FILE. "
            "Then “socfw decide FILE”, with the present states, gives each decision."
        )
    return lines


def prediction(solution: Solution) -> str:
    span = "for each stage, in the long run" if solution.model.base.average else "in all, from the initial state"
    method, word = repr(solution.method).removesuffix("()"), objective_word(solution.problem)
    return f"{method} predicts a {word} of {amount(solution.objective)} {span}."


def leader(result: Backtest) -> str:
    """The method or baseline with the best mean."""
    return result.baseline_wins or result.best or ""


def _decision(result: Backtest) -> str:
    best, rule = result.best or "", result.best_baseline
    if result.dissent:
        return f"The simple rule {rule!r} won the episodes. {result.dissent}"
    if result.baseline_wins:
        return f"Keep to the simple rule {rule!r}: it did better than every method."
    if rule and result.against(best, rule)["winner"] != best:
        return f"No method clearly beat the simple rule {rule!r}, so this history gives no reason to switch from it."
    if len(result.table) > 2 and not result.winner:
        return f"{best} did best, but chance could explain its lead over the other methods."
    if len(result.table) == 2 and not rule:
        return f"Only {best} was run, so there is nothing to choose."
    return f"Use {best}: its lead is larger than chance explains."


def _money(result: Backtest) -> str:
    name, verb = leader(result), "earned" if result.job.model.sign < 0 else "cost"
    who, stages = repr(name) if result.baseline_wins else name, result.job.schedule.stages
    own = f"In an average episode of {stages:,} stages, {who} {verb} {amount(result.means[name])}."
    return f"{own} {result.yardsticks(name)}".strip()


def _room(result: Backtest) -> list[str]:
    name = leader(result)
    mean = result.means[name]
    room = max(result.job.model.sign * (mean - result.foresight), 0.0)
    if not np.isfinite(result.foresight):
        return []
    share = f", or {room / abs(mean):.1%} of its own result" if mean * result.foresight > 0 else ""
    return [f"No method could have improved on {name} by more than {amount(room)}{share}."]


def _context(result: Backtest | Advice) -> list[str]:
    model, dates, rows = result.job.model, result.job.history.index, result.job.rows.history.values
    period = f"The history runs from {between(dates[0], dates[-1])}"
    lines = [f"{period}, with values from {rows.min():.4g} to {rows.max():.4g}."]
    if 0 < model.discount < 1:
        lines.append(
            f"One stage is one row of the history. The discount of {model.discount:g} a stage halves an amount in "
            f"{np.log(0.5) / np.log(model.discount):,.0f} rows. If that is not your time scale, change the "
            "problem's discount or give --yearly-rate, and run it again."
        )
    return lines
