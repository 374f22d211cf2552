"""A policy's out-of-sample cost on a grid: V(x) = E[cost + discount V(next state)]."""

from collections.abc import Sequence

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import SocfwError
from ..model.model import Model
from ..model.policy import Policy
from ..noise import quantise
from ..noise.distributions import Discrete, Distribution, map_shared
from ..search.lattice import Lattice
from ..solvers.grid.chain import Moves, chain_cost, continuation
from ..solvers.grid.reach import guarded_part
from ..solvers.particles import follow, unrecorded


def truth_atoms(truth: Sequence[Distribution], cells: int) -> list[Discrete]:
    """Each node's truth on at most about `cells` atoms, with its mean. Vector samples are kept whole."""

    def reduce(distribution: Distribution) -> Discrete:
        given = distribution.discrete(cells).merged
        if given.values.shape[1] != 1 or len(given.values) <= cells:
            return given
        return given.like(*quantise.coarsen(given.values[:, 0], given.probabilities, cells))

    return map_shared(reduce, truth)


class PolicyEquation:
    """The linear map whose fixed point is the policy's cost, nodes by grid points."""

    def __init__(self, model: Model, policy: Policy, truth: Sequence[Discrete], lattice: Lattice) -> None:
        self.model, self.lattice, self.truth = model, lattice, truth
        self.chances = [given.probabilities for given in truth]
        self.moves = [
            Moves(*policy.play(model, node, lattice.points, given.values)) for node, given in enumerate(truth)
        ]

    def extrapolations(self) -> int:
        if (guarded := guarded_part(self.model, self.lattice)) is None:
            return 0
        onward = (moves.next for moves, row in zip(self.moves, self.model.graph.successors) if row)
        return sum(int(guarded.beyond(states[..., : len(guarded.axes)]).sum()) for states in onward)

    def _at(self, costs: Array, node: int) -> Array:
        return self.moves[node].values(self.lattice, continuation(self.model, costs, node)) @ self.chances[node]

    def step(self, costs: Array) -> Array:
        """The cost of one stage of this policy, and `costs` after it."""
        return np.array([self._at(costs, node) for node in range(len(costs))])

    def solve(self) -> Array:
        costs = np.zeros((self.model.graph.size, self.lattice.size))
        if order := self.model.graph.backward_order:
            for node in order:
                costs[node] = self._at(costs, node)
            return costs
        solved = chain_cost(self.model, self.lattice, self.moves, self.chances, costs, 0.0)
        if solved is None:
            raise SocfwError("The policy's value could not be solved on the grid. Use evaluator=socfw.Simulation().")
        return solved


def drift(equation: PolicyEquation, policy: Policy, costs: Array) -> float:
    """How far the grid's value is from the policy's own, by the equation's residual along real paths.

    Two grids that are both far too coarse can agree; this does not depend on either.
    """
    model, lattice, total = equation.model, equation.lattice, 0.0
    beliefs = [Belief.fixed(given, given) for given in equation.truth]
    with unrecorded(policy):
        for layer in follow(model, policy, beliefs, *((6, 12) if policy.fast else (1, 4))):
            ahead = lattice.interpolate(continuation(model, costs, layer.node), layer.step.next)
            played = (model.with_terminal(layer.node, layer.step) + ahead).reshape(layer.chances.shape)
            residuals = (layer.chances * played).sum(axis=1) - lattice.interpolate(costs[layer.node], layer.states)
            total += float(layer.weights @ residuals)
    return abs(total)
