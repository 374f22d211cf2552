"""Refines a grid whose last axes are a chain: the states on a small chain first, then each factor on its own.

The errors of separate axes add up, so a factor is tried with the others at their coarsest, and all are fine in one
solve only. The chain's error is the sum of:

- for each factor, how far the objective moved between its last two numbers of knots;
- how far it moves when the knots reach further into the tails;
- how far the last solve is from the finest knots that were tried on each axis, as `ladders` finds;
- what the tables miss of a stage's cost under the process's own outcomes, which needs no second chain.

Where the tree is small, the distance from its exact optimum replaces them all.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from .... import timing
from ....arrays import TINY, Array
from ....errors import SocfwError, collect_warnings
from ....model.model import Model
from ....progress import status
from ....reductions.memory import MemoryModel
from ....search.effort import EVALUATIONS_PER_SECOND
from ....search.lattice import Lattice
from ....search.table import INFEASIBLE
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
from .knots import merged, subdivided
from .ladders import Rung, cheapest, distance
from .level import Level
from .loop import FIRST_SHARE, Checked, Refiner, in_time
from .rescue import first_level, solve_level

_FIRST_KNOTS = {1: 21, 2: 9}  # on each axis of the first chain, by their number; else 5
_MOST_KNOTS = 3000
_STATES_SHARE = 0.5  # of the accuracy
_PROBING_SHARE = 0.2  # of the accuracy, for several factors: trying one is cheap beside a last solve that is too fine
_TAILS_SHARE = 0.05  # of the accuracy: tails that are worth less stay out
_MOST_WIDENINGS = 6
_FURTHER = 1.4  # times as far from the centre, for the first widening. Each next one squares it.
_SPENT = 0.85  # of the accuracy: the last solve is made coarser until its error is foretold to be this
_RECHECKED = 0.2  # seconds of work: a last solve that is quicker has its states checked again, on its own chain
_QUICK = 1.0  # seconds of work that every budget allows, so that no rival need be looked into
_PROBED_NODES, _PROBED_STATES = 12, 3
_TRIAL_POINTS, _ALIKE = 50, 0.05  # on each state's axis, to try factors on; if the objective is within this share there
_MOST_KEPT = 30_000_000  # values, 240 MB: a finite horizon with more keeps W on fewer knots than it is solved on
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
    """One entry of the memory with its lags. `level` is solved with its present knots, and the others' first.

    The knots are `cell` apart in the spacing's steps. `tails` is what lies beyond them, once that is known.
    """

    axes: list[int]
    spacing: Spacing
    cell: float
    extra: Array
    level: Level
    moves: list[float] = field(default_factory=list)
    tails: float | None = None
    earlier: list[Rung] = field(default_factory=list)

    @property
    def knots(self) -> Array:
        return self.level.lattice.axes[self.axes[0]]

    @property
    def error(self) -> float:
        operator = self.level.operator
        assert isinstance(operator, MemoryOperator)
        return left_over(self.moves, _growth(operator) ** (2 if all(stage.matched for stage in operator.chain) else 1))

    def rungs(self) -> list[Rung]:
        return [*self.earlier, Rung(dict.fromkeys(self.axes, self.knots), self.level.solution.objective)]

    def finer(self) -> Array:
        span = self.knots[[0, -1]]
        count = round(np.ptp(self.spacing.steps(span)) / self.cell * _growth(self.level.operator)) + 1
        if self.level.model.states.integer[self.axes[0]]:
            return merged(self.knots, (self.knots[1:] + self.knots[:-1]) / 2, 1.0)
        return merged(self.spacing.knots(span, count), self.extra, _finest(span))


def _factors(operator: MemoryOperator, first: Level, base: Level) -> list[_Factor]:
    """`first` is on the operator's lattice, with any knots that feasibility needed."""
    model, factors = operator.model, []
    tree = reachable(model, operator.beliefs, _REACHABLE)
    for axes in _groups(operator):
        knots, own = first.lattice.axes[axes[0]], [k - model.held for k in axes]
        # Those knots stay; and where the process has few memories, all of them are nodes.
        extra = np.r_[np.setdiff1d(knots, operator.lattice.axes[axes[0]]), tree[:, own].ravel()]
        spacing = memory_spacing(model, own[0], knots[[0, -1]])
        cell = np.ptp(spacing.steps(knots)) / (operator.lattice.shape[axes[0]] - 1)
        factors.append(_Factor(axes, spacing, cell, extra, base))
    return factors


