"""Runs each pair, checks both answers, and prints the tables. Exits with 1 if an answer is wrong."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import jobs, real_size, rosp, scale, textbook
from .harness import Timing, in_turn, measure

# What counts as a right answer: each is a little above what the stated grid gives.
_ROSP_ERROR, _GROWTH_ERROR, _GROWTH_RESIDUAL, _FIXED_POINT = 7.6e-6, 2e-5, 1e-7, 1e-5
_BATTERY_SHARE, _STUDY_ERROR = 0.87, 3e-4
# By the number of reservoirs: the paths that a policy is played on, and our seconds of training.
_CASCADES = {40: (400, 16.0), 160: (100, 48.0)}
_NEAR_BEST, _RIVALS_TIME = 1.05, 5.5  # times the best cost, and times as long as ours needed


class Pair(NamedTuple):
    work: str
    ours: Timing
    other: Timing
    check: str
    correct: bool


def solve() -> Iterator[Pair]:
    exact = rosp.exact(rosp.quantiles(50)).value(stock=np.linspace(0, 1, 401))
    rivals = {name: partial(measure, "rosp.quantecon", 401, 50, name, repeats=3) for name in ("pi", "mpi")}
    fastest = min(rivals, key=lambda name: rivals[name]().median)
    ours, rival = in_turn(partial(measure, "rosp.ours", 401, 50, repeats=201), rivals[fastest])
    mdp = measure("rosp.mdpsolver", 401, 50, repeats=1, warm=False)
    for name, other, values in (
        (f"QuantEcon ({fastest})", rival, rival.answer),
        ("mdpsolver", mdp, mdp.answer["values"]),
    ):
        errors = np.abs(ours.answer - exact).max(), np.abs(values - exact).max()
        check = "error {:.1e} / {:.1e}".format(*errors)
        yield Pair(f"ROSP solve / {name}", ours, other, check, max(errors) <= _ROSP_ERROR)


def growth() -> Iterator[Pair]:
    sides = in_turn(partial(measure, "growth.ours", repeats=21), partial(measure, "growth.classic", repeats=3))
    check = "policy error {:.1e} / {:.1e}".format(*(side.answer["error"] for side in sides))
    correct = all(
        side.answer["error"] < _GROWTH_ERROR and side.answer["residual"] <= _GROWTH_RESIDUAL for side in sides
    )
    yield Pair("Growth / monotone, concave VI", sides[0], sides[1], check, correct)


def quadratics() -> Iterator[Pair]:
    ours, other = (measure("quadratic.stages", library) for library in (False, True))
    check, same = f"sum {ours.answer:.6f} / {other.answer:.6f}", np.isclose(ours.answer, other.answer)
    yield Pair("Quadratic stages / DAQP", ours, other, check, bool(same))


def cascade() -> Iterator[Pair]:
    """The rival trains for 5.5 times as long as we needed. If it is not there by then, that counts."""

    def reached(side: Timing, goal: float) -> tuple[Timing, float]:
        seconds, _, cost = next((row for row in side.answer["checks"] if row[2] <= goal), side.answer["checks"][-1])
        return side._replace(median=seconds, first=float("nan")), cost

    for size, (paths, seconds) in _CASCADES.items():
        checks = [seconds / 8, seconds / 4, seconds / 2, seconds]
        ours = measure("cascade.ours", size, paths, checks, repeats=1, warm=False)
        best = min(cost for *_, cost in ours.answer["checks"])
        longest = _RIVALS_TIME * reached(ours, _NEAR_BEST * best)[0].median
        other = measure("cascade.textbook", size, paths, [longest / 4, longest / 2, longest], repeats=1, warm=False)
        goal = _NEAR_BEST * min(best, *(cost for *_, cost in other.answer["checks"]))
        (ours, mine), (other, theirs) = reached(ours, goal), reached(other, goal)
        check = f"cost {mine:,.0f} / {theirs:,.0f}{', not yet there' * (theirs > goal)}"
        valid = all(bound <= best for side in (ours, other) for _, bound, _ in side.answer["checks"])
        yield Pair(f"Cascade, {size} reservoirs / textbook SDDP", ours, other, check, valid)


def study() -> Iterator[Pair]:
    ours, exact = measure("rosp.our_study", 1000, repeats=3), np.array(rosp.exact_study(1000))

    def error(values: list[float]) -> float:
        return float(np.abs(values - exact).mean())

    # The rival's grid is coarsened until it is less accurate than ours, which understates the ratio.
    # A few sets make most of the error, so a trial on some of them would mislead.
    for points in range(451, 100, -50):
        other = measure("rosp.quantecon_study", 1000, points, repeats=1, warm=False)
        mine, theirs = error(ours.answer), error(other.answer)
        if mine <= theirs:
            break
    right = np.abs((ours.answer - exact).reshape(-1, 2).mean(axis=0)).max() <= _STUDY_ERROR
    check = f"mean error {mine:.1e} / {theirs:.1e}"
    yield Pair(f"Study / DiscreteDP loop, {points} points", ours, other, check, bool(right and mine <= theirs))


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
        yield Pair(f"DRO {name} / SDP", dro, sdp, f"objective {dro.answer[0]:.4f} / {sdp.answer[0]:.4f}", correct)


def krylov() -> Iterator[Pair]:
    for name in ("Hydrothermal", "ARPrice", "Growth"):
        ours, other = (measure("krylov.solve", name, library, repeats=41) for library in (False, True))
        check = f"objective {ours.answer:.5f} / {other.answer:.5f}"
        yield Pair(
            f"{name} solve / with SciPy's GMRES", ours, other, check, bool(np.isclose(ours.answer, other.answer))
        )


def brazil(folder: Path) -> Iterator[Pair]:
    if not folder.is_dir():
        print(f"Brazil is skipped: {folder} does not exist. Name its folder with --brazil.", file=sys.stderr)
        return
    ours = measure("brazil.ours", str(folder), repeats=5)
    other = measure("brazil.textbook", str(folder), repeats=1, warm=False)
    check = f"iterations {ours.answer['iterations']} / {other.answer['iterations']}"
    correct = all(16.70e6 <= run.answer["bound"] < 16.72e6 for run in (ours, other))
    yield Pair("Brazil / textbook SDDP", ours, other, check, correct)


def battery(path: Path) -> Iterator[Pair]:
    if not path.is_file():
        print(f"The battery is skipped: {path} does not exist. Name its file with --prices.", file=sys.stderr)
        return
    other = measure("battery.by_hand", str(path), repeats=3)
    for method in ("SDP", "MPC"):
        ours = measure("battery.ours", str(path), method, repeats=1)
        mine, theirs = (side.answer[0] / ours.answer[1] for side in (ours, other))
        check = f"share of foresight {mine:.1%} / {theirs:.1%}"
        yield Pair(f"Battery backtest, {method} / Numba by hand", ours, other, check, mine >= _BATTERY_SHARE)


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
        yield Pair(f"{name} / NumPy and scipy.sparse", _launch(*command), other, "exit status 0", True)


def cold() -> Iterator[Pair]:
    with tempfile.TemporaryDirectory() as cache:
        first, later = (_launch("-m", "socfw", "solve", "rosp", repeats=n, NUMBA_CACHE_DIR=cache) for n in (1, 5))
    yield Pair("`socfw solve rosp`, with the kernels cached / the first time", later, first, "exit status 0", True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help="solve, growth, study, robust, krylov, quadratic, brazil, cascade, battery, startup, cold, "
        "jobs, textbook, scale or real (default: all)",
    )
    parser.add_argument(
        "--brazil", type=Path, default=Path("../shared/data/brazil"), help="the Brazilian system's folder"
    )
    parser.add_argument(
        "--prices", type=Path, default=Path("../shared/data/prices/smard-hourly.csv"), help="SMARD's hourly prices"
    )
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of the real jobs' data")
    parser.add_argument(
        "--cases", type=Path, default=Path("../shared/cases/test_ordinary.py"), help="the file of ordinary models"
    )
    options = parser.parse_args()
    suites = {
        "solve": solve(),
        "growth": growth(),
        "study": study(),
        "robust": robust(),
        "krylov": krylov(),
        "quadratic": quadratics(),
        "brazil": brazil(options.brazil),
        "cascade": cascade(),
        "battery": battery(options.prices),
        "startup": startup(),
        "cold": cold(),
    }
    if unknown := set(options.names) - {*suites, "jobs", "textbook", "scale", "real"}:
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    chosen, fine = [name for name in suites if name in (options.names or suites)], True
    if chosen:
        print("| Ours / other | Median (s) | Speed-up | Answers | First call (s) | Peak MB |")
        print("|---" * 6 + "|")
    for name in chosen:
        for pair in suites[name]:
            a, b, fine = pair.ours, pair.other, fine and pair.correct
            memory = "-" if np.isnan(a.megabytes) else f"{a.megabytes:,.0f} / {b.megabytes:,.0f}"
            first = "-" if np.isnan(a.first) else f"{a.first:.2g} / {b.first:.2g}"
            print(
                f"| {pair.work} | {a.median:.3g} / {b.median:.3g} | {b.median / a.median:.3g} "
                f"| {pair.check}{'' if pair.correct else ', WRONG'} | {first} | {memory} |",
                flush=True,
            )
    if "jobs" in (options.names or ["jobs"]):
        fine &= jobs.table(options.data)
    if "textbook" in (options.names or ["textbook"]):
        fine &= textbook.table(options.cases)
    if "scale" in (options.names or ["scale"]):
        fine &= scale.tenfold()
    if "real" in (options.names or ["real"]):
        fine &= real_size.table(options.brazil, options.data / "msplib")
    sys.exit(not fine)


if __name__ == "__main__":
    main()
