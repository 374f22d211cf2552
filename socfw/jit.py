"""How kernels are compiled: without the GIL, and cached on disk wherever a folder can be written."""

import gc
import hashlib
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import njit
from numba.core import event
from numba.core.errors import NumbaError

from . import progress

_PLAIN = int | float | np.dtype | np.ndarray


@cache
def _version(module: str) -> str:
    """A digest of a module's source, of the constants that it has imported, and of the modules whose kernels and
    records it has imported. A kernel has all of them compiled in.
    """
    scope, used = vars(sys.modules[module]), set()
    plain = {name: value for name, value in scope.items() if name.isupper() and isinstance(value, _PLAIN)}
    constants = repr(
        {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in plain.items()}
    )
    for value in list(scope.values()):
        if isinstance(value, ModuleType):
            used.add(value.__name__)
        elif hasattr(value, "py_func") or hasattr(value, "_fields"):
            used.add(value.__module__)
    others = [_version(name) for name in sorted(used - {module}) if name.startswith("socfw.")]
    source = scope["__loader__"].get_data(scope["__file__"])
    return hashlib.sha256(source + "".join([constants, *others]).encode()).hexdigest()[:8]


def _despite_its_cache(kernel: Any) -> Any:
    """The cache only saves time: a file that cannot be read is compiled again, and one that has no room is not kept."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return kernel
    usual = kernel.compile

    def compile_anyway(signature: Any) -> Any:
        # Reading can fail once, and then writing. Numba holds the compiled kernel before it writes.
        for _ in range(2):
            try:
                return usual(signature)
            except NumbaError:
                raise
            except Exception:
                # All of them go, since an index must not name a file that holds another signature.
                for path in Path(kernel.stats.cache_path).glob(f"*.{kernel.py_func.__qualname__}-*.nb[ic]"):
                    with suppress(OSError):
                        path.unlink()
        return usual(signature)

    kernel.compile = compile_anyway
    return kernel


class _Clock(event.Listener):
    """Adds up the time for which Numba's lock is held, to compile or to read the cache. It is taken within itself."""

    def __init__(self) -> None:
        self.seconds, self.elapsed = 0.0, 0.0
        self._began: defaultdict[int, list[tuple[float, float]]] = defaultdict(list)

    def on_start(self, _: Any) -> None:
        self._began[threading.get_ident()].append((time.thread_time(), time.monotonic()))

    def on_end(self, _: Any) -> None:
        if began := self._began[threading.get_ident()]:
            own, start = began.pop()
            if not began:
                self.seconds += time.thread_time() - own
                self.elapsed += time.monotonic() - start


class _Compiling(event.Listener):
    """Shows that a kernel is being compiled. Meanwhile the garbage collector rests, since it would go through the
    compiler's millions of small objects again and again.
    """

    def __init__(self) -> None:
        self._depth, self._collecting = 0, True

    def on_start(self, started: Any) -> None:
        if self._depth or str(started.data["dispatcher"].py_func.__module__).startswith("socfw."):
            self._depth += 1
            if self._depth == 1:
                self._collecting = gc.isenabled()
                gc.disable()
                progress.compiling.set()

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            progress.compiling.clear()
            if self._collecting:
                gc.enable()
        self._depth = max(self._depth - 1, 0)


event.register("numba:compiler_lock", _clock := _Clock())
event.register("numba:compile", _Compiling())


def compiling_time() -> float:
    """The time on the wall clock that compiling has taken so far."""
    return _clock.elapsed


def working_time() -> float:
    """The processor's time without compiling, so that a first run is not taken for a slow one."""
    return time.process_time() - _clock.seconds


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels, with these further Numba options."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        if settings.get("no_cpython_wrapper"):
            return njit(**settings)(function)  # it is cached as a part of each kernel that calls it
        # Numba notices a change only in a kernel's own file, and fails on a cache that names a class since moved.
        function.__qualname__ += f"_{_version(function.__module__)}"
        try:
            return _despite_its_cache(njit(cache=True, **settings)(function))
        except RuntimeError:
            # Numba found no writable cache folder. The kernel is then compiled in each process.
            return njit(**settings)(function)

    return compile_lazily


kernel = compiler()
# Kernels that allocate nothing skip reference counting, which would dominate their cost.
no_allocation = compiler(_nrt=False)
# These can be called from kernels only. Code that unpacks Python's arguments would take most of the compiler's time.
_PART: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
part = compiler(**_PART)
inline = compiler(**_PART, forceinline=True)
# For a plain sum, whose terms may be added in any order, and so several at a time.
summing = compiler(**_PART, forceinline=True, fastmath={"reassoc", "contract"})
