"""How much the objective may depend on each cell of an axis: its visits, times how W bends there.

Algorithm: along each line of knots, the slope jumps at every knot. The curvature that a cell shares
with its neighbours is smooth, and puts its chord off by curvature * width^2 / 8. What is left of the
jumps at both its ends is a kink inside it, placed where the neighbouring cells' lines cross. A cell at
the end of the feasible knots has only one such neighbour, so it may hide any slope at all.

Invariant: a kink that lies on a knot adds nothing, since it leaves no jump at the cell's other end.
"""

import numpy as np

from ....arrays import Array
from ....jit import inline, no_allocation
from ....search.lattice import Lattice, Mesh
from ....search.table import INFEASIBLE

FINEST = 1e-8  # of the knots' own size: a narrower cell's slope would be rounding
_ROUNDING = 1e-10  # of |W|: a smaller bend is what the iteration left

CELL = np.dtype(
    [
        ("visits", float),
        ("error", float),  # the estimated effect of interpolating in this cell
        ("hidden", float),  # the part of it that is a dip, which a finer grid's policy might go to
        ("jump", float),  # the part of it that is a step in W
        ("kink", float),  # the weight of the heaviest kink
        ("kink_at", float),
        ("from_left", float),  # the visits to the left knot, where the cell may hide any slope beside it
        ("from_right", float),
        ("boundary", float),  # the visits to one end, where the feasibility boundary crosses the cell
    ]
)


def measure_cells(lattice: Lattice, costs: Array, mass: Array, axis: int, finest: float) -> Array:
    """A CELL for each cell of the axis, summed over nodes and lines. Cells up to `finest` wide are left out."""
    cells = np.zeros(lattice.shape[axis] - 1, CELL)
    _measure(lattice.mesh, costs.reshape(-1), mass.reshape(-1), axis, finest, cells)
    return cells


@inline
def _jump(x: Array, y: Array, k: int) -> float:
    """The change of slope at knot k; NaN unless it has a feasible knot on each side."""
    if k < 1 or k > len(x) - 2 or max(y[k - 1], y[k], y[k + 1]) >= INFEASIBLE:
        return np.nan
    before, after = x[k] - x[k - 1], x[k + 1] - x[k]
    jump = (y[k + 1] - y[k]) / after - (y[k] - y[k - 1]) / before
    return jump if abs(jump) * min(before, after) > _ROUNDING * abs(y[k]) else 0.0


@inline
def _at_boundary(x: Array, y: Array, mass: Array, k: int, cell: Array) -> None:
    """One end of cell k is infeasible, and the true limit lies somewhere inside."""
    feasible, inner = (k, k - 1) if y[k] < INFEASIBLE else (k + 1, k + 2)
    cell["boundary"] += mass[feasible]
    if feasible == k:
        cell["from_left"] += mass[feasible]
    else:
        cell["from_right"] += mass[feasible]
    if 0 <= inner < len(x) and y[inner] < INFEASIBLE:
        at_stake = 0.25 * mass[feasible] * abs((y[inner] - y[feasible]) / (x[inner] - x[feasible])) * (x[k + 1] - x[k])
        cell["error"] += at_stake
        cell["hidden"] += at_stake


@inline
def _interior(x: Array, y: Array, mass: Array, k: int, cell: Array) -> None:
    width, weight = x[k + 1] - x[k], (mass[k] + mass[k + 1]) / 2
    left, right = _jump(x, y, k), _jump(x, y, k + 1)
    if left == 0 or right == 0 or (np.isnan(left) and np.isnan(right)):
        return
    curvature, excess = np.inf, np.inf
    for j in range(k - 1, k + 3):
        jump = left if j == k else right if j == k + 1 else _jump(x, y, j)
        if not np.isnan(jump):
            curvature = min(curvature, 2 * abs(jump) / (x[j + 1] - x[j - 1]))
    for j, jump in ((k, left), (k + 1, right)):
        if not np.isnan(jump):
            excess = min(excess, abs(jump) - curvature * (x[j + 1] - x[j - 1]) / 2)
    kink = weight * max(excess, 0.0) * width / 2
    cell["error"] += weight * curvature * width**2 / 8 + kink
    if not (left < 0 or right < 0):
        cell["hidden"] += kink
    elif left * right < 0:
        cell["jump"] += kink
    if np.isnan(left):
        cell["from_left"] += mass[k]
    elif np.isnan(right):
        cell["from_right"] += mass[k + 1]
    elif left * right > 0 and kink > cell["kink"]:
        cell["kink"], cell["kink_at"] = kink, x[k] + width * right / (left + right)


@no_allocation
def _measure(mesh: Mesh, costs: Array, masses: Array, axis: int, finest: float, cells: Array) -> None:
    first, count, stride = mesh.axes[axis].first, mesh.axes[axis].count, mesh.axes[axis].stride
    x = mesh.knots[first : first + count]
    for block in range(0, len(costs), count * stride):
        for start in range(block, block + stride):
            y, mass = costs[start : start + count * stride : stride], masses[start : start + count * stride : stride]
            for k in range(count - 1):
                if mass[k] + mass[k + 1] > 0 and min(y[k], y[k + 1]) < INFEASIBLE:
                    cells[k]["visits"] += (mass[k] + mass[k + 1]) / 2
                    if x[k + 1] - x[k] <= max(finest, 2 * FINEST * abs(x[k])):
                        continue
                    if max(y[k], y[k + 1]) >= INFEASIBLE:
                        _at_boundary(x, y, mass, k, cells[k])
                    else:
                        _interior(x, y, mass, k, cells[k])
