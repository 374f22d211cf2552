"""`solve`: checks the problem, forms the beliefs, runs a solver, and holds the answer to the accuracy."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .. import timing
from ..ambiguity.base import Belief, Method
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import DOO, DRO, MPC, SDP, as_method
from ..ambiguity.moves import weighs_moves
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
from .choice import BUDGET, measured, solve_beliefs
from .grid.solver import Grid
from .lattice import solve_on_lattice

if TYPE_CHECKING:
    from .grid.solution import GridSolution
    from .sddp.solution import SDDPSolution
    from .sddp.solver import SDDP

_MORE_CELLS = (4 * CELLS, 16 * CELLS)  # tried in turn, where a distribution's atoms miss the accuracy
_MOST_ATOMS = 10_000
_STRONG_CORRELATION = 0.6
# A history this long shows its range. Paths that go this many times as far, this often, are unlike it.
_LONG_HISTORY, _FAR_BEYOND, _RARELY = 200, 2.0, 1e-3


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
    model, bound = with_data(Model(at_step(problem, data), accuracy), data)
    if model is model.base:
        warn_if_autocorrelated(model, bound)
    elif isinstance(model, MemoryModel):
        _warn_if_paths_run_off(model)
    with warning_once(), logged(direct and solver is None), working("Solving"):
        solution = solve_model(model, bound, method, solver, direct)
        if timing.left() < np.inf:  # so that reading the error later starts no further work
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
    _warn_if_forecast_is_no_innovation(model, method, beliefs)
    _warn_if_nothing_is_ambiguous(model, method, beliefs)
    return method, beliefs


def solve_model(
    model: Model, data: Sequence[Distribution], method: Method | PerNode, solver: Solver | None, direct: bool = False
) -> Solution:
    """Only a `direct` solve, the user's own, returns the solution so far after Ctrl-C."""
    if solver is None and timing.left() == np.inf:
        with timing.within(BUDGET):
            return solve_model(model, data, method, solver, direct)
    method, beliefs = checked_beliefs(model, data, method, solver)
    try:
        solution = solve_beliefs(model, beliefs, solver, direct)
    except UnsupportedError as refusal:
        if not isinstance(model, MemoryModel):
            raise
        solution = solve_on_lattice(model, beliefs, solver, refusal, direct)
    except InfeasibleError as conflict:
        if isinstance(process := model.process, Autoregression | Forecast):
            conflict.args = (
                f"{conflict} Under {process!r} the noise takes values that the history does not, such as fractions or "
                "negative ones; a MarkovChain keeps to the history's own.",
            )
        raise
    continuous = not all(isinstance(given, Discrete) for given in data)
    if solution.model is model and continuous and not solution._needs_no_atoms(data):
        solution = solution._replace(atoms_error=partial(atoms_error, method, data, CELLS))
        if works_to_accuracy(solver):
            solution = _with_enough_atoms(solution, data, method, solver)
    solution = solution._replace(method=method)
    if not solution.converged:
        late = " The time ran out: a larger time_limit may help." * (timing.left() < timing.GRACE)
        said = f"{type(solution.solver).__name__} did not converge. {why_not_converged(solution)}"
        warn("converged", said.strip() + late)
    return solution


def _warn_if_paths_run_off(model: MemoryModel) -> None:
    """A fit can be stable and still give values that dwarf its history, as the log form does on daily flows."""
    if (seen := model.seen_noise) is None or len(seen) < _LONG_HISTORY:
        return
    low, middle, high = np.quantile(seen, [0, 0.5, 1], axis=0)
    far = np.quantile(model.simulated_noise, [_RARELY, 1 - _RARELY], axis=0)
    away = np.abs(far - middle)
    for k, label in enumerate(model.base.noises.labels):
        if high[k] > low[k] and away[:, k].max() > _FAR_BEYOND * (high[k] - low[k]):
            warn(
                "beyond",
                f"The paths of {model.process!r} go far beyond its history: in {_RARELY:.1%} of the stages {label!r} "
                f"is past {far[away[:, k].argmax(), k]:.4g}, where the history runs from {low[k]:.4g} to "
                f"{high[k]:.4g}. The policy will guard against that. Try form='multiplicative' or a MarkovChain.",
            )
            return


def _warn_if_forecast_is_no_innovation(model: Model, method: Method, beliefs: Sequence[Belief]) -> None:
    if isinstance(model, MemoryModel) and isinstance(method, MPC) and method.forecast is not None:
        for belief in beliefs:
            seen = belief.data.values
            if ((belief.atoms < seen.min(axis=0)) | (belief.atoms > seen.max(axis=0))).any():
                warn(
                    "innovation",
                    f"With a process, MPC's forecast is of the innovation, and {belief.atoms[0].tolist()} is beyond "
                    "every one seen. For a forecast of the noise itself, use socfw.Forecast, or policy(forecast=...).",
                )
                return


def _warn_if_nothing_is_ambiguous(model: Model, method: Method, beliefs: Sequence[Belief]) -> None:
    if (
        not isinstance(method, DRO | DOO)
        or model.has_chances
        or any(np.ptp(belief.atoms, axis=0).any() for belief in beliefs)
    ):
        return
    if not weighs_moves(beliefs) and any(len(row) > 1 for row in (model.graph.starts, *model.graph.successors)):
        warn(
            "unambiguous",
            f"{method!r} gives the same as SDP here. Its set acts on each node's noise, which is certain, and the "
            "moves between nodes are averaged. To weigh the moves too, pass moves=True.",
        )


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


def warn_if_autocorrelated(model: Model, data: Sequence[Distribution]) -> None:
    """Samples are taken as independent draws, which a price history is not."""
    given = data[0]
    if (
        model.has_chances
        or not isinstance(given, Discrete)
        or len(given.values) < 30
        or any(d is not given for d in data)
    ):
        return
    if np.ptp(given.probabilities) > 0:
        return
    for label, series in zip(model.noises.labels, given.values.T):
        steps, centred = np.diff(series), series - series.mean()
        # A sorted column is a list of quantiles, not a history.
        if (steps >= 0).all() or (steps <= 0).all():
            continue
        lag = centred[1:] @ centred[:-1] / (centred @ centred)
        if lag > _STRONG_CORRELATION:
            warn(
                "autocorrelated",
                f"The samples of {label!r} are strongly autocorrelated (lag-1 correlation {lag:.2f}), but the "
                "problem takes them as independent. Give socfw.Autoregression().fit(history) in their place "
                "(--process ar), or make the last value a state as problems.ARPrice does; and judge methods in time "
                "order with backtest.",
            )
            return
