"""A tree's stage programs, stacked into one program and solved."""

from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...expressions.graph import Term
from ..conflicts import Member, describe, find_conflict
from ..engine import Engine
from ..lowering.stage import StageProgram, hessian, stage_program
from ..naming import Named, column_names
from ..program import Outcome, Program
from .nested import solve_nested
from .tree import Tree


class StackedTree:
    """A child's state columns are its parent's next-state columns. The first columns are the roots' state.

    `endings` gives, by node, a term that is added to the objective where the tree is cut.
    """

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        model, size = tree.model, tree.model.states.size
        self.tree = tree
        linear = not tree.fixed or model.has_integers
        # Vertices share a stage program if they have the same node, and both or neither are cut.
        kinds = 2 * tree.nodes + tree.cut
        groups: list[tuple[StageProgram, Array]] = []
        widths = np.empty(len(kinds), dtype=np.int64)
        for kind in np.unique(kinds).tolist():
            node, cut = divmod(kind, 2)
            if cut and node in endings:
                program = StageProgram(model, node, True, linear, endings[node])
            else:
                program = stage_program(model, node, known_exogenous=True, linear=linear)
            groups.append((program, np.flatnonzero(kinds == kind)))
            widths[groups[-1][1]] = program.width - size
        firsts = size + np.cumsum(widths) - widths
        self.width = int(size + widths.sum())
        self.root_controls = slice(2 * size, 2 * size + model.controls.size)
        self.groups = []
        self.quantities, named = np.arange(self.width), size + model.controls.size
        #: For each root, the columns of its next state and its controls.
        self.roots = firsts[tree.parents < 0, None] + np.arange(named)
        for program, vertices in groups:
            inherited = np.where(tree.parents[vertices] < 0, 0, firsts[tree.parents[vertices]])
            own = firsts[vertices, None] + np.arange(program.width - size)
            self.quantities[own] = np.r_[:named, own[0, named:]]
            self.groups.append((program, vertices, np.hstack([inherited[:, None] + np.arange(size), own])))

    def stack(self, state: Array, noises: Array) -> tuple[Program, Any, Array]:
        """The risk-neutral program, and each vertex's own linear cost as a matrix and a constant."""
        tree, size, width = self.tree, len(state), self.width
        states = tree.known_states(state, noises)
        lower, upper, integer = np.empty(width), np.empty(width), np.zeros(width, dtype=bool)
        lower[:size] = upper[:size] = state
        integer[:size] = tree.model.states.integer & (state == np.rint(state))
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
            if program.cones:
                cones += [cone.moved(at) for at in columns for cone in program.cones]
        stage_costs = _matrix(costs, (len(offsets), width))
        pairs, coefficients = _joined(squares)
        row_lower, row_upper = _joined(limits)
        stacked = Program(
            tree.weights @ stage_costs, float(tree.weights @ offsets), _matrix(entries, (height, width)),
            row_lower, row_upper, lower, upper, hessian(pairs.reshape(-1, 2), coefficients, width), cones, integer,
            self.quantities,
        )  # fmt: skip
        return stacked, stage_costs, offsets

    def solve(self, state: Array, noise: Array, deadline: float = np.inf, ahead: Array | None = None) -> Outcome:
        """From the one root at this state and noise. The point holds the root's controls."""
        return self.at_root(self.solve_whole(state, self.tree.observing(noise, ahead), deadline))

    def at_root(self, outcome: Outcome) -> Outcome:
        """With the root's controls as its point, and the prices of the root's own constraints, if there are any."""
        first, prices = 0, np.empty(0)
        for program, vertices, _ in self.groups:
            if vertices[0] == 0 and len(outcome.prices) and not any(group[0].integer.any() for group in self.groups):
                prices = outcome.prices[first:][program.own_rows]
            first += program.height * len(vertices)
        return outcome._replace(point=outcome.point[self.root_controls], prices=prices)

    def solve_whole(self, state: Array, noises: Array, deadline: float = np.inf) -> Outcome:
        """With each vertex's noise given. The point holds every column."""
        program, stage_costs, offsets = self.stack(state, noises)
        if self.tree.fixed:
            outcome = Engine(deadline).solve(program, cold=True)
        else:
            outcome = solve_nested(self.tree, program, stage_costs, offsets, deadline)
        if outcome.status == "infeasible" and not outcome.conflict:
            return outcome._replace(
                conflict=describe(self._name(member) for member in find_conflict(program, deadline))
            )
        return outcome

    def vertex_costs(self, state: Array, noises: Array, point: Array) -> Array:
        """Each vertex's own cost at this point, unweighted."""
        states, costs = self.tree.known_states(state, noises), np.empty(len(self.tree.nodes))
        for program, vertices, columns in self.groups:
            numbers, own = program.numbers(states[vertices], noises[vertices]), point[columns]
            squares = (numbers.squares * own[:, program.pairs].prod(axis=2)).sum(axis=1)
            costs[vertices] = numbers.offset[:, 0] + (numbers.cost * own).sum(axis=1) + squares
        return costs

    def named(self, state: Array, noises: Array) -> Named:
        """Each name ends with its node and its vertex. Under ambiguity the objective is only the costs' sum."""
        columns, rows = np.empty(self.width, dtype=object), []
        columns[: len(state)] = self.tree.model.states.labels
        for program, vertices, places in self.groups:
            for vertex, own in zip(vertices, places):
                ending = f" n{program.stage.node} v{vertex}"
                columns[own[len(state) :]] = [name + ending for name in column_names(program)[len(state) :]]
                rows += [name + ending for name in program.row_names]
        title = f"node {self.tree.model.stages[self.tree.nodes[0]].node} and the stages after it"
        return Named(self.stack(state, noises)[0], columns.tolist(), rows, self.tree.model.sign, title)

    def _name(self, member: Member) -> tuple[str, int] | None:
        """A row or a bound in the user's words, with its node. The root's state is given, and has none."""
        index = member.index
        for program, vertices, columns in self.groups:
            if member.kind == "row":
                if index < program.height * len(vertices):
                    return program.row_names[index % program.height], program.stage.node
                index -= program.height * len(vertices)
            elif len(places := np.argwhere(columns[:, program.next.start :] == index)):
                return program.bound_name(program.next.start + int(places[0, 1]), member.kind), program.stage.node
        return None


def _joined(parts: list[Any]) -> list[Array]:
    return [np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*parts)]


def _matrix(parts: list[Any], shape: tuple[int, int]) -> Any:
    entries, rows, columns = _joined(parts)
    kept = entries != 0
    return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape=shape)
