"""What can be proved about an expression: linearity, derivatives, range, convexity and monotonicity."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .graph import Expr, Term, is_number, make, uses, walk

# Coefficients by variable index; the key -1 holds the constant.
Affine: TypeAlias = dict[int, Term]
Interval: TypeAlias = tuple[float, float]

TRUTHS = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not")
# What is left when two coefficients of a product cancel to this share of their size is rounding.
_CANCELLED = 8 * float(np.finfo(float).eps)


def combine(a: dict, b: dict, factor: Term = 1.0) -> dict:
    """The linear combination a + factor * b of two coefficient tables."""
    result = dict(a)
    for key, value in b.items():
        added = factor * value
        total = result[key] = result.get(key, 0.0) + added
        product = isinstance(key, tuple) and not isinstance(total, Expr)
        if is_number(total, 0) or (product and abs(total) < _CANCELLED * abs(added)):
            del result[key]
    return result


def linear_step(node: Expr, parts: Sequence[dict], mask: int) -> dict | None:
    """The table of `node` from its arguments' tables, if it is linear in them."""
    a, b = node.args[0], node.args[-1]
    if node.op in ("add", "subtract"):
        return combine(parts[0], parts[1], 1.0 if node.op == "add" else -1.0)
    if node.op == "negative":
        return combine({}, parts[0], -1.0)
    if node.op == "multiply" and not uses(a) & mask:
        return combine({}, parts[1], a)
    if node.op in ("multiply", "divide") and not uses(b) & mask:
        return combine({}, parts[0], b if node.op == "multiply" else make("divide", 1.0, b))
    if node.op == "where" and not uses(a) & mask:
        keys = {**parts[1], **parts[2]}
        return {k: make("where", a, parts[1].get(k, 0.0), parts[2].get(k, 0.0)) for k in keys}
    return None


def _affine_parts(term: Term, mask: int) -> dict[int, Affine | None]:
    forms: dict[int, Affine | None] = {}
    for node in walk([term], lambda node: not node.uses & mask):
        if node.op == "variable":
            forms[id(node)] = {node.value: 1.0}
            continue
        parts = [forms.get(id(a), {-1: a}) for a in node.args]
        known = [part for part in parts if part is not None]
        forms[id(node)] = linear_step(node, known, mask) if len(known) == len(parts) else None
    return forms


def affine(term: Term, mask: int) -> Affine | None:
    """`term` as an affine function of the variables in `mask`, or None."""
    return _affine_parts(term, mask).get(id(term), {-1: term})


def derivative(term: Term, index: int) -> Term:
    """A subderivative by one variable. Valid for every term that `convex_when` can accept."""
    slopes: dict[int, Term] = {}
    for node in walk([term], lambda node: not node.uses >> index & 1):
        if node.op == "variable":
            slopes[id(node)] = 1.0
            continue
        a, b = node.args[0], node.args[-1]
        da, db = slopes.get(id(a), 0.0), slopes.get(id(b), 0.0)
        match node.op:
            case "add" | "subtract":
                slope = make(node.op, da, db)
            case "negative":
                slope = -da
            case "multiply":
                slope = da * b + a * db
            case "divide":
                slope = make("divide", da - node * db, b)
            case "square":
                slope = 2.0 * da * a
            case "power":
                slope = b * make("power", a, b - 1.0) * da
            case "sqrt":
                slope = 0.5 * da / node
            case "log":
                slope = da / a
            case "exp":
                slope = da * node
            case "absolute":
                slope = da * make("sign", a)
            case "minimum" | "maximum":
                slope = make("where", make("equal", node, a), da, db)
            case "where":
                slope = make("where", a, slopes.get(id(node.args[1]), 0.0), db)
            case _:
                slope = 0.0 if node.op in TRUTHS else np.nan
        slopes[id(node)] = slope
    return slopes.get(id(term), 0.0)


