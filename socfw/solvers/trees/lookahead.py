"""The policy of the two tree solvers: at each stage, solve the tree that hangs from it."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ... import timing
from ...ambiguity.base import Belief
from ...ambiguity.forecasts import has_forecasts
from ...ambiguity.moves import ROOT, successors_of
from ...arrays import Array
from ...errors import SocfwError, UnsupportedError, warn
from ...expressions.graph import Term
from ...model.model import Model
from ...model.policy import GreedyPolicy, cross
from ...programs.lowering.rewriting import NotConvex
from ...programs.program import Outcome
from ...programs.trees.tree import Tree, count_vertices, possible_atoms, weigh, weigh_jointly
from ..base import Solution, Status
from . import scenarios
from .plans import Plan, alike

MOST_VARIABLES = 3_000_000


class Route(NamedTuple):
    """`solve` solves a tree from a state and a noise, by a deadline, perhaps with other noises in the later stages.

    `named` writes out its program for an error's report. It is None where the tree goes through Pyomo.
    """

    solve: Callable[[Array, Array, float, Array | None], Outcome]
    named: Callable[[Array, Array], Any] | None = None


class Start(NamedTuple):
    """The objective from the initial state, its error, and whether a search stopped at a limit."""

    objective: float
    error: float
    stopped: bool


def _too_many(vertices: int) -> str:
    digits_per_bit = 0.301  # the count may be too large for a float
    return f"over 10^{int(vertices.bit_length() * digits_per_bit) - 1} vertices"


def check_size(model: Model, beliefs: Sequence[Belief], depth: int, limit: int, remedy: str) -> None:
    """Refuse a tree with more than `limit` vertices, or too many variables, before it is built."""
    roots = {node: len(beliefs[node].atoms) for node in model.graph.starts}
    vertices = count_vertices(model, beliefs, roots, depth)
    variables = vertices * (model.states.size + model.controls.size)
    if vertices > limit or variables > MOST_VARIABLES:
        size = f"{vertices:,} vertices and {variables:,} variables" if vertices < 10**18 else _too_many(vertices)
        raise UnsupportedError(
            f"The scenario tree has {size}; the limits are {limit:,} vertices and {MOST_VARIABLES:,} variables. "
            f"{remedy}"
        )


class TreePolicy(GreedyPolicy):
    """Convex stages, with or without integers, go to HiGHS or Clarabel as matrices; the rest, or
    all when a `solver` is named, go through Pyomo.

    Threads may share a policy. `time_limit` is in seconds for each decision.
    """

    fast = False
    #: Whether `act` settles ties on the data. `optimise`, which gives the values, takes any best decision.
    ties_on_data = False

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], depth: int, endings: dict[int, Term], solver: str | None,
        time_limit: float | None = None, ties_on_data: bool | None = None,
    ) -> None:  # fmt: skip
        super().__init__(model)
        self.beliefs, self.depth, self.endings, self.solver = beliefs, depth, endings, solver
        self.time_limit = np.inf if time_limit is None else time_limit
        if ties_on_data is not None:  # a rule's policy has no such attribute in the digests of checkpoints
            self.ties_on_data = ties_on_data
        self._routes: dict[int, Route] = {}
        self._warm: dict[Any, Any] = {}

    def _tree(self, node: int) -> Tree:
        atoms = self.beliefs[node].atoms
        return Tree(self.model, self.beliefs, np.array([node]), atoms[:1], np.ones(1), self.depth)

    def route(self, node: int) -> Route:
        """How to solve from `node`. Making it shows whether the model can be read."""
        if node not in self._routes:
            self._routes[node] = self._choose_route(self._tree(node))
        return self._routes[node]

    def _choose_route(self, tree: Tree) -> Route:
        from ...programs.trees.stacking import StackedTree

        try:
            stacked = StackedTree(tree, self.endings)
            stacked.stack(tree.model.states.initial, tree.noises)
        except UnsupportedError as error:
            if self.solver is None and not isinstance(error, NotConvex):
                raise
            return self._by_pyomo(tree, str(error))
        return Route(stacked.solve, stacked.named) if self.solver is None else self._by_pyomo(tree, "")

    def _by_pyomo(self, tree: Tree, not_convex: str) -> Route:
        from ...programs.trees.pyomo_solve import PyomoTree

        return Route(PyomoTree(tree, self.endings, self.solver, not_convex).solve)

    def plan(self, node: int, state: Array, noise: Array, seconds: float, ahead: Array | None = None) -> Outcome:
        """The optimum of the tree from one state and noise, or an error that says why there is none."""
        route, deadline = self.route(node), time.monotonic() + seconds
        try:
            outcome = route.solve(state, noise, deadline, ahead)
        except NotConvex as error:
            # The stage is convex under the noises believed in, but not under this one.
            outcome = self._by_pyomo(self._tree(node), str(error)).solve(state, noise, deadline, ahead)
        if outcome.status != "optimal":
            tree, named = self._tree(node), route.named
            outcome.require(
                "The program over this and later stages",
                tree.model.stages[node].where(state, noise),
                named and partial(named, state, tree.observing(noise, ahead)),
            )
        return outcome

    def _kept(self, node: int) -> tuple[Tree, Plan | None]:
        """A node's tree and its program, if it is one. Nodes whose trees have the same stages share that."""
        if node not in self._warm:
            key, shared = alike(tree := self._tree(node), self.endings)
            try:
                if key not in self._warm:
                    self._warm[key] = Plan(shared, self.endings) if self.solver is None and tree.fixed else None
            except SocfwError:
                self._warm[key] = None
            self._warm[node] = tree, self._warm[key]
        return self._warm[node]

    def _scenarios(self, node: int) -> tuple[scenarios.Scenarios, Array]:
        """With the noise that the data give each vertex."""
        if ("scenarios", node) not in self._warm:
            given = self.model, self.beliefs, node, self.depth
            found = scenarios.whole_tree(*given) or scenarios.fan(*given, self.model.noises.size)
            drawn = found.tree.noises if found.shares is None else scenarios.drawn_at_nodes(found, self.beliefs)
            self._warm["scenarios", node] = found, drawn
        return self._warm["scenarios", node]

    def _futures(self, node: int, noise: Array) -> tuple[Tree, Iterator[Array]]:
        found, drawn = self._scenarios(node)
        return found.tree, found.attempts(drawn, found.tree.observing(noise))

    @cached_property
    def _has_forecasts(self) -> bool:
        return has_forecasts(self.beliefs)

    def _settled(self, node: int, state: Array, noise: Array) -> Outcome | None:
        """The plan whose first decision is best on the data. None if there is no forecast, or no program."""
        if not self._has_forecasts:
            return None
        tree, kept = self._kept(node)
        futures = partial(self._futures, node, noise)
        return kept.choose(state, tree.observing(noise), futures, self.time_limit) if kept else None

    def _chosen(self, node: int, state: Array, noise: Array, seconds: float) -> Outcome:
        try:
            outcome = self._settled(node, state, noise) if self.ties_on_data else None
        except SocfwError:
            outcome = None  # the node's own program fails too, and says so in that node's words
        return outcome if outcome and outcome.status == "optimal" else self.plan(node, state, noise, seconds)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        return self._each(self._chosen, node, states, noises)[0]

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        return self._each(self.plan, node, states, noises)

    def _each(self, plan: Callable[..., Outcome], node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        size, layout = states.shape[1], self.model.controls
        points, index = np.hstack([states, noises]), np.zeros(1, dtype=int)
        if len(points) != 1:
            points, index = np.unique(points, axis=0, return_inverse=True)
        controls, values = np.empty((len(points), layout.size)), np.empty(len(points))
        for k, point in enumerate(points):
            outcome = plan(node, point[:size], point[size:], self.time_limit)
            controls[k], values[k] = outcome.point, outcome.value
            if outcome.stopped:
                warn(
                    "stopped", f"A decision's search stopped at its limit, up to {outcome.error:.3g} from the optimum."
                )
        controls = np.where(layout.integer, np.rint(controls), np.clip(controls, layout.lower, layout.upper)) + 0.0
        return controls[index.ravel()], values[index.ravel()]

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        found = super().prices(model, node, states, noises, controls)
        for row, (state, noise) in enumerate(zip(states, noises)):
            if len(prices := self.plan(node, state, noise, self.time_limit).prices) == found.shape[1]:
                found[row] = prices
        return found

    def start(self) -> Start:
        """Solve from the initial state under every first noise. They share the time limit."""
        model, deadline = self.model, time.monotonic() + min(self.time_limit, max(timing.left(), timing.GRACE))
        firsts = {node: possible_atoms(self.beliefs[node]) for node in model.graph.starts}
        left, cost, error, stopped = sum(map(len, firsts.values())), 0.0, 0.0, False
        found = []
        for node, chance in model.graph.starts.items():
            belief, outcomes = self.beliefs[node], []
            distinct, index = np.unique(belief.atoms[firsts[node]], axis=0, return_inverse=True)
            left -= len(index) - len(distinct)
            for noise in distinct:
                with timing.at_least(np.inf):  # the deadline ends the search, and its answer is still checked
                    outcomes.append(self.plan(node, model.states.initial, noise, (deadline - time.monotonic()) / left))
                left -= 1
            values, errors = np.array([(outcome.value, outcome.error) for outcome in outcomes])[index.ravel()].T
            cost += chance * _expect(belief, values, firsts[node])
            error += chance * (_expect(belief, errors, firsts[node]) if np.isfinite(errors).all() else np.inf)
            stopped = stopped or any(outcome.stopped for outcome in outcomes)
            found.append((values, errors))
        if (first := successors_of(model, self.beliefs, ROOT)).joint:
            values, errors = np.hstack(found)
            cost, error = weigh_jointly(first, list(firsts.values()), values[None])[0] @ values, errors.max()
        return Start(model.sign * cost + 0.0, error, stopped)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_routes": {}, "_warm": {}}


def _expect(belief: Belief, costs: Array, atoms: Array) -> float:
    return float(weigh(belief, costs[None], atoms)[0] @ costs)


class TreeSolution(Solution):
    """A tree solver's solution. `start` is solved when first needed, so that loading a file solves nothing."""

    policy: TreePolicy

    def arrays(self) -> dict[str, Array]:
        return {"ties_on_data": np.array(True)} if self.policy.ties_on_data else {}

    @cached_property
    def start(self) -> Start:
        return self.policy.start()

    @cached_property
    def objective(self) -> float:
        return self.start.objective

    def estimate_error(self) -> float:
        return self.start.error + abs(self.objective - self.start.objective)

    def _atom_costs(self, node: int, states: Array) -> Array:
        # An atom that cannot happen need not have a feasible decision.
        atoms, kept = self.beliefs[node].atoms, possible_atoms(self.beliefs[node])
        found = self.stage_costs(node, *cross(states, atoms[kept])).reshape(len(states), -1)
        costs = np.repeat(found.min(axis=1, keepdims=True), len(atoms), axis=1)
        costs[:, kept] = found
        return costs

    def solved(self) -> Self:
        """Solve from the initial state now, and say whether the search was cut short."""
        if not self.start.stopped:
            return self
        return self._ended(
            Status.TIME_LIMIT,
            f"The search stopped at its limit, up to {self.start.error:.3g} from the optimum. "
            "Allow more time, or narrow the widest bounds and big-Ms.",
        )
