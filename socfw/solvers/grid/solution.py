"""The grid's policy and solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError, UnsupportedError, warn
from ...model.model import RECOURSE, SLACK, Model
from ...model.policy import GreedyPolicy, cross
from ...noise.distributions import Distribution
from ...search.lattice import Lattice
from ...search.sweep import Cases, Results
from ...search.table import INFEASIBLE, Table, read_at, split_infeasible
from ..base import Solution, Status
from ..sizes import NEAR_ZERO
from .bellman import BellmanOperator, in_own_sense
from .conflict import explain_conflict
from .duals import prices_at
from .iteration import FixedPoint
from .splines import Filled
from .ties import GridTies

_MOST_READ = 10_000_000  # values of filled tables that are kept
_SLOPE_STEP = 0.04  # of a cell
_LEAST_SIZE = 1e-2  # of a cell: what rounding is measured against, for a knot at zero


def warn_of_extrapolation(model: Model, state: int, low: float, high: float) -> None:
    """A policy was asked about a point beyond its grid, whose span in this state is from `low` to `high`."""
    if state >= model.base.states.size:
        message = (
            "The recent noise was more extreme than any that the policy was solved for. Its values were extrapolated, "
            "so its decisions there are approximate."
        )
    else:
        message = (
            f"The cost-to-go was extrapolated beyond the grid's span [{low:.6g}, {high:.6g}] for "
            f"{model.states.labels[state]!r}, so decisions there are approximate. policy.extrapolations counts them; "
            "Grid(span=...) widens the span."
        )
    warn("extrapolated", message)


class GridPolicy(GreedyPolicy):
    """Optimises each stage afresh, at any state and noise, against the interpolated W.

    Under a forecast, `act` settles ties on the data. `optimise`, which gives the values, takes the lower controls.
    `extrapolations` counts the queries so far that went beyond the grid.
    A policy from an older file neither `fills` W in by splines nor `settles_ties` on the data.
    """

    def __init__(
        self, operator: BellmanOperator, costs: Array, *, fills: bool = True, settles_ties: bool = True
    ) -> None:
        super().__init__(operator.model)
        self._fills, self._settles_ties = fills, settles_ties
        self.operator, self.lattice, self.costs = operator, operator.lattice, costs
        self.fast = not operator.programs
        self.extrapolations = 0
        self._tables: dict[int, Table] = {}
        self._readings: dict[int, Table] = {}
        self._tie_breaks: dict[int, Array] = {}

    def table(self, node: int) -> Table:
        if node not in self._tables:
            self._tables[node] = self.operator.table(self.costs, node)
        return self._tables[node]

    @cached_property
    def filled(self) -> Filled | None:
        """How W is read between the nodes of a chain of several factors."""
        return self.operator.filled() if self._fills and not self.has_infeasible_states else None

    def reading(self, node: int) -> tuple[Lattice, Table]:
        """The table that decisions are made against, and its lattice."""
        if self.filled is None:
            return self.lattice, self.table(node)
        lattice, kept = self.filled.lattice, self._readings
        if (table := kept.get(node)) is None:
            table = self.operator.searches[node].tabulate(
                lattice, self.filled(self.operator.continuation(self.costs, node))
            )
            self._readings = {node: table} | (kept if len(kept) * lattice.size < _MOST_READ else {})
        return lattice, table

    @cached_property
    def has_infeasible_states(self) -> bool:
        return bool(self.costs.max() >= INFEASIBLE or self.operator.singular.any())

    @cached_property
    def _size(self) -> float:
        """|W| at the initial state; where that is zero, the least that it is anywhere else."""
        costs = np.abs(self.costs[list(self.model.graph.starts)])
        costs = np.where(costs >= INFEASIBLE, 0.0, costs).max(axis=0)
        at_start = abs(self.lattice.interpolate(costs, self.model.states.initial[None])[0])
        return float(at_start or (costs[costs > 0].min() if costs.any() else self.model.unit))

    @cached_property
    def data_ties(self) -> GridTies | None:
        suits = self._settles_ties and GridTies.suits(self.operator)
        return GridTies(self.operator, self.costs, self._size) if suits else None

    def _minimise(self, node: int, read: tuple[Lattice, Table], states: Array, noises: Array, crossed: bool) -> Results:
        search, effort, ties = self.operator.searches[node], self.operator.effort, self.tie_breaks(node)
        return search.minimise(*read, states, noises, crossed=crossed, effort=effort, tie_breaks=ties)

    def tie_breaks(self, node: int) -> Array:
        search, effort = self.operator.searches[node], self.operator.effort
        if not search.may_tie:
            return np.zeros(self.model.controls.size)
        if node not in self._tie_breaks:
            # Without a discount, a tie may be between going on and standing still for ever.
            size = 0.0 if self.model.endless else self._size
            self._tie_breaks[node] = search.tie_breaks(self.lattice, self.table(node), effort, size)
        return self._tie_breaks[node]

    def _controls_along_path(self, nodes: Array, states: Array, noises: Array) -> Array:
        """The controls along a known path of the noise, up to the first row that needs more than a plain search.

        The problem's own states are read from the first row of `states`, and filled in for the rest and one more.
        """
        own, count = self.model.base.states, len(nodes)
        groups = {node: np.flatnonzero(nodes == node) for node in np.unique(nodes).tolist()}
        inner = {node: self.operator.stage_search(node) for node in groups}
        controls = np.empty((count, self.model.controls.size))
        if self.operator.programs or self.filled or any(search.stage.opaque_method for search in inner.values()):
            return controls[:0]
        seen = np.empty((count, next(iter(inner.values())).stage.noises.size))
        cases = Cases(states, seen, False, False)
        found = Results(np.empty(count), np.empty(count), controls, np.empty((count, states.shape[1])))
        solvers = {}
        for node, rows in groups.items():
            seen[rows] = self.operator.observed(node, states[rows], noises[rows])
            settings = self.lattice, self.table(node), self.operator.effort, self.tie_breaks(node)
            solvers[node] = inner[node].one_by_one(*settings, cases, found)
        for row, node in enumerate(nodes.tolist()):
            if not solvers[node](row):
                count = row
                break
            following = np.minimum(np.maximum(found.next[row, : own.size], own.lower), own.upper)
            states[row + 1, : own.size] = np.where(own.integer, np.rint(following), following)
        if ties := self.data_ties:
            for node, rows in groups.items():
                rows = rows[rows < count]
                count = int(rows[ties.tied(node, states[rows], noises[rows])[0]].min(initial=count))
        onward = np.flatnonzero([bool(self.model.graph.successors[node]) for node in nodes[:count].tolist()])
        self.report_beyond(found.next[onward], states[onward])
        return controls[:count] + 0.0

    def _search(self, node: int, states: Array, noises: Array, crossed: bool, *, settled: bool) -> Results:
        found = self._minimise(node, self.reading(node), states, noises, crossed)
        if len(found.value) and found.value.max() >= INFEASIBLE:
            cases, (x, xi) = (
                np.flatnonzero(found.value >= INFEASIBLE),
                cross(states, noises) if crossed else (states, noises),
            )
            for array, mended in zip(found, self._near_miss(node, x[cases], xi[cases])):
                array[cases] = mended
        if settled and self.data_ties:
            self.data_ties.settle(node, states, noises, crossed, found, self.tie_breaks)
        if self.model.graph.successors[node]:
            self.report_beyond(found.next, None if crossed else states)
        return found

    def _near_miss(self, node: int, x: Array, xi: Array) -> Results:
        """Cases that the grid finds infeasible: by rounding, by less than a cell, or truly."""
        lattice, table, search = self.lattice, self.table(node)._replace(slack=SLACK), self.operator.searches[node]
        snapped = x.copy()
        for k, knots in enumerate(lattice.axes):
            after = knots.searchsorted(x[:, k]).clip(1, len(knots) - 1)
            for knot in (knots[after - 1], knots[after]):
                near = np.abs(x[:, k] - knot) <= 0.1 * SLACK * np.maximum(
                    np.abs(knot), _LEAST_SIZE * (knots[after] - knots[after - 1])
                )
                snapped[near, k] = knot[near]
        found = self._minimise(node, (lattice, table), snapped, xi, False)
        lost = np.flatnonzero(found.value >= INFEASIBLE)
        if not len(lost):
            return found
        nothing = search.tabulate(lattice, np.zeros(lattice.size))._replace(slack=SLACK)
        blocked = lost[self._minimise(node, (lattice, nothing), snapped[lost], xi[lost], False).value >= INFEASIBLE]
        if len(blocked):
            stage = self.model, node, x[blocked[0]], xi[blocked[0]]
            raise InfeasibleError(f"{explain_conflict(*stage)} {RECOURSE}").about(stage)
        inside = found.next[lost].clip(lattice.lower, lattice.upper)
        open_corners = lattice.interpolate(1.0 * (table.shortfalls == 0), inside) * (not self.operator.programs)
        place = self.model.stages[node].where(x[lost[open_corners.argmin()]], xi[lost[open_corners.argmin()]])
        if open_corners.min() <= SLACK:
            raise InfeasibleError(
                f"No feasible policy from {place}: every decision there leads to a state from which some later "
                f"constraint cannot be met. {RECOURSE}"
            )
        warn(
            "boundary",
            f"At {place}, the best decision leads to within one grid cell of states that have no feasible policy, "
            "and may be one of them. Check the later stages, or give the grid more points there.",
        )
        found.value[lost] = found.cost[lost] + lattice.interpolate(table.values, found.next[lost])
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
            warn_of_extrapolation(self.model, int(k), lattice.lower[k], lattice.upper[k])

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        found = self._search(node, states, noises, False, settled=False)
        return found.controls + 0.0, found.value

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        """The same search as `optimise`, but it also settles ties on the data."""
        self.check_fits(model)
        return self._search(node, states, noises, False, settled=True).controls + 0.0

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        ahead, cases = (
            self.operator.continuation(self.costs, node),
            zip(states[:, None], noises[:, None], controls[:, None]),
        )
        try:
            return np.array([prices_at(self.model, node, self.lattice, ahead, case) for case in cases])
        except UnsupportedError:
            return super().prices(model, node, states, noises, controls)

    def play(self, model: Model, node: int, states: Array, atoms: Array) -> tuple[Array, Array]:
        self.check_fits(model)
        found = self._search(node, states, atoms, True, settled=True)
        cost, following = found.cost, found.next
        if model is not self.model or model.states.integer.any():
            step = model.step(node, *cross(states, atoms), found.controls)
            cost, following = model.with_terminal(node, step), step.next
        return cost.reshape(len(states), -1), following.reshape(len(states), len(atoms), -1)


class GridSolution(Solution):
    """A solution on a grid.

    Attributes:
        values: W at the grid's points, with a leading axis for the node if there are several. It is
            infinite where there is no feasible policy.
        grid: The knots, by state name.
        residual: max |T W - W|.
        error_bound: The residual over 1 - discount, which bounds the distance from the grid's fixed point.
        grid_error: The most that W moves on a grid half as fine, if `estimate_error` was set.
        extrapolations: How many decisions lead beyond the grid.
        bellman_operator: The operator T on this grid.
    """

    policy: GridPolicy
    #: True if the even grid of the default size passed its check as it was.
    on_default_grid = False

    def __init__(
        self,
        operator: BellmanOperator,
        found: FixedPoint,
        grid_error: float | None = None,
        *,
        policy: GridPolicy | None = None,
        turnover: float | None = None,
    ) -> None:
        """`turnover` is the expected discounted sum of |stage cost|, where refinement has found it on the way."""
        model = operator.model
        self.residual, self.error_bound = found.residual, found.residual * model.duration
        unsettled = (
            f"At iteration {found.iterations} the residual is {self.residual:.3g}, so values may be off by "
            f"{self.error_bound:.3g}. Raise max_iterations or tolerance."
        )
        super().__init__(
            model,
            operator.beliefs,
            policy or GridPolicy(operator, found.costs),
            iterations=found.iterations,
            status=Status.CONVERGED if found.converged else Status.ITERATION_LIMIT,
            message="" if found.converged else unsettled,
        )
        self.bellman_operator, self.grid, self.fixed_point = operator, operator.grid, found
        self.extrapolations, self.grid_error, self.turnover = found.extrapolations, grid_error, turnover

    @property
    def values(self) -> Array:
        """W at the grid's points, in the problem's own sense."""
        return in_own_sense(self.model, self.policy.costs[: self.model.graph.size].reshape(self.bellman_operator.shape))

    def size(self, error: float) -> float:
        if self.turnover is None or abs(self.objective) <= 2 * error:
            return super().size(error)
        return max(abs(self.objective), NEAR_ZERO * self.turnover)

    def _needs_no_atoms(self, data: Sequence[Distribution]) -> bool:
        return not self.bellman_operator.needs_atoms

    def interpolated(self, node: int, states: Array) -> Array:
        """W read from the grid; at least INFEASIBLE in any cell that has an infeasible corner."""
        lattice = self.policy.lattice
        return read_at(lattice, split_infeasible(lattice, self.policy.costs[node], 0)[0], states, states)

    def cost_to_go(self, node: int, states: Array) -> Array:
        self.policy.report_beyond(states)
        operator, costs = self.bellman_operator, self.interpolated(node, states)
        if (states != self.model.states.initial).any() and (filled := self.policy.filled):
            return filled.lattice.interpolate(filled(self.policy.costs[node]), states)
        doubtful = costs >= INFEASIBLE
        if operator.singular.any():
            edges = np.array([operator.lattice.lower, operator.lattice.upper])[:, None]
            doubtful |= ((states == edges) & operator.singular[:, None]).any(axis=(0, 2))
        if doubtful.any():
            values = operator.decide(self.policy.table(node), node, states[doubtful]).value.reshape(doubtful.sum(), -1)
            infeasible = values.max(axis=1) >= INFEASIBLE
            costs[doubtful] = np.where(
                infeasible, np.inf, self.beliefs[node].average(np.where(values >= INFEASIBLE, 0.0, values))
            )
        return costs

    def difference_steps(self, states: Array) -> Array:
        steps = super().difference_steps(states)
        for k, knots in enumerate(self.policy.lattice.axes):
            after = knots.searchsorted(states[:, k]).clip(1, len(knots) - 1)
            if not self.model.states.integer[k]:
                steps[:, k] = _SLOPE_STEP * (knots[after] - knots[after - 1])
        return steps

    def domain(self) -> tuple[Array, Array]:
        return self.policy.lattice.lower, self.policy.lattice.upper

    def arrays(self) -> dict[str, Array]:
        operator, unknown = self.bellman_operator, np.nan if self.grid_error is None else self.grid_error
        effort, sizes = operator.effort, operator.effort.usual_sizes
        ties = self.policy.data_ties.arrays() if self.policy.data_ties else {}
        return (
            ties
            | {
                "costs": self.policy.costs,
                "status": np.array([self.residual, self.extrapolations, unknown, operator.programs]),
                "effort": np.array([effort.stretch, effort.most_integers, effort.avoid_undefined, effort.convex]),
                "control_sizes": np.zeros(self.model.controls.size) if sizes is None else sizes,
                "singular": operator.singular,
                "filled": np.array(self.policy.filled is not None),
                "holds_noise": np.array(effort.holds_noise),
            }
            | {f"axis_{k}": axis for k, axis in enumerate(self.grid.values())}
        )

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "points": list(self.policy.lattice.shape),
            "residual": self.residual,
            "error_bound": self.error_bound,
            "grid_error": self.grid_error,
            "extrapolations": self.extrapolations,
        }
