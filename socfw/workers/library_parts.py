"""What decides the behaviour of a library's object, for a digest."""

import copyreg
import io
import pickle
import sys
import threading
import weakref
from collections.abc import Iterator, KeysView, ValuesView
from functools import cached_property
from hashlib import sha256
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from .own_parts import without_caches

_LOCKS = type(threading.Lock()), type(threading.RLock())
_PROTOCOL = 4  # the next one may hand over buffers in place of bytes


def array_parts(array: Array) -> list[Any]:
    content: Any
    if array.dtype.names:  # the bytes between fields are arbitrary
        return [array.shape, {name: array[name] for name in array.dtype.names}]
    if array.dtype.kind in "OT":
        content = array.tolist()
    elif array.dtype.char in "gG":  # and so are those that pad a long double
        content = array.astype(str)
    else:
        content = sha256(array.tobytes()).hexdigest()
    return [str(array.dtype), array.shape, content]


def table_parts(table: Any) -> list[Any] | None:
    """By content, since pandas lays out equal tables in many ways. None if it is no table or column."""
    if isinstance(table, pd.DataFrame):
        return [table.index, table.columns, [column.array for _, column in table.items()], table.attrs]
    if isinstance(table, pd.Series):
        return [table.index, table.name, table.array, table.attrs]
    if isinstance(table, pd.Index):
        return [list(table.names), [table.get_level_values(level).array for level in range(table.nlevels)]]
    if isinstance(table, pd.Categorical):
        return [table.categories, table.codes, table.ordered]
    if isinstance(table, pd.arrays.NumpyExtensionArray):
        return [np.asarray(table)]
    if isinstance(table, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray | pd.arrays.PeriodArray):
        return [str(table.dtype), table.asi8]
    if isinstance(table, pd.api.extensions.ExtensionArray):
        return [str(table.dtype), table.astype(object)]
    return None


def is_scipy_distribution(value: Any) -> bool:
    drawn = hasattr(type(value), "rvs") or hasattr(type(value), "icdf")
    return drawn and any(kind.__module__.startswith("scipy.") for kind in type(value).__mro__)


def distribution_parts(given: Any, users: bool) -> list[Any]:
    """Its parameters and its draws, for its state includes the global generator's. `users` if the family is theirs."""
    family, rng = getattr(given, "dist", given), np.random.default_rng(0)
    shown = [getattr(given, name, None) for name in ("args", "kwds", "components", "weights")]
    shown += [getattr(family, name, None) for name in ("a", "b", "xk", "pk", "_histogram")]
    if hasattr(given, "rvs"):
        state = without_caches(type(family), vars(family))
        plain = {name: item for name, item in state.items() if not name.startswith("_") and not callable(item)}
        shown.append(plain if users else None)
        shown.append({name: item for name, item in state.items() if isinstance(item, int | float | np.ndarray)})
    try:
        draws = given.rvs(size=16, random_state=rng) if hasattr(given, "rvs") else given.sample(16, rng=rng)
    except (TypeError, ValueError):
        draws = None  # a family without its parameters, such as scipy.stats.norm in a user's function
    return [type(family), shown, np.asarray(draws, dtype=np.float32), None if hasattr(given, "rvs") else str(given)]


def object_parts(value: Any) -> list[Any]:
    """As it would be pickled, unless it is known to be simpler. It raises if any of the state is hidden."""
    kind = type(value)
    if isinstance(value, _LOCKS) or _is_output(value):
        return []  # nothing can be learnt from these
    if isinstance(value, staticmethod | classmethod | property | cached_property):
        return [kind, *(getattr(value, name, None) for name in ("__func__", "fget", "fset", "func"))]
    if isinstance(value, weakref.ref):
        return [kind, value()]
    if isinstance(value, MappingProxyType):
        return [dict(value)]
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    if isinstance(value, np.vectorize):
        return [kind, value.pyfunc, value.otypes, value.excluded, value.signature]
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        return [value.py_func]
    reducer = copyreg.dispatch_table.get(kind)  # type: ignore[attr-defined]
    recipe = reducer(value) if reducer else value.__reduce_ex__(_PROTOCOL)
    if isinstance(recipe, str):
        if hasattr(value, "__wrapped__"):
            return [kind, value.__wrapped__]
        pickle.dumps(value)  # a name says what it is only if it can be found by that name
        return [kind, recipe, str(getattr(value, "__module__", "")).split(".")[0]]
    maker, arguments, *rest = (list(part) if isinstance(part, Iterator) else part for part in recipe)
    return [kind, maker, arguments, *(without_caches(kind, part) for part in rest)]


def _is_output(value: Any) -> bool:
    if value is sys.stdout or value is sys.stderr:
        return True
    return isinstance(value, io.IOBase) and getattr(value, "mode", None) in ("w", "a", "x", "wb", "ab", "xb")
