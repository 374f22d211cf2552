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
    """Find a good way to make a repeated decision under uncertainty, and learn what it would really earn.

    socfw compares four methods:
    SDP, stochastic dynamic programming, plans for every outcome in the data.
    MPC, model predictive control, plans for one forecast.
    DRO, distributionally robust optimisation, plans for a worse distribution.
    DOO, distributionally optimistic optimisation, plans for a better one.

    To see it work on a simulated history, run: socfw advise battery
    """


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
        str | None,
        Option(metavar="FILE", help="Write the HTML report here. Default: advice.html, or a new name if that exists."),
    ] = None,
    save: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Save the policy here, for `socfw decide`. Default: policy.socfw, or a new name if that exists.",
        ),
    ] = None,
    plot: o.Plot = None,
    csv: o.Csv = None,
    json: o.Json = False,
    methods: Annotated[
        list[str] | None, o.inferred("--method", "SPEC", f"{o.METHOD} Repeat it for each method to try.")
    ] = None,
    processes: Annotated[
        list[str] | None,
        o.inferred(
            "--process",
            "SPEC",
            "A model of how the noise depends on its past, such as ar:2 or markov:5. Repeat it for each one to try.",
        ),
    ] = None,
    season: Annotated[
        str,
        o.inferred(
            "--season",
            "SEASON",
            "The cycle in the data: a name such as half_hour, hour, weekday or month, a number of rows, or none.",
        ),
    ] = "auto",
    held_out: Annotated[
        float,
        o.inferred(
            "--held-out",
            "SHARE",
            "The share of the rows, at the end, that is kept back to judge the choice. Default: a third.",
        ),
    ] = 1 / 3,
    window: Annotated[int | None, o.inferred("--window", "ROWS", "How many rows each fit is trained on.")] = None,
    refit: Annotated[str, o.inferred("--refit", "HOW", o.REFIT)] = "rolling",
    refit_every: Annotated[
        int | None, o.inferred("--refit-every", "ROWS", "How many rows pass between refits.")
    ] = None,
    continuous: Annotated[
        bool | None,
        o.inferred(
            "--continuous/--episodes",
            None,
            "Judge by one run that carries the state through, or by episodes that each start from the initial state.",
        ),
    ] = None,
    stages: Annotated[int | None, o.inferred("--stages", "ROWS", "How many rows an episode lasts.")] = None,
    step: Annotated[
        int | None, o.inferred("--step", "ROWS", "The rows from the start of one episode to the start of the next.")
    ] = None,
    confidence: Annotated[
        float,
        o.inferred(
            "--confidence", "LEVEL", "The confidence of the intervals, and of calling a lead clear. Default: 0.9."
        ),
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
    """Choose the best method for a history, show what it earned, and save its policy.

    The choice is made on the earlier rows, and judged on later rows that had no part in it.

    Without --data, the problem's simulated example history is used.
    """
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
        str, Option(metavar="SPEC", help=f"{o.METHOD} Add :moves to doubt the chances of the moves between nodes too.")
    ] = "sdp",
    parameters: o.Set = None,
    yearly_rate: o.YearlyRate = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    time_limit: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Stop after this long, and give the best answer so far with its error."),
    ] = None,
    seed: o.Seed = 0,
    save: Annotated[str | None, Option(metavar="FILE", help="Save the solution, for `socfw decide`.")] = None,
    export: Annotated[str | None, Option(metavar="FILE", help="Write the problem as StochOptFormat.")] = None,
    result: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Play the policy on a .sof.json file's validation scenarios, and write the result here.",
        ),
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
    """Solve a problem by one method.

    Without --data, the problem's own example samples are used, or its simulated history if a history is needed.
    """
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
        str | None,
        Option(
            metavar="SPEC",
            help="Draw the samples from this distribution in place of --data, such as 'lognormal(-0.5,1)'.",
        ),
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
        Option(
            metavar="N",
            help="How many sets of samples to draw of each size. Default: 500 for the smallest problems, else 50.",
        ),
    ] = None,
    solver: o.Solver = None,
    solver_options: o.SolverSet = None,
    points: o.Points = None,
    accuracy: o.Accuracy = o.DEFAULT_ACCURACY,
    seed: o.Seed = 0,
    plot: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Write the chart here. Without --json or --report, the default is comparison.png, "
            "or a new name if that exists.",
        ),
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
    """Compare what methods achieve when they are trained on only a few samples.

    Each method is trained on many sets of samples from a history or a distribution, and judged on the whole of it.

    Without --data or --truth, the problem's own example is used.
    """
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
        str | None, Option(metavar="SPEC", help="The true distribution, such as 'exponential(1)'. Default: the data.")
    ] = None,
    ambiguity: Annotated[
        str,
        Option(metavar="SPEC", help="The set of distributions for Theorem 3.3 and Corollary 3.4, such as cvar:0.5."),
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
    """Check the paper's theorems on a problem, numerically.

    It also says whether model predictive control (MPC) is robust or optimistic there.

    The exit code is 1 if a check fails.
    """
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
        int | None,
        Option(
            metavar="ROWS",
            help="How many rows each fit is trained on. Default: 60, or more if there is a season, but at most a "
            "quarter of the history.",
        ),
    ] = None,
    refit: o.Refit = "rolling",
    refit_every: Annotated[
        int | None, Option(metavar="ROWS", help="How many rows pass between refits. Default: the window.")
    ] = None,
    stages: Annotated[
        int | None,
        Option(
            metavar="ROWS",
            help="How many rows an episode lasts. Default: until the discount falls to 1%, and at most 7 cycles.",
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
    """Replay a history, and show what each method would have earned.

    Each decision uses only the rows known at the time. Simple rules and perfect foresight are shown for comparison.

    Without --data, the problem's simulated example history is used.
    """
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
            help="Today's states, such as charge=1.5. With --data, date= picks the row to decide on. Without it, give "
            "today's noises too, and node, date, past or forecast if the policy needs them.",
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
            help="Give the controls that are chosen before the noise is seen, for the row after the last. This is the "
            "default if every control is of that kind.",
        ),
    ] = None,
    problem: Annotated[
        str | None,
        Option(metavar="PROBLEM", help="The problem, if it is your own: file.py:Class, or its JSON file."),
    ] = None,
    process: Annotated[
        str | None,
        Option(metavar="SPEC", help="Give your own process as file.py:Class, or newer forecasts as forecast:FILE."),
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
    """Ask a saved policy what to do, from the history so far or from today's values."""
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
    """Write a problem's simulated example history as CSV.

    Use it to practise on, or to see what your own file should look like.
    """
    _run("example", locals())


@app.command("list", cls=_Command)
def list_names(json: o.Json = False) -> None:
    """List the problems, methods, ambiguity sets, processes and solvers."""
    _run("list_names", locals())
