"""A policy's exact value on the finite chain of the states that it reaches, under `chances` and `average` too.

States must recur to within rounding, as whole numbers do, and are taken many at a time. `enumeration.py` is for a few
continuous states, which it must judge one by one.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, splu

from ..arrays import Array
from ..errors import SocfwError
from ..model.chances import chances_at
from ..model.model import LONGEST, NEVER_ENDS, VANISHING, Model
from ..model.policy import Policy
from ..noise.distributions import Discrete
from ..solvers.tabular.kernels import distinct

_DIGITS = 11  # of the largest state: those that agree in these differ by rounding alone
_MOST_ROUNDS = 3000  # each finds the states that are one stage further away
_FAINT = 1e-13  # a state whose paths are less likely than this, when first found, is not followed
_LOST = 1e-9  # of the stages: the most that may end in such states
_ELIMINATED = 5000  # states: for more, GMRES is tried first
_KRYLOV_TOLERANCE = 1e-11


def _played(
    model: Model, policy: Policy, node: int, states: Array, truth: Discrete
) -> tuple[Array, Array, Array, Array]:
    """For each state with each outcome that it can meet: its row, the chance, the cost and the next state."""
    chances = np.tile(truth.probabilities, (len(states), 1))
    if model.has_chances:
        chances = chances_at(model, node, states, policy.before_seeing(model, node, states, truth.values))
    rows, outcomes = np.nonzero(chances)
    x, xi = states[rows], truth.values[outcomes]
    step = model.step(node, x, xi, policy.act(model, node, x, xi))
    return rows, chances[rows, outcomes], model.with_terminal(node, step), step.next


def _solved(matrix: sparse.csc_array, amounts: Array) -> Array:
    if len(amounts) > _ELIMINATED:
        found, failed = gmres(matrix, amounts, rtol=_KRYLOV_TOLERANCE, restart=50, maxiter=6)
        if not failed:
            return found
    return splu(matrix).solve(amounts)


def reached_value(model: Model, policy: Policy, truth: Sequence[Discrete], most: int) -> float | None:
    """None if it would take more than `most` decisions."""
    numbers, graph = dict[tuple[int, bytes], int](), model.graph
    waiting: dict[int, list[tuple[int, Array, float]]] = {}
    size = max(model.unit, np.abs(model.states.initial).max(), *(np.abs(t.values).max(initial=0.0) for t in truth))
    digits = _DIGITS - int(np.ceil(np.log10(size)))

    def numbered(node: int, states: Array, weights: Array) -> Array:
        index, firsts = distinct((rounded := np.round(states, digits) + 0.0).T)
        found, sums = np.empty(len(firsts), np.int64), np.bincount(index, weights)
        for k, first in enumerate(firsts.tolist()):
            found[k] = numbers.setdefault(key := (node, rounded[first].tobytes()), len(numbers))
            if key not in followed and sums[k] >= _FAINT * bool(graph.cyclic and not model.bounded):
                followed.add(key)
                waiting.setdefault(node, []).append((found[k], states[first], sums[k]))
        return found[index]

    followed: set[tuple[int, bytes]] = set()
    starts = np.concatenate([numbered(node, model.states.initial[None], np.ones(1)) for node in graph.starts])
    entries, paid = [(starts[:0], starts[:0], np.empty(0))], []
    for _ in range(_MOST_ROUNDS):
        for node, visits in [(node, waiting.pop(node)) for node in list(waiting)]:
            own, states, weights = map(np.array, zip(*visits))
            if (most := most - len(own) * len(truth[node].values)) < 0:
                return None
            rows, chances, costs, following = _played(model, policy, node, states, truth[node])
            paid.append((own, np.bincount(rows, chances * costs)))
            for child, move in graph.successors[node].items():
                entries.append((own[rows], numbered(child, following, move * chances * weights[rows]), move * chances))
        if not waiting:
            break
    else:
        return None
    rows, columns, chances = map(np.concatenate, zip(*entries))
    count, (own, costs) = len(numbers), map(np.concatenate, zip(*paid))
    moves, left = sparse.csc_array((chances, (rows, columns)), (count, count)), np.ones(count)
    left[own] = 0.0
    return _value(model, moves, np.bincount(own, costs, count), left, starts)


def _value(model: Model, moves: sparse.csc_array, costs: Array, left: Array, starts: Array) -> float | None:
    """`left` marks the states that were not followed. Under `average` a path that meets one begins again."""
    chances, identity = np.array(list(model.graph.starts.values())), sparse.eye_array(len(costs), format="csc")
    if model.average:
        again = sparse.csc_array((left[left > 0], (np.flatnonzero(left), np.zeros(int(left.sum()), int))), moves.shape)
        matrix = identity - (1 - VANISHING) * (moves + again)
        # The first unknown is the gain, and the others are relative to the first state.
        matrix = sparse.hstack([sparse.csc_array(np.ones((len(costs), 1))), matrix[:, 1:]], format="csc")
    else:
        matrix = (identity - model.discount * moves).tocsc()

    def total(amounts: Array) -> float:
        found = _solved(matrix, amounts) if amounts.any() else amounts
        if model.average:
            return float(found[0] + VANISHING * chances @ np.where(starts, found[starts], 0.0))
        return float(chances @ found[starts])

    if model.endless and total(1.0 * (costs != 0)) > LONGEST:
        raise SocfwError(NEVER_ENDS)
    return None if total(left) > _LOST else model.sign * total(costs) + 0.0
