"""Ctrl-C: noted so that no library can swallow it, and held back where it would leave work half done."""

import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_pressed: ContextVar[threading.Event | None] = ContextVar("pressed", default=None)


class Interrupted(KeyboardInterrupt):
    """A solver was stopped by Ctrl-C, and has a `solution` so far. Only the user's own `solve` returns that."""

    def __init__(self, solution: Any) -> None:
        super().__init__()
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyboardInterrupt, ()


@dataclass
class _Handler:
    """`usual` is Python's handler or the program's own. A press counts only if that raises."""

    usual: Callable[..., Any]
    pressed: threading.Event
    defers: bool

    def __call__(self, *arguments: object) -> None:
        try:
            self.usual(*arguments)
        except BaseException as error:
            waits = self.defers and not self.pressed.is_set() and isinstance(error, KeyboardInterrupt)
            self.pressed.set()
            if not waits:
                raise


def check() -> None:
    """Raise if Ctrl-C has been pressed in an enclosing `watching`."""
    if (pressed := _pressed.get()) is not None and pressed.is_set():
        raise KeyboardInterrupt


def called_by_socfw() -> bool:
    """Whether the caller is itself part of other work, as when a user's rule calls `solve` during a backtest."""
    frame, callers = inspect.currentframe(), []
    while frame:
        callers.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    return any(name.startswith("socfw.") and not name.startswith("socfw.cli") for name in callers[2:])


def follows_interruption(error: BaseException | None) -> bool:
    """Compiled code that Ctrl-C meets on its way out raises some other error, with that as the cause."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


@contextmanager
def following(pressed: threading.Event) -> Iterator[None]:
    """For a thread, which gets no signals: `check` raises once this is set."""
    token = _pressed.set(pressed)
    try:
        yield
    finally:
        _pressed.reset(token)


@contextmanager
def watching(*, defer: bool = False) -> Iterator[threading.Event]:
    """Yields whether Ctrl-C has been pressed. If it has, the block ends in `KeyboardInterrupt`, whatever it did.

    With `defer` the first press raises nothing at once, so the block must look.
    """
    pressed, before = _pressed.get() or threading.Event(), signal.getsignal(signal.SIGINT)
    usual = before.usual if isinstance(before, _Handler) else before
    main, handler = threading.current_thread() is threading.main_thread(), None
    try:
        if main and callable(usual):
            signal.signal(signal.SIGINT, handler := _Handler(usual, pressed, defer))
        with following(pressed):
            yield pressed
    except Exception:
        if not pressed.is_set():  # otherwise it is how some library reports the interruption
            raise
    finally:
        if handler and signal.getsignal(signal.SIGINT) is handler:  # unless the program has since set another
            signal.signal(signal.SIGINT, before)
    if pressed.is_set():
        raise KeyboardInterrupt from None
