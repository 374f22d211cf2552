"""Solves a problem that is the same at every scale in shares of its total, and answers in its own states."""

from collections.abc import Sequence

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..model.model import Model
from ..model.policy import CommittingPolicy
from ..reductions.shares import ShareModel
from .base import Solution
from .reduction import Reduction, Task
from .tabular.policy import TablePolicy
from .tabular.solution import TableSolution


class SharePolicy(CommittingPolicy):
    def __init__(self, model: Model, inner: TablePolicy) -> None:
        super().__init__(model)
        self.inner = inner

    @property
    def shares(self) -> ShareModel:
        assert isinstance(self.inner.model, ShareModel)
        return self.inner.model

    def _units(self, totals: Array) -> Array:
        return np.where(self.shares.scaling.amounts, totals[:, None], 1.0)

    def early(self, node: int, states: Array) -> Array:
        shares, totals = self.shares.reduced(states)
        return self.inner.early(node, shares) * self._units(totals)[:, self.model.controls.early]

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        shares, totals = self.shares.reduced(states)
        controls, costs = self.inner.optimise(node, shares, noises)
        return controls * self._units(totals), self.shares.scaled(node, costs, totals)


class ShareSolution(Solution):
    """`in_shares` is the solution at a total of 1."""

    policy: SharePolicy

    def __init__(self, model: Model, beliefs: Sequence[Belief], in_shares: Solution) -> None:
        assert isinstance(in_shares, TableSolution)
        policy, self.in_shares = SharePolicy(model, in_shares.policy), in_shares
        super().__init__(model, beliefs, policy, iterations=in_shares.iterations)

    def cost_to_go(self, node: int, states: Array) -> Array:
        shares, totals = self.policy.shares.reduced(states)
        return self.policy.shares.scaled(node, self.in_shares.cost_to_go(node, shares), totals)

    def estimate_error(self) -> float:
        return self.in_shares.solver_error * self.model.states.initial.sum() ** self.policy.shares.scaling.power

    def size(self, error: float) -> float:
        # A logarithm's zero depends on the unit of money, so the error counts as a share of wealth too.
        return max(abs(self.objective), float(abs(self.policy.shares.logs[0])) / 10)

    def arrays(self) -> dict[str, Array]:
        return self.in_shares.arrays() | {"shares": np.array(True)}


class Shares(Reduction):
    """Takes the problem at a total of 1."""

    def plainer(self, model: Model, beliefs: Sequence[Belief]) -> Sequence[Task]:
        return [(model.derived(ShareModel), beliefs)]

    def combined(self, model: Model, beliefs: Sequence[Belief], solutions: Sequence[Solution]) -> Solution:
        return ShareSolution(model, beliefs, solutions[0])
