"""The Bellman operator's fixed point on one grid.

`fixed_point` takes backward induction where the horizon has no cycle, and otherwise policy iteration or value
iteration. Each of them calls `BellmanOperator.backup` once at each node in a sweep. On a small convex grid with
named points, `compiled_newton.py` first takes the same steps inside one kernel, and often finishes there.
"""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ...arrays import Array
from ...progress import status
from ...search.lattice import Lattice
from ...search.sweep import FEWEST_GUESSED, UNGUESSED
from ...search.table import INFEASIBLE, split_infeasible
from .bellman import Backup, BellmanOperator
from .compiled_newton import Aims, newton_steps, suits
from .stages import cases_at_a_point

_PATIENCE = 5  # iterations without progress before the shortcuts are dropped
_PROGRESS = 0.9  # of the least residual so far
_REPEATED = 1e-6  # a residual that moves by less than this share of itself is stuck
_EARLY = 3  # iterations whose decisions may be poor enough to run off the grid
_POLISH = 6  # the most steps of value iteration after convergence
# A policy's equation is solved well below the target, or early on below the residual, so that no step is wasted.
_BELOW_TARGET, _BELOW_RESIDUAL = 1e-3, 1e-5
_COARSEN_ABOVE = 8000  # states times atoms
_CASES_IN_A_CALL = 1000  # each further node costs a coarse grid as much as this many, however few its points
_ROUNDING = 1e-12  # of |W|: no residual can be expected below it
# Where the mean |W| is this many times that at the initial state, each point is held to its own size.
WIDE = 1e3
RAGGED_FROM = 1000  # knots: on fewer, the kinks of a coarse start wear off before the values settle


class FixedPoint(NamedTuple):
    """`costs` is T W for the last iterate W, and `residual` is max |T W - W|. `backups` made it, if kept.

    Where W spans many orders of magnitude, `local_residual` is the residual on the initial state's scale.
    """

    costs: Array
    residual: float
    iterations: int
    converged: bool
    extrapolations: int
    backups: list[Backup] | None = None
    local_residual: float = np.inf


class Settings(NamedTuple):
    """`compiled` allows one more kernel, which pays where a grid is solved many times but delays a first answer."""

    algorithm: str
    tolerance: float
    max_iterations: int | None
    compiled: bool = False


ITERATION_LIMITS = {"policy_iteration": 200, "value_iteration": 1_000_000}


def fixed_point(operator: BellmanOperator, settings: Settings, start: Array | None = None) -> FixedPoint:
    if order := operator.order:
        return backward_induction(operator, order)
    limit = settings.max_iterations or ITERATION_LIMITS[settings.algorithm]
    if settings.algorithm == "value_iteration":
        return value_iteration(operator, settings.tolerance, limit, start)
    return policy_iteration(
        operator, settings.tolerance, limit, start, settings.compiled and not settings.max_iterations
    )


def backward_induction(operator: BellmanOperator, order: list[int]) -> FixedPoint:
    costs, beyond = np.zeros((len(order), operator.lattice.size)), 0
    for node in order:
        status(f"Grid: {operator.lattice.size:,} points, node {node}")
        costs[node], count = operator.backup_values(costs, node)
        beyond += count
    return FixedPoint(costs, 0.0, 1, True, beyond)


class _Latest(dict[int, Array]):
    """The rows of W that are still to be read, standing in for the whole array."""

    shape: tuple[int, int]

    def __getitem__(self, rows: Any) -> Array:
        return np.array([self[row] for row in rows]) if isinstance(rows, list) else super().__getitem__(rows)


