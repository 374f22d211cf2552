"""The grid's stage optimiser for many controls: a convex program against the table's convex envelope."""

import threading
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError
from ...model.model import Model
from ...model.policy import cross
from ...programs.lowering.stage import StageProgram, stage_program
from ...programs.resolver import Resolver
from ...search.effort import Effort
from ...search.lattice import Lattice
from ...search.sweep import Results
from ...search.table import BIG_M, Table, split_infeasible

# A program costs about this many evaluations of a compiled search: on our simplex, and on a library's solver.
_SIMPLEX_WORK, _LIBRARY_WORK = 100, 30_000
_SAME_COST = 1e-10  # a mixture this near interpolation needs no branching
_UNUSED = 1e-11  # a smaller share of a mixture is rounding


def program_work(program: StageProgram, points: float) -> int:
    linear = not (program.cones or len(program.pairs) or program.varies["entries"])
    return int(_SIMPLEX_WORK + 4 * points if linear else _LIBRARY_WORK + 300 * points)


class EnvelopeSearch:
    """The next state is a mixture of grid points, and costs the same mixture of the table.

    For a convex cost-to-go that is interpolation on the best triangulation of the grid. With one
    state any cost-to-go will do: a mixture of points that are not neighbours is branched on. It has
    the interface of `BoxSearch`; after `minimise`, `stencil` holds each case's mixture.
    """

    axis, may_tie = 0, True

    def __init__(self, model: Model, node: int, lattice: Lattice) -> None:
        self.program = program = stage_program(model, node)
        count, size = lattice.points.shape
        self.resolver = Resolver(program, np.zeros(count), np.zeros(count), np.ones(count))
        shares = program.width + np.arange(count)
        self.resolver.add_rows(shares, np.ones((1, count)), np.ones(1), np.ones(1))
        for k in range(size):
            entries = np.r_[-1.0, lattice.points[:, k]][None]
            self.resolver.add_rows(np.r_[size + k, shares], entries, np.zeros(1), np.zeros(1))
        self.stencil: Any = None
        self.can_be_local = size == 1
        self._lock = threading.Lock()  # the resolver holds the table while it solves

    def tabulate(self, lattice: Lattice, costs: Array, *, assume_convex: bool = False) -> Table:
        table = split_infeasible(lattice, costs, 0)[0]
        return table._replace(convex=assume_convex or not self.can_be_local or lattice.is_convex(table.values, 0))

    def tie_breaks(self, lattice: Lattice, table: Table, effort: Effort, size: float) -> Array:
        return np.zeros(1)

    def minimise(
        self, lattice: Lattice, table: Table, states: Array, noises: Array, *, crossed: bool, effort: Effort,
        tie_breaks: Array | None = None, incumbent: Array | None = None,
    ) -> Results:  # fmt: skip
        from scipy import sparse

        x, xi = cross(states, noises) if crossed else (states, noises)
        program, allowed = self.program, table.shortfalls == 0 if len(table.shortfalls) else np.ones(lattice.size, bool)
        least = table.values[allowed].min() if allowed.any() else 0.0
        costs = np.where(allowed, table.values - least, 0.0)
        parts, mixtures, block = [], [], max(1, 2**21 // self.resolver.width)
        effort.spent[0] += program_work(program, lattice.size) * len(x)
        with self._lock:
            self.resolver.extra_cost, self.resolver.extra_upper = costs, 1.0 * allowed
            for start in range(0, len(x), block):
                cases = slice(start, start + block)
                values, points = self._solve(x[cases], xi[cases], independent=tie_breaks is not None)
                if not table.convex:
                    for k in np.flatnonzero(values < BIG_M):
                        values[k], points[k] = self._branch(lattice, x[start + k], xi[start + k], values[k], points[k])
                shares = points[:, program.width :]
                controls, following = points[:, program.controls].copy(), points[:, program.next].copy()
                parts.append((values + least, values - shares @ costs, controls, following))
                shares = np.where(shares > _UNUSED, shares, 0.0)
                mixtures.append(sparse.csr_array(shares / np.maximum(shares.sum(axis=1, keepdims=True), _UNUSED)))
        self.stencil = sparse.vstack(mixtures, format="csr")
        return Results(*map(np.concatenate, zip(*parts)))

    def _solve(self, x: Array, xi: Array, independent: bool) -> tuple[Array, Array]:
        """The values and the columns. A program does not say how infeasible it is, so such cases all score alike."""
        try:
            found = self.resolver.solve(x, xi, independent=independent)
            return found.values, found.points
        except InfeasibleError:
            pass
        values, points = np.full(len(x), BIG_M), np.zeros((len(x), self.resolver.width))
        for k in range(len(x)):
            try:
                found = self.resolver.solve(x[k : k + 1], xi[k : k + 1], independent=independent)
                values[k], points[k] = found.values[0], found.points[0]
            except InfeasibleError:
                points[k, self.program.next] = x[k]
        return values, points

    def _branch(self, lattice: Lattice, x: Array, xi: Array, value: float, point: Array) -> tuple[float, Array]:
        """Branch and bound on runs of knots, until the mixture costs what interpolation does."""
        resolver, knots = self.resolver, lattice.axes[0]
        costs, best, runs = resolver.extra_cost, (np.inf, point), [(value, point, 0, len(knots) - 1)]
        allowed = resolver.extra_upper
        while runs:
            value, point, first, last = runs.pop()
            shares = point[self.program.width :]
            used = np.flatnonzero(shares > _UNUSED)
            if value >= best[0]:
                continue
            interpolated = np.interp(shares @ knots, knots, costs)
            if used[-1] - used[0] < 2 or interpolated <= shares @ costs + _SAME_COST * interpolated:
                best = value, point
                continue
            middle = np.clip(np.searchsorted(knots, shares @ knots), used[0] + 1, used[-1] - 1)
            for a, b in ((first, middle), (middle, last)):
                resolver.extra_upper = allowed * ((knots >= knots[a]) & (knots <= knots[b]))
                try:
                    found = resolver.solve(x[None], xi[None], independent=True)
                    runs.append((found.values[0], found.points[0], a, b))
                except InfeasibleError:
                    pass
                finally:
                    resolver.extra_upper = allowed
        return best
