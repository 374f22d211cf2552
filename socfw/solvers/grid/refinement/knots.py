"""The next grid: finer where the policy goes and W bends, and wider where probability leaves it.

Each axis is refined on its own. Cells are cut evenly, into more parts the larger their error. Single knots go at the
initial state, at kinks and where residuals are large. A graded mesh, whose knots step geometrically toward a point,
goes wherever a cell could hide a far smaller scale.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import TINY, Array
from ....search.lattice import ON_EDGE, Lattice
from ..whole import lattice_steps
from .bends import FINEST, measure_cells
from .solved import SolvedGrid

_RARE = 1e-7  # of all visits: a knot with fewer is not where the problem lives
_SLIGHT = (1e-3, 1e-2)  # of the target
_RESTING = 0.1  # of all visits: a knot with more may be where the policy comes to rest
_PRESSING = 0.01  # of all visits: a policy that is this often at a feasibility boundary gets a graded mesh there
_LOOSE = 16  # an axis this many times as long as the range that is visited has loose bounds
_LEAKED = 1e-9  # visits beyond the grid that call for a wider one
_SHUNNED = 0.01  # of W: how far a whole horizon's interpolation may overstate it where the policy does not go
_MOST_GAIN = 64  # the most that one refinement aims to divide the error by
_MOST_STEPS = 150  # of whole data, on either side of the initial state
# By the number of continuous axes: the ratio from one knot of a graded mesh to the next, and the most single knots.
_GRADING, _SINGLE_KNOTS = {1: 2.0, 2: 3.0}, {1: 128, 2: 12}
_DEPTH = 1e-3  # of a cell: how near one round's graded mesh goes to a steep end
_FEW_CELLS, _FULL_DEPTH = 4, 1e-7  # and how near it goes to the initial state, if the policy visits so few


class Refinement(NamedTuple):
    """`unexamined` is the estimated error in the cells that were left whole, which no comparison can show."""

    lattice: Lattice
    unexamined: float


class Request(NamedTuple):
    """Cut the estimated `error` to `target`, with these `states` as knots, in at most `most` points.

    A `trial` only tests the grid, so it halves cells and may drop knots that the policy does not use.
    `keep` is a lattice whose knots come back. Axes marked in `open_ended` may be widened.
    """

    error: float
    target: float
    states: Array
    most: float
    trial: bool
    keep: Lattice
    open_ended: Array


def refine(grid: SolvedGrid, request: Request) -> Refinement | None:
    """None if no useful refinement fits."""
    errors = np.concatenate([cells["error"] for cells in grid.cells])
    total, order = float(errors.sum()), np.argsort(errors)
    spare = 0.05 * min(total, request.target) if request.trial else 0.1 * request.target
    whole = np.zeros(len(errors), dtype=bool)
    whole[order[np.cumsum(errors[order]) <= spare]] = True
    gains = [4.0] if request.trial else [4 * request.error / max(request.target, TINY), 12.0, 4.0]
    for frugal in (False, True):
        for gain in np.unique(np.clip(gains, 4, _MOST_GAIN))[::-1]:
            parts = _parts(errors, total / gain) if gain > 4 else np.full(len(errors), 2)
            by_axis = np.split(np.where(whole, 1, parts), np.cumsum([len(cells) for cells in grid.cells])[:-1])
            axes = [_Axis(grid, request, k, frugal).refined(part) for k, part in enumerate(by_axis)]
            axes += grid.lattice.axes[len(axes) :]
            if np.prod([float(len(axis)) for axis in axes]) <= request.most:
                return Refinement(Lattice(axes), float(errors[whole].sum()))
    return None


def _parts(errors: Array, goal: float) -> Array:
    """The fewest parts for each cell that bring the error, which falls with their square, down to the goal."""
    roots = np.cbrt(errors)
    return np.clip(np.rint(roots * np.sqrt(roots.sum() / max(goal, TINY))), 2, 32).astype(int)


def subdivided(knots: Array, parts: Array) -> Array:
    """The points that cut each cell into its number of equal parts."""
    cells = np.repeat(np.arange(len(parts)), parts - 1)
    steps = np.arange(1, len(cells) + 1) - (np.cumsum(parts - 1) - (parts - 1))[cells]
    return knots[cells] + (knots[cells + 1] - knots[cells]) * steps / parts[cells]


def graded(origin: float, toward: float, depth: float, ratio: float) -> Array:
    """Points between the two, each `ratio` times nearer the origin than the last, down to a share `depth`."""
    return origin + (toward - origin) * ratio ** -np.arange(1.0, np.ceil(-np.log(depth) / np.log(ratio)) + 1)


def merged(knots: Array, extra: Array, finest: float, relative: float = FINEST) -> Array:
    """The knots, with the extra ones that are not within rounding of another. A `finest` of 1 means integers."""
    extra = np.unique(np.rint(extra) if finest == 1 else extra)
    extra = extra[(extra > knots[0]) & (extra < knots[-1])]
    apart, after = 0.5 * np.maximum(finest, relative * np.abs(extra)), knots.searchsorted(extra)
    clear = (knots[after] - extra > apart) & (extra - knots[after - 1] > apart)
    clear[1:] &= extra[1:] - extra[:-1] > apart[1:]
    return np.sort(np.concatenate([knots, extra[clear]]))


class _Axis:
    """One axis's next knots. A `frugal` one drops every knot that it can."""

    def __init__(self, grid: SolvedGrid, request: Request, k: int, frugal: bool) -> None:
        self.grid, self.request, self.k, self.frugal = grid, request, k, frugal
        self.knots, self.cells, self.visits = grid.lattice.axes[k], grid.cells[k], grid.marginals[k]
        self.dimensions = max(
            1, sum(not _complete(axis, i) for axis, i in zip(grid.lattice.axes, grid.model.states.integer))
        )
        self.ratio = _GRADING.get(self.dimensions, 5.0)
        self.lived = np.flatnonzero(self.visits > _RARE * self.visits.sum())
        self.low, self.high = self.knots[self.lived[[0, -1]]]
        self.loose = _LOOSE * (self.high - self.low) < self.knots[-1] - self.knots[0]
        # Below this, a cell's error is not worth a knot of its own.
        total = sum(cells["error"].sum() for cells in grid.cells)
        self.slight = float(np.clip(0.1 * total, _SLIGHT[0] * request.target, _SLIGHT[1] * request.target))

    def refined(self, parts: Array) -> Array:
        grid, request, knots = self.grid, self.request, self.knots
        integer = grid.model.states.integer[self.k]
        if _complete(knots, integer):
            return self._widened(knots)
        if self.dimensions == 1 and not self.frugal:
            parts = np.maximum(np.maximum(parts, np.where(self._unproven(), 2, 1)), self._beside_infinite_costs())
        most = _SINGLE_KNOTS.get(self.dimensions, 3)
        kinks = np.argsort(-self.cells["kink"])[:most]
        singles = [
            grid.model.states.initial[self.k : self.k + 1],
            request.states[:most, self.k],
            self.cells["kink_at"][kinks[self.cells["kink"][kinks] > 0.1 * self.slight]],
        ]
        if self.dimensions == 1 and not grid.operator.convex(grid.found.costs):
            singles.append(self._whole_steps())
        # Single knots go in first, so that a regular one nearby gives way to them.
        kept = merged(self._kept(), np.concatenate(singles), grid.finest[self.k])
        extra = [subdivided(knots, parts), *self._graded_meshes()]
        return self._widened(merged(kept, np.concatenate(extra), grid.finest[self.k]))

    def _whole_steps(self) -> Array:
        """Under a fixed cost, W jumps where a stock just covers whole demands, which no even refinement finds."""
        grid, (low, high) = self.grid, self.grid.lattice.axes[self.k][[0, -1]]
        if (steps := lattice_steps(grid.model, grid.operator.beliefs, of_motion=True)) is None:
            return np.empty(0)
        points = grid.model.states.initial[self.k] + steps[self.k] * np.arange(-_MOST_STEPS, _MOST_STEPS + 1)
        return points[(points > low) & (points < high)]

    def _unproven(self) -> Array:
        """Cells that a finer look might change: visited ones, and in a trial any where W bends."""
        if not self.request.trial:
            return np.zeros(len(self.cells), dtype=bool)
        grid, costs = self.grid, self.grid.found.costs
        if grid.operator.convex(costs) and grid.solution.policy.table(0).convex:
            return self.cells["visits"] > 0
        anywhere = measure_cells(grid.lattice, costs, np.ones(costs.shape), self.k, grid.finest[self.k])
        return (self.cells["visits"] > 0) | (anywhere["error"] > 0)

    def _beside_infinite_costs(self) -> Array | int:
        """Parts that keep W's relative error small, visited or not: a policy shuns the cells that overstate it."""
        grid, costs = self.grid, self.grid.found.costs
        if not grid.operator.singular[:, self.k].any() or not grid.model.graph.cyclic:
            return 1
        shares = 1 / np.maximum(np.abs(costs), abs(grid.solution.objective) or TINY) / len(costs)
        errors = measure_cells(grid.lattice, costs, shares, self.k, grid.finest[self.k])["error"]
        return np.ceil(np.sqrt(errors * grid.model.duration / _SHUNNED)).clip(1, 32).astype(int)

    def _kept(self) -> Array:
        """The old knots that stay. With several axes each one multiplies the work, so idle ones go."""
        knots, count = self.knots, len(self.knots)
        if self.dimensions == 1 and not self.frugal:
            return knots
        near = self.visits > (_RARE * self.visits.sum() if self.frugal else 0.0)
        near[1:], near[:-1] = near[1:] | near[:-1], near[:-1] | near[1:]
        near[[0, -1]] = True
        if self.loose:
            distance = np.maximum(self.low - knots, knots - self.high)
            octave = np.floor(np.log(np.maximum(distance, TINY)) / np.log(self.ratio))
            outer = np.concatenate([[True], octave[1:] != octave[:-1]])
            return knots[near | outer | ((distance <= 0) & (not self.frugal))]
        if self.request.trial or self.frugal:
            return knots[near | (np.arange(count) % 4 == 0)]
        return merged(knots, self.request.keep.axes[self.k], self.grid.finest[self.k])

    def _graded_meshes(self) -> list[Array]:
        """Geometric steps into cells that may hide any scale at all."""
        knots, cells, meshes = self.knots, self.cells, []
        most = 16 if self.dimensions == 1 else 2
        steep = (cells["hidden"] > self.slight) | (cells["boundary"] > _PRESSING * self.visits.sum())
        for cell in _heaviest(cells["from_left"] * steep, most):
            meshes.append(graded(knots[cell], knots[cell + 1], _DEPTH, self.ratio))
        for cell in _heaviest(cells["from_right"] * steep, most):
            meshes.append(graded(knots[cell + 1], knots[cell], _DEPTH, self.ratio))
        # A policy can sit on a knot when its best state is nearer to that knot than to any half-way point.
        curved = np.concatenate([[False], cells["error"] > 0, [False]])
        resting = self.visits * (curved[1:] & curved[:-1]) * (self.visits > _RESTING * self.visits.sum())
        depth = 0.05 * self.dimensions**2
        for knot in _heaviest(resting, most // 2):
            meshes += [graded(knots[knot], knots[knot + side], depth, self.ratio) for side in (-1, 1)]
        if self.request.trial and self.loose and self.lived[-1] - self.lived[0] < _FEW_CELLS:
            # A policy that stays within a few wide cells may do so only because they hide the problem's own scale.
            centre, edge = self.grid.model.states.initial[self.k], self.lived[[0, -1]] + [-1, 1]
            meshes += [graded(centre, end, _FULL_DEPTH, self.ratio) for end in knots[edge.clip(0, len(knots) - 1)]]
        return meshes

    def _widened(self, knots: Array) -> Array:
        grid, states, k = self.grid, self.grid.model.states, self.k
        if grid.visits.beyond < _LEAKED or not self.request.open_ended[k]:
            return knots
        ends = []
        for side, sign, limit in ((0, -1, states.lower[k]), (-1, 1, states.upper[k])):
            overshoot, cell = sign * (grid.visits.box[side, k] - knots[side]), grid.lattice.edge_cells[side, k]
            if overshoot > ON_EDGE * cell:
                reach = max(8 * overshoot, knots[-1] - knots[0])
                end = np.clip(knots[side] + sign * reach, *sorted((knots[side], limit)))
                ends += [end, *graded(knots[side], end, min(0.4, min(cell, overshoot) / reach), self.ratio)]
        return np.unique(np.concatenate([knots, np.rint(ends) if states.integer[k] else ends]))


def _heaviest(weights: Array, most: int) -> Array:
    """The indices of the largest positive weights."""
    indices = np.flatnonzero(weights)
    return indices[np.argsort(-weights[indices])[:most]]


def _complete(knots: Array, integer: bool) -> bool:
    return bool(integer) and knots[-1] - knots[0] == len(knots) - 1
