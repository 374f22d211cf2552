"""Solves a tree's Pyomo model: as matrices where it is linear, else on a named nonlinear solver."""

import logging
import threading
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ...arrays import Array
from ...errors import SocfwError, UnsupportedError
from ...expressions.graph import Term
from ..conflicts import Member, describe, find_conflict
from ..engine import Engine
from ..integers.branching import Search, branch
from ..integers.mixed import solve_integers
from ..program import OUT_OF_TIME, Outcome, Program
from ..units import Balance
from .pyomo_form import build
from .tree import Tree

# Pyomo redirects the process's output and keeps global state, so one thread uses it at a time.
_PYOMO = threading.RLock()
# Solvers that prove a nonlinear optimum global, by the start of their names.
_GLOBAL = ("scip", "baron", "couenne", "gurobi", "maingo")
# The usual tolerance of a nonlinear solver, relative to the objective's unit.
_TOLERANCE = 1e-6
# An objective below this share of its unit is too near that tolerance, and is solved again in its own size.
_SMALL_OBJECTIVE = 1e-2
# A unit within this many doublings of 1 is left alone.
_ORDINARY = 7
# In presolving, SCIP solves independent parts on copies of itself, which take Ctrl-C and do not pass it on.
_SCIP_OPTIONS = {"constraints/components/maxprerounds": 0}
# How long past the time limit the check of an incumbent may run.
_FIXING_SECONDS = 10.0


def find_solver(name: str) -> Any:
    logger = logging.getLogger("pyomo")
    with _PYOMO:
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            # To Pyomo "scip" is the executable; pyscipopt is "scip_direct".
            for candidate in ("scip_direct", name) if name == "scip" else (name,):
                solver = pyo.SolverFactory(candidate)
                if solver.available(exception_flag=False):
                    return solver
        finally:
            logger.setLevel(level)
    raise SocfwError(
        f"Pyomo has no solver {name!r} installed. Install it, or leave `solver` out to use HiGHS. "
        'For solver="scip", run pip install ".[nonlinear]" in the folder of socfw.'
    )


def _run(name: str, block: Any, seconds: float, options: dict[str, Any]) -> Outcome:
    """Minimise on a named solver, and load its point into the block. `error` is infinite with no bound."""
    if seconds <= 0:
        return Outcome(OUT_OF_TIME)
    options = options | (_SCIP_OPTIONS if name.startswith("scip") else {})
    limit = {"timelimit": seconds} if seconds < np.inf else {}
    try:
        results = find_solver(name).solve(
            block, load_solutions=False, **limit, **({"options": options} if options else {})
        )
    except Exception as error:
        raise UnsupportedError(f"The Pyomo solver {name!r} could not take this problem: {error}") from error
    words = str(results.solver.termination_condition)
    if words == "userInterrupt" or (words == "resourceInterrupt" and name.startswith("scip")):
        raise KeyboardInterrupt  # SCIP takes Ctrl-C for itself while it runs, so Python has not seen it
    if words == "infeasibleOrUnbounded":
        objective = block.objective.expr
        if pyo.is_constant(objective):
            return Outcome("infeasible")
        block.objective.expr = 0.0
        feasible = _run(name, block, seconds, options)
        block.objective.expr = objective
        return Outcome("unbounded") if feasible.status == "optimal" else feasible
    stopped = words == "maxTimeLimit"
    if not pyo.check_optimal_termination(results) and not (stopped and len(results.solution)):
        return Outcome(OUT_OF_TIME if stopped else words)
    # A variable that appears nowhere is given no value, and any within its bounds will do.
    for variable in block.component_data_objects(pyo.Var):
        variable.set_value(float(np.clip(0.0, *_limits(variable))), skip_validation=True)
    results.solver.status = pyo.SolverStatus.ok
    block.solutions.load_from(results)
    value, bound = float(pyo.value(block.objective)), results.problem.lower_bound
    gap = abs(value - bound) if isinstance(bound, float | int) and not np.isnan(bound) else np.inf
    point = np.array([variable.value for variable in block.component_data_objects(pyo.Var)], dtype=float)
    return Outcome("optimal", value, point, error=gap, stopped=stopped)


def _limits(part: Any) -> tuple[float, float]:
    return -np.inf if part.lb is None else part.lb, np.inf if part.ub is None else part.ub


