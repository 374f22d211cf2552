"""A problem that is the same at every scale, as a portfolio under CRRA utility is, in shares of its total.

If doubling the states and the amounts doubles the next states and multiplies the cost by 2 ** p, then W(x) is
total ** p times W at the shares. Under logarithms it is a multiple of log(total) plus that. Either way one state goes,
and with it the wide range and the steep curve that a grid and cuts both need very many points for.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..expressions.analysis import TRUTHS
from ..expressions.graph import Expr, Term, is_number, make, substitute, uses, walk
from ..model.model import Model, ReducedModel
from ..model.reading import NO_NAMES, Stage
from ..model.variables import Layout, State
from .units import summands

_MOST_STATES = 3
_SAME_POWER = 1e-12
_ANY = np.inf  # the degree of zero, and of a missing bound


class Scaling(NamedTuple):
    """`amounts` marks the controls that scale. `logs` has each stage's own multiple of log(total), if `power` is 0."""

    power: float
    amounts: Array
    logs: Array


def _common(degrees: Sequence[float]) -> float:
    """NaN unless they agree."""
    known = [degree for degree in degrees if degree != _ANY]
    return _ANY if not known else known[0] if np.ptp(known) <= _SAME_POWER else np.nan


def _degrees(terms: Sequence[Term], mask: int) -> list[float]:
    """The power of the scale that each term grows by when the variables of `mask` are scaled. NaN is none."""
    found: dict[int, float] = {}

    def of(term: Term) -> float:
        return (
            _ANY if is_number(term, 0) or (not isinstance(term, Expr) and np.isinf(term)) else found.get(id(term), 0.0)
        )

    for node in walk(terms, lambda node: not node.uses & mask):
        parts = [of(arg) for arg in node.args]
        if node.op in ("add", "subtract", "negative", "absolute", "minimum", "maximum"):
            degree = _common(parts)
        elif node.op in ("multiply", "divide"):
            degree = parts[0] + (parts[1] if node.op == "multiply" else -parts[1])
        elif node.op in ("square", "sqrt") or (node.op == "power" and not uses(node.args[1])):
            degree = parts[0] * {"square": 2.0, "sqrt": 0.5}.get(node.op, node.args[-1])
        elif node.op in TRUTHS:
            degree = 0 * _common(parts)
        elif node.op == "where":
            degree = _common(parts[1:]) + 0 * parts[0]
        else:
            degree = 1.0 if node.op == "variable" else np.nan if any(parts) else 0.0
        found[id(node)] = degree
    return [of(term) for term in terms]


def _multiple_of_log(cost: Term, mask: int) -> float:
    """How much the cost grows when the logarithm of the scale does. NaN unless that is a number."""
    total = 0.0
    for term in summands(cost, 0):
        factor, part = term.args if isinstance(term, Expr) and term.op == "multiply" else (1.0, term)
        if isinstance(part, Expr) and part.op == "log" and not isinstance(factor, Expr):
            total += factor * _degrees(part.args, mask)[0]
        elif _common([0.0, *_degrees([term], mask)]) != 0:
            return np.nan
    return total


def scaling_of(model: Model) -> Scaling | None:
    """None unless its few states run from zero up, and it is the same at every scale. A plain grid suits one alone."""
    states, controls = model.states, model.controls
    free = (states.lower == 0) & np.isinf(states.upper) & ~states.integer
    if (
        not (1 + (not controls.early.any()) <= states.size <= _MOST_STATES and free.all() and states.initial.any())
        or model.needs_tables
        or model.endless
    ):
        return None
    amounts = np.isin(np.abs([controls.lower, controls.upper]), (0, np.inf)).all(axis=0) & ~controls.integer
    first = model.stages[0].first_control
    mask = sum(1 << k for k in (*range(states.size), *(first + np.flatnonzero(amounts)).tolist()))
    powers, logs = [], []
    for stage in model.stages:
        limits = [_common([float(a), *_degrees(pair, mask)]) for a, *pair in zip(amounts, stage.lower, stage.upper)]
        if np.isnan(
            [_common([1.0, *_degrees(stage.next, mask)]), *limits, *_degrees([t for t, _ in stage.rows], mask)]
        ).any():
            return None
        powers += _degrees([stage.total], mask)
        logs.append(_multiple_of_log(stage.total, mask))
    if np.isfinite(logs).all():
        return Scaling(0.0, amounts, np.array(logs))
    power = _common(powers)
    # A linear cost leaves nothing to curve, and cuts are then exact.
    return Scaling(power, amounts, np.zeros(len(logs))) if np.isfinite(power) and power != 1 else None


