"""The loops that run the searches over many states and noises."""

from typing import NamedTuple

import numpy as np

from ..jit import inline, no_allocation
from ..model.expression import Array
from . import line
from .lattice import Mesh, blend, corners
from .line import BEST, INFEASIBLE, TRIAL
from .ray import FLAT, along, call, descend

# The stage function's outputs, from slot `Plan.out`. The next states follow, then each level's interval.
COST, SLOPE, VIOLATION, RATE, CONVEX_INNER, CONVEX_JOINT, LANES, NEXT = range(8)
# Rows of WIDTH lanes, from slot `Plan.rows`, for trying guesses. The next states follow, then the noises.
ROW_GUESS, ROW_CONTROL, ROW_LOW, ROW_HIGH, ROW_COST, ROW_SLOPE, ROW_RATE, ROW_NEXT = range(8)
WIDTH = 72  # not a power of two, so that the rows do not compete for cache lines


class Plan(NamedTuple):
    """A compiled stage. Parts 0 to n - 1 give the n levels' intervals, n the outcome, n + 1 the slope,
    and n + 2 tries a row of guesses."""

    function: int
    first_control: int
    out: int
    rows: int
    axis: int  # the state that the innermost control moves
    scan: int
    order: Array
    integer: Array


class Shape(NamedTuple):
    """What is known of a table. It is convex along `Plan.axis` between consecutive `edges`, of
    which there are none if it has too many pieces; `joint` if it is convex wherever controls lead."""

    edges: Array
    joint: bool


CONVEX, UNKNOWN = Shape(np.array([-np.inf, np.inf]), True), Shape(np.empty(0), False)


class Results(NamedTuple):
    value: Array
    cost: Array
    controls: Array
    next: Array


