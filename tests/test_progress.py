import io
import sys
import threading

import pytest
from models import PRICES, Storage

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
