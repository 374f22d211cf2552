"""A plan's program, kept from one decision to the next, and the choice among its equally good first decisions.

Algorithm: a linear plan starts from its last basis. If its optima differ in the first decision, scenarios of the data
are joined to it at that decision, and their cost is minimised over those optima. A tie that is left goes to the lower
controls. With curves or integers there are no duals to mark out the optima, so the costs are mixed as in `ties`.

Invariant: `choose` depends on no earlier call. What starts warm has only one answer, and the rest starts cold.
"""

import threading
import time
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...errors import SocfwError
from ...expressions.graph import Term
from ...programs.engine import Engine
from ...programs.faces import Face
from ...programs.program import Outcome, Program
from ...programs.trees.stacking import StackedTree
from ...programs.trees.tree import Tree
from ...search.box import flat_controls
from ..ties import Judged, best_on_data, direction
from .disposal import free_disposal

# Of the objective's terms: a tilt that an interior point still feels, and what a tied decision may lose.
_TILT, _TIE = 1e-6, 1e-8
_APART = 1e-3  # of a state's size: a smooth optimum moves less than this under the tilt
_MOST_INTEGERS = 64  # in the scenarios; more are relaxed, or one decision could take minutes

# Gives a tree of scenarios, and noises for its vertices to try in turn, until some are feasible.
Futures: TypeAlias = Callable[[], tuple[Tree, Iterable[Array]]]


def alike(tree: Tree, endings: dict[int, Term]) -> tuple[tuple[bytes, ...], Tree]:
    """A key that trees of the same stages share, and a tree that serves them all."""
    other = copy(tree)
    other.nodes = np.where(tree.cut & bool(endings), tree.nodes, tree.model.alike[tree.nodes])
    return tuple(part.tobytes() for part in (other.nodes, tree.parents, tree.weights, tree.cut)), other


