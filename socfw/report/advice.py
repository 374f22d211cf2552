"""A result in a planner's terms."""

from typing import Any

import numpy as np

from ..evaluation.studies.study import Study


def advice(result: Any) -> list[str]:
    model, lines = result.job.model, []
    if isinstance(result, Study):
        lines.append("Find the number of samples that you have in the table, and use the method that wins there.")
        lines.append("Where no method wins, prefer the one with the better quantile: it has the milder bad case.")
    else:
        table, dates = result.table.set_index("method"), result.job.history.index
        best, bound = (model.sign * table["mean"].iloc[:-1]).idxmin(), table["mean"].iloc[-1]
        period = f"The history runs from {dates[0]} to {dates[-1]}".replace(" 00:00:00", "")
        lines.append(f"{period}, with values from {result.job.rows.min():.4g} to {result.job.rows.max():.4g}.")
        if result.winner:
            lines.append(f"Use {best}: its lead is larger than chance explains.")
        elif len(table) > 2:
            lines.append(
                f"{best} did best, but chance could explain that: this history gives no reason to switch to it."
            )
        if np.isfinite(bound) and bound:
            lines.append(
                f"No method could have improved on {best} by more than {table['regret'][best] / abs(bound):.2%}."
            )
        if 0 < model.discount < 1:
            lines.append(
                f"One stage is one row of the history. The discount of {model.discount:g} a stage halves an amount "
                f"in {np.log(0.5) / np.log(model.discount):,.0f} rows; if that is not your time scale, set the "
                "discount and run again."
            )
    if model.sign > 0 and (result.table["mean"] < 0).all():
        lines.append("The objective is a cost, so a negative figure is a gain.")
    lines.append(
        "To keep a policy, run socfw solve on the data to train on, with --method and --save FILE. "
        "Then socfw decide FILE name=value ... gives each day's decision."
    )
    return lines
