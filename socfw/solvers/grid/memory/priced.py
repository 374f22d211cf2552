"""Decides in all of a chain's cases at once, where the noise only prices the decision, as it does for a store.

The stage has one state and one control. The noise moves neither the state nor the limits, and the cost is a sum of
terms, each a function of the noise times one that is piecewise linear in the control.

Algorithm: cost plus table is then piecewise linear in the next state, so its least is at a vertex: an end of what
can be reached, a kink of the cost, or a knot. These are the same in every case, so each is tried in all cases by
one loop that vectorises. The table need not be convex.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....expressions.analysis import affine
from ....expressions.graph import Expr, Function, Term, is_number, make, uses
from ....jit import compiler, inline
from ....model.model import Model
from ....model.reading import Stage
from ....search.intervals import eliminate

_MOST_TERMS, _KEPT = 8, 3
_AT_ONCE = 512  # cases whose rows of the table stay in the cache from one state to the next
_LINEAR = ("add", "subtract", "negative", "multiply", "divide")
_SIGNS = {"add": 1.0, "subtract": -1.0}
# The callers have checked that every number is finite.
_vectorised = compiler(_nrt=False, fastmath={"nnan", "ninf", "nsz", "contract"})


def _products(term: Term, noise: int) -> list[tuple[Term, Term]] | None:
    """The term as a sum of (something without the noise) x (something of the noise alone), if it is one."""
    if not uses(term) & noise:
        return [(term, 1.0)]
    if not uses(term) & ~noise:
        return [(1.0, term)]
    assert isinstance(term, Expr)
    first, last = (_products(side, noise) if term.op in _LINEAR else None for side in (term.args[0], term.args[-1]))
    if first is None or last is None or len(first) * len(last) > _MOST_TERMS:
        return None
    if term.op == "negative":
        return [(-own, price) for own, price in first]
    if term.op in _SIGNS:
        return first + [(_SIGNS[term.op] * own, price) for own, price in last]
    if term.op == "divide" and len(last) > 1:
        return None
    return [(make(term.op, a, b), make(term.op, p, q)) for a, p in first for b, q in last]


def _kinks(term: Term, control: int) -> list[Term] | None:
    """The controls at which the term may bend, or None unless it is piecewise linear."""
    if not isinstance(term, Expr) or term.op == "variable" or not term.uses >> control & 1:
        return []
    moving = [arg for arg in term.args if uses(arg) >> control & 1]
    if term.op in ("maximum", "minimum", "absolute"):
        if any(affine(arg, 1 << control) is None for arg in moving):
            return None
        form = affine(term.args[0] if term.op == "absolute" else term.args[0] - term.args[1], 1 << control) or {}
        slope = form.get(control, 0.0)
        return [] if is_number(slope, 0) else [make("divide", -form.get(-1, 0.0), slope)]
    scaled = len(moving) == 1 and (term.op == "multiply" or (term.op == "divide" and moving[0] is term.args[0]))
    if not (scaled or term.op in ("add", "subtract", "negative")):
        return None
    parts = [_kinks(arg, control) for arg in moving]
    return None if None in parts else [kink for part in parts for kink in part or []]


class Pieces(NamedTuple):
    """For each state: its rising next states between which the cost is linear, their controls, and each term there."""

    ends: Array
    controls: Array
    terms: Array


class Vertices:
    """One of the problem's own stages, in that form."""

    def __init__(self, stage: Stage, shape: list[Term], products: list[tuple[Term, Term]]) -> None:
        self.stage, self._shape = stage, Function(shape)
        self._terms, self._prices = (Function(list(side)) for side in zip(*products))
        self._kept: dict[int, tuple[Array, Pieces | None]] = {}

    def prices(self, noises: Array) -> Array:
        """Terms by cases."""
        return np.ascontiguousarray(self._prices(noises[:, :1], noises).T)

    def pieces(self, states: Array) -> Pieces | None:
        """None unless every one of these states has a decision. Those of a grid are asked for again and again."""
        kept = self._kept.get(len(states))
        if kept is None or not np.array_equal(kept[0], states):
            kept = states, self._pieces(states)
            self._kept = dict([*self._kept.items(), (len(states), kept)][-_KEPT:])
        return kept[1]

    def _pieces(self, states: Array) -> Pieces | None:
        shape = self._shape(states[:, None])
        (origin, rate, gap, low, high), limits = shape[:, :5].T[..., None], shape[:, 3:]
        if not (np.isfinite(shape[:, :5]).all() and rate.all() and (gap <= 0).all() and (low <= high).all()):
            return None
        controls = np.sort(np.fmin(np.fmax(limits, low), high) * rate, axis=1) / rate
        at = states.repeat(controls.shape[1])[:, None]
        terms = self._terms(at, np.empty((len(at), self.stage.noises.size)), controls.reshape(-1, 1))
        found = Pieces(origin + rate * controls, controls, terms.reshape(*controls.shape, -1))
        return found if np.isfinite(terms).all() else None


