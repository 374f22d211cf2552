"""A shop that orders whole units, which arrive some stages later."""

from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values

from .simulated import Simulation


class UpToALevel(socfw.Policy):
    """Orders what brings the stock, with all that is on its way, up to a level."""

    problem: "Shop"

    def __init__(self, problem: "Shop", level: int) -> None:
        self.problem, self.level = problem, level

    def decide(self, s: Values) -> dict[str, Any]:
        position = self.problem.held(s) + (np.sum(s.coming, axis=-1) if self.problem.lead_time > 1 else 0)
        return {"order": np.clip(self.level - position, 0, self.problem.largest_order)}


class Shop(socfw.Problem):
    """A shop that orders whole units before it sees the demand. Demand that the stock cannot meet is lost.

    Args:
        discount: The factor applied once a stage.
        lead_time: The stages until an order can be sold. With 0 it arrives before this stage's demand. With 2 or
            more, the state `coming` holds the orders on their way, the oldest first.
        capacity: The most that can be kept from one stage to the next. Any more is thrown away. With 0, as for fresh
            food, there is no state, and `lead_time` must be 0.
        largest_order: The most that can be ordered at once.
        unit_cost: The cost of each unit ordered.
        holding_cost: The cost of each unit left after a stage's demand.
        shortage_cost: The cost of each unit of demand that is lost.
        initial_stock: The stock at the first stage.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.Shop(lead_time=2))
        >>> model.states.labels, model.controls.labels
        (['stock', 'coming[0]'], ['order'])
    """

    noises = ("demand",)

    def __init__(
        self,
        *,
        discount: float = 0.99,
        lead_time: int = 1,
        capacity: int = 30,
        largest_order: int = 15,
        unit_cost: float = 0.0,
        holding_cost: float = 1.0,
        shortage_cost: float = 4.0,
        initial_stock: int = 0,
    ) -> None:
        if not isinstance(lead_time, int | np.integer) or lead_time < 0:
            raise socfw.SocfwError(f"lead_time must be a whole number of stages, not {lead_time!r}.")
        if lead_time and not capacity:
            raise socfw.SocfwError("An order with a lead time arrives into the stock, so capacity cannot be 0.")
        self.discount, self.lead_time, self.capacity, self.largest_order = discount, lead_time, capacity, largest_order
        self.unit_cost, self.holding_cost, self.shortage_cost = unit_cost, holding_cost, shortage_cost
        self.initial_stock = initial_stock
        self.states = ({"stock": State(0, capacity, initial=initial_stock, integer=True)} if capacity else {}) | (
            {"coming": State(0, [largest_order] * (lead_time - 1), initial=0, integer=True)} if lead_time > 1 else {}
        )
        self.controls = {"order": Control(0, largest_order, integer=True, before_noise=True)}

    def held(self, s: Values) -> Any:
        return s.stock if self.capacity else 0

    def surplus(self, s: Values) -> Any:
        """What is on the shelf, less the demand."""
        return self.held(s) + (s.order if self.lead_time == 0 else 0) - s.demand

    def transition(self, s: Values) -> dict[str, Any]:
        if not self.capacity:
            return {}
        on_the_way = [*(s.coming if self.lead_time > 1 else []), s.order] if self.lead_time else [0]
        stock = socfw.math.minimum(socfw.math.maximum(self.surplus(s), 0) + on_the_way[0], self.capacity)
        return {"stock": stock} | ({"coming": on_the_way[1:]} if self.lead_time > 1 else {})

    def objective(self, s: Values) -> Any:
        left, lost = socfw.math.maximum(self.surplus(s), 0), socfw.math.maximum(-self.surplus(s), 0)
        return self.unit_cost * s.order + self.holding_cost * left + self.shortage_cost * lost

    def baseline_rules(self, data: socfw.PerNode) -> dict[str, socfw.Policy]:
        """Cover the mean demand until the order arrives, and one standard deviation more."""
        demand, stages = data[0], self.lead_time + 1
        variance = demand.probabilities @ (demand.values[:, 0] - demand.mean[0]) ** 2
        return {"up to a level": UpToALevel(self, round(stages * demand.mean[0] + np.sqrt(stages * variance)))}

    def example_data(self) -> list[int]:
        """Made-up daily demands."""
        return [2, 3, 4, 4, 5, 5, 5, 6, 7, 9]

    def example_history(self) -> Any:
        """A year of simulated daily demand, in whole units, with a peak on Saturday and busy and quiet spells."""
        made = Simulation("2024-01-01", 366, "D")
        usual = np.array([3.5, 3.5, 4.0, 4.5, 6.5, 8.5, 4.5])[made.weekday] * (1 + 0.1 * made.yearly_wave(12))
        return made.frame({"demand": made.rng.poisson(usual * made.factor(0.25, 0.9))})
