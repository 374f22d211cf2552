"""A policy's exact value, when finitely many noises let it reach only a few states.

The states are continuous, and recur only to within a solver's noise, so each is compared with its neighbours. That is
too slow for the many whole states that `reached.py` takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Discrete

# States that agree in this many of their 53 bits differ by rounding alone.
_BITS = 46
# States within this share of a usual move may differ by a solver's noise. Their costs must agree too.
_NOISE = 1e-8
# A state is compared with the last few in its cell, which is this share of a usual move.
_CELL, _COMPARED = 2.0**-12, 32
# The share of the value that may be lost by joining such states, or by leaving off the far future.
_EXACT = 1e-9
# A decision that only shows a state to be a known one counts this much against the limit.
_REPEAT = 0.25
# Without discounting, the number of stages that an error is taken to recur for.
_LONGEST = 1e6


@dataclass
class _Visit:
    """A state at a node. `weight` is the discounted chance of the paths that found it."""

    number: int
    state: Array
    weight: float = 0.0
    costs: Array = field(default_factory=lambda: np.zeros(0))
    moves: list[tuple[float, int]] = field(default_factory=list)


def _rounded(states: Array) -> Array:
    fractions, exponents = np.frexp(states)
    return np.ldexp(np.rint(np.ldexp(fractions, _BITS)), exponents - _BITS) + 0.0


class _Chain:
    """The Markov chain of the states that a policy reaches, found one stage at a time."""

    def __init__(self, model: Model) -> None:
        self.model, self.duration = model, min(model.duration, _LONGEST)
        self.visits: dict[tuple[int, bytes], _Visit] = {}
        self.waiting: dict[int, list[_Visit]] = {}
        self.costs: dict[int, float] = {}
        self.followed: dict[tuple[int, bytes], list[_Visit]] = {}
        self.usual_move = np.zeros(model.states.size)
        self.size = self.largest_cost = 0.0  # `size` is the expected sum of the costs' sizes, so far
        self.lost = 0.0

    def reach(self, node: int, state: Array, key: bytes, weight: float) -> int:
        if (node, key) not in self.visits:
            self.visits[node, key] = visit = _Visit(len(self.visits), state)
            self.waiting.setdefault(node, []).append(visit)
        self.visits[node, key].weight += weight
        return self.visits[node, key].number

    def _cells(self, states: Array, following: Array) -> Array:
        """The small cell that each state is in. Its width comes from how states move, never from their bounds."""
        for k, moves in enumerate(np.abs(following - states[:, None]).reshape(-1, states.shape[1]).T):
            if len(moves := np.sort(moves[moves > _NOISE * np.abs(following[..., k]).max()])):
                self.usual_move[k] = max(self.usual_move[k], moves[len(moves) // 4])
        width = np.ldexp(_CELL, np.frexp(self.usual_move)[1])
        return (
            np.where(self.model.states.integer | (self.usual_move == 0), states, np.rint(states / width) * width) + 0.0
        )

    def _equivalent(self, visit: _Visit, costs: Array, near: list[_Visit], chances: Array) -> _Visit | None:
        """A followed state whose future can stand for this one's: it differs by noise, or this one hardly counts."""
        if not near:
            return None
        moves = np.where(self.usual_move > 0, self.usual_move, 1)
        apart = (np.abs([other.state - visit.state for other in near]) / moves).max(axis=1)
        k = int(apart.argmin())
        gap = np.abs(near[k].costs - costs) @ chances
        # A cost near zero is judged by the usual cost of a stage, which is the size over the duration.
        if apart[k] <= _NOISE and gap <= max(_NOISE * np.abs(costs) @ chances, _EXACT * self.size / self.duration):
            return near[k]
        lost = visit.weight * max(apart[k] * self.size, gap * self.duration)
        # Each such join may take a part of what is left, so that many of them lose no more than a few.
        if self.model.graph.cyclic and lost < (_EXACT * self.size - self.lost) / 4:
            self.lost += lost
            return near[k]
        return None

    def follow(self, node: int, visits: list[_Visit], policy: Policy, truth: Discrete) -> int:
        """Play the policy at these states. Returns how many proved to be new."""
        model, chances, states = self.model, truth.probabilities, np.array([visit.state for visit in visits])
        costs, following = policy.play(model, node, states, truth.values)
        following = np.clip(following, model.states.lower, model.states.upper)
        self.costs |= zip((visit.number for visit in visits), costs @ chances)
        self.size += float(np.array([visit.weight for visit in visits]) @ np.abs(costs) @ chances)
        self.largest_cost = max(self.largest_cost, float(np.abs(costs).max()))
        cells, new = self._cells(states, following), 0
        for visit, cell, own, ahead, keys in zip(visits, cells, costs, following, _rounded(following)):
            near = self.followed.setdefault((node, cell.tobytes()), [])
            if equivalent := self._equivalent(visit, own, near[-_COMPARED:], chances):
                visit.moves = equivalent.moves
                continue
            visit.costs, new = own, new + 1
            near.append(visit)
            for child, move in model.graph.successors[node].items():
                for weight, state, key in zip((model.discount * move * chances).tolist(), ahead, keys):
                    visit.moves.append((weight, self.reach(child, state, key.tobytes(), visit.weight * weight)))
        return new

    def _system(self) -> tuple[sparse.csr_array, Array]:
        """The discounted moves and the costs. A state that has not been followed has neither."""
        count = len(self.visits)
        entries = [(weight, visit.number, k) for visit in self.visits.values() for weight, k in visit.moves]
        weights, rows, columns = zip((0.0, 0, 0), *entries)
        moves = sparse.csr_array((weights, (rows, columns)), shape=(count, count))
        return moves, np.array([self.costs.get(k, 0.0) for k in range(count)])

    def reweigh(self, starts: dict[int, float]) -> None:
        """Count in the weights the paths that come round again."""
        moves, costs = self._system()
        start = np.bincount(list(starts), list(starts.values()), len(costs))
        matrix = sparse.eye_array(len(costs)) - (1 - 1 / _LONGEST) * moves.T
        weights = np.atleast_1d(sparse.linalg.spsolve(matrix.tocsc(), start))
        for visit, weight in zip(self.visits.values(), weights.tolist()):
            visit.weight = weight
        self.size = max(self.size, float(weights @ np.abs(costs)))

    def values(self) -> Array:
        moves, costs = self._system()
        if self.model.discount == 1 and self.model.graph.cyclic:
            # A state from which no cost can be reached is an end, or its equation would be singular.
            steps = sparse.csgraph.dijkstra(moves.T, indices=np.flatnonzero(costs), min_only=True)
            moves = sparse.diags_array(np.isfinite(steps) * 1.0) @ moves
        return np.atleast_1d(sparse.linalg.spsolve((sparse.eye_array(len(costs)) - moves).tocsc(), costs))


def enumerated_value(model: Model, policy: Policy, truth: Sequence[Discrete], most: int) -> float | None:
    """The value to about 1e-9, or None if it would take more than `most` decisions."""
    chain, start = _Chain(model), model.states.initial
    starts = {chain.reach(node, start, _rounded(start).tobytes(), p): p for node, p in model.graph.starts.items()}
    left, depth = float(most), 0
    while chain.waiting:
        stage, chain.waiting = chain.waiting, {}
        for node, visits in stage.items():
            outcomes = len(truth[node].probabilities)
            if len(visits) * outcomes * _REPEAT > left:
                return None
            new = chain.follow(node, visits, policy, truth[node])
            left -= outcomes * (new + _REPEAT * (len(visits) - new))
        depth += 1
        if model.graph.cyclic and chain.waiting:
            if model.discount**depth * chain.duration * chain.largest_cost < _EXACT / 10 * chain.size:
                break
            if depth > 1 and not depth & (depth - 1):
                chain.reweigh(starts)
    value = float(model.sign * chain.values()[list(starts)] @ list(starts.values()))
    return value if np.isfinite(value) else None
