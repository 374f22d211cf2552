"""Refines a grid whose last axes are a chain: the states on a small chain first, then each factor on its own.

The errors of separate axes add up, so a factor is tried with the others at their coarsest, and all are fine in one
solve only. The chain's error is the sum of:

- for each factor, how far the objective moved between its last two numbers of knots;
- how far it moves when the knots reach further into the tails;
- how far the last solve is from the finest knots that were tried on each axis, as `combination.py` finds;
- what the tables miss of a stage's cost under the process's own outcomes, which needs no second chain.

Where the tree is small, the distance from its exact optimum replaces them all.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import cast

import numpy as np

from .... import timing
from ....arrays import TINY, Array
from ....errors import SocfwError, collect_warnings
from ....model.model import Model
from ....progress import status
from ....search.effort import EVALUATIONS_PER_SECOND
from ....search.lattice import Lattice
from ....search.table import INFEASIBLE
from ...base import Solution
from ...exact import exact_solution
from ...particles import resample
from .. import iteration
from ..axes import most_points
from ..bellman import BellmanOperator
from ..memory.chain import left_over
from ..memory.operator import MemoryOperator
from ..reach import Spacing, memory_spacing
from ..stages import cases_at_a_point
from .combination import Trial, cheapest, distance
from .feasibility import first_grid, solve_grid
from .knots import merged, subdivided
from .loop import FIRST_SHARE, Checked, Refiner, in_time
from .solved import SolvedGrid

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


def _on_chain(operator: BellmanOperator) -> MemoryOperator:
    """Every grid here has this kind of operator."""
    return cast(MemoryOperator, operator)


@dataclass
class _Factor:
    """One entry of the memory with its lags. `grid` is solved with its present knots, and the others' first.

    The knots are `cell` apart in the spacing's steps. `tails` is what lies beyond them, once that is known.
    """

    axes: list[int]
    spacing: Spacing
    cell: float
    extra: Array
    grid: SolvedGrid
    moves: list[float] = field(default_factory=list)
    tails: float | None = None
    earlier: list[Trial] = field(default_factory=list)

    @property
    def knots(self) -> Array:
        return self.grid.lattice.axes[self.axes[0]]

    @property
    def error(self) -> float:
        operator = _on_chain(self.grid.operator)
        return left_over(self.moves, _growth(operator) ** (2 if all(stage.matched for stage in operator.chain) else 1))

    def trials(self) -> list[Trial]:
        return [*self.earlier, Trial(dict.fromkeys(self.axes, self.knots), self.grid.solution.objective)]

    def finer(self) -> Array:
        span = self.knots[[0, -1]]
        count = round(np.ptp(self.spacing.steps(span)) / self.cell * _growth(self.grid.operator)) + 1
        if self.grid.model.states.integer[self.axes[0]]:
            return merged(self.knots, (self.knots[1:] + self.knots[:-1]) / 2, 1.0)
        return merged(self.spacing.knots(span, count), self.extra, _finest(span))


def _factors(operator: MemoryOperator, first: SolvedGrid, base: SolvedGrid) -> list[_Factor]:
    """`first` is on the operator's lattice, with any knots that feasibility needed. Those stay."""
    model, factors = operator.model, []
    for axes in _groups(operator):
        knots = first.lattice.axes[axes[0]]
        extra = np.setdiff1d(knots, operator.lattice.axes[axes[0]])
        spacing = memory_spacing(model, axes[0] - model.held, knots[[0, -1]])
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


def _halved(grid: SolvedGrid, k: int) -> Array:
    knots = grid.lattice.axes[k]
    return merged(knots, subdivided(knots, np.full(len(knots) - 1, 2)), grid.finest[k])


def _move(one: SolvedGrid, other: SolvedGrid) -> float:
    return abs(one.solution.objective - other.solution.objective) if one.sound and other.sound else np.inf


