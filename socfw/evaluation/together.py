"""The values of many grid policies under one truth, in one kernel.

Algorithm: for each policy in turn, as `equation.PolicyEquation`. Decide at every point of the evaluation grid under
every atom of the truth, and solve the linear equation of those decisions.

Invariant: a value is NaN unless every decision was feasible and finite and the equation was solved. Nothing passes
between two policies.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..jit import no_allocation
from ..noise.distributions import Discrete
from ..search.lattice import Lattice, Mesh
from ..search.table import INFEASIBLE
from ..solvers.grid.compiled_newton import Room, decide, evaluate, new_room
from ..solvers.grid.solution import GridPolicy


def judge_together(policies: Sequence[GridPolicy], truth: Discrete, lattice: Lattice) -> Array:
    """For policies from one `solve_together` that settle no ties on the data. The lattice must cover the bounds."""
    operator, model = policies[0].operator, policies[0].model
    room = new_room(operator, operator.searches[0], lattice, len(truth.values))
    costs, values = np.vstack([policy.costs for policy in policies]), np.zeros((len(policies), lattice.size))
    ties = np.array([policy.tie_breaks(0) for policy in policies])
    chances = np.broadcast_to(truth.probabilities, room.values.shape)
    _judge(room, lattice.mesh, np.array(truth.values, order="C"), chances, costs, ties, values)
    at_start = np.array([np.interp(model.states.initial[0], lattice.axes[0], row) for row in values])
    return np.where(np.abs(values).max(axis=1) < INFEASIBLE, model.sign * at_start, np.nan)


@no_allocation
def _judge(room: Room, mesh: Mesh, atoms: Array, chances: Array, costs: Array, ties: Array, values: Array) -> None:
    for row in range(len(costs)):
        for k in range(ties.shape[1]):
            room.task.tie_breaks[k] = ties[row, k]
        if decide(room, costs[row], atoms) < 0 or not evaluate(room, mesh, chances, values[row], 0.0):
            values[row, 0] = np.nan
