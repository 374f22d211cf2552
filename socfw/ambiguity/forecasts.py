"""The data behind a forecast, on which ties between decisions are settled."""

from collections.abc import Sequence

import numpy as np

from ..noise.distributions import Discrete, map_shared
from .base import Belief
from .moves import weighs_moves


def is_forecast(belief: Belief) -> bool:
    """Whether one atom stands for data that vary."""
    values = belief.data.values
    return len(belief.atoms) == 1 and bool((values != values[0]).any())


def has_forecasts(beliefs: Sequence[Belief]) -> bool:
    return any(map(is_forecast, beliefs)) and not weighs_moves(beliefs)


def on_data(beliefs: Sequence[Belief], most: int) -> list[Belief]:
    """The beliefs, with each forecast replaced by its data, in about `most` outcomes or fewer."""
    return map_shared(lambda b: Belief.fixed(thinned(b.data, most), b.data) if is_forecast(b) else b, beliefs)


def thinned(data: Discrete, most: int) -> Discrete:
    """One outcome for each run of equal probability. Each noise's extremes are kept, since a tie may turn on them."""
    data = data.merged
    values, chances = data.values, data.probabilities
    if len(values) <= most:
        return data
    runs = ((np.cumsum(chances) - chances / 2) * most).astype(int)
    extremes = np.unique([values.argmin(axis=0), values.argmax(axis=0)])[:most]
    runs[extremes] = -1 - np.arange(len(extremes))
    kept, weights = [], []
    for run in np.unique(runs):
        rows = np.flatnonzero(runs == run)
        # The runs are in the order of the first noise. The nearest to their centre would lose the others' spread.
        centre = np.average(values[rows, 0], weights=chances[rows])
        kept.append(rows[np.abs(values[rows, 0] - centre).argmin()])
        weights.append(chances[rows].sum())
    return data.like(values[kept], np.array(weights))
