"""The inverse of a basis: computed afresh, applied, and updated after a pivot.

A basis gives each item a side: basic, or held at a limit. A row that is held is "binding". Only the binding rows on
the basic columns are inverted, so slack cuts are nearly free. Every loop skips zeros, which is most of the work on a
network. An entry that cancels to rounding is made exactly zero, so that it stays skipped.

Invariant: `basic`, `binding`, `place` and `inverse` describe one basis, unless its size is `NO_INVERSE`.
"""

import numpy as np

from ...arrays import Array
from ...jit import inline, part, summing
from ..backends.base import BASIC
from .records import CANCELLED, NO_INVERSE, NOWHERE, REFINEMENTS, RESIDUAL, ROUNDING, LinearProgram, Rows, Work

_LAST_DIGITS = 1e-14  # of an entry's largest term: what rounding leaves of a zero


@inline
def _eliminate(row: Array, factor: float, other: Array, size: int) -> None:
    for k in range(size):
        left = row[k] - factor * other[k]
        row[k] = left if abs(left) > CANCELLED * abs(row[k]) else 0.0


@inline
def _clear(row: Array, terms: Array, other: Array, other_terms: Array, k: int, size: int) -> None:
    """One step of Gauss-Jordan. An entry can cancel over several steps, so its largest term so far is kept."""
    factor, factor_terms = row[k], terms[k]
    row[k] = terms[k] = 0.0
    for j in range(size):
        left = row[j] - factor * other[j]
        largest = max(terms[j], max(abs(factor) * other_terms[j], factor_terms * abs(other[j])))
        kept = abs(left) > _LAST_DIGITS * largest
        row[j], terms[j] = left if kept else 0.0, largest if kept else 0.0


@inline
def _swap(matrix: Array, row: int, other: int, column: int, factor: float) -> None:
    held = matrix[row, column] * factor
    matrix[row, column] = matrix[other, column]
    matrix[other, column] = held


@summing
def weighted_sum(row: Array, values: Array, terms: Array, size: int) -> tuple[float, float]:
    total = total_terms = 0.0
    for k in range(size):
        total += row[k] * values[k]
        total_terms += abs(row[k]) * terms[k]
    return total, total_terms


@inline
def row_sum(rows: Rows, row: int, values: Array, terms: Array) -> tuple[float, float]:
    """A row's value at these columns, and its terms. Two sums side by side need not wait for each other."""
    even = odd = even_terms = odd_terms = 0.0
    e, end, one = np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1]), np.uint64(1)
    while e + one < end:
        a, b = rows.columns[e], rows.columns[e + one]
        even, even_terms = even + rows.entries[e] * values[a], even_terms + abs(rows.entries[e]) * terms[a]
        odd, odd_terms = odd + rows.entries[e + one] * values[b], odd_terms + abs(rows.entries[e + one]) * terms[b]
        e += one + one
    if e < end:
        even += rows.entries[e] * values[rows.columns[e]]
        even_terms += abs(rows.entries[e]) * terms[rows.columns[e]]
    return even + odd, even_terms + odd_terms


@part
def factorise(lp: LinearProgram, w: Work) -> bool:
    """By Gauss-Jordan. False if the sides are no basis."""
    rows, side, width, basis = lp.rows, lp.side, len(lp.cost), w.basis[0]
    most, size, count = len(w.basic) - 1, 0, 0
    basis["size"], basis["updates"], basis["priced"] = NO_INVERSE, 0, False
    for j in range(len(side)):
        w.place[j] = NOWHERE
        if j < width and side[j] == BASIC:
            w.basic[min(size, most)], w.place[j] = j, size
            size += 1
        elif j >= width and side[j] != BASIC:
            w.binding[min(count, most)], w.place[j] = j - width, count
            count += 1
    if size != count or size > most:
        return False
    m, terms, swaps = w.inverse, w.inverse_terms, w.touched
    for i in range(size):
        for k in range(size):
            m[i, k] = terms[i, k] = 0.0
        row = w.binding[i]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            place = w.place[rows.columns[e]]
            if place != NOWHERE:
                m[i, place] = rows.entries[e] * rows.scales[row]
                terms[i, place] = abs(m[i, place])
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(m[i, k]) > abs(m[best, k]):
                best = i
        if m[best, k] == 0:
            return False
        swaps[k], pivot = best, 1 / m[best, k]
        m[best, k] = terms[best, k] = 1.0
        for j in range(size):
            _swap(m, best, k, j, pivot)
            _swap(terms, best, k, j, abs(pivot))
        for i in range(size):
            if i != k and m[i, k] != 0:
                _clear(m[i], terms[i], m[k], terms[k], k, size)
    for k in range(size - 1, -1, -1):
        if swaps[k] != k:
            for i in range(size):
                m[i, k], m[i, swaps[k]] = m[i, swaps[k]], m[i, k]
    basis["size"] = size
    return True


@inline
def condition(lp: LinearProgram, w: Work) -> float:
    """By how much the inverse magnifies rounding, in any units: the mean of the diagonal of |inverse| |basis|."""
    rows, size, total = lp.rows, w.basis[0]["size"], 0.0
    for k in range(size):
        row = w.binding[k]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            place = w.place[rows.columns[e]]
            if place != NOWHERE:
                total += abs(w.inverse[place, k] * rows.entries[e]) * rows.scales[row]
    return total / size if size else 1.0


