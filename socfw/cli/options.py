"""The arguments and options that commands share."""

from typing import Annotated, Any

from typer import Argument, Option

# The library's default, repeated because importing it would load NumPy for --help. A test holds them equal.
DEFAULT_ACCURACY = 1e-3
_FILE, _PARALLEL = "Reading the data", "Large studies"

Problem = Annotated[
    str,
    Argument(
        metavar="PROBLEM",
        help="A name from `socfw list`, file.py:Class, or a .sof.json or .problem.json file.",
        show_default=False,
    ),
]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter of the problem. Repeatable.")
]
Data = Annotated[
    str | None, Option(metavar="FILE", help="CSV, Excel, JSON, Parquet or a zip of one; - is standard input.")
]
Column = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The column to read, by name or position. Repeat it for several noises."),
]
Known = Annotated[
    list[str] | None,
    Option(metavar="COLUMN[:ROWS]", help="A column that is known in advance, or so many rows ahead. Repeatable."),
]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,", rich_help_panel=_FILE)]
DayFirst = Annotated[
    bool | None,
    Option("--dayfirst/--monthfirst", show_default=False, help="How to read 01/02/2024.", rich_help_panel=_FILE),
]
Separator = Annotated[str | None, Option(metavar="CHAR", help="The character between columns.", rich_help_panel=_FILE)]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text encoding, such as cp1251.", rich_help_panel=_FILE)
]
Sheet = Annotated[
    str | None,
    Option(metavar="NAME", help="The worksheet, the file in a zip, or the list in JSON.", rich_help_panel=_FILE),
]
By = Annotated[
    str | None,
    Option(metavar="SEASON", help="Give each node its month, hour, weekday or quarter.", rich_help_panel=_FILE),
]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN=VALUE",
        help="Keep the rows with this value, as one zone of many. Repeatable.",
        rich_help_panel=_FILE,
    ),
]
Time = Annotated[
    str | None, Option(metavar="NAME", help="The column of times, if there are several.", rich_help_panel=_FILE)
]
Resample = Annotated[
    str | None,
    Option(
        metavar="STEP",
        help="Average the rows by hour, day, week, month or quarter. day:sum adds them up.",
        rich_help_panel=_FILE,
    ),
]
Zone = Annotated[
    str | None, Option(metavar="NAME", help="The rows' time zone, such as Europe/Berlin.", rich_help_panel=_FILE)
]
YearlyRate = Annotated[
    float | None, Option(metavar="RATE", help="Set the discount from a yearly rate, as 0.08, and the rows' time step.")
]
Refit = Annotated[str, Option(metavar="HOW", help="rolling, growing or never.")]
Step = Annotated[int | None, Option(metavar="ROWS", help="Rows between the starts of episodes.")]
Fit = Annotated[
    bool, Option(help="Let the problem fit itself to the history, as ar-price does to prices.", rich_help_panel=_FILE)
]
Methods = Annotated[
    list[str] | None,
    Option(
        "--method",
        metavar="SPEC",
        help="sdp, mpc, or dro or doo with a set, as dro:wasserstein:0.1. Add @ and a process of its own, as "
        "sdp@ar:hour. Repeatable. Default: sdp and mpc.",
    ),
]
Process = Annotated[
    str | None,
    Option(
        metavar="SPEC",
        help="How the noise depends on its past: independent, ar[:ORDER][:FORM] or markov:STATES, each with an "
        "optional :SEASON; regression; forecast:LAG or forecast:FILE; or file.py:Class.",
    ),
]
Solver = Annotated[
    str | None,
    Option(metavar="NAME", help="grid, sddp, receding-horizon or extensive-form. Default: the first that is sound."),
]
SolverSet = Annotated[
    list[str] | None,
    Option("--solver-set", metavar="NAME=VALUE", help="Set an option of the solver, as time_limit=60."),
]
Points = Annotated[int | None, Option(metavar="N", help="Grid points for each state; implies --solver grid.")]
Accuracy = Annotated[float, Option(metavar="X", help="The relative error to meet in the objective.")]
Seed = Annotated[int, Option(metavar="N", help="The seed of all random draws.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Write the chart: .png, .svg or .pdf.")]
Report = Annotated[str | None, Option(metavar="FILE", help="Write a self-contained HTML report.")]
Csv = Annotated[str | None, Option(metavar="FILE", help="Write the table as CSV.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Processes to use; -1 is every core.", rich_help_panel=_PARALLEL)]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel=_PARALLEL)
]
Checkpoint = Annotated[
    str | None, Option(metavar="FILE", help="Keep finished work here, and resume from it.", rich_help_panel=_PARALLEL)
]


def inferred(flag: str, metavar: str | None, about: str) -> Any:
    """An option of `advise` that overrides what it would infer."""
    return Option(flag, metavar=metavar, help=about, show_default=False, rich_help_panel="In place of what is inferred")
