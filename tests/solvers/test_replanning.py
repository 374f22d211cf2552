"""RecedingHorizon on a forecast and its error, and with controls that come before the noise."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import problems
import socfw
from socfw import DOO, DRO, MPC, SDP, Control, CVaR, Forecast, RecedingHorizon, State
from socfw.math import maximum, minimum
from socfw.processes.forecast_chain import ForecastChain
from socfw.solvers.trees.fan import Fan
from socfw.solvers.trees.hedging import Hedge
from socfw.solvers.trees.tables import Tables

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
METHODS = {"SDP": SDP(), "DRO": DRO(CVaR(0.5)), "DOO": DOO(CVaR(0.5))}
RISKS = {"SDP": np.mean, "DRO": lambda v: np.mean(sorted(v)[2:]), "DOO": lambda v: np.mean(sorted(v)[:2])}


class Store(socfw.Problem):
    """Whole data keep an optimum on whole decisions, so they can be enumerated."""

    noises, discount = ("load",), 0.9

    def __init__(self, horizon, early=True, integer=False, holding=0.0):
        self.horizon, self.holding = horizon, holding
        self.states = {"energy": State(0, 4, initial=1, integer=integer)}
        self.controls = {"store": Control(-2, 2, before_noise=early, integer=integer), "bought": Control(0, None)}

    def constraints(self, s):
        return {"demand": s.bought >= s.load + s.store}

    def transition(self, s):
        return {"energy": s.energy + s.store}

    def objective(self, s):
        return (1 + s.node % 3) * s.bought + (self.holding * s.energy if self.holding else 0)


class Shop(socfw.Problem):
    noises, discount = ("demand",), 0.95

    def __init__(self, horizon):
        self.horizon = horizon
        self.states = {"stock": State(0, 12, initial=2, integer=True), "due": State(0, 5, initial=1, integer=True)}
        self.controls = {"order": Control(0, None, integer=True, before_noise=True)}

    def transition(self, s):
        return {"stock": minimum(maximum(s.stock + s.due - s.demand, 0), 12), "due": s.order}

    def objective(self, s):
        left = s.stock + s.due - s.demand
        return maximum(left, 0) + 6 * maximum(-left, 0) + socfw.math.where(s.order > 0, 1.5, 0)


class Kitchen(socfw.Problem):
    horizon, discount, states = socfw.Stationary(), 0.99, {}

    def __init__(self, dishes, integer=True):
        self.noises = {"demand": dishes}
        self.controls = {"order": Control(np.zeros(dishes), None, integer=integer, before_noise=True)}

    def transition(self, s):
        return {}

    def objective(self, s):
        return (maximum(s.order - s.demand, 0) + 4 * maximum(s.demand - s.order, 0)).sum()


def chain(rows, seed, low=-3):
    rng = np.random.default_rng(seed)
    outcomes, levels = low + rng.permutation(7)[:4, None] + 0.0, low + rng.integers(0, 7, (rows, 3, 1)) + 0.0
    return ForecastChain(levels.mean(axis=1), outcomes, rng.dirichlet([1] * 3, 4), levels, rng.dirichlet([1] * 3, 3))


def believing(method):
    return lambda outcomes: method.belief(socfw.Discrete(outcomes), 0)


def enumerated(model, coming, risk, choices, play):
    """The least cost before the first row, by plain recursion over whole decisions."""
    early = model.controls.early.any()

    def value(row, x, u, noise, chances):
        cost, y = play(row, x, u, noise)
        return cost + (model.discount * later(row + 1, y, tuple(chances)) if cost < np.inf else 0)

    def weighed(row, x, noises, following, weigh):
        values = np.array([[value(row, x, u, *case) for case in zip(noises, following)] for u in choices])
        return min(map(weigh, values)) if early else weigh(values.min(axis=0))

    @cache
    def later(row, x, chances):
        if row == len(coming.path):
            return 0.0
        return weighed(row, x, coming.levels[row, :, 0], coming.moves, lambda v: np.dot(chances, v))

    return weighed(0, tuple(model.states.initial), coming.outcomes[:, 0], coming.entering, risk)


def play_store(problem):
    def play(row, x, u, load):
        cost = (1 + row % 3) * max(load + u, 0) + problem.holding * x[0]
        return cost if 0 <= x[0] + u <= 4 else np.inf, (x[0] + u,)

    return play


@pytest.mark.parametrize(
    ("early", "integer", "holding"), list(itertools.product([True, False], [True, False], [0, 0.3]))
)
def test_a_pass_equals_enumeration(early, integer, holding):
    model = socfw.Model(problem := Store(socfw.Finite(5), early, integer, holding))
    tables = Tables(model, 5, {})
    assert tables.stages.shifting.all() == (not holding)
    for seed, name in enumerate(METHODS):
        coming = chain(5, seed)
        found = tables.solve(Hedge(0, model.states.initial, None, np.empty(0), coming, believing(METHODS[name])))
        expected = enumerated(model, coming, RISKS[name], range(-2, 3), play_store(problem))
        # The worst case may be least between two whole decisions.
        assert found.value <= expected + 1e-9
        assert found.value == pytest.approx(expected, abs=0.1 if name == "DRO" and not integer else 1e-9)


def test_a_pass_takes_two_whole_states_and_a_fixed_cost():
    def play(row, x, u, demand):
        left = x[0] + x[1] - demand
        return max(left, 0) + 6 * max(-left, 0) + 1.5 * (u > 0), (min(max(left, 0), 12), u)

    model, coming = socfw.Model(Shop(socfw.Finite(5))), chain(5, 0, low=0)
    found = Tables(model, 5, {}).solve(Hedge(0, model.states.initial, None, np.empty(0), coming, believing(SDP())))
    assert found.value == pytest.approx(enumerated(model, coming, np.mean, range(6), play))


@pytest.mark.parametrize("name", METHODS)
def test_a_fan_equals_enumeration_where_later_rows_are_certain(name):
    model, coming = socfw.Model(problem := Store(socfw.Finite(4), integer=True)), chain(4, 1)
    coming = ForecastChain.certain(coming.levels[:, 0])._replace(outcomes=coming.outcomes, entering=np.ones((4, 1)))
    asked = Hedge(0, model.states.initial, None, np.empty(0), coming, believing(METHODS[name]))
    expected = enumerated(model, coming, RISKS[name], range(-2, 3), play_store(problem))
    assert Fan(model, 4, {}).solve(asked).value == pytest.approx(expected, abs=1e-5)


def test_after_the_noise_the_pass_and_the_fan_agree():
    model, coming = socfw.Model(Store(socfw.Finite(2), early=False)), chain(1, 2)
    for name, method in METHODS.items():
        asked = Hedge(0, np.array([1.0]), np.array([-1.0]), np.empty(0), coming, believing(method))
        costs = [
            max(u - 1, 0) + 0.9 * RISKS[name](2 * np.maximum(coming.outcomes[:, 0] - min(1 + u, 2), 0))
            for u in range(-1, 3)
        ]
        for planner in (Tables(model, 2, {}), Fan(model, 2, {})):
            assert planner.solve(asked).value == pytest.approx(min(costs), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_merged_plan_equals_a_linear_program(seed):
    prices, model = np.random.default_rng(seed).normal(30, 40, 30), socfw.Model(problems.Battery())
    buy, sell = cp.Variable(30, nonneg=True), cp.Variable(30, nonneg=True)
    charge = 1.234 + cp.cumsum(0.95 * buy - sell / 0.95)
    cost = (prices * 0.999 ** np.arange(30)) @ (buy - sell)
    value = cp.Problem(cp.Minimize(cost), [buy + sell <= 1, charge >= 0, charge <= 4]).solve(solver="HIGHS")
    found = Tables(model, 30, {}).only_plan(5, np.array([1.234]), prices[:, None])
    assert found.value == pytest.approx(value)
    assert found.point == pytest.approx([buy.value[0], sell.value[0]], abs=1e-6)


def test_a_limit_on_the_next_state_keeps_moves_alike():
    class Reserved(Store):
        def constraints(self, s):
            return [s.bought >= s.load + s.store, s.next.energy <= 4 - s.node % 2, s.next.energy >= s.node // 3]

    def play(row, x, u, load):
        cost, (y,) = play_store(problem)(row, x, u, load)
        return cost if row // 3 <= y <= 4 - row % 2 else np.inf, (y,)

    for early in (True, False):
        model, coming = socfw.Model(problem := Reserved(socfw.Finite(6), early)), chain(6, 0)
        tables = Tables(model, 6, {})
        found = tables.solve(Hedge(0, model.states.initial, None, np.empty(0), coming, believing(SDP())))
        assert tables.stages.shifting.all()
        assert found.value == pytest.approx(enumerated(model, coming, np.mean, range(-2, 3), play))


class Reservoir(socfw.Problem):
    noises, states = ("inflow",), {"level": State(0, 10, initial=6)}
    controls = {"release": Control(0, 3), "spill": Control(0, None)}

    def __init__(self, stages):
        self.horizon = socfw.Finite(stages)

    def transition(self, s):
        return {"level": s.level + s.inflow - s.release - s.spill}

    def objective(self, s):
        return (3 - s.release) ** 2


def test_a_curved_cost_is_planned_to_within_the_knots():
    inflows, model = np.array([0.3, 1.1, 0.2, 0.9, 0.4]), socfw.Model(Reservoir(5))
    asked = Hedge(
        0, np.array([6.0]), inflows[:1], np.empty(0), ForecastChain.certain(inflows[1:, None]), believing(SDP())
    )
    found, even = Tables(model, 5, {}).solve(asked), (6 + inflows.sum()) / 5
    assert found.value == pytest.approx(5 * (3 - even) ** 2, rel=0.005)
    assert found.point == pytest.approx([even, 0], abs=10 / 64)


def test_mpc_keeps_what_it_could_spill_later(monkeypatch):
    monkeypatch.setattr("socfw.solvers.trees.plans.Plan._on_data", None)
    policy = socfw.solve(Reservoir(6), [1, 9], MPC(), RecedingHorizon()).policy
    assert policy(level=6, inflow=4).controls == pytest.approx({"release": 3, "spill": 0}, abs=1e-3)
    assert policy(level=9, inflow=6).controls == pytest.approx({"release": 3, "spill": 2}, abs=1e-3)


@pytest.mark.parametrize("dishes", [1, 2])
def test_a_robust_newsvendor_equals_enumeration(dishes):
    history = np.random.default_rng(1).poisson(4, (30, dishes)) + 0.0
    policy = socfw.solve(Kitchen(dishes), Forecast(1).fit(history), DRO(CVaR(0.5)), RecedingHorizon(lookahead=1)).policy
    outcomes = policy.model.process.chain(policy.model.up_to(history, None), 1, seen=False).outcomes

    def worst_half(order):
        costs = np.maximum(order - outcomes, 4 * (outcomes - order)).sum(axis=1)
        return np.sort(costs.repeat(2))[len(costs) :].mean()

    best = min(map(worst_half, itertools.product(range(20), repeat=dishes)))
    assert worst_half(policy.before_noise(past=history)["order"]) == pytest.approx(best)


def test_a_stage_that_is_not_convex_goes_to_the_pass_under_mpc_too():
    problem = Shop(socfw.Finite(4))
    plan, grid = (socfw.solve(problem, [1, 3], MPC(), solver) for solver in (RecedingHorizon(), socfw.Grid()))
    assert plan.objective == pytest.approx(grid.objective)


def test_the_merged_plan_leaves_a_tie_to_the_program():
    model = socfw.Model(Store(socfw.Finite(3), early=False))
    assert Tables(model, 3, {}).only_plan(0, np.array([0.0]), np.array([[-2.0], [-2.0], [2.0]])) is None


def test_a_cost_that_falls_without_end_is_not_hidden():
    class Leaky(Store):
        def objective(self, s):
            return (1 - s.node) * s.bought

    with pytest.raises(socfw.SocfwError, match="unbounded"):
        socfw.solve(Leaky(socfw.Finite(3)), Forecast(3).fit(loads(30)), SDP(), RecedingHorizon())


def loads(count, seed=0):
    values = np.tile([-2.0, 0.5, 1.5], count // 3) + np.random.default_rng(seed).normal(size=count)
    return pd.DataFrame({"load": values}, pd.date_range("2024-01-01", periods=count, freq="8h"))


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize("dishes", [1, 7])
def test_a_newsvendor_orders_the_quantile(dishes, integer):
    history = np.random.default_rng(0).poisson(5 + 4 * np.arange(dishes), (90, dishes)) + 0.0
    process = Forecast(7).fit(history[:70])
    policy = socfw.solve(Kitchen(dishes, integer), process, SDP(), RecedingHorizon()).policy
    past = policy.model.up_to(history, None)
    outcomes = policy.model.process.chain(past, 1, seen=False).outcomes
    tried = np.arange(80.0) if integer else np.unique(np.r_[0, outcomes.clip(0).ravel()])
    misses = tried[:, None, None] - outcomes
    costs = np.maximum(misses, -4 * misses).mean(axis=1)
    expected = tried[(costs <= costs.min(axis=0) + 1e-9).argmax(axis=0)]
    assert policy.before_noise(past=history)["order"] == pytest.approx(expected, abs=1e-9)


def test_an_auction_bids_on_the_mean_prices():
    class Auction(socfw.Problem):
        horizon, discount, sense, states, noises = socfw.Stationary(), 0.99, "max", {}, {"price": 24}
        controls = {name: Control(np.zeros(24), 1, before_noise=True) for name in ("buy", "sell")}

        def constraints(self, s):
            charge = np.cumsum(0.95 * s.buy - s.sell / 0.95)
            return [charge >= 0, charge <= 4]

        def transition(self, s):
            return {}

        def objective(self, s):
            return (s.price * (s.sell - s.buy)).sum()

    history = np.random.default_rng(0).normal(60, 15, (40, 24))
    policy = socfw.solve(Auction(), Forecast(1).fit(history), SDP(), RecedingHorizon()).policy
    mean = policy.model.process.chain(policy.model.up_to(history, None), 1, seen=False).outcomes.mean(axis=0)
    buy, sell = cp.Variable(24, bounds=[0, 1]), cp.Variable(24, bounds=[0, 1])
    charge = cp.cumsum(0.95 * buy - sell / 0.95)
    best = cp.Problem(cp.Maximize(mean @ (sell - buy)), [charge >= 0, charge <= 4]).solve()
    bids = policy.before_noise(past=history)
    assert mean @ (bids["sell"] - bids["buy"]) == pytest.approx(best)

    robust = socfw.solve(Auction(), policy.model.process, DRO(CVaR(0.5)), RecedingHorizon(lookahead=1)).policy
    prices = policy.model.process.chain(policy.model.up_to(history, None), 1, seen=False).outcomes.repeat(2, axis=0)
    half, bids = len(prices) // 2, robust.before_noise(past=history)
    best = cp.Problem(cp.Maximize(cp.sum_smallest(prices @ (sell - buy), half)), [charge >= 0, charge <= 4]).solve()
    assert np.sort(prices @ (bids["sell"] - bids["buy"]))[:half].sum() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("early", [True, False])
def test_the_error_covers_the_distance_to_the_whole_tree(early):
    problem, process = Store(socfw.Finite(3), early), Forecast(3).fit(loads(15))
    plan = socfw.solve(problem, process, SDP(), RecedingHorizon())
    tree = socfw.solve(problem, process, SDP(), socfw.ExtensiveForm())
    assert abs(plan.objective - tree.objective) <= plan.error + tree.error < tree.objective
    assert plan.value(energy=1) == pytest.approx(plan.objective)


@pytest.mark.parametrize("method", [MPC(), *METHODS.values()])
def test_an_early_control_does_not_read_its_row(method, tmp_path):
    problem, history = Store(socfw.Periodic(3)), loads(60)
    solution = socfw.solve(problem, Forecast(3).fit(history[:45]), method, RecedingHorizon(lookahead=6))
    asked = {"energy": 1.3, "past": history[:50], "date": history.index[50]}
    chosen = solution.policy.before_noise(**asked)["store"]
    decision = solution.policy(load=[-9.0, 0.0, 9.0], **asked)
    assert (decision.controls["store"] == chosen).all()
    assert decision.controls["bought"] == pytest.approx(np.maximum(np.array([-9, 0, 9]) + chosen, 0))
    solution.save(tmp_path / "plan.socfw")
    assert socfw.load(tmp_path / "plan.socfw", problem).policy.before_noise(**asked)["store"] == chosen
    assert len(socfw.simulate(problem, solution.policy, solution.process, paths=2, stages=4)) == 8


@pytest.mark.parametrize("method", [MPC(), SDP()])
def test_a_controller_replans_and_sees_no_later_row(method):
    problem, history = Store(socfw.Periodic(3)), loads(45)
    changed = history.copy()
    changed.iloc[40:] += 5
    studies = [
        socfw.backtest(problem, {"own": (method, Forecast(3))}, rows, window=30, stages=15, refit="never")
        for rows in (history, changed)
    ]
    first, second = (study.decisions_of("own") for study in studies)
    assert first["store"][:11].tolist() == second["store"][:11].tolist()
    controller = socfw.Controller(problem, method, process=Forecast(3), window=30, refit="never")
    assert controller.before_noise(history[:40], energy=first["energy"].iloc[10])["store"] == first["store"].iloc[10]
    assert isinstance(controller.solution.solver, RecedingHorizon)


@pytest.mark.parametrize("data", [[-2, 1, 4], socfw.Autoregression().fit(loads(60).cumsum().to_numpy() / 5)])
def test_mpc_takes_early_controls_with_any_data(data):
    problem = Store(socfw.Finite(4), holding=0.05)
    plan, tree = (socfw.solve(problem, data, MPC(), solver) for solver in (RecedingHorizon(), socfw.ExtensiveForm()))
    assert plan.objective == pytest.approx(tree.objective)
    asked = {"energy": 1.0} | ({} if isinstance(data, list) else {"past": [0.7]})
    chosen = plan.policy.before_noise(**asked)["store"]
    assert chosen == pytest.approx(tree.policy.before_noise(**asked)["store"], abs=1e-6)
    assert plan.policy(load=7.0, **asked).controls == pytest.approx({"store": chosen, "bought": 7 + chosen})
