"""Finds a few rows and bounds of an infeasible program that cannot all hold."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from .engine import Engine
from .program import Program
from .scaling import Scaling

# The most solves spent on making a conflict irreducible. It is a conflict wherever the work stops.
_MOST_SOLVES = 150
# A dual below this share of the largest is rounding.
_UNUSED = 1e-9
_MOST_NAMES, _MOST_NODES = 10, 6


class Member(NamedTuple):
    """`kind` is "row", or "lower" or "upper" for a column's bound; `index` is the row or the column."""

    kind: str
    index: int  # type: ignore[assignment]


def _only(program: Program, members: Array) -> Program:
    """The program with only these limits, which are numbered as rows, lower bounds, then upper bounds."""
    height, width = program.matrix.shape
    kept = np.zeros(height + 2 * width, dtype=bool)
    kept[members] = True
    rows, lower, upper = np.split(kept, [height, height + width])
    return replace(
        program,
        row_lower=np.where(rows, program.row_lower, -np.inf),
        row_upper=np.where(rows, program.row_upper, np.inf),
        lower=np.where(lower, program.lower, -np.inf),
        upper=np.where(upper, program.upper, np.inf),
    )


def _suspects(program: Program, engine: Engine) -> Array:
    """The limits that bind when rows may be missed at a price, which make up a Farkas certificate."""
    height, width = program.matrix.shape
    if len(crossed := np.flatnonzero(program.lower > program.upper)):
        return height + crossed[0] + np.array([0, width])
    scaled = Scaling(program, engine.balance(program).guess(program)).apply(program)
    misses = sparse.eye_array(height)
    elastic = Program(
        np.r_[np.zeros(width), np.ones(2 * height)], 0.0, sparse.hstack([scaled.matrix, misses, -misses], format="csr"),
        scaled.row_lower, scaled.row_upper,
        np.r_[scaled.lower, np.zeros(2 * height)], np.r_[scaled.upper, np.full(2 * height, np.inf)],
    )  # fmt: skip
    outcome = engine.solve(elastic, cold=True)
    if outcome.status != "optimal":
        return np.empty(0, dtype=int)
    reduced = outcome.reduced_cost[:width]
    return np.flatnonzero(np.r_[np.abs(outcome.prices), reduced, -reduced] > _UNUSED)


def find_conflict(program: Program, deadline: float = np.inf) -> list[Member]:
    """Limits of an infeasible program that are infeasible together, and feasible with any one left out.

    Cones and integrality always hold. A conflict with very many members may keep some that it could lose.
    """
    height, width = program.matrix.shape
    program, engine = replace(program, cost=np.zeros(width), offset=0.0, hessian=None), Engine(deadline)

    def infeasible(members: Array) -> bool:
        return engine.solve(_only(program, members), cold=True).status == "infeasible"

    members = _suspects(program, engine)
    block = 1
    if not infeasible(members):
        rows = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        members = np.flatnonzero(np.r_[rows, np.isfinite(program.lower), np.isfinite(program.upper)])
        block = max(len(members) // 2, 1)
    # A deletion filter, by blocks that halve until each member has been tried alone.
    end = len(members)
    solves = _MOST_SOLVES if block > 1 or len(members) <= _MOST_SOLVES else 0  # too many to try one by one
    for _ in range(solves):
        if end == 0:
            if block == 1:
                break
            block, end = block // 2, len(members)
            continue
        start = max(end - block, 0)
        if infeasible(rest := np.r_[members[:start], members[end:]]):
            members = rest
        end = start
    kinds = np.searchsorted([height, height + width], members, side="right")
    return [
        Member(("row", "lower", "upper")[k], int(m - (0, height, height + width)[k])) for k, m in zip(kinds, members)
    ]


def describe(names: Iterable[tuple[str, int] | None]) -> str:
    """Pairs of a name and a node as words, such as "constraint 0 at node 2; the transition of 'x' at nodes 0, 1"."""
    nodes: dict[str, set[int]] = {}
    for name, node in filter(None, names):
        nodes.setdefault(name, set()).add(node)
    parts = []
    for name, found in list(nodes.items())[:_MOST_NAMES]:
        listed = [str(node) for node in sorted(found)]
        listed = listed if len(listed) <= _MOST_NODES else [*listed[: _MOST_NODES - 2], "...", listed[-1]]
        noun = "nodes" if len(listed) > 1 else "node"
        parts.append(f"{name} at {noun} {', '.join(listed)}")
    return "; ".join(parts) + (f"; and {len(nodes) - _MOST_NAMES} more" if len(nodes) > _MOST_NAMES else "")
