"""Memory as further nodes: each phased node of the timeline, in each of a few regimes."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..model.horizon import Graph
from ..model.model import Model, Part
from ..noise.distributions import Discrete, Distribution, map_shared
from ..processes.base import Process
from ..processes.clusters import nearest
from .joined import JoinedModel


class Regimes(NamedTuple):
    """By phase: the chances of moving on from each regime, and each regime's noise in the process's columns.

    Where they only approximate a process, a row is in the regime whose centre is nearest to its noise and next
    memory, side by side and divided by `scales`. Otherwise the memory is the regime, or there is only one.
    """

    first: Array
    moves: list[Array]
    noises: list[list[Distribution]]
    centres: list[Array] | None = None
    scales: Array | None = None


def _single(process: Process, season: int) -> tuple[Array, list[Discrete]]:
    given = process.innovations[season].discrete()
    noises = process.call("noise", np.empty((len(given.values), 0)), given.values, season)
    return np.ones((1, 1)), [Discrete(noises, given.probabilities)]


class RegimeModel(JoinedModel):
    """Its states, noises and stages are the problem's own. A phased node's regimes are the nodes from `firsts` on."""

    def __init__(self, base: Model, process: Process, start: int | None = None, regimes: Regimes | None = None) -> None:
        super().__init__(base, process, start)
        timeline = self.timeline
        self.regimes = regimes = regimes or self._own_regimes()
        counts = [len(regimes.noises[phase]) for phase in timeline.phases]
        self.firsts = np.cumsum([0, *counts]).tolist()
        self._phased = np.repeat(np.arange(len(counts)), counts).tolist()
        successors = [
            {self.firsts[child] + k: p * q for child, p in moves.items() for k, q in enumerate(row) if q}
            for phase, moves in zip(timeline.phases, timeline.successors)
            for row in regimes.moves[phase].tolist()
        ]
        initial = np.zeros(len(successors))
        for phased, chance in timeline.starts.items():
            initial[self.firsts[phased] : self.firsts[phased + 1]] = chance * regimes.first
        self.graph = Graph.from_successors(successors, initial=initial)
        self.stages = [base.stages[timeline.nodes[phased]] for phased in self._phased]
        self.data = map_shared(self._in_order, [given for phase in timeline.phases for given in regimes.noises[phase]])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.base, self.process, self.start, self.regimes), self._known()

    def _own_regimes(self) -> Regimes:
        """Those that the process declares, or a single one if it has no memory."""
        process, timeline, seasons = self.process, self.timeline, self.timeline.seasons
        by_season = {season: process.regimes(season) or _single(process, season) for season in set(seasons)}
        first = by_season[seasons[timeline.first]][0][int(process.latest.sum())]
        moves = [by_season[seasons[timeline.following(phase)]][0] for phase in range(len(seasons))]
        return Regimes(first, moves, [list(by_season[season][1]) for season in seasons])

    def _in_order(self, given: Distribution) -> Discrete:
        return self.named(given.discrete().values[:, self.columns], given.discrete().probabilities)

    @property
    def approximate(self) -> bool:  # type: ignore[override]
        return self.regimes.centres is not None

    def derived(self, build: Any, *args: Any) -> Any:
        """What is built from one stage alone is shared with the problem's own model, and so by every refit."""
        if getattr(build, "of_one_stage", False):
            return self.base.derived(build, self.stages[args[0]].node, *args[1:])
        return super().derived(build, *args)

    def phased_node(self, node: int) -> int:
        return self._phased[node]

    def regime(self, phase: int, memory: Array, noises: Array) -> Array:
        """Of rows of the next memory, with the noises in the process's columns."""
        if self.regimes.centres is None:
            return memory.sum(axis=1).astype(int)
        return nearest(np.hstack([noises, memory]) / self.regimes.scales, self.regimes.centres[phase])

    def locate(self, phased: int, states: Array, memory: Array, noises: Array | None) -> list[Part]:
        first, phase = self.firsts[phased], self.timeline.phases[phased]
        if noises is None:
            blank, chances = np.zeros((len(states), self.noises.size)), self._chances(phased, memory[0])
            return [Part(first + k, slice(None), states, blank, chances[k]) for k in np.flatnonzero(chances).tolist()]
        regimes = self.regime(phase, self.remember(phased, memory, noises), noises[:, self.order])
        groups = ((k, np.flatnonzero(regimes == k)) for k in sorted(set(regimes.tolist())))
        return [Part(first + k, rows, states[rows], noises[rows]) for k, rows in groups]

    def _chances(self, phased: int, memory: Array) -> Array:
        """Of each regime at this phased node, before its noise is seen."""
        process, season, phase = self.process, self.season(phased), self.timeline.phases[phased]
        if phase == self.timeline.first and np.array_equal(memory, process.latest):
            return self.regimes.first
        if not self.approximate:
            return (process.regimes(season) or [np.ones((1, 1))])[0][int(memory.sum())]
        given = process.innovations[season].discrete()
        noises, following = process.step(np.tile(memory, (len(given.values), 1)), given.values, season)
        return np.bincount(self.regime(phase, following, noises), given.probabilities, len(self.regimes.noises[phase]))

    def mean_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        phased = self.phased_node(node)
        path: list[Array] = []
        chances = np.eye(self.firsts[phased + 1] - self.firsts[phased])[node - self.firsts[phased]]
        while len(path) < stages and self.timeline.successors[phased]:
            chances = chances @ self.regimes.moves[self.timeline.phases[phased]]
            phased = max(self.timeline.successors[phased])
            path.append(chances @ forecasts[self.firsts[phased] : self.firsts[phased + 1]])
        return np.reshape(path, (-1, self.noises.size))

    def summary(self) -> dict[str, Any]:
        return super().summary() | ({"regimes": max(map(len, self.regimes.noises))} if self.approximate else {})
