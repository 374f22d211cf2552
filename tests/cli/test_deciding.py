"""`socfw decide --data`, as a scheduled job calls it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from models import persistent

import socfw
from problems import ROSP

PRICES = persistent(80, 0.0).rename("Price").rename_axis("Date")


@pytest.fixture
def decide(run):
    controller = socfw.Controller(ROSP(), socfw.SDP(), socfw.Grid(points=21), window=30, refit_every=20)
    controller.decide(PRICES[:35], stock=1.0)
    controller.save("saved.socfw")

    def on(rows):
        rows.to_csv("latest.csv")
        code, out, _ = run("decide saved.socfw --data latest.csv stock=1 --json")
        assert code == 0
        return json.loads(out)

    return on


def test_a_refit_that_is_due_is_made_once_and_kept(decide):
    assert [decide(PRICES[:end])["refitted"] for end in (50, 51, 52, 45, 53)] == [False, True, False, True, False]
    low = PRICES[:55].where(PRICES.index[:55] < PRICES.index[54], 2.0)
    expected = socfw.solve(ROSP(), PRICES[20:50].to_numpy(), solver=socfw.Grid(points=21)).policy(stock=1, price=2.0)
    found = decide(low)
    assert found["controls"] == pytest.approx(expected.controls) and found["date"] == "2021-02-27"


def test_a_refit_in_other_units_is_warned_of_and_not_kept(decide):
    before = Path("saved.socfw").read_bytes()
    assert decide(1000 * PRICES)["warnings"] and Path("saved.socfw").read_bytes() == before


def test_a_refit_that_cannot_be_kept_still_decides(decide, monkeypatch):
    monkeypatch.setattr("os.access", lambda *_: False)
    found = decide(PRICES)
    assert found["refitted"] and "will refit again" in " ".join(found["warnings"])


def test_advice_and_decisions_read_the_known_future_from_one_file(run):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=151, name="Date")
    closed = rng.random(len(days)) < 0.3
    sales = pd.DataFrame({"sold": np.where(closed, 0, rng.poisson(8, len(days))), "closed": closed}, days, dtype=float)
    sales[:-1].to_csv("sales.csv")
    shop = "shop --set capacity=0 --set lead_time=0"
    code, out, _ = run(f"advise {shop} --data sales.csv --column sold --known closed --method sdp --json")
    assert code == 0 and json.loads(out)["choice"].endswith("regression")
    orders = []
    for flag in (0, 1):
        sales.iloc[-1] = np.nan, flag
        sales.to_csv("sales.csv")
        found = json.loads(run("decide policy.socfw --data sales.csv --json")[1])
        assert found["date"] == "2024-05-30" and not found["warnings"]
        orders.append(found["controls"]["order"])
    assert 8 <= orders[0] <= 12 and orders[1] <= 2


def test_a_backtests_controller_refuses_another_time_step_before_its_first_fit(run):
    methods = {"SDP": (socfw.SDP(), socfw.Grid(points=11))}
    socfw.backtest(ROSP(), methods, PRICES, window=30, stages=10, step=10).controllers["SDP"].save("saved.socfw")
    before = Path("saved.socfw").read_bytes()
    PRICES.set_axis(pd.date_range("2021-03-01", periods=len(PRICES), freq="h")).to_csv("hourly.csv")
    code, _, error = run("decide saved.socfw --data hourly.csv stock=1")
    assert code == 2 and "1 hour apart" in error and Path("saved.socfw").read_bytes() == before
    PRICES.to_csv("daily.csv")
    assert run("decide saved.socfw --data daily.csv stock=1")[0] == 0


def test_an_hourly_decision_shows_its_time_at_midnight_too():
    controller = socfw.Controller(ROSP(), socfw.SDP(), socfw.Grid(points=11), window=30)
    controller.decide(PRICES[:49].set_axis(pd.date_range("2021-03-01", periods=49, freq="h")), stock=1.0)
    assert controller.decided_on == "2021-03-03 00:00"


def test_an_observation_that_the_process_cannot_have_is_named():
    process = socfw.Autoregression(form="multiplicative").fit(PRICES)
    policy = socfw.solve(ROSP(), process, solver=socfw.Grid(points=5)).policy
    with pytest.raises(socfw.SocfwError, match="cannot take the observation price=-999.*missing"):
        policy(stock=1.0, price=-999.0)
