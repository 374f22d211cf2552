"""RecedingHorizon's policy: plans on a path of the noise, which may be new at each decision."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.whole import whole_units
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.graph import Term
from ...model.model import Model
from ...model.policy import Decision
from ...noise.distributions import bind
from ...processes.forecast import Forecast
from ...processes.history import History
from ...programs.program import Outcome
from ...programs.trees.tree import Tree
from . import scenarios
from .lookahead import TreePolicy
from .tables import tables_for


class _Question(NamedTuple):
    """In the problem's own terms, with the noises of the stages `ahead`."""

    node: int
    state: Array
    noise: Array
    ahead: Array


class PlanningPolicy(TreePolicy):
    """Plans in the problem's own model, on the conditional mean of a joined one, or on a `forecast`."""

    _source: tuple[Forecast, History] | None = None

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], depth: int, endings: dict[int, Term], solver: str | None,
        time_limit: float | None = None, ties_on_data: bool | None = None,
    ) -> None:  # fmt: skip
        super().__init__(model, beliefs, depth, endings, solver, time_limit, ties_on_data)
        self.planned = planned_beliefs(model, beliefs)
        self.forecast = np.empty((0, model.base.noises.size))
        self._forecasts = np.vstack([belief.atoms for belief in beliefs])

    def _tree(self, node: int) -> Tree:
        return Tree(self.model.base, self.planned, np.array([node]), self.planned[node].atoms, np.ones(1), self.depth)

    def require_readable(self, node: int) -> None:
        """Raise `UnsupportedError` unless a plan can be made from this node."""
        self.route(self.model.stages[node].node)

    def given(self, forecast: Array) -> Self:
        """This policy, with these rows as the noises of the next stages. It shares this one's programs."""
        other = copy.copy(self)
        other.forecast, other._warm, other._routes = forecast, self._warm, self._routes
        return other

    @property
    def _takes_new_forecasts(self) -> bool:
        return self.model.on_forecast

    def _on_forecast(self, process: Forecast, past: History) -> Self:
        other = self.given(self.forecast)
        other._source = process, past
        return other

    def __call__(self, /, *, node: int = 0, **values: Any) -> Decision:
        policy = self._told(values)
        return TreePolicy.__call__(policy, node=node, **values)

    def _told(self, values: dict[str, Any]) -> Self:
        """This policy, with the `forecast` and the `past` of a user's question, which it takes out of `values`."""
        model, policy = self.model, self
        names = model.base.states.shapes | model.base.noises.shapes
        given = None if "forecast" in names else values.pop("forecast", None)
        if given is not None and np.size(given):
            try:
                path = bind(np.atleast_1d(given) if np.isscalar(given) else given, model.base.noises.labels)
            except SocfwError as error:
                raise SocfwError(
                    f"forecast must hold the noises of the next stages, one stage to a row. {error}"
                ) from None
            policy = policy.given(path.discrete().values)
        past = model.take_past(values, policy is not self)
        return policy if past is None else policy._on_forecast(model.process, past)

    @property
    def _on_a_path(self) -> bool:
        return self.model.process is not None or len(self.forecast) > 0

    def _question(self, node: int, state: Array, noise: Array) -> _Question:
        model, ahead = self.model, self.forecast
        if self._source is not None:
            process, past = self._source
            seen = replace(past, values=np.vstack([past.values[:-1], noise[model.order]]))
            ahead = np.vstack([ahead, process.planned(seen, self.depth - 1)[len(ahead) :, model.columns]])
        if len(ahead) < self.depth - 1:
            expected = model.expected_path(node, state, noise, self._forecasts, self.depth - 1)
            ahead = np.vstack([ahead, expected[len(ahead) :]])
        state, noise = (rows[0] for rows in model.reveal(node, state[None], noise[None]))
        node = model.stages[node].node
        if model.base.has_integers:
            tree = self._tree(node)
            noises = self._whole(tree, tree.observing(noise, ahead))
            # Only a process's own first noise is a forecast. Any other was seen.
            noise = noise if model.process is None else noises[0]
            ahead = noises[tree.levels[1:-1]][: len(ahead)]
        return _Question(node, state, noise, ahead)

    def _whole(self, tree: Tree, noises: Array) -> Array:
        """The vertices' noises, in the data's units where the problem can take no others."""
        model = self.model
        kinds = tree.nodes if model.process is None else model.base.alike[tree.nodes]
        for node in np.unique(kinds).tolist() if model.base.has_integers else ():
            if ("units", node) not in self._warm:
                self._warm["units", node] = whole_units(model, node, self.planned[node].data)
            noises[kinds == node] = self._warm["units", node](noises[kinds == node])
        return noises

    def plan(self, node: int, state: Array, noise: Array, seconds: float, ahead: Array | None = None) -> Outcome:
        if not self._on_a_path:
            return super().plan(node, state, noise, seconds)
        asked = self._question(node, state, noise)
        tree, kept = self._kept(asked.node)
        try:
            if kept and seconds == np.inf:
                if (outcome := kept.solve(asked.state, tree.observing(asked.noise, asked.ahead))).status == "optimal":
                    return outcome
        except SocfwError:
            pass  # the node's own program fails too, and says so in that node's words
        return super().plan(asked.node, asked.state, asked.noise, seconds, asked.ahead)

    def _settled(self, node: int, state: Array, noise: Array) -> Outcome | None:
        if not self._on_a_path:
            return super()._settled(node, state, noise)
        asked = self._question(node, state, noise)
        if found := self._only_plan(asked):
            return found
        tree, kept = self._kept(asked.node)
        noises = tree.observing(asked.noise, asked.ahead)
        futures = partial(self._futures_on_path, node, state, noise, asked)
        return kept.choose(asked.state, noises, futures, self.time_limit) if kept else None

    def _only_plan(self, asked: _Question) -> Outcome | None:
        """For one store that is planned at every row, the exact answer of a compiled pass, if it has no tie."""
        if not self.model.on_forecast or self.solver or self.model.has_integers:
            return None
        if "tables" not in self._warm:
            self._warm["tables"] = tables_for(self.model.base, self.depth, self.endings)
        if (tables := self._warm["tables"]) is None or not tables.merges:
            return None
        noises = np.vstack([asked.noise, asked.ahead])
        return (
            tables.only_plan(asked.node, asked.state, noises)
            if len(noises) >= len(tables.rows(asked.node)[0])
            else None
        )

    def _futures_on_path(self, node: int, state: Array, noise: Array, asked: _Question) -> tuple[Tree, Iterator[Array]]:
        """The data's scenarios, moved by as much as the planned path differs from the data's own forecast."""
        model = self.model
        if model.process is None:
            found, drawn = self._scenarios(node)
            usual = self._forecasts[found.tree.nodes]
        else:
            if ("paths", node) not in self._warm:
                found = scenarios.fan(model.base, self.planned, asked.node, self.depth, model.noises.size)
                self._warm["paths", node] = found, scenarios.drawn_by_process(found, model, self.beliefs, node)
            found, paths = self._warm["paths", node]
            tree = found.tree
            drawn = model.reveal_paths(paths[0], paths[1], state, noise)[tree.stages, found.owners]
            mean = model.mean_path(node, state, noise, self._forecasts, len(tree.levels) - 2)
            usual = tree.observing(asked.noise, mean)
        planned = found.tree.observing(asked.noise, asked.ahead)
        moved = drawn + np.where(found.tree.stages[:, None] <= len(asked.ahead), planned - usual, 0.0)
        if model.process is not None:
            # A run of extreme innovations may go far beyond the history, and a forecast's few errors fall short of it.
            moved = scenarios.with_extremes(found, moved, model.past_noises)
        return found.tree, (self._whole(found.tree, rows) for rows in found.attempts(moved, planned))


def planned_beliefs(model: Model, beliefs: Sequence[Belief]) -> Sequence[Belief]:
    """For each of the problem's own nodes, one noise that it may see. It shapes the plan, until a path replaces it."""
    if model.process is None:
        return beliefs
    found: dict[int, Belief] = {}
    for node, (stage, belief) in enumerate(zip(model.stages, beliefs)):
        if stage.node not in found:
            noise = belief.data.like(model.reveal(node, model.states.initial[None], belief.atoms[:1])[1])
            found[stage.node] = Belief.fixed(noise, noise)
    return [found.get(node, found[model.stages[0].node]) for node in range(model.base.graph.size)]
