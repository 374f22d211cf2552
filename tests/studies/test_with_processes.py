"""Processes in evaluate, simulate, compare, backtest and the theorems."""

import numpy as np
import pandas as pd
import pytest
from models import SHOCKS, Dam, Seller, Smoothing, persistent, variant

import socfw
from problems import ARPrice, Battery
from socfw import MPC, SDDP, SDP, Autoregression, Forecast, Grid, Independent, MarkovChain, RecedingHorizon

PRICE = Autoregression.given(0.6, SHOCKS, past=1.0)
pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated:socfw.SocfwWarning")


class SellAtOnce(socfw.Policy):
    def decide(self, s):
        return {"keep": 0 * s.price}


def by_calls(problem, policy, paths, lags):
    """Each path's total, from the policy's public call."""
    totals = []
    for _, path in paths.groupby("path"):
        stock, seen, total = 2.0, [1.0] * lags, 0.0
        for stage, price in enumerate(path.price):
            decision = policy(node=stage, stock=stock, price=price, past=seen)
            stock, seen, total = decision.next_state["stock"], [*seen, price], total + 0.95**stage * decision.objective
        totals.append(total)
    return totals


def test_a_process_as_the_truth():
    # Selling at once earns the mean price, 1, on the two in stock and on each stage's one.
    assert socfw.evaluate(Seller(), SellAtOnce(), PRICE).mean == pytest.approx(-22, rel=1e-4)
    policy, by_hand = socfw.solve(Seller(), PRICE, MPC()).policy, socfw.solve(ARPrice(), SHOCKS, MPC()).policy
    found = socfw.evaluate(Seller(), policy, PRICE)
    assert found.mean == pytest.approx(socfw.evaluate(ARPrice(), by_hand, SHOCKS).mean, rel=2e-3)
    paths = socfw.simulate(Seller(), policy, PRICE, paths=3, stages=6)
    assert list(paths) == ["path", "stage", "node", "stock", "price", "keep", "objective", "discounted"]
    shocks = (paths.price - 0.6 * paths.groupby("path").price.shift(fill_value=1.0)).round(9)
    assert set(shocks) <= set(SHOCKS)


@pytest.mark.parametrize("process", [Autoregression(), Autoregression(2), MarkovChain(3)], ids=repr)
@pytest.mark.parametrize("truth", [PRICE, MarkovChain.given([[0.8, 0.2], [0.3, 0.7]], [1.0, 1.5])], ids=repr)
def test_a_policy_keeps_its_own_memory_under_another_truth(process, truth):
    problem = variant(Seller, horizon=socfw.Finite(5))
    fitted = process.fit(persistent(60, level=1.1, spread=0.25).to_numpy())
    policy = socfw.solve(problem, fitted, solver=Grid(points=15)).policy
    paths = socfw.simulate(problem, policy, truth, paths=6)
    assert paths.groupby("path").discounted.sum().tolist() == pytest.approx(by_calls(problem, policy, paths, 1))
    found, simulated = (
        socfw.evaluate(problem, policy, truth),
        socfw.evaluate(problem, policy, truth, paths=3000, seed=1),
    )
    assert abs(found.mean - simulated.mean) < 4 * (found.stderr + simulated.stderr)


def test_compare_shows_when_memory_is_worth_estimating():
    problem, methods = variant(Seller, discount=0.9), {"with": (SDP(), Autoregression()), "without": SDP()}
    options = {"sample_sizes": [200], "replications": 6, "solver": Grid(points=25)}
    persists = socfw.compare(problem, methods, Autoregression.given(0.9, [-0.3, 0, 0.3], mean=2), **options)
    assert persists.winners == {200: "with"} and persists.table.regret[0] < 0.2 * persists.table.regret[1]
    forgets = socfw.compare(problem, methods, Autoregression.given(0.0, [-0.6, 0, 0.6], mean=2), **options)
    assert forgets.winners[200] != "with" and not len(forgets.failures)


def hourly(days=9):
    history = 50 + 15 * (persistent(24 * days, 0.9, frequency="h") - 3)
    return history + 20 * np.sin(2 * np.pi * history.index.hour / 24)


def published(history):
    return pd.DataFrame({"issue": history.index.floor("D"), "target": history.index, "value": history.to_numpy()})


PROCESSES = {
    "independent": Independent("hour"),
    "autoregression": Autoregression(season="hour"),
    "two lags in logs": Autoregression(2, "hour", "log"),
    "chain": MarkovChain(3, "hour"),
    "lag": Forecast(24),
    "function": Forecast(lambda past: past.iloc[-48:].to_numpy().reshape(2, 24).mean(axis=0)),
    "table": Forecast(published(hourly() + 1)),
    "own": Smoothing(),
}


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.parametrize("finite", [False, True], ids=["cycle", "finite"])
def test_changing_the_future_changes_no_earlier_decision(name, finite):
    problem, history = Battery(discount=0.95), hourly()
    problem.horizon = socfw.Finite(12) if finite else problem.horizon
    changed = history.where(history.index < history.index[170], 1.3 * history[::-1].to_numpy())
    methods = {"SDP": (SDP(), Grid(points=7)), "MPC": (MPC(), RecedingHorizon(lookahead=6))}
    options = {"window": 120, "refit_every": 40, "stages": 12, "step": 22, "process": PROCESSES[name]}
    a, b = (socfw.backtest(problem, methods, series, **options) for series in (history, changed))
    early = a.decisions.date < history.index[170]
    assert not len(a.failures) and a.decisions[early].equals(b.decisions[early])
    assert not a.decisions.buy[~early].equals(b.decisions.buy[~early])


