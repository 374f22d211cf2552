"""A binary expansion of the states, made only as fine as training finds that it must be.

Knots divide a state's range into cells. The state is its lower bound plus *pieces*, which fill in order: a *run*
along each cell, and a binary *step* at each knot. For an integer state a step is one unit long, and for a continuous
one it has no length. A cut that is linear in the pieces can bend and jump at every knot.

Invariant: a state at an end of its cells is a vertex of the pieces' polytope, where a Lagrangian cut is exact.
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....model.variables import Layout

# A continuous state this near to a knot, as a share of the knot and the narrower cell beside it, is on it.
_ON_A_KNOT = 1e-9
# A state this near to the end of a cell, as a share of the cell or of itself, needs no knot of its own.
_AT_AN_END = 1e-7
_MOST_SIDES = 256

PIECE = np.dtype([("state", int), ("step", bool), ("start", float), ("low", float), ("high", float), ("size", float)])


class Expansion:
    """`knots` has rows [state, value]. In `pieces`, `size` is how far one unit moves the state."""

    def __init__(self, layout: Layout, knots: Array) -> None:
        self.layout, self.knots = layout, knots
        self.bounded = np.isfinite(layout.upper - layout.lower)
        lower = np.where(layout.integer, np.ceil(layout.lower), layout.lower)
        upper = np.where(layout.integer, np.floor(layout.upper), layout.upper)
        self.origin, pieces = np.where(self.bounded, lower, 0.0), []
        for k, (start, unit) in enumerate(zip(self.origin, 1.0 * layout.integer)):
            for knot in np.sort(knots[knots[:, 0] == k, 1]):
                pieces += [(k, False, start, 0.0, knot - unit - start, 1.0), (k, True, knot, 0.0, 1.0, unit)]
                start = knot
            pieces.append((k, False, start, 0.0 if self.bounded[k] else lower[k], upper[k] - start, 1.0))
        self.pieces = np.array(pieces, PIECE)
        self.integer = self.pieces["step"] | layout.integer[self.pieces["state"]]
        self._steps = steps = np.flatnonzero(self.pieces["step"])
        cells = np.minimum(self.pieces["high"][steps - 1], self.pieces["high"][steps + 1])
        near = _ON_A_KNOT * (np.abs(self.pieces["start"][steps]) + cells)
        self._near = np.where(layout.integer[self.pieces["state"][steps]], 0.5, near)

    def __len__(self) -> int:
        return len(self.pieces)

    def of(self, states: Array) -> Array:
        """The pieces of a state, or of rows of them. On a knot, the step is taken."""
        pieces, steps = self.pieces, self._steps
        beyond = states[..., pieces["state"]] - pieces["start"]
        found = np.clip(beyond, pieces["low"], pieces["high"])
        found[..., steps] = beyond[..., steps] >= -self._near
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
        return self.bounded & (np.bincount(runs["state"], inside, len(state)) > 0)

    def split(self, state: Array, which: Array) -> "Expansion":
        return Expansion(self.layout, np.vstack([self.knots, np.column_stack([which, state[which]])]))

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

    def titles(self) -> list[str]:
        """`x>=3` for a step, and `x[3:5]` for how far x has gone from 3 toward 5."""
        return [
            f"{self.layout.labels[k]}" + (f">={start:.10g}" if step else f"[{start:.10g}:{start + high:.10g}]")
            if self.bounded[k]
            else self.layout.labels[k]
            for k, step, start, _, high, _ in self.pieces.tolist()
        ]
