"""What has no rival: workloads whose size is varied tenfold."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import problems
import socfw

from .harness import in_turn, measure
from .models import Battery, Storage, TwoFactorStorage
from .rosp import quantiles

_FIXED_POINT = 1e-3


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


def tenfold() -> bool:
    print("\n| Ten times the | From | Time (s) | Growth | Peak MB | Growth |\n|---|---|---|---|---|---|")
    rows: dict[str, tuple[str, list[Any], list[Any]]] = {
        "grid points": ("rosp.ours", [2001, 50], [20001, 50]),
        "samples": ("rosp.ours", [401, 500], [401, 5000]),
        "replications": ("rosp.our_study", [200], [2000]),
        "stages, Grid": ("scale.grid_stages", [50], [500]),
        "stages, SDDP": ("scale.sddp_stages", [12], [120]),
        "outcomes, SDDP": ("scale.sddp_outcomes", [50], [500]),
        "rows, `Autoregression`": ("scale.process_rows", [2000, "ar"], [20000, "ar"]),
        "rows, `MarkovChain`": ("scale.process_rows", [2000, "chain"], [20000, "chain"]),
        "rows, `advise`": ("scale.advise_rows", [1700], [17000]),
    }
    for name, (side, *sizes) in rows.items():
        long = "advise" in side
        runs = (partial(measure, side, *size, repeats=1 if long else 3, warm=not long) for size in sizes)
        a, b = in_turn(*runs, rounds=1 if long or "study" in side else 3)
        start = next(x for x, y in zip(*sizes) if x != y)
        print(
            f"| {name} | {start:,} | {a.median:.3g} to {b.median:.3g} | {b.median / a.median:.1f} "
            f"| {a.megabytes:.0f} to {b.megabytes:.0f} | {b.megabytes / a.megabytes:.1f} |",
            flush=True,
        )
    big = measure("scale.three_states", 100, repeats=1, warm=False)
    print(
        f"\nThree states, a million points, ten samples: {big.median:.1f} s, {big.megabytes:,.0f} MB, error bound "
        f"{big.answer[1]:.1e}."
    )
    return bool(big.answer[1] < _FIXED_POINT)
