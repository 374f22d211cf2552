"""The best plane under one stage's cost, as a function of the terms of the incoming state's binary expansion.

Algorithm: Kelley's cutting planes on the Lagrangian dual. For given slopes, one mixed-integer solve with the state
free finds the highest plane that has them, and the point where it touches. A small linear program then finds the
highest plane under all such points. Of equal ones it takes the highest toward the other points (Magnanti and Wong),
and then the nearest to the relaxation's slopes.

Invariant: a plane's height comes from the mixed-integer solve alone, so it is valid whatever the slopes.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import SocfwError
from ....programs.lowering.stage import Numbers
from ....programs.simplex.single import solve_equalities
from .cuts import IntegerCuts
from .expansion import Expansion

# The weights of the second and third aims, in units of the terms. Each must leave the aim before it nearly whole.
_TOWARD_OTHERS, _NEAR_RELAXED = 1e-5, 1e-8
_ROUNDS_FOR_A_TERM, _MOST_ROUNDS, _MOST_REMEMBERED = 4, 80, 200


class Plane(NamedTuple):
    """The height at the trial state, and the slopes in its terms."""

    height: float
    slopes: Array


class Support(NamedTuple):
    """Points whose mixture is the trial state, as moves from it in the terms, and their shares."""

    moves: Array
    shares: Array


class Trial(NamedTuple):
    """A state's terms with their usual sizes, the true cost there, and the relaxation's slopes."""

    terms: Array
    units: Array
    cost: float
    slopes: Array


class FreedStage:
    """One node's stage with the incoming state free. With `feasibility`, every feasible decision costs nothing.

    `met` holds for each atom the decisions found so far, in earlier passes too: rows [stage cost, state, next state].
    """

    def __init__(
        self, held: IntegerCuts, incoming: Expansion, atoms: Array, numbers: Numbers, met: dict[int, Array],
        feasibility: bool = False,
    ) -> None:  # fmt: skip
        self.held, self.incoming, self.atoms, self.met, self.feasibility = held, incoming, atoms, met, feasibility
        self.numbers = numbers._replace(cost=0 * numbers.cost, offset=0 * numbers.offset) if feasibility else numbers
        self.resolver = held.freed(incoming)
        self.resolver.extra_cost[-1] = not feasibility
        self._own = slice(-len(incoming) - 1, -1)

    def touch(self, atom: int, trial: Trial, slopes: Array) -> tuple[float, Array]:
        """The height at the trial state of the highest plane with these slopes, and the terms where it touches."""
        layout, one = self.held.model.states, slice(atom, atom + 1)
        self.resolver.extra_cost[self._own] = -slopes
        error, numbers = self.resolver.engine_error, self.numbers.of(one)
        (value,), (point,), _ = self.resolver.solve(
            layout.lower[None], self.atoms[one], numbers, upper_states=layout.upper[None], whole=True
        )
        terms = point[self._own]
        if not self.feasibility:
            found = np.r_[value + slopes @ terms - point[-1], point[: 2 * layout.size]]
            self.met[atom] = np.vstack([self.met.get(atom, found[None][:0])[-_MOST_REMEMBERED:], found])
        return value - (self.resolver.engine_error - error) + slopes @ trial.terms, terms

    def _known(self, atom: int) -> tuple[Array, Array]:
        """Earlier decisions' terms, and what they cost under today's cuts."""
        held, size = self.held, self.held.model.states.size
        met = self.met.get(atom, np.empty((0, 1 + 2 * size)))
        ahead = met[:, 1 + size :]
        costs = met[:, 0] + held.heights_of(ahead, held.expansion.of(ahead))
        kept = np.isfinite(costs) & (held.feasibility[:, 0] + ahead @ held.feasibility[:, 1:].T <= 0).all(axis=1)
        return self.incoming.of(met[kept, 1 : 1 + size]), costs[kept] * (not self.feasibility)

    def best(self, atom: int, trial: Trial, start: Plane, enough: float) -> tuple[Plane, Support]:
        """To within `enough`. Also the points that hold it down."""
        terms, costs = self._known(atom)
        moves, costs = np.vstack([0 * trial.terms, terms - trial.terms]), np.append(trial.cost, costs)
        best, support, expanded = start, Support(moves[:1], np.ones(1)), self.incoming.terms
        free = self.incoming.bounded[expanded["state"]] & (expanded["high"] > 0)
        for _ in range(min(_ROUNDS_FOR_A_TERM * (free.sum() + 2), _MOST_ROUNDS)):
            found = _highest_plane(moves[:, free] / trial.units[free], costs - moves @ trial.slopes)
            if found is None:
                break
            slopes, support = trial.slopes.copy(), Support(moves[found[1] > 0], found[1][found[1] > 0])
            slopes[free] += found[0] / trial.units[free]
            try:
                height, touched = self.touch(atom, trial, slopes)
            except SocfwError:
                break
            done = height >= (costs - moves @ slopes).min() - enough
            if height >= best.height - enough * done:
                best = Plane(height, slopes)
            if done:
                break
            moves = np.vstack([moves, touched - trial.terms])
            costs = np.append(costs, height + slopes @ moves[-1])
        return best, support


def _highest_plane(moves: Array, costs: Array) -> tuple[Array, Array] | None:
    """Its slopes, under points that are these moves from the trial state; and the points' shares in its height."""
    count, size = moves.shape
    toward = (moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True, initial=0.0), 1.0)).mean(axis=0)
    # This is the dual: the cheapest mixture of the points that lands on the trial state.
    matrix = np.zeros((size + 1, size + count))
    matrix[:size, :size], matrix[:size, size:], matrix[size, size:] = -np.eye(size), moves.T, 1.0
    lower, upper = np.zeros(size + count), np.ones(size + count)
    lower[:size], upper[:size] = -_NEAR_RELAXED, _NEAR_RELAXED
    cost = np.concatenate([np.zeros(size), costs - costs.min()])
    found = solve_equalities(cost, matrix, np.append(_TOWARD_OTHERS * toward, 1.0), lower, upper + (upper == 1))
    return found and (found[1][:size], found[0][size:])
