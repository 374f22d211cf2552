"""SDP against MPC on twelve-stage Brazil, trained on a few years and replayed on each of the others.

Run `python -m problems.figures.brazil FOLDER`.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import socfw

from ..multi_reservoir import MultiReservoir


def replay(problem: MultiReservoir, policy: socfw.Policy, inflows: np.ndarray) -> float:
    """The mean discounted cost over recorded years, each played month by month as it happened."""
    stored, total = np.tile(problem.system.initial_storage, (len(inflows), 1)), 0.0
    for month in range(problem.stages):
        decision = policy(node=month, stored=stored, inflow=inflows[:, month] if month else problem.system.first_inflow)
        stored = np.asarray(decision.next_state["stored"])
        total += problem.discount**month * decision.objective.mean()
    return total


def one_split(problem: MultiReservoir, years: int, split: int) -> list[float]:
    """SDP's realised and predicted cost, then MPC's."""
    system, results = problem.system, []
    training = np.random.default_rng([years, split]).choice(system.years, years, replace=False)
    for method, solver in ((socfw.SDP(), socfw.SDDP(iterations=500)), (socfw.MPC(), socfw.RecedingHorizon())):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "SDDP did not converge")  # its budget is part of the method
            solution = socfw.solve(problem, problem.inflows(training), method, solver)
        results += [
            replay(problem, solution.policy, system.inflows[~np.isin(system.years, training)]),
            solution.objective,
        ]
    return results


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.figures.brazil", description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--splits", type=int, default=20, help="random choices of training years (default: 20)")
    options = parser.parse_args()
    try:
        problem = MultiReservoir(options.folder)
    except socfw.SocfwError as error:
        parser.error(str(error))
    print("| Training years | SDP cost | SDP predicted | MPC cost | MPC predicted | SDP - MPC (95% interval) |")
    print("|---|---|---|---|---|---|")
    for years in (3, 10):
        runs = np.array(Parallel(-1)(delayed(one_split)(problem, years, k) for k in range(options.splits))) / 1e6
        low, high = stats.ttest_rel(runs[:, 0], runs[:, 2]).confidence_interval()
        means = " | ".join(f"{mean:.1f}" for mean in runs.mean(axis=0))
        print(f"| {years} | {means} | {(low + high) / 2:.1f} ({low:.1f} to {high:.1f}) |", flush=True)


if __name__ == "__main__":
    main()
