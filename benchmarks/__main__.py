"""Runs each pair, checks both answers, and prints the tables. Exits with 1 if a check or a target is missed."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import rosp
from .harness import Timing, measure

# What counts as a right answer: each is a little above what the stated grid gives.
_ROSP_ERROR, _GROWTH_ERROR, _GROWTH_RESIDUAL, _FIXED_POINT, _LARGE_FIXED_POINT = 1e-4, 2e-5, 1e-7, 1e-5, 1e-3
_BATTERY_SHARE = 0.87


class Pair(NamedTuple):
    """`target` is the least ratio of the other side's time to ours; None where it is only reported."""

    work: str
    ours: Timing
    other: Timing
    target: float | None
    check: str
    correct: bool

    @property
    def met(self) -> bool:
        return self.correct and self.other.median / self.ours.median >= (self.target or 0)


def solve() -> Iterator[Pair]:
    exact = rosp.exact(rosp.quantiles(50)).value(stock=np.linspace(0, 1, 401))
    ours = measure("rosp.ours", 401, 50, repeats=21)
    rivals = {name: measure("rosp.quantecon", 401, 50, name, repeats=3) for name in ("pi", "mpi")}
    fastest = min(rivals, key=lambda name: rivals[name].median)
    mdp = measure("rosp.mdpsolver", 401, 50, repeats=1, warm=False)
    for name, other, values, target in (
        (f"QuantEcon ({fastest})", rivals[fastest], rivals[fastest].answer, 100),
        ("mdpsolver", mdp, mdp.answer["values"], None),
    ):
        mine, theirs = np.abs(ours.answer - exact).max(), np.abs(values - exact).max()
        yield Pair(
            f"ROSP solve / {name}",
            ours,
            other,
            target,
            f"error {mine:.1e} / {theirs:.1e}",
            mine <= 1.1 * theirs < _ROSP_ERROR,
        )


def growth() -> Iterator[Pair]:
    sides = measure("growth.ours"), measure("growth.classic", repeats=5)
    check = "policy error {:.1e} / {:.1e}".format(*(side.answer["error"] for side in sides))
    correct = all(
        side.answer["error"] < _GROWTH_ERROR and side.answer["residual"] <= _GROWTH_RESIDUAL for side in sides
    )
    yield Pair("Growth / monotone, concave VI", *sides, 3, check, correct)


def study() -> Iterator[Pair]:
    ours, exact = measure("rosp.our_study", 1000, repeats=3), np.array(rosp.exact_study(1000))

    def error(values: list[float]) -> float:
        return float(np.abs(values - exact[: len(values)]).mean())

    # The rival gets the coarsest grid that is as accurate as ours, within a tenth, on the first hundred sets.
    # If 501 points are not enough it stays there, less accurate than us, which understates the ratio.
    for points in range(101, 502, 100):
        if error(measure("rosp.quantecon_study", 100, points, repeats=1, warm=False).answer) <= 1.1 * error(
            ours.answer[:200]
        ):
            break
    other = measure("rosp.quantecon_study", 1000, points, repeats=1, warm=False)
    mine, theirs = error(ours.answer), error(other.answer)
    yield Pair(
        f"Study / DiscreteDP loop, {points} points",
        ours,
        other,
        20,
        f"mean error {mine:.1e} / {theirs:.1e}",
        mine <= 1.1 * theirs,
    )


def robust() -> Iterator[Pair]:
    sets = {
        "MeanConstrained": [],
        "MeanVariance": [],
        "Wasserstein": [0.1],
        "ChiSquared": [0.2],
        "KullbackLeibler": [0.1],
        "TotalVariation": [0.1],
        "CVaR": [0.5],
    }
    nominal = rosp.exact(rosp.quantiles(50)).objective
    for name, arguments in sets.items():
        dro, sdp = (measure("rosp.ambiguous", name, arguments, flag, repeats=41) for flag in (True, False))
        correct = dro.answer[0] < nominal and max(dro.answer[1], sdp.answer[1]) < _FIXED_POINT
        yield Pair(
            f"DRO {name} / SDP", dro, sdp, 1 / 3, f"objective {dro.answer[0]:.4f} / {sdp.answer[0]:.4f}", correct
        )


def krylov() -> Iterator[Pair]:
    for name in ("Hydrothermal", "ARPrice", "Growth"):
        ours, other = (measure("krylov.solve", name, library, repeats=41) for library in (False, True))
        check = f"objective {ours.answer:.5f} / {other.answer:.5f}"
        yield Pair(
            f"{name} solve / with SciPy's GMRES", ours, other, None, check, bool(np.isclose(ours.answer, other.answer))
        )


def brazil(folder: Path) -> Iterator[Pair]:
    if not folder.is_dir():
        print(f"Brazil is skipped: {folder} does not exist. Name its folder with --brazil.", file=sys.stderr)
        return
    sides = (
        measure("brazil.ours", str(folder), repeats=3),
        measure("brazil.textbook", str(folder), repeats=3, warm=False),
    )
    check = "iterations {} / {}".format(*(side.answer["iterations"] for side in sides))
    yield Pair(
        "Brazil / textbook SDDP", *sides, 5, check, all(16.70e6 <= side.answer["bound"] < 16.72e6 for side in sides)
    )


