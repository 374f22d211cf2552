"""One backward pass over a look-ahead, with the states on an even lattice and the noise at a few levels.

Algorithm: at each state and level, a stage tries its `vertices`, and those aimed at each knot within reach. Early
controls are tried at the vertices of every level, and each such choice is judged under all of them. Where a move costs
the same from every state, the moves are priced once, and the table is shifted by each.

Invariant: a table is finite, and is at least INFEASIBLE where no decision is feasible.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline, kernel, part
from .compiled import call
from .table import BIG_M, INFEASIBLE
from .vertices import ALL, CEILING, COST, FLOOR, LATE, MOVE_VIOLATION, NEXT, NOISY, VIOLATION

_ON_KNOT = 1e-9  # of a cell: a state nearer than this to a knot is on it, but for rounding
_IN_BOUNDS = 1e-11  # of a control's terms: what rounding may take it past a bound
# A list of decisions has a row for each: its cost, its next state as a place among the knots, then its controls.
PRICE, PLACE, CONTROLS = range(3)


class Stages(NamedTuple):
    """The `Vertices` of several kinds of stage, end to end, and the lattice. `whole` states lie on knots only."""

    functions: Array
    memory: Array
    firsts: Array
    shifting: Array
    slots: Array
    inverse: Array
    aims: Array
    early: Array
    first_control: int
    lower: Array
    steps: Array
    counts: Array
    whole: bool
    integer_early: bool


class Room(NamedTuple):
    """One pass's scratch: each kind's `z`, a list of decisions, and a flag that a cost fell without end."""

    memory: Array
    decisions: Array
    unbounded: Array


@inline
def _decide(s: Stages, kind: int, z: Array, vertex: int, target: float, shifted: bool) -> bool:
    """Put a vertex's controls and their outcome in z. False if it is infeasible."""
    count = len(s.early)
    out = s.first_control + count
    bounds = out + NEXT + len(s.counts)
    for i in range(count):
        u = target * s.aims[vertex, i]
        size = abs(u)
        for j in range(count):
            term = s.inverse[vertex, i, j] * z[s.slots[vertex, j]]
            u, size = u + term, size + abs(term)
        low, high, slack = z[bounds + i], z[bounds + count + i], _IN_BOUNDS * size
        if not (low - slack <= u <= high + slack and size < np.inf):
            return False
        z[s.first_control + i] = low if u <= low + slack else high if u >= high - slack else u
    call(s.functions[kind], z, 1)
    return z[out + (MOVE_VIOLATION if shifted else VIOLATION)] <= 0 and not np.isnan(z[out + COST])


@inline
def _place(s: Stages, z: Array, shifted: bool) -> float:
    """The next state in z as a place among the knots, or NaN if it is out of bounds. A `shifted` one may be < 0."""
    first, found = s.first_control + len(s.early) + NEXT, 0.0
    for axis in range(len(s.counts)):
        place, last = (z[first + axis] - s.lower[axis]) / s.steps[axis], s.counts[axis] - 1
        knot = np.floor(place + 0.5)
        if abs(place - knot) <= _ON_KNOT:
            place = knot
        elif s.whole:
            return np.nan
        if not (-last if shifted else 0) <= place <= last:
            return np.nan
        found = found * s.counts[axis] + place
    return found


@part
def note(s: Stages, kind: int, room: Room, vertices: int, target: float, shifted: bool, count: int) -> int:
    """Add the feasible ones of a set of vertices to the `count` decisions in the list. Returns their new number."""
    z = room.memory[kind]
    for vertex in range(s.firsts[kind, vertices], s.firsts[kind, vertices + 1]):
        if _decide(s, kind, z, vertex, target, shifted):
            cost, place = z[s.first_control + len(s.early) + COST], _place(s, z, shifted)
            if np.isnan(place) or cost == np.inf:
                continue
            if cost == -np.inf:
                room.unbounded[0] = True
                continue
            room.decisions[count, PRICE], room.decisions[count, PLACE] = cost, place
            for i in range(len(s.early)):
                room.decisions[count, CONTROLS + i] = z[s.first_control + i]
            count += 1
    return count


