"""Twelve-stage Brazil: the time to a bound of 16.70 million."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

import problems
import socfw

TARGET = 16.70e6


def ours(folder: str) -> Callable[[int], Any]:
    problem = problems.MultiReservoir(folder)

    def work(seed: int) -> dict[str, float]:
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", socfw.SocfwWarning)
            history = socfw.solve(problem, problem.inflows(), socfw.SDP(), socfw.SDDP(iterations=60, seed=seed)).history
        reached = int(np.flatnonzero(history[:, 1] >= TARGET)[0])
        # All the time of the call counts, less the iterations after the target.
        seconds = time.perf_counter() - start - (history[-1, 0] - history[reached, 0])
        return {"seconds": seconds, "bound": history[reached, 1], "iterations": reached + 1}

    return work


def _month(problem: problems.MultiReservoir, month: int) -> Any:
    """Columns 0 to 3 are the storage left and 4 the future cost; rows 0 to 3 the water balances."""
    system, lp = problem.system, highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("threads", 1)
    sides = np.r_[np.zeros(4), system.demand[month], 0.0]
    lp.addRows(9, sides, sides, 0, np.zeros(9, np.int32), np.empty(0, np.int32), np.empty(0))

    def column(cost: float, lower: float, upper: float, entries: dict[Any, float]) -> None:
        lp.addCol(cost, lower, upper, len(entries), np.array(list(entries), np.int32), np.array(list(entries.values())))

    for region in range(4):
        column(0, 0, system.capacity[region], {region: 1})
    column(problem.discount, 0, np.inf, {})
    for region in range(4):
        column(problem.spill_cost, 0, np.inf, {region: 1})
        column(0, 0, system.turbine_limit[region], {region: 1, 4 + region: 1})
        for cost, depth in system.deficit:
            column(cost, 0, depth * system.demand[month, region], {4 + region: 1})
    for region, least, most, cost in system.plants:
        column(cost, least, most, {4 + region: 1})
    for source, target, limit, cost in system.lines:
        column(cost, 0, limit, {4 + source: -1, 4 + target: 1})
    return lp


def textbook(folder: str) -> Callable[[int], Any]:
    """Warm starts, one cut for each stage and pass, one thread."""
    problem = problems.MultiReservoir(folder)
    system = problem.system

    def solve(lp: Any, water: np.ndarray) -> Any:
        for region in range(4):
            lp.changeRowBounds(region, water[region], water[region])
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            lp.clearSolver()
            lp.run()
        return lp.getSolution()

    def work(seed: int) -> dict[str, float]:
        start, rng, count = time.perf_counter(), np.random.default_rng(seed), 0
        months = [_month(problem, month) for month in range(12)]
        while True:
            trail = [np.array(solve(months[0], system.initial_storage + system.first_inflow).col_value[:4])]
            if (bound := months[0].getObjectiveValue()) >= TARGET:
                return {"seconds": time.perf_counter() - start, "bound": bound, "iterations": count}
            for month in range(1, 11):
                trail.append(
                    np.array(solve(months[month], trail[-1] + rng.choice(system.inflows[:, month])).col_value[:4])
                )
            for month in range(11, 0, -1):
                state, slope, value = trail[month - 1], np.zeros(4), 0.0
                for inflow in system.inflows[:, month]:
                    slope += solve(months[month], state + inflow).row_dual[:4]
                    value += months[month].getObjectiveValue()
                slope, value = slope / len(system.inflows), value / len(system.inflows)
                months[month - 1].addRow(value - slope @ state, np.inf, 5, np.arange(5), np.r_[-slope, 1.0])
            count += 1

    return work
