"""Functions that mean the same for every solver, for scalars and vectors alike.

They take numbers, NumPy arrays, the symbols in a problem's `s`, and cvxpy or Pyomo expressions.

Example:
    >>> import socfw
    >>> float(socfw.math.maximum(2 - 5, 0))
    0.0
"""

import builtins
from functools import reduce
from typing import Any

import numpy as np

from .errors import SocfwError

__all__ = ["abs", "dot", "exp", "log", "maximum", "minimum", "norm", "quad_form", "sqrt", "square", "sum", "where"]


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
            sign = 1 if name == "maximum" else -1
            return (a + b + sign * builtins.abs(a - b)) / 2
        if name == "abs":
            return builtins.abs(values[0])
        if name == "square":
            return values[0] ** 2
        return getattr(pyo, name)(*values)
    return getattr(np, name)(*values)


def minimum(a: Any, b: Any, *more: Any) -> Any:
    """The elementwise minimum. Use it in place of Python's `min`, which cannot compare symbols.

    Args:
        a: A number, an array or an expression.
        b: Another, which broadcasts with it.
        *more: Any others.

    Returns:
        A value of their common shape.

    Example:
        >>> import socfw
        >>> socfw.math.minimum([1, 5], 3).tolist()
        [1, 3]
    """
    return reduce(lambda x, y: _apply("minimum", x, y), (b, *more), a)


def maximum(a: Any, b: Any, *more: Any) -> Any:
    """The elementwise maximum. Use it in place of Python's `max`, which cannot compare symbols.

    Args:
        a: A number, an array or an expression.
        b: Another, which broadcasts with it.
        *more: Any others.

    Returns:
        A value of their common shape.

    Example:
        >>> import socfw
        >>> socfw.math.maximum([1, 5], 3).tolist()
        [3, 5]
    """
    return reduce(lambda x, y: _apply("maximum", x, y), (b, *more), a)


def abs(a: Any) -> Any:
    """The elementwise absolute value, which is convex.

    Args:
        a: A number, an array or an expression.

    Returns:
        A value of the same kind and shape.

    Example:
        >>> import socfw
        >>> socfw.math.abs([-2, 3]).tolist()
        [2, 3]
    """
    return _apply("abs", a)


def square(a: Any) -> Any:
    """The elementwise square, which is convex.

    Args:
        a: A number, an array or an expression.

    Returns:
        A value of the same kind and shape.

    Example:
        >>> import socfw
        >>> socfw.math.square([-2, 3]).tolist()
        [4, 9]
    """
    return _apply("square", a)


def sqrt(a: Any) -> Any:
    """The elementwise square root, which is concave.

    Args:
        a: A number, an array or an expression.

    Returns:
        A value of the same kind and shape.

    Example:
        >>> import socfw
        >>> socfw.math.sqrt([4, 9]).tolist()
        [2.0, 3.0]
    """
    return _apply("sqrt", a)


def log(a: Any) -> Any:
    """The elementwise natural logarithm, which is concave.

    Args:
        a: A number, an array or an expression.

    Returns:
        A value of the same kind and shape.

    Example:
        >>> import socfw
        >>> float(socfw.math.log(1))
        0.0
    """
    return _apply("log", a)


def exp(a: Any) -> Any:
    """The elementwise exponential, which is convex.

    Args:
        a: A number, an array or an expression.

    Returns:
        A value of the same kind and shape.

    Example:
        >>> import socfw
        >>> float(socfw.math.exp(0))
        1.0
    """
    return _apply("exp", a)


def sum(a: Any, axis: int | None = None) -> Any:
    """The sum of the entries.

    Args:
        a: A list, a vector or a matrix.
        axis: The one axis to sum along. By default, all.

    Returns:
        One value, or with `axis` one for each row or column.

    Example:
        >>> import socfw
        >>> socfw.math.sum([1, 2, 3])
        6
    """
    if _from("cvxpy", a):
        import cvxpy

        return cvxpy.sum(a, axis=axis)
    if axis is None and not isinstance(a, np.ndarray) and np.iterable(a):
        return builtins.sum(a)
    return np.sum(a, axis=axis)


def dot(a: Any, b: Any) -> Any:
    """The inner product of two vectors, or a matrix times a vector.

    Args:
        a: A vector or a matrix.
        b: A vector.

    Returns:
        One value, or one for each row of the matrix.

    Example:
        >>> import socfw
        >>> socfw.math.dot([1, 2], [3, 4])
        11
    """
    if _from("cvxpy", a, b):
        return a @ b
    if isinstance(b, list | tuple) and np.ndim(a[0]) == 0 and len(a) == len(b):
        return builtins.sum(x * y for x, y in zip(a, b))
    return np.dot(a, b)


def norm(a: Any, p: float = 2) -> Any:
    """The length of a vector, which is convex.

    Args:
        a: A vector.
        p: 1 for the sum of the absolute values, 2 for the root of the sum of squares, or `numpy.inf` for the largest.

    Returns:
        One value.

    Example:
        >>> import socfw
        >>> [float(socfw.math.norm([3, -4], p)) for p in (1, 2, float("inf"))]
        [7.0, 5.0, 4.0]
    """
    if p not in (1, 2, np.inf):
        raise SocfwError(f"norm takes p = 1, 2 or numpy.inf, not {p!r}.")
    if _from("cvxpy", a):
        import cvxpy

        return cvxpy.norm(a, "inf" if p == np.inf else int(p))
    entries = list(a) if isinstance(a, list | tuple) else list(np.ravel(a))
    if p == 2:
        return sqrt(builtins.sum(square(entry) for entry in entries))
    return builtins.sum(map(abs, entries)) if p == 1 else reduce(maximum, map(abs, entries))


def quad_form(a: Any, matrix: Any) -> Any:
    """a' matrix a, which is convex if the matrix is positive semidefinite.

    Args:
        a: A vector.
        matrix: A square table of numbers.

    Returns:
        One value.

    Example:
        >>> import socfw
        >>> float(socfw.math.quad_form([1, 2], [[2, 1], [1, 3]]))
        18.0
    """
    if _from("cvxpy", a):
        import cvxpy

        return cvxpy.quad_form(a, np.asarray(matrix))
    if np.shape(matrix) != (len(a), len(a)):
        raise SocfwError(f"quad_form needs a {len(a)} x {len(a)} matrix for this vector; got shape {np.shape(matrix)}.")
    return builtins.sum(matrix[i][j] * (a[i] * a[j]) for i in range(len(a)) for j in range(len(a)))


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a` where the condition holds, and `b` elsewhere. Use it in place of `if`.

    Every solver takes a condition on the noise. One on a state or a control makes a jump, which only the grid takes.

    Args:
        condition: A comparison, or an array of them.
        a: A number, an array or an expression.
        b: Another, which broadcasts with it.

    Returns:
        A value of their common shape.

    Example:
        >>> import numpy as np, socfw
        >>> socfw.math.where(np.array([1, 5]) > 3, 10, 0).tolist()
        [0, 10]
    """
    if isinstance(condition, bool | np.bool_):
        return a if condition else b
    return np.where(condition, a, b)
