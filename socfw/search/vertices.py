"""The decisions at which a stage's cost can be least, found once from its expressions.

Algorithm: bounds, constraints and the kinks of the cost and the transition are planes among the controls. A piecewise
linear cost is least where as many of them meet as there are controls, whether it is convex or not. The planes' slopes
are constant, so each such *vertex* is a fixed matrix times their offsets, which the compiled stage works out. An
*aimed* vertex has a plane that takes the state to a given target. An integer has a plane at each of its values, and a
control with a curved cost has a few evenly spaced ones.

Invariant: a vertex is only a candidate. Its cost and its feasibility come from the stage itself.
"""

from itertools import combinations, product
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import UnsupportedError
from ..expressions.analysis import Affine, affine, combine, convex_when, linear_step
from ..expressions.graph import Expr, Function, Term, is_number, make, uses, walk
from ..model.model import Model
from ..model.reading import Stage
from . import codegen
from .intervals import largest, magnitude

# Outputs, from the slot after the controls. The next states start at NEXT, and then come the controls' lower
# bounds, their upper bounds, the values at which early ones are held, and the planes' offsets.
# FLOOR and CEILING are what constraints ask of a shifting stage's next state, and MOVE_VIOLATION leaves those out.
COST, VIOLATION, MOVE_VIOLATION, FLOOR, CEILING, CONVEX, NEXT = range(7)
# The sets of vertices: among all controls, and with the early ones held, each followed by its aimed ones. Last are
# those of ALL that may give other early controls under another noise.
ALL, LATE, NOISY = 0, 2, 4
_MOST_CONTROLS, _MOST_VERTICES, _MOST_PIECES = 6, 5000, 32  # beyond these a program is quicker
_MOST_CURVED, _SAMPLES = 2, 9  # continuous controls where a cost is curved, and the planes for each
_SLACK = 1e-10  # of a constraint's terms: what rounding may break it by
_FAR = 1e7  # times the states' size: where an unbounded control is tried
_FALLING = 1e-5  # of the cost's terms out there: a cost below minus this falls without end
_SINGULAR = 1e-9  # the determinant of planes with slopes of at most 1 that do not meet in a point
_SAME = 1e-12  # slopes that differ by less are equal but for rounding
_SMOOTH = {"variable", "add", "subtract", "multiply", "divide", "negative", "square"}


class Vertices(NamedTuple):
    """A compiled stage. Vertex a has the controls inverse[a] @ z[slots[a]] + target * aims[a].

    `firsts` has where each set begins. It is `shifting` if the one state matters only through its bounds, so that
    each move costs the same from every state; and `exact` if no control is sampled and no limit is rounded to a knot.
    """

    function: int
    memory: Array
    firsts: Array
    slots: Array
    inverse: Array
    aims: Array
    shifting: bool
    exact: bool


class _Plane(NamedTuple):
    slopes: Array
    offset: Term


def _refuse() -> UnsupportedError:
    return UnsupportedError("The stage's best decisions cannot be listed.")


class _Kinks:
    """The linear `pieces` of each node, the `forms` that are zero at a kink, and a mask of the `curved` controls."""

    def __init__(self, terms: list[Term], mask: int) -> None:
        self.known: dict[int, list[Affine] | None] = {}
        self.forms: list[Affine] = []
        self.mask, self.curved = mask, 0
        for node in walk(terms, lambda node: not node.uses & mask):
            self.known[id(node)] = self._of(node)

    def pieces(self, term: Term) -> list[Affine] | None:
        return self.known.get(id(term), [{-1: term}])

    def zero(self, term: Term, other: Term = 0.0) -> None:
        """Note the planes on which two terms are equal."""
        left, right = self.pieces(term), self.pieces(other)
        if left is None or right is None:
            self.curved |= (uses(term) | uses(other)) & self.mask
        else:
            self.forms += [combine(a, b, -1.0) for a, b in product(left, right)]

    def _of(self, node: Expr) -> list[Affine] | None:
        if node.op == "variable":
            return [{node.value: 1.0}]
        parts = [self.pieces(arg) for arg in node.args]
        if node.op in ("maximum", "minimum", "less", "less_equal", "equal"):
            self.zero(*node.args)
        elif node.op in ("absolute", "square", "power"):
            self.zero(node.args[0])
        if node.op in ("less", "less_equal", "equal") or node.op.startswith("logical"):
            return [{}, {-1: 1.0}]
        if node.op in ("maximum", "minimum", "where"):
            return None if parts[-2] is None or parts[-1] is None else parts[-2] + parts[-1]
        if node.op == "absolute":
            return parts[0] and parts[0] + [combine({}, form, -1.0) for form in parts[0]]
        if linear_step(node, [{}] * len(parts), self.mask) is None:
            self.curved |= node.uses & self.mask
            return None
        known = [part for part in parts if part is not None]
        if len(known) < len(parts) or prod(map(len, known)) > _MOST_PIECES:
            return None
        return [linear_step(node, forms, self.mask) or {} for forms in product(*known)]


