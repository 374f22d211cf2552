"""Which method would have done best on a history, in time order."""

from typing import Any

import numpy as np
import pandas as pd

from ...ambiguity.methods import SDP, form_beliefs
from ...arrays import TINY, Array
from ...errors import SocfwError, number, suggest, warn, whole
from ...model.model import ACCURACY, Model
from ...model.policy import Policy
from ...model.problem import Problem
from ...noise.calendar import PERIODS, calendar_nodes
from ...noise.distributions import Discrete, bind, bind_nodes, match_columns
from ...noise.joined.timeline import nodes_by_date
from ...noise.processes.base import Process
from ...noise.processes.history import History, read_history
from ...progress import working
from ...solvers.base import Solver
from ...solvers.entry import warn_if_autocorrelated
from ...solvers.grid.solver import require_absorption
from ..following import own_model
from ..simulate import free_name
from ..workers import parallel
from .contenders import Contender, contenders
from .ranking import Comparison, interval, listed, outright, overlapping, paired, tally_warnings, unbeaten
from .walk import Schedule, Walk

FORESIGHT = "perfect foresight"
_FADED = 0.01  # an episode lasts until the discount has fallen to this
_SOLVER_SLACK = 1e-5  # a method may seem to beat foresight by this share
_REFITS = ("rolling", "growing", "never")


