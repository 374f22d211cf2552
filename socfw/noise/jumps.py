"""The values of a continuous noise at which a problem jumps, so that no atom stands for both sides of one.

Each comparison that reads the noise is followed along a fine list of its quantiles, at a sample of states and controls,
and bisected where it turns. A method that could not be traced shows no comparisons, so its results are followed.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.graph import Function, Term, uses, walk
from ..model.model import Model

_JUMPING = ("less", "less_equal", "floor", "ceil", "rint", "sign", "item")
_EVERY_CASE = 2000  # whole states and controls are all tried, up to this many
_FEWEST_CALLED, _CALLED_QUANTILES = 12, 200  # cases and quantiles, for a method that is called at each point
_MOST_NODES, _MOST_VALUES, _FEWEST_QUANTILES = 400, 1e7, 30
_BISECTIONS = 45
_STEEP = 3.0  # times the change beside it: a result that changes this much more between two quantiles may jump there
_KEPT = 0.5  # of that change must be left after bisecting


def jumping_terms(model: Model, nodes: Sequence[int], noise: int) -> list[Term]:
    mask, kinds = 1 << model.states.size + noise, np.unique(model.alike[list(nodes)]) if len(nodes) > 1 else nodes
    picks = np.unique(np.linspace(0, len(kinds) - 1, _MOST_NODES).astype(int))
    terms = [term for k in picks for term in model.stages[kinds[k]].terms]
    return [node for node in walk(terms, lambda node: not node.uses & mask) if node.op in _JUMPING]


def _cases(model: Model, terms: list[Term], noises: Array, noise: int, count: int) -> Array:
    """Rows of all the variables. `noises` has some draws."""
    layouts, rng = (model.states, model.noises, model.controls), np.random.default_rng(count)
    lower, upper, start, integer = (
        np.concatenate([getattr(layout, part) for layout in layouts])
        for part in ("lower", "upper", "initial", "integer")
    )
    start, drawn = np.clip(start, lower, upper), slice(model.states.size, model.states.size + model.noises.size)
    reach = np.abs(start) + 2 * np.abs(noises).max()
    low, high = np.where(np.isinf(lower), start - reach, lower), np.where(np.isinf(upper), start + reach, upper)
    low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
    read = [k for k in range(len(start)) if k != drawn.start + noise and any(uses(term) >> k & 1 for term in terms)]
    if integer[read].all() and np.prod(high[read] - low[read] + 1) <= min(_EVERY_CASE, 16 * count):
        values = list(itertools.product(*(np.arange(low[k], high[k] + 1) for k in read)))
        cases = np.tile(start, (len(values), 1))
        cases[:, read] = values
        return cases
    shares = np.column_stack([rng.permutation(np.linspace(0, 1, count)) for _ in start])
    cases = np.vstack([start, low, high, low + shares * (high - low)])
    cases[:, drawn] = noises[np.resize(np.arange(len(noises)), len(cases))]
    return np.where(integer, np.rint(cases), cases)


def jumps(model: Model, terms: list[Term], noise: int, quantiles: Array, noises: Array, count: int) -> Array:
    """About `count` at most, unless whole states and controls give more."""
    column = model.states.size + noise
    if any(term.op == "item" for term in terms):
        count = max(_FEWEST_CALLED, count // 8)
        terms = terms[:: 1 + len(terms) // _FEWEST_CALLED // 4]
    function, called = Function(terms), np.array([term.op == "item" for term in terms])
    cases = _cases(model, terms, noises, noise, count)
    most = _CALLED_QUANTILES if called.any() else max(_FEWEST_QUANTILES, int(_MOST_VALUES / len(cases) / len(terms)))
    quantiles = quantiles[np.unique(np.linspace(0, len(quantiles) - 1, min(most, len(quantiles))).astype(int))]

    def at(rows: Array, values: Array) -> Array:
        points = cases[rows]
        points[:, column] = values
        return np.nan_to_num(function(points))

    try:
        found = at(np.repeat(np.arange(len(cases)), len(quantiles)), np.tile(quantiles, len(cases)))
        found = found.reshape(len(cases), len(quantiles), -1)
        slopes = np.abs(np.diff(found, axis=1)) / np.diff(quantiles)[:, None]
        beside = np.pad(slopes, [(0, 0), (1, 1), (0, 0)], "reflect")
        rows, cells, term = np.nonzero(slopes > _STEEP * called * np.minimum(beside[:, :-2], beside[:, 2:]))
        picks = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _EVERY_CASE)).astype(int))
        rows, cells, term, each = rows[picks], cells[picks], term[picks], np.arange(len(picks))
        low, high, below, above = (
            quantiles[cells],
            quantiles[cells + 1],
            found[rows, cells, term],
            found[rows, cells + 1, term],
        )
        change = np.abs(above - below)
        for _ in range(_BISECTIONS if len(rows) else 0):
            value = at(rows, middle := (low + high) / 2)[each, term]
            first = np.abs(value - below) >= np.abs(above - value)
            low, below = np.where(first, low, middle), np.where(first, below, value)
            high, above = np.where(first, middle, high), np.where(first, value, above)
    except SocfwError:
        return np.empty(0)  # a case that the problem may never meet
    return np.unique(high[np.abs(above - below) >= np.where(called[term], _KEPT, 0) * change])
