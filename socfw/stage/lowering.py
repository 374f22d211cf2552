"""Compiles a stage once into a matrix program whose numbers are expressions in the noise.

The rules are those of disciplined convex programming. Whatever does not depend on a decision is a
number to the program, however nonlinear, so noise may enter any coefficient.
"""

from typing import Any, NamedTuple

import numpy as np

from ..errors import SocfwError, UnsupportedError
from ..model.analysis import combine, linear_step, shape_of
from ..model.expression import Array, Expr, Function, Term, is_number, make, uses, walk
from ..model.model import Model
from .program import Cone

# Coefficients by column, or by a pair of columns for a product; the key -1 holds the constant.
Form = dict[Any, Term]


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
        self._guards: list[tuple[Term, str]] = []
        self.cones: list[Cone] = []

        self._method = "transition"
        for k, term in enumerate(stage.next):
            self._constrain(combine(self._form(term), {size + k: -1.0}), 0)
        self._method = "bounds"
        for k, (low, high) in enumerate(zip(stage.lower, stage.upper)):
            self._limit(2 * size + k, low, "maximum", self._lower, 1)
            self._limit(2 * size + k, high, "minimum", self._upper, -1)
        self._method = "constraints"
        for term, equal in stage.rows:
            self._constrain(self._form(term), 0 if equal else 1)
        self._method = "objective"
        self._form(stage.cost)
        self._method = "objective() or terminal" if uses(stage.terminal) or uses(extra) else "objective"
        objective = self._form(stage.total + extra)
        products = {} if linear else {k: c for k, c in objective.items() if isinstance(k, tuple)}
        self._finish(self._checked({k: c for k, c in objective.items() if k not in products}, 1), products)

    def _refuse(self, reason: str, method: str | None = None) -> NotConvex:
        return NotConvex(
            f"{method or self._method}() at node {self.stage.node} is not convex in the state and the controls: "
            f"{reason}. socfw.Grid takes non-convex problems."
        )

    def _names(self, node: Expr) -> str:
        labels = [*self.model.states.labels, *self.model.noises.labels, *self.model.controls.labels]
        return ", ".join([repr(name) for i, name in enumerate(labels) if (node.uses & self._mask) >> i & 1][:6])

    def _column(self, curvature: int = 0) -> int:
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

    def _checked(self, form: Form, sign: int) -> Form:
        """A linear form for use where smaller is better (sign 1), or in an equality (sign 0)."""
        form = self._without_products(form)
        for column in form.keys() & self._curved.keys():
            margin = self._curved[column] * form[column]
            if sign == 0:
                raise self._refuse("an equality or a transition is not linear")
            if isinstance(margin, Expr):
                self._guards.append((margin, self._method))
            elif margin < 0:
                raise self._refuse("a minimum, maximum or curved function bends the wrong way")
        return form

    def _without_products(self, form: Form) -> Form:
        products = {k: c for k, c in form.items() if isinstance(k, tuple)}
        result = {k: c for k, c in form.items() if k not in products}
        if all(i == j for i, j in products):
            return result | {self._cone("power", 2.0, 1, i): c for (i, _), c in products.items()}
        if any(isinstance(c, Expr) for c in products.values()):
            raise self._refuse("a product of variables has a coefficient that varies")
        columns, matrix = _symmetric(np.array(list(products)), np.array(list(products.values())))
        scales, axes = np.linalg.eigh(matrix)
        for scale, axis in zip(scales, axes.T):
            if abs(scale) > 1e-12 * np.abs(scales).max():
                argument = self._argument(dict(zip(columns.tolist(), axis.tolist())), 0)
                result[self._cone("power", 2.0, 1, argument)] = float(scale)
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
            self._forms[node] = self._nonlinear(node, parts) if form is None else form
        return known(term)

    def _nonlinear(self, node: Expr, parts: list[Form]) -> Form:
        a, b = parts[0], parts[-1]
        flat = not any(isinstance(key, tuple) or key in self._curved for key in (*a, *b))
        if flat and (node.op == "multiply" or (node.op == "square" and len(a) <= 6)):
            return _product(a, b)
        if node.op in ("maximum", "minimum") or (node.op == "absolute" and flat):
            sign = -1 if node.op == "minimum" else 1
            column = self._column()
            for part in (a, combine({}, a, -1.0)) if node.op == "absolute" else parts:
                self._constrain(combine(part, {column: -1.0}), sign)
            self._curved[column] = sign
            return {column: 1.0}
        if node.op == "divide" and a.keys() <= {-1} and self.stage.ranges(node.args[1])[0] >= 0:
            return {self._cone("power", -1.0, 1, self._argument(b, -1)): a.get(-1, 0.0)}
        shape = shape_of(node, self.stage.ranges)
        if shape is None and node.op in ("multiply", "divide", "power"):
            raise self._refuse(f"it has a product, ratio or power of {self._names(node)}")
        if shape is None:
            raise UnsupportedError(
                f"{self._method}() could not be read as a program: it applies numpy.{node.op} to "
                f"{self._names(node)}. Write it with arithmetic and socfw.math, or use socfw.Grid."
            )
        argument = self._argument(a, 0 if flat else shape[0] * shape[1])
        if node.op == "square":
            return {(argument, argument): 1.0}
        power = node.args[1] if node.op == "power" else 0.5 if node.op == "sqrt" else 1.0
        if node.op == "absolute":
            self._curved[argument] = shape[1]
            return {argument: float(shape[1])}
        if node.op == "power" and power % 1:
            self._lower[argument] = 0.0
        return {self._cone(node.op if node.op in ("exp", "log") else "power", power, shape[0], argument): 1.0}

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
            [term for term, _ in self._guards],
        ]
        self.terms = dict(zip(Numbers._fields, blocks))
        self.varies = {name: any(map(uses, block)) for name, block in self.terms.items()}
        edges = np.cumsum([0, *map(len, blocks)])
        self._blocks = [slice(a, b) for a, b in zip(edges, edges[1:])]
        self._function = Function([term for block in blocks for term in block])
        if products and not self.varies["squares"]:
            self._check_squares(np.array(list(products.values())))

    def _check_squares(self, coefficients: Array, place: str = "") -> None:
        if (self.pairs[:, 0] == self.pairs[:, 1]).all():
            scales = coefficients
        else:
            scales = np.linalg.eigvalsh(_symmetric(self.pairs, coefficients)[1])
        if scales.min() < -1e-10 * np.abs(scales).max():
            raise self._refuse(f"its products of variables do not form a convex quadratic{place}")

    def numbers(self, states: Array, noises: Array) -> Numbers:
        values = self._function(states, noises)
        for row in np.flatnonzero(
            np.isnan(values).any(axis=1) | np.isinf(values[:, : self._blocks[2].stop]).any(axis=1)
        ):
            raise SocfwError(
                f"The model gives NaN or an infinite coefficient at {self.stage.where(states[row], noises[row])}."
            )
        *blocks, guards = (np.ascontiguousarray(values[:, block]) for block in self._blocks)
        for row, k in np.argwhere(guards < 0):
            reason = f"a curved term changes sign at {self.stage.where(states[row], noises[row])}"
            raise self._refuse(reason, self._guards[k][1])
        if self.varies["squares"]:
            for row in np.unique(blocks[-1], axis=0, return_index=True)[1]:
                self._check_squares(blocks[-1][row], f" at {self.stage.where(states[row], noises[row])}")
        return Numbers(*blocks)


def _product(a: Form, b: Form) -> Form:
    result: Form = {}
    for i, left in a.items():
        for j, right in b.items():
            key = max(i, j) if -1 in (i, j) else (min(i, j), max(i, j))
            result[key] = result.get(key, 0.0) + left * right
    return {key: c for key, c in result.items() if not is_number(c, 0)}


def _symmetric(pairs: Array, coefficients: Array) -> tuple[Array, Array]:
    """The columns in `pairs`, and the matrix M on them with z' M z = sum of coefficient * z_i * z_j."""
    columns, index = np.unique(pairs, return_inverse=True)
    matrix = np.zeros((len(columns), len(columns)))
    np.add.at(matrix, tuple(index.reshape(-1, 2).T), coefficients / 2)
    return columns, matrix + matrix.T


def hessian(pairs: Array, coefficients: Array, width: int) -> Any:
    from scipy import sparse

    if not len(pairs):
        return None
    both = np.vstack([pairs, pairs[:, ::-1]])
    return sparse.csc_array((np.tile(coefficients, 2), (both[:, 0], both[:, 1])), shape=(width, width))
