"""A point that meets a conic program's linear constraints, away from the poles of its functions."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ..program import Cone, Outcome, Program


def margin_program(program: Program, units: Array) -> Program:
    """A linear program with one more column, the margin, which is maximised up to 1.

    Each argument of a log or of a negative power is at least the margin times its unit.
    """
    height, width = program.matrix.shape
    poles = np.array([c.argument for c in program.cones if c.kind == "log" or c.power < 0], dtype=int)
    picked = sparse.eye_array(width, format="csr")[poles]
    blocks = [[program.matrix, sparse.csr_array((height, 1))], [picked, sparse.csr_array(-units[poles, None])]]
    return Program(
        -np.eye(1, width + 1, width)[0], 0.0, sparse.block_array(blocks, format="csr"),
        np.r_[program.row_lower, np.zeros(len(poles))], np.r_[program.row_upper, np.full(len(poles), np.inf)],
        np.r_[program.lower, 0.0], np.r_[program.upper, 1.0],
    )  # fmt: skip


def _value(cone: Cone, point: Array) -> float:
    at = point[cone.argument]
    if cone.kind == "norm":
        return float(np.hypot(at, point[cone.second]))
    if cone.kind == "power":
        return float(np.abs(at) ** cone.power)
    return float(np.exp(at) if cone.kind == "exp" else np.log(at))


def with_values(program: Program, margin: Outcome) -> Outcome:
    """The margin program's answer as a rough one to `program`, with each function evaluated."""
    point = margin.point[:-1].copy()
    with np.errstate(all="ignore"):
        for cone in program.cones:
            point[cone.value] = _value(cone, point)
    point[~np.isfinite(point)] = 0.0
    return Outcome("optimal", point=point, reduced_cost=0 * point, prices=np.zeros(len(program.row_lower)))
