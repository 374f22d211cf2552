import json

import numpy as np
import pandas as pd
import pytest
from models import FIXTURES, Seller, Smoothing, persistent, variant

import socfw
from problems import Battery
from socfw import DRO, MPC, SDDP, SDP, Autoregression, Forecast, Grid, Independent, MarkovChain, RecedingHorizon

HISTORY = persistent(70)
TABLE = pd.DataFrame({"issue": HISTORY.index[-1], "target": HISTORY.index[-3:] + pd.Timedelta(days=3), "v": [2, 4, 3]})
FINITE = variant(Seller, horizon=socfw.Finite(4))

pytestmark = pytest.mark.filterwarnings("ignore:past= is not used:socfw.SocfwWarning")


def answers(solution):
    asked = {"stock": [0.5, 3.0], "past": [2.9] * 20, "date": "2021-03-16"}
    decision = solution.policy(price=[[2.7], [3.2]], **asked)
    return [solution.objective, *decision.controls["keep"].ravel(), *solution.value(**asked)]


@pytest.mark.parametrize(
    "problem, process, method, solver",
    [
        (Seller(), Independent("weekday"), SDP(), Grid(points=11)),
        (Seller(), Autoregression(2, "weekday", "log"), DRO(socfw.CVaR(0.5)), Grid(points=9)),
        (Seller(), MarkovChain(3, "weekday"), SDP(), None),
        (FINITE, Autoregression(), SDP(), SDDP()),
        (Seller(), Autoregression(form="multiplicative"), MPC(), RecedingHorizon(lookahead=5)),
        (Seller(), Forecast(7), SDP(), Grid(points=11)),
        (Seller(), Forecast(lambda past: past.iloc[-3:]), MPC(), RecedingHorizon()),
        (FINITE, Forecast(TABLE), MPC(), RecedingHorizon()),
    ],
    ids=repr,
)
def test_a_solution_with_a_process_opens_whole(problem, process, method, solver, tmp_path):
    solution = socfw.solve(problem, process.fit(HISTORY), method, solver)
    solution.save(tmp_path / "a")
    code = process if callable(getattr(process, "source", None)) else None  # a function is not saved
    loaded = socfw.load(tmp_path / "a", problem, process=code)
    assert answers(loaded) == pytest.approx(answers(solution), abs=1e-9)
    assert np.allclose(loaded.process.simulate(9), solution.process.simulate(9))
    loaded.save(tmp_path / "b")
    assert answers(socfw.load(tmp_path / "b", problem, process=code)) == pytest.approx(answers(solution), abs=1e-9)


def test_a_users_process_must_be_given_again(tmp_path):
    solution = socfw.solve(FINITE, Smoothing().fit(HISTORY), SDP(), Grid(points=9))
    solution.save(tmp_path / "a")
    for given in (Smoothing(), solution.process):
        assert answers(socfw.load(tmp_path / "a", FINITE, process=given)) == pytest.approx(answers(solution))
    for given, words in ((None, "is code"), (Smoothing(0.5), "different"), (Autoregression(), "was made with")):
        with pytest.raises(socfw.SocfwError, match=words):
            socfw.load(tmp_path / "a", FINITE, process=given)


@pytest.mark.parametrize("name", ["autoregression", "chain", "lattice", "forecast"])
def test_the_fixtures_open(name):
    expected = json.loads((FIXTURES / "answers-processes-v2.json").read_text())[name]
    solution = socfw.load(FIXTURES / f"{name}-v2.socfw", FINITE if name == "lattice" else Seller())
    assert answers(solution) == pytest.approx(expected, abs=1e-6)


def test_a_registered_problem_needs_nothing_but_the_file(tmp_path):
    history = 50 + 10 * persistent(120, spread=1.0, frequency="h")
    solution = socfw.solve(Battery(), Autoregression(season="hour").fit(history), solver=Grid(points=11))
    solution.save(tmp_path / "a")
    asked = {"charge": 1.0, "price": 80.0, "node": 18}
    assert socfw.load(tmp_path / "a").policy(**asked) == solution.policy(**asked)