def _linear_on(name: str, program: Program, tolerance: float, seconds: float) -> Outcome:
    """An `IntegerSolver` on the Pyomo solver of this name."""
    assert program.integer is not None
    block, matrix = pyo.ConcreteModel(), program.matrix
    block.z, block.rows = pyo.Var(range(len(program.cost))), pyo.ConstraintList()
    for variable, low, high, whole in zip(block.z.values(), program.lower, program.upper, program.integer):
        variable.bounds, variable.domain = (float(low), float(high)), pyo.Integers if whole else pyo.Reals
    for start, stop, low, high in zip(matrix.indptr, matrix.indptr[1:], program.row_lower, program.row_upper):
        body = pyo.quicksum(float(matrix.data[k]) * block.z[int(matrix.indices[k])] for k in range(start, stop))
        if start < stop and (low > -np.inf or high < np.inf):
            block.rows.add((float(low), body, float(high)))
        elif not low <= 0 <= high:
            return Outcome("infeasible")
    block.objective = pyo.Objective(
        expr=pyo.quicksum(float(c) * z for c, z in zip(program.cost, block.z.values()) if c)
    )
    outcome = _run(name, block, seconds, {"numerics/feastol": tolerance} if name.startswith("scip") else {})
    # On a linear model any solver's "optimal" is global, whether or not it reports a bound.
    return outcome._replace(error=0.0) if outcome.error == np.inf and not outcome.stopped else outcome


class _Matrices:
    """A block's linear part as a `Program` to minimise. `curved` has the rest of each row, then of the objective."""

    def __init__(self, block: Any, sign: float) -> None:
        self.block, self.variables = block, list(block.component_data_objects(pyo.Var))
        places, rows = {id(variable): k for k, variable in enumerate(self.variables)}, list(block.rows.values())
        bodies = [*(row.body for row in rows), sign * block.objective.expr]
        parts = [generate_standard_repn(body, quadratic=False) for body in bodies]
        self.curved = [part.nonlinear_expr for part in parts]
        self.linear = all(part is None for part in self.curved)
        entries = np.array([c for part in parts for c in part.linear_coefs], dtype=float)
        columns = np.array([places[id(variable)] for part in parts for variable in part.linear_vars], dtype=int)
        starts = np.cumsum([0, *(len(part.linear_vars) for part in parts)])
        matrix = sparse.csr_array((entries, columns, starts), shape=(len(parts), len(places)))
        constants = np.array([part.constant for part in parts], dtype=float)
        row_lower, row_upper = np.array([_limits(row) for row in rows], dtype=float).T - constants[:-1]
        lower, upper = np.array([_limits(variable) for variable in self.variables], dtype=float).T
        labels = [self._label(variable) or k for k, variable in enumerate(self.variables)]
        numbers = {label: k for k, label in enumerate(labels)}
        self.program = Program(
            matrix[[-1]].toarray()[0], constants[-1], matrix[:-1], row_lower, row_upper, lower, upper,
            integer=np.array([variable.is_integer() for variable in self.variables]),
            quantities=np.array([numbers[label] for label in labels]),
        )  # fmt: skip

    def _label(self, variable: Any) -> str:
        if variable.parent_component() is self.block.control:
            return repr(variable.index()[1])
        return f"the next {variable.index()[1]!r}" if variable.parent_component() is self.block.next_state else ""

    def conflict(self, tree: Tree, deadline: float) -> str:
        """Constraints that cannot all hold, if the linear ones are enough to show it."""
        program, curved = self.program, np.array([part is not None for part in self.curved[:-1]])
        lower, upper = np.where(curved, -np.inf, program.row_lower), np.where(curved, np.inf, program.row_upper)
        program = replace(program, cost=0 * program.cost, row_lower=lower, row_upper=upper)
        if not self.linear and Engine(deadline).solve(program).status != "infeasible":
            return ""

        def name(member: Member) -> tuple[str, int] | None:
            if member.kind == "row":
                return self.block.row_names[member.index]
            variable = self.variables[member.index]
            label = self._label(variable)
            return (f"the {member.kind} bound of {label}", int(tree.nodes[variable.index()[0]])) if label else None

        return describe(map(name, find_conflict(program, deadline)))


