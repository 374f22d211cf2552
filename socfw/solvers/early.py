"""Solves a problem with controls that are chosen before the noise, and answers in the problem's own nodes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import UnsupportedError
from ..model.model import Model
from ..model.policy import CommittingPolicy, GreedyPolicy
from ..reductions.early import SplitModel, require_unseen_bounds
from ..reductions.joined import JoinedModel
from .base import Solution
from .reduction import Reduction, Task


def require_no_regimes(model: Model) -> None:
    if isinstance(model, JoinedModel) and model.graph.size > model.timeline.size:
        raise UnsupportedError(
            f"Under {model.process!r} a stage knows its regime, which tells the noise, so no control can be chosen "
            "before that. Use socfw.Regression or socfw.Independent as the process, and leave the solver out."
        )


def require_unseen(model: Model, beliefs: Sequence[Belief]) -> None:
    """Refuse a model in which the early controls could not be chosen without knowing the noise."""
    require_no_regimes(model)
    if any(belief.onward or belief.opening for belief in beliefs):
        raise UnsupportedError(
            "moves=True weighs a move and its noise together, so no control can be chosen between the two. "
            "Make the control a state that the stage before sets."
        )
    require_unseen_bounds(model)


def split(model: Model, beliefs: Sequence[Belief]) -> tuple[SplitModel, list[Belief]]:
    """The model in two stages for each node, with beliefs for those."""
    require_unseen(model, beliefs)
    unseen = {}
    for belief in beliefs:
        if id(belief) not in unseen:
            dummy = belief.data.like(belief.atoms[:1])
            unseen[id(belief)] = replace(Belief.fixed(dummy, dummy), convex=belief.convex)
    return model.derived(SplitModel), [half for belief in beliefs for half in (unseen[id(belief)], belief)]


class EarlyPolicy(CommittingPolicy):
    """Chooses the early controls from the state alone, and then the others. Both policies are of the split model."""

    def __init__(self, first: GreedyPolicy, second: GreedyPolicy, beliefs: Sequence[Belief]) -> None:
        assert isinstance(first.model, SplitModel)
        super().__init__(first.model.whole)
        self.first, self.second, self.fast = first, second, first.fast and second.fast
        self.unseen = [belief.atoms for belief in beliefs[::2]]

    @property
    def halves(self) -> SplitModel:
        assert isinstance(self.first.model, SplitModel)
        return self.first.model

    @property
    def extrapolations(self) -> int:
        return self.first.extrapolations

    @extrapolations.setter
    def extrapolations(self, count: int) -> None:
        self.first.extrapolations = count

    def _first_case(self, node: int, states: Array) -> tuple[int, Array, Array]:
        return 2 * node, self.halves.entering(states), self.unseen[node].repeat(len(states), axis=0)

    def early(self, node: int, states: Array, *, settled: bool = True) -> Array:
        distinct, index = np.unique(states, axis=0, return_inverse=True)
        case = self._first_case(node, distinct)
        controls = self.first.act(self.halves, *case) if settled else self.first.optimise(*case)[0]
        return controls[index.ravel()][:, self.halves.early]

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        chosen = self.early(node, states)
        controls = self.second.act(self.halves, 2 * node + 1, np.hstack([states, chosen]), noises)
        controls[:, self.halves.early] = chosen
        return controls

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        chosen = self.early(node, states, settled=False)
        controls, values = self.second.optimise(2 * node + 1, np.hstack([states, chosen]), noises)
        controls[:, self.halves.early] = chosen
        return controls, values

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        halves, early = self.halves, self.model.controls.early
        before = self.first.prices(halves, *self._first_case(node, states), np.where(early, controls, halves.rest))
        held = np.hstack([states, controls[:, early]])
        return before + self.second.prices(halves, 2 * node + 1, held, noises, np.where(early, halves.rest, controls))


class EarlySolution(Solution):
    """`halves` is the solver's own solution. Its node 2n chooses node n's early controls, and 2n + 1 the rest."""

    def __init__(self, model: Model, beliefs: Sequence[Belief], halves: Solution) -> None:
        if not isinstance(halves.policy, GreedyPolicy):
            raise UnsupportedError("A control that is chosen before the noise needs a solver with a GreedyPolicy.")
        policy = EarlyPolicy(halves.policy, halves.policy, halves.beliefs)
        super().__init__(
            model, beliefs, policy, status=halves.status, iterations=halves.iterations, message=halves.message
        )
        self.halves, self.solver = halves, halves.solver

    @cached_property
    def objective(self) -> float:
        return self.halves.objective

    def __getattr__(self, name: str) -> Any:
        """What only the solver's own solution has, such as `history` or `grid`."""
        if name.startswith("_") or name == "halves":
            raise AttributeError(name)
        return getattr(self.halves, name)

    def estimate_error(self) -> float:
        return self.halves.solver_error

    def cost_bracket(self) -> tuple[float, float]:
        return self.halves.cost_bracket()

    def cost_to_go(self, node: int, states: Array) -> Array:
        return self.halves.cost_to_go(2 * node, self.model.derived(SplitModel).entering(states))

    def cost_slopes(self, node: int, states: Array) -> Array:
        slopes = self.halves.cost_slopes(2 * node, self.model.derived(SplitModel).entering(states))
        return slopes[:, : states.shape[1]]

    def domain(self) -> tuple[Array, Array]:
        lower, upper = self.halves.domain()
        return lower[: self.model.states.size], upper[: self.model.states.size]

    def arrays(self) -> dict[str, Array]:
        return self.halves.arrays()


class EarlyControls(Reduction):
    """Gives the early controls a stage of their own."""

    def plainer(self, model: Model, beliefs: Sequence[Belief]) -> Sequence[Task]:
        return [split(model, beliefs)]

    def combined(self, model: Model, beliefs: Sequence[Belief], solutions: Sequence[Solution]) -> Solution:
        return EarlySolution(model, beliefs, solutions[0])
