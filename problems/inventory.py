"""An inventory with a fixed ordering cost, whose best policy has the (s, S) form."""

from typing import Any

import socfw
from socfw import Control, State, Values

from .simulated import Simulation


class Inventory(socfw.Problem):
    """Each stage sees demand, may order for immediate delivery, and loses the sales it cannot meet.

    Args:
        discount: The factor applied once a stage.
        capacity: The most that can be stocked, or ordered at once.
        initial_stock: The stock at the first stage.
        fixed_cost: The cost of placing an order.
        unit_cost: The cost of each unit ordered.
        holding_cost: The cost of each unit left after a stage.
        shortage_cost: The cost of each unit of demand not met.
        stages: The length of a finite horizon. By default it never ends.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.Inventory(stages=4))
        >>> model.states.labels, model.controls.labels
        (['stock'], ['ordering', 'sell', 'order'])
    """

    noises = ("demand",)

    def __init__(
        self,
        *,
        discount: float = 0.95,
        capacity: float = 20.0,
        initial_stock: float = 0.0,
        fixed_cost: float = 10.0,
        unit_cost: float = 1.0,
        holding_cost: float = 0.3,
        shortage_cost: float = 5.0,
        stages: int | None = None,
    ) -> None:
        self.discount, self.capacity, self.initial_stock, self.stages = discount, capacity, initial_stock, stages
        self.fixed_cost, self.unit_cost = fixed_cost, unit_cost
        self.holding_cost, self.shortage_cost = holding_cost, shortage_cost
        self.horizon = socfw.Stationary() if stages is None else socfw.Finite(stages)
        self.states = {"stock": State(0, capacity, initial=initial_stock)}
        self.controls = {
            "ordering": Control(0, 1, integer=True),
            "sell": Control(0, None),
            "order": Control(0, capacity),
        }

    def left(self, s: Values) -> Any:
        """The stock after this stage's order and sales."""
        return s.stock + s.order - s.sell

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"sell": (0, s.demand)}

    def constraints(self, s: Values) -> list[Any]:
        return [s.order <= self.capacity * s.ordering]

    def transition(self, s: Values) -> dict[str, Any]:
        return {"stock": self.left(s)}

    def objective(self, s: Values) -> Any:
        buying = self.fixed_cost * s.ordering + self.unit_cost * s.order
        return buying + self.holding_cost * self.left(s) + self.shortage_cost * (s.demand - s.sell)

    def example_data(self) -> list[float]:
        return [1.0, 3.0, 4.0, 8.0]

    def example_history(self) -> Any:
        """Three years of simulated weekly demand, in whole units, with busy and quiet spells."""
        made = Simulation("2022-01-03", 156, "W-MON")
        return made.frame({"demand": made.rng.poisson(4 * made.factor(0.35, 0.85))})
