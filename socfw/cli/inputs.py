"""The problem and the data that a command was given."""

import math
from types import SimpleNamespace
from typing import Any

import socfw

from ..control.nodes import by_date, season_of
from ..control.rows import dates_of
from ..errors import SocfwError, warn
from ..io.tables import events
from ..noise.calendar import PERIODS, calendar_nodes, split_rows
from ..noise.distributions import PerNode
from ..processes.history import change_of_step
from ..processes.known import published_by
from ..reductions.join import at_step
from ..reductions.timeline import period
from . import examples, specs
from .output import say

# The options that say how a history is read. A saved controller remembers them.
READING = ("column", "decimal", "dayfirst", "separator", "encoding", "sheet", "where", "time", "resample", "zone")


def _fits_itself(problem: Any) -> bool:
    return type(problem).fit is not socfw.Problem.fit


def _where(pairs: list[str] | None) -> dict[str, str] | None:
    """Values stay text, as they are in the file."""
    if wrong := [pair for pair in pairs or [] if "=" not in pair]:
        raise SocfwError(f"--where takes COLUMN=VALUE, not {wrong[0]!r}.")
    return {name.strip(): value.strip() for name, _, value in (pair.partition("=") for pair in pairs or [])} or None


def problem_and_history(args: Any, in_order: bool = True) -> tuple[Any, Any]:
    """The problem, with any --yearly-rate as its discount, and the rows of --data or its example history.

    `in_order` says that the rows will be taken as stages, one after another, and not merely as samples.
    """
    problem = specs.problem(args.problem, args.parameters)
    if args.data is None:
        frame = examples.in_place_of_a_file(args, problem, READING)
    else:
        frame = _history(args, problem, list(specs.known(args.known)))
    if frame.attrs.get("events") and not args.resample and (in_order or period(problem.horizon) > 1):
        raise SocfwError(f"A stage is one row, but {args.data} {events.ADVICE}")
    rows = dates_of(frame)
    args.reading["step"] = rows.clock.hours
    if args.yearly_rate is not None:
        if "discount" in specs.assignments(args.parameters):
            raise SocfwError("Give either --yearly-rate or --set discount=.")
        discount = socfw.yearly_discount(args.yearly_rate, frame)
        say(
            f"A yearly rate of {args.yearly_rate:.4g} is a discount of {discount:.10g} for each {rows.clock}.",
            aside=True,
        )
        # A problem may take its discount for an hour, and turn it into that for a row.
        problem = specs.problem(args.problem, [*(args.parameters or []), f"discount={discount!r}"])
        if 0 < (turned := at_step(problem, rows).discount) != discount:
            discount **= math.log(discount) / math.log(turned)
        args.parameters = [*(args.parameters or []), f"discount={discount!r}"]
        problem = specs.problem(args.problem, args.parameters)
    return at_step(problem, rows), frame


def history_again(args: Any, controller: Any) -> Any:
    """--data, read as the controller's first history was, but for the options that are given now."""
    kept = {name: controller.reading[name] for name in READING if name in controller.reading}
    given = {name: getattr(args, name) for name in READING if getattr(args, name) not in (None, [])}
    asked = SimpleNamespace(**dict.fromkeys(READING) | kept | given, data=args.data)
    frame, before = (
        _history(asked, controller.problem, list(published_by([controller.remembers_with]))),
        controller.reading.get("headings"),
    )
    if before and "column" not in given and asked.reading["headings"] != before:
        warn(
            "columns",
            f"The controller was trained on the column(s) {before}, but {asked.reading['headings']} of {args.data} "
            "were read. If that is wrong, give --column.",
        )
    return frame


