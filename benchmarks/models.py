"""The benchmark problems as a user writes them. None is a built-in problem."""

from typing import Any

import numpy as np

import socfw
from socfw import Control, State

from . import growth_data as growth


class Storage(socfw.Problem):
    sense = "max"
    discount = 0.99
    states = {"stock": State(0, 1, initial=1)}
    controls = {"keep": Control(0, 1)}
    noises = ("price",)

    def bounds(self, s: Any) -> dict[str, Any]:
        return {"keep": (0, s.stock)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"stock": s.keep}

    def objective(self, s: Any) -> Any:
        return s.price * (s.stock - s.keep) - s.keep**2 / 2


class Growth(socfw.Problem):
    sense = "max"
    discount = growth.DISCOUNT
    horizon = socfw.Markov(growth.MATRIX, initial=2)
    states = {"k": State(growth.CAPITAL[0], growth.CAPITAL[-1], initial=growth.STEADY)}
    controls = {"next_k": Control(growth.CAPITAL[0], growth.CAPITAL[-1])}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"k": s.next_k}

    def objective(self, s: Any) -> Any:
        return (1 - self.discount) * socfw.math.log(growth.PRODUCTIVITY[s.node] * s.k**growth.ALPHA - s.next_k)


class TwoFactorStorage(socfw.Problem):
    """Three states: a stock that is refilled, and two factors of its price."""

    sense = "max"
    discount = 0.95
    states = {"stock": State(0, 4, initial=2), "slow": State(0, 2, initial=1), "fast": State(0, 2, initial=1)}
    controls = {"keep": Control(0, 4)}
    noises = ("shock",)

    def bounds(self, s: Any) -> dict[str, Any]:
        return {"keep": (0, s.stock + 1)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"stock": s.keep, "slow": 0.8 * s.slow + 0.2 * s.fast, "fast": 0.4 * s.fast + 1.2 * s.shock}

    def objective(self, s: Any) -> Any:
        return (s.slow + s.fast + s.shock) * (s.stock + 1 - s.keep) - 0.02 * np.square(s.keep)


class Battery(socfw.Problem):
    sense, discount, noises, horizon = "max", 0.9999, ("price",), socfw.Periodic(24)
    states = {"charge": socfw.State(0, 4, initial=0)}
    controls = {"buy": socfw.Control(0, 1), "sell": socfw.Control(0, 1)}

    def constraints(self, s: Any) -> list[Any]:
        return [s.buy + s.sell <= 1]

    def transition(self, s: Any) -> dict[str, Any]:
        return {"charge": s.charge + 0.95 * s.buy - s.sell / 0.95}

    def objective(self, s: Any) -> Any:
        return s.price * (s.sell - s.buy)
