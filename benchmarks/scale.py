"""Workloads whose size is varied tenfold."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import problems
import socfw

from .models import Battery, Storage, TwoFactorStorage
from .rosp import quantiles


def grid_stages(count: int) -> Callable[[int], Any]:
    problem = Storage()
    problem.horizon = socfw.Finite(count)  # type: ignore[misc]
    return lambda _: socfw.solve(problem, quantiles(50)).objective


def sddp_stages(count: int) -> Callable[[int], Any]:
    warnings.simplefilter("ignore", socfw.SocfwWarning)
    problem = problems.MultiReservoir(stages=count)
    return lambda _: (
        socfw.solve(problem, problem.inflows(), socfw.SDP(), socfw.SDDP(iterations=50, stall=None)).objective
    )


def three_states(points: int) -> Callable[[int], Any]:
    def work(_: int) -> list[float]:
        solution = socfw.solve(TwoFactorStorage(), np.linspace(0, 1, 10) ** 2, socfw.SDP(), socfw.Grid(points=points))
        return [solution.objective, solution.error_bound]

    return work


def _hourly_prices(rows: int) -> Any:
    import pandas as pd
    from scipy.signal import lfilter

    deviations = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 8, rows))
    prices = 80 + 25 * np.sin(2 * np.pi * np.arange(rows) / 24) + deviations
    return pd.DataFrame({"price": prices}, pd.date_range("2024-01-01", periods=rows, freq="h"))


def process_rows(rows: int, name: str) -> Callable[[int], Any]:
    """A fit and a solve."""
    history = _hourly_prices(rows)
    process = socfw.Autoregression(season="hour") if name == "ar" else socfw.MarkovChain(5, season="hour")
    return lambda _: socfw.solve(Battery(), process.fit(history), solver=socfw.Grid(points=41)).objective


def advise_rows(rows: int) -> Callable[[int], Any]:
    warnings.simplefilter("ignore", socfw.SocfwWarning)
    return lambda _: socfw.advise(Battery(), _hourly_prices(rows)).share_of_foresight


def sddp_outcomes(count: int) -> Callable[[int], Any]:
    warnings.simplefilter("ignore", socfw.SocfwWarning)
    problem = problems.MultiReservoir()
    known, rng = problem.inflows().data, np.random.default_rng(0)
    data = socfw.PerNode([np.mean(part, axis=0) * rng.lognormal(0, 0.3, (count, np.shape(part)[1])) for part in known])
    return lambda _: socfw.solve(problem, data, socfw.SDP(), socfw.SDDP(iterations=50, stall=None)).objective