class Ranges:
    """Interval arithmetic: encloses a term's values, given each variable's declared bounds."""

    def __init__(self, lower: Sequence[float], upper: Sequence[float]) -> None:
        self.lower, self.upper = lower, upper
        self.known: dict[Expr, Interval] = {}

    def __call__(self, term: Term) -> Interval:
        if not isinstance(term, Expr):
            return term, term
        with np.errstate(all="ignore"):
            for node in walk([term], lambda node: node in self.known):
                low, high = self._step(node, [self(a) for a in node.args])
                self.known[node] = (-np.inf if np.isnan(low) else low, np.inf if np.isnan(high) else high)
        return self.known[term]

    def _step(self, node: Expr, parts: list[Interval]) -> Interval:
        if node.op == "variable":
            return self.lower[node.value], self.upper[node.value]
        (a, b), (c, d) = parts[0], parts[-1]
        match node.op:
            case "add":
                return a + c, b + d
            case "subtract":
                return a - d, b - c
            case "negative":
                return -b, -a
            case "multiply" | "divide" if node.op == "multiply" or c > 0 or d < 0:
                c, d = (c, d) if node.op == "multiply" else (1 / d, 1 / c)
                corners = [x * y if x and y else 0.0 for x in (a, b) for y in (c, d)]
                return min(corners), max(corners)
            case "square" | "absolute":
                ends = np.array([max(a, -b, 0.0), max(-a, b)]) ** (2 if node.op == "square" else 1)
                return ends[0], ends[1]
            case "minimum":
                return min(a, c), min(b, d)
            case "maximum":
                return max(a, c), max(b, d)
            case "where":
                return min(parts[1][0], c), max(parts[1][1], d)
            case "exp":
                return np.exp(a), np.exp(b)
            case "sqrt" | "log":
                return getattr(np, node.op)(max(a, 0.0)), getattr(np, node.op)(b)
            case "power" if c == d and (a >= 0 or c % 1):
                ends = np.power([max(a, 0.0), b], c)
                return ends.min(), ends.max()
        return -np.inf, np.inf


class NarrowedRanges(Ranges):
    """Also knows that some terms keep within limits, wherever the same expression is written again."""

    def __init__(self, plain: Ranges, limits: Sequence[tuple[Term, float, float]]) -> None:
        super().__init__(plain.lower, plain.upper)
        self.numbers: dict[Expr, int] = {}
        self.forms: dict[tuple, int] = {}
        self.limits = {self._number(term): (low, high) for term, low, high in limits if isinstance(term, Expr)}

    def _number(self, term: Expr) -> int:
        for node in walk([term], lambda node: node in self.numbers):
            form = node.op, node.value, *(self.numbers[a] if isinstance(a, Expr) else (a,) for a in node.args)
            self.numbers[node] = self.forms.setdefault(form, len(self.forms))
        return self.numbers[term]

    def _step(self, node: Expr, parts: list[Interval]) -> Interval:
        (low, high), (least, most) = super()._step(node, parts), self.limits.get(self._number(node), (-np.inf, np.inf))
        return np.fmax(low, least), np.fmin(high, most)


def shape_of(node: Expr, ranges: Ranges) -> tuple[int, int] | None:
    """(curvature, trend) of a one-argument function over its argument's range.

    Curvature is 1 if convex and -1 if concave; trend is 1 if rising, -1 if falling, else 0.
    """
    if node.op in ("exp", "log", "sqrt"):
        return (1 if node.op == "exp" else -1), 1
    if node.op not in ("square", "absolute", "power") or (node.op == "power" and uses(node.args[1])):
        return None
    power = node.args[1] if node.op == "power" else 2
    low, high = ranges(node.args[0])
    if low >= 0 or power % 1:
        return (-1 if 0 < power < 1 else 1), (1 if power > 0 else -1)
    return (1, -1 if high <= 0 else 0) if power > 0 and power % 2 == 0 else None


