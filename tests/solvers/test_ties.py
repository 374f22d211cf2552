"""Among decisions that are equal on the forecast, MPC takes the best on the data, whatever was asked before."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import problems
import socfw
from socfw import Control, State
from socfw.math import maximum
from socfw.solvers.grid.ties import GridTies
from socfw.solvers.trees.plans import Plan

LEVELS = np.arange(7.0)


class Tank(socfw.Problem):
    """One unit may be added or removed for nothing. Beyond that, filling and draining each have a price."""

    noises = ("inflow",)

    def __init__(self, fill, drain, *, integer=False, early=False):
        self.fill, self.drain, self.horizon = fill, drain, socfw.Finite(4)
        self.states = {"level": State(0, 6, initial=3, integer=integer)}
        self.controls = {"target": Control(0, 6, integer=integer, before_noise=early)}

    def transition(self, s):
        return {"level": s.target}

    def cost(self, added):
        return self.fill * maximum(added - 1, 0) + self.drain * maximum(-added - 1, 0)

    def objective(self, s):
        return self.cost(s.target - s.level - s.inflow)


def by_enumeration(tank, outcomes):
    """W after node 0 at each whole level. Whole data put every kink there."""
    ahead = np.zeros(len(LEVELS))
    for inflows in outcomes[:0:-1]:
        costs = tank.cost(LEVELS - LEVELS[:, None] - np.reshape(inflows, (-1, 1, 1))) + ahead
        early = tank.controls["target"].before_noise
        ahead = costs.mean(axis=0).min(axis=1) if early else costs.min(axis=2).mean(axis=0)
    return ahead


SOLVERS = {
    "default": lambda: None,
    "grid": lambda: socfw.Grid(points=7),
    "receding": socfw.RecedingHorizon,
    "extensive": socfw.ExtensiveForm,
    "sddp": lambda: socfw.SDDP(iterations=25),
}
KINDS = [(name, {}) for name in SOLVERS] + [
    (name, {option: True})
    for option, names in {"integer": ["grid", "receding"], "early": ["grid", "extensive", "sddp"]}.items()
    for name in names
]


@pytest.mark.filterwarnings("ignore:SDDP did not converge")
@pytest.mark.parametrize(("name", "options"), KINDS, ids=str)
def test_a_decision_is_best_on_the_forecast_and_then_on_the_data(name, options):
    outcomes, taken = [[0], [-4, 4], [-2, 4], [-5, 1]], set()
    for tank in (Tank(5, 1, **options), Tank(1, 5, **options), Tank(3, 2, **options)):
        solution = socfw.solve(tank, socfw.PerNode(outcomes), socfw.MPC(), SOLVERS[name]())
        forecast, data = by_enumeration(tank, [[np.mean(row)] for row in outcomes]), by_enumeration(tank, outcomes)
        for level in (0, 2, 3, 6):
            now = tank.cost(LEVELS - level)
            tied = np.flatnonzero(now + forecast <= (now + forecast).min())
            target = solution.policy(level=level, inflow=0).controls["target"]
            assert np.interp(target, LEVELS, now + forecast) == pytest.approx((now + forecast).min(), abs=1e-5)
            assert np.interp(target, LEVELS, now + data) == pytest.approx((now + data)[tied].min(), abs=1e-5)
            assert solution.value(level=level) == pytest.approx((now + forecast).min(), abs=1e-7)
            taken.add((target > tied.min() + 0.5, target < tied.max() - 0.5))
    assert {(True, False), (False, True)} <= taken  # each end of a tie, so that no fixed bias passes


class Home(socfw.Problem):
    """Sunshine that is not used or stored is lost. `side` is the sign of a charge."""

    horizon, discount, noises = socfw.Periodic(6), 0.999, ("net",)
    states = {"energy": State(0, 4, initial=0)}
    controls = {"flow": Control(-4, 4)}

    def __init__(self, side=1, steepness=0):
        self.side, self.steepness = side, steepness

    def transition(self, s):
        return {"energy": s.energy + self.side * s.flow}

    def objective(self, s):
        bought = maximum(s.net + self.side * s.flow, 0)
        return bought + self.steepness * bought**2 if self.steepness else bought


def net_load(days):
    rng = np.random.default_rng(1)
    sun = np.outer(rng.uniform(0.1, 1, days), [0, 5, 9, 7, 0, 0]) * rng.uniform(0.2, 1.2, (days, 6))
    return pd.Series((rng.uniform(0.6, 1.4, (days, 6)) - sun).ravel(), name="net")


def storing_all(loads):
    """At one price, nothing beats storing every surplus and using it at once."""
    energy = cost = 0.0
    for net in loads:
        cost, energy = cost + max(net - energy, 0), np.clip(energy - net, 0, 4)
    return cost


PROCESSES = {
    "independent": socfw.Independent(season=6),
    "autoregression": socfw.Autoregression(season=6),
    "chain": socfw.MarkovChain(2, season=6),
    "forecast": socfw.Forecast(6),
}


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("solver", [socfw.Grid(points=21), socfw.RecedingHorizon(lookahead=12)], ids=["grid", "plan"])
def test_a_solar_home_wastes_no_sunshine_that_it_could_need(solver, process):
    history, entry = net_load(48), (socfw.MPC(), solver, PROCESSES[process])
    played = socfw.backtest(Home(), {"a": entry}, history, window=240, refit="never", stages=48).decisions
    assert played.objective.sum() == pytest.approx(storing_all(history[240:]), abs=1e-4)


SUN = socfw.PerNode([[-2], [-9, -1], [-1, 0], [1], [1], [1, 3]])


def test_ties_are_settled_under_a_curved_cost():
    for side in (1, -1):
        policy = socfw.solve(Home(side, 0.5), SUN, socfw.MPC(), socfw.RecedingHorizon(lookahead=6)).policy
        assert side * policy(energy=0, net=-2).controls["flow"] == pytest.approx(2, abs=1e-3)


def without_ties(source, target):
    """The file as it was written before policies settled ties on the data."""
    with zipfile.ZipFile(source) as new, zipfile.ZipFile(target, "w") as old:
        for name in new.namelist():
            if "on_data" not in name and "data_costs" not in name:
                old.writestr(name, new.read(name))


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("name", ["grid", "receding", "extensive", "sddp"])
def test_a_saved_policy_keeps_its_decisions(name, tmp_path):
    tank, levels, inflows = Tank(3, 2), LEVELS[:, None], np.array([[-0.5]])
    solution = socfw.solve(tank, socfw.PerNode([[0], [-4, 4], [-2, 4], [-5, 1]]), socfw.MPC(), SOLVERS[name]())
    solution.save(tmp_path / "new.socfw")
    without_ties(tmp_path / "new.socfw", tmp_path / "old.socfw")
    settled, new, old = (
        found.policy(level=LEVELS, inflow=-0.5).controls["target"]
        for found in (solution, *(socfw.load(tmp_path / file, tank) for file in ("new.socfw", "old.socfw")))
    )
    assert new == pytest.approx(settled, abs=1e-9)
    assert old == pytest.approx(solution.policy.optimise(0, levels, inflows.repeat(7, axis=0))[0].ravel(), abs=1e-9)
    assert np.abs(old - new).max() > 0.4


class Twins(socfw.Problem):
    """Two like batteries, so that plans are equal on the data too."""

    horizon, discount, noises = socfw.Periodic(6), 0.99, ("net",)
    states = {"a": State(0, 2, initial=0), "b": State(0, 2, initial=0)}
    controls = {"to_a": Control(-2, 2), "to_b": Control(-2, 2)}

    def transition(self, s):
        return {"a": s.a + s.to_a, "b": s.b + s.to_b}

    def objective(self, s):
        return maximum(s.net + s.to_a + s.to_b, 0)


def questions(count):
    rng = np.random.default_rng(2)
    return [
        {"node": k % 6, "a": rng.integers(5) / 2, "b": rng.uniform(0, 2), "net": rng.uniform(-3, 2)}
        for k in range(count)
    ]


@pytest.mark.parametrize("data", [SUN, socfw.PerNode([[-2], [-5], [0], [1], [1], [2]])], ids=["varied", "certain"])
def test_a_plan_does_not_depend_on_earlier_plans(data):
    rng = np.random.default_rng(3)
    asked = [question | {"forecast": rng.integers(-4, 3, size=5)} for question in questions(30)]
    one, other = (socfw.solve(Twins(), data, socfw.MPC(), socfw.RecedingHorizon(lookahead=9)).policy for _ in range(2))
    forwards = [one(**question).controls for question in asked]
    for question, expected in zip(asked[::-1], forwards[::-1]):
        assert other(**question).controls == pytest.approx(expected, abs=1e-7)


@pytest.mark.filterwarnings("ignore:SDDP did not converge")
@pytest.mark.parametrize("solver", [socfw.Grid(points=5), socfw.SDDP(iterations=3)], ids=["grid", "sddp"])
def test_a_decision_does_not_depend_on_the_rest_of_its_batch(solver):
    twins, asked = Twins(), pd.DataFrame(questions(24)).drop(columns="node")
    twins.discount = 0.8
    one, other = (socfw.solve(twins, SUN, socfw.MPC(), solver).policy for _ in range(2))
    together = pd.DataFrame(one(**asked).controls)
    for row in asked.index[::-1]:
        assert other(**asked.loc[row]).controls == pytest.approx(dict(together.loc[row]), abs=1e-9)


def test_along_gives_what_act_gives():
    policy = socfw.solve(Home(), SUN, socfw.MPC(), socfw.Grid(points=17)).policy
    nodes, noises, lengths = np.arange(24) % 6, net_load(4).to_numpy()[:, None], set()
    for first in range(18):
        states = np.full((25 - first, 1), 1.5)
        controls = policy._controls_along_path(nodes[first:], states, noises[first:])
        lengths.add(len(controls))
        for k, found in enumerate(controls):
            assert found == policy.act(policy.model, int(nodes[first + k]), states[[k]], noises[[first + k]])[0]
    assert len(lengths) > 2


@pytest.mark.parametrize("solver", [socfw.Grid(points=9), socfw.RecedingHorizon(lookahead=24)], ids=["grid", "plan"])
def test_the_data_are_not_solved_without_a_tie(solver, monkeypatch):
    monkeypatch.setattr(GridTies, "data_costs", property(lambda _: pytest.fail("solved on the data")))
    monkeypatch.setattr(Plan, "_on_data", lambda *_: pytest.fail("solved on the data"))
    battery = problems.Battery()
    policy = socfw.solve(battery, battery.example_data(), socfw.MPC(), solver).policy
    for node in range(0, 24, 3):
        policy(node=node, charge=[0, 1.3, 4], price=61.7)
