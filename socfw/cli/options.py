"""The arguments and options that commands share."""

from typing import Annotated, Any

from typer import Argument, Option

# The library's default, repeated because importing it would load NumPy for --help. A test holds them equal.
DEFAULT_ACCURACY = 1e-3
_FILE, _PARALLEL = "Reading the data", "Large studies"
METHOD = (
    "The method: sdp (stochastic dynamic programming), mpc (model predictive control), dro (distributionally robust "
    "optimisation) or doo (distributionally optimistic optimisation). The last two take a set of distributions and "
    "its size, as in dro:wasserstein:0.1."
)
REFIT = "How to refit: rolling uses the latest window, growing uses all rows, and never keeps the first fit."

Problem = Annotated[
    str,
    Argument(
        metavar="PROBLEM",
        help="A built-in problem from `socfw list`, your own as file.py:Class, or a .sof.json or .problem.json file.",
        show_default=False,
    ),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter of the problem. Repeat it for several."),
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
    Option(
        metavar="COLUMN[:ROWS]",
        help="A column that is known in advance, such as holiday. Write tariff:24 for one that is known only 24 rows "
        "ahead. Repeat it for several.",
    ),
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
    Option(
        metavar="SEASON",
        help="Give each node of the horizon the rows of its month, hour, weekday or quarter.",
        rich_help_panel=_FILE,
    ),
]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN=VALUE",
        help="Keep only the rows that have this value, such as Zone=North. Repeat it for several columns.",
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
    float | None,
    Option(metavar="RATE", help="Work out the discount for each row from a yearly interest rate, such as 0.08."),
]
Refit = Annotated[str, Option(metavar="HOW", help=REFIT)]
Step = Annotated[
    int | None, Option(metavar="ROWS", help="The rows from the start of one episode to the start of the next.")
]
Fit = Annotated[
    bool, Option(help="Let the problem fit itself to the history, as ar-price does to prices.", rich_help_panel=_FILE)
]
Methods = Annotated[
    list[str] | None,
    Option(
        "--method",
        metavar="SPEC",
        help=f"{METHOD} To give a method its own process, write sdp@ar:hour. Repeat it for each method to try. "
        "Default: sdp and mpc.",
    ),
]
Process = Annotated[
    str | None,
    Option(
        metavar="SPEC",
        help="How the noise depends on its past. Give independent, ar (an autoregression) or markov:5 (a Markov chain "
        "with 5 states). Add a season as in ar:hour, and an order and a form as in ar:2:hour:log. Or give regression, "
        "forecast:24 (the last 24 rows again), forecast:FILE (your forecasts), or your own as file.py:Class.",
    ),
]
Solver = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="How to compute the policy: grid, sddp (stochastic dual dynamic programming), receding-horizon or "
        "extensive-form. By default socfw chooses one that suits the problem.",
    ),
]
SolverSet = Annotated[
    list[str] | None,
    Option("--solver-set", metavar="NAME=VALUE", help="Set an option of the solver, such as time_limit=60."),
]
Points = Annotated[int | None, Option(metavar="N", help="Solve on a grid with this many points for each state.")]
Accuracy = Annotated[float, Option(metavar="X", help="The numerical error to allow, as a share of the objective.")]
Seed = Annotated[int, Option(metavar="N", help="The seed of all random draws.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Write the chart to a .png, .svg or .pdf file.")]
Report = Annotated[str | None, Option(metavar="FILE", help="Write a self-contained HTML report.")]
Csv = Annotated[str | None, Option(metavar="FILE", help="Write the table as CSV.")]
Jobs = Annotated[
    int | None,
    Option(metavar="N", help="How many processor cores to use. Give -1 for all of them.", rich_help_panel=_PARALLEL),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel=_PARALLEL)
]
Checkpoint = Annotated[
    str | None, Option(metavar="FILE", help="Keep finished work here, and resume from it.", rich_help_panel=_PARALLEL)
]


def inferred(flag: str, metavar: str | None, about: str) -> Any:
    """An option of `advise` that overrides what it would infer."""
    return Option(
        flag,
        metavar=metavar,
        help=about,
        show_default=False,
        rich_help_panel="Settings that socfw chooses unless you give them",
    )