def _history(args: Any, problem: Any, known: list[str]) -> Any:
    """The columns of --data: those named as the noises are, or else one for each noise. It sets `args.reading`."""
    labels = socfw.Model(problem).noises.labels
    options: dict[str, Any] = {name: getattr(args, name) for name in READING} | {"where": _where(args.where)}
    frame = socfw.read_samples(
        args.data, options.pop("column"), prefer=labels, known=known, stack=len(labels) == 1, **options
    )
    args.reading = {name: value for name in READING if (value := getattr(args, name)) not in (None, [])}
    if span := frame.attrs.get("stacked"):
        say(f"Read the columns {span} as the periods of each day, in one series.", aside=True)
    if frame.attrs.get("events") and args.resample:
        # A later file may be too short to show that it is a log.
        args.reading["resample"] = args.resample.replace(":sum", ":events")
    args.reading["headings"] = [str(name) for name in frame.columns]
    noises = [
        name for name in frame if name.casefold() not in set(map(str.casefold, known)) - set(map(str.casefold, labels))
    ]
    noises = noises or list(frame)
    # A problem that fits itself may make its noises from another number of columns.
    mismatched = len(noises) != len(labels) and not _fits_itself(problem)
    if mismatched or len(noises) > len(labels) == 1:
        raise SocfwError(
            f"{args.data} has the number columns {noises}, and the problem has the noises {labels}. "
            "Choose a column for each noise with --column."
        )
    # Columns that were asked for by name stand for the noises in the order given.
    unnamed = args.column and len(labels) > 1 and set(map(str.casefold, noises)) != set(map(str.casefold, labels))
    return frame.rename(columns=dict(zip(noises, labels))) if unnamed and len(noises) == len(labels) else frame


def usual_season(args: Any, problem: Any, frame: Any) -> str | int | None:
    """For a process that names none: --by, or the season that repeats when a periodic horizon does."""
    graph = problem.horizon
    if period(graph) > 1 and not args.by:
        by_date(graph, dates_of(frame))  # refuses a time step that does not fit
    return args.by or season_of(graph, dates_of(frame).clock)


def problem_and_data(args: Any, example: str = "example_data") -> tuple[Any, Any]:
    """The problem, and --data fitted and shared among its nodes; without --data, its `example` if that will do."""
    if args.data is None:
        problem = specs.problem(args.problem, args.parameters)
        if not examples.needs_a_history(args, problem, data := getattr(problem, example)()):
            args.reading = {}
            return problem, data
    problem, frame = problem_and_history(args, in_order=bool(args.process))
    model, data = socfw.Model(problem), frame
    specs.require_regression(args.known, [args.process])
    if args.process:
        if _fits_itself(problem) and args.fit:
            raise SocfwError(
                f"{type(problem).__name__} fits itself to the history. Give --no-fit too, or no --process."
            )
        fitted = specs.process(args.process, usual_season(args, problem, frame), args.known).fit(frame)
        say(str(fitted), aside=True)
        return problem, fitted
    named_as_noises = [name.casefold() for name in frame.columns] == [label.casefold() for label in model.noises.labels]
    if args.fit and _fits_itself(problem) and not named_as_noises:
        problem, data = problem.fit(frame)
        say(f"Fitted to the history: {problem!r}. To take the rows as the noise itself, give --no-fit.", aside=True)
    size, by = model.graph.size, args.by
    if by is None and period(model.graph) > 1 and not isinstance(data, PerNode):
        if (rule := by_date(model.graph, rows := dates_of(frame))) is not None:
            if change := change_of_step(rows):
                raise SocfwError(change)
            nodes = rule(rows, 0)
            kind = next((name for name, length in PERIODS.items() if length == size), "place in the cycle")
            say(f"Each node takes the samples of its {kind}.", aside=True)
            return problem, split_rows(data, nodes[len(frame) - len(data) :], size)
    if by and not isinstance(data, PerNode):
        nodes = calendar_nodes(frame, by)[len(frame) - len(data) :]
        if size % PERIODS[by] and model.graph.cyclic:
            raise SocfwError(f"--by {by} needs a horizon of {PERIODS[by]} nodes; this one has {size}.")
        groups = split_rows(data, nodes, min(size, PERIODS[by]))
        data = PerNode(groups[node % PERIODS[by]] for node in range(size))
    return problem, data