@inline
def _drop_basic(lp: LinearProgram, form: Array, w: Work) -> None:
    """Subtract from a form the binding rows that cancel its basic columns, and add their weights to `w.vector`."""
    rows, size, weights, weights_terms = lp.rows, w.basis[0]["size"], w.sides, w.sides_terms
    for k in range(size):
        weights[k] = weights_terms[k] = 0.0
    for i in range(size):
        weight, line = form[w.basic[i]], w.inverse[i]
        if weight != 0:
            for k in range(size):
                weights[k] += weight * line[k]
                weights_terms[k] += abs(weight * line[k])
    for k in range(size):
        if weights_terms[k] != 0:
            row, weight = w.binding[k], weights[k] if abs(weights[k]) > ROUNDING * weights_terms[k] else 0.0
            w.vector[k] += weight
            w.vector_terms[k] += weights_terms[k]
            weight, terms = weight * rows.scales[row], weights_terms[k] * rows.scales[row]
            for e in range(rows.starts[row], rows.starts[row + 1]):
                form[rows.columns[e]] -= weight * rows.entries[e]
                w.form_terms[rows.columns[e]] += terms * abs(rows.entries[e])


@part
def express(lp: LinearProgram, form: Array, negligible: float, w: Work) -> bool:
    """Rewrite a linear form in the columns, in place, as one in the held items. `w.vector` gets the rows' weights.

    Coefficients that are a `negligible` share of their terms become zero. False if the basic columns do not drop
    out, even when what is left of them is expressed again (iterative refinement).
    """
    width, size, left = len(lp.cost), w.basis[0]["size"], 0.0
    for k in range(size):
        w.vector[k] = w.vector_terms[k] = 0.0
    for j in range(width):
        w.form_terms[j] = abs(form[j])
    for _ in range(1 + REFINEMENTS):
        _drop_basic(lp, form, w)
        left = 0.0
        for i in range(size):
            j = w.basic[i]
            if not abs(form[j]) <= negligible * w.form_terms[j]:
                left += abs(form[j]) / w.form_terms[j]
        if left == 0:
            break
    for k in range(size):
        weight, terms, row = w.vector[k], w.vector_terms[k], w.binding[k]
        w.vector[k] = weight if abs(weight) > ROUNDING * terms else 0.0
        form[width + row] = weight * lp.rows.scales[row] if abs(weight) > negligible * terms else 0.0
    for j in range(width):
        form[j] = 0.0 if abs(form[j]) <= negligible * w.form_terms[j] else form[j]
    return left <= (0.0 if w.basis[0]["updates"] else RESIDUAL)


@inline
def _entry(lp: LinearProgram, row: int, column: int, slot: int) -> float:
    rows = lp.rows
    if row >= rows.first_dense:
        return 0.0 if slot == NOWHERE else rows.dense[slot, row - rows.first_dense]
    for e in range(rows.starts[row], rows.starts[row + 1]):
        if rows.columns[e] == column:
            return rows.entries[e]
    return 0.0


@inline
def aim(lp: LinearProgram, w: Work, item: int) -> None:
    """Set `w.direction`: how the basic columns move as this held item rises."""
    rows, width, size, count = lp.rows, len(lp.cost), w.basis[0]["size"], 0
    if item >= width:
        for i in range(size):
            w.direction[i] = w.inverse[i, w.place[item]] * rows.scales[item - width]
        return
    slot = NOWHERE
    for k in range(len(rows.shared)):
        slot = k if rows.shared[k] == item else slot
    for k in range(size):
        entry = _entry(lp, w.binding[k], item, slot)
        if entry != 0:
            w.candidates[count], w.sides[count] = k, entry * rows.scales[w.binding[k]]
            count += 1
    for i in range(size):
        value = terms = 0.0
        for c in range(count):
            term = w.inverse[i, w.candidates[c]] * w.sides[c]
            value, terms = value - term, terms + abs(term)
        w.direction[i] = value if abs(value) > ROUNDING * terms else 0.0


@inline
def exchange(lp: LinearProgram, w: Work, leaving: int, entering: int) -> None:
    """Update the inverse, after `express` of the leaving item and `aim` of the entering one."""
    m, width, basis, rate = w.inverse, len(lp.cost), w.basis[0], w.change[entering]
    size, vacated, released = basis["size"], w.place[leaving], w.place[entering]
    for i in range(size):
        if w.direction[i] != 0:
            _eliminate(m[i], w.direction[i] / rate, w.vector, size)
    w.place[leaving] = w.place[entering] = NOWHERE
    # An entering column needs a line of the inverse, and a row that now binds needs a place in each line.
    line, place = vacated if leaving < width else size, released if entering >= width else size
    if entering < width:
        w.basic[line], w.place[entering] = entering, line
        for k in range(size):
            m[line, k] = -w.vector[k] / rate
    if leaving >= width:
        w.binding[place], w.place[leaving], unit = leaving - width, place, 1 / (rate * lp.rows.scales[leaving - width])
        for i in range(size):
            m[i, place] = w.direction[i] * unit
        if entering < width:
            m[line, place], size = unit, size + 1
    elif entering >= width:
        size -= 1
        for k in range(size + 1):
            m[line, k] = m[size, k]
        for i in range(size):
            m[i, place] = m[i, size]
        if line < size:
            w.basic[line], w.place[w.basic[size]] = w.basic[size], line
        if place < size:
            w.binding[place], w.place[width + w.binding[size]] = w.binding[size], place
    basis["size"], basis["updates"], basis["priced"] = size, basis["updates"] + 1, False
    if size == len(w.basic):
        basis["size"] = NO_INVERSE
