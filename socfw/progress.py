"""Progress on standard error: a bar when asked for, and a status line for any work that takes a while."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work that ends sooner than this shows nothing.
QUIET_SECONDS = 3.0
_REDRAW_SECONDS = 0.5
_status: ContextVar[list[str] | None] = ContextVar("status", default=None)


def status(text: str) -> None:
    """Say what is being done now, for an enclosing `working` to show. It costs next to nothing."""
    if (line := _status.get()) is not None:
        line[0] = text


@contextmanager
def _holding(line: list[str]) -> Iterator[None]:
    token = _status.set(line)
    try:
        yield
    finally:
        _status.reset(token)


@contextmanager
def working(title: str) -> Iterator[None]:
    """On a terminal, show the latest `status` and the time once the work has lasted a few seconds."""
    stream, main = sys.stderr, threading.current_thread() is threading.main_thread()
    if _status.get() is not None or not main or not (stream and stream.isatty()):
        yield
        return
    line, done, began = [title], threading.Event(), time.monotonic()

    def show() -> None:
        width = 0
        while not done.wait(_REDRAW_SECONDS if width else QUIET_SECONDS):
            text = f"{line[0][:68]} ({time.monotonic() - began:.0f} s)" if line[0] else ""
            print("\r" + text.ljust(width), end="", file=stream, flush=True)
            width = max(len(text), 1)
        if width:
            print("\r" + " " * width + "\r", end="", file=stream, flush=True)

    painter = threading.Thread(target=show, daemon=True)
    painter.start()
    try:
        with _holding(line):
            yield
    finally:
        done.set()
        painter.join()


@contextmanager
def progress_bar(title: str, total: int | None, shown: bool) -> Iterator[Callable[..., None]]:
    """Yields `advance(steps, new_title=None)`. A bar that is not `shown` reports to the status line."""
    if not shown:
        line, count = _status.get(), 0

        def advance(steps: int, new_title: str | None = None) -> None:
            nonlocal count
            count += steps
            if line is not None:
                line[0] = f"{new_title or title}: {count:,}" + (f" of {total:,}" if total else "")

        # The steps' own statuses are too fine to show beside the count.
        with _holding([""]):
            yield advance
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    status("")
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, redirect_stdout=False) as bar, _holding([""]):
        task = bar.add_task(title, total=total)
        yield lambda steps, title=None: bar.update(task, advance=steps, description=title)
