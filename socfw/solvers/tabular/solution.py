"""The solution that the tables give, and its saved form."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...model.chances import chances_at
from ...model.model import Model
from ...noise.distributions import Discrete, Distribution
from ...search.lattice import Lattice
from ..base import Solution
from ..grid.bellman import BellmanOperator
from ..grid.solver import Grid
from ..sizes import NEAR_ZERO
from .building import stencil
from .iteration import Found
from .knots import Knots
from .policy import Factors, TablePolicy

_SLOPE_STEP = 0.04  # of a cell


class TableSolution(Solution):
    """A solution on a grid whose controls were tabulated too. Under `average`, values are relative to the start.

    Attributes:
        values: W at the grid's points, with a leading axis for the node if there are several. It is
            infinite where there is no feasible policy.
        grid: The knots, by state name.
        error_bound: The most that the objective can be from the grid's fixed point.
    """

    policy: TablePolicy
    grid_error, extrapolations = None, 0
    #: The seconds of work that its tables were foretold to take.
    work = 0.0

    def __init__(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        knots: Knots,
        factors: Sequence[Factors],
        found: Found,
        searched: bool = False,
    ) -> None:
        """`searched` says that the values come from controls that were searched between their options."""
        policy = TablePolicy(model, beliefs, knots, factors, found.costs)
        super().__init__(model, beliefs, policy, objective=model.sign * found.objective + 0.0, iterations=found.sweeps)
        self.found, self.grid, self.error_bound = found, dict(zip(model.states.labels, knots.states)), found.error
        self.searched = searched
        self.residual = found.error / (1.0 if model.average else model.stages_ahead)

    @property
    def values(self) -> Array:
        """W at the grid's points, in the problem's own sense."""
        shape = (self.model.graph.size,) * (self.model.graph.size > 1) + tuple(map(len, self.grid.values()))
        return self.model.sign * self.found.costs.reshape(shape) + 0.0

    @cached_property
    def halves(self) -> Solution:
        """With early controls, the problem solved again with each node as two. It is found when first read."""
        from ..choice import halves_of

        if not self.model.controls.early.any() or self.model.needs_tables:
            raise AttributeError("halves")
        return halves_of(self)

    @cached_property
    def bellman_operator(self) -> BellmanOperator:
        """The operator T on this grid, which searches the controls."""
        if self.model.controls.early.any() or self.model.needs_tables:
            raise AttributeError("bellman_operator")
        return Grid().operator(self.model, self.beliefs, Lattice(self.policy.knots.states))

    @cached_property
    def _usual_size(self) -> float:
        """The spread of W around the initial state."""
        start = self.model.states.initial
        moves = np.diag(self.policy.knots.steps[: len(start)])
        costs = self.interpolated(next(iter(self.model.graph.starts)), np.vstack([start, start + moves, start - moves]))
        return float(np.ptp(costs[np.isfinite(costs)])) if np.isfinite(costs).any() else 0.0

    def size(self, error: float) -> float:
        return max(abs(self.objective), NEAR_ZERO * self._usual_size if abs(self.objective) <= 2 * error else 0.0)

    def _needs_no_atoms(self, data: Sequence[Distribution]) -> bool:
        """Tables take every outcome of independent counts, however large their product is."""
        return all(self.policy.factors) and all(isinstance(given, Discrete) or given.counts_only for given in set(data))

    def interpolated(self, node: int, states: Array) -> Array:
        return stencil(self.policy.knots.states, states.T) @ self.found.costs[node]

    def cost_to_go(self, node: int, states: Array) -> Array:
        self.policy.report_beyond(states)
        costs = self.interpolated(node, states)
        if np.isnan(costs).any():
            self.policy.before(node, states[np.isnan(costs)])  # which names the fault
        return costs

    def stage_costs(self, node: int, states: Array, noises: Array) -> Array:
        return super().stage_costs(node, states, noises) - (self.found.objective if self.model.average else 0.0)

    def _belief_at(self, node: int, state: Array) -> Belief:
        belief = self.beliefs[node]
        if not self.model.has_chances:
            return belief
        chances = chances_at(self.model, node, state[None], self.policy.before_seeing(self.model, node, state[None]))[0]
        data = belief.data.like(belief.data.values, chances)
        return Belief.fixed(data.merged, data) if belief.about is None else belief.about(data)

    def difference_steps(self, states: Array) -> Array:
        steps = np.where(self.model.states.integer, 1.0, _SLOPE_STEP * self.policy.knots.steps[: states.shape[1]])
        return np.broadcast_to(steps, states.shape)

    def domain(self) -> tuple[Array, Array]:
        return np.array([axis[0] for axis in self.grid.values()]), np.array([axis[-1] for axis in self.grid.values()])

    def arrays(self) -> dict[str, Array]:
        knots, found = self.policy.knots, self.found
        arrays = {"tables": found.costs, "status": np.array(found[1:]), "steps": knots.steps, "cores": knots.cores}
        arrays |= {"bounds": knots.bounds, "duration": np.array(self.model.absorbed_within or 0.0)}
        arrays |= {f"axis_{k}": axis for k, axis in enumerate([*knots.states, *knots.controls])}
        owners = {id(factors): node for node, factors in enumerate(self.policy.factors)}
        arrays["factor_nodes"] = np.array([owners[id(f)] if f else -1 for f in self.policy.factors])
        for node in owners.values():
            arrays |= {f"factor_{node}_{k}": np.array(part) for k, part in enumerate(self.policy.factors[node] or ())}
        return arrays

    @classmethod
    def restored(cls, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> "TableSolution":
        size, integer = model.states.size, np.r_[model.states.integer, model.controls.integer]
        axes = [arrays[f"axis_{k}"] for k in range(len(integer))]
        if arrays["tables"].shape != (model.graph.size, np.prod([len(axis) for axis in axes[:size]])):
            raise ValueError("the values do not match the grid")
        knots = Knots(
            model.states.initial, arrays["bounds"], integer, arrays["steps"], arrays["cores"], axes[:size], axes[size:]
        )
        nodes, count = arrays["factor_nodes"].tolist(), model.noises.size
        kept = {n: [tuple(arrays[f"factor_{n}_{k}"]) for k in range(count)] for n in set(nodes) - {-1}}
        if model.endless:
            model.absorbed_within = float(arrays["duration"])
        objective, error, sweeps, straying = arrays["status"].tolist()
        found = Found(arrays["tables"], objective, error, int(sweeps), straying)
        return cls(model, beliefs, knots, [kept.get(node) for node in nodes], found)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "points": [len(axis) for axis in self.grid.values()],
            "error_bound": self.error_bound,
        }
