"""Runs one side of a pair in a process of its own, so that start-up time and peak memory are its own."""

import importlib
import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    """`first` is the time from start-up to the first answer: imports, set-up and compilation."""

    median: float
    first: float
    megabytes: float
    answer: Any


def measure(side: str, *arguments: Any, repeats: int = 7, warm: bool = True) -> Timing:
    """`side` names a function, as "module.function", that sets up and returns the work to time.

    The work takes the number of the repeat. With `warm` it runs once more first, untimed.
    """
    command = [sys.executable, "-m", "benchmarks.harness", json.dumps([side, arguments, repeats, warm])]
    return Timing(*json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]))


def in_turn(*sides: Callable[[], Timing], rounds: int = 5) -> list[Timing]:
    """Each side's median round. A machine's speed can drift for longer than a short measurement lasts."""
    runs = zip(*[[side() for side in sides] for _ in range(rounds)])
    return [sorted(side, key=lambda timing: timing.median)[rounds // 2] for side in runs]


def _peak_megabytes() -> float:
    # On Linux getrusage inherits the parent's peak, and /proc does not.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _main() -> None:
    began = time.perf_counter()
    side, arguments, repeats, warm = json.loads(sys.argv[1])
    module, function = side.split(".")
    work = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    times, first = [], 0.0
    for repeat in [0] * warm + list(range(repeats)):
        start = time.perf_counter()
        answer = work(repeat)
        # Work that must stop at a target reports its own time.
        times.append(answer["seconds"] if isinstance(answer, dict) else time.perf_counter() - start)
        first = first or time.perf_counter() - began
    print("\n" + json.dumps([statistics.median(times[warm:]), first, _peak_megabytes(), answer]))


if __name__ == "__main__":
    _main()
