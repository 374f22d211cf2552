"""Symbols, single and in arrays, that follow NumPy's rules: running code on them records what it computes.

A term is an `Expr` or a plain float. The two classes share this file because each makes the other:
a symbol times an array is an array of symbols, whose sum is a symbol.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .operations import OPERATIONS

Term: TypeAlias = Any  # an Expr or a float

TURNED = "turned"  # the `value` of a <= that was written as >=, so that its right-hand side is known

# Operations that are written with others, so that nothing else need know of them.
_REWRITES: dict[str, Callable[..., Any]] = {
    "greater_equal": lambda a, b: _turned(make("less_equal", b, a)),
    "greater": lambda a, b: make("less", b, a),
    "not_equal": lambda a, b: make("logical_not", make("equal", a, b)),
    "floor_divide": lambda a, b: make("floor", make("divide", a, b)),
    "positive": lambda a: a,
    "fabs": lambda a: make("absolute", a),
    "log1p": lambda a: make("log", make("add", a, 1.0)),
    "bitwise_and": lambda a, b: make("logical_and", a, b),
    "bitwise_or": lambda a, b: make("logical_or", a, b),
    "invert": lambda a: make("logical_not", a),
    "clip": lambda a, low, high: make("minimum", make("maximum", a, low), high),
}
# The argument that leaves the other unchanged.
_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "minimum": np.inf, "maximum": -np.inf}
# Functions that only move entries about or combine them arithmetically.
_STRUCTURAL = set(
    """sum prod mean dot vdot inner outer cumsum diff trace diag diagonal concatenate stack hstack vstack
    column_stack append roll flip reshape ravel transpose squeeze atleast_1d atleast_2d broadcast_to
    broadcast_arrays take tile repeat shape ndim size max min amax amin copy""".split()
)


class Untraceable(TypeError):
    """The code asked a symbol for something that only a number has."""


class NeedsWhole(Untraceable):
    """It asked for an integer, as a table lookup does."""


def _operator(op: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """An arithmetic operator that goes through NumPy's dispatch, which is slow, only for arrays."""
    ufunc = OPERATIONS[op]

    def apply(self: Any, other: Any) -> Any:
        args = (other, self) if reflected else (self, other)
        return make(op, *args) if isinstance(other, (Expr, float, int)) else ufunc(*args)

    return apply


class Expr(np.lib.mixins.NDArrayOperatorsMixin):
    """One node. Bit i of `uses` is set when it depends on variable i.

    Besides `OPERATIONS` there are "variable" (`value` is its index), "call" (`value` is a NumPy
    function standing for a method that could not be traced) and "item" (one output of a call).
    """

    __slots__ = ("args", "op", "uses", "value")
    shape: tuple[int, ...] = ()
    ndim = 0

    def __init__(self, op: str, args: tuple[Any, ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self.uses: int = 1 << value if op == "variable" else 0
        for arg in args:
            if isinstance(arg, Expr):
                self.uses |= arg.uses

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __pow__ = _operator("divide"), _operator("power")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `a += b` arrives with out=(a,): a scalar is a value, as a float is, so return a new one instead.
        if isinstance(options.get("out", [None])[0], Expr):
            del options["out"]
        if method == "__call__" and not options and all(isinstance(a, Expr | float | int) for a in inputs):
            return make(ufunc.__name__, *inputs)
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __bool__(self) -> bool:
        raise Untraceable("a symbol is neither true nor false")

    def __int__(self) -> int:
        raise NeedsWhole("a symbol is no integer")

    def __round__(self, digits: int | None = None) -> int:
        raise NeedsWhole("a symbol is no integer")

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def astype(self, kind: Any) -> "Expr":
        if kind is not float:
            raise NeedsWhole("a symbol cannot change its type")
        return self


def _turned(relation: Term) -> Term:
    if isinstance(relation, Expr):
        relation.value = TURNED
    return relation


def is_number(term: Term, value: float) -> bool:
    return not isinstance(term, Expr) and term == value


def make(op: str, *raw: Any) -> Term:
    """Build a node, folding constants and identities."""
    if op in _REWRITES:
        return _REWRITES[op](*raw)
    if op not in OPERATIONS:
        raise Untraceable(f"numpy.{op} has no symbolic form")
    args = tuple([a if isinstance(a, Expr) else float(a) for a in raw])
    if Expr not in map(type, args):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*args))
    a, b = args[0], args[-1]
    if op == "where" and not isinstance(a, Expr):
        return args[1] if a else b
    if op == "multiply":
        if is_number(a, 0) or is_number(b, 0):
            return 0.0
        if a is b:
            return Expr("square", (a,))
    if op == "power" and not isinstance(b, Expr) and b in (0, 0.5, 1, 2):
        if b == 0:
            return 1.0
        if b == 1:
            return a
        return Expr("square" if b == 2 else "sqrt", (a,))
    if op in _NEUTRAL:
        if is_number(b, _NEUTRAL[op]):
            return a
        if is_number(a, _NEUTRAL[op]) and op not in ("subtract", "divide"):
            return b
    return Expr(op, args)


