import itertools

import numpy as np
import pytest
from models import INFLOWS, PRICES, SHOCKS, CyclicReservoir, FiveStageStock, LinearQuadratic, Storage, build, variant
from scipy import stats

import socfw
from problems import ROSP, ARPrice, Battery, Growth, Hydrothermal, Inventory, ROSPClosedForm, ROSPEvaluator
from socfw import DOO, DRO, MPC, SDP, Control, CVaR, Grid, MeanConstrained, SocfwWarning, State, math as m
from socfw.threads import single_threaded


@pytest.mark.parametrize(
    "problem, data, method, expected",
    [
        (ROSP(), PRICES, SDP(), 1.531884),
        (ROSP(), PRICES, MPC(), 1.2),
        (ROSP(), PRICES, DRO(MeanConstrained()), 1.2),
        (Hydrothermal(), INFLOWS, SDP(), 374.145496),
        (Hydrothermal(), INFLOWS, MPC(), 154.756187),
        (Hydrothermal(), INFLOWS, DOO(MeanConstrained()), 154.756187),
        (Hydrothermal(), INFLOWS, DRO(MeanConstrained((0, 140))), 600.649194),
        (Hydrothermal(), INFLOWS, DRO(CVaR(0.5)), 2189.863531),
        (ARPrice(), SHOCKS, SDP(), -23.99555),
        (ARPrice(), SHOCKS, MPC(), -22),
        (ARPrice(), SHOCKS, DRO(MeanConstrained()), -22),
        (CyclicReservoir(), CyclicReservoir.data, SDP(), 119.167),
    ],
)
def test_reference_values(problem, data, method, expected):
    solution = socfw.solve(problem, data, method, Grid())
    assert solution.converged and solution.extrapolations == 0
    assert solution.objective == pytest.approx(expected, rel=1e-4)


def test_five_stage_stock():
    assert socfw.solve(FiveStageStock(), FiveStageStock.data, solver=Grid()).objective == pytest.approx(
        -1.471, abs=5e-4
    )


@pytest.mark.parametrize(
    "method, objective, kept, out_of_sample",
    [(SDP(), 1.531884, [0.6375, 0.41075, 0.25725], 1.393727), (MPC(), 1.2, [0.588, 0.188, 0], 1.305218)],
)
def test_rosp_on_the_grid_and_in_closed_form(method, objective, kept, out_of_sample):
    for solver, evaluator, step, error in (
        (Grid(), None, 2.5e-3, 1e-4),
        (ROSPClosedForm(), ROSPEvaluator(), 1e-12, 1e-6),
    ):
        solution = socfw.solve(ROSP(), PRICES, method, solver)
        assert solution.objective == pytest.approx(objective, rel=error)
        assert solution.policy(stock=1, price=[0.6, 1, 1.5]).controls["keep"] == pytest.approx(kept, abs=step)
        found = socfw.evaluate(ROSP(), solution.policy, stats.expon(), evaluator=evaluator)
        assert found.mean == pytest.approx(out_of_sample, rel=error)


def test_closed_form_takes_any_storage_cost():
    problem = ROSP(cost=lambda y: m.exp(y) - 0.8 * y, discount=0.9, initial_stock=2)
    exact, grid = (socfw.solve(problem, PRICES, SDP(), solver) for solver in (ROSPClosedForm(), Grid()))
    assert exact.value(stock=[0, 0.7, 2]) == pytest.approx(grid.value(stock=[0, 0.7, 2]), abs=1e-4)
    least = exact.policy.minimum_acceptable_price(0.3)
    below, above = exact.policy(stock=0.3, price=[least - 1e-6, least + 1e-3]).controls["keep"]
    assert below == 0.3 > above
    with pytest.raises(socfw.UnsupportedError, match="strictly convex"):
        socfw.solve(ROSP(quadratic_cost=0), PRICES, solver=ROSPClosedForm())


def test_error_shrinks_with_the_grid_and_is_estimated():
    exact = socfw.solve(ROSP(), PRICES, solver=ROSPClosedForm()).objective
    solutions = [socfw.solve(ROSP(), PRICES, solver=Grid(points=n, estimate_error=True)) for n in (11, 41, 161, 641)]
    errors = np.array([abs(solution.objective - exact) for solution in solutions])
    assert (errors[1:] < errors[:-1] / 4).all()
    assert all(error < solution.grid_error < 20 * error for solution, error in zip(solutions, errors))