def _same(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return all(np.array_equal(getattr(a, part), getattr(b, part)) for part in ("indptr", "indices", "data"))


def _linear(program: Program) -> bool:
    return program.hessian is None and not program.cones and (program.integer is None or not program.integer.any())


def _cost(program: Program, point: Array) -> float:
    return float(program.cost @ point + (0.0 if program.hessian is None else point @ (program.hessian @ point) / 2))


class _Kept:
    """A tree's program. The engine keeps its scaling, and HiGHS its factors, only for the very same matrix."""

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        self.stacked, self.engine = StackedTree(tree, endings), Engine()
        self.last: Program | None = None

    def program(self, state: Array, noises: Array) -> Program:
        program = self.stacked.stack(state, noises)[0]
        if (last := self.last) and _same(last.matrix, program.matrix) and _same(last.hessian, program.hessian):
            program = replace(program, matrix=last.matrix, hessian=last.hessian)
        self.last = program
        return program


class _Scenarios(_Kept):
    """Its engine solves the scenarios together with a plan."""

    _linked: tuple[Any, Any, Any] = None, None, None

    def joined(self, plan: Program, own: Program, weights: tuple[float, float]) -> Program:
        """The two side by side, with their costs weighted, and with the plan's first decision at every root."""
        width, roots = len(plan.cost), self.stacked.roots
        if self._linked[0] is not plan.matrix or self._linked[1] is not own.matrix:
            shape, rows = (roots.size, width + len(own.cost)), np.arange(roots.size)
            sides = np.tile(roots[0], len(roots)), width + roots.ravel()
            first, other = (sparse.csr_array((np.ones(len(rows)), (rows, side)), shape) for side in sides)
            matrix = sparse.vstack([sparse.block_diag([plan.matrix, own.matrix]), first - other], format="csr")
            self._linked = plan.matrix, own.matrix, sparse.csr_array(matrix)
        hessian, zeros = None, np.zeros(roots.size)
        if plan.hessian is not None or own.hessian is not None:
            squares = [
                sparse.csc_array((len(part.cost),) * 2) if part.hessian is None else weight * part.hessian
                for part, weight in zip((plan, own), weights)
            ]
            hessian = sparse.csc_array(sparse.block_diag(squares))
        assert plan.integer is not None and own.integer is not None
        assert plan.quantities is not None and own.quantities is not None
        return Program(
            np.r_[weights[0] * plan.cost, weights[1] * own.cost], 0.0, self._linked[2],
            np.r_[plan.row_lower, own.row_lower, zeros], np.r_[plan.row_upper, own.row_upper, zeros],
            np.r_[plan.lower, own.lower], np.r_[plan.upper, own.upper], hessian,
            [*plan.cones, *(cone.moved(width + np.arange(len(own.cost))) for cone in own.cones)],
            np.r_[plan.integer, own.integer & (own.integer.sum() <= _MOST_INTEGERS)],
            np.r_[plan.quantities, own.quantities + width * (own.quantities >= roots.shape[1])],
        )  # fmt: skip


class Plan:
    """Threads take turns."""

    def __init__(self, tree: Tree, endings: dict[int, Term]) -> None:
        self._own, self.endings, self.lock = _Kept(tree, endings), endings, threading.Lock()
        self.model, self.controls = tree.model, self._own.stacked.root_controls
        self.may_tie = bool(flat_controls(tree.model.stages[tree.nodes[0]]).any())
        self._scenarios: dict[Any, _Scenarios] = {}

    def solve(self, state: Array, noises: Array) -> Outcome:
        """The optimum, with any of its first decisions."""
        with self.lock:
            self._own.engine.deadline = np.inf
            return self._own.stacked.at_root(self._own.engine.solve(self._own.program(state, noises)))

    def choose(self, state: Array, noises: Array, futures: Futures, seconds: float) -> Outcome:
        """The optimum, with the first decision that is best on the `futures`."""
        with self.lock:
            program, engine = self._own.program(state, noises), self._own.engine
            if seconds < np.inf:
                engine = Engine(time.monotonic() + seconds)
            outcome = engine.solve(program, cold=not _linear(program))
            if outcome.status != "optimal" or outcome.stopped:
                point = outcome.point
            elif not _linear(program):
                point = self._by_mixing(engine, program, outcome, state, futures)
            elif engine.has_basis and (found := self._on_face(engine, program, outcome, state, futures)) is not None:
                point = found
            else:
                point = (outcome := engine.solve(program, cold=True)).point
        return outcome._replace(point=point[self.controls])

    def _on_data(self, state: Array, futures: Futures, deadline: float) -> Iterable[tuple[_Scenarios, Program]]:
        tree, attempts = futures()
        key, shared = alike(tree, self.endings)
        for noises in attempts:
            try:
                if key not in self._scenarios:
                    self._scenarios[key] = _Scenarios(shared, self.endings)
                own = self._scenarios[key].program(state, noises)
            except SocfwError:
                continue  # the stage is not convex, or not defined, under these noises
            self._scenarios[key].engine.deadline = deadline
            yield self._scenarios[key], own

    def _on_face(
        self, engine: Engine, program: Program, outcome: Outcome, state: Array, futures: Futures
    ) -> Array | None:
        """The chosen point of a linear plan. None if the solver failed."""
        face, weights = Face(engine, program, outcome), direction(self.model.controls.size)
        if not face.varies(self.controls, weights):
            return outcome.point
        for scenarios, own in self._on_data(state, futures, engine.deadline):
            both = scenarios.joined(face.program, own, (0.0, 1.0))
            found = scenarios.engine.solve(both, cold=not _linear(both))
            if found.status == "optimal":
                if not (_linear(both) and scenarios.engine.has_basis):
                    return found.point
                face = Face(scenarios.engine, both, found)
                break
        if face.fixes(self.controls):
            return face.point
        lowest = face.lowest(self.controls, weights)
        return lowest.point if lowest.status == "optimal" else None

    def _by_mixing(self, engine: Engine, program: Program, outcome: Outcome, state: Array, futures: Futures) -> Array:
        point, width = outcome.point, len(outcome.point)
        terms = np.abs(program.cost) @ np.abs(point) + abs(_cost(program, point) - program.cost @ point)
        terms = max(terms, _APART * self.model.unit * np.abs(program.cost).max()) or self.model.unit
        if not self.may_tie or not (ends := self._ties(engine, program, point, _TILT * terms)):
            return point
        if (fullest := self._without_waste(engine, program, point, ends, _TILT * terms)) is not None:
            return fullest
        plain = Judged(point[None], np.array([_cost(program, point)]), np.array([np.inf]))
        for scenarios, own in self._on_data(state, futures, engine.deadline):
            feasible = True

            def mixed(share: float, _: Array, scenarios: _Scenarios = scenarios, own: Program = own) -> Judged:
                nonlocal feasible
                if feasible:
                    found = scenarios.engine.solve(scenarios.joined(program, own, (1.0, share)), cold=True)
                    feasible = found.status == "optimal" and not found.stopped
                if not feasible:
                    return plain._replace(forecast=plain.data)
                parts = zip((program, own), np.split(found.point, [width]))
                return Judged(found.point[None, :width], *(np.array([_cost(*part)]) for part in parts))

            chosen = best_on_data(plain, mixed, _TIE * terms + outcome.error)[0]
            if feasible:
                return chosen
        return point

    def _sizes(self, point: Array) -> Array:
        layout = self.model.states
        sizes = np.abs(point[: layout.size]) + np.abs(point[layout.size : 2 * layout.size]) + self.model.unit
        return np.minimum(sizes, np.where(layout.upper > layout.lower, layout.upper - layout.lower, np.inf))

    def _tilted(self, engine: Engine, program: Program, sizes: Array, tilt: float) -> Outcome:
        """With a slight cost on the next state."""
        cost = program.cost.copy()
        cost[len(sizes) : 2 * len(sizes)] += tilt * direction(len(sizes)) / sizes
        return engine.solve(replace(program, cost=cost), cold=True)

    def _ties(self, engine: Engine, program: Program, point: Array, tilt: float) -> list[Array]:
        """The optima with another next state that the slightest tilt leads to, one way or the other."""
        sizes = self._sizes(point)
        ends = (self._tilted(engine, program, sizes, side * tilt) for side in (1, -1))
        following = slice(len(sizes), 2 * len(sizes))
        points = (end.point for end in ends if end.status == "optimal")
        return [end for end in points if (np.abs(end[following] - point[following]) > _APART * sizes).any()]

    def _without_waste(
        self, engine: Engine, program: Program, point: Array, ends: list[Array], tilt: float
    ) -> Array | None:
        """If the optima differ only in what they throw away for free, the one that keeps most is best on any data."""
        if (waste := self.model.derived(free_disposal)) is None:
            return None
        others = np.delete(np.arange(len(point))[self.controls], waste)
        scales = np.abs(point[others]) + self.model.unit
        if any((np.abs(end[others] - point[others]) > _APART * scales).any() for end in ends):
            return None
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[others] = upper[others] = point[others]
        found = self._tilted(engine, replace(program, lower=lower, upper=upper), self._sizes(point), -tilt)
        return found.point if found.status == "optimal" else None
