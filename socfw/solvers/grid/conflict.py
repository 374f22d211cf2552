"""Names the constraints that leave one state and noise without a decision."""

import numpy as np

from ...arrays import Array
from ...expressions.analysis import affine
from ...expressions.graph import Term, substitute
from ...model.model import Model


def _inequalities(model: Model, node: int, x: Array, xi: Array) -> dict[str, list[Term]]:
    """By name, terms in the controls that must be at most zero."""
    stage, named = model.stages[node], dict[str, list[Term]]()
    for label, control, low, high in zip(
        model.controls.labels, stage.symbols[stage.first_control :], stage.lower, stage.upper
    ):
        named[f"the lower bound of {label!r}"], named[f"the upper bound of {label!r}"] = (
            [low - control],
            [control - high],
        )
    for k, (term, equal) in enumerate(stage.rows):
        named[stage.row_title(k)] = [term, -term] if equal else [term]
    for label, term, low, high in zip(model.states.labels, stage.next, model.states.lower, model.states.upper):
        named[f"the lower bound of the next {label!r}"] = [low - term]
        named[f"the upper bound of the next {label!r}"] = [term - high]
    values = dict(enumerate([*x.tolist(), *xi.tolist()]))
    named = {name: substitute(terms, values) for name, terms in named.items()}
    return {name: terms for name, terms in named.items() if any(stage.ranges(term)[1] > -np.inf for term in terms)}


def _solvable(model: Model, rows: list[Array]) -> bool:
    """Whether some controls meet these rows of [coefficients, constant]."""
    from scipy.optimize import LinearConstraint, milp

    if not rows:
        return True
    matrix = np.vstack(rows)
    largest = np.abs(matrix[:, :-1]).max(axis=1, keepdims=True)
    matrix = matrix / np.where(largest > 0, largest, 1.0)
    if not model.controls.integer.any():
        matrix[:, -1] /= np.median(np.abs(matrix[matrix[:, -1] != 0, -1])) if matrix[:, -1].any() else 1.0
    limits = LinearConstraint(matrix[:, :-1], ub=-matrix[:, -1])
    size = model.controls.size
    return (
        milp(np.zeros(size), constraints=limits, integrality=model.controls.integer, bounds=(-np.inf, np.inf)).status
        != 2
    )


def explain_conflict(model: Model, node: int, x: Array, xi: Array) -> str:
    """Among linear constraints, a set of which none can be left out; otherwise all that could bind."""
    stage, named = model.stages[node], _inequalities(model, node, x, xi)
    columns, linear = [*range(stage.first_control, len(stage.symbols)), -1], {}
    for name, terms in named.items():
        forms = [affine(term, stage.control_mask) for term in terms]
        rows = [[form.get(k, 0.0) for k in columns] for form in forms if form is not None]
        if len(rows) == len(terms) and all(isinstance(entry, float) for row in rows for entry in row):
            linear[name] = np.array(rows)
    linear = {name: rows for name, rows in linear.items() if np.isfinite(rows).all()}
    place = f"No feasible decision at {stage.where(x, xi)}"
    if _solvable(model, list(linear.values())):
        names = [name for name, terms in named.items() if any(stage.ranges(term)[1] > 0 for term in terms)]
        controls = ", ".join(map(repr, model.controls.shapes))
        return f"{place}: no {controls} meets {' and '.join(names) or 'its bounds'} at a finite objective."
    for name in list(linear):
        if not _solvable(model, [rows for other, rows in linear.items() if other != name]):
            del linear[name]
    return f"{place}: {' and '.join(linear)} cannot {'all ' * (len(linear) > 2)}{'both ' * (len(linear) == 2)}be met."
