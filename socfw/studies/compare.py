"""Which method wins out of sample, for each size of sample."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..control.contenders import contenders
from ..errors import SocfwError, instance, number, whole
from ..evaluation.automatic import require_an_end
from ..evaluation.evaluators import Evaluator
from ..model.model import ACCURACY, Model
from ..model.problem import Problem
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..progress import working
from ..reductions.join import at_step, with_data
from ..solvers.base import Solver
from ..solvers.cautions import warn_if_autocorrelated
from ..workers import parallel
from .compare_result import Study
from .replications import HistoryReplications, Replications

_MOST_SAMPLES, _MOST_RUNS = 10_000_000, 20_000_000  # more would not fit in memory


def compare(
    problem: Problem,
    methods: Any,
    truth: Any,
    *,
    sample_sizes: Iterable[int] = (2, 5, 10),
    replications: int = 200,
    seed: int = 0,
    process: Process | None = None,
    solver: Solver | None = None,
    evaluator: Evaluator | None = None,
    quantile: float = 0.05,
    confidence: float = 0.95,
    accuracy: float = ACCURACY,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> Study:
    """Find which method does best out of sample, for each size of sample.

    Sample sets are drawn from `truth`, every method is trained on each, and its policy is evaluated under `truth`.

    Args:
        problem: An instance of your `Problem`.
        methods: By name: a `Method`, a tuple of one with a solver, a process or both, or a fixed `Policy`.
        truth: Any form of data that `solve` takes. A history is drawn from with replacement. From a
            fitted process, each sample set is a history of N rows.
        sample_sizes: The numbers of samples N to try.
        replications: Sample sets of each size.
        seed: The seed of all draws.
        process: For the methods that name none. It is fitted to each sample set. Without one, rows are independent.
        solver: For the methods that name none.
        evaluator: By default as in `evaluate`, with fewer atoms and paths.
        quantile: The share of sample sets that are the bad case, in the table.
        confidence: The level of the intervals.
        accuracy: Each solver is held to it on a few sample sets. No winner is called inside the errors found.
        n_jobs: Processes to use; -1 is every core. It does not change the result.
        client: A Dask client to use instead.
        checkpoint: A file that keeps finished work, and from which a killed run resumes.
        progress: Show a bar. Without it, long work shows a status line on a terminal.

    Returns:
        The study, with its `table` and `verdict`.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> methods = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
        >>> socfw.compare(problems.ROSP(), methods, stats.expon(), sample_sizes=[100], replications=10).winners
        {100: 'SDP'}
    """
    model, entries = Model(at_step(problem, truth), accuracy), contenders(methods, solver, process)
    if model.has_chances:
        model.require_plain("compare", "The chances are given, so there is nothing to sample. Use socfw.evaluate.")
    if isinstance(truth, Forecast):
        raise SocfwError("A Forecast draws no histories, so it cannot be the truth. Use socfw.backtest.")
    world, bound = with_data(model, truth)
    if world is model:
        warn_if_autocorrelated(model, bound)
    if evaluator is not None:
        instance("evaluator", evaluator, Evaluator, "socfw.Simulation()")
    given = sample_sizes if np.iterable(sample_sizes) else [sample_sizes]
    sizes = sorted({whole("Each of sample_sizes", size, most=_MOST_SAMPLES) for size in given})
    if not sizes:
        raise SocfwError("sample_sizes is empty. Give at least one, such as [5].")
    count = whole("replications", replications)
    whole("replications times sample sizes times methods", count * len(sizes) * len(entries), most=_MOST_RUNS)
    quantile, confidence = number("quantile", quantile, 0, 1), number("confidence", confidence, 0, 0.999999, above=True)
    plan = {"sample_sizes": sizes, "replications": count}
    kind = Replications if world is model else HistoryReplications
    job = kind(model, entries, (world, bound), evaluator, whole("seed", seed, 0), plan)
    require_an_end(world, bound)
    with working("Checking the solvers"):
        job.calibrate()
    block = int(np.clip(count // 20, 1, 25))
    tasks = [(size, start, min(start + block, count)) for size in sizes for start in range(0, count, block)]
    blocks = parallel.run(
        job, tasks, "Sample sets", n_jobs=n_jobs, client=client, checkpoint=checkpoint, progress=progress
    )
    runs = [run for results in blocks for run in results]
    if all("error" in run for run in runs):
        raise SocfwError(
            f"Every replication failed. The first, on the samples {runs[0]['samples']}: {runs[0]['error']}"
        )
    settings = {
        "problem": repr(problem),
        "methods": {name: str(entry) for name, entry in entries.items()},
        **({} if world is model else {"truth": repr(truth)}),
        **plan,
        "seed": job.seed,
        "solver": repr(solver) if solver else "automatic",
        "evaluator": repr(evaluator) if evaluator else "automatic",
        "quantile": quantile,
        "confidence": confidence,
        "accuracy": model.accuracy,
    }
    shared = solver or next((entry.solver for entry in entries.values() if entry.solver), None)
    with working("Solving with the truth known"):
        optimum = job.optimum(shared)
    return Study(job, runs, optimum, quantile, settings)
