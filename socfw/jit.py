"""How kernels are compiled: without the GIL, and cached on disk wherever a folder can be written."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba import njit


@cache
def _version(module: str) -> str:
    """A digest of a module's source, and of the modules whose kernels and records it has imported."""
    scope, used = vars(sys.modules[module]), set()
    for value in list(scope.values()):
        if isinstance(value, ModuleType):
            used.add(value.__name__)
        elif hasattr(value, "py_func") or hasattr(value, "_fields"):
            used.add(value.__module__)
    others = [_version(name) for name in sorted(used - {module}) if name.startswith("socfw.")]
    return hashlib.sha256(scope["__loader__"].get_data(scope["__file__"]) + "".join(others).encode()).hexdigest()[:8]


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels, with these further Numba options."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
        # Numba notices a change only in a kernel's own file, and fails on a cache that names a class since moved.
        function.__qualname__ += f"_{_version(function.__module__)}"
        try:
            return njit(cache=True, **settings)(function)
        except RuntimeError:
            # Numba found no writable cache folder. The kernel is then compiled in each process.
            return njit(**settings)(function)

    return compile_lazily


kernel = compiler()
# Kernels that allocate nothing skip reference counting, which would dominate their cost.
no_allocation = compiler(_nrt=False)
inline = compiler(_nrt=False, forceinline=True)
