"""RecedingHorizon's policy where controls come before the noise, or where the method weighs a forecast's errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.whole import whole_units
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError, UnsupportedError
from ...expressions.graph import Term, uses
from ...model.model import RECOURSE, Model
from ...model.policy import Numbers, Policy, early_controls
from ...noise.distributions import Discrete
from ...processes.prospect import Prospect
from ...programs.program import Outcome
from ...reductions.joined import JoinedModel
from .fan import Fan
from .hedging import Hedge, carries_nothing, stateless
from .lookahead import Start
from .planning import PlanningPolicy
from .quantiles import Quantiles
from .tables import CELLS, Tables, tables_for

_LEVELS = 5  # of each later row's error, where no newer forecast is given
_FINER = 4  # times as many levels and knots, in measuring the error


def hedges(beliefs: Sequence[Belief]) -> bool:
    return any(len(belief.atoms) > 1 for belief in beliefs)


def _certain(outcomes: Array) -> Belief:
    return Belief.fixed(data := Discrete(outcomes), data)


class ReplanningPolicy(PlanningPolicy):
    """Chooses the early controls from what was known before the row, and then the others. Values are the plan's own."""

    _finer = False
    _opening: Prospect | None = None  # the coming row's, if the source has been asked already

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], depth: int, endings: dict[int, Term], solver: str | None,
        time_limit: float | None = None,
    ) -> None:  # fmt: skip
        super().__init__(model, beliefs, depth, endings, solver, time_limit)
        self.hedges = hedges(beliefs)
        self.alone = carries_nothing(model.base)
        #: The stages that bear on a decision.
        self.reach = 1 if self.alone and not endings else depth

    def _shared(self, key: Any, build: Any, *args: Any) -> Any:
        if key not in self._warm:
            self._warm[key] = build(*args)
        return self._warm[key]

    @cached_property
    def _remaining(self) -> list[int]:
        """From each of the problem's nodes, the most stages that are left, or more than any plan has."""
        graph = self.model.base.graph
        left = np.ones(graph.size, dtype=int)
        for _ in range(0 if graph.cyclic else graph.size):
            longer = np.array([1 + max((left[child] for child in row), default=0) for row in graph.successors])
            if (longer == left).all():
                break
            left = longer
        return [self.depth] * graph.size if graph.cyclic else left.tolist()

    def _as_solved(self, node: int, state: Array, noise: Array | None, rows: int) -> Prospect:
        """The forecast that it was solved with. Its errors are independent, but part of a seen one lasts."""
        model, count = self.model, _LEVELS * (_FINER if self._finer else 1)
        assert isinstance(model, JoinedModel)
        nodes = [node]
        while len(nodes) < rows + (noise is not None):
            nodes.append(max(model.graph.successors[nodes[-1]], default=nodes[-1]))
        nodes = nodes[noise is not None :]
        levels = np.array([self._shared(("levels", k, count), _levels, self.beliefs[k].data, count) for k in nodes])
        path, outcomes = levels.mean(axis=1), self.beliefs[nodes[0]].data.values
        if noise is not None:
            means = self._shared("means", lambda: np.array([belief.data.mean for belief in self.beliefs]))
            expected = model.expected_path(node, state, noise, means, rows)
            lasting = np.vstack([expected, path[len(expected) :]]) - path
            path, levels, outcomes = path + lasting, levels + lasting[:, None], outcomes + lasting[0]
        least = np.where(model.process.history.values[:, model.columns].min(axis=0) >= 0, 0.0, -np.inf)
        outcomes, levels = np.maximum(outcomes, least), np.maximum(levels, least)  # as in a newer prospect
        even = np.full((max(len(outcomes), count), count), 1 / count)
        return Prospect(path, outcomes, even[: len(outcomes)], levels, even[:count])

    def _newest(self, noise: Array | None, rows: int) -> Prospect:
        model = self.model
        assert isinstance(model, JoinedModel) and self._source is not None
        if self._opening is not None:
            return self._opening.in_columns(model.columns)
        process, past = self._source
        if noise is not None:
            past = replace(past, values=np.vstack([past.values[:-1], noise[model.order]]))
        return process.prospect(past, rows, seen=noise is not None).in_columns(model.columns)

    def _prospect(self, node: int, state: Array, noise: Array | None, rows: int) -> Prospect:
        prospect = self._as_solved(node, state, noise, rows) if self._source is None else self._newest(noise, rows)
        if len(given := self.forecast[: rows - (first := int(noise is None))]):
            shift = np.zeros(prospect.path.shape)
            shift[first : first + len(given)] = given - prospect.path[first : first + len(given)]
            path, levels = prospect.path + shift, prospect.levels + shift[:, None]
            prospect = prospect._replace(path=path, outcomes=prospect.outcomes + shift[0], levels=levels)
        if self.model.base.has_integers:
            outcomes, levels = (self._in_units(node, part) for part in (prospect.outcomes, prospect.levels))
            prospect = prospect._replace(outcomes=outcomes, levels=levels)
        return prospect

    def _in_units(self, node: int, noises: Array) -> Array:
        """Noises that the problem can take, where a fraction would leave an integer with no value."""
        own = self.model.stages[node].node
        units = whole_units(self.model, own, self.planned[own].data)
        return units(noises.reshape(-1, noises.shape[-1])).reshape(noises.shape)

    def _believe(self, node: int, outcomes: Array) -> Belief:
        belief = self.beliefs[node]
        if belief.about is None:
            raise SocfwError("These beliefs do not say how to weigh a new forecast. Make them with socfw.solve.")
        found = belief.about(belief.data.like(outcomes))
        if self.model.base.has_integers and found.probabilities is None:
            return replace(found, atoms=self._in_units(node, found.atoms))
        return found

    def _hedge(self, node: int, state: Array, noise: Array | None, held: Array, depth: int) -> Hedge:
        own, seen = self.model.stages[node].node, noise is not None
        if not self.hedges:
            policy, first = (self, noise) if noise is not None else self._on_the_mean(node)
            asked, tree = policy._question(node, state, first), self._shared(("tree", own), self._tree, own)
            path = tree.observing(asked.noise, asked.ahead)[tree.levels[:-1]][int(seen) : depth]
            prospect = Prospect.certain(path) if len(path) else None
            return Hedge(own, asked.state, asked.noise if seen else None, held, prospect, _certain)
        rows = min(depth, self._remaining[own]) - seen
        weighed = max(self.model.graph.successors[node], default=node) if seen else node
        prospect = self._prospect(node, state, noise, rows) if rows else None
        return Hedge(own, state, noise, held, prospect, partial(self._believe, weighed))

    def _fan(self, depth: int) -> Fan:
        return self._shared(("fan", depth), Fan, self.model.base, depth, self.endings)

    def require_readable(self, node: int) -> None:
        if self._tables(self.reach) is None:
            self._require_program(self.model.stages[node].node, self.reach)

    def _require_program(self, node: int, depth: int) -> None:
        self._fan(depth).require_readable(node, self.planned[node].atoms[0], self.hedges)

    def _usual_tables(self, depth: int) -> Tables | None:
        tables = tables_for(self.model.base, depth, self.endings)
        if tables is None or (tables.quick and self.hedges):
            return tables
        try:
            self._require_program(self.model.stages[next(iter(self.model.graph.starts))].node, depth)
        except UnsupportedError:
            return tables
        return None

    def _tables(self, depth: int) -> Tables | None:
        """The compiled pass, if there is no program, or to weigh errors more quickly than one."""
        usual = self._shared(("hedging", depth), self._usual_tables, depth)
        if usual is None or not self._finer:
            return usual
        return self._shared(("finer", depth), tables_for, self.model.base, depth, self.endings, _FINER * CELLS)

    def _answer(self, node: int, state: Array, noise: Array | None, held: Array, depth: int) -> Outcome:
        asked, base = self._hedge(node, state, noise, held, depth), self.model.base
        if self.alone and depth == 1 and noise is None and (single := base.derived(Quantiles, asked.node)).applies:
            if found := single.solve(asked):
                return found
        tables = self._tables(depth)
        if tables and (found := tables.solve(asked)):
            return found
        try:
            found = self._fan(depth).solve(asked)
        except UnsupportedError:
            if tables is None:
                raise
            raise InfeasibleError(
                f"The look-ahead from node {asked.node}, state {base.states.describe(asked.state)}, has no decision "
                f"that is feasible and has a finite cost under every error of the forecast. {RECOURSE}"
            ) from None
        # A scenario's later decisions see its whole future, and nothing here bounds what that is worth.
        return found._replace(error=np.inf) if self.hedges and min(depth, self._remaining[asked.node]) > 1 else found

    def finer(self) -> Self:
        """With more knots and more levels, to measure the error."""
        other = self.given(self.forecast)
        other._finer = True
        return other

    def _on_the_mean(self, node: int) -> tuple[Self, Array]:
        """For MPC before the noise: the policy with the later rows' forecast, and this row's."""
        if self._source is None:
            return self, self.beliefs[node].atoms[0]
        path = self._newest(None, self.depth).path
        policy = self.given(np.vstack([self.forecast, path[1 + len(self.forecast) :]]))
        policy._source = None
        return policy, path[0]

    def _before(self, node: int, state: Array) -> Array:
        """The early controls."""
        layout = self.model.controls
        if not layout.early.any():
            return np.empty(0)
        if self.hedges or self._tables(self.reach):
            controls = self._answer(node, state, None, np.empty(0), self.reach).point
        elif found := self._single(node, state):
            controls = found.point
        else:
            policy, noise = self._on_the_mean(node)
            controls = policy._shared("mean", self._mean_planner).given(policy.forecast)
            controls = controls._chosen(node, state, noise, self.time_limit).point
        return np.where(layout.integer, np.rint(controls), np.clip(controls, layout.lower, layout.upper))[layout.early]

    def _single(self, node: int, state: Array) -> Outcome | None:
        """For MPC, the only best controls of a stage that stands alone, if each has a cost of its own."""
        if not self.alone or not (single := self.model.base.derived(Quantiles, self.model.stages[node].node)).applies:
            return None
        return single.solve(self._hedge(node, state, None, np.empty(0), 1), only=True)

    def _mean_planner(self) -> PlanningPolicy:
        planner = PlanningPolicy(self.model, self.beliefs, self.reach, self.endings, self.solver, self.time_limit)
        planner.ties_on_data = self.ties_on_data
        return planner

    def early(self, node: int, states: Array) -> Array:
        """The early controls, for rows of states."""
        return np.array([self._before(node, state) for state in states]) + 0.0

    @property
    def stands_alone(self) -> bool:
        """Whether a decision needs nothing but the forecast of its own row."""
        return self.reach == 1 and stateless(self.model.base) and bool(self.model.controls.early.all())

    def along(self, nodes: Sequence[int], openings: Sequence[Prospect]) -> Array:
        """Where it `stands_alone`, the controls at several rows. It stops before a hedge that takes a program."""
        assert isinstance(model := self.model, JoinedModel)
        state, controls = model.states.initial, np.zeros((len(nodes), model.controls.size))
        if not self.hedges:
            policy = self.given(self.forecast)
            for row, (node, policy._opening) in enumerate(zip(nodes, openings)):
                controls[row] = policy._before(node, state)
            return controls + 0.0
        kinds, costs = model.base.alike[[model.stages[node].node for node in nodes]], np.full(len(nodes), np.nan)
        for kind in np.unique(kinds).tolist():
            if (single := model.base.derived(Quantiles, kind)).applies:
                rows = np.flatnonzero(kinds == kind).tolist()
                outcomes = [openings[row].outcomes[:, model.columns] for row in rows]
                if model.base.has_integers:
                    outcomes = [self._in_units(nodes[row], part) for row, part in zip(rows, outcomes)]
                beliefs = [self._believe(nodes[row], part) for row, part in zip(rows, outcomes)]
                controls[rows], costs[rows] = single.best(state, beliefs)
        return controls[: np.append(np.isfinite(costs), False).argmin()] + 0.0

    def before_noise(self, /, *, node: int = 0, **states: Any) -> dict[str, Numbers]:
        layout = self.model.controls
        if not layout.early.any():
            return Policy.before_noise(self)
        policy = self._told(states)
        parts, batch = self.model.ask(node, states, False)
        controls = np.zeros((len(parts[0].states), layout.size))
        controls[:, layout.early] = policy.early(parts[0].node, parts[0].states)
        return early_controls(layout, controls, batch)

    def _after(self, node: int, state: Array, noise: Array, held: Array, depth: int) -> Outcome:
        outcome = self._answer(node, state, noise, held, depth)
        outcome.point[self.model.controls.early] = held
        return outcome

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        found: dict[bytes, Array] = {}

        def choose(node: int, state: Array, noise: Array, _: float) -> Outcome:
            if (key := state.tobytes()) not in found:
                found[key] = self._before(node, state)
            if self.model.controls.early.all():
                return Outcome("optimal", np.nan, found[key])
            return self._after(node, state, noise, found[key], self.reach)

        return self._each(choose, node, states, noises)[0]

    def plan(self, node: int, state: Array, noise: Array, seconds: float, ahead: Array | None = None) -> Outcome:
        return self._after(node, state, noise, self._before(node, state), self.depth)

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        found, early = np.full((len(states), len(model.stages[node].rows)), np.nan), model.controls.early
        for row, (state, noise) in enumerate(zip(states, noises) if not early.any() else ()):
            try:
                prices = self._fan(self.reach).solve(self._hedge(node, state, noise, np.empty(0), self.reach)).prices
            except UnsupportedError:
                break
            if len(prices) == found.shape[1]:
                found[row] = prices
        return found

    def unseen(self, node: int, state: Array) -> Outcome:
        """The plan's cost from before the noise."""
        if not self.hedges and not self._tables(self.depth):
            planner = PlanningPolicy(self.model, self.beliefs, self.depth, self.endings, self.solver, self.time_limit)
            return self._shared("whole", lambda: planner).plan(
                node, state, self.beliefs[node].atoms[0], self.time_limit
            )
        if self.endings or not (self.alone and self.hedges and self.model.base.derived(_reads_no_state)):
            return self._answer(node, state, None, np.empty(0), self.depth)
        return self._stage_by_stage(node, state)

    def _stage_by_stage(self, node: int, state: Array) -> Outcome:
        """Where there is no state to speak of, the stages are planned singly, and equal ones once."""
        model, value, error, reached = self.model, 0.0, 0.0, {node: 1.0}
        found: dict[tuple[int, bytes], Outcome] = {}
        for _ in range(self.depth):
            parents, reached = reached, {}
            for parent, weight in parents.items():
                key = model.base.alike[model.stages[parent].node], self.beliefs[parent].data.values.tobytes()
                if key not in found:
                    found[key] = self._answer(parent, state, None, np.empty(0), 1)
                value, error = value + weight * found[key].value, error + weight * found[key].error
                for child, chance in model.graph.successors[parent].items():
                    reached[child] = reached.get(child, 0.0) + weight * chance * model.discount
        return Outcome("optimal", value, error=error)

    def start(self) -> Start:
        model = self.model
        found = [(chance, self.unseen(node, model.states.initial)) for node, chance in model.graph.starts.items()]
        cost, error = np.sum([(chance * own.value, chance * own.error) for chance, own in found], axis=0)
        return Start(float(model.sign * cost) + 0.0, float(error), any(own.stopped for _, own in found))


def _reads_no_state(model: Model) -> bool:
    """Apart from carrying each over as it is."""
    mask = (1 << model.states.size) - 1
    for stage in model.stages:
        moved = [term for term, state in zip(stage.next, stage.symbols) if term is not state]
        if any(uses(t) & mask for t in [stage.total, *moved, *stage.lower, *stage.upper, *(t for t, _ in stage.rows)]):
            return False
    return True


def _levels(data: Discrete, count: int) -> Array:
    """The means of `count` equally likely runs of the outcomes."""
    ranked = data.values[np.argsort(data.values[:, data.values.std(axis=0).argmax()], kind="stable")]
    return ranked.repeat(count, axis=0).reshape(count, len(ranked), -1).mean(axis=1)
