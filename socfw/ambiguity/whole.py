"""Keeps a forecast in the data's units, where a fraction would leave integers with no feasible value.

Algorithm: a stage's *conditions* are that each integer state stays whole, and that each equality can be met in
whole steps. They are evaluated at a fixed sample of states and controls. Only those that the data meet count: one
that the data miss too has a continuous variable to take up the fraction. A forecast that misses one is rounded, and
then each noise that can have its own value back gets it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.analysis import affine
from ..expressions.graph import Expr, Function, Term, substitute, uses
from ..model.model import Model
from ..model.reading import Stage
from ..model.variables import Layout
from ..noise.distributions import Discrete
from .base import Belief

_POINTS, _FEWEST_FEASIBLE = 128, 16  # states with controls; with too few feasible ones, all are judged
_OUTCOMES = 12  # of the data, on which the conditions are tried
_ROUNDING = 1e-7  # of a step: what a mean loses in being summed, and within every solver's own tolerance
_FINEST_STEP = 1e-4  # of the largest value: numbers that share only a finer step share none


def common_step(values: Array) -> float:
    """The greatest number of which all are whole multiples, or 0 if there is none."""
    step, least = 0.0, _FINEST_STEP * np.abs(values).max(initial=0.0)
    if np.array_equal(values, np.rint(values)):
        return float(np.gcd.reduce(values.astype(np.int64).ravel(), initial=0))
    for value in np.unique(np.abs(values)).tolist():
        while value > least:
            step, value = value, abs(step - value * round(step / value))
    return step if step and _multiples(values, step).all() else 0.0


def _multiples(values: Array, step: Array | float) -> Array:
    return np.abs(values / step - np.rint(values / step)) <= _ROUNDING


def _conditions(stage: Stage) -> tuple[list[Term], list[Term]]:
    """The integer states' next values and the equalities, without the continuous controls that an equality fixes."""
    following = [term for term, integer in zip(stage.next, stage.states.integer) if integer]
    equalities = [term for term, equal in stage.rows if equal]
    for index in (stage.first_control + np.flatnonzero(~stage.controls.integer)).tolist():
        for k, term in enumerate(equalities):
            form = affine(term, 1 << index) or {}
            if not isinstance(rate := form.get(index, 0.0), Expr) and rate:
                fixed = {index: form.get(-1, 0.0) * (-1 / rate)}
                following, equalities = substitute(following, fixed), substitute(equalities, fixed)
                del equalities[k]
                break
    following, equalities = ([t for t in terms if uses(t) & stage.noise_mask] for terms in (following, equalities))
    return following, equalities


def _sample(layout: Layout, reach: float, rng: np.random.Generator) -> Array:
    lower = np.where(np.isfinite(layout.lower), layout.lower, np.minimum(layout.upper, 0.0) - reach)
    upper = np.where(np.isfinite(layout.upper), layout.upper, np.maximum(lower, 0.0) + reach)
    # Half are near zero, where a wide range still meets the noise.
    near = np.clip([[-reach], [reach]], lower, upper)
    shape = _POINTS // 2, layout.size
    values = np.vstack([rng.uniform(lower, upper, shape), rng.uniform(near[0], near[1], shape)])
    return np.where(layout.integer, np.rint(values), values)


