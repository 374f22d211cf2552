"""Duals against finite differences of an exact solve."""

import numpy as np
import pandas as pd
import pytest
from models import persistent

import socfw
from socfw import DRO, MPC, SDDP, SDP, Control, CVaR, ExtensiveForm, Grid, RecedingHorizon, State

INFLOWS = [0.5, 2.0, 4.5]


class Hydro(socfw.Problem):
    """`shift` moves one right-hand side, at the first node."""

    horizon, discount, noises = socfw.Finite(3), 0.9, ("inflow",)
    states = {"water": State(0, 10, initial=4)}
    controls = {"hydro": Control(0, 8), "thermal": Control(0, 20)}

    def __init__(self, sense="min", curved=True, shift=("", 0.0)):
        self.sense, self.curved, self.shift = sense, curved, shift

    def transition(self, s):
        return {"water": s.water + s.inflow - s.hydro}

    def constraints(self, s):
        more = {self.shift[0]: self.shift[1] * (s.node == 0)}
        return {
            "demand": s.hydro + s.thermal == 6 + more.get("demand", 0),
            "reserve": s.next.water >= 0.3 * s.inflow + more.get("reserve", 0),
            "turbine": s.hydro <= 5 + more.get("turbine", 0),
        }

    def objective(self, s):
        fuel = s.thermal**2 if self.curved else s.thermal + 3 * socfw.math.maximum(s.thermal - 2, 0)
        return fuel if self.sense == "min" else -fuel

    def recorded(self, s):
        return {"renewable": s.hydro / 6, "levels": [s.water, s.next.water]}


@pytest.mark.parametrize(
    "method, solver",
    [
        *((SDP(), solver) for solver in (Grid(), SDDP(), ExtensiveForm())),
        *((DRO(CVaR(0.5)), solver) for solver in (Grid(), SDDP(), ExtensiveForm())),
        (MPC(), RecedingHorizon()),
    ],
    ids=repr,
)
@pytest.mark.parametrize("sense, curved", [("min", True), ("max", False)])
def test_duals_are_slopes_of_the_value(method, solver, sense, curved):
    policy, step, binding = socfw.solve(Hydro(sense, curved), INFLOWS, method, solver).policy, 1e-2, set()
    shifted = {
        name: [
            socfw.solve(Hydro(sense, curved, (name, by)), INFLOWS, method, ExtensiveForm()) for by in (-step, 0, step)
        ]
        for name in ("demand", "reserve", "turbine")
    }
    for point in ({"water": 4, "inflow": 2.0}, {"water": 0.1, "inflow": 0.5}, {"water": 9, "inflow": 4.5}):
        duals = policy(**point).duals
        for name, solutions in shifted.items():
            slopes = np.diff([solution.value(**point) for solution in solutions]) / step
            assert slopes.min() - 0.1 <= duals[name] <= slopes.max() + 0.1, (name, point)  # cuts are few off the paths
            binding |= {name} if abs(slopes).min() > 0.1 else set()
    assert binding >= {"demand", "turbine"}


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("process", [None, socfw.Autoregression(), socfw.MarkovChain(2)], ids=repr)
def test_prices_and_recorded_quantities_are_columns(process):
    history = persistent(40)
    data = process.fit(history) if process else history
    solution = socfw.solve(Hydro(), data, solver=Grid(points=41))
    paths = socfw.simulate(Hydro(), solution.policy, data, paths=3)
    played = socfw.backtest(
        Hydro(), {"SDP": SDP()}, history, process=process, step=9, refit="never", solver=Grid(points=41)
    )
    for rows in (paths, played.decisions):
        assert rows["demand_dual"].to_numpy() == pytest.approx(
            2 * rows["thermal"], abs=1e-4
        )  # the marginal plant's cost
        pd.testing.assert_series_equal(
            rows["levels[1]"], rows["water"] + rows["inflow"] - rows["hydro"], check_names=False
        )
    decision = solution.policy(water=[2, 4], inflow=3)
    assert decision.recorded["renewable"] == pytest.approx(decision.controls["hydro"] / 6)
    assert decision.duals["demand"] == pytest.approx(2 * decision.controls["thermal"], abs=1e-4)


def test_a_constraint_is_called_by_its_name_and_a_rule_has_no_duals():
    class Rule(socfw.Policy):
        def decide(self, s):
            return {"hydro": s.inflow, "thermal": 6 - s.inflow}

    with pytest.raises(socfw.InfeasibleError, match="constraint 'turbine'"):
        Rule(Hydro())(water=4, inflow=5.5)
    with pytest.raises(socfw.UnsupportedError, match="no duals"):
        _ = Rule(Hydro())(water=4, inflow=1).duals
