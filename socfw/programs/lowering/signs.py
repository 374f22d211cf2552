"""Lower bounds on a linear form, from the bounds of its columns and from one constraint."""

from functools import reduce
from typing import Any

import numpy as np

from ...expressions.graph import Term, make

# What is left when two coefficients cancel to this share of their size is rounding.
_CANCELLED = 8 * float(np.finfo(float).eps)


def _on_box(form: dict[Any, Term], spans: dict[int, tuple[Term, Term]]) -> Term:
    total = form.get(-1, 0.0)
    for key, c in form.items():
        if key != -1:
            low, high = (0.0 if key[0] == key[1] else -np.inf, np.inf) if isinstance(key, tuple) else spans[key]
            end = make("where", make("less", 0.0, c), low, high)
            total += make("where", make("equal", c, 0.0), 0.0, make("multiply", c, end))
    return total


def _difference(a: Term, b: Term) -> Term:
    return make("where", make("less", make("absolute", a - b), _CANCELLED * make("absolute", a)), 0.0, a - b)


def least(form: dict[Any, Term], known: list[dict[Any, Term]], spans: dict[int, tuple[Term, Term]]) -> Term:
    """A term in the noise that the form is never below, given that each `known` form is at least zero.

    The form is at least itself less a positive multiple of a known one. The multiples that cancel a
    column are tried, and the best bound is kept.
    """
    bounds = [_on_box(form, spans)]
    for other in known:
        for column in (form.keys() & other.keys()) - {-1}:
            factor = make("divide", form[column], other[column])
            rest = {key: _difference(form.get(key, 0.0), factor * other.get(key, 0.0)) for key in {**form, **other}}
            usable = make("logical_and", make("less", 0.0, factor), make("less", factor, np.inf))
            bounds.append(make("where", usable, _on_box(rest, spans), -np.inf))
    # Opposite infinities give NaN, which proves nothing.
    return reduce(lambda best, bound: make("where", make("less", best, bound), bound, best), bounds, -np.inf)
