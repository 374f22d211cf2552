import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from models import FIXTURES, INFLOWS, PRICES, SHOCKS, Storage, tank, variant

import socfw
from problems import ROSP, ARPrice, Hydrothermal, Inventory, MultiReservoir, ROSPClosedForm
from socfw import DRO, MPC, SDP, SocfwError

STOCKS = {"stock": [0.3, 0.8, 1.0], "price": [0.2, 0.9, 0.6]}
WATER = {"storage": [20, 100, 190], "inflow": [0, 55, 140]}
NETWORK = {"stored": [[90, 10], [5, 70]], "inflow": [[20, 30], [80, 5]], "node": 1}
CASES = {
    "grid": (ROSP(linear_cost=0.1), PRICES, DRO(socfw.Wasserstein(0.1)), socfw.Grid(points=51), STOCKS),
    "grid-2d": (
        ARPrice(),
        SHOCKS,
        MPC(lambda data: 0.3),
        socfw.Grid(points=11),
        {"stock": 1, "last_price": [0.5, 2], "shock": 0.2},
    ),
    "grid-programs": (
        MultiReservoir(stages=3),
        MultiReservoir(stages=3).inflows(),
        SDP(),
        socfw.Grid(points=5),
        NETWORK,
    ),
    "sddp": (Hydrothermal(discount=0.7), INFLOWS, DRO(socfw.FiniteFamily([[0, 90], [30]])), socfw.SDDP(), WATER),
    "sddp-quadratic": (ROSP(discount=0.8), PRICES, SDP(), socfw.SDDP(), STOCKS),
    "receding": (
        ROSP(),
        PRICES,
        MPC(),
        socfw.RecedingHorizon(lookahead=2, terminal=lambda s: socfw.math.minimum(s.stock, 0.5)),
        STOCKS,
    ),
    "extensive": (Inventory(stages=3), [2, 7], SDP(), socfw.ExtensiveForm(), {"stock": [0, 9], "demand": 4}),
    "closed-form": (ROSP(), PRICES, SDP(), ROSPClosedForm(), STOCKS),
}
# A refined grid with infeasible states, and feasibility cuts.
TANK = {"level": [3.0, 5.5], "leak": [0.0, 0.1], "node": 4}
CASES_2 = {
    "grid-refined": (tank(7.123), [0, 0.1], SDP(), socfw.Grid(), TANK),
    "sddp-feasibility": (tank(7.123), [0, 0.1], SDP(), socfw.SDDP(), TANK),
    "extensive": CASES["extensive"],
}


def answers(solution, point):
    states = {name: value for name, value in point.items() if name not in solution.model.noises.shapes}
    controls = solution.policy(**point).controls
    return [
        solution.objective,
        np.ravel(solution.value(**states)).tolist(),
        {name: v.tolist() for name, v in controls.items()},
    ]


def test_another_process_takes_identical_decisions(tmp_path):
    expected = {}
    for name, (problem, data, method, solver, point) in CASES.items():
        solution = socfw.solve(problem, data, method, solver)
        socfw.simulate(problem, solution.policy, data, paths=2, stages=3)  # use must leave no trace
        expected[name] = answers(solution, point)
        solution.save(tmp_path / name)
    script = (
        f"import sys; sys.path.append({str(Path(__file__).parent)!r}); from test_saving import *\n"
        f"print(json.dumps({{n: answers(socfw.load(Path({str(tmp_path)!r}) / n), c[-1]) for n, c in CASES.items()}}))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=FIXTURES.parent, check=True, stdout=subprocess.PIPE
    ).stdout
    assert json.loads(output) == expected


@pytest.mark.parametrize("name", CASES)
def test_version_1_files_still_open(name):
    objective, values, controls = answers(socfw.load(FIXTURES / f"{name}-v1.socfw"), CASES[name][-1])
    then = json.loads((FIXTURES / "answers-v1.json").read_text())[name]
    assert [objective, *values] == pytest.approx([then[0], *then[1]], rel=1e-6)
    assert all(np.allclose(controls[control], then[2][control], atol=1e-5) for control in then[2])


