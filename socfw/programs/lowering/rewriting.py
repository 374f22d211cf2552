"""Rewrites expressions as linear forms, by the rules of disciplined convex programming.

Each curved function gets an auxiliary column that bounds it, by rows or by a cone. Whatever does not
depend on a decision is a number to the program, however nonlinear, so noise may enter any coefficient.
What a proof needs of the noise is kept as a guard, to be checked when the numbers are computed.
"""

from typing import Any, NamedTuple

import numpy as np

from ...errors import UnsupportedError
from ...expressions.analysis import combine, linear_step, shape_of
from ...expressions.graph import Expr, Term, is_number, make, uses, walk
from ...model.model import Model
from ...model.reading import Stage
from ..program import Cone
from .norms import TURNS, entries_of_norm
from .quadratics import product, squares
from .signs import least

# Coefficients by column, or by a pair of columns for a product; the key -1 holds the constant.
Form = dict[Any, Term]

# The square of a longer sum gets a column for the sum, as its products would fill the Hessian.
_LONGEST_EXPANDED = 6
# Larger than any of the functions at 1, which is their argument in an unused branch.
_IDLE = 4.0


class Guard(NamedTuple):
    """A term in the noise that must be at least zero, and what is wrong if it is not."""

    term: Term
    method: str
    reason: str


class NotConvex(UnsupportedError):
    """The stage is readable, but is not a convex program."""


def not_convex(method: str, node: int, reason: str) -> NotConvex:
    return NotConvex(
        f"{method}() at node {node} is not convex in the state and the controls: "
        f"{reason}. Make it convex, or use socfw.Grid if it has at most 4 continuous states and 3 continuous controls."
    )


