"""Which method would have done best on a history, in time order.

`backtest` reads the history, lays out the episodes, and makes a `Controller` of each method. `Walk` checks on a few
fits which solver is accurate enough (`control/calibration.py`), and then plays a block of episodes in each task
(`walk_forward.py`). `Backtest` sums up what they earned.
"""

from typing import Any

import numpy as np

from ..ambiguity.methods import SDP, form_beliefs
from ..arrays import TINY
from ..control.contenders import Contender, contenders, require_named
from ..control.controller import Controller
from ..control.nodes import Calendar
from ..control.rows import Rows, at_history_step, fits_itself, in_order, read_rows, read_table
from ..control.training import Refits
from ..errors import SocfwError, number, whole
from ..model.chances import require_replay
from ..model.model import ACCURACY, Model
from ..model.problem import Problem
from ..noise.distributions import Discrete, bind_nodes
from ..processes.base import Process
from ..processes.known import published_by
from ..progress import working
from ..solvers.base import Solver
from ..solvers.cautions import warn_if_autocorrelated
from ..solvers.grid.solver import require_absorption
from ..workers import parallel
from .backtest_result import FORESIGHT, Backtest
from .schedule import Schedule, possible_starts, thinned
from .walk_forward import Walk

_FADED = 0.01  # an episode lasts until the discount has fallen to this
_MOST_EPISODES = 200  # by default


def stages_until_faded(model: Model) -> int:
    return max(1, int(np.ceil(np.log(_FADED) / np.log(max(1 - 1 / model.duration, TINY)))))


def _entries(methods: Any, solver: Solver | None, process: Process | None) -> dict[str, Contender | Controller]:
    require_named(methods)
    if FORESIGHT in methods:
        raise SocfwError(f"The name {FORESIGHT!r} is taken by the bound. Call the method something else.")
    plain = {name: entry for name, entry in methods.items() if not isinstance(entry, Controller)}
    made = contenders(plain, solver, process) if plain else {}
    return {str(name): made.get(str(name), entry) for name, entry in methods.items()}


def _calendar(entries: dict[str, Contender | Controller], nodes: Any) -> Calendar:
    """One for all, since they play the same episodes."""
    own = [entry.calendar for entry in entries.values() if isinstance(entry, Controller)]
    placed = [calendar for calendar in own if calendar.nodes is not None or calendar.whole_cycle]
    if placed and nodes is None:
        if any(not np.array_equal(calendar.nodes, placed[0].nodes) for calendar in placed):
            raise SocfwError("The controllers have different nodes. Backtest each alone, or pass nodes= for all.")
        return placed[0]
    seasons = [process.season for entry in entries.values() if (process := entry.remembers_with)]
    return Calendar(nodes, (*seasons, *(season for calendar in own for season in calendar.seasons)))


def _schedule(model: Model, rows: Rows, refits: Refits, stages: int | None, step: int | None) -> tuple[Schedule, int]:
    """The episodes, and the rows between their starts. What the user left out is inferred."""
    graph, window = model.graph, refits.window
    if stages is None:
        stages = max(1, min(stages_until_faded(model), (len(rows) - window) // 4)) if graph.cyclic else graph.size
    if not graph.cyclic and whole("stages", stages) > graph.size:
        raise SocfwError(f"stages is {stages}, but the horizon has only {graph.size}.")
    if not len(possible := possible_starts(graph, rows, window, len(rows), whole("stages", stages))):
        raise SocfwError(
            f"The history has {len(rows)} rows, too few for a window of {window} and an episode of {stages}. "
            "Give a shorter window or a longer history."
        )
    if step is None:
        apart = int(np.median(np.diff(possible))) if len(possible) > 1 else 1
        step = apart * int(np.clip(-(-len(possible) // _MOST_EPISODES), 1, stages))
    starts = sorted({*thinned(rows, possible, step := whole("step", step)).tolist(), int(possible[-1])})
    return Schedule(refits, stages, starts), step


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
        methods: As for `compare`. A `Controller` among them is played with its own window and refit rule.
        history: The noises in time order: a DataFrame, a Series or an array.
        window: The rows to train on. Play begins after them, or after a controller's longer window.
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
    model, entries = Model(problem, accuracy), _entries(methods, solver, process)
    require_replay(model)
    with_process = any(entry.remembers_with for entry in entries.values())
    table, count = read_table(
        model, history, published_by(entry.remembers_with for entry in entries.values()), with_process
    )
    model = at_history_step(model, in_order(table)[1])
    refits, graph, calendar = Refits.checked(window, refit, refit_every), model.graph, _calendar(entries, nodes)
    own = [entry.trainer for entry in entries.values() if isinstance(entry, Controller) and not entry.is_fixed]
    refits = max([refits, *(trainer.refits for trainer in own)], key=lambda each: each.window)
    rows = read_rows(model, table, calendar, with_process).head(count)
    if isinstance(nodes, list | tuple | np.ndarray) and len(nodes) != len(table.values):
        raise SocfwError(f"nodes must give each of the {len(rows)} rows a node from 0 to {graph.size - 1}.")
    if model.endless:
        require_absorption(model, form_beliefs(SDP(), bind_nodes(model, rows.frame(slice(refits.window)))))
    schedule, step = _schedule(model, rows, refits, stages, step)
    walk = Walk(model, rows, calendar, schedule)
    for name, entry in entries.items():
        walk.enter(name, entry)
        trainer = walk.controllers[name].trainer
        trainer.model_and_data(rows, trainer.refits.window)  # bad data fails here, before any work
    if not fits_itself(problem) and graph.size == 1 and not with_process:
        warn_if_autocorrelated(model, [Discrete(rows.history.values)])
    confidence = number("confidence", confidence, 0, 0.999999, above=True)
    starts, stages = schedule.starts, schedule.stages
    # Blocks span several episodes' length, so that few refits are repeated where they meet.
    block = max(1, min(-(-len(starts) // 4), 6 * max(stages, refits.every) // step))
    tasks = [(first, min(first + block, len(starts))) for first in range(0, len(starts), block)]
    with working("Checking the solvers"):
        walk.check_solvers()
    blocks = parallel.run(
        walk, tasks, "Episodes", n_jobs=n_jobs, client=client, checkpoint=checkpoint, progress=progress
    )
    with working("Playing the baselines"):  # they are quick, and so no part of a checkpoint
        rules = {name: [walk.play(name, task, []) for task in tasks] for name in walk.baselines}
    settings = {
        "problem": repr(model.problem),
        "methods": {name: str(entry) for name, entry in entries.items()},
        "rows": len(rows),
        "window": refits.window,
        "refit": refits.kind,
        "refit_every": refits.every,
        "stages": stages,
        "step": step,
        "solver": repr(solver) if solver else "automatic",
        "confidence": confidence,
        "accuracy": model.accuracy,
    }
    return Backtest(walk, blocks, rules, settings, walk.schedule.linked)
