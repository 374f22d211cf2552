"""RecedingHorizon's policy: plans on a path of the noise, which may be new at each decision."""

import copy
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.graph import Term
from ...model.model import Model
from ...model.policy import Decision
from ...noise.distributions import bind
from ...noise.joined.model import JoinedModel
from ...programs.engine import Engine
from ...programs.program import Outcome, Program
from ...programs.trees.stacking import StackedTree
from ...programs.trees.tree import Tree
from .lookahead import TreePolicy


class _WarmPlan:
    """One program, solved again from its last basis. Threads take turns."""

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        self.stacked, self.engine, self.lock = StackedTree(tree, endings), Engine(), threading.Lock()
        self.last: Program | None = None

    def solve(self, state: Array, noises: Array) -> Outcome:
        program = self.stacked.stack(state, noises)[0]
        with self.lock:
            # The engine keeps its scaling, and HiGHS its factors, only for the very same matrix.
            if (last := self.last) and _same(last.matrix, program.matrix) and _same(last.hessian, program.hessian):
                program = replace(program, matrix=last.matrix, hessian=last.hessian)
            self.last, outcome = program, self.engine.solve(program)
        return self.stacked.at_root(outcome)


def _same(a: Any, b: Any) -> bool:
    return a is b or all(np.array_equal(getattr(a, part), getattr(b, part)) for part in ("indptr", "indices", "data"))


class PlanningPolicy(TreePolicy):
    """Plans in the problem's own model, on the conditional mean of a joined one, or on a `forecast`.

    Plans on a changing path start warm, so among equally good decisions the choice may depend on earlier ones.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], depth: int, endings: dict[int, Term], solver: str | None,
        time_limit: float | None = None,
    ) -> None:  # fmt: skip
        super().__init__(model, beliefs, depth, endings, solver, time_limit)
        self.planned = planned_beliefs(model, beliefs)
        self.forecast = np.empty((0, model.base.noises.size))
        self._forecasts = np.vstack([belief.atoms for belief in beliefs])
        self._warm: dict[Any, Any] = {}

    def _tree(self, node: int) -> Tree:
        return Tree(self.model.base, self.planned, np.array([node]), self.planned[node].atoms, np.ones(1), self.depth)

    def given(self, forecast: Array) -> Self:
        """This policy, with these rows as the noises of the next stages. It shares this one's programs."""
        other = copy.copy(self)
        other.forecast, other._warm, other._routes = forecast, self._warm, self._routes
        return other

    def __call__(self, /, *, node: int = 0, **values: Any) -> Decision:
        base = self.model.base
        if "forecast" not in values or "forecast" in base.states.shapes | base.noises.shapes:
            return super().__call__(node=node, **values)
        given = values.pop("forecast")
        if given is None or not np.size(given):
            return self(node=node, **values)
        try:
            path = bind(np.atleast_1d(given) if np.isscalar(given) else given, base.noises.labels).discrete().values
        except SocfwError as error:
            raise SocfwError(f"forecast must hold the noises of the next stages, one stage to a row. {error}") from None
        return self.given(path)(node=node, **values)

    def plan(self, node: int, state: Array, noise: Array, seconds: float, ahead: Array | None = None) -> Outcome:
        model, ahead = self.model, self.forecast
        if isinstance(model, JoinedModel):
            if len(ahead) < self.depth - 1:
                outlook = model.outlook(node, state, noise, self._forecasts, self.depth - 1)
                ahead = np.vstack([ahead, outlook[len(ahead) :]])
            node, (state, noise) = (
                model.stages[node].node,
                (rows[0] for rows in model.reveal(node, state[None], noise[None])),
            )
        elif not len(ahead):
            return super().plan(node, state, noise, seconds)
        warm = self._warm_plan(node) if self.solver is None and seconds == np.inf else None
        try:
            if warm and (outcome := warm.solve(state, self._warm[node][0].observing(noise, ahead))).status == "optimal":
                return outcome
        except SocfwError:
            pass  # the node's own program fails too, and says so in that node's words
        return super().plan(node, state, noise, seconds, ahead)

    def _warm_plan(self, node: int) -> _WarmPlan | None:
        """Nodes whose look-aheads have the same stages share one program."""
        if node not in self._warm:
            tree, alike = self._tree(node), self._tree(node)
            alike.nodes = np.where(tree.cut & bool(self.endings), tree.nodes, self.model.base.alike[tree.nodes])
            key = tuple(part.tobytes() for part in (alike.nodes, tree.parents, tree.weights, tree.cut))
            try:
                self._warm[key] = self._warm.get(key) or _WarmPlan(alike, self.endings)
            except SocfwError:
                self._warm[key] = None
            self._warm[node] = tree, self._warm[key]
        return self._warm[node][1]

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_warm": {}}


def planned_beliefs(model: Model, beliefs: Sequence[Belief]) -> Sequence[Belief]:
    """For each of the problem's own nodes, one noise that it may see. It shapes the plan, until a path replaces it."""
    if not isinstance(model, JoinedModel):
        return beliefs
    found: dict[int, Belief] = {}
    for node, (stage, belief) in enumerate(zip(model.stages, beliefs)):
        if stage.node not in found:
            noise = belief.data.like(model.reveal(node, model.states.initial[None], belief.atoms[:1])[1])
            found[stage.node] = Belief.fixed(noise, noise)
    return [found.get(node, found[model.stages[0].node]) for node in range(model.base.graph.size)]
