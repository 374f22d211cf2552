"""What follows a node: its successors, each under each of its atoms, and how those outcomes are weighed.

Usually the moves are averaged, and each successor's belief weighs its own noise. With `moves=True` one belief
weighs all the outcomes together. An end of the horizon is never one of them: its chance stays as it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..model.model import Model
from ..noise.distributions import Discrete
from .base import Belief, Method, Weigh
from .support import SupportedSet

ROOT = -1  # stands for a node before the first, which passes on the initial state
#: The worst moves may make a horizon last this many times as long as expected. Error bounds allow for it.
LONGER = 4.0
_PROBES, _SAME = 6, 1e-6  # random costs between 0 and 1, and what a maximiser's tolerance leaves of their mean
_DISTANCES = "Its set depends on the outcomes' values, and a move between nodes has no value."
_REWEIGHING = "a set that only reweighs the outcomes, such as CVaR, MeanCVaR, TotalVariation or KullbackLeibler"


class Successors(NamedTuple):
    """`moves` has each successor's discounted chance, and `beliefs` theirs in the same order."""

    moves: dict[int, float]
    beliefs: list[Belief]
    joint: Belief | None

    def weigh(self, costs: Sequence[Array]) -> list[Array]:
        """The outcomes' discounted chances, from their costs: for each successor, states by atoms."""
        if self.joint is None:
            return [p * belief.weigh(part) for p, belief, part in zip(self.moves.values(), self.beliefs, costs)]
        chances = sum(self.moves.values()) * self.joint.weigh(np.hstack(costs))
        return np.hsplit(chances, np.cumsum([part.shape[1] for part in costs[:-1]]).astype(int))

    def fixed_chances(self) -> list[Array] | None:
        """The same, if they do not depend on the costs."""
        parts = [b.probabilities * p for b, p in zip(self.beliefs, self.moves.values()) if b.probabilities is not None]
        return parts if self.joint is None and len(parts) == len(self.moves) else None

    def at_one_state(self, costs: Sequence[Array]) -> list[Array]:
        return [chances[0] for chances in self.weigh([part[None] for part in costs])]


def successors_of(model: Model, beliefs: Sequence[Belief], node: int) -> Successors:
    """Of a node, or of `ROOT`."""
    if node == ROOT:
        moves = model.graph.starts
        return Successors(moves, [beliefs[n] for n in moves], beliefs[next(iter(moves))].opening)
    moves = {child: model.discount * p for child, p in model.graph.successors[node].items()}
    return Successors(moves, [beliefs[n] for n in moves], beliefs[node].onward)


def among(method: Method, beliefs: Sequence[Belief], moves: dict[int, float]) -> Successors:
    """Of a user who knows only the chance of each node, as before a chain's regime is seen."""
    own, parts = method.on_moves(next(iter(moves))), [beliefs[node] for node in moves]
    return Successors(moves, parts, _joint(own, moves, parts, next(iter(moves))) if own else None)


def weighs_moves(beliefs: Sequence[Belief]) -> bool:
    return any(belief.onward or belief.opening for belief in beliefs)


def with_moves(model: Model, method: Method, beliefs: Sequence[Belief]) -> list[Belief]:
    """The beliefs, with a joint one after each node whose method asks for it."""
    graph, found = model.graph, list(beliefs)
    methods = [method.on_moves(node) for node in range(graph.size)]
    if not any(methods):
        return found
    made: dict[object, Belief] = {}

    def joint(own: Method | None, moves: dict[int, float], node: int) -> Belief | None:
        if own is None or all(len(moves) == 1 and methods[child] is own for child in moves):
            return None  # the one successor's own belief says the same
        key = id(own), *((id(beliefs[child]), chance) for child, chance in moves.items())
        if key not in made:
            made[key] = _joint(own, moves, [beliefs[child] for child in moves], node)
        return made[key]

    for node, moves in enumerate(graph.successors):
        if onward := joint(methods[node], moves, node):
            found[node] = replace(found[node], onward=onward, convex=found[node].convex and onward.convex)
    first = next(iter(graph.starts))
    if len(graph.starts) > 1 and all(repr(methods[node]) == repr(methods[first]) for node in graph.starts):
        if opening := joint(methods[first], graph.starts, first):
            found[first] = replace(found[first], opening=opening, convex=found[first].convex and opening.convex)
    if graph.cyclic and weighs_moves(found) and (model.endless or graph.exits.any()):
        _require_an_end(model, found)
    return found


