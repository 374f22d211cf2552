"""Threads for Numba kernels that release the GIL.

Numba's own `prange` pools can abort when entered from several threads or after a fork, which
joblib and Dask both do; plain threads over `nogil` kernels do not.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
_alone: ContextVar[bool] = ContextVar("alone", default=False)


@cache
def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(available, int(asked))) if asked.isdigit() else available


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(_cores(), thread_name_prefix="socfw")


def count() -> int:
    return 1 if _alone.get() else _cores()


@contextmanager
def single_threaded() -> Iterator[None]:
    """For work that is already one of several parallel jobs."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """For many short products. BLAS would wake its threads for each, which on a busy machine takes far longer."""
    return _libraries().limit(limits=1)


def split(work: Callable[[int, int], T], total: int, block: int) -> list[T]:
    """Run `work(start, stop)` over range(total), cut only at multiples of `block`."""
    blocks = (total + block - 1) // block
    parts = min(count(), blocks)
    if parts <= 1:
        return [work(0, total)]
    edges = [min(total, block * (blocks * i // parts)) for i in range(parts + 1)]
    others = [_pool(os.getpid()).submit(work, a, b) for a, b in zip(edges[1:-1], edges[2:])]
    try:
        return [work(0, edges[1]), *(job.result() for job in others)]
    except Exception:
        wait(others)  # or they would go on writing, and hold the pool
        raise


def each(work: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """As `map`, with the calls on threads, each of which sees the caller's time limit."""
    first, *calls = zip(*arguments)
    others = [_pool(os.getpid()).submit(copy_context().run, work, *call) for call in calls]
    try:
        return [work(*first), *(job.result() for job in others)]
    finally:
        wait(others)
