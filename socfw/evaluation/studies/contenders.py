"""The `methods` argument of `compare` and `backtest`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...ambiguity.base import Method
from ...errors import SocfwError, instance
from ...model.model import Model
from ...model.policy import Policy
from ...model.problem import parameters
from ...noise.distributions import Distribution
from ...solvers.base import Solver
from ...solvers.entry import solve_model
from ...solvers.grid.solver import Grid


class Contender(NamedTuple):
    """A method with its solver, or a fixed policy."""

    rule: Method | Policy
    solver: Solver | None

    @property
    def built_in(self) -> bool:
        """One of the four methods, on the grid, holding no function of the user's."""
        parts = [self.rule, *filter(None, [getattr(self.rule, "ambiguity", None)])]
        ours = all(type(part).__module__.startswith("socfw.ambiguity.") for part in parts)
        plain = not any(callable(value) for part in parts for value in parameters(part).values())
        return ours and plain and type(self.solver) in (Grid, type(None))

    def train(self, model: Model, data: Sequence[Distribution], quick: Solver | None = None) -> tuple[Policy, float]:
        """The policy, and the objective that it predicts (NaN for a fixed one).

        `quick` is a solver that calibration found accurate. Where it fails, the contender's own takes over.
        """
        if isinstance(self.rule, Policy):
            return self.rule, float("nan")
        try:
            solution = solve_model(model, data, self.rule, quick or self.solver)
        except SocfwError:
            if quick is None:
                raise
            solution = solve_model(model, data, self.rule, self.solver)
        return solution.policy, solution.objective


def contenders(methods: Any, solver: Solver | None) -> dict[str, Contender]:
    if not isinstance(methods, Mapping) or not methods:
        raise SocfwError("methods must be a dict by name, such as {'SDP': socfw.SDP(), 'MPC': socfw.MPC()}.")
    found = {}
    for name, entry in methods.items():
        rule, own = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, solver)
        if not isinstance(rule, Policy):
            instance(f"methods[{name!r}]", rule, Method, "socfw.SDP(), a (method, solver) pair, or a Policy")
        if own is not None:
            instance("solver", own, Solver, "socfw.Grid()")
        found[str(name)] = Contender(rule, own)
    return found


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, SocfwError) else f"{type(error).__name__}: {error}"
