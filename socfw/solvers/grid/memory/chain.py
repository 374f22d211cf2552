"""A process as a finite chain: one stage of it, from the nodes before to the cases after.

A *case* is a noise with the memory that it leaves. Where that memory tells the noise, the cases are the next nodes
themselves. Otherwise each node has a case for each of a few innovations.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ....ambiguity.base import Belief
from ....arrays import Array
from ....model.policy import cross
from ....noise import quantise
from ....reductions.memory import MemoryModel
from ....search.lattice import Lattice
from ...particles import resample
from ..stages import chain_width
from .tables import Average, Sparse, drawn_in, interpolation, transitions
from .visits import visits_of

_FINER = 2.3  # times the atoms of a continuous factor, to check a table by: no simple ratio, so no edge is shared
_PROBED_CASES, _FEWEST_PROBED = 8000, 4  # outcomes, and nodes, at which a table is compared with the process
_ROUGHLY = 1e-4  # of the visits to the nodes, which only weigh evidence
_MARGIN = 2.0  # on what the last move foretells of the rest
_SAME_MEMORY = 12  # decimal places of the memory's size, at which paths recombine


class ChainStage:
    """The stage at one of the model's nodes, among the points of `nodes`.

    Where the memory does not tell the noise, `width` is the number of cases from each point, at every stage.
    """

    def __init__(self, model: MemoryModel, node: int, belief: Belief, nodes: Lattice, width: int) -> None:
        self.model, self.node, self.belief, self.nodes = model, node, belief, nodes
        self.atoms, self.chances, self.width = belief.atoms, belief.probabilities, width
        self.marginals = model.marginals(node, belief.atoms, belief.probabilities)
        if self.marginals and len(self.marginals) == 1:
            self.atoms, self.chances = self.marginals[0][0][:, None], self.marginals[0][1]
        self.count = nodes.size * (width or 1)

    @cached_property
    def outcomes(self) -> tuple[Array, Array | None]:
        """The innovations that lead to cases, and their chances unless those depend on the costs."""
        atoms, chances = self.atoms, self.chances
        if not self.width:
            return atoms, chances
        if len(atoms) > self.width:
            assert chances is not None
            order = np.argsort(atoms[:, 0])
            values, chances = quantise.coarsen(atoms[order, 0], chances[order], self.width)
            atoms = values[:, None]
        spare = self.width - len(atoms)
        return np.pad(atoms, [(0, spare), (0, 0)], "edge"), None if chances is None else np.pad(chances, (0, spare))

    def _advanced(self, memories: Array, atoms: Array) -> tuple[Array, Array]:
        """The noises, and the next memories as rows by atoms by axes."""
        noises, arrivals = self.model.advance(self.node, *cross(memories, atoms))
        return noises, arrivals.reshape(len(memories), len(atoms), -1)

    @cached_property
    def cases(self) -> tuple[Array, Array]:
        """Their noises, and their memories."""
        if not self.width:
            return self.model.noises_at(self.node, self.nodes.points), self.nodes.points
        atoms, chances = self.outcomes
        noises, arrivals = self._advanced(self.nodes.points, atoms)
        inside = arrivals.clip(self.nodes.lower, self.nodes.upper)
        return noises, (inside if chances is None else drawn_in(self.nodes, inside, chances)).reshape(self.count, -1)

    def _of_factor(self, k: int, knots: Array, values: Array, chances: Array) -> tuple[Array, Array]:
        """Where one independent factor goes from these knots under its own atoms, rows by atoms, and their chances."""
        memories, atoms = np.tile(self.model.process.latest, (len(knots), 1)), np.tile(self.atoms[0], (len(values), 1))
        memories[:, k], atoms[:, k] = knots, values
        return self._advanced(memories, atoms)[1][..., k], chances

    @cached_property
    def average(self) -> Average:
        """Only where the chances do not depend on the costs."""
        atoms, chances = self.outcomes
        assert chances is not None
        if self.width:
            return self.weighing(np.tile(chances, (self.nodes.size, 1)))
        if self.marginals and len(self.marginals) > 1:
            moves = [self._of_factor(k, knots, *self.marginals[k]) for k, knots in enumerate(self.nodes.axes)]
            factors = [
                transitions(Lattice([knots]), to[..., None], p) for knots, (to, p) in zip(self.nodes.axes, moves)
            ]
        else:
            factors = [transitions(self.nodes, self._advanced(self.nodes.points, atoms)[1], chances)]
        return Average(factors, self.nodes.size, self.count)

    @cached_property
    def _inside(self) -> Array:
        """The arrivals, stopped at the edge. Extrapolation would spoil convexity."""
        return self._advanced(self.nodes.points, self.atoms)[1].clip(self.nodes.lower, self.nodes.upper)

    def weighing(self, chances: Array) -> Average:
        """Under given chances of the `outcomes`: a row for each node, or for each other state and node."""
        if self.width:
            columns = np.arange(chances.size, dtype=np.uint32) % np.uint32(self.count)
            table = Sparse(np.arange(len(chances) + 1) * self.width, columns, np.array(chances).ravel())
        else:
            table = interpolation(self.nodes, np.tile(self._inside, (len(chances) // self.nodes.size, 1, 1)), chances)
        return Average([table], self.nodes.size, self.count)

    @cached_property
    def _reading(self) -> Average:
        rows = self.nodes.size * len(self.atoms)
        return Average([interpolation(self.nodes, self._inside, np.ones((rows, 1)))], rows, self.count)

    def by_atom(self, values: Array) -> Array:
        """V under each of the `outcomes`, for a method that weighs them by their costs: points by outcomes."""
        return (values if self.width else self._reading(values)).reshape(-1, len(self.outcomes[0]))

    @cached_property
    def even(self) -> Average:
        """`average`, or where the chances depend on the costs one in which every outcome has some."""
        count = len(self.outcomes[0])
        return self.weighing(np.full((self.nodes.size, count), 1 / count)) if self.chances is None else self.average

    @cached_property
    def _at_cases(self) -> Average:
        inside = self.cases[1].clip(self.nodes.lower, self.nodes.upper)
        return Average([interpolation(self.nodes, inside, np.ones((self.count, 1)))], self.count, self.nodes.size)

    def onto_nodes(self, mass: Array) -> Array:
        """From other states by cases to other states by the nodes around each case's memory."""
        return self._at_cases.spread(mass) if self.width else mass

    @property
    def matched(self) -> bool:
        """Whether its rows have the right variance, and keep all that the noise tells of the memory."""
        return self.chances is not None and len(self.atoms) > 1 and not self.width

    @cached_property
    def reach(self) -> Array:
        """The box of next memories from the corners of the knots."""
        corners = Lattice([axis[[0, -1]] for axis in self.nodes.axes]).points
        arrivals = self._advanced(corners, self.belief.atoms)[1].reshape(-1, corners.shape[1])
        return np.array([np.fmin.reduce(arrivals), np.fmax.reduce(arrivals)])

    def missed(self, mass: Array, cost: Callable[[Array], Array]) -> float:
        """How far the chain is from the process in the mean of a cost of the noise, one stage on from this mass.

        The process's own outcomes fall between the knots and beyond them, where two chains could both be blind.
        """
        if self.chances is None or not mass.any():
            return 0.0
        parts = self.model.marginals(self.node, self.belief.atoms, self.belief.probabilities, _FINER)
        if not parts or len(parts) == 1:
            atoms, chances = (parts[0][0][:, None], parts[0][1]) if parts else (self.atoms, self.chances)
            rows, weights = _some(mass, len(atoms))
            noises = self._advanced(self.nodes.points[rows], atoms)[0]
            exact, in_cases = np.split(cost(np.vstack([noises, self.cases[0]])), [len(noises)])
            return abs(float(weights @ (exact.reshape(len(rows), -1) @ chances - self.average(in_cases)[rows])))
        total, centre = 0.0, mass @ self.nodes.points / mass.sum()
        for k, (knots, table) in enumerate(zip(self.nodes.axes, self.average.factors)):
            on_axis = np.moveaxis(mass.reshape(self.nodes.shape), k, 0).reshape(len(knots), -1).sum(axis=1)
            rows, weights = _some(on_axis, len(parts[k][0]))
            arrivals, chances = self._of_factor(k, knots[rows], *parts[k])
            memories = np.tile(centre, (arrivals.size + len(self.nodes.axes[k]), 1))
            memories[:, k] = np.r_[arrivals.ravel(), self.nodes.axes[k]]
            exact, at_knots = np.split(cost(self.model.noises_at(self.node, memories)), [arrivals.size])
            on_chain = (table.scipy(len(at_knots)) @ at_knots)[rows]
            total += abs(float(weights @ (exact.reshape(len(rows), -1) @ chances - on_chain)))
        return total


