"""A stage's recent dual solutions, which bound its value at any state and under any atom with no further solve.

Where the noise changes only limits, and coefficients of the incoming state, prices that are optimal in one case are
feasible in every case. So each solved case gives a *plane* in the state and in the numbers that the noise changes,
which are called *features* here. The stage's value is at least the highest plane's.

Invariant: planes stay valid as cuts are added, since that only raises the stage's value.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...jit import compiler, no_allocation
from ...programs.lowering.stage import Numbers, StageProgram
from .selection import CARRIED, distant

_PLANES = 256  # a few passes' worth: older ones are seldom the highest
# Planes are finite, which `add` has checked.
_FINITE = {"_nrt": False, "fastmath": {"nnan", "ninf", "nsz", "contract"}}
_vectorised, _vectorised_part = compiler(**_FINITE), compiler(**_FINITE, no_cpython_wrapper=True, forceinline=True)
_BELOW_ALL = -1e300


class Features(NamedTuple):
    """Feature f is `numbers[f, atom]`, times the state `columns[f]` unless that is -1. Those with a state come last.

    Its slope is the price of the program's column or row `items[f]`, cut off at `floors[f]` and `ceilings[f]`, since a
    lower limit has only a positive price and an upper one only a negative.
    """

    numbers: Array
    columns: Array
    items: Array
    floors: Array
    ceilings: Array
    offsets: Array


def features_of(program: StageProgram, numbers: Numbers, width: int) -> Features | None:
    """None unless one atom's prices are feasible for the others. The program's rows are items from `width` on."""
    size = program.next.start

    def varying(block: Array) -> Array:
        return np.asarray((block != block[0]).any(axis=0))

    entries = np.flatnonzero(varying(numbers.entries))
    if varying(numbers.cost).any() or varying(numbers.squares).any() or (program.entry_columns[entries] >= size).any():
        return None
    items = np.r_[size : program.width, width : width + program.height]
    lower = np.hstack([numbers.lower[:, size:], numbers.row_lower])
    upper = np.hstack([numbers.upper[:, size:], numbers.row_upper])
    equal = (lower == upper).all(axis=0)
    low, high = varying(lower), varying(upper) & ~equal
    found = np.hstack([lower[:, low], upper[:, high], -numbers.entries[:, entries]])
    if not np.isfinite(found).all():
        return None
    counts = [low.sum(), high.sum(), len(entries)]
    return Features(
        np.ascontiguousarray(found.T),
        np.r_[np.full(sum(counts[:2]), -1), program.entry_columns[entries]],
        np.r_[items[low], items[high], width + program.entry_rows[entries]],
        np.r_[np.where(equal[low], -np.inf, 0.0), np.full(sum(counts[1:]), -np.inf)],
        np.repeat([np.inf, 0.0, np.inf], counts),
        numbers.offset[:, 0].copy(),
    )


class _Planes(NamedTuple):
    """`rows` are [intercept, slopes in the state, slopes in the features]. `counts` is [how many, the next to fill]."""

    rows: Array
    used: Array
    counts: Array
    initial: Array


class DualPool:
    def __init__(self, features: Features, initial: Array) -> None:
        self.features, size = features, len(initial)
        rows = np.empty((_PLANES + 1, 1 + size + len(features.items)))  # the last is scratch
        self._planes = _Planes(
            rows, np.zeros(_PLANES, dtype=bool), np.zeros(2, dtype=np.int64), np.array(initial, float)
        )

    def __len__(self) -> int:
        return int(self._planes.counts[0])

    def add(self, states: Array, atoms: Array, values: Array, prices: Array, order: Array) -> None:
        """Solved cases. `prices` are the state's and then those of the features' items, or NaN where unknown."""
        _add(self._planes, self.features, states, atoms, values, prices, order)

    def bounds(self, states: Array) -> tuple[Array, Array]:
        """The highest plane's value, states by atoms, and its slopes in the state."""
        count = len(self.features.offsets)
        values, slopes = np.empty((len(states), count)), np.empty((len(states), count, states.shape[1]))
        room = np.empty((len(states) + 2, count))
        _highest(self._planes, self.features, states, values, slopes, room)
        return values, slopes


