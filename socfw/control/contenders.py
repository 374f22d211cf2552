"""A method with its solver and its process, as a controller and the `methods` of a study give them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import as_method, form_beliefs
from ..errors import SocfwError, collect_warnings, instance
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import parameters
from ..noise.distributions import Distribution
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..reductions.joined import joined_model
from ..solvers.base import Solution, Solver
from ..solvers.grid.solver import Grid
from ..solvers.rules import SimpleRule
from ..solvers.solve import checked_beliefs, solve_model
from ..solvers.trees.receding import RecedingHorizon


class Contender(NamedTuple):
    """A method with its solver and its process. `contender` makes one, or one of the two subclasses."""

    method: Any  # a Method, or a fixed Policy
    solver: Solver | None
    process: Process | None = None

    def __str__(self) -> str:
        return repr(self.method) + (f" on {self.process!r}" if self.process else "")

    @property
    def is_fixed(self) -> bool:
        """Whether its `method` is a policy, which is played as it is."""
        return False

    @property
    def rule_name(self) -> str | None:
        """That of the simple rule that it follows."""
        return None

    @property
    def remembers_with(self) -> Process | None:
        """The process that it fits, or that its fixed policy was solved with."""
        return self.process

    @property
    def forecast(self) -> Forecast | None:
        """Its process, if that is a forecast."""
        return self.process if isinstance(self.process, Forecast) else None

    @property
    def replans(self) -> bool:
        """Whether each decision makes its own plan, on the newest forecast."""
        return self.forecast is not None and isinstance(self.solver, RecedingHorizon)

    def suited_to(self, fit: Callable[[], tuple[Model, Sequence[Distribution]]]) -> "Contender":
        """A method on a forecast plans afresh at each decision, unless a solver is named or no plan can be made."""
        if self.solver or self.forecast is None:
            return self
        try:
            with collect_warnings():
                model, data = fit()
                RecedingHorizon().check(model, beliefs_about(model, self.method, data))
        except SocfwError:
            return self
        return self._replace(solver=RecedingHorizon())

    @property
    def built_in(self) -> bool:
        """One of the four methods, on the grid, holding no function of the user's."""
        parts = [self.method, *filter(None, [getattr(self.method, "ambiguity", None)])]
        ours = all(type(part).__module__.startswith("socfw.ambiguity.") for part in parts)
        plain = not any(callable(value) for part in parts for value in parameters(part).values())
        return ours and plain and type(self.solver) in (Grid, type(None)) and self.process is None

    def solve(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> Solution:
        """`quick` is a solver that calibration found accurate. Where it fails, the contender's own takes over."""
        try:
            return solve_model(model, data, self.method, quick or self.solver)
        except SocfwError:
            if quick is None:
                raise
            return solve_model(model, data, self.method, self.solver)

    def solve_again(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> Solution:
        """As `solve`, for a later refit. On a forecast each decision makes its own plan, so none is made here."""
        if type(solver := quick or self.solver) is not RecedingHorizon or not self.replans:
            return self.solve(model, data, quick)
        method, beliefs = checked_beliefs(model, data, self.method, solver)
        solver.check(model, beliefs)
        return solver.unplanned(model, beliefs)._replace(solver=solver, method=method)

    def train(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> tuple[Policy, float]:
        """The policy, and the objective that it predicts."""
        solution = self.solve(model, data, quick)
        return solution.policy, solution.objective


class _Fixed(Contender):
    """A policy of the user's, or of a solution. It predicts nothing."""

    @property
    def is_fixed(self) -> bool:
        return True

    @property
    def remembers_with(self) -> Process | None:
        return own.process if (own := joined_model(self.method)) else None

    def train(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> tuple[Policy, float]:
        return self.method, float("nan")


class _Rule(Contender):
    """Its solver is a `SimpleRule`, whose objective takes a simulation, and so is never read here."""

    solver: SimpleRule

    def __str__(self) -> str:
        return repr(self.solver)

    @property
    def rule_name(self) -> str:
        return self.solver.name

    def solve(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> Solution:
        solution = self.solver.solve(model, form_beliefs(self.method, data))
        return solution._replace(solver=self.solver, method=self.method)

    def train(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> tuple[Policy, float]:
        return self.solve(model, data).policy, float("nan")


def contender(method: Any, solver: Solver | None, process: Process | None, title: str = "method") -> Contender:
    """A fixed policy and a simple rule take no process."""
    if not (fixed := isinstance(method, Policy)):
        method = as_method(method, title, "socfw.SDP(), a (method, solver, process) tuple, or a Policy")
    if solver is not None:
        instance("solver", solver, Solver, "socfw.Grid()")
    if process is not None:
        instance("process", process, Process, "socfw.Autoregression()")
    if fixed:
        return _Fixed(method, solver)
    return _Rule(method, solver) if isinstance(solver, SimpleRule) else Contender(method, solver, process)


def require_named(methods: Any) -> None:
    if not isinstance(methods, Mapping) or not methods:
        raise SocfwError("methods must be a dict by name, such as {'SDP': socfw.SDP(), 'MPC': socfw.MPC()}.")


def contenders(methods: Any, solver: Solver | None, process: Process | None = None) -> dict[str, Contender]:
    require_named(methods)
    if process is not None:
        instance("process", process, Process, "socfw.Autoregression()")
    found = {}
    for name, entry in methods.items():
        method, *parts = entry if isinstance(entry, tuple) and len(entry) in (2, 3) else (entry,)
        processes = [part for part in parts if isinstance(part, Process)]
        solvers = [part for part in parts if not isinstance(part, Process)]
        if len(processes) > 1 or len([part for part in solvers if part is not None]) > 1:
            raise SocfwError(f"methods[{name!r}] takes a method, then at most one solver and one process.")
        own = next((part for part in solvers if part is not None), None) if solvers else solver
        if own is not None and solvers:
            instance(f"The solver or process of {name!r}", own, Solver, "socfw.Grid()")
        found[str(name)] = contender(method, own, next(iter(processes), process), f"methods[{name!r}]")
    return found


def for_checkpoint(entries: Mapping[str, Contender]) -> dict[str, tuple[Any, ...]]:
    """One without a process is a pair, as it is in checkpoints from before there were any."""
    return {name: entry[: 2 + (entry.process is not None)] for name, entry in entries.items()}


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, SocfwError) else f"{type(error).__name__}: {error}"
