"""The problem and the data that a command was given."""

from contextlib import suppress
from typing import Any

import socfw

from ..errors import SocfwError
from ..noise.calendar import PERIODS, calendar_nodes, split_rows
from ..noise.distributions import PerNode
from ..noise.joined.timeline import period
from ..noise.processes.history import read_history
from . import specs
from .output import say


def _fits_itself(problem: Any) -> bool:
    return type(problem).fit is not socfw.Problem.fit


def history(args: Any, problem: Any) -> Any:
    """The columns of --data: those named as the noises are, or else one for each noise."""
    labels = socfw.Model(problem).noises.labels
    frame = socfw.read_samples(
        args.data,
        args.column,
        decimal=args.decimal,
        dayfirst=args.dayfirst,
        separator=args.separator,
        encoding=args.encoding,
        sheet=args.sheet,
        prefer=labels,
    )
    # A problem that fits itself may make its noises from another number of columns.
    mismatched = frame.shape[1] != len(labels) and not _fits_itself(problem)
    if mismatched or frame.shape[1] > len(labels) == 1:
        raise SocfwError(
            f"{args.data} has the number columns {list(frame.columns)}, and the problem has the noises {labels}. "
            "Choose a column for each noise with --column."
        )
    # Columns that were asked for by name stand for the noises in the order given.
    unnamed = (
        args.column and len(labels) > 1 and set(map(str.casefold, frame.columns)) != set(map(str.casefold, labels))
    )
    return frame.set_axis(labels, axis=1) if unnamed and frame.shape[1] == len(labels) else frame


def usual_season(args: Any, problem: Any, frame: Any) -> str | int | None:
    """For a process that names none: --by, or the season that repeats when a periodic horizon does."""
    length = period(problem.horizon)
    if args.by or length < 2:
        return args.by
    if not hasattr(frame.index, "month"):
        return length
    clock = read_history(frame).clock
    for name in ("hour", "hour_of_week", "weekday", "month", "quarter"):
        with suppress(SocfwError):
            if clock.cycle(name) == length:
                return name
    return None


def problem_and_data(args: Any, example: str = "example_data") -> tuple[Any, Any]:
    """The problem, and --data fitted and shared among its nodes; without --data, the problem's `example`."""
    problem = specs.problem(args.problem, args.parameters)
    model = socfw.Model(problem)
    if args.data is None:
        if args.column:
            raise SocfwError("--column needs --data FILE.")
        if args.process:
            raise SocfwError("--process needs a history to be fitted to. Give --data FILE.")
        data = getattr(problem, example)()
        if data is None and model.noises.size and not getattr(args, "truth", None):
            raise SocfwError(f"{type(problem).__name__} has no data of its own. Give --data FILE.")
        return problem, data
    frame = data = history(args, problem)
    if args.process:
        if _fits_itself(problem) and args.fit:
            raise SocfwError(
                f"{type(problem).__name__} fits itself to the history. Give --no-fit too, or no --process."
            )
        fitted = specs.process(args.process, usual_season(args, problem, frame)).fit(frame)
        say(str(fitted), aside=True)
        return problem, fitted
    named_as_noises = [name.casefold() for name in frame.columns] == [label.casefold() for label in model.noises.labels]
    if args.fit and _fits_itself(problem) and not named_as_noises:
        problem, data = problem.fit(frame)
        say(f"Fitted to the history (--no-fit reads it as noise instead): {problem!r}", aside=True)
    size, by = model.graph.size, args.by
    if by is None and size > 1 and isinstance(problem.horizon, socfw.Periodic) and hasattr(frame.index, "month"):
        by = next((name for name, period in PERIODS.items() if period == size), None)
        if by:
            say(f"Each node takes the samples of its {by}.", aside=True)
    if by and not isinstance(data, PerNode):
        nodes = calendar_nodes(frame, by)[len(frame) - len(data) :]
        if size % PERIODS[by] and model.graph.cyclic:
            raise SocfwError(f"--by {by} needs a horizon of {PERIODS[by]} nodes; this one has {size}.")
        groups = split_rows(data, nodes, min(size, PERIODS[by]))
        data = PerNode(groups[node % PERIODS[by]] for node in range(size))
    return problem, data