@inline
def _list(s: Stages, kind: int, room: Room, vertices: int, shifted: bool, fine: int) -> int:
    """List the decisions for the state and the noise in z, aiming at `fine` places in each cell within reach."""
    count = note(s, kind, room, vertices, 0.0, shifted, 0)
    if count and fine and s.firsts[kind, vertices + 1] < s.firsts[kind, vertices + 2]:
        low, high = np.inf, -np.inf
        for row in range(count):
            low, high = min(low, room.decisions[row, PLACE]), max(high, room.decisions[row, PLACE])
        for place in range(int(np.floor(low * fine)) + 1, int(np.ceil(high * fine))):
            count = note(s, kind, room, vertices + 1, s.lower[0] + s.steps[0] * place / fine, shifted, count)
    return count


@inline
def see(s: Stages, kind: int, room: Room, state: Array, noise: Array) -> None:
    z = room.memory[kind]
    for k in range(len(state)):
        z[k] = state[k]
    for k in range(len(noise)):
        z[len(state) + k] = noise[k]
    call(s.functions[kind], z, 0)


@inline
def _hold(s: Stages, kind: int, room: Room, controls: Array) -> None:
    count = len(s.early)
    for i in range(count):
        room.memory[kind, s.first_control + 3 * count + NEXT + len(s.counts) + i] = controls[i]


@inline
def _read(table: Array, place: float) -> float:
    cell = int(place)
    share = place - cell
    return table[cell] if share == 0 else (1 - share) * table[cell] + share * table[cell + 1]


@inline
def _least(s: Stages, kind: int, room: Room, table: Array, shifted: bool, fine: int) -> tuple[float, float]:
    """The least value over the late controls, and its place. A `shifted` stage's is its cost alone."""
    least, best = BIG_M, 0.0
    for row in range(_list(s, kind, room, LATE, shifted, fine)):
        value, place = room.decisions[row, PRICE], room.decisions[row, PLACE]
        value += 0.0 if shifted else _read(table, place)
        if value < least:
            least, best = value, place
    return least, best


@part
def _choices(
    s: Stages, kind: int, room: Room, state: Array, noises: Array, shifted: bool, fine: int, choices: Array
) -> int:
    """List the distinct early controls of the vertices under each noise."""
    count = 0
    for k in range(len(noises)):
        middle = k == len(noises) // 2
        if s.integer_early and not middle:
            continue
        see(s, kind, room, state, noises[k])
        for row in range(_list(s, kind, room, ALL if middle else NOISY, shifted, fine if middle else 0)):
            fresh = True
            for other in range(count):
                same = True
                for i in range(len(s.early)):
                    if s.early[i] and choices[other, i] != room.decisions[row, CONTROLS + i]:
                        same = False
                        break
                if same:
                    fresh = False
                    break
            if fresh:
                for i in range(len(s.early)):
                    choices[count, i] = room.decisions[row, CONTROLS + i]
                count += 1
    return count


@part
def _judge(
    s: Stages, kind: int, room: Room, state: Array, noises: Array, ahead: Array, shifted: bool, fine: int,
    choices: Array, values: Array, places: Array,
) -> None:  # fmt: skip
    """The value of each choice under each noise."""
    z, out, function, all_early = room.memory[kind], s.first_control + len(s.early), s.functions[kind], True
    for i in range(len(s.early)):
        all_early &= s.early[i]
    for k in range(len(noises)):
        see(s, kind, room, state, noises[k])
        if shifted:
            _cap(s, kind, room, ahead[k])
        for choice in range(len(choices) if all_early else 0):
            for i in range(len(s.early)):
                z[s.first_control + i] = choices[choice, i]
            call(function, z, 1)
            place = places[choice] = places[choice] if shifted and k else _place(s, z, shifted)
            feasible = (
                z[out + (MOVE_VIOLATION if shifted else VIOLATION)] <= 0
                and abs(z[out + COST]) < np.inf
                and not np.isnan(place)
            )
            values[choice, k] = z[out + COST] + (0.0 if shifted else _read(ahead[k], place)) if feasible else BIG_M
        for choice in range(0 if all_early else len(choices)):
            _hold(s, kind, room, choices[choice])
            values[choice, k], place = _least(s, kind, room, ahead[k], shifted, fine)
            if values[choice, k] < INFEASIBLE:
                places[choice] = place