def induction_keeping(operator: BellmanOperator, kept: Lattice) -> FixedPoint:
    """Backward induction that stores W only on `kept`, whose knots are some of the operator's."""
    order, lattice, latest = operator.order or [], operator.lattice, _Latest()
    picks = np.ix_(*(axis.searchsorted(some) for axis, some in zip(lattice.axes, kept.axes)))
    last_reader = {child: node for node in order for child in operator.model.graph.successors[node]}
    costs, beyond, latest.shape = np.empty((len(order), kept.size)), 0, (len(order), lattice.size)
    for node in order:
        status(f"Grid: {lattice.size:,} points, node {node}")
        latest[node], count = operator.backup_values(cast(Array, latest), node)
        costs[node], beyond = latest[node].reshape(lattice.shape)[picks].ravel(), beyond + count
        for child in operator.model.graph.successors[node]:
            if last_reader[child] == node:
                del latest[child]
    return FixedPoint(costs, 0.0, 1, True, beyond)


def carried_over(old: Lattice, costs: Array, operator: BellmanOperator) -> Array:
    """A start on the operator's lattice. No point begins as infeasible, since a finer grid may find a way."""
    points, axis = operator.lattice.points, max(operator.ray_axis, 0)
    # Straight chords would leave a kink at each old knot, which takes further iterations to wear off.
    read = old.interpolate_curved if len(old.shape) == 1 and old.size > 2 else old.interpolate
    return np.array([read(split_infeasible(old, row, axis)[0].values, points) for row in costs])


def aims_at(operator: BellmanOperator, tolerance: float) -> Aims:
    return Aims(tolerance / operator.model.duration, _BELOW_TARGET, _BELOW_RESIDUAL)


def around_start(operator: BellmanOperator) -> list[int]:
    """The points nearest the initial state."""
    points = [0]
    for axis, x in zip(operator.lattice.axes, operator.model.states.initial):
        cell = int(axis.searchsorted(x))
        points = [p * len(axis) + k for p in points for k in range(max(cell - 1, 0), min(cell + 2, len(axis)))]
    return points


