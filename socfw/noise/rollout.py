"""Plays a policy along random paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import warn
from ..model.chances import chances_at
from ..model.model import Model, Step
from ..model.policy import Policy
from ..progress import status
from .distributions import Distribution

# Paths are followed in full until the discount falls to this, and at random after.
_FULL_WEIGHT = 0.02
# Without a discount, next to no path outlasts this many times the longest expected time to absorption.
_ABSORBED = 15
# For a long-run average, the stages are doubled from the first window, at least so often, and up to so many.
_FIRST_WINDOW, _FEWEST_WINDOWS, _MOST_STAGES = 120, 4, 15_000
_UNLIMITED = 2**40  # stages, for paths that the graph itself ends


@dataclass(frozen=True)
class Evaluation:
    """A policy's expected objective from the initial state.

    Attributes:
        mean: The expected discounted objective, in the problem's sense.
        stderr: The sampling error, zero when nothing was sampled.
        method: How it was found, such as "simulation".
        paths: The number of paths sampled.
        grid_error: The estimated error of discretisation, where a grid was used and checked against a coarser one.

    Example:
        >>> import socfw
        >>> result = socfw.Evaluation(10.0, stderr=0.5, method="simulation", paths=1000)
        >>> [round(end, 2) for end in result.interval]
        [9.02, 10.98]
    """

    mean: float
    stderr: float = 0.0
    method: str = "exact"
    paths: int = 0
    grid_error: float | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval for the mean."""
        from scipy.special import stdtrit

        half = float(stdtrit(self.paths - 1, 0.975)) * self.stderr if self.paths > 1 else 0.0
        return self.mean - half, self.mean + half


class Visit(NamedTuple):
    """The paths that are at one node in one stage. `ends` marks those that leave the graph."""

    stage: int
    node: int
    paths: Array
    states: Array
    noises: Array
    controls: Array
    step: Step
    ends: Array

    def total(self, discount: float) -> Array:
        """Each path's cost, with the terminal cost of those that end here."""
        return self.step.cost + discount * self.ends * self.step.terminal


def _under_chances(
    model: Model, policy: Policy, node: int, states: Array, truth: Distribution, rng: np.random.Generator
) -> Array:
    outcomes = truth.discrete().values
    ends = chances_at(model, node, states, policy.before_seeing(model, node, states, outcomes)).cumsum(axis=1)
    return outcomes[(rng.random((len(states), 1)) * ends[:, -1:] >= ends).sum(axis=1)]


def roll(
    model: Model, policy: Policy, truth: Sequence[Distribution], lengths: Array, rng: np.random.Generator
) -> Iterator[Visit]:
    """Follow path i for `lengths[i]` stages. The draws do not depend on the policy."""
    graph = model.graph
    nodes = rng.choice(graph.size, size=len(lengths), p=graph.initial)
    states = np.tile(model.states.initial, (len(lengths), 1))
    player = policy._path_player(model, len(lengths))
    for stage in range(int(lengths.max())):
        now = np.where(lengths > stage, nodes, -1)
        if now.max() < 0:
            return
        for node in np.unique(now[now >= 0]).tolist():
            paths = np.flatnonzero(now == node)
            x = states[paths]
            xi = (
                _under_chances(model, policy, node, x, truth[node], rng)
                if model.has_chances
                else truth[node].sample(len(x), rng)
            )
            u = player(stage, node, paths, x, xi)
            step = model.step(node, x, xi, u)
            moves = graph.successors[node]
            targets = np.array([*moves, -1] if graph.exits[node] else list(moves))
            picks = np.searchsorted(np.cumsum(list(moves.values())), rng.random(len(paths)))
            states[paths], nodes[paths] = step.next, targets[np.minimum(picks, len(targets) - 1)]
            yield Visit(stage, node, paths, x, xi, u, step, nodes[paths] < 0)


def _long_run(
    model: Model, policy: Policy, truth: Sequence[Distribution], paths: int, rng: np.random.Generator
) -> Evaluation:
    """The mean for each stage over the later half of the paths, which go on until the quarter before it agrees."""
    first = model.graph.size * -(-_FIRST_WINDOW // model.graph.size)  # whole cycles
    start, end, sums, means = 0, first, np.zeros(paths), list[Array]()
    for visit in roll(model, policy, truth, np.full(paths, _UNLIMITED), rng):
        status(f"Evaluating: stage {visit.stage:,}")
        if visit.stage == end:
            means.append(sums / (end - start))
            mean, stderr = float(means[-1].mean()), float(means[-1].std(ddof=1) / np.sqrt(paths))
            drift = means[-1] - means[max(len(means) - 2, 0)]
            unsure = 2.5 * drift.std(ddof=1) / np.sqrt(paths) + model.accuracy * abs(mean) / 4
            if len(means) >= _FEWEST_WINDOWS and abs(drift.mean()) <= unsure:
                break
            if end >= _MOST_STAGES:
                warn(
                    "unsettled",
                    f"After {end:,} stages the mean for each stage, {model.sign * mean:.6g}, was still moving, by "
                    f"{abs(drift.mean()):.2g} since half as many. The long-run average may be far off, or infinite.",
                )
                break
            start, end, sums = end, 2 * end, np.zeros(paths)
        sums[visit.paths] += visit.step.cost
    return Evaluation(model.sign * mean + 0.0, stderr, "simulation", paths)


def estimate(
    model: Model, policy: Policy, truth: Sequence[Distribution], paths: int, rng: np.random.Generator
) -> Evaluation:
    """The mean discounted objective, without truncation bias.

    After the stages followed in full, a path survives each stage with probability `discount` and
    keeps its weight, which has the same expectation as discounting for ever.
    """
    discount = model.discount
    if model.average:
        return _long_run(model, policy, truth, paths, rng)
    if model.endless:
        full = int(_ABSORBED * model.duration)
        lengths = np.full(paths, full)
    elif model.graph.cyclic and 0 < discount < 1:
        full = int(np.ceil(np.log(_FULL_WEIGHT) / np.log(discount)))
        lengths = full + rng.geometric(1 - discount, size=paths)
    else:
        full = _UNLIMITED if discount else 1
        lengths = np.full(paths, full)
    totals = np.zeros(paths)
    for visit in roll(model, policy, truth, lengths, rng):
        totals[visit.paths] += discount ** min(visit.stage, full) * visit.total(discount)
    stderr = float(totals.std(ddof=1) / np.sqrt(paths))
    return Evaluation(float(model.sign * totals.mean()), stderr, "simulation", paths)