@part
def _shift(costs: Array, places: Array, table: Array, by_move: Array, out: Array) -> None:
    """At each knot, the least of a move's cost plus the table where it leads."""
    size, low, high = len(table), len(table), -len(table)
    for i in range(size):
        out[i] = BIG_M
    for row in range(len(costs)):
        if not costs[row] < INFEASIBLE:
            continue
        cost, move = costs[row], int(np.floor(places[row]))
        share = places[row] - move
        if share == 0:
            by_move[size + move] = min(by_move[size + move], cost)
            low, high = min(low, move), max(high, move)
        else:
            first, last = max(-move, 0), min(size - 1 - move, size)
            to, left, right = out[first:last], table[first + move :], table[first + move + 1 :]
            for i in range(len(to)):
                value = cost + (1 - share) * left[i] + share * right[i]
                to[i] = value if value < to[i] else to[i]
    for move in range(low, high + 1):
        cost, by_move[size + move] = by_move[size + move], BIG_M
        to, left = out[max(-move, 0) : min(size - move, size)], table[max(move, 0) :]
        for i in range(len(to)):
            value = cost + left[i]
            to[i] = value if value < to[i] else to[i]


@inline
def _cap(s: Stages, kind: int, room: Room, table: Array) -> None:
    """Rule out the knots beyond the floor and the ceiling in z."""
    z, out = room.memory[kind], s.first_control + len(s.early)
    low, high = (z[out + FLOOR] - s.lower[0]) / s.steps[0], (z[out + CEILING] - s.lower[0]) / s.steps[0]
    for knot in range(len(table) if low > 0 or high < len(table) else 0):
        if not low - _ON_KNOT <= knot <= high + _ON_KNOT:
            table[knot] = BIG_M


@inline
def _mix(chances: Array, tables: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(chances)):
        chance, table = chances[k], tables[k]
        for i in range(len(out) if chance else 0):
            out[i] += chance * table[i]


@inline
def _average(chances: Array, values: Array) -> float:
    total = 0.0
    for k in range(len(chances)):
        total += chances[k] * values[k]
    return total


@inline
def _knot(s: Stages, index: int, state: Array) -> None:
    for axis in range(len(state) - 1, -1, -1):
        state[axis] = s.lower[axis] + s.steps[axis] * (index % s.counts[axis])
        index //= s.counts[axis]


@inline
def _most_decisions(s: Stages, fine: int) -> tuple[int, int]:
    """The most plain vertices of one set, and the most decisions in a list."""
    plain = aimed = 0
    for kind in range(len(s.firsts)):
        for first in (ALL, LATE):
            plain = max(plain, s.firsts[kind, first + 1] - s.firsts[kind, first])
            aimed = max(aimed, s.firsts[kind, first + 2] - s.firsts[kind, first + 1])
    return plain, plain + aimed * 2 * s.counts[0] * fine + 1


