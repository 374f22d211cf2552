"""A problem's simulated history: standing in for --data, saying so, and `socfw example`."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import socfw

from ..errors import SocfwError, warn
from ..studies.ranking import as_text
from ..writing import write_atomically
from . import specs
from .output import say, tell

# The file that the printed commands write the history to, and then read.
FILE = "simulated.csv"
SIMULATED = (
    "The history is simulated, because no file was given, so these figures only show how socfw works. "
    "To use your own history, add --data FILE."
)
# In a saved controller's `reading`, it marks one that was made from a simulated history.
_MARK = "simulated"
_FOR_A_HISTORY = ("process", "known", "yearly_rate", "column", "where", "time", "resample", "zone")


def _given(args: Any, options: Iterable[str]) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in options if getattr(args, name) not in (None, [])]


def _history(problem: Any, remedy: str) -> pd.DataFrame:
    name = type(problem).__name__
    try:
        history = problem.example_history()
    except SocfwError:
        raise
    except Exception as error:
        raise SocfwError(f"{name}.example_history() failed: {type(error).__name__}: {error}") from error
    if history is None and not socfw.Model(problem).noises.size:
        raise SocfwError(f"{name} has no noise, and so it has no history. `socfw solve` solves it without one.")
    if history is None:
        raise SocfwError(f"{name} has no example history. {remedy}")
    if not isinstance(history, pd.DataFrame | pd.Series):
        raise SocfwError(f"{name}.example_history() must return a pandas DataFrame, not {type(history).__name__}.")
    return pd.DataFrame(history).rename(columns=str)


def needs_a_history(args: Any, problem: Any, samples: Any) -> bool:
    """Whether a command with no file needs more than the problem's example `samples`, or --truth."""
    if _given(args, _FOR_A_HISTORY):
        return True
    return samples is None and bool(socfw.Model(problem).noises.size) and not getattr(args, "truth", None)


def in_place_of_a_file(args: Any, problem: Any, file_options: Iterable[str]) -> pd.DataFrame:
    """The problem's example history. It marks `args`, so that every output says that it is simulated."""
    if given := _given(args, file_options):
        raise SocfwError(f"{given[0]} says how to read a file, so it needs --data FILE.")
    history = _history(problem, "Give your own with --data FILE.")
    args.simulated, args.reading = True, {_MARK: True}
    args.notes.append(SIMULATED)
    return history


def label(args: Any) -> None:
    """The first lines of a printed result."""
    if args.simulated:
        tell(f"{SIMULATED}\n")


def caution(file: str, controller: Any) -> None:
    if controller.reading.get(_MARK):
        warn(
            "simulated",
            f"{file} was made from a simulated history. Before you act on its decisions, make it again from your "
            "own: add --data FILE to the command that saved it.",
        )


def writing_command(args: Any) -> str:
    settings = [word for pair in args.parameters or [] for word in ("--set", pair)]
    return shlex.join(["socfw", "example", args.problem, *settings, "--csv", FILE])


def example(args: Any) -> None:
    problem = specs.problem(args.problem, args.parameters)
    history = _history(problem, "To give it one, define example_history() in its class.")
    dated = isinstance(history.index, pd.DatetimeIndex | pd.PeriodIndex)
    table = history.map(as_text).rename(columns=as_text)
    text = table.to_csv(index=dated, index_label=as_text(history.index.name or "date"), lineterminator="\n")
    if args.csv is None:
        say(f"These {len(history):,} rows are simulated.", aside=True)
        print(text, end="")
        return
    path = Path(args.csv)
    if path.is_file() and path.read_bytes() != text.encode():
        raise SocfwError(f"{args.csv} exists, and may hold real data. Choose another name, or delete that file first.")
    write_atomically(path, text.encode())
    say(f"Wrote {len(history):,} simulated rows to {args.csv}.")
