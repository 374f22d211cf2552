"""The first solved grid: one on which the initial state has a feasible policy, if it has one at all.

A grid counts a cell as feasible only if all its corners are, so a tight problem can look infeasible
on it. Following the decisions that fall least short shows where knots are missing; if adding them
stops helping, the problem is infeasible.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .... import timing
from ....arrays import TINY, Array
from ....errors import InfeasibleError, SocfwError, UnsupportedError
from ....model.model import RECOURSE
from ....progress import status
from ....search.box import UnboundedStageError
from ....search.effort import EVALUATIONS_PER_SECOND
from ....search.intervals import domains
from ....search.lattice import Lattice
from ....search.table import BIG_M, INFEASIBLE, LEAST_SHORTFALL
from ...exact import exact_solution
from .. import iteration
from ..bellman import BellmanOperator
from ..conflict import explain_conflict
from ..memory.operator import HARDLY_REACHED
from .bends import measure_cells
from .knots import graded, merged, subdivided
from .solved import SolvedGrid

_MOST_ROUNDS = 10
_PROGRESS = 0.6  # a violation that two refinements leave above this share of itself is real
_PATHS, _LONGEST_PATH = 24, 2000
_WIDENINGS, _WIDER = 3, 100  # how often a span may be widened, and by what factor
_NEAR = 1e-14  # of a state: a tight path needs its own states as knots, however near another


class Shortfall(NamedTuple):
    """The largest violation on the paths that fall least short, the states on them, and what to say of it."""

    violation: float
    states: Array
    message: str
    stage: tuple[Any, ...] | None  # the first that has no decision, as an error holds it


def solve_grid(
    operator: BellmanOperator, settings: iteration.Settings, previous: SolvedGrid | None = None
) -> SolvedGrid:
    """The fixed point on the operator's grid, starting from a `previous` one."""
    start, spent, began = None, operator.effort.spent[0], timing.now()
    if previous is not None and operator.model.graph.cyclic and previous.feasible:
        start = iteration.carried_over(previous.lattice, previous.found.costs, operator)
    found = iteration.fixed_point(operator, settings, start)
    turnover = previous.solution.turnover if previous else None
    grid = SolvedGrid(operator, found, operator.effort.spent[0] - spent, timing.now() - began, turnover)
    if found.costs.max() >= INFEASIBLE and not operator.effort.holds_noise:
        # One infeasible node of a process's chain spreads to all that can reach it, however seldom they do.
        share = operator.held_share()
        if share and (share < HARDLY_REACHED or not grid.feasible):
            return solve_grid(operator.on(operator.lattice, replace(operator.effort, holds_noise=True)), settings)
    return grid


def first_grid(
    operator: BellmanOperator, settings: iteration.Settings, budget: Callable[[], float], open_ended: Array
) -> SolvedGrid:
    try:
        return feasible_grid(_wide_enough(operator, settings, open_ended), settings, budget)
    except (InfeasibleError, UnboundedStageError, UnsupportedError, timing.OutOfTime):
        raise
    except SocfwError as error:
        # NaN at a state, perhaps, that is far from any policy's path. If it is not, the error stands.
        states = (1 << operator.model.states.size) - 1
        if operator.programs or not any(domains(stage, states) for stage in operator.model.stages):
            raise
        careful = operator.on(operator.lattice, replace(operator.effort, avoid_undefined=True))
        grid = _wide_enough(careful, settings, open_ended)
        if not grid.feasible or any(cells["boundary"].any() for cells in grid.cells):
            raise error from None
        return grid


def _wide_enough(operator: BellmanOperator, settings: iteration.Settings, open_ended: Array) -> SolvedGrid:
    """Beyond too narrow a span the table's last slope goes on for ever, and a control may follow it."""
    states = operator.model.states
    for _ in range(_WIDENINGS if open_ended.any() else 0):
        try:
            return solve_grid(operator, settings)
        except UnboundedStageError:
            axes = list(operator.lattice.axes)
            for k in np.flatnonzero(open_ended & ~states.integer):
                reach = _WIDER * (axes[k][-1] - axes[k][0])
                ends = np.clip([axes[k][0] - reach, axes[k][-1] + reach], states.lower[k], states.upper[k])
                meshes = [graded(axes[k][side], ends[side], 1 / _WIDER, 3.0) for side in (0, -1)]
                axes[k] = np.unique(np.concatenate([axes[k], ends, *meshes]))
            operator = operator.on(Lattice(axes))
    return solve_grid(operator, settings)


