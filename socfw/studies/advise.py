"""From a history to a policy, with what it earned on rows that had no part in choosing it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..ambiguity.methods import MPC, SDP
from ..clock import Season, checked_season
from ..control.contenders import contender
from ..control.controller import Controller
from ..control.nodes import Calendar
from ..control.rows import Rows, at_history_step, in_order, read_rows, read_table
from ..errors import SocfwError, number
from ..model.chances import require_replay
from ..model.model import ACCURACY, Model
from ..model.problem import Problem
from ..processes.history import History
from ..processes.known import published_by
from ..processes.regression import Regression
from ..progress import logged, working
from ..solvers.base import Solver
from ..workers import parallel
from . import candidates as c
from .advice import Advice, Finalists
from .backtest_result import Backtest
from .evidence import Record
from .race import Race
from .race_tasks import FORESIGHT, RaceJob, record_of
from .timetable import Wishes, timetable
from .walk_forward import Walk


def advise(
    problem: Problem,
    history: Any,
    *,
    methods: Any = None,
    processes: Any = None,
    known: Any = None,
    season: Season = "auto",
    held_out: float = 1 / 3,
    window: int | None = None,
    refit: str = "rolling",
    refit_every: int | None = None,
    continuous: bool | None = None,
    stages: int | None = None,
    step: int | None = None,
    nodes: Any = None,
    solver: Solver | None = None,
    confidence: float = 0.9,
    accuracy: float = ACCURACY,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> Advice:
    """Choose a process and a method, or a simple rule, on the earlier part of a history, and judge it on the rest.

    Whatever is left out is inferred from the problem and the earlier part, and is shown in the result's `settings`.

    Args:
        problem: An instance of your `Problem`. Its `baseline_rules` take part, and so does the myopic policy.
        history: The noises in time order, best with their dates.
        methods: A dict of methods by name. By default SDP and MPC, and DRO on the process that leads.
        processes: A dict of unfitted processes by name. One with no memory is added. By default autoregressions,
            a Markov chain, a repeat of the last cycle and a regression, if the history shows memory.
        known: Columns of the history that are known in advance, as for `Regression`, which is then tried.
        season: As for a process, or None. By default a periodic horizon's, or one that the history shows.
        held_out: The share of the rows, at the end, that the choosing never sees.
        window: The rows to train on. By default 30 cycles or 250 rows, and at most half of the earlier part.
        refit: As for `backtest`.
        refit_every: Rows between refits. By default about a quarter of the window.
        continuous: Judge by one run with the state carried through, and not by episodes that each begin afresh.
            By default so, unless the horizon ends, a stock is only ever used up, or `stages` or `step` is given.
        stages: Rows in an episode, or in each of the stretches that a continuous run is cut into.
        step: Rows between the starts of episodes.
        nodes: As for `backtest`.
        solver: For every method. By default each takes one that is accurate, or as accurate as there is time for.
        confidence: The level of the intervals, and of a lead that is called clear.
        accuracy: Each solver is held to it.
        n_jobs: Processes to use; -1 is every core. It does not change the result.
        client: A Dask client to use instead.
        checkpoint: A file that keeps finished work, and from which a killed run resumes.
        progress: Show a bar for each round, or plain lines where there is no terminal.

    Returns:
        The advice, with its `choice`, `share_of_foresight`, `table` and `controller`.

    Example:
        >>> import problems, socfw
        >>> advice = socfw.advise(problems.ROSP(discount=0.5), [30.0, 31.0, 29.0] * 20, processes={})
        >>> advice.choice, round(advice.share_of_foresight, 2)  # nothing beats selling at once
        ('myopic', 1.0)
    """
    model, confidence = Model(problem, accuracy), number("confidence", confidence, 0.5, 0.999999, above=True)
    require_replay(model)
    own = c.given_processes(processes, None).values() if processes is not None else ()
    regression = Regression(known=known)
    given, count = read_table(model, history, published_by([regression, *own]), True)
    given, everything = in_order(given)
    model, earlier = at_history_step(model, everything), _earlier(everything[:count], held_out)
    if season != "auto":
        season = checked_season(season)
    else:
        season = c.infer_season(model, earlier) if nodes is None else nodes if isinstance(nodes, str) else None
    named = c.checked_methods(methods)
    kinds = c.usual_processes(model, earlier, season) if processes is None else c.given_processes(processes, season)
    kinds |= (
        c.regression(model, season, known)
        if processes is None or (regression.published and not published_by(own))
        else {}
    )
    calendar = _calendar(model, everything, nodes, season)
    rows = read_rows(model, given, calendar, any(kinds.values())).head(count)
    with logged(progress, "Advising"):
        with working("Reading the history"):
            wishes = Wishes(held_out, window, refit, refit_every, stages, step, continuous)
            table = timetable(model, rows, calendar, len(earlier), season, wishes, solver)
        walk, pairs = Walk(model, rows, calendar, table.schedule), c.pairings(named, kinds, methods is None)
        for pair in pairs:
            # A regression learns its slopes from all earlier rows, and follows the level by its moving averages.
            grows = pair.process == c.REGRESSION and window is None and refit == "rolling"
            refits = replace(table.schedule.refits, kind="growing") if grows else None
            walk.enter(pair.name, contender(named[pair.method], solver, kinds[pair.process]), refits)
        everyone = [c.Candidate(name, "", c.RULE) for name in walk.baselines] + pairs
        job = RaceJob(walk, [candidate.name for candidate in everyone], table.choosing, hurried=solver is None)
        workers = {"n_jobs": n_jobs, "client": client, "checkpoint": parallel.opened(checkpoint, job)}

        def run(tasks: list[tuple[int, ...]], title: str) -> list[Any]:
            return parallel.run(job, tasks, title, progress=progress, **workers) if tasks else []

        race = Race(job, table, everyone, confidence, run)
        remembers = len(kinds) > 1 and c.shows_memory(earlier, season)
        if processes is None and not remembers:
            informed = c.REGRESSION if regression.published else None  # known columns may tell what no memory does
            unplayed = (p.name for p in pairs if p.tier == c.MEMORY and not p.late and p.process != informed)
            race.outcomes |= dict.fromkeys(unplayed, c.NOT_PLAYED)
        finalists = _finalists(
            race,
            race.hold(
                [name for name in job.names if name not in race.outcomes], remembers or bool(regression.published)
            ),
        )
        schedule = table.schedule
        settings = {
            "problem": repr(model.problem),
            "rows": len(rows),
            "time_step": str(everything.clock),
            "season": season,
            "methods": {name: repr(method) for name, method in named.items()},
            "processes": {name: repr(process) for name, process in kinds.items() if process},
            **({"known": regression.published} if regression.published else {}),
            "held_out": held_out,
            "held_out_from": str(given.index[schedule.starts[table.choosing]]).removesuffix(" 00:00:00"),
            "window": schedule.refits.window,
            "refit": walk.controller(finalists.choice).trainer.refits.kind,
            "refit_every": schedule.refits.every,
            "continuous": schedule.carried,
            "stages": schedule.stages,
            "step": table.step,
            "solver": repr(solver) if solver else "automatic",
            "confidence": confidence,
            "accuracy": model.accuracy,
        }
        return Advice(race, finalists, *_held_out(race, finalists, settings), *_latest(race, finalists.choice))


def _earlier(rows: History, held_out: float) -> History:
    """Those that the choosing may see."""
    return rows[: round(len(rows) * (1 - number("held_out", held_out, 0, 0.9, above=True)))]


def usual_season(problem: Problem, history: Any, held_out: float, known: Any = None) -> Season:
    """The season that `advise` infers."""
    table, count = read_table(model := Model(problem), history, Regression(known=known).published, True)
    rows = in_order(table)[1][:count]
    return c.infer_season(at_history_step(model, rows), _earlier(rows, held_out))


def _calendar(model: Model, rows: History, nodes: Any, season: Season) -> Calendar:
    """As in a backtest; and a finite horizon that is as long as the season's cycle begins with it."""
    if isinstance(nodes, list | tuple | np.ndarray) and len(nodes) != len(rows):
        raise SocfwError(f"nodes must give each of the {len(rows)} rows a node from 0 to {model.graph.size - 1}.")
    Calendar(nodes).node_rule(model.graph, rows)  # refuses a time step that does not fit
    whole_cycle = nodes is None and bool(season) and not model.graph.cyclic
    return Calendar(nodes, (season,), whole_cycle and rows.clock.cycle(season) == model.graph.size)


