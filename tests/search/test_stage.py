"""The box search against SciPy's HiGHS, on random stages."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from models import build
from scipy.optimize import linprog

import socfw
from socfw import Control, State, math as m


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