class Symbols(np.ndarray):
    """An object array of terms."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __bool__(self) -> bool:
        raise Untraceable("a symbol is neither true nor false")


def plain(value: Any) -> np.ndarray:
    """`value` as an ordinary object array."""
    if isinstance(value, Expr):
        boxed = np.empty((), dtype=object)
        boxed[()] = value
        return boxed
    return np.asarray(value, dtype=object).view(np.ndarray)


def wrap(value: Any) -> Any:
    """The reverse of `plain`, also inside lists and tuples."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value[()]
    return type(value)(map(wrap, value)) if isinstance(value, list | tuple) else value


def apply_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    if options.get("where", True) is not True:
        raise Untraceable("a masked operation has no symbolic form")
    if method == "at":
        raise Untraceable("an unbuffered update has no symbolic form")
    target = options.get("out", [None])[0]
    if isinstance(target, np.ndarray) and target.dtype == object:
        # An array of numbers cannot hold symbols. There `a += b` gives a new array, and probing finds any harm.
        target[...] = plain(apply_ufunc(ufunc, method, inputs, {k: v for k, v in options.items() if k != "out"}))
        return wrap(target)
    options = {k: v for k, v in options.items() if k in ("axis", "keepdims", "initial")}
    arrays = [plain(a) for a in inputs]
    if ufunc is np.matmul:
        return wrap(np.matmul(*arrays))
    elementwise = np.frompyfunc(partial(make, ufunc.__name__), ufunc.nin, 1)
    if method == "reduce" and options.get("axis", 0) is None:
        arrays, options["axis"] = [arrays[0].ravel()], 0
    return wrap(getattr(elementwise, method)(*arrays, **options))


def apply_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    name = function.__name__
    if name == "where" and len(args) == 3:
        return wrap(np.frompyfunc(partial(make, "where"), 3, 1)(*map(plain, args)))
    if name == "clip" and len(args) == 3:
        low, high = (limit if b is None else b for b, limit in zip(args[1:], (-np.inf, np.inf)))
        return np.minimum(np.maximum(args[0], low), high, **options)
    if name in ("zeros_like", "ones_like"):
        return wrap(np.full(args[0].shape, float(name == "ones_like"), dtype=object))
    if name in ("max", "min", "amax", "amin"):
        extreme = np.maximum if name.endswith("max") else np.minimum
        axis = args[1] if len(args) > 1 else None
        return apply_ufunc(extreme, "reduce", args[:1], {"axis": axis, **options, "out": [options.get("out")]})
    if name not in _STRUCTURAL:
        raise Untraceable(f"numpy.{name} has no symbolic form")

    def unwrap(arg: Any) -> Any:
        if isinstance(arg, list | tuple):
            return type(arg)(map(unwrap, arg))
        return plain(arg) if isinstance(arg, Expr | Symbols) else arg

    return wrap(function(*unwrap(args), **options))


def sum_in_pairs(terms: list[Any]) -> Any:
    """It keeps a long sum's expression shallow."""
    while len(terms) > 1:
        terms = [sum(terms[k + 1 : k + 2], terms[k]) for k in range(0, len(terms), 2)]
    return terms[0] if terms else 0.0
