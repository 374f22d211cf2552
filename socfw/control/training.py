"""When a controller refits, on which rows, and with which solver.

`Trainer.fit` takes the rows before a refit, fits the problem and the process to them, solves, and gives the `Fit`
that decides until the next refit.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, suggest, whole
from ..model.chances import require_replay
from ..model.model import Model
from ..model.policy import Policy
from ..noise.calendar import split_rows
from ..noise.distributions import Distribution, PerNode, bind_nodes
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..processes.history import History
from ..progress import status
from ..reductions.join import join
from ..reductions.joined import JoinedModel
from ..reductions.timeline import period
from ..solvers.base import Solution, Solver
from ..solvers.grid.solution import GridPolicy
from ..solvers.rules import MYOPIC
from ..solvers.solve import works_to_accuracy
from ..solvers.trees.hedging import carries_nothing
from .calibration import Calibration, calibrate
from .contenders import Contender
from .fit import Fit, ForecastFit, ProcessFit, fixed_fit
from .rows import Rows, fits_itself

_REFITS = ("rolling", "growing", "never")
_CHECKED_REFITS = (0, 4, 16, 64, 256)
_MOST_KEPT = 10_000_000  # values in the policies that a study keeps; each takes about five numbers


@dataclass(frozen=True)
class Refits:
    """The first fit is on the first `window` rows, and another follows every `every` rows."""

    window: int
    kind: str
    every: int

    @staticmethod
    def checked(window: Any, kind: Any, every: Any) -> "Refits":
        if kind not in _REFITS:
            raise SocfwError(f"refit cannot be {kind!r}. {suggest(kind, _REFITS)}")
        return Refits(whole("window", window), kind, window if every is None else whole("refit_every", every))

    def fitted_at(self, row: int) -> int:
        """The row before which the policy in force at `row` was trained. The first window's own rows get the first."""
        return self.window if self.kind == "never" or row < self.window else row - (row - self.window) % self.every

    def checked_up_to(self, end: int) -> list[int]:
        """The refits up to this one at which the solver is checked. They grow further and further apart."""
        return [row for k in _CHECKED_REFITS if (row := self.window + k * self.every) <= end]

    def training(self, end: int) -> slice:
        return slice(0 if self.kind == "growing" else max(end - self.window, 0), end)


class Trained(NamedTuple):
    """A solution, with the rows that it was trained on, and a digest of all that it was made from."""

    key: str
    rows: History
    solution: Solution