def vertices(model: Model, node: int) -> Vertices | None:
    """None if the stage is of another form."""
    stage = model.stages[node]
    if model.states.size != 1 or model.controls.size != 1 or model.has_integers:
        return None
    control, noise = stage.first_control, stage.noise_mask
    limits = [*stage.next, *stage.lower, *stage.upper, *(term for term, _ in stage.rows)]
    if any(uses(term) & noise for term in limits) or stage.opaque_method:
        return None
    products, motion = _products(stage.total, noise), affine(stage.next[0], 1 << control)
    if products is None or motion is None:
        return None
    kinks, ((level,), rest) = [_kinks(own, control) for own, _ in products], eliminate(stage, [])
    if rest or None in kinks:
        return None
    shape = [motion.get(-1, 0.0), motion.get(control, 0.0), level.gap, level.lower, level.upper]
    return Vertices(stage, shape + [kink for part in kinks for kink in part or []], products)


@inline
def _priced(terms: Array, prices: Array, first: int, out: Array) -> None:
    out[:] = 0.0
    for k in range(len(terms)):
        term, row = terms[k], prices[k, first : first + len(out)]
        for j in range(len(out)):
            out[j] += term * row[j]


@_vectorised
def _least(
    pieces: Pieces, prices: Array, knots: Array, table: Array, best: Array, chosen: Array | None, room: Array
) -> None:
    """`chosen`, if given, gets each case's next state."""
    ends, _, terms = pieces
    for first in range(0, table.shape[1], _AT_ONCE):
        last = min(first + _AT_ONCE, table.shape[1])
        count = last - first
        for i in range(len(ends)):
            least, before, cost, where = best[i, first:last], room[0, :count], room[1, :count], room[2, :count]
            cell = max(0, min(np.searchsorted(knots, ends[i, 0], "right") - 1, len(knots) - 2))
            for p in range(ends.shape[1]):
                y = ends[i, p]
                if p and y == ends[i, p - 1]:
                    continue
                before, cost = cost, before
                _priced(terms[i, p], prices, first, cost)
                while cell < len(knots) - 2 and knots[cell + 1] < y:
                    cell += 1
                    knot, row = knots[cell], table[cell, first:last]
                    share = (knot - ends[i, p - 1]) / (y - ends[i, p - 1])
                    for j in range(count):
                        value = before[j] + share * (cost[j] - before[j]) + row[j]
                        if chosen is not None:
                            where[j] = knot if value < least[j] else where[j]
                        least[j] = min(least[j], value)
                share = (y - knots[cell]) / (knots[cell + 1] - knots[cell])
                row, above = table[cell, first:last], table[cell + 1, first:last]
                for j in range(count * (p == 0)):
                    least[j], where[j] = cost[j] + row[j] + share * (above[j] - row[j]), y
                for j in range(count * (p > 0)):
                    value = cost[j] + row[j] + share * (above[j] - row[j])
                    if chosen is not None:
                        where[j] = y if value < least[j] else where[j]
                    least[j] = min(least[j], value)
            if chosen is not None:
                for j in range(count):
                    chosen[i, first + j] = where[j]


def least(pieces: Pieces, prices: Array, knots: Array, table: Array, chosen: Array | None = None) -> Array:
    """V, states by cases. `table` is knots by cases."""
    best = np.empty((len(pieces.ends), table.shape[1]))
    _least(pieces, prices, knots, table, best, chosen, np.empty((3, _AT_ONCE)))
    return best


@_vectorised
def read_off(pieces: Pieces, prices: Array, chosen: Array, costs: Array, controls: Array) -> None:
    """The stage's cost and the control that go with each chosen next state."""
    ends, at_ends, terms = pieces
    for i in range(len(ends)):
        for j in range(chosen.shape[1]):
            p = 1
            while p < ends.shape[1] - 1 and ends[i, p] < chosen[i, j]:
                p += 1
            width = ends[i, p] - ends[i, p - 1]
            share, cost = (chosen[i, j] - ends[i, p - 1]) / width if width > 0 else 0.0, 0.0
            for k in range(len(prices)):
                cost += (terms[i, p - 1, k] + share * (terms[i, p, k] - terms[i, p - 1, k])) * prices[k, j]
            costs[i, j], controls[i, j] = cost, at_ends[i, p - 1] + share * (at_ends[i, p] - at_ends[i, p - 1])