class Backtest(Comparison):
    """The result of `backtest`.

    Attributes:
        table: Each method's mean discounted objective for an episode, its interval, and its `regret`,
            with its own interval, against perfect foresight, which has the last row.
        episodes: The totals, by start.
        decisions: Every stage played.
        differences: The paired intervals.
        winner: The method that beats every other, or None.

    Example:
        >>> import problems, socfw
        >>> result = socfw.backtest(problems.ROSP(), {"MPC": socfw.MPC()}, [1.0, 3.0] * 6, window=4, stages=2)
        >>> list(result.table)
        ['method', 'mean', 'stderr', 'low', 'high', 'regret', 'regret_low', 'regret_high', 'failures']
    """

    def __init__(self, job: Walk, blocks: list[dict[str, Any]], settings: dict[str, Any]) -> None:
        model, schedule, dates = job.model, job.schedule, job.history.index
        self.job, self.problem, self.settings = job, model.problem, settings
        names, confidence, starts = list(job.contenders), settings["confidence"], np.array(schedule.starts)
        totals = {name: np.concatenate([block["methods"][name]["totals"] for block in blocks]) for name in names}
        bounds = np.concatenate([block["bounds"] for block in blocks])
        self.episodes = pd.DataFrame({**totals, FORESIGHT: bounds}, index=pd.Index(dates[starts], name="start"))
        # Two episodes are linked if one is played on rows that the other is played or trained on.
        shared = schedule.stages + (schedule.window if schedule.refit != "never" else 0)
        spread = overlapping(int((np.searchsorted(starts, starts + shared) - np.arange(len(starts))).max()) - 1)
        rows = []
        for name, values in {**totals, FORESIGHT: bounds}.items():
            regret = interval(model.sign * (values - bounds), spread, confidence)
            rows.append(
                {
                    "method": name,
                    **interval(values, spread, confidence),
                    "regret": regret["mean"] + 0.0,
                    "regret_low": regret["low"] + 0.0,
                    "regret_high": regret["high"] + 0.0,
                    "failures": int(np.isnan(values).sum()),
                }
            )
        # A solver's error is that of a whole horizon, of which an episode is a part.
        shares = {name: max(found.relative_error for found in job.calibrations[name].values()) for name in names}
        self.errors = {name: shares[name] * float(np.nan_to_num(np.abs(totals[name])).mean()) for name in names}
        pairs = paired(totals, model.sign, spread, confidence, self.errors)
        self.table, self.winner = pd.DataFrame(rows), outright(names, pairs)
        self.differences = pd.DataFrame(
            pairs, columns=["first", "second", "difference", "stderr", "low", "high", "winner"]
        )
        self._collect(blocks, starts)
        if len(self.failures) == len(starts) * len(names):
            raise SocfwError(f"Every episode failed. The first: {self.failures['error'][0]}")
        self.verdict = self._verdict(names, pairs)
        self.warnings = tally_warnings((note for block in blocks for note in block["warnings"]), "fits")
        extra = []
        if not all(block["exact"] for block in blocks):
            extra.append("The perfect-foresight bound was computed on a grid, so it is approximate.")
        elif any(
            (model.sign * (bounds - v) > _SOLVER_SLACK * (np.nan_to_num(np.abs(v)).mean() + np.abs(bounds))).any()
            for v in totals.values()
        ):
            extra.append(
                "A method beat perfect foresight: fit() and observe() must not change what a row of history pays."
            )
        if len(self.failures):
            extra.append(
                f"{len(self.failures)} episodes failed and are left out of the means; result.failures lists them. "
                f"The first: {self.failures['error'][0]}"
            )
        for message in extra:
            warn(message, message)
        self.warnings += extra

    def _collect(self, blocks: list[dict[str, Any]], starts: Array) -> None:
        model, dates, failures, frames = self.job.model, self.job.history.index, [], []
        labels = [*model.states.labels, *model.noises.labels, *model.controls.labels, free_name("objective", model)]
        for name in self.job.contenders:
            logs, done = [log for block in blocks for log in block["methods"][name]["logs"]], 0
            for block in blocks:
                for episode, row, error in block["methods"][name]["errors"]:
                    samples = self.job.rows[self.job.schedule.training(self.job.schedule.fitted_at(row))].tolist()
                    failures.append((name, str(dates[starts[done + episode]]), str(dates[row]), error, samples))
                done += len(block["bounds"])
            begun = np.repeat(starts, [len(log) for log in logs])
            stage = np.concatenate([np.arange(len(log)) for log in logs])
            keys = {"method": name, "start": dates[begun], "date": dates[begun + stage], "stage": stage}
            values = np.reshape([line for log in logs for line in log], (-1, len(labels)))
            frames.append(pd.DataFrame({free_name(k, model): v for k, v in keys.items()} | dict(zip(labels, values.T))))
        self.decisions = pd.concat(frames, ignore_index=True)
        self.failures = pd.DataFrame(failures, columns=["method", "start", "date", "error", "samples"])

    def _verdict(self, names: list[str], pairs: list[dict[str, Any]]) -> str:
        means = self.table.set_index("method")["mean"]
        best = (self.job.model.sign * means[names]).idxmin()
        level = f"{self.settings['confidence']:.0%} confidence"
        if self.winner:
            finding = f"{best} did best, and beats {listed(n for n in names if n != best)} at {level}"
        elif not pairs:
            finding = f"only {best} was run"
        elif any(np.isnan(row["low"]) for row in pairs):
            finding = f"{best} did best, but the history is too short for an interval, so there is no winner"
        else:
            finding = f"there is no clear winner at {level}: {listed(unbeaten(names, pairs))} cannot be told apart"
        word = "reward" if self.job.model.sign < 0 else "cost"
        return (
            f"Over {len(self.episodes):,} episodes of {self.job.schedule.stages:,} stages, {finding}; {best}'s mean "
            f"{word} was {means[best]:.5g}, against {means[FORESIGHT]:.5g} with perfect foresight."
        )


def _as_frame(model: Model, history: Any) -> pd.DataFrame:
    names = model.noises.labels
    if not names:
        raise SocfwError("A backtest needs a problem with noises: the history is what they turned out to be.")
    frame = (
        history.to_frame()
        if isinstance(history, pd.Series)
        else pd.DataFrame(history)
        if isinstance(history, dict)
        else history
    )
    own = type(model.problem).observe is not Problem.observe
    if not isinstance(frame, pd.DataFrame):
        values = Discrete(history).values if own else bind(history, names).discrete().values
        if hasattr(history, "rvs") or hasattr(history, "icdf"):
            raise SocfwError("A backtest needs a history in time order, not a distribution. Use socfw.compare.")
        return pd.DataFrame(values, columns=None if own else names)
    if not own:
        frame = frame[match_columns(list(frame), names)].set_axis(names, axis=1)
    Discrete(frame)  # refuses text and NaN
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    return frame.sort_index(kind="stable") if dated else frame


