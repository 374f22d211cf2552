"""A tree's stage programs, stacked into one program and solved."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..model.expression import Array, Term
from .engine import Engine
from .lowering import StageProgram, hessian
from .program import Outcome, Program
from .tree import Tree


class StackedTree:
    """A child's state columns are its parent's next-state columns. The first columns are the roots' state.

    `endings` gives, by node, a term that is added to the objective where the tree is cut.
    """

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        model, size = tree.model, tree.model.states.size
        self.tree = tree
        linear = not tree.fixed or bool(model.controls.integer.any() or model.states.integer.any())
        kinds = 2 * tree.nodes + tree.cut
        groups: list[tuple[StageProgram, Array]] = []
        widths = np.empty(len(kinds), dtype=np.int64)
        for kind in np.unique(kinds).tolist():
            node, cut = divmod(kind, 2)
            if cut and node in endings:
                program = StageProgram(model, node, True, linear, endings[node])
            else:
                program = model.derived(StageProgram, node, True, linear)
            groups.append((program, np.flatnonzero(kinds == kind)))
            widths[groups[-1][1]] = program.width - size
        firsts = size + np.cumsum(widths) - widths
        self.width = int(size + widths.sum())
        self.root_controls = slice(2 * size, 2 * size + model.controls.size)
        self.groups = []
        for program, vertices in groups:
            inherited = np.where(tree.parents[vertices] < 0, 0, firsts[tree.parents[vertices]])
            own = firsts[vertices, None] + np.arange(program.width - size)
            self.groups.append((program, vertices, np.hstack([inherited[:, None] + np.arange(size), own])))

    def stack(self, state: Array, noises: Array) -> tuple[Program, Any, Array]:
        """The risk-neutral program, and each vertex's own linear cost as a matrix and a constant."""
        tree, size, width = self.tree, len(state), self.width
        states = tree.known_states(state, noises)
        lower, upper, integer = np.empty(width), np.empty(width), np.zeros(width, dtype=bool)
        lower[:size] = upper[:size] = state
        offsets = np.empty(len(tree.nodes))
        entries, costs, limits, squares, cones, height = [], [], [], [], [], 0
        for program, vertices, columns in self.groups:
            numbers = program.numbers(states[vertices], noises[vertices])
            own = columns[:, size:]
            lower[own], upper[own] = numbers.lower[:, size:], numbers.upper[:, size:]
            integer[own], offsets[vertices] = program.integer[size:], numbers.offset[:, 0]
            rows = height + program.height * np.arange(len(vertices))[:, None] + program.entry_rows
            height += program.height * len(vertices)
            entries.append((numbers.entries, rows, columns[:, program.entry_columns]))
            costs.append((numbers.cost, np.broadcast_to(vertices[:, None], columns.shape), columns))
            limits.append((numbers.row_lower, numbers.row_upper))
            squares.append((columns[:, program.pairs], tree.weights[vertices, None] * numbers.squares))
            cones += [
                cone._replace(value=int(at[cone.value]), argument=int(at[cone.argument]))
                for at in (columns if program.cones else [])
                for cone in program.cones
            ]
        stage_costs = _matrix(costs, (len(offsets), width))
        pairs, coefficients = _joined(squares)
        row_lower, row_upper = _joined(limits)
        stacked = Program(
            tree.weights @ stage_costs, float(tree.weights @ offsets), _matrix(entries, (height, width)),
            row_lower, row_upper, lower, upper, hessian(pairs.reshape(-1, 2), coefficients, width), cones, integer,
        )  # fmt: skip
        return stacked, stage_costs, offsets

    def solve(self, state: Array, noise: Array) -> Outcome:
        """From the one root at this state and noise. The point holds the root's controls."""
        noises = self.tree.noises.copy()
        noises[0] = noise
        program, stage_costs, offsets = self.stack(state, noises)
        outcome = Engine().solve(program, cold=True) if self.tree.fixed else self._nested(program, stage_costs, offsets)
        return outcome._replace(point=outcome.point[self.root_controls])

    def _nested(self, program: Program, stage_costs: Any, offsets: Array) -> Outcome:
        """Worst cases nested through the tree, by adding each worst distribution as a row when it is found.

        New columns hold each vertex's value, then each worst expectation over one parent's children.
        """
        tree, count = self.tree, len(offsets)
        parents = np.concatenate([family.parents for family in tree.families])
        moves = np.concatenate([family.moves for family in tree.families])
        ahead = sparse.csr_array((moves, (parents, np.arange(len(parents)))), shape=(count, len(parents)))
        added, first_risk = count + len(parents), self.width + count
        free = np.full(added, np.inf)
        program = replace(
            program,
            cost=np.eye(1, self.width + added, self.width)[0],
            offset=0.0,
            matrix=sparse.block_array(
                [[program.matrix, None, None], [-stage_costs, sparse.eye_array(count), -ahead]], format="csr"
            ),
            row_lower=np.r_[program.row_lower, offsets],
            row_upper=np.r_[program.row_upper, offsets],
            lower=np.r_[program.lower, -free],
            upper=np.r_[program.upper, free],
            integer=np.r_[program.integer, np.zeros(added, dtype=bool)],
        )
        engine, outcome = Engine(), Outcome("optimal", point=np.r_[np.zeros(first_risk), -free[count:]])
        for _ in range(1000):
            rows, height, risk = [], 0, first_risk
            scale = np.abs(outcome.point[self.width : first_risk]).max()
            for family in tree.families:
                belief = tree.beliefs[family.node]
                shape = (len(family.parents), len(belief.atoms))
                children = self.width + family.first + np.arange(shape[0] * shape[1]).reshape(shape)
                risks, risk = risk + np.arange(shape[0]), risk + shape[0]
                chances = belief.weigh(outcome.point[children])
                short = (chances * outcome.point[children]).sum(axis=1) > outcome.point[risks] + 2e-7 + 1e-8 * scale
                numbers = height + np.arange(short.sum())
                height += len(numbers)
                rows.append((np.ones(len(numbers)), numbers, risks[short]))
                rows.append((-chances[short], np.repeat(numbers, shape[1]), children[short]))
            if not height:
                return outcome
            program = replace(
                program,
                matrix=sparse.vstack([program.matrix, _matrix(rows, (height, len(program.cost)))], format="csr"),
                row_lower=np.r_[program.row_lower, np.zeros(height)],
                row_upper=np.r_[program.row_upper, np.full(height, np.inf)],
            )
            outcome = engine.solve(program)
            if outcome.status != "optimal":
                return outcome
        return Outcome("the search for worst cases did not converge")


def _joined(parts: list[Any]) -> list[Array]:
    return [np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*parts)]


def _matrix(parts: list[Any], shape: tuple[int, int]) -> Any:
    entries, rows, columns = _joined(parts)
    kept = entries != 0
    return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape=shape)
