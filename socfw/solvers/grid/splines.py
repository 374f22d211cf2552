"""W between a chain's nodes, for a policy that decides at the observed memory.

With several factors each has few knots, which is enough for the chain. But a chord between two of them overstates
a value that grows with the price, and a policy would set that against the true price. So a spline fills them in.
"""

import numpy as np

from ...arrays import Array
from ...search.lattice import Lattice

_FINE, _MOST_PARTS = 24, 4  # cells that an axis is read on, and the most parts to cut one into


class Filled:
    """`lattice` has the knots of `coarse`, and more on its axes from `held` on."""

    def __init__(self, coarse: Lattice, held: int, integer: Array) -> None:
        from scipy.interpolate import CubicSpline

        self.shape, self.splines, axes = coarse.shape, {}, list(coarse.axes)
        for k, knots in enumerate(coarse.axes[held:], held):
            cells = len(knots) - 1
            if (parts := min(-(-_FINE // cells), _MOST_PARTS)) > 1 and not integer[k]:
                axes[k] = np.interp(np.arange(parts * cells + 1) / parts, np.arange(cells + 1), knots)
                self.splines[k] = CubicSpline(knots, np.eye(cells + 1))(axes[k])
        self.lattice = Lattice(axes)

    def __call__(self, values: Array) -> Array:
        values = values.reshape(self.shape)
        for k, spline in self.splines.items():
            values = np.moveaxis(np.tensordot(spline, values, (1, k)), 0, k)
        return values.ravel()
