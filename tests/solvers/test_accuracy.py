"""Every answer is within the accuracy asked for, or says that it is not."""

import numpy as np
import pytest
from models import INFLOWS, PRICES, SHOCKS, LinearQuadratic, SellAll, Storage, build, variant
from random_problems import judge
from scipy import stats

import socfw
from problems import ROSP, ARPrice, Hydrothermal, ROSPClosedForm
from socfw import MPC, SDP, Control, Finite, Grid, SocfwError, SocfwWarning, State, math as m


def assert_right(solution, expected, accuracy=1e-3):
    assert solution.converged and solution.objective == pytest.approx(expected, rel=accuracy)
    assert abs(solution.objective - expected) <= 3 * solution.error + 1e-9 * abs(expected)
    assert solution.error <= accuracy * abs(solution.objective)


def plant(most, volume=1.0, money=1.0, stages=25, integer=False):
    """Capacity costs 7.3 once, and then sells min(capacity, demand) in every later stage."""
    return build(
        horizon=Finite(stages),
        noises=("demand",),
        states={"size": State(0, most and most * volume, initial=0, integer=integer)},
        controls={"build": Control(0, most and most * volume, integer=integer)},
        bounds=lambda s: {"build": (0, 0)} if s.node else {},
        transition=lambda s: {"size": s.size + s.build},
        objective=lambda s: money / volume * (7.3 * s.build - m.minimum(s.size, volume * s.demand)),
    )


DEMANDS = np.array([1.7, 3.1, 4.3, 9.9])
BEST_PLANT = min(7.3 * size - 24 * np.minimum(size, DEMANDS).mean() for size in DEMANDS)


@pytest.mark.parametrize("most", [12, 1e4, 1e7, 1e13, None])
def test_a_loose_bound_costs_no_accuracy(most):
    """No single stage pays for the plant, and the tree is far too large to solve exactly.

    The graded mesh at a steep end of the axis is what finds its size.
    """
    assert_right(socfw.solve(plant(most), DEMANDS, solver=Grid()), BEST_PLANT)


@pytest.mark.parametrize("volume, money", [(1e-9, 1), (1e9, 1), (1, 1e-9), (1e9, 1e-9), (1e-9, 1e9)])
def test_units_do_not_matter_to_the_grid(volume, money):
    assert_right(socfw.solve(plant(1e5, volume, money), DEMANDS, solver=Grid()), money * BEST_PLANT)


def test_a_loose_bound_on_integers():
    best = min(7.3 * size - 24 * np.minimum(size, DEMANDS).mean() for size in range(12))
    assert_right(socfw.solve(plant(10**8, integer=True), DEMANDS, solver=Grid()), best)


def test_a_well_near_zero_is_found_inside_a_loose_bound():
    problem = build(
        discount=0.5,
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(0, 1e8)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: 1 + 1e-3 * s.u - 4 * m.exp(-((s.u - 20) ** 2) / 50),
    )
    u = np.linspace(0, 40, 400_001)
    assert_right(socfw.solve(problem), 2 * (1 + 1e-3 * u - 4 * np.exp(-((u - 20) ** 2) / 50)).min())


def test_a_named_grid_is_kept_and_its_error_is_true():
    """Eleven, twenty-one and forty-one points all give zero."""
    solution = socfw.solve(plant(1e6), DEMANDS, solver=Grid(points=21))
    assert solution.objective == 0 and np.array_equal(solution.grid["size"], np.linspace(0, 1e6, 21))
    assert not solution._error_is_known
    assert abs(BEST_PLANT) / 3 < solution.error == solution.summary()["error"]


@pytest.mark.parametrize("points", [5, 11, 41, 161])
def test_the_error_of_a_named_grid_is_near_the_true_one(points):
    exact = socfw.solve(ROSP(), PRICES, solver=ROSPClosedForm()).objective
    solution = socfw.solve(ROSP(), PRICES, solver=Grid(points=points))
    assert solution.error / 10 < abs(solution.objective - exact) < 1.5 * solution.error


@pytest.mark.parametrize(
    "problem, data, shape, expected",
    [
        (ROSP(), PRICES, (401,), 1.531884),
        (Hydrothermal(), INFLOWS, (401,), 374.145496),
        (ARPrice(), SHOCKS, (81, 81), -23.99555),
    ],
)
def test_an_accurate_first_grid_stays(problem, data, shape, expected):
    solution = socfw.solve(problem, data)
    assert repr(solution.solver) == "Grid()" and solution.values.shape == shape
    assert abs(solution.objective - expected) <= solution.error + 2e-6 < 1e-4 * abs(expected)


def test_a_tighter_accuracy_is_met():
    exact = socfw.solve(ROSP(), PRICES, solver=ROSPClosedForm()).objective
    assert_right(socfw.solve(Storage(), PRICES, accuracy=1e-7), exact, 1e-7)


