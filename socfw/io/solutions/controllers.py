"""A controller as data: what it trains with, the checks of its solver, and the rows of its latest fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...ambiguity.base import Method
from ...arrays import Array
from ...control.calibration import Calibration
from ...control.contenders import contender
from ...control.controller import Controller
from ...control.nodes import Calendar
from ...control.rows import fits_itself
from ...control.training import Refits, Trained, Trainer
from ...errors import SocfwError
from ...model.model import Model
from ...model.policy import Policy
from ...model.problem import Problem
from ...processes.base import Process
from ...solvers.base import Solution, Solver
from . import parts, processes
from .encoding import NotData, decode, encode


class Given(NamedTuple):
    """The user's own code, passed to `load`."""

    method: Method | Policy | None
    solver: Solver | None
    process: Process | None


class Unsolved(Solution):
    """The file of a controller that had no fit when it was saved. Only its `controller` has anything to say."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.model, self.problem = controller, controller.trainer.model, controller.problem
        self.converged = True

    def __getattr__(self, name: str) -> Any:
        if name == "policy" and self.controller.is_fixed:
            return self.controller.trainer.contender.method
        if name in ("policy", "beliefs"):
            raise SocfwError(
                "This controller was saved before its first fit, so the file has no policy. Give it a history: "
                "load(path).controller.decide(history, ...), or socfw decide FILE --data FILE."
            )
        raise AttributeError(name)

    def save(self, path: Any) -> None:
        self.controller.save(path)

    def __repr__(self) -> str:
        return repr(self.controller)


def _check(found: Calibration) -> Any:
    return encode([found.solver, found.error, found.relative_error])


def describe(controller: Controller, solution: Solution | None) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest's record, and the arrays. `solution` is the one that the file holds."""
    trainer, (nodes, seasons, whole_cycle) = controller.trainer, controller.calendar
    by_name = isinstance(nodes, str | None)
    record: dict[str, Any] = {
        "nodes": nodes if by_name else None,
        "seasons": list(seasons),
        "whole_cycle": whole_cycle,
        "reading": encode(controller.reading),
        "training": None,
    }
    arrays = {} if by_name else {"nodes": np.asarray(nodes, dtype=int)}
    if controller.is_fixed and solution is not None:
        return record, arrays
    entry, refits, latest = trainer.contender, trainer.refits, trainer.latest
    training = record["training"] = {
        "parameters": parts.problem_parameters(controller.problem)[0],
        "method": parts.describe_method(entry.method, trainer.model) | {"fixed": controller.is_fixed},
        "solver": entry.solver and parts.describe_solver(entry.solver, trainer.model),
        "process": None,
        "refits": [refits.window, refits.kind, refits.every],
        "settled": trainer.settled and _check(trainer.settled),
        "checks": [],
        "latest": None,
    }
    for row, (key, found) in trainer.checks.items():
        try:
            training["checks"].append([row, key, _check(found)])
        except NotData:
            break  # it is made again when it is needed
    if entry.process is not None:
        training["process"], table = processes.describe_unfitted(entry.process)
        arrays |= table
    if latest is not None and latest.solution is solution:
        training["latest"], rows = processes.describe_history(latest.rows)
        training["latest"]["key"] = latest.key
        arrays |= rows
    elif controller._judged_on is not None:
        training["judged_on"], rows = processes.describe_history(controller._judged_on)
        arrays |= rows
    return record, arrays


def fitted_problem(record: dict[str, Any] | None, arrays: dict[str, Array], problem: Problem) -> Problem | None:
    """A problem that fits itself, as it was for the saved solution; None for any other."""
    latest = record and record["training"] and record["training"]["latest"]
    if not latest or not fits_itself(problem):
        return None
    frame: pd.DataFrame = processes.rebuild_history(latest, arrays).frame()
    return problem.fit(frame)[0]


def rebuild(
    path: Any, record: dict[str, Any], arrays: dict[str, Array], model: Model, solution: Solution | None, given: Given
) -> Controller:
    """`model` is the problem as the user gave it."""
    calendar = Calendar(arrays.get("nodes", record["nodes"]), tuple(record["seasons"]), bool(record["whole_cycle"]))
    if (training := record["training"]) is None:
        assert solution is not None
        controller = Controller.running(solution, calendar.nodes)
    else:
        controller = Controller.of(_trainer(path, training, arrays, model, solution, given), calendar)
        if "judged_on" in training:
            controller._judged_on = processes.rebuild_history(training["judged_on"], arrays)
    controller.reading = dict(decode(record["reading"]))
    return controller


def _trainer(
    path: Any, record: dict[str, Any], arrays: dict[str, Array], model: Model, solution: Solution | None, given: Given
) -> Trainer:
    if record["method"]["fixed"] and not isinstance(given.method, Policy):
        raise SocfwError(
            f"{path} plays the policy {record['method']['text']}, which is code and was not saved. Pass it: "
            "load(..., method=...)."
        )
    method = given.method if record["method"]["fixed"] else parts.rebuild_method(record["method"], given.method)
    solver = record["solver"] and parts.rebuild_solver(path, record["solver"], model.problem, given.solver)
    process = record["process"] and processes.rebuild_unfitted(path, record["process"], arrays, given.process)
    settled = record["settled"] and _rebuilt_check(path, record["settled"])
    trainer = Trainer(model, contender(method, solver, process), Refits.checked(*record["refits"]), settled)
    trainer.checks = {int(row): (key, _rebuilt_check(path, found)) for row, key, found in record["checks"]}
    if record["latest"] and solution is not None:
        trainer.latest = Trained(record["latest"]["key"], processes.rebuild_history(record["latest"], arrays), solution)
    return trainer


def _rebuilt_check(path: Any, record: Any) -> Calibration:
    found = Calibration(*decode(record)[:3])  # some files have a fourth entry, which nothing reads
    if found.solver is not None:
        parts.require_safe(path, found.solver)
    return found