def test_growth_policy():
    # The plain steps that polish a very fine grid are what make its decisions this exact.
    problem = Growth()
    capital = problem.steady_state / 2 + 1e-5 * np.arange(17820)
    solution = socfw.solve(problem, None, solver=Grid(points=capital))
    assert solution.residual < 1e-7
    for node, z in enumerate(problem.productivity):
        chosen = solution.policy(capital=capital, node=node).controls["invest"]
        assert np.abs(chosen - 0.95 / 3 * z * capital ** (1 / 3)).max() < 1e-5


@pytest.mark.parametrize("method", [SDP(), DRO(CVaR(0.3)), DOO(socfw.TotalVariation(0.2))], ids=repr)
def test_value_iteration_agrees_within_the_error_bounds(method):
    problem = Hydrothermal(discount=0.8)
    a, b = (
        socfw.solve(problem, INFLOWS, method, Grid(points=21, algorithm=x))
        for x in ("value_iteration", "policy_iteration")
    )
    assert np.abs(a.values - b.values).max() <= a.error_bound + b.error_bound + 1e-7
    assert np.abs(b.bellman_operator(b.values) - b.values).max() <= b.residual + 1e-8


def test_non_convergence_is_reported_with_a_valid_bound():
    with pytest.warns(SocfwWarning, match="did not converge"):
        early = socfw.solve(Storage(), PRICES, solver=Grid(algorithm="value_iteration", max_iterations=3))
    assert not early.converged
    assert 1e-3 < np.abs(early.values - socfw.solve(Storage(), PRICES).values).max() <= early.error_bound


def test_decisions_are_exact_at_bounds_and_broadcast():
    solution = socfw.solve(Storage(), PRICES)
    stock = np.array([[0.123], [0.3]])
    decision = solution.policy(stock=stock, price=[0.01, 50])
    assert np.array_equal(decision.controls["keep"], stock * [1, 0])
    assert np.array_equal(decision.next_state["stock"], decision.controls["keep"])
    assert solution.value(stock=0.5, price=PRICES).mean() == pytest.approx(solution.value(stock=0.5))
    assert solution.marginal_value(stock=0.5)["stock"] == pytest.approx(
        socfw.solve(ROSP(), PRICES, solver=ROSPClosedForm()).marginal_value(stock=0.5)["stock"], abs=1e-3
    )


def order_up_to(cost, demands, size, discount, stages=400):
    """Brute force on whole units: see the demand, order, sell what there is."""
    values = np.zeros(size + 1)
    x, d, y = np.meshgrid(np.arange(size + 1), demands, np.arange(size + 1), indexing="ij")
    for _ in range(stages):
        values = (cost(x, d, y) + discount * values[y]).min(axis=2).mean(axis=1)
    return values


@pytest.mark.parametrize("where", [np.where, lambda c, a, b: np.choose(np.asarray(c, dtype=int), [b, a])])
def test_fixed_cost_is_solved_globally_traced_or_not(where):
    problem = build(
        discount=0.9,
        states={"x": State(0, 12, initial=0)},
        controls={"order": Control(0, 20)},
        noises=("d",),
        transition=lambda s: {"x": s.x + s.order - s.d},
        objective=lambda s: where(s.order > 0, 9.0, 0.0) + s.order + 0.3 * (s.x + s.order - s.d),
    )
    expected = order_up_to(
        lambda x, d, y: np.where(y + d < x, np.inf, 9.0 * (y + d > x) + (y + d - x) + 0.3 * y), [1, 2, 5], 12, 0.9
    )
    assert socfw.solve(problem, [1, 2, 5], solver=Grid(points=13)).values == pytest.approx(expected, rel=1e-6)


def test_inventory_matches_brute_force():
    def cost(x, d, y):
        sold = np.arange(9).reshape(-1, 1, 1, 1)
        order = y - x + sold
        total = 10.0 * (order > 0) + order + 0.3 * y + 5 * (d - sold)
        return np.where((sold > d) | (order < 0) | (order > 20), np.inf, total).min(axis=0)

    solution = socfw.solve(Inventory(), Inventory().example_data(), solver=Grid(points=21))
    assert solution.values == pytest.approx(order_up_to(cost, [1, 3, 4, 8], 20, 0.95), rel=1e-6)


def test_the_deeper_of_two_wells_is_found():
    wells = variant(
        horizon=socfw.Finite(1),
        sense="min",
        bounds=lambda s: {},
        objective=lambda s: m.minimum((s.keep - 0.2) ** 2, 300 * (s.keep - 0.8317) ** 2 - 0.002),
    )
    assert socfw.solve(wells, PRICES).policy(stock=1, price=1).controls["keep"] == pytest.approx(0.8317, abs=1e-6)


