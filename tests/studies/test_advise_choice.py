"""How `advise` chooses where the cost falls in a few rows, and what it does when time is short."""

import numpy as np
import pytest
from models import Seller, persistent, variant

import socfw
from socfw import MPC, SDP, Autoregression, Control, Grid, State
from socfw.studies import budget, race_tasks as job

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")


class Buyer(socfw.Problem):
    """Needs one unit a stage. Holding one more costs 0.1 a stage, and saves 40 in a spike."""

    discount, noises = 0.98, ("price",)
    states, controls = {"stock": State(0, 1, initial=0)}, {"buy": Control(0, 2)}

    def transition(self, s):
        return {"stock": s.stock + s.buy - 1}

    def objective(self, s):
        return s.price * s.buy + 0.1 * s.next.stock


def with_spikes(*rows):
    prices = 1 + 0.01 * np.random.default_rng(0).random(450)
    prices[list(rows)] = 41
    return socfw.advise(Buyer(), prices, processes={}, methods={"SDP": SDP()}, solver=Grid(points=5), refit="never")


def test_quiet_rows_drop_nobody_and_a_lead_need_not_be_clear():
    advice = with_spikes(60, 280, 400)
    assert advice.choice == "SDP + independent" and not advice.is_clear and "not certain" in " ".join(advice.findings)
    assert advice.table["episodes"].nunique() == 1


def test_spikes_in_the_first_window_count():
    advice = with_spikes(20, 60, 100, 400)
    myopic = advice.table.set_index("candidate").loc["myopic"]
    assert advice.choice == "SDP + independent" and myopic["shortfall"] < 0
    assert "first window" in myopic["outcome"] and "first window" in " ".join(advice.findings)


def test_memory_that_was_not_played_is_not_judged():
    advice = socfw.advise(Buyer(), 1 + np.random.default_rng(0).random(150), methods={"SDP": SDP()})
    assert "No process with memory was tried" in " ".join(advice.findings)
    assert not [line for line in advice.findings if "no gain" in line]


def test_a_candidate_with_little_time_gets_a_coarser_grid(monkeypatch):
    monkeypatch.setattr(budget, "_LONGEST_SOLVE", 1e-9)
    monkeypatch.setattr(budget, "_OVERRUN", np.inf)
    advice = socfw.advise(variant(Seller, discount=0.9), persistent(120), processes={}, methods={"SDP": SDP()})
    assert "To save time" in " ".join(advice.findings) and "name a solver" in advice.findings[-1]


def test_a_slow_candidate_is_left_out_and_named(monkeypatch):
    """The clock here runs only while the slow forecast is called."""
    calls = []
    monkeypatch.setattr(job, "working_time", lambda: 10.0 * len(calls))
    monkeypatch.setattr(budget, "grids_stop_at", lambda _: budget.giving_up_after(np.inf, lambda: False))
    slow = socfw.Forecast(lambda past: calls.append(1) or [3.0, 3.0])
    processes = {"slow": slow, "AR": Autoregression()}
    advice = socfw.advise(variant(Seller, discount=0.9), persistent(120), processes=processes, methods={"MPC": MPC()})
    outcomes = advice.table.set_index("candidate")["outcome"]
    assert "too slow" in outcomes["MPC + slow"] and "too slow" not in outcomes["MPC + AR"]
    assert "MPC + slow would have taken too long" in " ".join(advice.findings)
