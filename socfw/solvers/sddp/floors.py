"""A first lower bound on each node's future cost, before there are any cuts."""

from collections.abc import Sequence

import numpy as np

from ...ambiguity.base import Belief
from ...errors import InfeasibleError, SocfwError, UnsupportedError
from ...model.expression import Array
from ...model.model import Model
from ...stage.lowering import StageProgram
from ...stage.resolver import Resolver


def _lowest(model: Model, node: int, atoms: Array, box: Array, direction: Array | None = None) -> float:
    """The least stage cost, or the least `direction` . next state, from any state in the box."""
    program = model.derived(StageProgram, node)
    numbers = program.numbers(np.tile(model.states.initial, (len(atoms), 1)), atoms)
    if direction is not None:
        cost = np.zeros(numbers.cost.shape)
        cost[:, program.next] = direction
        numbers = numbers._replace(cost=cost, offset=0 * numbers.offset, squares=0 * numbers.squares)
    lower, upper = (np.tile(side, (len(atoms), 1)) for side in box)
    try:
        resolver = Resolver(program, np.empty(0), np.empty(0), np.empty(0))
        return float(resolver.solve(lower, atoms, numbers, upper_states=upper).values.min())
    except InfeasibleError:
        raise
    except SocfwError:
        return -np.inf


def _reachable(model: Model, beliefs: Sequence[Belief], order: list[int]) -> list[Array]:
    """Boxes around the states at which each node of a finite horizon can be entered."""
    start = model.states.initial
    boxes = [np.array([start, start]) for _ in order]
    for node in reversed(order):
        atoms, units = np.vstack([beliefs[node].atoms, beliefs[node].data.values]), np.eye(len(start))
        if model.graph.successors[node]:
            lower, upper = ([s * _lowest(model, node, atoms, boxes[node], s * u) for u in units] for s in (1, -1))
            for child in model.graph.successors[node]:
                boxes[child] = np.array([np.minimum(boxes[child][0], lower), np.maximum(boxes[child][1], upper)])
    return boxes


def floors(model: Model, beliefs: Sequence[Belief], bound: float | None) -> Array:
    """No stage can cost less than it does from its best state under its best noise."""
    graph = model.graph
    if bound is not None:
        totals = np.full(graph.size, model.sign * bound)
    else:
        entered = sorted({child for row in graph.successors for child in row})
        least, everywhere = np.zeros(graph.size), np.array([model.states.lower, model.states.upper])
        least[entered] = [_lowest(model, node, beliefs[node].atoms, everywhere) for node in entered]
        if np.isinf(least).any() and graph.backward_order:
            boxes = _reachable(model, beliefs, graph.backward_order)
            least[entered] = [_lowest(model, node, beliefs[node].atoms, boxes[node]) for node in entered]
        for node in np.flatnonzero(np.isinf(least)):
            raise UnsupportedError(
                f"SDDP found no initial bound: the stage at node {node} is unbounded when its state is free. Bound "
                "the states and controls, or pass SDDP(bound=...), a value that no cost-to-go can beat."
            )
        totals = graph.accumulate(least, model.discount)
    return np.array([model.discount * sum(p * totals[n] for n, p in row.items()) for row in graph.successors])
