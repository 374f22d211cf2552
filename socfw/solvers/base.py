"""The solver interface, and the solution that every solver returns."""

import copy
import html
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from ..ambiguity.base import Belief, Method
from ..ambiguity.moves import ROOT, Successors, among, successors_of, weighs_moves
from ..arrays import TINY, Array
from ..errors import InfeasibleError, SocfwError, suggest
from ..model.model import Model, Part
from ..model.policy import GreedyPolicy, Policy, cross
from ..model.problem import Interface
from ..noise.distributions import Discrete, Distribution
from ..processes.base import Process
from .sizes import term_sizes

if TYPE_CHECKING:
    from ..control.controller import Controller

_NO_CHANCE = 1e-12  # what a maximiser's rounding leaves on an atom
_SLOPE_STEP = 1e-4  # of the states' own scale

#: An error, or a function that finds it from the solution. That may be costly, so it is called only if it is read.
Error: TypeAlias = float | Callable[[Any], float]


class Status(StrEnum):
    """How a solve ended."""

    CONVERGED = "converged"
    INACCURATE = "inaccurate"  # the solver finished, but its error is above the accuracy
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    INTERRUPTED = "interrupted"  # by Ctrl-C, or by the loss of the workers
    NOT_CONVERGED = "not converged"  # a user's solver, or an older file, gave no reason


UNCONVERGED = [status for status in Status if status is not Status.CONVERGED]


