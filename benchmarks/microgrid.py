"""A microgrid's battery, which is set each quarter hour before the net demand is seen, from published forecasts.

The first day trains, and the next seven are played. The score is 0 with no battery and 1 with perfect foresight.
"""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba import njit
from scipy.special import ndtr, ndtri

DAY, CAPACITY, POWER, EFFICIENCY, EXPORT = 96, 300.0, 18.75, 0.95, 0.07
NO_BATTERY, FORESIGHT = 3361.85, 3181.67
CHARGES, LEVELS = 65, 5


def read(folder: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    history = pd.read_csv(Path(folder, "history.csv"), index_col="time", parse_dates=True)
    return history, pd.read_csv(Path(folder, "forecasts.csv.gz"), parse_dates=["issue", "target"])


def score(cost: float) -> float:
    return (NO_BATTERY - cost) / (NO_BATTERY - FORESIGHT)


def microgrid(tariff: np.ndarray) -> Any:
    import socfw
    from socfw.math import maximum

    class Microgrid(socfw.Problem):
        horizon, discount, noises = socfw.Periodic(DAY), 0.99999, ("net",)
        states = {"energy": socfw.State(0, CAPACITY, initial=0)}
        controls = {name: socfw.Control(0, POWER, before_noise=True) for name in ("charge", "discharge")}

        def transition(self, s: Any) -> dict[str, Any]:
            return {"energy": s.energy + EFFICIENCY * s.charge - s.discharge / EFFICIENCY}

        def objective(self, s: Any) -> Any:
            bought = s.net + s.charge - s.discharge
            return maximum(tariff[s.node] * bought, EXPORT * bought)

    return Microgrid()


def ours(folder: str, method: str = "SDP") -> Callable[[int], list[float]]:
    import socfw

    history, forecasts = read(folder)
    problem, net = microgrid(history["tariff"].to_numpy()[:DAY]), history[["net"]]

    def work(_: int) -> list[float]:
        methods = {method: (getattr(socfw, method)(), socfw.Forecast(forecasts))}
        study = socfw.backtest(problem, methods, net, window=DAY, stages=len(net) - DAY, refit="never")
        return [score(float(study.decisions_of(method)["objective"].sum()))]

    return work


@njit(cache=True)
def _cost(bought: float, tariff: float) -> float:
    return bought * (tariff if bought > 0 else EXPORT)


@njit(cache=True)
def _change(flow: float) -> float:
    return flow * EFFICIENCY if flow > 0 else flow / EFFICIENCY


@njit(cache=True)
def _flow(change: float) -> float:
    return change / EFFICIENCY if change > 0 else change * EFFICIENCY


@njit(cache=True, fastmath=True)
def _plan(path: np.ndarray, tariff: np.ndarray, errors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The cost after the first row, by its error's level and the charge. A move is priced once for all charges."""
    step, ahead = CAPACITY / (CHARGES - 1), np.zeros((LEVELS, CHARGES + 1))
    reach, mixed, costs = int(POWER / EFFICIENCY / step), np.zeros((LEVELS, CHARGES + 1)), np.empty(LEVELS)
    flows = np.empty(2 * reach + 3 + LEVELS)
    for k in range(2 * reach + 3):
        flows[k] = min(max(_flow((k - reach - 1) * step), -POWER), POWER)
    for t in range(len(path) - 1, 0, -1):
        mixed[:] = 0.0
        for j in range(LEVELS):
            flows[-1 - j] = min(max(-path[t] - errors[t, j], -POWER), POWER)
            for k in range(LEVELS):
                for i in range(CHARGES):
                    mixed[j, i] += moves[j, k] * ahead[k, i]
        ahead[:, :CHARGES] = 1e30
        for index, flow in enumerate(flows):
            if index >= 2 * reach + 3 and abs(flow) == POWER:
                continue
            for k in range(LEVELS):
                costs[k] = _cost(path[t] + errors[t, k] + flow, tariff[t])
            place = _change(flow) / step
            move = int(np.floor(place + 1e-9))
            share = place - move if place - move > 1e-9 else 0.0
            first, last = max(-move, 0), min(CHARGES - move - (share > 0), CHARGES)
            for j in range(LEVELS):
                cost = 0.0
                for k in range(LEVELS):
                    cost += moves[j, k] * costs[k]
                to, left, right = ahead[j, first:last], mixed[j, first + move :], mixed[j, first + move + 1 :]
                for i in range(len(to)):
                    to[i] = min(to[i], cost + (1 - share) * left[i] + share * right[i])
    return ahead


@njit(cache=True)
def _play(
    paths: np.ndarray, tariff: np.ndarray, net: np.ndarray, errors: np.ndarray, moves: np.ndarray, first: np.ndarray
) -> float:
    step, charge, total = CAPACITY / (CHARGES - 1), 0.0, 0.0
    for row in range(len(net)):
        ahead = _plan(paths[row], tariff[row : row + DAY], errors, moves).sum(axis=0) / LEVELS
        low, high = max(_flow(-charge), -POWER), min(_flow(CAPACITY - charge), POWER)
        knots, outcomes = np.array([_flow(k * step - charge) for k in range(CHARGES)]), paths[row, 0] + first
        best, chosen = np.inf, 0.0
        for flow in np.concatenate((np.array([0.0, low, high]), knots, -outcomes)):
            if low <= flow <= high:
                place = min(max((charge + _change(flow)) / step, 0.0), CHARGES - 1.0)
                value = ahead[int(place)] + (place - int(place)) * (ahead[int(place) + 1] - ahead[int(place)])
                for outcome in outcomes:
                    value += _cost(outcome + flow, tariff[row]) / len(outcomes)
                if value < best:
                    best, chosen = value, flow
        charge, total = charge + _change(chosen), total + _cost(net[row] + chosen, tariff[row])
    return total


def by_hand(folder: str) -> Callable[[int], list[float]]:
    """A programme for this one model: the latest forecast, and a chain of five normal errors from the first day's."""
    history, forecasts = read(folder)
    net, tariff = history["net"].to_numpy(), np.tile(history["tariff"].to_numpy()[:DAY], len(history) // DAY + 2)

    def work(_: int) -> list[float]:
        issued = forecasts["net"].to_numpy().reshape(-1, DAY)  # row r's issue begins at row r + 1
        missed = [net[1 + lead : DAY] - issued[: DAY - 1 - lead, lead] for lead in range(DAY // 2)]
        spreads = np.array([rows.std() for rows in missed])[np.arange(DAY).clip(max=len(missed) - 1)]
        pairs = np.hstack([[a[:-1], b] for a, b in pairwise(missed)])
        lasting, middles = np.corrcoef(pairs)[0, 1], ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
        edges = ndtri(np.arange(LEVELS + 1) / LEVELS) - lasting * middles[:, None]
        moves, errors = np.diff(ndtr(edges / np.sqrt(1 - lasting**2))), np.outer(spreads, middles / middles.std())
        return [score(_play(issued[DAY - 1 : len(net) - 1], tariff[DAY:], net[DAY:], errors, moves, errors[0]))]

    return work