def _nominal(belief: Belief) -> Array:
    """The chance of each atom, before any ambiguity."""
    if belief.probabilities is not None:
        return belief.probabilities
    data, chances = belief.data.merged, np.zeros(len(belief.atoms))
    np.add.at(chances, _places(data.values, belief.atoms), data.probabilities)
    return chances


def _places(rows: Array, among: Array) -> Array:
    places = {(row + 0.0).tobytes(): k for k, row in enumerate(among)}
    try:
        return np.array([places[(row + 0.0).tobytes()] for row in rows])
    except KeyError:
        raise SocfwError("Its set has outcomes that are not in the data.") from None


def _joint(method: Method, moves: dict[int, float], beliefs: list[Belief], node: int) -> Belief:
    """The set is given the noises with one more column, which tells the successors apart and must not matter."""
    atoms = np.vstack([belief.atoms for belief in beliefs])
    owners = np.repeat(np.arange(len(beliefs), dtype=float), [len(belief.atoms) for belief in beliefs])
    costs = np.random.default_rng(0).random((_PROBES, len(atoms)))
    try:
        if isinstance(getattr(method, "ambiguity", None), SupportedSet):
            raise SocfwError(_DISTANCES)
        nominal = np.concatenate([p * _nominal(belief) for p, belief in zip(moves.values(), beliefs)])
        nominal /= nominal.sum()
        joint, renumbered = (_labelled(method, atoms, labels, nominal, node) for labels in (owners, -7 * owners**2))
        means = joint.average(costs)
        if np.abs(means - renumbered.average(costs)).max() > _SAME:
            raise SocfwError(_DISTANCES)
        if ((means - costs @ nominal) * (1 if joint.convex else -1)).min() < -_SAME:
            raise SocfwError("Its set leaves out the data's own distribution.")
    except SocfwError as error:
        raise SocfwError(f"{method!r} cannot weigh what follows node {node}. {error} Use {_REWEIGHING}.") from None
    return joint


def _labelled(method: Method, atoms: Array, labels: Array, nominal: Array, node: int) -> Belief:
    outcomes = np.column_stack([atoms, labels])
    data = Discrete(outcomes[nominal > 0], nominal[nominal > 0])
    inner = method.belief(data, node)
    weigh = partial(_weigh_some, inner.weigh, _places(inner.atoms, outcomes))
    return Belief(outcomes, weigh, data, convex=inner.convex)


def _weigh_some(weigh: Weigh, places: Array, costs: Array) -> Array:
    chances = np.zeros(costs.shape)
    np.add.at(chances.T, places, weigh(costs[:, places]).T)
    return chances


def _require_an_end(model: Model, beliefs: Sequence[Belief]) -> None:
    """Moves that are not averaged might put off the end for ever."""
    if not model.endless:
        onward, stages = (
            [successors_of(model, beliefs, node) for node in range(model.graph.size)],
            np.ones(len(beliefs)),
        )
        while stages.max() <= LONGER * model.duration:
            before = stages.copy()
            for node, ahead in reversed(list(enumerate(onward))):
                sign = 1 if ahead.joint is None or ahead.joint.convex else -1
                chances = ahead.at_one_state([np.full(len(beliefs[n].atoms), sign * stages[n]) for n in ahead.moves])
                stages[node] = 1 + sum(part.sum() * stages[n] for part, n in zip(chances, ahead.moves))
            if (stages - before).max() * LONGER * model.duration < 1:
                return
    raise UnsupportedError("With moves=True the set can put off the horizon's end for too long. Lower the discount.")
