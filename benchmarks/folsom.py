"""Folsom Lake, daily: fit on 1955-10 to 1995-09, play to 2016-09, and take the mean squared shortage."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba import njit

CAPACITY, INITIAL, DISCOUNT, SPAN = 975.0, 458.6, 0.999, 60
LEVELS, OUTLET = np.array([[90, 100, 400, 600, 975], [0, 69.4, 79.3, 228.1, 257.9]])
SAFE, FLOOD_COST, WEIGHT = 257.9, 1000.0, 2 / (SPAN + 1)
POINTS, REGIMES, OUTCOMES, RELEASES, YEARS = 40, 7, 5, 12, 4


def data(folder: str) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """The inflows to fit and to play, without 29 February, and the demand by day from 1 January."""
    inflows = pd.read_csv(Path(folder, "inflow-daily.csv"), index_col=0, parse_dates=True)["inflow"]
    demand = np.roll(np.loadtxt(Path(folder, "demand.txt"))[:365], -92)
    return inflows["1955-10":"1995-09"], inflows["1995-10":"2016-09"], demand


def seasonal_means(inflows: pd.Series) -> np.ndarray:
    """By day of a year of 365, smoothed over a month."""
    means = inflows.groupby(days_of(inflows)).mean().to_numpy()
    return np.convolve(np.tile(means, 3), np.ones(31) / 31, "same")[365:730]


def days_of(inflows: pd.Series) -> np.ndarray:
    dates = pd.DatetimeIndex(inflows.index)
    return np.asarray(dates.day_of_year - 1 - (dates.is_leap_year & (dates.day_of_year > 59)))


def lake(demand: np.ndarray) -> Any:
    import socfw
    from socfw import math

    slopes = np.diff(np.r_[0, np.diff(OUTLET) / np.diff(LEVELS)])

    class Lake(socfw.Problem):
        discount, horizon, noises = DISCOUNT, socfw.Periodic(365), ("inflow",)
        states = {"level": socfw.State(0, CAPACITY, initial=INITIAL)}
        controls = {"release": socfw.Control(0, None)}

        def bounds(self, s: Any) -> Any:
            outlet = sum(slope * math.maximum(s.level - knot, 0) for knot, slope in zip(LEVELS, slopes))
            return {"release": (0, math.maximum(outlet, s.level + s.inflow - CAPACITY))}

        def transition(self, s: Any) -> Any:
            return {"level": s.level + s.inflow - s.release}

        def objective(self, s: Any) -> Any:
            return math.maximum(demand[s.node] - s.release, 0) ** 2 + FLOOD_COST * math.maximum(s.release - SAFE, 0)

    return Lake()


def wetness() -> Any:
    """A process that remembers a slow average of the inflow, as a share of the season's usual one."""
    import socfw

    class Wetness(socfw.Process):
        season, memory = "day_of_year", socfw.State(0, None, initial=1)

        def estimate(self, history: Any) -> None:
            means = np.bincount(history.seasons, history.values[:, 0]) / np.bincount(history.seasons)
            self.means = np.convolve(np.tile(means, 3), np.ones(31) / 31, "same")[365:730]

        def noise(self, memory: Any, innovation: Any, season: int) -> Any:
            return self.means[season] * memory * innovation

        def innovation(self, memory: Any, noise: Any, season: int) -> Any:
            return noise / (self.means[season] * memory)

        def remember(self, memory: Any, noise: Any, season: int) -> Any:
            return memory + WEIGHT * (noise / self.means[season] - memory)

    return Wetness()
