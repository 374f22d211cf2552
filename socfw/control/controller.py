"""`Controller`: from the history so far and the states, to a decision.

It reads the history (`rows.py`), has its `Trainer` refit if that is due (`training.py`), and lets the `Fit` decide
(`fit.py`). A backtest reads its history once, and then calls the same `Trainer.fit` and `Fit.decide`.
"""

import copy
from os import PathLike
from typing import Any, Self

import numpy as np

from ..ambiguity.base import Method
from ..ambiguity.methods import SDP
from ..arrays import Array
from ..clock import DAY, Clock
from ..errors import SocfwError, warn, warning_once
from ..model.model import ACCURACY, Model
from ..model.policy import Decision, Numbers, Policy, early_controls
from ..model.problem import Problem
from ..processes.base import Process
from ..processes.history import History
from ..processes.known import FURTHEST, published_by
from ..processes.regression import same_columns
from ..progress import working
from ..reductions.joined import joined_model
from ..solvers.base import Solution, Solver
from . import cautions
from .contenders import contender
from .fit import Fit, fixed_fit
from .nodes import Calendar
from .rows import (
    Position,
    Rows,
    as_table,
    at_history_step,
    fits_itself,
    grown,
    in_order,
    observed_part,
    observes,
    read_rows,
)
from .training import Refits, Trainer

_FROM_THE_HISTORY = ("past", "forecast")
_COMPARED_ROWS = 200