def convex_when(term: Term, mask: int, ranges: Ranges) -> Term:
    """A condition on the other variables under which `term` is convex in those of `mask`.

    It is sufficient, not necessary: 1.0 means always and 0.0 means that no proof was found.
    """
    forms = _affine_parts(term, mask)
    proofs: dict[int, dict[int, Term]] = {}

    def holds(part: Term, sign: int) -> Term:
        if sign == 0:
            return holds(part, 1) * holds(part, -1)
        return proofs[id(part)][sign] if id(part) in proofs else 1.0

    def prove(node: Expr, sign: int) -> Term:
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "subtract"):
            return holds(a, sign) * holds(b, sign if node.op == "add" else -sign)
        if node.op == "negative":
            return holds(a, -sign)
        if node.op == "multiply" and not uses(a) & mask:
            a, b = b, a
        if node.op in ("multiply", "divide") and not uses(b) & mask:
            return make("where", make("less_equal", 0.0, b), holds(a, sign), holds(a, -sign))
        if node.op == "divide" and not uses(a) & mask and ranges(b)[0] >= 0:
            return make("less_equal", 0.0, sign * a) * holds(b, -1)
        if node.op == "multiply":
            left, right = forms[id(a)], forms[id(b)]
            if left is None or right is None or (node.uses & mask).bit_count() > 1:
                return 0.0
            index = (node.uses & mask).bit_length() - 1
            return make("less_equal", 0.0, sign * left.get(index, 0.0) * right.get(index, 0.0))
        if node.op == ("maximum" if sign > 0 else "minimum"):
            return holds(a, sign) * holds(b, sign)
        if node.op == "where" and not uses(a) & mask:
            return make("where", a, holds(node.args[1], sign), holds(b, sign))
        shape = shape_of(node, ranges)
        return holds(a, sign * shape[1]) if shape and shape[0] == sign else 0.0

    for node in walk([term], lambda node: not node.uses & mask or forms[id(node)] is not None):
        proofs[id(node)] = {1: prove(node, 1), -1: prove(node, -1)}
    return holds(term, 1)


def rising_when(term: Term, index: int, direction: int, mask: int, ranges: Ranges) -> Term:
    """A condition on the variables outside `mask` under which `term` never falls as variable `index`
    moves in `direction`, 1 or -1. It is sufficient, not necessary, as in `convex_when`."""
    proofs: dict[int, dict[int, Term]] = {}

    def holds(part: Term, sign: int) -> Term:
        return proofs[id(part)][sign] if id(part) in proofs else 1.0

    def scaled(part: Term, factor: Term, sign: int) -> Term:
        """That `part` moves the right way for its product with `factor` to move by `sign`."""
        low, high = ranges(factor)
        if low >= 0 or high <= 0:
            return holds(part, sign if low >= 0 else -sign)
        if uses(factor) & mask:
            return float(id(part) not in proofs)
        return _either(make("less_equal", 0.0, factor), holds(part, sign), holds(part, -sign))

    def prove(node: Expr, sign: int) -> Term:
        if node.op == "variable":
            return float(sign == direction)
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "subtract", "minimum", "maximum"):
            return holds(a, sign) * holds(b, -sign if node.op == "subtract" else sign)
        if node.op == "negative":
            return holds(a, -sign)
        if node.op == "multiply":
            return scaled(a, b, sign) * scaled(b, a, sign)
        if node.op == "divide" and (id(b) not in proofs or ranges(b)[0] >= 0):
            return scaled(a, b, sign) * scaled(b, a, -sign)
        if node.op == "where" and not uses(a) & mask:
            return _either(a, holds(node.args[1], sign), holds(b, sign))
        shape = shape_of(node, ranges)
        if shape is None or not shape[1]:
            return 0.0
        # The move that lowers the term must not take the argument out of the function's domain.
        limited = node.op in ("log", "sqrt", "power") and ranges(a)[0] < 0
        return 0.0 if limited and sign * shape[1] > 0 else holds(a, sign * shape[1])

    for node in walk([term], lambda node: not node.uses >> index & 1):
        proofs[id(node)] = {1: prove(node, 1), -1: prove(node, -1)}
    return holds(term, 1)


def _either(condition: Term, a: Term, b: Term) -> Term:
    return a if not isinstance(a, Expr) and is_number(b, a) else make("where", condition, a, b)
