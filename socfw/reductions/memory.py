"""Memory as further states, with the innovation as the noise."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.graph import Expr, Term
from ..model.calls import differ
from ..model.horizon import Graph
from ..model.model import SLACK, Model, Part
from ..model.problem import Values
from ..model.reading import Stage, read
from ..model.variables import Layout
from ..noise.distributions import Discrete, map_shared
from ..processes.base import Process, balanced
from .joined import JoinedModel

_SAMPLE_PATHS, _SAMPLE_STAGES = 128, 72
_FACTOR_CELLS = 1024  # atoms for one continuous factor: they lose about 3e-6 of a normal's variance
_UNUSUAL = 1e-3  # the share of simulated noises on each side that lie outside the usual range
_SHORT_HISTORY = 10  # rows: fewer are the start of a process that was given, and show no range
_ROUND_TRIP = 1e-8  # of the noise's size: how well `last_noise` must undo `remember`


class Draws(NamedTuple):
    """One stage of some paths of the process, in its own columns."""

    phase: int
    noises: Array
    memory: Array  # after the stage


def _free(name: str, base: Model) -> str:
    while any(name in layout.shapes for layout in (base.states, base.noises, base.controls)):
        name += "_"
    return name


def with_memory(base: Model, memory: Layout) -> Layout:
    """The problem's states, then the memory."""
    states = Layout("state", base.states.shapes | {_free("memory", base): (memory.size,) * (memory.size > 1)})
    for field in ("lower", "upper", "initial", "integer"):
        setattr(states, field, np.concatenate([getattr(base.states, field), getattr(memory, field)]))
    return states