class ChainRefiner:
    """As `Refiner`, for a `MemoryOperator`."""

    def __init__(self, settings: iteration.Settings, budget: float, open_ended: Array) -> None:
        self.settings, self.budget, self.open_ended = settings, budget, open_ended

    def _states(self) -> Refiner:
        return Refiner(self.settings, self.budget, self.open_ended, _STATES_SHARE)

    def solve(self, operator: BellmanOperator, refining_budget: Callable[[], float]) -> Checked:
        budget = cache(refining_budget)
        with timing.within(FIRST_SHARE * timing.left()):
            first = first_grid(operator, self.settings, budget, self.open_ended)
        latest = Checked(first, np.inf)
        with suppress(timing.OutOfTime):
            for found in self._refined(_on_chain(operator), first, budget) if first.found.converged else ():
                latest = found
        return latest

    def _refined(self, operator: MemoryOperator, first: SolvedGrid, budget: Callable[[], float]) -> Iterator[Checked]:
        """Each answer on the way."""
        model = operator.model
        exact = exact_solution(model, operator.beliefs)
        coarse, of_states, states = self._refine_states(first, budget)
        yield Checked(coarse, np.inf)
        where, base = _usual_states(coarse), self._lighter(coarse)
        factors = _factors(operator, first, base)
        aim = np.inf
        for turn in itertools.count(1):
            grown = self._refine_factors(factors, coarse, of_states, aim, budget)
            of_knots = sum(factor.error for factor in factors)
            left = [of_states, *(factor.error + (factor.tails or 0.0) for factor in factors)]
            sequences = [states, *(factor.trials() for factor in factors)]
            size = max(abs(factor.grid.solution.objective) for factor in factors)
            room = (_SPENT * model.accuracy * size - sum(left)) / turn if exact is None else 0.0
            a_second = EVALUATIONS_PER_SECOND / max(coarse.work, 1) * coarse.lattice.size  # in points
            picked = cheapest(sequences, room, _QUICK * a_second, partial(_most_points, coarse, a_second, budget))
            grid = self._together(picked, [coarse, *(factor.grid for factor in factors)])
            if not grid.sound:
                return
            accepts = grid.solution.accepts
            of_chain = sum(left[1:]) + missed(grid, where)
            apart = distance(sequences, picked, left, base.solution.objective, grid.solution.objective)
            found = _against(Checked(grid, of_states + of_chain + apart), exact)
            if grid.work < _RECHECKED * EVALUATIONS_PER_SECOND and not (exact and accepts(found.error)):
                if exact or not grown or accepts(of_chain / (1 - _STATES_SHARE)) or accepts(found.error):
                    finer, error, _ = self._states().refined(grid, budget, None)
                    found = _against(Checked(finer, error + of_chain + apart), exact)
            yield found
            if found.grid.solution.accepts(found.error) or not grown:
                return
            if grid.operator.effort.spent[0] + grid.work > max(_QUICK, budget()) * EVALUATIONS_PER_SECOND:
                return
            aim = of_knots / 2

    def _refine_states(self, first: SolvedGrid, budget: Callable[[], float]) -> tuple[SolvedGrid, float, list[Trial]]:
        """The states refined on the first chain, the error of their last trial, and all their trials."""
        coarse, error, _ = (refiner := self._states()).refined(first, budget, None)
        held, axes, objective = coarse.operator.refinable, coarse.lattice.axes, coarse.solution.objective
        tried = [(lattice.axes, value) for lattice, value in refiner.tried if lattice.size < coarse.lattice.size]
        trials = [Trial(dict(enumerate(knots[:held])), value) for knots, value in [*tried, (axes, objective)]]
        if len(axes) - held > 1 and coarse.work > _RECHECKED * EVALUATIONS_PER_SECOND and coarse.operator.order:
            # One more trial, which needs no visits, narrows the states' error and so leaves the factors more room.
            halved = Trial({k: _halved(coarse, k) for k in range(held)}, np.nan)
            finest = self._together([halved, Trial(dict(enumerate(axes[held:], held)), np.nan)], [coarse])
            error = _move(finest, coarse)
            trials.append(halved._replace(objective=finest.solution.objective))
        return coarse, error, trials

    def _refine_factors(
        self, factors: list[_Factor], coarse: SolvedGrid, spent: float, aim: float, budget: Callable[[], float]
    ) -> bool:
        """Give the worst factor more knots until their errors fit, and then look into the tails. False if none grew."""
        grown, model = False, coarse.model
        while factors:
            errors, solved = [f.error for f in factors], [f.grid for f in factors if f.grid.feasible]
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
            lattice = _with_knots(factor.grid.lattice, (factor.axes, knots))
            # With several factors the last solve takes coarser knots, so only this trial need be afforded here.
            whole = _with_knots(coarse.lattice, (factor.axes, knots))
            affordable = len(knots) <= _MOST_KNOTS and _affordable(factor.grid, lattice, coarse, whole, budget)
            if factor.moves and not affordable:
                break
            status(f"Grid: a chain of {len(knots):,} knots")
            if (grid := self._solved(factor.grid, lattice)) is None:
                break
            factor.earlier = factor.trials() if factor.moves else []
            factor.moves.append(_move(grid, factor.grid))
            factor.grid, factor.cell, grown = grid, factor.cell / _growth(grid.operator), True
        for factor in factors:
            if factor.tails is None:
                self._widen(factor)
        return grown

    def _widen(self, factor: _Factor) -> bool:
        """Let its knots reach as far as matters. True if they had to go further."""
        widened = False
        for round_ in range(_MOST_WIDENINGS):
            wider = _wider(factor.grid, [factor.axes], self.open_ended, _FURTHER**2**round_)
            other = None if wider is None else self._solved(factor.grid, wider)
            factor.tails = 0.0 if wider is None else np.inf if other is None else _move(factor.grid, other)
            if other is None or factor.tails == np.inf or other.solution.accepts(factor.tails / _TAILS_SHARE):
                break
            factor.grid, widened = other, True
        return widened

    def _solved(self, previous: SolvedGrid, lattice: Lattice) -> SolvedGrid | None:
        try:
            with collect_warnings():
                return solve_grid(previous.operator.on(lattice), self.settings, previous)
        except SocfwError:
            return None  # what was solved so far stands, with its error

    def _lighter(self, grid: SolvedGrid) -> SolvedGrid:
        """With fewer of the states' knots, if it has many, to try the factors on."""
        lattice, held = grid.lattice, grid.operator.refinable
        step = (np.prod(lattice.shape[:held]) / _TRIAL_POINTS**held) ** (1 / held)
        if step < 2:
            return grid
        lighter = self._solved(grid, _thinned(grid.model, lattice, int(step)))
        return lighter if lighter and _move(grid, lighter) <= _ALIKE * abs(grid.solution.objective) else grid

    def _together(self, trials: Sequence[Trial], grids: Sequence[SolvedGrid]) -> SolvedGrid:
        """With each trial's knots. It may be one of the `grids`, of which the first has the finest states."""
        coarse, knots = grids[0], {k: axis for trial in trials for k, axis in trial.knots.items()}
        held, lattice = coarse.operator.refinable, Lattice([knots[k] for k in range(len(knots))])
        for grid in grids:
            if all(map(np.array_equal, grid.lattice.axes, lattice.axes)):
                return grid
        operator = max(grids, key=lambda grid: grid.operator.effort.holds_noise).operator
        step = int(np.ceil((operator.rows * lattice.size / _MOST_KEPT) ** (1 / held)))
        if step < 2 or not operator.order:
            return solve_grid(operator.on(lattice), self.settings, coarse)
        kept, spent = operator.on(_thinned(coarse.model, lattice, step)), operator.effort.spent[0]
        found = iteration.induction_keeping(operator.on(lattice), kept.lattice)
        return SolvedGrid(kept, found, operator.effort.spent[0] - spent, turnover=coarse.solution.turnover)

    def check(self, grid: SolvedGrid, exact: Solution | None) -> Checked:
        """The error of a grid that is kept as it is."""
        if exact is not None:
            return _against(Checked(grid, np.inf), exact)
        groups = _groups(_on_chain(grid.operator))
        lattice, error = grid.lattice, self._states().check(grid, None).error
        others = [_wider(grid, groups, self.open_ended, _FURTHER**2)]
        for axes in groups:
            others.append(_with_knots(lattice, *(([k], _halved(grid, k)) for k in axes)))
        for trial in filter(None, others):
            other = self._solved(grid, trial)
            # If halving the cells only halves the error, the error is twice the move.
            error += np.inf if other is None else 2 * _move(grid, other)
        return Checked(grid, error + missed(grid, _usual_states(grid)))


