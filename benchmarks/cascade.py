"""A cascade of reservoirs: each side trains, and now and then its policy is played on the same paths, untimed."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

import socfw

STAGES, OUTCOMES, SHORTAGE = 12, 20, 500.0


class Cascade(socfw.Problem):
    """Chains of four reservoirs, each releasing and spilling into the next, and as many thermal plants."""

    horizon = socfw.Finite(STAGES)

    def __init__(self, size: int) -> None:
        self.size, k = size, np.arange(size)
        self.capacity, self.turbines = 60.0 + 40 * (k % 5), 25.0 + 15 * (k % 4)
        self.yields, self.costs, self.demand = 0.8 + 0.1 * (k % 4), np.linspace(10, 100, size), 36.0 * size
        self.states = {"water": socfw.State(0, self.capacity, initial=self.capacity / 2)}
        self.controls = {
            "release": socfw.Control(0, self.turbines),
            "spill": socfw.Control(np.zeros(size), None),
            "thermal": socfw.Control(0, np.full(size, 8)),
            "shortage": socfw.Control(0, None),
        }
        self.noises = {"inflow": size}

    def transition(self, s: Any) -> dict[str, Any]:
        out = s.release + s.spill
        return {"water": [s.water[k] + s.inflow[k] - out[k] + (out[k - 1] if k % 4 else 0) for k in range(self.size)]}

    def constraints(self, s: Any) -> list[Any]:
        return [self.yields @ s.release + socfw.math.sum(s.thermal) + s.shortage >= self.demand]

    def objective(self, s: Any) -> Any:
        return self.costs @ s.thermal + SHORTAGE * s.shortage


def inflows(size: int) -> np.ndarray:
    """Stages by outcomes by reservoirs."""
    rng, season = np.random.default_rng(0), 10 * (1 + 0.6 * np.cos(np.pi * np.arange(STAGES) / 6))
    common, own = rng.standard_normal((STAGES, OUTCOMES, 1)), rng.standard_normal((STAGES, OUTCOMES, size))
    return season[:, None, None] * np.exp(0.4 * common + 0.2 * own - 0.1)


def paths(size: int, count: int) -> np.ndarray:
    """Stages by paths by reservoirs. Each stage has every outcome equally often."""
    rng = np.random.default_rng(1)
    return np.array([stage[rng.permutation(count) % OUTCOMES] for stage in inflows(size)])


def ours(size: int, count: int, checks: list[float]) -> Callable[[int], Any]:
    """`checks` are the seconds at which to play the policy. The answer has [seconds, bound, cost] for each."""
    problem, data = Cascade(size), socfw.PerNode(inflows(size))
    warnings.simplefilter("ignore", socfw.SocfwWarning)
    socfw.solve(Cascade(4), socfw.PerNode(inflows(4)), solver=socfw.SDDP(iterations=1))  # loads the kernels

    def played(policy: Any) -> float:
        water, total = problem.capacity / 2, 0.0
        for node, inflow in enumerate(paths(size, count)):
            decision = policy(water=water, inflow=inflow, node=node)
            water, total = decision.next_state["water"], total + decision.objective.mean()
        return float(total)

    def work(seed: int) -> dict[str, Any]:
        start = time.perf_counter()
        solution = socfw.solve(problem, data, solver=socfw.SDDP(iterations=1, seed=seed))
        # Reading the model counts once. To stop and go on repeats it, which one run would not.
        setup, found = time.perf_counter() - start - solution.history[-1, 0], []
        for seconds in checks:
            if (left := seconds - setup - solution.history[-1, 0]) > 0:
                solution = socfw.solve(problem, data, solver=socfw.SDDP(time_limit=left, resume=solution, seed=seed))
                found.append([setup + solution.history[-1, 0], solution.objective, played(solution.policy)])
        return {"seconds": found[-1][0], "checks": found}

    return work


def _stage(problem: Cascade) -> Any:
    """The first columns are the water left and the future cost; the first rows, the water balances."""
    size, lp = problem.size, highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("threads", 1)
    lower, upper = np.r_[np.zeros(size), problem.demand], np.r_[np.zeros(size), np.inf]
    lp.addRows(size + 1, lower, upper, 0, np.zeros(size + 1, np.int32), np.empty(0, np.int32), np.empty(0))

    def column(cost: float, most: float, entries: dict[int, float]) -> None:
        lp.addCol(cost, 0, most, len(entries), np.array(list(entries), np.int32), np.array(list(entries.values())))

    for k in range(size):
        column(0, problem.capacity[k], {k: 1})
    column(1, np.inf, {})
    for k in range(size):
        flow = {k: 1.0} | ({k + 1: -1.0} if (k + 1) % 4 and k + 1 < size else {})
        column(0, problem.turbines[k], flow | {size: problem.yields[k]})
        column(0, np.inf, flow)
        column(problem.costs[k], 8, {size: 1})
    column(SHORTAGE, np.inf, {size: 1})
    return lp


def textbook(size: int, count: int, checks: list[float]) -> Callable[[int], Any]:
    """Warm starts, with the outcomes in order of their sums; one cut for each stage and pass; one thread."""
    problem, rows = Cascade(size), np.arange(size, dtype=np.int32)
    outcomes = [stage[np.argsort(stage.sum(axis=1))] for stage in inflows(size)]

    def solve(lp: Any, water: np.ndarray) -> Any:
        lp.changeRowsBounds(size, rows, water, water)
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            lp.clearSolver()
            lp.run()
        return lp.getSolution()

    def expected(lp: Any, stage: int, state: np.ndarray) -> tuple[float, np.ndarray]:
        found = [(solve(lp, state + inflow).row_dual[:size], lp.getObjectiveValue()) for inflow in outcomes[stage]]
        return np.mean([value for _, value in found]), np.mean([slope for slope, _ in found], axis=0)

    def played(stages: list[Any]) -> float:
        waters, total = np.tile(problem.capacity / 2, (count, 1)), 0.0
        for lp, inflow in zip(stages, paths(size, count)):
            for path in np.argsort((waters + inflow).sum(axis=1)):
                columns = solve(lp, waters[path] + inflow[path]).col_value
                waters[path], total = columns[:size], total + lp.getObjectiveValue() - columns[size]
        return total / count

    def work(seed: int) -> dict[str, Any]:
        start, rng, found = time.perf_counter(), np.random.default_rng(seed), []
        stages = [_stage(problem) for _ in range(STAGES)]
        for seconds in checks:
            while time.perf_counter() - start < seconds:
                trail = [problem.capacity / 2]
                for stage in range(STAGES - 1):
                    water = trail[-1] + rng.choice(outcomes[stage])
                    trail.append(np.array(solve(stages[stage], water).col_value[:size]))
                for stage in range(STAGES - 1, 0, -1):
                    value, slope = expected(stages[stage], stage, trail[stage])
                    cut = size + 1, np.arange(size + 1), np.r_[-slope, 1.0]
                    stages[stage - 1].addRow(value - slope @ trail[stage], np.inf, *cut)
            paused = time.perf_counter()
            found.append([paused - start, expected(stages[0], 0, problem.capacity / 2)[0], played(stages)])
            start += time.perf_counter() - paused
        return {"seconds": found[-1][0], "checks": found}

    return work