def test_a_backtest_plays_what_the_policy_would_be_asked():
    history, problem, process = (
        hourly().drop(hourly().index[130:133]),
        Battery(discount=0.99),
        Autoregression(2, "hour"),
    )
    result = socfw.backtest(
        problem, {"SDP": (SDP(), Grid(points=9), process)}, history, window=120, refit="never", stages=30, step=100
    )
    policy = socfw.solve(problem, process.fit(history[:120]), solver=Grid(points=9)).policy
    for row in result.decisions[:30].itertuples():
        if (last := row.date - pd.Timedelta(hours=1)) in history:
            decision = policy(charge=row.charge, price=row.price, date=row.date, past=[history[last]])
            assert decision.controls["sell"] == pytest.approx(row.sell, abs=1e-6)
    fixed = socfw.backtest(problem, {"SDP": policy}, history, window=120, stages=30, step=100)
    assert fixed.episodes["SDP"].tolist() == pytest.approx(result.episodes["SDP"].tolist())


@pytest.mark.parametrize("method", [MPC(), (MPC(), Grid(points=41))], ids=["planned", "on a grid"])
def test_a_perfect_forecast_is_nearly_foresight(method):
    history = hourly(7)
    history += 6 * history.index.hour  # dearest at night, so that an episode ends empty
    table = published(history).assign(issue=lambda frame: frame.issue - pd.Timedelta(days=1))
    result = socfw.backtest(Battery(), {"MPC": method}, history, process=Forecast(table), window=48, stages=48, step=48)
    assert 0.97 < result.table["mean"][0] / result.table["mean"][1] <= 1 + 1e-9


def test_a_users_process_in_a_backtest_on_sddp_and_on_workers(tmp_path):
    history, methods = persistent(24), {"own": (SDP(), SDDP(), Smoothing()), "ar": (MPC(), Autoregression())}
    options = {"window": 8, "step": 8, "checkpoint": tmp_path / "log"}
    one = socfw.backtest(Dam(), methods, history, window=8, step=8)
    many = socfw.backtest(Dam(), methods, history, n_jobs=2, **options)
    assert not len(one.failures) and one.decisions.equals(many.decisions)
    assert (one.episodes["own"] >= one.episodes["perfect foresight"] - 1e-9).all()
    with pytest.raises(socfw.SocfwError, match="different settings"):
        socfw.backtest(Dam(), methods | {"ar": (MPC(), Autoregression(2))}, history, **options)
    one.report(tmp_path / "page.html")
    assert "Autocorrelation left" in (tmp_path / "page.html").read_text()


def test_memory_pays_on_german_prices(shared):
    history = socfw.read_samples(shared / "prices" / "smard-hourly.csv", 3)[2880 : 3600 + 4 * 168]
    methods = {"with": (SDP(), Autoregression(season="hour")), "without": SDP()}
    options = {"window": 720, "stages": 168, "step": 168, "refit_every": 168, "solver": Grid(points=31)}
    means = socfw.backtest(Battery(discount=0.9999), methods, history, **options).table["mean"]
    assert means[1] / means[2] < 0.85 < means[0] / means[2]


RATIOS = Autoregression.given(0.4, [0.5, 1, 1.5], mean=1, form="multiplicative")
BUYER = variant(Seller, bounds=lambda s: {}, objective=lambda s: 0.05 * s.keep + s.price * (s.keep - s.stock + 1))


@pytest.mark.parametrize(
    "problem, process, curvature, theorem, corollary",
    [
        (Seller(), PRICE, "concave", "holds", "not_applicable"),
        (Seller(), RATIOS, "concave", "holds", "not_applicable"),
        (Seller(), Autoregression.given(0.6, [-0.4, 0, 0.4], form="log"), "concave", "holds", "not_applicable"),
        (BUYER, Autoregression.given(0.6, [-0.4, 0, 0.4], form="log"), "neither", "not_applicable", "not_applicable"),
        (Dam(), Autoregression.given(0.5, [-1.2, 0, 1.2], mean=3), "convex", "not_applicable", "holds"),
    ],
    ids=["additive", "multiplicative", "selling in logs", "buying in logs", "inflows"],
)  # fmt: skip
def test_theorem_3_3_on_the_innovations(problem, process, curvature, theorem, corollary):
    grid = Grid(points=41, tolerance=1e-9)
    checks = socfw.verify(problem, process, solver=grid).checks
    assert socfw.diagnose(problem, process, solver=grid).curvature == curvature
    assert (checks["theorem_3_3"].status, checks["corollary_3_4"].status) == (theorem, corollary)
    values = checks["theorem_3_3"].values
    # The worst case can gain a little where the chain's nodes end, so the two agree to the default accuracy only.
    assert (abs(values["DRO"] / values["MPC"] - 1) < 1e-3) == (theorem == "holds")
    assert "fails" not in {check.status for check in checks.values()}


@pytest.mark.parametrize("process", [None, Autoregression(2, "hour"), MarkovChain(3, "hour"), Smoothing()], ids=repr)
def test_an_episode_played_at_once_is_the_same_as_row_by_row(process, monkeypatch):
    from socfw.studies import walk_forward as walk

    def decisions():
        options = {"window": 120, "refit_every": 40, "stages": 48, "step": 48, "solver": Grid(points=9)}
        return socfw.backtest(Battery(), {"SDP": SDP()}, hourly(), process=process, **options).decisions.iloc[:, 4:]

    at_once = decisions()
    monkeypatch.setattr(walk, "_MOST_OVERLAP", 0)
    assert np.allclose(at_once, decisions(), atol=1e-9) and at_once.sell.sum() > 0
