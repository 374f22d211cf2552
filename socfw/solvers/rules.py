"""Simple rules, which a method must beat to be worth its trouble."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import SocfwError, UnsupportedError, collect_warnings, instance, suggest
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Discrete, PerNode
from ..search.effort import Effort
from ..search.lattice import Lattice
from .base import Solution, Solver
from .grid.bellman import BellmanOperator
from .grid.solution import GridPolicy
from .grid.stages import most_free_controls
from .particles import follow
from .trees.lookahead import TreePolicy
from .trees.myopic import MyopicEarly

MYOPIC = "myopic"
_MOST_SEARCHED = 2  # free controls; with more, a stage is one program
_MOST_STATES = 6
_PARTICLES, _STAGES = 16, 48


class MyopicSearch(GridPolicy):
    """A grid's policy whose table is zero everywhere, so that nothing is extrapolated."""

    def report_beyond(self, points: Array, origins: Array | None = None) -> None:
        pass


def myopic_policy(model: Model, beliefs: Sequence[Belief]) -> Policy:
    """The best decision for this stage alone, with any terminal value that follows it."""
    if model.controls.early.any():
        return MyopicEarly(model, beliefs)
    few = model.derived(most_free_controls) <= _MOST_SEARCHED and model.states.size <= _MOST_STATES
    if not few:
        policy = TreePolicy(model, beliefs, 1, {}, None)
        try:
            policy.route(next(iter(model.graph.starts)))
            return policy
        except UnsupportedError:
            if model.derived(most_free_controls) > _MOST_SEARCHED + 1 or model.states.size > _MOST_STATES:
                raise
    return model.derived(_searching)


def _searching(model: Model) -> MyopicSearch:
    states = model.states
    reach = 1 + np.abs(states.initial)
    lower = np.where(np.isfinite(states.lower), states.lower, states.initial - reach)
    upper = np.where(np.isfinite(states.upper) & (states.upper > lower), states.upper, states.initial + reach)
    lattice = Lattice([np.array(ends) for ends in zip(lower, upper)])
    return MyopicSearch(
        BellmanOperator(model, [], lattice, False, Effort()), np.zeros((model.graph.size, lattice.size))
    )


def offered_rules(model: Model, data: Sequence[Discrete]) -> dict[str, Policy]:
    """The problem's own, by name."""
    rules = model.problem.baseline_rules(PerNode(data))
    for name, policy in rules.items():
        instance(f"The rule {name!r}", policy, Policy, "one whose decide() you have written")
        policy.problem = policy.problem or model.problem
    return {str(name): policy for name, policy in rules.items()}


class RuleSolution(Solution):
    """Its objective is the rule's value under the data, from a few weighted paths. Its error is what the rule loses."""

    @cached_property
    def objective(self) -> float:
        model, total = self.model, 0.0
        with collect_warnings():
            for layer in follow(model, self.policy, self.beliefs, _PARTICLES if self.policy.fast else 1, _STAGES):
                costs = model.with_terminal(layer.node, layer.step).reshape(layer.chances.shape)
                total += float(layer.weights @ (layer.chances * costs).sum(axis=1))
        return model.sign * total


class SimpleRule(Solver):
    """Follows a rule in place of optimising, so that the rule can be saved, compared and run like any solution.

    Args:
        name: "myopic", the best decision for each stage alone; or one of the problem's `baseline_rules`.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], solver=socfw.SimpleRule())
        >>> round(solution.objective, 2)  # sell at once, at the mean price
        1.2
    """

    takes_moves = True  # a rule looks no further than the data

    def __init__(self, name: str = MYOPIC) -> None:
        self.name = name

    def policy(self, model: Model, beliefs: Sequence[Belief]) -> Policy:
        """The rule, made for this data."""
        if model is not model.base:
            raise SocfwError("A simple rule takes no process. Give it the samples themselves.")
        if self.name == MYOPIC:
            return myopic_policy(model, beliefs)
        rules = offered_rules(model, [belief.data for belief in beliefs])
        if self.name not in rules:
            raise SocfwError(f"The problem has no rule {self.name!r}. {suggest(self.name, [MYOPIC, *rules])}")
        return rules[self.name]

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        return RuleSolution(model, beliefs, self.policy(model, beliefs))
