"""How kernels are compiled: without the GIL, and cached on disk wherever a folder can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels, with these further Numba options."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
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
