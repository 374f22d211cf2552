"""The examples in docstrings run as tests: each in a temporary folder, and with no window."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin, and take the other worker's core
collect_ignore = ["tests/lowest_pins.py"]  # a script, which runs when imported
collect_ignore_glob = ["*conftest.py"]  # they share one module name, and hold no examples


@pytest.fixture(autouse=True)
def _example_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        yield
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    else:
        yield
