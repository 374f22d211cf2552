"""Worst cases nested through a tree, by adding each worst distribution as a row when it is found."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array
from ..engine import Engine
from ..program import OUT_OF_TIME, Outcome, Program
from ..scaling import ROUNDING
from .tree import Tree

# The relative gap at which the search ends, between the program's value and its decisions' true worst case.
_GAP = 1e-7
# A distribution is new if it raises an expectation by this share of its terms.
_NEW = 1e-9
_MOST_ROUNDS = 1000
# How many of its units a column may move while the program is still unbounded.
_FAR = 1e4


def _with_values(tree: Tree, program: Program, stage_costs: Any, offsets: Array) -> Program:
    """New columns hold each vertex's value, then each worst expectation over one parent's children."""
    assert program.integer is not None and program.quantities is not None
    count, width = stage_costs.shape
    parents = np.concatenate([fork.parents for fork in tree.branchings])
    moves = np.concatenate([fork.moves for fork in tree.branchings])
    ahead = sparse.csr_array((moves, (parents, np.arange(len(parents)))), shape=(count, len(parents)))
    added = count + len(parents)
    blocks = [[program.matrix, None, None], [-stage_costs, sparse.eye_array(count), -ahead]]
    return replace(
        program,
        cost=np.eye(1, width + added, width)[0],
        offset=0.0,
        matrix=sparse.block_array(blocks, format="csr"),
        row_lower=np.r_[program.row_lower, offsets],
        row_upper=np.r_[program.row_upper, offsets],
        lower=np.r_[program.lower, np.full(added, -np.inf)],
        upper=np.r_[program.upper, np.full(added, np.inf)],
        integer=np.r_[program.integer, np.zeros(added, dtype=bool)],
        quantities=np.r_[program.quantities, np.full(added, width)],
    )


def _worst_case(tree: Tree, costs: Array) -> tuple[float, float]:
    """The root's value when each vertex costs this much, and the size of its terms."""
    values, terms = costs.copy(), np.abs(costs)
    for fork in reversed(tree.branchings):
        children = fork.children
        chances = fork.weigh(values[children])
        values[fork.parents] += fork.moves * (chances * values[children]).sum(axis=1)
        terms[fork.parents] += fork.moves * (chances * terms[children]).sum(axis=1)
    return float(values[0]), float(terms[0])


def _broken_rows(tree: Tree, point: Array, width: int) -> Any:
    """A row for each expectation that is short of the worst over its children's values."""
    blocks, first = [], 0
    values, risks = np.split(point[width:], [len(tree.nodes)])
    for fork in tree.branchings:
        children, own = fork.children, first + np.arange(len(fork.parents))
        chances, first = fork.weigh(values[children]), first + len(own)
        parts = chances * values[children]
        short = parts.sum(axis=1) > risks[own] + _NEW * np.abs(parts).sum(axis=1)
        columns = width + np.column_stack([children, len(values) + own])[short]
        entries = np.column_stack([-chances, np.ones(len(own))])[short]
        starts, shape = columns.shape[1] * np.arange(len(columns) + 1), (len(columns), len(point))
        blocks.append(sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape))
    return sparse.vstack(blocks, format="csr")


def solve_nested(tree: Tree, program: Program, stage_costs: Any, offsets: Array, deadline: float) -> Outcome:
    """`program` holds the tree's constraints. Each vertex costs its row of `stage_costs`, plus its offset."""
    count, width = stage_costs.shape
    program, engine = _with_values(tree, program, stage_costs, offsets), Engine(deadline)
    rows = _broken_rows(tree, np.where(np.arange(len(program.cost)) < width + count, 0.0, -np.inf), width)
    best, bound, last = Outcome(OUT_OF_TIME), -np.inf, np.empty(0)
    for _ in range(_MOST_ROUNDS):
        program = program.with_rows(rows, np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf))
        outcome = engine.solve(program)
        if outcome.status == "unbounded":
            # It may be so only against the distributions found so far. A far point shows the missing ones.
            box = _FAR * np.exp2(engine.balance(program).guess(program, wide=True).columns)
            box[width:] = box[[cone.value for cone in program.cones]] = np.inf
            lower, upper = (np.clip(side, program.lower, program.upper) for side in (-box, box))
            far = engine.solve(replace(program, lower=lower, upper=upper))
            if far.status == "optimal" and (rows := _broken_rows(tree, far.point, width)).shape[0]:
                continue
        if outcome.status != "optimal":
            if outcome.status != OUT_OF_TIME or best.status != "optimal":
                return outcome
            break
        point, bound = outcome.point, max(bound, outcome.value - outcome.error)
        value, terms = _worst_case(tree, stage_costs @ point[:width] + offsets)
        if not value >= best.value:
            best = Outcome("optimal", value, point, error=ROUNDING * terms)
        if outcome.stopped:
            break
        rows = _broken_rows(tree, point, width)
        met = best.value - outcome.value <= _GAP * abs(best.value) + best.error + outcome.error
        # The same point again means that the new rows were within the solver's tolerance.
        if met or not rows.shape[0] or np.array_equal(point, last):
            return best._replace(error=best.error + abs(best.value - bound), prices=outcome.prices)
        last = point
    if best.status != "optimal":
        return Outcome("the search for worst cases did not converge")
    return best._replace(error=best.error + abs(best.value - bound), stopped=True)