def _plane(stage: Stage, form: Affine) -> _Plane | None:
    """Where the form is zero, with the largest slope 1. None if it reads no control."""
    slopes = [form.get(index, 0.0) for index in range(stage.first_control, len(stage.symbols))]
    values = np.array([[0.0 if isinstance(slope, Expr) else slope for slope in slopes]])
    if any(isinstance(slope, Expr) for slope in slopes):
        # A common factor, such as a price, leaves the plane's direction alone. Of smooth terms a sample shows that.
        if any(node.op not in _SMOOTH for node in walk(slopes)):
            raise _refuse()
        values = Function(slopes)(np.random.default_rng(0).normal(size=(3, stage.first_control)))
    if not values.any():
        return None
    lead = int(np.abs(values[0]).argmax())
    values = values / values[:, [lead]]
    if not np.ptp(values, axis=0).max() <= _SAME:
        raise _refuse()
    return _Plane(values[0], make("divide", -form.get(-1, 0.0), slopes[lead]))


def _whole_values(stage: Stage, control: int, limits: list[Term]) -> list[Term]:
    """An integer's values, within its bounds and the `limits` that read no other control."""
    low, high = stage.ranges(stage.lower[control])[0], stage.ranges(stage.upper[control])[1]
    for form in (affine(term, stage.control_mask) or {} for term in limits):
        slope = form.get(stage.first_control + control, 0.0)
        if len(form.keys() - {-1}) == 1 and not isinstance(slope, Expr) and slope:
            ends = stage.ranges(form.get(-1, 0.0) * (-1 / slope))
            low, high = (low, min(high, ends[1])) if slope > 0 else (max(low, ends[0]), high)
    if not high - low < _MOST_VERTICES:
        raise _refuse()
    return list(np.arange(np.floor(low), np.ceil(high) + 1).tolist())


def _caps(stage: Stage) -> dict[int, tuple[float, Term]]:
    """By row, the inequalities that only limit the one next state: +1 for a ceiling or -1 for a floor, and where."""
    mask, found = stage.control_mask | 1, {}
    motion = affine(stage.next[0], mask) if stage.states.size == 1 else None
    for k, (term, equal) in enumerate(stage.rows):
        if motion is None or equal or (form := affine(term, mask)) is None:
            continue
        if not isinstance(slope := form.get(0, 0.0), Expr) and slope:
            if (rest := combine(form, motion, -slope)).keys() <= {-1}:
                found[k] = float(np.sign(slope)), rest.get(-1, 0.0) * (-1 / slope)
    return found


def _is_shifting(stage: Stage, cost: Term) -> bool:
    caps, early = _caps(stage), np.flatnonzero(stage.controls.early).tolist()
    rows = [term for k, (term, _) in enumerate(stage.rows) if k not in caps]
    if stage.states.size > 1 or any(uses(term) & 1 for term in [cost, *stage.lower, *stage.upper, *rows]):
        return False
    if (form := affine(stage.next[0], 1)) is None or stage.ranges(form.get(0, 0.0)) != (1.0, 1.0):
        return False
    return not early or not uses(stage.next[0]) & ~sum((1 << stage.first_control + k for k in early), 1)


