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
