"""The commands' signatures. Their work is in `actions`, which loads only when one runs."""

from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

from .. import __version__
from . import options as o


def _without_types(params: list[Any]) -> list[Any]:
    """Recent versions of Typer print `<bool>` beside a flag, as if it took a value, and `<str>` beside an argument."""
    for param in params:
        if getattr(param, "is_flag", True):
            param.display_type_rich = lambda **_: None
    return params


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


app = typer.Typer(cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _run(command: str, arguments: dict[str, Any]) -> None:
    from ..progress import logged
    from . import actions
    from .output import reporting_warnings

    with reporting_warnings() as notes, logged(not arguments.get("json")):
        getattr(actions, command)(SimpleNamespace(**arguments, notes=notes, simulated=False))


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def top(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Solve a sequential decision by SDP, MPC, DRO or DOO, and learn which wins out of sample."""


@app.command(cls=_Command)
def advise(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    known: o.Known = None,
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    report: Annotated[
        str | None, Option(metavar="FILE", help="Write the report here. Default: a new advice.html.")
    ] = None,
    save: Annotated[
        str | None,
        Option(metavar="FILE", help="Save the policy here, for `socfw decide`. Default: a new policy.socfw."),
    ] = None,
    plot: o.Plot = None,
    csv: o.Csv = None,
    json: o.Json = False,
    methods: Annotated[
        list[str] | None, o.inferred("--method", "SPEC", "A method to try, as for `backtest`. Repeatable.")
    ] = None,
    processes: Annotated[
        list[str] | None, o.inferred("--process", "SPEC", "A process to try, as ar:2 or markov:5. Repeatable.")
    ] = None,
    season: Annotated[
        str, o.inferred("--season", "SEASON", "A name such as half_hour, hour, weekday or month; some rows; or none.")
    ] = "auto",
    held_out: Annotated[
        float, o.inferred("--held-out", "SHARE", "The share of the rows that the choosing never sees.")
    ] = 1 / 3,
    window: Annotated[int | None, o.inferred("--window", "ROWS", "Rows to train on.")] = None,
    refit: Annotated[str, o.inferred("--refit", "HOW", "rolling, growing or never.")] = "rolling",
    refit_every: Annotated[int | None, o.inferred("--refit-every", "ROWS", "Rows between refits.")] = None,
    continuous: Annotated[
        bool | None,
        o.inferred("--continuous/--episodes", None, "Carry the state through, or begin each episode afresh."),
    ] = None,
    stages: Annotated[int | None, o.inferred("--stages", "ROWS", "Rows in an episode.")] = None,
    step: Annotated[int | None, o.inferred("--step", "ROWS", "Rows between the starts of episodes.")] = None,
    confidence: Annotated[
        float, o.inferred("--confidence", "LEVEL", "The level of the intervals, and of a lead that is called clear.")
    ] = 0.9,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    seed: o.Seed = 0,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
    by: o.By = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Choose a process and a method for a history, judge the choice on rows it never saw, and save its policy."""
    _run("advise", locals())


@app.command(cls=_Command)
def solve(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    known: o.Known = None,
    method: Annotated[
        str, Option(metavar="SPEC", help="sdp, mpc, or dro or doo with a set, as dro:cvar:0.5[:moves].")
    ] = "sdp",
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop then, with the best answer so far and its error.")
    ] = None,
    seed: o.Seed = 0,
    save: Annotated[str | None, Option(metavar="FILE", help="Save the solution, for `socfw decide`.")] = None,
    export: Annotated[str | None, Option(metavar="FILE", help="Write the problem as StochOptFormat.")] = None,
    result: Annotated[
        str | None, Option(metavar="FILE", help="Write the result of a .sof.json file's validation scenarios.")
    ] = None,
    plot: o.Plot = None,
    report: o.Report = None,
    json: o.Json = False,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
    by: o.By = None,
    fit: o.Fit = True,
) -> None:
    """Solve a problem by one method."""
    _run("solve", locals())


@app.command(cls=_Command)
def compare(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    known: o.Known = None,
    truth: Annotated[
        str | None, Option(metavar="SPEC", help="A distribution in place of --data, as 'lognormal(-0.5,1)'.")
    ] = None,
    methods: o.Methods = None,
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    sample_sizes: Annotated[
        str | None,
        Option(
            metavar="N,N,...", help="The numbers of samples to try. Default: 2,5,10,20,50, and more with --process."
        ),
    ] = None,
    replications: Annotated[
        int | None,
        Option(metavar="N", help="Sample sets of each size. Default: 500 for one state, control and node; else 50."),
    ] = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    seed: o.Seed = 0,
    plot: Annotated[
        str | None,
        Option(metavar="FILE", help="Write the chart here. Default: a new comparison.png, unless --json or --report."),
    ] = None,
    report: o.Report = None,
    csv: o.Csv = None,
    json: o.Json = False,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
    by: o.By = None,
    fit: o.Fit = True,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Compare methods out of sample, on sample sets drawn from a history or a distribution."""
    _run("compare", locals())


@app.command(cls=_Command)
def verify(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    known: o.Known = None,
    truth: Annotated[
        str | None, Option(metavar="SPEC", help="The true distribution, as 'exponential(1)'. Default: the data.")
    ] = None,
    ambiguity: Annotated[
        str, Option(metavar="SPEC", help="The set for Theorem 3.3 and Corollary 3.4, as cvar:0.5.")
    ] = "mean",
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    points: o.Points = None,
    seed: o.Seed = 0,
    json: o.Json = False,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
    by: o.By = None,
    fit: o.Fit = True,
) -> None:
    """Diagnose MPC and check the theorems numerically. Exits with 1 if a check fails."""
    _run("verify", locals())


@app.command(cls=_Command)
def backtest(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    known: o.Known = None,
    methods: o.Methods = None,
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    window: Annotated[
        int | None, Option(metavar="ROWS", help="Rows to train on. Default: 60, or a quarter of a short history.")
    ] = None,
    refit: o.Refit = "rolling",
    refit_every: Annotated[int | None, Option(metavar="ROWS", help="Rows between refits. Default: the window.")] = None,
    stages: Annotated[
        int | None,
        Option(
            metavar="ROWS", help="Rows in an episode. Default: until the discount falls to 1%, and at most 7 cycles."
        ),
    ] = None,
    step: o.Step = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    seed: o.Seed = 0,
    plot: o.Plot = None,
    report: o.Report = None,
    csv: o.Csv = None,
    json: o.Json = False,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
    by: o.By = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Walk the methods forward through a history, beside perfect foresight."""
    _run("backtest", locals())


@app.command(cls=_Command)
def decide(
    file: Annotated[
        str,
        Argument(
            metavar="FILE", help="A solution saved by `socfw advise` or `socfw solve --save`.", show_default=False
        ),
    ],
    values: Annotated[
        list[str] | None,
        Argument(
            metavar="NAME=VALUE...",
            help="Today's states. Without --data, also the noises; and node, date, past or forecast if need be.",
        ),
    ] = None,
    *,
    data: Annotated[
        str | None,
        Option(
            metavar="FILE", help="The history so far. The decision is for its last row, after any refit that is due."
        ),
    ] = None,
    before_noise: Annotated[
        bool | None,
        Option(
            "--before-noise/--after-noise",
            show_default=False,
            help="Give the controls that are fixed in advance, for the row after the last. Default: if all are.",
        ),
    ] = None,
    problem: Annotated[
        str | None,
        Option(metavar="PROBLEM", help="The problem, if it is not a registered one: file.py:Class, or its JSON file."),
    ] = None,
    process: Annotated[
        str | None,
        Option(metavar="SPEC", help="Your own process, as file.py:Class; or newer forecasts, as forecast:FILE."),
    ] = None,
    parameters: o.Set = None,
    json: o.Json = False,
    column: o.Column = None,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    time: o.Time = None,
    resample: o.Resample = None,
    zone: o.Zone = None,
) -> None:
    """Ask a saved controller what to do, from the history so far or from today's values."""
    _run("decide", locals())


@app.command(cls=_Command)
def example(
    problem: o.Problem,
    *,
    csv: Annotated[
        str | None, Option(metavar="FILE", help="Write the history to this file. By default it is printed.")
    ] = None,
    parameters: o.Set = None,
) -> None:
    """Write a problem's simulated example history as CSV, to practise on or to see what a file should look like."""
    _run("example", locals())


@app.command("list", cls=_Command)
def list_names(json: o.Json = False) -> None:
    """List the problems, methods, ambiguity sets, processes and solvers."""
    _run("list_names", locals())