class Trainer:
    """Makes a controller's fits. Each depends only on the rows before it, so a backtest and a live run agree.

    `settled`, if given, is the solver for every refit. Otherwise the solver is checked on a few of them.
    """

    def __init__(self, model: Model, contender: Contender, refits: Refits, settled: Calibration | None = None) -> None:
        if refits.kind != "never":
            require_replay(model)
        if contender.is_fixed and not fits_itself(model.problem):
            refits = replace(refits, kind="never")  # there is nothing to fit again
        self.model, self.contender, self.refits, self.settled = model, contender, refits, settled
        self.given = settled  # a study may settle the solver later, from its own settings
        #: By the row from which it applies: the digest of the rows that it was made on, and the check.
        self.checks: dict[int, tuple[str, Calibration]] = {}
        self.latest: Trained | None = None
        #: A study sets this, since it plays the same refits again in its continuous run.
        self.kept: dict[str, Trained] | None = None
        self._suited = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.kept is None else {"kept": {}, "latest": None})

    @property
    def relative_error(self) -> float:
        """The largest error that a check found, as a share of the objective."""
        found = [self.settled] if self.settled else [check for _, check in self.checks.values()]
        return max((check.relative_error for check in found), default=0.0)

    def choose_planner(self, rows: Rows) -> None:
        """Settle, on the first window, whether MPC on a forecast can plan afresh at each row."""
        if not self._suited:
            self.contender = self.contender.suited_to(partial(self.model_and_data, rows, self.refits.window))
            self._suited = True

    def fitted_problem(self, rows: Rows, end: int) -> tuple[Model, Any]:
        """The problem and its samples, from the rows before `end`."""
        frame = rows.frame(self.refits.training(end))
        if not fits_itself(self.model.problem):
            return self.model, frame
        problem, data = self.model.problem.fit(frame)
        return Model(problem, self.model.accuracy), data

    def base(self, rows: Rows, end: int) -> Model:
        return self.fitted_problem(rows, end)[0] if fits_itself(self.model.problem) else self.model

    def _fitted_process(self, rows: Rows, end: int, base: Model) -> Process:
        process = self.contender.process
        assert process is not None
        if base.derived(carries_nothing):
            process = process._one_row_ahead()
        return process.fit(rows.history[self.refits.training(end)])

    def _joined(self, rows: Rows, end: int, base: Model, process: Process) -> JoinedModel:
        length = period(base.graph)
        return join(
            base, process, (int(rows.nodes[end - 1]) + 1) % length if rows.nodes is not None and length else None
        )

    def model_and_data(self, rows: Rows, end: int) -> tuple[Model, list[Distribution]]:
        """What is solved, from the rows before `end`. With a process, the horizon begins after them."""
        if self.contender.process is not None:
            base = self.base(rows, end)
            joined = self._joined(rows, end, base, self._fitted_process(rows, end, base))
            return joined, joined.data
        model, data = self.fitted_problem(rows, end)
        if rows.nodes is not None and model.graph.size > 1 and not isinstance(data, PerNode):
            samples = data if hasattr(data, "columns") else np.asarray(data)
            data = split_rows(samples, rows.nodes[end - len(samples) : end], model.graph.size)
        return model, bind_nodes(model, data)

    def key(self, rows: Rows, end: int, marks: Sequence[Array] = ()) -> str:
        part, digest = self.refits.training(end), hashlib.sha256()
        history, nodes = rows.history, () if rows.nodes is None else [rows.nodes[part]]
        known = (
            [history.known.values[part]]
            if history.known and self.contender.process and self.contender.process.published
            else []
        )
        for array in (*known, history.values[part], history.ticks[part], history.follows[part][1:], *nodes, *marks):
            digest.update(repr(array.shape).encode() + np.asarray(array, dtype="<f8").tobytes())
        return digest.hexdigest()

    def check(self, rows: Rows, end: int) -> Calibration:
        """The last of the solver's checks up to the refit at `end`."""
        row = max(self.refits.checked_up_to(end), default=self.refits.window)
        if self.checks.get(row, ("",))[0] != (key := self.key(rows, row)):
            status(f"Checking the solver on the rows before {row:,}")
            fits = [partial(self.model_and_data, rows, row)]
            self.checks[row] = key, calibrate(self.contender, fits, predicts=False)[0]
        return self.checks[row][1]

    def _quick_solver(self, rows: Rows, end: int) -> Solver | None:
        if self.settled or not works_to_accuracy(self.contender.solver):
            return self.settled.solver if self.settled else None
        return self.check(rows, end).solver

    def solved(
        self, rows: Rows, end: int, make: Callable[[], Any] | None = None, marks: Sequence[Array] = ()
    ) -> Solution:
        """The solution for the rows before `end`, unless it is at hand. `make` stands in for `model_and_data`."""
        make = make or partial(self.model_and_data, rows, end)
        key, found = self.key(rows, end, marks), self.latest
        if found is not None and self._reads_no_data:
            found = found._replace(key=key, rows=rows.history[self.refits.training(end)])
        if found is None or found.key != key:
            found = (self.kept or {}).get(key)
        if found is None:
            model, data = make()
            solve = self.contender.solve_again if end > self.refits.window else self.contender.solve
            solution = solve(model, data, self._quick_solver(rows, end))
            found = Trained(key, rows.history[self.refits.training(end)].copy(), solution)
            policy, reusable = solution.policy, self.kept is not None and not marks
            if reusable and type(policy) is GridPolicy and policy.costs.size * (len(self.kept) + 1) < _MOST_KEPT:  # type: ignore[arg-type]
                self.kept[key] = found  # type: ignore[index]
        self.latest = found
        return found.solution

    @property
    def _reads_no_data(self) -> bool:
        myopic = self.contender.rule_name == MYOPIC
        return myopic and not self.model.controls.early.any() and not fits_itself(self.model.problem)

    def fit(self, rows: Rows, end: int) -> Fit:
        """The refit on the rows before `end`."""
        if self.contender.is_fixed:
            return fixed_fit(self.base(rows, end), self.contender.method, rows)
        if self.contender.process is None:
            solution = self.solved(rows, end)
            return Fit(solution.model.base, solution.policy)
        self.choose_planner(rows)
        base, training = self.base(rows, end), self.refits.training(end)
        process = self._fitted_process(rows, end, base)

        def solve(model: Callable[[], JoinedModel], marks: Sequence[Array]) -> Policy:
            return self.solved(rows, end, lambda: (joined := model(), joined.data), marks).policy

        def for_all_rows(process: Process) -> Policy:
            return solve(partial(self._joined, rows, end, base, process), ())

        if not isinstance(process, Forecast):
            return ProcessFit(base, for_all_rows(process) if base.graph.cyclic else None, process, training, solve)
        process = process.repeating(period(base.graph) or 1)
        return ForecastFit(base, for_all_rows(process) if self.contender.replans else None, process, training, solve)
