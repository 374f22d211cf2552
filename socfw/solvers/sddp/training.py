"""One iteration of SDDP: a forward and a backward pass, then passes that explore off the policy's paths."""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.moves import ROOT
from ...arrays import Array
from ...model.model import Model
from .backward import BackwardPass
from .batch import Batch, Trials
from .blocks import blocks_of
from .conflict import no_feasible_policy, require_finite_cost
from .cuts import Cuts
from .feasibility import InfeasibleState, Unsolved
from .first_bounds import reachable_boxes
from .forward import ForwardPass, Path, TieBreakingForwardPass
from .gap import objective_scale, rounding_error
from .integers.backward import IntegerBackwardPass
from .sampling import CostlyOutcomes, InSampleMonteCarlo, OutOfSampleMonteCarlo

# With more states than this, cuts tell little of the states between those that they were made at.
_MANY_STATES = 8
# By the number of states: steps that cover a box evenly, from the golden ratio and the plastic number.
_STRIDES = {1: np.array([0.6180339887]), 2: np.array([0.7548776662, 0.5698402910])}
# The states' and the costs' usual sizes come from this many recent passes: the first ones go to extremes.
_RECENT = 20
# A state's bounds are loose if they span this many times its usual size. Exploring then keeps to `_NEARBY` times it.
_LOOSE, _NEARBY = 1e3, 10.0
# Cuts soon turn a policy away from an infinite cost. After this many passes in a row meet one, it may be forced.
_STUCK = 4
# The states that a sweep cuts at, at each node, besides the corners.
_SWEEP_POINTS = 16
# Exploring ends after this many sweeps, with this many states in all. A curved cost needs many more cuts.
_FEWEST_SWEEPS, _SWEPT, _SWEPT_IF_CURVED = 3, 400, 2000
# Integer states are explored if they have no more values than this.
_FEW = 50
# Of the accuracy: what the residuals that go unnoticed may add up to.
_UNNOTICED = 0.1
# A bound that has moved by no more than that in this many iterations is not worth a batch of paths.
_STILL = 6
# With many states a batch raises the bound, but it takes exact cuts to make a good policy. So one iteration in this
# many has a batch. It is odd, so that every other batch favours costly outcomes.
_WITH_MANY_STATES = 9


class Gains(NamedTuple):
    """The most that a cut rose by in one iteration: on the policy's path, and in exploring."""

    on_path: float
    exploring: float


