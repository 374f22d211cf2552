"""Follows a policy from the initial state with a few weighted states, under every atom.

It is exact while the policy reaches no more states than there are particles. Beyond that the states
are resampled, in a way that favours rare ones and keeps expectations right.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import collect_warnings
from ..model.model import Model, Step
from ..model.policy import GreedyPolicy, Policy, cross

_NEGLIGIBLE = 1e-6  # of the first stage's weight
_FAVOUR_RARE = 0.7  # a state is kept with a chance proportional to its weight to this power


class Layer(NamedTuple):
    """Some states at one node, with their discounted weights, and each played under every atom.

    `values` is the policy's own least cost where it has one. It and `chances` are states by atoms.
    """

    node: int
    states: Array
    weights: Array
    chances: Array
    values: Array
    controls: Array
    step: Step


@contextmanager
def unrecorded(policy: Policy) -> Iterator[None]:
    """Questions that only inspect a policy give no warning, and are not counted as its extrapolations."""
    counted = policy.extrapolations
    try:
        with collect_warnings():
            yield
    finally:
        if policy.extrapolations != counted:
            policy.extrapolations = counted


def resample(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """At most about `most` distinct rows, with weights of the same sum."""
    order = np.lexsort(points.T[::-1])
    points = points[order]
    firsts = np.flatnonzero(np.concatenate([[True], (points[1:] != points[:-1]).any(axis=1)]))
    points, weights = points[firsts], np.add.reduceat(weights[order], firsts)
    if len(points) <= most:
        return points, weights
    chances = weights**_FAVOUR_RARE
    chances = np.minimum(most * chances / chances.sum(), 1.0)
    # One draw in each unit of the chances' sum. A single offset for all would keep the same branch of every particle.
    ends = np.cumsum(np.where(chances < 1, chances, 0.0))
    rng = np.random.default_rng([len(points), int(order @ np.arange(len(order)))])
    draws = np.arange(np.ceil(ends[-1])) + rng.random(int(np.ceil(ends[-1])))
    counts = np.where(chances < 1, np.bincount(ends.searchsorted(draws, "right"), minlength=len(ends) + 1)[:-1], 1)
    kept = np.flatnonzero(counts)
    scaled = weights[kept] * counts[kept] / chances[kept]
    return points[kept], scaled * (weights.sum() / scaled.sum())


def _play(model: Model, policy: Policy, belief: Belief, node: int, states: Array, weights: Array) -> Layer:
    x, xi = cross(states, belief.atoms)
    if isinstance(policy, GreedyPolicy) and policy.model is model:
        controls, values = policy.optimise(node, x, xi)
    else:
        controls, values = policy.act(model, node, x, xi), np.zeros(len(x))
    values = values.reshape(len(states), -1)
    return Layer(node, states, weights, belief.weigh(values), values, controls, model.step(node, x, xi, controls))


def follow(model: Model, policy: Policy, beliefs: Sequence[Belief], particles: int, stages: int) -> Iterator[Layer]:
    """A cycle is followed for `stages`, and the later half of those is weighted to stand for all the rest."""
    graph = model.graph
    # A row is [node, state].
    rows = np.array([[node, *model.states.initial] for node in graph.starts])
    weights = np.array(list(graph.starts.values()))
    stages = max(stages, 2 * min(graph.size, 4 * stages)) if graph.cyclic else graph.size
    tail = 1 / (1 - (1 - 1 / model.duration) ** (stages - stages // 2)) if graph.cyclic else 1.0
    for stage in range(stages):
        reached, reached_weights = [], []
        for node in np.unique(rows[:, 0]).astype(int).tolist():
            here = rows[:, 0] == node
            layer = _play(model, policy, beliefs[node], node, rows[here, 1:], weights[here])
            yield layer._replace(weights=layer.weights * (tail if stage >= stages // 2 else 1.0))
            flow = model.discount * (layer.weights[:, None] * layer.chances).ravel()
            for child, chance in graph.successors[node].items():
                reached.append(np.column_stack([np.full(len(flow), child), layer.step.next])[flow > 0])
                reached_weights.append(chance * flow[flow > 0])
        if not sum(part.sum() for part in reached_weights) > _NEGLIGIBLE / model.duration:
            return
        rows, weights = resample(np.vstack(reached), np.concatenate(reached_weights), particles)
