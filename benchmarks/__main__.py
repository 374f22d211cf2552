"""Runs each pair, checks both answers, and prints the tables. Exits with 1 if a check or a target is missed."""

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

from . import jobs, quadratic, rosp, scale, textbook
from .harness import RELEASED, Timing, in_turn, measure, released_folder

# What counts as a right answer: each is a little above what the stated grid gives.
_ROSP_ERROR, _GROWTH_ERROR, _GROWTH_RESIDUAL, _FIXED_POINT = 7.6e-6, 2e-5, 1e-7, 1e-5
_BATTERY_SHARE, _STUDY_ERROR, _SDDP_ERROR = 0.87, 3e-4, 1e-5
# By the number of reservoirs: the paths that a policy is played on, and our seconds of training.
_CASCADES = {40: (400, 16.0), 160: (100, 48.0)}
_NEAR_BEST, _CASCADE_TARGET = 1.05, 5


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
    rivals = {name: partial(measure, "rosp.quantecon", 401, 50, name, repeats=3) for name in ("pi", "mpi")}
    fastest = min(rivals, key=lambda name: rivals[name]().median)
    ours, rival = in_turn(partial(measure, "rosp.ours", 401, 50, repeats=201), rivals[fastest])
    mdp = measure("rosp.mdpsolver", 401, 50, repeats=1, warm=False)
    for name, other, values, target in (
        (f"QuantEcon ({fastest})", rival, rival.answer, 100),
        ("mdpsolver", mdp, mdp.answer["values"], None),
    ):
        mine, theirs = np.abs(ours.answer - exact).max(), np.abs(values - exact).max()
        yield Pair(
            f"ROSP solve / {name}",
            ours,
            other,
            target,
            f"error {mine:.1e} / {theirs:.1e}",
            max(mine, theirs) <= _ROSP_ERROR,
        )


def growth() -> Iterator[Pair]:
    sides = in_turn(partial(measure, "growth.ours", repeats=21), partial(measure, "growth.classic", repeats=3))
    check = "policy error {:.1e} / {:.1e}".format(*(side.answer["error"] for side in sides))
    correct = all(
        side.answer["error"] < _GROWTH_ERROR and side.answer["residual"] <= _GROWTH_RESIDUAL for side in sides
    )
    yield Pair("Growth / monotone, concave VI", sides[0], sides[1], 10, check, correct)


def compare() -> Iterator[Pair]:
    sides = in_turn(*(partial(measure, "rosp.our_study", 1000, repeats=1, released=old) for old in (False, True)))
    exact = np.array(rosp.exact_study(1000))
    errors = [np.abs((side.answer - exact).reshape(-1, 2).mean(axis=0)).max() for side in sides]
    check = "means off by {:.1e} / {:.1e}".format(*errors)
    yield Pair(f"Study / {RELEASED}", sides[0], sides[1], 4, check, max(errors) <= _STUDY_ERROR)


def quadratics() -> Iterator[Pair]:
    ours, other = (measure("quadratic.trained", repeats=3, released=released) for released in (False, True))
    errors = [abs(side.answer - rosp.exact(quadratic.PRICES).objective) for side in (ours, other)]
    check = "error {:.1e} / {:.1e}".format(*errors)
    yield Pair(f"ROSP on SDDP / {RELEASED}", ours, other, 10, check, max(errors) <= _SDDP_ERROR)
    ours, other = (measure("quadratic.stages", library) for library in (False, True))
    check, same = f"sum {ours.answer:.6f} / {other.answer:.6f}", np.isclose(ours.answer, other.answer)
    yield Pair("Its stages / DAQP", ours, other, None, check, bool(same))


