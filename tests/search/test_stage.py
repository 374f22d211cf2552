"""The box search against SciPy's HiGHS, on random stages."""

import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from models import build
from scipy.optimize import linprog

import socfw
from socfw import Control, State, math as m
from socfw.search.box import BoxSearch
from socfw.search.effort import Effort
from socfw.search.lattice import Lattice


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


@pytest.mark.parametrize("seed", range(12))
def test_two_linear_controls_against_a_linear_program(seed):
    """The search by next state, which backups use, and the nested one, which policies use."""
    rng = np.random.default_rng(seed)
    rates, costs, row = rng.uniform(0.5, 1.5, 2) * [1, rng.choice([-1, 1])], rng.normal(size=2), rng.uniform(0, 1, 2)
    loose = 10.0 ** rng.choice([0, 6])
    problem = build(
        discount=0.9,
        noises=("price",),
        states={"x": State(0, 4, initial=1)},
        controls={"a": Control(0, 2 * loose), "b": Control(0, 1.5)},
        constraints=lambda s: [row[0] * s.a + row[1] * s.b <= 1 + 0.1 * s.x],
        transition=lambda s: {"x": 0.9 * s.x + rates[0] * s.a + rates[1] * s.b},
        objective=lambda s: s.price * (s.a - s.b) + costs[0] * s.a + costs[1] * s.b,
    )
    knots, prices = np.linspace(0, 4, 17), rng.normal(size=5) * 2
    table = 1e4 + (knots - rng.uniform(0, 4)) ** 2
    slopes = np.diff(table) / np.diff(knots)
    lattice, search = Lattice([knots]), BoxSearch(socfw.Model(problem), 0)
    effort = Effort(usual_sizes=np.array([1e-9, 1.0]) if seed % 2 else None)
    reduced, nested = (
        search.minimise(
            lattice,
            search.tabulate(lattice, table),
            knots[:, None],
            prices[:, None],
            crossed=True,
            effort=effort,
            tie_breaks=ties,
        )
        for ties in (None, np.zeros(2))
    )
    assert search._reduced is not None
    for case, (x, price) in enumerate(itertools.product(knots, prices)):
        rows = [[*row, 0], [*rates, 0], [*-rates, 0], *([*slope * rates, -1] for slope in slopes)]
        limits = [1 + 0.1 * x, 4 - 0.9 * x, 0.9 * x, *(slopes * (knots[:-1] - 0.9 * x) - table[:-1])]
        prices_of_controls = costs + [price, -price]
        best = linprog([*prices_of_controls, 1], rows, limits, bounds=[(0, 2 * loose), (0, 1.5), (None, None)]).fun
        assert [reduced.value[case], nested.value[case]] == pytest.approx([best, best], abs=1e-6)
        assert reduced.cost[case] == pytest.approx(prices_of_controls @ reduced.controls[case], abs=1e-9)
