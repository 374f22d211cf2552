"""Works out a stage's layers, step by step, from some states. Cases whose live values are equal become one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import timing
from ...ambiguity.base import Belief
from ...arrays import TINY, Array
from ...errors import UnsupportedError
from ...expressions.graph import OPERATIONS, Expr, Term, walk
from ...model.chances import are_chances, fault
from ...model.model import Model
from ...search.lattice import AT_KNOT
from . import kernels
from .knots import Knots
from .layers import Average, Choice, Layer, Tables, Weighing
from .steps import Step, Steps

# The most entries in one layer's tables and in its values, which keep the memory to a few gigabytes.
_MOST_ENTRIES, _MOST_VALUES = 25_000_000, 60_000_000
_AT_ONCE, _CALLED_AT_ONCE = 200_000, 10_000  # cases between two looks at the clock
_SLACK = 1e-11  # of the largest quantity: how far rounding may take a decision past a limit
_SAME = 1e-12  # of their size: two numbers that differ by less differ by rounding
_SAMPLE = 50_000  # cases
_FRACTION = 1e-6  # of a step: a value further than this from a multiple is not on the lattice
# Seconds, on a usual machine: to work out one entry, traced or by a call at one point; and to use it once.
BUILT, _CALLED, _USED = 1e-7, 3e-5, 1e-9
_WEIGHED = 30  # times as long as a plain mean

#: From the seconds to build a layer and to use it once. It may raise `TooLarge`.
Charge = Callable[[float, float], None]


class TooLarge(UnsupportedError):
    pass


class Group(NamedTuple):
    """Some live values, by their term's id, in each of `size` cases."""

    columns: dict[int, Array]
    size: int


class _Outcomes(NamedTuple):
    """What a step tries: active cases, or just one, by options by variables. `chances` is None for a control."""

    values: Array
    chances: Array | None = None
    beliefs: Any = None


def _sum(a: Array, b: Array) -> Array:
    return np.where(np.abs(total := a + b) < _SAME * np.abs(a), 0.0, total)


# Multiples of a step such as 0.1 are rounded, which must not decide whether a stock just covers a demand.
_AS_IF_EXACT: dict[str, Callable[..., Array]] = {
    "add": _sum,
    "less": lambda a, b: 1.0 * (_sum(a, -b) < 0),
    "less_equal": lambda a, b: 1.0 * (_sum(a, -b) <= 0),
    "equal": lambda a, b: 1.0 * (_sum(a, -b) == 0),
}


def _evaluated(terms: Sequence[Term], values: dict[int, Any], count: int, rounded: bool = False) -> list[Array]:
    for node in walk(terms, lambda node: id(node) in values):
        args = [values.get(id(a), a) for a in node.args]
        if node.op == "call":
            values[id(node)] = node.value([np.broadcast_to(a, count) for a in args])
        elif rounded and node.op in _AS_IF_EXACT:
            values[id(node)] = _AS_IF_EXACT[node.op](*args)
        else:
            values[id(node)] = args[0][node.value] if node.op == "item" else OPERATIONS[node.op](*args)
    return [values[id(term)] if isinstance(term, Expr) else np.full(count, term) for term in terms]


def _product(groups: Sequence[Group]) -> dict[int, Array]:
    rows = np.unravel_index(np.arange(math.prod(g.size for g in groups)), [g.size for g in groups] or [1])
    return {key: column[at] for group, at in zip(groups, rows) for key, column in group.columns.items()}


def _linked(step: Step, new: Sequence[Expr], groups: dict[int, int]) -> list[list[int]]:
    """The new live values in parts that share no source. `groups` has the group of each earlier value."""
    parts: list[tuple[set[int], list[int]]] = []
    for k, term in enumerate(new):
        sources = {groups.get(key, -1) for key in step.sources[id(term)]}
        joined = [part for part in parts if part[0] & sources]
        parts = [part for part in parts if not part[0] & sources]
        parts.append((sources.union(*(part[0] for part in joined)), [j for part in joined for j in part[1]] + [k]))
    return [members for _, members in parts]


def _seldom_repeat(columns: Array) -> bool:
    """Then the search for equal cases would save less than it takes."""
    return columns.shape[1] > _SAMPLE and len(kernels.distinct(columns[:, :_SAMPLE])[1]) > 0.9 * _SAMPLE