def battery(path: Path) -> Iterator[Pair]:
    if not path.is_file():
        print(f"The battery is skipped: {path} does not exist. Name its file with --prices.", file=sys.stderr)
        return
    other = measure("battery.by_hand", str(path), repeats=3)
    for method in ("SDP", "MPC"):
        ours = measure("battery.ours", str(path), method, repeats=1)
        mine, theirs = (side.answer[0] / ours.answer[1] for side in (ours, other))
        check = f"share of foresight {mine:.1%} / {theirs:.1%}"
        yield Pair(f"Battery backtest, {method} / Numba by hand", ours, other, 1 / 5, check, mine >= _BATTERY_SHARE)


def _launch(*command: str, repeats: int = 11, **environment: str) -> Timing:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([sys.executable, *command], check=True, stdout=subprocess.DEVNULL, env=os.environ | environment)
        times.append(time.perf_counter() - start)
    return Timing(statistics.median(times), times[0], float("nan"), None)


def startup() -> Iterator[Pair]:
    other = _launch("-c", "import numpy, scipy.sparse")
    for name, command in (("import socfw", ["-c", "import socfw"]), ("socfw --help", ["-m", "socfw", "--help"])):
        yield Pair(f"{name} / NumPy and scipy.sparse", _launch(*command), other, 1 / 2, "exit status 0", True)


def scale() -> bool:
    print("\n| Ten times the | From | Time (s) | Growth | Peak MB | Growth |\n|---|---|---|---|---|---|")
    rows: dict[str, tuple[str, list[int], list[int]]] = {
        "grid points": ("rosp.ours", [2001, 50], [20001, 50]),
        "samples": ("rosp.ours", [401, 500], [401, 5000]),
        "replications": ("rosp.our_study", [200], [2000]),
        "stages, Grid": ("scale.grid_stages", [50], [500]),
        "stages, SDDP": ("scale.sddp_stages", [12], [120]),
    }
    fine = True
    for name, (side, *sizes) in rows.items():
        a, b = (measure(side, *size, repeats=3) for size in sizes)
        start = next(x for x, y in zip(*sizes) if x != y)
        fine &= max(b.median / a.median, b.megabytes / a.megabytes) <= 13
        print(
            f"| {name} | {start:,} | {a.median:.3g} to {b.median:.3g} | {b.median / a.median:.1f} "
            f"| {a.megabytes:.0f} to {b.megabytes:.0f} | {b.megabytes / a.megabytes:.1f} |"
        )
    big = measure("scale.three_states", 100, repeats=1, warm=False)
    print(
        f"\nThree states, a million points, ten samples: {big.median:.1f} s, {big.megabytes:,.0f} MB, error bound "
        f"{big.answer[1]:.1e}."
    )
    with tempfile.TemporaryDirectory() as empty:
        cold = _launch("-m", "socfw", "solve", "rosp", repeats=2, NUMBA_CACHE_DIR=empty)
    print(
        f"`socfw solve rosp`: {cold.first:.1f} s with an empty kernel cache, then {2 * cold.median - cold.first:.1f} s."
    )
    return fine and big.megabytes < 4000 and big.answer[1] < _LARGE_FIXED_POINT


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help="solve, growth, study, robust, krylov, brazil, battery, startup or scale (default: all)",
    )
    parser.add_argument(
        "--brazil", type=Path, default=Path("../shared/data/brazil"), help="the Brazilian system's folder"
    )
    parser.add_argument(
        "--prices", type=Path, default=Path("../shared/data/prices/smard-hourly.csv"), help="SMARD's hourly prices"
    )
    options = parser.parse_args()
    suites = {
        "solve": solve(),
        "growth": growth(),
        "study": study(),
        "robust": robust(),
        "krylov": krylov(),
        "brazil": brazil(options.brazil),
        "battery": battery(options.prices),
        "startup": startup(),
    }
    if unknown := set(options.names) - {*suites, "scale"}:
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    print(
        "| Ours / other | Median (s) | Speed-up | Target | Answers | First call (s) | Peak MB "
        "|\n|---|---|---|---|---|---|---|"
    )
    fine = True
    for name in (name for name in suites if name in (options.names or suites)):
        for pair in suites[name]:
            a, b, fine = pair.ours, pair.other, fine and pair.met
            target = "-" if pair.target is None else f"{pair.target:.3g}, {'met' if pair.met else 'MISSED'}"
            memory = "-" if np.isnan(a.megabytes) else f"{a.megabytes:,.0f} / {b.megabytes:,.0f}"
            print(
                f"| {pair.work} | {a.median:.3g} / {b.median:.3g} | {b.median / a.median:.3g} | {target} "
                f"| {pair.check}{'' if pair.correct else ', WRONG'} | {a.first:.2g} / {b.first:.2g} | {memory} |",
                flush=True,
            )
    if "scale" in (options.names or ["scale"]):
        fine &= scale()
    sys.exit(not fine)


if __name__ == "__main__":
    main()
