"""A controller that is played row by row, and saved and loaded on the way, decides as its backtest did."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from models import Dam, SellAbove, Seller, Smoothing, Storage, build, persistent, variant

import socfw
from problems import ARPrice, Battery
from socfw import (
    DRO,
    MPC,
    SDDP,
    SDP,
    Autoregression,
    Control,
    Forecast,
    Grid,
    Independent,
    MarkovChain,
    RecedingHorizon,
    SimpleRule,
    State,
)

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
SMALL = Grid(points=7)


class Shop(socfw.Problem):
    """Whole units, ordered before the demand is seen."""

    discount, noises = 0.9, ("demand",)
    states = {"stock": State(0, 6, initial=2, integer=True)}
    controls = {"order": Control(0, 6, integer=True, before_noise=True)}

    def bounds(self, s):
        return {"order": (0, 6 - s.stock)}

    def transition(self, s):
        return {"stock": socfw.math.maximum(s.stock + s.order - s.demand, 0)}

    def objective(self, s):
        return 0.3 * s.next.stock + 3 * socfw.math.maximum(s.demand - s.stock - s.order, 0) + 0.1 * s.order

    def baseline_rules(self, data):
        return {"up to the mean": UpTo(round(data[0].mean[0]))}


class UpTo(socfw.Policy):
    def __init__(self, level):
        self.level = level

    def decide(self, s):
        return {"order": np.maximum(self.level - s.stock, 0)}


BAKER = build(
    discount=0.9,
    noises=("demand",),
    states={"stock": State(0, 6, initial=0)},
    controls={"bake": Control(0, 5, before_noise=True), "waste": Control(0, None), "buy": Control(0, None)},
    transition=lambda s: {"stock": s.stock + s.bake + s.buy - s.waste - s.demand},
    objective=lambda s: s.bake + 4 * s.buy + 0.4 * s.next.stock**2,
)
LATE_SHOP = variant(
    Shop,
    controls={"order": Control(0, 6, integer=True)},
    bounds=lambda s: {},
    transition=lambda s: {"stock": socfw.math.maximum(s.stock - s.demand, 0) + s.order},
    objective=lambda s: 0.3 * s.stock + 3 * socfw.math.maximum(s.demand - s.stock, 0),
)
WEEK = variant(Seller, horizon=socfw.Periodic(7))
DAY = variant(Seller, horizon=socfw.Finite(24))


def daily(seed):
    """With a gap."""
    return (rows := persistent(46, 0.3, spread=0.6, seed=seed)).drop(rows.index[33:35])


def counts(seed):
    return persistent(44, seed=seed, spread=1.0).round().clip(0, 6)


def undated(seed):
    return persistent(44, seed=seed).to_numpy()


def hourly(seed, zone="Europe/Berlin"):
    """The clocks go back on the fourth day."""
    rows = 50 + 15 * (persistent(24 * 5 + 1, 0.9, seed=seed) - 3)
    dates = pd.date_range("2024-10-24", periods=len(rows), freq="h", tz=zone)
    return pd.Series(rows.to_numpy() + 20 * np.sin(dates.hour / 4), dates)


def on_the_wall(seed):
    return hourly(seed).tz_localize(None)


def mean_of_three(past):
    return [past.iloc[-3:, 0].mean()] * 4


def table(history):
    """Issued every third row, in UTC where the history has a zone."""
    times = history.index.tz_convert("UTC") if history.index.tz else history.index
    pairs = [(k, k + lead) for k in range(0, len(times), 3) for lead in range(7) if k + lead < len(times)]
    issues, targets = np.transpose(pairs)
    values = history.to_numpy()[targets] * (1 + 0.05 * np.sin(issues + 2 * targets))
    return Forecast(pd.DataFrame({"issue": times[issues], "target": times[targets], "value": values}))


class Case(NamedTuple):
    problem: Any
    history: Any
    method: Any = SDP()
    solver: Any = SMALL
    process: Any = None
    code: bool = False  # whether the process must be passed to `load`
    window: int = 21
    nodes: Any = None


PLAN = RecedingHorizon(lookahead=6)
CASES = {
    "no process, checked solver": Case(Storage(), undated, solver=None),
    "independent": Case(WEEK, daily, process=Independent("weekday")),
    "by node": Case(WEEK, daily, MPC()),
    "autoregression, checked solver": Case(variant(Seller, discount=0.8), daily, solver=None, process=Autoregression()),
    "two lags in logs": Case(Seller(), daily, DRO(socfw.CVaR(0.5)), Grid(points=5), Autoregression(2, form="log")),
    "multiplicative plan": Case(Seller(), undated, MPC(), PLAN, Autoregression(form="multiplicative")),
    "chain": Case(Seller(), daily, process=MarkovChain(3, "weekday")),
    "own process": Case(Seller(), daily, process=Smoothing(), code=True),
    "lag": Case(WEEK, daily, MPC(), None, Forecast(7)),
    "lag on a grid": Case(WEEK, daily, process=Forecast(7)),
    "function": Case(Seller(), daily, MPC(), PLAN, Forecast(mean_of_three), code=True),
    "table": Case(Battery(discount=0.9), hourly, MPC(), PLAN, table, window=66),
    "table on a grid": Case(Seller(), daily, process=table),
    "repeated hour": Case(Battery(discount=0.9), on_the_wall, process=Autoregression(season="hour"), window=66),
    "finite days": Case(DAY, hourly, process=Autoregression(season="hour"), window=66, nodes="hour"),
    "finite days, planned": Case(DAY, on_the_wall, MPC(), PLAN, Forecast(24), window=66, nodes="hour"),
    "finite, by stage": Case(Dam(), daily, solver=SDDP(iterations=5), process=Autoregression()),
    "finite forecast": Case(Dam(), daily, process=table),
    "fits itself": Case(ARPrice(), daily),
    "tuned": Case(Storage(), undated, socfw.CrossValidated(socfw.TotalVariation, [0, 0.3], folds=2)),
    "myopic": Case(Seller(), daily, solver=SimpleRule()),
    "own rule": Case(Shop(), counts, solver=SimpleRule("up to the mean")),
    "own policy": Case(Storage(), daily, SellAbove(3.2), None),
    "early, whole": Case(Shop(), counts, solver=None),
    "early, myopic": Case(Shop(), counts, solver=SimpleRule()),
    "early, with memory": Case(BAKER, daily, solver=Grid(points=5), process=Autoregression()),
    "whole": Case(LATE_SHOP, counts, MPC(), None, MarkovChain(2)),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=max(settings().max_examples // 15, 1))
@given(seed=st.integers(0, 1000))
def test_each_decision_is_the_backtests(name, seed, tmp_path_factory):
    case, rng = CASES[name], np.random.default_rng([seed, len(name)])
    problem, history, path = case.problem, case.history(seed), tmp_path_factory.mktemp("saved") / "controller"
    process = case.process(history) if case.process is table else case.process
    refits = {"refit": rng.choice(["rolling", "rolling", "growing", "never"]), "refit_every": int(rng.integers(7, 16))}
    options = {"process": process, "window": case.window, "nodes": case.nodes, **refits}
    model, fixed = socfw.Model(problem), isinstance(case.method, socfw.Policy)
    stages = len(history) - case.window if model.graph.cyclic else model.graph.size
    result = socfw.backtest(problem, {"it": (case.method, case.solver)}, history, stages=stages, step=stages, **options)
    assert not len(result.failures)
    controller = socfw.Controller(problem, case.method, case.solver, **options)
    rows = history.iloc if hasattr(history, "iloc") else history
    starts = result.job.schedule.starts
    played = result.decisions.assign(episode=(result.decisions["stage"] == 0).cumsum() - 1)
    assert len(played) >= 20 and played[model.controls.labels].to_numpy().std(axis=0).any() | (name == "myopic")
    for row in played.itertuples():
        if rng.random() < 0.15 or row.Index in (0, 9):
            controller.save(path)
            own = {"process": process if case.code else None, "method": case.method if fixed else None}
            controller = socfw.load(path, problem, **own).controller
        at, states = starts[row.episode] + row.stage, {label: getattr(row, label) for label in model.states.labels}
        states |= {} if model.graph.cyclic or case.nodes else {"node": row.stage}
        if model.controls.early.any():
            early = controller.before_noise(rows[:at], date=row.date, **states)
            assert early == pytest.approx({label: getattr(row, label) for label in early}, abs=1e-7), row
        decision = controller.decide(rows[: at + 1], **states)
        expected = {label: getattr(row, label) for label in model.controls.labels}
        assert decision.controls == pytest.approx(expected, abs=1e-7), row
        assert decision.objective == pytest.approx(row.objective, abs=1e-5)


def test_a_controller_decides_as_a_solve_on_its_window():
    """The reference here is made without a controller: the rows of each refit are counted by hand."""
    history, process = persistent(60), Autoregression()
    controller = socfw.Controller(Seller(), SDP(), SMALL, process=process, window=20, refit_every=15)
    for row, end in ((20, 20), (34, 20), (35, 35), (59, 50), (21, 20)):
        policy = socfw.solve(Seller(), process.fit(history[end - 20 : end]), solver=SMALL).policy
        stocks = [0.0, 1.5, 4.0]
        found, expected = (
            controller.decide(history[: row + 1], stock=stocks),
            policy(stock=stocks, price=history.iloc[row]),
        )
        assert found.controls["keep"] == pytest.approx(expected.controls["keep"], abs=1e-9)
        assert controller.solution.process.history.values[:, 0].tolist() == history[end - 20 : end].tolist()


def test_a_backtest_plays_a_controller_with_its_own_window():
    history, options = persistent(70), {"window": 30, "refit_every": 11}
    controller = socfw.Controller(Seller(), SDP(), SMALL, process=Autoregression(), **options)
    as_one = socfw.backtest(Seller(), {"it": controller}, history, stages=10)
    in_parts = socfw.backtest(Seller(), {"it": (SDP(), SMALL, Autoregression())}, history, stages=10, **options)
    assert as_one.decisions.equals(in_parts.decisions) and controller.solution is None
    last = in_parts.decisions.iloc[-1]
    assert in_parts.controllers["it"].decide(history, stock=last.stock).controls["keep"] == pytest.approx(last.keep)
    with pytest.raises(socfw.SocfwError, match="another problem"):
        socfw.backtest(variant(Seller, discount=0.5), {"it": controller}, history)


@pytest.mark.parametrize("seed, slope", [(0, 0.9), (1, 0.0)])
def test_advice_is_run_as_it_was_judged(seed, slope, tmp_path):
    history, problem = persistent(150, slope, seed=seed), variant(Seller, discount=0.9)
    advice = socfw.advise(problem, history, processes={"AR": Autoregression()}, methods={"SDP": SDP()})
    advice.solution.save(tmp_path / "saved")
    for controller in (advice.controller, socfw.load(tmp_path / "saved", problem).controller):
        for row in advice.held_out.decisions_of(advice.choice).itertuples():
            assert controller.decide(history[: row.date], stock=row.stock).controls["keep"] == pytest.approx(row.keep)
