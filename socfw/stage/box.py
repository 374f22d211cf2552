"""The stage optimiser for a few controls: nested line searches against a tabulated cost-to-go."""

from functools import cached_property

import numpy as np

from .. import threads
from ..errors import InfeasibleError, SocfwError
from ..model.analysis import affine, convex_when, derivative
from ..model.expression import Array, Function, Term, is_number, make, substitute, uses, walk
from ..model.model import RECOURSE, Model
from ..model.policy import cross
from . import codegen, line, sweep
from .intervals import eliminate, free_controls, largest
from .lattice import Lattice, scratch
from .sweep import Results, Shape

_MOST_PIECES = 100
_SCAN = {0: 65, 1: 65, 2: 33}
# Decisions whose values differ by this share of the cost-to-go's spread count as tied.
_TIE = 1e-7


class BoxSearch:
    """Minimises one node's cost + table(next state)."""

    def __init__(self, model: Model, node: int, scan: int | None = None) -> None:
        self.model, self.node = model, node
        self.stage = stage = model.stages[node]
        self.levels, rest = eliminate(stage)
        self.scan = scan or _SCAN.get(free_controls(stage), 9)
        self.violation = make("maximum", largest(rest, 0.0) - 1e-10, 0.0)
        inner = stage.first_control + self.levels[-1].control
        self.moved = [k for k, term in enumerate(stage.next) if uses(term) & stage.control_mask]
        along = [k for k in self.moved if uses(stage.next[k]) >> inner & 1]
        self.axis = along[0] if along else 0
        self.motion = affine(stage.next[self.axis], 1 << inner)
        simple = not rest and len(along) <= 1 and self.motion is not None and not stage.opaque_method
        simple = simple and not stage.controls.integer[self.levels[-1].control]
        self.convex_inner = convex_when(stage.total, 1 << inner, stage.ranges) if simple else 0.0
        linear = [*(stage.next[k] for k in self.moved), *(term for term, _ in stage.rows)]
        jointly = simple and len(self.moved) <= 1 and all(affine(t, stage.control_mask) is not None for t in linear)
        self.convex_joint = convex_when(stage.total, stage.control_mask, stage.ranges) if jointly else 0.0
        self.inner = inner

    @property
    def can_be_local(self) -> bool:
        return not is_number(self.convex_inner, 0)

    def shape(self, lattice: Lattice, table: Array) -> Shape:
        """Where a local search is exact, from the table's own second differences."""
        if not self.can_be_local:
            return sweep.UNKNOWN
        if lattice.is_convex(table, self.axis):
            others = [axis for axis in self.moved if axis != self.axis]
            return Shape(sweep.CONVEX.edges, all(lattice.is_convex(table, axis) for axis in others))
        kinks = lattice.concave_knots(table, self.axis)
        most = _MOST_PIECES if len(self.levels) > 1 else 10 * _MOST_PIECES
        return Shape(np.r_[-np.inf, kinks, np.inf], False) if len(kinks) <= most else sweep.UNKNOWN

    def tilt(self, lattice: Lattice, table: Array) -> Array:
        """A tiny slope that settles ties for the lower control, whatever the search started from."""
        widths = self.stage.controls.upper - self.stage.controls.lower
        widths = np.where(np.isfinite(widths) & (widths > 0), widths, (lattice.upper - lattice.lower).max())
        return self._may_tie * (_TIE * np.ptp(table) or 1e-10) / widths

    @cached_property
    def _may_tie(self) -> Array:
        nodes = walk([self.stage.total])
        ties = []
        for index in range(self.stage.first_control, len(self.stage.symbols)):
            ops = {node.op for node in nodes if node.uses >> index & 1}
            smooth = ops & {"square", "power", "log", "exp", "sqrt"} and not ops & {"maximum", "minimum", "absolute"}
            ties.append(not smooth)
        return np.array(ties) & np.array([not is_number(low, -np.inf) for low in self.stage.lower])

    @cached_property
    def _compiled(self) -> tuple[sweep.Plan, Array]:
        stage, out = self.stage, len(self.stage.symbols)
        limits = out + sweep.NEXT + stage.states.size
        parts: list[dict[int, Term]] = [
            dict(enumerate((level.lower, level.upper, level.gap), limits + 3 * k))
            for k, level in enumerate(self.levels)
        ]
        parts[0][out + sweep.CONVEX_JOINT] = self.convex_joint
        parts[-1][out + sweep.CONVEX_INNER] = self.convex_inner
        following = dict(enumerate(stage.next, out + sweep.NEXT))
        parts.append({out + sweep.COST: stage.total, out + sweep.VIOLATION: self.violation, **following})
        if self.can_be_local and self.motion is not None:
            parts[-2] |= following | {out + sweep.NEXT + self.axis: self.motion.get(-1, 0.0)}
            parts[-2][out + sweep.RATE] = self.motion.get(self.inner, 0.0)
            parts.append({out + sweep.COST: stage.total, out + sweep.SLOPE: derivative(stage.total, self.inner)})
        first_row = limits + 3 * len(self.levels)
        code = codegen.Generator(first_row + sweep.WIDTH * (sweep.ROW_NEXT + stage.first_control))
        code.add_points(parts, stage.control_mask)
        if self.can_be_local and len(self.levels) == 1:
            self._add_guesses(code, first_row, parts[-1][out + sweep.SLOPE], parts[0][out + sweep.RATE])
        order = np.array([level.control for level in self.levels])
        function = codegen.address(code.source())
        plan = sweep.Plan(
            function, stage.first_control, out, first_row, self.axis, self.scan, order, stage.controls.integer
        )
        return plan, np.array(code.memory)

    def _add_guesses(self, code: codegen.Generator, first_row: int, slope: Term, rate: Term) -> None:
        """The part that tries a guess under many noises at once. Its rows are listed in `sweep`."""
        stage, (level,), size = self.stage, self.levels, self.stage.states.size
        control = make("maximum", level.lower, make("minimum", stage.symbols[self.inner], level.upper))
        cost, slope, *following = substitute([stage.total, slope, *stage.next], {self.inner: control})
        usable = self.convex_inner * make("less_equal", level.gap, 0.0)
        rows = [control, level.lower, level.upper, make("where", usable, cost, np.nan), slope, rate, *following]
        starts = first_row + sweep.WIDTH * np.arange(len(rows) + 1 + stage.noises.size)
        inputs = {self.inner: starts[0], **dict(enumerate(starts[len(rows) + 1 :], size))}
        code.add_loop(len(stage.symbols) + sweep.LANES, inputs, dict(zip(starts[1:], rows)))

    def minimise(
        self, lattice: Lattice, table: Array, states: Array, noises: Array, *, crossed: bool, shape: Shape,
        tilt: Array | None = None, incumbent: Array | None = None,
    ) -> Results:  # fmt: skip
        """The best decision for each lane: a state with its own noise, or if `crossed` with each noise.

        The answer is never worse than `incumbent`, an earlier answer's controls, unless `shape`
        lets the search be local.
        """
        depth, atoms = len(self.levels), len(noises) if crossed else 1
        lanes = len(states) * atoms
        # One allocation: the allocator keeps a large block for reuse, but hands several smaller ones
        # back to the system, and a study then spends a third of its time on page faults.
        size = states.shape[1]
        block = np.empty(lanes * (2 + depth + size))
        controls, following = block[2 * lanes : (2 + depth) * lanes].reshape(lanes, depth), block[(2 + depth) * lanes :]
        results = Results(block[:lanes], block[lanes : 2 * lanes], controls, following.reshape(lanes, size))
        if incumbent is not None:
            controls[:] = incumbent
        slopes = np.zeros(depth) if tilt is None else tilt
        if self.stage.opaque_method:
            x, xi = cross(states, noises) if crossed else (states, noises)
            for start in range(0, lanes, 2**14):
                part = slice(start, start + 2**14)
                batch = _Batch(self, lattice, table, slopes, np.hstack([x[part], xi[part]]))
                batch.run(Results(*(array[part] for array in results)), incumbent is not None)
        else:
            plan, memory = self._compiled
            states, noises = np.require(states, float, ["C", "W"]), np.require(noises, float, ["C", "W"])

            def work(begin: int, end: int) -> None:
                sweep.sweep(
                    plan, memory.copy(), lattice.mesh, table, shape, slopes, incumbent is not None,
                    states, noises, crossed, begin, end,
                    np.empty((depth, line.ROW)), *scratch(states.shape[1]), np.empty((atoms, 3)), results,
                )  # fmt: skip

            threads.split(work, len(states), sweep.block_size.py_func(atoms) if crossed else 2048)
        if lanes and not (np.abs(results.value).max() < line.INFEASIBLE / 2 and self._bounded(controls).all()):
            lane = int(np.argmin((np.abs(results.value) < line.INFEASIBLE / 2) & self._bounded(controls)))
            self._refuse(states[lane // atoms], noises[lane % atoms if crossed else lane], results, lane)
        return results

    def _bounded(self, controls: Array) -> Array:
        return np.abs(controls[:, self._open]).max(axis=1) < line.FAR / 2 if len(self._open) else np.array(True)

    @cached_property
    def _open(self) -> list[int]:
        return [lv.control for lv in self.levels if is_number(lv.lower, -np.inf) or is_number(lv.upper, np.inf)]

    def _refuse(self, x: Array, xi: Array, results: Results, lane: int) -> None:
        value, u, place = results.value[lane], results.controls[lane], self.stage.where(x, xi)
        self.model.explain(self.node, x, xi)
        if value >= line.INFEASIBLE / 2:
            blocking = [f"the bounds of the next {self.stage.states.labels[k]!r}" for k in self._limited()]
            raise InfeasibleError(
                f"No feasible decision at {place}: no {', '.join(map(repr, self.stage.controls.shapes))} meets "
                f"{' and '.join(blocking + ['the constraints'] * bool(self.stage.rows)) or 'its bounds'} at a "
                f"finite objective. {RECOURSE}"
            )
        for level, function in zip(self.levels, self._intervals):
            low, high, _ = function(x[None], xi[None], u[None])[0]
            label = self.stage.controls.labels[level.control]
            if self.stage.controls.integer[level.control] and high - low >= line.MOST_INTEGERS:
                raise SocfwError(
                    f"The integer control {label!r} has over {line.MOST_INTEGERS:,} values at {place}. Bound it."
                )
            if abs(u[level.control]) >= line.FAR / 2 and np.isinf(high - low):
                raise SocfwError(f"The stage is unbounded in the control {label!r} at {place}. Give it bounds.")
        self.model.explain(self.node, x, xi, u)
        raise SocfwError(f"The stage's value is NaN or infinite at {place}. Check the model there.")

    def _limited(self) -> list[int]:
        states = self.stage.states
        ranges = enumerate(map(self.stage.ranges, self.stage.next))
        return [k for k, (low, high) in ranges if low < states.lower[k] or high > states.upper[k]]

    @cached_property
    def _intervals(self) -> list[Function]:
        return [Function([level.lower, level.upper, level.gap]) for level in self.levels]

    @cached_property
    def _outcome(self) -> Function:
        return Function([self.stage.total, self.violation, *self.stage.next])


class _Batch:
    """The same nested search for a model that needs NumPy: all lanes take each step together."""

    def __init__(self, search: BoxSearch, lattice: Lattice, table: Array, tilt: Array, given: Array) -> None:
        self.search, self.lattice, self.table, self.tilt, self.given = search, lattice, table, tilt, given
        self.trial = np.zeros((len(given), len(search.levels)))
        self.best = self.trial.copy()
        self.least = np.full(len(given), np.inf)

    def run(self, results: Results, incumbent: bool) -> None:
        lanes = np.arange(len(self.given))
        if incumbent:
            self.trial[:] = results.controls
            self._level(len(self.search.levels), lanes)
        found = self._level(0, lanes)
        failed = np.isnan(found) | (self.least == np.inf)
        results.controls[:] = np.where(failed[:, None], self.trial, self.best)
        value, out = self._outcome(lanes, results.controls)
        results.value[:], results.cost[:], results.next[:] = np.where(failed, found, value), out[:, 0], out[:, 2:]

    def _outcome(self, lanes: Array, controls: Array) -> tuple[Array, Array]:
        out = self.search._outcome(self.given[lanes], controls)
        with np.errstate(all="ignore"):
            value = out[:, 0] + self.lattice.interpolate(self.table, out[:, 2:]) + 0 * out[:, 1]
            return np.where(out[:, 1] > 0, line.INFEASIBLE * (1 + out[:, 1]), value), out

    def _level(self, level: int, lanes: Array) -> Array:
        search = self.search
        if level == len(search.levels):
            controls = self.trial[lanes]
            value = self._outcome(lanes, controls)[0] + controls @ self.tilt
            better = value < self.least[lanes]
            self.least[lanes[better]], self.best[lanes[better]] = value[better], controls[better]
            return value
        control = search.levels[level].control
        rows, going = np.empty((len(lanes), line.ROW)), np.empty(len(lanes), dtype=bool)
        limits = search._intervals[level](self.given[lanes], self.trial[lanes])
        sweep.begin_all(rows, limits, bool(search.stage.controls.integer[control]), search.scan, going)
        while len(active := np.flatnonzero(going)):
            self.trial[lanes[active], control] = rows[active, line.TRIAL]
            sweep.advance_all(rows, active, self._level(level + 1, lanes[active]), going)
        return rows[:, line.BEST].copy()
