"""Calls a problem's method on numbers. What it gives at one point, on plain floats, is what it means."""

import ctypes
import dis
import random
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.lists import seeing_into_lists
from ..expressions.symbols import Expr, Term, Untraceable, plain, wrap
from .problem import Values
from .variables import Layout

# Turns a method's return value into a flat list, given a function that flattens one entry to a shape.
Flatten = Callable[[Any, Callable[[str, Any, Any], list[Any]]], list[Any]]
# Two routes to one number differ by rounding, such as the order of a sum, and by no more than this share.
_ROUNDING = 1e-10
# Cancellation leaves about 1e-16 of the largest step, for each of at most some hundreds of steps.
STEP_ROUNDING = 1e-13
# Probes cannot know the noise's range, so this many of the first real batches are checked too.
_WATCHED_BATCHES = 8
_TELLING_ROWS = 6  # of a batch, tried alone


class Place(NamedTuple):
    """The columns of a point that hold one variable."""

    name: str
    start: int
    stop: int
    shape: tuple[int, ...]


@lru_cache(maxsize=8)  # every node of a model asks for the same few
def _places(*layouts: Layout) -> tuple[Place, ...]:
    places, start = [], 0
    for layout in layouts:
        places += [Place(n, start + p.start, start + p.stop, layout.shapes[n]) for n, p in layout.slices.items()]
        start += layout.size
    return tuple(places)


def entries(title: str, value: Any, shape: tuple[int, ...] | None) -> list[Term]:
    """One returned value as a flat list of terms, broadcast to `shape` if there is one."""
    if not shape and isinstance(value, (Expr, float, int, np.bool_)):
        return [value if isinstance(value, Expr) else float(value)]
    try:
        array = plain(value)
        if shape is not None and array.shape != shape:
            array = np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
        return [a if isinstance(a, Expr) else float(a) for a in array.ravel().tolist()]
    except (TypeError, ValueError):
        wanted = f"an array of shape {shape}" if shape else "one number (socfw.math.sum adds up a vector)"
        got = f"shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise SocfwError(f"{title} must be {wanted}; got {got}.") from None


def differ(found: Array, meant: Array, slack: Any = 0.0) -> Array:
    """Where `found` is not `meant`, to rounding. Where NaN is meant, anything will do."""
    with np.errstate(invalid="ignore"):
        close = np.abs(found - meant) <= _ROUNDING * np.minimum(np.abs(found), np.abs(meant)) + slack
    return ~(close | (found == meant) | np.isnan(meant))


