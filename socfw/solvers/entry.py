"""`solve`: checks the problem, forms the beliefs, and picks a solver if need be."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ambiguity.base import Belief, Method
from ..ambiguity.methods import SDP, form_beliefs
from ..errors import SocfwError, UnsupportedError, instance, warn
from ..model.distributions import Discrete, Distribution, PerNode, bind_nodes
from ..model.model import Model
from ..model.problem import Problem
from .base import Solution, Solver


def solve(problem: Problem, data: Any = None, method: Method | None = None, solver: Solver | None = None) -> Solution:
    """Solve `problem` under what `method` (SDP by default) believes of `data`.

    Without a `solver` the first sound one is taken, and `solution.solver` says which.
    """
    model = Model(problem)
    bound = bind_nodes(model, data)
    warn_if_autocorrelated(model, bound)
    return solve_model(model, bound, SDP() if method is None else method, solver)


def solve_model(model: Model, data: Sequence[Distribution], method: Method, solver: Solver | None) -> Solution:
    instance("method", method, Method, "socfw.SDP()")
    if solver is not None:
        instance("solver", solver, Solver, "socfw.Grid()")
    method = method.select(model, data[0] if all(d is data[0] for d in data) else PerNode(data), solver)
    beliefs = form_beliefs(method, data)
    if not model.probed:
        for node, belief in enumerate(beliefs):
            model.probe(node, belief.atoms)
        model.probed = True
    if solver is None:
        solver = choose(model, beliefs)
    else:
        solver.check(model, beliefs)
    solution = solver.solve(model, beliefs)
    instance(f"The result of {type(solver).__name__}.solve()", solution, Solution, "Solution(model, beliefs, policy)")
    solution.solver, solution.method = solver, method
    if not np.isfinite(solution.objective):
        raise SocfwError(f"{type(solver).__name__} gave the objective {solution.objective}.")
    if not solution.converged:
        warn("converged", f"{type(solver).__name__} did not converge. {solution.message}".strip())
    return solution


def choose(model: Model, beliefs: Sequence[Belief]) -> Solver:
    from .extensive import ExtensiveForm
    from .grid.solver import Grid
    from .grid.stages import most_free_controls
    from .receding import RecedingHorizon
    from .sddp.solver import SDDP

    exact: list[Solver] = [ExtensiveForm(max_vertices=2000), SDDP()]
    # The grid comes first where it is both fast and accurate: few states and few controls.
    small = model.states.size <= 2 and model.derived(most_free_controls) <= 2
    candidates = [Grid(), *exact] if small else [*exact, Grid()]
    reasons = {}
    for solver in [*candidates, ExtensiveForm(), RecedingHorizon()]:
        try:
            solver.check(model, beliefs)
            return solver
        except UnsupportedError as error:
            reasons[type(solver).__name__] = error
    raise UnsupportedError("No solver takes this problem." + "".join(f"\n  {n}: {e}" for n, e in reasons.items()))


def warn_if_autocorrelated(model: Model, data: Sequence[Distribution]) -> None:
    """Samples are taken as independent draws, which a price history is not."""
    given = data[0]
    if not isinstance(given, Discrete) or len(given.values) < 30 or any(d is not given for d in data):
        return
    if np.ptp(given.probabilities) > 0:
        return
    for label, series in zip(model.noises.labels, given.values.T):
        steps, centred = np.diff(series), series - series.mean()
        # A sorted column is a list of quantiles, not a history.
        if (steps >= 0).all() or (steps <= 0).all():
            continue
        lag = centred[1:] @ centred[:-1] / (centred @ centred)
        if lag > 0.6:
            warn(
                "autocorrelated",
                f"The samples of {label!r} are strongly autocorrelated (lag-1 correlation {lag:.2f}), but the "
                "problem takes them as independent. Make the last value a state, as problems.ARPrice does "
                "(`ar-price`), and judge methods in time order with backtest.",
            )
            return
