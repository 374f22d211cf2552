"""Finds a control that throws a store's contents away at no cost, as a reservoir's spill does.

With one, a fuller store is never worse under any noise, since the difference can be thrown away at the next stage.
"""

from math import inf

from ...expressions.analysis import affine
from ...expressions.graph import Expr, is_number, uses
from ...model.model import Model
from ...model.reading import Stage


def _disposes(stage: Stage, control: int) -> bool:
    """Whether more of the state, with enough more of the control to keep the next state, is feasible and free."""
    index = stage.first_control + control
    mask = 1 | 1 << index
    if stage.controls.integer[control] or not is_number(stage.upper[control], inf):
        return False
    limits = [side for term, equal in stage.rows for side in ((term, -term) if equal else (term,))]
    for symbol, low, high in zip(stage.symbols[stage.first_control :], stage.lower, stage.upper):
        limits += [low - symbol] * (not is_number(low, -inf)) + [symbol - high] * (not is_number(high, inf))
    forms = [affine(term, mask) for term in [stage.next[0], *limits]]
    slopes = [(form.get(0, 0.0), form.get(index, 0.0)) for form in forms if form is not None]
    if uses(stage.cost) & mask or len(slopes) < len(forms) or any(isinstance(s, Expr) for pair in slopes for s in pair):
        return False
    (kept, lost), *rows = slopes
    return kept >= 0 > lost and all(of_state * -lost + of_control * kept <= 0 for of_state, of_control in rows)


def free_disposal(model: Model) -> int | None:
    """The control that does so at every node, if there is one state."""
    stages = [model.stages[node] for node in set(model.alike.tolist())]
    if model.states.size > 1 or model.states.integer.any():
        return None
    return next((k for k in range(model.controls.size) if all(_disposes(stage, k) for stage in stages)), None)
