"""Policy iteration in one kernel, for small convex grids. In Python, calls between kernels take most of its time.

Algorithm: for each belief in turn, as `iteration._newton` while the costs stay convex. Decide, evaluate, take the
convex envelope, and repeat.

Invariant: it leaves convex costs W with their T W, and its caller judges those. Nothing passes between two beliefs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...jit import inline, no_allocation
from ...search.box import FEWEST_FOR_THREADS, BoxSearch
from ...search.decision import Task, Workspace
from ...search.lattice import Lattice, Mesh, envelope, mark_concave
from ...search.sweep import Cases, Results, new_guesses, sweep_cases
from ...search.table import INFEASIBLE, NO_PIECES, ONE_PIECE, SLACK, Table
from . import krylov
from .bellman import BellmanOperator

_MOST_STEPS = 12


class Aims(NamedTuple):
    """Stop at a residual of `share` of the mean |W|. Evaluate to these shares of that, and of the residual."""

    share: float
    below_target: float
    below_residual: float


class Room(NamedTuple):
    """A kernel's memory for deciding at some states under some atoms, and for the equation of those decisions.

    `values`, `costs` and `following` are `found` in other shapes. `nest` is as for `sweep_cases`.
    """

    task: Task
    space: Workspace
    guesses: Array
    nest: bool | None
    cases: Cases
    found: Results
    values: Array
    costs: Array
    following: Array
    system: krylov.System
    rows: krylov.Rows
    solving: krylov.Space
    slots: Array
    marks: Array


class Stepped(NamedTuple):
    """A row for each belief. `steps` is 0 where it met anything unusual, such as a state with no feasible decision.

    `settled` says that the residual met its aim and that `improved`, which is T W, is convex.
    """

    costs: Array
    improved: Array
    steps: Array
    settled: Array


def takes(operator: BellmanOperator) -> bool:
    """One node, traced, with fixed probabilities, and within bounds."""
    model, search = operator.model, operator.searches[0]
    if type(operator) is not BellmanOperator or not isinstance(search, BoxSearch) or model.graph.size > 1:
        return False
    plain = operator.beliefs[0].probabilities is not None and not model.endless and not model.states.integer.any()
    covered = operator.lattice.covers(model.states.lower, model.states.upper)
    return plain and covered and operator.ray_axis >= 0 and search.bounded


def suits(operator: BellmanOperator) -> bool:
    """For a single solve: one control, and too small for a second thread to pay."""
    small = operator.lattice.size * len(operator.beliefs[0].atoms) < FEWEST_FOR_THREADS
    return small and operator.model.controls.size == 1 and takes(operator)


def new_room(operator: BellmanOperator, search: BoxSearch, lattice: Lattice, atoms: int) -> Room:
    """For decisions at the points of `lattice`, against a convex table on the operator's own."""
    points, size, depth, model = lattice.size, len(lattice.shape), len(search.levels), operator.model
    table = Table(np.empty(operator.lattice.size), ONE_PIECE, True, NO_PIECES, NO_PIECES, NO_PIECES, SLACK)
    value, cost = np.empty((2, points * atoms))
    found = Results(value, cost, np.empty((points * atoms, depth)), np.empty((points * atoms, size)))
    entries = points * min(points, atoms * 2**size)
    rows = krylov.Rows(
        np.zeros(points + 1, np.int64), np.empty(entries, np.uint32), np.empty(entries), np.empty(points)
    )
    system = krylov.System(*rows[:3], *model.graph.edges[:2], model.discount * model.graph.edges[2])
    task, space = search.prepared(operator.lattice, table, operator.effort)
    return Room(
        task=task,
        space=space,
        guesses=new_guesses(atoms),
        nest=True if depth > 1 else None,
        cases=Cases(lattice.points, np.empty((atoms, model.noises.size)), True, False),
        found=found,
        values=value.reshape(points, atoms),
        costs=cost.reshape(points, atoms),
        following=found.next.ravel(),
        system=system,
        rows=rows,
        solving=krylov.new_space(points, points),
        slots=np.empty(points, np.int64),
        marks=np.zeros(operator.lattice.shape[operator.ray_axis], bool),
    )


