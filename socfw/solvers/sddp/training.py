"""One iteration of SDDP: a forward and a backward pass, then passes that explore off the policy's paths."""

import itertools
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
from .batch import Batch
from .blocks import blocks_of
from .conflict import no_feasible_policy, require_finite_cost
from .cuts import Cuts
from .feasibility import InfeasibleState, Unsolved
from .first_bounds import reachable_boxes
from .forward import ForwardPass, Trail
from .gap import objective_scale, rounding_error
from .integers.backward import IntegerBackwardPass

# By the number of states: steps that cover a box evenly, from the golden ratio and the plastic number.
_STRIDES = {1: np.array([0.6180339887]), 2: np.array([0.7548776662, 0.5698402910])}
# The states' and the costs' usual sizes come from this many recent passes: the first ones go to extremes.
_RECENT = 20
# A state's bounds are loose if they span this many times its usual size. Exploring then keeps to `_NEARBY` times it.
_LOOSE, _NEARBY = 1e3, 10.0
# Cuts soon turn a policy away from an infinite cost. After this many passes in a row meet one, it may be forced.
_STUCK = 4
# The states that a sweep cuts at, at each node, besides the corners.
SWEEP_POINTS = 16
# Integer states are explored if they have no more values than this.
_FEW = 50
# Of the accuracy: what the residuals that go unnoticed may add up to.
_UNNOTICED = 0.1
# A bound that has moved by no more than that in this many iterations is not worth a batch of paths.
_STILL = 6
# With many states a batch raises the bound, but it takes exact cuts to make a good policy. So one iteration in this
# many has a batch. It is odd, so that every other batch is on a costly pass.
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
        self.forward = ForwardPass(model, beliefs, cuts, numbers, rng)
        kind = IntegerBackwardPass if model.has_integers else BackwardPass
        self.backward = kind(self.forward)
        self._stuck = 0  # the passes in a row that met an infinite cost
        self._last_gain: float | None = None
        self._bounds = deque[float](maxlen=_STILL)
        self._uncertain = any(len(belief.atoms) > 1 for belief in beliefs)
        self.scale = 0.0  # what the objective is measured against
        self.state_sizes, self.cost_sizes = deque[Array](maxlen=_RECENT), deque[float](maxlen=_RECENT)
        # Whether one forecast stands for data that vary, as under MPC.
        self.forecasts = any(len(b.atoms) == 1 and np.ptp(b.data.values, axis=0).any() for b in beliefs)

    @property
    def boxed(self) -> bool:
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
        """One forward and backward pass, then perhaps some to explore.

        A policy meets noises that a forecast never shows, and is asked about states that training
        would not reach. So passes are added on the observed data, and from anywhere in a small box.
        """
        start = self.model.states.initial
        self.forward.costly = self.forward.wide and count % 2 == 1
        trail, costs = self.forward.run(start)
        self.cost_sizes.append(costs)
        self.state_sizes.append(np.abs([start, *(state for _, state in trail)]).max(axis=0))
        self.cuts[0].sizes[:] = np.median(self.state_sizes, axis=0)
        blocks = [] if self.model.has_integers else blocks_of(trail, self.backward.layers, self.jobs)
        for held in self.cuts if self.jobs > 1 else ():
            held.resolver.jobs = 1 if blocks else self.jobs
        gain, explored = self._cut_on_path(trail, self._followers(trail, count, blocks), blocks), 0.0
        self._last_gain = gain
        with suppress(Unsolved):
            if self.forecasts:
                explored = self.backward.run(self.forward.run(start, observed=True)[0])
            if self.boxed:
                first, others = self._spread(4 * count, 1)[0], self._spread(4 * count + 1, 3, count % 4 / 3)
                trail, _ = self.forward.run(first, observed=self.forecasts, anywhere=True)
                explored = max(explored, self.backward.run(trail))
                node = int(self.rng.integers(self.model.graph.size))
                if self.model.graph.successors[node]:
                    self.backward.run([(node, self.cuts[node].admit(state)) for state in others])
        return Gains(gain, explored)

    @cached_property
    def _reachable(self) -> Array:
        return reachable_boxes(self.model, self.beliefs)

    @cached_property
    def _batch(self) -> Batch:
        return Batch(self.forward)

    def _followers(self, trail: Trail, count: int, blocks: list[range]) -> dict[int, Array]:
        """The states of a batch of further paths, while the cuts and the bound still gain enough to matter.

        After a feasibility cut, whose gain is infinite, the batch would only spend time on infeasible states.
        """
        gaining = self._last_gain is None or self.backward.noticeable < self._last_gain < np.inf
        still = len(self._bounds) == _STILL and np.ptp(self._bounds) <= self.backward.noticeable * self.model.duration
        passes, waiting = divmod(count, _WITH_MANY_STATES if self.forward.wide else 1)
        wanted = gaining and not (still or waiting) and self._uncertain and not self.model.has_integers
        self.backward.batch = self._batch if wanted and self._batch.pools else None
        return self._batch.follow(trail, passes, blocks) if self.backward.batch else {}

    def _cut_on_path(self, trail: Trail, followers: dict[int, Array], blocks: list[range]) -> float:
        """The backward pass along the policy's own path. Raises `InfeasibleError` if an infinite cost is forced."""
        self.backward.unsolved = None
        try:
            gain = self.backward.run(trail, followers, blocks)
        except Unsolved as error:
            require_finite_cost(error, *self._reachable[error.node])
            raise
        failure = self.backward.unsolved
        self._stuck = self._stuck + 1 if failure else 0
        if failure and self._stuck % _STUCK == 0:
            require_finite_cost(failure, *self._reachable[failure.node])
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

    def sweep(self, count: int) -> float:
        """Explore a small box at every node, corners included: an infeasible state shows first at a corner."""
        gain = 0.0
        if self.boxed:
            states = [*map(np.array, itertools.product(*zip(*self._box())))]
            states += list(self._spread(SWEEP_POINTS * count, SWEEP_POINTS))
            for node, state in itertools.product(self.backward.nodes, states):
                with suppress(Unsolved):
                    gain = max(gain, self.backward.improve(node, self.cuts[node].admit(state)))
        return gain
