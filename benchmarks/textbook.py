"""Problems from textbooks: Zipkin's lost sales, random decision processes, and a file of ordinary cases."""

import runpy
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from .harness import measure

MOST_ORDERED, MOST_HELD, MEAN_DEMAND = 20, 40, 5
#: Zipkin (2008), recomputed to four places, by lead time and then penalty.
AVERAGES = {
    1: {4: 4.0407, 9: 5.4382, 39: 7.8359},
    2: {4: 4.3953, 9: 6.0936, 39: 9.1064},
    4: {4: 4.7285, 9: 6.8359, 39: 10.7944},
}
_TOLERANCE, _NEAR_AVERAGE, _SAME_VALUE = 1e-6, 1e-3, 1e-8  # of the average, on both sides; then for the checks


def lost_sales(lead: int, penalty: float) -> Callable[[int], float]:
    import socfw
    from socfw import Control, State, math

    class LostSales(socfw.Problem):
        average, noises = True, ("demand",)
        states = {"stock": State(0, MOST_HELD, initial=0, integer=True)}
        if lead > 1:
            states["pipe"] = State(0, [MOST_ORDERED] * (lead - 1), initial=0, integer=True)
        controls = {"order": Control(0, MOST_ORDERED, integer=True, before_noise=True)}

        def transition(self, s: Any) -> Any:
            first, *rest = [*(s.pipe[k] for k in range(lead - 1)), s.order]
            stock = math.minimum(math.maximum(s.stock - s.demand, 0) + first, MOST_HELD)
            return {"stock": stock, "pipe": rest} if rest else {"stock": stock}

        def objective(self, s: Any) -> Any:
            return math.maximum(s.stock - s.demand, penalty * (s.demand - s.stock))

    return lambda _: socfw.solve(LostSales(), stats.poisson(MEAN_DEMAND)).objective


def lost_sales_by_hand(lead: int, penalty: float) -> Callable[[int], float]:
    """Relative value iteration, with one matrix product in each sweep."""

    def work(_: int) -> float:
        stock, demand, arriving = np.ogrid[: MOST_HELD + 1, :60, : MOST_ORDERED + 1]
        chances = stats.poisson(MEAN_DEMAND).pmf(demand)
        cost = (chances * np.maximum(stock - demand, penalty * (demand - stock))).sum(axis=1)
        moves = np.zeros((MOST_HELD + 1, MOST_ORDERED + 1, MOST_HELD + 1))
        np.add.at(moves, (stock, arriving, np.minimum(np.maximum(stock - demand, 0) + arriving, MOST_HELD)), chances)
        table, values = moves.reshape(-1, MOST_HELD + 1), np.zeros((MOST_HELD + 1, (MOST_ORDERED + 1) ** (lead - 1)))
        while True:
            change = cost + (table @ values).reshape(*values.shape, -1).min(axis=2) - values
            if np.ptp(change) <= _TOLERANCE * change.max():
                return float(change.mean())
            values += change - change[0, 0]

    return work


def against_quantecon(count: int) -> Callable[[int], float]:
    """The largest relative difference in the values of seeded decision processes that are given as arrays."""
    from quantecon.markov import DiscreteDP

    import socfw

    def difference(seed: int) -> float:
        rng = np.random.default_rng(seed)
        size, actions = int(rng.integers(2, 30)), int(rng.integers(2, 6))
        rewards, moves = rng.normal(size=(size, actions)), rng.dirichlet(np.full(size, 0.2), (size, actions))

        class Process(socfw.Problem):
            sense, discount, noises = "max", 1 - 10 ** rng.uniform(-4, -0.3), ("to",)
            states = {"x": socfw.State(0, size - 1, initial=0, integer=True)}
            controls = {"a": socfw.Control(0, actions - 1, integer=True, before_noise=True)}

            def chances(self, s: Any) -> Any:
                return moves[int(s.x), int(s.a)]

            def transition(self, s: Any) -> Any:
                return {"x": s.to}

            def objective(self, s: Any) -> Any:
                return rewards[int(s.x), int(s.a)]

        theirs = DiscreteDP(rewards, moves, Process.discount).solve("policy_iteration").v
        ours = socfw.solve(Process(), np.arange(size)).value(x=np.arange(size))
        return float(np.abs(ours - theirs).max() / np.abs(theirs).max())

    return lambda _: max(map(difference, range(count)))


def ordinary(path: str) -> Callable[[int], list[Any]]:
    """Each case's name, its seconds on one core without compiling, and whether it is right with no warning."""
    import socfw
    from socfw import threads, timing

    given = runpy.run_path(path)

    def solved(case: Any) -> list[Any]:
        problem, data, method, want, tolerance = case()
        with warnings.catch_warnings(record=True) as caught, threads.single_threaded():
            began, solution = timing.now(), socfw.solve(problem, data, method)
        right = abs(solution.objective / want - 1) <= 2 * tolerance and not caught
        return [case.__name__, timing.now() - began, bool(right)]

    return lambda _: [solved(case) for case in (*given["CASES"], given["peakers_that_seldom_run"])]


def table(cases: Path) -> bool:
    """Print it, and say whether every answer was right."""
    print("\n| Textbook problem | Seconds | Answer |\n" + "|---" * 3 + "|")
    began = time.perf_counter()
    off = max(abs(lost_sales(lead, p)(0) - mean) for lead, row in AVERAGES.items() for p, mean in row.items())
    rows = [("Lost sales, all nine", f"{time.perf_counter() - began:.2g}", f"within {off:.0e}", off <= _NEAR_AVERAGE)]
    ours, other = (measure(f"textbook.{side}", 4, 39, repeats=3) for side in ("lost_sales", "lost_sales_by_hand"))
    seconds, answers = f"{ours.median:.2g} / {other.median:.2g}", f"{ours.answer:.4f} / {other.answer:.4f}"
    rows.append(("Lost sales, lead 4 / NumPy", seconds, answers, abs(ours.answer - other.answer) <= _NEAR_AVERAGE))
    found = measure("textbook.against_quantecon", 100, repeats=1, warm=False)
    rows.append(("100 random processes / DiscreteDP", "-", f"within {found.answer:.0e}", found.answer <= _SAME_VALUE))
    if cases.is_file():
        for name, taken, right in measure("textbook.ordinary", str(cases), repeats=1, warm=False).answer:
            rows.append((name.replace("_", " ").capitalize(), f"{taken:.2g}", "right" * right, right))
    else:
        print(f"The ordinary cases are skipped: {cases} does not exist. Name it with --cases.", file=sys.stderr)
    for name, seconds, answer, right in rows:
        print(f"| {name} | {seconds} | {answer}{'' if right else ', WRONG'} |", flush=True)
    return all(right for *_, right in rows)