class WholeUnits:
    """Rounds the forecasts of one of the problem's nodes, whose noise was seen to be `data`."""

    def __init__(self, stage: Stage, data: Discrete) -> None:
        following, equalities = _conditions(stage)
        self.stage, self.steps = stage, np.zeros(len(following) + len(equalities))
        if not len(self.steps):
            return
        data = data.merged
        self.seen, self.function = data.values, Function([*following, *equalities])
        self.limits = Function([term for term, equal in stage.rows if not equal])
        rng, reach = np.random.default_rng(0), 2 * np.abs(self.seen).max() + _OUTCOMES
        self.states, self.controls = _sample(stage.states, reach, rng), _sample(stage.controls, reach, rng)
        # The likeliest, since an atom in a distribution's tail may be a mean of several outcomes.
        order = rng.permutation(len(self.seen))
        self.likely = self.seen[order[np.argsort(-data.probabilities[order], kind="stable")[:_OUTCOMES]]]
        try:
            values, feasible = self._evaluate(self.likely)
        except SocfwError:
            return  # a method that cannot be traced may refuse such points
        for k, found in enumerate(values.transpose(2, 0, 1)):
            if np.isfinite(found).all():
                step = 1.0 if k < len(following) else common_step(found - found[:, :1])
                self.steps[k] = step if step and _multiples(found[feasible], step).all() else 0.0

    def _evaluate(self, noises: Array) -> tuple[Array, Array]:
        """The conditions, as noises by points by conditions; and which points to judge."""
        x, u = (np.tile(points, (len(noises), 1)) for points in (self.states, self.controls))
        xi, integer = np.repeat(noises, _POINTS, axis=0), self.stage.controls.integer
        lower, upper = np.hsplit(self.stage.limits(x, xi), 2)
        u = np.where(integer, np.clip(u, np.ceil(lower), np.floor(upper)), u)
        feasible = (self.limits(x, xi, u) <= 0).all(axis=1).reshape(-1, _POINTS)
        feasible |= feasible.sum(axis=1, keepdims=True) < _FEWEST_FEASIBLE
        return self.function(x, xi, u).reshape(len(noises), _POINTS, -1), feasible

    def _possible(self, noises: Array) -> Array:
        (values, feasible), counted = self._evaluate(noises), self.steps > 0
        return (_multiples(values[..., counted], self.steps[counted]).all(axis=2) | ~feasible).all(axis=1)

    def _roundings(self, noises: Array) -> Iterator[Array]:
        """To whole numbers or the data's own steps, the nearer first; then to an outcome. Counts stay nonnegative."""
        least, first = np.where(self.seen.min(axis=0) >= 0, 0.0, -np.inf), self.likely[0]
        steps = np.array([common_step(column) or 1.0 for column in (self.likely - first).T])
        counts = np.maximum(np.rint((noises - first) / steps), np.ceil((least - first) / steps - _ROUNDING))
        whole, stepped = np.maximum(np.rint(noises), least), first + steps * counts
        yield from (np.where(np.abs(stepped - noises) < np.abs(whole - noises), stepped, whole), whole, stepped)
        spread = np.where(np.ptp(self.seen, axis=0) > 0, np.ptp(self.seen, axis=0), 1.0)
        yield self.seen[[np.abs((self.seen - row) / spread).sum(axis=1).argmin() for row in noises]]

    def __call__(self, noises: Array) -> Array:
        """Rows of forecasts, each as it is unless that is infeasible."""
        if not self.steps.any():
            return noises
        given, index = np.unique(noises, axis=0, return_inverse=True)
        found, waiting = given.copy(), ~self._possible(given)
        if not waiting.any():
            return noises
        for rounded in self._roundings(given):
            if waiting.any():
                taken = waiting & self._possible(rounded)
                found[taken], waiting = rounded[taken], waiting & ~taken
        for column in np.eye(given.shape[1], dtype=bool) if given.shape[1] > 1 else ():
            trial = np.where(column, given, found)
            found = np.where(self._possible(trial)[:, None], trial, found)
        return found[index.ravel()] + 0.0


def whole_units(model: Model, node: int, data: Discrete) -> WholeUnits:
    """For one of the problem's own nodes. Under a process the history tells the units, in place of `data`."""
    if model.process is not None:
        return model.derived(_of_history, int(model.base.alike[node]))
    return WholeUnits(model.stages[node], data)


def _of_history(model: Model, node: int) -> WholeUnits:
    return WholeUnits(model.base.stages[node], Discrete(model.past_noises))


def node_units(model: Model, node: int, data: Discrete) -> Callable[[Array], Array]:
    """Rounds rows of a model's own noise at one of its nodes. An innovation is left as it is."""
    if not model.base.has_integers or model.noises is not model.base.noises or data.absent:
        return lambda noises: noises
    return whole_units(model, model.stages[node].node, data)


def in_whole_units(model: Model, beliefs: Sequence[Belief]) -> list[Belief]:
    """The beliefs, with each single forecast one that the problem can take."""
    found = list(beliefs)
    for node, belief in enumerate(beliefs):
        if len(belief.atoms) == 1:
            atoms = node_units(model, node, belief.data)(belief.atoms)
            found[node] = belief if atoms is belief.atoms else replace(belief, atoms=atoms)
    return found