class Solution:
    """A policy and the values that it predicts, in the problem's own sense.

    `solve` returns one. A solver of your own builds one: given a `GreedyPolicy`, everything else follows
    from it and the beliefs.

    Args:
        model: The model that the solver was given.
        beliefs: Its beliefs, one for each node.
        policy: The policy. Unless it is a `GreedyPolicy`, pass `objective` too.
        objective: The predicted objective.
        error: The solver's estimate of its own error. Without it, or an `estimate_error` of your own,
            the error is measured against the default solver.
        converged: Whether the solver met its stopping rule.
        iterations: How many it took.
        message: Why it stopped.
        status: In place of `converged`, how it ended.

    Attributes:
        status: "converged", or why not: "inaccurate", "iteration limit", "time limit", "interrupted", or
            "not converged" where no reason was given.
        solver: The solver that made it.
        method: The method, with any tuning done.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
        >>> round(solution.objective, 4), solution.error < 1e-4, solution.converged
        (1.5319, True, True)
    """

    solver: "Solver | None" = None
    method: Method | None = None
    status = Status.CONVERGED
    _solver_error: Error | None = None
    _atoms_error: Error = 0.0
    _stated_error: float | None = None  # if a solver assigned `error` itself

    def __init__(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        policy: Policy,
        *,
        objective: float | None = None,
        error: Error | None = None,
        converged: bool = True,
        iterations: int = 0,
        message: str = "",
        status: Status | None = None,
    ) -> None:
        self.model, self.problem, self.beliefs, self.policy = model, model.problem, beliefs, policy
        if status is not None and status not in list(Status):
            raise SocfwError(f"There is no status {status!r}. {suggest(status, map(str, Status))}")
        self.status = Status(status or (Status.CONVERGED if converged else Status.NOT_CONVERGED))
        self.converged, self.iterations, self.message = self.status is Status.CONVERGED, iterations, message
        self._solver_error = error
        if objective is not None:
            self.objective = float(objective)

    def _replace(self, **fields: Any) -> Self:
        """A copy with other attributes, as of a named tuple. This is how a later step adds what it has learnt.

        `solver_error` and `atoms_error` may each be an `Error`.
        """
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, name, value)
        return other

    def _ended(self, status: Status, message: str) -> Self:
        """A copy with this verdict."""
        return self._replace(status=status, converged=status is Status.CONVERGED, message=message)

    @property
    def process(self) -> Process | None:
        """The fitted process, if it was solved with one."""
        return self.model.process

    @cached_property
    def objective(self) -> float:
        """W at the initial state, before the first noise is seen."""
        start = self.model.states.initial[None]
        cost = sum(chance * self.cost_to_go(node, start)[0] for node, chance in self.model.graph.starts.items())
        if (first := successors_of(self.model, self.beliefs, ROOT)).joint and np.isfinite(cost):
            cost = self._joint_cost(first, start)[0]
        return float(self.model.sign * cost) + 0.0

    def estimate_error(self) -> float:
        """The solver's own estimate of |objective - the optimum for these beliefs|."""
        from .choice import distance_from_default

        return distance_from_default(self)

    @property
    def solver_error(self) -> float:
        """The part of `error` that is the solver's own."""
        if self._solver_error is None:
            self._solver_error = self.estimate_error()
        elif callable(self._solver_error):
            self._solver_error = self._solver_error(self)
        return float(self._solver_error)

    @solver_error.setter
    def solver_error(self, error: Error) -> None:
        self._solver_error = error

    @property
    def _error_is_known(self) -> bool:
        """Whether `solver_error` can be read without further work."""
        return self._solver_error is not None and not callable(self._solver_error)

    @property
    def atoms_error(self) -> float:
        """The estimated effect of replacing a continuous distribution by atoms."""
        if callable(self._atoms_error):
            self._atoms_error = self._atoms_error(self)
        return float(self._atoms_error)

    @atoms_error.setter
    def atoms_error(self, error: Error) -> None:
        self._atoms_error = error

    @property
    def error(self) -> float:
        """The estimated distance of `objective` from the true optimum, from every source."""
        return self.solver_error + self.atoms_error if self._stated_error is None else self._stated_error

    @error.setter
    def error(self, error: float) -> None:
        self._stated_error = error

    @cached_property
    def bracket(self) -> tuple[float, float]:
        """(low, high), proved with no sampling to hold the optimum for these atoms. It is found when first read.

        A side that cannot be proved is infinite, as both are where the problem is not convex.
        """
        low, high = sorted(self.model.sign * cost + 0.0 for cost in self.cost_bracket())
        return float(low), float(high)

    def cost_bracket(self) -> tuple[float, float]:
        """`bracket` as costs. By default it comes from cuts, as in SDDP."""
        from .choice import bracket_by_cuts

        return bracket_by_cuts(self)

    def size(self, error: float) -> float:
        """What an error is measured against: |objective|, or near zero a share of the terms that make it."""
        stages, terms = self._term_sizes
        return max(abs(self.objective), stages, terms if abs(self.objective) <= 2 * error else 0.0)

    @cached_property
    def _term_sizes(self) -> tuple[float, float]:
        return term_sizes(self.model, self.policy, self.beliefs)

    def accepts(self, error: float) -> bool:
        """Whether this error is within the accuracy that was asked for."""
        accuracy = self.model.accuracy
        return error <= accuracy * abs(self.objective) or (error < np.inf and error <= accuracy * self.size(error))

    def stage_costs(self, node: int, states: Array, noises: Array) -> Array:
        """v as a cost, for rows of states and noises."""
        if not isinstance(self.policy, GreedyPolicy):
            raise SocfwError("This solver gives no value function: its policy is not a socfw.GreedyPolicy.")
        return self.policy.optimise(node, states, noises)[1]

    def _atom_costs(self, node: int, states: Array) -> Array:
        return self.stage_costs(node, *cross(states, self.beliefs[node].atoms)).reshape(len(states), -1)

    def _costs_under(self, belief: Belief, node: int, state: Array) -> Array:
        """`_atom_costs` at one state, whose own belief may have other atoms than the node's."""
        if belief is self.beliefs[node]:
            return self._atom_costs(node, state)
        return self.stage_costs(node, *cross(state, belief.atoms))[None]

    def _belief_at(self, node: int, state: Array) -> Belief:
        """The node's belief, unless the problem's `chances` make it depend on the state."""
        return self.beliefs[node]

    def cost_to_go(self, node: int, states: Array) -> Array:
        """W as a cost, for rows of states."""
        return self.beliefs[node].average(self._atom_costs(node, states))

    def difference_steps(self, states: Array) -> Array:
        """The step in each state for `cost_slopes`."""
        layout, (lower, upper) = self.model.states, self.domain()
        scales = np.minimum(upper - lower, 10 * (np.abs(states) + np.abs(layout.initial)))
        scales = np.where(scales > 0, scales, np.minimum(upper - lower, self.model.unit))
        return np.where(layout.integer, 1.0, _SLOPE_STEP * scales)

    def cost_slopes(self, node: int, states: Array) -> Array:
        """The gradient of `cost_to_go`, by differences that stay within the states' bounds and are feasible."""
        return self._differences(partial(self.cost_to_go, node), node, states)

    def _differences(self, cost: Callable[[Array], Array], node: int, states: Array) -> Array:
        (lower, upper), steps, slopes = self.domain(), self.difference_steps(states), np.empty(states.shape)
        for k, unit in enumerate(np.eye(states.shape[1])):
            below = np.maximum(states - unit * steps, np.minimum(lower, states))
            above = np.minimum(states + unit * steps, np.maximum(upper, states))
            costs = [self._finite_cost(cost, node, end, states) for end in (below, above)]
            with np.errstate(invalid="ignore"):
                slopes[:, k] = (costs[1] - costs[0]) / np.maximum((above - below)[:, k], TINY)
        return slopes

    def _finite_cost(self, cost: Callable[[Array], Array], node: int, ends: Array, states: Array) -> Array:
        """The cost at `ends`, after moving those that are infeasible back to `states`."""
        costs = cost(ends)
        if (lost := np.isinf(costs)).any():
            ends[lost] = states[lost]
            costs[lost] = cost(states[lost])
            if np.isinf(costs).any():
                place = self.model.states.describe(states[np.isinf(costs).argmax()])
                raise InfeasibleError(f"There is no feasible policy from node {node}, state {place}, so no slope.")
        return costs

    def domain(self) -> tuple[Array, Array]:
        """The box of states in which values need no extrapolation."""
        return self.model.states.lower, self.model.states.upper

    def value(self, /, *, node: int = 0, **values: Any) -> Any:
        """The predicted objective from a state: W, or v when the noises are given too.

        Args:
            node: The node of the horizon.
            **values: Each state, and perhaps each noise, by name. Arrays broadcast. With a process, `past` and
                `date` are as for the policy; without `past`, W follows the end of the process's history.

        Returns:
            A number, or an array of the shape that the arguments broadcast to.

        Example:
            >>> import problems, socfw
            >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
            >>> solution.value(stock=[0.5, 1.0]).round(3).tolist()
            [0.917, 1.532]
        """
        seen = bool(values.keys() & self.model.base.noises.shapes.keys())
        parts, batch = self.model.ask(node, values, seen)
        cost = np.zeros(math.prod(batch))
        if not seen and (ahead := self._weighed_together(parts)):
            cost, parts = self._joint_cost(ahead, parts[0].states), []
        for at, rows, x, xi, share in parts:
            cost[rows] += share * (self.stage_costs(at, x, xi) if seen else self.cost_to_go(at, x))
        return self.model.sign * cost.reshape(batch)[()] + 0.0

    def _weighed_together(self, parts: list[Part]) -> Successors | None:
        """A question is of several nodes before a process's regime is seen. The method may weigh those too."""
        if len(parts) < 2 or self.method is None or not weighs_moves(self.beliefs):
            return None
        ahead = among(self.method, self.beliefs, {part.node: part.share for part in parts})
        return ahead if ahead.joint else None

    def _joint_cost(self, ahead: Successors, states: Array) -> Array:
        costs = [self._atom_costs(node, states) for node in ahead.moves]
        return np.einsum("ij,ij->i", np.hstack(ahead.weigh(costs)), np.hstack(costs))

    def _states(self, node: int, values: dict[str, Any]) -> tuple[list[Part], tuple[int, ...]]:
        if noises := sorted(values.keys() & self.model.base.noises.shapes.keys()):
            raise SocfwError(f"This takes states only: leave out the noise {noises[0]!r}.")
        return self.model.ask(node, values, False)

    def marginal_value(self, /, *, node: int = 0, **states: Any) -> dict[str, Any]:
        """The slope of W in each state. For a cost, a water value is the negative of this.

        Args:
            node: The node of the horizon.
            **states: Each state by name. Arrays broadcast.

        Returns:
            The slopes by state name.

        Example:
            >>> import problems, socfw
            >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
            >>> round(float(solution.marginal_value(stock=1.0)["stock"]), 2)
            1.2
        """
        (parts, batch), layout = self._states(node, states), self.model.base.states
        if ahead := self._weighed_together(parts):
            slopes = self._differences(partial(self._joint_cost, ahead), node, parts[0].states)
        else:
            slopes = np.sum([part.share * self.cost_slopes(part.node, part.states) for part in parts], axis=0)
        return layout.unpack(self.model.sign * slopes[:, : layout.size].reshape(*batch, layout.size) + 0.0)

    def distribution(self, /, *, node: int = 0, **states: Any) -> Discrete:
        """The distribution that the method assumes at one state: the extremal one under DRO and DOO.

        Args:
            node: The node of the horizon.
            **states: Each state by name.

        Returns:
            The outcomes that have a positive probability.

        Example:
            >>> import problems, socfw
            >>> robust = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], socfw.DRO(socfw.CVaR(0.5)))
            >>> robust.distribution(stock=1.0)
            Discrete([0.4, 0.7], [0.5, 0.5])
        """
        parts, batch = self._states(node, states)
        if batch:
            raise SocfwError("distribution() takes one state at a time, not arrays.")
        outcomes, weights, ahead = [], [], self._weighed_together(parts)
        joint = ahead and ahead.weigh([self._atom_costs(part.node, part.states) for part in parts])
        for k, (at, _, x, _, share) in enumerate(parts):
            belief = self._belief_at(at, x[0])
            if joint:
                chances, share = joint[k][0], joint[k].sum()
            else:
                fixed = belief.probabilities
                chances = belief.weigh(self._costs_under(belief, at, x))[0] if fixed is None else fixed
            kept = chances > _NO_CHANCE
            if kept.any():
                outcomes.append(self.model.reveal(at, *cross(x, belief.atoms[kept]))[1])
                weights.append(share * chances[kept] / chances[kept].sum())
        found = Discrete(np.vstack(outcomes), np.concatenate(weights))
        found.names = self.model.base.noises.labels
        return found

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `socfw.load` and `socfw decide` read. An earlier file stays whole until then.

        Args:
            path: Where to write.

        Example:
            >>> import problems, socfw
            >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
            >>> solution.save("policy.socfw")
            >>> socfw.load("policy.socfw").objective == solution.objective
            True
        """
        from ..io.solutions.saving import save

        save(self, path)

    @cached_property
    def controller(self) -> "Controller":
        """What decides from a history: the controller that was saved with it, or else one that never refits."""
        from ..control.controller import Controller

        return Controller.running(self)

    def _needs_no_atoms(self, data: Sequence[Distribution]) -> bool:
        """Whether the solver took these distributions as they are, and not through the beliefs' atoms."""
        return False

    def arrays(self) -> dict[str, Array]:
        """What `save` keeps for `Solver.restore`, beyond the problem, the method, the data and the solver."""
        return {}

    def summary(self) -> dict[str, Any]:
        """The main facts by name, as `socfw solve --json` prints them. It reads `error`."""
        return {
            "problem": type(self.problem).__name__,
            **self.model.summary(),
            "method": repr(self.method),
            "solver": repr(self.solver),
            "objective": self.objective,
            "error": self.error,
            "converged": self.converged,
            "status": str(self.status),
            "iterations": self.iterations,
        }

    def _lines(self) -> list[tuple[str, str]]:
        shown = {key.replace("_", " "): value for key, value in self.summary().items() if value is not None}
        if self.converged:
            shown.pop("status", None)  # it would say the same again
        shown["error"] = f"{shown.get('error', self.error):.2g}"
        return [(key, f"{value:.8g}" if isinstance(value, float) else str(value)) for key, value in shown.items()]

    def __repr__(self) -> str:
        return "\n".join(f"{key:<15}{value}" for key, value in self._lines())

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{key}</th><td>{html.escape(value)}</td></tr>" for key, value in self._lines())
        return f"<table>{rows}</table>"


