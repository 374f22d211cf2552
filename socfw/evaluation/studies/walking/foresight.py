"""The best that any policy could have done along one known path of the noise."""

from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import InfeasibleError, UnsupportedError
from ....model.model import Model
from ....noise.distributions import Discrete
from ....programs.trees.stacking import StackedTree
from ....programs.trees.tree import Tree
from ....search.box import BoxSearch
from ....search.effort import Effort
from ....search.sweep import Results
from ....search.table import HOPELESS, INFEASIBLE
from ....solvers.grid.axes import build_lattice
from ....solvers.grid.solver import DEFAULT_POINTS

_MOST_GRID_STATES = 4
_LONGEST_INTEGER_PATH = 400  # stages: branching over more may not end, where a grid takes time in proportion


class Foresight(NamedTuple):
    """In the problem's own sense. `stages`, if asked for, has each stage's undiscounted part."""

    objective: float
    exact: bool
    stages: Array | None = None


def perfect_foresight(model: Model, nodes: Array, noises: Array, *, by_stage: bool = False) -> Foresight:
    """One program where the stages allow, else on a grid. With `by_stage`, nothing is discounted."""
    discount = 1.0 if by_stage else model.discount
    integer = model.has_integers
    if not (by_stage and integer and len(nodes) > _LONGEST_INTEGER_PATH and model.states.size <= 2):
        try:
            return _by_program(model, nodes, noises, discount, by_stage)
        except UnsupportedError:
            if model.states.size > _MOST_GRID_STATES:
                raise
    return _on_grid(model, nodes, noises, discount, by_stage)


def _by_program(model: Model, nodes: Array, noises: Array, discount: float, by_stage: bool) -> Foresight:
    tree, start = Tree.path(model, nodes, noises), model.states.initial
    tree.weights = discount ** np.arange(len(nodes))
    stacked, path = StackedTree(tree, {}), tree.observing(noises[0], None)
    outcome = stacked.solve_whole(start, path)
    outcome.require("The perfect-foresight program", model.stages[nodes[0]].where(start, noises[0]))
    stages = model.sign * stacked.vertex_costs(start, path, outcome.point) if by_stage else None
    return Foresight(model.sign * outcome.value, True, stages)


def _on_grid(model: Model, nodes: Array, noises: Array, discount: float, by_stage: bool) -> Foresight:
    seen = [Discrete(noises)] * model.graph.size
    lattice = build_lattice(model, seen, [noises] * model.graph.size, None, None, DEFAULT_POINTS[model.states.size])

    def best(t: int, states: Array, later: Array) -> Results:
        search = model.derived(BoxSearch, int(nodes[t]), False)
        ahead = search.tabulate(lattice, np.where(later < HOPELESS, discount * later, later.clip(max=INFEASIBLE)))
        return search.minimise(lattice, ahead, states, noises[t : t + 1], crossed=True, effort=Effort())

    tables = [np.zeros(lattice.size)]
    for t in range(len(nodes) - 1, 0, -1):
        tables[len(tables) if by_stage else 0 :] = [best(t, lattice.points, tables[-1]).value]
    state = model.states.initial[None]
    if (value := best(0, state, tables[-1]).value[0]) >= HOPELESS:
        raise InfeasibleError("The grid finds no feasible decisions along this path.")
    if not by_stage:
        return Foresight(float(model.sign * value), False)
    stages = np.empty(len(nodes))
    for t, later in enumerate(reversed(tables)):
        found = best(t, state, later)
        stages[t], state = model.sign * found.cost[0], found.next
    return Foresight(float(stages.sum()), False, stages)