def test_integer_states_and_controls():
    problem = build(
        discount=0.9,
        states={"x": State(0, 12, initial=0, integer=True)},
        noises=("d",),
        controls={"order": Control(0, None, integer=True)},
        transition=lambda s: {"x": s.x + s.order - s.d},
        objective=lambda s: 4 * m.sqrt(s.order) + 0.3 * (s.x + s.order - s.d),
    )
    expected = order_up_to(
        lambda x, d, y: np.where(y + d < x, np.inf, 4 * np.sqrt(np.abs(y + d - x)) + 0.3 * y), [1, 2, 5], 12, 0.9
    )
    assert socfw.solve(problem, [1, 2, 5]).values == pytest.approx(expected, rel=1e-6)


def test_a_model_that_needs_numpy_gives_the_same_answer():
    opaque = variant(objective=lambda s: s.price * np.interp(s.stock - s.keep, [-1, 1], [-1, 1]) - s.keep**2 / 2)
    assert socfw.Model(opaque).stages[0].opaque_method == "objective"
    assert socfw.solve(opaque, PRICES).values == pytest.approx(socfw.solve(Storage(), PRICES).values, abs=1e-6)


@pytest.mark.parametrize("size, solver", [(2, Grid(points=11)), (3, Grid(points=5)), (4, Grid(points=3))])
def test_separate_stocks_add_up(size, solver):
    """Two controls are searched; three and four go to stage programs."""
    scales = 1 + np.arange(size) / 2
    reward = lambda s, scale: m.sum(scale * s.price * (s.stock - s.keep) - 0.1 * s.keep - m.maximum(s.keep - 0.5, 0))  # noqa: E731
    stocks = variant(
        discount=0.8,
        states={"stock": State(0, np.ones(size), initial=1)},
        controls={"keep": Control(0, np.ones(size))},
        objective=lambda s: reward(s, scales),
    )
    parts = [
        socfw.solve(variant(discount=0.8, objective=lambda s, c=c: reward(s, c)), PRICES, solver=solver) for c in scales
    ]
    together = socfw.solve(stocks, PRICES, solver=solver)
    assert together.objective == pytest.approx(sum(part.objective for part in parts), rel=1e-6)
    kept = together.policy(stock=np.ones(size), price=0.6).controls["keep"]
    assert kept == pytest.approx([part.policy(stock=1, price=0.6).controls["keep"] for part in parts], abs=1e-6)


@pytest.mark.parametrize("method", [SDP(), DOO(socfw.FiniteFamily([[0, 120], [45]]))], ids=["convex", "non-convex"])
def test_stage_programs_agree_with_the_search(method):
    plants = variant(
        Hydrothermal,
        controls={"hydro": Control(0, 80), "spill": Control(0, None), "thermal": Control(0, [30, None])},
        constraints=lambda s: [s.hydro + m.sum(s.thermal) >= 60],
        objective=lambda s: m.dot([1, 5], s.thermal),
    )
    programs, search = (socfw.solve(p, INFLOWS, method, Grid(points=41, scan=321)) for p in (plants, Hydrothermal()))
    assert programs.bellman_operator.programs and programs.values == pytest.approx(search.values, rel=1e-5)
    bumpy = np.random.default_rng(0).normal(size=41) * 30
    assert programs.bellman_operator(bumpy) == pytest.approx(search.bellman_operator(bumpy), abs=1e-6)


def test_a_curved_constraint_is_met():
    disc = build(
        horizon=socfw.Finite(1),
        states={"x": State(1, 2, initial=2)},
        controls={"a": Control(-3, 3), "b": Control(-3, 3)},
        transition=lambda s: {"x": s.x},
        constraints=lambda s: [s.a**2 + s.b**2 <= s.x],
        objective=lambda s: 3 * s.a + 4 * s.b,
    )
    assert socfw.solve(disc, None, solver=Grid(points=2)).objective == pytest.approx(-5 * 2**0.5, rel=1e-7)


