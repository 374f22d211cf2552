"""Refines a grid whose last axes are a chain: the states on a small chain first, then each factor on its own.

The errors of separate axes add up, so a factor is tried with the others at their coarsest, and all are fine in one
solve only. The chain's error is the sum of:

- for each factor, how far the objective moved between its last two numbers of knots;
- how far it moves when the knots reach further into the tails;
- how far the solve with every factor fine is from the sum of their separate moves;
- what the tables miss of a stage's cost under the process's own outcomes, which needs no second chain.

Where the tree is small, the distance from its exact optimum replaces them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ....arrays import TINY, Array
from ....errors import SocfwError, collect_warnings
from ....noise.joined.memory import MemoryModel
from ....progress import status
from ....search.effort import EVALUATIONS_PER_SECOND
from ....search.lattice import Lattice
from ....search.table import HOPELESS
from ...base import Solution
from ...exact import exact_solution
from ...particles import resample
from .. import iteration
from ..axes import most_points
from ..bellman import BellmanOperator
from ..memory.chain import left_over, reachable
from ..memory.operator import MemoryOperator
from ..reach import Spacing, memory_spacing
from ..stages import cases_at_a_point
from .level import Level
from .loop import Checked, Refiner
from .refinement import merged, subdivided
from .rescue import first_level, solve_level

_FIRST_KNOTS = {1: 21, 2: 9}  # on each axis of the first chain, by their number; else 5
_MOST_KNOTS = 3000
_STATES_SHARE = 0.5  # of the accuracy
_TAILS_SHARE = 0.05  # of the accuracy: tails that are worth less stay out
_MOST_WIDENINGS = 6
_FURTHER = 0.5  # in the spacing's steps: the first widening goes about 1.6 times as far, and each next one twice that
_INTERPLAY = 0.5  # of the move that the separate factors did not foretell: the part of it that may be still to come
_RECHECKED = 1.0  # seconds of work: a last solve that is quicker has its states checked again, on its own chain
_PROBED_NODES, _PROBED_STATES = 12, 3
_REACHABLE = 200  # knots that may be spent on making the chain exact


def first_chain(model: MemoryModel, lattice: Lattice) -> Lattice:
    """The lattice, with few knots on the memory's axes."""
    axes, count = list(lattice.axes), _FIRST_KNOTS.get(model.states.size - model.held, 5)
    for k in np.flatnonzero(~model.process.layout.integer).tolist():
        span = axes[model.held + k][[0, -1]]
        axes[model.held + k] = memory_spacing(model, k, span).knots(span, count)
    return Lattice(axes)


@dataclass
class _Factor:
    """One entry of the memory with its lags. `level` is solved with its present knots, and the others' first."""

    axes: list[int]
    spacing: Spacing
    extra: Array
    count: int
    level: Level
    moves: list[float] = field(default_factory=list)

    @property
    def knots(self) -> Array:
        return self.level.lattice.axes[self.axes[0]]


def _with_knots(lattice: Lattice, *changes: tuple[Sequence[int], Array]) -> Lattice:
    knots = {k: axis for axes, axis in changes for k in axes}
    return Lattice([knots.get(k, axis) for k, axis in enumerate(lattice.axes)])


def _move(one: Level, other: Level) -> float:
    sound = all(level.feasible and level.found.converged for level in (one, other))
    return abs(one.solution.objective - other.solution.objective) if sound else np.inf


