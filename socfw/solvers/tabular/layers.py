"""A stage in numbers: layers that carry values from the next states back to the present ones.

The cases before a layer are a product of *groups*. A layer reads only its *active* groups, and the *passive* ones
pass through it. So its tables have a row for each active case, however many states there are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import threads, timing
from ...ambiguity.base import Weigh
from ...arrays import Array
from . import kernels

_FEWEST_FOR_THREADS = 400_000  # products in one layer
_COLUMNS_AT_ONCE = 2048  # so that the rows of `after` stay in the cache
_WEIGHED_AT_ONCE, _FOLLOWED_AT_ONCE = 1_000_000, 20_000


class Moves(NamedTuple):
    """From each of some cases: the cases that follow, in compressed rows, and the cost and the straying on the way."""

    starts: Array
    targets: Array
    weights: Array
    amounts: Array


@dataclass
class Layer:
    """`shape` is the sizes of the groups before it. After it come `made` new cases, by the passive ones."""

    shape: tuple[int, ...]
    active: tuple[int, ...]
    made: int

    @cached_property
    def order(self) -> tuple[int, ...]:
        return *self.active, *(k for k in range(len(self.shape)) if k not in self.active)

    @cached_property
    def passive(self) -> int:
        return math.prod(self.shape[k] for k in self.order[len(self.active) :])

    @cached_property
    def _back(self) -> tuple[list[int], list[int]]:
        return [self.shape[k] for k in self.order], np.argsort(self.order).tolist()

    def split(self, cases: Array) -> tuple[Array, Array]:
        """Cases before it, as active and passive ones."""
        if self.order != tuple(range(len(self.shape))):
            parts = np.unravel_index(cases, self.shape)
            cases = np.ravel_multi_index([parts[k] for k in self.order], self._back[0])
        return np.divmod(cases, self.passive)

    def backward(self, after: Array, kept: Any = None) -> tuple[Array, Any]:
        """The values before it, and what it chose. A choice that is `kept` is not made again."""
        values, chosen = self.values(after.reshape(self.made, self.passive), kept)
        return values.reshape(self._back[0]).transpose(self._back[1]).ravel(), chosen

    def values(self, after: Array, kept: Any) -> tuple[Array, Any]:
        raise NotImplementedError

    def moves(self, rows: Array, columns: Array, chosen: Any) -> Moves:
        """Under what was chosen; or with None, under every option."""
        raise NotImplementedError

    def _in_parts(self, rows: int, work: int, run: Callable[[Array], None]) -> None:
        def by_columns(start: int, stop: int) -> None:
            for first in range(start, stop, _COLUMNS_AT_ONCE):
                run(np.array([0, rows, first, min(first + _COLUMNS_AT_ONCE, stop)]))

        if work * self.passive < _FEWEST_FOR_THREADS:
            run(np.array([0, rows, 0, self.passive]))
        elif self.passive > rows:
            threads.split(by_columns, self.passive, 1)
        else:
            threads.split(lambda start, stop: run(np.array([start, stop, 0, self.passive])), rows, 1)


def _each(index: Array, weights: Array, amounts: Array) -> Moves:
    kept = weights > 0
    return Moves(np.r_[0, np.cumsum(kept.sum(axis=1))], index[kept], weights[kept], amounts)


@dataclass
class Choice(Layer):
    """The best of some options. `strays` marks those that lie where the options are sparse."""

    index: Array
    cost: Array
    strays: Array
    control: int

    def values(self, after: Array, kept: Any) -> tuple[Array, Any]:
        if kept is not None:
            rows = np.arange(len(self.index))[:, None]
            cost = self.cost[rows, kept]
            return np.where(cost == np.inf, cost, cost + after[self.index[rows, kept], np.arange(self.passive)]), kept
        out, chosen = (np.empty((len(self.index), self.passive), kind) for kind in (float, np.int32))
        self._in_parts(
            len(out), self.index.size, lambda at: kernels.choose(self.index, self.cost, after, out, chosen, at)
        )
        return out, chosen

    def moves(self, rows: Array, columns: Array, chosen: Any) -> Moves:
        if chosen is None:
            return _each(self.index[rows], self.cost[rows] < np.inf, np.zeros((len(rows), 2)))
        k = chosen[rows, columns]
        amounts = np.column_stack([self.cost[rows, k], self.strays[k]])
        return Moves(np.arange(len(rows) + 1), self.index[rows, k], np.ones(len(rows)), amounts)


@dataclass
class Average(Layer):
    """A mean under fixed chances, or an interpolation. A row that is not allowed has no entries."""

    matrix: sparse.csr_array
    cost: Array
    strays: Array

    def values(self, after: Array, kept: Any) -> tuple[Array, Any]:
        out, table = (
            np.empty((len(self.cost), self.passive)),
            (self.matrix.indptr, self.matrix.indices, self.matrix.data),
        )
        self._in_parts(len(out), self.matrix.nnz, lambda at: kernels.average(*table, self.cost, after, out, at))
        return out, None

    def moves(self, rows: Array, columns: Array, chosen: Any) -> Moves:
        part = self.matrix[rows]
        return Moves(part.indptr, part.indices, part.data, np.column_stack([self.cost[rows], self.strays[rows]]))


@dataclass
class Weighing(Layer):
    """A mean under chances that depend on the costs. Each of `beliefs` is for some rows, and their first atoms."""

    index: Array
    cost: Array
    beliefs: list[tuple[Array, int, Weigh]]

    def values(self, after: Array, kept: Any) -> tuple[Array, Any]:
        out = np.full((len(self.index), self.passive), np.nan)
        chances = np.zeros((*out.shape, self.index.shape[1]))
        for rows, count, weigh in self.beliefs:
            for part in np.array_split(rows, 1 + len(rows) * count * self.passive // _WEIGHED_AT_ONCE):
                timing.check()
                own = self.cost[part, :count, None]
                costs = np.where(own == np.inf, own, own + after[self.index[part, :count]])
                costs = costs.transpose(0, 2, 1).reshape(-1, count)
                worst = costs.max(axis=1, initial=-np.inf)
                costs = np.where(np.isfinite(worst)[:, None], costs, 0.0)
                found = weigh(costs) if len(costs) else costs
                means = np.where(np.isfinite(worst), np.einsum("ij,ij->i", found, costs), worst)
                out[part], chances[part, :, :count] = (
                    means.reshape(-1, self.passive),
                    found.reshape(-1, self.passive, count),
                )
        return out, chances

    def moves(self, rows: Array, columns: Array, chosen: Any) -> Moves:
        if chosen is None:
            return _each(self.index[rows], self.cost[rows] < np.inf, np.zeros((len(rows), 2)))
        chances = chosen[rows, columns]
        cost = np.einsum("ij,ij->i", chances, np.where(chances > 0, self.cost[rows], 0.0))
        return _each(self.index[rows], chances, np.column_stack([cost, 0 * cost]))


class Chain(NamedTuple):
    """A stage under fixed decisions: the product of `factors` has its chances, and `amounts` its cost and straying."""

    factors: list[sparse.csr_array]
    amounts: Array

    def mean(self, values: Any) -> Any:
        for factor in reversed(self.factors):
            values = factor @ values
        return values


class Tables(NamedTuple):
    """The layers of one stage. The last leaves the lattice's axes in `order`.

    `whole` says that every next state is on the lattice's steps, and `fault` what gave NaN, if anything did.
    """

    layers: Sequence[Layer]
    shape: tuple[int, ...]
    order: list[int]
    whole: bool
    fault: str

    def backup(self, ahead: Array, kept: Sequence[Any] | None = None) -> tuple[Array, list[Any]]:
        """From what follows, on the lattice, to the values of the first cases, with what each layer chose."""
        values, chosen = ahead.reshape(self.shape).transpose(self.order).ravel(), [None] * len(self.layers)
        for k in range(len(self.layers) - 1, -1, -1):
            timing.check()
            values, chosen[k] = self.layers[k].backward(values, kept and kept[k])
        return values, chosen

    def _onward(self, k: int, cases: Array, chosen: Any) -> Moves:
        layer = self.layers[k]
        rows, columns = layer.split(cases)
        moves = layer.moves(rows, columns, chosen)
        targets = moves.targets.astype(np.int64) * layer.passive + np.repeat(columns, np.diff(moves.starts))
        return moves._replace(targets=targets)

    def _points(self, cases: Array) -> Array:
        parts = np.unravel_index(cases, [self.shape[k] for k in self.order])
        return np.ravel_multi_index([parts[k] for k in np.argsort(self.order)], self.shape)

    def options(self, count: int, chosen: Sequence[Any]) -> dict[int, Array]:
        """For each of the first cases, the option of each control that comes before any noise."""
        cases, found = np.arange(count), {}
        for k, layer in enumerate(self.layers):
            if not isinstance(layer, Choice):
                break
            found[layer.control] = chosen[k][layer.split(cases)]
            cases = self._onward(k, cases, chosen[k]).targets
        return found

    def chain(self, allowed: Array, chosen: Sequence[Any]) -> Chain:
        """From the first cases that are `allowed`. The others go nowhere and cost nothing."""
        cases = np.flatnonzero(allowed)
        factors = [sparse.csr_array((np.ones(len(cases)), (cases, np.arange(len(cases)))), (len(allowed), len(cases)))]
        amounts = np.zeros((len(allowed), 2))
        for k in range(len(self.layers)):
            timing.check()
            moves = self._onward(k, cases, chosen[k])
            if moves.amounts.any():
                amounts += Chain(factors, amounts).mean(moves.amounts)
            if k == len(self.layers) - 1:
                columns, width = self._points(moves.targets), math.prod(self.shape)
            else:
                columns, firsts = kernels.distinct(moves.targets[None].astype(float))
                cases, width = moves.targets[firsts], len(firsts)
            step = sparse.csr_array((moves.weights, columns, moves.starts), (len(moves.amounts), width))
            if step.nnz <= step.shape[0] or factors[-1].nnz <= factors[-1].shape[0]:
                step = factors.pop() @ step  # a product that has no more entries than its factors
            factors.append(step)
        return Chain(factors, amounts)

    def reached(self, cases: Array) -> Array:
        """The lattice's points that some decision and some noise lead to from these."""
        for k, layer in enumerate(self.layers):
            met = np.zeros(layer.made * layer.passive, bool)
            for start in range(0, len(cases), _FOLLOWED_AT_ONCE):
                timing.check()
                met[self._onward(k, cases[start : start + _FOLLOWED_AT_ONCE], None).targets] = True
            cases = np.flatnonzero(met)
        return self._points(cases)
