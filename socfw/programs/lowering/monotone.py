"""Finds the curved transitions, such as a running maximum, that may be relaxed to inequalities.

Let next = f with f convex. If at every node a lower state never costs more, never breaks a constraint
and never raises a next state, then next >= f has the same optimum: playing the relaxed program's
controls gives lower states and no higher cost. A concave f is the mirror image.
"""

from ...expressions.analysis import affine, convex_when, rising_when
from ...expressions.graph import Term, is_number, uses
from ...model.model import Model
from ...model.reading import Stage


def monotone_when(stage: Stage, relaxed: dict[int, int], mask: int, extra: Term = 0.0) -> Term:
    """A term in the noise that is 1 where the stage gains nothing from overstating the `relaxed` states."""
    worse = [stage.total + extra, *stage.lower, *(-high for high in stage.upper)]
    worse += [side for term, equal in stage.rows for side in ((term, -term) if equal else (term,))]
    worse += [direction * stage.next[k] for k, direction in relaxed.items()]
    condition: Term = 1.0
    for k, direction in relaxed.items():
        for term in worse:
            condition = condition * rising_when(term, k, direction, mask, stage.ranges)
    return condition


def _directions(model: Model, mask: int) -> dict[int, int]:
    """States that carry themselves through a curved transition, and the states that those feed."""
    relaxed: dict[int, int] = {}
    for stage in model.stages:
        for k, term in enumerate(stage.next):
            if (uses(term) & mask) >> k & 1 and affine(term, mask) is None:
                relaxed.setdefault(k, -1 if is_number(convex_when(term, mask, stage.ranges), 0) else 1)
    waiting = list(relaxed)
    while waiting:
        source = waiting.pop()
        for stage in model.stages:
            for k, term in enumerate(stage.next):
                if k not in relaxed and uses(term) >> source & 1:
                    rising = rising_when(term, source, relaxed[source], mask, stage.ranges)
                    relaxed[k] = -1 if is_number(rising, 0) else 1
                    waiting.append(k)
    return relaxed


def relaxed_states(model: Model, mask: int) -> dict[int, int]:
    """By index, 1 for a state that a program may overstate and -1 for one that it may understate.

    `mask` has the variables of the program. Each stage must still meet `monotone_when` under its noise.
    """
    if any(stage.opaque_method for stage in model.stages):
        return {}
    relaxed, states = _directions(model, mask), model.states
    if not relaxed:
        return {}
    moved = sum(1 << k for k in relaxed)
    for stage in model.stages:
        if is_number(monotone_when(stage, relaxed, mask), 0):
            return {}
        for k, direction in relaxed.items():
            term = stage.next[k]
            low, high = stage.ranges(term)
            # Overstating must not be a way to meet the state's own bound, or to make it whole.
            inside = low >= states.lower[k] if direction > 0 else high <= states.upper[k]
            exact = not uses(term) & moved and affine(term, mask) is not None
            if states.integer[k] or not (inside or exact):
                return {}
    return relaxed