def _affordable(
    grid: SolvedGrid, trial: Lattice, coarse: SolvedGrid, whole: Lattice, budget: Callable[[], float]
) -> bool:
    """Whether there is room and time for a factor's `trial` after `grid`, and then for the `whole`."""
    model, operator = grid.model, grid.operator
    if operator.order:
        fits = operator.rows * trial.size <= 2 * _MOST_KEPT
    else:
        fits = whole.size <= most_points(model, cases_at_a_point(model, operator.beliefs))
    work = grid.work * trial.size / grid.lattice.size
    work += coarse.work * whole.size / coarse.lattice.size * (whole.size > trial.size)
    seconds = (operator.effort.spent[0] + work) / EVALUATIONS_PER_SECOND
    fits = fits and work < in_time(coarse) * coarse.work
    return fits and (seconds < _QUICK or seconds <= budget())


def _most_points(coarse: SolvedGrid, a_second: float, budget: Callable[[], float]) -> float:
    """For the last solve. One on a finite horizon need not keep them all."""
    model, operator = coarse.model, coarse.operator
    room = np.inf if operator.order else most_points(model, cases_at_a_point(model, operator.beliefs))
    return min(
        room,
        coarse.lattice.size * in_time(coarse),
        a_second * max(budget() - operator.effort.spent[0] / EVALUATIONS_PER_SECOND, budget() / 4),
    )


