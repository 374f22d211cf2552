"""A microgrid's battery, which is set each quarter hour before the net demand is seen, from published forecasts.

The first day trains, and the next seven are played. The score is 0 with no battery and 1 with perfect foresight.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba import njit

DAY, CAPACITY, POWER, EFFICIENCY, EXPORT, DISCOUNT = 96, 300.0, 18.75, 0.95, 0.07, 0.99999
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
        horizon, discount, noises = socfw.Periodic(DAY), DISCOUNT, ("net",)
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
def _plan(path: np.ndarray, tariff: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The cost after the first row, by the charge. A move is priced once for all charges.

    The discount matters: of plans that cost the same, it takes the one that buys last, when more is known.
    """
    step, ahead, later = CAPACITY / (CHARGES - 1), np.zeros(CHARGES + 1), np.zeros(CHARGES + 1)
    reach = int(POWER / EFFICIENCY / step)
    flows = np.empty(2 * reach + 3 + LEVELS)
    for k in range(2 * reach + 3):
        flows[k] = min(max(_flow((k - reach - 1) * step), -POWER), POWER)
    for t in range(len(path) - 1, 0, -1):
        for j in range(LEVELS):
            flows[-1 - j] = min(max(-path[t] - errors[t, j], -POWER), POWER)
        for i in range(CHARGES):
            later[i], ahead[i] = DISCOUNT * ahead[i], 1e30
        for index, flow in enumerate(flows):
            if index >= 2 * reach + 3 and abs(flow) == POWER:
                continue
            cost, place = 0.0, _change(flow) / step
            for k in range(LEVELS):
                cost += _cost(path[t] + errors[t, k] + flow, tariff[t]) / LEVELS
            move = int(np.floor(place + 1e-9))
            share = place - move if place - move > 1e-9 else 0.0
            first, last = max(-move, 0), min(CHARGES - move - (share > 0), CHARGES)
            to, left, right = ahead[first:last], later[first + move :], later[first + move + 1 :]
            for i in range(len(to)):
                to[i] = min(to[i], cost + (1 - share) * left[i] + share * right[i])
    return DISCOUNT * ahead


@njit(cache=True)
def _play(paths: np.ndarray, tariff: np.ndarray, net: np.ndarray, errors: np.ndarray) -> float:
    step, charge, total = CAPACITY / (CHARGES - 1), 0.0, 0.0
    for row in range(len(net)):
        ahead = _plan(paths[row], tariff[row : row + DAY], errors)
        low, high = max(_flow(-charge), -POWER), min(_flow(CAPACITY - charge), POWER)
        knots, outcomes = np.array([_flow(k * step - charge) for k in range(CHARGES)]), paths[row, 0] + errors[0]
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
    """A programme for this one model: the latest forecast, and five quantiles of the first day's errors.

    On that day they did better than normal errors, a chain of errors, or a spread for each time of day.
    """
    history, forecasts = read(folder)
    net, tariff = history["net"].to_numpy(), np.tile(history["tariff"].to_numpy()[:DAY], len(history) // DAY + 2)

    def work(_: int) -> list[float]:
        issued = forecasts["net"].to_numpy().reshape(-1, DAY)  # row r's issue begins at row r + 1
        missed = [net[1 + lead : DAY] - issued[: DAY - 1 - lead, lead] for lead in range(DAY // 2)]
        levels = np.array([np.quantile(rows, (np.arange(LEVELS) + 0.5) / LEVELS) for rows in missed])
        errors = levels[np.arange(DAY).clip(max=len(missed) - 1)]
        return [score(_play(issued[DAY - 1 : len(net) - 1], tariff[DAY:], net[DAY:], errors))]

    return work