def newton_steps(
    operator: BellmanOperator, beliefs: Sequence[Belief], starts: Array, aims: Aims
) -> tuple[Stepped, Results]:
    """From convex costs, for beliefs with equally many atoms in place of the operator's. Also the last's decisions."""
    atoms, count = np.array([belief.atoms for belief in beliefs]), len(beliefs)
    room = new_room(operator, operator.searches[0].for_values, operator.lattice, atoms.shape[1])
    chances = np.array([belief.probabilities for belief in beliefs])[:, None]
    out = Stepped(starts.copy(), np.empty(starts.shape), np.zeros(count, np.int64), np.zeros(count, bool))
    operator.effort.spent[0] += _steps(room, atoms, np.broadcast_to(chances, (count, *room.values.shape)), aims, out)
    return out, room.found


@inline
def decide(room: Room, costs: Array, atoms: Array) -> int:
    """Fill in `found`, where `costs` follow. Returns the evaluations spent, or -1 if any value is unusual."""
    table, discount, values = room.task.table.values, room.system.edge_weights[0], room.found.value
    for i in range(len(costs)):
        table[i] = discount * costs[i]
    for j in range(len(atoms)):
        for k in range(atoms.shape[1]):
            room.cases.noises[j, k] = atoms[j, k]
    begin, end = np.int64(0), len(room.values)  # for a literal 0, Numba would compile the sweep a second time
    spent = sweep_cases(room.task, room.space, room.guesses, room.cases, begin, end, room.found, room.nest)
    usual = True
    for case in range(len(values)):
        usual &= abs(values[case]) < INFEASIBLE
    return spent if usual else -1


@inline
def evaluate(room: Room, mesh: Mesh, chances: Array, costs: Array, tolerance: float) -> bool:
    """Improve `costs`, on `mesh`, to those of keeping the last decisions for ever. False if that failed."""
    for i in range(len(costs)):
        room.slots[i] = -1
    krylov.assemble(mesh, room.following, room.costs, chances, room.slots, room.space.stencil, room.rows)
    return krylov.gmres(room.system, room.rows.costs, costs, room.solving, tolerance, krylov.FEW_CYCLES)


@inline
def _average(values: Array, chances: Array, costs: Array, improved: Array) -> tuple[float, float]:
    """Fill in T W. Returns the residual and the mean |T W|."""
    residual = total = 0.0
    for i in range(len(costs)):
        mean = 0.0
        for j in range(values.shape[1]):
            mean += chances[i, j] * values[i, j]
        improved[i] = mean
        residual, total = max(residual, abs(mean - costs[i])), total + abs(mean)
    return residual, total / len(costs)


@inline
def _bent(room: Room, costs: Array) -> bool:
    mark_concave(room.task.mesh, costs, room.task.plan.axis, room.marks)
    bent = False
    for k in range(len(room.marks)):
        bent, room.marks[k] = bent | room.marks[k], False
    return bent


@no_allocation
def _steps(room: Room, atoms: Array, chances: Array, aims: Aims, out: Stepped) -> int:
    """Returns the evaluations spent."""
    mesh, trial, work = room.task.mesh, room.task.table.values, 0
    for row in range(len(atoms)):
        costs, improved = out.costs[row], out.improved[row]
        for step in range(1, _MOST_STEPS + 1):
            spent = decide(room, costs, atoms[row])
            if spent < 0:
                out.steps[row] = 0
                break
            residual, mean = _average(room.values, chances[row], costs, improved)
            work, bent = work + spent, _bent(room, improved)
            out.steps[row], out.settled[row] = step, residual <= aims.share * mean and not bent
            if out.settled[row] or bent or step == _MOST_STEPS:
                break
            for i in range(len(costs)):
                trial[i] = improved[i]
            tolerance = max(aims.below_target * aims.share * mean, aims.below_residual * residual)
            if not evaluate(room, mesh, chances[row], trial, tolerance):
                break
            envelope(mesh, trial, room.task.plan.axis, room.slots)
            for i in range(len(costs)):
                costs[i] = trial[i]
    return work
