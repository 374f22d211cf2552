"""Among decisions that are equal on a forecast, finds the one that is best on the data.

Algorithm: a solver minimises the cost on the forecast with a share of the cost on the data mixed in, for ever
smaller shares. The first answer that loses nothing on the forecast is the one sought: any tied decision that was
better on the data would have beaten it.

Invariant: no decision is returned that loses more than the tolerance on the forecast.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array

# Below the last, the data's part of a cost is lost in a solver's rounding.
_SHARES = (1.0, 1e-2, 1e-4, 1e-6)


class Judged(NamedTuple):
    """Rows of decisions, with their costs on the forecast and on the data. An infeasible one costs infinity."""

    decisions: Array
    forecast: Array
    data: Array


def direction(count: int) -> Array:
    """Positive weights that sum to 1 and have no simple ratios, so that no line of ties is level in them."""
    weights = 1 + np.arange(1, count + 1) ** 0.5 * np.e % 1
    return weights / weights.sum()


def best_on_data(
    plain: Judged, mixed: Callable[[float, Array], Judged], tolerance: float, others: Sequence[Judged] = ()
) -> Array:
    """`plain` is best on the forecast. `mixed(share, rows)` solves those rows again. `others` may be tied with it."""
    decisions, costs, limit = plain.decisions.copy(), plain.data.copy(), plain.forecast + tolerance
    waiting = np.arange(len(decisions))
    for share in _SHARES:
        found = mixed(share, waiting)
        tied = found.forecast <= limit[waiting]
        decisions[waiting[tied]], costs[waiting[tied]] = found.decisions[tied], found.data[tied]
        if not len(waiting := waiting[~tied]):
            break
    for other in others:
        better = (other.forecast <= limit) & (other.data < costs - tolerance)
        decisions[better], costs[better] = other.decisions[better], other.data[better]
    return decisions
