"""Feasibility cuts: planes that separate a state with no feasible decision from the states that have one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...programs.engine import Engine
from ...programs.program import Program


class Separation(NamedTuple):
    """`cut` is [intercept, slope], and every feasible state x has intercept + slope . x <= 0.

    `nearest` is the closest feasible state, or None if there is none.
    """

    cut: Array
    nearest: Array | None


class InfeasibleState(InfeasibleError):
    """No policy is feasible from `state` at `node`, under the noise in row `case` of the batch."""

    node: int
    case: int
    state: Array
    separation: Separation


class Unsolved(SocfwError):
    """A stage has no finite optimum at a state that no cut can exclude, as where it must take log(0).

    `program` is the case that failed, at `node`.
    """

    node: int
    program: Program
    where: str


class Unbounded(Unsolved):
    """A stage's cost has no lower limit given the cuts so far, or a solver says so at the edge of a domain."""


def constraints_only(program: Program, rows: Array) -> Program:
    """The program's `rows` with no objective. A cone that served only the objective leaves just its domain."""
    matrix, lower = program.matrix[rows], program.lower.copy()
    used = set(matrix.indices.tolist()) | {column for cone in program.cones for column in cone.arguments}
    for cone in program.cones:
        if cone.kind == "log" or (cone.kind == "power" and cone.power < 1):
            lower[cone.argument] = max(lower[cone.argument], 0.0)
    return Program(
        np.zeros(len(lower)), 0.0, matrix, program.row_lower[rows], program.row_upper[rows], lower, program.upper,
        cones=[cone for cone in program.cones if cone.value in used],
    )  # fmt: skip


def with_state_between(program: Program, low: Array, high: Array) -> Program:
    size = len(low)
    return replace(program, lower=np.r_[low, program.lower[size:]], upper=np.r_[high, program.upper[size:]])


def separate(program: Program, state: Array, sizes: Array) -> Separation | None:
    """The tangent, at `state`, of the distance to the states that `program` allows. None if the solver fails.

    The distance is convex and is zero on those states, so its tangent is a valid cut. It is the
    1-norm in units of `sizes`, which unlike a sum of the rows' violations does not mix their units.
    """
    size, width = len(state), len(program.cost)
    unit, scale = sparse.eye_array(size), sparse.diags_array(sizes)
    # New columns: the given state, whose reduced cost is the slope, then the moves up and down from it.
    moves = [sparse.eye_array(size, width), sparse.hstack([-unit, -scale, scale])]
    distance = replace(
        program,
        cost=np.r_[np.zeros(width + size), np.ones(2 * size)],
        matrix=sparse.block_array([[program.matrix, None], moves], format="csr"),
        row_lower=np.r_[program.row_lower, np.zeros(size)],
        row_upper=np.r_[program.row_upper, np.zeros(size)],
        lower=np.r_[program.lower, state, np.zeros(2 * size)],
        upper=np.r_[program.upper, state, np.full(2 * size, np.inf)],
    )
    outcome = Engine().solve(distance, cold=True)
    if outcome.status == "infeasible":
        return Separation(np.eye(1, size + 1)[0], None)
    if outcome.status != "optimal":
        return None
    nearest, slope = outcome.point[:size], outcome.reduced_cost[width : width + size]
    slope = slope / (np.abs(slope).max() or 1.0)
    # Through the nearest state rather than from the distance, which may be far larger than the intercept.
    return Separation(np.r_[-slope @ nearest, slope], nearest)
