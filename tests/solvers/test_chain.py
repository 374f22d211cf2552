"""A process's memory as a chain, against closed forms and small programmes that share no code with it."""

import numpy as np
import pytest
from models import Seller, Smoothing, build, variant
from scipy import stats

import socfw
from socfw import SDDP, SDP, Autoregression, Control, ExtensiveForm, Grid, State, math
from socfw.search.lattice import Lattice
from socfw.solvers.grid.memory.tables import transitions
from socfw.solvers.grid.refinement.combination import Trial, distance


def covers(solution, truth):
    return solution.converged and abs(solution.objective - truth) <= solution.error + 1e-9 * abs(truth)


def test_rows_keep_the_mean_and_the_variance():
    knots, rng = np.sinh(np.linspace(-3, 3, 31)), np.random.default_rng(0)
    shocks, chances = rng.standard_t(4, 40).clip(-4, 4) / 4, rng.dirichlet(np.ones(40))
    arrivals = 0.9 * knots[10:21, None] + shocks
    table = transitions(Lattice([knots]), arrivals[..., None], chances).scipy(len(knots)).toarray()
    assert table.min() >= 0
    for power in range(3):
        assert table @ knots**power == pytest.approx(arrivals**power @ chances, abs=1e-6)


def summing(stages, objective, noises=("z",)):
    return build(
        horizon=socfw.Finite(stages),
        noises=noises,
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.u},
        objective=lambda s: objective(s) + s.u,
    )


def test_a_coarse_chain_adds_no_variance_to_a_long_walk():
    # This needs the start of the memory to be a knot.
    walk = Autoregression.given(1.0, stats.norm())
    solution = socfw.solve(summing(100, lambda s: s.z**2), walk, solver=Grid(points={"x": 2, "memory": 15}))
    assert solution.objective == pytest.approx(np.arange(1, 101).sum(), rel=0.01)
    assert solution.values.shape == (100, 2, 15) and len(solution.grid["memory"]) == 15


class Factors(socfw.Process):
    """It does not say that its memory is its last noise."""

    memory, lags, decay = State(initial=np.zeros(3)), 1, np.array([0.5, 0.9, 1.0])

    def estimate(self, history):
        self.innovations = Autoregression.given([self.decay], [stats.norm(0, 0.1)] * 3).innovations

    def noise(self, memory, innovation, season):
        return self.decay * memory + innovation

    def innovation(self, memory, noise, season):
        return noise - self.decay * memory

    def remember(self, memory, noise, season):
        return noise


@pytest.mark.parametrize("own", [False, True])
def test_three_factors(own, tmp_path):
    # Several factors each grow by half at a time, and are tried to a tighter share of the accuracy.
    decay, problem = Factors.decay, summing(8, lambda s: math.exp(math.sum(s.z)), {"z": 3})
    process = Factors().fit(np.zeros((4, 3))) if own else Autoregression.given([decay], [stats.norm(0, 0.1)] * 3)
    variances = np.cumsum(0.01 * decay ** (2 * np.arange(8)[:, None]), axis=0).sum(axis=1)
    solution = socfw.solve(problem, process)
    assert covers(solution, np.exp(variances / 2).sum())
    seen = np.array([0.07, -0.13, 0.21])  # between the nodes
    ahead = np.exp((seen * decay ** np.arange(1, 8)[:, None]).sum(axis=1) + variances[:7] / 2).sum()
    assert solution.value(x=0, z=seen) == pytest.approx(np.exp(seen.sum()) + ahead, rel=1e-3)
    solution.save(tmp_path / "a")
    loaded = socfw.load(tmp_path / "a", problem, process=process if own else None)
    assert loaded.value(x=0, z=seen) == solution.value(x=0, z=seen)


def plants(count, strike, **members):
    return build(
        sense="max",
        horizon=socfw.Finite(3),
        noises=("price",),
        states={"fuel": State(0, [3] * count, initial=3)},
        controls={"burn": Control(0, [1] * count)},
        transition=lambda s: {"fuel": s.fuel - s.burn},
        objective=lambda s: (s.price - strike) * math.sum(s.burn),
        **members,
    )


def calls(strike):
    spreads = 10 * np.sqrt(np.cumsum(0.64 ** np.arange(3)))
    away = (strike - 50) / spreads
    return float(spreads @ (stats.norm.pdf(away) - away * stats.norm.sf(away)))


PRICE = Autoregression.given(0.8, stats.norm(0, 10), mean=50, past=50)


@pytest.mark.parametrize("solver", [None, Grid(points=9), SDDP()], ids=repr)
def test_the_error_covers_a_value_in_the_far_tail(solver):
    solution = socfw.solve(plants(1, 90), PRICE, SDP(), solver)
    assert abs(solution.objective - calls(90)) <= solution.error
    assert solver is not None or solution.objective == pytest.approx(calls(90), rel=1e-3)


