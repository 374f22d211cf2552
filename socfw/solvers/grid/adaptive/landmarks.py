"""States at which W may jump or bend, and which a policy may need to hit exactly.

Under a fixed cost, a stock that covers the next demands exactly is worth more than one a hair short, and a full store
leaves no room for a hair more. No even refinement finds such a point. Where the state only shifts, they are its
bounds and its initial value, plus whole numbers of the shifts that it makes with the controls at rest.
"""

from collections.abc import Sequence

import numpy as np

from ....ambiguity.base import Belief
from ....arrays import Array
from ....model.model import Model
from ....model.policy import cross

_MOST = 600  # with more, the shifts have no common measure, and no sum of them is special
_MOST_SHIFTS = 40
_SAME = 1e-9  # of the largest shift


def _shifts(model: Model, beliefs: Sequence[Belief], k: int, span: Array) -> Array:
    """Empty unless the move is the same from both ends of the span."""
    ends, found = np.tile(model.states.initial, (2, 1)), []
    ends[:, k] = span
    for node in np.unique(model.alike)[:_MOST_SHIFTS].tolist():
        x, xi = cross(ends, beliefs[node].atoms)
        rest = np.tile(np.clip(0.0, model.controls.lower, model.controls.upper), (len(x), 1))
        with np.errstate(all="ignore"):
            low, high = (model.stages[node].motion(x, xi, rest)[:, k] - x[:, k]).reshape(2, -1)
        if not np.allclose(low, high, rtol=0, atol=_SAME * (span[1] - span[0])):
            return np.empty(0)
        found.append(np.abs(low))
    shifts = np.unique(np.concatenate(found))
    return shifts[shifts > _SAME * shifts.max()]


def landmarks(model: Model, beliefs: Sequence[Belief], k: int, span: Array) -> Array:
    """Along state k, within the span. They are the nearest to its start, if the span holds too many."""
    shifts, start = _shifts(model, beliefs, k, span), model.states.initial[k]
    if not 0 < len(shifts) <= _MOST_SHIFTS:
        return np.empty(0)
    measure = shifts[0]
    for shift in shifts[1:]:  # Euclid's algorithm
        while (
            measure > _SAME * shifts[-1]
            and (left := abs(shift - measure * round(shift / measure))) > _SAME * shifts[-1]
        ):
            shift, measure = measure, left
    if shifts[-1] > measure * _MOST / 4:
        return np.empty(0)
    measure = shifts[-1] / round(shifts[-1] / measure)
    anchors = [end for end in (model.states.lower[k], model.states.upper[k], start) if np.isfinite(end)]
    steps = np.arange(-_MOST // 4, _MOST // 4 + 1)
    points = np.concatenate([anchor + measure * (steps + round((start - anchor) / measure)) for anchor in anchors])
    return points[(points > span[0]) & (points < span[1])]