class _Nonlinear:
    """A nonlinear block, in units near 1, on a named solver."""

    def __init__(self, matrices: _Matrices, sign: float, name: str, deadline: float) -> None:
        block, program = matrices.block, matrices.program
        self.program, self.name, self.deadline = program, name, deadline
        balance = Balance(program)
        columns = balance.guess(balance.without_rounding(program)).columns
        self.columns = np.exp2(np.where(np.abs(columns) > _ORDINARY, columns, 0.0))
        # A nonlinear part's size is its value where each variable is one unit.
        for variable, value in zip(matrices.variables, np.clip(np.exp2(columns), program.lower, program.upper)):
            variable.set_value(float(value), skip_validation=True)
        terms = abs(sparse.vstack([program.matrix, program.cost[None]], format="csr") * np.exp2(columns)).tocsr()
        sizes = [
            _unit([*terms.data[start:stop], _size(part)])
            for start, stop, part in zip(terms.indptr, terms.indptr[1:], matrices.curved)
        ]
        block.objective.expr, block.objective.sense = sign * block.objective.expr, pyo.minimize
        block.scaling_factor = pyo.Suffix()
        for part, unit in zip([*matrices.variables, *block.rows.values(), block.objective], [*self.columns, *sizes]):
            block.scaling_factor[part] = 1 / float(unit)
        pyo.TransformationFactory("core.scale_model").apply_to(block, rename=False)
        block.del_component("scaling_factor")
        self.block, self.variables, self.unit = block, matrices.variables, sizes[-1]

    def relax(self, lower: Array, upper: Array, deadline: float) -> Outcome:
        for variable, low, high in zip(self.variables, lower / self.columns, upper / self.columns):
            variable.bounds = float(low), float(high)
        outcome = _run(self.name, self.block, deadline - time.monotonic(), {})
        if outcome.status != "optimal":
            return outcome
        gap = outcome.error if outcome.error < np.inf or outcome.stopped else 0.0
        error = (gap + _TOLERANCE * (len(self.variables) ** 0.5 + abs(outcome.value))) * self.unit
        return outcome._replace(value=outcome.value * self.unit, point=outcome.point * self.columns, error=error)

    def fix(self, point: Array) -> Outcome:
        program = self.program
        assert program.integer is not None
        lower, upper = (np.where(program.integer, point, side) for side in (program.lower, program.upper))
        return self.relax(lower, upper, max(self.deadline, time.monotonic() + _FIXING_SECONDS))

    def solve(self) -> Outcome:
        outcome = self._once()
        finished = outcome.status == "optimal" and not outcome.stopped
        if finished and _TOLERANCE < abs(outcome.value / self.unit) < _SMALL_OBJECTIVE:
            self.block.objective.expr = self.block.objective.expr * (self.unit / abs(outcome.value))
            self.unit = abs(outcome.value)
            again = self._once()
            return again if again.status == "optimal" and not again.stopped else outcome
        return outcome

    def _once(self) -> Outcome:
        program, relax = self.program, partial(self.relax, deadline=self.deadline)
        if program.integer is None or not program.integer.any():
            return relax(program.lower, program.upper)
        leverage = program.integer * np.maximum(abs(program.matrix).max(axis=0).toarray().ravel(), 1.0)
        return branch(Search(relax, self.fix, leverage), program.lower, program.upper, Outcome("infeasible"))


def _size(expression: Any) -> float:
    try:
        return 0.0 if expression is None else abs(pyo.value(expression, exception=False) or 0.0)
    except (ArithmeticError, TypeError):
        return 0.0


def _unit(terms: list[float]) -> float:
    """The power of two near the lower median of the terms, or 1 if that is ordinary."""
    sizes = sorted(np.log2(term) for term in terms if 0 < term < np.inf) or [0.0]
    middle = np.rint(sizes[(len(sizes) - 1) // 2])
    return float(2.0**middle) if abs(middle) > _ORDINARY else 1.0


class PyomoTree:
    """Solves a tree on the Pyomo solver `name`, or on HiGHS if there is none.

    `not_convex` says why the tree is not a convex program, and is empty if it is one.
    """

    def __init__(self, tree: Tree, endings: dict[int, Term], name: str | None, not_convex: str) -> None:
        self.tree, self.endings, self.name = tree, endings, name
        model = tree.model
        self.convex = not (not_convex or model.has_integers)
        if name is not None:
            find_solver(name)
        if not self._matrices(model.states.initial, tree.noises).linear and name is None:
            raise self._needs_solver(not_convex)

    def _needs_solver(self, reason: str) -> UnsupportedError:
        return UnsupportedError(f"{reason} Here it needs a nonlinear Pyomo solver, by name: solver='scip', say.")

    def _matrices(self, state: Array, noises: Array) -> _Matrices:
        with _PYOMO:
            return _Matrices(build(self.tree, state, noises, self.endings), self.tree.model.sign)

    def solve(self, state: Array, noise: Array, deadline: float = np.inf, ahead: Array | None = None) -> Outcome:
        """From the one root at this state and noise. The point holds the root's controls."""
        model, name, matrices = self.tree.model, self.name, self._matrices(state, self.tree.observing(noise, ahead))
        if matrices.linear and name in (None, "highs"):
            outcome = Engine(deadline).solve(matrices.program, cold=True)
        elif name is None:
            raise self._needs_solver("The stage is not a convex program under this noise.")
        elif matrices.linear:
            with _PYOMO:
                outcome = solve_integers(matrices.program, deadline, partial(_linear_on, name))
        else:
            with _PYOMO:
                outcome = _Nonlinear(matrices, model.sign, name, deadline).solve()
            if not self.convex and not name.startswith(_GLOBAL):
                # A local optimum may be any distance from the best.
                outcome = outcome._replace(error=np.inf)
        if outcome.status == "infeasible":
            return outcome._replace(conflict=matrices.conflict(self.tree, deadline))
        return outcome._replace(point=outcome.point[: model.controls.size])
