"""Progress on standard error: a bar or a status line on a terminal, and plain lines in a pipe or a file."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TextIO

# Work that ends sooner than this shows nothing.
QUIET_SECONDS = 3.0
_REDRAW_SECONDS, _HINT_SECONDS = 0.5, 8.0
# A log cannot be redrawn, so its lines come further apart as the work goes on, up to this many seconds.
_LONGEST_SILENCE = 60.0
_SLOWING = 1.25
_status: ContextVar[list[str] | None] = ContextVar("status", default=None)
#: Set while a kernel is being compiled.
compiling = threading.Event()
_COMPILING = "Compiling, which only the first run does"

_Painter = Callable[[TextIO, Callable[[], str], threading.Event], None]


def status(text: str) -> None:
    """Say what is being done now, for an enclosing `working` to show. It costs next to nothing."""
    if (line := _status.get()) is not None:
        line[0] = text


def hint(text: str) -> None:
    """Say what would make the work quicker. It is shown once, on a line of its own, if the work lasts."""
    if (line := _status.get()) is not None:
        line[1:] = [text]


@contextmanager
def _holding(line: list[str] | None) -> Iterator[None]:
    token = _status.set(line)
    try:
        yield
    finally:
        _status.reset(token)


def _on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _write(stream: TextIO, text: str) -> None:
    with suppress(OSError, ValueError):  # a full disk or a closed pipe must not stop the work
        stream.write(text)
        stream.flush()


def _redraw(stream: TextIO, latest: Callable[[], str], done: threading.Event) -> None:
    width = 0
    while not done.wait(_REDRAW_SECONDS if width else QUIET_SECONDS):
        if (text := latest()) or width != 1:  # once it is blank, the line may be a bar's
            _write(stream, "\r" + text.ljust(width))
        width = max(len(text), 1)
    if width:
        _write(stream, "\r" + " " * width + "\r")


def _log(stream: TextIO, latest: Callable[[], str], done: threading.Event) -> None:
    silence = QUIET_SECONDS
    while not done.wait(silence):
        if text := latest():
            _write(stream, text + "\n")
            silence = min(max(silence, _REDRAW_SECONDS) * _SLOWING, _LONGEST_SILENCE)


@contextmanager
def _painting(title: str, paint: _Painter, width: int | None = None) -> Iterator[None]:
    line, done, began, hinted = [title], threading.Event(), time.monotonic(), set[str]()

    working_since = began

    def latest() -> str:
        nonlocal working_since
        if compiling.is_set():  # no hint would make that quicker
            working_since = time.monotonic()
        if (hints := set(line[1:]) - hinted) and time.monotonic() - working_since > _HINT_SECONDS:
            hinted.update(hints)
            _write(sys.stderr, "\r" * bool(width) + hints.pop() + "\n")
        text = _COMPILING if compiling.is_set() and line[0] else line[0][:width]
        return text and f"{text} ({time.monotonic() - began:.0f} s)"

    painter = threading.Thread(target=paint, args=(sys.stderr, latest, done), daemon=True)
    painter.start()
    try:
        with _holding(line):
            yield
    finally:
        done.set()
        painter.join()


@contextmanager
def logged(wanted: bool = True, title: str = "") -> Iterator[None]:
    """If standard error is no terminal, print there now and then what is being done, until the block ends.

    That is the latest `working`, `status` or bar inside it, and otherwise `title`.
    """
    if not wanted or not sys.stderr or _on_terminal() or _status.get() is not None:
        yield
        return
    with _painting(title, _log):
        yield


@contextmanager
def working(title: str) -> Iterator[None]:
    """A phase of the work. On a terminal, its latest `status` and the time show once it has lasted a few seconds."""
    if (line := _status.get()) is not None:
        before, line[0] = line[0], title
        try:
            yield
        finally:
            line[0] = before
    elif threading.current_thread() is threading.main_thread() and _on_terminal():
        with _painting(title, _redraw, width=68):
            yield
    else:
        yield


@contextmanager
def progress_bar(title: str, total: int | None, shown: bool) -> Iterator[Callable[..., None]]:
    """Yields `advance(steps, new_title=None)`. With no terminal, or if it is not `shown`, it is a status."""
    if shown and _on_terminal():
        with _drawn_bar(title, total) as draw:
            yield draw
        return
    count, name = 0, title

    def advance(steps: int, new_title: str | None = None) -> None:
        nonlocal count, name
        count, name = count + steps, new_title or title
        if line is not None:
            line[0] = f"{name}: {count:,}" + (f" of {total:,}" if total else "")

    with logged(shown, title):
        line = _status.get()
        # The steps' own statuses are too fine to show beside the count.
        with _holding(line and [""]):
            yield advance
    if shown and sys.stderr:  # as a finished bar stays on a terminal
        _write(sys.stderr, f"{name}: {count}" + (f"/{total}\n" if total else "\n"))


@contextmanager
def _drawn_bar(title: str, total: int | None) -> Iterator[Callable[..., None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, TextColumn, TimeElapsedColumn

    status("")
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()

    class Compiling(ProgressColumn):
        def render(self, task: object) -> str:
            return _COMPILING if compiling.is_set() else ""

    with Progress(*columns, Compiling(), console=console, redirect_stdout=False) as bar, _holding([""]):
        task = bar.add_task(title, total=total)
        yield lambda steps, title=None: bar.update(task, advance=steps, description=title)
