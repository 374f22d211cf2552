"""A binary expansion of the states, made only as fine as training finds that it must be.

Knots divide a state's range into cells. The state is its lower bound plus terms that fill in order, as in the
incremental formulation of a piecewise linear function: a segment along each cell, and a binary at each knot. A binary
moves an integer state by one unit, and a continuous one not at all. A cut that is linear in the terms can bend and jump
at every knot.

Where the cost jumps at a knot, the dearer cell is *open* there: cuts need not hold on its last sliver, since the knot
itself is in the other cell too. Otherwise they would slope down to the jump, and the policy would creep up to it.

Invariant: a state at an end of its cells is a vertex of the terms' polytope, where a Lagrangian cut is exact.
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....model.variables import Layout

# A continuous state is on a knot within this share of the knot, plus this share of the terms that add up to it.
_ON_A_KNOT, _ROUNDING = 1e-11, 1e-14
# A state this near to the end of a cell, as a share of itself, needs no knot of its own.
_AT_AN_END = 1e-7
# What an open cell leaves out, as a share of the state there: well above any solver's tolerance.
_SLIVER = 1e-6
_MOST_SIDES = 256

_TERM = np.dtype([("state", int), ("binary", bool), ("start", float), ("low", float), ("high", float), ("size", float)])


class Expansion:
    """`knots` has rows [state, value, sliver]. The sliver is negative if the cell before is open, and 0 if neither is.

    In `terms`, `size` is how far one unit moves the state."""

    def __init__(self, layout: Layout, knots: Array) -> None:
        self.layout, self.knots = layout, knots[np.lexsort(knots.T[1::-1])]
        self.bounded = np.isfinite(layout.upper - layout.lower)
        lower = np.where(layout.integer, np.ceil(layout.lower), layout.lower)
        upper = np.where(layout.integer, np.floor(layout.upper), layout.upper)
        self.origin, terms = np.where(self.bounded, lower, 0.0), []
        for k, (start, unit) in enumerate(zip(self.origin, 1.0 * layout.integer)):
            for knot in self.knots[self.knots[:, 0] == k, 1]:
                terms += [(k, False, start, 0.0, knot - unit - start, 1.0), (k, True, knot, 0.0, 1.0, unit)]
                start = knot
            terms.append((k, False, start, 0.0 if self.bounded[k] else lower[k], upper[k] - start, 1.0))
        self.terms = np.array(terms, _TERM)
        self.integer = self.terms["binary"] | layout.integer[self.terms["state"]]
        self._binaries = binaries = np.flatnonzero(self.terms["binary"])
        cells = np.minimum(self.terms["high"][binaries - 1], self.terms["high"][binaries + 1])
        origins = np.abs(self.origin[self.terms["state"][binaries]])
        near = _ON_A_KNOT * np.abs(self.knots[:, 1]) + _ROUNDING * (origins + cells)
        self._near = np.where(layout.integer[self.terms["state"][binaries]], 0.5, near)
        self._open = np.sign(self.knots[:, 2])
        self._slivers = np.minimum(np.abs(self.knots[:, 2]), self.terms["high"][binaries + self._open.astype(int)] / 2)

    def __len__(self) -> int:
        return len(self.terms)

    def of(self, states: Array) -> Array:
        """The terms of a state, or of rows of them. On a knot, the binary is 1 unless the cell after it is open."""
        terms, binaries = self.terms, self._binaries
        beyond = states[..., terms["state"]] - terms["start"]
        found = np.clip(beyond, terms["low"], terms["high"])
        past = beyond[..., binaries]
        found[..., binaries] = np.where(self._open > 0, past > self._near, past >= -self._near)
        return found

    def sides(self, state: Array) -> Array:
        """Every way to write a state. A continuous one on a knot may have its binary at 1 or at 0."""
        binaries = self.terms[self._binaries]
        on_knot = np.abs(state[binaries["state"]] - binaries["start"]) <= self._near
        either = self._binaries[on_knot & (binaries["size"] == 0)]
        choices = list(itertools.islice(itertools.product([1.0, 0.0], repeat=len(either)), _MOST_SIDES))
        found = np.tile(self.of(state), (len(choices), 1))
        found[:, either] = choices
        return found

    def slopes(self, slopes: Array) -> Array:
        """Slopes in the states, as slopes in the terms."""
        return slopes[..., self.terms["state"]] * self.terms["size"]

    def can_split(self, state: Array) -> Array:
        """Which states are bounded, and inside a cell."""
        segments, filled = self.terms[~self.terms["binary"]], self.of(state)[~self.terms["binary"]]
        margin = np.where(self.layout.integer[segments["state"]], 0.5, _AT_AN_END * np.abs(segments["start"] + filled))
        inside = (filled > margin) & (filled < segments["high"] - margin)
        owners = self.knots[:, 0].astype(int)
        in_a_sliver = np.bincount(owners, np.abs(state[owners] - self.knots[:, 1]) < 2 * self._slivers, len(state))
        return self.bounded & (np.bincount(segments["state"], inside, len(state)) > 0) & (in_a_sliver == 0)

    def split(self, state: Array, which: Array) -> "Expansion":
        return Expansion(self.layout, np.vstack([self.knots, np.column_stack([which, state[which], 0 * which])]))

    def around_jump(self, k: int, value: float, toward: float) -> "Expansion | None":
        """With a knot at this value of state k that is open on the side of `toward`. None if it has one."""
        distances = np.where(self.knots[:, 0] == k, np.abs(self.knots[:, 1] - value), np.inf)
        if (distances < 2 * self._slivers).any():
            return None
        same = distances <= self._near
        value = self.knots[same, 1][0] if same.any() else np.clip(value, self.layout.lower[k], self.layout.upper[k])
        sliver = np.sign(toward - value) * _SLIVER * max(abs(value), abs(toward))
        return Expansion(self.layout, np.vstack([self.knots[~same], [k, value, sliver]]))

    def move(self, terms: Array) -> Array:
        """A move in the terms, as one in the states."""
        return np.bincount(self.terms["state"], terms * self.terms["size"], len(self.origin))

    def converted(self, slopes: Array, old: "Expansion") -> Array:
        """Slopes in the terms of a coarser expansion, as slopes in these."""
        sources, factors = [], []
        for state, binary, start, _, _, size in self.terms.tolist():
            own = old.terms["state"] == state
            same = np.flatnonzero(own & binary & old.terms["binary"] & (old.terms["start"] == start))
            segments = np.flatnonzero(own & ~old.terms["binary"] & (old.terms["start"] <= start))
            sources.append(same[0] if len(same) else segments[-1])
            factors.append(1.0 if len(same) else size)
        return slopes[:, sources] * factors

    def rows(self, states: int, first: int) -> tuple[Any, Array, Array]:
        """The rows, with their limits, that tie the columns from `states` on to the terms from `first` on."""
        terms, size, binaries = self.terms, len(self.origin), self._binaries
        later = binaries[:-1][terms["state"][binaries[:-1]] == terms["state"][binaries[1:]]]
        # Each is two columns and a factor: the first is at most the factor times the second.
        pairs = [
            (binaries + 1, binaries, terms["high"][binaries + 1], 1.0),
            (later + 2, later, np.ones(len(later)), 1.0),
            (binaries - 1, binaries, terms["high"][binaries - 1], -1.0),  # or at least
        ]
        rows, columns, entries = [np.arange(size), terms["state"]], [states + np.arange(size)], [-np.ones(size)]
        columns.append(first + np.arange(len(terms)))
        entries.append(terms["size"])
        count = size
        for left, right, factors, sign in pairs:
            kept = factors > 0
            here, count = count + np.arange(kept.sum()), count + kept.sum()
            rows += [here, here]
            columns += [first + left[kept], first + right[kept]]
            entries += [np.full(len(here), sign), -sign * factors[kept]]
        indices = np.concatenate(rows), np.concatenate(columns)
        matrix = sparse.csr_array((np.concatenate(entries), indices), shape=(count, first + len(terms)))
        matrix.eliminate_zeros()
        rest = np.zeros(count - size)
        return matrix, np.r_[-self.origin, rest - np.inf], np.r_[-self.origin, rest]

    def open_rows(self, first: int) -> tuple[Any, Array, Array]:
        """Likewise, the rows that keep an incoming state out of the slivers."""
        opened = np.flatnonzero(self._slivers)
        binaries, sides, slivers = self._binaries[opened], self._open[opened], self._slivers[opened]
        segments = binaries + sides.astype(int)
        entries, columns = np.column_stack([-sides, sides * slivers]), first + np.column_stack([segments, binaries])
        shape = len(opened), first + len(self.terms)
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), 2 * np.arange(len(opened) + 1)), shape=shape)
        return matrix, np.full(len(opened), -np.inf), np.where(sides < 0, self.terms["high"][segments] - slivers, 0.0)

    def titles(self) -> list[str]:
        """`x>=3` for a binary, and `x[3:5]` for how far x has gone from 3 toward 5."""
        return [
            f"{self.layout.labels[k]}" + (f">={start:.10g}" if binary else f"[{start:.10g}:{start + high:.10g}]")
            if self.bounded[k]
            else self.layout.labels[k]
            for k, binary, start, _, high, _ in self.terms.tolist()
        ]
