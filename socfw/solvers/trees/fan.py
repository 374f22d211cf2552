"""Hedges with one program: a fan of scenarios that share the controls being chosen.

Algorithm: each scenario starts from an outcome of the first unseen row, and follows the chain of errors from there.
Under ambiguity the worst distribution on those outcomes is added as a row, until none is worse.

Invariant: the draws are fixed and each solve starts cold, so a decision depends on no earlier one.
"""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError, UnsupportedError
from ...expressions.analysis import affine
from ...expressions.graph import Term, uses
from ...model.model import Model
from ...noise.distributions import Discrete
from ...programs.engine import Engine
from ...programs.program import Outcome, Program
from ...programs.trees.stacking import StackedTree
from ...programs.trees.tree import Tree, possible_atoms, weigh
from .hedging import Hedge, entering_from, spread_evenly
from .plans import alike

_VERTICES = 1000  # of all scenarios together, which are solved in some tens of milliseconds
_FEWEST, _MOST = 8, 128  # scenarios
_MOST_INTEGERS = 64  # with more, later counts are relaxed, or one decision could take minutes
_MOST_BINARIES = 256  # likewise, but these cannot be relaxed
_GAP = 1e-7  # of the outcomes' costs: a distribution that is worse by less changes nothing
_MOST_ROUNDS = 500
_BETWEEN = (0.0, 0.25, 0.5, 0.75)  # shares of the way from the earlier answers' mean to the last
_FAINT = 1e-4  # the weight of scenarios that optimism gives none: above a solver's tolerance, and little else


class _Stacked:
    """So many copies of one plan's tree, with the rows that make their first controls equal."""

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        self.tree, self.stacked, self.weights = tree, StackedTree(tree, endings), tree.weights.copy()
        self.owners = np.arange(len(tree.nodes))
        for first, last in zip(tree.levels[1:], tree.levels[2:]):
            self.owners[first:last] = self.owners[tree.parents[first:last]]
        self.controls = self.stacked.roots[:, tree.model.states.size :]

    def sharing(self, program: Program, shared: Array) -> Program:
        others = self.controls[1:, shared]
        if not others.size:
            return program
        rows, shape = np.arange(others.size), (others.size, len(program.cost))
        sides = np.broadcast_to(self.controls[0, shared], others.shape).ravel(), others.ravel()
        first, other = (sparse.csr_array((np.ones(len(rows)), (rows, side)), shape) for side in sides)
        return program.with_rows(first - other, np.zeros(len(rows)), np.zeros(len(rows)))

    def prices(self, outcome: Outcome) -> Array:
        """Of the first stage's own constraints, over all its copies."""
        first, count = 0, len(self.controls)
        for program, vertices, _ in self.stacked.groups:
            if vertices[0] == 0 and len(outcome.prices) and not program.integer.any():
                own = outcome.prices[first : first + count * program.height].reshape(count, -1)
                return own[:, program.own_rows].sum(axis=0)
            first += program.height * len(vertices)
        return np.empty(0)


def only_the_mean_counts(model: Model, node: int) -> bool:
    """Whether all controls are early, and the noise enters the cost alone, and linearly."""
    stage = model.stages[node]
    others = [*stage.next, *stage.lower, *stage.upper, *(term for term, _ in stage.rows)]
    unread = not any(uses(term) & stage.noise_mask for term in others)
    return bool(model.controls.early.all()) and unread and affine(stage.total, stage.noise_mask) is not None