class Trainer:
    """Adds to `cuts`. One that gains less than `tolerance` of the objective, spread over the stages, is left out."""

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], cuts: list[Cuts], rng: np.random.Generator, tolerance: float,
        jobs: int = 1,
    ) -> None:  # fmt: skip
        self.jobs = jobs
        self.model, self.beliefs, self.cuts, self.rng, self.tolerance = model, beliefs, cuts, rng, tolerance
        start = model.states.initial
        numbers = [
            held.program.numbers(np.tile(start, (len(belief.atoms), 1)), belief.atoms)
            for held, belief in zip(cuts, beliefs)
        ]
        self.rounding = rounding_error(model, numbers)
        # The sampling schemes take turns.
        self.schemes = [InSampleMonteCarlo(model.graph, beliefs, numbers, rng)]
        if model.states.size > _MANY_STATES:
            self.schemes.append(CostlyOutcomes(model.graph, beliefs, numbers, rng))
            self.forward: ForwardPass = TieBreakingForwardPass(model, beliefs, cuts, numbers, rng)
            self._batch_every = _WITH_MANY_STATES
        else:
            self.forward, self._batch_every = ForwardPass(model, beliefs, cuts, numbers, rng), 1
        kind = IntegerBackwardPass if model.has_integers else BackwardPass
        self.backward = kind(self.forward, self.schemes)
        self._stuck = 0  # the passes in a row that met an infinite cost
        self._last_gain = np.inf
        self._bounds = deque[float](maxlen=_STILL)
        self.scale = 0.0  # what the objective is measured against
        self.state_sizes, self.cost_sizes = deque[Array](maxlen=_RECENT), deque[float](maxlen=_RECENT)
        # Whether one forecast stands for data that vary, as under MPC.
        self.forecasts = any(len(b.atoms) == 1 and np.ptp(b.data.values, axis=0).any() for b in beliefs)

    @property
    def explorable(self) -> bool:
        """Whether the states fill a box that is small enough to explore. Cuts in whole numbers cost far more."""
        layout = self.model.states
        if not self.model.bounded or layout.size > 2:
            return False
        return not self.cuts[0].whole or bool(layout.integer.all() and np.prod(layout.upper - layout.lower + 1) <= _FEW)

    def bound(self) -> float:
        """The lower bound at the initial state. Raises `InfeasibleError` once the cuts prove that state infeasible."""
        start = self.model.states.initial
        try:
            bound, _ = self.backward.weighed(ROOT, {n: self.backward.solve(n, start) for n in self.model.graph.starts})
        except InfeasibleState as error:
            raise no_feasible_policy(self.model, self.beliefs, self.cuts, error) from None
        except Unsolved as error:
            require_finite_cost(error, start, start)
            raise
        # The median, because an early pass may have paid a penalty that the optimum never does.
        self.scale = objective_scale(bound, float(np.median(self.cost_sizes or [0.0])), self.rounding)
        self.backward.negligible = self.tolerance * self.scale / self.model.duration
        self.backward.noticeable = _UNNOTICED * self.model.accuracy * self.scale / self.model.duration
        self._bounds.append(bound)
        return bound

    def iterate(self, count: int) -> Gains:
        """One forward and backward pass, then perhaps some to explore."""
        scheme = self.schemes[count % len(self.schemes)]
        path, costs = self.forward.run(scheme)
        self.cost_sizes.append(costs)
        self.state_sizes.append(np.abs([self.model.states.initial, *(state for _, state in path)]).max(axis=0))
        self.cuts[0].sizes[:] = np.median(self.state_sizes, axis=0)
        blocks = [] if self.model.has_integers else blocks_of(path, self.backward.layers, self.jobs)
        for held in self.cuts if self.jobs > 1 else ():
            held.resolver.jobs = 1 if blocks else self.jobs
        trials = {}
        if count % self._batch_every == 0 and self._batch and self._gaining():
            trials = self._batch.follow(path, scheme, self.backward.layers, count // self._batch_every, blocks)
        self.backward.batch = self._batch if trials else None
        self._last_gain = self._cut_on_path(path, trials, blocks)
        return Gains(self._last_gain, self._explore(count))

    @cached_property
    def _reachable(self) -> Array:
        return reachable_boxes(self.model, self.beliefs)

    @cached_property
    def _on_data(self) -> OutOfSampleMonteCarlo:
        return OutOfSampleMonteCarlo(self.model.graph, self.beliefs, self.forward.numbers, self.rng)

    @cached_property
    def _batch(self) -> Batch | None:
        """There is none with integers, which have no dual solutions, or if every path would be the same."""
        certain = all(len(belief.atoms) == 1 for belief in self.beliefs)
        return None if certain or self.model.has_integers else Batch(self.forward)

    def _gaining(self) -> bool:
        """Whether both the cuts and the bound still gain enough to be worth a batch."""
        noticeable = self.backward.noticeable
        still = len(self._bounds) == _STILL and np.ptp(self._bounds) <= noticeable * self.model.duration
        return self._last_gain > noticeable and not still

    def _cut_on_path(self, path: Path, trials: dict[int, Trials], blocks: list[range]) -> float:
        """The backward pass along the policy's own path. Raises `InfeasibleError` if an infinite cost is forced."""
        self.backward.unsolved = None
        try:
            gain = self.backward.run(path, trials, blocks)
        except Unsolved as error:
            require_finite_cost(error, *self._reachable[error.node])
            raise
        failure = self.backward.unsolved
        self._stuck = self._stuck + 1 if failure else 0
        if failure and self._stuck % _STUCK == 0:
            require_finite_cost(failure, *self._reachable[failure.node])
        return gain

    def _explore(self, count: int) -> float:
        """Passes off the policy's paths. Returns the most that a cut rose by.

        A policy meets noises that a forecast never shows, and is asked about states that training
        would not reach. So passes are added on the data, and from anywhere in a small box.
        """
        gain = 0.0
        with suppress(Unsolved):
            if self.forecasts:
                gain = self.backward.run(self.forward.run(self._on_data)[0])
            if self.explorable:
                node, other = self.rng.integers(self.model.graph.size, size=2).tolist()
                state = self.cuts[node].admit(self._spread(4 * count, 1)[0])
                gain = max(gain, self.backward.run(self.forward.run_after(node, state, self.schemes[0])))
                # These reach the far parts of loose bounds, where gains are too large to count.
                far = self._spread(4 * count + 1, 3, widened=count % 4 / 3)
                if self.model.graph.successors[other]:
                    self.backward.run([(other, self.cuts[other].admit(state)) for state in far])
        return gain

    def _box(self, widened: float = 0.0) -> tuple[Array, Array]:
        """The states worth exploring: all of them, unless their bounds dwarf those that the policy visits.

        `widened` moves such a box towards the bounds on a logarithmic scale, and at 1 reaches them.
        """
        layout, sizes = self.model.states, self.cuts[0].sizes
        loose = (sizes > 0) & (layout.upper - layout.lower > _LOOSE * sizes)
        whole = np.maximum(-layout.lower, layout.upper)
        reach = np.where(loose, (_NEARBY * sizes) ** (1 - widened) * whole**widened, np.inf)
        return np.maximum(layout.lower, -reach), np.minimum(layout.upper, reach)

    def _spread(self, first: int, count: int, widened: float = 0.0) -> Array:
        """Points of the box. Irrational steps cover it more evenly than random draws."""
        lower, upper = self._box(widened)
        return lower + (0.5 + (first + np.arange(count))[:, None] * _STRIDES[len(lower)]) % 1 * (upper - lower)

    @property
    def sweeps_wanted(self) -> int:
        """Without a cycle each sweep is complete in itself, so a few of them do the work of many passes."""
        if self.model.graph.cyclic:
            return _FEWEST_SWEEPS
        curved = any(len(held.program.pairs) and held.resolver.pivoting for held in self.cuts)
        states = _SWEPT_IF_CURVED if curved else _SWEPT
        return max(_FEWEST_SWEEPS, math.ceil(states / _SWEEP_POINTS / (len(self.backward.nodes) or 1)))

    def sweep(self, count: int) -> float:
        """Explore a small box at every node, corners included: an infeasible state shows first at a corner."""
        gain = 0.0
        if self.explorable:
            states = [*map(np.array, itertools.product(*zip(*self._box())))]
            states += list(self._spread(_SWEEP_POINTS * count, _SWEEP_POINTS))
            for node, state in itertools.product(self.backward.nodes, states):
                with suppress(Unsolved):
                    gain = max(gain, self.backward.improve(node, self.cuts[node].admit(state)))
        return gain
