"""Solving with a process, against the same model written by hand and against brute force."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from models import SHOCKS, Dam, Seller, Smoothing, build, persistent, variant

import socfw
from problems import ARPrice, Battery, GasStorage, MultiReservoir
from socfw import (
    DOO,
    DRO,
    MPC,
    SDDP,
    SDP,
    Autoregression,
    Control,
    ExtensiveForm,
    Forecast,
    Grid,
    Independent,
    MarkovChain,
    RecedingHorizon,
    SocfwError,
    State,
    UnsupportedError,
)

PRICE = Autoregression.given(0.6, SHOCKS, past=1.0)
CHAIN = [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]]


def close(solution, truth):
    return solution.converged and abs(solution.objective - truth) <= max(3 * solution.error, 1e-6 * abs(truth))


def dam_optimum(inflows, count):
    """`Dam` on the tree of `count` equally likely draws a stage. `inflows(draws)` is the last inflow after them."""
    cost, rules, level = 0, [], {(): 4.0}
    for stage in range(4):
        for draws in itertools.product(range(count), repeat=stage + 1):
            release, level[draws] = cp.Variable(bounds=[0, 6]), cp.Variable(bounds=[0, 10])
            rules.append(level[draws] <= level[draws[:-1]] + inflows(draws) - release)
            cost += (6 - release + 4 * cp.pos(3 - release)) / count ** (stage + 1)
    return cp.Problem(cp.Minimize(cost), rules).solve()


@pytest.mark.parametrize("method, value", [(SDP(), -23.99555), (MPC(), -22)], ids=["SDP", "MPC"])
def test_the_reference_values_of_ar_price(method, value):
    solution = socfw.solve(Seller(), PRICE, method)
    assert close(solution, value) and solution.error < 1e-3 * abs(value)
    assert socfw.solve(Seller(), PRICE, method, accuracy=2e-5).objective == pytest.approx(value, rel=2e-5)


@pytest.mark.parametrize("method", [DRO(socfw.CVaR(0.5)), DOO(socfw.TotalVariation(0.2))], ids=repr)
def test_ambiguity_acts_on_the_innovations(method):
    solution, by_hand = socfw.solve(Seller(), PRICE, method), socfw.solve(ARPrice(), SHOCKS, method)
    assert solution.objective == pytest.approx(by_hand.objective, rel=3e-4)
    worst, same = solution.distribution(stock=2), by_hand.distribution(stock=2, last_price=1)
    assert worst.values == pytest.approx(0.6 + same.values) and worst.probabilities == pytest.approx(same.probabilities)


def test_questions_use_the_users_names():
    solution, by_hand = socfw.solve(Seller(), PRICE), socfw.solve(ARPrice(), SHOCKS)
    prices = np.array([0.5, 0.8, 1.6])
    decision, same = solution.policy(stock=2, price=prices), by_hand.policy(stock=2, last_price=1, shock=prices - 0.6)
    assert list(decision.next_state) == ["stock"] and decision.objective == pytest.approx(same.objective, abs=0.05)
    assert solution.value(stock=2) == pytest.approx(solution.objective)
    assert solution.value(stock=1, past=[2.0]) == pytest.approx(by_hand.value(stock=1, last_price=2), rel=1e-3)
    assert solution.marginal_value(stock=2)["stock"] == pytest.approx(
        by_hand.marginal_value(stock=2, last_price=1)["stock"], rel=1e-2
    )
    assert solution.process is PRICE and solution.summary()["problem"] == "Seller"


@pytest.mark.parametrize("solver", [None, Grid(), SDDP(), ExtensiveForm()], ids=repr)
@pytest.mark.parametrize("form, slopes", [("additive", [0.5]), ("multiplicative", [0.6]), ("additive", [0.5, 0.3])])
def test_inflows_with_memory_on_each_solver(solver, form, slopes):
    shocks = [0.4, 1.6] if form == "multiplicative" else [-0.6, 0.6]

    def inflow(draws):
        values = [2.0, 1.5]
        for draw in draws:
            carried = sum(slope * (value - 3) for slope, value in zip(slopes, values[::-1]))
            values.append((3 + carried) * shocks[draw] if form == "multiplicative" else 3 + carried + shocks[draw])
        return values[-1]

    process = Autoregression.given(slopes, shocks, mean=3, past=[2.0, 1.5], form=form)
    assert close(socfw.solve(Dam(), process, SDP(), solver), dam_optimum(inflow, 2))


@pytest.mark.parametrize("solver", [Grid(), SDDP()], ids=repr)
def test_a_users_own_process(solver):
    process = Smoothing().fit([3.0, 2.0, 4.0, 2.5])
    level, ratios = 2.875, []
    for value in (3.0, 2.0, 4.0, 2.5):
        ratios.append(value / level)
        level += 0.4 * (value - level)

    def inflow(draws, level=level):
        for draw in draws:
            value = level * ratios[1 + draw]
            level += 0.4 * (value - level)
        return value

    solution = socfw.solve(Dam(), process, SDP(), solver)
    assert close(solution, dam_optimum(inflow, 3))
    with pytest.raises(SocfwError, match="past="):
        solution.policy(water=4, inflow=2)
    with pytest.warns(socfw.SocfwWarning, match="remembers more"):
        solution.policy(water=4, inflow=2, past=[3.0])
    assert 0 <= solution.policy(water=4, inflow=2, past=[3.0] * 12).controls["release"] <= 6


def test_longer_lags_need_the_past_and_use_it():
    process = Autoregression.given([0.1, 0.8], [-0.1, 0.1], mean=2)
    policy = socfw.solve(variant(Seller, horizon=socfw.Finite(3)), process).policy
    assert [policy(stock=2, price=2, past=[last]).controls["keep"] for last in (1.5, 2.5)] == pytest.approx([0, 3])
    with pytest.raises(SocfwError, match="at least 1 earlier"):
        policy(stock=2, price=2)


@pytest.mark.parametrize("solver", [None, SDDP()], ids=repr)
def test_a_chain_matches_the_same_chain_as_a_horizon(solver):
    problem, prices = variant(Seller, discount=0.7), [0.5, 1.0, 3.0]
    written = variant(Seller, discount=0.7, horizon=socfw.Markov(CHAIN, initial=CHAIN[1]))
    by_hand = socfw.solve(written, socfw.PerNode([[price] for price in prices]))
    solution = socfw.solve(problem, MarkovChain.given(CHAIN, prices, past=1.0), SDP(), solver)
    assert solution.objective == pytest.approx(by_hand.objective, rel=1e-4)
    for node, price in enumerate([0.6, 0.9, 2.5]):
        ours, theirs = solution.policy(stock=3, price=price), by_hand.policy(stock=3, price=price, node=node)
        assert ours.objective == pytest.approx(theirs.objective, abs=1e-3)


def test_independent_seasons_match_a_split_history():
    history = 50 + 10 * persistent(24 * 5, 0.0, spread=1.0, frequency="h")
    fitted, split = Independent("hour").fit(history), socfw.split_history(history, by="hour")
    a, b = (socfw.solve(Battery(discount=0.99), data, solver=Grid(points=21)) for data in (fitted, split))
    assert a.values == pytest.approx(b.values)


def test_a_price_on_sddp_goes_to_a_lattice_and_decides_at_the_observed_value():
    problem = variant(Seller, horizon=socfw.Finite(5))
    exact = socfw.solve(problem, PRICE, SDP(), ExtensiveForm())
    solution = socfw.solve(problem, PRICE, SDP(), SDDP())
    assert solution.summary()["regimes"] > 1 and close(solution, exact.objective) and solution.error < 0.1
    assert socfw.evaluate(problem, solution.policy, PRICE).mean == pytest.approx(exact.objective, rel=2e-3)
    assert solution.policy(stock=2, price=1.2345, node=4).objective == pytest.approx(-3 * 1.2345)
    assert socfw.solve(problem, PRICE, MPC(), SDDP()).objective == pytest.approx(
        socfw.solve(problem, PRICE, MPC(), ExtensiveForm()).objective, rel=0.01
    )
    with pytest.raises(UnsupportedError, match="no innovations to act on"):
        socfw.solve(problem, PRICE, DRO(socfw.CVaR(0.5)), SDDP())


def test_noise_times_a_state_stays_on_the_simplex_kernel():
    problem = MultiReservoir(stages=3)
    process = Autoregression(season="month", form="multiplicative").fit(problem.history())
    solution = socfw.solve(problem, process, SDP(), SDDP())
    assert close(solution, socfw.solve(problem, process, SDP(), ExtensiveForm()).objective)
    grown = variant(
        Dam,
        transition=lambda s: {"water": s.inflow * s.water + 1 - s.release - s.spill},
        objective=lambda s: 4 * socfw.math.maximum(3 - s.release, 0) + 0.1 * s.inflow * s.water,
    )
    other = socfw.solve(grown, [0.5, 0.9, 1.7], SDP(), SDDP())
    assert close(other, socfw.solve(grown, [0.5, 0.9, 1.7], SDP(), ExtensiveForm()).objective)
    for found in (solution, other):
        assert all(held.resolver.pivoting and held.resolver.engine_solves < 5 for held in found.policy.cuts)


def test_the_grids_decisions_do_not_multiply_by_the_atoms():
    def work(rows):
        process = Autoregression().fit(persistent(rows, level=1.0, spread=0.1))
        return socfw.solve(Seller(), process, solver=Grid(points=31)).bellman_operator.effort.spent[0]

    assert work(3000) < 2 * work(30)


def test_a_final_level_is_met_under_a_process():
    members = {
        "horizon": socfw.Finite(4),
        "constraints": lambda s: [s.keep >= 3.5] if s.node == 3 else [],
    }
    solution = socfw.solve(variant(Seller, **members), PRICE, SDP(), Grid())
    assert close(solution, socfw.solve(variant(ARPrice, **members), SHOCKS, SDP(), ExtensiveForm()).objective)
    assert np.isinf(solution.values).any()


def plan(prices, stock):
    keep = cp.Variable(len(prices), bounds=[0, 4])
    sold = cp.hstack([stock, keep[:-1]]) + 1 - keep
    program = cp.Problem(
        cp.Minimize(0.95 ** np.arange(len(prices)) @ (0.05 * keep - cp.multiply(prices, sold))), [sold >= 0]
    )
    return program.solve(), keep.value[0]


def test_receding_horizon_plans_on_the_conditional_mean_or_on_todays_forecast():
    solution = socfw.solve(Seller(), PRICE, MPC(), RecedingHorizon(lookahead=6))
    for price in (0.3, 2.0, 0.7):
        value, keep = plan(1 + (price - 1) * 0.6 ** np.arange(6), 2)
        assert solution.value(stock=2, price=price) == pytest.approx(value)
        assert solution.policy(stock=2, price=price).controls["keep"] == pytest.approx(keep, abs=1e-6)
    plain = socfw.solve(Seller(), [1.0], MPC(), RecedingHorizon(lookahead=6))
    for policy, path in itertools.product((solution.policy, plain.policy), ([0.2] * 5, [0.9, 3, 3, 1, 1], [5.0] * 9)):
        keep = plan(np.r_[1.0, path[:5]], 2)[1]
        assert policy(stock=2, price=1, forecast=path).controls["keep"] == pytest.approx(keep, abs=1e-6)
    with pytest.raises(SocfwError, match="RecedingHorizon takes a forecast"):
        socfw.solve(Seller(), PRICE, MPC()).policy(stock=2, price=1, forecast=[1, 2])


def test_receding_horizon_on_a_chain_and_in_logs():
    chain = MarkovChain.given(CHAIN, [0.5, 1.0, 3.0])
    means = [np.linalg.matrix_power(CHAIN, k)[1] @ [0.5, 1.0, 3.0] for k in range(1, 4)]
    logs = Autoregression.given(0.5, [-1.0, 1.0], form="log")
    ahead = np.cumprod(np.cosh(0.5 ** np.arange(3)))
    for process, path in ((chain, means), (logs, ahead)):
        solution = socfw.solve(Seller(), process, MPC(), RecedingHorizon(lookahead=4))
        assert solution.value(stock=2, price=1.0) == pytest.approx(plan(np.r_[1.0, path], 2)[0])


def test_every_hour_of_a_battery_shares_one_warm_program():
    history = 50 + 10 * persistent(96, spread=1.0, frequency="h")
    policy = socfw.solve(Battery(), Forecast(24).fit(history), MPC(), RecedingHorizon()).policy
    for node in range(24):
        policy.plan(node, policy.model.states.initial, policy.beliefs[node].atoms[0], np.inf)
    assert len({id(policy._warm[node][1]) for node in range(24)}) == 1


def test_a_forecast_with_errors_on_a_finite_horizon():
    fitted = Forecast(2).fit([3.0, 1.0, 4.0, 2.0, 2.0, 1.5])
    data = socfw.PerNode(
        [
            value + np.array(errors) - np.mean(errors)
            for value, errors in [(2, [1, 1, -2, -0.5]), (1.5, [1, -2, -0.5])] * 1
        ]
    )
    problem = variant(Seller, horizon=socfw.Finite(2))
    assert socfw.solve(problem, fitted).objective == pytest.approx(socfw.solve(problem, data).objective)


def test_a_finite_horizon_begins_after_the_history():
    history = pd.Series(np.tile(np.arange(1.0, 13), 3)[:-5], index=pd.date_range("2020-01", periods=31, freq="MS"))
    problem = build(
        horizon=socfw.Finite(2),
        noises=("month",),
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.u},
        objective=lambda s: s.month + s.u,
    )
    process = Independent("month").fit(history)
    solution = socfw.solve(problem, process)
    assert solution.objective == pytest.approx(8 + 9) and solution.summary()["begins"] == "2022-08-01"
    assert socfw.solve(problem, process.after(date="2023-12-01")).objective == pytest.approx(12 + 1)
    assert solution.value(x=0, date="2022-09-15") == pytest.approx(9)


def test_a_longer_season_extends_a_cycle():
    history = persistent(7 * 8, 0.0, level=1.0, spread=0.02)
    history[history.index.day_of_week == 4] += 2
    policy = socfw.solve(Seller(), Independent("weekday").fit(history)).policy
    thursday, saturday = (policy(stock=3, price=1.2, date=f"2024-06-{day}").controls["keep"] for day in (13, 15))
    assert (thursday, saturday) == pytest.approx((4, 0), abs=1e-3)
    with pytest.raises(SocfwError, match="date="):
        policy(stock=3, price=1.2)


def test_gas_storage_against_a_linear_program():
    store = GasStorage(discount=0.95)
    prices = np.array([given.mean() for given in store.example_data().data]) ** 2
    count = 12 * 20
    inject, withdraw, level = (cp.Variable(count, nonneg=True) for _ in range(3))
    before = cp.hstack([0, level[:-1]])
    rules = [
        level == before + inject - withdraw,
        level <= 100,
        inject <= 25 - 0.15 * before,
        withdraw <= 20 + 0.3 * before,
    ]
    gains = cp.multiply(np.tile(prices, 20), withdraw - 1.015 * inject) - 0.02 * (inject + withdraw)
    best = cp.Problem(cp.Maximize(0.95 ** np.arange(count) @ gains), rules).solve()
    assert socfw.solve(store, socfw.PerNode(prices[:, None])).objective == pytest.approx(best, rel=1e-3)


def test_columns_are_matched_by_name():
    history = pd.DataFrame({"demand": 3 + persistent(40, seed=1) / 10, "inflow": persistent(40)})
    problem = variant(
        Dam, noises=("inflow", "demand"), objective=lambda s: 5 * socfw.math.maximum(s.demand - s.release, 0)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        a, b = (
            socfw.solve(problem, Autoregression().fit(history[order]), MPC(), RecedingHorizon())
            for order in (["demand", "inflow"], ["inflow", "demand"])
        )
    assert a.value(water=0, inflow=1, demand=4) == pytest.approx(b.value(water=0, inflow=1, demand=4))
    assert a.value(water=0, inflow=1, demand=4) > 15


@pytest.mark.parametrize(
    "problem, process, words",
    [
        (Seller(), Autoregression(), "not fitted"),
        (Seller(), Autoregression().fit(np.random.default_rng(0).random((20, 2))), "2 column"),
        (Battery(step=1), Autoregression(season="hour").fit(persistent(400, frequency="15min")), "resample"),
        (Battery(), Independent("month").fit(persistent(9000, frequency="h")), "shorter season"),
    ],
)
def test_a_process_that_does_not_fit_is_refused(problem, process, words):
    with pytest.raises(SocfwError, match=words):
        socfw.solve(problem, process)


def summing(discount, noises=("z",)):
    """Its objective is the expected discounted sum of the first noise."""
    return build(
        sense="min",
        discount=discount,
        noises=noises,
        states={"x": socfw.State(0, 1, initial=0)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.u},
        objective=lambda s: s.z + s.u,
    )


@pytest.mark.parametrize("slope, shock, discount", [(1.0, 0.2, 0.95), (0.99, 0.1, 0.99)])
def test_a_logarithm_near_a_unit_root_keeps_its_tail(slope, shock, discount):
    stages = np.arange(6000)
    exact = np.exp(stages * np.log(discount) + np.log(np.cosh(shock * slope**stages)).cumsum()).sum()
    solution = socfw.solve(summing(discount), Autoregression.given(slope, [-shock, shock], form="log"))
    assert solution.converged and solution.objective == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("slope", [1.05, -1.05])
def test_a_memory_that_drifts_away_is_followed_while_it_counts(slope):
    solution = socfw.solve(summing(0.9), Autoregression.given(slope, [-1, 1], past=1))
    assert solution.converged and solution.objective == pytest.approx(slope / (1 - 0.9 * slope), rel=1e-3)


def test_an_array_of_the_past_is_in_the_order_of_the_problems_noises():
    history = pd.DataFrame({"other": persistent(60, level=40), "z": persistent(60, seed=1)})
    problem = summing(0.5, ("z", "other"))
    solution = socfw.solve(problem, Autoregression().fit(history), MPC(), socfw.Grid(points=5))
    named = solution.value(x=0, past=pd.DataFrame({"other": [40.2], "z": [3.1]}))
    assert solution.value(x=0, past=[[3.1, 40.2]]) == named == pytest.approx(6.1, abs=0.3)


def test_a_forecast_of_the_noise_given_as_an_innovation_is_warned_of():
    with pytest.warns(socfw.SocfwWarning, match="forecast is of the innovation"):
        socfw.solve(summing(0.5), Autoregression.given(0.5, [-1, 1], mean=50), MPC(50))