def test_a_spent_budget_is_reported_with_the_error():
    with pytest.warns(SocfwWarning, match="may be off by.*budget"):
        solution = socfw.solve(ARPrice(), SHOCKS, solver=Grid(budget=0.05), accuracy=1e-9)
    assert not solution.converged and abs(solution.objective + 23.99555) < solution.error + 1e-5


@pytest.mark.parametrize("accuracy", [0, -1, 2, float("nan"), "high"])
def test_bad_accuracy(accuracy):
    with pytest.raises(SocfwError, match="accuracy"):
        socfw.solve(Storage(), PRICES, accuracy=accuracy)


def test_an_objective_near_zero_is_measured_against_its_terms():
    # Its error covers it only if the dips that cells may hide are counted.
    exact = socfw.solve(ROSP(), PRICES, solver=ROSPClosedForm()).objective
    solution = socfw.solve(variant(objective=lambda s: Storage().objective(s) - 0.01 * exact), PRICES)
    assert solution.converged and abs(solution.objective) <= solution.error < 1e-4


def test_a_state_that_multiplies():
    """A European call on a 60-step binomial tree."""
    steps, up = 60, 1.05
    rise = (1 - 1 / up) / (up - 1 / up)
    problem = build(
        sense="max",
        horizon=Finite(steps),
        noises=("move",),
        states={"spot": State(0, None, initial=100)},
        controls={"idle": Control(0, 0)},
        transition=lambda s: {"spot": s.spot * s.move},
        objective=lambda s: s.idle,
        terminal=lambda s: m.maximum(s.spot - 117, 0),
    )
    k = np.arange(steps + 1)
    expected = stats.binom.pmf(k, steps, rise) @ np.maximum(100 * up ** (2.0 * k - steps) - 117, 0)
    assert_right(socfw.solve(problem, socfw.Discrete([up, 1 / up], [rise, 1 - rise]), solver=Grid()), expected)


def test_a_state_with_no_finite_reach_finds_its_own_span():
    problem = LinearQuadratic()
    gain, beta = problem.gain(), problem.discount
    slope = problem.r * gain  # the value of a x + w, once seen, is slope * (a x + w)^2
    solution = socfw.solve(problem, [-1, 1], solver=Grid())
    assert_right(solution, 1 + slope * problem.a**2 + slope / (1 - beta))
    assert solution.policy(x=1, w=0.5).controls["u"] == pytest.approx(-gain * 1.3, abs=0.05)


def test_a_large_penalty_hides_neither_a_small_price_nor_a_bend():
    problem = build(
        horizon=Finite(12),
        noises=("price",),
        states={"tank": State(0, 9, initial=0)},
        controls={"fill": Control(0, 3)},
        transition=lambda s: {"tank": s.tank + s.fill},
        objective=lambda s: s.price * (1 + 0.01 * s.node) * m.sqrt(s.fill),
        terminal=lambda s: 1e9 * m.maximum(5.9 - s.tank, 0),
    )
    expected = 1.01 * np.sqrt(2.9) + np.sqrt(3), np.sqrt(2.9) + 1.01 * np.sqrt(3)
    solution = socfw.solve(problem, [1.0], solver=Grid())
    assert_right(solution, min(expected))
    assert socfw.evaluate(problem, solution.policy, [1.0]).mean == pytest.approx(min(expected), rel=1e-3)


def digital(level, step):
    return build(
        horizon=Finite(1),
        noises=("w",),
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: s.u + step(s.w - level),
    )


def test_the_error_covers_a_distributions_atoms():
    steep = digital(0.777, lambda gap: (1 + np.tanh(1e4 * gap)) / 2)  # no jump that could be looked for
    named = socfw.solve(steep, stats.norm(), solver=Grid(points=2))
    missed = abs(named.objective - stats.norm.sf(0.777))
    assert 1e-4 < missed < 3 * named.error
    assert_right(socfw.solve(steep, stats.norm(), accuracy=3e-3), stats.norm.sf(0.777), 3e-3)
    with pytest.warns(SocfwWarning, match="atoms"):
        assert not socfw.solve(steep, stats.norm(), accuracy=1e-7).converged


@pytest.mark.parametrize("level", [0.777, 5.5])
@pytest.mark.parametrize("step", [lambda gap: np.where(gap > 0, 1.0, 0.0), lambda gap: np.heaviside(gap, 0)])
def test_a_jump_in_a_continuous_noise_is_found(level, step):
    assert socfw.solve(digital(level, step), stats.norm()).objective == pytest.approx(stats.norm.sf(level), rel=1e-4)


def test_a_users_solver_is_measured_against_the_default():
    class Hasty(socfw.Solver):
        def solve(self, model, beliefs):
            return socfw.Solution(model, beliefs, SellAll(model.problem), objective=1.2)

    assert socfw.solve(Storage(), PRICES, solver=Hasty()).error == pytest.approx(1.531884 - 1.2, abs=1e-4)