@inline
def block_size(atoms: int) -> int:
    """States that share warm starts. It is fixed, so that results do not depend on the thread count."""
    return max(64, 8192 // atoms)


@inline
def _outcome(plan: Plan, z: Array, mesh: Mesh, table: Array, offsets: Array, weights: Array) -> float:
    call(plan.function, z, len(plan.order))
    if z[plan.out + VIOLATION] > 0:
        return INFEASIBLE * (1 + z[plan.out + VIOLATION])
    for axis in range(len(mesh.axes)):
        if np.isnan(z[plan.out + NEXT + axis] + z[plan.out + VIOLATION]):
            return np.nan
    return z[plan.out + COST] + blend(
        table, 0, corners(mesh, z, plan.out + NEXT, 1, -1, offsets, weights), offsets, weights
    )


@no_allocation
def _by_pieces(
    plan: Plan, z: Array, mesh: Mesh, table: Array, edges: Array, tilt: float, low: float, high: float,
    offsets: Array, weights: Array,
) -> float:  # fmt: skip
    """The innermost control, exactly: the best of a descent on each convex piece of the table.

    Leaves it in z, where it also starts from. Returns the value without the tilt, or NaN.
    """
    slot, out = plan.first_control + plan.order[-1], plan.out
    stencil = corners(mesh, z, out + NEXT, 1, plan.axis, offsets, weights)
    origin, rate = z[out + NEXT + plan.axis], z[out + RATE]
    start = best = z[slot] if abs(z[slot]) < np.inf else 0.0
    least = np.inf
    for k in range(len(edges) - 1 if rate != 0 else 1):
        a, b = low, high
        if rate != 0:
            ends = (edges[k] - origin) / rate, (edges[k + 1] - origin) / rate
            a, b = max(low, min(ends[0], ends[1])), min(high, max(ends[0], ends[1]))
        if a <= b:
            u, f, _ = descend(
                plan.function, z, len(plan.order) + 1, slot, out, mesh, table, plan.axis, stencil, offsets, weights,
                origin, rate, tilt, a, b, max(a, min(start, b)), (b - a) / 16 if b - a < np.inf else 1.0,
            )  # fmt: skip
            if np.isnan(f):
                return f
            if f < least:
                best, least = u, f
    z[slot] = best
    return least - tilt * best


@no_allocation
def _nested(
    plan: Plan, z: Array, mesh: Mesh, table: Array, shape: Shape, tilt: Array, incumbent: bool,
    rows: Array, offsets: Array, weights: Array, controls: Array,
) -> float:  # fmt: skip
    """One lane by nested searches. Leaves the best point, or one that gave NaN, in `controls`."""
    depth, out, base = len(plan.order), plan.out, plan.first_control
    limits, least = out + NEXT + len(mesh.axes), np.inf
    for k in range(depth):
        z[base + k] = controls[k] if incumbent else 0.0
    if incumbent:
        least = _outcome(plan, z, mesh, table, offsets, weights)
        for k in range(depth):
            least += tilt[k] * controls[k]
    scan = 3 if shape.joint and z[out + CONVEX_JOINT] else plan.scan
    level, entering, f = 0, True, 0.0
    while level >= 0:
        leaf, going = level == depth, False
        if leaf:
            f = _outcome(plan, z, mesh, table, offsets, weights)
        elif entering:
            call(plan.function, z, level)
            low, high, gap = z[limits + 3 * level], z[limits + 3 * level + 1], z[limits + 3 * level + 2]
            if level == depth - 1 and len(shape.edges) and z[out + CONVEX_INNER] and gap <= 0 and low <= high:
                f = _by_pieces(plan, z, mesh, table, shape.edges, tilt[plan.order[-1]], low, high, offsets, weights)
                leaf = f < np.inf
            if not leaf:
                going = line.begin(rows[level], low, high, gap, plan.integer[plan.order[level]], scan)
                f = rows[level, BEST]
        else:
            going = line.advance(rows[level], f)
            f = rows[level, BEST]
        if leaf:
            for k in range(depth):
                f += tilt[k] * z[base + k]
            if f < least:
                least = f
                for k in range(depth):
                    controls[k] = z[base + k]
        if going:
            z[base + plan.order[level]] = rows[level, TRIAL]
        level, entering = (level + 1, True) if going else (level - 1, False)
    if np.isnan(f) or least == np.inf:
        for k in range(depth):
            controls[k] = z[base + k]
        return f
    for k in range(depth):
        z[base + k] = controls[k]
    return _outcome(plan, z, mesh, table, offsets, weights)


@inline
def _remember(memory: Array, j: int, u: float, low: float, high: float, warm: bool) -> None:
    """The guess for the next state: stay on a bound, or else make the last move again."""
    move = u - memory[j, 2] if warm else 0.0
    memory[j, 0] = u if not high - low < np.inf else np.inf if u == high else -np.inf if u == low else u + move
    memory[j, 1], memory[j, 2] = abs(move), u


@no_allocation
def _try_guesses(
    plan: Plan, z: Array, mesh: Mesh, table: Array, bias: float, noises: Array, first_lane: int,
    offsets: Array, weights: Array, memory: Array, results: Results,
) -> None:  # fmt: skip
    """One state under every noise. A guess that meets the optimality conditions is the answer; the
    other lanes get the value NaN."""
    size, axis, rows = len(mesh.axes), plan.axis, plan.rows
    for start in range(0, len(noises), WIDTH):
        count = min(WIDTH, len(noises) - start)
        for j in range(count):
            z[rows + j] = memory[start + j, 0]
        for k in range(noises.shape[1]):
            for j in range(count):
                z[rows + WIDTH * (ROW_NEXT + size + k) + j] = noises[start + j, k]
        z[plan.out + LANES] = count
        call(plan.function, z, 3)
        last = last_rate = ahead = left = right = np.nan
        for j in range(count):
            at, lane = np.uint64(rows + j), np.uint64(first_lane + start + j)
            u, low, high = _cell(z, at, ROW_CONTROL), _cell(z, at, ROW_LOW), _cell(z, at, ROW_HIGH)
            y, rate = _cell(z, at, ROW_NEXT + axis), _cell(z, at, ROW_RATE)
            if size > 1 or y != last or rate != last_rate:
                stencil = (
                    1 if size == 1 else corners(mesh, z, rows + j + WIDTH * ROW_NEXT, WIDTH, axis, offsets, weights)
                )
                ahead, left, right = along(mesh, table, axis, stencil, offsets, weights, y, rate)
                last, last_rate = y, rate
            cost, slope = _cell(z, at, ROW_COST), _cell(z, at, ROW_SLOPE) + bias
            span, flat = high - low, FLAT * abs(cost + ahead)
            falls, rises = u == low or (slope + left) * span <= flat, u == high or (slope + right) * span >= -flat
            if falls and rises and flat < np.inf:
                results.value[lane], results.cost[lane], results.controls[lane, 0] = cost + ahead, cost, u
                for k in range(size):
                    results.next[lane, k] = _cell(z, at, ROW_NEXT + k)
                _remember(memory, np.uint64(start + j), u, low, high, True)
            else:
                results.value[lane] = np.nan


@inline
def _cell(z: Array, at: int, row: int) -> float:
    # Unsigned, to spare the check for a negative index.
    return z[at + np.uint64(WIDTH * row)]


@no_allocation
def sweep(
    plan: Plan, z: Array, mesh: Mesh, table: Array, shape: Shape, tilt: Array, incumbent: bool,
    states: Array, noises: Array, crossed: bool, begin: int, end: int,
    rows: Array, offsets: Array, weights: Array, memory: Array, results: Results,
) -> None:  # fmt: skip
    """Optimise states[begin:end], each under every noise if `crossed`, else under its own.

    When crossed, a search starts from the previous state's answer for that noise, kept in `memory`.
    """
    size, out, base, axis = states.shape[1], plan.out, plan.first_control, plan.axis
    atoms = len(noises) if crossed else 1
    block = block_size(atoms) if crossed else 1
    quick = len(plan.order) == 1 and len(shape.edges) == 2
    limits, bias, least_step = out + NEXT + size, tilt[0], 1 / (8 * mesh.axes[axis, 1])
    for i in range(begin, end):
        warm = i % block > 0
        for k in range(size):
            z[k] = states[i, k]
        guessed = quick and warm and atoms >= 4 and not incumbent
        if guessed:
            _try_guesses(plan, z, mesh, table, bias, noises, i * atoms, offsets, weights, memory, results)
        for j in range(atoms):
            lane = i * atoms + j
            if guessed and not np.isnan(results.value[lane]):
                continue
            for k in range(noises.shape[1]):
                z[size + k] = noises[j if crossed else i, k]
            call(plan.function, z, 0)
            low, high = z[limits], z[limits + 1]
            if quick and z[out + CONVEX_INNER] and z[limits + 2] <= 0 and low <= high:
                stencil = 1 if size == 1 else corners(mesh, z, out + NEXT, 1, axis, offsets, weights)
                origin, rate = z[out + NEXT + axis], z[out + RATE]
                span = high - low if high - low < np.inf else 8.0
                start, step = (memory[j, 0], memory[j, 1]) if warm else (0.0, span / 8)
                start = results.controls[lane, 0] if incumbent else start
                u, f, cost = descend(
                    plan.function, z, 2, base, out, mesh, table, axis, stencil, offsets, weights,
                    origin, rate, bias, low, high, max(low, min(start, high)), max(step, least_step * span),
                )  # fmt: skip
                if f < np.inf:
                    _remember(memory, j, u, low, high, warm)
                    results.value[lane], results.cost[lane], results.controls[lane, 0] = f - bias * u, cost, u
                    for k in range(size):
                        results.next[lane, k] = z[out + NEXT + k]
                    results.next[lane, axis] = origin + rate * u
                    continue
            memory[j, 0], memory[j, 1], memory[j, 2] = 0.0, 0.0, 0.0
            controls = results.controls[lane]
            results.value[lane] = _nested(
                plan, z, mesh, table, shape, tilt, incumbent, rows, offsets, weights, controls
            )
            results.cost[lane] = z[out + COST]
            for k in range(size):
                results.next[lane, k] = z[out + NEXT + k]


@no_allocation
def begin_all(rows: Array, limits: Array, integer: bool, scan: int, going: Array) -> None:
    for i in range(len(rows)):
        going[i] = line.begin(rows[i], limits[i, 0], limits[i, 1], limits[i, 2], integer, scan)


@no_allocation
def advance_all(rows: Array, active: Array, values: Array, going: Array) -> None:
    for k in range(len(active)):
        going[active[k]] = line.advance(rows[active[k]], values[k])
