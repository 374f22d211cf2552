import gc
import io
import sys
import threading

import pytest
from models import PRICES, Storage
from numba import njit
from numba.extending import overload

import socfw
from socfw import progress


class Terminal(io.StringIO):
    def __init__(self, tty):
        super().__init__()
        self.tty, self.drawn = tty, threading.Event()

    def isatty(self):
        return self.tty

    def flush(self):
        self.drawn.set()


@pytest.mark.parametrize("tty, quiet, shown", [(True, 0.0, True), (False, 0.0, False), (True, 600.0, False)])
def test_only_long_work_on_a_terminal_shows_progress(tty, quiet, shown, monkeypatch):
    terminal = Terminal(tty)

    class Waiting(socfw.Grid):
        def solve(self, model, beliefs):
            terminal.drawn.clear()
            terminal.drawn.wait(60 if shown else 0.01)
            return super().solve(model, beliefs)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    socfw.solve(Storage(), PRICES, solver=Waiting())
    text = terminal.getvalue()
    assert ("Waiting (" in text and text.endswith(" \r")) if shown else not text


def wait_for(pipe, text):
    while text not in pipe.getvalue():
        assert pipe.drawn.wait(60)
        pipe.drawn.clear()


def test_a_pipe_gets_plain_lines_while_the_work_goes_on(monkeypatch):
    monkeypatch.setattr(sys, "stderr", pipe := Terminal(False))
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.001)
    with progress.progress_bar("Alone", 5, True) as advance:
        advance(2)
        wait_for(pipe, "Alone: 2 of 5 (")
    with progress.logged(True, "Advising"):
        with progress.working("Reading"):
            wait_for(pipe, "Reading (")
        with progress.progress_bar("Round", 3, True) as advance:
            advance(1)
            wait_for(pipe, "Round: 1 of 3 (")
    assert "\r" not in pipe.getvalue() and "\x1b" not in pipe.getvalue()


def test_quick_work_logs_only_a_bars_last_count(monkeypatch):
    monkeypatch.setattr(sys, "stderr", pipe := Terminal(False))
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600.0)
    with progress.logged(True, "Advising"), progress.progress_bar("Round", 3, True) as advance:
        advance(3)
    assert pipe.getvalue() == "Round: 3/3\n"


def test_compiling_a_kernel_is_shown_and_leaves_the_collector_on(monkeypatch):
    terminal = Terminal(True)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.001)

    def slow_to_compile():
        pass

    @overload(slow_to_compile)
    def _():
        for _ in range(2):  # the first line may have been made before compiling began
            terminal.drawn.clear()
            terminal.drawn.wait(60)
        return lambda: None

    def kernel():
        slow_to_compile()

    kernel.__module__ = "socfw.jit"
    with progress.working("Solving"):
        njit(kernel)()
    assert "Compiling, which only the first run does (" in terminal.getvalue()
    assert gc.isenabled() and not progress.compiling.is_set()