def _with_knots(lattice: Lattice, *changes: tuple[Sequence[int], Array]) -> Lattice:
    knots = {k: axis for axes, axis in changes for k in axes}
    return Lattice([knots.get(k, axis) for k, axis in enumerate(lattice.axes)])


def _thinned(model: Model, lattice: Lattice, step: int) -> Lattice:
    """Every so many of the states' knots, with their ends and those beside the initial state."""
    axes, states = list(lattice.axes), model.base.states
    for k in np.flatnonzero(~states.integer).tolist():
        after = min(int(axes[k].searchsorted(states.initial[k])), len(axes[k]) - 1)
        before = after - (axes[k][after] > states.initial[k] and after > 0)
        axes[k] = np.unique(np.r_[axes[k][::step], axes[k][[before, after, -1]]])
    return Lattice(axes)


def _halved(level: Level, k: int) -> Array:
    knots = level.lattice.axes[k]
    return merged(knots, subdivided(knots, np.full(len(knots) - 1, 2)), level.finest[k])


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
        budget = cache(refining_budget)
        with timing.within(FIRST_SHARE * timing.left()):
            best = Checked(first_level(operator, self.settings, budget, self.open_ended), np.inf)
        with suppress(timing.OutOfTime):
            for found in self._refined(operator, best.level, budget) if best.level.found.converged else ():
                best = found if found.error <= 2 * best.error else best
        return best

    def _refined(self, operator: MemoryOperator, first: Level, budget: Callable[[], float]) -> Iterator[Checked]:
        """Each answer on the way."""
        model = operator.model
        exact = exact_solution(model, operator.beliefs)
        coarse, of_states, states = self._states_ladder(first, budget)
        yield Checked(coarse, np.inf)
        where, base = _usual_states(coarse), self._lighter(coarse)
        factors = _factors(operator, first, base)
        aim = np.inf
        for turn in itertools.count(1):
            grown = self._climb(factors, coarse, of_states, aim, budget)
            of_knots = sum(factor.error for factor in factors)
            left = [of_states, *(factor.error + (factor.tails or 0.0) for factor in factors)]
            ladders = [states, *(factor.rungs() for factor in factors)]
            size = max(abs(factor.level.solution.objective) for factor in factors)
            room = (_SPENT * model.accuracy * size - sum(left)) / turn if exact is None else 0.0
            a_second = EVALUATIONS_PER_SECOND / max(coarse.work, 1) * coarse.lattice.size  # in points
            rungs = cheapest(ladders, room, _QUICK * a_second, partial(_most_points, coarse, a_second, budget))
            level = self._together(rungs, [coarse, *(factor.level for factor in factors)])
            if not (level.feasible and level.found.converged):
                return
            accepts = level.solution.accepts
            of_chain = sum(left[1:]) + missed(level, where)
            apart = distance(ladders, rungs, left, base.solution.objective, level.solution.objective)
            found = _against(Checked(level, of_states + of_chain + apart), exact)
            if level.work < _RECHECKED * EVALUATIONS_PER_SECOND and not (exact and accepts(found.error)):
                if exact or not grown or accepts(of_chain / (1 - _STATES_SHARE)) or accepts(found.error):
                    finer, error, _ = self._states().refined(level, budget, None)
                    found = _against(Checked(finer, error + of_chain + apart), exact)
            yield found
            if found.level.solution.accepts(found.error) or not grown:
                return
            if level.operator.effort.spent[0] + level.work > max(_QUICK, budget()) * EVALUATIONS_PER_SECOND:
                return
            aim = of_knots / 2

    def _states_ladder(self, first: Level, budget: Callable[[], float]) -> tuple[Level, float, list[Rung]]:
        """The states refined on the first chain, the error of their last rung, and the rungs."""
        coarse, error, _ = (refiner := self._states()).refined(first, budget, None)
        held, axes, objective = coarse.operator.refinable, coarse.lattice.axes, coarse.solution.objective
        tried = [(lattice.axes, value) for lattice, value in refiner.tried if lattice.size < coarse.lattice.size]
        rungs = [Rung(dict(enumerate(knots[:held])), value) for knots, value in [*tried, (axes, objective)]]
        if len(axes) - held > 1 and coarse.work > _RECHECKED * EVALUATIONS_PER_SECOND and coarse.operator.order:
            # One more rung, which needs no visits, narrows the states' error and so leaves the factors more room.
            halved = Rung({k: _halved(coarse, k) for k in range(held)}, np.nan)
            finest = self._together([halved, Rung(dict(enumerate(axes[held:], held)), np.nan)], [coarse])
            error = _move(finest, coarse)
            rungs.append(halved._replace(objective=finest.solution.objective))
        return coarse, error, rungs

    def _climb(
        self, factors: list[_Factor], coarse: Level, spent: float, aim: float, budget: Callable[[], float]
    ) -> bool:
        """Give the worst factor more knots until their errors fit, and then look into the tails. False if none grew."""
        grown, model = False, coarse.model
        while factors:
            errors, solved = [f.error for f in factors], [f.level for f in factors if f.level.feasible]
            target = model.accuracy * max([coarse.solution.size(spent), *(abs(s.solution.objective) for s in solved)])
            room = (1 - _TAILS_SHARE) * target - min(spent, _STATES_SHARE * target)
            room = min(room, _PROBING_SHARE * target) if len(factors) > 1 else room
            if sum(errors) <= min(room, aim) and (grown or aim == np.inf):
                if not any([self._widen(factor) for factor in factors if factor.tails is None]):
                    break
                continue
            factor = factors[int(np.argmax(errors))] if any(errors) else max(factors, key=lambda f: f.cell)
            knots = factor.finer()
            if np.array_equal(knots, factor.knots):  # a count that has every value already
                factor.moves = [0.0]
                if not any(f.error for f in factors):
                    break
                continue
            lattice = _with_knots(factor.level.lattice, (factor.axes, knots))
            # With several factors the last solve takes earlier rungs, so only the trial need be afforded here.
            whole = _with_knots(coarse.lattice, (factor.axes, knots))
            affordable = len(knots) <= _MOST_KNOTS and _affordable(factor.level, lattice, coarse, whole, budget)
            if factor.moves and not affordable:
                break
            status(f"Grid: a chain of {len(knots):,} knots")
            if (level := self._solved(factor.level, lattice)) is None:
                break
            factor.earlier = factor.rungs() if factor.moves else []
            factor.moves.append(_move(level, factor.level))
            factor.level, factor.cell, grown = level, factor.cell / _growth(level.operator), True
        for factor in factors:
            if factor.tails is None:
                self._widen(factor)
        return grown

    def _widen(self, factor: _Factor) -> bool:
        """Let its knots reach as far as matters. True if they had to go further."""
        widened = False
        for round_ in range(_MOST_WIDENINGS):
            wider = _wider(factor.level, [factor.axes], self.open_ended, _FURTHER**2**round_)
            other = None if wider is None else self._solved(factor.level, wider)
            factor.tails = 0.0 if wider is None else np.inf if other is None else _move(factor.level, other)
            if other is None or factor.tails == np.inf or other.solution.accepts(factor.tails / _TAILS_SHARE):
                break
            factor.level, widened = other, True
        return widened

    def _solved(self, previous: Level, lattice: Lattice) -> Level | None:
        try:
            with collect_warnings():
                return solve_level(previous.operator.on(lattice), self.settings, previous)
        except SocfwError:
            return None  # what was solved so far stands, with its error

    def _lighter(self, level: Level) -> Level:
        """With fewer of the states' knots, if it has many, to try the factors on."""
        lattice, held = level.lattice, level.operator.refinable
        step = (np.prod(lattice.shape[:held]) / _TRIAL_POINTS**held) ** (1 / held)
        if step < 2:
            return level
        lighter = self._solved(level, _thinned(level.model, lattice, int(step)))
        return lighter if lighter and _move(level, lighter) <= _ALIKE * abs(level.solution.objective) else level

    def _together(self, rungs: Sequence[Rung], levels: Sequence[Level]) -> Level:
        """With each rung's knots. It may be one of the `levels`, of which the first has the finest states."""
        coarse, knots = levels[0], {k: axis for rung in rungs for k, axis in rung.knots.items()}
        held, lattice = coarse.operator.refinable, Lattice([knots[k] for k in range(len(knots))])
        for level in levels:
            if all(map(np.array_equal, level.lattice.axes, lattice.axes)):
                return level
        operator = max(levels, key=lambda level: level.operator.effort.holds_noise).operator
        step = int(np.ceil((operator.rows * lattice.size / _MOST_KEPT) ** (1 / held)))
        if step < 2 or not operator.order:
            return solve_level(operator.on(lattice), self.settings, coarse)
        kept, spent = operator.on(_thinned(coarse.model, lattice, step)), operator.effort.spent[0]
        found = iteration.induction_keeping(operator.on(lattice), kept.lattice)
        level = Level(kept, found, operator.effort.spent[0] - spent)
        level.solution.turnover = coarse.solution.turnover
        return level

    def check(self, level: Level, exact: Solution | None) -> Checked:
        """The error of a grid that is kept as it is."""
        if exact is not None:
            return _against(Checked(level, np.inf), exact)
        assert isinstance(level.operator, MemoryOperator)
        lattice, error = level.lattice, self._states().check(level, None).error
        trials = [_wider(level, _groups(level.operator), self.open_ended, _FURTHER**2)]
        for axes in _groups(level.operator):
            trials.append(_with_knots(lattice, *(([k], _halved(level, k)) for k in axes)))
        for trial in filter(None, trials):
            other = self._solved(level, trial)
            # If halving the cells only halves the error, the error is twice the move.
            error += np.inf if other is None else 2 * _move(level, other)
        return Checked(level, error + missed(level, _usual_states(level)))


