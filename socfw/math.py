"""Functions that mean the same for every solver, for scalars and vectors alike.

They take numbers, NumPy arrays, the symbols in a problem's `s`, and cvxpy or Pyomo expressions.
"""

import builtins
from functools import reduce
from typing import Any

import numpy as np

__all__ = ["abs", "dot", "exp", "log", "maximum", "minimum", "sqrt", "square", "sum"]


def _from(package: str, *values: Any) -> bool:
    return any(type(value).__module__.startswith(package) for value in values)


def _apply(name: str, *values: Any) -> Any:
    if _from("cvxpy", *values):
        import cvxpy

        return getattr(cvxpy, name)(*values)
    if _from("pyomo", *values):
        import pyomo.environ as pyo

        if name in ("minimum", "maximum"):
            a, b = values
            return (a + b + (1 if name == "maximum" else -1) * builtins.abs(a - b)) / 2
        return {"abs": builtins.abs, "square": lambda a: a**2}.get(name, getattr(pyo, name, np.abs))(*values)
    return getattr(np, name)(*values)


def minimum(a: Any, b: Any, *more: Any) -> Any:
    """The elementwise minimum."""
    return reduce(lambda x, y: _apply("minimum", x, y), (b, *more), a)


def maximum(a: Any, b: Any, *more: Any) -> Any:
    """The elementwise maximum."""
    return reduce(lambda x, y: _apply("maximum", x, y), (b, *more), a)


def abs(a: Any) -> Any:
    return _apply("abs", a)


def square(a: Any) -> Any:
    return _apply("square", a)


def sqrt(a: Any) -> Any:
    return _apply("sqrt", a)


def log(a: Any) -> Any:
    return _apply("log", a)


def exp(a: Any) -> Any:
    return _apply("exp", a)


def sum(a: Any, axis: int | None = None) -> Any:
    """The sum of a vector's or a list's entries; of a matrix's, along `axis` if given."""
    if _from("cvxpy", a):
        import cvxpy

        return cvxpy.sum(a, axis=axis)
    if axis is None and not isinstance(a, np.ndarray) and np.iterable(a):
        return builtins.sum(a)
    return np.sum(a, axis=axis)


def dot(a: Any, b: Any) -> Any:
    """The inner product of two vectors, or a matrix times a vector."""
    if _from("cvxpy", a, b):
        return a @ b
    if isinstance(b, list | tuple) and np.ndim(a[0]) == 0 and len(a) == len(b):
        return builtins.sum(x * y for x, y in zip(a, b))
    return np.dot(a, b)
