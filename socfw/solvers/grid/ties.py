"""Settles a grid policy's ties on the data, against a second cost-to-go that is found at the first tie."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.forecasts import has_forecasts, on_data
from ...arrays import Array
from ...errors import SocfwError, collect_warnings
from ...model.policy import cross
from ...search.box import TIE
from ...search.effort import EVALUATIONS_PER_SECOND
from ...search.sweep import Results
from ...search.table import INFEASIBLE, Table, read_at
from ..ties import Judged, best_on_data, direction
from . import iteration
from .bellman import BellmanOperator
from .stages import cases_at_a_point, predicted_work

_ROUNDING = 1e-11  # of W: a hundred times what a search takes for no slope at all
_APART = 1e-4  # of a state's size: a smooth optimum moves far less than this under a tilt
_CELLS = 400  # a state's size is its value and this many cells, where the span is wider still
# The data get the most outcomes that can be solved in these seconds of work; failing that, a coarser grid.
_OUTCOMES, _SECONDS = (64, 32, 16, 8), 2.0
_MOST_CASES = 2_000_000  # of all nodes together: about 100 MB
_SETTINGS = iteration.Settings("policy_iteration", 1e-6, 50)
_PROBED_STATES, _PROBED_OUTCOMES = 32, 8


class GridTies:
    """`size` is that of the objective. `data_costs` is W on the data, and is empty if there is no such policy."""

    def __init__(self, operator: BellmanOperator, costs: Array, size: float) -> None:
        self.operator, self.lattice, self.costs = operator, operator.lattice, costs
        spread = max(np.ptp(row[row < INFEASIBLE]) if row.min() < INFEASIBLE else 0.0 for row in costs)
        # A penalty can raise the spread far above the objective, and a forecast can make either of them zero.
        scale = min(spread, size) if min(spread, size) > _ROUNDING * max(spread, size) else max(spread, size)
        self.tolerance = max(TIE * scale, _ROUNDING * size)
        self._tables: dict[tuple[int, float, float], Table] = {}

    @staticmethod
    def suits(operator: BellmanOperator) -> bool:
        # Without a discount, a tie may be between going on and standing still for ever.
        if operator.model.endless or not any(search.may_tie for search in operator.searches):
            return False
        return has_forecasts(operator.beliefs)

    @cached_property
    def data_costs(self) -> Array:
        own = self.operator
        model, lattice = own.model, own.lattice
        beliefs = next(
            (found for most in _OUTCOMES[:-1] if self._affordable(found := on_data(own.beliefs, most), lattice.size)),
            None,
        ) or on_data(own.beliefs, _OUTCOMES[-1])
        while not self._affordable(beliefs, lattice.size):
            if (coarser := lattice.thinned(2, model.states.integer)).size == lattice.size:
                break
            lattice = coarser
        operator = type(own)(model, beliefs, lattice, own.programs, replace(own.effort, spent=[0]))
        try:
            with collect_warnings():
                costs = iteration.fixed_point(operator, _SETTINGS).costs
        except SocfwError:
            return np.empty(0)
        if costs.min() >= INFEASIBLE:
            return np.empty(0)
        return costs if lattice is own.lattice else iteration.carried_over(lattice, costs, own)

    def _affordable(self, beliefs: list[Belief], points: int) -> bool:
        model = self.operator.model
        cases = points * sum(cases_at_a_point(model, beliefs))
        return cases <= _MOST_CASES and predicted_work(model, beliefs, points) <= _SECONDS * EVALUATIONS_PER_SECOND

    def _table(self, node: int, share: float = 0.0, tilt: float = 0.0) -> Table:
        """What follows a node, with a share of it on the data, or with a slope of the tolerance across the grid."""
        if (node, share, tilt) not in self._tables:
            operator, lattice = self.operator, self.lattice
            ahead = operator.continuation(self.costs, node)
            if share:
                other = operator.continuation(self.data_costs, node)
                worst = np.maximum(ahead, other)
                ahead = np.where(worst >= INFEASIBLE, worst, (1 - share) * ahead + share * other)
            if tilt:
                slopes = direction(len(lattice.shape)) / (lattice.upper - lattice.lower)
                ahead = ahead + tilt * self.tolerance * ((lattice.points - lattice.lower) @ slopes)
            self._tables[node, share, tilt] = operator.searches[node].tabulate(lattice, ahead)
        return self._tables[node, share, tilt]

    def _search(
        self, node: int, table: Table, states: Array, noises: Array, crossed: bool, ties: Array | None
    ) -> Results:
        search, effort = self.operator.searches[node], self.operator.effort
        return search.minimise(self.lattice, table, states, noises, crossed=crossed, effort=effort, tie_breaks=ties)

    def tied(self, node: int, states: Array, noises: Array, crossed: bool = False) -> tuple[Array, list[Results]]:
        """The cases in which the slightest tilt moves the next state, and their decisions under each tilt."""
        model, lattice = self.operator.model, self.lattice
        if not (model.graph.successors[node] and self.operator.searches[node].may_tie and len(states)):
            return np.empty(0, dtype=int), []
        # Any tie-breaks make programs start cold. Without them, a search under every noise can take a shortcut.
        none = np.zeros(model.controls.size) if self.operator.programs else None
        try:
            low, high = (self._search(node, self._table(node, tilt=t), states, noises, crossed, none) for t in (1, -1))
        except SocfwError:
            return np.empty(0, dtype=int), []  # the tilt sent a free control to infinity
        apart = np.zeros(len(low.value), dtype=bool)
        for knots, one, other in zip(lattice.axes, low.next.T, high.next.T):
            cells = np.diff(knots)[knots[1:-1].searchsorted(one)]
            apart |= np.abs(one - other) > _APART * np.minimum(np.abs(one) + _CELLS * cells, knots[-1] - knots[0])
        cases = np.flatnonzero(apart & (np.maximum(low.value, high.value) < INFEASIBLE))
        return cases, [Results(*(array[cases] for array in end)) for end in (low, high)]

    def _judged(self, node: int, states: Array, found: Results) -> Judged:
        costs = [found.cost + read_at(self.lattice, self._table(node, share), states, found.next) for share in (0, 1)]
        costs = [np.where((found.value < INFEASIBLE) & (cost < INFEASIBLE), cost, np.inf) for cost in costs]
        return Judged(np.column_stack([found.cost, found.next, found.controls]), *costs)

    def settle(
        self, node: int, states: Array, noises: Array, crossed: bool, found: Results, tie_breaks: Callable[[int], Array]
    ) -> None:
        """Change the tied decisions of `found`, and leave its values."""
        cases, ends = self.tied(node, states, noises, crossed)
        if not len(cases) or not self.data_costs.size:
            return
        x, xi = (rows[cases] for rows in (cross(states, noises) if crossed else (states, noises)))

        def mixed(share: float, rows: Array) -> Judged:
            table, ties = self._table(node, share), share * tie_breaks(node)
            return self._judged(node, x[rows], self._search(node, table, x[rows], xi[rows], False, ties))

        plain, *others = (self._judged(node, x, part) for part in (Results(*(a[cases] for a in found)), *ends))
        cost, following, controls = np.hsplit(best_on_data(plain, mixed, self.tolerance, others), [1, 1 + x.shape[1]])
        found.cost[cases], found.next[cases], found.controls[cases] = cost[:, 0], following, controls

    def arrays(self) -> dict[str, Array]:
        """W on the data is saved if ties are likely, so that a loaded policy need not find it."""
        points = self.lattice.points[np.random.default_rng(0).integers(self.lattice.size, size=_PROBED_STATES)]
        beliefs = enumerate(on_data(self.operator.beliefs, _PROBED_OUTCOMES))
        needed = any(len(self.tied(node, points, belief.atoms, True)[0]) for node, belief in beliefs)
        return {"ties_on_data": np.array(True)} | ({"data_costs": self.data_costs} if needed else {})

    def restore(self, arrays: dict[str, Array]) -> None:
        if "data_costs" in arrays:
            if arrays["data_costs"].size and arrays["data_costs"].shape != self.costs.shape:
                raise ValueError("the values on the data do not match the grid")
            self.data_costs = arrays["data_costs"]
