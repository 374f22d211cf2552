"""The best that any policy could have done along one known path of the noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import InfeasibleError, UnsupportedError
from ..expressions.graph import uses
from ..model.model import Model
from ..noise.distributions import Discrete
from ..programs.trees.stacking import StackedTree
from ..programs.trees.tree import Tree
from ..search.box import BoxSearch
from ..search.effort import Effort
from ..search.sweep import Results
from ..search.table import BIG_M, INFEASIBLE
from ..solvers.grid.axes import build_lattice
from ..solvers.grid.solver import DEFAULT_POINTS
from ..solvers.trees.hedging import stateless
from ..solvers.trees.quantiles import Quantiles

_MOST_GRID_STATES = 4
_LONGEST_INTEGER_PATH = 400  # stages: branching over more may not end, where a grid takes time in proportion
_NO_WEIGHT = 1e-18  # a discount below which a stage is lost in rounding, and only upsets a program's scaling
_AT_ONCE = 50  # stages in one program, where they are independent
_MOST_KEPT = 20_000_000  # values in all the tables that are held at once


class Foresight(NamedTuple):
    """In the problem's own sense. `stages`, if asked for, has each stage's undiscounted part."""

    objective: float
    exact: bool
    stages: Array | None = None


def perfect_foresight(model: Model, nodes: Array, noises: Array, *, by_stage: bool = False) -> Foresight:
    """One program where the stages allow, else on a grid. With `by_stage`, nothing is discounted."""
    discount = 1.0 if by_stage else model.discount
    if 0 < discount < 1:
        weighty = int(np.log(_NO_WEIGHT) / np.log(discount)) + 1
        nodes, noises = nodes[:weighty], noises[:weighty]
    alone = not any(uses(term) for stage in model.stages for term in stage.next)
    integer = model.has_integers and not alone
    if not (by_stage and integer and len(nodes) > _LONGEST_INTEGER_PATH and model.states.size <= 2):
        try:
            return (_in_blocks if alone else _by_program)(model, nodes, noises, discount, by_stage)
        except UnsupportedError:
            if model.states.size > _MOST_GRID_STATES:
                raise
    return _on_grid(model, nodes, noises, discount, by_stage)


def _in_blocks(model: Model, nodes: Array, noises: Array, discount: float, by_stage: bool) -> Foresight:
    """No stage bears on the next, so a few are solved at a time, unless bisection solves them all."""
    stages, start = _bisected(model, nodes, noises), model.states.initial
    for block in (slice(first, first + _AT_ONCE) for first in range(0, len(nodes), _AT_ONCE)):
        if not np.isfinite(stages[block]).all():
            stages[block] = _by_program(model, nodes[block], noises[block], 1.0, True, start).stages
        start = np.array(model.stages[nodes[block][-1]].next, dtype=float)
    return Foresight(float(discount ** np.arange(len(nodes)) @ stages), True, stages if by_stage else None)


def _bisected(model: Model, nodes: Array, noises: Array) -> Array:
    """Each stage's objective, or NaN where it needs a program."""
    stages, kinds = np.full(len(nodes), np.nan), model.alike[nodes]
    for kind in np.unique(kinds).tolist() if stateless(model) and not model.graph.exits.any() else ():
        if (single := model.derived(Quantiles, kind)).applies:
            certain = Belief.fixed(one := Discrete(noises[:1]), one)
            beliefs = [replace(certain, atoms=noise[None]) for noise in noises[kinds == kind]]
            stages[kinds == kind] = model.sign * single.best(model.states.initial, beliefs)[1]
    return stages


def _by_program(
    model: Model, nodes: Array, noises: Array, discount: float, by_stage: bool, start: Array | None = None
) -> Foresight:
    tree, start = Tree.path(model, nodes, noises), model.states.initial if start is None else start
    tree.weights = discount ** np.arange(len(nodes))
    stacked, path = StackedTree(tree, {}), tree.observing(noises[0], None)
    outcome = stacked.solve_whole(start, path)
    outcome.require("The perfect-foresight program", model.stages[nodes[0]].where(start, noises[0]))
    stages = model.sign * stacked.vertex_costs(start, path, outcome.point) if by_stage else None
    return Foresight(model.sign * outcome.value, True, stages)


def _on_grid(model: Model, nodes: Array, noises: Array, discount: float, by_stage: bool) -> Foresight:
    seen = [Discrete(noises)] * model.graph.size
    # Each stage sees one row. To call every row an atom would ask for the memory of a backup under all of them.
    lattice = build_lattice(model, seen, [noises[:1]] * model.graph.size, None, None, DEFAULT_POINTS[model.states.size])

    def best(t: int, states: Array, later: Array) -> Results:
        search = model.derived(BoxSearch, int(nodes[t]), False)
        ahead = search.tabulate(lattice, np.where(later < INFEASIBLE, discount * later, later.clip(max=BIG_M)))
        return search.minimise(lattice, ahead, states, noises[t : t + 1], crossed=True, effort=Effort())

    # Only every so many tables are kept. The others are worked out again, a stretch at a time, on the way forward.
    count = len(nodes)
    stride = count if count * lattice.size <= _MOST_KEPT else int(np.sqrt(count))
    kept, later = {count: np.zeros(lattice.size)}, np.zeros(lattice.size)
    for t in range(count - 1, 0, -1):
        later = best(t, lattice.points, later).value.copy()
        if by_stage and (t <= stride or not t % stride):
            kept[t] = later
    state = model.states.initial[None]
    if (value := best(0, state, later).value[0]) >= INFEASIBLE:
        raise InfeasibleError("The grid finds no feasible decisions along this path.")
    if not by_stage:
        return Foresight(float(model.sign * value), False)
    stages = np.empty(count)
    for t in range(count):
        if t + 1 not in kept:
            for row in range(min(t + stride, count) - 1, t, -1):
                kept[row] = best(row, lattice.points, kept[row + 1]).value.copy()
        found = best(t, state, kept.pop(t + 1))
        stages[t], state = model.sign * found.cost[0], found.next
    return Foresight(float(stages.sum()), False, stages)
