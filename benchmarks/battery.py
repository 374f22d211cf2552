"""The battery on German hourly prices: weekly episodes, each trained on the 720 hours before it."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

WINDOW, WEEK, WEEKS = 720, 168, 100
DISCOUNT, CAPACITY, POWER, EFFICIENCY = 0.9999, 4.0, 1.0, 0.95
CHARGES, DEVIATIONS, INNOVATIONS, DAYS = 41, 61, 15, 4  # four days of backward steps settle the decisions


def prices(path: str) -> Any:
    import socfw

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return socfw.read_samples(path, 3).iloc[: WINDOW + WEEKS * WEEK]


def backtest(history: Any, methods: dict[str, Any]) -> Any:
    import socfw

    from .models import Battery

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some weeks' spikes lie beyond all that their training saw
        return socfw.backtest(Battery(), methods, history, window=WINDOW, stages=WEEK, step=WEEK, refit_every=WEEK)


def ours(path: str, method: str) -> Callable[[int], list[float]]:
    """The mean reward of an episode, and that of perfect foresight."""
    import socfw

    history, methods = prices(path), {method: (getattr(socfw, method)(), socfw.Autoregression(season="hour"))}
    return lambda _: backtest(history, methods).table["mean"].tolist()


@njit(cache=True)
def _best(ahead: np.ndarray, charge: float, price: float) -> tuple[float, float]:
    """The value and the next charge: an end of what one hour can reach, no change, or a knot between."""
    step = CAPACITY / (CHARGES - 1)
    low, high = max(charge - POWER / EFFICIENCY, 0.0), min(charge + POWER * EFFICIENCY, CAPACITY)
    best, chosen = -np.inf, charge
    for level in (charge, low, high):
        k = min(int(level / step), CHARGES - 2)
        value = ahead[k] + (level / step - k) * (ahead[k + 1] - ahead[k]) + _reward(level - charge, price)
        if value > best:
            best, chosen = value, level
    for k in range(int(low / step) + 1, min(int(high / step), CHARGES - 1) + 1):
        value = ahead[k] + _reward(k * step - charge, price)
        if value > best:
            best, chosen = value, k * step
    return best, chosen


@njit(cache=True)
def _reward(change: float, price: float) -> float:
    return -price * change * (1 / EFFICIENCY if change > 0 else EFFICIENCY)


@njit(cache=True)
def _read(table: np.ndarray, knots: np.ndarray, deviation: float, weight: float, out: np.ndarray) -> None:
    place = min(max((deviation - knots[0]) / (knots[1] - knots[0]), 0.0), DEVIATIONS - 1.000001)
    k, share = int(place), place - int(place)
    for level in range(CHARGES):
        out[level] += weight * ((1 - share) * table[k, level] + share * table[k + 1, level])


@njit(cache=True)
def _train(means: np.ndarray, slope: float, innovations: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The discounted value that follows each hour, by its deviation and the charge left."""
    following, after = np.zeros((24, DEVIATIONS, CHARGES)), np.zeros((DEVIATIONS, CHARGES))
    for turn in range(24 * DAYS - 1, -1, -1):
        hour = turn % 24
        following[hour] = 0.0
        for k in range(DEVIATIONS):
            for innovation in innovations[(hour + 1) % 24]:
                _read(after, knots, slope * knots[k] + innovation, DISCOUNT / INNOVATIONS, following[hour, k])
        for k in range(DEVIATIONS):
            for charge in range(CHARGES):
                after[k, charge] = _best(following[hour, k], charge * CAPACITY / (CHARGES - 1), means[hour] + knots[k])[
                    0
                ]
    return following


@njit(cache=True)
def _play(following: np.ndarray, means: np.ndarray, knots: np.ndarray, hours: np.ndarray, seen: np.ndarray) -> float:
    charge, total = 0.0, 0.0
    for t in range(len(seen)):
        ahead = np.zeros(CHARGES)
        _read(following[hours[t]], knots, seen[t] - means[hours[t]], 1.0, ahead)
        level = _best(ahead, charge, seen[t])[1]
        total, charge = total + DISCOUNT**t * _reward(level - charge, seen[t]), level
    return total


def by_hand(path: str) -> Callable[[int], list[float]]:
    """A programme for this one model: hourly means, one coefficient, and a fixed grid with no check of its error."""
    history = prices(path)
    values, hours = history.to_numpy()[:, 0], history.index.hour.to_numpy()

    def week(start: int) -> float:
        past, at = values[start - WINDOW : start], hours[start - WINDOW : start]
        means = np.bincount(at, past) / np.bincount(at)
        deviations = past - means[at]
        slope = deviations[1:] @ deviations[:-1] / (deviations[:-1] @ deviations[:-1])
        left, shares = deviations[1:] - slope * deviations[:-1], (np.arange(INNOVATIONS) + 0.5) / INNOVATIONS
        innovations = np.array([np.quantile(left[at[1:] == hour], shares) for hour in range(24)])
        knots = 4 * deviations.std() * np.linspace(-1, 1, DEVIATIONS)
        following = _train(means, slope, innovations, knots)
        return _play(following, means, knots, hours[start : start + WEEK], values[start : start + WEEK])

    return lambda _: [float(np.mean([week(WINDOW + k * WEEK) for k in range(WEEKS)]))]