def test_the_next_solver_takes_over():
    """No grid holds a feasible set that is a diagonal line."""
    problem = build(
        horizon=Finite(3),
        states={"a": State(0, 1, initial=0), "b": State(0, 1, initial=0)},
        controls={"u": Control(0, 0.3), "v": Control(0, 0.3)},
        constraints=lambda s: [s.a == np.sqrt(2) * s.b + 0.01] if s.node == 2 else [],
        transition=lambda s: {"a": s.a + s.u, "b": s.b + s.v},
        objective=lambda s: (s.a - 0.5) ** 2 if s.node == 2 else s.u**2 + s.v**2,
    )
    a = np.linspace(0.01, 0.6, 600_001)
    assert_right(socfw.solve(problem), ((a - 0.5) ** 2 + a**2 / 2 + (a - 0.01) ** 2 / 4).min())


def test_the_error_is_saved_or_found_after_loading(tmp_path):
    for problem, data, solver in ((plant(1e7), DEMANDS, Grid()), (Storage(), stats.expon(), Grid(points=11))):
        solution = socfw.solve(problem, data, solver=solver, accuracy=1e-4)
        solution.save(tmp_path / "saved")
        loaded = socfw.load(tmp_path / "saved", problem)
        assert loaded.error == pytest.approx(solution.error, rel=1e-3) and loaded.model.accuracy == 1e-4


def test_marginal_values_inside_a_loose_bound():
    solution = socfw.solve(plant(1e9), DEMANDS, solver=Grid())
    assert solution.marginal_value(size=3.7, node=24)["size"] == pytest.approx(-0.5, abs=1e-6)


def test_evaluation_is_not_fooled_by_a_loose_bound():
    class Five(socfw.Policy):
        def decide(self, s):
            return {"build": 5.0 * (s.node == 0) + 0 * s.size}

    found = socfw.evaluate(plant(1e7), Five(), stats.uniform(0, 10))
    assert abs(found.mean - (7.3 * 5 - 24 * 3.75)) < 4 * found.stderr + 0.01


def test_a_study_is_calibrated():
    """With one outcome every method is exact, so the study must find the optimum itself."""
    study = socfw.compare(plant(1e7, stages=10), {"SDP": SDP()}, [3.1], sample_sizes=[2], replications=6)
    assert study.table["mean"][0] == pytest.approx(-1.7 * 3.1, rel=1e-3) == study.optimum
    assert 0 <= study.errors["SDP"] < 6e-3


def test_no_winner_is_called_inside_the_solvers_error():
    methods = {"fine": SDP(), "coarse": (SDP(), Grid(points=7))}
    study = socfw.compare(Storage(), methods, stats.expon(), sample_sizes=[200], replications=30)
    (pair,) = study.differences.to_dict("records")
    assert 0 < pair["low"] < pair["difference"] < study.errors["coarse"] and study.winners == {200: None}


def test_a_backtest_is_calibrated():
    result = socfw.backtest(plant(1e7, stages=10), {"MPC": MPC()}, np.full(40, 3.1), window=5, step=10)
    assert result.table["mean"].tolist() == pytest.approx([-1.7 * 3.1] * 2, rel=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: socfw.compare(Storage(), {"SDP": SDP()}, PRICES, sample_sizes=[2_000_000_000]),
        lambda: socfw.compare(Storage(), {"SDP": SDP()}, PRICES, replications=10**12),
        lambda: socfw.evaluate(Storage(), SellAll(), PRICES, paths=10**12),
        lambda: socfw.simulate(Storage(), SellAll(), PRICES, paths=10**6, stages=10**6),
        lambda: Finite(10**10),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    with pytest.raises(SocfwError, match="above the limit of"):
        call()


@pytest.mark.parametrize("seed", [2, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 16, 18, 21, 33, 44, 59, 78, 84])
def test_random_problems(seed):
    verdict = judge(seed)
    assert set(verdict.faults) <= {"slow"} and verdict.error != np.inf


@pytest.mark.parametrize(
    "seed",
    [458, 530, 332, 438],
    ids=[
        "a full store under a fixed cost",
        "lots in tiny units",
        "a bonus's jumps",
        "a tail that the policy would shun",
    ],
)
def test_errors_that_hide_from_a_finer_grid(seed):
    from random_problems.cases import case

    given = case(seed)
    solution = socfw.solve(given.problem, given.data, given.method)
    assert solution.converged and solution.objective == pytest.approx(given.truth, rel=1e-3)


def test_particles_do_not_drift_to_one_branch():
    from socfw.solvers.particles import resample

    points, weights = np.zeros((1, 1)), np.ones(1)
    for _ in range(60):
        points, weights = resample(np.vstack([0.99 * points - 1, 0.99 * points + 1]), np.tile(weights / 2, 2), 48)
    assert weights.sum() == pytest.approx(1) and abs(weights @ points[:, 0]) < 4  # one path's spread is 6