class ChainRefiner:
    """As `Refiner`, for a `MemoryOperator`."""

    def __init__(self, settings: iteration.Settings, budget: float, open_ended: Array) -> None:
        self.settings, self.budget, self.open_ended = settings, budget, open_ended

    def _states(self) -> Refiner:
        return Refiner(self.settings, self.budget, self.open_ended, _STATES_SHARE)

    def solve(self, operator: BellmanOperator, refining_budget: Callable[[], float]) -> Checked:
        assert isinstance(operator, MemoryOperator)
        model, budget = operator.model, cache(refining_budget)
        first = first_level(operator, self.settings, budget, self.open_ended)
        if not first.found.converged:
            return Checked(first, np.inf)
        exact, tree = exact_solution(model, operator.beliefs), reachable(model, operator.beliefs, _REACHABLE)
        coarse, of_states, _ = self._states().refined(first, budget, None)
        where = _usual_states(coarse)
        base, of_tails = self._with_tails(coarse, self.open_ended)
        factors = []
        for axes in _groups(operator):
            knots, own = base.lattice.axes[axes[0]], [k - model.held for k in axes]
            # Knots that feasibility needed stay; and where the process has few memories, all of them are nodes.
            needed = np.setdiff1d(first.lattice.axes[axes[0]], operator.lattice.axes[axes[0]])
            spacing = memory_spacing(model, own[0], first.lattice.axes[axes[0]][[0, -1]])
            steps = np.ptp(spacing.steps(knots)) / np.ptp(spacing.steps(first.lattice.axes[axes[0]]))
            count = round(steps * (len(operator.lattice.axes[axes[0]]) - 1)) + 1
            factors.append(_Factor(axes, spacing, np.r_[needed, tree[:, own].ravel()], count, base))
        best, aim = Checked(base, np.inf), np.inf
        while True:
            grown = self._climb(factors, base, of_states + of_tails, aim, budget)
            level = self._together(factors, base)
            if not (level.feasible and level.found.converged):
                return best
            of_knots = sum(self._error(factor) for factor in factors)
            foretold = sum(factor.level.solution.objective - base.solution.objective for factor in factors)
            interplay = _INTERPLAY * abs(level.solution.objective - base.solution.objective - foretold)
            of_chain = of_knots + of_tails + interplay + missed(level, where)
            found = _against(Checked(level, of_states + of_chain), exact)
            if not (exact and level.solution.accepts(found.error)) and level.work < _RECHECKED * EVALUATIONS_PER_SECOND:
                if exact or level.solution.accepts(of_chain / (1 - _STATES_SHARE)) or level.solution.accepts(found.error):
                    finer, error, _ = self._states().refined(level, budget, None)
                    found = _against(Checked(finer, error + of_chain), exact)
            best = found if found.error <= 2 * best.error else best
            if found.level.solution.accepts(found.error) or not grown:
                return best
            aim = of_knots / 2

    def _error(self, factor: _Factor) -> float:
        """What is left after its last move, if the moves shrink as the tables' order says; with a margin."""
        operator = factor.level.operator
        assert isinstance(operator, MemoryOperator)
        shrinks = _growth(operator) ** (2 if all(stage.matched for stage in operator.chain) else 1)
        return left_over(factor.moves, shrinks)

    def _climb(self, factors: list[_Factor], base: Level, spent: float, aim: float, budget: Callable[[], float]) -> bool:
        """Give the worst factor more knots, until their errors fit. False if none could have more."""
        grown, model = False, base.model
        while factors:
            errors = [self._error(factor) for factor in factors]
            size = max(base.solution.size(spent), *(abs(f.level.solution.objective) for f in factors if f.level.feasible), 0)
            room = model.accuracy * size - min(spent, (_STATES_SHARE + _TAILS_SHARE) * model.accuracy * size)
            if sum(errors) <= min(room, aim) and (grown or aim == np.inf):
                break
            factor = factors[int(np.argmax(errors))] if any(errors) else min(factors, key=lambda f: f.count)
            count = 2 * round(_growth(base.operator) * (factor.count - 1) / 2) + 1
            knots = merged(factor.spacing.knots(factor.knots[[0, -1]], count), factor.extra, _finest(factor.knots))
            whole = _with_knots(base.lattice, *((f.axes, knots if f is factor else f.knots) for f in factors))
            if count > _MOST_KNOTS or not self._affordable(factor.level, whole.size, bool(factor.moves), budget):
                break
            status(f"Grid: a chain of {count:,} knots")
            level = self._solved(factor.level, _with_knots(base.lattice, (factor.axes, knots)))
            if level is None:
                break
            factor.moves.append(_move(level, factor.level))
            factor.level, factor.count, grown = level, count, True
        return grown

    def _affordable(self, level: Level, points: int, optional: bool, budget: Callable[[], float]) -> bool:
        if points > most_points(level.model, cases_at_a_point(level.model, level.operator.beliefs)):
            return False
        seconds = (level.operator.effort.spent[0] + level.work * points / level.lattice.size) / EVALUATIONS_PER_SECOND
        return not optional or seconds < _RECHECKED or seconds <= budget()

    def _solved(self, previous: Level, lattice: Lattice) -> Level | None:
        try:
            with collect_warnings():
                return solve_level(previous.operator.on(lattice), self.settings, previous)
        except SocfwError:
            return None  # what was solved so far stands, with its error

    def _together(self, factors: list[_Factor], base: Level) -> Level:
        if len(factors) < 2:
            return factors[0].level if factors else base
        lattice = _with_knots(base.lattice, *((factor.axes, factor.knots) for factor in factors))
        return solve_level(base.operator.on(lattice), self.settings, base)

    def _with_tails(self, level: Level, open_ended: Array) -> tuple[Level, float]:
        """The level whose knots reach as far as matters, and what still lies beyond them."""
        move = 0.0
        for round_ in range(_MOST_WIDENINGS):
            wider = _wider(level, open_ended, _FURTHER * 2**round_)
            if wider is None:
                return level, 0.0
            if (other := self._solved(level, wider)) is None or (move := _move(level, other)) == np.inf:
                return level, np.inf
            if level.solution.accepts(move / _TAILS_SHARE):
                break
            level = other
        return level, move

    def check(self, level: Level, exact: Solution | None) -> Checked:
        """The error of a grid that is kept as it is."""
        if exact is not None:
            return _against(Checked(level, np.inf), exact)
        assert isinstance(level.operator, MemoryOperator)
        lattice, error = level.lattice, self._states().check(level, None).error
        trials = [_wider(level, self.open_ended, 2 * _FURTHER)]
        for axes in _groups(level.operator):
            halved = [(k, lattice.axes[k], np.full(lattice.shape[k] - 1, 2)) for k in axes]
            trials.append(_with_knots(lattice, *(([k], np.sort(np.r_[x, subdivided(x, n)])) for k, x, n in halved)))
        for trial in filter(None, trials):
            other = self._solved(level, trial)
            # If halving the cells only halves the error, the error is twice the move.
            error += np.inf if other is None else 2 * _move(level, other)
        return Checked(level, error + missed(level, _usual_states(level)))


