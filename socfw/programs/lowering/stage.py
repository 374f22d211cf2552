"""Compiles a stage once into a matrix program whose numbers are expressions in the noise.

The rules are those of disciplined convex programming. Whatever does not depend on a decision is a
number to the program, however nonlinear, so noise may enter any coefficient. What a proof needs of the
noise is kept as a guard, and checked when the numbers are computed.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SocfwError, UnsupportedError
from ...expressions.analysis import combine, linear_step, shape_of
from ...expressions.graph import Expr, Function, Term, is_number, make, uses, walk
from ...model.model import Model
from ..program import Cone
from .branches import activity, reciprocal_powers
from .monotone import monotone_when, relaxed_states
from .quadratics import convex, product, squares
from .signs import least

# Coefficients by column, or by a pair of columns for a product; the key -1 holds the constant.
Form = dict[Any, Term]

# The square of a longer sum gets a column for the sum, as its products would fill the Hessian.
_LONGEST_EXPANDED = 6
# Larger than any of the functions at 1, which is their argument in an unused branch.
_IDLE = 4.0


class Numbers(NamedTuple):
    """A stage program's data, one row for each point (state, noise)."""

    cost: Array
    offset: Array
    entries: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    squares: Array


class _Guard(NamedTuple):
    """A term in the noise that must be at least zero, and what is wrong if it is not."""

    term: Term
    method: str
    reason: str


class NotConvex(UnsupportedError):
    """The stage is readable, but is not a convex program."""


