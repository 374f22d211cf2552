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
POINTS, REGIMES, OUTCOMES, YEARS = 40, 7, 5, 4


def data(folder: str) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """The inflows to fit and to play, and the demand by day from 1 January."""
    inflows = pd.read_csv(Path(folder, "inflow-daily.csv"), index_col=0, parse_dates=True)["inflow"]
    demand = np.roll(np.loadtxt(Path(folder, "demand.txt"))[:365], -92)
    return inflows["1955-10":"1995-09"], inflows["1995-10":"2016-09"], demand


def days_of(inflows: pd.Series) -> np.ndarray:
    dates = pd.DatetimeIndex(inflows.index)
    return np.asarray(dates.day_of_year - 1 - (dates.is_leap_year & (dates.day_of_year > 59)))


def _averages(ratios: np.ndarray, start: float = 1.0) -> np.ndarray:
    """The slow average before each day, and after the last."""
    return pd.Series(np.r_[start, ratios]).ewm(alpha=WEIGHT, adjust=False).mean().to_numpy()


def _fit(inflows: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each day's usual inflow, smoothed over a month; the slow averages; and how much of them the next day keeps."""
    means = np.convolve(np.tile(np.bincount(days, inflows) / np.bincount(days), 3), np.ones(31) / 31, "same")[365:730]
    averages = _averages(ratios := inflows / means[days])
    return means, averages, min(float(np.polyfit(averages[:-1], ratios, 1)[0]), 0.95)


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
            inflows, days = history.values[:, 0], history.seasons
            self.means, averages, self.slope = _fit(inflows, days)
            # Ratios that average one keep the paths as dry as the history.
            ratios = inflows / (self.means[days] * (1 + self.slope * (averages[:-1] - 1)))
            centres = np.bincount(days, ratios) / np.bincount(days)
            self.innovations = [socfw.Discrete(ratios[days == day] / centres[day]) for day in range(365)]

        def noise(self, memory: Any, innovation: Any, season: int) -> Any:
            return self.means[season] * (1 + self.slope * (memory - 1)) * innovation

        def innovation(self, memory: Any, noise: Any, season: int) -> Any:
            return noise / (self.means[season] * (1 + self.slope * (memory - 1)))

        def remember(self, memory: Any, noise: Any, season: int) -> Any:
            return memory + WEIGHT * (noise / self.means[season] - memory)

    return Wetness()


def ours(folder: str, points: int | None = None) -> Callable[[int], list[float]]:
    """The mean squared shortage over the played years. With no `points`, on default options."""
    import socfw

    fitted, played, demand = data(folder)
    problem, history = lake(demand), pd.concat([fitted, played])

    def work(_: int) -> list[float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the objective is mostly rare floods, and misses the accuracy
            solver = socfw.Grid(points=points) if points else None
            solution = socfw.solve(problem, wetness().fit(fitted), socfw.SDP(), solver)
            methods = {"SDP": solution.controller}
            result = socfw.backtest(problem, methods, history, window=len(fitted), stages=len(played))
        releases = result.decisions.query("method == 'SDP'")["release"].to_numpy()
        return [float(np.mean(np.maximum(demand[days_of(played)] - releases, 0) ** 2))]

    return work


@njit(cache=True, fastmath=True)
def _best(ahead: np.ndarray, level: float, outlet: float, inflow: float, demand: float) -> tuple[float, float]:
    """The cost and the release: the demand, less what the water is worth, or all that is safe if it is a burden."""
    step, water = CAPACITY / (POINTS - 1), level + inflow
    least = max(water - CAPACITY, 0.0)
    most = max(min(outlet, water), least)
    best, chosen = np.inf, least
    k = min(int((water - min(max(demand, least), most)) / step), POINTS - 2)
    slope = (ahead[k + 1] - ahead[k]) / step
    for wanted in (demand + min(slope, 0.0) / 2, SAFE if slope > 0 else demand):
        release = min(max(wanted, least), most)
        k = min(int((water - release) / step), POINTS - 2)
        cost = ahead[k] + ((water - release) / step - k) * (ahead[k + 1] - ahead[k])
        cost += max(demand - release, 0.0) ** 2 + FLOOD_COST * max(release - SAFE, 0.0)
        if cost < best:
            best, chosen = cost, release
    return best, chosen


@njit(cache=True, fastmath=True)
def _train(inflows: np.ndarray, moves: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """The discounted cost that follows each day, by regime and level."""
    levels, following = np.linspace(0, CAPACITY, POINTS), np.zeros((365, REGIMES, POINTS))
    outlets, costs = np.interp(levels, LEVELS, OUTLET), np.zeros((REGIMES, POINTS))
    for turn in range(365 * YEARS - 1, -1, -1):
        day = turn % 365
        following[day] = DISCOUNT * (moves @ costs)
        for regime in range(REGIMES):
            for k in range(POINTS):
                total = 0.0
                for inflow in inflows[day, regime]:
                    total += _best(following[day, regime], levels[k], outlets[k], inflow, demand[day])[0]
                costs[regime, k] = total / OUTCOMES
    return following


@njit(cache=True)
def _play(following: np.ndarray, days: np.ndarray, regimes: np.ndarray, seen: np.ndarray, demand: np.ndarray) -> float:
    level, total = INITIAL, 0.0
    for t in range(len(seen)):
        outlet = np.interp(level, LEVELS, OUTLET)
        release = _best(following[days[t], regimes[t]], level, outlet, seen[t], demand[days[t]])[1]
        level, total = level + seen[t] - release, total + max(demand[days[t]] - release, 0.0) ** 2
    return total / len(seen)


def by_hand(folder: str) -> Callable[[int], list[float]]:
    """Seven regimes of the slow average, five inflows in each, and a fixed grid with no check of its error."""
    fitted, played, demand = data(folder)
    past, seen, days, later = fitted.to_numpy(), played.to_numpy(), days_of(fitted), days_of(played)

    def work(_: int) -> list[float]:
        means, averages = _fit(past, days)[:2]
        edges = np.quantile(averages, np.arange(1, REGIMES) / REGIMES)
        regimes, ratios, moves = edges.searchsorted(averages), past / means[days], np.zeros((REGIMES, REGIMES))
        np.add.at(moves, (regimes[:-1], regimes[1:]), 1)
        shares = [np.array_split(np.sort(ratios[regimes[1:] == k]), OUTCOMES) for k in range(REGIMES)]
        inflows = means[:, None, None] * np.array([[part.mean() for part in parts] for parts in shares])
        following = _train(inflows, moves / moves.sum(axis=1, keepdims=True), demand)
        now = edges.searchsorted(_averages(seen / means[later], averages[-1])[1:])
        return [_play(following, later, now, seen, demand)]

    return work