def _against(found: Checked, exact: Solution | None) -> Checked:
    grid = found.grid
    if exact is None:
        return found
    return Checked(grid, abs(grid.solution.objective - exact.objective) + exact.error + grid.unsettled)


def _growth(operator: BellmanOperator) -> float:
    """From one number of knots to the next. With several axes, doubling each would overshoot by far."""
    return 2.0 if len(operator.lattice.axes) - operator.refinable == 1 else 1.5


def _finest(knots: Array) -> float:
    return min(1e-9 * float(np.ptp(knots)), 0.5)


def _groups(operator: MemoryOperator) -> list[list[int]]:
    """The lattice's axes for each factor."""
    return [[operator.model.held + k for k in lags] for lags in operator.model.factors]


def _wider(grid: SolvedGrid, groups: list[list[int]], open_ended: Array, further: float) -> Lattice | None:
    """With knots beyond each end that the process can pass. None if there is none."""
    operator, changes = _on_chain(grid.operator), []
    model = operator.model
    box = np.vstack([stage.reach for stage in {id(stage): stage for stage in operator.chain}.values()])
    for axes in groups:
        knots, reached = grid.lattice.axes[axes[0]], box[:, axes[0] - model.held]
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
    wider = _with_knots(grid.lattice, *changes)
    return wider if wider.size > grid.lattice.size else None


def _usual_states(grid: SolvedGrid) -> dict[int, tuple[Array, Array]]:
    """At a few nodes, a few of the problem's own states that the policy visits, weighed to stand for all nodes."""
    held, mass = grid.operator.refinable, grid.visits.mass
    points = Lattice(grid.lattice.axes[:held]).points
    mass = mass.reshape(len(mass), len(points), -1).sum(axis=2)
    found = {}
    for nodes in np.array_split(np.arange(len(mass)), min(len(mass), _PROBED_NODES)):
        node = int(nodes[len(nodes) // 2])
        if len(rows := np.flatnonzero(mass[node] > 0)):
            states, weights = resample(points[rows], mass[node, rows], _PROBED_STATES)
            found[node] = states, weights * mass[nodes].sum() / max(weights.sum() * mass[node].sum(), TINY)
    return found


def missed(grid: SolvedGrid, where: dict[int, tuple[Array, Array]]) -> float:
    """What the chain misses of the stages' own costs, at the states `where` the policy goes."""
    operator, total = _on_chain(grid.operator), 0.0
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
