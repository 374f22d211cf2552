"""With no room to write, work either goes on or ends in a clear error, and nothing that was kept is lost."""

import importlib
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from models import PRICES, Storage

import socfw
from socfw.cli import main

resource = pytest.importorskip("resource")


@contextmanager
def room_for(size):
    """No file may grow beyond this many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_study_goes_on_from_what_there_was_room_for(tmp_path):
    def study(log):
        methods = {"SDP": (socfw.SDP(), socfw.Grid(points=5))}
        return socfw.compare(Storage(), methods, PRICES, sample_sizes=[2, 3], replications=2, checkpoint=log).runs

    whole, log = study(tmp_path / "whole"), tmp_path / "log"
    content = (tmp_path / "whole").read_bytes()
    for room in (10, len(content) - 10):
        with pytest.raises(socfw.SocfwError, match="Cannot write.*Free some space"), room_for(room):
            study(log)
    assert log.read_bytes() == content[:-10]
    assert study(log).equals(whole) and log.read_bytes() == content


def test_a_failed_save_leaves_the_old_file(tmp_path):
    solution = socfw.solve(Storage(), PRICES, solver=socfw.Grid(points=5))
    (path := tmp_path / "policy.socfw").write_text("old")
    with pytest.raises(socfw.SocfwError, match="Free some space"), room_for(10):
        solution.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
@pytest.mark.parametrize("buffering", [1, -1])
def test_a_command_writes_its_files_though_it_cannot_print(buffering, tmp_path, monkeypatch, capsys):
    (tmp_path / "prices.csv").write_text("price\n0.4\n0.7\n2.6\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", "socfw solve rosp --data prices.csv --points 5 --plot chart.svg".split())
    with open("/dev/full", "w", buffering) as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        with pytest.raises(SystemExit, match="2"):
            main()
    assert "Cannot write to standard output: No space" in capsys.readouterr().err
    assert (tmp_path / "chart.svg").exists()


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it."""
    (tmp_path / "doubling.py").write_text("from socfw.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("doubling")
    yield lambda: importlib.reload(module).double
    del sys.modules["doubling"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_cut_kernel_file_is_compiled_again(fresh, suffix, share):
    fresh()(1)
    (path,) = Path(fresh().stats.cache_path).glob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert fresh()(2) == 4
    later = fresh()
    assert later(3) == 6 and later.stats.cache_hits


def test_a_kernel_runs_with_no_room_for_its_cache(fresh):
    double = fresh()
    with room_for(10):
        assert double(2) == 4
    later = fresh()
    assert later(2) == 4 and not later.stats.cache_hits


def test_a_kernel_is_compiled_again_when_a_constant_that_it_imports_changes(tmp_path):
    (tmp_path / "scaled.py").write_text(
        "from rate import RATE\nfrom socfw.jit import kernel\n@kernel\ndef f():\n    return RATE\n"
    )
    for rate in ("2", "30"):
        (tmp_path / "rate.py").write_text(f"RATE = {rate}")
        command = [sys.executable, "-c", "import scaled; print(scaled.f())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == rate