class Rewriter:
    """Gathers one stage's columns, rows, cones and guards as its expressions are read.

    `mask` has the variables of the program, and `active` is their nodes' `branches.activity`. For messages,
    the caller sets `method` to the user's method that is being read, and `source` to the part of it.
    """

    def __init__(self, model: Model, stage: Stage, mask: int, active: dict[Expr, Term]) -> None:
        self.model, self.stage, self._mask, self._active, states = model, stage, mask, active, model.states
        self.method = self.source = ""
        self.norms_as_rows = model.has_integers
        self.lower: list[Term] = [*states.lower, *states.lower, *[-np.inf] * model.controls.size]
        self.upper: list[Term] = [*states.upper, *states.upper, *[np.inf] * model.controls.size]
        self._forms: dict[Expr, Form] = {}
        self._curved: dict[int, int] = {}  # auxiliaries that only bound their function: 1 from above
        self.rows: list[tuple[Form, bool]] = []  # form <= 0, or form == 0 if the flag is set
        self.guards: list[Guard] = []
        self._claims: list[tuple[Form, Term, Guard]] = []  # arguments taken to be at least zero, and when
        self._domains: list[Form] = []  # arguments that must be at least zero for the model to be defined
        self._spans: dict[int, tuple[float, float]] = {}  # the range of the function that an auxiliary stands for
        self._repeats: dict[Any, Form] = {}
        self.cones: list[Cone] = []
        self.row_names: list[str] = []
        self.sources: dict[int, str] = {}  # what each auxiliary column was made for

    def _refuse(self, reason: str, method: str | None = None) -> NotConvex:
        return not_convex(method or self.method, self.stage.node, reason)

    def guard(self, guard: Guard) -> None:
        """Check it now, or keep it if it depends on the noise."""
        if isinstance(guard.term, Expr):
            self.guards.append(guard)
        elif not guard.term >= 0:
            raise self._refuse(guard.reason, guard.method)

    def flat(self, form: Form) -> bool:
        """Whether the form is affine in the model's own variables."""
        return not any(isinstance(key, tuple) or key in self._curved for key in form)

    def _names(self, node: Expr) -> str:
        labels = [*self.model.states.labels, *self.model.noises.labels, *self.model.controls.labels]
        return ", ".join([repr(name) for i, name in enumerate(labels) if (node.uses & self._mask) >> i & 1][:6])

    def _column(self, curvature: int = 0) -> int:
        self.sources[len(self.lower)] = self.source
        self.lower.append(-np.inf)
        self.upper.append(np.inf)
        if curvature:
            self._curved[len(self.lower) - 1] = curvature
        return len(self.lower) - 1

    def limit(self, column: int, term: Term, sign: int) -> None:
        """Bound a column from below (sign 1) or above (-1): by a row if the term depends on a decision."""
        join, limits = ("maximum", self.lower) if sign > 0 else ("minimum", self.upper)
        if not uses(term) & self._mask:
            limits[column] = make(join, limits[column], term)
        elif term.op == join:
            for part in term.args:
                self.limit(column, part, sign)
        else:
            self.constrain(combine(self.form(term), {column: -1.0}), sign)

    def constrain(self, form: Form, sign: int) -> None:
        """sign * form <= 0, or form == 0 if the sign is 0."""
        self.rows.append((self.checked(combine({}, form, sign or 1.0), abs(sign)), sign == 0))
        self.row_names.append(self.source)

    def checked(self, form: Form, sign: int) -> Form:
        """A linear form for use where smaller is better (sign 1), or in an equality (sign 0)."""
        form = self._without_products(form)
        for column in form.keys() & self._curved.keys():
            margin = self._curved[column] * form[column]
            if sign == 0:
                raise self._refuse("an equality or a transition is not linear")
            fixed = "a minimum, maximum or curved function bends the wrong way"
            self.guard(Guard(margin, self.method, "a curved term changes sign" if uses(margin) else fixed))
        return form

    def _without_products(self, form: Form) -> Form:
        products = {k: c for k, c in form.items() if isinstance(k, tuple)}
        result = {k: c for k, c in form.items() if k not in products}
        if all(i == j for i, j in products):
            return result | {self._cone("power", 2.0, 1, i): c for (i, _), c in products.items()}
        if any(isinstance(c, Expr) for c in products.values()):
            raise self._refuse("a product of variables has a coefficient that varies")
        parts = squares(np.array(list(products)), np.array(list(products.values())))
        if parts is None:
            raise self._refuse("its products of variables do not form a convex quadratic")
        for weight, form in parts:
            result[self._cone("power", 2.0, 1, self._argument(form, 0))] = weight
        return result

    def _argument(self, form: Form, sign: int) -> int:
        """A column at least (sign 1), at most (-1) or exactly the form."""
        column = self._column()
        self.constrain(combine(form, {column: -1.0}), sign)
        return column

    def _cone(self, kind: str, power: float, curvature: int, argument: int) -> int:
        self.cones.append(Cone(kind, power, self._column(curvature), argument))
        return self.cones[-1].value

    def form(self, term: Term) -> Form:
        """The term as a form, adding whatever auxiliaries it needs."""

        def known(part: Term) -> Form:
            return self._forms[part] if uses(part) & self._mask else {-1: part}

        size = self.model.states.size
        for node in walk([term], lambda node: not node.uses & self._mask or node in self._forms or self._norm(node)):
            if node.op == "variable":
                column = node.value if node.value < size else node.value - self.stage.first_control + 2 * size
                self._forms[node] = {column: 1.0}
                continue
            parts = [known(arg) for arg in node.args]
            form = linear_step(node, parts, self._mask)
            self._forms[node] = self._curve(node, parts) if form is None else form
        return known(term)

    def _norm(self, node: Expr) -> bool:
        """Read the node whole, if it is the length of an affine vector. The rules alone would see a root of squares."""
        parts = [self.form(entry) for entry in entries_of_norm(node, self._mask) or []]
        if not parts or not all(map(self.flat, parts)):
            return False
        parts = [self._gated(part, self._active[node], 0.0) for part in parts]
        length = self._norm_by_rows(parts) if self.norms_as_rows or len(parts) == 1 else self._norm_by_cones(parts)
        self._curved[length], self._forms[node] = 1, {length: 1.0}
        return True

    def _norm_by_cones(self, parts: list[Form]) -> int:
        while len(parts) > 1:
            first, second, length = self._argument(parts[0], 0), self._argument(parts[1], 0), self._column()
            self.cones.append(Cone("norm", 1.0, length, first, second=second))
            parts = [*parts[2:], {length: 1.0}]
        return length

    def _norm_by_rows(self, parts: list[Form]) -> int:
        sizes = [self._at_least_size(part) for part in parts]
        while len(sizes) > 1:
            along, across, *sizes = sizes
            for cos, sin in TURNS:
                turned = self._argument({along: cos, across: sin}, 0)
                along, across = turned, self._at_least_size({along: -sin, across: cos})
            sizes.append(along)
        return self._argument({sizes[0]: 1.0}, 1)

    def _at_least_size(self, form: Form) -> int:
        column = self._argument(form, 1)
        self.constrain(combine({column: -1.0}, form, -1.0), 1)
        return column

    def _curve(self, node: Expr, parts: list[Form]) -> Form:
        """The form of a nonlinear node. Equal functions of equal arguments share their columns."""
        active = self._active[node]
        key = (node.op, id(active) if uses(active) else None, *(_identity(part) for part in parts))
        if key not in self._repeats:
            form = self._repeats[key] = self._nonlinear(node, parts, active)
            if len(form) == 1 and is_number(form.get(column := next(iter(form))), 1) and column in self._curved:
                self._spans[column] = self.stage.ranges(node)
        return self._repeats[key]

    def _nonlinear(self, node: Expr, parts: list[Form], active: Term) -> Form:
        """Where the node is in an unused branch, and so not `active`, its arguments are harmless constants."""
        a, b = parts[0], parts[-1]
        flat = self.flat(a) and self.flat(b)
        if flat and (node.op == "multiply" or (node.op == "square" and len(a) <= _LONGEST_EXPANDED)):
            return product(a, b)
        if node.op in ("maximum", "minimum") or (node.op == "absolute" and flat):
            sign = -1 if node.op == "minimum" else 1
            column = self._column()
            for part in (a, combine({}, a, -1.0)) if node.op == "absolute" else parts:
                self.constrain(combine(self._gated(part, active, 0.0), {column: -1.0}), sign)
            self._curved[column] = sign
            return {column: 1.0}
        if node.op == "divide" and a.keys() <= {-1}:
            self._claim(node.args[1], b, active, "divides by")
            return {self._function_of(b, "power", -1.0, (1, -1), active): a.get(-1, 0.0)}
        shape = shape_of(node, self.stage.feasible_ranges)
        power = node.args[1] if node.op == "power" else {"sqrt": 0.5, "square": 2.0}.get(node.op, 1.0)
        if (shape is None and node.op == "power" and not uses(power)) or (shape and not shape[1] and not flat):
            self._claim(node.args[0], a, active, "takes a power or the size of")
            shape = 1, (1 if power > 0 else -1)
        if shape is None and node.op in ("multiply", "divide", "power"):
            raise self._refuse(f"it has a product, ratio or power of {self._names(node)}")
        if shape is None:
            raise UnsupportedError(
                f"{self.method}() could not be read as a program: it applies numpy.{node.op} to "
                f"{self._names(node)}. Write it with arithmetic and socfw.math, or use socfw.Grid if it has few "
                "states and controls."
            )
        if node.op in ("square", "absolute"):
            argument = self._argument(self._gated(a, active, 0.0), 0 if flat else shape[1])
            if node.op == "square":
                return {(argument, argument): 1.0}
            self._curved[argument] = shape[1]
            return {argument: float(shape[1])}
        if (node.op == "log" or power % 1) and not uses(active):
            self._domains.append(a)
        return {self._function_of(a, node.op if node.op in ("exp", "log") else "power", power, shape, active): 1.0}

    def _gated(self, form: Form, active: Term, otherwise: float) -> Form:
        if not uses(active):
            return form
        form = {-1: 0.0} | self._without_products(form)
        return {key: make("where", active, c, otherwise if key == -1 else 0.0) for key, c in form.items()}

    def _function_of(self, form: Form, kind: str, power: float, shape: tuple[int, int], active: Term) -> int:
        """The column that bounds a function of the form. `shape` is its curvature and trend."""
        curvature, trend = shape
        argument = self._argument(self._gated(form, active, 1.0), 0 if self.flat(form) else curvature * trend)
        if power % 1:
            self.lower[argument] = 0.0
        value = self._cone(kind, power, curvature, argument)
        # Unused, the value costs nothing, and an interior-point method would let it drift without end.
        limits = self.upper if curvature > 0 else self.lower
        limits[value] = make("where", active, curvature * np.inf, curvature * _IDLE)
        return value

    def _claim(self, argument: Term, form: Form, active: Term, verb: str) -> None:
        """Take the argument to be at least zero, on condition that `_prove_claims` can show it."""
        if self.stage.feasible_ranges(argument)[0] < 0:
            reason = (
                f"it {verb} an expression in {self._names(argument)} that is not known to be at least zero "
                "(a constraint that it is would do)"
            )
            self._claims.append((form, active, Guard(0.0, self.method, reason)))

    def prove_claims(self) -> None:
        """Once all constraints are read, guard each sign that was taken for granted."""
        if not self._claims:
            return
        spans = dict(enumerate(zip(self.lower, self.upper))) | self._spans
        spans |= {column: (-np.inf, np.inf) for column in self.sources.keys() - self._spans.keys()}
        known = list(self._domains)
        for form, equal in self.rows:
            # Rows that define an auxiliary say nothing of the model.
            if all(key in self._spans or key not in self.sources for key in form):
                known.append(combine({}, form, -1.0))
                if equal:
                    known.append(form)
        for form, active, guard in self._claims:
            self.guard(guard._replace(term=make("where", active, least(form, known, spans), 0.0)))


def _identity(form: Form) -> frozenset[Any]:
    return frozenset((key, (id(c),) if isinstance(c, Expr) else c) for key, c in form.items())
