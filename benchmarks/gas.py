"""A gas cavern, daily for 341 days, under one price factor or three: the example in the README of cmdty/storage."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

DAYS = np.arange("2021-04-25", "2022-04-01", dtype="datetime64[D]")
CAPACITY, INITIAL, INJECTING, WITHDRAWING = 7000.0, 1500.0, 0.01, 0.025
LEVELS, MOST_OUT, MOST_IN = np.array([[0, 2000, 5000, 7000], [150, 200, 260, 275], [250, 175, 155, 132.0]])
MONTHLY = np.array([16.61, 15.68, 15.42, 15.31, 15.27, 15.13, 15.96, 17.22, 17.32, 17.66, 17.59, 16.81])
REVERSION, SPOT, LONG, SEASONAL, STEP = 91.0, 0.85, 0.3, 0.095, 1 / 365


def _discount(days: np.ndarray) -> np.ndarray:
    dates = np.array(["2021-04-25", "2021-06-01", "2021-08-01", "2021-12-01", "2022-04-01", "2022-12-01"], DAYS.dtype)
    ahead = (days - DAYS[0]).astype(float)
    rates = np.interp(ahead, (dates - DAYS[0]).astype(float), [0.005, 0.006, 0.0072, 0.0087, 0.0101, 0.0115])
    return np.exp(-rates * ahead * STEP)


MONTHS = DAYS.astype("datetime64[M]")
#: Gas is paid for 20 days after the month's end, and the cost of moving it on the day.
FORWARD = MONTHLY[(MONTHS - MONTHS[0]).astype(int)] * _discount((MONTHS + 1).astype(DAYS.dtype) + 19)
TODAY = _discount(DAYS)
DECAY = np.array([np.exp(-REVERSION * STEP), 1.0, 1.0])
SHOCKS = np.array([SPOT * np.sqrt((1 - DECAY[0] ** 2) / (2 * REVERSION)), np.sqrt(STEP), np.sqrt(STEP)])
_AHEAD = np.arange(len(DAYS))
#: Days by factors: each factor's weight in the logarithm of the price, and its variance.
LOADS = np.column_stack([1 + 0 * _AHEAD, LONG + 0 * _AHEAD, SEASONAL * np.cos(2 * np.pi * (_AHEAD + 83) / 365.25)])
VARIANCES = np.vstack([np.zeros(3), np.cumsum((SHOCKS * DECAY ** _AHEAD[:-1, None]) ** 2, axis=0)])
FIRST_SALE = float(np.interp(INITIAL, LEVELS, MOST_OUT))
#: By the number of factors, `by_hand` on fine grids: with 2,801 levels and 61 knots; and with 701 levels and
#: (41, 3, 21) knots, plus the 13 that one factor gains from there.
CONVERGED = {1: 77_340, 3: 78_385}


def cavern(factors: int) -> Any:
    """From the second day on, with the factors as the noise. The first day's price is known, and is the highest
    until November, so that day sells all that it can.
    """
    import socfw
    from socfw import math

    def between(level: Any, limits: np.ndarray) -> Any:
        slopes = np.diff(limits) / np.diff(LEVELS)
        bends = zip(LEVELS[1:-1], np.diff(slopes))
        return limits[0] + slopes[0] * level + sum(bend * math.maximum(level - knot, 0) for knot, bend in bends)

    class Cavern(socfw.Problem):
        sense, horizon, noises = "max", socfw.Finite(len(DAYS) - 1), {"factor": factors}
        states = {"level": socfw.State(0, CAPACITY, initial=INITIAL - FIRST_SALE)}
        controls = {"inject": socfw.Control(-MOST_OUT.max(), MOST_IN.max())}

        def bounds(self, s: Any) -> Any:
            return {"inject": (-between(s.level, MOST_OUT), between(s.level, MOST_IN))}

        def transition(self, s: Any) -> Any:
            return {"level": s.level + s.inject}

        def objective(self, s: Any) -> Any:
            day = s.node + 1
            loads = LOADS[day, :factors]
            price = FORWARD[day] * math.exp(math.dot(loads, s.factor) - loads**2 @ VARIANCES[day, :factors] / 2)
            gain = -price * s.inject - TODAY[day] * math.maximum(INJECTING * s.inject, -WITHDRAWING * s.inject)
            return gain + FIRST_SALE * (FORWARD[0] - WITHDRAWING) * (day == 1)

    return Cavern()


def process(factors: int) -> Any:
    from scipy import stats

    import socfw

    return socfw.Autoregression.given([DECAY[:factors]], [stats.norm(0, shock) for shock in SHOCKS[:factors]])


def ours(factors: int) -> Callable[[int], list[float]]:
    """The cavern's value and its error, on default options."""
    import socfw

    problem, prices = cavern(factors), process(factors)

    def work(_: int) -> list[float]:
        solution = socfw.solve(problem, prices)
        return [solution.objective, solution.error]

    return work


