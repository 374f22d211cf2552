"""One solved grid, and the evidence on its error that needs no other grid."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....ambiguity.moves import LONGER
from ....arrays import Array
from ....errors import InfeasibleError, collect_warnings
from ....search.table import INFEASIBLE
from ...particles import follow, resample
from ..bellman import BellmanOperator
from ..iteration import FixedPoint
from ..memory.operator import MemoryOperator
from ..moves import MovesOperator
from ..solution import GridPolicy, GridSolution
from .bends import measure_cells
from .visits import Visits, find_visits

_PARTICLES, _STAGES = 48, 60
_NOT_CONVEX = 5.0  # the slopes beside a cell bound a convex dip in it; any other was found up to four times as deep
_NO_JUMPS = 1e-5  # of the objective: a hundredth of the default accuracy
_MOST_CASES = 4000  # in one stage of a walk
_WORTH_A_KNOT = 1e-4  # of the sum of the residuals
_NEAR_ZERO = 1e-14  # of a state's usual size: the narrowest cell beside zero
_NARROWEST = 1e-60  # of that, beside an infinite cost
_NOWHERE = 1e-18  # of the span: the narrowest cell for a state that never leaves zero


class Residuals(NamedTuple):
    """The expected discounted sum of |T W - W| at states off the grid, and those states, the worst first."""

    total: float
    states: Array


class Level:
    def __init__(self, operator: BellmanOperator, found: FixedPoint, work: float) -> None:
        self.operator, self.found, self.work = operator, found, work
        self.seconds = 0.0  # on the clock, where it was timed
        self.model, self.lattice = operator.model, operator.lattice
        self.solution = GridSolution(operator, found._replace(backups=None))

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.solution.objective))

    @cached_property
    def visits(self) -> Visits:
        visits = find_visits(self.operator, self.found, self.solution.objective)
        self.found = self.found._replace(backups=None)
        if isinstance(self.operator, MemoryOperator):
            self.solution.turnover = visits.turnover
        return visits

    @cached_property
    def marginals(self) -> list[Array]:
        """The visits to each knot of each axis, by importance."""
        mass = (self.visits.mass.sum(axis=0) * self.visits.importance).reshape(self.lattice.shape)
        return [np.moveaxis(mass, k, 0).reshape(len(axis), -1).sum(axis=1) for k, axis in enumerate(self.lattice.axes)]

    @cached_property
    def finest(self) -> list[float]:
        """The narrowest cell worth having on each axis."""
        widths = []
        for axis, visits, integer in zip(self.lattice.axes, self.marginals, self.model.states.integer):
            usual = np.abs(axis) @ visits / visits.sum()
            widths.append(1.0 if integer else max(_NEAR_ZERO * usual, _NOWHERE * (axis[-1] - axis[0])))
        # Beside an infinite cost, no cell is too narrow to matter.
        return [_NARROWEST * width if edges.any() else width for width, edges in zip(widths, self.operator.singular.T)]

    @cached_property
    def cells(self) -> list[Array]:
        # No decision chooses the initial state, and refinement makes it a knot.
        mass = np.maximum(self.visits.mass - self.visits.start, 0.0)
        return [
            measure_cells(self.lattice, self.found.costs, mass, k, self.finest[k])
            for k in range(self.operator.refinable)
        ]

    @property
    def jumps(self) -> float:
        """The weight of the jumps in W that the policy goes near."""
        return float(sum(cells["jump"].sum() for cells in self.cells))

    def hidden(self, visited: "Level") -> float:
        """What dips inside this grid's cells could be worth, at the states that `visited` goes to."""
        steered = np.flatnonzero(~self.model.exogenous).tolist()
        # Vertices make W piecewise linear, so that the slopes beside a cell bound its dip there too.
        linear = (
            isinstance(self.operator, MemoryOperator)
            and self.operator.by_vertices
            and visited.jumps <= _NO_JUMPS * abs(visited.solution.objective)
        )
        doubt = 1.0 if linear or self.operator.convex(self.found.costs) else _NOT_CONVEX
        if visited is self:
            return doubt * float(sum(self.cells[k]["hidden"].sum() for k in steered))
        mass = np.zeros(self.found.costs.shape)
        for node, row in enumerate(visited.visits.mass - visited.visits.start):
            rows = np.flatnonzero(row > 0)
            mass[node] = self.lattice.spread(visited.lattice.points[rows], row[rows])
        cells = (measure_cells(self.lattice, self.found.costs, mass, k, visited.finest[k]) for k in steered)
        return doubt * float(sum(part["hidden"].sum() for part in cells))

    def _residuals(self, parts: list[tuple[int, Array, Array, Array]]) -> Residuals:
        """From (node, states, weights, T W there)."""
        weighted, size = [], abs(self.solution.objective)
        for node, states, weights, exact in parts:
            read = self.solution.interpolated(node, states)
            lost = exact >= INFEASIBLE  # the grid promises a way on that is not there
            gaps = np.where(read >= INFEASIBLE, 0.0, np.where(lost, np.abs(read) + size, np.abs(exact - read)))
            weighted.append(weights * gaps)
        gaps, states = np.concatenate(weighted), np.vstack([part[1] for part in parts])
        return Residuals(
            float(gaps.sum()), states[np.argsort(-gaps)[: np.count_nonzero(gaps > _WORTH_A_KNOT * gaps.sum())]]
        )

    @cached_property
    def one_step(self) -> Residuals:
        """At the states that decisions on the grid lead to. It is quick on a cycle, where a walk is not."""
        model, operator, parts = self.model, self.operator, []
        if isinstance(operator, MovesOperator):
            asked = [(node, model.states.initial[None], np.ones(1)) for node in model.graph.starts]
            asked += [(model.graph.size + node, states, weights) for node, states, weights in self.visits.reached]
            return self._residuals([(*part, operator.row_at(self.found.costs, *part[:2]).values) for part in asked])
        arrivals = {node: [(model.states.initial[None], np.array([p]))] for node, p in model.graph.starts.items()}
        for node, states, weights in self.visits.reached:
            for child, chance in model.graph.successors[node].items():
                arrivals.setdefault(child, []).append((states, model.discount * chance * weights))
        for node, groups in arrivals.items():
            states, weights = map(np.concatenate, zip(*groups))
            if len(groups) > 2:
                states, weights = resample(states, weights, 2 * len(groups[-1][0]))
            exact = operator.values_at(self.found.costs, node, states)
            parts.append((node, states, weights, exact))
        return self._residuals(parts)

    @cached_property
    def along_paths(self) -> Residuals:
        """At the states that the policy really visits. With their signs, these sum to its own value less W."""
        model, beliefs, parts = self.model, self.operator.beliefs, []
        particles = int(np.clip(_MOST_CASES / max(len(belief.atoms) for belief in beliefs), 4, _PARTICLES))
        last = model.states.initial[None]
        try:
            with collect_warnings():
                for layer in follow(model, GridPolicy(self.operator, self.found.costs), beliefs, particles, _STAGES):
                    parts.append((layer.node, layer.states, layer.weights, (layer.chances * layer.values).sum(axis=1)))
                    last = layer.step.next
        except InfeasibleError:
            return Residuals(np.inf, np.vstack([np.unique(last, axis=0), *(part[1] for part in parts[::-1])]))
        return self._residuals(parts)

    def residuals(self, *, thorough: bool) -> Residuals:
        cyclic = self.model.graph.cyclic
        if isinstance(self.operator, MemoryOperator):  # real paths leave the chain, whose error is measured apart
            return self.one_step
        if not cyclic and not isinstance(self.operator, MovesOperator):  # paths keep to the moves' own chances
            return self.along_paths
        if cyclic and not thorough:
            return self.one_step
        return max(self.one_step, self.along_paths, key=lambda found: found.total)

    @property
    def unsettled(self) -> float:
        """The distance from this grid's own fixed point, at the initial state."""
        stages = self.model.duration * (LONGER if isinstance(self.operator, MovesOperator) else 1)
        return min(self.found.residual, self.found.local_residual) * stages
