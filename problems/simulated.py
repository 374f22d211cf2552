"""Simulated series for the problems' example histories. They are seeded, and none of them is real data."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_DECIMALS = 3  # few enough that a CSV file holds exactly the same numbers


class Simulation:
    """The dates of a history, and the parts from which its columns are built."""

    def __init__(self, start: str, rows: int, frequency: Any, seed: int = 0) -> None:
        import pandas as pd

        self.dates = pd.date_range(start, periods=rows, freq=frequency, name="date")
        self.rng = np.random.default_rng(seed)
        self.hour = (self.dates.hour + self.dates.minute / 60).to_numpy()
        self.weekday = self.dates.day_of_week.to_numpy()

    @classmethod
    def by_the_hour(cls, start: str, days: int, step: float) -> "Simulation":
        """Rows that are `step` hours apart."""
        return cls(start, round(days * 24 / step), f"{round(step * 3600)}s")

    def drift(self, spread: float, persistence: float) -> np.ndarray:
        """An autoregression about zero, with this standard deviation. Each row keeps a share of the row before."""
        values = spread * self.rng.standard_normal(len(self.dates))
        for row in range(1, len(values)):
            values[row] = persistence * values[row - 1] + np.sqrt(1 - persistence**2) * values[row]
        return values

    def factor(self, spread: float, persistence: float) -> np.ndarray:
        """A drift that is always positive, with a mean of 1."""
        return np.exp(self.drift(spread, persistence) - spread**2 / 2)

    def spikes(self, chance: Any, size: float) -> np.ndarray:
        """Zero in most rows. The others have a mean of `size`."""
        rows = len(self.dates)
        return (self.rng.random(rows) < chance) * self.rng.exponential(size, rows)

    def daily_peak(self, hour: float, width: float) -> np.ndarray:
        """1 at that hour of each day, and near 0 from two widths away."""
        return np.exp(-(((self.hour - hour) / width) ** 2))

    def yearly_wave(self, peak_month: int) -> np.ndarray:
        """1 at the start of that month, and -1 half a year later."""
        return np.cos(2 * np.pi * ((self.dates.day_of_year.to_numpy() - 1) / 365.25 - (peak_month - 1) / 12))

    def frame(self, columns: dict[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(columns, index=self.dates).round(_DECIMALS)
