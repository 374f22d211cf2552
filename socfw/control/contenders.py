"""A method with its solver and its process, as a controller and the `methods` of a study give them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..ambiguity.base import Method
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import as_method, form_beliefs
from ..errors import SocfwError, collect_warnings, instance
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import parameters
from ..noise.distributions import Distribution
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..solvers.base import Solution, Solver
from ..solvers.grid.solver import Grid
from ..solvers.rules import SimpleRule
from ..solvers.solve import checked_beliefs, solve_model
from ..solvers.trees.receding import RecedingHorizon
from .fit import own_model


class Contender(NamedTuple):
    """A method with its solver and its process, or a fixed policy."""

    rule: Method | Policy
    solver: Solver | None
    process: Process | None = None

    def __str__(self) -> str:
        if isinstance(self.solver, SimpleRule):
            return repr(self.solver)
        return repr(self.rule) + (f" on {self.process!r}" if self.process else "")

    @property
    def remembers_with(self) -> Process | None:
        """The process that it fits, or that its fixed policy was solved with."""
        return own.process if isinstance(self.rule, Policy) and (own := own_model(self.rule)) else self.process

    def suited_to(self, fit: Callable[[], tuple[Model, Sequence[Distribution]]]) -> "Contender":
        """A method on a forecast plans afresh at each decision, unless a solver is named or no plan can be made."""
        if self.solver or not isinstance(self.process, Forecast) or not isinstance(self.rule, Method):
            return self
        try:
            with collect_warnings():
                model, data = fit()
                RecedingHorizon().check(model, beliefs_about(model, self.rule, data))
        except SocfwError:
            return self
        return self._replace(solver=RecedingHorizon())

    @property
    def built_in(self) -> bool:
        """One of the four methods, on the grid, holding no function of the user's."""
        parts = [self.rule, *filter(None, [getattr(self.rule, "ambiguity", None)])]
        ours = all(type(part).__module__.startswith("socfw.ambiguity.") for part in parts)
        plain = not any(callable(value) for part in parts for value in parameters(part).values())
        return ours and plain and type(self.solver) in (Grid, type(None)) and self.process is None

    def solve(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> Solution:
        """`quick` is a solver that calibration found accurate. Where it fails, the contender's own takes over."""
        assert isinstance(self.rule, Method)
        if isinstance(self.solver, SimpleRule):  # its objective takes a simulation, so it is not read here
            solution = self.solver.solve(model, form_beliefs(self.rule, data))
            return solution._replace(solver=self.solver, method=self.rule)
        try:
            return solve_model(model, data, self.rule, quick or self.solver)
        except SocfwError:
            if quick is None:
                raise
            return solve_model(model, data, self.rule, self.solver)

    def solve_again(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> Solution:
        """As `solve`, for a later refit. On a forecast each decision makes its own plan, so none is made here."""
        solver = quick or self.solver
        if type(solver) is not RecedingHorizon or not isinstance(self.process, Forecast):
            return self.solve(model, data, quick)
        assert isinstance(self.rule, Method)
        method, beliefs = checked_beliefs(model, data, self.rule, solver)
        solver.check(model, beliefs)
        return solver.unplanned(model, beliefs)._replace(solver=solver, method=method)

    def train(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> tuple[Policy, float]:
        """The policy, and the objective that it predicts: NaN for a fixed one and for a rule."""
        if isinstance(self.rule, Policy):
            return self.rule, float("nan")
        solution = self.solve(model, data, quick)
        return solution.policy, float("nan") if isinstance(self.solver, SimpleRule) else solution.objective


def contender(rule: Any, solver: Solver | None, process: Process | None, title: str = "method") -> Contender:
    """A fixed policy and a simple rule take no process."""
    if not isinstance(rule, Policy):
        rule = as_method(rule, title, "socfw.SDP(), a (method, solver, process) tuple, or a Policy")
    if solver is not None:
        instance("solver", solver, Solver, "socfw.Grid()")
    if process is not None:
        instance("process", process, Process, "socfw.Autoregression()")
    return Contender(rule, solver, None if isinstance(rule, Policy) or isinstance(solver, SimpleRule) else process)


def require_named(methods: Any) -> None:
    if not isinstance(methods, Mapping) or not methods:
        raise SocfwError("methods must be a dict by name, such as {'SDP': socfw.SDP(), 'MPC': socfw.MPC()}.")


def contenders(methods: Any, solver: Solver | None, process: Process | None = None) -> dict[str, Contender]:
    require_named(methods)
    if process is not None:
        instance("process", process, Process, "socfw.Autoregression()")
    found = {}
    for name, entry in methods.items():
        rule, *parts = entry if isinstance(entry, tuple) and len(entry) in (2, 3) else (entry,)
        processes = [part for part in parts if isinstance(part, Process)]
        solvers = [part for part in parts if not isinstance(part, Process)]
        if len(processes) > 1 or len([part for part in solvers if part is not None]) > 1:
            raise SocfwError(f"methods[{name!r}] takes a method, then at most one solver and one process.")
        own = next((part for part in solvers if part is not None), None) if solvers else solver
        if own is not None and solvers:
            instance(f"The solver or process of {name!r}", own, Solver, "socfw.Grid()")
        found[str(name)] = contender(rule, own, next(iter(processes), process), f"methods[{name!r}]")
    return found


def for_checkpoint(entries: Mapping[str, Contender]) -> dict[str, tuple[Any, ...]]:
    """One without a process is a pair, as it is in checkpoints from before there were any."""
    return {name: entry[: 2 + (entry.process is not None)] for name, entry in entries.items()}


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, SocfwError) else f"{type(error).__name__}: {error}"
