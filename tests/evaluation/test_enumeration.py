"""Exact evaluation joins two states only when that cannot change the value."""

import numpy as np
import pytest
from models import build

import socfw
from socfw import Control, State


class Rule(socfw.Policy):
    def __init__(self, rule):
        self.rule = rule

    def decide(self, s):
        return {"u": self.rule(s)}


def exact(rule, truth, state, **members):
    problem = build(states={"x": state}, controls={"u": Control()}, noises=("w",), **members)
    found = socfw.evaluate(problem, Rule(rule), truth)
    assert found.method == "exact"
    return found.mean


@pytest.mark.parametrize("unit, level", [(1, 0), (1e-9, 0), (1, 1e9)])
def test_near_states_stay_apart(unit, level):
    value = exact(
        lambda s: 0,
        [0, unit],
        State(0, 1e12, initial=level),
        horizon=socfw.Finite(6),
        transition=lambda s: {"x": s.x + s.w},
        objective=lambda s: 0,
        terminal=lambda s: ((s.x - level) / unit) ** 2,
    )
    assert value == pytest.approx(3**2 + 6 / 4, rel=1e-9)


@pytest.mark.parametrize("discount", [0.9, 0.999])
def test_a_cake_eaten_geometrically(discount):
    cake = {"discount": discount, "transition": lambda s: {"x": s.x - s.u}}
    value = exact(lambda s: s.x / 2, [0], State(0, 1, initial=1), objective=lambda s: np.sqrt(s.u), **cake)
    assert value == pytest.approx(0.5**0.5 / (1 - discount * 0.5**0.5), rel=2e-9)


def test_a_vanishing_cake_with_log_utility():
    cake = {"discount": 0.9, "transition": lambda s: {"x": s.x - s.u}, "objective": lambda s: np.log(s.u)}
    assert exact(lambda s: s.x / 2, [0], State(0, 1, initial=1), **cake) == pytest.approx(-np.log(2) / 0.1**2, rel=5e-9)


@pytest.mark.parametrize("target", [0, 0.7])
def test_a_cycle_closes_through_solver_noise(target):
    value = exact(
        lambda s: target - s.x + 1e-10 * np.sin(1e13 * s.x + s.w),
        [0, 0.1, 0.3],
        State(initial=target),
        discount=0.99,
        transition=lambda s: {"x": s.x + s.u - s.w},
        objective=lambda s: s.u,
    )
    assert value == pytest.approx(0.4 / 3 * 99, rel=1e-8)