def test_the_error_sees_a_window_between_the_nodes():
    problem = summing(1, lambda s: math.where(math.abs(s.z - 50.9) < 0.3, 1.0, 0.0))
    solution = socfw.solve(problem, PRICE, solver=Grid(points=9))
    assert solution.objective == 0 and solution.error > 0.5 * np.ptp(stats.norm(50, 10).cdf([50.6, 51.2]))


def test_units_that_share_a_price_are_solved_apart(tmp_path):
    problem = plants(4, 60)
    solution = socfw.solve(problem, PRICE)
    assert covers(solution, 4 * calls(60)) and len(solution.units) == 4
    asked = {"fuel": [3, 0, 3, 3], "price": 70.0}
    assert solution.policy(**asked).controls["burn"] == pytest.approx([1, 0, 1, 1])
    solution.save(tmp_path / "a")
    assert socfw.load(tmp_path / "a", problem).value(**asked) == solution.value(**asked)


def test_a_shared_limit_keeps_units_together():
    problem = plants(4, 50, constraints=lambda s: [math.sum(s.burn) <= 1])
    process = Autoregression.given(0.8, [-10, 10], mean=50, past=50)
    assert socfw.solve(problem, process).objective == pytest.approx(socfw.solve(plants(1, 50), process).objective, 1e-3)


def test_a_priced_stage_matches_the_search():
    """A square of nothing hides the stage's form, so the second is searched."""

    def store(hidden):
        return variant(
            Seller,
            horizon=socfw.Finite(6),
            bounds=lambda s: {"keep": (0.3 * s.stock, math.maximum(s.stock + 0.4, 2 * s.stock - 1))},
            objective=lambda s: s.price * (s.keep - s.stock) + 0.1 * math.abs(s.keep - s.stock) + hidden * s.keep**2,
        )

    process = Autoregression.given(0.6, [-0.5, 0.1, 0.4], mean=1)
    one, other = (socfw.solve(store(hidden), process, solver=Grid(points=17)) for hidden in (0, 1e-12))
    assert one.bellman_operator.by_vertices and not other.bellman_operator.by_vertices
    assert one.values == pytest.approx(other.values, abs=1e-6)


def test_a_slow_average_matches_its_tree():
    process, problem = Smoothing(0.1).fit([3.0, 2.0, 4.0]), variant(Seller, horizon=socfw.Finite(12))
    assert covers(
        socfw.solve(problem, process, SDP(), Grid()),
        socfw.solve(problem, process, SDP(), ExtensiveForm(max_vertices=9000)).objective,
    )


def lake(**members):
    return build(
        discount=0.9,
        noises=("inflow",),
        states={"level": State(0, 10, initial=5)},
        controls={"out": Control(0, None)},
        transition=lambda s: {"level": s.level + s.inflow - s.out},
        objective=lambda s: math.maximum(3 - s.out, 0) ** 2,
        **members,
    )


def test_negative_inflows_from_a_fit_are_held_at_zero():
    rng, inflows = np.random.default_rng(0), [1.0]
    for shock in rng.lognormal(0, 0.7, 150):
        inflows.append(2 * inflows[-1] ** 0.5 * shock / 1.3)
    with pytest.warns(socfw.SocfwWarning, match="held to its usual range: inflow from 0 "):
        solution = socfw.solve(lake(), Autoregression().fit(inflows), accuracy=0.01)
    assert solution.converged and np.isfinite(solution.values).all()
    assert solution.policy(level=0.5, inflow=0.2).next_state["level"] >= 0


def test_an_inflow_that_is_hardly_ever_negative_causes_no_infeasibility():
    solution = socfw.solve(lake(), Autoregression.given(0.5, stats.norm(0, 0.55), mean=2.8), accuracy=0.01)
    assert solution.converged and np.isfinite(solution.values).all()


def test_paths_far_beyond_the_history_are_warned_of():
    flows = np.tile(np.r_[np.full(50, 1e-3), np.full(50, 10.0)], 6) * np.random.default_rng(0).uniform(0.9, 1.1, 600)
    with pytest.warns(socfw.SocfwWarning, match="far beyond its history"):
        socfw.solve(summing(200, lambda s: s.z), Autoregression(form="log").fit(flows), solver=Grid(points=5))


def test_moves_that_are_left_on_separate_axes_do_not_cancel():
    # Each was measured while the other axis was coarse, so together they may point the same way.
    def sequence(*objectives):
        return [Trial({0: np.arange(3.0 + k)}, objective) for k, objective in enumerate(objectives)]

    sequences = [sequence(110.0, 112.0), sequence(105.0, 103.0)]
    assert distance(sequences, [trials[0] for trials in sequences], [0.0, 0.0], 100.0, 115.0) == 4.0


def test_mass_is_spread_over_the_states_and_keeps_its_case():
    points = np.array([[0.25, 9.0], [2.0, 9.0], [5.0, 9.0], [1.5, 9.0]])
    table = Lattice([np.array([0.0, 1.0, 2.0])]).spread_apart(points, np.array([4.0, 1.0, 2.0, 6.0]), 2)
    assert table.reshape(3, 2).tolist() == [[3.0, 0.0], [1.0, 3.0], [2.0, 4.0]]
