"""Solves on tables, and widens or refines them until the answer no longer moves.

Where states and controls are finite, the first tables are exact. Otherwise the error has two parts. For open cores it
is how far the objective moved when they were last widened, with the share of the stages that still leave them. For
steps that may be too long it is how far it moved when they were last cut, or if that is more, the Bellman residual
along the policy's paths, with the controls searched between their options.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .... import timing
from ....ambiguity.base import Belief
from ....arrays import Array
from ....errors import InfeasibleError, SocfwError
from ....model.model import RECOURSE, Model
from ....noise.rollout import roll
from ....progress import status
from ...particles import unrecorded
from ..whole import steered
from .building import BUILT, Builder, TooLarge, stencil
from .iteration import Cycle, induction
from .knots import Knots, first_knots
from .layers import Tables
from .solution import ZOOMED, Factors, TablePolicy, TableSolution, steps_at

_USUAL_SWEEPS = 30  # on a cycle, for foretelling the work
_MOST_STORED = 100_000_000  # values of W
_WHOLE_BOX = 3e7  # states times the widest control: up to here, all that lies between the bounds is tried first
_CHEAP, _EXACT = 0.5, 1e-9  # seconds of work in which an accurate answer is improved, until its error is this share
_TIGHT_TOLERANCE = 1e-10  # for such cheap tables
_PARTS, _FINE_STATES = (60, 12, 6), 2000  # small lattices are cut into parts, for states that fall between their points
_MOST_ROUNDS, _MOST_INFEASIBLE = 30, 3
_MOVE_MARGIN, _RESIDUAL_MARGIN = 1.5, 2.0
_PATHS, _STAGES, _PROBED_VISITS = 12, 40, 10
_SMALL_SHARE = 1e-2  # of the accuracy
_MOST_IMPROVEMENTS, _SEARCH_OVERHEAD = 5, 0.01  # and the seconds that a search takes at one node, however small
_KEPT_TABLES = 32  # on a finite horizon, for later nodes that are alike


class Level(NamedTuple):
    """Solved tables, with the seconds of work that they were foretold to take."""

    solution: TableSolution
    work: float
    whole: bool
    fault: str

    @property
    def knots(self) -> Knots:
        return self.solution.policy.knots


@dataclass
class _Evidence:
    """How far the objective moved when the cores were last widened, and when the steps were last cut.

    `exact` says that nothing so far speaks against the lattice. `residual` is for the latest tables.
    """

    exact: bool
    wide: float = np.inf
    fine: float = np.inf
    residual: float | None = None

    def of_cores(self, level: Level) -> float:
        found = level.solution.found
        return self.wide + found.straying * abs(found.objective) if level.knots.open.any() else 0.0

    @property
    def of_steps(self) -> float:
        return max(self.fine, self.residual or 0.0)

    def error(self, level: Level) -> float:
        return self.of_cores(level) + self.of_steps + level.solution.error_bound


def factors_of(beliefs: Sequence[Belief]) -> list[Factors]:
    """Each noise's own outcomes, at the nodes where a plain mean is taken over independent noises."""
    return [b.data.factors if b.data.factors and b.atoms is b.data.merged.values else None for b in beliefs]


