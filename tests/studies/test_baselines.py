"""A backtest's baselines, shares, continuous run and sentences, against sums that are done here."""

import re

import numpy as np
import pandas as pd
import pytest
from models import SellAbove, Storage, build, variant

import socfw
from problems import Battery
from socfw import SocfwError
from socfw.report.advice import advice

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
PRICES = np.random.default_rng(4).exponential(size=240).round(2)
SWINGS = np.random.default_rng(4).choice([0.2, 6.0], 240)


class Keep(socfw.Policy):
    def __init__(self, share):
        self.share = share

    def decide(self, s):
        return {"keep": self.share * s.stock}


def one_stage(methods, problem=None, prices=PRICES):
    return socfw.backtest(problem or Storage(), methods, prices, window=10, stages=1, step=1, refit="never")


def test_the_myopic_baseline_is_apart_from_the_table_and_the_verdict_says_when_it_wins():
    result = one_stage({"half": Keep(0.5), "most": Keep(0.9)})
    assert result.table["method"].tolist() == ["half", "most", "perfect foresight"] and result.winner == "half"
    assert result.baselines.set_index("method")["mean"].to_dict() == pytest.approx({"myopic": PRICES[10:].mean()})
    assert result.verdict.startswith("The baseline 'myopic' beats every method")
    assert advice(result)[0].startswith("Keep to the simple rule 'myopic'")


def test_a_problems_rules_are_made_from_the_training_rows_alone():
    problem = variant(Storage, baseline_rules=lambda data: {"mine": Keep(float(data[0].mean[0] > 1.5))})
    prices = np.r_[np.ones(10), np.full(20, 2.0)]
    result = socfw.backtest(problem, {"half": Keep(0.5)}, prices, window=10, stages=1, step=1)
    assert result.baseline_episodes["mine"].tolist() == [2.0] * 10 + [-0.5] * 10


def test_shares_of_rewards_are_ratios_and_of_costs_are_distances():
    rewards = socfw.backtest(Storage(), {"SDP": socfw.SDP()}, PRICES, window=40, stages=8, step=8)
    ours, best = rewards.table["mean"]
    assert rewards.shares["SDP"] == pytest.approx(ours / best) and rewards.share_basis == "of perfect foresight"
    as_cost = variant(Storage, sense="min", objective=lambda s: s.keep**2 / 2 - s.price * (s.stock - s.keep))
    costs, rule = (
        socfw.backtest(as_cost, {"SDP": socfw.SDP()}, PRICES, window=40, stages=8, step=8),
        PRICES[40::8].mean(),
    )
    assert (
        costs.shares["SDP"] == pytest.approx((ours - rule) / (best - rule), rel=1e-4)
        and "distance" in costs.share_basis
    )


def test_the_sentences_of_advice_agree_with_their_numbers():
    result = socfw.backtest(
        Storage(), {"SDP": socfw.SDP(), "slow": Keep(0.9)}, SWINGS, window=40, stages=8, step=2, refit="never"
    )
    lines, (ours, _, best) = advice(result), result.table["mean"]

    def numbers(line):
        return [float(number) for number in re.findall(r"\d+\.?\d*", line)]

    assert lines[0].startswith("Use SDP") and result.against("SDP", "myopic")["low"] > 0 < result.differences["low"][0]
    rule = result.baselines["mean"].max()
    assert numbers(lines[1]) == pytest.approx([8, ours, rule, best, 100 * ours / best], rel=2e-3)
    assert numbers(lines[2]) == pytest.approx([best - ours, 100 * (best / ours - 1)], rel=5e-3)
    assert numbers(lines[3]) == pytest.approx([0, 239, SWINGS.min(), SWINGS.max()])
    discount, rows = numbers(lines[4])
    assert discount**rows == pytest.approx(0.5, abs=0.005)
    assert advice(one_stage({"all": Keep(0.0), "half": Keep(0.5)}))[0].startswith("No method clearly beat")
    twins = socfw.backtest(
        Storage(), {"A": socfw.SDP(), "B": socfw.SDP()}, SWINGS, window=40, stages=8, step=2, refit="never"
    )
    assert "chance could explain its lead" in advice(twins)[0]


