"""The operations that an expression may hold, as NumPy functions. Truth values are 1.0 and 0.0.

A new one needs its instructions in `search/native.py` too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_ARITHMETIC = "add subtract multiply divide negative square power remainder"
_FUNCTIONS = "absolute sqrt log exp sin cos tanh floor ceil rint sign minimum maximum"
_TESTS = "less_equal less equal logical_and logical_or logical_not"


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in f"{_ARITHMETIC} {_FUNCTIONS}".split()},
    **{name: _truth(getattr(np, name)) for name in _TESTS.split()},
    "where": lambda test, a, b: np.where(test != 0, a, b),
}
