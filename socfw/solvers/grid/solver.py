"""The grid solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ambiguity.base import Belief, Method
from ...ambiguity.methods import SDP, form_beliefs
from ...errors import SocfwError, UnsupportedError, number, suggest, warn, whole
from ...model.distributions import bind_nodes
from ...model.expression import Array
from ...model.model import Model
from ...model.problem import Problem
from ...stage.lattice import Lattice
from ..base import Solution, Solver
from . import iteration
from .axes import build_lattice, even_lattice, require_memory
from .bellman import BellmanOperator
from .solution import GridSolution
from .stages import needs_programs

# Points on each axis, by the number of states.
DEFAULT_POINTS = {1: 401, 2: 81, 3: 25, 4: 13}
_PROGRAM_POINTS = {1: 101, 2: 21, 3: 9, 4: 5}
_ALGORITHMS = {"policy_iteration": 200, "value_iteration": 1_000_000}


class Grid(Solver):
    """Dynamic programming on a grid of one to four states, with continuous decisions.

    `points` is a count, an array, or either by state name; an integer state takes every integer
    unless given an array. `span` sets the range of unbounded states. Iteration stops when the error
    bound, residual / (1 - discount), is within `tolerance` of the mean |W|. A finite horizon is solved
    by backward induction. `scan` is the number of points tried along each control of a non-convex
    stage. `estimate_error` also solves at half the resolution, for `solution.grid_error`.
    """

    def __init__(
        self,
        *,
        points: Any = None,
        algorithm: str = "policy_iteration",
        span: Any = None,
        tolerance: float = 1e-6,
        max_iterations: int | None = None,
        scan: int | None = None,
        estimate_error: bool = False,
    ) -> None:
        self.algorithm = next((name for name in _ALGORITHMS if algorithm in (name, name.split("_")[0])), "")
        if not self.algorithm:
            raise SocfwError(f"There is no algorithm {algorithm!r}. {suggest(algorithm, _ALGORITHMS)}")
        self.points = whole("points", points, 2) if np.isscalar(points) else points
        self.span, self.tolerance, self.estimate_error = (
            span,
            number("tolerance", tolerance, above=True),
            estimate_error,
        )
        self.max_iterations = None if max_iterations is None else whole("max_iterations", max_iterations)
        self.scan = None if scan is None else whole("scan", scan, 5)

    def lattice(self, model: Model, beliefs: Sequence[Belief]) -> Lattice:
        size = model.states.size
        if size > 4:
            raise UnsupportedError(
                f"Grid takes up to 4 states, and this problem has {size}. Use socfw.SDDP or socfw.RecedingHorizon."
            )
        default = (_PROGRAM_POINTS if needs_programs(model, beliefs) else DEFAULT_POINTS)[size]
        data, atoms = [belief.data for belief in beliefs], [belief.atoms for belief in beliefs]
        if self.span is None and not np.iterable(self.points) and model.bounded:
            lattice = model.derived(even_lattice, self.points or default)
            require_memory(model, lattice.shape, [len(rows) for rows in atoms])
            return lattice
        return build_lattice(model, data, atoms, self.points, self.span, default)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        self.lattice(model, beliefs)

    def operator(self, model: Model, beliefs: Sequence[Belief], lattice: Lattice | None = None) -> BellmanOperator:
        lattice = lattice or self.lattice(model, beliefs)
        return BellmanOperator(model, beliefs, lattice, needs_programs(model, beliefs), self.scan)

    def fixed_point(self, operator: BellmanOperator) -> iteration.FixedPoint:
        if order := operator.model.graph.backward_order:
            return iteration.backward_induction(operator, order)
        limit = self.max_iterations or _ALGORITHMS[self.algorithm]
        return getattr(iteration, self.algorithm)(operator, self.tolerance, limit)

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        operator = self.operator(model, beliefs)
        solution = GridSolution(operator, self.fixed_point(operator))
        if solution.extrapolations:
            warn(
                "extrapolated",
                f"{solution.extrapolations:,} decisions lead beyond the grid, where the cost-to-go is extrapolated and "
                "the error bound does not hold. Widen the grid with Grid(span=...), or bound the state.",
            )
        if self.estimate_error:
            half = operator.on(operator.lattice.thinned(2, model.states.integer))
            # Over the whole grid: at a single shared point, the two can agree while both are off.
            rough = [half.lattice.interpolate(costs, operator.lattice.points) for costs in self.fixed_point(half).costs]
            solution.grid_error = float(np.abs(rough - solution.policy.costs).max())
        return solution

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
        lattice = Lattice([arrays[f"axis_{k}"] for k in range(model.states.size)])
        if arrays["costs"].shape != (model.graph.size, lattice.size) or min(lattice.shape) < 2:
            raise ValueError("the values do not match the grid")
        residual, beyond, grid_error, programs = arrays["status"].tolist()
        found = iteration.FixedPoint(arrays["costs"], residual, 0, True, int(beyond))
        operator = BellmanOperator(model, beliefs, lattice, bool(programs), self.scan)
        return GridSolution(operator, found, None if np.isnan(grid_error) else grid_error)


def bellman_operator(
    problem: Problem, data: Any = None, method: Method | None = None, solver: Grid | None = None
) -> BellmanOperator:
    """The operator whose fixed point `solve` finds, to experiment with."""
    model = Model(problem)
    if not isinstance(solver, Grid | None):
        raise SocfwError("The Bellman operator lives on a grid: pass a socfw.Grid as the solver.")
    return (solver or Grid()).operator(model, form_beliefs(method or SDP(), bind_nodes(model, data)))
