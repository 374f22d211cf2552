"""A restaurant orders whole portions of seven dishes before each day's demand. The figure is the total cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

FIRST, REFIT, FLAGS, SHORTAGE = 510, 28, ["is_holiday", "is_closed"], 4


def read(path: str) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, parse_dates=True)


def ours(path: str) -> Callable[[int], list[float]]:
    import socfw
    from socfw.math import maximum

    class Dish(socfw.Problem):
        discount, noises, states = 0.99, ("demand",), {}
        controls = {"order": socfw.Control(0, 200, integer=True, before_noise=True)}

        def transition(self, s: Any) -> dict[str, Any]:
            return {}

        def objective(self, s: Any) -> Any:
            return maximum(s.order - s.demand, SHORTAGE * (s.demand - s.order))

    history, methods = read(path), {"SDP": (socfw.SDP(), socfw.Regression(known=FLAGS))}
    options: Any = {"window": FIRST, "stages": len(history) - FIRST, "refit": "growing", "refit_every": REFIT}

    def cost(dish: str) -> float:
        study = socfw.backtest(Dish(), methods, history[[dish, *FLAGS]], **options)
        return float(study.decisions_of("SDP")["objective"].sum())

    return lambda _: [sum(map(cost, history.columns.drop(FLAGS)))]


def by_hand(path: str) -> Callable[[int], list[float]]:
    """Least squares on the weekday, the flags and a moving average, with errors in proportion to the mean's root."""
    history = read(path)
    calendar = np.column_stack([np.eye(7)[history.index.weekday], history[FLAGS]])

    def cost(dish: str) -> float:
        demand, total = history[dish].to_numpy(float), 0.0
        table = np.column_stack([calendar, history[dish].ewm(span=28).mean().shift()])
        for start in range(FIRST, len(demand), REFIT):
            means = table @ np.linalg.lstsq(table[1:start], demand[1:start])[0]
            roots = np.sqrt(means.clip(1))
            margin = np.quantile(((demand - means) / roots)[1:start], SHORTAGE / (1 + SHORTAGE))
            left = (np.rint(means + margin * roots).clip(0) - demand)[start : start + REFIT]
            total += np.maximum(left, -SHORTAGE * left).sum()
        return total

    return lambda _: [sum(map(cost, history.columns.drop(FLAGS)))]
