"""The stage optimiser for a few controls: nested line searches against a tabulated cost-to-go.

A `BoxSearch` analyses and compiles one node's stage once. `tabulate` then prepares the cost-to-go, and `minimise`
runs the kernel of `sweep.py` over the states and noises, which settles each case by the searches of `decision.py`.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from .. import threads, timing
from ..arrays import Array
from ..errors import SocfwError
from ..expressions.analysis import affine, convex_when, derivative
from ..expressions.graph import Function, Term, is_number, make, substitute, uses, walk
from ..model.model import Model
from ..model.policy import cross
from ..model.reading import Stage
from . import codegen, compiled as at, line, sweep, valley
from .batch import BatchSearch
from .decision import Task, Workspace
from .effort import Effort
from .intervals import domains, eliminate, free_controls, largest, magnitude
from .lattice import Lattice, new_stencil
from .reduction import reduce_to_next_state
from .sweep import Cases, Results
from .table import INFEASIBLE, ONE_PIECE, Table, split_infeasible

_MOST_PIECES = 100  # with more convex pieces than this, a scan is quicker than a descent on each
_SCAN = {0: 65, 1: 65, 2: 33}  # points for each control, by the number that are free; else 9
# Decisions whose values differ by this share of the objective count as tied.
TIE = 1e-7
_TIE_ON_FLAT = 1e-10  # where the table is flat, it holds no iteration error to overcome
# An unbounded control is followed to here, or further where the states are large.
_FAR, _FAR_PER_STATE = 1e11, 1e4
_CURVED = {"square", "power", "log", "exp", "sqrt"}
FEWEST_FOR_THREADS = 60_000  # cases of one control: with fewer, waking a thread costs what it saves
_BETWEEN_LOOKS = 0.2  # seconds
_BATCH = 2**14  # cases that a NumPy search takes together


class UnboundedStageError(SocfwError):
    """A control runs away: truly, or because the cost-to-go was extrapolated."""


def flat_controls(stage: Stage, cost: Term = None) -> Array:
    """The controls in which the cost may be linear somewhere, so that several values are equally good."""
    nodes, flat = walk([stage.total if cost is None else cost]), []
    for index in range(stage.first_control, len(stage.symbols)):
        ops = {node.op for node in nodes if node.uses >> index & 1}
        smooth = ops & _CURVED and not ops & {"maximum", "minimum", "absolute"}
        flat.append(not smooth)
    return np.array(flat)


class BoxSearch:
    """Minimises one node's cost + table(next state). `cost` may replace the stage's own.

    `reduced` replaces the whole stage by one that is known to be convex in its one control.
    """

    of_one_stage = True

    def __init__(
        self, model: Model, node: int, avoid_undefined: bool = False, cost: Term = None, reduced: Stage | None = None
    ) -> None:
        self.model, self.node = model, node
        self.stage = stage = reduced or model.stages[node]
        self.cost = stage.total if cost is None else cost
        nonnegative = domains(stage, stage.control_mask | avoid_undefined * ((1 << stage.states.size) - 1))
        self.levels, rest = eliminate(stage, nonnegative)
        # At the end of an interval, rounding may leave the domain.
        outside = make("less", 0.0, largest([-term for term in nonnegative], 0.0))
        self.guarded_cost = make("where", outside, np.inf, self.cost)
        self.default_scan = _SCAN.get(free_controls(stage), 9)
        self.violation = largest(rest, 0.0)
        inner = stage.first_control + self.levels[-1].control
        self.moved = [k for k, term in enumerate(stage.next) if uses(term) & stage.control_mask]
        self.along = along = [k for k in self.moved if uses(stage.next[k]) >> inner & 1]
        self.axis = along[0] if along else 0
        self.motion = affine(stage.next[self.axis], 1 << inner)
        # A descent needs an exact interval, and a continuous control that moves at most one state, linearly.
        simple = not rest and len(along) <= 1 and self.motion is not None and not stage.opaque_method
        simple = simple and not stage.controls.integer[self.levels[-1].control]
        self.convex_inner = convex_when(self.cost, 1 << inner, stage.ranges) if simple else 0.0
        self.convex_inner = 1.0 if reduced else self.convex_inner
        linear = [*(stage.next[k] for k in self.moved), *(term for term, _ in stage.rows)]
        jointly = simple and len(self.moved) <= 1 and all(affine(t, stage.control_mask) is not None for t in linear)
        self.convex_joint = convex_when(self.cost, stage.control_mask, stage.ranges) if jointly else 0.0
        self.inner, self._may_reduce = inner, cost is None and not nonnegative
        self._code: list[tuple[at.Plan, Array]] = []  # compiled when first needed, and shared with any copies

    def without_model(self) -> "BoxSearch":
        """A copy to keep for `with_model`. It does not keep the user's problem and its data alive."""
        other = copy.copy(self)
        del other.model, other.stage
        return other

    def with_model(self, model: Model, node: int) -> "BoxSearch":
        """A copy for a node whose stage has the very same expressions and bounds."""
        other = copy.copy(self)
        other.model, other.node, other.stage = model, node, model.stages[node]
        return other

    @property
    def can_be_local(self) -> bool:
        """Whether the last control may be found by a descent, at some states at least."""
        return not is_number(self.convex_inner, 0)

    def tabulate(self, lattice: Lattice, costs: Array, *, assume_convex: bool = False) -> Table:
        """The table, with where a local search is exact: from its own second differences, unless assumed."""
        table, unbroken = split_infeasible(lattice, costs, self.axis)
        if not self.can_be_local or not unbroken:
            return table
        others = [axis for axis in self.moved if axis != self.axis]
        kinks = np.empty(0) if assume_convex else lattice.concave_knots(table.values, self.axis)
        if len(kinks) and self.axis not in self.along:
            return table._replace(edges=ONE_PIECE)  # the last control moves no state, so the bends are not in its way
        if len(kinks):
            most = _MOST_PIECES if len(self.levels) > 1 else 10 * _MOST_PIECES
            return table._replace(edges=np.r_[-np.inf, kinks, np.inf]) if len(kinks) <= most else table
        convex = not others or not len(table.shortfalls)
        convex = convex and (assume_convex or all(lattice.is_convex(table.values, axis) for axis in others))
        return table._replace(edges=ONE_PIECE, convex=convex)

    def tie_breaks(self, lattice: Lattice, table: Table, effort: Effort, size: float) -> Array:
        """Tiny costs that settle ties for the lower control, whatever the search started from.

        They are measured against the objective's `size`, where the table holds penalties far above it.
        """
        widths = self.stage.controls.upper - self.stage.controls.lower
        widths = np.where(np.isfinite(widths) & (widths > 0), widths, (lattice.upper - lattice.lower).max())
        if effort.usual_sizes is not None:
            widths = np.maximum(widths, effort.usual_sizes)
        spread = np.ptp(table.values)
        tie = TIE * min(spread, size) if spread else _TIE_ON_FLAT * size
        return self._lowered * tie / widths

    @cached_property
    def may_tie(self) -> bool:
        return bool(flat_controls(self.stage, self.cost).any())

    @cached_property
    def _lowered(self) -> Array:
        bounded = np.array([not is_number(low, -np.inf) for low in self.stage.lower])
        return flat_controls(self.stage, self.cost) & bounded

    @cached_property
    def _compiled(self) -> tuple[at.Plan, Array]:
        if not self._code:
            self._code.append(self._compile())
        return self._code[0]

    def _compile(self) -> tuple[at.Plan, Array]:
        stage, out = self.stage, len(self.stage.symbols)
        intervals = out + at.NEXT + stage.states.size
        parts: list[dict[int, Term]] = [
            dict(enumerate((level.lower, level.upper, level.gap, level.size), intervals + at.INTERVAL * k))
            for k, level in enumerate(self.levels)
        ]
        parts[0][out + at.CONVEX_JOINT] = self.convex_joint
        parts[-1][out + at.CONVEX_INNER] = self.convex_inner
        following = dict(enumerate(stage.next, out + at.NEXT))
        violation = {out + at.VIOLATION: self.violation, out + at.VIOLATION_SIZE: magnitude(self.violation)}
        parts.append({out + at.COST: self.guarded_cost, **violation, **following})
        if self.can_be_local and self.motion is not None:
            parts[-2] |= following | {out + at.NEXT + self.axis: self.motion.get(-1, 0.0)}
            parts[-2][out + at.RATE] = self.motion.get(self.inner, 0.0)
            parts.append({out + at.COST: self.cost, out + at.SLOPE: derivative(self.cost, self.inner)})
        first_row = intervals + at.INTERVAL * len(self.levels)
        code = codegen.Generator(first_row + at.WIDTH * (at.ROW_NEXT + stage.first_control))
        code.add_points(parts, stage.control_mask)
        if self.can_be_local and len(self.levels) == 1:
            self._add_guesses(code, first_row, parts[-1][out + at.SLOPE], parts[0][out + at.RATE])
        order = np.array([level.control for level in self.levels])
        curved = any(node.op in _CURVED and node.uses & stage.control_mask for node in walk([self.cost]))
        function = code.compiled()
        plan = at.Plan(
            function,
            stage.first_control,
            out,
            intervals,
            first_row,
            self.axis,
            order,
            stage.controls.integer,
            not curved,
        )
        return plan, np.array(code.memory)

    def _add_guesses(self, code: codegen.Generator, first_row: int, slope: Term, rate: Term) -> None:
        """The part that tries a guess under many noises at once. Its rows are listed in `compiled`."""
        stage, (level,), size = self.stage, self.levels, self.stage.states.size
        control = make("maximum", level.lower, make("minimum", stage.symbols[self.inner], level.upper))
        cost, slope, *following = substitute([self.cost, slope, *stage.next], {self.inner: control})
        usable = self.convex_inner * make("less_equal", level.gap, 0.0)
        rows = [control, level.lower, level.upper, make("where", usable, cost, np.nan), slope, rate, *following]
        starts = first_row + at.WIDTH * np.arange(len(rows) + 1 + stage.noises.size)
        inputs = {self.inner: starts[0], **dict(enumerate(starts[len(rows) + 1 :], size))}
        code.add_loop(len(stage.symbols) + at.GUESSES, inputs, dict(zip(starts[1:], rows)))

    def minimise(
        self, lattice: Lattice, table: Table, states: Array, noises: Array, *, crossed: bool, effort: Effort,
        tie_breaks: Array | None = None, incumbent: Array | None = None, with_controls: bool = True,
    ) -> Results:  # fmt: skip
        """The best decision for each case: a state with its own noise, or if `crossed` with each noise.

        A case with no feasible decision has a value of at least INFEASIBLE, and the decision that falls
        least short. The answer is never worse than `incumbent`, an earlier answer's controls, unless the
        table lets the search be local. Without `with_controls`, they may be NaN.
        """
        if crossed and tie_breaks is None and table.convex and not len(table.shortfalls) and self._reduced:
            with suppress(SocfwError):  # the search over both controls meets the same fault, and names it
                if found := self._by_next_state(lattice, table, states, noises, effort, with_controls):
                    return found
        depth, atoms, size = len(self.levels), len(noises) if crossed else 1, states.shape[1]
        count = len(states) * atoms
        # One allocation: the allocator keeps a large block for reuse, but hands several smaller ones
        # back to the system, and a study then spends a third of its time on page faults.
        block = np.empty(count * (2 + depth + size))
        controls, following = block[2 * count : (2 + depth) * count].reshape(count, depth), block[(2 + depth) * count :]
        results = Results(block[:count], block[count : 2 * count], controls, following.reshape(count, size))
        if incumbent is not None:
            controls[:] = incumbent
        scan, ties = self._settings(lattice, table, effort, tie_breaks)
        if self.stage.opaque_method:
            given = np.hstack(cross(states, noises) if crossed else (states, noises))
            for part in (slice(start, start + _BATCH) for start in range(0, count, _BATCH)):
                timing.check()
                batch = BatchSearch(self._functions, lattice, table, scan, ties, given[part])
                effort.spent[0] += batch.run(Results(*(array[part] for array in results)), incumbent is not None)
        else:
            task = Task(self._compiled[0], lattice.mesh, table, scan, ties)
            rows = (_for_kernels(array) for array in (states, noises))
            cases = Cases(next(rows), next(rows), crossed, incumbent is not None)

            def work(begin: int, end: int) -> int:
                return sweep.sweep(task, self._workspace(), sweep.new_guesses(atoms), cases, begin, end, results)

            block_size = sweep.block_size.py_func(atoms, depth) if crossed else 2048
            cost = count * (sweep.UNGUESSED if atoms < sweep.FEWEST_GUESSED else 1)
            alone = depth == 1 and len(table.edges) == 2 and cost < FEWEST_FOR_THREADS
            run = (
                work if alone or timing.deadline() == np.inf else partial(_in_time, work, block_size, timing.deadline())
            )
            effort.spent[0] += work(0, len(states)) if alone else sum(threads.split(run, len(states), block_size))
        if not self._open and results.value.min(initial=0.0) > -INFEASIBLE:
            return results
        sound = results.value > -INFEASIBLE
        if self._open:
            sound &= (np.abs(controls[:, self._open]).max(axis=1) < scan.far / 2) | (results.value >= INFEASIBLE)
        if not sound.all():
            case = int(sound.argmin())
            self._refuse(states[case // atoms], noises[case % atoms if crossed else case], controls[case], scan.far)
        return results

    def _settings(
        self, lattice: Lattice, table: Table, effort: Effort, tie_breaks: Array | None
    ) -> tuple[line.Scan, Array]:
        zeros = np.zeros(len(self.levels))
        ties, sizes = (zeros if given is None else given for given in (tie_breaks, effort.usual_sizes))
        points, far = int((effort.scan or self.default_scan) * effort.stretch), _FAR_PER_STATE * lattice.magnitude
        points = line.CONVEX_SCAN if effort.convex and not len(table.shortfalls) else points
        return line.Scan(points, sizes, effort.most_integers, max(_FAR, far), False), ties

    @property
    def bounded(self) -> bool:
        return not self._open

    @property
    def for_values(self) -> "BoxSearch":
        """The quickest search that finds the same values and next states, against a convex table."""
        return self._reduced[0] if self._reduced else self

    def prepared(self, lattice: Lattice, table: Table, effort: Effort) -> tuple[Task, Workspace]:
        """For a kernel that sweeps by itself. It may write its own tie-breaks into the task."""
        settings = self._settings(lattice, table, effort, np.zeros(len(self.levels)))
        return Task(self._compiled[0], lattice.mesh, table, *settings), self._workspace()

    def _workspace(self) -> Workspace:
        depth = len(self.levels)
        searches = np.empty(depth, line.LINE), np.empty((depth, line.DIPS), line.DIP), np.empty(depth, valley.VALLEY)
        return Workspace(self._compiled[1].copy(), new_stencil(self.stage.states.size), *searches)

    def one_by_one(
        self, lattice: Lattice, table: Table, effort: Effort, tie_breaks: Array, cases: Cases, results: Results
    ) -> Callable[[int], bool]:
        """A function that solves one case of a traced stage, and says whether its answer is an ordinary one.

        It is for states that each follow from the last, where `minimise` would spend its time in setting up.
        """
        task = Task(self._compiled[0], lattice.mesh, table, *self._settings(lattice, table, effort, tie_breaks))
        space, guesses, far = self._workspace(), sweep.new_guesses(1), task.scan.far / 2

        def solve(case: int) -> bool:
            sweep.sweep(task, space, guesses, cases, case, case + 1, results)
            return abs(results.value[case]) < INFEASIBLE and all(
                abs(results.controls[case, k]) < far for k in self._open
            )

        return solve

    @cached_property
    def _reduced(self) -> "tuple[BoxSearch, Function] | None":
        found = reduce_to_next_state(self.stage) if self._may_reduce else None
        return found and (BoxSearch(self.model, self.node, reduced=found.stage), found.controls)

    def _by_next_state(
        self, lattice: Lattice, table: Table, states: Array, noises: Array, effort: Effort, with_controls: bool
    ) -> Results | None:
        """The same values, where ties need no settling. None if any case is infeasible."""
        assert self._reduced
        search, controls = self._reduced
        found = search.minimise(lattice, table, states, noises, crossed=True, effort=effort)
        if not found.value.max() < INFEASIBLE:
            return None
        unknown = np.full((len(found.value), 2), np.nan)
        return found._replace(controls=controls.crossed(states, noises, found.controls) if with_controls else unknown)

    @cached_property
    def _open(self) -> list[int]:
        return [lv.control for lv in self.levels if is_number(lv.lower, -np.inf) or is_number(lv.upper, np.inf)]

    def _refuse(self, x: Array, xi: Array, u: Array, far: float) -> None:
        place = self.stage.where(x, xi)
        self.model.explain(self.node, x, xi)
        for level, function in zip(self.levels, self._functions.intervals):
            low, high = function(x[None], xi[None], u[None])[0, :2]
            if abs(u[level.control]) >= far / 2 and np.isinf(high - low):
                label = self.stage.controls.labels[level.control]
                raise UnboundedStageError(
                    f"The stage is unbounded in the control {label!r} at {place}. Give it bounds."
                )
        if self.stage is self.model.stages[self.node]:
            self.model.explain(self.node, x, xi, u)
        raise SocfwError(f"The stage's value is NaN or infinite at {place}. Check the model there.")

    @cached_property
    def _functions(self) -> BatchSearch.Functions:
        return BatchSearch.Functions(
            [level.control for level in self.levels],
            self.stage.controls.integer,
            [Function([level.lower, level.upper, level.gap, level.size]) for level in self.levels],
            Function([self.guarded_cost, self.violation, magnitude(self.violation), *self.stage.next]),
        )


def _in_time(work: Callable[[int, int], int], block: int, deadline: float, begin: int, end: int) -> int:
    """The work in whole blocks, ever more at a time until they take long, with a look at the clock between."""
    spent, size = 0, block
    while begin < end:
        if (began := timing.now()) > deadline:
            raise timing.OutOfTime
        spent, begin = spent + work(begin, min(begin + size, end)), begin + size
        size *= 8 if timing.now() - began < _BETWEEN_LOOKS / 8 else 1
    return spent


def _for_kernels(array: Array) -> Array:
    """A kernel is compiled for one kind of array."""
    usual = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.writeable
    return array if usual else np.array(array, dtype=float, order="C")
