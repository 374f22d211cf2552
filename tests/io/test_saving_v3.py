"""Files of format 3 keep their decisions. The fixtures were written once, by `write`, and are never written again."""

import json

import numpy as np
import pandas as pd
import pytest
from models import FIXTURES, Seller, build

import socfw
from problems import Battery, HomeBattery
from socfw import Control, State, math as m

HOURS = pd.date_range("2025-03-24", periods=24 * 9, freq="h", tz="Europe/Berlin")
PRICES = pd.Series(50 + 20 * np.sin(np.arange(len(HOURS)) / 3.82) + 9 * np.sin(np.arange(len(HOURS)) ** 2.0), HOURS)
MACHINE = build(
    average=True,
    noises=("fails",),
    states={"wear": State(0, 9, initial=0, integer=True)},
    controls={"serve": Control(0, 1, integer=True, before_noise=True)},
    chances=lambda s: [1 - (p := 0.01 * (1 + s.wear * (1 - s.serve))), p],
    transition=lambda s: {"wear": (1 - s.fails) * m.minimum(s.wear * (1 - s.serve) + 1, 9)},
    objective=lambda s: 8 * s.serve + 100 * s.fails,
)
PORTFOLIO = build(
    horizon=socfw.Finite(7),
    noises=("gross",),
    states={"stock": State(0, None, initial=0), "bond": State(0, None, initial=1)},
    controls={"buy": Control(None, None)},
    transition=lambda s: {"stock": s.stock * s.gross + s.buy, "bond": s.bond - s.buy},
    objective=lambda s: 0,
    terminal=lambda s: (s.stock + s.bond) ** -2,
)


def controller(method, solver, process):
    made = socfw.Controller(Battery(discount=0.9), method, solver, process=process, window=168, refit_every=24)
    made.decide(PRICES[:170], charge=1.0)
    return made


def daily(solution):
    """The last of these rows is after a refit."""
    decisions = [solution.controller.decide(PRICES[:rows], charge=[0.5, 3.5]) for rows in (171, 180, 200)]
    return [decision.next_state["charge"] for decision in decisions]


# By name: how it was made, the problem to load it with, and what it is asked.
CASES = {
    "controller": (
        lambda: controller(socfw.SDP(), socfw.Grid(points=9), socfw.Autoregression(season="hour")),
        None,
        daily,
    ),
    "regression": (
        lambda: controller(socfw.MPC(), socfw.RecedingHorizon(lookahead=12), socfw.Regression()),
        None,
        daily,
    ),
    "chain": (
        lambda: socfw.solve(
            Seller(), socfw.Autoregression.given(0.6, [-0.4, 0, 0.4], mean=1), solver=socfw.Grid(points=9)
        ),
        Seller(),
        lambda solution: solution.policy(stock=2, price=[0.5, 0.9, 1.4]).controls["keep"],
    ),
    "ties": (
        lambda: socfw.solve(HomeBattery(), HomeBattery().example_data(), socfw.MPC(), socfw.Grid(points=9)),
        None,
        lambda solution: [solution.policy(energy=1, load=0.3, sun=1.5, node=n).controls["store"] for n in (9, 12, 20)],
    ),
    "tables": (
        lambda: socfw.solve(MACHINE, [0, 1]),
        MACHINE,
        lambda solution: [solution.value(wear=range(10)), solution.policy.before_noise(wear=range(10))["serve"]],
    ),
    "shares": (
        lambda: socfw.solve(PORTFOLIO, [0.8, 1.05, 1.3]),
        PORTFOLIO,
        lambda solution: solution.policy(stock=[0, 7], bond=3, gross=1.1).controls["buy"],
    ),
}


def answers(name):
    _, problem, ask = CASES[name]
    solution = socfw.load(FIXTURES / f"{name}-v3.socfw", problem)
    return [solution.objective, *np.ravel(ask(solution)).tolist()]


def write():
    for name, (make, *_) in CASES.items():
        make().save(FIXTURES / f"{name}-v3.socfw")
    (FIXTURES / "answers-v3.json").write_text(json.dumps({name: answers(name) for name in CASES}, indent=1))


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("name", CASES)
def test_version_3_files_still_open(name):
    assert answers(name) == pytest.approx(json.loads((FIXTURES / "answers-v3.json").read_text())[name], abs=1e-4)
