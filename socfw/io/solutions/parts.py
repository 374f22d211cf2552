"""A problem, a method and a solver as records of the manifest. Code is never saved, only its name."""

import inspect
from typing import Any

from ...ambiguity.base import Belief, Method
from ...ambiguity.finite_family import FiniteFamily
from ...ambiguity.methods import DOO, DRO, as_method
from ...errors import SocfwError
from ...model.model import Model
from ...model.problem import Problem, parameters
from ...noise.distributions import Discrete, bind
from ...solvers.base import Solver
from ...solvers.grid.solver import Grid
from ...solvers.trees.receding import RecedingHorizon
from .encoding import NotData, decode, encode, encode_terminal

# Pyomo takes an unknown solver's name for a program to run, so a file may name only these.
_PYOMO_SOLVERS = (None, "highs", "appsi_highs")


class UnsavedMethod(Method):
    """Stands for a method that was the user's own code."""

    def __init__(self, text: str) -> None:
        self.text = text

    def refuse(self, *_: Any) -> Any:
        raise SocfwError(
            f"This needs the method {self.text}, which is code and was not saved. Pass it: load(..., method=...)."
        )

    def belief(self, data: Discrete, node: int) -> Belief:
        return self.refuse()

    def on_moves(self, node: int) -> Method:
        return self

    def __repr__(self) -> str:
        return self.text


def _as_data(value: Any) -> Any:
    try:
        return encode(value)
    except NotData:
        return None


def problem_parameters(problem: Any) -> tuple[dict[str, Any], bool]:
    """Those that are plain data, and whether they are enough to build the problem again."""
    given = parameters(problem)
    kept = {name: _as_data(value) for name, value in given.items() if value is None or _as_data(value) is not None}
    takes = [] if type(problem).__init__ is object.__init__ else list(inspect.signature(type(problem)).parameters)
    return kept, set(takes) <= kept.keys()


def describe_method(method: Any, model: Model) -> dict[str, Any]:
    """Its `record` is None if it is code. A family's members are saved as their atoms."""
    text = repr(method)
    if type(method) in (DRO, DOO) and isinstance(method, DRO | DOO) and type(method.ambiguity) is FiniteFamily:
        members = [bind(member, model.noises.labels).discrete() for member in method.ambiguity.members]
        method = type(method)(FiniteFamily(members), moves=method.moves)
    return {"text": text, "record": _as_data(method)}


def rebuild_method(record: dict[str, Any], given: Any) -> Method:
    return as_method(given or decode(record["record"]) or UnsavedMethod(record["text"]))


def describe_solver(solver: Solver, model: Model, lookahead: int | None = None) -> dict[str, Any]:
    """Its `record` is None if it is code. A terminal value is saved as arithmetic."""
    record = _as_data(solver)
    if type(solver) is RecedingHorizon:
        record = encode(RecedingHorizon(lookahead=lookahead or solver.lookahead, solver=solver.solver))
        if solver.terminal:
            names = list(model.base.states.shapes)
            record["options"]["terminal"] = encode_terminal(names, solver.terminal_terms(model))
    elif type(solver) is Grid and record is None:
        record = encode(Grid(scan=solver.scan))
    return {"class": type(solver).__name__, "record": record}


def require_safe(path: Any, solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise ValueError("no solver")
    if (name := getattr(solver, "solver", None)) not in _PYOMO_SOLVERS:
        raise SocfwError(
            f"{path} asks for the external solver {name!r}, and a file may not choose a program to run. "
            f"Pass it yourself: load(..., solver=socfw.{type(solver).__name__}(solver=...))."
        )


def rebuild_solver(path: Any, record: dict[str, Any], problem: Problem, given: Solver | None) -> Solver:
    if given is not None:
        if type(given).__name__ != record["class"]:
            raise SocfwError(f"{path} was made by {record['class']}, not {type(given).__name__}.")
        return given
    if record["record"] is None:
        for solver in problem.solvers().values():
            if type(solver).__name__ == record["class"]:
                return solver
        raise SocfwError(
            f"{path} was made by {record['class']}, which is not built in. Pass it: load(..., solver=...)."
        )
    require_safe(path, solver := decode(record["record"]))
    return solver
