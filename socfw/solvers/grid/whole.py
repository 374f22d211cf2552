"""Finds the steps of a lattice that whole data keep the states on.

With integer controls it is enough that each next state is a whole number of steps. With continuous ones the stage must
also be piecewise linear, with every kink on the lattice: the best decisions then lie at kinks. That is read from a
sample of points, so it is a proposal, which the solver checks on a finer lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.whole import common_step
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.analysis import TRUTHS, derivative
from ...expressions.graph import Expr, Function, Term, uses, walk
from ...model.model import Model

_POINTS, _MOST_ATOMS = 64, 512
_NEAR_STEPS = 1e4  # a bound that is further than this many steps from zero need not be on the lattice
_SAME_SLOPE = 1e-9
_ROUNDING = 1e-12  # of the largest number. A lattice that is missed by more would lose the decisions that fit exactly.
_LINEAR = ("variable", "add", "subtract", "negative", "where")


class _Lines(NamedTuple):
    """`function` gives each next state, then each kink, and then their slopes in each of the continuous `columns`.

    The first `following` are next states. `reads` is lines by columns, and counts a state for its own next value.
    """

    function: Function
    following: int
    columns: Array
    reads: Array


def steered(model: Model) -> Array:
    """Which controls are continuous, and free to move."""
    return np.asarray(~model.controls.integer & (model.controls.upper > model.controls.lower))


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


def _lines(model: Model, node: int, with_kinks: bool) -> _Lines | None:
    stage, free = model.stages[node], np.flatnonzero(~model.states.integer)
    columns = np.r_[free, stage.first_control + np.flatnonzero(steered(model))]
    mask, lines = sum(1 << k for k in columns.tolist()), [stage.next[k] for k in free]
    controls = stage.symbols[stage.first_control :]
    limits = [u - end for side in (stage.lower, stage.upper) for u, end in zip(controls, side)]
    rows = [term for term in (*limits, *(row for row, _ in stage.rows)) if uses(term) & mask]
    kinks = _kinks([stage.total, *stage.next, *rows] if with_kinks else lines, mask)
    if kinks is None or (with_kinks and any(uses(term) & mask for term in stage.chances)):
        return None
    lines += (kinks + rows) * with_kinks
    reads = np.array([[uses(term) >> k & 1 for k in columns.tolist()] for term in lines], bool).reshape(
        -1, len(columns)
    )
    reads[np.diag_indices(len(free))] = True
    slopes = [derivative(term, k) if isinstance(term, Expr) else 0.0 for k in columns.tolist() for term in lines]
    return _Lines(Function(lines + slopes), len(free), columns, reads)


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


def _offsets(lines: _Lines, points: Array) -> Array | None:
    """Where each line is when the continuous variables are zero. None unless they all count in it equally."""
    values, *slopes = np.split(lines.function(points), 1 + len(lines.columns), axis=1)
    with np.errstate(all="ignore"):
        scale = np.abs(slopes).max(axis=0)
        scale[:, : lines.following] = 1.0
        shares = np.abs(slopes) / scale
        terms = np.array(slopes) * points[:, lines.columns].T[..., None] / scale
        offsets = values / scale - terms.sum(axis=0)
    counted = (scale > 0) & np.isfinite(values)
    if not (np.minimum(shares, abs(shares - 1))[:, counted] <= _SAME_SLOPE).all():
        return None
    # What subtracting the variables leaves of a zero is rounding.
    return np.where(counted & (np.abs(offsets) > _ROUNDING * np.abs(terms).sum(axis=0)), offsets, 0.0)


def _step_of(numbers: Array) -> float:
    """Their greatest common measure, to rounding; 0 if there is none, and NaN if all are zero."""
    if not (sizes := np.unique(np.abs(numbers[numbers != 0]))).size:
        return np.nan
    sizes = sizes[sizes <= _NEAR_STEPS * sizes[0]]
    if not (step := common_step(sizes)):
        return 0.0
    step = float(sizes[-1] / round(sizes[-1] / step))
    step = decimal if abs((decimal := float(f"{step:.6g}")) - step) <= _ROUNDING * step else step
    return step if np.abs(sizes - step * np.rint(sizes / step)).max() <= _ROUNDING * sizes[-1] else 0.0


def lattice_steps(model: Model, beliefs: Sequence[Belief], *, of_motion: bool = False) -> Array | None:
    """A step for each state and then each control, or None. Variables that are added to each other share theirs.

    Steps `of_motion` come from the next states alone, so the best decisions may lie between them.
    """
    states, free = model.states, np.r_[~model.states.integer, steered(model)]
    steps, count = np.ones(len(free)), int(free.sum())
    own = np.column_stack([states.initial, states.lower, states.upper])[~states.integer]
    numbers = [row[np.isfinite(row)] for row in own] + [np.empty(0)] * (count - len(own))
    linked = np.eye(count, dtype=bool)
    for node in {(model.alike[n], id(b)): n for n, b in enumerate(beliefs)}.values() if count else ():
        try:
            lines = model.derived(_lines, node, count > len(own) and not of_motion)
            offsets = lines and _offsets(lines, _sample(model, beliefs[node].atoms, np.random.default_rng(node)))
        except SocfwError:
            return None
        if offsets is None:
            return None
        linked |= lines.reads.T @ lines.reads
        for k in range(count):
            numbers[k] = np.unique(np.r_[numbers[k], offsets[:, lines.reads[:, k]].ravel()])
            if not _step_of(numbers[k]):
                return None
    linked = np.linalg.matrix_power(linked, count)
    steps[free] = [_step_of(np.concatenate([numbers[k] for k in np.flatnonzero(row)])) for row in linked]
    return np.nan_to_num(steps, nan=model.unit) if steps.all() else None