def feasible_grid(grid: SolvedGrid, settings: iteration.Settings, budget: Callable[[], float]) -> SolvedGrid:
    """`grid` if the initial state is feasible on it, or else a finer one on which it is."""
    if grid.feasible:
        return grid
    budget = cache(budget)
    exact = exact_solution(grid.model, grid.operator.beliefs)  # raises if it proves infeasibility
    violations: list[float] = []
    for _ in range(_MOST_ROUNDS):
        status(f"Grid: looking for a feasible policy on {grid.lattice.size:,} points")
        found = _least_short(grid)
        violations.append(found.violation)
        if exact is None and len(violations) > 2 and min(violations[-2:]) > _PROGRESS * violations[-3] > 0:
            raise InfeasibleError(found.message).about(found.stage)
        if grid.operator.effort.spent[0] + 2 * grid.work > budget() * EVALUATIONS_PER_SECOND:
            break
        grid = solve_grid(grid.operator.on(_around(grid, found.states)), settings)
        if grid.feasible:
            return grid
    raise SocfwError(
        "Grid found no feasible policy, but could not show that there is none: the feasible states may be too thin "
        f"for a grid. Try socfw.SDDP or socfw.ExtensiveForm. {found.message}"
    )


def _least_short(grid: SolvedGrid) -> Shortfall:
    operator, model, size = grid.operator, grid.model, grid.model.states.size
    waiting = {node: model.states.initial[None] for node in model.graph.starts}
    seen, worst, stage, nothing = [], 0.0, None, np.zeros(grid.lattice.size)
    for _ in range(min(_LONGEST_PATH, int(20 * model.duration)) if model.graph.cyclic else model.graph.size):
        following: dict[int, list[Array]] = {}
        for node, states in waiting.items():
            seen.append(states)
            atoms, search = operator.beliefs[node].atoms, operator.searches[node]
            alone = operator.decide(search.tabulate(grid.lattice, nothing), node, states).value
            if (blocked := np.flatnonzero(alone >= INFEASIBLE)).size:
                row, atom = divmod(int(blocked[0]), len(atoms))
                stage = stage or (model, node, states[row], atoms[atom])
                worst = max(worst, min(alone[blocked].max() / BIG_M, 1 / LEAST_SHORTFALL))
            found = operator.decide(grid.solution.policy.table(node), node, states)
            cases = np.flatnonzero((found.value >= INFEASIBLE) & (alone < INFEASIBLE))
            cases = cases[np.argsort(-found.value[cases], kind="stable")]
            cases = cases[np.sort(np.unique(found.next[cases], axis=0, return_index=True)[1])[:_PATHS]]
            if not len(cases):
                continue
            for child in model.graph.successors[node]:
                following.setdefault(child, []).append(found.next[cases].clip(model.states.lower, model.states.upper))
        waiting = {node: np.vstack(parts)[:_PATHS] for node, parts in following.items()}
        if not waiting or (worst and model.graph.cyclic):
            break
    message = explain_conflict(*stage) if stage else ""
    if message and len(seen) > 1:
        message += " No earlier decisions from the initial state can avoid every such state."
    return Shortfall(worst, np.vstack(seen).reshape(-1, size), f"{message} {RECOURSE}".strip(), stage)


def _around(grid: SolvedGrid, states: Array) -> Lattice:
    """The states as knots, finer cells around them, and a knot wherever the shortfall dips between two."""
    lattice, costs, axes = grid.lattice, grid.found.costs, []
    single = lattice.size == max(lattice.shape)
    states = states if single else states[np.unique(np.linspace(0, len(states) - 1, 40).astype(int))]
    shortfalls = np.where(costs >= INFEASIBLE, costs / BIG_M, 0.0)
    mass = np.tile(lattice.spread(states, np.ones(len(states))), (len(costs), 1))
    for k, (knots, integer) in enumerate(zip(lattice.axes, grid.model.states.integer)):
        finest = 1.0 if integer else TINY
        per_node = [measure_cells(lattice, row, mass[0], k, finest) for row in shortfalls]
        dips = np.concatenate([cells["kink_at"][cells["kink"] > 0] for cells in per_node])[: 400 if single else 20]
        parts = np.where(per_node[0]["visits"] > 0, 4 if single and len(states) < 500 else 2, 1)
        exact = merged(knots, np.concatenate([states[:, k], dips]), finest, _NEAR)
        axes.append(merged(exact, subdivided(knots, parts), finest))
    return Lattice(axes)
