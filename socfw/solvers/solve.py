"""`solve`: checks the problem, forms the beliefs, runs a solver, and holds the answer to the accuracy.

The problem is traced into a `Model`, and any process is joined to it. The method turns each node's data into a
`Belief`: some outcomes of the noise, and how to weigh them. `choice.solve_beliefs` then finds the solver to run.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .. import timing
from ..ambiguity.base import Belief, Method
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import SDP, as_method
from ..errors import InfeasibleError, SocfwError, UnsupportedError, instance, number, warn, warning_once
from ..interrupts import called_by_socfw
from ..model.model import ACCURACY, Model
from ..model.problem import Problem
from ..noise.distributions import CELLS, Discrete, Distribution, PerNode
from ..processes.autoregression import Autoregression
from ..processes.forecast import Forecast
from ..progress import logged, working
from ..reductions.join import at_step, with_data
from ..reductions.memory import MemoryModel
from .atoms import atoms_error, beliefs_on
from .base import Solution, Solver, Status, why_not_converged
from .cautions import warn_of_data, warn_of_method
from .choice import BUDGET, solve_beliefs
from .grid.solver import Grid
from .lattice import solve_on_regimes
from .ways import measured

if TYPE_CHECKING:
    from .grid.solution import GridSolution
    from .sddp.solution import SDDPSolution
    from .sddp.solver import SDDP

_MORE_CELLS = (4 * CELLS, 16 * CELLS)  # tried in turn, where a distribution's atoms miss the accuracy
_MOST_ATOMS = 10_000


@overload
def solve(
    problem: Problem,
    data: Any,
    method: Method | PerNode | None,
    solver: Grid,
    *,
    accuracy: float = ...,
    time_limit: float | None = ...,
) -> "GridSolution": ...
@overload
def solve(
    problem: Problem,
    data: Any = ...,
    method: Method | PerNode | None = ...,
    *,
    solver: Grid,
    accuracy: float = ...,
    time_limit: float | None = ...,
) -> "GridSolution": ...
@overload
def solve(
    problem: Problem,
    data: Any,
    method: Method | PerNode | None,
    solver: "SDDP",
    *,
    accuracy: float = ...,
    time_limit: float | None = ...,
) -> "SDDPSolution": ...
@overload
def solve(
    problem: Problem,
    data: Any = ...,
    method: Method | PerNode | None = ...,
    *,
    solver: "SDDP",
    accuracy: float = ...,
    time_limit: float | None = ...,
) -> "SDDPSolution": ...
@overload
def solve(
    problem: Problem,
    data: Any = ...,
    method: Method | PerNode | None = ...,
    solver: Solver | None = ...,
    *,
    accuracy: float = ...,
    time_limit: float | None = ...,
) -> Solution: ...
def solve(
    problem: Problem,
    data: Any = None,
    method: Method | PerNode | None = None,
    solver: Solver | None = None,
    *,
    accuracy: float = ACCURACY,
    time_limit: float | None = None,
) -> Solution:
    """Solve v(x, noise) = best of [objective + discount W(next state)], with W = rho[v] as the method sets rho.

    Args:
        problem: An instance of your `Problem`.
        data: Samples, a `Discrete`, a SciPy distribution, a `PerNode` of these, a fitted `Process`, or None
            without noise.
        method: What to believe of the data. `SDP()` by default. A `PerNode` gives each node its own.
        solver: By default the sound ones are tried in turn, until one meets the accuracy.
        accuracy: The relative error to meet. It binds the default solver, and `Grid()` without `points`.
        time_limit: Seconds after which to return the best answer so far, with its error. Compiling is not counted.
            The default solver has 45 unless this is given; a solver that you name has only its own limits.

    Returns:
        The solution. If the accuracy was not met, `converged` is False and a warning gives the error.

    Raises:
        InfeasibleError: The initial state has no feasible policy.
        UnsupportedError: The solver cannot soundly take this problem.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
        >>> round(solution.objective, 4), solution.solver
        (1.5319, Grid())
        >>> round(float(solution.policy(stock=1.0, price=0.6).controls["keep"]), 2)
        0.64
    """
    with timing.within(np.inf if time_limit is None else number("time_limit", time_limit, above=True)):
        return _solve(problem, data, SDP() if method is None else method, solver, accuracy, not called_by_socfw())


def _solve(
    problem: Problem, data: Any, method: Method | PerNode, solver: Solver | None, accuracy: float, direct: bool
) -> Solution:
    model, by_node = with_data(Model(at_step(problem, data), accuracy), data)
    warn_of_data(model, by_node)
    with warning_once(), logged(direct and solver is None), working("Solving"):
        solution = solve_model(model, by_node, method, solver, direct)
        if timing.left() < np.inf:  # both errors are found now, so that reading them later starts no further work
            solution = measured(solution)
            solution = solution._replace(atoms_error=solution.atoms_error)
        return solution


def works_to_accuracy(solver: Solver | None) -> bool:
    return solver is None or (isinstance(solver, Grid) and solver.points is None)


def checked_beliefs(
    model: Model, data: Sequence[Distribution], method: Method | PerNode, solver: Solver | None
) -> tuple[Method, list[Belief]]:
    """With the method that was selected for this data."""
    method = as_method(method)
    if solver is not None:
        instance("solver", solver, Solver, "socfw.Grid()")
    method = method.select(model, data[0] if all(d is data[0] for d in data) else PerNode(data), solver)
    beliefs = beliefs_about(model, method, data)
    model.probe_start([belief.atoms for belief in beliefs])
    warn_of_method(model, method, beliefs)
    return method, beliefs


def solve_model(
    model: Model, data: Sequence[Distribution], method: Method | PerNode, solver: Solver | None, direct: bool = False
) -> Solution:
    """Forms the beliefs, solves, and warns unless the answer is accurate.

    Only a `direct` solve, the user's own, returns the solution so far after Ctrl-C.
    """
    if solver is None and timing.left() == np.inf:
        with timing.within(BUDGET):
            return solve_model(model, data, method, solver, direct)
    allowed = timing.left()
    method, beliefs = checked_beliefs(model, data, method, solver)
    try:
        solution = solve_beliefs(model, beliefs, solver, direct)
    except UnsupportedError as refusal:
        if not isinstance(model, MemoryModel):
            raise
        solution = solve_on_regimes(model, beliefs, solver, refusal, direct)
    except InfeasibleError as conflict:
        if isinstance(process := model.process, Autoregression | Forecast):
            conflict.args = (
                f"{conflict} Under {process!r} the noise takes values that the history does not, such as fractions or "
                "negative ones. socfw.Independent keeps to the history's own values"
                + ("." if model.base.controls.early.any() else ", and so does socfw.MarkovChain.")
                + " socfw.Regression keeps counts whole." * isinstance(process, Autoregression),
            )
        raise
    continuous = not all(isinstance(given, Discrete) for given in data)
    if solution.model is model and continuous and not solution._needs_no_atoms(data):
        solution = solution._replace(atoms_error=partial(atoms_error, method, data, CELLS))
        if works_to_accuracy(solver):
            solution = _with_enough_atoms(solution, data, method, solver)
    solution = solution._replace(method=method)
    if not solution.converged:
        late = " The time ran out: a larger time_limit may help." * (timing.left() < min(timing.GRACE, allowed / 2))
        said = f"{type(solution.solver).__name__} did not converge. {why_not_converged(solution)}"
        warn("converged", said.strip() + late)
    return solution


def _with_enough_atoms(
    solution: Solution, data: Sequence[Distribution], method: Method, solver: Solver | None
) -> Solution:
    for cells in _MORE_CELLS:
        if not solution.converged or solution.accepts(solution.error):
            return solution
        try:
            timing.check()
            beliefs = beliefs_on(solution.model, method, data, cells)
            if max(len(belief.atoms) for belief in beliefs) > _MOST_ATOMS:
                break
            finer = solve_beliefs(solution.model, beliefs, solver)
        except SocfwError:
            break
        finer = finer._replace(atoms_error=partial(atoms_error, method, data, cells))
        if not finer.error < solution.error:
            break
        solution = finer
    if not solution.converged or solution.accepts(solution.error):
        return solution
    share = f"Of the error, {solution.atoms_error:.2g}" if solution.atoms_error < np.inf else "The error"
    return solution._ended(
        Status.INACCURATE,
        f"{share} comes from replacing the distribution by atoms. Give a socfw.Discrete with outcomes where they "
        "matter, or accept a looser accuracy.",
    )
