"""MPC's forecast is whole where a fraction would be infeasible, and the mean everywhere else."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import socfw
from socfw import Control, State
from socfw.math import maximum, minimum

COUNTS = pd.Series(np.random.default_rng(0).binomial(7, 0.45, 60).astype(float), name="demand")


class Store(socfw.Problem):
    """Each demand is met from stock or lost. `pack` units of demand make one of stock."""

    horizon, noises = socfw.Finite(3), ("demand",)

    def __init__(self, *, pack=1, early=False, whole_losses=True):
        self.pack, self.states = pack, {"stock": State(0, 8, initial=2, integer=True)}
        self.controls = {
            "order": Control(0, 3, integer=True, before_noise=early),
            "lost": Control(0, 20, integer=whole_losses),
        }

    def transition(self, s):
        return {"stock": s.stock + s.order + s.lost - s.demand / self.pack}

    def objective(self, s):
        return s.order + 0.2 * s.stock + 5 * s.lost


class Crew(socfw.Problem):
    """Each job goes to the crew or to an agency. Only an equality ties the jobs to integers."""

    horizon, noises = socfw.Finite(2), ("jobs", "wage")
    states = {"fatigue": State(0, 20, initial=0)}

    def __init__(self, *, whole_agency=True):
        self.controls = {"own": Control(0, 3, integer=True), "agency": Control(0, 9, integer=whole_agency)}

    def constraints(self, s):
        return [s.own + s.agency == s.jobs]

    def transition(self, s):
        return {"fatigue": s.fatigue + s.own}

    def objective(self, s):
        return s.wage * s.agency + 0.1 * s.fatigue


class Shop(socfw.Problem):
    horizon, discount, noises = socfw.Stationary(), 0.8, ("demand",)
    states, controls = {"stock": State(0, 7, initial=4, integer=True)}, {"order": Control(0, 7, integer=True)}

    def transition(self, s):
        return {"stock": s.stock - minimum(s.stock, s.demand) + s.order}

    def objective(self, s):
        return s.stock + 4 * maximum(s.demand - s.stock, 0)


def forecast(problem, data, node=0):
    return socfw.solve(problem, data, socfw.MPC()).beliefs[node].atoms[0].tolist()


@pytest.mark.filterwarnings("ignore:SDDP did not converge")
@pytest.mark.parametrize(
    "solver", [None, socfw.Grid(), socfw.ExtensiveForm(), socfw.RecedingHorizon(), socfw.SDDP(iterations=10)], ids=repr
)
def test_every_solver_plans_on_the_nearest_whole_demand(solver):
    # Three demands of 4 against 2 in stock and 9 ordered: one is lost, and 2 and then 1 are held.
    assert socfw.solve(Store(), [1, 4, 6], socfw.MPC(), solver).objective == pytest.approx(9 + 5 + 0.2 * 3)


@pytest.mark.parametrize(
    ("problem", "data", "expected"),
    [
        (Store(early=True), [1, 4, 6], [4]),
        (Store(), stats.poisson(2.7), [3]),
        (Store(), socfw.PerNode([[0, 0, 1], [5, 6, 6], [1]]), [0]),
        (Store(pack=12), [12, 24, 48], [24]),
        (Store(pack=0.25), [0.25, 0.5, 1.25], [0.75]),
        (Store(), [10, 10, 20], [13]),
        (Store(), socfw.Independent().fit([1, 4, 6]), [4]),
        (Crew(), {"jobs": [1, 4, 6], "wage": [1, 1, 2]}, [4, 4 / 3]),
        # In these a continuous control takes up the fraction.
        (Store(whole_losses=False), [1, 4, 6], [11 / 3]),
        (Crew(whole_agency=False), {"jobs": [1, 4, 6], "wage": [1, 1, 2]}, [11 / 3, 4 / 3]),
    ],
)
def test_only_what_must_be_whole_is_rounded(problem, data, expected):
    assert forecast(problem, data) == pytest.approx(expected, abs=1e-12)


def test_a_continuous_control_that_an_equality_fixes_takes_up_no_fraction():
    class Fixed(Store):
        def constraints(self, s):
            return [s.lost == maximum(s.demand - s.stock, 0)]

    assert forecast(Fixed(whole_losses=False), [1, 4, 6]) == [4]


def test_a_demand_that_always_empties_the_shop_keeps_its_mean():
    assert forecast(Shop(), [8, 9]) == [8.5]


@pytest.mark.filterwarnings("ignore:The perfect-foresight bound")
@pytest.mark.parametrize(
    ("process", "solver"),
    [
        (socfw.MarkovChain(2), None),
        (socfw.MarkovChain(2), socfw.RecedingHorizon(lookahead=3)),
        (socfw.Autoregression(), socfw.RecedingHorizon(lookahead=3)),
        (socfw.Forecast(lambda past: [past.demand.iloc[-4:].mean()] * 2), socfw.RecedingHorizon(lookahead=3)),
    ],
    ids=repr,
)
def test_a_backtest_on_counts_has_no_failures(process, solver):
    found = socfw.backtest(Shop(), {"a": (socfw.MPC(), solver, process)}, COUNTS, window=54, refit="never", stages=6)
    assert len(found.decisions) == 6
    assert found.decisions.order.sum() > 0


def test_a_given_path_is_whole_and_not_negative():
    policy = socfw.solve(Store(), [1, 4, 6], socfw.MPC(), socfw.RecedingHorizon()).policy
    # With nothing in stock now, 2 are ordered ahead for a demand of 5 against the next order of 3.
    assert policy(stock=0, demand=0, forecast=[4.8, -0.7]).controls["order"] == 2
    assert policy(stock=8, demand=0, forecast=[-0.7, 0.2]).controls["order"] == 0


def test_the_theorems_are_checked_on_whole_demands():
    assert socfw.diagnose(Store(), [1, 4, 6]).curvature == "convex"
    rounded, exact = socfw.verify(Store(), [1, 4, 6]), socfw.verify(Store(), [1, 4, 7])
    assert rounded.passed and exact.passed
    assert [found.checks["corollary_4_2"].status for found in (rounded, exact)] == ["not_applicable", "holds"]