class Tabulator:
    """`steps` are those of a lattice that the data keep to, if any. `seconds` is the work that one solve may take."""

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], steps: Array | None, seconds: float, tolerance: float
    ) -> None:
        self.model, self.beliefs, self.steps, self.seconds, self.tolerance = model, beliefs, steps, seconds, tolerance
        self.factors = factors_of(beliefs)
        self.steered = steered(model)
        #: Whether the early controls are searched between their options.
        self.searches = False

    def level(self, knots: Knots, seconds: float | None = None) -> Level:
        model, graph, allowed = self.model, self.model.graph, min(seconds or self.seconds, timing.left())
        if graph.size * np.prod(knots.counts[: model.states.size]) > _MOST_STORED or knots.counts.max() > _MOST_STORED:
            raise TooLarge(f"A grid of {np.prod(knots.counts[: model.states.size]):,.0f} states is too large.")
        firsts: dict[tuple[int, int], int] = {}
        kinds = [firsts.setdefault((model.alike[node], id(belief)), node) for node, belief in enumerate(self.beliefs)]
        uses, work, built = np.bincount(kinds) * (_USUAL_SWEEPS if graph.cyclic else 1), [0.0], list[tuple[bool, str]]()

        @lru_cache(maxsize=None if graph.cyclic else _KEPT_TABLES)
        def tables(node: int) -> Tables:
            def charge(building: float, using: float) -> None:
                work[0] += building + using * uses[node]
                if work[0] * len(firsts) / min(len(built) + 1, len(firsts)) > allowed:
                    raise TooLarge(f"Tables of {math.prod(map(len, knots.states)):,} states would take too long.")

            steps = steps_at(model, node, False, bool(self.factors[node]))
            found = Builder(
                model, node, steps, self.beliefs[node], knots, knots.controls, self.factors[node], charge
            ).on_lattice()
            built.append((found.whole, found.fault))
            return found

        start, strays = stencil(knots.states, model.states.initial[:, None]), bool(knots.open.any())
        if graph.cyclic:
            cycle = Cycle(model, [tables(node) for node in kinds], start)
            found = cycle.solve(min(self.tolerance, _TIGHT_TOLERANCE if work[0] < _CHEAP else 1.0), strays)
        else:
            found = induction(model, lambda node, _: tables(kinds[node]), start, strays)
        level = Level(
            TableSolution(model, self.beliefs, knots, self.factors, found),
            work[0],
            all(whole for whole, _ in built),
            next((fault for _, fault in built if fault), ""),
        )
        return self._between_options(level, allowed) if self.searches and np.isfinite(found.objective) else level

    def _search_work(self, level: Level) -> float:
        """Infinite where there is no continuous early control."""
        model, knots, early = self.model, level.knots, self.model.controls.early
        later = sum(len(own) for own, before in zip(knots.controls, early) if not before) or 1
        each = ZOOMED ** (searched := (self.steered & early).sum()) * (max(len(b.atoms) for b in self.beliefs) + later)
        return (
            level.solution.found.costs.size * each * BUILT + model.graph.size * _SEARCH_OVERHEAD if searched else np.inf
        )

    def _between_options(self, level: Level, allowed: float) -> Level:
        """Policy iteration on continuous early controls, searched at each point. Under few outcomes the mean has
        kinks, and the best decision is at one: tables would need very many options to come near it.
        """
        model, knots, found, work = self.model, level.knots, level.solution.found, self._search_work(level)
        if level.work + work > allowed:
            raise TooLarge("Searching the early controls at each state would take too long.")
        start = stencil(knots.states, model.states.initial[:, None])

        def committed(node: int, costs: Array) -> Tables:
            return TablePolicy(model, self.beliefs, knots, self.factors, costs).committed(node)

        for _ in range(_MOST_IMPROVEMENTS):
            before = found
            if not model.graph.cyclic:
                found = induction(model, committed, start, False)
                break
            tables = [committed(node, before.costs) for node in range(model.graph.size)]
            found = Cycle(model, tables, start).solve(self.tolerance, False)
            if abs(found.objective - before.objective) <= _SMALL_SHARE * model.accuracy * abs(found.objective):
                break
        found = found._replace(straying=level.solution.found.straying)
        solution = TableSolution(model, self.beliefs, knots, self.factors, found)
        solution.searched = True
        return level._replace(solution=solution, work=level.work + work) if np.isfinite(found.objective) else level

    def first(self, span: Array | None, approximate: bool, given: Sequence[Array] | None) -> Level:
        """The finest that fits of: every value between the bounds; every value of a core; a few dozen values."""
        model, size, refusal = self.model, self.model.states.size, TooLarge("The states are on no lattice.")
        tries = [(self.steps, whole) for whole in (True, False) if self.steps is not None] + [
            (None, False)
        ] * approximate
        tried: list[Knots] = []
        for steps, whole in tries:
            knots = replace(first_knots(model, self.beliefs, steps, whole=whole, span=span), given=given)
            if whole and np.prod(knots.counts[:size]) * knots.counts[size:].max() > _WHOLE_BOX:
                continue
            if any(np.array_equal(knots.cores, k.cores) and np.array_equal(knots.steps, k.steps) for k in tried):
                continue
            tried.append(knots)
            try:
                return self._feasible(knots, steps is not None and not self.steered.any())
            except TooLarge as error:
                refusal = error
        raise refusal

    def _feasible(self, knots: Knots, exact: bool) -> Level:
        for _ in range(_MOST_INFEASIBLE):
            if (cost := (level := self.level(knots)).solution.found.objective) < np.inf:
                return level
            if np.isnan(cost):
                raise SocfwError(f"At a state that can be reached, {level.fault or 'the problem is undefined'}.")
            if exact and not knots.open.any():
                break
            knots = (knots if exact else knots.finer(2)).wider(not exact)
        place = self.model.states.describe(self.model.states.initial)
        raise InfeasibleError(
            f"No feasible policy from the initial state, {place}: under some noise every decision breaks a "
            f"constraint, now or later. {RECOURSE}"
        )

    def on_lattice(self, level: Level) -> bool:
        """Whether it has every value that the data can lead to, within its cores."""
        return bool(self.steps is not None and level.whole and (level.knots.steps <= self.steps).all())

    def refined(self, level: Level, approximate: bool) -> tuple[Level, float]:
        """With its error. Unless it may be `approximate`, it gives up where the lattice proves not to be exact."""
        known = _Evidence(self.on_lattice(level))
        known.fine = 0.0 if known.exact and not self.steered.any() else np.inf
        for _ in range(_MOST_ROUNDS):
            if not (known.exact or approximate):
                raise TooLarge("The best decisions are on no lattice.")
            status(f"Grid: {level.solution.found.costs.shape[1]:,} states, error about {known.error(level):.2g}")
            try:
                better = self._improved(level, known, approximate)
            except (TooLarge, timing.OutOfTime):
                better = None
            if better is None:
                break
            level = better
        return level, known.error(level)

    def _improved(self, level: Level, known: _Evidence, approximate: bool) -> Level | None:
        """The next tables, or these with more evidence. None when there is nothing more to do."""
        solution, of_cores, of_steps = level.solution, known.of_cores(level), known.of_steps
        if accurate := solution.accepts(known.error(level)):
            if not known.exact and known.residual is None:
                known.residual = _RESIDUAL_MARGIN * along_paths(solution)
                return level
            if not known.exact or level.work > _CHEAP or of_cores <= _EXACT * solution.size(0.0):
                return None
        wider = of_cores > 0 and (accurate or of_cores >= of_steps)
        if not wider and not of_steps:
            return None
        if not (wider or self.searches) and known.fine < np.inf and self._search_work(level) < 2 * _CHEAP:
            searched = self._between_options(level, self.seconds)
            self.searches, known.exact, known.fine, known.residual = True, False, np.inf, None
            return searched
        if (other := self._next(level, wider, known.exact, approximate)) is None:
            return None
        moved, unsettled = abs(other.solution.objective - solution.objective), other.solution.error_bound
        known.residual, known.exact = None, known.exact and self.on_lattice(other)
        if wider:
            known.wide = moved + unsettled
            known.fine = known.fine if np.array_equal(other.knots.steps, level.knots.steps) else np.inf
        elif self.on_lattice(other) and not self.steered.any():
            known.fine, known.exact = 0.0, True
        else:
            known.fine = _MOVE_MARGIN * (moved + unsettled)
            known.exact &= moved <= _EXACT * solution.size(moved) + unsettled + solution.error_bound
        return other

    def _next(self, level: Level, wider: bool, exact: bool, approximate: bool) -> Level | None:
        knots = level.knots
        if wider:
            dear = approximate and (not exact or 8 * level.work > self.seconds)
            tries = [knots.wider(dear)]
        else:
            tries = [knots.finer(parts) for parts in (self._parts(level) if exact else 2, 2)]
            if np.array_equal(tries[0].steps, knots.steps):
                return None
        for k, other in enumerate(tries):
            try:
                found = self.level(other, None if k == len(tries) - 1 else _CHEAP)
                return found if np.isfinite(found.solution.objective + found.solution.error_bound) else None
            except TooLarge:
                continue
        return None

    def _parts(self, level: Level) -> int:
        size, continuous = level.solution.found.costs.shape[1], int((~self.model.states.integer).sum())
        few = (p for p in _PARTS if size * p**continuous <= _FINE_STATES / (1 + 3 * self.steered.any()))
        return next(few, 2 if self.steered.any() else 1)

    def filled(self, level: Level) -> Level:
        """Exact tables with more knots on the continuous states, if that is cheap. Their objective is the same."""
        if self.steered.any() or self.model.states.integer.all() or not self.on_lattice(level):
            return level
        try:
            finer = self.level(level.knots.finer(parts), _CHEAP) if (parts := self._parts(level)) > 1 else level
        except (TooLarge, timing.OutOfTime):
            return level
        return (
            finer
            if abs(finer.solution.objective - level.solution.objective) <= _EXACT * level.solution.size(0.0)
            else level
        )


