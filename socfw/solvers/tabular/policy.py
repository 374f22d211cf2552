"""The policy that the tables give."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import RECOURSE, Model
from ...model.policy import CommittingPolicy
from ...search.lattice import Lattice
from ..grid.solution import warn_of_extrapolation
from ..grid.whole import steered
from .building import Builder, averaging, stencil
from .iteration import ahead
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
                warn_of_extrapolation(self.model, k, first, last)
