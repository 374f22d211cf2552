"""A result in a planner's terms."""

from typing import Any

import numpy as np

from ..studies.advice import Advice, amount
from ..studies.backtest_result import Backtest
from ..studies.compare_result import Study


def advice(result: Any) -> list[str]:
    """For a backtest and for advice, the first line is the decision and the second the money."""
    model = result.job.model
    if isinstance(result, Study):
        lines = [
            "Find the number of samples that you have in the table, and use the method that wins there.",
            "Where no method wins, prefer the one with the better quantile: it has the milder bad case.",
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
            "To keep a policy, run socfw solve on the data to train on, with --method and --save FILE. "
            "Then socfw decide FILE name=value ... gives each day's decision."
        )
    return lines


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
    # From the best baseline, that baseline's own share is nothing, which is not worth saying.
    share = result.shares[name]
    words = f", {share:.1%} {result.share_basis}" if share and np.isfinite(share) else ""
    return (
        f"{name} {verb} {amount(result.means[name])} in a mean episode of {result.job.schedule.stages:,} stages{words}."
    )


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
    period = f"The history runs from {dates[0]} to {dates[-1]}".replace(" 00:00:00", "")
    lines = [f"{period}, with values from {rows.min():.4g} to {rows.max():.4g}."]
    if 0 < model.discount < 1:
        lines.append(
            f"One stage is one row of the history. The discount of {model.discount:g} a stage halves an amount in "
            f"{np.log(0.5) / np.log(model.discount):,.0f} rows; if that is not your time scale, set it, or give "
            "--yearly-rate, and run again."
        )
    return lines
