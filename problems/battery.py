"""A battery that trades on a daily cycle of prices."""

from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values


class ByTheClock(socfw.Policy):
    """Buys all that it can in some hours, and sells all that it can in others."""

    problem: "Battery"

    def __init__(self, problem: "Battery", buying: list[int], selling: list[int]) -> None:
        self.problem, self.buying, self.selling = problem, buying, selling

    def decide(self, s: Values) -> dict[str, Any]:
        battery = self.problem
        return {
            "buy": (s.node in self.buying)
            * np.minimum(battery.power, (battery.capacity - s.charge) / battery.efficiency),
            "sell": (s.node in self.selling) * np.minimum(battery.power, s.charge * battery.efficiency),
        }


class Battery(socfw.Problem):
    """Buy and sell at each hour's price. `efficiency` is lost on the way in and again on the way out.

    Give the prices by hour: `socfw.Autoregression(season="hour").fit(prices)`, or without memory
    `socfw.split_history(prices, by="hour")`.

    Args:
        discount: The factor applied once an hour.
        capacity: The most charge that it holds.
        power: The most that is bought and sold, together, in one hour.
        efficiency: The share of energy that survives each way.
        initial_charge: The charge at the first hour.
        hours: The length of the cycle.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.Battery())
        >>> model.states.labels, model.controls.labels
        (['charge'], ['buy', 'sell'])
        >>> model.graph
        Periodic(24 nodes)
    """

    sense = "max"
    noises = ("price",)

    def __init__(
        self,
        *,
        discount: float = 0.999,
        capacity: float = 4.0,
        power: float = 1.0,
        efficiency: float = 0.95,
        initial_charge: float = 0.0,
        hours: int = 24,
    ) -> None:
        self.discount, self.capacity, self.power, self.efficiency = discount, capacity, power, efficiency
        self.initial_charge, self.hours = initial_charge, hours
        self.horizon = socfw.Periodic(hours)
        self.states = {"charge": State(0, capacity, initial=initial_charge)}
        self.controls = {"buy": Control(0, power), "sell": Control(0, power)}

    def constraints(self, s: Values) -> list[Any]:
        # One inverter serves both ways, which matters when the price is negative.
        return [s.buy + s.sell <= self.power]

    def transition(self, s: Values) -> dict[str, Any]:
        return {"charge": s.charge + self.efficiency * s.buy - s.sell / self.efficiency}

    def objective(self, s: Values) -> Any:
        return s.price * (s.sell - s.buy)

    def baseline_rules(self, data: socfw.PerNode) -> dict[str, socfw.Policy]:
        """Charge in the hours that were cheapest on average, and sell in the dearest."""
        order = np.argsort([given.mean[0] for given in data.data], kind="stable").tolist()
        count = min(int(np.ceil(self.capacity / self.power)), self.hours // 2) if self.power else 0
        return {"by the clock": ByTheClock(self, order[:count], order[len(order) - count :])}

    def example_data(self) -> socfw.PerNode:
        """Made-up prices: an evening peak, scaled by four kinds of day."""
        shape = 50 + 25 * np.cos(2 * np.pi * (np.arange(self.hours) / self.hours - 0.75))
        return socfw.PerNode([level * np.array([0.6, 0.9, 1.0, 1.5]) for level in shape])
