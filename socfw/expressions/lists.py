"""Traces calls such as `np.min([a, b])`, in which a plain list hides the symbols from NumPy's dispatch."""

from types import FunctionType, MethodType
from typing import Any

import numpy as np

from .symbols import Expr, Symbols, plain, wrap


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
