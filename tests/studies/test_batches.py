"""Sample sets that are solved and judged together give what each gives by itself."""

import numpy as np
import pandas as pd
import pytest
from models import Storage, build, variant
from scipy import stats

import problems
import socfw
from socfw import Control, State, interrupts, threads
from socfw.studies import batches
from socfw.studies.replications import Replications

BOTH = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
PRICE = stats.lognorm(0.6)
SIZE, SETS = 4, 10
ALL = SETS, SETS

TRADER = build(  # two linear controls, which are solved as one
    discount=0.9,
    states={"level": State(0, 4, initial=1.3)},
    controls={"buy": Control(0, 1), "sell": Control(0, 1.5)},
    noises=("price",),
    transition=lambda s: {"level": s.level + 0.9 * s.buy - s.sell},
    objective=lambda s: s.price * (s.buy - s.sell),
)
TANK = build(  # the noise moves the state
    discount=0.9,
    states={"water": State(0, 10, initial=3.3)},
    controls={"release": Control(0, 15)},
    noises=("rain", "need"),
    transition=lambda s: {"water": s.water + s.rain - s.release},
    objective=lambda s: (s.release - s.need) ** 2 + 0.1 * s.water,
)
WEATHER = [(0, 2), (1, 1), (4, 2), (2, 3.5)]  # repeated draws give the sets different numbers of atoms
FAULTS = {  # at a price of 1.5
    "feasible": {"constraints": lambda s: [s.keep <= 10 * abs(s.price - 1.5) - 0.1]},
    "NaN": {"objective": lambda s: np.sqrt(abs(s.price - 1.5) - 0.1) * (s.stock - s.keep) - s.keep**2},
}


@pytest.fixture(autouse=True)
def no_optimum(monkeypatch):
    monkeypatch.setattr(Replications, "optimum", lambda *_: np.nan)


def job_of(problem, truth, methods=BOTH, **options):
    return socfw.compare(problem, methods, truth, sample_sizes=[SIZE], replications=1, **options).job


def batched(job):
    """By method, how many sets a batch solves, and how many it judges."""
    found = {name: job._together(name, SIZE, [job.samples(SIZE, k) for k in range(SETS)]) for name in job.contenders}
    return {name: (len(own), sum(np.isfinite(one.value) for one in own.values())) for name, own in found.items()}


