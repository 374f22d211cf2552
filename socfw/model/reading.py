"""Reads one node of a problem into expressions.

Each method runs once on symbols. One that cannot, because it calls code that needs numbers, is kept
as an opaque call on NumPy arrays, which only the grid and simulation can use.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SocfwError, UnsupportedError, suggest
from .analysis import Ranges
from .expression import Array, Expr, Function, Term, make, walk
from .problem import Problem, Values
from .symbols import plain, wrap
from .variables import Layout

# Turns a method's return value into a flat list, given a function that flattens one entry to a shape.
Flatten = Callable[[Any, Callable[[str, Any, Any], list[Any]]], list[Any]]


def _symbolic_entries(title: str, value: Any, shape: tuple[int, ...] | None) -> list[Term]:
    try:
        array = plain(value)
        if shape is not None:
            array = array.reshape(()) if array.size == 1 else array
            array = np.broadcast_to(array, shape)
        return [a if isinstance(a, Expr) else float(a) for a in array.ravel()]
    except (TypeError, ValueError):
        wanted = f"an array of shape {shape}" if shape else "one number (socfw.math.sum adds up a vector)"
        got = f"shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise SocfwError(f"{title} must be {wanted}; got {got}.") from None


class _Call:
    """A method on numbers: whole batches where every variable is a scalar, else point by point."""

    def __init__(self, name: str, method: Any, node: int, layouts: list[Layout], flatten: Flatten) -> None:
        self.name, self.method, self.node, self.layouts, self.flatten = name, method, node, layouts, flatten
        self.batched = not any(shape for layout in layouts for shape in layout.shapes.values())

    def arguments(self, flat: Array) -> Values:
        values: dict[str, Any] = {}
        start = 0
        for layout in self.layouts:
            values |= layout.unpack(flat[..., start : start + layout.size])
            start += layout.size
        return Values(self.name, self.node, {name: wrap(value) for name, value in values.items()})

    def __call__(self, columns: list[Array]) -> Array:
        flat = np.array(columns).T

        def batch(title: str, value: Any, shape: Any) -> list[Array]:
            return [np.broadcast_to(np.asarray(value, dtype=float), len(flat))]

        try:
            if self.batched:
                return np.array(self.flatten(self.method(self.arguments(flat)), batch))
            results = (self.method(self.arguments(row)) for row in flat)
            return np.array([self.flatten(result, _symbolic_entries) for result in results]).T
        except SocfwError:
            raise
        except Exception as error:
            hint = (
                " It is given whole arrays, so use socfw.math.minimum, socfw.math.maximum or numpy.where "
                "in place of min, max and if, and socfw.math in place of the math module."
            )
            scalar_code = "ambiguous" in str(error) or "scalar" in str(error)
            raise SocfwError(
                f"{self.name}() failed at node {self.node}: {type(error).__name__}: {error}.{hint * scalar_code}"
            ) from error


def read(name: str, method: Any, node: int, layouts: list[Layout], inputs: list[Term], flatten: Flatten) -> list[Term]:
    call = _Call(name, method, node, layouts, flatten)
    try:
        return flatten(method(call.arguments(plain(inputs))), _symbolic_entries)
    except SocfwError:
        raise
    except Exception:
        probe = np.concatenate([np.clip(lay.initial, lay.lower, lay.upper) for lay in layouts])
        with np.errstate(all="ignore"):
            count = len(call([np.full(3, value) for value in probe]))
        opaque = Expr("call", tuple(inputs), call)
        return [Expr("item", (opaque,), k) for k in range(count)]


def read_scalar(name: str, method: Any, node: int, layouts: list[Layout], inputs: list[Term]) -> Term:
    def flatten(value: Any, entries: Any) -> list[Any]:
        if value is None:
            raise SocfwError(f"{name}() returned None. It must return a number.")
        return entries(f"The value of {name}()", value, ())

    return read(name, method, node, layouts, inputs, flatten)[0]


def _by_name(method: str, result: Any, layout: Layout) -> Mapping[str, Any]:
    if not isinstance(result, Mapping):
        raise SocfwError(f"{method}() must return a dict by {layout.kind} name, not {type(result).__name__}.")
    for name in result:
        if name not in layout.shapes:
            raise SocfwError(f"{method}() returns {name!r}, which is no {layout.kind}. {suggest(name, layout.shapes)}")
    return result


class Stage:
    """One node as terms in the variables [states, noises, controls], with the objective as a cost.

    `cost` is the stage's own; `total` adds the discounted terminal cost times the chance of ending.
    `rows` are (term, is an equality): the term is at most zero, or zero.
    """

    def __init__(self, problem: Problem, node: int, layouts: list[Layout], sign: float, exit_weight: float) -> None:
        self.node = node
        self.states, self.noises, self.controls = layouts
        self.first_control = self.states.size + self.noises.size
        symbols = [Expr("variable", value=i) for i in range(self.first_control + self.controls.size)]
        self.symbols: list[Term] = list(symbols)
        self.control_mask = ((1 << self.controls.size) - 1) << self.first_control
        self.noise_mask = ((1 << self.noises.size) - 1) << self.states.size

        self.next = read("transition", problem.transition, node, layouts, symbols, self._next)
        self.cost = sign * read_scalar("objective", problem.objective, node, layouts, symbols)
        self.terminal: Term = 0.0
        if exit_weight:
            self.terminal = sign * read_scalar("terminal", problem.terminal, node, layouts[:1], self.next)
        self.total = self.cost + exit_weight * self.terminal
        limits = read("bounds", problem.bounds, node, layouts[:2], symbols[: self.first_control], self._limits)
        self.lower = [make("maximum", a, b) for a, b in zip(limits, self.controls.lower)]
        self.upper = [make("minimum", a, b) for a, b in zip(limits[self.controls.size :], self.controls.upper)]
        relations = read("constraints", problem.constraints, node, layouts, symbols, self._relations)
        self.rows = [_row(relation) for relation in relations]

    def _next(self, result: Any, entries: Any) -> list[Any]:
        result = _by_name("transition", result, self.states)
        for name in self.states.shapes.keys() - result.keys():
            raise SocfwError(f"transition() gives no next value for the state {name!r}.")
        shapes = self.states.shapes
        return [e for name in shapes for e in entries(f"The next {name!r}", result[name], shapes[name])]

    def _limits(self, result: Any, entries: Any) -> list[Any]:
        result = _by_name("bounds", {} if result is None else result, self.controls)
        flat = []
        for side, default in enumerate((-np.inf, np.inf)):
            for name, shape in self.controls.shapes.items():
                pair = result.get(name, (None, None))
                if not isinstance(pair, tuple | list) or len(pair) != 2:
                    raise SocfwError(f"bounds() must give a (lower, upper) pair for {name!r}.")
                flat += entries(f"A bound of {name!r}", default if pair[side] is None else pair[side], shape)
        return flat

    def _relations(self, result: Any, entries: Any) -> list[Any]:
        if isinstance(result, Expr | np.ndarray | Mapping) or not np.iterable(result):
            raise SocfwError("constraints() must return a list of <=, >= and == relations.")
        return [e for k, item in enumerate(result) for e in entries(f"Constraint {k}", item, None)]

    def by_method(self) -> dict[str, list[Term]]:
        return {
            "transition": self.next,
            "objective": [self.cost],
            "terminal": [self.terminal],
            "bounds": self.lower + self.upper,
            "constraints": [term for term, _ in self.rows],
        }

    @cached_property
    def terms(self) -> list[Term]:
        return [term for terms in self.by_method().values() for term in terms]

    @cached_property
    def opaque_method(self) -> str | None:
        """The first method that could not be read on symbols."""
        return next((node.value.name for node in walk(self.terms) if node.op == "call"), None)

    def require_symbols(self) -> None:
        if self.opaque_method:
            raise UnsupportedError(
                f"{self.opaque_method}() could not be read as an expression, because it calls code that needs "
                "numbers. Write it with arithmetic and socfw.math, or use socfw.Grid."
            )

    @cached_property
    def ranges(self) -> Ranges:
        layouts = (self.states, self.noises, self.controls)
        return Ranges([a for lay in layouts for a in lay.lower], [a for lay in layouts for a in lay.upper])

    @cached_property
    def limits(self) -> Function:
        """(states, noises) to the controls' lower bounds, then their upper bounds."""
        return Function(self.lower + self.upper)

    @cached_property
    def outcome(self) -> Function:
        """(states, noises, controls) to the cost, the terminal cost, the next states, then the rows."""
        return Function([self.cost, self.terminal, *self.next, *(term for term, _ in self.rows)])

    def where(self, state: Array, noise: Array) -> str:
        """Names a point, for messages."""
        seen = f", noise {self.noises.describe(noise)}" if self.noises.size else ""
        return f"node {self.node}, state {self.states.describe(state)}{seen}"


def _row(relation: Term) -> tuple[Term, bool]:
    op = relation.op if isinstance(relation, Expr) else "constant"
    if op in ("less_equal", "equal"):
        return relation.args[0] - relation.args[1], op == "equal"
    if op in ("item", "logical_and", "logical_or") or (op == "constant" and relation in (0, 1)):
        return 1.0 - relation, False
    raise SocfwError("constraints() must return <=, >= and == relations; strict <, > and != are not allowed.")