def stencil(knots: Sequence[Array], columns: Sequence[Array] | Array) -> sparse.csr_array:
    """Multilinear interpolation on a product of knots. A point beyond them is read at their edge."""
    count = len(columns[0])
    rows, index, weights = np.arange(count), np.zeros(count, np.int64), np.ones(count)
    for axis, values in zip(knots, columns):
        cell = np.clip(axis.searchsorted(values, "right") - 1, 0, len(axis) - 2)
        share = np.nan_to_num((values - axis[cell]) / (axis[cell + 1] - axis[cell]))
        cell, share = (cell + (share > 1 - AT_KNOT))[rows], np.where(abs(share - 0.5) < 0.5 - AT_KNOT, share, 0)[rows]
        index, split = index * len(axis) + cell, np.flatnonzero(share)
        rows, index = np.r_[rows, rows[split]], np.r_[index, index[split] + 1]
        weights = np.r_[weights * (1 - share), (weights * share)[split]]
    return _narrow(sparse.csr_array((weights, (rows, index)), (count, math.prod(map(len, knots)))))


def _narrow(matrix: sparse.csr_array) -> sparse.csr_array:
    """The kernel is compiled for one kind of index."""
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32, copy=False)
    return matrix


def averaging(frame: tuple[Any, Any, int], index: Array, cost: Array, chances: Array) -> Average:
    """The layer that takes the mean over each row's outcomes."""
    chances = np.broadcast_to(chances, cost.shape)
    means = np.einsum("ij,ij->i", chances, np.where(chances > 0, cost, 0.0))
    means[np.isnan(chances[:, 0])] = np.nan
    kept = (chances > 0) & np.isfinite(means)[:, None]
    matrix = sparse.csr_array(
        (chances[kept], index[kept], np.r_[0, np.cumsum(kept.sum(axis=1))]), (len(cost), frame[2])
    )
    layer = Average(*frame, matrix, means, np.zeros(len(cost)))
    if layer.passive > 1:
        matrix.sum_duplicates()
    _narrow(matrix)
    return layer