def chain_on(model: MemoryModel, beliefs: Sequence[Belief], nodes: Lattice) -> list[ChainStage]:
    """A stage for each of the model's nodes. Those of one season that hold one belief share it."""
    width, made = chain_width(model, beliefs, nodes.size), dict[tuple[int, int], ChainStage]()
    for node, belief in enumerate(beliefs):
        if (key := (model.season(node), id(belief))) not in made:
            made[key] = ChainStage(model, node, belief, nodes, width)
    return [made[model.season(node), id(belief)] for node, belief in enumerate(beliefs)]


def visits_to(chain: Sequence[ChainStage]) -> Array:
    """The model's nodes by the chain's, discounted. No decision changes them."""
    model, nodes = chain[0].model, chain[0].nodes

    def onward(stage: ChainStage, mass: Array) -> Array:
        return stage.onto_nodes(stage.even.spread(mass))

    start = np.outer(model.graph.initial, nodes.spread(model.process.latest[None], np.ones(1)))
    return visits_of(model, [partial(onward, stage) for stage in chain], start, _ROUGHLY / model.duration)


def left_over(moves: Sequence[float], shrinks: float) -> float:
    """The error after these moves of the objective, each from one chain to a finer, if they shrink by this factor.

    Two chains can agree by chance, so the move before the last counts too, by what it foretold.
    """
    if not moves:
        return np.inf
    last = max(moves[-1], moves[-2] / shrinks**2 if len(moves) > 1 and moves[-2] < np.inf else 0.0)
    return _MARGIN * last / (shrinks - 1)


def reachable(model: MemoryModel, beliefs: Sequence[Belief], most: int) -> Array:
    """Every memory that a finite horizon can have, or none if they are more than `most`."""
    start = model.process.latest[None]
    waiting, found = dict.fromkeys(model.graph.starts, start), start
    unit = np.abs(model.usual_memory[0]).max() or 1.0

    def distinct(*parts: Array) -> Array:
        rows = np.vstack(parts)
        return rows[np.unique(np.round(rows / unit, _SAME_MEMORY), axis=0, return_index=True)[1]]

    for node in reversed(model.graph.backward_order or []):
        if node in waiting:
            after = distinct(model.advance(node, *cross(waiting.pop(node), beliefs[node].atoms))[1])
            if len(found := distinct(found, after)) > most:
                return start[:0]
            waiting |= {child: distinct(waiting.get(child, after), after) for child in model.graph.successors[node]}
    return found


def _some(mass: Array, atoms: int) -> tuple[Array, Array]:
    """A sample of the nodes, with weights."""
    rows = np.flatnonzero(mass > 0)
    picked, weights = resample(rows[:, None], mass[rows], max(_FEWEST_PROBED, _PROBED_CASES // atoms))
    return picked[:, 0], weights