class StageProgram:
    """Columns are the state, the next state, the controls, then auxiliaries.

    With `known_exogenous`, states that no decision moves count as numbers. With `linear`, squares
    become cones, and the objective stays linear.
    """

    def __init__(
        self, model: Model, node: int, known_exogenous: bool = False, linear: bool = False, extra: Term = 0.0
    ) -> None:
        self.model, self.stage = model, model.stages[node]
        stage, states = self.stage, model.states
        stage.require_symbols()
        size = states.size
        steered = ~model.exogenous if known_exogenous else np.ones(size, dtype=bool)
        self._mask = stage.control_mask | sum(1 << int(i) for i in np.flatnonzero(steered))
        self.next, self.controls = slice(size, 2 * size), slice(2 * size, 2 * size + model.controls.size)
        self._lower: list[Term] = [*states.lower, *states.lower, *[-np.inf] * model.controls.size]
        self._upper: list[Term] = [*states.upper, *states.upper, *[np.inf] * model.controls.size]
        self._forms: dict[Expr, Form] = {}
        self._curved: dict[int, int] = {}  # auxiliaries that only bound their function: 1 from above
        self._rows: list[tuple[Form, bool]] = []
        self._guards: list[_Guard] = []
        self._claims: list[tuple[Form, Term, _Guard]] = []  # arguments taken to be at least zero, and when
        self._domains: list[Form] = []  # arguments that must be at least zero for the model to be defined
        self._spans: dict[int, tuple[float, float]] = {}  # the range of the function that an auxiliary stands for
        self._repeats: dict[Any, Form] = {}
        self.cones: list[Cone] = []
        self.row_names: list[str] = []
        self._sources: dict[int, str] = {}  # what each auxiliary column was made for

        terms = [stage.cost, stage.total + extra, *stage.next, *stage.lower, *stage.upper, *(t for t, _ in stage.rows)]
        cost, total, *terms = reciprocal_powers(terms, self._mask)
        self._active = activity([cost, total, *terms], self._mask)
        edges = np.cumsum([0, size, model.controls.size, model.controls.size, len(stage.rows)])
        moves, lows, highs, rows = (terms[a:b] for a, b in zip(edges, edges[1:]))
        relaxed = model.derived(relaxed_states, self._mask)

        self._method = "transition"
        for k, term in enumerate(moves):
            self._source = f"the transition of {states.labels[k]!r}"
            form = self._form(term)
            self._constrain(combine(form, {size + k: -1.0}), 0 if self._flat(form) else relaxed.get(k, 0))
        if relaxed:
            names = ", ".join(repr(states.labels[k]) for k in relaxed)
            reason = f"it is not linear, and the cost and the constraints are not monotone in {names}"
            self._guard(_Guard(monotone_when(stage, relaxed, self._mask, extra) - 1.0, self._method, reason))
        self._method = "bounds"
        for k, (low, high) in enumerate(zip(lows, highs)):
            self._source = self.bound_name(2 * size + k, "lower")
            self._limit(2 * size + k, low, "maximum", self._lower, 1)
            self._source = self.bound_name(2 * size + k, "upper")
            self._limit(2 * size + k, high, "minimum", self._upper, -1)
        self._method = "constraints"
        for k, (term, (_, equal)) in enumerate(zip(rows, stage.rows)):
            self._source = f"constraint {k}"
            self._constrain(self._form(term), 0 if equal else 1)
        self._method, self._source = "objective", "the domain of the objective"
        self._form(cost)
        self._method = "objective() or terminal" if uses(stage.terminal) or uses(extra) else "objective"
        objective = self._form(total)
        self._prove_claims()
        products = {} if linear else {k: c for k, c in objective.items() if isinstance(k, tuple)}
        self._finish(self._checked({k: c for k, c in objective.items() if k not in products}, 1), products)

    def bound_name(self, column: int, side: str) -> str:
        """A column's "lower" or "upper" bound in the user's words, as `row_names` has the rows."""
        if column in self._sources:
            return self._sources[column]
        states = [repr(label) for label in self.model.states.labels]
        labels = [*states, *(f"the next {label}" for label in states), *map(repr, self.model.controls.labels)]
        return f"the {side} bound of {labels[column]}"

    def _refuse(self, reason: str, method: str | None = None) -> NotConvex:
        return NotConvex(
            f"{method or self._method}() at node {self.stage.node} is not convex in the state and the controls: "
            f"{reason}. socfw.Grid takes non-convex problems."
        )

    def _guard(self, guard: _Guard) -> None:
        if isinstance(guard.term, Expr):
            self._guards.append(guard)
        elif not guard.term >= 0:
            raise self._refuse(guard.reason, guard.method)

    def _flat(self, form: Form) -> bool:
        return not any(isinstance(key, tuple) or key in self._curved for key in form)

    def _names(self, node: Expr) -> str:
        labels = [*self.model.states.labels, *self.model.noises.labels, *self.model.controls.labels]
        return ", ".join([repr(name) for i, name in enumerate(labels) if (node.uses & self._mask) >> i & 1][:6])

    def _column(self, curvature: int = 0) -> int:
        self._sources[len(self._lower)] = self._source
        self._lower.append(-np.inf)
        self._upper.append(np.inf)
        if curvature:
            self._curved[len(self._lower) - 1] = curvature
        return len(self._lower) - 1

    def _limit(self, column: int, term: Term, join: str, limits: list[Term], sign: int) -> None:
        if not uses(term) & self._mask:
            limits[column] = make(join, limits[column], term)
        elif term.op == join:
            for part in term.args:
                self._limit(column, part, join, limits, sign)
        else:
            self._constrain(combine(self._form(term), {column: -1.0}), sign)

    def _constrain(self, form: Form, sign: int) -> None:
        """sign * form <= 0, or form == 0 if the sign is 0."""
        self._rows.append((self._checked(combine({}, form, sign or 1.0), abs(sign)), sign == 0))
        self.row_names.append(self._source)

    def _checked(self, form: Form, sign: int) -> Form:
        """A linear form for use where smaller is better (sign 1), or in an equality (sign 0)."""
        form = self._without_products(form)
        for column in form.keys() & self._curved.keys():
            margin = self._curved[column] * form[column]
            if sign == 0:
                raise self._refuse("an equality or a transition is not linear")
            fixed = "a minimum, maximum or curved function bends the wrong way"
            self._guard(_Guard(margin, self._method, "a curved term changes sign" if uses(margin) else fixed))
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
        self._constrain(combine(form, {column: -1.0}), sign)
        return column

    def _cone(self, kind: str, power: float, curvature: int, argument: int) -> int:
        self.cones.append(Cone(kind, power, self._column(curvature), argument))
        return self.cones[-1].value

    def _form(self, term: Term) -> Form:
        def known(part: Term) -> Form:
            return self._forms[part] if uses(part) & self._mask else {-1: part}

        size = self.model.states.size
        for node in walk([term], lambda node: not node.uses & self._mask or node in self._forms):
            if node.op == "variable":
                column = node.value if node.value < size else node.value - self.stage.first_control + 2 * size
                self._forms[node] = {column: 1.0}
                continue
            parts = [known(arg) for arg in node.args]
            form = linear_step(node, parts, self._mask)
            self._forms[node] = self._curve(node, parts) if form is None else form
        return known(term)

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
        flat = self._flat(a) and self._flat(b)
        if flat and (node.op == "multiply" or (node.op == "square" and len(a) <= _LONGEST_EXPANDED)):
            return product(a, b)
        if node.op in ("maximum", "minimum") or (node.op == "absolute" and flat):
            sign = -1 if node.op == "minimum" else 1
            column = self._column()
            for part in (a, combine({}, a, -1.0)) if node.op == "absolute" else parts:
                self._constrain(combine(self._gated(part, active, 0.0), {column: -1.0}), sign)
            self._curved[column] = sign
            return {column: 1.0}
        if node.op == "divide" and a.keys() <= {-1}:
            self._claim(node.args[1], b, active, "divides by")
            return {self._function_of(b, "power", -1.0, (1, -1), active): a.get(-1, 0.0)}
        shape = shape_of(node, self.stage.ranges)
        power = node.args[1] if node.op == "power" else {"sqrt": 0.5, "square": 2.0}.get(node.op, 1.0)
        if (shape is None and node.op == "power" and not uses(power)) or (shape and not shape[1] and not flat):
            self._claim(node.args[0], a, active, "takes a power or the size of")
            shape = 1, (1 if power > 0 else -1)
        if shape is None and node.op in ("multiply", "divide", "power"):
            raise self._refuse(f"it has a product, ratio or power of {self._names(node)}")
        if shape is None:
            raise UnsupportedError(
                f"{self._method}() could not be read as a program: it applies numpy.{node.op} to "
                f"{self._names(node)}. Write it with arithmetic and socfw.math, or use socfw.Grid."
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
        argument = self._argument(self._gated(form, active, 1.0), 0 if self._flat(form) else curvature * trend)
        if power % 1:
            self._lower[argument] = 0.0
        value = self._cone(kind, power, curvature, argument)
        # Unused, the value costs nothing, and an interior-point method would let it drift without end.
        limits = self._upper if curvature > 0 else self._lower
        limits[value] = make("where", active, curvature * np.inf, curvature * _IDLE)
        return value

    def _claim(self, argument: Term, form: Form, active: Term, verb: str) -> None:
        """Take the argument to be at least zero, on condition that `_prove_claims` can show it."""
        if self.stage.ranges(argument)[0] < 0:
            reason = (
                f"it {verb} an expression in {self._names(argument)} that is not known to be at least zero "
                "(a constraint that it is would do)"
            )
            self._claims.append((form, active, _Guard(0.0, self._method, reason)))

    def _prove_claims(self) -> None:
        if not self._claims:
            return
        spans = dict(enumerate(zip(self._lower, self._upper))) | self._spans
        spans |= {column: (-np.inf, np.inf) for column in self._sources.keys() - self._spans.keys()}
        known = list(self._domains)
        for form, equal in self._rows:
            # Rows that define an auxiliary say nothing of the model.
            if all(key in self._spans or key not in self._sources for key in form):
                known += [combine({}, form, -1.0), *[form] * equal]
        for form, active, guard in self._claims:
            self._guard(guard._replace(term=make("where", active, least(form, known, spans), 0.0)))

    def _finish(self, objective: Form, products: Form) -> None:
        self.width = len(self._lower)
        entries = [(r, k, c) for r, (form, _) in enumerate(self._rows) for k, c in form.items() if k != -1]
        self.entry_rows = np.array([e[0] for e in entries], dtype=np.int64)
        self.entry_columns = np.array([e[1] for e in entries], dtype=np.int64)
        self.pairs = np.array(list(products), dtype=np.int64).reshape(-1, 2)
        self.integer = np.zeros(self.width, dtype=bool)
        self.integer[self.next], self.integer[self.controls] = self.model.states.integer, self.model.controls.integer
        sides = [-form.get(-1, 0.0) for form, _ in self._rows]
        self.height = len(sides)
        blocks = [
            [objective.get(k, 0.0) for k in range(self.width)],
            [objective.get(-1, 0.0)],
            [e[2] for e in entries],
            [side if equal else -np.inf for side, (_, equal) in zip(sides, self._rows)],
            sides,
            self._lower,
            self._upper,
            list(products.values()),
            [guard.term for guard in self._guards],
        ]
        self.terms = dict(zip(Numbers._fields, blocks))
        self.varies = {name: any(map(uses, block)) for name, block in self.terms.items()}
        edges = np.cumsum([0, *map(len, blocks)])
        self._blocks = [slice(a, b) for a, b in zip(edges, edges[1:])]
        self._function = Function([term for block in blocks for term in block])
        if products and not self.varies["squares"]:
            self._check_squares(np.array(list(products.values())))

    def _check_squares(self, coefficients: Array, place: str = "") -> None:
        if not convex(self.pairs, coefficients):
            raise self._refuse(f"its products of variables do not form a convex quadratic{place}")

    def numbers(self, states: Array, noises: Array) -> Numbers:
        values = self._function(states, noises)
        undefined = np.isnan(values).any(axis=1) | np.isinf(values[:, : self._blocks[2].stop]).any(axis=1)
        if undefined.any():
            row = undefined.argmax()
            raise SocfwError(
                f"The model gives NaN or an infinite coefficient at {self.stage.where(states[row], noises[row])}."
            )
        *blocks, guards = (np.ascontiguousarray(values[:, block]) for block in self._blocks)
        if (guards < 0).any():
            row, k = np.argwhere(guards < 0)[0]
            guard = self._guards[k]
            raise self._refuse(f"{guard.reason} at {self.stage.where(states[row], noises[row])}", guard.method)
        if self.varies["squares"]:
            for row in np.unique(blocks[-1], axis=0, return_index=True)[1]:
                self._check_squares(blocks[-1][row], f" at {self.stage.where(states[row], noises[row])}")
        return Numbers(*blocks)


def _identity(form: Form) -> frozenset[Any]:
    return frozenset((key, (id(c),) if isinstance(c, Expr) else c) for key, c in form.items())


def hessian(pairs: Array, coefficients: Array, width: int) -> Any:
    from scipy import sparse

    if not len(pairs):
        return None
    both = np.vstack([pairs, pairs[:, ::-1]])
    return sparse.csc_array((np.tile(coefficients, 2), (both[:, 0], both[:, 1])), shape=(width, width))