def solve_again(solution: TableSolution, beliefs: Sequence[Belief]) -> float:
    """The objective on the same knots under other beliefs."""
    tolerance = _SMALL_SHARE * solution.model.accuracy
    tabulator = Tabulator(solution.model, beliefs, None, np.inf, tolerance)
    tabulator.searches = solution.searched
    return tabulator.level(solution.policy.knots).solution.objective


def along_paths(solution: TableSolution) -> float:
    """The expected sum of the Bellman residuals on the policy's own paths; under `average`, their mean."""
    model, policy = solution.model, solution.policy
    rough = TablePolicy(model, policy.beliefs, policy.knots, policy.factors, policy.costs, zooms=False)
    truth = [
        b.data if b.probabilities is None or model.has_chances else b.data.like(b.atoms, b.probabilities)
        for b in solution.beliefs
    ]
    stages = min(math.ceil(3 * model.duration), _STAGES + model.graph.size) if model.graph.cyclic else model.graph.size
    with unrecorded(policy), unrecorded(rough):
        try:
            visits = list(roll(model, rough, truth, np.full(_PATHS, stages), np.random.default_rng(0)))
            weights = np.array([len(visit.paths) * model.discount**visit.stage for visit in visits])
            ends = np.cumsum(weights).searchsorted((np.arange(_PROBED_VISITS) + 0.5) / _PROBED_VISITS * weights.sum())
            residuals = [
                _residual(solution, rough, visits[k].node, visits[k].states, visits[k].noises) for k in np.unique(ends)
            ]
        except InfeasibleError:
            return np.inf
    return float(np.mean(residuals)) * (1.0 if model.average else model.duration)


def _residual(solution: TableSolution, rough: TablePolicy, node: int, states: Array, noises: Array) -> float:
    model, policy, found = solution.model, solution.policy, solution.found
    controls, values = policy.before(node, states)
    total = np.abs(values - solution.interpolated(node, states) - (found.objective if model.average else 0.0))
    if not model.controls.early.all():
        rows = np.hstack([states, noises, np.where(model.controls.early, controls, 0.0)])
        total += rough.best(node, rows, True)[1] - policy.best(node, rows, True)[1]
    return float(total.mean())
