"""A stage as a sequence of steps, each of which brings in one control or some noises.

The order is that of time: the early controls, the noise, the other controls. After a step, only the values that later
steps read are *live*, and every cost and constraint is settled in the first step that knows it. So an order and a stock
that matter only through their sum leave one live value, and independent noises are never multiplied together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SocfwError
from ...expressions.analysis import TRUTHS, affine
from ...expressions.graph import OPERATIONS, Expr, Function, Term, make, substitute, uses, walk
from ...model.model import PARTIAL, Model
from ...model.reading import Stage
from ...reductions.units import summands


class Step(NamedTuple):
    """`control` is the one that it chooses, or -1. With no `variables` it only works out what is already known.

    A term of `limits` or `rows` must be at most zero. The limits come first, since a method may fail outside them.
    `reads` has the earlier values that it needs, and `sources` those behind each live one, by id.
    """

    control: int
    variables: list[Expr]
    limits: list[Term]
    rows: list[Term]
    cost: Term
    live: list[Expr]
    reads: set[int]
    sources: dict[int, set[int]]


class Steps:
    """The steps at one node. With `seen`, they begin after the noise; with `factored`, each noise has its own.

    With `zoom`, a control is its centre plus its width times the step's variable. Those two are given, and are
    numbered after the stage's own variables.
    """

    def __init__(self, model: Model, node: int, seen: bool, factored: bool, zoom: bool) -> None:
        stage, early = model.stages[node], model.controls.early
        size, first, count = stage.states.size, stage.first_control, stage.controls.size
        symbols = [Expr("variable", value=i) for i in range(first + count * (3 if zoom else 1))]
        self.symbols, self.opaque = symbols, stage.opaque_method is not None
        chosen = [k for k in np.argsort(~early, kind="stable").tolist() if not (seen and early[k])]
        values, equalities = _eliminated(stage, chosen, early)
        self.free = [k for k in chosen if values[k] is stage.symbols[first + k]]
        noises = [] if seen else list(range(size, first))
        order = [[first + k] for k in self.free if early[k]]
        noise_level = len(order) + 1
        order += [[k] for k in noises] if factored else [noises] * (not seen)
        order += [[first + k] for k in self.free if not early[k]]
        self.given = [i for i in range(len(symbols)) if not any(i in step for step in order)]
        self._known = np.cumsum([sum(1 << i for i in step) for step in (self.given, *order)], dtype=object).tolist()

        taken: dict[int, Term] = {}
        for k in self.free:
            known = self._known[order.index([first + k]) + 1]
            limits = _narrowed(stage, k, substitute(stage.next, dict(enumerate(values, first))), known)
            taken[first + k] = _taken(stage, k, symbols, zoom, early[k], substitute(limits, taken))
        values = substitute(values, taken)
        inputs = dict(enumerate(values, first))
        limits = [gap for k in chosen for gap in _gaps(values[k], stage.lower[k], stage.upper[k])]
        rows = [make("absolute", t) if equal else t for k, (t, equal) in enumerate(stage.rows) if k not in equalities]
        rows += [gap for bounded in zip(stage.next, stage.states.lower, stage.states.upper) for gap in _gaps(*bounded)]
        parts = [rows, summands(stage.total, 0), stage.next, [] if seen else stage.chances, [stage.growth]]
        terms = iter(self._regrouped([*limits, *substitute([t for part in parts for t in part], inputs)]))
        limits, rows, costs, self.next, self.chances, (self.growth,) = (
            [next(terms) for _ in part] for part in (limits, *parts)
        )
        #: The controls, from all the variables.
        self.controls = Function(values)
        #: Whether a control can take a logarithm or a root out of its domain, which is then no fault.
        self.has_domain = any(n.op in PARTIAL and n.uses & stage.control_mask for n in walk(stage.terms))

        nodes, self.steps = walk([*limits, *rows, *costs, *self.next, *self.chances, self.growth]), []
        self.compares = any(n.op in TRUTHS for n in nodes)
        before: list[Expr] = [symbols[i] for i in self.given]
        for level, variables in enumerate([[], *order]):
            waiting = [*self.next, self.growth, *(self.chances if level < noise_level else ())]
            waiting += [arg for n in nodes if self._level(n) > level for arg in n.args]
            live = list({id(t): t for t in waiting if isinstance(t, Expr) and self._level(t) <= level}.values())
            own = [[t for t in part if self._level(t) == level] for part in (limits, rows, costs)]
            new, control = [symbols[i] for i in variables], variables[0] - first if variables else -1
            known = {id(t) for t in (*before, *new)}
            sources = {id(t): _sources([t], known) for t in live}
            reads = _sources([t for part in own for t in part] + self.chances * (level == noise_level), known)
            reads = reads.union(*(found for key, found in sources.items() if key not in known))
            step = Step(max(control, -1), new, own[0], own[1], sum(own[2], 0.0), live, reads, sources)
            self.steps.append(step)
            before = live

    def _level(self, term: Term) -> int:
        return next(level for level, known in enumerate(self._known) if not uses(term) & ~known)

    def _regrouped(self, terms: Sequence[Term]) -> list[Term]:
        """With equal parts made one, and each sum added up in the order in which its parts become known."""
        made: dict[tuple, Term] = {}
        sums: dict[int, dict[Term, float]] = {}

        def once(op: str, *args: Term, value: object = None) -> Term:
            key = op, id(value) if op == "call" else value, *(id(a) if isinstance(a, Expr) else (a,) for a in args)
            if key not in made:
                made[key] = make(op, *args) if op in OPERATIONS else Expr(op, args, value)
            return made[key]

        def parts(term: Term) -> dict[Term, float]:
            return sums[id(term)] if isinstance(term, Expr) else {None: term}

        def total(term: Term) -> Term:
            if not isinstance(term, Expr):
                return term
            found = parts(term).get(None, 0.0)
            for part in sorted((p for p in parts(term) if p is not None), key=self._level):
                found = once("add", found, once("multiply", parts(term)[part], part))
            return found

        for node in walk(terms):
            if node.op in ("add", "subtract", "negative"):
                sums[id(node)] = dict(parts(node.args[0])) if node.op != "negative" else {}
                for part, times in parts(node.args[-1]).items():
                    sums[id(node)][part] = sums[id(node)].get(part, 0.0) + (times if node.op == "add" else -times)
            elif node.op == "variable":
                sums[id(node)] = {self.symbols[node.value]: 1.0}
            else:
                new = once(node.op, *map(total, node.args), value=None if node.op in OPERATIONS else node.value)
                sums[id(node)] = {new: 1.0} if isinstance(new, Expr) else {None: new}
        return [total(term) for term in terms]


def _gaps(term: Term, lower: Term, upper: Term) -> list[Term]:
    """How far the term is beyond each bound that it has."""
    gaps = (make("subtract", lower, term), lower), (make("subtract", term, upper), upper)
    return [gap for gap, end in gaps if isinstance(end, Expr) or np.isfinite(end)]


def _sources(terms: Sequence[Term], known: set[int]) -> set[int]:
    """Which of the `known` values the terms are worked out from."""
    args = [arg for node in walk(terms, lambda node: id(node) in known) for arg in node.args]
    return {id(term) for term in (*terms, *args) if isinstance(term, Expr)} & known


def _eliminated(stage: Stage, chosen: list[int], early: np.ndarray) -> tuple[list[Term], set[int]]:
    """Each control in terms of those that no equality fixes, and the rows that were used up."""
    first, spent = stage.first_control, set[int]()
    values, late = list(stage.symbols[first:]), stage.noise_mask | sum(1 << first + k for k in chosen if not early[k])
    for row, (term, equal) in enumerate(stage.rows):
        (term,) = substitute([term], dict(enumerate(values, first))) if equal else (0.0,)
        for k in reversed(chosen):
            form = affine(term, 1 << first + k) or {}
            rate = form.get(first + k, 0.0)
            if not isinstance(rate, Expr) and rate and not stage.controls.integer[k]:
                if not (early[k] and uses(term) & late):
                    values = substitute(values, {first + k: form.get(-1, 0.0) * (-1 / rate)})
                    spent.add(row)
                    break
    return values, spent


def _narrowed(stage: Stage, k: int, following: list[Term], known: int) -> list[Term]:
    """The limits of control k, with those from the bounds of next states that it is the last to move."""
    index, lower, upper = stage.first_control + k, stage.lower[k], stage.upper[k]
    for term, *ends in zip(following, stage.states.lower, stage.states.upper):
        form = {} if uses(term) & ~known else affine(term, 1 << index) or {}
        if not isinstance(rate := form.get(index, 0.0), Expr) and rate:
            low, high = (
                (end - form.get(-1, 0.0)) / rate if np.isfinite(end) else end * rate
                for end in ends[:: int(np.sign(rate))]
            )
            lower, upper = make("maximum", lower, low), make("minimum", upper, high)
    return [lower, upper]


def _taken(stage: Stage, k: int, symbols: list[Expr], zoom: bool, early: bool, limits: list[Term]) -> Term:
    """The value of control k when its step's variable is tried. A continuous one stops at its limits, to reach them."""
    first, count, controls = stage.first_control, stage.controls.size, stage.controls
    value: Term = symbols[first + k]
    if zoom:
        value = symbols[first + count + k] + symbols[first + 2 * count + k] * value
    if early and (uses(stage.lower[k]) | uses(stage.upper[k])) & stage.noise_mask:
        if not any(node.op == "call" for node in walk([stage.lower[k], stage.upper[k]])):
            raise SocfwError(
                f"{controls.labels[k]!r} is chosen before the noise, so its bounds cannot read the noise. "
                "To hold under every noise, write a constraint."
            )
    elif not controls.integer[k]:
        return make("minimum", make("maximum", value, limits[0]), limits[1])
    return make("rint", value) if zoom and controls.integer[k] else value
