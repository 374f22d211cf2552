"""Monthly hydrothermal scheduling over a network of regions."""

from typing import TYPE_CHECKING, Any

import numpy as np

import socfw
from socfw import Control, State, Values
from socfw.math import dot, sum

from .power_system import read_system, small_system
from .simulated import Simulation

if TYPE_CHECKING:
    import pandas as pd


class MultiReservoir(socfw.Problem):
    """Meet each region's demand from hydro, thermal plants, imports and, at a price, deficit.

    Stages are months from January, and the first month's inflow is known.

    Args:
        folder: The folder of the Brazilian system's files. Without it a small two-region system is used.
        stages: The number of months.
        discount: The factor applied once a month.
        spill_cost: The cost of each unit spilt.
        first_inflow: Each region's inflow in the first month, in place of the system's.

    Example:
        >>> import problems
        >>> data = problems.MultiReservoir(stages=3).inflows()
        >>> [len(samples) for samples in data.data]
        [1, 5, 5]
    """

    def __init__(
        self,
        folder: Any = None,
        *,
        stages: int = 12,
        discount: float = 0.9906,
        spill_cost: float = 0.001,
        first_inflow: Any = None,
    ) -> None:
        self.folder = None if folder is None else str(folder)
        self.stages, self.discount, self.spill_cost, self.first_inflow = stages, discount, spill_cost, first_inflow
        self.system = system = small_system() if folder is None else read_system(folder)
        regions = len(system.capacity)
        self.horizon = socfw.Finite(stages)
        self.noises = {"inflow": regions}
        self.states = {"stored": State(0, system.capacity, initial=system.initial_storage)}
        self.controls = {
            "hydro": Control(0, system.turbine_limit),
            "spill": Control(np.zeros(regions), None),
            "thermal": Control(system.plants[:, 1], system.plants[:, 2]),
            "deficit": Control(np.zeros((regions, len(system.deficit))), None),
            "flow": Control(0, system.lines[:, 2]),
        }

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"deficit": (0, np.outer(self.system.demand[s.node % 12], self.system.deficit[:, 1]))}

    def constraints(self, s: Values) -> list[Any]:
        system, rows = self.system, []
        source, target = system.lines[:, 0], system.lines[:, 1]
        for bus in range(max(len(system.capacity), int(system.lines[:, :2].max()) + 1)):
            imported = sum(s.flow[target == bus]) - sum(s.flow[source == bus])
            if bus < len(system.capacity):
                made = s.hydro[bus] + sum(s.thermal[system.plants[:, 0] == bus]) + sum(s.deficit[bus])
                rows.append(made + imported == system.demand[s.node % 12, bus])
            else:
                rows.append(imported == 0)
        return rows

    def transition(self, s: Values) -> dict[str, Any]:
        return {"stored": s.stored + s.inflow - s.hydro - s.spill}

    def objective(self, s: Values) -> Any:
        system = self.system
        running = dot(system.plants[:, 3], s.thermal) + dot(system.lines[:, 3], s.flow)
        return running + sum(dot(s.deficit, system.deficit[:, 0])) + self.spill_cost * sum(s.spill)

    def inflows(self, years: Any = None) -> socfw.PerNode:
        """The data: the known first inflow, then each month's inflows in `years` (all by default)."""
        system = self.system
        record = system.inflows[self._kept(years)]
        first = system.first_inflow if self.first_inflow is None else self.first_inflow
        return socfw.PerNode([[first], *(record[:, stage % 12] for stage in range(1, self.stages))])

    def history(self, years: Any = None) -> "pd.DataFrame":
        """The monthly inflows in `years` (all complete ones by default), by date, for a process to be fitted to.

        It ends in December, so that the horizon begins in January. Under a process that month's inflow is random too.
        """
        import pandas as pd

        system = self.system
        kept = self._kept(years)
        months = 12 * (system.years[kept, None] - 1970) + np.arange(12)
        dates = months.ravel().astype("datetime64[M]").astype("datetime64[s]")
        columns = [f"inflow[{region}]" for region in range(len(system.capacity))]
        return pd.DataFrame(system.inflows[kept].reshape(len(dates), -1), index=dates, columns=columns)

    def _kept(self, years: Any) -> np.ndarray:
        known = self.system.years
        if years is not None and (missing := set(years) - set(known)):
            raise socfw.SocfwError(f"There is no complete record of the inflows in {missing.pop()}.")
        return np.isin(known, known if years is None else list(years))

    def example_data(self) -> socfw.PerNode:
        return self.inflows()

    def example_history(self) -> "pd.DataFrame":
        """Thirty simulated years about the system's monthly means. The regions share their wet and dry spells."""
        made = Simulation("1995-01-01", 360, "MS")
        usual = self.system.inflows.mean(axis=0)[made.dates.month - 1] * made.factor(0.3, 0.8)[:, None]
        return made.frame({f"inflow[{k}]": mean * made.factor(0.2, 0.5) for k, mean in enumerate(usual.T)})
