"""A home with solar panels, a battery and a tariff."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values

from .simulated import Simulation
from .steps import Daily, checked_efficiency, stages_in_a_day

TWO_RATES = (0.15,) * 7 + (0.30,) * 17  # cheap until 07:00


class HomeBattery(Daily):
    """A home with solar panels, a battery and a tariff.

    Each stage sees the home's load and its sunshine, both in kW, and charges or discharges the battery.
    What the home still lacks is bought at the tariff, and any surplus is sold at the export price.

    Args:
        discount: The factor applied once an hour; or if `step` is given, once a stage.
        capacity: The most energy that the battery holds, in kWh.
        power: The most that its energy rises or falls in an hour, in kW.
        efficiency: The share of energy that survives each way.
        tariff: The price of a kWh that is bought: one number, or one for each hour of the day. With None it is a third
            noise, which a history gives in a column "tariff".
        export_price: What a kWh that is sold earns. It must not exceed the tariff.
        wear_cost: The cost of each kWh that is discharged.
        in_advance: Whether the battery is set before the stage's load and sunshine are seen.
        initial_energy: The energy at the first stage.
        step: The hours in a stage. By default it is taken from the history's dates, or is 1 if there are none.

    Example:
        >>> import problems, socfw
        >>> model = socfw.Model(problems.HomeBattery(step=0.5))
        >>> model.noises.labels, model.graph
        (['load', 'sun'], Periodic(48 nodes))
    """

    def __init__(
        self,
        *,
        discount: float = 0.999,
        capacity: float = 10.0,
        power: float = 3.0,
        efficiency: float = 0.95,
        tariff: float | Sequence[float] | None = TWO_RATES,
        export_price: float = 0.05,
        wear_cost: float = 0.0,
        in_advance: bool = False,
        initial_energy: float = 0.0,
        step: float | None = None,
    ) -> None:
        if tariff is not None and (np.size(tariff) not in (1, 24) or np.min(tariff) < export_price):
            raise socfw.SocfwError(
                "tariff must be one price, a list of 24 hourly prices, or None to read it from the history. No price "
                "may be below export_price."
            )
        self.capacity, self.power, self.efficiency, self.tariff = (
            capacity,
            power,
            checked_efficiency(efficiency),
            tariff,
        )
        self.export_price, self.wear_cost, self.in_advance = export_price, wear_cost, in_advance
        self.initial_energy, self.step, self.discount = initial_energy, step, discount
        self.noises = ("load", "sun", "tariff") if tariff is None else ("load", "sun")
        self.states = {"energy": State(0, capacity, initial=initial_energy)}
        self.controls = {"store": Control(-power, power, before_noise=in_advance)}
        self.lay_out()

    def lay_out(self) -> None:
        self.horizon = socfw.Periodic(stages_in_a_day(self.step))

    def transition(self, s: Values) -> dict[str, Any]:
        return {"energy": s.energy + (self.step or 1) * s.store}

    def objective(self, s: Values) -> Any:
        hours = self.step or 1
        price = s.tariff if self.tariff is None else np.broadcast_to(self.tariff, 24)[int(s.node * hours)]
        bought = s.load - s.sun + socfw.math.maximum(s.store / self.efficiency, s.store * self.efficiency)
        bill = self.export_price * bought + (price - self.export_price) * socfw.math.maximum(bought, 0)
        return hours * (bill + self.wear_cost * socfw.math.maximum(-s.store, 0))

    def example_data(self) -> socfw.PerNode:
        """Made-up days: an evening peak in the load, and a sky that is dull, mixed or clear."""
        hours = np.arange(self.horizon.size) * (self.step or 1)
        load, sun = 0.4 + 1.2 * np.exp(-((hours - 19) ** 2) / 6), 4 * np.sin(np.pi * (hours - 6) / 12).clip(0)
        prices = [[TWO_RATES[int(hour)]] * (self.tariff is None) for hour in hours]
        return socfw.PerNode(
            [[used * busy, shining * clear, *price] for busy in (0.7, 1.3) for clear in (0.1, 0.5, 1.0)]
            for used, shining, price in zip(load, sun, prices)
        )

    def example_history(self) -> Any:
        """Six simulated weeks of spring: a load that peaks at breakfast and in the evening, and spells of cloud."""
        step = self.step or 1
        made = Simulation.by_the_hour("2024-04-01", 42, step)
        at_home = (made.weekday >= 5) * made.daily_peak(13, 4)
        usual = 0.3 + 0.6 * made.daily_peak(7.5, 1.5) + 1.3 * made.daily_peak(19, 2.5) + 0.4 * at_home
        load = usual * made.factor(0.3, 0.6**step) + made.spikes(0.03, 1.0)
        clear = 1 / (1 + np.exp(made.drift(1.5, 0.96**step)))
        columns = {"load": load, "sun": 4 * np.sin(np.pi * (made.hour - 6) / 12).clip(0) * clear}
        if self.tariff is None:
            columns["tariff"] = np.array(TWO_RATES)[made.hour.astype(int)]
        return made.frame(columns)