def _finalists(race: Race, choice: str | None) -> Finalists:
    """The choice, the leading candidate that is no rule, and the two that differ from that in one thing each."""
    if choice is None:
        reasons = "; ".join(f"{name} {why}" for name, why in race.outcomes.items() if name in race.failed)
        raise SocfwError(f"No candidate finished its episodes: {reasons}")
    pairs = {name: pair for name, pair in race.candidates.items() if pair.tier != c.RULE and name not in race.failed}
    method = choice if choice in pairs else next((name for name in race.ranked(choice) if name in pairs), None)
    if method is None:
        lost = [name for name, pair in race.candidates.items() if pair.tier != c.RULE and name in race.failed]
        if race.too_slow.intersection(lost):
            return Finalists(choice, None, None, None)
        raise SocfwError(
            f"Every method failed, so there is only the rule {choice!r}. {lost[0]} {race.outcomes[lost[0]]}"
        )
    best, entries = pairs[method], race.job.walk.contenders
    played = {name: pair for name, pair in pairs.items() if name in race.records and name != method}
    plain = [
        name for name, pair in played.items() if pair.method == best.method and pair.tier == c.NO_MEMORY < best.tier
    ]
    others = [name for name, pair in played.items() if pair.process == best.process]
    usual = [name for name in others if isinstance(entries[name].method, SDP | MPC)]
    return Finalists(choice, method, next(iter(plain), None), next(iter(usual + others), None))


