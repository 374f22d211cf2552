"""The commands' signatures. Their work is in `actions`, which loads only when one runs."""

from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__
from . import options as o

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _run(command: str, arguments: dict[str, Any]) -> None:
    from . import actions
    from .output import reporting_warnings

    with reporting_warnings() as notes:
        getattr(actions, command)(SimpleNamespace(**arguments, notes=notes))


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def top(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Solve a sequential decision by SDP, MPC, DRO or DOO, and learn which wins out of sample."""


@app.command()
def solve(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    method: Annotated[str, Option(help="sdp, mpc, or dro or doo with a set, as dro:wasserstein:0.1.")] = "sdp",
    parameters: o.Set = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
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
    by: o.By = None,
    fit: o.Fit = True,
) -> None:
    """Solve a problem by one method."""
    _run("solve", locals())


@app.command()
def compare(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    truth: Annotated[str | None, Option(help="A distribution in place of --data, as 'lognormal(-0.5,1)'.")] = None,
    methods: o.Methods = None,
    parameters: o.Set = None,
    sample_sizes: Annotated[
        str | None, Option(help="The numbers of samples to try. Default: 2,5,10,20,50, and more with --process.")
    ] = None,
    replications: Annotated[
        int | None, Option(help="Sample sets of each size. Default: 500 for one state, control and node; else 50.")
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
    by: o.By = None,
    fit: o.Fit = True,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Compare methods out of sample, on sample sets drawn from a history or a distribution."""
    _run("compare", locals())


@app.command()
def verify(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    truth: Annotated[str | None, Option(help="The true distribution, as 'exponential(1)'. Default: the data.")] = None,
    ambiguity: Annotated[str, Option(help="The set for Theorem 3.3 and Corollary 3.4, as cvar:0.5.")] = "mean",
    parameters: o.Set = None,
    points: o.Points = None,
    seed: o.Seed = 0,
    json: o.Json = False,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    separator: o.Separator = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    by: o.By = None,
    fit: o.Fit = True,
) -> None:
    """Diagnose MPC and check the theorems numerically. Exits with 1 if a check fails."""
    _run("verify", locals())


@app.command()
def backtest(
    problem: o.Problem,
    *,
    data: o.Data = None,
    column: o.Column = None,
    process: o.Process = None,
    methods: o.Methods = None,
    parameters: o.Set = None,
    window: Annotated[
        int | None, Option(help="Rows to train on. Default: 60, or a quarter of a short history.")
    ] = None,
    refit: Annotated[str, Option(help="rolling, growing or never.")] = "rolling",
    refit_every: Annotated[int | None, Option(help="Rows between refits. Default: the window.")] = None,
    stages: Annotated[int | None, Option(help="Rows in an episode. Default: until the discount falls to 1%.")] = None,
    step: Annotated[int | None, Option(help="Rows between the starts of episodes.")] = None,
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
    by: o.By = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Walk the methods forward through a history, beside perfect foresight."""
    _run("backtest", locals())


@app.command()
def decide(
    file: Annotated[str, Argument(help="A solution saved by `socfw solve --save`.", show_default=False)],
    values: Annotated[
        list[str] | None,
        Argument(
            metavar="NAME=VALUE...", help="Today's states and noises; and node, date, past or forecast if need be."
        ),
    ] = None,
    problem: Annotated[str | None, Option(help="The problem, if it is not a registered one: file.py:Class.")] = None,
    process: Annotated[str | None, Option(help="The process, if it is your own: file.py:Class.")] = None,
    parameters: o.Set = None,
    json: o.Json = False,
) -> None:
    """Ask a saved policy what to do."""
    _run("decide", locals())


@app.command("list")
def list_names(json: o.Json = False) -> None:
    """List the problems, methods, ambiguity sets, processes and solvers."""
    _run("list_names", locals())
