"""The best decision at one state and noise, by one search for each control, nested.

Algorithm: the controls are chosen in `Plan.order`. Each has an interval, given the earlier ones. A search tries
values in it, and each trial's value is the result of the searches inside it. The recursion is unrolled into a
loop over `level`. Each level takes the first of these that applies:

1. `ray` descents, one on each convex piece of the table. This is for the last control, if it is continuous, its
   interval is exact, it moves at most one state, linearly, and the cost is convex in it.
2. A `valley` search, if the whole stage is convex and piecewise linear, the table is convex, and the interval finite.
3. A `line` search, which scans.

Invariant: `controls` holds the best complete decision met so far, and `least` its value.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline, part
from . import compiled as at, line, valley
from .compiled import Plan, call
from .lattice import Mesh, Stencil, blend, corners
from .line import Scan
from .ray import Range, Ray, descend, width
from .table import INFEASIBLE, Table, feasible_run, read, score

_DESCENT = 4  # about how many evaluations a descent takes, for counting work


class Task(NamedTuple):
    """What a batch of searches shares. `tie_breaks` are tiny costs on the controls, which settle ties."""

    plan: Plan
    mesh: Mesh
    table: Table
    scan: Scan
    tie_breaks: Array


class Workspace(NamedTuple):
    """One thread's memory: the compiled function's `z`, and each control's searches."""

    z: Array
    stencil: Stencil
    lines: Array
    dips: Array
    valleys: Array


@inline
def _outcome(task: Task, z: Array, stencil: Stencil) -> float:
    """The value of the decision in z."""
    plan, mesh, table, out = task.plan, task.mesh, task.table, task.plan.out
    call(plan.function, z, len(plan.order))
    if z[out + at.VIOLATION] > table.slack * z[out + at.VIOLATION_SIZE] or z[out + at.VIOLATION] == np.inf:
        return score(z[out + at.VIOLATION])
    for axis in range(len(mesh.axes)):
        if np.isnan(z[out + at.NEXT + axis] + z[out + at.VIOLATION]):
            return np.nan
    if len(table.shortfalls):
        ahead = read(mesh, table, z, out + at.NEXT, stencil)
        return ahead if ahead >= INFEASIBLE else z[out + at.COST] + ahead
    return z[out + at.COST] + blend(table.values, 0, stencil, corners(mesh, z, out + at.NEXT, 1, -1, stencil))


@inline
def _by_pieces(task: Task, z: Array, stencil: Stencil, low: float, high: float) -> float:
    """The last control, exactly. It starts from z, and is left there. NaN if it needs a scan instead."""
    plan, table, out = task.plan, task.table, task.plan.out
    slot, tie_break = plan.first_control + plan.order[-1], task.tie_breaks[plan.order[-1]]
    count = corners(task.mesh, z, out + at.NEXT, 1, plan.axis, stencil)
    origin, rate = z[out + at.NEXT + plan.axis], z[out + at.RATE]
    ray = Ray(task.mesh, table.values, plan.axis, stencil, count, origin, rate)
    if len(table.shortfalls) and rate != 0:
        first, last = feasible_run(table, stencil, count)
        if first > last:
            return np.nan
        # If the control cannot reach the run, this leaves the one point nearest to it.
        ends = (first - origin) / rate, (last - origin) / rate
        low, high = min(max(min(ends), low), high), max(min(max(ends), high), low)
    start = best = z[slot] if abs(z[slot]) < np.inf else 0.0
    least = np.inf
    for k in range(len(table.edges) - 1 if rate != 0 else 1):
        a, b = low, high
        if rate != 0:
            ends = (table.edges[k] - origin) / rate, (table.edges[k + 1] - origin) / rate
            a, b = max(low, min(ends)), min(high, max(ends))
        if a <= b:
            within = Range(a, b, max(a, min(start, b)), width(ray, a, b) / 16, task.scan.far)
            u, f, _ = descend(plan, z, ray, tie_break, within)
            if np.isnan(f):
                return f
            if f < least:
                best, least = u, f
    z[slot] = best
    return _outcome(task, z, stencil) if len(table.shortfalls) else least - tie_break * best