def as_one_by_one(job):
    """The runs, which must be the same without batches."""
    together = pd.DataFrame(job.run((SIZE, 0, SETS)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Replications, "_together", lambda *_: {})
        pd.testing.assert_frame_equal(together, pd.DataFrame(job.run((SIZE, 0, SETS))), rtol=1e-5, atol=1e-7)
    return together


def test_against_the_closed_form():
    job, known = job_of(Storage(), PRICE), problems.ROSP()
    assert batched(job) == {"SDP": ALL, "MPC": ALL}
    for run in as_one_by_one(job).itertuples():
        prices = job.samples(SIZE, run.replication)[0].values[:, 0]
        exact = socfw.solve(known, prices if run.method == "SDP" else [prices.mean()], solver=problems.ROSPClosedForm())
        value = socfw.evaluate(known, exact.policy, PRICE, evaluator=problems.ROSPEvaluator()).mean
        assert run.predicted == pytest.approx(exact.objective, abs=1e-4)
        assert run.value == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize(
    "problem, truth, may_tie",
    [
        (problems.Hydrothermal(), [3.0, 21.0, 44.0, 137.0], True),
        (TRADER, [0.5, 0.8, 1.3, 2.1], True),
        (TANK, WEATHER, False),
    ],
    ids=["hydrothermal", "trader", "tank"],
)
def test_other_problems(problem, truth, may_tie):
    job = job_of(problem, truth, solver=socfw.Grid(points=121))
    as_one_by_one(job)
    # A forecast's ties are settled on the data, one by one.
    assert batched(job) == {"SDP": ALL, "MPC": (SETS, 0) if may_tie else ALL}


def test_ties_go_to_the_lower_control():
    """Samples that are all zero see nothing to choose. From 1, the stock then stays at -1, which is worth 0."""
    problem = variant(
        discount=0.5,
        states={"stock": State(-1, 1, initial=1)},
        controls={"keep": Control(-1, 1)},
        bounds=lambda s: {},
        objective=lambda s: -s.price * s.stock,
    )
    job = job_of(problem, socfw.Discrete([0, 1], [0.9, 0.1]), {"SDP": socfw.SDP()}, solver=socfw.Grid(points=11))
    assert batched(job) == {"SDP": ALL} and np.allclose(as_one_by_one(job).value, 0)


def test_a_named_evaluator_judges():
    job = job_of(TANK, WEATHER, evaluator=socfw.Simulation(paths=2), solver=socfw.Grid(points=21))
    assert batched(job)["SDP"] == (SETS, 0) and as_one_by_one(job).stderr.all()


def test_a_set_whose_costs_are_not_convex_leaves():
    """A high price makes the stock's reward convex, and there a local search would be wrong."""
    problem = variant(
        objective=lambda s: (s.price - 1.2) * s.stock**2 - 0.05 * (s.keep - 0.4) ** 2, bounds=lambda s: {}
    )
    job = job_of(problem, [0.3, 0.9, 1.4, 2.1], solver=socfw.Grid(points=41))
    as_one_by_one(job)
    assert batched(job)["SDP"][0] == sum(job.samples(SIZE, k)[0].mean[0] < 1.2 for k in range(SETS)) < SETS


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_set_that_cannot_be_solved_is_reported(fault):
    job = job_of(variant(**FAULTS[fault]), [1.0, 2.0], solver=socfw.Grid(points=21))
    failed = as_one_by_one(job).dropna(subset="error")
    halves = [k for k in range(SETS) if job.samples(SIZE, k)[0].mean[0] == 1.5]
    assert failed.replication.tolist() == halves and failed.error.str.contains(fault).all()
    assert batched(job) == {"SDP": ALL, "MPC": (SETS - len(halves),) * 2}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_policy_that_fails_under_the_truth_is_reported(fault):
    job = job_of(variant(**FAULTS[fault]), [2.0], {"MPC": socfw.MPC(2.0)}, solver=socfw.Grid(points=21))
    job.truth = [job.truth[0].like([1.0, 1.5, 2.0])]
    assert batched(job) == {"MPC": (SETS, 0)} and as_one_by_one(job).error.str.contains(fault).all()


def test_a_solve_that_does_not_converge_is_reported():
    with pytest.warns(socfw.SocfwWarning, match="did not converge"):
        job = job_of(Storage(), PRICE, solver=socfw.Grid(points=21, max_iterations=1))
    assert all("converged" in run["warnings"] for run in job.run((SIZE, 0, SETS)))


def test_a_forecast_that_is_no_array_fails_only_its_own_runs():
    with pytest.warns(socfw.SocfwWarning, match="1 of 2 runs failed"):
        job_of(Storage(), PRICE, BOTH | {"MPC": socfw.MPC([[1.0], [1.0, 2.0]])}, solver=socfw.Grid(points=21))


def test_neither_threads_nor_neighbours_change_a_run(monkeypatch):
    job = job_of(TANK, WEATHER, solver=socfw.Grid(points=121))
    apart = [run for k in range(SETS) for run in job.run((SIZE, k, k + 1))]
    for count in (1, 3):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        assert job.run((SIZE, 0, SETS)) == apart


def test_ctrl_c_is_seen_between_kernels(monkeypatch):
    job, calls = job_of(Storage(), PRICE), []
    monkeypatch.setattr(batches, "_BETWEEN_LOOKS", 0.0)
    with pytest.raises(KeyboardInterrupt), threads.single_threaded(), interrupts.watching() as pressed:
        monkeypatch.setattr(batches, "solve_together", lambda *_: calls.append(pressed.set()) or {})
        job.run((SIZE, 0, SETS))
    assert len(calls) == 1