@no_allocation
def _add(
    planes: _Planes, features: Features, states: Array, atoms: Array, values: Array, prices: Array, order: Array
) -> None:
    """A plane that has not been the highest since the last round of the pool gives way."""
    size, new, last = states.shape[1], planes.rows[-1], -1
    for case in order:
        state, atom = states[case], atoms[case]
        new[0], terms = values[case] - features.offsets[atom], abs(values[case])
        for k in range(size):
            new[1 + k] = prices[case, k]
            new[0], terms = new[0] - new[1 + k] * state[k], terms + abs(new[1 + k] * state[k])
        for f, column in enumerate(features.columns):
            price = prices[case, size + f]
            new[1 + size + f] = min(max(price, features.floors[f]), features.ceilings[f])
            term = new[1 + size + f] * features.numbers[f, atom]
            # The state's own price already holds this atom's coefficient.
            new[1 + column] -= term
            terms += np.inf if np.isnan(price) else abs(term if column < 0 else term * state[column])
        repeated = last >= 0
        for k in range(1, len(new) if repeated else 0):
            repeated &= abs(new[k] - planes.rows[last, k]) <= CARRIED * abs(new[k])
        if repeated or not terms < np.inf:
            continue
        if distant(state, planes.initial):
            new[0] -= CARRIED * terms
        last = planes.counts[1]
        while planes.used[last]:
            planes.used[last], last = False, (last + 1) % len(planes.used)
        for k in range(len(new)):
            planes.rows[last, k] = new[k]
        planes.used[last], planes.counts[1] = True, (last + 1) % len(planes.used)
        planes.counts[0] = max(planes.counts[0], last + 1)


@_vectorised_part
def _add_row(total: Array, weight: float, row: Array) -> None:
    for j in range(len(total)):
        total[j] += weight * row[j]


@_vectorised_part
def _raise(best: Array, chosen: Array, heights: Array, shift: float, plane: float) -> None:
    for j in range(len(best)):
        height, before, earlier = heights[j] + shift, best[j], chosen[j]
        best[j], chosen[j] = max(before, height), plane if height > before else earlier


@_vectorised
def _highest(planes: _Planes, features: Features, states: Array, values: Array, slopes: Array, room: Array) -> None:
    """Every inner loop runs over the atoms. `room` has a row of them for each state, and two more."""
    size, numbers, atoms, plain = states.shape[1], features.numbers, room.shape[1], 0
    fixed, own = room[-1], room[-2]
    while plain < len(numbers) and features.columns[plain] < 0:
        plain += 1
    values[:], room[:] = _BELOW_ALL, 0.0
    for p in range(planes.counts[0]):
        plane = planes.rows[p]
        for j in range(atoms):
            fixed[j] = features.offsets[j] + plane[0]
        for f in range(plain):
            if plane[1 + size + f]:
                _add_row(fixed, plane[1 + size + f], numbers[f])
        for i in range(len(states)):
            moved = 0.0
            for k in range(size):
                moved += plane[1 + k] * states[i, k]
            for j in range(atoms if plain < len(numbers) else 0):
                own[j] = fixed[j]
            for f in range(plain, len(numbers)):
                _add_row(own, plane[1 + size + f] * states[i, features.columns[f]], numbers[f])
            _raise(values[i], room[i], own if plain < len(numbers) else fixed, moved, float(p))
    for i in range(len(states)):
        for j in range(atoms):
            p = int(room[i, j])
            planes.used[p] = True
            for k in range(size):
                slopes[i, j, k] = planes.rows[p, 1 + k]
            for f in range(plain, len(numbers)):
                slopes[i, j, features.columns[f]] += planes.rows[p, 1 + size + f] * numbers[f, j]
