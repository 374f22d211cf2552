"""The operations that an expression may hold. Truth values are 1.0 and 0.0."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


# Each operation as a NumPy function and as scalar source for Numba.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "add": (np.add, "{} + {}"),
    "subtract": (np.subtract, "{} - {}"),
    "multiply": (np.multiply, "{} * {}"),
    "divide": (np.divide, "{} / {}"),
    "negative": (np.negative, "-{}"),
    "square": (np.square, "{0} * {0}"),
    "power": (np.power, "{} ** {}"),
    "where": (lambda c, a, b: np.where(c != 0, a, b), "{1} if {0} != 0 else {2}"),
    "less_equal": (_truth(np.less_equal), "1.0 if {} <= {} else 0.0"),
    "less": (_truth(np.less), "1.0 if {} < {} else 0.0"),
    "equal": (_truth(np.equal), "1.0 if {} == {} else 0.0"),
    "logical_and": (_truth(np.logical_and), "1.0 if {} != 0 and {} != 0 else 0.0"),
    "logical_or": (_truth(np.logical_or), "1.0 if {} != 0 or {} != 0 else 0.0"),
    "logical_not": (_truth(np.logical_not), "1.0 if {} == 0 else 0.0"),
}
for _name in "absolute sqrt log exp sin cos tanh floor ceil rint sign minimum maximum remainder".split():
    _function = getattr(np, _name)
    OPERATIONS[_name] = (_function, f"np.{_name}({', '.join(['{}'] * _function.nin)})")
