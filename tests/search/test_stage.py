"""The two hand-written optimisers against SciPy's HiGHS, on random stages."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from models import build
from scipy.optimize import linprog

import socfw
from socfw import Control, State, math as m
from socfw.programs.lowering.stage import StageProgram
from socfw.programs.resolver import Resolver


@given(st.integers(0, 10**6), st.integers(1, 2), st.booleans())
def test_box_search_solves_linear_stages(seed, size, equality):
    rng = np.random.default_rng(seed)
    size += equality
    rows, move, cost = (rng.choice([-2, -1, -0.5, 0.5, 1, 3], shape) for shape in [(3, size), size, size])
    cuts = rng.normal(size=(3, 2))
    problem = build(
        discount=0.9,
        states={"x": State(0, 4, initial=1)},
        controls={"u": Control(-1, np.full(size, 2))},
        noises=("w",),
        constraints=lambda s: [rows[:2] @ s.u <= s.w + s.x, *[rows[2] @ s.u == 0] * equality],
        transition=lambda s: {"x": s.x + m.dot(move, s.u)},
        objective=lambda s: m.dot(cost, s.u),
    )
    operator = socfw.bellman_operator(problem, [0.3], solver=socfw.Grid(points=9))
    knots = operator.grid["x"]
    table = (cuts[:, :1] + cuts[:, 1:] * (knots - 2)).max(axis=0)
    slopes = np.diff(table) / np.diff(knots)
    for x, found in zip(knots, operator(table)):
        left = np.block(
            [[np.vstack([rows[:2], move, -move]), np.zeros((4, 1))], [np.outer(slopes, move), -np.ones((8, 1))]]
        )
        right = np.r_[x + 0.3, x + 0.3, 4 - x, x, slopes * (knots[:-1] - x) - table[:-1]]
        exact = linprog(
            np.r_[cost, 0.9], left, right, [np.r_[rows[2] * equality, 0]], [0], [(-1, 2)] * size + [(None, None)]
        )
        assert found == pytest.approx(exact.fun, abs=1e-7)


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
