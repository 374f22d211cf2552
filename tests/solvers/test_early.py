"""Controls that are chosen before the noise is seen."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import socfw
from socfw import SDDP, Control, ExtensiveForm, Grid, State

DEMANDS = [0, 1, 1, 4]
SOLVERS = [None, Grid(), SDDP(), ExtensiveForm()]


class Bakery(socfw.Problem):
    """Bakes before the demand is known, and buys in what is missing."""

    noises = ("demand",)

    def __init__(self, horizon, discount=0.9, early=True):
        self.horizon, self.discount = horizon, discount
        self.states = {"stock": State(0, 8, initial=0)}
        self.controls = {"bake": Control(0, 4, before_noise=early), "keep": Control(0, 8)}

    def constraints(self, s):
        return {"oven": s.bake <= 3}

    def transition(self, s):
        return {"stock": s.keep}

    def objective(self, s):
        return s.bake + 0.4 * s.keep + 6 * socfw.math.maximum(s.demand + s.keep - s.stock - s.bake, 0)

    def terminal(self, s):
        return -0.5 * s.stock


@cache
def optimum(stages, stock, discount=0.9, worst=4):
    """Over whole numbers, with the mean of the `worst` demands."""
    if not stages:
        return -0.5 * stock

    def after(bake, demand):
        costs = (bake + 0.4 * keep + 6 * max(demand + keep - stock - bake, 0) for keep in range(9))
        return min(cost + discount * optimum(stages - 1, keep, discount, worst) for keep, cost in enumerate(costs))

    return min(np.sort([after(bake, demand) for demand in DEMANDS])[-worst:].mean() for bake in range(4))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_the_order_does_not_see_the_demand(solver, tmp_path):
    problem = Bakery(socfw.Finite(3))
    solution = socfw.solve(problem, DEMANDS, solver=solver)
    assert solution.objective == pytest.approx(optimum(3, 0), rel=1e-3)
    assert solution.objective > 1.2 * socfw.solve(Bakery(socfw.Finite(3), early=False), DEMANDS).objective
    assert solution.value(stock=2, node=1) == pytest.approx(optimum(2, 2), rel=1e-3)
    assert solution.bracket[0] <= optimum(3, 0) <= solution.bracket[1]
    assert socfw.evaluate(problem, solution.policy, DEMANDS).mean == pytest.approx(optimum(3, 0), rel=2e-3)
    solution.save(tmp_path / "bakery.socfw")
    for policy in (solution.policy, socfw.load(tmp_path / "bakery.socfw", problem).policy):
        assert policy.before_noise(stock=0) == {"bake": pytest.approx(3)}
        assert policy(stock=0, demand=[0, 4, 9]).controls["bake"] == pytest.approx([3, 3, 3])
    with pytest.raises(socfw.SocfwError, match="before the noise"):
        socfw.load(tmp_path / "bakery.socfw", Bakery(socfw.Finite(3), early=False))


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=repr)
def test_a_constraint_on_an_early_control_has_the_expected_dual(solver):
    # One more loaf costs 1, saves 6 a quarter of the time, and is otherwise kept for 0.4 and then worth 0.45.
    policy = socfw.solve(Bakery(socfw.Finite(1)), DEMANDS, solver=solver).policy
    assert policy(stock=0, demand=1).duals["oven"] == pytest.approx(1 - 6 / 4 - 0.75 * 0.05, rel=1e-4)


def test_on_a_cycle_and_under_ambiguity():
    solution = socfw.solve(Bakery(socfw.Stationary(), 0.6), DEMANDS, socfw.DRO(socfw.CVaR(0.5)))
    assert solution.objective == pytest.approx(optimum(30, 0, 0.6, 2), rel=1e-3)


def test_a_backtest_and_its_myopic_rule_keep_to_the_timing():
    history = pd.DataFrame({"demand": np.random.default_rng(0).choice(DEMANDS, 36)})
    methods = {"SDP": (socfw.SDP(), ExtensiveForm()), "rule": (socfw.SDP(), socfw.SimpleRule())}
    decisions = socfw.backtest(Bakery(socfw.Finite(2)), methods, history, window=24, refit_every=100).decisions
    first = decisions[decisions["stage"] == 0]
    assert first["demand"].nunique() > 1 and (first.groupby("method")["bake"].std() < 1e-9).all()


def test_with_a_process_it_needs_the_last_observation():
    process = socfw.Autoregression.given([0.5], [0.0, 1.0])
    policy = socfw.solve(Bakery(socfw.Finite(1)), process, solver=ExtensiveForm()).policy
    assert policy.before_noise(stock=0, past=[3.0])["bake"] == pytest.approx(2.5)
    assert policy(stock=0, demand=0.1, past=[3.0]).controls["bake"] == pytest.approx(2.5)
    with pytest.raises(socfw.SocfwError, match="past="):
        policy(stock=0, demand=0.1)


def test_what_would_let_it_see_the_noise_is_refused(tmp_path):
    problem = Bakery(socfw.Finite(2))
    chain = socfw.MarkovChain(2).fit(np.random.default_rng(0).choice(DEMANDS, 99))
    for ask in (
        lambda: socfw.to_pyomo(problem, DEMANDS),
        lambda: socfw.bellman_operator(problem, DEMANDS),
        lambda: socfw.write_stochoptformat(tmp_path / "x.sof.json", problem, DEMANDS),
        lambda: socfw.solve(problem, chain),
    ):
        with pytest.raises(socfw.UnsupportedError, match="chosen before"):
            ask()

    class Peeking(Bakery):
        def bounds(self, s):
            return {"bake": (s.demand, None)}

    with pytest.raises(socfw.SocfwError, match="cannot read the noise"):
        socfw.solve(Peeking(socfw.Finite(2)), [0, 1])


def test_the_solvers_own_results_are_there():
    solution = socfw.solve(Bakery(socfw.Finite(2)), DEMANDS, solver=SDDP())
    assert solution.bound == solution.objective == pytest.approx(socfw.plot_bounds(solution).lines[0].get_ydata()[-1])
    assert set(solution.cut_table()["node"]) == {0, 1, 2}
