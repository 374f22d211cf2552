"""The grid's policy and solution."""

from typing import Any

import numpy as np

from ...errors import warn
from ...model.expression import Array
from ...model.model import Model
from ...model.policy import GreedyPolicy, cross
from ...stage.sweep import Results, Shape
from ..base import Solution
from .bellman import BellmanOperator
from .chain import continuation
from .iteration import FixedPoint


class GridPolicy(GreedyPolicy):
    """Optimises each stage afresh, at any state and noise, against the interpolated W.

    `extrapolations` counts the queries so far that went beyond the grid.
    """

    def __init__(self, operator: BellmanOperator, costs: Array) -> None:
        super().__init__(operator.model)
        self.operator, self.lattice, self.costs = operator, operator.lattice, costs
        self.fast = not operator.programs
        self.extrapolations = 0
        self._tables: dict[int, tuple[Array, Shape, Array]] = {}

    def _search(self, node: int, states: Array, noises: Array, crossed: bool) -> Results:
        search, lattice = self.operator.searches[node], self.lattice
        if node not in self._tables:
            table = continuation(self.model, self.costs, node)
            self._tables[node] = table, search.shape(lattice, table), search.tilt(lattice, table)
        table, shape, tilt = self._tables[node]
        found = search.minimise(lattice, table, states, noises, crossed=crossed, shape=shape, tilt=tilt)
        if self.model.graph.successors[node]:
            self.report_beyond(found.next, None if crossed else states)
        return found

    def report_beyond(self, points: Array, origins: Array | None = None) -> None:
        lattice, states = self.lattice, self.model.states
        if lattice.covers(states.lower, states.upper):
            return
        if origins is not None:
            points = np.where(lattice.beyond(origins)[:, None], origins, points)
        beyond = lattice.beyond(points)
        if beyond.any():
            self.extrapolations += int(beyond.sum())
            far = points[beyond][0]
            k = np.argmax(np.maximum(lattice.lower - far, far - lattice.upper) / (lattice.upper - lattice.lower))
            warn(
                "extrapolated",
                f"The cost-to-go was extrapolated beyond the grid's span [{lattice.lower[k]:.6g}, "
                f"{lattice.upper[k]:.6g}] "
                f"for {states.labels[k]!r}, so decisions there are approximate. policy.extrapolations "
                "counts them; Grid(span=...) widens the span.",
            )

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        found = self._search(node, states, noises, False)
        return found.controls + 0.0, found.value

    def play(self, model: Model, node: int, states: Array, atoms: Array) -> tuple[Array, Array]:
        self.check_fits(model)
        found = self._search(node, states, atoms, True)
        cost, following = found.cost, found.next
        if model is not self.model or model.states.integer.any():
            step = model.step(node, *cross(states, atoms), found.controls)
            cost, following = model.with_terminal(node, step), step.next
        return cost.reshape(len(states), -1), following.reshape(len(states), len(atoms), -1)


class GridSolution(Solution):
    """`values` is W on `grid`. `error_bound`, the residual over 1 - discount, bounds its distance
    from the grid's fixed point; `grid_error` is the most that W moves on a grid half as fine."""

    policy: GridPolicy

    def __init__(self, operator: BellmanOperator, found: FixedPoint, grid_error: float | None = None) -> None:
        model = operator.model
        self.residual, self.error_bound = found.residual, found.residual * model.duration
        super().__init__(
            model,
            operator.beliefs,
            GridPolicy(operator, found.costs),
            converged=found.converged,
            iterations=found.iterations,
            message=""
            if found.converged
            else (
                f"After {found.iterations} iterations the residual is {self.residual:.3g}, so values may be off by "
                f"{self.error_bound:.3g}. Raise max_iterations or tolerance."
            ),
        )
        self.bellman_operator, self.grid = operator, operator.grid
        self.extrapolations, self.grid_error = found.extrapolations, grid_error

    @property
    def values(self) -> Array:
        return self.model.sign * self.policy.costs.reshape(self.bellman_operator.shape)

    def cost_to_go(self, node: int, states: Array) -> Array:
        self.policy.report_beyond(states)
        return self.policy.lattice.interpolate(self.policy.costs[node], states)

    def domain(self) -> tuple[Array, Array]:
        return self.policy.lattice.lower, self.policy.lattice.upper

    def arrays(self) -> dict[str, Array]:
        unknown = np.nan if self.grid_error is None else self.grid_error
        status = np.array([self.residual, self.extrapolations, unknown, self.bellman_operator.programs])
        return {"costs": self.policy.costs, "status": status} | {
            f"axis_{k}": a for k, a in enumerate(self.grid.values())
        }

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "points": list(self.policy.lattice.shape),
            "residual": self.residual,
            "error_bound": self.error_bound,
            "grid_error": self.grid_error,
            "extrapolations": self.extrapolations,
        }
