"""Arrays of symbols that follow NumPy's rules, so vector models read as they would on numbers."""

from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from .graph import Expr, Untraceable, make

# Functions that only move entries about or combine them arithmetically.
_STRUCTURAL = set(
    """sum prod mean dot vdot inner outer cumsum diff trace diag diagonal concatenate stack hstack vstack
    column_stack append roll flip reshape ravel transpose squeeze atleast_1d atleast_2d broadcast_to
    broadcast_arrays take tile repeat shape ndim size max min amax amin copy""".split()
)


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
        return apply_ufunc(
            extreme,
            "reduce",
            args[:1],
            {"axis": args[1] if args[1:] else None, **options} | {"out": [options.get("out")]},
        )
    if name not in _STRUCTURAL:
        raise Untraceable(f"numpy.{name} has no symbolic form")

    def unwrap(arg: Any) -> Any:
        if isinstance(arg, list | tuple):
            return type(arg)(map(unwrap, arg))
        return plain(arg) if isinstance(arg, Expr | Symbols) else arg

    return wrap(function(*unwrap(args), **options))


class _ListAware:
    """NumPy, or one of its functions, taking a list of symbols for an array of them."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return _list_aware(getattr(self._original, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        def lift(arg: Any) -> Any:
            listed = isinstance(arg, list | tuple) and all(isinstance(a, Expr | np.ndarray | float | int) for a in arg)
            return wrap(plain(arg)) if listed and any(isinstance(a, Expr | Symbols) for a in arg) else arg

        return wrap(self._original(*map(lift, args), **options))


def _list_aware(value: Any) -> Any:
    named = any(value is known for known in (np, np.min, np.max, np.amin, np.amax, np.clip, np.array, np.asarray))
    ufunc = isinstance(getattr(value, "__self__", value), np.ufunc) and callable(value)
    return _ListAware(value) if named or ufunc else value


def seeing_into_lists(method: Any) -> Any:
    """A copy of `method` in which `np.min([a, b])` is traced. NumPy itself asks no entry of a list how to do it."""
    function = getattr(method, "__func__", method)
    if not isinstance(function, FunctionType):
        return method
    names = {
        name: _list_aware(value) if value is np or type(value) is type(np.min) else value
        for name, value in function.__globals__.items()
    }

    def rebuilt(original: FunctionType) -> FunctionType:
        copy = FunctionType(original.__code__, names, None, original.__defaults__, original.__closure__)
        copy.__kwdefaults__ = original.__kwdefaults__
        return copy

    for name, value in function.__globals__.items():
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            names[name] = rebuilt(value)
    return rebuilt(function) if function is method else MethodType(rebuilt(function), method.__self__)
