"""The loop that finds the best decision for many states and noises.

Algorithm: a *case* is one state with one noise. Cases are taken state by state, and each by the
cheapest of three ways that applies:

1. One control that `ray` can take, a convex table with no infeasible state, four noises or more and no incumbent:
   guess that the decision moves as it did between the last two states, and accept the guess if the slopes on
   both sides prove it best. A vectorised call tries `WIDTH` noises at once.
2. The same control and table, where no guess was tried or it failed: a `ray` descent from it.
3. Otherwise the nested search of `decision`, starting from the same guess for each control.

Invariant: a guess is only ever a starting point, and guesses restart at fixed blocks of states, so the
answers do not depend on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import inline, no_allocation
from . import compiled as at
from .compiled import WIDTH, call
from .decision import Task, Workspace, begin_level, nested_search
from .lattice import corners
from .line import Scan, advance
from .ray import FLAT, Range, Ray, along, descend, width

# Rows of guesses, with a column for each noise: where to start at the next state (infinite for "on that bound"), the
# last move, and the last answer. Then where the last guess led, at what rate, and the table's value and slopes there.
_START, _STEP, _LAST, _Y, _RATE, _AHEAD, _LEFT, _RIGHT, _GUESS_ROWS = range(9)
# The fewest noises for which guesses are tried, and how many guessed cases one without a guess costs.
FEWEST_GUESSED, UNGUESSED = 4, 4
_NEEDS_NESTING = -1
_GUESSING = 3  # the compiled function's part that tries guesses, with one control


class Cases(NamedTuple):
    """Each state under every noise if `crossed`, else under its own. With `incumbent`, the results
    already hold a decision for each case (NaN for none), which the answer must not be worse than."""

    states: Array
    noises: Array
    crossed: bool
    incumbent: bool


class Results(NamedTuple):
    """For each case: the least value, the stage's own cost, the controls and the next state."""

    value: Array
    cost: Array
    controls: Array
    next: Array


