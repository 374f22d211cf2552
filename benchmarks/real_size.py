"""SDDP at the sizes that planners run: the bound, and the policy's simulated value, after two minutes on one thread."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import problems
import socfw

from .harness import measure

SECONDS, PATHS = 120.0, 2000


def _trained(problem: socfw.Problem, data: Any) -> Callable[[int], dict[str, Any]]:
    warnings.simplefilter("ignore", socfw.SocfwWarning)

    def work(seed: int) -> dict[str, Any]:
        solution: Any = socfw.solve(problem, data, solver=socfw.SDDP(time_limit=SECONDS, seed=seed))
        simulated = solution.simulated_value(paths=PATHS)
        # Three standard errors, so that sampling seldom makes a valid bound look wrong.
        beaten = solution.model.sign * (solution.objective - simulated.mean) > 3 * simulated.stderr
        figures = [solution.objective, simulated.mean, *simulated.interval]
        return {"seconds": solution.history[-1, 0], "figures": figures, "valid": not beaten}

    return work


def msplib(path: str) -> Callable[[int], dict[str, Any]]:
    return _trained(*socfw.read_mspformat(path))


def brazil_on_a_cycle(folder: str) -> Callable[[int], dict[str, Any]]:
    problem = problems.MultiReservoir(folder, stages=12)
    problem.horizon = socfw.Periodic(12)  # type: ignore[misc]
    return _trained(problem, socfw.Autoregression(season="month", form="multiplicative").fit(problem.history()))


def table(brazil: Path, library: Path) -> bool:
    """Print it, and say whether every bound is on the right side of the simulated value."""
    print("\n| Problem | Bound | Simulated value (95% interval) | Peak MB |\n" + "|---" * 4 + "|")
    fine = True
    for name, side, path, unit in (
        ("MSPLib 11, in millions", "msplib", library / "11.problem.json.gz", 1e6),
        ("MSPLib 17", "msplib", library / "17.problem.json.gz", 1),
        ("Brazil on a cycle, in millions", "brazil_on_a_cycle", brazil, 1e6),
    ):
        if not path.exists():
            print(
                f"{name} is skipped: {path} does not exist. Name its folder with --data or --brazil.", file=sys.stderr
            )
            continue
        run = measure(f"real_size.{side}", str(path), repeats=1, warm=False)
        bound, mean, low, high = (f"{figure / unit:.4g}" for figure in run.answer["figures"])
        wrong = "" if run.answer["valid"] else ", WRONG"
        print(f"| {name} | {bound}{wrong} | {mean} ({low} to {high}) | {run.megabytes:.0f} |", flush=True)
        fine &= run.answer["valid"]
    return fine
