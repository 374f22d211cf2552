"""Which method would have done best on a history, in time order."""

from typing import Any

import numpy as np

from ...ambiguity.methods import SDP, form_beliefs
from ...arrays import TINY
from ...errors import SocfwError, number, suggest, whole
from ...model.model import ACCURACY, Model
from ...model.policy import Policy
from ...model.problem import Problem
from ...noise.distributions import Discrete, bind_nodes
from ...noise.processes.base import Process
from ...progress import working
from ...solvers.base import Solver
from ...solvers.entry import warn_if_autocorrelated
from ...solvers.grid.solver import require_absorption
from ..following import own_model
from ..workers import parallel
from .contenders import contenders
from .outcomes import FORESIGHT, Backtest
from .walking.rows import as_frame, observed_by_processes, row_nodes
from .walking.walk import Schedule, Walk

_FADED = 0.01  # an episode lasts until the discount has fallen to this
_REFITS = ("rolling", "growing", "never")


def stages_until_faded(model: Model) -> int:
    return max(1, int(np.ceil(np.log(_FADED) / np.log(max(1 - 1 / model.duration, TINY)))))


def checked_refit(refit: str) -> str:
    if refit not in _REFITS:
        raise SocfwError(f"refit cannot be {refit!r}. {suggest(refit, _REFITS)}")
    return refit


def backtest(
    problem: Problem,
    methods: Any,
    history: Any,
    *,
    window: int = 20,
    refit: str = "rolling",
    refit_every: int | None = None,
    stages: int | None = None,
    step: int | None = None,
    nodes: Any = None,
    process: Process | None = None,
    solver: Solver | None = None,
    confidence: float = 0.95,
    accuracy: float = ACCURACY,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> Backtest:
    """Walk the methods forward through a history, beside perfect foresight. No decision sees a later row.

    Args:
        problem: An instance of your `Problem`.
        methods: As for `compare`.
        history: The noises in time order: a DataFrame, a Series or an array.
        window: The rows to train on.
        refit: "rolling" trains on the last `window` rows, "growing" on all earlier ones, and "never"
            keeps the first policy.
        refit_every: Rows between refits. By default `window`.
        stages: Rows in an episode, which starts from the initial state; what is left at its end has no
            value. By default the horizon, or until the discount falls to 1%, and at most a quarter of the history.
        step: Rows between the starts of episodes. By default enough for at most 200 episodes, and at most `stages`.
        nodes: Each row's node: "month", "hour", "weekday", "quarter" or an array. On a periodic horizon it is by
            default read from the dates.
        process: For the methods that name none. It is fitted afresh at each refit. Without one, rows are independent.
        solver: For the methods that name none.
        confidence: The level of the intervals.
        accuracy: Each solver is held to it on a few refits. No winner is called inside the errors found.
        n_jobs: Processes to use; -1 is every core. It does not change the result.
        client: A Dask client to use instead.
        checkpoint: A file that keeps finished work, and from which a killed run resumes.
        progress: Show a bar. Without it, long work shows a status line on a terminal.

    Returns:
        The result, with its `table`, `baselines`, `shares`, `decisions` and `verdict`.

    Example:
        >>> import problems, socfw
        >>> prices = [1.0, 3.0] * 6
        >>> result = socfw.backtest(problems.ROSP(), {"SDP": socfw.SDP()}, prices, window=4, stages=2, step=2)
        >>> result.table["mean"].round(2).tolist()  # SDP, then foresight
        [2.45, 2.47]
    """
    model, entries = Model(problem, accuracy), contenders(methods, solver, process)
    if FORESIGHT in entries:
        raise SocfwError(f"The name {FORESIGHT!r} is taken by the bound. Call the method something else.")
    refit, window = checked_refit(refit), whole("window", window)
    fixed = [own_model(entry.rule) for entry in entries.values() if isinstance(entry.rule, Policy)]
    processes = [entry.process for entry in entries.values() if entry.process] + [own.process for own in fixed if own]
    frame, graph = as_frame(model, history, dated=bool(processes)), model.graph
    observed = observed_by_processes(model, frame) if processes else None
    by_row = row_nodes(model, frame, nodes, [process.season for process in processes])
    if model.endless:
        require_absorption(model, form_beliefs(SDP(), bind_nodes(model, frame.iloc[:window])))
    if stages is None:
        stages = max(1, min(stages_until_faded(model), (len(frame) - window) // 4)) if graph.cyclic else graph.size
    if not graph.cyclic and whole("stages", stages) > graph.size:
        raise SocfwError(f"stages is {stages}, but the horizon has only {graph.size}.")
    possible = np.arange(window, len(frame) - whole("stages", stages) + 1)
    if by_row is not None and not graph.cyclic:
        possible = possible[graph.initial[by_row[possible]] > 0]
    if not len(possible):
        raise SocfwError(
            f"The history has {len(frame)} rows, too few for a window of {window} and an episode of {stages}. "
            "Give a shorter window or a longer history."
        )
    step = int(np.clip(-(-len(possible) // 200), 1, stages)) if step is None else whole("step", step)
    starts = sorted({*possible[::step].tolist(), int(possible[-1])})
    every = window if refit_every is None else whole("refit_every", refit_every)
    job = Walk(model, entries, frame, Schedule(window, refit, every, stages, starts, by_row), observed)
    for entry in entries.values():
        job.fit(window, entry.process)  # bad data fails here, before any work
    if type(problem).fit is Problem.fit and graph.size == 1 and not processes:
        warn_if_autocorrelated(model, [Discrete(frame)])
    confidence = number("confidence", confidence, 0, 0.999999, above=True)
    # Blocks span several episodes' length, so that few refits are repeated where they meet.
    block = max(1, min(-(-len(starts) // 4), 6 * max(stages, every) // step))
    tasks = [(first, min(first + block, len(starts))) for first in range(0, len(starts), block)]
    with working("Checking the solvers"):
        job.calibrate()
    blocks = parallel.run(
        job, tasks, "Episodes", n_jobs=n_jobs, client=client, checkpoint=checkpoint, progress=progress
    )
    with working("Playing the baselines"):  # they are quick, and so no part of a checkpoint
        rules = {name: [job.play(name, task, []) for task in tasks] for name in job.baseline_names()}
    settings = {
        "problem": repr(problem),
        "methods": {name: str(entry) for name, entry in entries.items()},
        "rows": len(frame),
        "window": window,
        "refit": refit,
        "refit_every": every,
        "stages": stages,
        "step": step,
        "solver": repr(solver) if solver else "automatic",
        "confidence": confidence,
        "accuracy": model.accuracy,
    }
    return Backtest(job, blocks, rules, settings, job.schedule.linked)