class Fan:
    """Threads take turns."""

    def __init__(self, model: Model, depth: int, endings: dict[int, Term]) -> None:
        self.model, self.depth, self.endings, self.lock = model, depth, endings, threading.Lock()
        blank = Discrete(np.zeros((1, model.noises.size)))
        self._beliefs = [Belief.fixed(blank, blank)] * model.graph.size
        self._kept: dict[object, _Stacked] = {}

    def _program(self, node: int, count: int, fixed: bool) -> _Stacked:
        if (asked := (node, count, fixed)) not in self._kept:
            blank = self._beliefs[node].atoms.repeat(count, axis=0)
            tree = Tree(self.model, self._beliefs, np.full(count, node), blank, np.ones(count), self.depth)
            key, shared = alike(tree, self.endings)
            shared.fixed = fixed
            if (key, fixed) not in self._kept:
                self._kept[key, fixed] = _Stacked(shared, self.endings)
            self._kept[asked] = self._kept[key, fixed]
        return self._kept[asked]

    @property
    def _wanted(self) -> int:
        return int(np.clip(_VERTICES // self.depth, _FEWEST, _MOST))

    def require_readable(self, node: int, noise: Array, hedges: bool) -> None:
        """Raise `UnsupportedError` unless the stages make a program, and one that can be solved at every row."""
        with self.lock:
            kept = self._program(node, 1, True)
            program = kept.stacked.stack(self.model.states.initial, np.tile(noise, (len(kept.owners), 1)))[0]
        if hedges and self.depth > 1:
            _require_few_binaries(self._wanted * _binaries(program).sum())

    def _linear_in_noise(self, node: int) -> bool:
        return self.depth == 1 and self.model.derived(only_the_mean_counts, node)

    def _scenarios(self, asked: Hedge) -> tuple[Array, Array, Belief | None]:
        """The noises, as rows by scenarios; each scenario's chance; and the belief, if that sets the chances."""
        if (chain := asked.chain) is None:
            return np.empty((0, 1, self.model.noises.size)), np.ones(1), None
        rows, (levels, width) = len(chain.path), chain.levels.shape[1:]
        wanted = self._wanted
        outcomes = chain.outcomes if rows == 1 else chain.outcomes[spread_evenly(chain.outcomes, wanted)]
        belief = asked.believe(outcomes)
        atoms, chances = belief.atoms[possible_atoms(belief)], belief.probabilities
        if chances is not None and self._linear_in_noise(asked.node):
            return (chances @ belief.atoms)[None, None], np.ones(1), None
        copies = max(wanted // len(atoms), 1) if rows > 1 and levels > 1 else 1
        count, noises = len(atoms) * copies, np.empty((rows, len(atoms) * copies, width))
        noises[0], moves = atoms.repeat(copies, axis=0), np.empty(0)
        if rows > 1:
            moves = entering_from(chain, atoms).repeat(copies, axis=0)
        evenly = np.broadcast_to((np.arange(count) + 0.5) / count, (rows - 1, count))
        for row, shares in enumerate(np.random.default_rng(0).permuted(evenly, axis=1), 1):
            level = np.minimum((moves.cumsum(axis=1) < shares[:, None]).sum(axis=1), levels - 1)
            noises[row], moves = chain.levels[row, level], chain.moves[level]
        if chances is None:
            return noises, np.full(count, 1 / count), belief
        return noises, chances[chances > 0].repeat(copies) / copies, None

    def solve(self, asked: Hedge) -> Outcome:
        """The point holds the first stage's controls. Before the noise, only the early ones mean anything."""
        early, seen = self.model.controls.early, asked.noise is not None
        noises, chances, belief = self._scenarios(asked)
        if belief is not None and not belief.convex:
            return self._hopeful(asked, noises, belief)
        return self._weighed(asked, noises, chances, belief, early | seen)

    def _stack(
        self, asked: Hedge, noises: Array, chances: Array, shared: Array, fixed: bool
    ) -> tuple[_Stacked, Program, Any, Array]:
        """The kept tree, its program, and each scenario's cost as a matrix and a constant."""
        if asked.noise is not None:
            noises = np.concatenate([np.broadcast_to(asked.noise, (1, *noises.shape[1:])), noises])
        with self.lock:
            kept = self._program(asked.node, len(chances), fixed)
            kept.tree.weights = kept.weights * chances[kept.owners]
            program, costs, offsets = kept.stacked.stack(asked.state, noises[kept.tree.stages, kept.owners])
        if asked.noise is not None:
            held = kept.controls[:, self.model.controls.early]
            program.lower[held] = program.upper[held] = asked.held
        assert program.integer is not None
        if self.depth > 1 and len(chances) > 1 and program.integer.sum() > _MOST_INTEGERS:
            _require_few_binaries((binary := _binaries(program)).sum())
            program.integer[kept.stacked.roots[1, 0] :] &= binary[kept.stacked.roots[1, 0] :]
        sums = sparse.csr_array((kept.weights, (kept.owners, np.arange(len(kept.owners)))))
        if (
            not fixed
            and asked.noise is None
            and len(chances) > 1
            and not program.cones
            and self._linear_in_noise(asked.node)
        ):
            # The scenarios differ only in their costs, so one copy of the stage serves them all.
            size, width = len(asked.state), (len(program.cost) - len(asked.state)) // len(chances)
            entries = costs.tocoo()
            columns = np.where(entries.col < size, entries.col, size + (entries.col - size) % width)
            kept, program, *_ = self._stack(asked, noises[:, :1], np.ones(1), shared, False)
            return (
                kept,
                program,
                sparse.csr_array((entries.data, (entries.row, columns)), (len(chances), size + width)),
                offsets,
            )
        return kept, kept.sharing(program, shared), None if fixed else sums @ costs, sums @ offsets

    def _weighed(self, asked: Hedge, noises: Array, chances: Array, belief: Belief | None, shared: Array) -> Outcome:
        kept, program, costs, offsets = self._stack(asked, noises, chances, shared, belief is None)
        if belief is None:
            outcome = Engine().solve(program, cold=True)
        else:
            outcome = _against_the_worst(program, costs, offsets, belief)
        return self._at_root(asked, noises, kept, outcome)

    def _hopeful(self, asked: Hedge, noises: Array, belief: Belief) -> Outcome:
        """Optimism is not convex. Decisions and chances are improved by turns, from the data and from each extreme."""
        count, possible = noises.shape[1], possible_atoms(belief)
        shared, even = self.model.controls.early | (asked.noise is not None), np.full(count, 1 / count)
        kept, program, costs, offsets = self._stack(asked, noises, even, shared, False)
        sums = noises[0].sum(axis=1)
        best: Outcome | None = None
        for chances in (even, _chances(belief, possible, sums), _chances(belief, possible, -sums)):
            engine, last = Engine(), np.inf
            for _ in range(_MOST_ROUNDS):
                # A scenario with no chance must still be played well, to show what it could bring.
                outcome = engine.solve(replace(program, cost=(chances + _FAINT * even) @ costs))
                if outcome.status != "optimal":
                    return self._at_root(asked, noises, kept, outcome)
                values = costs @ outcome.point + offsets
                chances = _chances(belief, possible, values)
                if best is None or chances @ values < best.value:
                    best = outcome._replace(value=float(chances @ values), error=np.inf)
                if last - (last := chances @ values) <= _GAP * np.abs(values).max():
                    break
        assert best is not None
        return self._at_root(asked, noises, kept, best)

    def _at_root(self, asked: Hedge, noises: Array, kept: _Stacked, outcome: Outcome) -> Outcome:
        if outcome.status != "optimal":
            noise = noises[0, 0] if asked.noise is None else asked.noise
            place = self.model.stages[asked.node].where(asked.state, noise)
            outcome.require("The program over this and later stages, under the forecast's errors,", place)
        return outcome._replace(point=outcome.point[kept.controls[0]], prices=kept.prices(outcome))


def _binaries(program: Program) -> Array:
    assert program.integer is not None
    return program.integer & (program.upper - program.lower == 1)


def _require_few_binaries(count: int) -> None:
    """A count may be relaxed in later stages. A relaxed binary would dodge a fixed cost, or make stock from nothing."""
    if count > _MOST_BINARIES:
        raise UnsupportedError(
            f"To weigh the forecast's errors, each decision would need a program with {count:,} binary variables, and "
            f"the limit is {_MOST_BINARIES}. Give a shorter lookahead, or use socfw.MPC(), socfw.Grid or socfw.SDDP."
        )


def _chances(belief: Belief, possible: Array, values: Array) -> Array:
    """Of the scenarios, where each atom has the same number of them."""
    copies = len(values) // len(possible)
    return weigh(belief, values.reshape(1, -1, copies).mean(axis=2), possible)[0].repeat(copies) / copies


def _against_the_worst(program: Program, costs: sparse.csr_array, offsets: Array, belief: Belief) -> Outcome:
    """New columns hold each scenario's cost, and then the worst expectation."""
    assert program.integer is not None and program.quantities is not None
    (count, width), possible = costs.shape, possible_atoms(belief)
    free, own = np.full(count + 1, np.inf), sparse.eye_array(count, count + 1)
    program = replace(
        program,
        cost=np.eye(1, width + count + 1, width + count)[0],
        offset=0.0,
        matrix=sparse.block_array([[program.matrix, None], [-costs, own]], format="csr"),
        row_lower=np.r_[program.row_lower, offsets],
        row_upper=np.r_[program.row_upper, offsets],
        lower=np.r_[program.lower, -free],
        upper=np.r_[program.upper, free],
        integer=np.r_[program.integer, np.zeros(count + 1, dtype=bool)],
        quantities=np.r_[program.quantities, np.full(count + 1, width)],
    )
    engine, whole, last = Engine(), program.integer, np.empty(0)
    found, centre = _chances(belief, possible, np.zeros(count))[None], None
    program = replace(program, integer=None)  # most of the rows are found without branching
    for _ in range(_MOST_ROUNDS):
        rows = sparse.csr_array(np.column_stack([np.zeros((len(found), width)), -found, np.ones(len(found))]))
        program = program.with_rows(rows, np.zeros(len(found)), np.full(len(found), np.inf))
        if (outcome := engine.solve(program)).status != "optimal":
            return outcome
        values = outcome.point[width:-1]
        worst = _chances(belief, possible, values)
        gap = float(worst @ values - outcome.value)
        if gap <= _GAP * np.abs(values).max() + outcome.error or np.array_equal(values, last):
            if program.integer is not None or whole is None or not whole.any():
                return outcome._replace(error=outcome.error + abs(gap))
            program, last = replace(program, integer=whole), np.empty(0)
        else:
            last = values
        # The answers swing from side to side. The worst cases of points between them settle that much sooner.
        centre = values if centre is None else (centre + values) / 2
        between = [_chances(belief, possible, centre + share * (values - centre)) for share in _BETWEEN]
        found = np.unique([worst, *between], axis=0)
    raise SocfwError("The search for the worst distribution did not converge. Use socfw.Grid or socfw.SDDP.")
