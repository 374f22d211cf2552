"""The battery on German prices from July 2025: in the day-ahead auction, and hour by hour.

In the auction it is empty at each midnight, and fixes all 24 hours before their prices are known. Figures are shares of
perfect foresight.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numba import njit
from scipy.optimize import linprog
from scipy.sparse import diags, eye, hstack, vstack

from .battery import CAPACITY, CHARGES, EFFICIENCY, POWER, _best, _reward

START, REFIT_DAYS, PENALTY = "2025-07-01", 7, 100.0  # the last two were chosen on the rows before the start


def hourly(path: str) -> pd.DataFrame:
    import socfw

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return socfw.read_samples(path, 3)


def daily(path: str) -> pd.DataFrame:
    """A column for each hour. An hour that a clock change skips is like the last, and a repeated one is the mean."""
    prices = hourly(path).iloc[:, 0]
    days = prices.groupby([prices.index.normalize(), prices.index.hour]).mean().unstack().ffill(axis=1)
    return days.rename(columns="price[{}]".format)


def foresight(prices: np.ndarray) -> float:
    """The most that the battery can earn from empty, as a linear program in what is bought, sold and held."""
    one, before = eye(len(prices)), diags([1.0], [-1], shape=(len(prices),) * 2)
    flows = hstack([EFFICIENCY * one, -one / EFFICIENCY, before - one])
    bounds = [(0, POWER)] * (2 * len(prices)) + [(0, CAPACITY)] * len(prices)
    shared, limits = vstack([hstack([one, one, 0 * one])]), np.full(len(prices), POWER)
    return -linprog(np.r_[prices, -prices, 0 * prices], shared, limits, flows, 0 * prices, bounds).fun


def auction(path: str, start: str = START, end: str | None = None) -> Callable[[int], list[float]]:
    import socfw

    class Auction(socfw.Problem):
        sense, discount, states, noises = "max", 0.99, {}, {"price": 24}
        controls = {name: socfw.Control(0, [POWER] * 24, before_noise=True) for name in ("buy", "sell")}

        def constraints(self, s: Any) -> list[Any]:
            rules, charge = [s.buy + s.sell <= POWER], 0
            for hour in range(24):
                charge = charge + EFFICIENCY * s.buy[hour] - s.sell[hour] / EFFICIENCY
                rules += [charge >= 0, charge <= CAPACITY]
            return rules

        def transition(self, s: Any) -> dict[str, Any]:
            return {}

        def objective(self, s: Any) -> Any:
            return sum(s.price[hour] * (s.sell[hour] - s.buy[hour]) for hour in range(24))

    days = daily(path)[:end]
    first, methods = int((days.index < start).sum()), {"MPC": (socfw.MPC(), socfw.Regression())}
    options: Any = {"window": first, "stages": len(days) - first, "refit": "growing", "refit_every": REFIT_DAYS}
    best = sum(map(foresight, days.to_numpy()[first:]))
    return lambda _: [socfw.backtest(Auction(), methods, days, **options).decisions_of("MPC")["objective"].sum() / best]


def advised(path: str) -> Callable[[int], list[Any]]:
    """`advise` holds out the last third of the rows, which begins within a day of the start."""
    import problems
    import socfw

    history = hourly(path)

    def work(_: int) -> list[Any]:
        advice = socfw.advise(problems.Battery(), history)
        return [advice.share_of_foresight, advice.choice]

    return work


def _ridge(table: np.ndarray, targets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    means, spreads = table.mean(axis=0), table.std(axis=0) + 1e-9
    scaled = (table - means) / spreads
    slopes = np.linalg.solve(scaled.T @ scaled + PENALTY * np.eye(len(means)), scaled.T @ targets)
    return lambda rows: (rows - means) / spreads @ slopes + targets.mean(axis=0)


@njit(cache=True)
def _values(prices: np.ndarray) -> np.ndarray:
    """The value after each hour, by the charge that is left."""
    after = np.zeros((len(prices), CHARGES))
    for hour in range(len(prices) - 1, 0, -1):
        for k in range(CHARGES):
            after[hour - 1, k] = _best(after[hour], k * CAPACITY / (CHARGES - 1), prices[hour])[0]
    return after


@njit(cache=True)
def _bid(forecast: np.ndarray, prices: np.ndarray) -> float:
    after, charge, total = _values(forecast), 0.0, 0.0
    for hour in range(24):
        level = _best(after[hour], charge, forecast[hour])[1]
        total, charge = total + _reward(level - charge, prices[hour]), level
    return total


def auction_by_hand(path: str, start: str = START, end: str | None = None) -> Callable[[int], list[float]]:
    """Ridge from yesterday, a week ago, the last fortnight's mean and the weekday."""
    days = daily(path)[:end]
    first, prices = int((days.index < start).sum()), days.to_numpy()
    best = sum(map(foresight, prices[first:]))

    def work(_: int) -> list[float]:
        parts = days.shift(1), days.shift(7), days.rolling(14).mean().shift(1), np.eye(7)[days.index.weekday]
        table, total = np.hstack(parts), 0.0
        for day in range(first, len(days), REFIT_DAYS):
            forecasts = _ridge(table[14:day], prices[14:day])(table[day : day + REFIT_DAYS])
            total += sum(map(_bid, forecasts, prices[day:]))
        return [total / best]

    return work


def hourly_by_hand(path: str) -> Callable[[int], list[float]]:
    """For each hour of the day, such a ridge forecast of the next 24 hours, and the best plan on it."""
    history = hourly(path).iloc[:, 0]
    first, prices, index = int((history.index < START).sum()), history.to_numpy(), history.index
    best = foresight(prices[first:])

    def work(_: int) -> list[float]:
        days = np.lib.stride_tricks.sliding_window_view(np.r_[np.full(23, np.nan), prices, np.full(24, np.nan)], 24)
        usual = np.mean([np.roll(days, 24 * back, axis=0) for back in range(14)], axis=0)
        table = np.hstack([part[: len(prices)] for part in (days, np.roll(days, 144, axis=0), usual)])
        table, paths = np.hstack([table, np.eye(7)[index.weekday]]), np.empty((len(prices), 24))
        for start in range(first, len(prices), 24 * REFIT_DAYS):
            for hour in range(24):
                rows = np.flatnonzero(index.hour == hour)
                past, coming = rows[(rows >= 360) & (rows < start - 24)], rows[rows >= start][: REFIT_DAYS + 1]
                paths[coming] = _ridge(table[past], days[past + 24])(table[coming])
        charge, total = 0.0, 0.0
        for row in range(first, len(prices)):
            level = _best(_values(np.r_[prices[row], paths[row]])[0], charge, prices[row])[1]
            total, charge = total + _reward(level - charge, prices[row]), level
        return [total / best]

    return work
