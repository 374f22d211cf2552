"""The Wasserstein maximiser, through its one-dimensional dual.

At a price for distance, each sample moves whole to its best atom. The optimum mixes two such plans,
one over budget and one within it, that are both best at one price. Each round sets the price at
which the two tie, finds the best plan at that price, and puts it in place of the one on its side of the
budget. It ends when that plan is no better than they are.

Invariant: the plan `within` spends at most the radius, and at each pricing the plan `over` spends more.
A plan gives each sample's atom; `home` is the plan that moves nothing.
"""

import numpy as np

from ..arrays import Array
from ..jit import kernel

_NO_BETTER = 1e-13  # a plan that gains less than this share of the values' spread gains only rounding


@kernel
def _respond(values: Array, price: float, home: Array, distances: Array, line: Array, best: Array, plan: Array) -> None:
    """Fill `plan` with each sample's best atom at this price. `line` holds the atoms if they are scalars."""
    if not len(line):
        for i in range(len(home)):
            choice, gain = home[i], values[home[i]]
            for j in range(len(values)):
                if values[j] - price * distances[i, j] > gain:
                    choice, gain = j, values[j] - price * distances[i, j]
            plan[i] = choice
        return
    # On a line, one pass each way finds every atom's best destination.
    choice, gain = 0, -np.inf
    for j in range(len(line)):
        if values[j] + price * (line[j] - line[0]) >= gain:
            choice, gain = j, values[j] + price * (line[j] - line[0])
        best[j] = choice
    gain = -np.inf
    for j in range(len(line) - 1, -1, -1):
        if values[j] - price * (line[j] - line[0]) >= gain:
            choice, gain = j, values[j] - price * (line[j] - line[0])
        if gain + price * (line[j] - line[0]) > values[best[j]] - price * (line[j] - line[best[j]]):
            best[j] = choice
    for i in range(len(home)):
        plan[i] = best[home[i]]


@kernel
def _totals(values: Array, nominal: Array, distances: Array, plan: Array) -> tuple[float, float]:
    gain = spent = 0.0
    for i in range(len(plan)):
        gain += nominal[i] * values[plan[i]]
        spent += nominal[i] * distances[i, plan[i]]
    return gain, spent


@kernel
def maximise(
    values: Array, out: Array, nominal: Array, home: Array, distances: Array, line: Array, radius: float
) -> None:
    over, within, trial = home.copy(), home.copy(), home.copy()
    best, shifted = np.empty(values.shape[1], np.int64), np.empty(values.shape[1])
    for row in range(len(values)):
        top = values[row].argmax()
        spread = 0.0
        for j in range(len(shifted)):
            shifted[j] = values[row, j] - values[row, top]
            spread = max(spread, -shifted[j])
        gain_over, spent_over = _totals(shifted, nominal, distances, over)
        gain_within, spent_within = _totals(shifted, nominal, distances, within)
        share = np.nan
        for _ in range(100 + 10 * len(shifted)):
            if spent_over <= radius or gain_over <= gain_within:
                over.fill(top)
                gain_over, spent_over = _totals(shifted, nominal, distances, over)
                if spent_over <= radius:
                    share = 1.0
                    break
            price = (gain_over - gain_within) / (spent_over - spent_within)
            _respond(shifted, price, home, distances, line, best, trial)
            gain, spent = _totals(shifted, nominal, distances, trial)
            if gain - gain_within - price * (spent - spent_within) <= _NO_BETTER * spread:
                share = (radius - spent_within) / (spent_over - spent_within)
                break
            if spent > radius:
                over, trial, gain_over, spent_over = trial, over, gain, spent
            else:
                within, trial, gain_within, spent_within = trial, within, gain, spent
        for i in range(len(home)):
            out[row, over[i]] += share * nominal[i]
            out[row, within[i]] += (1 - share) * nominal[i]
