"""Turns a stage's linear constraints into an exact interval for each control in turn.

Controls are chosen one after another. Fourier-Motzkin elimination gives each the interval that
leaves the later ones feasible, so a search never has to feel its way along a constraint.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import TINY
from ..expressions.analysis import Affine, affine, combine, convex_when
from ..expressions.graph import Expr, Term, is_number, make, uses, walk
from ..model.reading import Stage

_MOST_ROWS = 200  # elimination can square the rows; any that are left out are still checked by the inner levels
_CANCELLED = 1e-13  # of the slopes that were added
# An interval comes from arithmetic, not from a search, so it earns this share of a search's slack.
_EXACT_ARITHMETIC = 1e-3


@dataclass
class Level:
    """One control's interval, given the earlier ones. It is empty where `gap` is positive, by more
    than rounding in terms of that `size`. `low` and `high` are its ends before rounding is allowed for."""

    control: int
    lower: Term
    upper: Term
    gap: Term
    size: Term
    low: Term
    high: Term


def largest(terms: list[Term], least: Term) -> Term:
    return reduce(lambda a, b: make("maximum", a, b), terms, least)


def magnitude(term: Term) -> Term:
    """The size of what is added up to give `term`, to which its rounding error is proportional."""
    sizes: dict[int, Term] = {}

    def size(part: Term) -> Term:
        return sizes[id(part)] if isinstance(part, Expr) else abs(part)

    for node in walk([term]):
        if node.op in ("add", "subtract"):
            sizes[id(node)] = size(node.args[0]) + size(node.args[1])
        elif node.op in ("negative", "absolute"):
            sizes[id(node)] = size(node.args[0])
        elif node.op == "multiply":
            sizes[id(node)] = size(node.args[0]) * size(node.args[1])
        elif node.op == "divide":
            sizes[id(node)] = make("divide", size(node.args[0]), make("absolute", node.args[1]))
        elif node.op in ("maximum", "minimum", "where"):
            first = node.args[0] if node.op == "where" else make("equal", node, node.args[0])
            sizes[id(node)] = make("where", first, size(node.args[-2]), size(node.args[-1]))
        else:
            sizes[id(node)] = make("absolute", node)
    return size(term)


def domains(stage: Stage, mask: int) -> list[Term]:
    """The arguments of logarithms and roots that the variables in `mask` could make negative.

    As in convex programming, a decision must keep them in their domain. One under `where` may not be used.
    """
    nodes = walk([stage.total, *stage.next], lambda node: not node.uses & mask or node.op in ("where", "item"))
    roots = (n for n in nodes if n.op in ("log", "sqrt") or (n.op == "power" and not uses(n.args[1]) and n.args[1] % 1))
    return [node.args[0] for node in roots if stage.ranges(node.args[0])[0] < 0]


def inequalities(stage: Stage) -> list[Term]:
    """Every constraint but the controls' own bounds, as terms that must be at most zero."""
    rows = [side for term, equal in stage.rows for side in ((term, -term) if equal else (term,))]
    for term, lower, upper in zip(stage.next, stage.states.lower, stage.states.upper):
        low, high = stage.ranges(term)
        rows += [lower - term] * bool(low < lower) + [term - upper] * bool(high > upper)
    return rows


def _numeric(form: Affine) -> bool:
    return not any(isinstance(c, Expr) for key, c in form.items() if key >= 0)


def free_controls(stage: Stage) -> int:
    """How many continuous controls are left to search once the equalities are used."""
    columns = [
        stage.first_control + k
        for k, (low, high) in enumerate(zip(stage.lower, stage.upper))
        if not stage.controls.integer[k] and (uses(high) or not is_number(low, high))
    ]
    forms = [affine(term, stage.control_mask) for term, equal in stage.rows if equal]
    matrix = np.array([[f.get(c, 0.0) for c in columns] for f in forms if f is not None and _numeric(f)])
    if not matrix.size:
        return len(columns)
    for axis in (0, 1):  # the rank must not depend on units
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), TINY)
    return len(columns) - int(np.linalg.matrix_rank(matrix))


def _order(stage: Stage) -> list[int]:
    """Integers first. The last control gets the exact search, which is wasted on one that moves no state."""
    order = np.argsort(~stage.controls.integer, kind="stable").tolist()
    moves = [sum(uses(term) >> (stage.first_control + k) & 1 for term in stage.next) for k in order]
    if moves[-1] or sorted(set(moves)) != [0, 1] or stage.controls.integer.any():
        return order
    linear = all(
        affine(term, stage.control_mask) is not None for term in [*stage.next, *(row for row, _ in stage.rows)]
    )
    if linear and is_number(convex_when(stage.total, stage.control_mask, stage.ranges), 1):
        order.append(order.pop(len(moves) - 1 - moves[::-1].index(1)))
    return order