def _affordable(level: Level, trial: Lattice, coarse: Level, whole: Lattice, budget: Callable[[], float]) -> bool:
    """Whether there is room and time for a factor's `trial` after `level`, and then for the `whole`."""
    model, operator = level.model, level.operator
    if operator.order:
        fits = operator.rows * trial.size <= 2 * _MOST_KEPT
    else:
        fits = whole.size <= most_points(model, cases_at_a_point(model, operator.beliefs))
    work = level.work * trial.size / level.lattice.size
    work += coarse.work * whole.size / coarse.lattice.size * (whole.size > trial.size)
    seconds = (operator.effort.spent[0] + work) / EVALUATIONS_PER_SECOND
    fits = fits and work < in_time(coarse) * coarse.work
    return fits and (seconds < _QUICK or seconds <= budget())


def _most_points(coarse: Level, a_second: float, budget: Callable[[], float]) -> float:
    """For the last solve. One on a finite horizon need not keep them all."""
    model, operator = coarse.model, coarse.operator
    room = np.inf if operator.order else most_points(model, cases_at_a_point(model, operator.beliefs))
    return min(
        room,
        coarse.lattice.size * in_time(coarse),
        a_second * max(budget() - operator.effort.spent[0] / EVALUATIONS_PER_SECOND, budget() / 4),
    )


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
    """The lattice's axes for each factor."""
    return [[operator.model.held + k for k in lags] for lags in operator.model.factors]


