"""Products of linear forms, and whether they make a convex quadratic.

A matrix is judged with its diagonal scaled to 1, so that no variable's units can hide a concave term.
"""

from typing import Any

import numpy as np

from ...arrays import Array
from ...expressions.graph import Term, is_number

# An eigenvalue of the scaled matrix below this, times the matrix's order, is rounding.
_ROUNDING = 16 * float(np.finfo(float).eps)


def product(a: dict[Any, Term], b: dict[Any, Term]) -> dict[Any, Term]:
    """Keys are columns, or -1 for the constant; the product also has pairs of columns."""
    result: dict[Any, Term] = {}
    for i, left in a.items():
        for j, right in b.items():
            key = max(i, j) if -1 in (i, j) else (min(i, j), max(i, j))
            result[key] = result.get(key, 0.0) + left * right
    return {key: c for key, c in result.items() if not is_number(c, 0)}


def _scaled(pairs: Array, coefficients: Array) -> tuple[Array, Array, Array] | None:
    """The columns, their scales d, and M with (d z)' M (d z) = the sum of coefficient * z_i * z_j.

    None if a column is in a product but has no square, which makes the matrix indefinite.
    """
    columns, index = np.unique(pairs[coefficients != 0], return_inverse=True)
    matrix = np.zeros((len(columns), len(columns)))
    np.add.at(matrix, tuple(index.reshape(-1, 2).T), coefficients[coefficients != 0] / 2)
    matrix = matrix + matrix.T
    scales = np.sqrt(np.abs(matrix.diagonal()))
    return (columns, scales, matrix / scales / scales[:, None]) if scales.all() else None


def convex(pairs: Array, coefficients: Array) -> bool:
    if (pairs[:, 0] == pairs[:, 1]).all() or not coefficients.any():
        return bool((coefficients >= 0).all())
    scaled = _scaled(pairs, coefficients)
    return scaled is not None and bool(np.linalg.eigvalsh(scaled[2])[0] >= -_ROUNDING * len(scaled[0]))


def squares(pairs: Array, coefficients: Array) -> list[tuple[float, dict[int, float]]] | None:
    """The products as a weighted sum of squares of linear forms, or None if they are plainly indefinite."""
    if (scaled := _scaled(pairs, coefficients)) is None:
        return None
    columns, scales, matrix = scaled
    weights, axes = np.linalg.eigh(matrix)
    return [
        (float(weight), {int(k): float(c * d) for k, c, d in zip(columns, axis, scales) if abs(c) > _ROUNDING})
        for weight, axis in zip(weights, axes.T)
        if abs(weight) > _ROUNDING * len(columns)
    ]
