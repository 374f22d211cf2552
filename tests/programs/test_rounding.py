"""A state or a noise that is zero but for rounding decides as zero does. One in tiny units is still data."""

import pytest

import socfw
from socfw import Control, State


class Store(socfw.Problem):
    horizon, sense, noises = socfw.Finite(3), "max", ("sun", "price")

    def __init__(self, kind="linear", unit=1.0):
        self.kind, self.unit = kind, unit
        self.states = {"x": State(0, 4 * unit, initial=0)}
        self.controls = {"buy": Control(0, unit), "sell": Control(0, unit)}
        self.controls |= {"on": Control(0, 1, integer=True)} if kind == "integer" else {}

    def transition(self, s):
        return {"x": s.x + s.sun + 0.9 * s.buy - s.sell}

    def constraints(self, s):
        return [s.buy <= self.unit * s.on] if self.kind == "integer" else []

    def objective(self, s):
        fee = s.on if self.kind == "integer" else (s.sell / self.unit) ** 2 if self.kind == "quadratic" else 0
        return s.price * (s.sell - s.buy) / self.unit - fee


def policy(problem):
    return socfw.solve(problem, [[0.0, 10.0], [0.0, 50.0]], solver=socfw.ExtensiveForm()).policy


@pytest.mark.parametrize("kind", ["linear", "quadratic", "integer"])
def test_rounding_changes_no_decision(kind):
    decide = policy(Store(kind))
    for tiny in (1e-24, 1e-193, 5e-324):
        for x, sun in ((tiny, 0.0), (0.0, tiny), (tiny, 1e-60)):
            for price, bought in ((10.0, 1.0), (500.0, 0.0)):
                controls = decide(x=x, sun=sun, price=price).controls
                assert (controls["buy"], controls["sell"]) == pytest.approx((bought, 0.0), abs=1e-6)


@pytest.mark.parametrize("kind", ["linear", "integer"])
def test_tiny_units_are_not_rounding(kind):
    controls = policy(Store(kind, unit=1e-24))(x=5e-25, sun=0.0, price=500.0).controls
    assert controls["sell"] / 1e-24 == pytest.approx(0.5)


def test_a_tiny_need_is_met_within_loose_bounds():
    class Supply(socfw.Problem):
        horizon, noises = socfw.Finite(2), ("need",)
        states, controls = {"x": State(0, 1, initial=0)}, {"buy": Control(0, 1)}

        def transition(self, s):
            return {"x": s.x + s.buy - s.need}

        def objective(self, s):
            return s.buy + s.x

    solution = socfw.solve(Supply(), [1e-24, 3e-24], solver=socfw.ExtensiveForm())
    assert solution.objective / 1e-24 == pytest.approx(4)