def test_every_horizon_against_a_linear_system():
    """The state is idle, so the value is a Markov reward process."""
    rewards, final = np.array([1.0, 5.0, -2.0]), 7.0
    chain = np.array([[0.2, 0.5, 0.3], [0.6, 0.0, 0.4], [0.0, 1.0, 0.0]])
    horizons = [
        (socfw.Finite(3), np.eye(3, k=1), 1.0, [1, 0, 0]),
        (socfw.Periodic(3), np.roll(np.eye(3), 1, axis=1), 0.9, [1, 0, 0]),
        (socfw.Markov(chain, initial=2), chain, 0.9, [0, 0, 1]),
        (socfw.Graph(0.8 * chain, initial=[0.5, 0.5, 0]), 0.8 * chain, 1.0, [0.5, 0.5, 0]),
    ]
    for (horizon, matrix, discount, start), solver in itertools.product(horizons, [Grid(points=3), socfw.SDDP()]):
        problem = variant(
            horizon=horizon,
            discount=discount,
            bounds=lambda s: {"keep": (s.stock, s.stock)},
            objective=lambda s: s.price * s.stock,
            terminal=lambda s: final * s.stock,
        )
        data = socfw.PerNode([[r - 1, r + 1] for r in rewards])
        values = np.linalg.solve(np.eye(3) - discount * matrix, rewards + discount * (1 - matrix.sum(axis=1)) * final)
        solution = socfw.solve(problem, data, solver=solver)
        assert solution.objective == pytest.approx(values @ start, rel=1e-4)
        assert solution.value(stock=1, node=1) == pytest.approx(values[1], rel=1e-4)
        simulated = socfw.evaluate(problem, solution.policy, data, paths=2000)
        assert abs(simulated.mean - values @ start) < 4 * simulated.stderr


def test_a_named_grid_needs_a_span_and_extrapolation_is_counted():
    problem = LinearQuadratic()
    with pytest.raises(socfw.UnsupportedError, match="'x' is unbounded.*span"):
        socfw.solve(problem, [-1, 1], solver=Grid(points=101))
    solution = socfw.solve(problem, [-1, 1], solver=Grid(span={"x": (-4, 4)}, points=801))
    assert solution.policy(x=1, w=0.5).controls["u"] == pytest.approx(-problem.gain() * 1.3, abs=1e-2)
    with pytest.warns(SocfwWarning, match="extrapolated.*'x'"):
        solution.policy(x=[0, 30, 40], w=0)
    assert solution.policy.extrapolations == 2
    with pytest.warns(SocfwWarning, match="lead beyond the grid"):
        assert socfw.solve(ARPrice(), SHOCKS, solver=Grid(span={"last_price": (0.5, 1.5)})).extrapolations > 0


def test_the_span_is_what_the_data_can_reach():
    for alpha in (0.6, 0.99):
        axis = socfw.solve(ARPrice(alpha=alpha, initial_price=0.4 / (1 - alpha)), SHOCKS, MPC()).grid["last_price"]
        assert axis[[0, -1]] == pytest.approx(np.array([0.1, 1.0]) / (1 - alpha))


def test_uneven_points():
    solution = socfw.solve(Storage(), PRICES, solver=Grid(points={"stock": np.linspace(0, 1, 301) ** 1.5}))
    assert solution.objective == pytest.approx(1.531884, rel=1e-5)


def test_an_oversized_grid_is_refused_with_its_size():
    with pytest.raises(socfw.SocfwError, match="1,000,000,000,000 points.*GB"):
        socfw.solve(ARPrice(), SHOCKS, solver=Grid(points=10**6))


def test_threads_do_not_change_a_bit():
    data, method = np.random.default_rng(0).exponential(size=60), DRO(socfw.KullbackLeibler(0.1))
    with single_threaded():
        alone = socfw.solve(Storage(), data, method)
    assert np.array_equal(alone.values, socfw.solve(Storage(), data, method).values)


def test_ties_go_to_the_lower_control():
    solution = socfw.solve(Hydrothermal(), [100], MPC())
    decision = solution.policy(storage=[120, 150], inflow=10)
    assert decision.controls["spill"] == pytest.approx([0, 0]) and decision.controls["hydro"] == pytest.approx([60, 60])


def test_battery_agrees_with_sddp():
    problem = Battery(hours=4, discount=0.9, efficiency=0.9, capacity=2)
    grid, cuts = (socfw.solve(problem, problem.example_data(), solver=solver) for solver in (Grid(), socfw.SDDP()))
    assert grid.objective == pytest.approx(cuts.objective, rel=5e-4)


def test_a_users_solver_and_ambiguity_set_plug_in():
    class Myopic(socfw.Solver):
        def solve(self, model, beliefs):
            from models import SellAll

            return socfw.Solution(
                model, beliefs, SellAll(model.problem), objective=beliefs[0].average(beliefs[0].atoms.T)[0]
            )

    class WorstSample(socfw.Ambiguity):
        def around(self, data):
            return data.values, lambda values: np.eye(values.shape[1])[values.argmax(axis=1)]

    assert socfw.solve(Storage(), PRICES, solver=Myopic()).objective == pytest.approx(1.2)
    assert socfw.solve(Storage(), PRICES, DRO(WorstSample())).objective == pytest.approx(0.4)
