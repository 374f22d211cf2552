"""`advise`, against results that are worked out here."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from models import Storage, persistent, variant

import socfw
from socfw import Autoregression, Control, SocfwError, State

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
MEMORY = {"AR": Autoregression()}


class Trader(socfw.Problem):
    """Holds up to one unit, and pays a fee on each that it buys."""

    sense, discount, noises = "max", 0.98, ("price",)
    states = {"held": State(0, 1, initial=0)}
    controls = {"keep": Control(0, 1)}

    def transition(self, s):
        return {"held": s.keep}

    def objective(self, s):
        return s.price * (s.held - s.keep) - 0.02 * socfw.math.maximum(s.keep - s.held, 0)


def trending(count=600, seed=0):
    """Prices whose moves go on, so that buying below the mean is too early."""
    from scipy.signal import lfilter

    values = 10 + lfilter([1], [1, -1.7, 0.8], np.random.default_rng(seed).normal(0, 0.2, count))
    return pd.Series(values, index=pd.date_range("2020-01-01", periods=count))


@pytest.fixture(scope="module")
def advice():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return socfw.advise(Trader(), persistent(600, -0.8), processes=MEMORY)


def test_the_held_out_figure_is_what_the_decisions_earned_over_foresight(advice):
    prices, rows = persistent(600, -0.8), advice.held_out.decisions_of(advice.choice)
    assert rows["date"].iloc[0] >= prices.index[400] and rows["date"].iloc[-1] == prices.index[-1]
    seen, keep = prices[rows["date"]].to_numpy(), np.r_[0, rows["keep"]]
    earned = -seen @ np.diff(keep) - 0.02 * np.diff(keep).clip(0).sum()
    level = cp.Variable(len(keep), bounds=[0, 1])
    best = cp.Problem(
        cp.Maximize(-seen @ cp.diff(level) - 0.02 * cp.sum(cp.pos(cp.diff(level)))), [level[0] == 0]
    ).solve()
    assert advice.result(advice.choice) == pytest.approx(earned) and earned > 0
    assert advice.share_of_foresight == pytest.approx(earned / best, rel=1e-5)
    assert advice.settings["continuous"] and not advice.is_rule


def test_each_sentence_agrees_with_the_table(advice):
    held = advice.table.set_index("candidate")["held_out"]
    assert advice.findings[0] == f"Use {advice.choice}."
    order = r"it earned (\S+)\. The simple rule 'myopic' earned (\S+), and perfect foresight (\S+)\. .* (\S+)% of"
    ours, share = held[advice.choice], advice.share_of_foresight
    assert list(map(float, re.search(order, advice.findings[1]).groups())) == pytest.approx(
        [ours, held["myopic"], ours / share, 100 * share], rel=1e-3
    )
    claims = re.findall(
        r"([\d.e-]+) (better|worse) than (?:the best simple rule there, ')?([\w +]+)", " ".join(advice.findings)
    )
    assert len(claims) == len(advice.gains) >= 2
    for size, direction, rival in claims:
        assert float(size) * (1 if direction == "better" else -1) == pytest.approx(
            held[advice.choice] - held[rival], rel=1e-3, abs=1e-9
        )


def test_memory_that_pays_is_chosen_and_credited():
    found = socfw.advise(
        Trader(),
        trending(),
        processes={"AR2": Autoregression(2)},
        methods={"MPC": socfw.MPC()},
        solver=socfw.Grid(points=9),
    )
    gain = found.gains.loc["process"]
    assert found.choice == "MPC + AR2" and gain.clear and gain.low > 0 and gain.against == "MPC + independent"
    assert found.solution.process.history.values[:, 0] == pytest.approx(
        trending().to_numpy()[-found.settings["window"] :]
    )


def test_the_choosing_never_sees_the_held_out_rows(advice):
    changed = persistent(600, -0.8)
    changed.iloc[400:] = 30 - 8 * changed.iloc[400:]
    other, choosing = (
        socfw.advise(Trader(), changed, processes=MEMORY),
        ["candidate", "episodes", "shortfall", "outcome"],
    )
    pd.testing.assert_frame_equal(other.table[choosing], advice.table[choosing])
    assert other.settings == advice.settings and other.result(other.choice) != advice.result(advice.choice)


def test_independent_prices_seldom_earn_a_claim_for_memory():
    options = {"methods": {"MPC": socfw.MPC()}, "solver": socfw.Grid(points=9), "refit": "never"}
    runs = [socfw.advise(Trader(), persistent(200, 0, seed=seed), processes=MEMORY, **options) for seed in range(20)]
    assert sum(run.choice == "MPC + AR" for run in runs) <= 2
    unasked = socfw.advise(Trader(), persistent(200, 0), **options).table.set_index("candidate")["outcome"]
    assert unasked["MPC + autoregression"] == "not played: the history shows no memory"


def test_a_stock_that_is_used_up_gets_episodes_and_a_rule_that_nothing_beats_is_kept(tmp_path):
    prices = pd.Series(50 * np.exp(np.random.default_rng(0).normal(0, 0.01, 400).cumsum()))
    problem = variant(Storage, discount=0.9)
    found = socfw.advise(problem, prices, processes=MEMORY, refit="never")
    assert (found.choice, found.is_rule, found.settings["continuous"]) == ("myopic", True, False)
    assert "no method clearly beat it" in found.verdict
    assert found.result("myopic") == pytest.approx(prices[found.held_out.episodes.index].mean())
    found.solution.save(tmp_path / "rule")
    assert socfw.load(tmp_path / "rule", problem).policy(stock=1, price=40).controls["keep"] == 0


def test_a_choice_that_the_held_out_rows_contradict_is_warned_of():
    prices = persistent(300, -0.8)
    prices.iloc[200:] = np.linspace(2.5, 0.1, 100)
    with pytest.warns(socfw.SocfwWarning, match="'myopic' did better there"):
        found = socfw.advise(Trader(), prices, processes={}, methods={"SDP": socfw.SDP()})
    assert (
        found.choice == "SDP + independent" and found.result(found.choice) < 0 and "do not bear it out" in found.verdict
    )


def test_seasons_come_from_the_dates_and_a_finite_day_begins_at_midnight():
    hours = pd.date_range("2024-03-10 05:00", periods=24 * 30, freq="h", tz="Europe/Berlin")
    prices = pd.Series(5 + 2.0 * (hours.hour >= 12) + np.random.default_rng(0).normal(0, 0.01, len(hours)), index=hours)
    day = variant(Trader, horizon=socfw.Finite(24), discount=1.0)
    found = socfw.advise(day, prices, processes={}, methods={"MPC": socfw.MPC()}, solver=socfw.Grid(points=5))
    assert (found.settings["season"], found.settings["time_step"]) == ("hour", "1 hour")
    assert set(found.held_out.episodes.index.hour) == {0} and found.share_of_foresight > 0.97
    assert found.solution.summary()["begins"] == "2024-04-09"


def test_workers_and_a_checkpoint_change_nothing(tmp_path, monkeypatch):
    from socfw.studies.race import RaceJob

    def run(prices, **options):
        return socfw.advise(Trader(), prices, processes=MEMORY, solver=socfw.Grid(points=9), **options).table

    prices, path = persistent(150, -0.8), tmp_path / "race.jsonl"
    alone = run(prices)
    pd.testing.assert_frame_equal(run(prices, n_jobs=2, checkpoint=path), alone)
    monkeypatch.setattr(RaceJob, "run", None)
    pd.testing.assert_frame_equal(run(prices, checkpoint=path), alone)
    with pytest.raises(SocfwError, match="different settings"):
        run(prices + 1, checkpoint=path)


@pytest.mark.parametrize(
    "rows, options, words",
    [
        (12, {}, "too few to train"),
        (90, {"window": 59}, "too few for a window"),
        (90, {"held_out": 1}, "held_out"),
        (90, {"season": "moon"}, "no season"),
        (90, {"processes": {"AR": "ar"}}, "processes"),
        (90, {"methods": {"mine": socfw.GreedyPolicy}}, "methods"),
        (90, {"continuous": True, "step": 3}, "no step"),
    ],
)
def test_bad_settings_are_refused(rows, options, words):
    with pytest.raises(SocfwError, match=words):
        socfw.advise(Trader(), persistent(rows), **options)