def _observed(
    model: Model, entries: dict[str, Contender], frame: pd.DataFrame, window: int
) -> tuple[History | None, list[Process]]:
    """The history as processes read it, if there are any. Its time step is that of the first window."""
    fixed = [own_model(entry.rule) for entry in entries.values() if isinstance(entry.rule, Policy)]
    processes = [entry.process for entry in entries.values() if entry.process] + [own.process for own in fixed if own]
    if not processes:
        return None, []
    if type(model.problem).observe is not Problem.observe:
        raise SocfwError(
            f"{type(model.problem).__name__} turns rows into noises with its own observe(), so it cannot take a "
            "process too. Use one or the other."
        )
    return read_history(frame, read_history(frame.iloc[: max(window, 2)]).clock), processes


def _row_nodes(model: Model, history: pd.DataFrame, nodes: Any) -> Array | None:
    graph = model.graph
    if nodes is None:
        chain = all(list(row.items()) == [((n + 1) % graph.size, 1.0)] for n, row in enumerate(graph.successors) if row)
        if not chain or (not graph.cyclic and (graph.starts != {0: 1.0} or graph.exits.sum() > 1)):
            raise SocfwError("On this horizon a history does not show the node. Pass nodes=, one for each row.")
        if not graph.cyclic:
            return None
        nodes = next((by for by, period in PERIODS.items() if period == graph.size), None)
        dated = nodes and hasattr(history.index, "month") and len(set(calendar_nodes(history, nodes))) == graph.size
        if not dated:
            return np.arange(len(history)) % graph.size
    found = calendar_nodes(history, nodes) if isinstance(nodes, str) else np.asarray(nodes)
    if found.shape != (len(history),) or not np.isin(found, np.arange(graph.size)).all():
        raise SocfwError(f"nodes must give each of the {len(history)} rows a node from 0 to {graph.size - 1}.")
    return found.astype(int)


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
        nodes: Each row's node: "month", "hour", "weekday", "quarter" or an array.
        process: For the methods that name none. It is fitted afresh at each refit. Without one, rows are independent.
        solver: For the methods that name none.
        confidence: The level of the intervals.
        accuracy: Each solver is held to it on a few refits. No winner is called inside the errors found.
        n_jobs: Processes to use; -1 is every core. It does not change the result.
        client: A Dask client to use instead.
        checkpoint: A file that keeps finished work, and from which a killed run resumes.
        progress: Show a bar. Without it, long work shows a status line on a terminal.

    Returns:
        The result, with its `table`, `decisions` and `verdict`.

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
    frame, graph = _as_frame(model, history), model.graph
    if refit not in _REFITS:
        raise SocfwError(f"refit cannot be {refit!r}. {suggest(refit, _REFITS)}")
    observed, processes = _observed(model, entries, frame, whole("window", window))
    row_nodes = _row_nodes(model, frame, nodes)
    for season in {process.season for process in processes if process.season and observed and nodes is None}:
        by_date = nodes_by_date(graph, observed.clock, observed.ticks, season)  # type: ignore[union-attr]
        row_nodes = row_nodes if by_date is None else by_date
    if model.endless:
        require_absorption(model, form_beliefs(SDP(), bind_nodes(model, frame.iloc[:window])))
    if stages is None:
        faded = int(np.ceil(np.log(_FADED) / np.log(max(1 - 1 / model.duration, TINY))))
        stages = max(1, min(faded, (len(frame) - window) // 4)) if graph.cyclic else graph.size
    if not graph.cyclic and whole("stages", stages) > graph.size:
        raise SocfwError(f"stages is {stages}, but the horizon has only {graph.size}.")
    possible = np.arange(window, len(frame) - whole("stages", stages) + 1)
    if row_nodes is not None and not graph.cyclic:
        possible = possible[graph.initial[row_nodes[possible]] > 0]
    if not len(possible):
        raise SocfwError(
            f"The history has {len(frame)} rows, too few for a window of {window} and an episode of {stages}. "
            "Give a shorter window or a longer history."
        )
    step = int(np.clip(-(-len(possible) // 200), 1, stages)) if step is None else whole("step", step)
    starts = sorted({*possible[::step].tolist(), int(possible[-1])})
    every = window if refit_every is None else whole("refit_every", refit_every)
    job = Walk(model, entries, frame, Schedule(window, refit, every, stages, starts, row_nodes), observed)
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
    return Backtest(job, blocks, settings)