def _shares(amounts: Sequence[Term]) -> list[Term]:
    """Each but the last, as a share of itself and those after it. Every point of a box is then some mix."""
    return [amount / make("maximum", sum(amounts[k:]), TINY) for k, amount in enumerate(amounts[:-1])]


class ShareModel(ReducedModel):
    """`whole` is the model as it was written. A stage's `growth` multiplies the value of what follows it."""

    def __init__(self, whole: Model) -> None:
        super().__init__(whole)
        self.whole = whole
        self.scaling: Scaling = whole.derived(scaling_of)
        #: For each node, the multiple of log(total) in W.
        self.logs = whole.graph.accumulate(self.scaling.logs, whole.discount)
        alone = whole.states.size == 1  # its one share then stays at 0
        starts = zip(whole.states.labels, self.reduced(whole.states.initial[None])[0][0])
        self.states = Layout.declare(
            State, {f"share of {label}": State(0, 1, initial=start, integer=alone) for label, start in starts}
        )
        self.controls = copy.copy(whole.controls)
        self.stages = [self._stage(node) for node in range(whole.graph.size)]

    def __reduce__(self) -> tuple[Any, ...]:
        return ShareModel, (self.whole,), self._known()

    def reduced(self, states: Array) -> tuple[Array, Array]:
        """The shares, and the totals."""
        if states.shape[1] == 1:
            return 0 * states, np.maximum(states[:, 0], TINY)
        tails = np.maximum(np.cumsum(states[:, ::-1], axis=1)[:, ::-1], TINY)
        return (states / tails)[:, :-1].clip(0, 1), tails[:, 0]

    def scaled(self, node: int, costs: Array, totals: Array) -> Array:
        """Costs at a total of 1, at other totals."""
        with np.errstate(over="ignore"):
            return costs * totals**self.scaling.power + self.logs[node] * np.log(totals)

    def _stage(self, node: int) -> Stage:
        whole, stage, layouts = self.whole.stages[node], Stage.__new__(Stage), [self.states, self.noises, self.controls]
        symbols: list[Term] = [Expr("variable", value=i) for i in range(sum(layout.size for layout in layouts))]
        stage.node, stage.named, stage.sides = node, NO_NAMES, whole.sides
        stage._declare(layouts, symbols)
        amounts, rest = list[Term](), 1.0
        for share in symbols[: self.whole.states.size - 1]:
            amounts, rest = [*amounts, rest * share], rest * (1 - share)
        inputs = dict(enumerate([*amounts, rest, *symbols[self.states.size :]]))
        parts = [[whole.total], whole.next, whole.lower, whole.upper, [term for term, _ in whole.rows]]
        terms = iter(substitute([term for part in parts for term in part], inputs))
        (cost,), following, stage.lower, stage.upper, rows = ([next(terms) for _ in part] for part in parts)
        stage.rows = [*zip(rows, (equal for _, equal in whole.rows)), *((-1.0 * y, False) for y in following)]
        following = [make("maximum", y, 0.0) for y in following]
        later = self.discount * sum(p * self.logs[child] for child, p in self.graph.successors[node].items())
        stage.cost = stage.total = cost + (later * make("log", sum(following)) if later else 0.0)
        stage.terminal, stage.next = 0.0, _shares(following) or [0.0]
        stage.growth = make("power", sum(following), self.scaling.power)
        return stage