@inline
def block_size(atoms: int, controls: int) -> int:
    """States that share warm starts. Several controls cost more, so fewer states are worth a thread."""
    return max(64, 8192 // atoms) if controls == 1 else max(10, 400 // atoms)


def new_guesses(atoms: int) -> Array:
    return np.empty((_GUESS_ROWS, atoms))


@inline
def _next_guess(u: float, move: float, low: float, high: float) -> float:
    """For the next state: stay on a bound, or else make the last move again."""
    guess = -np.inf if u == low else u + move
    guess = np.inf if u == high else guess
    return guess if high - low < np.inf else u


@inline
def _copy(target: Array, source: Array, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@inline
def _read_table(task: Task, space: Workspace, guesses: Array, first: int, count: int) -> None:
    """Where each guess leads. On one axis that is often where the last state's led, or the last noise's."""
    mesh, z, axis, rows, size = task.mesh, space.z, task.plan.axis, task.plan.rows, len(task.mesh.axes)
    ys, rates = z[rows + WIDTH * (at.ROW_NEXT + axis) :], z[rows + WIDTH * at.ROW_RATE :]
    old_ys, old_rates = guesses[_Y][first:], guesses[_RATE][first:]
    aheads, lefts, rights = guesses[_AHEAD][first:], guesses[_LEFT][first:], guesses[_RIGHT][first:]
    j = 0
    while j < count:
        k = np.uint64(j)
        y, rate = ys[k], rates[k]
        if size == 1 and y == old_ys[k] and rate == old_rates[k]:
            j += 1
            continue
        lines = 1 if size == 1 else corners(mesh, z, rows + j + WIDTH * at.ROW_NEXT, WIDTH, axis, space.stencil)
        ahead, left, right = along(Ray(mesh, task.table.values, axis, space.stencil, lines, 0.0, rate), y)
        while True:
            old_ys[k], old_rates[k], aheads[k], lefts[k], rights[k] = y, rate, ahead, left, right
            j += 1
            k = np.uint64(j)
            if size > 1 or j == count or ys[k] != y or rates[k] != rate:
                break


@inline
def _accept(z: Array, guesses: Array, first: int, count: int, tie_break: float, values: Array) -> bool:
    """The values of the guesses in the rows `z`, or NaN. These loops have no branches, so they are vectorised."""
    aheads, lefts, rights = guesses[_AHEAD][first:], guesses[_LEFT][first:], guesses[_RIGHT][first:]
    failures = 0
    for j in range(count):
        u, low, high = z[j + WIDTH * at.ROW_CONTROL], z[j + WIDTH * at.ROW_LOW], z[j + WIDTH * at.ROW_HIGH]
        value, slope = z[j + WIDTH * at.ROW_COST] + aheads[j], z[j + WIDTH * at.ROW_SLOPE] + tie_break
        span, flat = high - low, FLAT * abs(value)
        falls = (u == low) | ((slope + lefts[j]) * span <= flat)
        rises = (u == high) | ((slope + rights[j]) * span >= -flat)
        optimal = falls & rises & (flat < np.inf)
        values[j] = value if optimal else np.nan
        failures += 0 if optimal else 1
    starts, steps, lasts = guesses[_START][first:], guesses[_STEP][first:], guesses[_LAST][first:]
    for j in range(count):
        u, low, high = z[j + WIDTH * at.ROW_CONTROL], z[j + WIDTH * at.ROW_LOW], z[j + WIDTH * at.ROW_HIGH]
        start, step, last, failed = starts[j], steps[j], lasts[j], np.isnan(values[j])
        guess, move = _next_guess(u, u - last, low, high), abs(u - last)
        starts[j] = start if failed else guess
        steps[j] = step if failed else move
        lasts[j] = last if failed else u
    return failures == 0


@inline
def _try_guesses(
    task: Task, space: Workspace, noises: Array, first_case: int, guesses: Array, results: Results
) -> tuple[int, int]:
    """One state under every noise. A guess that is not optimal gets the value NaN. Returns a range that holds those."""
    plan, size, rows, begin, end = task.plan, len(task.mesh.axes), space.z[task.plan.rows :], len(noises), 0
    for first in range(0, len(noises), WIDTH):
        count, case = min(WIDTH, len(noises) - first), first_case + first
        _copy(rows, guesses[_START][first:], count)
        for k in range(noises.shape[1]):
            _copy(rows[WIDTH * (at.ROW_NEXT + size + k) :], noises[first:, k], count)
        space.z[plan.out + at.GUESSES] = count
        call(plan.function, space.z, _GUESSING)
        _read_table(task, space, guesses, first, count)
        if not _accept(rows, guesses, first, count, task.tie_breaks[0], results.value[case:]):
            begin, end = min(begin, first), first + count
        _copy(results.cost[case:], rows[WIDTH * at.ROW_COST :], count)
        _copy(results.controls[case:, 0], rows[WIDTH * at.ROW_CONTROL :], count)
        for k in range(size):
            _copy(results.next[case:, k], rows[WIDTH * (at.ROW_NEXT + k) :], count)
    return begin, end


@inline
def _descend_from(task: Task, space: Workspace, guess: Array, warm: bool, case: int, results: Results) -> bool:
    """One convex control, for the state and noise in z. False if it needs the nested search after all."""
    plan, mesh, z, out = task.plan, task.mesh, space.z, task.plan.out
    low, high, gap = z[plan.intervals + at.LOW], z[plan.intervals + at.HIGH], z[plan.intervals + at.GAP]
    if not (z[out + at.CONVEX_INNER] and gap <= 0 and low <= high):
        return False
    lines = 1 if len(mesh.axes) == 1 else corners(mesh, z, out + at.NEXT, 1, plan.axis, space.stencil)
    ray = Ray(mesh, task.table.values, plan.axis, space.stencil, lines, z[out + at.NEXT + plan.axis], z[out + at.RATE])
    span = width(ray, low, high)
    step = max(guess[_STEP], span / (8 * mesh.axes[plan.axis].count)) if warm else span / 8
    within = Range(low, high, max(low, min(guess[_START], high)), step, task.scan.far)
    u, f, cost = descend(plan, z, ray, task.tie_breaks[0], within)
    if not f < np.inf:
        return False
    move = u - guess[_LAST] if warm else 0.0
    guess[_START], guess[_STEP], guess[_LAST] = _next_guess(u, move, low, high), abs(move), u
    results.value[case], results.cost[case], results.controls[case, 0] = f - task.tie_breaks[0] * u, cost, u
    for k in range(len(mesh.axes)):
        results.next[case, k] = z[out + at.NEXT + k]
    results.next[case, plan.axis] = ray.origin + ray.rate * u
    return True


@no_allocation
def sweep_cases(
    task: Task,
    space: Workspace,
    guesses: Array,
    cases: Cases,
    begin: int,
    end: int,
    results: Results,
    nest: bool | None,
) -> int:
    """With None for `nest`, Numba leaves the nested search out, and a case that needs it gives `_NEEDS_NESTING`."""
    plan, z, (states, noises, crossed, _) = task.plan, space.z, cases
    size, atoms = states.shape[1], len(noises) if crossed else 1
    block, work = block_size(atoms, len(plan.order)) if crossed else 1, (end - begin) * atoms * (2 * size - 1)
    one_convex_control = len(plan.order) == 1 and len(task.table.edges) == 2 and not len(task.table.shortfalls)
    for i in range(begin, end):
        warm = i % block > 0
        for k in range(size):
            z[k] = states[i, k]
        guessed = one_convex_control and warm and atoms >= FEWEST_GUESSED and not cases.incumbent
        first, after = _try_guesses(task, space, noises, i * atoms, guesses, results) if guessed else (0, atoms)
        for j in range(first, after):
            if guessed and not np.isnan(results.value[np.uint64(i * atoms + j)]):
                continue
            case, guess = i * atoms + j, guesses[:, j]
            for k in range(noises.shape[1]):
                z[size + k] = noises[j if crossed else i, k]
            call(plan.function, z, 0)
            incumbent = cases.incumbent and not np.isnan(results.controls[case, 0])
            if incumbent or not warm:
                guess[_START], guess[_Y] = results.controls[case, 0] if incumbent else 0.0, np.nan
            if one_convex_control and _descend_from(task, space, guess, warm, case, results):
                work += 2
                continue
            if nest is None:
                return _NEEDS_NESTING
            for k in range(0 if incumbent else len(plan.order)):
                moving = i % block > 1 and crossed
                previous = results.controls[case - atoms, k] if warm else 0.0
                results.controls[case, k] = 2 * previous - results.controls[case - 2 * atoms, k] if moving else previous
            results.value[case], spent = nested_search(task, space, incumbent, guess[_START], results.controls[case])
            last = results.controls[case, plan.order[-1]]
            guess[_START] = guess[_LAST] = last if abs(last) < np.inf else 0.0
            guess[_STEP] = 0.0
            results.cost[case], work = z[plan.out + at.COST], work + spent
            for k in range(size):
                results.next[case, k] = z[plan.out + at.NEXT + k]
    return work


def sweep(task: Task, space: Workspace, guesses: Array, cases: Cases, begin: int, end: int, results: Results) -> int:
    """Optimise the cases of states[begin:end]. Returns about how many evaluations that took.

    The nested search takes longer to compile than all the rest, so that waits until a problem needs it.
    """
    simple = len(task.plan.order) == 1 and len(task.table.edges) == 2 and not len(task.table.shortfalls)
    if simple:
        rows = len(cases.noises) if cases.crossed else 1
        incumbents = results.controls[begin * rows : end * rows].copy() if cases.incumbent else None
        if (work := sweep_cases(task, space, guesses, cases, begin, end, results, None)) != _NEEDS_NESTING:
            return work
        if incumbents is not None:
            results.controls[begin * rows : end * rows] = incumbents
    return sweep_cases(task, space, guesses, cases, begin, end, results, True)


@no_allocation
def begin_all(
    lines: Array, dips: Array, intervals: Array, integer: bool, scan: Scan, control: int, slack: float, going: Array
) -> None:
    """For `batch`: start one line search for each case."""
    for i in range(len(lines)):
        going[i] = begin_level(lines[i], dips[i], intervals[i], integer, scan, control, slack)


@no_allocation
def advance_all(lines: Array, dips: Array, active: Array, values: Array, going: Array) -> None:
    """For `batch`: give each active search its value."""
    for k in range(len(active)):
        going[active[k]] = advance(lines[active[k]], dips[active[k]], values[k])
