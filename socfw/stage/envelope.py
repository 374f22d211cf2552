"""The grid's stage optimiser for many controls: a convex program against the table's convex envelope."""

from typing import Any

import numpy as np

from ..model.expression import Array
from ..model.model import Model
from ..model.policy import cross
from .lattice import Lattice
from .lowering import StageProgram
from .resolver import Resolver
from .sweep import UNKNOWN, Results, Shape


class EnvelopeSearch:
    """The next state is a mixture of grid points, and costs the same mixture of the table.

    For a convex cost-to-go that is interpolation on the best triangulation of the grid. It has the
    interface of `BoxSearch`; after `minimise`, `stencil` holds each lane's mixture.
    """

    can_be_local, axis = False, -1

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

    def shape(self, lattice: Lattice, table: Array) -> Shape:
        return UNKNOWN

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
            shares = points[:, program.width :]
            cost = values - shares @ self.resolver.extra_cost
            parts.append((values + floor, cost, points[:, program.controls].copy(), points[:, program.next].copy()))
            shares = np.where(shares > 1e-11, shares, 0.0)
            mixtures.append(sparse.csr_array(shares / shares.sum(axis=1, keepdims=True)))
        self.stencil = sparse.vstack(mixtures, format="csr")
        return Results(*map(np.concatenate, zip(*parts)))
