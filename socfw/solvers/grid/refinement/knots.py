"""The next grid: finer where the policy goes and W bends, and wider where probability leaves it."""

from typing import NamedTuple

import numpy as np

from ....arrays import TINY, Array
from ....search.lattice import ON_EDGE, Lattice
from ....search.table import INFEASIBLE
from ..whole import lattice_steps
from .bends import FINEST, measure_cells
from .level import Level

_RARE = 1e-7  # of all visits: a knot with fewer is not where the problem lives
_SLIGHT = (1e-3, 1e-2)  # of the target
_SEAT = 0.1  # of all visits: a knot with more may be where the policy comes to rest
_BUSY_FRONTIER = 0.01  # of all visits: a policy that presses against a limit this often gets a ladder there
_LOOSE = 16  # an axis this many times as long as the range that is visited has loose bounds
_LEAKED = 1e-9  # visits beyond the grid that call for a wider one
_SHUNNED = 0.01  # of W: how far a whole horizon's interpolation may overstate it where the policy does not go
_MOST_GAIN = 64  # the most that one refinement aims to divide the error by
# By the number of continuous axes: the ratio between the rungs of a ladder, and how many single knots to add.
_MOST_STEPS = 150  # of whole data, on either side of the initial state
_RUNG_RATIO, _SINGLE_KNOTS = {1: 2.0, 2: 3.0}, {1: 128, 2: 12}
# How far a ladder goes into a cell: beside a steep edge, and around a policy that never leaves its first cell.
_SHORT_LADDER, _LONG_LADDER = 1e-3, 1e-7
# Toward an infinite cost: one round's ladder, and where they stop, by the state's usual size or by the objective.
_SINGULAR_LADDER, _SINGULAR_DEPTH, _LARGEST_VALUE = 1e-4, 1e-12, 1e18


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


def refine(level: Level, request: Request) -> Refinement | None:
    """None if no useful refinement fits."""
    errors = np.concatenate([cells["error"] for cells in level.cells])
    total, order = float(errors.sum()), np.argsort(errors)
    spare = 0.05 * min(total, request.target) if request.trial else 0.1 * request.target
    whole = np.zeros(len(errors), dtype=bool)
    whole[order[np.cumsum(errors[order]) <= spare]] = True
    gains = [4.0] if request.trial else [4 * request.error / max(request.target, TINY), 12.0, 4.0]
    for frugal in (False, True):
        for gain in np.unique(np.clip(gains, 4, _MOST_GAIN))[::-1]:
            parts = _parts(errors, total / gain) if gain > 4 else np.full(len(errors), 2)
            by_axis = np.split(np.where(whole, 1, parts), np.cumsum([len(cells) for cells in level.cells])[:-1])
            axes = [_Axis(level, request, k, frugal).refined(part) for k, part in enumerate(by_axis)]
            axes += level.lattice.axes[len(axes) :]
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


