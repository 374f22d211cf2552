"""Following one policy for some stages and another after: Definition 4.3 and Lemma 10.2."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import instance, warn, whole
from ..evaluation.equation import PolicyEquation, truth_atoms
from ..evaluation.following import played_in
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Problem
from ..reductions.join import at_step, with_data
from ..solvers.grid.chain import at_start
from ..solvers.grid.solver import Grid
from .bench import Bench

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class GridValues:
    """An out-of-sample value, in the problem's own sense.

    Attributes:
        objective: The value at the initial state.
        values: The value at each grid point: an axis for each state, after one for the node if there are several.
        grid: The points along each state's axis.
    """

    objective: float
    values: Array
    grid: dict[str, Array]


def _equations(
    problem: Problem, policies: list[Policy], truth: Any, solver: Grid | None, cells: int
) -> list[PolicyEquation]:
    model, bound = with_data(Model(at_step(problem, truth)), truth)
    atoms = truth_atoms(bound, whole("cells", cells, 8))
    lattice = Bench(model, [Belief.fixed(a, a) for a in atoms], [a.values for a in atoms], solver).lattice
    for policy in policies:
        instance("Each policy", policy, Policy, "solution.policy")
    equations = [PolicyEquation(model, played_in(model, policy), atoms, lattice) for policy in policies]
    if any(equation.extrapolations() for equation in equations):
        warn("extrapolated", "Some decisions leave the grid, where values are extrapolated. Widen Grid(span=...).")
    return equations


def switching_value(
    problem: Problem,
    first: Policy,
    then: Policy,
    truth: Any = None,
    *,
    stages: int = 1,
    solver: Grid | None = None,
    cells: int = 256,
) -> GridValues:
    """The value of following one policy for some stages and another after (Definition 4.3).

    It is T^stages V, where T is one stage of `first` under the truth, and V is the value of `then`.

    Args:
        problem: A problem that the grid can solve.
        first: The policy to follow at first.
        then: The policy to follow after that.
        truth: The distribution of the noise, or samples that stand for it.
        stages: How long `first` is followed.
        solver: The grid on which the policies are evaluated.
        cells: How many cells a continuous truth is cut into.

    Returns:
        The value at the initial state and over the grid.

    Example:
        >>> import problems, socfw
        >>> problem, prices, grid = problems.ROSP(), [0.4, 0.7, 2.6], socfw.Grid(points=21)
        >>> mpc, sdp = (socfw.solve(problem, prices, m, grid).policy for m in (socfw.MPC(), socfw.SDP()))
        >>> def value(stages):
        ...     return socfw.switching_value(problem, mpc, sdp, prices, stages=stages, solver=grid).objective
        >>> value(5) < value(0)  # SDP knows this truth, so five stages of MPC lose revenue
        True
    """
    early, late = _equations(problem, [first, then], truth, solver, cells)
    model, lattice, costs = late.model, late.lattice, late.solve()
    for _ in range(whole("stages", stages, 0)):
        costs = early.step(costs)
    shape = (len(costs), *lattice.shape) if len(costs) > 1 else lattice.shape
    values = model.sign * costs.reshape(shape)
    return GridValues(at_start(model, lattice, costs), values, dict(zip(model.states.labels, lattice.axes)))


def switching_gaps(
    problem: Problem,
    first: Policy,
    then: Policy,
    truth: Any = None,
    *,
    stages: Iterable[int] = (0, 1, 10, 100, 1000),
    solver: Grid | None = None,
    cells: int = 256,
) -> "pd.DataFrame":
    """Show the switching value tending to the value of `first` (Lemma 10.2).

    Args:
        problem: A problem that the grid can solve.
        first: The policy to follow at first.
        then: The policy to follow after that.
        truth: The distribution of the noise, or samples that stand for it.
        stages: The numbers of stages after which to switch.
        solver: The grid on which the policies are evaluated.
        cells: How many cells a continuous truth is cut into.

    Returns:
        A row for each of `stages`: the `objective`, the largest `gap` from the value of `first` over
        the grid, and the `bound` on it, which is discount^stages times the gap at 0.

    Example:
        >>> import problems, socfw
        >>> problem, prices, grid = problems.ROSP(), [0.4, 0.7, 2.6], socfw.Grid(points=21)
        >>> mpc, sdp = (socfw.solve(problem, prices, m, grid).policy for m in (socfw.MPC(), socfw.SDP()))
        >>> table = socfw.switching_gaps(problem, mpc, sdp, prices, stages=[0, 1, 10], solver=grid)
        >>> bool((table["gap"] <= table["bound"]).all())
        True
    """
    import pandas as pd

    early, late = _equations(problem, [first, then], truth, solver, cells)
    model, limit, costs = late.model, early.solve(), late.solve()
    start, done, rows = np.abs(costs - limit).max(), 0, []
    for count in sorted({whole("stages", count, 0) for count in stages}):
        for _ in range(count - done):
            costs = early.step(costs)
        done = count
        rows.append(
            (count, at_start(model, late.lattice, costs), np.abs(costs - limit).max(), model.discount**count * start)
        )
    return pd.DataFrame(rows, columns=["stages", "objective", "gap", "bound"])
