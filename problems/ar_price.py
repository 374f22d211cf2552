"""Selling steady production at a price that follows an autoregression."""

import copy
from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values

from .simulated import Simulation


class ARPrice(socfw.Problem):
    """Sell steady production at a price that follows an autoregression.

    The price is alpha * last_price + shock. Each stage produces, sells, and pays to hold the rest.
    The objective is a cost, so revenue makes it negative.

    Args:
        discount: The factor applied once a stage.
        alpha: The share of the last price that carries over.
        production: What each stage adds to the stock.
        holding_cost: The cost of keeping one unit for one stage.
        capacity: The most that can be kept.
        initial_stock: The stock at the first stage.
        initial_price: The price before the first stage.

    Example:
        >>> import problems
        >>> fitted, shocks = problems.ARPrice().fit([8.0, 5.0, 3.5, 2.75])
        >>> round(fitted.alpha, 3), shocks.round(3).tolist()
        (0.5, [1.0, 1.0, 1.0])
    """

    noises = ("shock",)

    def __init__(
        self,
        *,
        discount: float = 0.95,
        alpha: float = 0.6,
        production: float = 1.0,
        holding_cost: float = 0.05,
        capacity: float = 4.0,
        initial_stock: float = 2.0,
        initial_price: float = 1.0,
    ) -> None:
        self.discount, self.alpha, self.production, self.holding_cost = discount, alpha, production, holding_cost
        self.capacity, self.initial_stock, self.initial_price = capacity, initial_stock, initial_price

    @property
    def states(self) -> dict[str, State]:
        # The price is left unbounded: clipping it would break concavity in the noise.
        return {
            "stock": State(0, self.capacity, initial=self.initial_stock),
            "last_price": State(None, None, initial=self.initial_price),
        }

    @property
    def controls(self) -> dict[str, Control]:
        return {"keep": Control(0, self.capacity)}

    def price(self, s: Values) -> Any:
        """This stage's price."""
        return self.alpha * s.last_price + s.shock

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"keep": (0, s.stock + self.production)}

    def transition(self, s: Values) -> dict[str, Any]:
        return {"stock": s.keep, "last_price": self.price(s)}

    def objective(self, s: Values) -> Any:
        return self.holding_cost * s.keep - self.price(s) * (s.stock + self.production - s.keep)

    def fit(self, history: Any) -> tuple["ARPrice", np.ndarray]:
        """A copy with alpha fitted to the prices by least squares, starting from the last; and its shocks.

        The shocks carry the intercept. Alpha is kept within [0, 0.999], so that prices stay bounded.
        """
        prices = socfw.Discrete(history).values
        if prices.shape[1] != 1 or len(prices) < 3:
            raise socfw.SocfwError(
                f"ARPrice is fitted to one column of three or more prices; got shape {prices.shape}."
            )
        before, after = prices[:-1, 0], prices[1:, 0]
        centred = before - before.mean()
        slope = centred @ (after - after.mean()) / (centred @ centred) if np.ptp(before) else 0.0
        fitted = copy.copy(self)
        fitted.alpha, fitted.initial_price = float(np.clip(slope, 0, 0.999)), float(after[-1])
        return fitted, after - fitted.alpha * before

    def observe(self, s: Values, row: Any) -> Any:
        return row[0] - self.alpha * s.last_price

    def example_data(self) -> list[float]:
        return [0.1, 0.2, 0.3, 1.0]

    def example_truth(self) -> Any:
        from scipy import stats

        return stats.expon(scale=0.4)

    def example_history(self) -> Any:
        """Two years of simulated daily prices, which follow this problem's own equation."""
        made = Simulation("2023-01-01", 731, "D")
        prices, last = [], self.initial_price
        for shock in made.rng.exponential(0.4, len(made.dates)):
            prices.append(last := self.alpha * last + shock)
        return made.frame({"price": prices})
