"""Control as practitioners run it: one look-ahead plan at each stage."""

from bisect import bisect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.moves import weighs_moves
from ...arrays import TINY, Array
from ...errors import SocfwError, UnsupportedError, warn, whole
from ...expressions.graph import Expr, Term, substitute, walk
from ...model.model import Model
from ...model.reading import read_scalar
from ...programs.trees.tree import count_vertices
from ...reductions.early import SplitModel
from ..base import Solver
from ..early import require_unseen
from .lookahead import MOST_VARIABLES, Start, TreeSolution, check_size
from .planning import PlanningPolicy, planned_beliefs
from .replanning import ReplanningPolicy, hedges

# The discount at which a default look-ahead ends, and the most stages and vertices that it may have.
_NEGLIGIBLE = 1e-4
_LONGEST, _SHORTEST_ON_A_FORECAST = 2000, 48
_MOST_VERTICES = 50_000
# Longer look-aheads estimate the error until what lies beyond them is this share of it.
_SETTLED = 0.1
# The seconds that one of them may take. The gap that is left then counts as error.
_CHECK_SECONDS = 30.0


def default_lookahead(model: Model) -> int:
    """The whole of a finite horizon; otherwise until the discount has fallen to 1e-4."""
    if not model.graph.cyclic:
        return model.graph.size
    decay = 1 - 1 / model.duration
    return int(np.ceil(np.log(_NEGLIGIBLE) / np.log(decay))) if decay > 0 else 1


def _wanted_lookahead(model: Model) -> int:
    """Far past a forecast's end there is nothing to plan on."""
    return int(min(default_lookahead(model.base), max(2 * model.foreseen_stages, _SHORTEST_ON_A_FORECAST)))


class RecedingSolution(TreeSolution):
    """Its error covers the cutting of the look-ahead, and is found from longer ones when first read."""

    policy: PlanningPolicy

    def estimate_error(self) -> float:
        model, depth = self.model.base, self.policy.depth
        if not self._beyond(depth):
            return super().estimate_error()
        wanted = max(2 * depth, min(default_lookahead(model), 4 * _LONGEST)) if model.graph.cyclic else model.graph.size
        longest = bisect(range(1, wanted + 1), False, key=self._too_large)
        try:
            # With no room for a longer look-ahead, a shorter one still shows the trend.
            near = depth if longest > depth else depth // 2
            before = self.start if near == depth else self._plan(near)
            while True:
                far = min(2 * max(near, 1), longest) if model.graph.cyclic else longest
                after = self._plan(far)
                error = abs(self.objective - after.objective) + after.error
                # The stages not planned are taken to cost as much as the last ones did, or as all did.
                latest = abs(after.objective - before.objective) / max(self._beyond(near) - self._beyond(far), TINY)
                rest = self._beyond(far) * max(latest, abs(after.objective) / (1 - self._beyond(far)))
                if far >= longest or after.stopped or rest < _SETTLED * error:
                    return error + rest
                near, before = far, after
        except SocfwError:
            # A longer plan is infeasible or unbounded, so this one says nothing of the optimum.
            return np.inf

    def _beyond(self, depth: int) -> float:
        """The share of the horizon's discounted weight that lies past a look-ahead."""
        model, graph = self.model.base, self.model.base.graph
        if graph.cyclic:
            return (1 - 1 / model.duration) ** depth
        reached, weights = dict(graph.starts), []
        while reached:
            weights.append(sum(reached.values()))
            parents, reached = reached, {}
            for node, weight in parents.items():
                for child, chance in graph.successors[node].items():
                    reached[child] = reached.get(child, 0.0) + weight * chance * model.discount
        return sum(weights[depth:]) / sum(weights)

    def _too_large(self, depth: int) -> bool:
        model = self.model.base
        vertices = count_vertices(model, self.policy.planned, dict.fromkeys(model.graph.starts, 1), depth)
        return vertices > _MOST_VERTICES or vertices * (model.states.size + model.controls.size) > MOST_VARIABLES

    def _plan(self, depth: int) -> Start:
        if not depth:
            return Start(0.0, 0.0, False)
        policy = self.policy
        return type(policy)(self.model, self.beliefs, depth, policy.endings, policy.solver, _CHECK_SECONDS).start()


class ReplanningSolution(RecedingSolution):
    """Its plans weigh a few levels of the forecast's error, which adds an error of its own."""

    policy: ReplanningPolicy

    def estimate_error(self) -> float:
        if not self.start.error < np.inf:
            return np.inf
        # The finer plan has an error of its own, which is taken to be no more than the change.
        return 2 * abs(self.policy.finer().start().objective - self.objective) + super().estimate_error()

    def cost_to_go(self, node: int, states: Array) -> Array:
        return np.array([self.policy.unseen(node, state).value for state in states])


