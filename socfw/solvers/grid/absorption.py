"""A discount of 1 on a horizon that never ends: sound if every policy comes to rest.

A state is *active* if some decision there has a cost. The most active stages that any policy can
expect is itself a dynamic program; it is finite exactly when every policy is absorbed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...ambiguity.base import Belief, Weigh
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.graph import make
from ...model.model import LONGEST, NEVER_ENDS, Model
from ...search.box import BoxSearch
from ...search.effort import Effort
from ...search.lattice import Lattice
from ...search.table import INFEASIBLE
from .bellman import Backup, BellmanOperator
from .iteration import policy_iteration


class _ActiveStages(BellmanOperator):
    """Its cost is minus the number of active stages."""

    def __init__(self, model: Model, beliefs: Sequence[Belief], lattice: Lattice) -> None:
        longest = [replace(b, weigh=partial(_reversed, b.weigh)) if b.convex else b for b in beliefs]
        super().__init__(model, longest, lattice, False, Effort())
        self.ray_axis, nothing = -1, np.zeros((model.graph.size, lattice.size))
        self.active = [
            self.decide(self.table(nothing, node), node, lattice.points).value for node in range(len(nothing))
        ]
        self.active = [values.reshape(lattice.size, -1).min(axis=1) < 0 for values in self.active]

    def _searches(self) -> list[BoxSearch]:
        return [
            BoxSearch(self.model, node, cost=-0.5 * make("not_equal", stage.total, 0.0))
            for node, stage in enumerate(self.model.stages)
        ]

    def backup(self, costs: Array, node: int, local: bool = False, incumbent: Array | None = None) -> Backup:
        found, half = super().backup(costs, node, False, incumbent), 0.5 * self.active[node]
        return found._replace(
            values=found.values - half, moves=found.moves._replace(cost=found.moves.cost - half[:, None])
        )

    def local_is_exact(self, costs: Array) -> bool:
        return True


def _reversed(weigh: Weigh, costs: Array) -> Array:
    return weigh(-costs)


def longest_duration(model: Model, beliefs: Sequence[Belief], lattice: Lattice) -> float:
    """Within a factor of two, the most stages before absorption that any policy can expect from the start."""
    model.absorbed_within = LONGEST  # for the iteration's own stopping rule
    try:
        found = policy_iteration(
            _ActiveStages(model, beliefs, lattice), 1.0, 200, np.zeros((model.graph.size, lattice.size))
        )
    finally:
        model.absorbed_within = None
    counts = np.where(found.costs >= INFEASIBLE, 0.0, -found.costs)
    longest = max(lattice.interpolate(counts[node], model.states.initial[None])[0] for node in model.graph.starts)
    if not found.converged or longest > LONGEST:
        raise SocfwError(NEVER_ENDS)
    return max(2.0, 2 * float(longest))
