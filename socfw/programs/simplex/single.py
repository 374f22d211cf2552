"""One small dense program, for callers that have no stage."""

import numpy as np

from ...arrays import Array
from .cases import carry
from .records import NO_ITEMS, Answers, Cases, new_work
from .store import RowStore


def solve_equalities(
    cost: Array, matrix: Array, sides: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise cost z, with matrix z = sides. Returns z and its reduced costs, or None on any doubt."""
    (height, width), (rows, columns) = matrix.shape, np.nonzero(matrix)
    store, nothing = RowStore(np.searchsorted(rows, np.arange(height + 1)), columns, width), np.empty((1, 0))
    store.fill(matrix[rows, columns])
    lp = store.program()
    lp.cost[:], lp.lower[:], lp.upper[:] = cost, np.concatenate([lower, sides]), np.concatenate([upper, sides])
    cases = Cases._make([nothing] * len(Cases._fields))
    cases = cases._replace(entry_places=NO_ITEMS, offsets=np.zeros((1, 1)), priced=NO_ITEMS)
    answers = Answers(np.empty(1), np.empty((1, width)), np.empty((1, width)))
    solved = carry(lp, cases, np.zeros(1, np.int64), True, answers, new_work(width, height))
    return (answers.points[0], answers.slopes[0]) if solved else None
