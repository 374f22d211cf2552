"""SDP against MPC on twelve-stage Brazil, with and without memory, replayed on years that training did not see.

Run `python -m problems.figures.brazil FOLDER`.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import socfw

from ..multi_reservoir import MultiReservoir

PROCESSES = {
    "Independent": socfw.Independent(season="month"),
    "Autoregressive": socfw.Autoregression(season="month", form="multiplicative"),
}
_MILLION = 1e6


class Run(NamedTuple):
    """Costs are in millions, and `seconds` is SDP's processor time for training."""

    sdp: float
    predicted: float
    mpc: float
    seconds: float


def replay(problem: MultiReservoir, policy: socfw.Policy, inflows: np.ndarray) -> float:
    """The mean discounted cost over recorded years, each played month by month as it happened."""
    stored, total = np.tile(problem.system.initial_storage, (len(inflows), 1)), 0.0
    for month in range(problem.stages):
        decision = policy(node=month, stored=stored, inflow=inflows[:, month])
        stored = np.asarray(decision.next_state["stored"])
        total += problem.discount**month * decision.objective.mean()
    return total


def one_split(problem: MultiReservoir, process: socfw.Process, training: np.ndarray) -> Run:
    system, fitted = problem.system, process.fit(problem.history(training))
    held_out = system.inflows[~np.isin(system.years, training)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "SDDP did not converge")  # its budget is part of the method
        began = time.process_time()
        sdp = socfw.solve(problem, fitted, socfw.SDP(), socfw.SDDP(iterations=300))
        seconds = time.process_time() - began
    mpc = socfw.solve(problem, fitted, socfw.MPC(), socfw.RecedingHorizon())
    costs = replay(problem, sdp.policy, held_out), sdp.objective, replay(problem, mpc.policy, held_out)
    return Run(costs[0] / _MILLION, costs[1] / _MILLION, costs[2] / _MILLION, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.figures.brazil", description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--splits", type=int, default=10, help="random choices of 3 and of 10 years (default: 10)")
    options = parser.parse_args()
    try:
        problem = MultiReservoir(options.folder)
    except socfw.SocfwError as error:
        parser.error(str(error))
    years = problem.system.years
    choices = {
        count: [np.random.default_rng([count, k]).choice(years, count, replace=False) for k in range(options.splits)]
        for count in (3, 10)
    } | {len(years) // 2: [years[::2], years[1::2]]}
    print(
        "| Training years | Inflows | SDP cost | SDP predicted | MPC cost | SDP - MPC (95% interval) | Training (s) |"
    )
    print("|---|---|---|---|---|---|---|")
    for count, splits in choices.items():
        for name, process in PROCESSES.items() if splits else ():
            runs = np.array(Parallel(-1)(delayed(one_split)(problem, process, training) for training in splits))
            mean, (low, high) = Run(*runs.mean(axis=0)), stats.ttest_rel(runs[:, 0], runs[:, 2]).confidence_interval()
            gap = f"{mean.sdp - mean.mpc:.1f}" + f" ({low:.1f} to {high:.1f})" * (len(runs) > 2)
            costs = " | ".join(f"{cost:.1f}" for cost in mean[:3])
            print(f"| {count} | {name} | {costs} | {gap} | {mean.seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
