"""Finds the step of a lattice that whole data keep the states on.

With integer controls it is enough that each next state is a whole number of steps. With continuous ones the stage must
also be piecewise linear, with every kink on the lattice: the best decisions then lie at kinks. That is read from a
sample of points, so it is a proposal, which the solver checks on a finer lattice.
"""

from collections.abc import Sequence

import numpy as np

from ....ambiguity.base import Belief
from ....ambiguity.whole import common_step
from ....arrays import Array
from ....errors import SocfwError
from ....expressions.analysis import TRUTHS, derivative
from ....expressions.graph import Expr, Function, Term, uses, walk
from ....model.model import Model

_POINTS, _MOST_ATOMS = 64, 512
_NEAR_STEPS = 1e4  # a bound that is further than this many steps from zero need not be on the lattice
_SAME_SLOPE = 1e-9
_LINEAR = ("variable", "add", "subtract", "negative", "where")


def _kinks(terms: Sequence[Term], mask: int) -> list[Term] | None:
    """The terms that are zero where these change their slope in the variables of `mask`. None if they curve."""
    found: list[Term] = []
    sloped: set[int] = set()
    for node in walk(terms, lambda node: not node.uses & mask):
        slopes = [id(arg) in sloped for arg in node.args]
        if node.op in ("minimum", "maximum", "less", "less_equal", "equal"):
            found.append(node.args[0] - node.args[1])
        elif node.op == "absolute":
            found.append(node.args[0])
        elif node.op not in _LINEAR and any(slopes):
            if not (node.op == "multiply" and not all(slopes) or node.op == "divide" and not slopes[1]):
                return None
        if node.op == "variable" or (any(slopes) and node.op not in TRUTHS):
            sloped.add(id(node))
    return found


def _lines(model: Model, node: int) -> tuple[Function, int, Array] | None:
    """Each next state, then each kink, with its slopes in the continuous variables; how many are next states; and
    which variables those are. None if the stage is not piecewise linear.
    """
    stage, states, controls = model.stages[node], model.states, model.controls
    steered = ~controls.integer & (controls.upper > controls.lower)
    columns = np.flatnonzero(np.r_[~states.integer, np.zeros(model.noises.size, bool), steered])
    mask, following = sum(1 << k for k in columns.tolist()), [y for y, k in zip(stage.next, states.integer) if not k]
    limits = [
        u - end for side in (stage.lower, stage.upper) for u, end in zip(stage.symbols[stage.first_control :], side)
    ]
    rows = [term for term in (*limits, *(row for row, _ in stage.rows)) if uses(term) & mask] if steered.any() else []
    kinks = _kinks([stage.total, *stage.next, *rows, *stage.chances] if steered.any() else following, mask)
    if kinks is None or (steered.any() and any(uses(term) & mask for term in stage.chances)):
        return None
    lines = [*following, *(kinks + rows) * bool(steered.any())]
    slopes = [derivative(term, k) if isinstance(term, Expr) else 0.0 for k in columns.tolist() for term in lines]
    return Function(lines + slopes), len(following), columns


def _sample(model: Model, atoms: Array, rng: np.random.Generator) -> Array:
    count, size = min(max(_POINTS, len(atoms)), _MOST_ATOMS), 2 * np.abs(atoms).max(initial=0.0) + model.unit
    parts = []
    for layout in (model.states, model.controls):
        start = np.clip(layout.initial, layout.lower, layout.upper)
        reach = size + np.abs(start)
        low, high = np.maximum(layout.lower, start - reach), np.minimum(layout.upper, start + reach)
        points = rng.uniform(low, high, (count, layout.size))
        parts.append(np.where(layout.integer, np.rint(points).clip(np.ceil(low), np.floor(high)), points))
    return np.hstack([parts[0], atoms[np.resize(rng.permutation(len(atoms)), count)], parts[1]])


def _offsets(model: Model, node: int, atoms: Array) -> Array | None:
    """Where each line is when the continuous variables are zero. None unless they all count in it equally."""
    if (found := model.derived(_lines, node)) is None:
        return None
    function, following, columns = found
    points = _sample(model, atoms, np.random.default_rng(node))
    values, *slopes = np.split(function(points), 1 + len(columns), axis=1)
    with np.errstate(all="ignore"):
        scale = np.abs(slopes).max(axis=0)
        scale[:, :following] = 1.0
        shares = np.abs(slopes) / scale
        offsets = (values - np.einsum("kij,ik->ij", slopes, points[:, columns])) / scale
    counted = (scale > 0) & np.isfinite(values)
    if not (np.minimum(shares, abs(shares - 1))[:, counted] <= _SAME_SLOPE).all():
        return None
    return offsets[counted]


def _tidy(values: Array) -> Array:
    """Without the rounding that subtracting the variables left."""
    largest = np.abs(values).max(initial=0.0)
    return np.unique(np.round(values, 10 - int(np.ceil(np.log10(largest))))) if largest else values


def lattice_step(model: Model, beliefs: Sequence[Belief]) -> float:
    """The step for the continuous variables, or 0 if there is none. It is 1 where there are no such variables."""
    states, controls = model.states, model.controls
    steered = ~controls.integer & (controls.upper > controls.lower)
    if states.integer.all() and not steered.any():
        return 1.0
    numbers = states.initial[~states.integer]
    for node in {(model.alike[node], id(belief)): node for node, belief in enumerate(beliefs)}.values():
        try:
            offsets = _offsets(model, node, beliefs[node].atoms)
        except SocfwError:
            return 0.0
        if offsets is None:
            return 0.0
        far = np.abs(offsets) > _NEAR_STEPS * (np.abs(beliefs[node].atoms).max(initial=0.0) + model.unit)
        if (numbers := _tidy(np.r_[numbers, offsets[~far]])).any() and not common_step(numbers):
            return 0.0
    ends = np.r_[states.lower[~states.integer], states.upper[~states.integer]]
    near = np.abs(ends) <= _NEAR_STEPS * (common_step(numbers) or model.unit)
    numbers = np.r_[numbers, ends[near]]
    if not (step := common_step(numbers)):
        return 0.0 if numbers.any() else model.unit
    largest = np.abs(numbers).max()
    return float(largest / round(largest / step))