@njit(cache=True, fastmath=True)
def _decide(ahead: np.ndarray, prices: np.ndarray, fees: float, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Levels by prices. The best next level is a knot, or an end of what one day can reach."""
    count, best = len(ahead), ahead.copy()
    step = CAPACITY / (count - 1)
    for i in range(count):
        for end in (lows[i], highs[i]):
            k = min(int(end / step), count - 2)
            share, moved = end / step - k, end - i * step
            fee = fees * max(INJECTING * moved, -WITHDRAWING * moved)
            for j in range(len(prices)):
                value = ahead[k, j] + share * (ahead[k + 1, j] - ahead[k, j]) - prices[j] * moved - fee
                best[i, j] = max(best[i, j], value)
        for k in range(int(lows[i] / step) + 1, int(highs[i] / step) + 1):
            moved = (k - i) * step
            fee = fees * max(INJECTING * moved, -WITHDRAWING * moved)
            for j in range(len(prices)):
                best[i, j] = max(best[i, j], ahead[k, j] - prices[j] * moved - fee)
    return best


def _rouwenhorst(count: int) -> Callable[[float], np.ndarray]:
    """The table for a correlation. Its eigenvectors are the same for every one."""
    k = np.arange(count)
    one_flip = (np.diag(count - 1.0 - k[:-1], 1) + np.diag(1.0 * k[1:], -1)) / (count - 1)
    roots, vectors = np.linalg.eig(one_flip)
    vectors = vectors[:, np.argsort(-roots)]
    inverse = np.linalg.inv(vectors)
    return lambda correlation: (vectors * correlation**k) @ inverse


def by_hand(factors: int, levels: int = 141, counts: tuple[int, ...] = (21, 3, 3)) -> Callable[[int], list[float]]:
    """A fixed grid with no check of its error. The spot factor has its normal density on even knots, and the two that
    spread for ever have Rouwenhorst chains.
    """
    counts, grid = counts[:factors], np.linspace(0, CAPACITY, levels)
    lows = np.maximum(grid - np.interp(grid, LEVELS, MOST_OUT), 0)
    highs = np.minimum(grid + np.interp(grid, LEVELS, MOST_IN), CAPACITY)

    def work(_: int) -> list[float]:
        spreads, values = np.sqrt(VARIANCES), np.zeros((levels, np.prod(counts)))
        spots = np.linspace(-5, 5, counts[0]) * spreads[-1, 0]
        moves = np.exp(-(((spots - DECAY[0] * spots[:, None]) / SHOCKS[0]) ** 2) / 2)
        moves /= moves.sum(axis=1, keepdims=True)
        walks = [(k, _rouwenhorst(n), np.linspace(-1, 1, n) * np.sqrt(n - 1)) for k, n in enumerate(counts[1:], 1)]
        chances = [table(0.0)[0] for _, table, _ in walks]
        for day in range(len(DAYS) - 1, -1, -1):
            prices, tables = FORWARD[day] * np.exp(spots - VARIANCES[day, 0] / 2), [moves]
            for (k, table, nodes), weights in zip(walks, chances):
                ratios = np.exp(LOADS[day, k] * spreads[day, k] * nodes)
                prices = np.outer(prices, ratios / (weights @ ratios)).ravel()
                tables.append(table(spreads[day - 1, k] / spreads[day, k]) if day else moves)
            values, after = _decide(values, prices, TODAY[day], lows, highs), len(prices)
            for step, count in zip(tables, counts if day else ()):
                after //= count
                values = step @ values.reshape(-1, count, after) if after > 1 else values.reshape(-1, count) @ step.T
            values = values.reshape(levels, -1)
        return [float(np.interp(INITIAL, grid, values.reshape(levels, counts[0], -1)[:, counts[0] // 2, 0]))]

    return work
