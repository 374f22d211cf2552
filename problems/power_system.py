"""The data of a hydrothermal power system: a small built-in one, or the Brazilian one from a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import socfw


@dataclass
class PowerSystem:
    """Regions each have a reservoir. Buses past the regions only pass power on."""

    capacity: np.ndarray
    initial_storage: np.ndarray
    turbine_limit: np.ndarray
    first_inflow: np.ndarray
    demand: np.ndarray  # months x regions
    plants: np.ndarray  # rows (region, least output, most output, cost)
    deficit: np.ndarray  # rows (cost, share of demand)
    lines: np.ndarray  # rows (from, to, limit, cost)
    inflows: np.ndarray  # years x months x regions
    years: np.ndarray


def small_system() -> PowerSystem:
    """Two made-up regions with opposite wet seasons."""
    season = np.cos(2 * np.pi * np.arange(12) / 12)
    usual = np.column_stack([40 + 25 * season, 20 - 10 * season])
    wetness = np.array([[0.4, 0.7], [0.8, 0.4], [0.9, 1.2], [1.1, 0.9], [1.8, 1.8]])
    return PowerSystem(
        capacity=np.array([200.0, 80.0]),
        initial_storage=np.array([100.0, 40.0]),
        turbine_limit=np.array([70.0, 35.0]),
        first_inflow=usual[0],
        demand=np.tile([55.0, 35.0], (12, 1)),
        plants=np.array([[0, 0, 20, 10], [0, 0, 15, 40], [1, 0, 15, 20]], dtype=float),
        deficit=np.array([[200, 0.1], [600, 0.9]]),
        lines=np.array([[0, 1, 20, 0.01], [1, 0, 20, 0.01]]),
        inflows=wetness[:, None] * usual,
        years=np.arange(1, 6),
    )


def read_system(folder: Any) -> PowerSystem:
    """The files of msppy's Brazilian system: hydro, demand, deficit, exchange(_cost), thermal_i and hist_i."""
    import pandas as pd

    def table(name: str, *columns: str, gaps: bool = False) -> Any:
        path = Path(folder) / f"{name}.csv"
        try:
            frame = socfw.read_table(path)
            frame = frame[[c.casefold() for c in columns]] if columns else frame
        except KeyError:
            raise socfw.SocfwError(f"{path} needs the columns {', '.join(columns)}.") from None
        if not gaps and frame.isna().any(axis=None):
            raise socfw.SocfwError(f"{path} has an empty cell. Fill it in.")
        return frame

    hydro, demand = table("hydro", "UB", "INITIAL"), table("demand").to_numpy()
    regions = range(demand.shape[1])
    limits, costs = table("exchange").to_numpy(), table("exchange_cost").to_numpy()
    histories = pd.concat([table(f"hist_{i}", gaps=True) for i in regions], axis=1).dropna()
    if len(demand) != 12 or histories.shape[1] != 12 * len(regions) or limits.shape != costs.shape:
        raise socfw.SocfwError(f"The tables in {folder} do not fit together: demand and hist_i need twelve months.")

    def by_region(row: str, column: str) -> np.ndarray:
        try:
            return hydro.loc[[f"{row}_{i}" for i in regions], column].to_numpy()
        except KeyError:
            raise socfw.SocfwError(f"hydro.csv in {folder} needs the rows {row}_0 to {row}_{regions[-1]}.") from None

    plants = [table(f"thermal_{i}", "LB", "UB", "OBJ").to_numpy() for i in regions]
    return PowerSystem(
        capacity=by_region("storedenergy", "ub"),
        initial_storage=by_region("storedenergy", "initial"),
        turbine_limit=by_region("hydro", "ub"),
        first_inflow=by_region("inflow", "initial"),
        demand=demand,
        plants=np.vstack([np.insert(rows, 0, i, axis=1) for i, rows in enumerate(plants)]),
        deficit=table("deficit", "OBJ", "DEPTH").to_numpy(),
        lines=np.array([(i, j, limits[i, j], costs[i, j]) for i, j in np.argwhere(limits > 0)]),
        inflows=histories.to_numpy().reshape(len(histories), len(regions), 12).transpose(0, 2, 1),
        years=histories.index.to_numpy().astype(int),
    )
