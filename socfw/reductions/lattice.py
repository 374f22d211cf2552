"""A Markov lattice that stands for a process, where its memory has too many entries for knots on each.

Algorithm: simulate the process, and cluster each phase's rows of noise and next memory. A regime's noise is the
mean of its rows, so the lattice has the process's mean. The moves are counted by taking each row one stage
further, with innovations drawn as the method believes them to be.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..noise.distributions import Discrete, Distribution
from ..processes.base import balanced
from ..processes.clusters import cluster, nearest
from .memory import MemoryModel
from .regimes import RegimeModel, Regimes

_ROWS = 20_000  # for each phase
_MOST_ROWS = 4_000_000
_CLUSTERED = 4000  # rows that place the centres
_SETTLING_STAGES = 200
# Every move has at least this chance, so that a phase's regimes have the same successors and share their cuts.
LEAST_CHANCE = 1e-9


def lattice_model(model: MemoryModel, believed: Sequence[Discrete], count: int, seed: int = 0) -> RegimeModel:
    """With at most `count` regimes a phase. `believed` has the innovations at each of the model's nodes."""
    timeline, process, rng = model.timeline, model.process, np.random.default_rng([seed, 1])
    phases = len(timeline.seasons)
    stages = model.base.graph.size
    if model.graph.cyclic:
        stages = phases * -(-min(_SETTLING_STAGES, int(3 * model.base.stages_ahead)) // phases)
    paths = min(_ROWS * min(phases, stages), _MOST_ROWS) // stages
    by_phase: list[list[Array]] = [[] for _ in range(phases)]
    for phase, noises, memory in model.draws(max(paths, count), stages, seed):
        by_phase[phase].append(np.hstack([noises, memory])[:-2])
    innovations_in = dict(zip(timeline.phases, believed))
    if all(len(given.values) == 1 for given in believed):
        # One path is believed in, as under MPC. It gets half the rows, so that regimes settle on it.
        memory, phase = process.latest[None], timeline.first
        for _ in range(stages):
            noises, memory = process.step(
                memory, innovations_in.get(phase, believed[0]).values, timeline.seasons[phase]
            )
            by_phase[phase].append(np.hstack([noises, memory]).repeat(paths, axis=0))
            phase = timeline.following(phase)
    samples, width = [np.vstack(parts) for parts in by_phase], len(model.columns)
    scales = np.mean([rows.std(axis=0) for rows in samples], axis=0)
    scales = np.where(scales > 0, scales, 1.0)
    centres, groups = [], []
    noises_by_phase: list[list[Distribution]] = []
    for rows in samples:
        centres.append(cluster(rows[:: max(len(rows) // _CLUSTERED, 1)] / scales, count))
        groups.append(nearest(rows / scales, centres[-1]))
        means = [rows[groups[-1] == k, :width].mean(axis=0) for k in range(len(centres[-1]))]
        noises_by_phase.append([Discrete(mean[None]) for mean in means])

    def counted(origins: Array, memory: Array, phase: int) -> Array:
        given = innovations_in.get(phase) or process.innovations[timeline.seasons[phase]].discrete()
        # In the order of their regimes, so that each regime's draws are spread evenly too.
        innovations = np.empty((len(memory), given.values.shape[1]))
        for origin in range(origins.max() + 1):
            innovations[origins == origin] = balanced(given, int((origins == origin).sum()), rng)
        targets = nearest(
            np.hstack(process.step(memory, innovations, timeline.seasons[phase])) / scales, centres[phase]
        )
        counts = np.zeros((origins.max() + 1, len(centres[phase])))
        np.add.at(counts, (origins, targets), 1)
        return counts / counts.sum(axis=1, keepdims=True)

    moves = []
    for phase, rows in enumerate(samples):
        chances = counted(groups[phase], rows[:, width:], timeline.following(phase)) + LEAST_CHANCE
        moves.append(chances / chances.sum(axis=1, keepdims=True))
    first = counted(np.zeros(_ROWS, dtype=int), np.tile(process.latest, (_ROWS, 1)), timeline.first)[0]
    return RegimeModel(model.base, process, model.start, Regimes(first, moves, noises_by_phase, centres, scales))
