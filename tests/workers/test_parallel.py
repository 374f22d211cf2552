"""Studies give one table however they are run, interrupted or resumed."""

import json
import subprocess
import sys
import threading
import time

import cloudpickle
import models
import numpy as np
import pytest
from models import FIXTURES, TESTS, Storage, variant
from scipy import stats

import socfw

BOTH = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
TRUTH = stats.triang(0, 0, 3)
OPTIONS = {"sample_sizes": [3], "replications": 200, "seed": 1}
HISTORY = np.random.default_rng(0).exponential(size=120)
cloudpickle.register_pickle_by_value(models)


@pytest.fixture(scope="module")
def alone():
    return socfw.compare(Storage(), BOTH, TRUTH, **OPTIONS)


def lines(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_threads_and_processes(alone):
    assert alone.job.thread_safe and socfw.compare(Storage(), BOTH, TRUTH, n_jobs=1, **OPTIONS).runs.equals(alone.runs)
    assert socfw.compare(variant(), BOTH, TRUTH, n_jobs=2, **OPTIONS).runs.equals(alone.runs)
    assert socfw.backtest(Storage(), BOTH, HISTORY, n_jobs=2).table.equals(
        socfw.backtest(Storage(), BOTH, HISTORY).table
    )


def test_a_dask_cluster_that_loses_a_worker(alone, tmp_path):
    distributed = pytest.importorskip("distributed")
    log, stopped_at = tmp_path / "study.jsonl", []
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:

        def stop_one():
            wait_for(lambda: lines(log) >= 3)
            stopped_at.append(lines(log))
            next(iter(cluster.workers.values())).process.process._process.kill()

        killer = threading.Thread(target=stop_one)
        killer.start()
        study = socfw.compare(Storage(), BOTH, TRUTH, client=client, checkpoint=log, **OPTIONS)
        killer.join()
        walked = socfw.backtest(Storage(), BOTH, HISTORY, client=client)
    assert stopped_at[0] < lines(log) and study.table.equals(alone.table)
    assert walked.table.equals(socfw.backtest(Storage(), BOTH, HISTORY).table)


def test_a_killed_study_resumes_without_redoing_anything(alone, tmp_path, monkeypatch):
    log = tmp_path / "study.jsonl"
    script = (
        "import socfw; from workers.test_parallel import *\n"
        f"socfw.compare(Storage(), BOTH, TRUTH, checkpoint={str(log)!r}, **OPTIONS); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=TESTS) as process:
        wait_for(lambda: lines(log) >= 4 or process.poll() is not None)
        process.kill()
    finished = {tuple(json.loads(line)["task"]) for line in log.read_text().split("\n")[1:-1]}
    with log.open("a") as file:
        file.write('{"task": [3, 19')
    from socfw.studies.replications import Replications

    run, redone = Replications.run, []
    monkeypatch.setattr(Replications, "run", lambda self, task: redone.append(task) or run(self, task))
    assert socfw.compare(Storage(), BOTH, TRUTH, checkpoint=log, **OPTIONS).table.equals(alone.table)
    assert finished and redone and not finished & set(redone) and len(finished) + len(redone) == lines(log) - 1 == 20


def test_a_checkpoint_from_other_settings_is_refused(tmp_path):
    def robust(limit):
        return {"DRO": socfw.DRO(socfw.FiniteFamily([[limit, 2.0]])), "MPC": socfw.MPC(lambda data: data.mean * limit)}

    log = tmp_path / "study.jsonl"
    usual = {
        "problem": Storage(),
        "methods": robust(1),
        "truth": TRUTH,
        "sample_sizes": [2],
        "replications": 2,
        "checkpoint": log,
    }
    first, content = socfw.compare(**usual), log.read_bytes()
    assert socfw.compare(**usual | {"methods": robust(1)}).table.equals(first.table)
    changes = {
        "problem": variant(discount=0.9),
        "methods": robust(0.9),
        "truth": stats.expon(),
        "seed": 1,
        "replications": 3,
    }
    for name, value in [*changes.items(), ("solver", socfw.Grid(points=11))]:
        with pytest.raises(socfw.SocfwError, match="different settings"):
            socfw.compare(**usual | {name: value})
    assert log.read_bytes() == content
    log.write_text("my notes")
    with pytest.raises(socfw.SocfwError, match="not a socfw checkpoint"):
        socfw.compare(**usual)
    assert log.read_text() == "my notes"


def test_a_backtest_resumes(tmp_path):
    log = tmp_path / "walk.jsonl"
    first = socfw.backtest(Storage(), BOTH, HISTORY, checkpoint=log)
    log.write_text("".join(log.read_text().splitlines(True)[:-1]))
    assert socfw.backtest(Storage(), BOTH, HISTORY, checkpoint=log).decisions.equals(first.decisions)
    with pytest.raises(socfw.SocfwError, match="history"):
        socfw.backtest(Storage(), BOTH, HISTORY * 2, checkpoint=log)


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    from problems import ROSP

    log = tmp_path / "study.jsonl"
    log.write_bytes(original := (FIXTURES / "checkpoint-v1.jsonl").read_bytes())
    study = socfw.compare(
        ROSP(), BOTH, models.PRICES, sample_sizes=[2], replications=2, solver=socfw.Grid(points=51), checkpoint=log
    )
    assert (
        log.read_bytes() == original
        and study.runs.value[0] == json.loads(original.split(b"\n")[1])["result"][0]["value"]
    )
