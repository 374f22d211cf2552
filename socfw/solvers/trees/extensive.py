"""The extensive form: one program over the whole scenario tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ambiguity.base import Belief, Method
from ...ambiguity.beliefs import beliefs_about
from ...ambiguity.methods import SDP, as_method
from ...ambiguity.moves import weighs_moves
from ...arrays import Array
from ...errors import UnsupportedError, number, whole
from ...model.model import Model
from ...model.problem import Problem
from ...noise.distributions import bind_nodes
from ...programs.trees.tree import Tree
from ...reductions.early import require_one_decision
from ..base import Solver
from .lookahead import TreePolicy, TreeSolution, check_size
from .receding import default_lookahead

_TOLERANCE = 1e-7  # of the objective: what a program's answer may be off by, beyond its estimated error
_REMEDY = "Use fewer samples or stages, or socfw.SDDP if the problem is convex, or socfw.Grid if it has few states."


class ExtensiveSolution(TreeSolution):
    """What `ExtensiveForm` returns. Its error is the solver's tolerance, and any gap that a limit left."""

    def cost_bracket(self) -> tuple[float, float]:
        """HiGHS's and Clarabel's own gap. Another solver may have found only a local optimum."""
        from ...programs.trees.stacking import StackedTree

        routes = [self.policy.route(node) for node in self.model.graph.starts]
        if self.model.approximate or not all(
            isinstance(getattr(route, "__self__", None), StackedTree) for route in routes
        ):
            return super().cost_bracket()
        cost = self.model.sign * self.objective
        gap = self.solver_error + _TOLERANCE * abs(cost)
        return cost - gap, cost + gap

    def arrays(self) -> dict[str, Array]:
        # Solving again need not find the same gap, if there was a time limit.
        return super().arrays() | {"error": np.array(self.solver_error)}


class ExtensiveForm(Solver):
    """Solves one program over the whole scenario tree: exact on a finite horizon, integers included.

    The policy solves the remaining tree again at each decision.

    Args:
        max_vertices: The largest tree to take on.
        solver: An installed Pyomo solver to use in place of HiGHS and Clarabel, such as "scip".
        time_limit: Seconds after which the best answer so far is returned as not converged.
            Each later decision has the same limit.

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
        >>> round(socfw.solve(Reservoir(), [1, 3], solver=socfw.ExtensiveForm()).objective, 4)
        1.25
    """

    takes_moves = True

    def __init__(
        self, *, max_vertices: int = 50_000, solver: str | None = None, time_limit: float | None = None
    ) -> None:
        self.max_vertices, self.solver = whole("max_vertices", max_vertices), solver
        self.time_limit = None if time_limit is None else number("time_limit", time_limit, above=True)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        """Raise `UnsupportedError` unless the tree is finite, small enough, and readable as a program."""
        if model.graph.cyclic:
            raise UnsupportedError(
                "ExtensiveForm needs a finite horizon, and this one has a cycle. Set horizon = socfw.Finite(T), or use "
                "socfw.SDDP if the problem is convex, or socfw.Grid if it has few states and controls."
            )
        if not all(belief.convex for belief in beliefs):
            raise UnsupportedError(
                "ExtensiveForm cannot take DOO, whose best case is not convex. Use another method, or use socfw.Grid "
                "if the problem has at most 4 continuous states and 3 continuous controls."
            )
        check_size(model, beliefs, model.graph.size, self.max_vertices, _REMEDY)
        self._policy(model, beliefs).route(next(iter(model.graph.starts)))

    def _policy(self, model: Model, beliefs: Sequence[Belief]) -> TreePolicy:
        return TreePolicy(model, beliefs, model.graph.size, {}, self.solver, self.time_limit)

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> ExtensiveSolution:
        """Solve the tree from the initial state."""
        return ExtensiveSolution(model, beliefs, self._policy(model, beliefs), iterations=1).settling().solved()

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> ExtensiveSolution:
        """A saved solution, which solves nothing until it is asked."""
        error = float(arrays["error"]) if "error" in arrays else None
        policy = self._policy(model, beliefs)
        return ExtensiveSolution(model, beliefs, policy, error=error, iterations=1).settling(arrays)


def to_pyomo(problem: Problem, data: Any = None, method: Method | None = None, *, lookahead: int | None = None) -> Any:
    """The scenario tree from the initial state as a Pyomo model: under `MPC()`, the MPC problem.

    Args:
        problem: The problem.
        data: Samples or distributions of the noise, as for `solve`.
        method: `SDP()`, the default, or `MPC()`.
        lookahead: The stages at which to cut the tree. By default it is the whole of a finite horizon,
            and on a cycle until the discount has fallen to 1e-4.

    Returns:
        A `ConcreteModel` with `control[vertex, name]`, `next_state[vertex, name]` and `objective`.
        Its lists `nodes`, `parents` and `noises` describe each vertex.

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
        >>> tree = socfw.to_pyomo(Reservoir(), [1, 3])
        >>> tree.nodes, tree.parents
        ([0, 0, 1, 1, 1, 1], [-1, -1, 0, 0, 1, 1])
        >>> print(tree.control[0, "release"])
        control[0,release]
    """
    from ...programs.trees.pyomo_form import build

    model = Model(problem)
    require_one_decision(model, "to_pyomo")
    beliefs = beliefs_about(model, as_method(method or SDP()), bind_nodes(model, data))
    if weighs_moves(beliefs):
        raise UnsupportedError("Pyomo models are built for SDP and MPC only.")
    depth = default_lookahead(model) if lookahead is None else whole("lookahead", lookahead)
    check_size(model, beliefs, depth, ExtensiveForm().max_vertices, "Give a shorter lookahead, or use MPC().")
    roots = []
    for node, chance in model.graph.starts.items():
        atoms, chances = beliefs[node].atoms, beliefs[node].probabilities
        if chances is None:
            raise UnsupportedError("Pyomo models are built for SDP and MPC only.")
        roots.append((np.full(len(atoms), node), atoms, chance * chances))
    nodes, noises, weights = map(np.concatenate, zip(*roots))
    tree = Tree(model, beliefs, nodes, noises, weights, depth)
    block = build(tree, model.states.initial, tree.noises, {})
    block.nodes, block.parents, block.noises = tree.nodes.tolist(), tree.parents.tolist(), tree.noises.tolist()
    return block
