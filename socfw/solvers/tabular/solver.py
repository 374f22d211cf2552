"""Solves on tables, and widens or refines them until the answer no longer moves.

Where states and controls are finite, the first tables are exact. Otherwise the error has two parts. Where the knots are
dense in only a range, it is how far the objective moved when the ranges were last widened, with the share of the stages
that still leave them. For steps that may be too long it is how far it moved when they were last cut, or if that is
more, the Bellman residual along the policy's paths, with the controls searched between their options.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import timing
from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import RECOURSE, Model
from ...model.policy import cross
from ...noise.rollout import roll
from ...progress import status
from ..grid.whole import steered
from ..particles import unrecorded
from .building import BUILT, Builder, TooLarge, stencil
from .iteration import Cycle, Found, grows, induction
from .knots import Knots, first_knots
from .layers import Tables
from .policy import ROUNDS, ZOOMED, Factors, TablePolicy, searches_late, steps_at
from .solution import TableSolution

_USUAL_SWEEPS = 30  # on a cycle, for foretelling the work
_MOST_STORED = 100_000_000  # values of W
_WHOLE_BOX = 3e7  # states times the widest control: up to here, all that lies between the bounds is tried first
_CHEAP, _EXACT = 0.5, 1e-9  # seconds of work in which an accurate answer is improved, until its error is this share
_TIGHT_TOLERANCE = 1e-10  # for such cheap tables
_PARTS, _FINE_STATES = (60, 12, 6), 2000  # small lattices are cut into parts, for states that fall between their points
_MOST_ROUNDS, _MOST_INFEASIBLE = 30, 3
_MOVE_MARGIN, _RESIDUAL_MARGIN = 1.5, 2.0
_PATHS, _STAGES, _PROBED_VISITS = 8, 30, 7
_SMALL_SHARE = 1e-2  # of the accuracy
_MOST_IMPROVEMENTS, _SEARCH_OVERHEAD = 5, 0.01  # and the seconds that a search takes at one node, however small
_USUAL_GRADUAL, _MOST_GRADUAL = 15, 40  # improvements, where each policy is kept for only a few sweeps
_SCANNED = 24  # options across a dense range are enough for a control that is searched between them
_STRAYING_MARGIN, _LEAST_SHARE = 3.0, 0.02
_OFF_IN_TAILS = 0.1  # of the value: what the few knots beyond a dense range may miss
_MERGED = 16  # entries for each early option: on the lattice, their cases merge
_KEPT_TABLES = 32  # on a finite horizon, for later nodes that are alike


class SolvedTables(NamedTuple):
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
    """The errors that the last widening of the dense ranges and the last cut of the steps suggest.

    `exact` says that nothing so far speaks against the lattice. `residual` is for the latest tables.
    """

    exact: bool
    wide: float = np.inf
    fine: float = np.inf
    residual: float | None = None

    def of_ranges(self, solved: SolvedTables) -> float:
        found = solved.solution.found
        return self.wide + _OFF_IN_TAILS * found.straying * abs(found.objective) if solved.knots.may_stray else 0.0

    @property
    def of_steps(self) -> float:
        return max(self.fine, self.residual or 0.0)

    def error(self, solved: SolvedTables) -> float:
        return self.of_ranges(solved) + self.of_steps + solved.solution.error_bound


def factors_of(beliefs: Sequence[Belief]) -> list[Factors]:
    """Each noise's own outcomes, at the nodes where a plain mean is taken over independent noises."""
    return [b.data.factors if b.data.factors and b.atoms is b.data.merged.values else None for b in beliefs]


