"""The simplex kernel against SciPy's HiGHS, on random stages."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from models import build
from scipy.optimize import linprog

import socfw
from socfw import Control, State, math as m
from socfw.programs.lowering.stage import StageProgram
from socfw.programs.resolver import Resolver


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_carried_basis_gives_the_optimum_and_a_valid_slope(seed, independent, rescaled):
    rng = np.random.default_rng(seed)
    money, *units = 10.0 ** (rescaled * np.random.default_rng(seed).integers(-9, 10, 13))
    columns, lines = np.array(units[:8]), np.array(units[8:])
    rows, cost, upper = rng.integers(-2, 3, (4, 8)) * 1.0, rng.integers(-3, 4, 8) * 1.0, rng.choice([0, 1, 5], 8)
    problem = build(
        horizon=socfw.Finite(1),
        states={"x": State(0, 4, initial=1)},
        noises={"w": 4},
        controls={"u": Control(0, upper * columns), "miss": Control(0, [None] * 4), "unused": Control(0, None)},
        transition=lambda s: {"x": s.x},
        constraints=lambda s: [lines * (rows @ (s.u / columns) - s.miss - s.unused) <= lines * (s.w - s.x)],
        objective=lambda s: money * (m.dot(cost / columns, s.u) + 7 * m.sum(s.miss) + 1e9 * s.unused),
    )

    def exact(x, w):
        return linprog(
            np.r_[cost, [7] * 4], np.hstack([rows, -np.eye(4)]), w - x, bounds=[(0, u) for u in upper] + [(0, None)] * 4
        ).fun

    resolver = Resolver(StageProgram(socfw.Model(problem), 0), np.empty(0), np.empty(0), np.empty(0))
    states, noises = rng.integers(0, 5, (8, 1)) * 1.0, rng.integers(-3, 4, (8, 4)) * 1.0
    answers = resolver.solve(states, noises, independent=independent)
    assert resolver.engine.highs.loaded is None
    for (x,), w, value, (slope,) in zip(states, noises, answers.values / money, answers.slopes / money):
        assert value == pytest.approx(exact(x, w), abs=1e-8)
        assert exact(4 - x, w) >= value + slope * (4 - 2 * x) - 1e-8
