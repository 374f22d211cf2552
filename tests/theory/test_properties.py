"""The theory on random problems."""

import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from models import LinearQuadratic, build, variant

import socfw
from problems import ARPrice, Hydrothermal
from socfw import DOO, DRO, MPC, SDP, Control, Grid, State, math as m

GRID = Grid(points=21, tolerance=1e-9)


def between(low, high):
    return st.integers(0, 20).map(lambda k: low + (high - low) * k / 20)


def sample_sets(low, high):
    return st.lists(between(low, high), min_size=2, max_size=5).filter(lambda values: len(set(values)) > 1)


@st.composite
def proposition_3_2(draw):
    """Decisions that the noise does not limit, and a cost concave in the noise but not convex in the decision."""
    a, b, c, step = draw(between(0.1, 2)), draw(between(0.1, 2)), draw(between(-1.05, 1)), draw(between(0.2, 1))
    problem = build(
        discount=draw(between(0.3, 0.9)),
        states={"x": State(0, 1, initial=0.5)},
        controls={"y": Control(0, 1)},
        noises=("w",),
        bounds=lambda s: {"y": (s.x - step, s.x + step)},
        transition=lambda s: {"x": s.y},
        objective=lambda s: a * s.w * (s.y - s.x) - b * s.y * s.w**2 + c * s.y**2 + m.minimum(s.w, s.x),
    )
    return problem, draw(sample_sets(-1, 2))


@st.composite
def ar_price(draw):
    problem = ARPrice(
        discount=draw(between(0.3, 0.95)),
        alpha=draw(between(0.05, 0.75)),
        production=draw(between(0.1, 2)),
        holding_cost=draw(between(0.01, 0.3)),
    )
    return problem, draw(sample_sets(-0.5, 2))


@st.composite
def hydrothermal(draw):
    problem = Hydrothermal(
        discount=draw(between(0.3, 0.95)),
        capacity=draw(between(100, 300)),
        demand=draw(between(20, 90)),
        turbine_limit=draw(between(30, 100)),
        cheap_limit=draw(between(5, 40)),
        dear_cost=draw(between(1.5, 9)),
    )
    return problem, draw(sample_sets(0, 150))


concave = st.one_of(proposition_3_2(), ar_price())
any_class = st.one_of(concave, hydrothermal())
BALLS = [
    socfw.ChiSquared,
    socfw.KullbackLeibler,
    socfw.TotalVariation,
    socfw.Wasserstein,
    lambda r: socfw.CVaR(1 / (1 + r)),
]
methods = st.sampled_from(
    [SDP(), MPC(), DRO(socfw.MeanVariance()), DOO(socfw.ChiSquared(0.3)), DRO(socfw.Wasserstein(0.2))]
)


def costs(problem, data, method):
    solution = socfw.solve(problem, data, method, GRID)
    return solution.model.sign * solution.values


def bends(values, axis):
    return np.diff(values, 2, axis=axis)


def one_step(problem, data, table):
    """v(x, noise) for an arbitrary W, through the MPC operator at each forecast."""
    forecasts = np.linspace(min(data), max(data), 7)
    return np.array([socfw.bellman_operator(problem, data, MPC(forecast), GRID)(table) for forecast in forecasts])


@given(proposition_3_2(), st.integers(0, 99))
def test_one_step_is_concave_in_the_noise_for_any_cost_to_go(case, seed):
    table = np.random.default_rng(seed).normal(size=21).cumsum() / 10
    assert bends(one_step(*case, table), 0).max() < 1e-7


@given(ar_price(), between(0, 3))
def test_one_step_keeps_concavity_in_price_and_noise(case, weight):
    operator = socfw.bellman_operator(*case, MPC(), GRID)
    stock, price = np.meshgrid(*operator.grid.values(), indexing="ij")
    values = one_step(*case, np.sin(3 * stock) - weight * (1 + stock) * price**2)
    assert bends(values, 0).max() < 1e-7 and bends(values, 2).max() < 1e-7


@given(hydrothermal(), st.integers(0, 99))
def test_one_step_keeps_convexity_in_storage_and_noise(case, seed):
    values = one_step(*case, np.sort(np.random.default_rng(seed).normal(size=21) * 20).cumsum())
    assert bends(values, 0).min() > -1e-6 and bends(values, 1).min() > -1e-6


@given(any_class, methods, st.integers(0, 99))
def test_contraction_and_monotonicity(case, method, seed):
    operator = socfw.bellman_operator(*case, method, GRID)
    rng = np.random.default_rng(seed)
    low = rng.normal(size=operator.shape)
    high = low + rng.random(operator.shape)
    rise = operator(high) - operator(low)
    assert rise.min() >= -1e-7 and rise.max() <= case[0].discount * (high - low).max() + 1e-7


@given(concave)
def test_theorem_3_3(case):
    assert costs(*case, DRO(socfw.MeanConstrained())) == pytest.approx(costs(*case, MPC()), abs=1e-6)


@given(hydrothermal())
def test_corollary_3_4(case):
    assert costs(*case, DOO(socfw.MeanConstrained())) == pytest.approx(costs(*case, MPC()), abs=1e-5)


@given(st.one_of(concave.map(lambda case: (case, 1)), hydrothermal().map(lambda case: (case, -1))))
def test_theorem_4_1_and_corollary_4_2(drawn):
    (problem, data), side = drawn
    mpc = socfw.solve(problem, data, MPC(), GRID)
    realised = socfw.switching_value(problem, mpc.policy, mpc.policy, data, stages=0, solver=GRID).values
    assert (side * (realised - mpc.values)).max() <= 1e-5 * (1 + np.abs(realised).max())


@given(any_class)
def test_theorem_4_4_and_no_check_fails(case):
    found = socfw.verify(*case, solver=GRID)
    assert found.passed and found.checks["theorem_4_4"].status == "holds"
    assert "holds" in (found.checks["theorem_3_3"].status, found.checks["corollary_3_4"].status)


@given(any_class, st.sampled_from(BALLS), between(0, 0.5), between(0.01, 1))
def test_costs_are_ordered_by_the_radius(case, ball, radius, more):
    ladder = [DOO(ball(radius + more)), DOO(ball(radius)), SDP(), DRO(ball(radius)), DRO(ball(radius + more))]
    values = np.array([costs(*case, method) for method in ladder])
    assert np.diff(values, axis=0).min() >= -1e-6 * (1 + np.abs(values).max())


@given(proposition_3_2(), methods)
def test_maximising_the_negative_is_the_same_problem(case, method):
    problem, data = case
    mirrored = variant(type(problem), sense="max", objective=lambda s: -problem.objective(s))
    assert socfw.solve(mirrored, data, method, GRID).values == pytest.approx(
        -socfw.solve(problem, data, method, GRID).values, abs=1e-9
    )


@given(between(0.1, 1.1), between(0.1, 1), sample_sets(-1, 1))
@example(1.0, 0.1, [-1.0, -0.9])
def test_sdp_and_mpc_agree_on_linear_quadratic_problems(a, r, data):
    grid, x, w = Grid(span={"x": (-5, 5)}, points=1001), np.linspace(-2, 2, 5)[:, None], [-1, 0, 0.7]
    sdp, mpc = (socfw.solve(LinearQuadratic(a, r), data, method, grid) for method in (SDP(), MPC()))
    assert sdp.policy(x=x, w=w).controls["u"] == pytest.approx(mpc.policy(x=x, w=w).controls["u"], abs=0.011)
    assert sdp.objective > mpc.objective
