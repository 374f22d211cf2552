"""Further paths that go along with a pass, and get their cuts from the stages' dual solutions.

On a long horizon one path's cuts are soon out of date, since the next pass raises the stage after them. Cuts at many
states at once carry a whole cost-to-go back in one pass. They are cheap, because only a few atoms are solved at each of
those states, and a `DualPool` bounds the rest. They are valid but not tight, so the pass's own path keeps exact cuts.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ... import threads
from ...arrays import Array
from ...programs.resolver import Answers
from .duals import DualPool, features_of
from .feasibility import InfeasibleState, Unsolved
from .forward import ForwardPass, Path
from .layers import Layer
from .sampling import InSampleMonteCarlo, pick, stratified

# Paths for each state, and at most. With more, passes are so few that the policy which they follow improves slowly.
_PATHS_A_STATE, _MOST_PATHS = 8, 32
#: An iteration with a batch costs about as much as this many without.
BATCH_EFFORT = 4
_MOST_SOLVED = 4  # atoms at each state. In all, the batch solves about as many as the pass's own path.
# The first policies spend all that they have, so their states teach little. All are moved elsewhere in the first pass,
# and this share as many in each next one. Around a common level, states vary by this share of their ranges.
_STILL_SCATTERED, _SCATTER = 0.8, 0.25


class Trials(NamedTuple):
    """The batch's states after one step of a path, and the scheme that draws the atoms to solve there."""

    states: Array
    scheme: InSampleMonteCarlo


class Batch:
    """`pools` has one for each node whose dual solutions serve all its atoms."""

    def __init__(self, forward: ForwardPass) -> None:
        self.forward, self.cuts, self.beliefs = forward, forward.cuts, forward.beliefs
        self.pools: dict[int, DualPool] = {}
        self._passed: dict[int, Array] = {}  # by step, the states of the last pass
        for node, (held, numbers) in enumerate(zip(self.cuts, forward.numbers)):
            if held.resolver.pivoting and (features := features_of(held.program, numbers, held.resolver.width)):
                self.pools[node] = DualPool(features, forward.model.states.initial)

    def _solve(self, node: int, states: Array, atoms: Array, **options: Any) -> tuple[Answers, Array]:
        numbers, noises = self.forward.numbers[node].of(atoms), self.beliefs[node].atoms[atoms]
        order = np.argsort(states.sum(axis=1) + noises.sum(axis=1))  # so that one basis nearly suits the next case
        return self.cuts[node].solve(states, noises, numbers, order=order, **options), order

    def follow(
        self, path: Path, scheme: InSampleMonteCarlo, layers: Mapping[int, Layer], passes: int, blocks: list[range]
    ) -> dict[int, Trials]:
        """Where to cut, by the path's step, after so many passes. Each of the `blocks` has a thread."""
        model, rng = self.forward.model, self.forward.rng
        pooled = {step for step, (node, _) in enumerate(path) if self.pools.keys() >= set(layers[node].children)}
        if not pooled:
            return {}
        count, end = min(_PATHS_A_STATE * model.states.size, _MOST_PATHS), max(pooled) + 1
        self._passed[-1] = np.tile(model.states.initial, (count, 1))
        firsts = [block.start for block in blocks if block.start < end]
        firsts = firsts if firsts and all(first - 1 in self._passed for first in firsts) else [0]
        parts = [range(*ends) for ends in pairwise([*firsts, end])]
        found = threads.each(partial(self._along, path, scheme), parts, rng.spawn(len(parts)))
        self._passed = {step: states for part in found for step, states in part.items()}
        scattered = round(count * _STILL_SCATTERED**passes)
        steps = sorted(pooled & self._passed.keys())
        return {step: Trials(self._scattered(self._passed[step], scattered), scheme) for step in steps}

    def _along(
        self, path: Path, scheme: InSampleMonteCarlo, steps: range, rng: np.random.Generator
    ) -> dict[int, Array]:
        """The paths end at a stage that has no optimum."""
        found, states, runaway = {}, self._passed[steps.start - 1], self.forward.runaway
        with suppress(InfeasibleState, Unsolved):
            for step in steps:
                node = path[step][0]
                atoms = pick(scheme.chances(node), stratified(len(states), rng))
                answers, _ = self._solve(node, states, atoms, ties=self.forward.tie_break(node))
                states = answers.points[:, self.cuts[node].program.next].copy()
                if np.abs(states).max() > runaway:
                    break
                found[step] = states
        return found

    def _scattered(self, states: Array, count: int) -> Array:
        """A copy with so many rows moved anywhere between the bounds, in the states that decisions steer."""
        model, rng, states = self.forward.model, self.forward.rng, np.array(states)
        if count:
            low, high = model.states.lower, model.states.upper
            steered = np.flatnonzero(np.isfinite(high - low) & ~model.exogenous)
            # Drawn apart, many states would always be half full on average.
            levels = rng.random((count, 1)) + _SCATTER * rng.standard_normal((count, len(steered)))
            states[:count, steered] = low[steered] + levels.clip(0, 1) * (high - low)[steered]
        return states

    def cut(self, layer: Layer, trials: Trials, negligible: float, rng: np.random.Generator) -> None:
        """Offer each of the layer's nodes a cut at each state."""
        states, scheme = trials
        for child in layer.children:
            repeated = states.repeat(min(len(self.beliefs[child].atoms) // len(states), _MOST_SOLVED) or 1, axis=0)
            pool, atoms = self.pools[child], pick(scheme.chances(child), stratified(len(repeated), rng))
            with suppress(InfeasibleState, Unsolved):  # the pass's own path finds the feasibility cuts
                answers, order = self._solve(child, repeated, atoms, priced=pool.features.items)
                pool.add(repeated, atoms, answers.values, answers.slopes, order)
        if all(len(self.pools[child]) for child in layer.children):
            bounds = [self.pools[child].bounds(states) for child in layer.children]
            for node, values, slopes in zip(layer.nodes, *layer.cuts(*zip(*bounds))):
                self.cuts[node].offer_all(states, values, slopes, negligible)
                self.cuts[node].forget()
