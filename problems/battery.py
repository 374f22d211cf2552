"""A battery that trades on a daily cycle of prices."""

import warnings
from typing import Any, Self

import numpy as np

import socfw
from socfw import Control, State, Values

from .simulated import Simulation
from .steps import Daily, checked_efficiency, stages_in_a_day


class ByTheClock(socfw.Policy):
    """Buys all that it can in some hours, and sells all that it can in others."""

    problem: "Battery"

    def __init__(self, problem: "Battery", buying: list[int], selling: list[int]) -> None:
        self.problem, self.buying, self.selling = problem, buying, selling

    def decide(self, s: Values) -> dict[str, Any]:
        battery = self.problem
        room, held = (battery.capacity - s.charge) / battery.duration, s.charge / battery.duration
        return {
            "buy": (s.node in self.buying) * np.minimum(battery.power, room / battery.efficiency),
            "sell": (s.node in self.selling) * np.minimum(battery.power, held * battery.efficiency),
        }


class Battery(Daily):
    """A battery that buys and sells energy at each stage's market price.

    Both controls are rates, in units an hour.

    Give the prices by hour: `socfw.Autoregression(season="hour").fit(prices)`, or without memory
    `socfw.split_history(prices, by="hour")`.

    Args:
        discount: The factor applied once an hour; or if `step` is given, once a stage.
        capacity: The most charge that it holds.
        power: The most that is bought and sold, together, in one hour.
        efficiency: The share of energy that survives each way.
        initial_charge: The charge at the first hour.
        hours: The length of the cycle.
        wear_cost: The cost of each unit that is sold.
        step: The hours in a stage. By default it is taken from the history's dates if the cycle is a day, or else is 1.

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
    wear_cost, step = 0.0, None  # for a subclass that has its own __init__

    def __init__(
        self,
        *,
        discount: float = 0.999,
        capacity: float = 4.0,
        power: float = 1.0,
        efficiency: float = 0.95,
        initial_charge: float = 0.0,
        hours: int = 24,
        wear_cost: float = 0.0,
        step: float | None = None,
    ) -> None:
        self.discount, self.capacity, self.power = discount, capacity, power
        self.efficiency = checked_efficiency(efficiency)
        self.initial_charge, self.hours, self.wear_cost, self.step = initial_charge, hours, wear_cost, step
        self.states = {"charge": State(0, capacity, initial=initial_charge)}
        self.controls = {"buy": Control(0, power), "sell": Control(0, power)}
        self.lay_out()

    @property
    def duration(self) -> float:
        """The hours in a stage."""
        return self.step or 1.0

    def lay_out(self) -> None:
        self.horizon = socfw.Periodic(
            self.hours if self.step is None else self.hours * stages_in_a_day(self.step) // 24
        )

    def at_step(self, hours: float) -> Self:
        # A cycle of another length is one that the user has already counted in rows.
        if self.hours != 24 and self.step is None and hours < 1 and not np.isclose(self.hours * hours, 24):
            message = (
                f"The rows are {hours:g} hours apart, but Battery(hours={self.hours}) takes each as one hour, and so "
                f"has {1 / hours:g} times its power. Give step={hours:g}, or step=1 if that is meant."
            )
            warnings.warn(message, socfw.SocfwWarning, stacklevel=2)
        return super().at_step(hours) if self.hours == 24 else self

    def constraints(self, s: Values) -> list[Any]:
        # One inverter serves both ways, which matters when the price is negative.
        return [s.buy + s.sell <= self.power]

    def transition(self, s: Values) -> dict[str, Any]:
        return {"charge": s.charge + self.duration * self.efficiency * s.buy - self.duration * s.sell / self.efficiency}

    def objective(self, s: Values) -> Any:
        return self.duration * (s.price * (s.sell - s.buy) - self.wear_cost * s.sell)

    def baseline_rules(self, data: socfw.PerNode) -> dict[str, socfw.Policy]:
        """Charge in the hours that were cheapest on average, and sell in the dearest."""
        order = np.argsort([given.mean[0] for given in data.data], kind="stable").tolist()
        count = min(int(np.ceil(self.capacity / self.power / self.duration)), len(order) // 2) if self.power else 0
        return {"by the clock": ByTheClock(self, order[:count], order[len(order) - count :])}

    def example_data(self) -> socfw.PerNode:
        """Made-up prices: an evening peak, scaled by four kinds of day."""
        shape = 50 + 25 * np.cos(2 * np.pi * (np.arange(self.horizon.size) / self.horizon.size - 0.75))
        return socfw.PerNode([level * np.array([0.6, 0.9, 1.0, 1.5]) for level in shape])

    def example_history(self) -> Any:
        """Six weeks of simulated prices, with two peaks a day, cheaper weekends, dear spells and a few spikes."""
        made = Simulation.by_the_hour("2024-03-04", 42, self.duration)
        evening = made.daily_peak(19, 2.5)
        shape = 55 + 20 * made.daily_peak(8, 2) - 18 * made.daily_peak(13.5, 3) + 40 * evening
        level = np.where(made.weekday < 5, 1, 0.8) * made.factor(0.25, 0.9**self.duration)
        return made.frame({"price": (shape * level + made.spikes(0.04 * evening, 120)).round(2)})
