"""Stages whose cuts become nearly parallel, against the whole tree in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from models import build

import socfw
from socfw import Control, State, math as m

SHOCKS = np.array([[1, 0, -1.0], [-1, 0.5, 0], [0, -1, 1]])


def tree_value(state, stage, stages=3):
    """`stage` gives a cost, the next state and constraints."""
    rows = []

    def expected(x, left):
        total = 0
        for w in SHOCKS:
            cost, after, own = stage(x, w)
            rows.extend(own)
            total += (cost + (expected(after, left - 1) if left > 1 else 0)) / len(SHOCKS)
        return total

    total = expected(state, stages)
    return cp.Problem(cp.Minimize(total), rows).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(104, 108))
def test_no_cut_of_a_quadratic_stage_is_too_high(seed):
    rng = np.random.default_rng(seed)
    drift, push = 0.8 * np.eye(2) + 0.2 * rng.normal(size=(2, 2)), rng.normal(size=(2, 4))
    effort, start = rng.normal(size=(4, 4)), 2 * rng.normal(size=2)

    def stage(total, x, u, w):
        after = drift @ x + push @ u + w[:2]
        rows = [total(u) == 0.1 * w[0], u[1] + u[3] <= 0.1 * x[0] + 0.3]
        return total(after**2) + total((effort @ u) ** 2), after, rows

    problem = build(
        horizon=socfw.Finite(3),
        states={"x": State([None] * 2, [None] * 2, initial=start)},
        controls={"u": Control([None] * 4, [None] * 4)},
        noises={"w": 3},
        transition=lambda s: {"x": stage(m.sum, s.x, s.u, s.w)[1]},
        objective=lambda s: stage(m.sum, s.x, s.u, s.w)[0],
        constraints=lambda s: stage(m.sum, s.x, s.u, s.w)[2],
    )
    truth = tree_value(start, lambda x, w: stage(cp.sum, x, cp.Variable(4), w))
    solution = socfw.solve(problem, SHOCKS, solver=socfw.SDDP())
    assert truth * (1 - 1e-4) <= solution.objective <= truth * (1 + 1e-7)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_norm_ties_together_states_that_no_row_does(unit):
    start = np.array([2, -1, 1.5])

    def stage(x, w):
        after = cp.Variable(3)
        return cp.norm1(after) + 2 * cp.norm(after - x - w), after, []

    problem = build(
        horizon=socfw.Finite(3),
        states={"x": State([None] * 3, [None] * 3, initial=unit * start)},
        controls={"u": Control([None] * 3, [None] * 3)},
        noises={"w": 3},
        transition=lambda s: {"x": s.x + s.u + unit * s.w},
        objective=lambda s: m.sum(m.abs(s.next.x)) + 2 * m.norm(s.u),
    )
    truth, solution = unit * tree_value(start, stage), socfw.solve(problem, SHOCKS, solver=socfw.SDDP())
    assert solution.converged and truth * (1 - 1e-5) <= solution.objective <= truth * (1 + 1e-7)


def test_a_first_bound_that_is_only_rounding_does_not_set_the_unit_of_the_future():
    """It pays to go to (1, 1) at every stage, so the cost is that of the purchases."""
    problem = build(
        horizon=socfw.Finite(3),
        noises=("w",),
        states={"a": State(0, None, initial=0.5), "b": State(0, None, initial=0)},
        controls={"u": Control(0, 2), "v": Control(1e-9, None)},
        transition=lambda s: {"a": 0.8 * s.a + s.u - s.w, "b": 0.8 * s.b + s.v},
        objective=lambda s: m.norm([s.next.a - 1, s.next.b - 1]) + 0.3 * (s.u + s.v),
    )
    assert socfw.solve(problem, [0.3, 0.7], solver=socfw.SDDP()).objective == pytest.approx(0.3 * (2.5 + 1.4))
