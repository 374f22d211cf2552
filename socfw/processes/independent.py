"""Noise that remembers nothing."""

import numpy as np

from ..arrays import Array
from ..clock import Season, checked_season, season_count
from ..noise.distributions import Discrete
from .base import Process
from .history import History
from .pooling import with_neighbours
from .tables import by_season

_FEWEST_ROWS = 2  # one row would make a season certain


class Independent(Process):
    """Each stage's noise is a row of the history from the same season, whatever came before.

    Args:
        season: A name such as "half_hour", "hour", "weekday" or "month"; or a number of rows. A season
            with a single row borrows its neighbours'.

    Example:
        >>> import socfw
        >>> socfw.Independent(season=2).fit([1, 10, 3, 20]).innovations[1]
        Discrete([10.0, 20.0], [0.5, 0.5])
    """

    lags = 0

    def __init__(self, season: Season = None) -> None:
        self.season = checked_season(season)

    def estimate(self, history: History) -> None:
        groups = with_neighbours(history.seasons, season_count(self.season), _FEWEST_ROWS)
        self.innovations = [Discrete(history.values[rows]) for rows in groups]

    def noise(self, memory: Array, innovation: Array, season: int) -> Array:
        return innovation

    def innovation(self, memory: Array, noise: Array, season: int) -> Array:
        return noise

    def remember(self, memory: Array, noise: Array, season: int) -> Array:
        return memory

    def _means(self) -> Array:
        return np.array([given.discrete().mean for given in self.innovations])

    def residuals(self) -> tuple[Array, Array]:
        return self.history.values - self._means()[self.history.seasons], np.ones(len(self.history), dtype=bool)

    def expected(self, memory: Array, seasons: list[int]) -> Array:
        return self._means()[seasons]

    def describe(self) -> list[str]:
        spreads = np.array([given.discrete().values.std(axis=0) for given in self.innovations])
        return by_season(self.history, self.season, {"mean": self._means(), "spread": spreads})
