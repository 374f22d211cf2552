"""Perfect foresight along paths of many rows."""

import numpy as np
import pytest

import socfw
from socfw import Control, State
from socfw.studies import foresight


class Stock(socfw.Problem):
    noises, discount = ("demand",), 0.99
    states = {"stock": State(0, 30, initial=0, integer=True), "due": State(0, 9, initial=0, integer=True)}
    controls = {"order": Control(0, 9, integer=True)}

    def transition(self, s):
        return {"stock": socfw.math.minimum(socfw.math.maximum(s.stock + s.due - s.demand, 0), 30), "due": s.order}

    def objective(self, s):
        return abs(s.stock + s.due - s.demand) + 0.5 * s.order


@pytest.mark.parametrize("kept", [10**9, 0])
def test_a_grid_needs_memory_for_one_row_at_a_time(monkeypatch, kept):
    monkeypatch.setattr("socfw.solvers.grid.axes._memory", lambda: 1_000_000)
    monkeypatch.setattr(foresight, "_MOST_KEPT", kept)
    demands = np.random.default_rng(0).integers(0, 9, (450, 1)) + 0.0
    found = foresight.perfect_foresight(socfw.Model(Stock()), np.zeros(450, dtype=int), demands, by_stage=True)
    # The first demand is lost, and each later one is ordered the row before.
    assert found.stages == pytest.approx(np.r_[demands[0], np.zeros(449)] + 0.5 * np.r_[demands[1:, 0], 0])


def test_stages_that_stand_alone_are_solved_in_blocks():
    class Stall(socfw.Problem):
        noises, discount, states = ("demand",), 0.99, {}
        controls = {"order": Control(0, None, integer=True)}

        def transition(self, s):
            return {}

        def objective(self, s):
            return abs(s.order - s.demand)

    demands = np.random.default_rng(0).uniform(0, 9, (120, 1))
    found = foresight.perfect_foresight(socfw.Model(Stall()), np.zeros(120, dtype=int), demands)
    assert found.objective == pytest.approx(0.99 ** np.arange(120) @ np.abs(demands - demands.round())[:, 0])