class _Iterate:
    """W in `costs` and, after `improve`, T W in `improved` with how far apart the two are.

    With `in_turn`, each node reads the new values of those after it, as in Gauss-Seidel. That is a contraction
    too, so its residual bounds the error in the same way, and it looks a whole cycle ahead in one step.
    """

    def __init__(
        self, operator: BellmanOperator, costs: Array, tolerance: float, limit: int, in_turn: bool = True
    ) -> None:
        self.in_turn = in_turn
        self.operator, self.costs, self.tolerance, self.limit = operator, costs, tolerance, limit
        self.backups: list[Backup] = []
        self.count, self.stalled, self.least = 0, 0, np.inf
        self.infeasible: Array | None = None
        self.scales: Array | None = None

    def improve(self, local: bool, from_last_decisions: bool = True) -> None:
        incumbents = [backup.controls if from_last_decisions else None for backup in self.backups]
        self._sweep(local, incumbents or [None] * len(self.costs))
        self.count += 1
        status(f"Grid: {self.operator.lattice.size:,} points, iteration {self.count}")
        if self.improved.max() >= INFEASIBLE:
            self._spread_infeasibility(local)
        self._measure()

    def step_in_kernel(self) -> bool:
        """Many local steps at once, from convex costs. False if the kernel does not take them."""
        operator = self.operator
        if not suits(operator):
            return False
        stepped, found = newton_steps(operator, operator.beliefs, self.costs, aims_at(operator, self.tolerance))
        if not stepped.steps[0]:
            return False
        self.costs, self.count = stepped.costs, self.count + int(stepped.steps[0])
        self.backups = [operator.weighed(0, operator.lattice.points, found)]
        self.improved = self.backups[0].values[None]
        self._measure()
        return True

    def _measure(self) -> None:
        change, sizes = np.abs(self.improved - self.costs), np.abs(self.improved)
        if self.infeasible is not None:
            change[self.infeasible] = sizes[self.infeasible] = 0.0
        mean = sizes.sum() / max(1, sizes.size - (0 if self.infeasible is None else self.infeasible.sum()))
        share = self.tolerance / self.operator.model.duration
        self.residual = self.distance = float(change.max())
        self.target = max(share * mean, _ROUNDING * sizes.max())
        self.roughly_settled, self.scales = self.residual <= self.target, None
        if mean > WIDE * (usual := float(sizes[:, self._around_start].max())) > 0:
            self.scales = np.maximum(sizes.max(axis=0), usual)
            self.distance, self.target = float((change / self.scales).max()), max(share, _ROUNDING)
        progress = self.distance < _PROGRESS * self.least
        self.least, self.stalled = (self.distance, 0) if progress else (self.least, self.stalled + 1)

    def _sweep(self, local: bool, incumbents: list[Array | None]) -> None:
        self.backups = []  # before the next ones are made: they are most of the memory
        self.improved = self.costs.copy()
        for node in range(len(incumbents) - 1, -1, -1):
            self.backups.append(
                self.operator.backup(self.improved if self.in_turn else self.costs, node, local, incumbents[node])
            )
            self.improved[node] = self.backups[-1].values
        self.backups.reverse()

    def _spread_infeasibility(self, local: bool) -> None:
        """A point that can only lead to infeasible ones is infeasible too. Repeat until no more are found."""
        while ((self.improved >= INFEASIBLE) & (self.costs < INFEASIBLE)).any():
            self.costs = np.where(self.improved >= INFEASIBLE, self.improved, self.costs)
            self._sweep(local, [None] * len(self.costs))
        self.infeasible = self.costs >= INFEASIBLE
        self.improved = np.where(self.infeasible, np.maximum(self.improved, self.costs), self.improved)

    @cached_property
    def _around_start(self) -> list[int]:
        return around_start(self.operator)

    @property
    def settled(self) -> bool:
        # Small values beside far larger ones may carry more rounding than their own size allows.
        return self.distance <= self.target or (self.roughly_settled and self.stalled >= 2 * _PATIENCE)

    @property
    def exhausted(self) -> bool:
        return self.count >= self.limit or self.residual > INFEASIBLE

    def evaluate(self, *, against_best_reply: bool) -> None:
        """W <- the cost of keeping the last decisions: under the last probabilities, or their best reply."""
        operator, backups, costs = self.operator, self.backups, self.improved
        tolerance = max(_BELOW_TARGET * self.target, _BELOW_RESIDUAL * self.distance)
        if against_best_reply or self.count <= _EARLY:
            backups = [operator.kept_inside(self.costs, node, backup) for node, backup in enumerate(backups)]
        feasible = np.ones(costs.shape, dtype=bool) if self.infeasible is None else ~self.infeasible
        ambiguous = any(belief.ambiguous for belief in operator.beliefs)
        costs = costs * feasible
        for _ in range(100):
            solved = operator.cost_of(backups, costs, tolerance, self.scales)
            costs = costs if solved is None else solved
            if solved is None or not (against_best_reply and ambiguous):
                break
            backups = [operator.reweighed(node, backup, costs, feasible[node]) for node, backup in enumerate(backups)]
            moved = np.abs([backup.values for backup in backups] - costs)
            if (moved if self.scales is None else moved / self.scales).max() <= 100 * tolerance:
                break
        self.costs = np.where(feasible, costs, self.improved)

    def result(self, converged: bool) -> FixedPoint:
        beyond = sum(self.operator.extrapolations(node, backup) for node, backup in enumerate(self.backups))
        local = self.residual if self.scales is None else self.distance * float(self.scales.min())
        return FixedPoint(self.improved, self.residual, self.count, converged, beyond, self.backups, local)


def value_iteration(operator: BellmanOperator, tolerance: float, limit: int, start: Array | None = None) -> FixedPoint:
    """W <- T W, from zero by default."""
    zero = np.zeros((operator.rows, operator.lattice.size))
    run = _Iterate(operator, zero if start is None else start, tolerance, limit, in_turn=False)
    run.improve(local=False)
    while not (run.settled or run.exhausted):
        run.costs = run.improved
        run.improve(local=False)
    return run.result(run.settled)


