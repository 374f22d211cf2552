"""The simplex kernel against SciPy's HiGHS, on random stages."""

import cvxpy
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from models import build
from scipy.optimize import linprog

import socfw
from socfw import Control, State, math as m
from socfw.programs.lowering.stage import StageProgram
from socfw.programs.resolver import Resolver


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
@example(seed=4096, independent=False, rescaled=True)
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


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_quadratic_stage_with_cuts_matches_an_interior_point_solver(seed, independent, rescaled):
    rng = np.random.default_rng(seed)
    money, *units = 10.0 ** (rescaled * rng.integers(-6, 7, 6))
    columns, roots, rows = np.array(units), rng.integers(-2, 3, (3, 5)) * 1.0, rng.integers(-2, 3, (2, 5)) * 1.0
    cost, slopes, heights = rng.integers(-3, 4, 5) * 1.0, rng.normal(size=(30, 1)) * 4, rng.normal(size=30) * 3

    def stage(u, x, w, miss):
        return m.sum((roots @ u - x) ** 2) + m.dot(cost, u) + 7 * miss, [rows @ u - miss <= w - x]

    problem = build(
        horizon=socfw.Finite(2),
        states={"x": State(-4, 4, initial=1)},
        noises={"w": 2},
        controls={"u": Control(-3 * columns, 5 * columns), "miss": Control(0, None)},
        transition=lambda s: {"x": s.u[0] / columns[0]},
        constraints=lambda s: stage(s.u / columns, s.x, s.w, s.miss)[1],
        objective=lambda s: money * stage(s.u / columns, s.x, s.w, s.miss)[0],
    )

    def exact(x, w):
        u, miss = cvxpy.Variable(5, bounds=[-3, 5]), cvxpy.Variable(nonneg=True)
        total = cvxpy.sum_squares(roots @ u - x) + cost @ u + 7 * miss + cvxpy.max(heights + slopes[:, 0] * u[0])
        return cvxpy.Problem(cvxpy.Minimize(total), [rows @ u - miss <= w - x, u[0] <= 4]).solve("CLARABEL")

    program = StageProgram(socfw.Model(problem), 0)
    resolver = Resolver(program, np.ones(1), np.array([-1e3 * money]), np.array([np.inf]))
    resolver.add_rows(
        np.array([program.width, 1]), np.hstack([np.ones((30, 1)), -money * slopes]), money * heights, np.inf
    )
    states, noises = rng.integers(-2, 3, (4, 1)) * 1.0, rng.integers(-3, 4, (4, 2)) * 1.0
    answers = resolver.solve(states, noises, independent=independent)
    assert resolver.engine_solves <= 1
    for (x,), w, value in zip(states, noises, answers.values / money):
        assert value == pytest.approx(exact(x, w), abs=1e-5, rel=1e-6)
    assert exact(x + 1, w) >= value + answers.slopes[-1, 0] / money - 1e-5


@given(st.integers(0, 10**6), st.booleans())
def test_branching_finds_the_best_whole_point(seed, independent):
    rng = np.random.default_rng(seed)
    rows, cost, big = rng.integers(-3, 6, (3, 4)) * 1.0, rng.normal(size=4), 10.0 ** rng.integers(1, 9)
    problem = build(
        horizon=socfw.Finite(1),
        states={"x": State(0, 4, initial=1)},
        noises={"w": 3},
        controls={"n": Control(-1, [3] * 4, integer=True), "on": Control(0, 1, integer=True), "miss": Control(0, None)},
        transition=lambda s: {"x": s.x},
        constraints=lambda s: [rows @ s.n - s.miss <= s.w - s.x, s.miss <= big * s.on],
        objective=lambda s: m.dot(cost, s.n) + 2 * s.on + 0.3 * s.miss,
    )
    resolver = Resolver(StageProgram(socfw.Model(problem), 0), np.empty(0), np.empty(0), np.empty(0))
    states, noises = rng.uniform(0, 4, (5, 1)), rng.uniform(-3, 9, (5, 3))
    points = np.array(list(np.ndindex(5, 5, 5, 5))) - 1
    for x, w, value in zip(states, noises, resolver.solve(states, noises, independent=independent, whole=True).values):
        miss = np.maximum(points @ rows.T - w + x, 0).max(axis=1)
        assert value == pytest.approx((points @ cost + 2 * (miss > 0) + 0.3 * miss)[miss <= big].min(), abs=1e-9)
    assert not resolver.engine_solves
