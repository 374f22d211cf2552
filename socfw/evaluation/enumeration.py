"""A policy's exact value, when finitely many noises let it reach only a few states."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..model.distributions import Discrete
from ..model.expression import Array
from ..model.model import Model
from ..model.policy import Policy


def enumerated_value(model: Model, policy: Policy, truth: Sequence[Discrete], most: int) -> float | None:
    """None if it would take more than `most` decisions. States within 1e-6 of their range are one state."""
    layout, graph = model.states, model.graph
    widths = layout.upper - layout.lower
    grain = 1e-6 * np.where(np.isfinite(widths) & (widths > 0), widths, np.maximum(np.abs(layout.initial), 1e-2))
    known: dict[tuple[int, bytes], int] = {}
    waiting: dict[int, list[tuple[int, Array]]] = {}

    def number(node: int, state: Array) -> int:
        key = node, (np.rint(state / grain) + 0.0).tobytes()
        if key not in known:
            known[key] = len(known)
            waiting.setdefault(node, []).append((known[key], state))
        return known[key]

    starts = {number(node, layout.initial): chance for node, chance in graph.starts.items()}
    costs: dict[int, float] = {}
    moves: list[tuple[float, int, int]] = [(0.0, 0, 0)]
    while waiting:
        node = next(iter(waiting))
        sources, states = zip(*waiting.pop(node))
        chances = truth[node].probabilities
        most -= len(sources) * len(chances)
        if most < 0:
            return None
        cost, following = policy.play(model, node, np.array(states), truth[node].values)
        costs |= zip(sources, cost @ chances)
        for source, reached in zip(sources, np.clip(following, layout.lower, layout.upper)):
            for child, move in graph.successors[node].items():
                moves += [(model.discount * move * p, source, number(child, y)) for p, y in zip(chances, reached)]
    weights, rows, columns = zip(*moves)
    matrix = sparse.eye_array(len(known)) - sparse.csr_array((weights, (rows, columns)), shape=(len(known),) * 2)
    values = np.atleast_1d(sparse.linalg.spsolve(matrix.tocsc(), np.array([costs[k] for k in range(len(known))])))
    return float(model.sign * sum(chance * values[k] for k, chance in starts.items()))
