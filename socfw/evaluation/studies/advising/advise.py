"""From a history to a policy, with what it earned on rows that had no part in choosing it."""

from typing import Any

import numpy as np

from ....ambiguity.methods import MPC, SDP
from ....arrays import Array
from ....errors import SocfwError, number
from ....model.model import ACCURACY, Model
from ....model.problem import Problem
from ....noise.processes.clock import Season, checked_season
from ....progress import working
from ....solvers.base import Solution, Solver
from ....solvers.entry import solve_model
from ...workers import parallel
from ..contenders import contenders
from ..outcomes import Backtest
from ..walking.rows import as_frame, clock_of, observed_by_processes
from ..walking.walk import Walk
from . import candidates as c
from .advice import Advice, Finalists
from .race import FORESIGHT, Race, RaceJob, moves_in
from .timetable import Wishes, nodes_of_rows, timetable


def advise(
    problem: Problem,
    history: Any,
    *,
    methods: Any = None,
    processes: Any = None,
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
            a Markov chain and a repeat of the last cycle, if the history shows memory.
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
        solver: For every method. By default each takes the first that is sound.
        confidence: How sure it must be that a candidate beats a simpler one; also the level of the intervals.
        accuracy: Each solver is held to it.
        n_jobs: Processes to use; -1 is every core. It does not change the result.
        client: A Dask client to use instead.
        checkpoint: A file that keeps finished work, and from which a killed run resumes.
        progress: Show a bar for each round.

    Returns:
        The advice, with its `choice`, `share_of_foresight`, `table` and `solution`.

    Example:
        >>> import problems, socfw
        >>> advice = socfw.advise(problems.ROSP(discount=0.5), [30.0, 31.0, 29.0] * 20, processes={})
        >>> advice.choice, round(advice.share_of_foresight, 2)  # nothing beats selling at once
        ('myopic', 1.0)
    """
    model = Model(problem, accuracy)
    frame, confidence = (
        as_frame(model, history, dated=True),
        number("confidence", confidence, 0.5, 0.999999, above=True),
    )
    split = _split(frame, held_out)
    earlier, wishes = frame.iloc[:split], Wishes(held_out, window, refit, refit_every, stages, step, continuous)
    if season != "auto":
        season = checked_season(season)
    else:
        season = c.infer_season(model, earlier) if nodes is None else nodes if isinstance(nodes, str) else None
    with working("Reading the history"):
        table = timetable(model, frame, split, season, nodes_of_rows(model, frame, nodes, season), wishes, solver)
    rules = c.checked_methods(methods)
    kinds = c.usual_processes(model, earlier, season) if processes is None else c.given_processes(processes, season)
    pairs = c.pairings(rules, kinds, methods is None)
    entries = contenders({pair.name: (rules[pair.method], solver, kinds[pair.process]) for pair in pairs}, None)
    observed = observed_by_processes(model, frame) if any(kinds.values()) else None
    walk = Walk(model, entries, frame, table.schedule, observed)
    everyone = [c.Candidate(name, "", c.RULE) for name in walk.baseline_names()] + pairs
    job = RaceJob(walk, [candidate.name for candidate in everyone], table.choosing)

    def run(tasks: list[tuple[int, ...]], title: str) -> list[Any]:
        return parallel.run(job, tasks, title, n_jobs=n_jobs, client=client, checkpoint=checkpoint, progress=progress)

    race = Race(job, table, everyone, confidence, run)
    remembers = len(kinds) > 1 and c.shows_memory(earlier, season)
    if processes is None and not remembers:
        unplayed = (pair.name for pair in pairs if pair.tier == c.MEMORY and not pair.late)
        race.outcomes |= dict.fromkeys(unplayed, "not played: the history shows no memory")
    finalists = _finalists(race, race.hold([name for name in job.names if name not in race.outcomes], remembers))
    dates, schedule = frame.index, table.schedule
    settings = {
        "problem": repr(problem),
        "rows": len(frame),
        "time_step": str(clock_of(frame)),
        "season": season,
        "methods": {name: repr(method) for name, method in rules.items()},
        "processes": {name: repr(process) for name, process in kinds.items() if process},
        "held_out": held_out,
        "held_out_from": str(dates[schedule.starts[table.choosing]]).removesuffix(" 00:00:00"),
        "window": schedule.window,
        "refit": schedule.refit,
        "refit_every": schedule.refit_every,
        "continuous": schedule.carried,
        "stages": schedule.stages,
        "step": table.step,
        "solver": repr(solver) if solver else "automatic",
        "confidence": confidence,
        "accuracy": model.accuracy,
    }
    return Advice(race, finalists, *_held_out(race, finalists, settings), *_latest(race, finalists.choice))


def _split(frame: Any, held_out: float) -> int:
    return round(len(frame) * (1 - number("held_out", held_out, 0, 0.9, above=True)))


def usual_season(problem: Problem, history: Any, held_out: float) -> Season:
    """The season that `advise` infers."""
    frame = as_frame(model := Model(problem), history, dated=True)
    return c.infer_season(model, frame.iloc[: _split(frame, held_out)])


def _finalists(race: Race, choice: str) -> Finalists:
    """The choice, the best that is no rule, and the two that differ from that in one thing each."""
    pairs = {name: pair for name, pair in race.candidates.items() if pair.tier != c.RULE and name not in race.failed}
    method = choice if choice in pairs else next((name for name in race.ranked(choice) if name in pairs), None)
    if method is None:
        name = next(name for name in race.failed if race.candidates[name].tier != c.RULE)
        raise SocfwError(f"Every method failed, so there is only the rule {choice!r}. {name} {race.outcomes[name]}")
    best, entries = pairs[method], race.job.walk.contenders
    plain = [n for n, pair in pairs.items() if pair.method == best.method and pair.tier == c.NO_MEMORY < best.tier]
    others = [n for n, pair in pairs.items() if pair.process == best.process and n != method and n in race.gains]
    usual = [name for name in others if isinstance(entries[name].rule, SDP | MPC)]
    return Finalists(choice, method, next(iter(plain), None), next(iter(usual + others), None))


def _held_out(race: Race, finalists: Finalists, settings: dict[str, Any]) -> tuple[Backtest, dict[str, Array]]:
    """With how each finalist's state moved in each episode."""
    job, table, walk = race.job, race.table, race.job.walk
    methods = [name for name in dict.fromkeys(finalists) if name in walk.contenders]
    rules, episodes = walk.baseline_names(), (table.choosing, len(table.schedule.starts))
    with working("Checking the solvers"):
        for name in methods:
            race.check_solver(name, table.schedule.fitted_at(table.schedule.starts[table.choosing]))
    tasks = [(job.names.index(name), *episodes) for name in methods + rules] + [(FORESIGHT, *episodes)]
    *played, block = race.run(list(tasks), "Judging on the held-out rows")
    by_name = dict(zip(methods + rules, played))
    notes = block["warnings"] + [note for name in methods for note in by_name[name]["warnings"]]
    block = block | {"methods": {name: by_name[name] for name in methods}, "warnings": notes}
    later = walk.rescheduled(starts=table.schedule.starts[table.choosing :])
    later.contenders = {name: walk.contenders[name] for name in methods}
    result = Backtest(later, [block], {name: [by_name[name]] for name in rules}, settings, table.linked)
    return result, {name: moves_in(part, walk.model) for name, part in by_name.items()}


def _latest(race: Race, choice: str) -> tuple[Solution, str]:
    """The choice, trained on the latest rows; or if those defeat it, the next best, with a sentence that says so."""
    walk, failure = race.job.walk, None
    end, nodes, graph = len(walk.history), walk.schedule.nodes, walk.model.graph
    if nodes is not None and not graph.cyclic:  # the horizon begins after the rows that it is trained on
        end = int(np.flatnonzero(graph.exits[nodes] > 0)[-1]) + 1
    for name in dict.fromkeys([choice, *race.ranked(choice)]):
        entry = walk.contenders.get(name) or walk.baselines[name]
        try:
            with working("Training on the latest rows"):
                solution = solve_model(*walk.fit(end, entry.process), entry.rule, entry.solver)  # type: ignore[arg-type]
        except SocfwError as error:
            failure = failure or error
            continue
        instead = f"{choice} cannot be trained on the latest rows, so the policy is that of {name}. {failure}"
        return solution, instead if failure else ""
    raise SocfwError(f"No candidate can be trained on the latest rows. {choice}: {failure}")
