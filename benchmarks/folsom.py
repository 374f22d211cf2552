"""Folsom Lake, daily: fit on 1955-10 to 1995-09, play to 2016-09, and take the mean squared shortage."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba import njit

CAPACITY, INITIAL, DISCOUNT, SPAN = 975.0, 458.6, 0.999, 60
LEVELS, OUTLET = np.array([[90, 100, 400, 600, 975], [0, 69.4, 79.3, 228.1, 257.9]])
SAFE, FLOOD_COST, WEIGHT = 257.9, 1000.0, 2 / (SPAN + 1)
POINTS, REGIMES, OUTCOMES, RELEASES, YEARS = 40, 7, 5, 12, 4


def data(folder: str) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """The inflows to fit and to play, without 29 February, and the demand by day from 1 January."""
    inflows = pd.read_csv(Path(folder, "inflow-daily.csv"), index_col=0, parse_dates=True)["inflow"]
    demand = np.roll(np.loadtxt(Path(folder, "demand.txt"))[:365], -92)
    return inflows["1955-10":"1995-09"], inflows["1995-10":"2016-09"], demand