def ladder(origin: float, toward: float, depth: float, ratio: float) -> Array:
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

    def __init__(self, level: Level, request: Request, k: int, frugal: bool) -> None:
        self.level, self.request, self.k, self.frugal = level, request, k, frugal
        self.knots, self.cells, self.visits = level.lattice.axes[k], level.cells[k], level.marginals[k]
        self.dimensions = max(
            1, sum(not _complete(axis, i) for axis, i in zip(level.lattice.axes, level.model.states.integer))
        )
        self.ratio = _RUNG_RATIO.get(self.dimensions, 5.0)
        self.lived = np.flatnonzero(self.visits > _RARE * self.visits.sum())
        self.low, self.high = self.knots[self.lived[[0, -1]]]
        self.loose = _LOOSE * (self.high - self.low) < self.knots[-1] - self.knots[0]
        # Below this, a cell's error is not worth a knot of its own.
        total = sum(cells["error"].sum() for cells in level.cells)
        self.slight = float(np.clip(0.1 * total, _SLIGHT[0] * request.target, _SLIGHT[1] * request.target))

    def refined(self, parts: Array) -> Array:
        level, request, knots = self.level, self.request, self.knots
        integer = level.model.states.integer[self.k]
        if _complete(knots, integer):
            return self._widened(knots)
        if self.dimensions == 1 and not self.frugal:
            parts = np.maximum(np.maximum(parts, np.where(self._unproven(), 2, 1)), self._beside_infinite_costs())
        at_frontier = self.cells["frontier"] > _RARE * self.visits.sum()
        parts = np.where(at_frontier, np.maximum(parts, 8 if self.dimensions == 1 else 3), parts)
        most = _SINGLE_KNOTS.get(self.dimensions, 3)
        kinks = np.argsort(-self.cells["kink"])[:most]
        singles = [
            level.model.states.initial[self.k : self.k + 1],
            request.states[:most, self.k],
            self.cells["kink_at"][kinks[self.cells["kink"][kinks] > 0.1 * self.slight]],
        ]
        if self.dimensions == 1 and not level.operator.convex(level.found.costs):
            singles.append(self._whole_steps())
        # Single knots go in first, so that a regular one nearby gives way to them.
        kept = merged(self._kept(), np.concatenate(singles), level.finest[self.k])
        extra = [subdivided(knots, parts), *self._ladders(), *self._filling()]
        return self._widened(merged(kept, np.concatenate(extra), level.finest[self.k]))

    def _whole_steps(self) -> Array:
        """Under a fixed cost, W jumps where a stock just covers whole demands, which no even refinement finds."""
        level, (low, high) = self.level, self.level.lattice.axes[self.k][[0, -1]]
        if (steps := lattice_steps(level.model, level.operator.beliefs, of_motion=True)) is None:
            return np.empty(0)
        points = level.model.states.initial[self.k] + steps[self.k] * np.arange(-_MOST_STEPS, _MOST_STEPS + 1)
        return points[(points > low) & (points < high)]

    def _unproven(self) -> Array:
        """Cells that a finer look might change: visited ones, and in a trial any where W bends."""
        if not self.request.trial:
            return np.zeros(len(self.cells), dtype=bool)
        level, costs = self.level, self.level.found.costs
        if level.operator.convex(costs) and level.solution.policy.table(0).convex:
            return self.cells["visits"] > 0
        anywhere = measure_cells(level.lattice, costs, np.ones(costs.shape), self.k, level.finest[self.k])
        return (self.cells["visits"] > 0) | (anywhere["error"] > 0)

    def _beside_infinite_costs(self) -> Array | int:
        """Parts that keep W's relative error small, visited or not: a policy shuns the cells that overstate it."""
        level, costs = self.level, self.level.found.costs
        if not level.operator.singular[:, self.k].any() or not level.model.graph.cyclic:
            return 1
        shares = 1 / np.maximum(np.abs(costs), abs(level.solution.objective) or TINY) / len(costs)
        errors = measure_cells(level.lattice, costs, shares, self.k, level.finest[self.k])["error"]
        return np.ceil(np.sqrt(errors * level.model.duration / _SHUNNED)).clip(1, 32).astype(int)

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
            rung = np.floor(np.log(np.maximum(distance, TINY)) / np.log(self.ratio))
            outer = np.concatenate([[True], rung[1:] != rung[:-1]])
            return knots[near | outer | ((distance <= 0) & (not self.frugal))]
        if self.request.trial or self.frugal:
            return knots[near | (np.arange(count) % 4 == 0)]
        return merged(knots, self.request.keep.axes[self.k], self.level.finest[self.k])

    def _ladders(self) -> list[Array]:
        """Geometric steps into cells that may hide any scale at all."""
        knots, cells, rungs = self.knots, self.cells, []
        most = 16 if self.dimensions == 1 else 2
        steep = (cells["hidden"] > self.slight) | (cells["frontier"] > _BUSY_FRONTIER * self.visits.sum())
        for cell in _heaviest(cells["from_left"] * steep, most):
            rungs.append(ladder(knots[cell], knots[cell + 1], _SHORT_LADDER, self.ratio))
        for cell in _heaviest(cells["from_right"] * steep, most):
            rungs.append(ladder(knots[cell + 1], knots[cell], _SHORT_LADDER, self.ratio))
        # A policy can sit on a knot when its best state is nearer to that knot than to any half-way point.
        curved = np.concatenate([[False], cells["error"] > 0, [False]])
        seats = self.visits * (curved[1:] & curved[:-1]) * (self.visits > _SEAT * self.visits.sum())
        depth = 0.05 * self.dimensions**2
        for knot in _heaviest(seats, most // 2):
            rungs += [ladder(knots[knot], knots[knot + side], depth, self.ratio) for side in (-1, 1)]
        if self.request.trial and self.loose and self.lived[-1] - self.lived[0] < 4:
            centre, edge = self.level.model.states.initial[self.k], self.lived[[0, -1]] + [-1, 1]
            rungs += [ladder(centre, end, _LONG_LADDER, self.ratio) for end in knots[edge.clip(0, len(knots) - 1)]]
        return rungs + self._toward_infinite_costs()

    def _toward_infinite_costs(self) -> list[Array]:
        """A policy may go ever nearer to such an edge, so the rungs go on as far as the values allow."""
        knots, costs, rungs = self.knots, self.level.found.costs, []
        for side in np.flatnonzero(self.level.operator.singular[:, self.k]):
            origin, toward = knots[[0, 1]] if side == 0 else knots[[-1, -2]]
            usual = np.abs(knots - origin) @ self.visits / self.visits.sum()
            room = np.abs(costs[costs < INFEASIBLE]).max() < _LARGEST_VALUE * abs(self.level.solution.objective)
            if room and abs(toward - origin) > _SINGULAR_DEPTH * usual:
                rungs.append(ladder(origin, toward, _SINGULAR_LADDER, self.ratio))
        return rungs

    def _filling(self) -> list[Array]:
        """On a loose axis, even knots over twice the visited range, for noises that the belief did not hold."""
        count = {1: 128, 2: 24}.get(self.dimensions, 8)
        if self.request.trial or self.frugal or not self.loose or self.high == self.low:
            return []
        step = 2.0 ** np.ceil(np.log2(2 * (self.high - self.low) / count))
        even = step * (np.floor((1.5 * self.low - 0.5 * self.high) / step) + np.arange(count + 1))
        after = self.knots.searchsorted(even).clip(1, len(self.knots) - 1)
        return [even[self.knots[after] - self.knots[after - 1] > 2 * step]]

    def _widened(self, knots: Array) -> Array:
        level, states, k = self.level, self.level.model.states, self.k
        if level.visits.beyond < _LEAKED or not self.request.open_ended[k]:
            return knots
        ends = []
        for side, sign, limit in ((0, -1, states.lower[k]), (-1, 1, states.upper[k])):
            overshoot, cell = sign * (level.visits.box[side, k] - knots[side]), level.lattice.edge_cells[side, k]
            if overshoot > ON_EDGE * cell:
                reach = max(8 * overshoot, knots[-1] - knots[0])
                end = np.clip(knots[side] + sign * reach, *sorted((knots[side], limit)))
                ends += [end, *ladder(knots[side], end, min(0.4, min(cell, overshoot) / reach), self.ratio)]
        return np.unique(np.concatenate([knots, np.rint(ends) if states.integer[k] else ends]))


def _heaviest(weights: Array, most: int) -> Array:
    """The places of the largest positive weights."""
    places = np.flatnonzero(weights)
    return places[np.argsort(-weights[places])[:most]]


def _complete(knots: Array, integer: bool) -> bool:
    return bool(integer) and knots[-1] - knots[0] == len(knots) - 1
