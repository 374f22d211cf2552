"""One solved grid, and the evidence on its error that needs no other grid."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import InfeasibleError, collect_warnings
from ....search.table import INFEASIBLE
from ...particles import follow
from ..bellman import BellmanOperator, Probe
from ..iteration import FixedPoint
from ..solution import GridPolicy, GridSolution
from ..visits import Visits
from .bends import measure_cells

_PARTICLES, _STAGES = 48, 60
_NOT_CONVEX = 5.0  # the slopes beside a cell bound a convex dip in it; any other was found up to four times as deep
_NO_JUMPS = 1e-5  # of the objective: a hundredth of the default accuracy
_MOST_CASES = 4000  # in one stage of a walk
_WORTH_A_KNOT = 1e-4  # of the sum of the residuals
_NEAR_ZERO = 1e-14  # of a state's usual size: the narrowest cell beside zero
_NOWHERE = 1e-18  # of the span: the narrowest cell for a state that never leaves zero


class Residuals(NamedTuple):
    """The expected discounted sum of |T W - W| at states off the grid, and those states, the worst first."""

    total: float
    states: Array


class SolvedGrid:
    """It took `work` evaluations and `seconds`. `turnover` is an earlier grid's, until its own is known."""

    def __init__(
        self,
        operator: BellmanOperator,
        found: FixedPoint,
        work: float,
        seconds: float = 0.0,
        turnover: float | None = None,
    ) -> None:
        self.operator, self.found, self.work, self.seconds = operator, found, work, seconds
        self.model, self.lattice = operator.model, operator.lattice
        self.solution = GridSolution(operator, found._replace(backups=None), turnover=turnover)

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.solution.objective))

    @property
    def sound(self) -> bool:
        return self.feasible and self.found.converged

    @cached_property
    def visits(self) -> Visits:
        visits = Visits(self.model, self.lattice, self.found.costs, self.solution.objective)
        self.operator.follow(visits, self.found.costs, self.found.backups)
        self.found = self.found._replace(backups=None)  # they are most of the memory
        self.solution = self.solution._replace(turnover=visits.turnover)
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
        return widths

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

    def hidden(self, visited: "SolvedGrid") -> float:
        """What dips inside this grid's cells could be worth, at the states that `visited` goes to."""
        steered = np.flatnonzero(~self.model.exogenous).tolist()
        # Vertices make W piecewise linear, so that the slopes beside a cell bound its dip there too.
        linear = self.operator.by_vertices and visited.jumps <= _NO_JUMPS * abs(visited.solution.objective)
        doubt = 1.0 if linear or self.operator.convex(self.found.costs) else _NOT_CONVEX
        if visited is self:
            return doubt * float(sum(self.cells[k]["hidden"].sum() for k in steered))
        mass = np.zeros(self.found.costs.shape)
        for node, row in enumerate(visited.visits.mass - visited.visits.start):
            rows = np.flatnonzero(row > 0)
            mass[node] = self.lattice.spread(visited.lattice.points[rows], row[rows])
        cells = (measure_cells(self.lattice, self.found.costs, mass, k, visited.finest[k]) for k in steered)
        return doubt * float(sum(part["hidden"].sum() for part in cells))

    @cached_property
    def residuals(self) -> Residuals:
        if not self.operator.checked_on_paths:
            return self._residuals(self.operator.probes(self.visits, self.found.costs))
        # With their signs, the residuals along the policy's paths sum to its own value less W.
        model, beliefs, probes = self.model, self.operator.beliefs, []
        particles = int(np.clip(_MOST_CASES / max(len(belief.atoms) for belief in beliefs), 4, _PARTICLES))
        last = model.states.initial[None]
        try:
            with collect_warnings():
                for layer in follow(model, GridPolicy(self.operator, self.found.costs), beliefs, particles, _STAGES):
                    values = (layer.chances * layer.values).sum(axis=1)
                    probes.append(Probe(layer.node, layer.states, layer.weights, values))
                    last = layer.step.next
        except InfeasibleError:
            return Residuals(np.inf, np.vstack([np.unique(last, axis=0), *(probe.states for probe in probes[::-1])]))
        return self._residuals(probes)

    def _residuals(self, probes: list[Probe]) -> Residuals:
        weighted, size = [], abs(self.solution.objective)
        for row, states, weights, exact in probes:
            read = self.solution.interpolated(row, states)
            lost = exact >= INFEASIBLE  # the grid promises a way on that is not there
            gaps = np.where(read >= INFEASIBLE, 0.0, np.where(lost, np.abs(read) + size, np.abs(exact - read)))
            weighted.append(weights * gaps)
        gaps, states = np.concatenate(weighted), np.vstack([probe.states for probe in probes])
        worst = np.argsort(-gaps)[: np.count_nonzero(gaps > _WORTH_A_KNOT * gaps.sum())]
        return Residuals(float(gaps.sum()), states[worst])

    @property
    def unsettled(self) -> float:
        """The distance from this grid's own fixed point, at the initial state."""
        return min(self.found.residual, self.found.local_residual) * self.operator.duration
