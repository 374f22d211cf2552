"""Policy iteration in one kernel, for a small convex grid. In Python, calls between kernels take most of its time.

Algorithm: as `iteration._newton` while the costs stay convex. Decide, evaluate, take the convex envelope, and repeat.

Invariant: it proves nothing. It leaves costs with the decisions that they give, and `iteration` judges those.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import inline, no_allocation
from ...search.box import FEWEST_FOR_THREADS, BoxSearch
from ...search.decision import Task, Workspace
from ...search.lattice import envelope, mark_concave
from ...search.sweep import GUESS, Cases, Results, sweep_cases
from ...search.table import HOPELESS, NO_PIECES, ONE_PIECE, SLACK, Table
from . import krylov
from .bellman import BellmanOperator

_MOST_STEPS, _CYCLES = 12, 15


class Aims(NamedTuple):
    """Stop at a residual of `share` of the mean |W|. Evaluate to these shares of that, and of the residual."""

    discount: float
    share: float
    below_target: float
    below_residual: float


class _Chain(NamedTuple):
    chances: Array  # states by atoms
    system: krylov.System
    rows: krylov.Rows
    space: krylov.Space
    slots: Array
    marks: Array


class Stepped(NamedTuple):
    costs: Array
    found: Results
    steps: int


def suits(operator: BellmanOperator) -> bool:
    """One node, one control and fixed probabilities, within bounds, and too small for a second thread to pay."""
    model, belief, search = operator.model, operator.beliefs[0], operator.searches[0]
    if type(operator) is not BellmanOperator or not isinstance(search, BoxSearch) or model.graph.size > 1:
        return False
    plain = belief.probabilities is not None and not model.endless and not model.states.integer.any()
    small = operator.lattice.size * len(belief.atoms) < FEWEST_FOR_THREADS
    covered = operator.lattice.covers(model.states.lower, model.states.upper)
    return plain and small and covered and operator.ray_axis >= 0 and search.has_one_bounded_control


def newton_steps(operator: BellmanOperator, start: Array, aims: Aims) -> Stepped | None:
    """From convex costs. None if it met anything unusual, such as a state with no feasible decision."""
    lattice, search, belief = operator.lattice, operator.searches[0], operator.beliefs[0]
    points, atoms, size = lattice.size, len(belief.atoms), len(lattice.shape)
    table = Table(np.empty(points), ONE_PIECE, True, NO_PIECES, NO_PIECES, NO_PIECES, SLACK)
    task, space = search.prepared(lattice, table, operator.effort)
    value, cost, controls = np.empty((3, points * atoms))
    found = Results(value, cost, controls[:, None].copy(), np.empty((points * atoms, size)))
    room = points * min(points, atoms * 2**size)
    rows = krylov.Rows(np.zeros(points + 1, np.int64), np.empty(room, np.uint32), np.empty(room), np.empty(points))
    system = krylov.System(*rows[:3], *operator.model.graph.edges[:2], np.array([aims.discount]))
    chances = np.broadcast_to(belief.probabilities, (points, atoms))  # type: ignore[arg-type]
    marks = np.zeros(lattice.shape[operator.ray_axis], bool)
    chain = _Chain(chances, system, rows, krylov.new_space(points, points), np.empty(points, np.int64), marks)
    costs, cases = start[0].copy(), Cases(lattice.points, np.array(belief.atoms, order="C"), True, False)
    decided = value.reshape(points, atoms), cost.reshape(points, atoms), found.next.ravel()
    steps, work = _steps(task, space, np.empty(atoms, GUESS), cases, (found, decided), chain, costs, aims)
    operator.effort.spent[0] += work
    return Stepped(costs[None], found, steps) if steps else None


@inline
def _average(values: Array, chances: Array, costs: Array, improved: Array) -> tuple[float, float]:
    """Fill in T W. Returns the residual, which is infinite if any value is unusual, and the mean |T W|."""
    residual = total = 0.0
    for i in range(len(costs)):
        mean, usual = 0.0, True
        for j in range(values.shape[1]):
            mean += chances[i, j] * values[i, j]
            usual &= abs(values[i, j]) < HOPELESS
        improved[i] = mean
        residual, total = max(residual, abs(mean - costs[i])) if usual else np.inf, total + abs(mean)
    return residual, total / len(costs)


@no_allocation
def _steps(
    task: Task, space: Workspace, guesses: Array, cases: Cases, out: tuple[Results, tuple[Array, Array, Array]],
    chain: _Chain, costs: Array, aims: Aims,
) -> tuple[int, int]:  # fmt: skip
    """Returns the steps taken, or 0 for a failure, and the evaluations spent. `out` has the results in two shapes."""
    found, (values, stage_costs, following) = out
    table, mesh, axis, work, steps = task.table.values, task.mesh, task.plan.axis, 0, 0
    while True:
        for i in range(len(costs)):
            table[i], chain.slots[i] = aims.discount * costs[i], -1
        spent = sweep_cases(task, space, guesses, cases, 0, len(costs), found, None)
        residual, mean = _average(values, chain.chances, costs, table)
        if spent < 0 or residual == np.inf:
            return 0, work
        work, steps, bent = work + spent, steps + 1, False
        mark_concave(mesh, table, axis, chain.marks)
        for k in range(len(chain.marks)):
            bent |= chain.marks[k]
        if residual <= aims.share * mean or bent or steps == _MOST_STEPS:
            return steps, work
        krylov.assemble(mesh, following, stage_costs, chain.chances, chain.slots, space.stencil, chain.rows)
        tolerance = max(aims.below_target * aims.share * mean, aims.below_residual * residual)
        if not krylov.gmres(chain.system, chain.rows.costs, table, chain.space, tolerance, _CYCLES):
            return steps, work
        envelope(mesh, table, axis, chain.slots)
        for i in range(len(costs)):
            costs[i] = table[i]
