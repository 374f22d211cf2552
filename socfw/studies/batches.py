"""A contender's sample sets, solved and judged many at a time. One by one, half of their time goes to Python."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import interrupts, threads
from ..ambiguity.base import Belief
from ..ambiguity.methods import MPC, SDP
from ..errors import SocfwError, collect_warnings
from ..evaluation.automatic import Automatic
from ..evaluation.together import judge_together
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Discrete, Distribution
from ..search.effort import EVALUATIONS_PER_SECOND
from ..search.lattice import Lattice
from ..solvers.grid.bellman import BellmanOperator
from ..solvers.grid.solution import GridPolicy
from ..solvers.grid.solver import Grid
from ..solvers.grid.stages import predicted_work
from ..solvers.grid.together import shared_operator, solve_together
from ..solvers.solve import checked_beliefs

_BETWEEN_LOOKS = 1.0  # seconds of predicted work in the kernels, which cannot see Ctrl-C. They take far less.


class Trained(NamedTuple):
    """`value` is under the truth, and is NaN if the policy is still to be judged."""

    policy: Policy
    predicted: float
    value: float = np.nan


class Batch:
    """`solver` and `judge` are those that each set would get by itself. Without a `judge`, the sets are only solved."""

    def __init__(
        self, model: Model, method: SDP | MPC, solver: Grid, judge: Automatic | None, truth: Sequence[Distribution]
    ) -> None:
        self.model, self.method, self.solver, self.judge, self.truth = model, method, solver, judge, truth

    def run(self, sets: Sequence[Sequence[Distribution]]) -> dict[int, Trained]:
        """By the set's number. One that is in any doubt is left out, so that a solve of its own reports why."""
        first = self._belief(sets[0])
        if first is None or (operator := shared_operator(self.solver, self.model, first)) is None:
            return {}
        beliefs = [(k, belief) for k, belief in enumerate([first, *map(self._belief, sets[1:])]) if belief]
        work, grid = predicted_work(self.model, [first], operator.lattice.size), self._judging_grid(operator)
        if grid:
            work += predicted_work(self.model, [Belief.fixed(grid[0], grid[0])], grid[1].size)
        step = max(1, int(_BETWEEN_LOOKS * EVALUATIONS_PER_SECOND / work)) * threads.count()
        found: dict[int, Trained] = {}
        for start in range(0, len(beliefs), step):
            interrupts.check()
            some = beliefs[start : start + step]
            for part in threads.split(partial(self._together, operator, grid, some), len(some), 1):
                found |= part
        return found

    def _belief(self, data: Sequence[Distribution]) -> Belief | None:
        """None if forming it gives anything to report."""
        try:
            with collect_warnings() as notes:
                belief = checked_beliefs(self.model, data, self.method, self.solver)[1][0]
        except (SocfwError, ValueError):  # the second is for a forecast that is no array
            return None
        return None if notes else belief

    def _judging_grid(self, operator: BellmanOperator) -> tuple[Discrete, Lattice] | None:
        """The same for all the policies, which differ only in their costs."""
        if self.judge is None or not self.judge.grid:
            return None
        with collect_warnings() as notes:
            policy = GridPolicy(operator, np.zeros((1, operator.lattice.size)))
            grid = self.judge.grid_for(self.model, policy, self.truth)
        return None if notes or grid is None else (grid.atoms[0], grid.lattice)

    def _together(
        self, operator: BellmanOperator, grid: tuple[Discrete, Lattice] | None, beliefs: Sequence[tuple[int, Belief]],
        start: int, stop: int,
    ) -> dict[int, Trained]:  # fmt: skip
        numbers, own = zip(*beliefs[start:stop])
        solved = solve_together(operator, own, self.solver.tolerance)
        plain = {row: policy for row, (policy, _) in solved.items() if policy.data_ties is None}
        values = dict(zip(plain, judge_together(list(plain.values()), *grid).tolist())) if grid and plain else {}
        return {numbers[row]: Trained(*pair, values.get(row, np.nan)) for row, pair in solved.items()}
