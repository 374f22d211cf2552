"""The expected discounted visits to each point of W, on a cycle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....arrays import TINY, Array
from ....model.model import Model
from .chain import Average, Link, returns_of, solve_returns

_UNSEEN = 1e-6  # of the objective: what the visits that are not followed may be worth
_MOST_STEPS = 20_000


def visits_of(model: Model, links: Sequence[Link], start: Array, tolerance: float) -> Array:
    """This is the transpose of `cost_of`."""
    returns, mass = model.derived(returns_of), np.zeros(start.shape)
    moves = [link.decide.scipy(start.shape[1]).T for link in links]

    def sweep(returning: Array, with_start: bool) -> Array:
        waiting = start * with_start
        waiting[returns] += returning.reshape(len(returns), -1)
        for node, link in enumerate(links):
            mass[node], waiting[node] = waiting[node], 0.0
            flow = model.discount * (moves[node] @ link.average.spread(mass[node]))
            for child, chance in model.graph.successors[node].items():
                waiting[child] += chance * flow
        return waiting[returns].ravel()

    first = sweep(np.zeros(len(returns) * start.shape[1]), True)
    sweep(solve_returns(lambda z: sweep(z, False), first, tolerance * np.abs(first).max())[0], True)
    return np.maximum(mass, 0.0)


def with_exact_tails(model: Model, links: Sequence[Link], start: Array, rough: Array, sizes: Array) -> Array:
    """`rough`, scaled so that each memory has its true share. `sizes` is |W| at each point, in objectives.

    A rough solve misses the rare memories, which matter where W grows as fast as they thin out, as under a
    logarithm near a unit root. No decision moves the memory, so its own small chain can be followed far.
    """
    nodes, count = len(links), links[0].average.memories
    rough, start = rough.reshape(nodes, -1, count), start.reshape(nodes, -1, count).sum(axis=1)
    exact = _memory_visits(model, [_moves(link.average) for link in links], start, sizes.reshape(-1, count).max(axis=0))
    usual = rough.sum(axis=2, keepdims=True)
    shares = rough + exact[:, None] * _UNSEEN * usual / np.maximum(usual.sum(axis=1, keepdims=True), TINY)
    return (shares / np.maximum(shares.sum(axis=1, keepdims=True), TINY) * exact[:, None]).reshape(nodes, -1)


def _moves(average: Average) -> Any:
    """Next memories by memories. Where the chances vary with the other states, their mean."""
    from scipy import sparse

    count, matrix = average.memories, average.matrix.scipy(average.memories).tocoo()
    return sparse.csr_array((matrix.data * count / matrix.shape[0], (matrix.col, matrix.row % count)), (count, count))


def _memory_visits(model: Model, moves: Sequence[Any], start: Array, sizes: Array) -> Array:
    """Sweep until each sweep looks like the last, or is worth nothing; then sum the geometric tail."""
    waiting, total, last = start.copy(), np.zeros(start.shape), np.zeros(start.shape)
    for _ in range(max(_MOST_STEPS // len(moves), 3)):
        fresh = np.zeros(start.shape)
        for node, matrix in enumerate(moves):
            fresh[node], waiting[node] = waiting[node], 0.0
            flow = model.discount * (matrix @ fresh[node])
            for child, chance in model.graph.successors[node].items():
                waiting[child] += chance * flow
        total += fresh
        ratio = fresh.sum() / max(last.sum(), TINY)
        if ratio < 1 and (np.abs(fresh - ratio * last) @ sizes).sum() <= _UNSEEN * (1 - ratio) * model.duration:
            return total + fresh * ratio / (1 - ratio)
        last = fresh
    return total
