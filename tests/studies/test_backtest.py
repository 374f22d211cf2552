import numpy as np
import pandas as pd
import pytest
from models import SellAbove, SellAll, Storage, variant

import socfw
from problems import ARPrice, Battery, Inventory
from socfw import MPC, SDP, SocfwError
from socfw.studies.ranking import interval, overlapping

BOTH = {"SDP": SDP(), "MPC": MPC()}
pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated:socfw.SocfwWarning")


def prices(count, alpha=0.0, seed=0, frequency="D"):
    shocks, values = np.random.default_rng(seed).exponential(size=count), [1.0]
    for shock in shocks[1:]:
        values.append(alpha * values[-1] + shock)
    return pd.Series(values, index=pd.date_range("2020-01-01", periods=count, freq=frequency), name="Price")


def test_totals_and_the_bound_by_hand():
    history = [1.0, 1.0, 2.0, 5.0, 3.0]
    result = socfw.backtest(Storage(), {"now": SellAll(), "wait": SellAbove(4)}, history, window=2, stages=2)
    assert result.episodes["now"].tolist() == [2, 5]
    assert result.episodes["wait"].tolist() == pytest.approx([-0.5 + 0.99 * 5, 5])
    assert result.episodes["perfect foresight"].tolist() == pytest.approx([-0.5 + 0.99 * 5, 5])
    assert result.winner is None and "too short" in result.verdict


@pytest.mark.parametrize("refit", ["rolling", "growing", "never"])
@pytest.mark.parametrize("problem", [Storage(), ARPrice()], ids=["iid", "fitted"])
def test_changing_the_future_changes_no_earlier_decision(problem, refit):
    history = prices(60, 0.3)
    changed = history.where(history.index < history.index[40], history[::-1].to_numpy() + 0.5)
    methods = BOTH | {"tuned": socfw.CrossValidated(socfw.TotalVariation, [0, 0.2], folds=2)}
    options = {"window": 12, "refit": refit, "refit_every": 7, "stages": 8, "step": 5, "solver": socfw.Grid(points=21)}
    a, b = (socfw.backtest(problem, methods, series, **options).decisions for series in (history, changed))
    early = a.date < history.index[40]
    assert a[early].equals(b[early]) and not a.keep[~early].equals(b.keep[~early])


def test_each_kind_of_refit_trains_on_the_right_rows():
    seen = []

    class Spy(MPC):
        def belief(self, data, node):
            seen.append((data.values[0, 0], data.values[-1, 0]))
            return super().belief(data, node)

    for refit, expected in (
        ("rolling", {(0, 3), (3, 6), (6, 9)}),
        ("growing", {(0, 3), (0, 6), (0, 9)}),
        ("never", {(0, 3)}),
    ):
        seen.clear()
        socfw.backtest(Storage(), {"spy": Spy()}, np.arange(12.0), window=4, refit=refit, refit_every=3, stages=2)
        assert set(seen) == expected


def test_fitting_recovers_alpha_and_replays_the_prices():
    history = prices(4000, 0.7)
    fitted, shocks = ARPrice().fit(history)
    assert fitted.alpha == pytest.approx(0.7, abs=0.03) and fitted.initial_price == history.iloc[-1]
    assert fitted.alpha * history.to_numpy()[:-1] + shocks == pytest.approx(history.to_numpy()[1:])
    short = history[:80].where(history.index[:80] != history.index[50], -30)
    result = socfw.backtest(ARPrice(), BOTH, short[::-1], window=20, stages=10, solver=socfw.Grid(points=21))
    assert result.decisions.last_price.to_numpy() == pytest.approx(short.shift()[result.decisions.date].to_numpy())
    assert (result.episodes[["SDP", "MPC"]].min(axis=1) >= result.episodes["perfect foresight"] - 1e-6).all()


def test_periodic_problems_take_their_hours():
    history = prices(24 * 6, frequency="h")[5:]
    history += 10 * (history.index.hour == 18)
    by_hour = socfw.split_history(history, by="hour")
    assert len(by_hour) == 24 and by_hour[18].min() > 10 > by_hour[17].max()
    result = socfw.backtest(
        Battery(discount=0.99), BOTH, history, window=72, stages=24, step=24, solver=socfw.Grid(points=21)
    )
    evening = result.decisions[(result.decisions.date.dt.hour == 18)]
    assert (evening.sell > 0.99).all() and (result.table.regret >= -1e-9).all()
    with pytest.raises(SocfwError, match="no sample for node"):
        socfw.split_history(history, by="month")


def test_bounds_for_integer_and_unreadable_models():
    demand = np.random.default_rng(0).integers(1, 8, 20)
    result = socfw.backtest(Inventory(stages=4), BOTH, demand, window=8, step=4, solver=socfw.Grid(points=21))
    assert (result.table.regret >= -1e-9).all() and result.table.regret[0] > 0
    fixed = variant(objective=lambda s: s.price * (s.stock - s.keep) - np.where(s.keep > 0, 0.5, 0))
    with pytest.warns(socfw.SocfwWarning, match="approximate"):
        result = socfw.backtest(fixed, BOTH, [1, 1, 2, 5, 3], window=2, stages=2)
    assert result.episodes["perfect foresight"].tolist() == pytest.approx([-0.5 + 0.99 * 5, 5])


def test_intervals_respect_overlap():
    """Moving sums of 20 are the worst case. Treated as independent, they would cover about a third of the time."""
    noise = np.random.default_rng(0).normal(size=(600, 219)).cumsum(axis=1)
    found = [interval(row[20:] - row[:-20], overlapping(19), 0.95) for row in noise]
    assert 0.91 < np.mean([f["low"] < 0 < f["high"] for f in found]) < 0.98


def test_bad_backtests():
    for options, words in (
        ({"window": 50}, "too few"),
        ({"refit": "often"}, "rolling"),
        ({"nodes": [0, 1]}, "each of the 30 rows"),
    ):
        with pytest.raises(SocfwError, match=words):
            socfw.backtest(Storage(), BOTH, prices(30), **options)
