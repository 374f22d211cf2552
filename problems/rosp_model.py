"""ROSP's equations, on which its closed forms and theorems are built. `rosp` joins the three."""

from collections.abc import Callable
from typing import Any

import socfw
from socfw import Control, State, Values


class ROSPModel(socfw.Problem):
    """The parameters and equations of `problems.ROSP`, which describes them."""

    sense = "max"
    noises = ("price",)

    def __init__(
        self,
        *,
        discount: float = 0.99,
        initial_stock: float = 1.0,
        linear_cost: float = 0.0,
        quadratic_cost: float = 1.0,
        cost: Callable[[Any], Any] | None = None,
    ) -> None:
        self.discount, self.initial_stock = discount, initial_stock
        self.linear_cost, self.quadratic_cost, self.cost = linear_cost, quadratic_cost, cost

    @property
    def states(self) -> dict[str, State]:
        return {"stock": State(0, self.initial_stock, initial=self.initial_stock)}

    @property
    def controls(self) -> dict[str, Control]:
        return {"keep": Control(0, self.initial_stock)}

    def storage_cost(self, stock: Any) -> Any:
        """C: the cost of keeping `stock` for one stage."""
        if self.cost is not None:
            return self.cost(stock)
        return self.linear_cost * stock + self.quadratic_cost * stock**2 / 2

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"keep": (0, s.stock)}

    def transition(self, s: Values) -> dict[str, Any]:
        return {"stock": s.keep}

    def objective(self, s: Values) -> Any:
        return s.price * (s.stock - s.keep) - self.storage_cost(s.keep)