def _against(found: Checked, exact: Solution | None) -> Checked:
    level = found.level
    if exact is None:
        return found
    return Checked(level, abs(level.solution.objective - exact.objective) + exact.error + level.unsettled)


def _growth(operator: BellmanOperator) -> float:
    """From one number of knots to the next. With several axes, doubling each would overshoot by far."""
    return 2.0 if len(operator.lattice.axes) - operator.refinable == 1 else 1.5


def _finest(knots: Array) -> float:
    return min(1e-9 * float(np.ptp(knots)), 0.5)


def _groups(operator: MemoryOperator) -> list[list[int]]:
    """The lattice's axes for each factor. One that counts has every value already."""
    model = operator.model
    return [[model.held + k for k in lags] for lags in model.factors if not model.process.layout.integer[lags[0]]]


def _wider(level: Level, open_ended: Array, further: float) -> Lattice | None:
    """With knots beyond each end that the process can pass. None if there is none."""
    operator, changes = level.operator, []
    assert isinstance(operator, MemoryOperator)
    model = operator.model
    box = np.vstack([stage.reach for stage in {id(stage): stage for stage in operator.chain}.values()])
    for axes in ([model.held + k for k in lags] for lags in model.factors):
        knots, reached = level.lattice.axes[axes[0]], box[:, axes[0] - model.held]
        spacing, added = memory_spacing(model, axes[0] - model.held, knots[[0, -1]]), []
        steps = spacing.steps(knots)
        cell = np.ptp(steps) / (len(steps) - 1)
        beyond = np.linspace(0, further, int(np.ceil(further / cell)) + 1)[1:]
        for side, sign in ((0, -1), (-1, 1)):
            if open_ended[axes[0]] and (sign * (reached - knots[side])).max() > _finest(knots):
                added.append(spacing.values(steps[side] + sign * beyond))
        if added:
            new = np.concatenate(added).clip(model.states.lower[axes[0]], model.states.upper[axes[0]])
            changes.append((axes, np.unique(np.r_[knots, np.rint(new) if model.states.integer[axes[0]] else new])))
    wider = _with_knots(level.lattice, *changes)
    return wider if wider.size > level.lattice.size else None


def _usual_states(level: Level) -> dict[int, tuple[Array, Array]]:
    """At a few nodes, a few of the problem's own states that the policy visits, weighed to stand for all nodes."""
    held, mass = level.operator.refinable, level.visits.mass
    points = Lattice(level.lattice.axes[:held]).points
    mass = mass.reshape(len(mass), len(points), -1).sum(axis=2)
    found = {}
    for nodes in np.array_split(np.arange(len(mass)), min(len(mass), _PROBED_NODES)):
        node = int(nodes[len(nodes) // 2])
        if len(rows := np.flatnonzero(mass[node] > 0)):
            states, weights = resample(points[rows], mass[node, rows], _PROBED_STATES)
            found[node] = states, weights * mass[nodes].sum() / max(weights.sum() * mass[node].sum(), TINY)
    return found


def missed(level: Level, where: dict[int, tuple[Array, Array]]) -> float:
    """What the chain misses of the stages' own costs, at the states `where` the policy goes."""
    operator, total = level.operator, 0.0
    assert isinstance(operator, MemoryOperator)
    for node, (states, weights) in where.items():

        def cost(noises: Array, node: int = node, states: Array = states, weights: Array = weights) -> Array:
            values = operator.alone(node, states, operator.held(node, noises) if operator.effort.holds_noise else noises)
            return weights @ np.where((values < HOPELESS).all(axis=1, keepdims=True), values, 0.0)

        try:
            total += operator.chain[node].missed(operator.memory_visits[node], cost)
        except SocfwError:
            continue  # with nothing to follow it, a stage may be unbounded
    return total