class Builder:
    """`options` has the values that each control's step tries, and `factors` each noise's own, if independent."""

    def __init__(
        self, model: Model, node: int, steps: Steps, belief: Belief, knots: Knots, options: Sequence[Array],
        factors: Sequence[tuple[Array, Array]] | None, charge: Charge | None = None,
    ) -> None:  # fmt: skip
        self.model, self.node, self.steps, self.belief, self.knots = model, node, steps, belief, knots
        self.options, self.factors, self.charge = options, factors, charge
        self.slack = _SLACK * max(model.unit, np.abs(knots.cores).max())
        self.rounded = steps.compares and bool((np.frexp(knots.steps)[0] * 2**20 % 1).any())
        self.layers: list[Layer] = []
        self.whole, self.fault = True, ""

    def on_lattice(self) -> Tables:
        return self.tables([Group({id(x): axis}, len(axis)) for x, axis in zip(self.steps.symbols, self.knots.states)])

    def at_rows(self, rows: Array) -> Tables:
        """`rows` has a column for each of the steps' variables, of which only the given ones are read."""
        return self.tables([Group({id(self.steps.symbols[i]): rows[:, i] for i in self.steps.given}, len(rows))])

    def tables(self, groups: list[Group]) -> Tables:
        with np.errstate(all="ignore"):
            for level, step in enumerate(self.steps.steps):
                groups = self._step(step, groups, level)
            order = self._land(groups)
        return Tables(self.layers, tuple(map(len, self.knots.states)), order, self.whole, self.fault)

    def _require_room(self, rows: int, options: int, passive: int, weight: int) -> None:
        if rows * options > _MOST_ENTRIES or rows * passive * (options if weight > 1 else 1) > _MOST_VALUES:
            raise TooLarge(
                f"A table of {rows * passive:,} cases with {options:,} decisions or noises each is too large."
            )
        if self.charge:
            self.charge(rows * options * BUILT, rows * (options + 4) * passive * weight * _USED)

    def _step(self, step: Step, groups: list[Group], level: int) -> list[Group]:
        live = {id(term) for term in step.live}
        together = self.steps.opaque and level > 0  # a method may fail at a case that no feasible decision leads to
        active = [
            k for k, g in enumerate(groups) if together or step.reads & g.columns.keys() or g.columns.keys() - live
        ]
        passive = [group for k, group in enumerate(groups) if k not in active]
        held = {key for group in passive for key in group.columns}
        new = [term for term in step.live if id(term) not in held]
        idle = not (active or new or step.limits or step.rows or isinstance(step.cost, Expr) or step.cost)
        if idle and step.control < 0 and (level == 0 or self.factors):
            return groups
        count, others = (math.prod(g.size for g in part) for part in ([groups[k] for k in active], passive))
        self._require_room(count, 0, others, 1)
        before = _product([groups[k] for k in active])
        tried = self._outcomes(step, level, before, count)
        self._require_room(count, width := tried.values.shape[1], others, _WEIGHED if tried.beliefs else 1)
        cost, kept, columns = self._work_out(step, tried, before, count, new)

        index, made = np.zeros(count * width, np.int64), []
        sources = {key: k for k in active for key in groups[k].columns}
        parts = [list(range(len(new)))] if together and new else _linked(step, new, sources)
        for part in parts:
            if len(parts) == 1 and level == len(self.steps.steps) - 1 and _seldom_repeat(columns):
                numbers = firsts = np.arange(len(kept))
            else:
                numbers, firsts = kernels.distinct(columns[part])
            values = columns[part][:, firsts] if len(firsts) else np.full((len(part), 1), np.nan)
            made.append(Group({id(new[k]): row for k, row in zip(part, values)}, values.shape[1]))
            index[kept] = index[kept] * made[-1].size + numbers
        size = math.prod(group.size for group in made)
        self._require_room(size, 0, others, 1)
        frame = tuple(group.size for group in groups), tuple(active), size
        self.layers.append(self._layer(frame, step, tried, index.astype(np.int32).reshape(count, width), cost))
        return made + passive

    def _outcomes(self, step: Step, level: int, before: dict[int, Array], count: int) -> _Outcomes:
        belief = self.belief
        if step.control >= 0 or level == 0:
            return _Outcomes(self.options[step.control][None, :, None] if level else np.zeros((1, 1, 0)))
        if self.factors:
            values, chances = self.factors[step.variables[0].value - self.model.states.size]
            return _Outcomes(values[None, :, None], chances[None])
        if not self.steps.chances:
            if belief.probabilities is not None:
                return _Outcomes(belief.atoms[None], belief.probabilities[None])
            return _Outcomes(
                belief.atoms[None],
                np.ones((1, len(belief.atoms))),
                [(np.arange(count), len(belief.atoms), belief.weigh)],
            )
        chances = np.column_stack(_evaluated(self.steps.chances, dict(before), count))
        if not (valid := are_chances(chances)).all():
            self.fault = fault(chances[valid.argmin()])
        chances = np.where(valid[:, None], chances.clip(0) / chances.clip(0).sum(axis=1, keepdims=True), np.nan)
        return _Outcomes(belief.data.values[None], chances) if belief.about is None else self._around(chances, valid)

    def _around(self, chances: Array, valid: Array) -> _Outcomes:
        """The method's own belief about each distinct row of chances."""
        data, about, rows = self.belief.data, self.belief.about, np.flatnonzero(valid)
        assert about is not None
        numbers, firsts = kernels.distinct(chances[rows].T)
        parts = np.split(rows[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1])
        beliefs = []
        for first in rows[firsts]:
            timing.check()
            beliefs.append(about(data.like(data.values, chances[first])))
        width = max((len(belief.atoms) for belief in beliefs), default=1)
        self._require_room(len(chances), width * data.values.shape[1], 0, 1)
        values, weights = np.zeros((len(chances), width, data.values.shape[1])), np.zeros((len(chances), width))
        weights[~valid] = np.nan
        for part, belief in zip(parts, beliefs):
            values[part, : len(belief.atoms)] = belief.atoms
            weights[part, : len(belief.atoms)] = 1.0 if belief.probabilities is None else belief.probabilities
        weighed = [(part, len(belief.atoms), belief.weigh) for part, belief in zip(parts, beliefs)]
        return _Outcomes(values, weights, weighed if any(b.probabilities is None for b in beliefs) else None)

    def _work_out(
        self, step: Step, tried: _Outcomes, before: dict[int, Array], count: int, new: list[Expr]
    ) -> tuple[Array, Array, Array]:
        """The cost of each case with each option, which of those are allowed, and their new live values."""
        width = tried.values.shape[1]
        possible = np.ones((1, width), bool) if tried.chances is None else tried.chances > 0
        cases = np.flatnonzero(np.broadcast_to(possible, (count, width)))
        nodes = walk([*step.limits, *step.rows, step.cost, *new] * self.steps.opaque, lambda node: id(node) in before)
        calls = sum(node.op == "call" and not node.value.batched for node in nodes)
        if calls and self.charge:
            self.charge(len(cases) * calls * _CALLED, 0.0)
        cost, kept, columns = np.full(count * width, np.inf), [cases[:0]], [np.empty((len(new), 0))]
        for start in range(0, len(cases), size := _CALLED_AT_ONCE if calls else _AT_ONCE):
            timing.check()
            rows, options = np.divmod(part := cases[start : start + size], width)
            values: dict[int, Any] = {key: column[rows] for key, column in before.items()}
            for k, variable in enumerate(step.variables):
                values[id(variable)] = tried.values[rows if len(tried.values) > 1 else 0, options, k]
            for gaps in filter(None, (step.limits, step.rows)):
                worst = np.max(_evaluated(gaps, values, len(part)), axis=0)
                if not (allowed := worst <= self.slack).all():
                    cost[part[np.isnan(worst)]] = np.nan
                    part, values = part[allowed], {key: column[..., allowed] for key, column in values.items()}
            if len(part):
                cost[part], *live = _evaluated([step.cost, *new], values, len(part), self.rounded)
                found = np.reshape(live, (len(new), len(part)))
                cost[part[np.isnan(found).any(axis=0)]] = np.nan
                if not (allowed := np.isfinite(cost[part])).all():
                    part, found = part[allowed], found[:, allowed]
                kept.append(part)
                columns.append(found)
        if self.steps.has_domain:
            cost[np.isnan(cost)] = np.inf
        if (undefined := ~(cost > -np.inf)).any():
            cost[undefined], self.fault = np.nan, self.fault or "the problem gives NaN or an infinite gain"
        return cost.reshape(count, width), np.concatenate(kept), np.hstack(columns)

    def _layer(self, frame: tuple[Any, Any, int], step: Step, tried: _Outcomes, index: Array, cost: Array) -> Layer:
        if tried.chances is None:
            k, options = self.model.states.size + step.control, tried.values[0]
            strays = self.knots.strays(k, options[:, 0]) if step.control >= 0 else np.zeros(1)
            return Choice(*frame, index, cost, strays, step.control)
        if tried.beliefs:
            return Weighing(*frame, index, cost, tried.beliefs)
        return averaging(frame, index, cost, tried.chances)

    def _land(self, groups: list[Group]) -> list[int]:
        """A layer from each group of next states to the lattice. Returns the order that they leave its axes in."""
        following, knots, states = self.steps.next, self.knots, self.model.states
        parts: list[tuple[list[int], int]] = []
        for group in groups:
            parts.append(([k for k, term in enumerate(following) if id(term) in group.columns], group.size))
        fixed = [k for k, term in enumerate(following) if not isinstance(term, Expr)]
        shape, order = [size for _, size in parts], list[int]()
        for group, (axes, size) in [*zip(groups, parts), *[(Group({}, 1), (fixed, 1))] * bool(fixed)]:
            columns = [group.columns.get(id(following[k]), np.full(1, following[k] if k in fixed else 0)) for k in axes]
            strays, cost = np.zeros(size), np.zeros(size)
            for k, values in zip(axes, columns):
                strays = np.maximum(strays, knots.strays(k, values))
                self.whole &= not (abs((steps := values / knots.steps[k]) - np.rint(steps)) > _FRACTION).any()
                if states.integer[k] and (broken := abs(values - np.rint(values)) > _FRACTION).any():
                    cost[broken] = np.nan
                    self.fault = f"the next {states.labels[k]!r} is {values[broken][0]:.6g}, but must be an integer"
            matrix = stencil([knots.states[k] for k in axes], columns) if axes else sparse.csr_array(np.ones((size, 1)))
            if (growth := group.columns.get(id(self.steps.growth))) is not None:
                cost[np.isinf(growth)] = np.inf
                matrix.data *= np.repeat(np.where(np.isinf(growth), 1.0, growth.clip(TINY)), np.diff(matrix.indptr))
            # Each layer puts its axes first, so the next group to land comes after those that have landed.
            active = (len(order),) if group.columns else ()
            others = math.prod(shape) // size
            self._require_room(size, -(-matrix.nnz // size), others, 1)
            self.layers.append(Average(tuple(shape), active, matrix.shape[1], matrix, cost, strays))
            shape = [len(knots.states[k]) for k in axes] + [n for k, n in enumerate(shape) if k not in active]
            order = axes + order
        return order
