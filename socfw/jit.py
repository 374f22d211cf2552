"""How kernels are compiled: without the GIL, and cached on disk wherever a folder can be written."""

import copy
import gc
import hashlib
import sys
import threading
import time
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
from numba.core.compiler import Compiler
from numba.core.errors import NumbaError

_LAST_TESTED = (0, 68)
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


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of small objects, which the garbage collector would go through again and again."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PartCompiler(Compiler):
    """Stops at LLVM's intermediate code, which the calling kernel links in and optimises.

    Numba would optimise each part, with all that it calls, and make machine code of it that nothing ever runs.
    That is half of the time to compile. Skipping it needs private names, so only tested versions of Numba do.
    """

    def define_pipelines(self) -> Any:
        if numba.version_info.short <= _LAST_TESTED:
            context = self.state.targetctx = copy.copy(self.state.targetctx)
            library = self.state.library = context.codegen().create_library(self.state.func_id.func_qualname)
            library._optimize_functions, library._optimize_final_module = lambda _: None, lambda: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            context.get_executable = lambda *_: object().__sizeof__  # only a key, but it must be a built-in function
        return super().define_pipelines()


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


class _Compiling(event.Listener):
    """Adds up the processor's time that compiling takes. Numba's lock is taken again within itself."""

    def __init__(self) -> None:
        self.seconds, self.elapsed, self.own = 0.0, 0.0, threading.local()

    def on_start(self, _: Any) -> None:
        vars(self.own).setdefault("began", []).append((time.thread_time(), time.monotonic()))

    def on_end(self, _: Any) -> None:
        if began := vars(self.own).get("began"):
            own, start = began.pop()
            if not began:
                self.seconds += time.thread_time() - own
                self.elapsed += time.monotonic() - start


event.register("numba:compiler_lock", _compiling := _Compiling())


def compiling_time() -> float:
    """The time on the wall clock that compiling has taken so far."""
    return _compiling.elapsed


def working_time() -> float:
    """The processor's time without compiling, so that a first run is not taken for a slow one."""
    return time.process_time() - _compiling.seconds


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels, with these further Numba options."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        if settings.get("no_cpython_wrapper"):
            return njit(pipeline_class=_PartCompiler, **settings)(
                function
            )  # it is cached as a part of each kernel that calls it
        # Numba notices a change only in a kernel's own file, and fails on a cache that names a class since moved.
        function.__qualname__ += f"_{_version(function.__module__)}"
        try:
            return _despite_its_cache(njit(cache=True, pipeline_class=_KernelCompiler, **settings)(function))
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
