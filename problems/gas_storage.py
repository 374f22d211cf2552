"""A gas store that trades on a yearly cycle of prices."""

from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values

from .simulated import Simulation

# By the periods in a year: the example history's time step, as pandas names it, and its years.
_EXAMPLE_ROWS = {4: ("QS", 40), 12: ("MS", 30), 52: ("W-MON", 15), 261: ("B", 9), 365: ("D", 9)}


class ByTheCalendar(socfw.Policy):
    """Injects all that it can in some periods, and withdraws all that it can in others."""

    problem: "GasStorage"

    def __init__(self, problem: "GasStorage", injecting: list[int], withdrawing: list[int]) -> None:
        self.problem, self.injecting, self.withdrawing = problem, injecting, withdrawing

    def decide(self, s: Values) -> dict[str, Any]:
        limits = self.problem.bounds(s)
        return {
            "inject": (s.node in self.injecting) * np.minimum(limits["inject"][1], self.problem.capacity - s.level),
            "withdraw": (s.node in self.withdrawing) * np.minimum(limits["withdraw"][1], s.level),
        }


class GasStorage(socfw.Problem):
    """Inject and withdraw gas at each period's price.

    Pressure slows injection as the store fills, and withdrawal as it empties. Give it prices with a season, such as
    `socfw.Autoregression(season="month", form="log").fit(prices)`.

    Args:
        discount: The factor applied once a period.
        capacity: The most gas that it holds.
        injection: The most that is injected in one period, into an empty store.
        withdrawal: The most that is withdrawn in one period, from a full store.
        slowest: The share of each rate that is left at the other extreme. Between the two it is linear in the level.
        fuel: The share of injected gas that the compressors burn.
        cost: The cost of moving one unit, in or out.
        initial_level: The gas at the first period.
        periods: The periods in a year: 12, 52, 261 business days or 365. The default rates and discount suit 12.

    Example:
        >>> import problems, socfw
        >>> store = problems.GasStorage()
        >>> policy = socfw.solve(store, store.example_data()).policy
        >>> float(policy(level=0.0, price=2.0, node=6).controls["inject"])
        25.0
    """

    sense = "max"
    noises = ("price",)

    def __init__(
        self,
        *,
        discount: float = 0.995,
        capacity: float = 100.0,
        injection: float = 25.0,
        withdrawal: float = 50.0,
        slowest: float = 0.4,
        fuel: float = 0.015,
        cost: float = 0.02,
        initial_level: float = 0.0,
        periods: int = 12,
    ) -> None:
        self.discount, self.capacity, self.injection, self.withdrawal = discount, capacity, injection, withdrawal
        self.slowest, self.fuel, self.cost, self.initial_level, self.periods = (
            slowest,
            fuel,
            cost,
            initial_level,
            periods,
        )
        self.horizon = socfw.Periodic(periods)
        self.states = {"level": State(0, capacity, initial=initial_level)}
        self.controls = {"inject": Control(0, injection), "withdraw": Control(0, withdrawal)}

    def bounds(self, s: Values) -> dict[str, Any]:
        full = s.level / self.capacity
        return {
            "inject": (0, self.injection * (1 - (1 - self.slowest) * full)),
            "withdraw": (0, self.withdrawal * (self.slowest + (1 - self.slowest) * full)),
        }

    def transition(self, s: Values) -> dict[str, Any]:
        return {"level": s.level + s.inject - s.withdraw}

    def objective(self, s: Values) -> Any:
        return s.price * (s.withdraw - (1 + self.fuel) * s.inject) - self.cost * (s.inject + s.withdraw)

    def baseline_rules(self, data: socfw.PerNode) -> dict[str, socfw.Policy]:
        """Inject in the third of the year that was cheapest on average, and withdraw in the dearest quarter."""
        order = np.argsort([given.mean[0] for given in data.data], kind="stable").tolist()
        return {"by the calendar": ByTheCalendar(self, order[: len(order) // 3], order[len(order) * 3 // 4 :])}

    def example_data(self) -> socfw.PerNode:
        """Made-up prices: a winter peak, scaled by four kinds of market."""
        shape = 3 + 0.6 * np.cos(2 * np.pi * np.arange(self.periods) / self.periods)
        return socfw.PerNode([level * np.array([0.8, 0.95, 1.0, 1.25]) for level in shape])

    def example_history(self) -> Any:
        """Simulated prices that peak in winter, stay high or low for months, and sometimes spike in the cold."""
        if self.periods not in _EXAMPLE_ROWS:
            return None
        frequency, years = _EXAMPLE_ROWS[self.periods]
        made = Simulation(f"{2025 - years}-01-01", years * self.periods, frequency)
        winter = made.yearly_wave(1)
        level = made.factor(0.25, 0.85 ** (12 / self.periods))
        return made.frame({"price": (3 + 0.6 * winter) * level + made.spikes(0.08 * (winter > 0.4), 1.5)})