class Tabulator:
    """`steps` are those of a lattice that the data keep to, if any. `seconds` is the work that one solve may take."""

    def __init__(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        steps: Array | None,
        seconds: float,
        tolerance: float,
        searches: bool = False,
    ) -> None:
        self.model, self.beliefs, self.steps, self.seconds, self.tolerance = model, beliefs, steps, seconds, tolerance
        self.factors = factors_of(beliefs)
        self.steered = steered(model)
        self.grows = grows(model)
        #: Whether the continuous controls are searched between their options.
        self.searches = searches or (self.grows and model.graph.cyclic)

    def solve(self, knots: Knots, seconds: float | None = None) -> SolvedTables:
        model, graph, allowed = self.model, self.model.graph, min(seconds or self.seconds, timing.left())
        if graph.size * np.prod(knots.counts[: model.states.size]) > _MOST_STORED or knots.counts.max() > _MOST_STORED:
            raise TooLarge(f"A grid of {np.prod(knots.counts[: model.states.size]):,.0f} states is too large.")
        if self.grows and graph.cyclic and self._search_work(knots) < np.inf:
            # Among a few options, every policy's cost may be infinite.
            nothing = Found(np.zeros((graph.size, math.prod(map(len, knots.states)))), np.inf, 0.0, 0, 0.0)
            solution = self._between_options(knots, nothing, allowed / _USUAL_GRADUAL)
            return SolvedTables(solution, _USUAL_GRADUAL * self._search_work(knots), False, "")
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

        start, strays = stencil(knots.states, model.states.initial[:, None]), knots.may_stray
        if graph.cyclic:
            cycle = Cycle(model, [tables(node) for node in kinds], start)
            found = cycle.solve(min(self.tolerance, _TIGHT_TOLERANCE if work[0] < _CHEAP else 1.0), strays)
        else:
            found = induction(model, lambda node, _: tables(kinds[node]), start, strays)
        solved = SolvedTables(
            TableSolution(model, self.beliefs, knots, self.factors, found),
            work[0],
            all(whole for whole, _ in built),
            next((fault for _, fault in built if fault), ""),
        )
        return self._searched(solved, allowed) if self.searches and np.isfinite(found.objective) else solved

    def _search_work(self, knots: Knots) -> float:
        """The seconds to search the continuous controls at each point. Infinite where there are none to search."""
        model, early, late = self.model, self.model.controls.early, searches_late(self.model, self.beliefs)
        if not (late or (self.steered & early).any()):
            return np.inf
        atoms, sizes = max(len(belief.atoms) for belief in self.beliefs), np.array([len(own) for own in knots.controls])
        before, after = (np.prod(np.sort(sizes[part])[-2:]) for part in (early, ~early))
        near = [ROUNDS * ZOOMED ** (self.steered & part).sum() for part in (early, ~early)]
        each = early.any() * (before * min(atoms + after, _MERGED) + near[0] * (atoms + after)) + late * atoms * (
            after + near[1]
        )
        return model.graph.size * (math.prod(map(len, knots.states)) * each * BUILT + _SEARCH_OVERHEAD)

    def _between_options(self, knots: Knots, found: Found, allowed: float) -> TableSolution:
        """Policy iteration from `found`, with the continuous controls searched at each point. Under few outcomes the
        best decision is often at a kink, and tables would need very many options to come near it.
        """
        model, start, straying = self.model, stencil(knots.states, self.model.states.initial[:, None]), found.straying
        if self._search_work(knots) > allowed:
            raise TooLarge("Searching the controls at each state would take too long.")

        def committed(node: int, costs: Array) -> Tables:
            return TablePolicy(model, self.beliefs, knots, self.factors, costs).committed(node)

        if not model.graph.cyclic:
            found = induction(model, committed, start, False)
        sweeps = 0
        for _ in range(model.graph.cyclic * (_MOST_GRADUAL if self.grows else _MOST_IMPROVEMENTS)):
            before, cycle = found, Cycle(model, [committed(n, found.costs) for n in range(model.graph.size)], start)
            if self.grows:  # an early policy's cost can be infinite, so each is kept for a share of the sweeps so far
                found = cycle.solve(self.tolerance, False, before.costs, 1 + sweeps // 2)
            else:
                found = cycle.solve(self.tolerance, False, before.costs)
            sweeps, moved = sweeps + found.sweeps, abs(found.objective - before.objective) + found.error
            if not moved > _SMALL_SHARE * model.accuracy * abs(found.objective):
                break
        return TableSolution(model, self.beliefs, knots, self.factors, found._replace(straying=straying), searched=True)

    def _searched(self, solved: SolvedTables, allowed: float) -> SolvedTables:
        solution = self._between_options(solved.knots, solved.solution.found, allowed - solved.work)
        work = solved.work + self._search_work(solved.knots)
        return solved._replace(solution=solution, work=work) if np.isfinite(solution.objective) else solved

    def first(self, span: Array | None, approximate: bool, given: Sequence[Array] | None) -> SolvedTables:
        """The finest that fits of: every value between the bounds; every value of a range; a few dozen values."""
        model, size = self.model, self.model.states.size
        refusal = TooLarge("The states do not move in equal steps, so they cannot be listed.")
        tries: list[tuple[Array | None, bool]] = [] if self.steps is None else [(self.steps, True), (self.steps, False)]
        if approximate:
            tries.append((None, False))
        tried: list[Knots] = []
        for steps, whole in tries:
            knots = replace(first_knots(model, self.beliefs, steps, whole=whole, span=span), given=given)
            if given:
                knots = replace(knots, enclosing=True)
            if whole and np.prod(knots.counts[:size]) * knots.counts[size:].max() > _WHOLE_BOX:
                continue
            if any(np.array_equal(knots.cores, k.cores) and np.array_equal(knots.steps, k.steps) for k in tried):
                continue
            tried.append(knots)
            try:
                return self._feasible(knots, steps is not None and not self.steered.any())
            except TooLarge as error:
                refusal = error
        raise TooLarge(f"{refusal} Narrow the bounds of the states and controls, or give a larger time_limit.")

    def _feasible(self, knots: Knots, exact: bool) -> SolvedTables:
        for _ in range(_MOST_INFEASIBLE):
            if (cost := (solved := self.solve(knots)).solution.found.objective) < np.inf:
                return solved
            if np.isnan(cost):
                raise SocfwError(f"At a state that can be reached, {solved.fault or 'the problem is undefined'}.")
            if exact and not knots.may_stray:
                break
            knots = (knots if exact else knots.finer(2)).wider(not exact)
        place = self.model.states.describe(self.model.states.initial)
        raise InfeasibleError(
            f"No feasible policy from the initial state, {place}: under some noise every decision breaks a "
            f"constraint, now or later. {RECOURSE}"
        )

    def on_lattice(self, solved: SolvedTables) -> bool:
        """Whether it has every value that the data can lead to, within its dense ranges."""
        return bool(self.steps is not None and solved.whole and (solved.knots.steps <= self.steps).all())

    def refined(self, solved: SolvedTables, approximate: bool) -> tuple[SolvedTables, float]:
        """With its error. Unless it may be `approximate`, it gives up where the lattice proves not to be exact."""
        known = _Evidence(self.on_lattice(solved))
        known.fine = 0.0 if known.exact and not self.steered.any() else np.inf
        best = solved, np.inf
        for _ in range(_MOST_ROUNDS):
            if not (known.exact or approximate):
                raise TooLarge("The best decisions do not lie at equal steps, so they cannot be listed.")
            status(f"Grid: {solved.solution.found.costs.shape[1]:,} states, error about {known.error(solved):.2g}")
            try:
                better = self._improved(solved, known, approximate)
            except (TooLarge, timing.OutOfTime):
                better = None
            if better is None:
                break
            solved, best = better, (better, error) if (error := known.error(better)) < np.inf else best
        solved, error = (solved, error) if (error := known.error(solved)) < np.inf or best[1] == np.inf else best
        solved = solved._replace(solution=solved.solution._replace(work=solved.work))
        # Without the residual, an error that meets the accuracy has not been confirmed.
        unconfirmed = not known.exact and known.residual is None and solved.solution.accepts(error)
        return solved, np.inf if unconfirmed else error

    def _improved(self, solved: SolvedTables, known: _Evidence, approximate: bool) -> SolvedTables | None:
        """The next tables, or these with more evidence. None when there is nothing more to do."""
        solution, of_ranges, of_steps = solved.solution, known.of_ranges(solved), known.of_steps
        if accurate := solution.accepts(known.error(solved)):
            if not known.exact and known.residual is None:
                known.residual = 0.0 if solved.knots.given else _RESIDUAL_MARGIN * along_paths(solution)
                return solved
            if not known.exact or solved.work > _CHEAP or of_ranges <= _EXACT * solution.size(0.0):
                return None
        wider = of_ranges > 0 and (accurate or of_ranges >= of_steps)
        if not wider and not of_steps:
            return None
        if not (wider or self.searches or known.exact) and self._search_work(solved.knots) < 2 * _CHEAP:
            searched = self._searched(solved, self.seconds)
            self.searches, known.fine, known.residual = True, np.inf, None
            return searched
        if (other := self._next(solved, wider, known.exact, approximate)) is None:
            return None
        moved, unsettled = abs(other.solution.objective - solution.objective), other.solution.error_bound
        known.residual, known.exact = None, known.exact and self.on_lattice(other)
        if wider:
            # The move is what the narrower ranges lost. The wider ones lose less, by as much as the policy strays less.
            before, after = solution.found.straying, other.solution.found.straying
            share = np.clip(_STRAYING_MARGIN * after / before, _LEAST_SHARE, 1.0) if before > _EXACT else 1.0
            known.wide = share * moved + unsettled
            known.fine = known.fine if np.array_equal(other.knots.steps, solved.knots.steps) else np.inf
        elif self.on_lattice(other) and not self.steered.any():
            known.fine, known.exact = 0.0, True
        else:
            # If each further cut moves it half as far, all of them together move it this far again.
            known.fine = _MOVE_MARGIN * moved + unsettled
            known.exact &= moved <= _EXACT * solution.size(moved) + unsettled + solution.error_bound
        return other

    def _next(self, solved: SolvedTables, wider: bool, exact: bool, approximate: bool) -> SolvedTables | None:
        knots = solved.knots
        if wider:
            dear = approximate and solved.work > (self.seconds / 8 if exact else 2 * _CHEAP)
            tries = [knots.wider(dear)]
        else:
            tries = [
                knots.finer(parts, _SCANNED if self.searches else np.inf)
                for parts in (self._parts(solved) if exact else 2, 2)
            ]
            if np.array_equal(tries[0].steps, knots.steps):
                tries = [knots.finer(2)]
            if np.array_equal(tries[0].steps, knots.steps):
                return None
        for k, other in enumerate(tries):
            try:
                found = self.solve(other, None if k == len(tries) - 1 else _CHEAP)
                return found if np.isfinite(found.solution.objective + found.solution.error_bound) else None
            except TooLarge:
                continue
        return None

    def _parts(self, solved: SolvedTables) -> int:
        size, continuous = solved.solution.found.costs.shape[1], int((~self.model.states.integer).sum())
        few = (p for p in _PARTS if size * p**continuous <= _FINE_STATES / (1 + 3 * self.steered.any()))
        return next(few, 2 if self.steered.any() else 1)

    def filled(self, solved: SolvedTables) -> SolvedTables:
        """Exact tables with more knots on the continuous states, if that is cheap. Their objective is the same."""
        # Under `average`, points between the lattice's would be closed classes of their own.
        if self.steered.any() or self.model.states.integer.all() or self.model.average or not self.on_lattice(solved):
            return solved
        try:
            finer = self.solve(solved.knots.finer(parts), _CHEAP) if (parts := self._parts(solved)) > 1 else solved
        except (TooLarge, timing.OutOfTime):
            return solved
        return (
            finer
            if abs(finer.solution.objective - solved.solution.objective) <= _EXACT * solved.solution.size(0.0)
            else solved
        )


def solve_again(solution: TableSolution, beliefs: Sequence[Belief]) -> float:
    """The objective on the same knots under other beliefs."""
    tolerance = _SMALL_SHARE * solution.model.accuracy
    tabulator = Tabulator(solution.model, beliefs, None, np.inf, tolerance, solution.searched)
    return tabulator.solve(solution.policy.knots).solution.objective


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
    if solution.searched and searches_late(model, solution.beliefs):
        costs = policy.optimise(node, *cross(states, solution.beliefs[node].atoms))[1].reshape(len(states), -1)
        gain = found.objective if model.average else 0.0
        return float(np.abs(solution.beliefs[node].average(costs) - solution.interpolated(node, states) - gain).mean())
    controls, values = policy.before(node, states)
    total = np.abs(values - solution.interpolated(node, states) - (found.objective if model.average else 0.0))
    if not model.controls.early.all():
        rows = np.hstack([states, noises, np.where(model.controls.early, controls, 0.0)])
        total += rough.best(node, rows, True)[1] - policy.best(node, rows, True)[1]
    return float(total.mean())
