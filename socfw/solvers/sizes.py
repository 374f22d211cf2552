"""The size of the terms that add up to an objective, against which one near zero is measured."""

from collections.abc import Sequence

import numpy as np

from ..ambiguity.base import Belief
from ..errors import SocfwError
from ..expressions.graph import Expr, Function, Term, is_number
from ..model.model import Model
from ..model.policy import Policy, cross
from ..search.intervals import magnitude
from .particles import follow, unrecorded

NEAR_ZERO = 0.01  # an objective below this share of its terms is measured against that share
_ROUNDING = 1e-9  # of everything that is multiplied and added: at the default accuracy, 1e-12


def _summands(cost: Term) -> list[Term]:
    found, waiting = [], [cost]
    while waiting:
        term = waiting.pop()
        op = term.op if isinstance(term, Expr) else ""
        if op in ("add", "subtract", "negative") or (op == "multiply" and is_number(term.args[0], -1)):
            waiting += term.args[op == "multiply" :]
        else:
            found.append(term)
    return found


def _terms(model: Model, node: int) -> Function:
    total = model.stages[node].total
    return Function([total, magnitude(total), *_summands(total)])


def term_sizes(model: Model, policy: Policy, beliefs: Sequence[Belief]) -> tuple[float, float]:
    """A share of the expected discounted sum of |stage cost|, and the same of the terms within each stage."""
    totals = np.zeros(3)
    try:
        with unrecorded(policy):
            for layer in follow(model, policy, beliefs, 8 if policy.fast else 1, 24):
                points = cross(layer.states, beliefs[layer.node].atoms)
                sizes = np.abs(model.derived(_terms, layer.node)(*points, layer.controls))
                weights = (layer.weights[:, None] * layer.chances).ravel()
                totals += weights @ np.column_stack([sizes[:, :2], sizes[:, 2:].sum(axis=1)])
    except SocfwError:
        pass  # the stages so far give a smaller size, which is on the safe side
    stages, everything, terms = np.where(np.isfinite(totals), totals, 0.0).tolist()
    return NEAR_ZERO * stages, max(NEAR_ZERO * terms, _ROUNDING * everything)
