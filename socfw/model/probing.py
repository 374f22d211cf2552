"""Checks a method's trace, or its batched form, against plain calls at single points."""

from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..expressions.graph import Expr, Function, Term, walk
from .calls import STEP_ROUNDING, Call, differ, needs_scalars, random_states, uses_tilde
from .variables import Layout

# Every method is tried at the first few points. The rest are searched for the other side of each branch.
_FIRST, _POOL, _MOST_ADDED = 6, 64, 12
# How far each point strays from the initial values, in turn. A noise has no bounds, and any size.
_REACH = np.resize([1.0, 8.0, -2.0, 0.0, 100.0, 1e4, 3.0, 30.0, -50.0, 0.1, 1e3], _POOL)[:, None]
_COMPARISONS = ("less_equal", "less", "equal")
_SWITCHES = (*_COMPARISONS, "minimum", "maximum")
_ROUNDINGS = ("floor", "ceil", "rint")


@lru_cache(maxsize=32)
def _spread(kind: str, declared: bytes) -> Array:
    """Points within the bounds: the initial values, some near and some far, and in the second half whole
    numbers, at which ties and equalities happen."""
    lower, upper, initial, integer = np.frombuffer(declared).reshape(4, -1)
    shares = np.random.default_rng(list(kind.encode())).uniform(0.05, 0.95, (_POOL, len(lower)))
    start = np.clip(initial, lower, upper)
    reach = np.abs(_REACH) * (1 + np.abs(start))
    low = np.maximum(lower, start - reach * ((_REACH < 0) | (start > 0) | (start == upper)))
    high = np.minimum(upper, start + reach * ((_REACH > 0) | (start == lower)))
    points = low + shares * (high - low)
    points[_POOL // 2 :] = np.floor(start + 5 * shares[_POOL // 2 :] - 1)
    points = np.clip(points, lower, upper)
    return np.where(integer, np.clip(np.rint(points), np.ceil(lower), np.floor(upper)), points)


class Prober:
    """The points of one model, and the forms of trace that have passed at them."""

    _of: "WeakKeyDictionary[Layout, Prober]" = WeakKeyDictionary()

    def __init__(self) -> None:
        self.passed: set[tuple[Any, ...]] = set()
        self._points = np.empty((_POOL, 0))

    @classmethod
    def of(cls, call: Call) -> "Prober":
        if call.layouts[0] not in cls._of:
            cls._of[call.layouts[0]] = cls()
        return cls._of[call.layouts[0]]

    def points(self, call: Call) -> Array:
        # Every method reads the states, then perhaps the noises, then perhaps the controls.
        width = call.places[-1].stop
        if self._points.shape[1] < width:
            declared = [(a.kind, np.concatenate([a.lower, a.upper, a.initial, a.integer])) for a in call.layouts]
            self._points = np.concatenate([_spread(kind, table.tobytes()) for kind, table in declared], axis=1)
        return self._points[:, :width]


def _stateful(call: Call) -> SocfwError:
    return SocfwError(
        f"{call.name}() at node {call.node} draws random numbers, or gives another result when it is called again. "
        "It must depend on s alone: declare what is random in `noises` and what is remembered in `states`, and "
        "copy any array of the problem's before changing it in place."
    )


def _meant(call: Call, points: Array) -> tuple[list[int], Array]:
    """The rows at which plain calls work, and their values."""
    found = call.where_defined(points.tolist())
    try:
        return list(found), np.array(list(found.values()), dtype=float)
    except TypeError:
        raise _stateful(call) from None  # it returned a symbol that it had kept
    except ValueError:
        raise SocfwError(
            f"{call.name}() at node {call.node} gives more values at some points than at others. Give the same "
            "ones everywhere, and choose between expressions with numpy.where."
        ) from None


def refuse_if_stateful(call: Call) -> None:
    """Raise if calling the method changes what it gives, or moves a random generator."""
    points = Prober.of(call).points(call)[: 2 * _FIRST]
    first, before = _meant(call, points), random_states(call.method)
    again = _meant(call, points)
    if first[0] != again[0] or differ(again[1], first[1]).any() or before != random_states(call.method):
        raise _stateful(call)


def _with_ties(points: Array, switches: list[Expr], call: Call) -> Array:
    """The points, and more where a variable is at, under and over each constant that it is compared with."""
    lower, upper, whole = (np.concatenate([getattr(a, p) for a in call.layouts]) for p in ("lower", "upper", "integer"))
    added: list[Array] = []
    for node in switches:
        for variable, level in (node.args, node.args[::-1]):
            if isinstance(variable, Expr) and variable.op == "variable" and not isinstance(level, Expr):
                k = variable.value
                for value in (level, level - 1 - abs(level) // 8, level + 1 + abs(level) // 8):
                    if lower[k] <= value <= upper[k] and len(added) < _POOL and not (whole[k] and value % 1):
                        added.append(points[len(added) % 2].copy())
                        added[-1][k] = value
    return np.vstack([points, *added])


def _branch_rows(values: dict[int, Any], switches: list[Expr], most: int) -> list[int]:
    """For each switch, the nearest point on either side, and a tie."""
    gaps = np.array([values.get(id(a), a) - values.get(id(b), b) for a, b in (node.args for node in switches)])
    sides = np.concatenate([gaps == 0, gaps < 0, gaps > 0])
    nearest = np.where(sides, np.tile(np.abs(gaps), (3, 1)), np.inf).argmin(axis=1)
    return [row for row in dict.fromkeys(nearest[sides.any(axis=1)].tolist()) if row >= _FIRST][:most]


def _beyond_rounding(function: Function, values: dict[int, Any], rows: list[int], found: Array, meant: Array) -> bool:
    """Whether a difference is more than cancellation, or than a tie that rounding broke the other way."""
    table = np.array([values[id(node)][rows] for node in function.nodes]).reshape(-1, len(rows))
    worked_out = table[[node.op != "variable" for node in function.nodes]]
    slack = STEP_ROUNDING * np.abs(np.where(np.isfinite(worked_out), worked_out, 0)).max(axis=0, initial=0)
    tied = np.zeros(len(rows), dtype=bool)
    for node in function.nodes:
        if node.op in _COMPARISONS + _ROUNDINGS and any(isinstance(a, Expr) and a.args for a in node.args):
            a, *b = (values[id(a)][rows] if isinstance(a, Expr) else a for a in node.args)
            tied |= np.abs(a - (b[0] if b else np.rint(2 * a) / 2)) <= slack
    exact = (table * 1024 % 1 == 0).all(axis=0)  # sums of such numbers are not rounded
    return bool(differ(found, meant, slack[:, None])[exact | ~tied].any())


def _trace_matches(call: Call, terms: list[Term], function: Function, points: Array) -> bool:
    switches = [node for node in function.nodes if node.op in _SWITCHES]
    points = _with_ties(points, switches, call) if switches else points[:_FIRST]
    values = function.node_values(points)
    rows = [*range(_FIRST), *(_branch_rows(values, switches, _MOST_ADDED) if switches else [])]
    defined, meant = _meant(call, points[rows])
    if not defined:
        rows = list(range(_POOL))
        values = function.node_values(points := Prober.of(call).points(call))
        defined, meant = _meant(call, points)
    if not defined or meant.shape[1] != len(terms):
        return not defined
    rows = [rows[k] for k in defined]
    found = function.outputs(values, len(points))[rows]
    if found.tobytes() == meant.tobytes():
        return True
    return not differ(found, meant).any() or not _beyond_rounding(function, values, rows, found, meant)


def _use_numpy_numbers(call: Call) -> bool:
    """Make NumPy's numbers the plain ones for a method that needs them. True if that is a change."""
    if call.number_types[0] is float and uses_tilde(call.method):
        call.number_types = call.number_types[1:]
        return True
    return False


def trace_is_faithful(call: Call, terms: list[Term], symbols: list[Term]) -> bool:
    """Whether the traced `terms` are what plain calls give.

    A long horizon repeats a few forms with other constants. Each form is checked where it first
    appears, and again at nodes 1, 4, 16 and so on.
    """
    prober, nodes = Prober.of(call), walk(terms)
    form = (call.name, getattr(call.method, "__code__", None), len(terms), *[node.op for node in nodes])
    power_of_four = call.node.bit_count() == 1 and call.node.bit_length() % 2 == 1
    if form in prober.passed and not power_of_four:
        return True
    if any(node.op == "variable" and node is not symbols[min(node.value, len(symbols) - 1)] for node in nodes):
        raise _stateful(call)  # a symbol that was kept from another node
    function, points = Function(terms, nodes), prober.points(call)
    with np.errstate(all="ignore"):
        matches = _trace_matches(call, terms, function, points)
        matches = matches or (_use_numpy_numbers(call) and _trace_matches(call, terms, function, points))
        if any(isinstance(term, Expr) and term.op in _COMPARISONS for term in terms):
            # A plain relation is only true or false, which says little of its constants.
            if _constants(walk(call.trace(symbols))) != _constants(nodes):
                raise _stateful(call)
    if matches:
        prober.passed.add(form)
    return matches


def _constants(nodes: list[Expr]) -> bytes:
    return np.array([a for node in nodes for a in node.args if not isinstance(a, Expr)]).tobytes()


def settle_opaque(call: Call, traced: bool, by_points: bool) -> None:
    """Find how many numbers an opaque method gives, and keep it `batched` only if batches give the same.

    One that was not `traced` either and fails on batches is refused, with advice: it would be very slow. That is
    not so if it may run `by_points`, as a table lookup or a finite problem may.
    """
    with np.errstate(all="ignore"):
        points = Prober.of(call).points(call)[: _POOL if call.node < 2 else 2 * _FIRST]
        _use_numpy_numbers(call)
        if call.node < 2 or traced:
            refuse_if_stateful(call)
        rows, meant = _meant(call, points)
        try:
            if not rows:
                rows, meant = [0], np.array([call.at(points[0].tolist())])
            call.count, points = meant.shape[1], points[rows]
            if call.batched:
                try:
                    found = call.on_batch(points if len(rows) > 1 else points[[0, 0]])
                    call.batched = len(rows) > 1 and found.shape == meant.shape and not differ(found, meant).any()
                except Exception as error:
                    call.batched = False
                    if not (traced or by_points) and needs_scalars(error):
                        raise
        except SocfwError:
            raise
        except Exception as error:
            raise call.failure(error) from error
        if call.name == "constraints":
            _check_opaque_relations(call, points, meant)


class _Equality(np.ndarray):
    """The result of == between numbers that are not all whole."""


class _Watched(np.ndarray):
    def __eq__(self, other: Any) -> Any:
        same = np.asarray(np.equal(self, other))
        return same.view(_Equality) if np.any(self % 1) or np.any(np.asarray(other) % 1) else same

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(super().__getitem__(index)).view(_Watched)


def _check_opaque_relations(call: Call, points: Array, meant: Array) -> None:
    """An opaque relation is only true or false, so a search could meet an equality only by luck."""
    if not np.isin(meant, (0, 1)).all():
        raise SocfwError("constraints() must return <=, >= and == relations, not numbers.")
    point = points[0].copy()
    given = len(point) - call.layouts[-1].size
    point[:given] = np.rint(point[:given])  # so that only the continuous controls are not whole
    try:
        relations = list(call.returned_at(point.view(_Watched)))
    except Exception:
        return
    if equalities := [k for k, relation in enumerate(relations) if type(relation) is _Equality]:
        raise UnsupportedError(
            f"constraints() calls code that needs numbers, so its equality (constraint {equalities[0]}) cannot be "
            "solved for. Write the method with arithmetic and socfw.math, or substitute the equality into the model."
        )
