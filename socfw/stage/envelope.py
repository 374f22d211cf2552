"""The grid's stage optimiser for many controls: a convex program against the table's convex envelope."""

from typing import Any

import numpy as np

from ..errors import InfeasibleError
from ..model.expression import Array
from ..model.model import Model
from ..model.policy import cross
from .lattice import Lattice
from .lowering import StageProgram
from .resolver import Resolver
from .sweep import CONVEX, UNKNOWN, Results, Shape


class EnvelopeSearch:
    """The next state is a mixture of grid points, and costs the same mixture of the table.

    For a convex cost-to-go that is interpolation on the best triangulation of the grid. With one
    state any cost-to-go will do: a mixture of points that are not neighbours is branched on. It has
    the interface of `BoxSearch`; after `minimise`, `stencil` holds each lane's mixture.
    """

    axis = 0

    def __init__(self, model: Model, node: int, lattice: Lattice) -> None:
        self.program = program = model.derived(StageProgram, node)
        count, size = lattice.points.shape
        self.resolver = Resolver(program, np.zeros(count), np.zeros(count), np.ones(count))
        shares = program.width + np.arange(count)
        self.resolver.add_rows(shares, np.ones((1, count)), np.ones(1), np.ones(1))
        for k in range(size):
            entries = np.r_[-1.0, lattice.points[:, k]][None]
            self.resolver.add_rows(np.r_[size + k, shares], entries, np.zeros(1), np.zeros(1))
        self.stencil: Any = None
        self.can_be_local = size == 1

    def shape(self, lattice: Lattice, table: Array) -> Shape:
        return UNKNOWN if self.can_be_local and not lattice.is_convex(table, 0) else CONVEX

    def tilt(self, lattice: Lattice, table: Array) -> Array:
        return np.zeros(1)

    def minimise(
        self, lattice: Lattice, table: Array, states: Array, noises: Array, *, crossed: bool, shape: Shape,
        tilt: Array | None = None, incumbent: Array | None = None,
    ) -> Results:  # fmt: skip
        from scipy import sparse

        x, xi = cross(states, noises) if crossed else (states, noises)
        program, floor = self.program, table.min()
        self.resolver.extra_cost = table - floor
        parts, mixtures, block = [], [], max(1, 2**21 // self.resolver.width)
        for start in range(0, len(x), block):
            lanes = slice(start, start + block)
            values, points, _ = self.resolver.solve(x[lanes], xi[lanes], independent=tilt is not None)
            for k in [] if shape.joint else range(len(values)):
                values[k], points[k] = self._branch(lattice, x[start + k], xi[start + k], values[k], points[k])
            shares = points[:, program.width :]
            cost = values - shares @ self.resolver.extra_cost
            parts.append((values + floor, cost, points[:, program.controls].copy(), points[:, program.next].copy()))
            shares = np.where(shares > 1e-11, shares, 0.0)
            mixtures.append(sparse.csr_array(shares / shares.sum(axis=1, keepdims=True)))
        self.stencil = sparse.vstack(mixtures, format="csr")
        return Results(*map(np.concatenate, zip(*parts)))

    def _branch(self, lattice: Lattice, x: Array, xi: Array, value: float, point: Array) -> tuple[float, Array]:
        """Branch and bound on runs of knots, until the mixture costs what interpolation does."""
        resolver, knots = self.resolver, lattice.axes[0]
        costs, best, runs = resolver.extra_cost, (np.inf, point), [(value, point, 0, len(knots) - 1)]
        while runs:
            value, point, first, last = runs.pop()
            shares = point[self.program.width :]
            used = np.flatnonzero(shares > 1e-11)
            if value >= best[0]:
                continue
            if (
                used[-1] - used[0] < 2
                or np.interp(shares @ knots, knots, costs) <= shares @ costs + 1e-10 * costs.max()
            ):
                best = value, point
                continue
            middle = np.clip(np.searchsorted(knots, shares @ knots), used[0] + 1, used[-1] - 1)
            for a, b in ((first, middle), (middle, last)):
                resolver.extra_upper = 1.0 * ((knots >= knots[a]) & (knots <= knots[b]))
                try:
                    found = resolver.solve(x[None], xi[None], independent=True)
                    runs.append((found.values[0], found.points[0], a, b))
                except InfeasibleError:
                    pass
                finally:
                    resolver.extra_upper = np.ones(len(knots))
        return best