def eliminate(stage: Stage, nonnegative: list[Term], order: list[int] | None = None) -> tuple[list[Level], list[Term]]:
    """The levels, outermost first, and the constraints that they do not enforce."""
    order = order or _order(stage)
    innermost = stage.first_control + order[-1]
    rows: list[Affine] = []
    rest: list[Term] = []
    # Rows that are linear in the innermost control alone, or whose slope varies: (slope, remainder).
    varying: list[tuple[Term, Term]] = []
    for term in [*inequalities(stage), *(-term for term in nonnegative)]:
        if (form := affine(term, stage.control_mask)) is not None and _numeric(form):
            rows.append(form)
        elif (form := affine(term, 1 << innermost)) is not None:
            varying.append((form.get(innermost, 0.0), form.get(-1, 0.0)))
        else:
            rest.append(term)

    def value(form: Affine, skip: int) -> Term:
        return sum((c * (stage.symbols[k] if k >= 0 else 1.0) for k, c in form.items() if k != skip), 0.0)

    # Constants that cancel as rows are combined leave rounding behind, and no trace of their size.
    constants = [abs(row.get(-1, 0.0)) for row in rows if not uses(row.get(-1, 0.0))]
    least_size = min((constant for constant in constants if constant), default=0.0)
    levels: list[Level] = []
    for control in reversed(order):
        key, own_low, own_high = stage.first_control + control, stage.lower[control], stage.upper[control]
        sides: dict[int, list[Affine]] = {1: [], -1: []}
        for row in rows:
            if key in row:
                sides[int(np.sign(row[key]))].append(combine({}, row, 1 / abs(row[key])))
        lows = [value(row, key) for row in sides[-1]]
        highs = [-value(row, key) for row in sides[1]]
        blocked: list[Term] = []
        while varying:  # all at the innermost level, which comes first
            slope, remainder = varying.pop(0)
            limit = make("divide", -remainder, slope)
            lows.append(make("where", make("less", slope, 0.0), limit, -np.inf))
            highs.append(make("where", make("less", 0.0, slope), limit, np.inf))
            blocked.append(make("where", make("equal", slope, 0.0), remainder, -np.inf))
        rows = [row for row in rows if key not in row]
        if control == order[0]:
            blocked += [row.get(-1, 0.0) for row in rows]
        else:
            sides[-1] += [] if is_number(own_low, -np.inf) else [{key: -1.0, -1: own_low}]
            sides[1] += [] if is_number(own_high, np.inf) else [{key: 1.0, -1: -own_high}]
            rows = _merge(rows + [_cancel(a, b) for a in sides[1] for b in sides[-1]][:_MOST_ROWS])
        low, high = largest(lows, own_low), reduce(lambda a, b: make("minimum", a, b), highs, own_high)
        # Rounding may cross the two ends, but must not push either past the control's own bounds.
        lower = make("minimum", low, own_high) if lows else low
        if lows and not is_number(own_low, -np.inf) and _may_jump(stage, key):
            # An order that only rounding calls for must not bring a fixed cost with it.
            lower = make("where", make("less", low - own_low, _CANCELLED * magnitude(low)), own_low, lower)
        upper = make("maximum", high, own_low) if highs else high
        gap = largest(blocked, low - high)
        levels.insert(
            0, Level(control, lower, upper, gap, _EXACT_ARITHMETIC * (magnitude(gap) + least_size), low, high)
        )
    return levels, rest


def _may_jump(stage: Stage, key: int) -> bool:
    """Whether the cost has a condition on this control."""
    return any(node.op == "where" and uses(node.args[0]) >> key & 1 for node in walk([stage.total]))


def _cancel(a: Affine, b: Affine) -> Affine:
    """The sum of two rows, without the slopes that are only what rounding left of a cancellation."""
    return {k: c for k, c in combine(a, b).items() if k < 0 or abs(c) > _CANCELLED * abs(a.get(k, 0.0))}


def _merge(rows: list[Affine]) -> list[Affine]:
    """Of parallel rows, keep the tightest."""
    merged: dict[tuple, Affine] = {}
    for row in rows:
        slopes = {k: c for k, c in row.items() if k >= 0}
        size = max(map(abs, slopes.values()), default=1.0)
        slopes = {k: c / size for k, c in sorted(slopes.items())}
        kept = merged.setdefault(tuple(slopes.items()), {**slopes, -1: -np.inf})
        kept[-1] = make("maximum", kept[-1], row.get(-1, 0.0) / size)
    return list(merged.values())
