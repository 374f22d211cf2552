"""Workloads whose size is varied tenfold."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import problems
import socfw

from .models import Storage, TwoFactorStorage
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
