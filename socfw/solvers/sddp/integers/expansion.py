"""A binary expansion of the states, made only as fine as training finds that it must be.

Knots divide a state's range into cells. The state is its lower bound plus *pieces*, which fill in order: a *run*
along each cell, and a binary *step* at each knot. For an integer state a step is one unit long, and for a continuous
one it has no length. A cut that is linear in the pieces can bend and jump at every knot.

Where the cost jumps at a knot, the dearer cell is *open* there: cuts need not hold on its last sliver, since the knot
itself is in the other cell too. Otherwise they would slope down to the jump, and the policy would creep up to it.

Invariant: a state at an end of its cells is a vertex of the pieces' polytope, where a Lagrangian cut is exact.
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....model.variables import Layout

# A continuous state is on a knot within this share of the knot, plus this share of the pieces that add up to it.
_ON_A_KNOT, _ROUNDING = 1e-11, 1e-14
# A state this near to the end of a cell, as a share of itself, needs no knot of its own.
_AT_AN_END = 1e-7
# What an open cell leaves out, as a share of the state there: well above any solver's tolerance.
_SLIVER = 1e-6
_MOST_SIDES = 256

PIECE = np.dtype([("state", int), ("step", bool), ("start", float), ("low", float), ("high", float), ("size", float)])


class Expansion:
    """`knots` has rows [state, value, sliver]. The sliver is negative if the cell before is open, and 0 if neither is.

    In `pieces`, `size` is how far one unit moves the state."""

    def __init__(self, layout: Layout, knots: Array) -> None:
        self.layout, self.knots = layout, knots[np.lexsort(knots.T[1::-1])]
        self.bounded = np.isfinite(layout.upper - layout.lower)
        lower = np.where(layout.integer, np.ceil(layout.lower), layout.lower)
        upper = np.where(layout.integer, np.floor(layout.upper), layout.upper)
        self.origin, pieces = np.where(self.bounded, lower, 0.0), []
        for k, (start, unit) in enumerate(zip(self.origin, 1.0 * layout.integer)):
            for knot in self.knots[self.knots[:, 0] == k, 1]:
                pieces += [(k, False, start, 0.0, knot - unit - start, 1.0), (k, True, knot, 0.0, 1.0, unit)]
                start = knot
            pieces.append((k, False, start, 0.0 if self.bounded[k] else lower[k], upper[k] - start, 1.0))
        self.pieces = np.array(pieces, PIECE)
        self.integer = self.pieces["step"] | layout.integer[self.pieces["state"]]
        self._steps = steps = np.flatnonzero(self.pieces["step"])
        cells = np.minimum(self.pieces["high"][steps - 1], self.pieces["high"][steps + 1])
        origins = np.abs(self.origin[self.pieces["state"][steps]])
        near = _ON_A_KNOT * np.abs(self.knots[:, 1]) + _ROUNDING * (origins + cells)
        self._near = np.where(layout.integer[self.pieces["state"][steps]], 0.5, near)
        self._open = np.sign(self.knots[:, 2])
        self._slivers = np.minimum(np.abs(self.knots[:, 2]), self.pieces["high"][steps + self._open.astype(int)] / 2)

    def __len__(self) -> int:
        return len(self.pieces)

    def of(self, states: Array) -> Array:
        """The pieces of a state, or of rows of them. On a knot, the step is taken unless the cell after it is open."""
        pieces, steps = self.pieces, self._steps
        beyond = states[..., pieces["state"]] - pieces["start"]
        found = np.clip(beyond, pieces["low"], pieces["high"])
        found[..., steps] = np.where(self._open > 0, beyond[..., steps] > self._near, beyond[..., steps] >= -self._near)
        return found

    def sides(self, state: Array) -> Array:
        """Every way to write a state. A continuous one on a knot may take the step or not."""
        steps = self.pieces[self._steps]
        either = self._steps[(np.abs(state[steps["state"]] - steps["start"]) <= self._near) & (steps["size"] == 0)]
        choices = list(itertools.islice(itertools.product([1.0, 0.0], repeat=len(either)), _MOST_SIDES))
        found = np.tile(self.of(state), (len(choices), 1))
        found[:, either] = choices
        return found

    def slopes(self, slopes: Array) -> Array:
        """Slopes in the states, as slopes in the pieces."""
        return slopes[..., self.pieces["state"]] * self.pieces["size"]

    def can_split(self, state: Array) -> Array:
        """Which states are bounded, and inside a cell."""
        runs, filled = self.pieces[~self.pieces["step"]], self.of(state)[~self.pieces["step"]]
        margin = np.where(self.layout.integer[runs["state"]], 0.5, _AT_AN_END * np.abs(runs["start"] + filled))
        inside = (filled > margin) & (filled < runs["high"] - margin)
        owners = self.knots[:, 0].astype(int)
        in_a_sliver = np.bincount(owners, np.abs(state[owners] - self.knots[:, 1]) < 2 * self._slivers, len(state))
        return self.bounded & (np.bincount(runs["state"], inside, len(state)) > 0) & (in_a_sliver == 0)

    def split(self, state: Array, which: Array) -> "Expansion":
        return Expansion(self.layout, np.vstack([self.knots, np.column_stack([which, state[which], 0 * which])]))

    def around_jump(self, k: int, place: float, toward: float) -> "Expansion | None":
        """With a knot at this place of state k that is open on the side of `toward`. None if it has one."""
        distances = np.where(self.knots[:, 0] == k, np.abs(self.knots[:, 1] - place), np.inf)
        if (distances < 2 * self._slivers).any():
            return None
        same = distances <= self._near
        place = self.knots[same, 1][0] if same.any() else np.clip(place, self.layout.lower[k], self.layout.upper[k])
        sliver = np.sign(toward - place) * _SLIVER * max(abs(place), abs(toward))
        return Expansion(self.layout, np.vstack([self.knots[~same], [k, place, sliver]]))

    def move(self, pieces: Array) -> Array:
        """A move in the pieces, as one in the states."""
        return np.bincount(self.pieces["state"], pieces * self.pieces["size"], len(self.origin))

    def converted(self, slopes: Array, old: "Expansion") -> Array:
        """Slopes in the pieces of a coarser expansion, as slopes in these."""
        sources, factors = [], []
        for state, step, start, _, _, size in self.pieces.tolist():
            own = old.pieces["state"] == state
            same = np.flatnonzero(own & step & old.pieces["step"] & (old.pieces["start"] == start))
            runs = np.flatnonzero(own & ~old.pieces["step"] & (old.pieces["start"] <= start))
            sources.append(same[0] if len(same) else runs[-1])
            factors.append(1.0 if len(same) else size)
        return slopes[:, sources] * factors

    def rows(self, states: int, first: int) -> tuple[Any, Array, Array]:
        """The rows, with their limits, that tie the columns from `states` on to the pieces from `first` on."""
        pieces, size, steps = self.pieces, len(self.origin), self._steps
        later = steps[:-1][pieces["state"][steps[:-1]] == pieces["state"][steps[1:]]]
        # Each is two columns and a factor: the first is at most the factor times the second.
        pairs = [(steps + 1, steps, pieces["high"][steps + 1], 1.0), (later + 2, later, np.ones(len(later)), 1.0)]
        pairs.append((steps - 1, steps, pieces["high"][steps - 1], -1.0))  # or at least
        rows, columns, entries = [np.arange(size), pieces["state"]], [states + np.arange(size)], [-np.ones(size)]
        columns.append(first + np.arange(len(pieces)))
        entries.append(pieces["size"])
        count = size
        for left, right, factors, sign in pairs:
            kept = factors > 0
            here, count = count + np.arange(kept.sum()), count + kept.sum()
            rows += [here, here]
            columns += [first + left[kept], first + right[kept]]
            entries += [np.full(len(here), sign), -sign * factors[kept]]
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = sparse.csr_array((np.concatenate(entries), places), shape=(count, first + len(pieces)))
        matrix.eliminate_zeros()
        rest = np.zeros(count - size)
        return matrix, np.r_[-self.origin, rest - np.inf], np.r_[-self.origin, rest]

    def open_rows(self, first: int) -> tuple[Any, Array, Array]:
        """Likewise, the rows that keep an incoming state out of the slivers."""
        opened = np.flatnonzero(self._slivers)
        steps, sides, slivers = self._steps[opened], self._open[opened], self._slivers[opened]
        runs = steps + sides.astype(int)
        entries, columns = np.column_stack([-sides, sides * slivers]), first + np.column_stack([runs, steps])
        shape = len(opened), first + len(self.pieces)
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), 2 * np.arange(len(opened) + 1)), shape=shape)
        return matrix, np.full(len(opened), -np.inf), np.where(sides < 0, self.pieces["high"][runs] - slivers, 0.0)

    def titles(self) -> list[str]:
        """`x>=3` for a step, and `x[3:5]` for how far x has gone from 3 toward 5."""
        return [
            f"{self.layout.labels[k]}" + (f">={start:.10g}" if step else f"[{start:.10g}:{start + high:.10g}]")
            if self.bounded[k]
            else self.layout.labels[k]
            for k, step, start, _, high, _ in self.pieces.tolist()
        ]