def telling_rows(table: Array) -> list[int]:
    """A few rows that a reduction over the batch would get wrong: those with a column's extremes."""
    extremes = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)])[np.ptp(table, axis=0) > 0]
    return list(dict.fromkeys([*extremes.ravel().tolist(), len(table) // 2]))[:_TELLING_ROWS]


def needs_scalars(error: Exception) -> bool:
    """Whether this is NumPy's complaint that code for single numbers was given an array."""
    return "ambiguous" in str(error) or "scalar" in str(error)


def _whole(value: float) -> float:
    return int(value) if value.is_integer() else value


class Call:
    """One method at one node. It takes whole batches if `batched`, else it is called point by point."""

    def __init__(
        self, name: str, method: Any, node: int, layouts: list[Layout], flatten: Flatten, problem: Any = None
    ) -> None:
        self.problem = problem
        self.name, self.method, self.node, self.layouts, self.flatten = name, method, node, layouts, flatten
        self.places = _places(*layouts)
        self.batched = not any(place.shape for place in self.places)
        # Tried in turn: only NumPy's numbers have methods such as .clip, and only integers take & and |.
        self.number_types: Sequence[Callable[[float], Any]] = (float, np.float64, _whole)
        self.count = 0  # how many numbers it gives, once it is known to be opaque
        self._watched = 0

    def trace(self, symbols: list[Term]) -> list[Term]:
        """The method's values as terms. It raises whatever the method does on symbols."""
        try:
            return self._on_symbols(self.method, symbols)
        except Untraceable:
            return self._on_symbols(seeing_into_lists(self.method), symbols)

    def _on_symbols(self, method: Any, symbols: list[Term]) -> list[Term]:
        values = {
            name: wrap(plain(symbols[start:stop]).reshape(shape)) if shape else symbols[start]
            for name, start, stop, shape in self.places
        }
        return self.flatten(method(Values(self.name, self.node, values, self.problem)), entries)

    def at(self, point: list[float]) -> list[Term]:
        """The plain call at one point."""
        for number in self.number_types:
            values = {
                name: np.array(point[start:stop]).reshape(shape) if shape else number(point[start])
                for name, start, stop, shape in self.places
            }
            try:
                return self.flatten(self.method(Values(self.name, self.node, values, self.problem)), entries)
            except Exception as error:
                if number is not _whole:
                    failure = error
        raise failure

    def where_defined(self, points: list[list[float]]) -> dict[int, list[Term]]:
        """The plain calls by row. One that fails is left out: the problem may never go there."""
        found = {}
        for row, point in enumerate(points):
            try:
                found[row] = self.at(point)
            except Exception:
                continue
        return found

    def returned_at(self, point: Array) -> Any:
        """What the method returns when each variable is a piece of `point`, and of its class."""
        values = {name: point[start:stop].reshape(shape) for name, start, stop, shape in self.places}
        return self.method(Values(self.name, self.node, values, self.problem))

    def on_batch(self, points: Array) -> Array:
        def columns(title: str, value: Any, shape: Any) -> list[Array]:
            return [np.broadcast_to(np.asarray(value, dtype=float), len(points))]

        s = Values(
            self.name, self.node, {name: points[:, start].copy() for name, start, *_ in self.places}, self.problem
        )
        return np.array(self.flatten(self.method(s), columns)).reshape(-1, len(points)).T

    def failure(self, error: Exception) -> SocfwError:
        hint = (
            " It is given whole arrays, so use socfw.math.minimum, socfw.math.maximum or numpy.where "
            "in place of min, max and if, and socfw.math in place of the math module."
        )
        message = f"{self.name}() failed at node {self.node}: {type(error).__name__}: {error}."
        return SocfwError(message + hint if needs_scalars(error) else message)

    def _still_faithful(self, points: Array, found: Array) -> bool:
        if self._watched < _WATCHED_BATCHES and len(points) > 1:
            self._watched += 1
            rows = telling_rows(points)
            meant = self.where_defined(points[rows].tolist())
            self.batched = not any(differ(found[rows[k]], np.array(values)).any() for k, values in meant.items())
        return self.batched

    def __call__(self, columns: list[Array]) -> Array:
        points = np.array(columns, dtype=float).T
        try:
            if self.batched and len(points) and self._still_faithful(points, found := self.on_batch(points)):
                return found.T
            return np.array([self.at(point) for point in points.tolist()]).reshape(len(points), self.count).T
        except SocfwError:
            raise
        except Exception as error:
            raise self.failure(error) from error


def random_states(method: Any) -> list[Any]:
    """The state of each generator that the method is likely to draw from."""
    held = getattr(getattr(method, "__self__", None), "__dict__", {}).values()
    own = [value.bit_generator.state for value in held if isinstance(value, np.random.Generator)]
    shared = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if isinstance(shared, np.random.MT19937):
        # Its 624 words and its position. Asking for `state` would take as long as all the probes.
        return [ctypes.string_at(shared.ctypes.state_address, 4 * 625), random.getstate(), repr(own)]
    return [repr(shared.state), random.getstate(), repr(own)]


def uses_tilde(method: Any) -> bool:
    """Whether it, or a helper, has a ~. That means "not" only for NumPy's truth values: in Python ~True is -2."""
    waiting, seen = [method], set()
    while waiting:
        function = waiting.pop()
        code = function if isinstance(function, CodeType) else getattr(function, "__code__", None)
        if code is None or code in seen or str(getattr(function, "__module__", "")).startswith(("numpy", "scipy")):
            continue
        seen.add(code)
        if any(step.opname == "UNARY_INVERT" for step in dis.get_instructions(code)):
            return True
        shared, owner = getattr(function, "__globals__", {}), getattr(method, "__self__", None)
        waiting += [shared.get(name) for name in code.co_names]
        waiting += [getattr(type(owner), name, None) for name in code.co_names]
        waiting += [getattr(owner, "__dict__", {}).get(name) for name in code.co_names]
        waiting += [*code.co_consts, *(cell.cell_contents for cell in getattr(function, "__closure__", None) or ())]
    return False
