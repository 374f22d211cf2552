"""How far the policy's value is above the bound, which limits how far either is from the optimum.

At a state that the policy passes on, the residual is the cost that the next stage really expects there,
less what the cuts said. The policy's value is the bound plus the expected discounted sum of residuals
along its paths. They are nonnegative and vanish as training converges, so their sum has far less
variance than the sum of costs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import timing
from ...ambiguity.base import Belief
from ...ambiguity.moves import ROOT, successors_of
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import Model
from ...model.policy import cross
from ...programs.lowering.stage import Numbers
from ...programs.resolver import tour
from .cuts import Cuts, largest_noise, runaway_size, state_key
from .feasibility import Unsolved

# The most solves in an enumeration: in the simplex kernel, there with integers, and outside it. And the most states.
_KERNEL_SOLVES, _BRANCHED_SOLVES, _OTHER_SOLVES, _MOST_STATES = 20_000, 6000, 600, 1_500
# Cold starts are not tried on more outcomes than this, or those times controls.
_COLD_ATOMS, _COLD_SIZE = 64, 1_000
_FEWEST_PATHS, _MOST_PATHS = 36, 360
# Standard errors added to a sampled gap. Residuals are skewed, so more than the usual two.
_MARGIN = 3.0
# The stage solvers' own error, as a share of the objective. Those of different stages add as if independent.
_KERNEL_ERROR, _OTHER_ERROR = 1e-9, 1e-7
# An objective near zero is measured against this share of the sum of |stage costs|.
_NEAR_ZERO = 0.01
# Rounding in an objective, as a share of its constant terms.
_ROUNDING = 1e-12
# An objective that is zero but for rounding, such as (x - 3)^2 at x = 3, is measured against this many times that.
_AT_ZERO = 1e8
# The ways in which a sampled path picks outcomes: the rows of `Visit.proposals`.
_OWN, _MIXED, _EVEN, _OUTLYING, _COSTLY = range(5)
# The proposal that each path follows, in turn.
_TURNS = np.array([_OWN, _MIXED, _OWN, _EVEN, _OWN, _OUTLYING, _OWN, _MIXED, _OWN, _COSTLY, _OWN, _MIXED])
_SHARES = np.bincount(_TURNS) / len(_TURNS)
# On a cycle, a path goes on with the discount to this power. Costs can grow nearly as fast as they are discounted,
# as when wealth runs down, so costly paths are followed eight times as far.
_PERSISTENCE = np.where(np.arange(len(_SHARES)) == _COSTLY, 1 / 8, 1.0)
# Under `_MIXED`, the chance of an unusual outcome at each stage.
_UNUSUAL = 0.1
# A future cost within this share of a provisional first bound rests on it.
_RESTS = 1e-6
# The most rounds of policy iteration on the worst case. It usually needs two or three.
_REWEIGHINGS = 30


def rounding_error(model: Model, numbers: Iterable[Numbers]) -> float:
    """What rounding leaves of the objective's constant terms over the horizon, from some nodes' numbers."""
    return _ROUNDING * model.duration * max((float(np.abs(part.offset).mean()) for part in numbers), default=0.0)


def objective_scale(bound: float, cost_size: float, rounding: float) -> float:
    """What an error is measured against, given the expected discounted sum of |stage costs|."""
    scale = max(abs(bound), _NEAR_ZERO * cost_size)
    return scale if scale > rounding else _AT_ZERO * rounding


@dataclass(eq=False)
class Visit:
    """A state that `node` passes on, and the outcomes that follow: each successor under each of its atoms.

    `chances` are discounted, and under ambiguity are the worst case. `ahead` is the expectation of `values`.
    `failed` marks a state from which the policy cannot go on. `links` are the outcomes followed so far.
    """

    node: int
    state: Array
    failed: bool = False
    ahead: float = 0.0
    residual: float = 0.0
    cost_size: float = 0.0
    on_provisional: bool = False
    nodes: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    chances: Array = field(default_factory=lambda: np.empty(0))
    values: Array = field(default_factory=lambda: np.empty(0))
    states: Array = field(default_factory=lambda: np.empty(0))
    links: dict[int, "Visit"] = field(default_factory=dict)

    @cached_property
    def proposals(self) -> Array:
        """Five distributions on the outcomes: their own; their own with a few unusual ones mixed in; even;
        favouring the rare and outlying; and favouring the costly."""
        own = self.chances / (self.chances.sum() or 1.0)
        even = 1 / np.bincount(self.nodes)[self.nodes]
        even /= even.sum()
        own = own if own.any() else even
        spread = (self.states - own @ self.states) ** 2
        distance = (spread / np.where(spread.any(axis=0), spread.max(axis=0), 1.0)).sum(axis=1)
        outlying = (distance + _UNUSUAL * even) / (own + _UNUSUAL**2 * even)
        outlying /= outlying.sum()
        dearest = self.values == self.values.max()
        mixed = (1 - _UNUSUAL) * own + _UNUSUAL * (even + outlying) / 2
        return np.array([own, mixed, even, outlying, (1 - _UNUSUAL) * dearest / dearest.sum() + _UNUSUAL * even])


class Gap(NamedTuple):
    """`size` limits the policy's value less the bound, and `scale` is what to measure it against.

    `visits` are in order of discovery. It is `proved` if nothing was sampled or guessed.
    """

    size: float
    scale: float
    visits: list[Visit]
    proved: bool = False

    def within(self, share: float) -> bool:
        return self.size <= share * self.scale

    @property
    def on_provisional(self) -> bool:
        """Whether the policy rests on a provisional first bound somewhere, so that the bound may be none."""
        return any(visit.on_provisional for visit in self.visits)

    @property
    def error(self) -> float:
        """A limit on |bound - optimum|."""
        return np.inf if self.on_provisional else max(self.size, float(np.finfo(float).tiny))


class GapEstimator:
    """Adds up the residuals at the states that the policy given by `cuts` reaches, which it finds as they are needed.

    It begins at the initial state, or at a state that a node passes on. The cuts gain no rows.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], cuts: Sequence[Cuts], provisional: Array,
        start: tuple[int, Array] | None = None,
    ) -> None:  # fmt: skip
        self.model, self.beliefs, self.cuts, self.provisional = model, beliefs, cuts, provisional
        kernel = all(held.resolver.pivoting for held in cuts)
        self.onward = {node: successors_of(model, beliefs, node) for node in range(ROOT, len(cuts))}
        atoms = max(sum(len(belief.atoms) for belief in ahead.beliefs) for ahead in self.onward.values())
        solves = (_BRANCHED_SOLVES if model.has_integers else _KERNEL_SOLVES) if kernel else _OTHER_SOLVES
        self.budget = min(_MOST_STATES, solves // atoms)
        self.known: dict[tuple[int, bytes], Visit] = {}
        self._engine_solves, self._errors = 0, list[float]()
        self._guessed = False
        self._numbers: dict[int, Numbers] = {}
        self._tours: dict[int, Array] = {}
        self._runaway = runaway_size(model, largest_noise(beliefs), cuts[0].sizes)
        self.root = self._visit(*(start or (ROOT, model.states.initial)))

    def _visit(self, node: int, state: Array) -> Visit:
        key = node, state_key(state)
        if key in self.known:
            return self.known[key]
        try:
            away = self.known and np.abs(state).max(initial=0.0) > self._runaway
            visit = self._guess(node, state) if away else self._evaluate(node, state)
        except SocfwError as error:
            # No finite set of cuts keeps an endless policy from log(0) for ever, though the optimum stays away.
            edge = isinstance(error, Unsolved) and not isinstance(error, InfeasibleError)
            excused = edge and self.model.graph.cyclic and self.known
            visit = self._guess(node, state) if excused else Visit(node, state, failed=True)
        self.known[key] = visit
        return visit

    def _guess(self, node: int, state: Array) -> Visit:
        """A path ends here, and the cuts count as wholly wrong, which matters little once it is far enough ahead."""
        self._guessed = True
        return Visit(node, state, residual=abs(float(self.cuts[node].heights(state))) + abs(self.root.ahead))

    def _evaluate(self, node: int, state: Array) -> Visit:
        parts, missed, cases = [], 0.0, sum(len(belief.atoms) for belief in self.onward[node].beliefs)
        # Cold starts break ties as the policy does. Where they cost too much, any other way gives a valid gap.
        cold = cases <= _COLD_ATOMS and cases * self.model.controls.size <= _COLD_SIZE
        for child, chance in self.onward[node].moves.items():
            belief, held = self.beliefs[child], self.cuts[child]
            states, atoms = cross(state[None], belief.atoms)
            if child not in self._numbers:
                self._numbers[child], self._tours[child] = held.program.numbers(states, atoms), tour(belief.atoms)
            solves, error = held.resolver.engine_solves, held.resolver.engine_error
            order = self._tours[child] = self._tours[child][::-1].copy()
            values, points, _ = held.solve(states, atoms, self._numbers[child], independent=cold, order=order)
            self._engine_solves += held.resolver.engine_solves - solves
            states, futures = points[:, held.program.next], points[:, -1]
            parts.append((np.full(len(atoms), child), values, states, futures, held.heights(states) - futures))
            # What a solver gains by missing a cut within its tolerance belongs to the gap, as does its own error.
            self._errors.append((held.resolver.engine_error - error) / len(atoms))
            missed += chance * self._errors[-1]
        nodes, values, states, futures, short = (np.concatenate(part) for part in zip(*parts))
        chances = np.concatenate(self.onward[node].at_one_state([part[1] for part in parts]))
        missed += float(chances @ np.maximum(short, 0.0))
        visit = Visit(node, state, residual=missed, nodes=nodes, chances=chances, values=values, states=states)
        visit.ahead, visit.cost_size = float(chances @ values), float(chances @ np.abs(values - futures))
        if node != ROOT:
            height, first_bound = float(self.cuts[node].heights(state)), self.cuts[node].first_bound
            visit.residual += max(visit.ahead - height, 0.0)
            visit.on_provisional = bool(self.provisional[node]) and height - first_bound <= _RESTS * abs(first_bound)
        return visit

    def _follow(self, visit: Visit, outcome: int) -> Visit | None:
        """Where an outcome leads, or None if the horizon ends there."""
        node = int(visit.nodes[outcome])
        if not self.model.graph.successors[node]:
            return None
        if outcome not in visit.links:
            visit.links[outcome] = self._visit(node, visit.states[outcome])
        return visit.links[outcome]

    def _visits(self) -> list[Visit]:
        return list(dict.fromkeys(self.known.values()))

    def enumerate(self, most: int = _MOST_STATES) -> Gap | None:
        """The gap with no sampling, if the policy reaches few enough states."""
        level, seen, successors = [self.root], {self.root}, self.model.graph.successors
        while level:
            wanted = set(self.known)
            for visit in level:
                wanted |= {(n, state_key(x)) for n, x in zip(visit.nodes.tolist(), visit.states) if successors[n]}
                if len(wanted) > max(min(most, self.budget), len(successors) + 1):
                    return None
            found, until = [], timing.now() + timing.left() / 2  # the rest is for sampling
            for visit in level:
                found += [self._follow(visit, k) for k in range(len(visit.nodes))]
                if timing.now() > until:
                    return None
            level = [visit for visit in dict.fromkeys(found) if visit and visit not in seen]
            seen.update(level)
        return self._gap(*self._sums())._replace(proved=not self._guessed)

    def sample(self, paths: int, rng: np.random.Generator) -> Gap:
        """The gap by importance sampling, with a margin, from at least `paths` paths within limits.

        Paths follow a mixture of proposals, so that rare outcomes and runs of them are met. Each is weighted by
        its chance over its chance under the whole mixture, which keeps weights at 2 or less.
        """
        affordable = int(self.budget / self.model.duration)
        rounds = min(max(paths, affordable, _FEWEST_PATHS), _MOST_PATHS) // len(_TURNS)
        done: list[list[tuple[float, float]]] = []
        while len(done) < rounds and (len(done) < 2 or timing.left() > 0):
            with timing.at_least(timing.GRACE):
                done.append([self._path(proposal, rng) for proposal in _TURNS])
        sums = np.array(done)
        residuals, cost_size = sums[..., 0], float(sums[..., 1].mean())
        variance = sum(share * residuals[:, _TURNS == proposal].var(ddof=1) for proposal, share in enumerate(_SHARES))
        sampled = float(residuals.mean() + _MARGIN * np.sqrt(variance / residuals.size))
        # The states that were met give a part of the sum for certain.
        return self._gap(max(sampled, self._sums()[0]), cost_size)

    def _path(self, proposal: int, rng: np.random.Generator) -> tuple[float, float]:
        """One path's weighted sums of residuals and of |stage costs|."""
        visit: Visit | None = self.root
        likelihoods, discount, residuals, costs = np.ones(len(_SHARES)), 1.0, 0.0, 0.0
        while visit:
            timing.check()
            weight = discount * likelihoods[0]
            residuals, costs = residuals + weight * visit.residual, costs + weight * visit.cost_size
            if not len(visit.nodes):
                break
            if not self.model.graph.cyclic:
                discount *= visit.chances.sum()
            else:
                going = min(visit.chances.sum(), 1.0) ** _PERSISTENCE
                if rng.random() >= going[proposal]:
                    break
                likelihoods *= going
            totals = visit.proposals[proposal].cumsum()
            outcome = int(totals.searchsorted(rng.random() * totals[-1], side="right"))
            likelihoods *= visit.proposals[:, outcome]
            likelihoods /= _SHARES @ likelihoods
            visit = self._follow(visit, outcome)
        return residuals, costs

    def _sums(self) -> tuple[float, float]:
        """The expected discounted sums of residuals and of |stage costs|, over the states met so far.

        Under ambiguity the residuals can change the worst case, so it is found again by policy iteration.
        """
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        visits = self._visits()
        index = {visit: k for k, visit in enumerate(visits)}
        targets = [np.array([index[after] for after in visit.links.values()], dtype=int) for visit in visits]
        outcomes = [np.array(list(visit.links), dtype=int) for visit in visits]
        starts, count = np.cumsum([0, *map(len, targets)]), len(visits)

        def accumulate(chances: list[Array], amounts: list[float]) -> Array:
            entries = np.concatenate([row[taken] for row, taken in zip(chances, outcomes)])
            moves = sparse.csr_array((entries, np.concatenate(targets), starts), shape=(count, count))
            return np.atleast_1d(spsolve((sparse.eye_array(count) - moves).tocsc(), np.array(amounts)))

        chances, root = [visit.chances for visit in visits], index[self.root]
        cost_size = accumulate(chances, [visit.cost_size for visit in visits])[root]
        excess = accumulate(chances, [visit.residual for visit in visits])
        ambiguous = any(belief.ambiguous for belief in self.beliefs)
        for _ in range(_REWEIGHINGS if ambiguous else 0):
            chances = [self._reweigh(v, taken, excess[after]) for v, taken, after in zip(visits, outcomes, targets)]
            amounts = [v.residual + (row - v.chances) @ v.values for v, row in zip(visits, chances)]
            before, excess = excess, accumulate(chances, amounts)
            if (excess - before).max() <= _OTHER_ERROR * (cost_size + excess[root]):
                break
        return max(float(excess[root]), 0.0), float(cost_size)

    def _reweigh(self, visit: Visit, outcomes: Array, excess: Array) -> Array:
        if not excess.any():
            return visit.chances
        values = visit.values.copy()
        values[outcomes] += excess
        ahead = self.onward[visit.node]
        return np.concatenate(ahead.at_one_state([values[visit.nodes == child] for child in ahead.moves]))

    def _gap(self, residuals: float, cost_size: float) -> Gap:
        visits, bound = self._visits(), abs(self.root.ahead)
        share = _OTHER_ERROR if self._engine_solves else _KERNEL_ERROR
        size = residuals + share * self.model.duration**0.5 * max(bound, cost_size)
        rounding = rounding_error(self.model, self._numbers.values())
        size = np.inf if any(visit.failed for visit in visits) else size + rounding
        rounding += self.model.duration * float(np.median(self._errors or [0.0]))
        return Gap(size, objective_scale(bound, cost_size, rounding), visits)

    def measure(self, seed: int, iterations: int) -> Gap:
        """The gap, exactly if possible. A path costs about an iteration, so sampling adds a quarter to training."""
        return self.enumerate() or self.sample(iterations // 4, np.random.default_rng([seed, iterations, 2]))
