"""Compiles a stage once into a matrix program whose numbers are expressions in the noise.

This file lays the stage out, and computes the numbers for given cases. `rewriting` reads each expression.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SocfwError
from ...expressions.analysis import combine
from ...expressions.graph import Function, Term, uses
from ...model.model import Model
from .branches import activity, reciprocal_powers
from .monotone import monotone_when, relaxed_states
from .quadratics import convex
from .rewriting import Form, Guard, Rewriter, not_convex


class Numbers(NamedTuple):
    """A stage program's data, one row for each case."""

    cost: Array
    offset: Array
    entries: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    squares: Array

    def of(self, cases: Array | slice) -> "Numbers":
        return Numbers._make([block[cases] for block in self])


class StageProgram:
    """Columns are the state, the next state, the controls, then auxiliaries.

    With `known_exogenous`, states that no decision moves count as numbers. With `linear`, squares
    become cones, and the objective stays linear. With `for_file`, norms become linear rows, as beside integers.
    """

    of_one_stage = True

    def __init__(
        self, model: Model, node: int, known_exogenous: bool = False, linear: bool = False, extra: Term = 0.0,
        *, for_file: bool = False,
    ) -> None:  # fmt: skip
        self.model, self.stage = model, model.stages[node]
        stage, states = self.stage, model.states
        stage.require_symbols()
        size = states.size
        steered = ~model.exogenous if known_exogenous else np.ones(size, dtype=bool)
        mask = stage.control_mask | sum(1 << int(i) for i in np.flatnonzero(steered))
        self.next, self.controls = slice(size, 2 * size), slice(2 * size, 2 * size + model.controls.size)
        quoted = [repr(label) for label in states.labels]
        self.labels = [*quoted, *(f"the next {label}" for label in quoted), *map(repr, model.controls.labels)]

        terms = [stage.cost, stage.total + extra, *stage.next, *stage.lower, *stage.upper, *(t for t, _ in stage.rows)]
        cost, total, *terms = reciprocal_powers(terms, mask)
        rewriter = Rewriter(model, stage, mask, activity([cost, total, *terms], mask))
        rewriter.norms_as_rows |= for_file
        self.cones, self.row_names = rewriter.cones, rewriter.row_names
        self._sources, self._guards = rewriter.sources, rewriter.guards
        edges = np.cumsum([0, size, model.controls.size, model.controls.size, len(stage.rows)])
        moves, lows, highs, rows = (terms[a:b] for a, b in zip(edges, edges[1:]))
        relaxed = model.derived(relaxed_states, mask)

        rewriter.method = "transition"
        for k, term in enumerate(moves):
            rewriter.source = f"the transition of {states.labels[k]!r}"
            form = rewriter.form(term)
            rewriter.constrain(combine(form, {size + k: -1.0}), 0 if rewriter.flat(form) else relaxed.get(k, 0))
        if relaxed:
            names = ", ".join(repr(states.labels[k]) for k in relaxed)
            reason = f"it is not linear, and the cost and the constraints are not monotone in {names}"
            rewriter.guard(Guard(monotone_when(stage, relaxed, mask, extra) - 1.0, rewriter.method, reason))
        rewriter.method = "bounds"
        for k, (low, high) in enumerate(zip(lows, highs)):
            rewriter.source = self.bound_name(2 * size + k, "lower")
            rewriter.limit(2 * size + k, low, 1)
            rewriter.source = self.bound_name(2 * size + k, "upper")
            rewriter.limit(2 * size + k, high, -1)
        rewriter.method = "constraints"
        self.own_rows: list[int] = []  # of the stage's constraints, after those that define their auxiliaries
        for k, (term, (_, equal)) in enumerate(zip(rows, stage.rows)):
            rewriter.source = stage.row_title(k)
            rewriter.constrain(rewriter.form(term), 0 if equal else 1)
            self.own_rows.append(len(rewriter.rows) - 1)
        rewriter.method, rewriter.source = "objective", "the domain of the objective"
        rewriter.form(cost)
        self._objective_method = "objective() or terminal" if uses(stage.terminal) or uses(extra) else "objective"
        rewriter.method = self._objective_method
        objective = rewriter.form(total)
        rewriter.prove_claims()
        products = {} if linear else {k: c for k, c in objective.items() if isinstance(k, tuple)}
        self._finish(rewriter, rewriter.checked({k: c for k, c in objective.items() if k not in products}, 1), products)

    def bound_name(self, column: int, side: str) -> str:
        """A column's "lower" or "upper" bound in the user's words, as `row_names` has the rows."""
        if column in self._sources:
            return self._sources[column]
        return f"the {side} bound of {self.labels[column]}"

    def _finish(self, rewriter: Rewriter, objective: Form, products: Form) -> None:
        self.width = len(rewriter.lower)
        entries = [(r, k, c) for r, (form, _) in enumerate(rewriter.rows) for k, c in form.items() if k != -1]
        self.entry_rows = np.array([e[0] for e in entries], dtype=np.int64)
        self.entry_columns = np.array([e[1] for e in entries], dtype=np.int64)
        self.pairs = np.array(list(products), dtype=np.int64).reshape(-1, 2)
        self.integer = np.zeros(self.width, dtype=bool)
        self.integer[self.next], self.integer[self.controls] = self.model.states.integer, self.model.controls.integer
        sides = [-form.get(-1, 0.0) for form, _ in rewriter.rows]
        self.height = len(sides)
        blocks = [
            [objective.get(k, 0.0) for k in range(self.width)],
            [objective.get(-1, 0.0)],
            [e[2] for e in entries],
            [side if equal else -np.inf for side, (_, equal) in zip(sides, rewriter.rows)],
            sides,
            rewriter.lower,
            rewriter.upper,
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

    def _check_squares(self, coefficients: Array, where: str = "") -> None:
        if not convex(self.pairs, coefficients):
            raise not_convex(
                self._objective_method,
                self.stage.node,
                f"its products of variables do not form a convex quadratic{where}",
            )

    def numbers(self, states: Array, noises: Array) -> Numbers:
        """The program's data for rows of states and noises. Raises `NotConvex` if a noise breaks a guard."""
        values = self._function(states, noises)
        coefficients = values[:, : self._blocks[Numbers._fields.index("entries")].stop]  # limits may be infinite
        undefined = np.isnan(values).any(axis=1) | np.isinf(coefficients).any(axis=1)
        if undefined.any():
            row = undefined.argmax()
            raise SocfwError(
                f"The model gives NaN or an infinite coefficient at {self.stage.where(states[row], noises[row])}."
            )
        *blocks, guards = (np.ascontiguousarray(values[:, block]) for block in self._blocks)
        if (guards < 0).any():
            row, k = np.argwhere(guards < 0)[0]
            guard, where = self._guards[k], self.stage.where(states[row], noises[row])
            raise not_convex(guard.method, self.stage.node, f"{guard.reason} at {where}")
        if self.varies["squares"]:
            for row in np.unique(blocks[-1], axis=0, return_index=True)[1]:
                self._check_squares(blocks[-1][row], f" at {self.stage.where(states[row], noises[row])}")
        return Numbers(*blocks)


def stage_program(model: Model, node: int, *, known_exogenous: bool = False, linear: bool = False) -> StageProgram:
    """The node's program, compiled once for all nodes with the same terms: a lattice has thousands, and few differ."""
    program: StageProgram = copy.copy(model.derived(StageProgram, int(model.same_trace[node]), known_exogenous, linear))
    program.stage = model.stages[node]  # so that messages name this node
    return program


def hessian(pairs: Array, coefficients: Array, width: int) -> Any:
    from scipy import sparse

    if not len(pairs):
        return None
    both = np.vstack([pairs, pairs[:, ::-1]])
    return sparse.csc_array((np.tile(coefficients, 2), (both[:, 0], both[:, 1])), shape=(width, width))