def _held_out(race: Race, finalists: Finalists, settings: dict[str, Any]) -> tuple[Backtest, dict[str, Record]]:
    """With each finalist's record there."""
    job, table, walk = race.job, race.table, race.job.walk
    methods = [name for name in dict.fromkeys(finalists) if name in walk.controllers]
    rules, episodes = list(walk.baselines), (table.choosing, len(table.schedule.starts))
    tasks = [(job.names.index(name), *episodes) for name in methods + rules] + [(FORESIGHT, *episodes)]
    *played, block = race.run(list(tasks), "Judging on the held-out rows")
    by_name = dict(zip(methods + rules, played))
    later = walk.rescheduled(starts=table.schedule.starts[table.choosing :])
    if not methods:  # there was time for none, so the chosen rule stands in their place
        methods = [rules.pop(rules.index(finalists.choice))]
    later.controllers = {name: walk.controller(name) for name in methods}
    notes = block["warnings"] + [note for name in methods for note in by_name[name]["warnings"]]
    block = block | {"methods": {name: by_name[name] for name in methods}, "warnings": notes}
    result = Backtest(later, [block], {name: [by_name[name]] for name in rules}, settings, table.linked)
    return result, {name: record_of(part, walk.model) for name, part in by_name.items()}


def _latest(race: Race, choice: str) -> tuple[Controller, str]:
    """The choice, trained on the latest rows; or if those defeat it, the next best, with a sentence that says so."""
    walk, failure = race.job.walk, None
    end = _last_end(walk.model, walk.rows)
    for name in dict.fromkeys([choice, *race.ranked(choice)]):
        controller = walk.controller(name).for_use(walk.rows.history)
        try:
            with working("Training on the latest rows"):
                solution = controller.trainer.solved(walk.rows, end)
        except SocfwError as error:
            failure = failure or error
            continue
        controller._paired_with(solution)
        instead = f"{choice} cannot be trained on the latest rows, so the policy is that of {name}. {failure}"
        return controller, instead if failure else ""
    raise SocfwError(f"No candidate can be trained on the latest rows. {choice}: {failure}")


def _last_end(model: Model, rows: Rows) -> int:
    """A finite horizon begins after the rows that it is trained on, so those end with an episode."""
    if rows.nodes is None or model.graph.cyclic:
        return len(rows)
    return int(np.flatnonzero(model.graph.exits[rows.nodes] > 0)[-1]) + 1