def policy_iteration(
    operator: BellmanOperator, tolerance: float, limit: int, start: Array | None = None, compiled: bool = False
) -> FixedPoint:
    """Newton steps, by default from a coarser grid's answer, with shortcuts that cannot change where it stops.

    First searches are local, then global unless local ones were exact. Decisions and worst cases are
    updated together, which is fast but can cycle: if the residual stalls, Hoffman-Karp takes over.
    """
    start = _coarse_start(operator, tolerance, limit, compiled) if start is None else start
    run = _Iterate(operator, start, tolerance, limit)
    _newton(run, local=True, compiled=compiled)
    local = run.settled and operator.local_is_exact(run.costs)
    if run.settled and not local:
        if run.exhausted:
            return run.result(False)
        _newton(run, local=False)
    _hoffman_karp(run)
    _polish(run, local)
    return run.result(run.settled)


def _newton(run: _Iterate, *, local: bool, compiled: bool = False) -> None:
    """Improve and evaluate in turn, until the residual is small or stalls.

    While the operator turns convex costs into convex ones, each policy's cost is replaced by its convex
    envelope, which is nearer the answer and makes a local search exact. Otherwise searches start from
    the last decisions.
    """
    operator, run.least = run.operator, np.inf
    convex = local and operator.convex(run.costs)
    if not (compiled and convex and run.step_in_kernel()):
        run.improve(local)
    while not (run.settled or run.exhausted or run.stalled >= _PATIENCE):
        convex = convex and operator.convex(run.improved)
        run.evaluate(against_best_reply=False)
        if convex:
            run.costs = operator.lattice.convexified(run.costs, operator.ray_axis)
        run.improve(local, from_last_decisions=not convex)


def _hoffman_karp(run: _Iterate) -> None:
    """Global searches, each policy judged against its own worst case. This converges, or rounding stops it."""
    repeats = 0
    while not (run.settled or run.exhausted) and repeats < 2 * _PATIENCE:
        before = run.distance
        run.evaluate(against_best_reply=True)
        run.improve(local=False)
        repeats = repeats + 1 if abs(run.distance - before) <= _REPEATED * before else 0


def _polish(run: _Iterate, local: bool) -> None:
    """On a very fine grid, values settle before the kinks of the coarse start have worn off."""
    for _ in range(_POLISH):
        if not run.settled or run.exhausted or not _ragged(run):
            return
        run.costs = run.improved
        run.improve(local, from_last_decisions=not local)
        _hoffman_karp(run)


def _ragged(run: _Iterate) -> bool:
    """Whether the last step moved a slope by enough to shift a decision by a cell."""
    lattice, axis = run.operator.lattice, run.operator.ray_axis
    if axis < 0 or lattice.shape[axis] < RAGGED_FROM or run.infeasible is not None:
        return False
    before, after = (costs.reshape(-1, *lattice.shape) for costs in (run.costs, run.improved))
    moved = np.abs(np.diff(after - before, axis=axis + 1)).max()
    return moved > np.abs(np.diff(after, 2, axis=axis + 1)).mean() + 0.1 * _ROUNDING * np.abs(after).max()


def _coarse_start(operator: BellmanOperator, tolerance: float, limit: int, compiled: bool) -> Array:
    """W from a coarser grid, if this one is large and that one settles. Otherwise zero."""
    lattice, model = operator.lattice, operator.model
    each = sum(cases_at_a_point(model, operator.beliefs))
    each *= UNGUESSED if max(len(belief.atoms) for belief in operator.beliefs) < FEWEST_GUESSED else 1
    cases = lattice.size * each - _CASES_IN_A_CALL * (model.graph.size - 1)
    if cases > _COARSEN_ABOVE and lattice.size > 100:
        coarse = operator.on(lattice.thinned({1: 8, 2: 4}.get(len(lattice.shape), 3), model.states.integer))
        if coarse.lattice.size <= lattice.size / 2:
            start = _coarse_start(coarse, 10 * tolerance, limit, compiled)
            run = _Iterate(coarse, start, 10 * tolerance, min(limit, 30))
            _newton(run, local=True, compiled=compiled)
            _hoffman_karp(run)
            if run.settled:
                return carried_over(coarse.lattice, run.improved, operator)
    return np.zeros((operator.rows, lattice.size))
