"""The policy and the solution that the tables give."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ....ambiguity.base import Belief
from ....arrays import Array
from ....errors import InfeasibleError, SocfwError, warn
from ....model.chances import chances_at
from ....model.model import RECOURSE, Model
from ....model.policy import CommittingPolicy
from ....search.lattice import Lattice
from ...base import Solution
from ...sizes import NEAR_ZERO
from ..bellman import BellmanOperator
from ..solver import Grid
from ..whole import steered
from .building import Builder, averaging, stencil
from .iteration import Found, ahead
from .kernels import distinct
from .knots import Knots
from .layers import Layer, Tables, Weighing
from .steps import Steps

# A control is tried again at these shares of the gap around its best value, nearest first, in so many rounds.
_ZOOM, ROUNDS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5]) / 5, 5
ZOOMED = len(_ZOOM)
_CASES_AT_ONCE, _MOST_MERGED = 2_000_000, 256  # and the atoms that count toward that, as more are taken by factors
_MOST_SEARCHED = 64  # atoms. Under more, the mean is smooth enough for the options alone.
_SMOOTH, _CHECKED_AT_ONCE = 3, 4000  # steps of a control by which it may differ across a cell; and states
_SLOPE_STEP = 0.04  # of a cell
_ROUNDING = 1e-6  # of a state, as a decision may pass a bound by
_MOST_REMEMBERED = 200_000  # early decisions, by state

Factors = Sequence[tuple[Array, Array]] | None


def steps_at(model: Model, node: int, seen: bool, factored: bool, zoom: bool = False) -> Steps:
    return model.derived(Steps, int(model.alike[node]), seen, factored, zoom)


def few_atoms(beliefs: Sequence[Belief]) -> bool:
    return max(len(belief.atoms) for belief in beliefs) <= _MOST_SEARCHED


def searches_late(model: Model, beliefs: Sequence[Belief]) -> bool:
    """Whether it has continuous controls after the noise, and few enough atoms to search them under each."""
    return few_atoms(beliefs) and not model.has_chances and bool((steered(model) & ~model.controls.early).any())


class TablePolicy(CommittingPolicy):
    """Works out the stage's tables afresh at the states that it is asked about, against the stored W.

    A control whose options have gaps is then searched more finely around the best of them.
    """

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], knots: Knots, factors: Sequence[Factors], costs: Array,
        *, zooms: bool = True,
    ) -> None:  # fmt: skip
        super().__init__(model)
        self.beliefs, self.knots, self.factors, self.costs = beliefs, knots, factors, costs
        self.extrapolations = 0
        self.zooms, self._fault = zooms, ""
        self._remembered: dict[tuple[int, bytes], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_remembered": {}, "_fault": ""}

    def _tables(self, node: int, steps: Steps, rows: Array, options: Sequence[Array]) -> Tables:
        builder = Builder(self.model, node, steps, self.beliefs[node], self.knots, options, self.factors[node])
        return builder.at_rows(rows)

    def _tried(self, node: int, steps: Steps, rows: Array, options: Sequence[Array]) -> tuple[Array, Array]:
        """The controls that come before any further noise, and the least cost."""
        model, tables, rows = self.model, self._tables(node, steps, rows, options), rows.copy()
        values, chosen = tables.backup(ahead(model, self.costs, node, model.discount, self.costs.shape[1]))
        for k, picked in tables.options(len(rows), chosen).items():
            if k >= 0:
                rows[:, model.stages[node].first_control + k] = options[k][picked]
        self._fault = tables.fault
        return steps.controls(rows), values

    def _refuse(self, node: int, row: Array, value: float) -> None:
        place = f"node {self.model.stages[node].node}, state {self.model.states.describe(row)}"
        if np.isnan(value):
            raise SocfwError(f"At or after {place}, {self._fault or 'the problem is undefined'}.")
        raise InfeasibleError(
            f"No feasible policy from {place}: every decision breaks a constraint, now or later. {RECOURSE}"
        )

    def best(self, node: int, rows: Array, seen: bool) -> tuple[Array, Array]:
        """For rows of states, noises and controls. Unless the noise is `seen`, only the early controls are of use."""
        index, firsts = distinct(rows.T)
        controls, costs = (found[index] for found in self._in_parts(node, rows[firsts], seen))
        if not (finite := np.isfinite(costs)).all():
            self._refuse(node, rows[finite.argmin()], costs[finite.argmin()])
        return controls + 0.0, costs

    def committed(self, node: int) -> Tables:
        """The stage's tables on the lattice, with the controls fixed at their best: the early ones at each point,
        and if `searches_late` the others at each point under each atom.
        """
        model, later, points = self.model, ~self.model.controls.early, Lattice(self.knots.states).points
        rows, belief = self._unseen(points), self.beliefs[node]
        if not later.all():
            rows[:, -len(later) :] = np.where(later, 0.0, np.nan_to_num(self._in_parts(node, rows, False)[0]))
        if not searches_late(model, self.beliefs):
            return self._tables(node, *self._at(node, rows, rows[:, -len(later) :]))
        cases, shape = np.repeat(rows, len(belief.atoms), axis=0), (len(rows), len(belief.atoms))
        cases[:, points.shape[1] : -len(later)] = np.tile(belief.atoms, (len(rows), 1))
        centres = np.nan_to_num(self._in_parts(node, cases, True)[0])
        steps = steps_at(model, node, True, bool(self.factors[node]), True)
        tables = self._tables(node, steps, np.hstack([cases, centres, 0 * centres]), [_ZOOM[:1]] * len(later))
        frame, index = ((len(rows),), (0,), len(cases)), np.arange(len(cases), dtype=np.int32).reshape(shape)
        if belief.probabilities is None:
            first: Layer = Weighing(*frame, index, np.zeros(shape), [(np.arange(len(rows)), shape[1], belief.weigh)])
        else:
            first = averaging(frame, index, np.zeros(shape), belief.probabilities[None])
        return tables._replace(layers=[first, *tables.layers])

    def _in_parts(self, node: int, rows: Array, seen: bool) -> tuple[Array, Array]:
        options = [
            len(own) for own, early in zip(self.knots.controls, self.model.controls.early) if not (seen and early)
        ]
        width = math.prod(sorted(options)[-2:]) * (1 if seen else min(len(self.beliefs[node].atoms), _MOST_MERGED))
        parts = np.array_split(rows, min(len(rows), 1 + len(rows) * width // _CASES_AT_ONCE))
        controls, values = zip(*(self._best(node, part, seen) for part in parts))
        return np.vstack(controls), np.concatenate(values)

    def _best(self, node: int, rows: Array, seen: bool) -> tuple[Array, Array]:
        model, options, factored = self.model, self.knots.controls, bool(self.factors[node])
        steps, layout = steps_at(model, node, seen, factored), model.controls
        controls, values = self._tried(node, steps, rows, options)
        widths = np.zeros(controls.shape)
        for k in steps.free:
            if (seen or layout.early[k]) and len(options[k]) > 1:
                gaps = np.diff(options[k]) * ~(layout.integer[k] & (np.diff(options[k]) == 1))
                at = options[k].searchsorted(controls[:, k])
                widths[:, k] = np.maximum(gaps[(at - 1).clip(0, len(gaps) - 1)], gaps[at.clip(0, len(gaps) - 1)])
        later = ~(layout.early | seen)  # these are chosen anew under each noise, among their own options
        for _ in range(ROUNDS if self.zooms else 0):
            if not widths.any():
                break
            near = [
                own if later[k] else _ZOOM[: len(_ZOOM) if widths[:, k].any() else 1] for k, own in enumerate(options)
            ]
            around = np.hstack([rows, np.where(later, 0.0, controls), np.where(later, 1.0, widths)])
            controls, values = self._tried(node, steps_at(model, node, seen, factored, True), around, near)
            widths = widths * _ZOOM[2] * ~(layout.integer & (widths * _ZOOM[2] <= 1))
        return controls, values

    def before(self, node: int, states: Array) -> tuple[Array, Array]:
        """The controls, of which only the early ones are of use, and T W."""
        return self.best(node, self._unseen(states), False)

    def early(self, node: int, states: Array) -> Array:
        early = self.model.controls.early
        if not early.any() or not len(states):
            return np.zeros((len(states), early.sum()))
        self.report_beyond(states)
        controls = np.full((len(states), len(early)), np.nan)
        if not few_atoms(self.beliefs) and not self.model.states.integer.all():
            controls = self._from_corners(node, states)
        if (open_rows := np.isnan(controls[:, early]).any(axis=1)).any():
            controls[open_rows] = self._searched(node, states[open_rows])
        if (lost := np.isnan(controls[:, early]).any(axis=1)).any():
            self.before(node, states[lost])  # which says why
        return controls[:, early] + 0.0

    def _unseen(self, states: Array) -> Array:
        return np.hstack([states, np.zeros((len(states), self.model.noises.size + self.model.controls.size))])

    def _searched(self, node: int, states: Array) -> Array:
        """Rows of controls, of which the early ones count. They are NaN where there is no feasible policy."""
        index, firsts = distinct(states.T)
        keys = [(node, state.tobytes()) for state in states[firsts]]
        known = self._remembered if len(self._remembered) < _MOST_REMEMBERED else {}
        if new := [k for k, key in enumerate(keys) if key not in known]:
            controls, costs = self._in_parts(node, self._unseen(states[firsts[new]]), False)
            known |= zip((keys[k] for k in new), np.where(np.isfinite(costs)[:, None], controls, np.nan))
        self._remembered = known
        return np.array([known[key] for key in keys])[index]

    def _from_corners(self, node: int, states: Array) -> Array:
        """Under many atoms a search is slow and the mean is smooth, so the decisions at a cell's corners are
        interpolated. That is NaN where they jump, or give a decision that is not feasible.
        """
        layout, knots, weights = self.model.controls, self.knots, stencil(self.knots.states, states.T)
        corners, index = np.unique(weights.indices, return_inverse=True)
        places = np.unravel_index(corners, [len(axis) for axis in knots.states])
        own = self._searched(node, np.column_stack([axis[at] for axis, at in zip(knots.states, places)]))[index]
        own, starts = np.where(layout.early, own, 0.0), weights.indptr[:-1]
        means = np.add.reduceat(own * weights.data[:, None], starts)
        spread = np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)
        smooth = (spread <= _SMOOTH * knots.steps[states.shape[1] :] * ~layout.integer).all(axis=1)
        smooth &= (
            (states >= [axis[0] for axis in knots.states]) & (states <= [axis[-1] for axis in knots.states])
        ).all(axis=1)
        controls = np.full(means.shape, np.nan)
        for rows in (
            np.array_split(np.flatnonzero(smooth), 1 + smooth.sum() // _CHECKED_AT_ONCE) if smooth.any() else ()
        ):
            found, costs = self._tried(node, *self._at(node, self._unseen(states[rows]), means[rows]))
            controls[rows] = np.where(np.isfinite(costs)[:, None], found, np.nan)
        return controls

    def _at(self, node: int, rows: Array, centres: Array) -> tuple[Steps, Array, list[Array]]:
        """The steps, rows and options that hold the early controls at these values."""
        early = self.model.controls.early
        options = [_ZOOM[:1] if early[k] else own for k, own in enumerate(self.knots.controls)]
        steps = steps_at(self.model, node, False, bool(self.factors[node]), True)
        return steps, np.hstack([rows, np.where(early, centres, 0.0), np.ones(centres.shape)]), options

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        if not len(states):
            return np.empty((0, self.model.controls.size)), np.empty(0)
        if not self.model.controls.early.any():
            self.report_beyond(states)
        return self.best(node, np.hstack([states, noises, self.before_seeing(self.model, node, states)]), True)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        return self.early(node, states) if model.controls.early.all() else self.optimise(node, states, noises)[0]

    def report_beyond(self, states: Array) -> None:
        """Toward an open end of the knots, W is flattened by what lies beyond them."""
        for k, (axis, (low, high)) in enumerate(zip(self.knots.states, self.knots.cores.T)):
            first = axis[0] if axis[0] <= self.model.states.lower[k] else (axis[0] + 3 * low) / 4
            last = axis[-1] if axis[-1] >= self.model.states.upper[k] else (axis[-1] + 3 * high) / 4
            slack = _ROUNDING * max(abs(first), abs(last))
            if count := int(((states[:, k] < first - slack) | (states[:, k] > last + slack)).sum()):
                self.extrapolations += count
                warn(
                    "extrapolated",
                    f"The cost-to-go was extrapolated beyond the grid's span [{first:.6g}, {last:.6g}] for "
                    f"{self.model.states.labels[k]!r}, so decisions there are approximate. policy.extrapolations "
                    "counts them; Grid(span=...) widens the span.",
                )


class TableSolution(Solution):
    """A solution on a grid whose controls were tabulated too. Under `average`, values are relative to the start.

    Attributes:
        values: W at the grid's points, with a leading axis for the node if there are several. It is
            infinite where there is no feasible policy.
        grid: The knots, by state name.
        error_bound: The most that the objective can be from the grid's fixed point.
    """

    policy: TablePolicy
    grid_error, extrapolations = None, 0
    #: Whether its values come from early controls that were searched between their options.
    searched = False
    #: The seconds of work that its tables were foretold to take.
    work = 0.0
    find_halves: Callable[[Solution], Solution] | None = None

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], knots: Knots, factors: Sequence[Factors], found: Found
    ) -> None:
        policy = TablePolicy(model, beliefs, knots, factors, found.costs)
        super().__init__(model, beliefs, policy, objective=model.sign * found.objective + 0.0, iterations=found.sweeps)
        self.found, self.grid, self.error_bound = found, dict(zip(model.states.labels, knots.states)), found.error
        self.residual = found.error / (1.0 if model.average else model.stages_ahead)

    @property
    def values(self) -> Array:
        """W at the grid's points, in the problem's own sense."""
        shape = (self.model.graph.size,) * (self.model.graph.size > 1) + tuple(map(len, self.grid.values()))
        return self.model.sign * self.found.costs.reshape(shape) + 0.0

    @cached_property
    def halves(self) -> Solution:
        """With early controls, the problem solved again with each node as two. It is found when first read."""
        if self.find_halves is None:
            raise AttributeError("halves")
        return self.find_halves(self)

    @cached_property
    def bellman_operator(self) -> BellmanOperator:
        """The operator T on this grid, which searches the controls."""
        if self.model.controls.early.any() or self.model.needs_tables:
            raise AttributeError("bellman_operator")
        return Grid().operator(self.model, self.beliefs, Lattice(self.policy.knots.states))

    @cached_property
    def _usual_size(self) -> float:
        """The spread of W around the initial state."""
        start = self.model.states.initial
        moves = np.diag(self.policy.knots.steps[: len(start)])
        costs = self.interpolated(next(iter(self.model.graph.starts)), np.vstack([start, start + moves, start - moves]))
        return float(np.ptp(costs[np.isfinite(costs)])) if np.isfinite(costs).any() else 0.0

    def size(self, error: float) -> float:
        return max(abs(self.objective), NEAR_ZERO * self._usual_size if abs(self.objective) <= 2 * error else 0.0)

    def interpolated(self, node: int, states: Array) -> Array:
        return stencil(self.policy.knots.states, states.T) @ self.found.costs[node]

    def cost_to_go(self, node: int, states: Array) -> Array:
        self.policy.report_beyond(states)
        costs = self.interpolated(node, states)
        if np.isnan(costs).any():
            self.policy.before(node, states[np.isnan(costs)])  # which names the fault
        return costs

    def stage_costs(self, node: int, states: Array, noises: Array) -> Array:
        return super().stage_costs(node, states, noises) - (self.found.objective if self.model.average else 0.0)

    def belief_at(self, node: int, state: Array) -> Belief:
        belief = self.beliefs[node]
        if not self.model.has_chances:
            return belief
        chances = chances_at(self.model, node, state[None], self.policy.before_seeing(self.model, node, state[None]))[0]
        data = belief.data.like(belief.data.values, chances)
        return Belief.fixed(data.merged, data) if belief.about is None else belief.about(data)

    def difference_steps(self, states: Array) -> Array:
        steps = np.where(self.model.states.integer, 1.0, _SLOPE_STEP * self.policy.knots.steps[: states.shape[1]])
        return np.broadcast_to(steps, states.shape)

    def domain(self) -> tuple[Array, Array]:
        return np.array([axis[0] for axis in self.grid.values()]), np.array([axis[-1] for axis in self.grid.values()])

    def arrays(self) -> dict[str, Array]:
        knots, found = self.policy.knots, self.found
        arrays = {"tables": found.costs, "status": np.array(found[1:]), "steps": knots.steps, "cores": knots.cores}
        arrays |= {"bounds": knots.bounds, "duration": np.array(vars(self.model).get("duration", 0.0))}
        arrays |= {f"axis_{k}": axis for k, axis in enumerate([*knots.states, *knots.controls])}
        owners = {id(factors): node for node, factors in enumerate(self.policy.factors)}
        arrays["factor_nodes"] = np.array([owners[id(f)] if f else -1 for f in self.policy.factors])
        for node in owners.values():
            arrays |= {f"factor_{node}_{k}": np.array(part) for k, part in enumerate(self.policy.factors[node] or ())}
        return arrays

    @classmethod
    def restored(cls, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> "TableSolution":
        size, integer = model.states.size, np.r_[model.states.integer, model.controls.integer]
        axes = [arrays[f"axis_{k}"] for k in range(len(integer))]
        if arrays["tables"].shape != (model.graph.size, np.prod([len(axis) for axis in axes[:size]])):
            raise ValueError("the values do not match the grid")
        knots = Knots(
            model.states.initial, arrays["bounds"], integer, arrays["steps"], arrays["cores"], axes[:size], axes[size:]
        )
        nodes, count = arrays["factor_nodes"].tolist(), model.noises.size
        kept = {n: [tuple(arrays[f"factor_{n}_{k}"]) for k in range(count)] for n in set(nodes) - {-1}}
        if model.endless:
            model.duration = float(arrays["duration"])
        objective, error, sweeps, straying = arrays["status"].tolist()
        found = Found(arrays["tables"], objective, error, int(sweeps), straying)
        return cls(model, beliefs, knots, [kept.get(node) for node in nodes], found)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "points": [len(axis) for axis in self.grid.values()],
            "error_bound": self.error_bound,
        }
