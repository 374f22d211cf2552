"""The policy of the two tree solvers: at each stage, solve the tree that hangs from it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..ambiguity.base import Belief
from ..errors import UnsupportedError
from ..model.expression import Array, Term
from ..model.model import Model
from ..model.policy import GreedyPolicy
from ..stage.lowering import NotConvex
from ..stage.program import Outcome
from ..stage.tree import Tree, count_vertices

MOST_VARIABLES = 3_000_000


def check_size(model: Model, beliefs: Sequence[Belief], depth: int, limit: int, remedy: str) -> None:
    roots = {node: len(beliefs[node].atoms) for node in model.graph.starts}
    vertices = count_vertices(model, beliefs, roots, depth)
    variables = vertices * (model.states.size + model.controls.size)
    if vertices > limit or variables > MOST_VARIABLES:
        size = (
            f"{vertices:,} vertices and {variables:,} variables"
            if vertices < 10**18
            else f"over 10^{int(vertices.bit_length() * 0.301) - 1} vertices"
        )
        raise UnsupportedError(
            f"The scenario tree has {size}; the limits are {limit:,} vertices and {MOST_VARIABLES:,} variables. "
            f"{remedy}"
        )


class TreePolicy(GreedyPolicy):
    """Convex stages, with or without integers, go to HiGHS or Clarabel as matrices; the rest, or
    all when a `solver` is named, go through Pyomo."""

    fast = False

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], depth: int, endings: dict[int, Term], solver: str | None
    ) -> None:
        super().__init__(model)
        self.beliefs, self.depth, self.endings, self.solver = beliefs, depth, endings, solver
        self._routes: dict[int, Callable[[Array, Array], Outcome]] = {}

    def route(self, node: int) -> Callable[[Array, Array], Outcome]:
        """The function that solves from `node`. Making it shows whether the model can be read."""
        from ..stage.stacking import StackedTree

        if node in self._routes:
            return self._routes[node]
        tree = Tree(self.model, self.beliefs, np.array([node]), self.beliefs[node].atoms[:1], np.ones(1), self.depth)
        reason = ""
        if self.solver is None:
            try:
                stacked = StackedTree(tree, self.endings)
                stacked.stack(self.model.states.initial, tree.noises)
                return self._routes.setdefault(node, stacked.solve)
            except NotConvex as error:
                reason = str(error)
        from ..stage import pyomo_form

        name = self.solver or "highs"
        pyomo_form.find_solver(name)
        block = pyomo_form.build(tree, self.model.states.initial, tree.noises, self.endings)
        if reason:
            pyomo_form.require_linear(block, reason)
        return self._routes.setdefault(node, partial(pyomo_form.solve, tree, endings=self.endings, name=name))

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        size, layout = states.shape[1], self.model.controls
        points, index = np.unique(np.hstack([states, noises]), axis=0, return_inverse=True)
        controls, values = np.empty((len(points), layout.size)), np.empty(len(points))
        for k, point in enumerate(points):
            outcome = self.route(node)(point[:size], point[size:])
            outcome.require(
                "The program over this and later stages", self.model.stages[node].where(point[:size], point[size:])
            )
            controls[k], values[k] = outcome.point, outcome.value
        controls = np.where(layout.integer, np.rint(controls), np.clip(controls, layout.lower, layout.upper)) + 0.0
        return controls[index.ravel()], values[index.ravel()]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_routes": {}}
