"""Training on threads and on a cluster, and going on after a kill."""

import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import problems
import socfw
from socfw import SDDP

PROBLEM = problems.MultiReservoir(stages=4)
DATA = socfw.PerNode([part[:4] for part in PROBLEM.inflows().data])
FIXTURE = Path(__file__).parents[2] / "fixtures" / "training-v1.npz"


@pytest.fixture(scope="module")
def truth():
    return socfw.solve(PROBLEM, DATA, solver=socfw.ExtensiveForm()).objective


def trained(**options):
    return socfw.solve(PROBLEM, DATA, solver=SDDP(**options))


def test_threads_give_one_result_for_one_seed(truth):
    first, second = trained(jobs=2, seed=3), trained(jobs=2, seed=3)
    assert first.objective == pytest.approx(truth, rel=1e-6)
    assert np.array_equal(first.history[:, 1], second.history[:, 1]) and first.cut_table().equals(second.cut_table())


def test_a_killed_worker_loses_no_cut(truth, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster, distributed.Client(cluster) as client:
        calm, victim, submit, calls = trained(client=client), min(client.run(os.getpid).values()), client.submit, []

        def submit_and_kill(*arguments, **options):
            calls.append(submit(*arguments, **options))
            if len(calls) == 4:  # both workers have just been given a pass
                os.kill(victim, signal.SIGKILL)
            return calls[-1]

        client.submit = submit_and_kill
        shaken = trained(client=client)
        assert len(calls) > 4 and victim not in client.run(os.getpid).values()
    assert shaken.converged and shaken.objective == pytest.approx(truth, rel=1e-6)
    assert shaken.cut_table().equals(calm.cut_table())
    assert calm.history[2, 1] > trained().history[2, 1]
    shaken.save(tmp_path / "trained.socfw")
    assert socfw.load(tmp_path / "trained.socfw", PROBLEM).objective == shaken.objective


def test_a_cluster_that_fails_leaves_the_policy_so_far():
    class Failing:
        def submit(self, work, *arguments, pure):
            return work(*arguments)

        def gather(self, results):
            self.calls = getattr(self, "calls", 0) + 1
            if self.calls == 3:
                raise ConnectionError("the scheduler is gone")
            return results

    with pytest.warns(socfw.SocfwWarning, match="scheduler is gone.*resume"):
        assert trained(client=Failing(), jobs=2).iterations == 2


def test_training_goes_on_after_a_kill(truth, tmp_path):
    path = tmp_path / "cuts.npz"
    script = f"from test_workers import trained; trained(checkpoint={str(path)!r}, stall=None, time_limit=120)"
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parent) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    kept = np.load(path)["solver/history"]
    solution = trained(checkpoint=path)
    assert np.array_equal(solution.history[: len(kept)], kept) and solution.objective == pytest.approx(truth, rel=1e-6)


def archive(arrays):
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


def test_a_checkpoint_counts_toward_the_limit_and_serves_one_run_only(tmp_path):
    path = tmp_path / "cuts.npz"
    for limit in (2, 3, 3):
        with pytest.warns(socfw.SocfwWarning, match="limit"):
            assert trained(checkpoint=path, iterations=limit).iterations == limit
    content = path.read_bytes()
    with pytest.raises(socfw.SocfwError, match="another run: the data or the method"):
        socfw.solve(PROBLEM, DATA, socfw.DRO(socfw.CVaR(0.5)), SDDP(checkpoint=path))
    assert path.read_bytes() == content
    arrays = dict(np.load(path))
    edited = [{name: array for name, array in arrays.items() if name != "solver/history"}]
    edited += [arrays | {"solver/table_0": table} for table in (np.ones((2, 7)), arrays["solver/table_0"] * np.nan)]
    for damaged in (content[: len(content) // 2], b"", b"notes", *map(archive, edited)):
        path.write_bytes(damaged)
        with pytest.raises(socfw.SocfwError, match="damaged"):
            trained(checkpoint=path)
        assert path.read_bytes() == damaged
    with pytest.raises(socfw.SocfwError, match="is a folder"):
        trained(checkpoint=tmp_path)
    with pytest.raises(socfw.SocfwError, match="Cannot write"):
        trained(checkpoint=tmp_path / "no folder" / "cuts.npz")


def test_the_first_checkpoint_format_resumes(tmp_path):
    path, problem = tmp_path / "cuts.npz", problems.Hydrothermal()
    path.write_bytes(FIXTURE.read_bytes())
    solution = socfw.solve(problem, [0, 20, 40, 140], solver=SDDP(checkpoint=path))
    assert np.array_equal(solution.history[:3], np.load(FIXTURE)["solver/history"])
    assert solution.objective == pytest.approx(socfw.solve(problem, [0, 20, 40, 140]).objective, rel=1e-3)
