"""The simulated histories that stand in for --data."""

import json
from pathlib import Path

import pytest

import problems
import socfw

OWN = """
import pandas as pd, problems

class Mine(problems.ROSP):
    def example_data(self):
        return None

    def example_history(self):
        return pd.DataFrame({"price": [0.4, 0.7, 1.1, 2.6]}, pd.date_range("2024-01-01", periods=4))
"""


@pytest.mark.parametrize(
    "problem",
    [
        *(kind() for kind in (problems.ROSP, problems.ARPrice, problems.Battery, problems.GasStorage, problems.Shop)),
        *(kind() for kind in (problems.Hydrothermal, problems.Inventory, problems.MultiReservoir)),
        problems.HomeBattery(tariff=None, step=0.5),
        problems.GasStorage(periods=52),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_each_history_is_seeded_dated_and_has_memory(problem):
    history = problem.example_history()
    assert history.equals(problem.example_history()) and history.index.freq is not None
    assert history.shape[1] == socfw.Model(problem).noises.size and (history >= 0).all(axis=None)
    assert all(history[name].autocorr() > 3 / len(history) ** 0.5 for name in history)
    assert "demand" not in history or history["demand"].dtype.kind == "i"


def test_every_output_says_that_it_is_simulated_and_the_file_gives_the_same(run):
    line = "backtest rosp --method mpc --points 11 --refit never --stages 5 --step 200"
    assert (
        "is simulated" in run(line + " --report out.html")[1]
        and "on a simulated history</h1>" in Path("out.html").read_text()
    )
    assert "366 simulated rows" in run("example rosp --csv h.csv")[1]
    assert run("example rosp")[1] == Path("h.csv").read_text()
    simulated, read = (json.loads(run(f"{line} {data} --json")[1]) for data in ("", "--data h.csv"))
    assert simulated["table"] == read["table"] and simulated["simulated_history"] and not read["simulated_history"]
    assert "--data FILE" in simulated["warnings"][0] and not read["warnings"]


def test_a_users_own_history_is_used_but_never_decided_on(run):
    Path("mine.py").write_text(OWN)
    found = json.loads(run("solve mine.py --save policy --json")[1])
    assert found["simulated_history"] and found["objective"] == pytest.approx(1.531884, rel=1e-4)
    assert run("decide policy --problem mine.py stock=1")[0] == 2
    code, _, notes = run("decide policy --problem mine.py stock=1 price=1")
    assert code == 0 and "made from a simulated history" in notes


def test_a_file_of_real_rows_is_not_overwritten(run):
    before = Path("p.csv").read_text()
    assert run("example rosp --csv p.csv")[0] == 2 and Path("p.csv").read_text() == before
    assert run("example rosp --csv h.csv")[0] == run("example rosp --csv h.csv")[0] == 0
    assert "no noise" in run("example growth")[2] and "needs --data" in run("advise rosp --column price")[2]