def why_not_converged(solution: Solution) -> str:
    """For a warning: the error, if that takes no further work, and the solver's reason and remedy."""
    if not solution._error_is_known:
        return solution.message
    amount = f"{solution.error:.2g}" if np.isfinite(solution.error) else "an unknown amount"
    return f"The objective {solution.objective:.6g} may be off by {amount}. {solution.message}".strip()


class Solver(Interface):
    """How to compute. A solver sees one `Belief` for each node, and never the method.

    Subclass it and define `solve`. `model.accuracy` is the relative error that the caller asked for.

    Example:
        >>> import problems, socfw
        >>> class SellAll(socfw.Policy):
        ...     def decide(self, s):
        ...         return {"keep": 0}
        >>> class AtOnce(socfw.Solver):
        ...     def solve(self, model, beliefs):
        ...         mean_price = beliefs[0].data.mean[0]
        ...         return socfw.Solution(model, beliefs, SellAll(model.problem), objective=mean_price)
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], solver=AtOnce())
        >>> round(solution.objective, 2), round(solution.error, 2)
        (1.2, 0.33)
    """

    #: Whether it reads a belief's `onward` and `opening`. If not, it is never given any.
    takes_moves = False

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        """Raise `UnsupportedError` if the problem cannot be solved soundly, naming a solver that can."""

    @abstractmethod
    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        """Solve a problem that passed `check`."""

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
        """Rebuild a saved solution from its `arrays()`. Solving again suits a solver that stores nothing."""
        return self.solve(model, beliefs)
