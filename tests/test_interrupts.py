"""Ctrl-C stops whatever is running. Only the user's own solve by SDDP returns what it has."""

import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from models import PRICES, Storage, variant
from scipy import sparse

import socfw
from socfw.programs.backends.highs import Highs
from socfw.programs.program import Program
from socfw.solvers.sddp.training import Trainer


@pytest.fixture(autouse=True)
def keyboard():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def in_training(monkeypatch):
    """Presses once, in SDDP's first iteration."""
    iterate = Trainer.iterate

    def pressing(self, count):
        monkeypatch.setattr(Trainer, "iterate", iterate)
        press()
        return iterate(self, count)

    monkeypatch.setattr(Trainer, "iterate", pressing)


class Solving(socfw.Policy):
    def decide(self, s):
        socfw.solve(Storage(), PRICES, solver=socfw.SDDP())
        return {"keep": 0 * s.stock}


SDDP, SHORT = socfw.SDDP(iterations=5), variant(horizon=socfw.Finite(2))
ROWS = np.tile(PRICES, 6)
WORK = {
    "compare": lambda log: socfw.compare(
        SHORT, {"a": (socfw.SDP(), SDDP)}, PRICES, sample_sizes=[2], replications=2, checkpoint=log
    ),
    "backtest": lambda log: socfw.backtest(
        Storage(), {"a": (socfw.SDP(), SDDP)}, ROWS, window=8, stages=4, checkpoint=log
    ),
    "a rule that solves": lambda log: socfw.backtest(Storage(), {"a": Solving()}, ROWS, window=8, stages=4),
    "cross-validation": lambda log: socfw.solve(
        SHORT, ROWS, socfw.CrossValidated(socfw.TotalVariation, [0, 0.1]), SDDP
    ),
    "a bracket": lambda log: socfw.solve(SHORT, PRICES, solver=socfw.Grid(points=5)).bracket,
}


@pytest.mark.parametrize("name", WORK)
def test_sddp_inside_other_work_raises_and_leaves_no_result(name, in_training, tmp_path):
    (log := tmp_path / "log").touch()
    with pytest.raises(KeyboardInterrupt):
        WORK[name](log)
    assert '"task"' not in log.read_text()


def test_the_users_own_solve_returns_the_policy_so_far(in_training):
    with pytest.warns(socfw.SocfwWarning, match="interrupted"):
        solution = socfw.solve(Storage(), PRICES, solver=SDDP)
    assert (solution.iterations, solution.converged, solution.solver) == (1, False, SDDP)


def test_a_task_that_swallows_it_is_not_kept(tmp_path):
    class Deaf(socfw.Policy):
        def decide(self, s):
            with suppress(KeyboardInterrupt):
                press()
            return {"keep": 0 * s.stock}

    with pytest.raises(KeyboardInterrupt):
        socfw.backtest(Storage(), {"a": Deaf()}, ROWS, window=8, stages=4, checkpoint=tmp_path / "log")
    assert '"task"' not in (tmp_path / "log").read_text()


def market_split():
    """Too hard for any solver to finish."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    matrix, half = sparse.csr_array(np.hstack([weights, np.eye(6), -np.eye(6)])), weights.sum(axis=1) // 2
    whole = np.arange(62) < 50
    return Program(1.0 * ~whole, 0.0, matrix, half, half, np.zeros(62), np.where(whole, 1, np.inf), integer=whole)


def own_handler(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("handler", [signal.default_int_handler, own_handler])
def test_highs_stops_its_search(handler):
    signal.signal(signal.SIGINT, handler)
    solver, presses = Highs(), [press]
    solver.set("time_limit", 20.0)
    solver.highs.cbMipImprovingSolution.subscribe(lambda _: presses and presses.pop()())
    with pytest.raises(KeyboardInterrupt):
        solver.solve(market_split())
    assert solver.highs.getModelStatus().name == "kInterrupt"
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler


def test_scip_does_not_keep_it_to_itself(monkeypatch):
    scip = pytest.importorskip("pyscipopt")
    from socfw.programs.trees.pyomo_solve import _linear_on

    class Pressing(scip.Model):
        def optimize(self):
            presses = [press]
            self.attachEventHandlerCallback(lambda *_: presses and presses.pop()(), [scip.SCIP_EVENTTYPE.NODESOLVED])
            super().optimize()

    monkeypatch.setattr(scip, "Model", Pressing)
    with pytest.raises(KeyboardInterrupt):
        _linear_on("scip", market_split(), 1e-7, 20.0)


def test_a_command_ends_quietly(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\nsignal.raise_signal(signal.SIGINT)\n"
    )
    command = [sys.executable, "-m", "socfw", "solve", f"{tmp_path / 'slow.py'}:Slow"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.strip()) == (130, "")