@kernel
def backward(
    s: Stages, kinds: Array, factors: Array, levels: Array, moves: Array, entering: Array, ahead: Array
) -> tuple[Array, bool]:
    """The table before the first of some rows, for each row of `entering`; and whether a cost fell without end.

    `ahead` is the table after the last row, by its level, and is overwritten. Each table is scaled by its factor.
    """
    size, count, (plain, most) = ahead.shape[1], levels.shape[1], _most_decisions(s, 1)
    room = Room(s.memory.copy(), np.empty((most, CONTROLS + len(s.early))), np.zeros(1, np.bool_))
    choices, values = np.empty((most + count * plain, len(s.early))), np.empty((most + count * plain, count))
    costs, places, by_move = np.empty(len(choices)), np.zeros(len(choices)), np.full(2 * size + 1, BIG_M)
    state, mixed, seen, early = np.empty(len(s.counts)), np.empty(size), np.empty((count, size)), False
    for i in range(len(s.early)):
        early |= s.early[i]
    for row in range(len(kinds) - 1, -1, -1):
        kind, noises, chances = kinds[row], levels[row], moves if row else entering
        table, shifted = np.empty((len(chances), size)), s.shifting[kinds[row]]
        for knot in range(1 if shifted else size):
            _knot(s, knot, state)
            if early:
                found = _choices(s, kind, room, state, noises, shifted, 1, choices)
                _judge(s, kind, room, state, noises, ahead, shifted, 1, choices[:found], values, places)
                for j in range(len(chances)):
                    least = BIG_M
                    for choice in range(found):
                        costs[choice] = _average(chances[j], values[choice])
                        least = min(least, costs[choice])
                    table[j, knot] = least
                    if shifted:
                        _mix(chances[j], ahead, mixed)
                        _shift(costs[:found], places, mixed, by_move, table[j])
                continue
            for k in range(count):
                see(s, kind, room, state, noises[k])
                if shifted:
                    _cap(s, kind, room, ahead[k])
                    found = _list(s, kind, room, LATE, True, 1)
                    for choice in range(found):
                        costs[choice], places[choice] = room.decisions[choice, PRICE], room.decisions[choice, PLACE]
                    _shift(costs[:found], places, ahead[k], by_move, seen[k])
                else:
                    seen[k, knot] = _least(s, kind, room, ahead[k], False, 1)[0]
        for j in range(len(chances)):
            if not early:
                _mix(chances[j], seen, table[j])
            for knot in range(size):
                table[j, knot] = factors[row] * table[j, knot] if table[j, knot] < INFEASIBLE else BIG_M
        ahead = table
    return ahead, room.unbounded[0]


@kernel
def before_noise(s: Stages, kind: int, state: Array, noises: Array, ahead: Array, fine: int) -> tuple[Array, Array]:
    """The choices of early controls at one state, and their values under each noise. None if a cost is unbounded."""
    (plain, most), found = _most_decisions(s, fine), 1
    room = Room(s.memory.copy(), np.empty((most, CONTROLS + len(s.early))), np.zeros(1, np.bool_))
    choices = np.zeros((most + len(noises) * plain, len(s.early)))
    for i in range(len(s.early)):
        if s.early[i]:
            found = _choices(s, kind, room, state, noises, False, fine, choices)
            break
    values = np.empty((found, len(noises)))
    _judge(s, kind, room, state, noises, ahead, False, 1, choices[:found], values, np.empty(found))
    found = 0 if room.unbounded[0] else found
    return choices[:found], values[:found]


@kernel
def after_noise(s: Stages, kind: int, state: Array, noise: Array, held: Array, table: Array, fine: int) -> Array:
    """The list of decisions at one state and noise, with the table added to their costs."""
    room = Room(
        s.memory.copy(), np.empty((_most_decisions(s, fine)[1], CONTROLS + len(s.early))), np.zeros(1, np.bool_)
    )
    see(s, kind, room, state, noise)
    _hold(s, kind, room, held)
    found = _list(s, kind, room, LATE, False, fine)
    for row in range(found):
        room.decisions[row, PRICE] += _read(table, room.decisions[row, PLACE])
    return room.decisions[: 0 if room.unbounded[0] else found]
