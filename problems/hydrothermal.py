"""One reservoir and a thermal plant."""

from typing import Any

import socfw
from socfw import Control, State, Values
from socfw.math import maximum

from .simulated import Simulation


class Hydrothermal(socfw.Problem):
    """Meet demand from stored water, and from thermal output that is cheap up to a limit and dear beyond.

    This stage's inflow cannot be turbined until the next. Spill is free.

    Args:
        discount: The factor applied once a stage.
        capacity: The most water that can be stored.
        initial_storage: The water at the first stage.
        demand: The energy needed in each stage, in units of water.
        turbine_limit: The most water turbined in one stage.
        cheap_limit: The thermal output that is cheap.
        cheap_cost: The cost of a unit up to that limit.
        dear_cost: The cost of a unit beyond it.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.Hydrothermal(demand=50))
        >>> model.states.labels, model.controls.labels
        (['storage'], ['spill', 'hydro'])
    """

    noises = ("inflow",)

    def __init__(
        self,
        *,
        discount: float = 0.95,
        capacity: float = 200.0,
        initial_storage: float = 100.0,
        demand: float = 60.0,
        turbine_limit: float = 80.0,
        cheap_limit: float = 30.0,
        cheap_cost: float = 1.0,
        dear_cost: float = 5.0,
    ) -> None:
        self.discount, self.capacity, self.initial_storage = discount, capacity, initial_storage
        self.demand, self.turbine_limit = demand, turbine_limit
        self.cheap_limit, self.cheap_cost, self.dear_cost = cheap_limit, cheap_cost, dear_cost

    @property
    def states(self) -> dict[str, State]:
        return {"storage": State(0, self.capacity, initial=self.initial_storage)}

    @property
    def controls(self) -> dict[str, Control]:
        return {"spill": Control(0, None), "hydro": Control(0, self.turbine_limit)}

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"hydro": (0, s.storage)}

    def transition(self, s: Values) -> dict[str, Any]:
        return {"storage": s.storage - s.hydro - s.spill + s.inflow}

    def objective(self, s: Values) -> Any:
        thermal = self.demand - s.hydro
        dear = maximum(thermal - self.cheap_limit, 0)
        return self.cheap_cost * maximum(thermal, 0) + (self.dear_cost - self.cheap_cost) * dear

    def example_data(self) -> list[float]:
        return [0.0, 20.0, 40.0, 140.0]

    def example_truth(self) -> Any:
        from scipy import stats

        return stats.expon(scale=50)

    def example_history(self) -> Any:
        """Twenty years of simulated monthly inflows, with a wet spring, long droughts and a few floods."""
        made = Simulation("2005-01-01", 240, "MS")
        spring = made.yearly_wave(4)
        inflow = (48 + 30 * spring) * made.factor(0.45, 0.75) + made.spikes(0.06 * (spring > 0), 70)
        return made.frame({"inflow": inflow.round(1)})