def test_methods_are_compared_on_the_episodes_that_all_finished_and_regret_is_never_negative():
    class FailsWhenCheap(socfw.Policy):
        def decide(self, s):
            return {"keep": np.where(s.price < 0.5, np.nan, 0.0)}

    result = one_stage({"fails": FailsWhenCheap(), "sells": Keep(0.0)})
    assert result.table["mean"].tolist() == pytest.approx([PRICES[10:][PRICES[10:] >= 0.5].mean()] * 3, rel=1e-5)
    assert result.winner is None and result.table["failures"][0] == (PRICES[10:] < 0.5).sum()
    rare = one_stage({"waits": SellAbove(1.0)}, prices=np.r_[np.full(60, 2.0), 0.5, 2.0]).table
    assert rare["regret"][0] - 2 * rare["stderr"][0] < 0 == rare["regret_low"][0] < rare["regret"][0]


@pytest.mark.parametrize(
    "fee", [lambda s: 0.1 * s.buy**2, lambda s: np.where(s.buy > 0, 0.1, 0.0)], ids=["program", "grid"]
)
def test_the_continuous_run_carries_the_state(fee):
    problem = build(
        sense="max",
        discount=0.9,
        noises=("price",),
        states={"held": socfw.State(0, 1, initial=0)},
        controls={"buy": socfw.Control(-1, 1)},
        transition=lambda s: {"held": s.held + s.buy},
        objective=lambda s: -s.price * s.buy - fee(s),
    )
    result = socfw.backtest(problem, {"SDP": socfw.SDP()}, [1.0, 3.0] * 10, window=4, stages=1, step=1)
    each = 2 - 0.1 - float(fee(type("Sale", (), {"buy": -1.0})))
    assert result.table["mean"][0] < 0  # in an episode of one stage, what is bought is lost
    assert result.continuous["total"].tolist() == pytest.approx([8 * each, 0, 8 * each], abs=1e-4)


def test_dated_rows_find_their_nodes_and_a_step_that_does_not_fit_is_refused():
    hours = pd.date_range("2024-01-01 07:00", periods=24 * 6, freq="h")
    prices = pd.Series(np.where(hours.hour == 18, 90.0, 10.0 + hours.hour / 10), index=hours)
    result = socfw.backtest(Battery(capacity=1), {"MPC": socfw.MPC()}, prices, window=48, stages=24, step=24)
    for name in ("MPC", "by the clock"):
        rows = result.continuous_decisions.query(f"method == {name!r}")
        assert set(rows["date"][rows["sell"] > 0.5].dt.hour) == {18}
    with pytest.raises(SocfwError, match="5 minutes apart.*--resample hour"):
        socfw.backtest(
            Battery(step=1), {"MPC": socfw.MPC()}, prices.set_axis(pd.date_range("2024", periods=144, freq="5min"))
        )


def test_the_verdict_says_when_a_baseline_wins_only_by_leaving_nothing():
    tank = build(
        sense="min",
        discount=0.99,
        noises=("price",),
        states={"tank": socfw.State(0, 6, initial=2)},
        controls={"buy": socfw.Control(0, 3)},
        transition=lambda s: {"tank": s.tank + s.buy - 1},
        objective=lambda s: s.price * s.buy,
    )
    result = socfw.backtest(tank, {"SDP": socfw.SDP()}, 5 + PRICES, window=60, stages=4, refit="never")
    ours, rule, _ = result.continuous["total"]
    assert result.baseline_wins == "myopic" and ours < rule and f"{ours:.5g} against {rule:.5g}" in result.verdict
    assert "continuous run" in advice(result)[0] and not one_stage({"half": Keep(0.5)}).dissent