@pytest.mark.parametrize("name", CASES_2)
def test_version_2_files_still_open(name):
    problem, *_, point = CASES_2[name]
    solution = socfw.load(FIXTURES / f"{name}-v2.socfw", problem)
    objective, values, controls = answers(solution, point)
    error, *then = json.loads((FIXTURES / "answers-v2.json").read_text())[name]
    assert [solution.error, objective, *values] == pytest.approx([error, then[0], *then[1]], rel=1e-6)
    assert all(np.allclose(controls[control], then[2][control], atol=1e-5) for control in then[2])


@pytest.fixture
def saved(tmp_path):
    socfw.solve(ROSP(), PRICES).save(tmp_path / "policy")
    return tmp_path / "policy"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["solution.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"solution.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_a_kill_during_save_leaves_the_earlier_file_whole(saved):
    script = (
        "import os, signal, socfw, problems\n"
        "os.fsync = lambda fd: (os.ftruncate(fd, 100), os.kill(os.getpid(), signal.SIGKILL))\n"
        f"socfw.solve(problems.ROSP(), [9]).save({str(saved)!r})"
    )
    before = saved.read_bytes()
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    "problem, words",
    [
        (ROSP(discount=0.98), "parameter discount"),
        (ROSP(cost=lambda y: y**2), r"objective\(\)"),
        (variant(bounds=lambda s: {"keep": (0, 0.9 * s.stock)}), r"bounds\(\)"),
        (Hydrothermal(), "names"),
    ],
)
def test_another_problem_is_refused(saved, problem, words):
    with pytest.raises(SocfwError, match=f"different problem.*{words}"):
        socfw.load(saved, problem)
    assert socfw.load(saved, Storage()).objective == pytest.approx(1.531884)


def test_damaged_files_are_refused(saved):
    whole = saved.read_bytes()
    flipped = whole[:2000] + bytes([whole[2000] ^ 255]) + whole[2001:]
    for content in (b"", whole[:10], whole[: len(whole) // 2], whole[:-3], flipped, b"{}"):
        saved.write_bytes(content)
        with pytest.raises(SocfwError, match="truncated or damaged"):
            socfw.load(saved)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda m: m.update(version=4), "newer"),
        (lambda m: m["problem"].update(registered="tabnanny:main"), "no registered problem"),
        (lambda m: m["solver"]["record"].update({"class": "write_report"}), "unknown class"),
        (
            lambda m: m["solver"].update(record={"class": "ExtensiveForm", "options": {"solver": "./program"}}),
            "may not choose",
        ),
    ],
)
def test_a_file_names_no_code(saved, change, words):
    rewrite(saved, change)
    with pytest.raises(SocfwError, match=words):
        socfw.load(saved)
    assert "tabnanny" not in sys.modules


def test_code_is_asked_for_when_it_is_needed(tmp_path):
    method = DRO(socfw.ConvexSet(lambda q, p: [q <= 2 * p]))
    solution = socfw.solve(Storage(), PRICES, method, socfw.Grid(points=11))
    solution.save(tmp_path / "policy")
    with pytest.raises(SocfwError, match="--problem"):
        socfw.load(tmp_path / "policy")
    loaded = socfw.load(tmp_path / "policy", Storage())
    assert answers(loaded, STOCKS) == answers(solution, STOCKS)
    with pytest.raises(SocfwError, match="method="):
        loaded.distribution(stock=1)
    assert socfw.load(tmp_path / "policy", Storage(), method=method).distribution(stock=1).mean == pytest.approx(0.55)


def test_a_loaded_solution_resumes_and_saves_again(tmp_path):
    with pytest.warns(socfw.SocfwWarning, match="converge"):
        socfw.solve(Hydrothermal(), INFLOWS, MPC(), socfw.SDDP(iterations=1)).save(tmp_path / "a")
        socfw.load(tmp_path / "a").save(tmp_path / "b")
        early = socfw.load(tmp_path / "b")
    assert socfw.solve(Hydrothermal(), INFLOWS, MPC(), socfw.SDDP(resume=early)).objective == pytest.approx(
        154.756, rel=1e-5
    )
    socfw.load(FIXTURES / "receding-v1.socfw").save(tmp_path / "c")
    assert answers(socfw.load(tmp_path / "c"), STOCKS) == answers(socfw.load(FIXTURES / "receding-v1.socfw"), STOCKS)