def _wider(level: Level, groups: list[list[int]], open_ended: Array, further: float) -> Lattice | None:
    """With knots beyond each end that the process can pass. None if there is none."""
    operator, changes = level.operator, []
    assert isinstance(operator, MemoryOperator)
    model = operator.model
    box = np.vstack([stage.reach for stage in {id(stage): stage for stage in operator.chain}.values()])
    for axes in groups:
        knots, reached = level.lattice.axes[axes[0]], box[:, axes[0] - model.held]
        spacing, added = memory_spacing(model, axes[0] - model.held, knots[[0, -1]]), []
        steps = spacing.steps(knots)
        cell = np.ptp(steps) / (len(steps) - 1)
        for side, sign in ((0, -1), (-1, 1)):
            if open_ended[axes[0]] and (sign * (reached - knots[side])).max() > _finest(knots):
                away = max(abs(knots[side] - spacing.centre), abs(knots[side] - knots[side - sign]))
                end = spacing.steps(knots[side] + sign * (further - 1) * away)
                count = int(np.ceil(abs(end - steps[side]) / cell))
                added.append(spacing.values(np.linspace(steps[side], end, count + 1)[1:]))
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
            values = operator.alone(
                node, states, operator.held(node, noises) if operator.effort.holds_noise else noises
            )
            return weights @ np.where((values < INFEASIBLE).all(axis=1, keepdims=True), values, 0.0)

        try:
            total += operator.chain[node].missed(operator.memory_visits[node], cost)
        except SocfwError:
            continue  # with nothing to follow it, a stage may be unbounded
    return total
