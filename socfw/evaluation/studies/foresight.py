"""The best that any policy could have done along one known path of the noise."""

import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError, UnsupportedError
from ...model.model import Model
from ...noise.distributions import Discrete
from ...programs.trees.stacking import StackedTree
from ...programs.trees.tree import Tree
from ...search.box import BoxSearch
from ...search.effort import Effort
from ...search.table import HOPELESS, INFEASIBLE
from ...solvers.grid.axes import build_lattice
from ...solvers.grid.solver import DEFAULT_POINTS


def perfect_foresight(model: Model, nodes: Array, noises: Array) -> tuple[float, bool]:
    """The objective, and whether it is exact: one program where the stages allow, else on a grid."""
    try:
        outcome = StackedTree(Tree.path(model, nodes, noises), {}).solve(model.states.initial, noises[0])
    except UnsupportedError:
        if model.states.size > 4:
            raise
    else:
        outcome.require("The perfect-foresight program", model.stages[nodes[0]].where(model.states.initial, noises[0]))
        return model.sign * outcome.value, True
    seen = [Discrete(noises)] * model.graph.size
    lattice = build_lattice(model, seen, [noises] * model.graph.size, None, None, DEFAULT_POINTS[model.states.size])
    table = np.zeros(lattice.size)
    for t in range(len(nodes) - 1, -1, -1):
        search = model.derived(BoxSearch, int(nodes[t]), False)
        states = lattice.points if t else model.states.initial[None]
        ahead = search.tabulate(lattice, np.where(table < HOPELESS, model.discount * table, table.clip(max=INFEASIBLE)))
        table = search.minimise(lattice, ahead, states, noises[t : t + 1], crossed=True, effort=Effort()).value
    if table[0] >= HOPELESS:
        raise InfeasibleError("The grid finds no feasible decisions along this path.")
    return float(model.sign * table[0]), False
