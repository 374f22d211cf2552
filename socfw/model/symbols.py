"""Arrays of symbols that follow NumPy's rules, so vector models read as they would on numbers."""

from functools import partial
from typing import Any

import numpy as np

from .expression import Expr, Untraceable, make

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
        return np.minimum(np.maximum(args[0], low), high)
    if name in ("zeros_like", "ones_like"):
        return wrap(np.full(args[0].shape, float(name == "ones_like"), dtype=object))
    if name in ("max", "min", "amax", "amin"):
        extreme = np.maximum if name.endswith("max") else np.minimum
        return apply_ufunc(extreme, "reduce", args[:1], {"axis": args[1] if args[1:] else None, **options})
    if name not in _STRUCTURAL:
        raise Untraceable(f"numpy.{name} has no symbolic form")

    def unwrap(arg: Any) -> Any:
        if isinstance(arg, list | tuple):
            return type(arg)(map(unwrap, arg))
        return plain(arg) if isinstance(arg, Expr | Symbols) else arg

    return wrap(function(*unwrap(args), **options))