class MemoryModel(JoinedModel):
    """Its nodes are the timeline's phased nodes. The states from `held` on are the memory."""

    def __init__(self, base: Model, process: Process, start: int | None = None) -> None:
        super().__init__(base, process, start)
        timeline, self.held = self.timeline, base.states.size
        self.graph = Graph.from_successors(timeline.successors, initial=_chances(timeline.starts, timeline.size))
        self.states = with_memory(base, process.layout)
        self.states.initial[self.held :] = process.latest
        width = process.innovations[0].discrete().values.shape[1]
        names = [base.noises.labels[k] for k in self.order] if width == len(self.order) else range(width)
        self.noises = Layout("noise", {_free(f"{name} innovation", base): () for name in names})
        innovations = [process.innovations[timeline.seasons[phase]] for phase in timeline.phases]
        self.data = map_shared(lambda given: given.renamed(self.noises.labels), innovations)
        self._traced: dict[int, tuple[list[Term], list[Term]]] = {}

    @cached_property
    def stages(self) -> list[Stage]:  # type: ignore[override]
        """Built when first needed. The grid's refits in a study need none."""
        layouts, timeline = [self.states, self.noises, self.controls], self.timeline
        return [
            self.base.stages[node].rewired(layouts, self._symbols, *self._trace(timeline.seasons[phase]))
            for node, phase in zip(timeline.nodes, timeline.phases)
        ]

    @cached_property
    def _symbols(self) -> list[Term]:
        return [Expr("variable", value=k) for k in range(self.states.size + self.noises.size + self.controls.size)]

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryModel, (self.base, self.process, self.start), self._known()

    @cached_property
    def _arguments(self) -> list[Layout]:
        memory = copy.copy(self.process.layout)
        memory.shapes = {"memory": (memory.size,)}
        return [memory, Layout("noise", {"innovation": (self.noises.size,)})]

    def _trace(self, season: int) -> tuple[list[Term], list[Term]]:
        """The problem's noises and the next memory, as terms in the memory and the innovation."""
        if season not in self._traced:
            process, width = self.process, len(self.columns)

            def both(s: Values) -> tuple[Any, Any]:
                noise = process.noise(s.memory, s.innovation, season)
                noise = (
                    np.stack(noise if isinstance(noise, list | tuple) else [noise])
                    if not getattr(noise, "ndim", 0)
                    else noise
                )
                return noise, process.remember(s.memory, noise, season)

            def flatten(result: Any, entries: Any) -> list[Any]:
                return entries("The noise", result[0], (width,)) + entries(
                    "The memory", result[1], (process.layout.size,)
                )

            inputs = self._symbols[self.held : self.states.size + self.noises.size]
            terms = read(
                f"{type(process).__name__}.noise() or remember", both, season, self._arguments, inputs, flatten
            )
            self._traced[season] = [terms[k] for k in self.columns], terms[width:]
        return self._traced[season]

    def advance(self, node: int, memory: Array, innovations: Array) -> tuple[Array, Array]:
        """For rows: the problem's noises, and the next memory."""
        with np.errstate(all="ignore"):
            noises, following = self.process.step(memory, innovations, self.season(node))
        return noises[:, self.columns], following

    def reveal(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        found = self.process.call("noise", states[:, self.held :], noises, self.season(node))
        return states[:, : self.held], found[:, self.columns]

    def reveal_paths(self, nodes: Array, noises: Array, state: Array, noise: Array) -> Array:
        paths = np.zeros((*nodes.shape, self.base.noises.size))
        memory = self.advance(int(nodes[0, 0]), state[None, self.held :], noise[None])[1].repeat(nodes.shape[1], axis=0)
        for stage in range(1, len(nodes)):
            # All the nodes of one stage are in one season.
            paths[stage], memory = self.advance(int(nodes[stage, 0]), memory, noises[stage])
        return paths

    def locate(self, phased: int, states: Array, memory: Array, noises: Array | None) -> list[Part]:
        innovations = np.zeros((len(states), self.noises.size))
        if noises is not None:
            with np.errstate(all="ignore"):
                innovations = self.process.call("innovation", memory, noises[:, self.order], self.season(phased))
                following = self.remember(phased, memory, noises)
            outside = following < self.process.layout.lower - SLACK * (1 + np.abs(following))
            if (impossible := ~np.isfinite(innovations).all(axis=1) | outside.any(axis=1)).any():
                raise SocfwError(
                    f"{self.process!r} cannot take the observation {self.base.noises.describe(noises[impossible][0])}. "
                    "If that stands for a missing value, leave it out. Otherwise choose a process that allows it."
                )
        return [Part(phased, slice(None), np.hstack([states, memory]), innovations)]

    def mean_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        memory = self.advance(node, state[None, self.held :], noise[None])[1]
        nodes: list[int] = []
        while len(nodes) < stages and self.graph.successors[node]:
            nodes.append(node := max(self.graph.successors[node]))
        if all(np.array_equal(forecasts[n], self.data[n].discrete().mean) for n in set(nodes)):
            return self.process.expected(memory[0], [self.season(n) for n in nodes])[:, self.columns]
        path = np.empty((len(nodes), len(self.columns)))
        for stage, later in enumerate(nodes):
            path[stage : stage + 1], memory = self.advance(later, memory, forecasts[later][None])
        return path

    @cached_property
    def exogenous(self) -> Array:
        return np.r_[self.base.exogenous, np.ones(self.states.size - self.held, dtype=bool)]

    def noises_at(self, node: int, memory: Array) -> Array:
        """The problem's noises that leave these memories. Only if `tells_noise`."""
        found = self.process.last_noise(memory, self.season(node))
        if found is None:
            return np.column_stack([np.ones(len(memory)), memory]) @ self._read_back[self.season(node)]
        return np.asarray(found, dtype=float).reshape(len(memory), -1)[:, self.columns]

    def _trials(self, node: int) -> tuple[Array, Array]:
        """Rows of memories and of innovations, in no relation, on which to find out how the process is built."""
        rng, sample = np.random.default_rng(0), self.usual_memory[0]
        count, atoms = 8 * (1 + sample.shape[1]), self.data[node].discrete().values
        return rng.permuted(rng.choice(sample, count), axis=0), rng.choice(atoms, count)

    @cached_property
    def _read_back(self) -> dict[int, Array]:
        """By season, the linear map from the next memory to the noise. Empty unless each season has one."""
        maps = {}
        for season, node in {self.season(node): node for node in range(self.graph.size)}.items():
            noises, memory = self.advance(node, *self._trials(node))
            given = np.column_stack([np.ones(len(memory)), memory])
            if not (np.isfinite(given).all() and np.isfinite(noises).all()):
                return {}
            maps[season], _, rank, _ = np.linalg.lstsq(given, noises, rcond=None)
            # Any line goes through as many points as it has coefficients.
            telling = rank == given.shape[1] < len(np.unique(given, axis=0)) - 1
            if not telling or (np.abs(given @ maps[season] - noises) > _ROUND_TRIP * np.abs(noises).max(axis=0)).any():
                return {}
        return maps

    @cached_property
    def tells_noise(self) -> bool:
        """Whether the next memory does, so that a decision depends on nothing else of the process."""
        first = next(iter(self.graph.starts))
        if self.process.last_noise(self.process.latest, self.season(first)) is None:
            return bool(self._read_back)
        atoms = self.data[first].discrete().values[:5]
        noises, memory = self.advance(first, np.tile(self.process.latest, (len(atoms), 1)), atoms)
        try:
            wrong = bool(differ(self.noises_at(first, memory), noises, _ROUND_TRIP * np.abs(noises).max()).any())
        except (ValueError, IndexError, TypeError):
            wrong = True
        if wrong:
            raise SocfwError(
                f"{type(self.process).__name__}.last_noise() must give, for rows of memories, the noises that left "
                "them. Correct it, or leave it out."
            )
        return True

    @cached_property
    def factors(self) -> list[list[int]]:
        """The memory's entries, each with its own lags. On the same knots, a lag needs no interpolation."""
        size = self.states.size - self.held
        if size == 1:
            return [[0]]
        before, innovations = self._trials(0)
        after, groups = self.advance(0, before, innovations)[1], [[k] for k in range(size)]
        for lag, source in np.argwhere((after[:, :, None] == before[:, None]).all(axis=0)).tolist():
            one, other = (next(group for group in groups if k in group) for k in (lag, source))
            groups = [group for group in groups if group not in (one, other)] + [sorted({*one, *other})]
        return sorted(groups)

    def _separable(self, node: int) -> bool:
        """Whether each entry of the memory moves by itself and by its own innovation alone."""
        before, innovations = self._trials(node)
        if before.shape != innovations.shape:
            return False
        after = self.advance(node, before, innovations)[1]
        for own in np.eye(before.shape[1], dtype=bool):
            mixed = (np.where(own, rows, rows[::-1]) for rows in (before, innovations))
            if differ(self.advance(node, *mixed)[1][:, own], after[:, own], _ROUND_TRIP * np.abs(after).max()).any():
                return False
        return True

    def marginals(
        self, node: int, atoms: Array, chances: Array | None, finer: float = 1.0
    ) -> list[tuple[Array, Array]] | None:
        """Each factor's own atoms and chances, if the factors are independent under this belief.

        Where it is a continuous distribution itself, they are finer than atoms of all factors together can be.
        """
        given, several = self.data[node], atoms.shape[1] > 1
        if chances is None or (several and not (self.tells_noise and self._separable(node))):
            return None
        if not isinstance(given, Discrete) and not given.joint:
            whole = given.discrete().merged
            if np.array_equal(whole.values, atoms) and np.array_equal(whole.probabilities, chances):
                return given.marginals(int(finer * _FACTOR_CELLS))
        if not several:
            return None
        columns = [np.unique(column, return_inverse=True) for column in atoms.T]
        parts = [(values, np.bincount(index, chances)) for values, index in columns]
        product = np.prod([part[index] for (_, part), (_, index) in zip(parts, columns)], axis=0)
        return parts if np.allclose(product, chances, rtol=_ROUND_TRIP, atol=0) else None

    def draws(self, paths: int, stages: int, seed: int) -> list[Draws]:
        """Paths from the start. The last two keep to the least and the greatest innovation."""
        rng, timeline, found = np.random.default_rng(seed), self.timeline, []
        atoms = {season: self.process.innovations[season].discrete() for season in set(timeline.seasons)}
        extremes = {season: [given.values.min(axis=0), given.values.max(axis=0)] for season, given in atoms.items()}
        memory, phase = np.tile(self.process.latest, (paths + 2, 1)), timeline.first
        for _ in range(stages):
            season = timeline.seasons[phase]
            innovations = np.concatenate([balanced(atoms[season], paths, rng), extremes[season]])
            with np.errstate(all="ignore"):
                noises, memory = self.process.step(memory, innovations, season)
            found.append(Draws(phase, noises, memory))
            phase = timeline.following(phase)
        return found

    @property
    def sampled_stages(self) -> int:
        """Enough to pass through every phase, and to leave the start behind."""
        if not self.graph.cyclic:
            return self.graph.size
        return max(len(self.timeline.seasons), min(_SAMPLE_STAGES, int(5 * self.base.stages_ahead)))

    @cached_property
    def _sample(self) -> list[Draws]:
        return self.draws(_SAMPLE_PATHS, self.sampled_stages, 0)

    def memory_within(self, deviations: float) -> Array:
        """The box that holds so many standard deviations about the memory's mean, at every stage."""
        memories = np.array([draws.memory[:-2] for draws in self._sample])
        means, spreads = memories.mean(axis=1), deviations * memories.std(axis=1)
        return np.array([(means - spreads).min(axis=0), (means + spreads).max(axis=0)])

    @property
    def seen_noise(self) -> Array | None:
        """The problem's noises in the history, if the process was fitted to one."""
        return self.past_noises if len(self.process.history) >= _SHORT_HISTORY else None

    @cached_property
    def simulated_noise(self) -> Array:
        return np.vstack([draws.noises[:-2] for draws in self._sample])[:, self.columns]

    @cached_property
    def usual_noise(self) -> Array:
        """The box that the problem's noises seldom leave. It has no negative values if the history has none."""
        box = np.quantile(self.simulated_noise, [_UNUSUAL, 1 - _UNUSUAL], axis=0)
        if (seen := self.seen_noise) is None:
            return box
        box = np.array([np.minimum(box[0], seen.min(axis=0)), np.maximum(box[1], seen.max(axis=0))])
        return np.where(seen.min(axis=0) >= 0, box.clip(0), box)

    @cached_property
    def usual_memory(self) -> tuple[Array, Array]:
        """Where the memory lives, as a sample; and the box that a run of extreme innovations takes it to."""
        cyclic, process = self.graph.cyclic, self.process
        memories = np.array([draws.memory for draws in self._sample])
        sample = np.vstack([process.latest, memories[:, :-2].reshape(-1, memories.shape[2])])
        if not np.isfinite(sample).all():
            raise SocfwError(f"The paths of {process!r} overflow, or are NaN. Give it parameters that keep it stable.")
        if cyclic:
            # A policy on a cycle is used long after the start, at any memory like those of the history.
            sample = np.vstack([sample, process.recall(process.history)])
        extremes = np.vstack([sample, memories[:, -2:].reshape(-1, memories.shape[2])])
        return sample, np.array([np.fmin.reduce(extremes), np.fmax.reduce(extremes)])


def _chances(starts: dict[int, float], size: int) -> Array:
    chances = np.zeros(size)
    chances[list(starts)] = list(starts.values())
    return chances