class Controller:
    """A method with its solver, its process and its refit rule. It decides from the history so far and the states.

    `backtest` and `advise` play this same object, so it gives the decisions that a backtest of that history would.

    Args:
        problem: An instance of your `Problem`.
        method: `SDP()` by default. A `Policy` is played as it is, and is never refitted.
        solver: By default the first that is sound. `SimpleRule(name)` plays one of the problem's rules.
        process: It is fitted afresh at each refit. Without one, rows are independent.
        window: The rows to train on.
        refit: "rolling" trains on the last `window` rows, "growing" on all earlier ones, and "never"
            keeps the first policy.
        refit_every: Rows between refits, counted from the history's first row. By default `window`.
        nodes: As for `backtest`.
        accuracy: As for `backtest`.

    Attributes:
        decided_on: The date, or the number, of the row that the last decision was for.
        reading: The options with which the command line reads this controller's history. They are saved with it.

    Example:
        >>> import problems, socfw
        >>> controller = socfw.Controller(problems.ROSP(), socfw.SDP(), window=4)
        >>> history = [0.4, 0.7, 1.1, 2.6, 0.6]  # it trains on four prices, and decides at the fifth
        >>> round(float(controller.decide(history, stock=1.0).controls["keep"]), 2)
        0.64
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | Policy | None = None,
        solver: Solver | None = None,
        *,
        process: Process | None = None,
        window: int = 20,
        refit: str = "rolling",
        refit_every: int | None = None,
        nodes: Any = None,
        accuracy: float = ACCURACY,
    ) -> None:
        entry = contender(SDP() if method is None else method, solver, process)
        if (process is not None and entry.process is None) or (solver is not None and entry.is_fixed):
            raise SocfwError("A fixed policy takes no solver, and neither it nor a simple rule takes a process.")
        trainer = Trainer(Model(problem, accuracy), entry, Refits.checked(window, refit, refit_every))
        self._begin(trainer, Calendar(nodes, (entry.remembers_with.season,) if entry.remembers_with else ()))

    def _begin(self, trainer: Trainer, calendar: Calendar, fixed: Solution | None = None) -> None:
        self.trainer, self.calendar, self._fixed = trainer, calendar, fixed
        self.reading: dict[str, Any] = {}
        self.decided_on = ""
        self._judged_on: History | None = None  # the end of a study's history, until there is a fit of its own
        self._rows: tuple[Rows, int] | None = None  # those of the last call
        self._fit: tuple[int | None, Fit] | None = None  # with the row before which it was trained

    @classmethod
    def of(cls, trainer: Trainer, calendar: Calendar, fixed: Solution | None = None) -> Self:
        """From parts that are already checked. `fixed` is the solution whose policy the trainer holds."""
        controller = cls.__new__(cls)
        controller._begin(trainer, calendar, fixed)
        return controller

    @classmethod
    def running(cls, solution: Solution, nodes: Any = None) -> Self:
        """One that plays a solution's policy as it is."""
        trainer = Trainer(solution.model.base, contender(solution.policy, None, None), Refits(0, "never", 1))
        return cls.of(trainer, Calendar(nodes, (solution.process.season,) if solution.process else ()), solution)

    def for_use(self, history: History) -> Self:
        """A copy of one that a study played on `history`. It keeps the time step and the checks, but no fit."""
        trainer = copy.copy(self.trainer)
        trainer.kept, trainer.latest, trainer.checks = None, None, dict(trainer.checks)
        controller = self.of(trainer, self.calendar)
        controller._judged_on = history[-1:]
        return controller

    def _paired_with(self, solution: Solution) -> Solution:
        """A copy of the solution whose `controller` is this one. If this holds the solution, it holds the copy now."""
        paired, latest = solution._replace(controller=self), self.trainer.latest
        if self._fixed is solution:
            self._fixed = paired
        if latest and latest.solution is solution:
            self.trainer.latest = latest._replace(solution=paired)
        return paired

    @property
    def problem(self) -> Problem:
        """The problem, at the history's time step once it has seen one."""
        return self.trainer.model.problem

    @property
    def solution(self) -> Solution | None:
        """That of the latest fit. It is None before the first decision, and for a policy of your own."""
        return self._fixed or (self.trainer.latest.solution if self.trainer.latest else None)

    @property
    def is_fixed(self) -> bool:
        """Whether it plays one policy, and never trains."""
        return self.trainer.contender.is_fixed

    @property
    def remembers_with(self) -> Process | None:
        """The process that it fits, or that its fixed policy was solved with."""
        return self.trainer.contender.remembers_with

    def decide(self, history: Any, /, *, node: int | None = None, **states: Any) -> Decision:
        """The decision at the history's last observed row. It refits first, if that is due.

        Args:
            history: All rows so far, as for `backtest`. With no more rows than the window, the latest fit decides.
            node: That row's node, where the dates do not tell it: on a finite horizon, its stage.
            **states: Every state by name, as the stage begins; and `date`, for an earlier row. Arrays broadcast.

        Returns:
            The controls, the next state and this stage's objective.
        """
        date = self._date(states)
        x, batch = self._states(states)
        with warning_once():
            rows, row = self._last_observed(history, date)
            if row + 1 < len(rows) and rows.history.known is None and date is None:
                warn(
                    "gap",
                    f"The history ends with {len(rows) - row - 1:,} row(s) that miss a value, so this decision is for "
                    f"{rows.history.where(row)}.",
                )
            cautions.check_known(rows.history, row)
            at = self._position(rows, row, node)
            decided = self._in_force(at, at.row).decide(at, x)
        return decided.question.decision(batch, decided.controls, decided.step)

    def before_noise(self, history: Any, /, *, node: int | None = None, **states: Any) -> dict[str, Numbers]:
        """The controls with `before_noise=True`, for the row after the history's last observed one.

        Args:
            history: As for `decide`. If an empty row follows the last observed one, its date is that of the decision.
            node: As for `decide`, but of the coming row.
            **states: Every state by name, as that stage begins; and `date`, if it is not one time step on.

        Returns:
            Those controls, by name.
        """
        layout = self.trainer.model.controls
        if not layout.early.any():
            raise SocfwError(
                "The problem has no Control(..., before_noise=True), so each decision needs its own row's noise. Add "
                "that row to the history and ask for an ordinary decision, or declare the control as before_noise."
            )
        date = self._date(states)
        x, batch = self._states(states)
        with warning_once():
            rows, row = self._last_observed(history, None)
            if date is not None and not rows.history.clock.dated:
                raise SocfwError("date= needs a history that is indexed by date. Leave it out.")
            if date is None and row + 2 < len(rows) and rows.history.known is None:
                warn(
                    "gap",
                    f"The history ends with {len(rows) - row - 1:,} rows that miss a value, so this decision is for "
                    f"the first of them, {rows.history.where(row + 1)}.",
                )
            asked = row + 1 if date is None else rows.row_at(date)
            if asked is not None and asked > row + 1:
                table = rows.table.take(np.r_[: row + 1, asked : len(rows)])
                rows = read_rows(self.trainer.model, table, self.calendar, bool(self.remembers_with), self._trained_on)
                self._fit = None
            listed = asked is not None and row < asked and row + 1 < len(rows)
            rows = rows if listed else rows.head(row + 1).with_next(date)
            if rows.history.follows[row + 1]:  # a gap has a warning of its own
                cautions.check_known(rows.history, row)
            if not listed and self._needs_dates and rows.history.clock.dated:
                cautions.check_offset(rows.history, row + 1, rows.history.instant(row))
            at = self._position(rows, row + 1, node)
            controls = self._in_force(at, at.row - 1).decide_early(at, x)
            if asked != row + 1 or (not listed and rows.history.known is not None):
                self._fit = None  # what it has worked out for that row may not hold when the row comes
        return early_controls(layout, controls, batch)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the controller with its latest fit. `socfw.load(path).controller` and `socfw decide` read it.

        Args:
            path: Where to write. An earlier file stays whole until the new one is.
        """
        from ..io.solutions.saving import save_controller

        save_controller(self, path)

    def _states(self, states: dict[str, Any]) -> tuple[Array, tuple[int, ...]]:
        model = self.trainer.model
        for name in states.keys() - model.states.shapes.keys():
            if name in model.noises.shapes or name in _FROM_THE_HISTORY:
                raise SocfwError(
                    f"A controller finds {name!r} from the history. Leave it out, and give only the states."
                )
        x, _, batch = model.point(states, False)
        return x, batch

    @property
    def _trained_on(self) -> History | None:
        if self.trainer.latest:
            return self.trainer.latest.rows
        return self.remembers_with.history if self.is_fixed and self.remembers_with else self._judged_on

    def _date(self, states: dict[str, Any]) -> Any:
        return None if "date" in self.trainer.model.states.shapes else states.pop("date", None)

    def _last_observed(self, history: Any, date: Any) -> tuple[Rows, int]:
        """All the rows, and the last one that has happened, or that of `date`."""
        rows, observed = self._read(history)
        if date is not None:
            if (row := rows.row_at(date)) is None or row >= observed:
                raise SocfwError(f"The history has no observed row at {date}. Leave date= out, for its last one.")
            return rows, row
        if (known := rows.history.known) is None:
            return rows, observed - 1
        # If every noise is known in advance, no empty cell tells where the present is. How far they are known does.
        same = same_columns(rows.history[max(observed - _COMPARED_ROWS, 0) : observed])
        ahead = int(known.leads[same].min()) if (same >= 0).all() else 0
        return rows, max(observed - 1 - ahead * (ahead < FURTHEST), 0)

    def _read(self, history: Any) -> tuple[Rows, int]:
        """With the number that have their noises."""
        model, like, process = self.trainer.model, self._trained_on, self.remembers_with
        given = as_table(model, history, needs_dates=process is not None, published=published_by([process]))
        table, observed = observed_part(given)
        if self._rows is None or observed < self._rows[1] or (rows := grown(*self._rows, table)) is None:
            self._rows = self._fit = None
            if like is not None and not table.dated:
                cautions.check_clock(like.clock, Clock(), self._needs_dates)
            if like is None and self._fixed is None:
                model = self.trainer.model = at_history_step(model, in_order(table)[1])
            rows = read_rows(model, table, self.calendar, process is not None, like)
            if like is not None:
                cautions.check_clock(like.clock, rows.history.clock, self._needs_dates)
        self._rows = rows, observed
        return self._rows

    @property
    def _needs_dates(self) -> bool:
        graph, nodes = self.trainer.model.graph, self.calendar.nodes
        return (
            any(self.calendar.seasons) or isinstance(nodes, str) or (nodes is None and graph.cyclic and graph.size > 1)
        )

    def _position(self, rows: Rows, row: int, asked: int | None) -> Position:
        graph = self.trainer.model.graph
        cautions.check_end(rows.history, row)
        if self._needs_dates and (like := self._trained_on) and rows.table.zone not in (None, rows.history.clock.zone):
            cautions.check_offset(rows.history, row, like.instant(-1))
        self.decided_on, clock = rows.history.where(row), rows.history.clock
        if clock.dated and clock.seconds < DAY and " " not in self.decided_on:
            self.decided_on += " 00:00"  # midnight is written as every other hour is, so that a script can compare it
        if rows.nodes is None:
            node = graph.node(asked) if asked is not None else self._stage_by_count(rows, row)
            return Position(rows, row, row - node, node)
        node = int(rows.nodes[row])
        if asked is not None and graph.node(asked) != node:
            if not rows.in_turn or (row >= self.trainer.refits.window and not self.is_fixed):
                raise SocfwError(
                    f"{rows.history.where(row)} is at node {node}, not {asked}. "
                    "Leave node= out, or pick a row by date=."
                )
            # No date tells where in the cycle these rows are, and none is trained on, so the caller's node stands.
            self._fit = None
            return Position(rows.moved((graph.node(asked) - node) % graph.size, graph.size), row, 0, graph.node(asked))
        return Position(rows, row, 0 if graph.cyclic else rows.episode_start(graph, row), node)

    def _stage_by_count(self, rows: Rows, row: int) -> int:
        size, window = self.trainer.model.graph.size, self.trainer.refits.window
        stage = (row - window) % size
        if size > 1:
            warn(
                "stage",
                f"Nothing tells which of the horizon's {size} stages this row is. It is taken as stage {stage}, as if "
                f"one episode had followed another since row {window}. Give node=, or give the controller nodes=.",
            )
        return stage

    def _in_force(self, at: Position, seen: int) -> Fit:
        """The fit that decides at a position. `seen` is the last row that has been observed."""
        rows, trainer, before = at.rows, self.trainer, self.trainer.latest
        end = self._due(at)
        if self._fit is None or self._fit[0] != end:
            with working("Refitting"):
                self._fit = end, self._without_refit(rows) if end is None else trainer.fit(rows, end)
            if before and end is not None:
                cautions.check_refit(before.rows, rows.history[trainer.refits.training(end)])
        if end is not None:
            cautions.check_values(rows.history, seen, rows.history.values[trainer.refits.training(end)])
        elif (trained := self._trained_values()) is not None:
            cautions.check_values(rows.history, seen, trained)
        return self._fit[1]

    def _due(self, at: Position) -> int | None:
        """The row before which a backtest would have trained. None if the policy at hand must decide."""
        refits, latest, history = self.trainer.refits, self.trainer.latest, at.rows.history
        if self._fixed or (self.is_fixed and not fits_itself(self.problem)):
            return None
        excerpt = latest is not None and history.clock.dated and history.ticks[0] > latest.rows.ticks[0]
        one_horizon = self.trainer.model.graph.cyclic or self.remembers_with is None
        if at.row >= refits.window and not (refits.kind == "never" and excerpt):
            if at.start < 1 and not one_horizon:
                raise SocfwError("The history begins after this episode did. Give earlier rows too.")
            return refits.fitted_at(at.row)
        if latest is None:
            raise SocfwError(
                f"The history has {at.row:,} row(s) before the one to decide on, too few for a window of "
                f"{refits.window:,}. Give a longer history, or a shorter window."
            )
        since = int(history.ticks[at.row] - latest.rows.ticks[-1]) if history.clock.dated else None
        if at.rows.in_turn and self.trainer.model.graph.size > 1:
            since = None  # nor is it known where in the cycle the rows begin
        if since is None or since < 1 or (since > refits.every and refits.kind != "never") or not one_horizon:
            warn(
                "refit",
                f"The history is too short to train on, so the fit to the rows up to {latest.rows.where(-1)} decides, "
                f"which may not be the one that is due. Give all rows so far, and at least {refits.window + 1:,}.",
            )
        return None

    def _without_refit(self, rows: Rows) -> Fit:
        if (solution := self.solution) is None:
            return fixed_fit(self.trainer.model, self.trainer.contender.method, rows)
        return fixed_fit(solution.model.base, solution.policy, rows)

    def _trained_values(self) -> Array | None:
        """In the history's columns, if they are known."""
        if self.trainer.latest:
            return self.trainer.latest.rows.values
        if self.is_fixed and (own := joined_model(self.trainer.contender.method)):
            return own.past_noises if len(own.past_noises) > 1 else None
        if self._fixed is None or observes(self.trainer.model):
            return None
        return np.vstack([data.values for data in {id(b.data): b.data for b in self._fixed.beliefs}.values()])

    def __repr__(self) -> str:
        refits = self.trainer.refits
        rule = f", window={refits.window}, refit={refits.kind!r}, refit_every={refits.every}" * (not self.is_fixed)
        return f"Controller({type(self.problem).__name__}, {self.trainer.contender}{rule})"