def cascade() -> Iterator[Pair]:
    """The rival trains for a little over five times as long as we needed. If it is not there by then, that counts."""

    def reached(side: Timing, goal: float) -> tuple[Timing, float]:
        seconds, _, cost = next((row for row in side.answer["checks"] if row[2] <= goal), side.answer["checks"][-1])
        return side._replace(median=seconds, first=float("nan")), cost

    for size, (paths, seconds) in _CASCADES.items():
        checks = [seconds / 8, seconds / 4, seconds / 2, seconds]
        ours = measure("cascade.ours", size, paths, checks, repeats=1, warm=False)
        best = min(cost for *_, cost in ours.answer["checks"])
        longest = (_CASCADE_TARGET + 0.5) * reached(ours, _NEAR_BEST * best)[0].median
        other = measure("cascade.textbook", size, paths, [longest / 4, longest / 2, longest], repeats=1, warm=False)
        goal = _NEAR_BEST * min(best, *(cost for *_, cost in other.answer["checks"]))
        (ours, mine), (other, theirs) = reached(ours, goal), reached(other, goal)
        check = f"cost {mine:,.0f} / {theirs:,.0f}{', not yet there' * (theirs > goal)}"
        yield Pair(f"Cascade, {size} reservoirs / textbook SDDP", ours, other, _CASCADE_TARGET, check, mine <= goal)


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
    yield Pair(
        f"Study / DiscreteDP loop, {points} points",
        ours,
        other,
        20,
        f"mean error {mine:.1e} / {theirs:.1e}",
        mine <= theirs,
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
    runs = (partial(measure, "brazil.ours", str(folder), repeats=5, released=old) for old in (False, True))
    ours, released = in_turn(*runs, rounds=3)
    textbook = measure("brazil.textbook", str(folder), repeats=1, warm=False)
    for name, other, target in ((RELEASED, released, 2.5), ("textbook SDDP", textbook, 5)):
        check = f"iterations {ours.answer['iterations']} / {other.answer['iterations']}"
        correct = all(16.70e6 <= run.answer["bound"] < 16.72e6 for run in (ours, other))
        yield Pair(f"Brazil / {name}", ours, other, target, check, correct)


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


def _launch(*command: str, repeats: int = 11, folder: Path | None = None, **environment: str) -> Timing:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *command], check=True, stdout=subprocess.DEVNULL, env=os.environ | environment, cwd=folder
        )
        times.append(time.perf_counter() - start)
    return Timing(statistics.median(times), times[0], float("nan"), None)


def startup() -> Iterator[Pair]:
    other = _launch("-c", "import numpy, scipy.sparse")
    for name, command in (("import socfw", ["-c", "import socfw"]), ("socfw --help", ["-m", "socfw", "--help"])):
        yield Pair(f"{name} / NumPy and scipy.sparse", _launch(*command), other, 1 / 2, "exit status 0", True)


def cold() -> Iterator[Pair]:
    def first_answer(folder: Path) -> Timing:
        with tempfile.TemporaryDirectory() as empty:
            return _launch("-m", "socfw", "solve", "rosp", repeats=1, folder=folder, NUMBA_CACHE_DIR=empty)

    ours, other = in_turn(partial(first_answer, Path.cwd()), partial(first_answer, released_folder()), rounds=3)
    yield Pair(f"First answer, empty kernel cache / {RELEASED}", ours, other, 2, "exit status 0", True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help="solve, growth, compare, study, robust, krylov, quadratic, brazil, cascade, battery, startup, cold, "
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
        "compare": compare(),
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
        print("| Ours / other | Median (s) | Speed-up | Target | Answers | First call (s) | Peak MB |")
        print("|---" * 7 + "|")
    for name in chosen:
        for pair in suites[name]:
            a, b, fine = pair.ours, pair.other, fine and pair.met
            target = "-" if pair.target is None else f"{pair.target:.3g}, {'met' if pair.met else 'MISSED'}"
            memory = "-" if np.isnan(a.megabytes) else f"{a.megabytes:,.0f} / {b.megabytes:,.0f}"
            first = "-" if np.isnan(a.first) else f"{a.first:.2g} / {b.first:.2g}"
            print(
                f"| {pair.work} | {a.median:.3g} / {b.median:.3g} | {b.median / a.median:.3g} | {target} "
                f"| {pair.check}{'' if pair.correct else ', WRONG'} | {first} | {memory} |",
                flush=True,
            )
    if "jobs" in (options.names or ["jobs"]):
        fine &= jobs.table(options.data)
    if "textbook" in (options.names or ["textbook"]):
        fine &= textbook.table(options.cases)
    if "scale" in (options.names or ["scale"]):
        fine &= scale.tenfold()
    if "real" in (options.names or ["real"]) and options.brazil.is_dir():
        fine &= scale.real_brazil(options.brazil)
    sys.exit(not fine)


if __name__ == "__main__":
    main()