class _Builder:
    """Gathers planes by their number. Each has a slot for its offset, and `rates` says how a target moves that."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.count = stage, stage.controls.size
        self.out = len(stage.symbols)
        self.bounds = self.out + NEXT + stage.states.size
        self.held = self.bounds + 2 * self.count
        # The first planes hold each control, and the kernel writes their offsets.
        self.planes = [_Plane(row, np.nan) for row in np.eye(self.count)]
        self.rates: dict[int, float] = {}
        self._seen: dict[tuple[bytes, float], int] = {}

    def add(self, plane: _Plane | None) -> list[int]:
        if plane is None or is_number(plane.offset, np.inf) or is_number(plane.offset, -np.inf):
            return []
        key = (plane.slopes + 0.0).tobytes(), id(plane.offset) if isinstance(plane.offset, Expr) else plane.offset
        if key not in self._seen:
            self._seen[key] = len(self.planes)
            self.planes.append(plane)
        return [self._seen[key]]

    def at(self, control: int, values: list[Term]) -> list[int]:
        return [k for value in values for k in self.add(_Plane(np.eye(self.count)[control], value))]

    def aimed(self, form: Affine) -> list[int]:
        if (plane := _plane(self.stage, form)) is None:
            return []
        if isinstance(slope := form[self.stage.first_control + int(plane.slopes.argmax())], Expr):
            raise _refuse()
        self.rates[len(self.planes)] = 1 / slope
        self.planes.append(plane)
        return [len(self.planes) - 1]

    def meeting(self, fixed: list[list[int]], common: list[int], free: Array) -> list[tuple[int, ...]]:
        """One plane from each list in `fixed`, and the rest from those of `common` that cut the `free` controls."""
        useful, wanted = [k for k in common if self.planes[k].slopes[free].any()], self.count - len(fixed)
        if wanted < 0:
            return []
        if prod(map(len, fixed)) * comb(len(useful), wanted) > _MOST_VERTICES:
            raise _refuse()
        found = [(*first, *rest) for first in product(*fixed) for rest in combinations(useful, wanted)]
        if not found:
            return []
        sizes = np.abs(np.linalg.det(np.array([plane.slopes for plane in self.planes])[np.array(found)]))
        return [planes for planes, size in zip(found, sizes) if size > _SINGULAR]


def _guarded(stage: Stage, cost: Term, far: float) -> Term:
    """Far out, a cost says only whether it falls without end."""
    controls = stage.symbols[stage.first_control :]
    size = largest([make("absolute", control) for control in controls], 0.0)
    falls = make("where", make("less", cost, -_FALLING * magnitude(cost)), -np.inf, np.inf)
    return make("where", make("less", size, far / 2), cost, falls)


def vertices(model: Model, node: int, ending: Term = 0.0) -> Vertices:
    """Raises `UnsupportedError` if they cannot be listed. `ending` is added to the cost."""
    stage, states, layout = model.stages[node], model.states, model.controls
    if stage.opaque_method or layout.size > _MOST_CONTROLS:
        raise _refuse()
    cost, rows, mask = stage.total + ending, [term for term, _ in stage.rows], stage.control_mask
    kinks, built, shifting = _Kinks([cost, *stage.next, *rows], mask), _Builder(stage), _is_shifting(stage, cost)
    limits = [side for term, equal in stage.rows for side in ((term, -term) if equal else (term,))]
    for term, low, high in zip(stage.next, states.lower.tolist(), states.upper.tolist()):
        limits += [low - term, term - high]
        for end in (low, high, *[2 * low - high] * shifting):
            kinks.zero(term, end)
    required = []
    for term, equal in stage.rows:
        kinks.zero(term)
        if equal and (form := affine(term, mask)) is not None:
            required += built.add(_plane(stage, form))
            kinks.forms.pop()
    common = [k for form in kinks.forms for k in built.add(_plane(stage, form))]
    far, unbounded = _FAR * float(np.abs([states.lower, states.upper]).max() + 1), False
    whole = {k: built.at(k, _whole_values(stage, k, limits)) for k in np.flatnonzero(layout.integer).tolist()}
    curved = False
    for k in np.flatnonzero(~layout.integer).tolist():
        low, high = stage.lower[k], stage.upper[k]
        ends = [side * far for end, side in ((low, -1), (high, 1)) if is_number(end, side * np.inf)]
        common, unbounded = common + built.at(k, [low, high, *ends]), unbounded or bool(ends)
        if kinks.curved >> stage.first_control + k & 1:
            if ends or (~layout.integer).sum() > _MOST_CURVED or not uses(stage.next[0]) >> stage.first_control + k & 1:
                raise _refuse()
            curved, shares = True, np.linspace(0, 1, _SAMPLES)[1:-1].tolist()
            common += built.at(k, [low + share * (high - low) for share in shares])
    if (moves := kinks.pieces(stage.next[0])) is None and not layout.integer.all():
        raise _refuse()
    aimed = [k for form in moves or () for k in built.aimed(form)] if not layout.integer.all() else []
    if aimed and states.size > 1:
        raise _refuse()
    sets = []
    for held in (np.zeros(layout.size, dtype=bool), layout.early):
        free = ~held & ~layout.integer
        fixed = [[k] if held[k] else whole[k] for k in np.flatnonzero(~free).tolist()]
        for k in required:  # a vertex lies on every equality that the others do not imply
            slopes = np.array([built.planes[planes[0]].slopes for planes in [*fixed, [k]] if planes])
            fixed += [[k]] * bool(np.linalg.matrix_rank(slopes, _SINGULAR) == len(slopes))
        planes = sorted(set(common))
        sets += [built.meeting(fixed, planes, free), built.meeting([*fixed, aimed], planes, free)]
    noisy = {k for k, plane in enumerate(built.planes) if uses(plane.offset) & stage.noise_mask}
    sets.append([planes for planes in sets[ALL] if noisy & {*planes} or not layout.early.all()])
    linear = all(affine(term, mask) is not None for term in [*stage.next, *rows]) and not model.has_integers
    convex = convex_when(cost, mask, stage.ranges) if linear else 0.0
    function, memory = _compile(built, _guarded(stage, cost, far) if unbounded else cost, convex)
    chosen = np.array([planes for found in sets for planes in found], dtype=np.int64).reshape(-1, layout.size)
    inverse = np.linalg.inv(np.array([plane.slopes for plane in built.planes])[chosen])
    rates = np.array([built.rates.get(k, 0.0) for k in range(len(built.planes))])[chosen]
    firsts, aims = np.cumsum([0, *map(len, sets)]), np.einsum("aij,aj->ai", inverse, rates)
    return Vertices(
        function,
        memory,
        firsts,
        built.held + chosen,
        inverse,
        aims,
        shifting,
        not (curved or shifting and _caps(stage)),
    )


def _compile(built: _Builder, cost: Term, convex: Term) -> tuple[int, Array]:
    """Part 0 takes a state and a noise, and part 1 the controls."""
    stage, out = built.stage, built.out
    offsets = {built.held + k: plane.offset for k, plane in enumerate(built.planes) if k >= built.count}
    before = {out + CONVEX: convex, **dict(enumerate(stage.lower + stage.upper, built.bounds)), **offsets}
    sizes = sum((make("absolute", symbol) for symbol in stage.symbols[: stage.first_control]), 0.0)
    broken = [
        (make("absolute", term) if equal else term) - _SLACK * (magnitude(term) + sizes) for term, equal in stage.rows
    ]
    after = {out + COST: cost, out + VIOLATION: largest(broken, 0.0), **dict(enumerate(stage.next, out + NEXT))}
    caps = _caps(stage)
    after[out + MOVE_VIOLATION] = largest([term for k, term in enumerate(broken) if k not in caps], 0.0)
    before[out + FLOOR] = largest([limit for side, limit in caps.values() if side < 0], -np.inf)
    before[out + CEILING] = -largest([-limit for side, limit in caps.values() if side > 0], -np.inf)
    code = codegen.Generator(built.held + len(built.planes))
    for slot, term in list(before.items()):
        if not isinstance(term, Expr):
            code.memory[slot] = before.pop(slot)
    code.add_points([before, after], stage.control_mask)
    return code.compiled(), np.array(code.memory)
