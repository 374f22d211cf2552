"""Expected discounted visits: to each point of W on a cycle, and to each node of the memory's chain."""

from collections.abc import Callable, Sequence

import numpy as np

from ....arrays import Array
from ....model.model import Model
from .equation import returns_of, solve_returns


def visits_of(model: Model, onward: Sequence[Callable[[Array], Array]], start: Array, tolerance: float) -> Array:
    """`onward` takes each node's mass through its stage. This is the transpose of `cost_of`."""
    graph, mass = model.graph, np.zeros(start.shape)
    returns = model.derived(returns_of) if graph.cyclic else []

    def sweep(returning: Array, with_start: bool) -> Array:
        waiting = start * with_start
        waiting[returns] += returning.reshape(len(returns), start.shape[1])
        for node in reversed(graph.backward_order) if graph.backward_order else range(graph.size):
            mass[node], waiting[node] = waiting[node], 0.0
            flow = model.discount * onward[node](mass[node])
            for child, chance in graph.successors[node].items():
                waiting[child] += chance * flow
        return waiting[returns].ravel()

    first = sweep(np.zeros(len(returns) * start.shape[1]), True)
    if returns:
        sweep(solve_returns(lambda z: sweep(z, False), first, tolerance * np.abs(first).max())[0], True)
    return np.maximum(mass, 0.0)