@inline
def begin_level(
    search: Array, dips: Array, interval: Array, integer: bool, scan: Scan, control: int, slack: float
) -> bool:
    """Start a line search on `interval`. False means that there is nothing to try, and `best` says why."""
    low, high, gap = interval[at.LOW], interval[at.HIGH], interval[at.GAP]
    empty = gap > slack * interval[at.GAP_SIZE] or gap == np.inf
    if integer and not empty:
        low, high = line.whole_range(low, high)
        empty, gap = low > high, 0.5 * min(low - interval[at.HIGH], interval[at.LOW] - high)
    if np.isnan(low) or np.isnan(high) or empty:
        search["best"] = score(gap) if empty else np.nan
        return False
    return line.begin(search, dips, low, high, integer, scan, control)


@inline
def _begin_line(task: Task, space: Workspace, level: int, scan: Scan) -> bool:
    plan, control = task.plan, task.plan.order[level]
    space.valleys[level].active = 0
    interval = space.z[plan.intervals + at.INTERVAL * level :]
    return begin_level(
        space.lines[level], space.dips[level], interval, plan.integer[control], scan, control, task.table.slack
    )


@part
def nested_search(task: Task, space: Workspace, incumbent: bool, guess: float, controls: Array) -> tuple[float, int]:
    """The least value, and the evaluations spent. Leaves the best point, or one that gave NaN, in `controls`.

    Searches start from `controls`, and the last from `guess`. With `incumbent`, that decision competes too.
    """
    plan, table, tie_breaks, z = task.plan, task.table, task.tie_breaks, space.z
    depth, out, base = len(plan.order), plan.out, plan.first_control
    for k in range(depth):
        z[base + k] = controls[k]
    if not incumbent:
        z[base + plan.order[-1]] = guess
    scan = task.scan
    if table.convex and z[out + at.CONVEX_JOINT]:
        scan = Scan(line.CONVEX_SCAN, scan.usual_sizes, scan.most_integers, scan.far, True)
    kinked = scan.convex and plan.piecewise_linear and not len(table.shortfalls)
    least, f, work = np.inf, 0.0, 0
    level, entering = depth if incumbent else 0, True
    while level >= 0:
        complete, going = level == depth, False
        work += 1
        if complete:
            f = _outcome(task, z, space.stencil)
        elif entering:
            call(plan.function, z, level)
            control, first = plan.order[level], plan.intervals + at.INTERVAL * level
            low, high, gap = z[first + at.LOW], z[first + at.HIGH], z[first + at.GAP]
            if level == depth - 1 and len(table.edges) and z[out + at.CONVEX_INNER] and gap <= 0 and low <= high:
                f = _by_pieces(task, z, space.stencil, low, high)
                complete, work = f < np.inf, work + _DESCENT * (len(table.edges) // 2)
            space.valleys[level].active = kinked and not complete and gap <= 0 and 0 < high - low < np.inf
            if space.valleys[level].active and not plan.integer[control]:
                valley.begin(space.valleys[level], low, high, z[base + control], scan.usual_sizes[control])
                going = True
            elif not complete:
                going, f = _begin_line(task, space, level, scan), space.lines[level].best
        elif space.valleys[level].active:
            status = valley.advance(space.valleys[level], f)
            going, f = status == valley.GOING, space.valleys[level].f[valley.BEST]
            if status == valley.FAILED:
                going, f = _begin_line(task, space, level, scan), space.lines[level].best
        else:
            going = line.advance(space.lines[level], space.dips[level], f)
            f = space.lines[level].best
        if complete:
            for k in range(depth if f < INFEASIBLE else 0):
                f += tie_breaks[k] * z[base + k]
            if f < least:
                least = f
                for k in range(depth):
                    controls[k] = z[base + k]
        if going:
            in_valley = space.valleys[level].active
            z[base + plan.order[level]] = space.valleys[level].trial if in_valley else space.lines[level].trial
        level, entering = (level + 1, True) if going else (level - 1, False)
        if incumbent:
            level, entering, incumbent = 0, True, False
    if np.isnan(f) or least == np.inf:
        for k in range(depth):
            controls[k] = z[base + k]
        return f, work
    for k in range(depth):
        z[base + k] = controls[k]
    return _outcome(task, z, space.stencil), work