class RecedingHorizon(Solver):
    """Plans `lookahead` stages, the observed noise first and the forecast after, and plays the first.

    It takes `MPC`, for which a process gives its conditional mean. With a `Forecast` it takes the other methods too,
    and they weigh the forecast's errors. `policy(..., forecast=path)` plans on the noises in `path` from the next
    stage on. Its `objective` is the value of the first plan.

    Args:
        lookahead: The stages in each plan. By default it is the whole of a finite horizon, and on a cycle
            until the discount has fallen to 1e-4, up to 2,000. With a `Forecast` it is at most twice the
            forecast's length or the cycle's, or 48.
        terminal: `terminal(s)` values the state where the plan stops, in the problem's sense.
        solver: An installed Pyomo solver to use in place of HiGHS and Clarabel, such as "scip".

    Example:
        >>> import socfw
        >>> class Reservoir(socfw.Problem):
        ...     horizon = socfw.Finite(2)
        ...     states = {"water": socfw.State(0, 10, initial=3)}
        ...     controls = {"release": socfw.Control(0, None)}
        ...     noises = ("demand",)
        ...     def transition(self, s):
        ...         return {"water": s.water - s.release}
        ...     def objective(self, s):
        ...         return socfw.math.maximum(s.demand - s.release, 0)
        >>> plan = socfw.solve(Reservoir(), [1, 3], socfw.MPC(), socfw.RecedingHorizon())
        >>> round(plan.objective, 4)  # two demands of 2, against 3 of water
        1.0
    """

    def __init__(
        self, *, lookahead: int | None = None, terminal: Callable[[Any], Any] | None = None, solver: str | None = None
    ) -> None:
        self.lookahead = None if lookahead is None else whole("lookahead", lookahead)
        if terminal is not None and not callable(terminal):
            raise SocfwError("terminal must be a function of the state, such as lambda s: 2 * s.stock.")
        self.terminal, self.solver = terminal, solver

    def depth(self, model: Model) -> int:
        """The stages in each plan."""
        if self.lookahead or not model.graph.cyclic:
            return self.lookahead or model.base.graph.size
        return min(_wanted_lookahead(model), _LONGEST)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        """Raise `UnsupportedError` unless there is one forecast, and a plan is small enough and readable."""
        if isinstance(model, SplitModel):
            raise UnsupportedError(
                "RecedingHorizon is not tried by default if a control comes before the noise. To use it, name it as "
                "the solver, with socfw.MPC()."
            )
        if hedges(beliefs) and not model.on_forecast:
            raise UnsupportedError(
                "RecedingHorizon plans against one forecast, so it takes socfw.MPC() only, unless the data is a "
                "socfw.Forecast. Use socfw.MPC(), or socfw.Grid if the problem has few states and controls."
            )
        if weighs_moves(beliefs):
            raise UnsupportedError("RecedingHorizon cannot take moves=True. Leave that out, or use another solver.")
        if self.solver and (hedges(beliefs) or model.controls.early.any()):
            raise UnsupportedError(
                f"With solver={self.solver!r}, RecedingHorizon takes only socfw.MPC(), and no control that is chosen "
                "before the noise. Leave its option solver= out."
            )
        if model.controls.early.any():
            require_unseen(model, beliefs)
        remedy = "A plan covers every move between nodes. Give a shorter lookahead, or use another solver."
        check_size(model.base, planned_beliefs(model, beliefs), self.depth(model), _MOST_VERTICES, remedy)
        self.unplanned(model, beliefs).policy.require_readable(next(iter(model.graph.starts)))

    def terminal_terms(self, model: Model) -> list[Term]:
        """`terminal` at each node, as a term in the states."""
        if self.terminal is None:
            return []
        model = model.base
        states = model.stages[0].symbols[: model.states.size]
        terms = [read_scalar("terminal", self.terminal, stage.node, [model.states], states) for stage in model.stages]
        if any(isinstance(node, Expr) and node.op == "call" for node in walk(terms)):
            raise UnsupportedError("terminal() could not be read as an expression. Write it with socfw.math.")
        return terms

    def _endings(self, model: Model) -> dict[int, Term]:
        endings, base = {}, model.base
        for stage, term in zip(base.stages, self.terminal_terms(base)):
            weight = base.sign * base.discount * float(1 - base.graph.exits[stage.node])
            endings[stage.node] = weight * substitute([term], dict(enumerate(stage.next)))[0]
        return endings

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> RecedingSolution:
        """Make the first plan."""
        if not self.lookahead and self.depth(model) < _wanted_lookahead(model):
            warn(
                "lookahead",
                f"The discount calls for a look-ahead of {default_lookahead(model.base):,} stages; {_LONGEST:,} are "
                "used. Set `lookahead`, or give a `terminal` value.",
            )
        return self.unplanned(model, beliefs).solved()

    def unplanned(self, model: Model, beliefs: Sequence[Belief], ties_on_data: bool = True) -> RecedingSolution:
        """The solution, whose first plan is made only if its objective is read."""
        plan = model, beliefs, self.depth(model), self._endings(model), self.solver, None, ties_on_data
        if hedges(beliefs) or model.controls.early.any():
            return ReplanningSolution(model, beliefs, ReplanningPolicy(*plan), iterations=1)
        return RecedingSolution(model, beliefs, PlanningPolicy(*plan), iterations=1)

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> RecedingSolution:
        """A saved solution, which plans nothing until it is asked."""
        return self.unplanned(model, beliefs, "ties_on_data" in arrays)
