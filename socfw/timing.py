"""The time limit of a solve, which any loop below it can read. Its clock stands still while kernels compile."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from .errors import SocfwError
from .jit import compiling_time

#: Seconds that a first answer may take when the limit has already passed.
GRACE = 2.0
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(SocfwError):
    """Whoever has an answer so far catches this, and returns that."""

    def __init__(self, message: str = "There was no answer within the time limit. Raise time_limit.") -> None:
        super().__init__(message)


def now() -> float:
    return time.monotonic() - compiling_time()


def deadline() -> float:
    """As a reading of `now`, for threads, which do not share the limit."""
    return _deadline.get()


def left() -> float:
    return _deadline.get() - now()


def check() -> None:
    if (end := _deadline.get()) < math.inf and now() > end:
        raise OutOfTime


@contextmanager
def _until(end: float) -> Iterator[None]:
    token = _deadline.set(end)
    try:
        yield
    finally:
        _deadline.reset(token)


def within(seconds: float) -> AbstractContextManager[None]:
    """The block has these seconds, or what is left if that is less."""
    return _until(min(_deadline.get(), now() + seconds))


def at_least(seconds: float = GRACE) -> AbstractContextManager[None]:
    """The block has what is left, or these seconds if that is more."""
    return _until(max(_deadline.get(), now() + seconds))
