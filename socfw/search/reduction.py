"""Turns a linear stage with two controls and one moved state into a stage with one control: the next state.

Given the next state, one control follows from the other, and the cost is linear in that other. So it goes to an end
of its interval. What is left is convex in the next state, and takes one descent in place of a nested search.
"""

from typing import NamedTuple

import numpy as np

from ..expressions.analysis import affine
from ..expressions.graph import Expr, Function, Term, is_number, make, substitute, uses
from ..model.reading import Stage
from ..model.variables import Layout
from .intervals import eliminate, inequalities


class Reduction(NamedTuple):
    """`controls` gives the two from the states, the noises and the one."""

    stage: Stage
    controls: Function


def reduce_to_next_state(stage: Stage) -> Reduction | None:
    moved = [k for k, term in enumerate(stage.next) if uses(term) & stage.control_mask]
    if stage.controls.size != 2 or len(moved) != 1 or stage.controls.integer.any() or stage.opaque_method:
        return None
    motion, *rows = (affine(term, stage.control_mask) for term in [stage.next[moved[0]], *inequalities(stage)])
    forms = [form for form in [motion, *rows] if form is not None]
    numeric = not any(isinstance(slope, Expr) for form in forms for key, slope in form.items() if key >= 0)
    if motion is None or len(forms) <= len(rows) or not numeric or affine(stage.total, stage.control_mask) is None:
        return None
    first, axis = stage.first_control, moved[0]
    rates = [motion.get(first + k, 0.0) for k in range(2)]
    bound, free = (0, 1) if abs(rates[0]) >= abs(rates[1]) else (1, 0)
    if not rates[bound] or stage.states.integer[axis]:
        return None

    # The first control's symbol now stands for the next state, and the second for the free control.
    following, other = stage.symbols[first:]
    controls: list[Term] = [other, other]
    controls[bound] = (following - motion.get(-1, 0.0) - rates[free] * other) / rates[bound]
    both = _with_controls(stage, controls, axis, 2)
    limits = ((stage.lower[bound], -1), (stage.upper[bound], 1))
    both.rows += [
        (side * (controls[bound] - limit), False) for limit, side in limits if not is_number(limit, side * np.inf)
    ]
    both.lower = [stage.states.lower[axis], stage.lower[free]]
    both.upper = [stage.states.upper[axis], stage.upper[free]]
    (outer, inner), _ = eliminate(both, [], order=[0, 1])

    slope = (affine(both.total, 1 << first + 1) or {}).get(first + 1, 0.0)
    controls = substitute(controls, {first + 1: make("where", make("less", slope, 0.0), inner.high, inner.low)})
    one = _with_controls(stage, controls, axis, 1)
    one.lower, one.upper, one.rows = [outer.lower], [outer.upper], [(outer.gap, False)]
    return Reduction(one, Function(controls))


def _with_controls(stage: Stage, controls: list[Term], axis: int, count: int) -> Stage:
    layouts = [stage.states, stage.noises, Layout("control", {"next state": (count,)})]
    noises = stage.symbols[stage.states.size : stage.first_control]
    changed = stage.rewired(layouts, stage.symbols[: stage.first_control + count], noises, [], controls)
    changed.next[axis] = stage.symbols[stage.first_control]
    return changed
