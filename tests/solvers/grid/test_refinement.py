"""Each rule of the grid's refinement, on a small problem that goes wrong or takes far more work without it."""

import numpy as np
import pytest
from models import INFLOWS, SHOCKS, build, tank
from random_problems import judge

import socfw
from problems import ARPrice, Hydrothermal
from socfw import DRO, Autoregression, Control, CVaR, Finite, State, math as m


class Searched(socfw.Grid):
    """A subclass is never handed to the tables, so it is this refinement that answers."""


def assert_right(solution, truth):
    assert solution.converged and solution.objective == pytest.approx(truth, rel=1e-3)
    assert abs(solution.objective - truth) <= 3 * solution.error + 1e-6 * abs(truth)


def work(solution):
    return solution.bellman_operator.effort.spent[0]


def choose_the_state(cost, **members):
    """The control is the next state, which starts at 0 unless `states` says otherwise."""
    usual = {"states": {"x": State(0, 1, initial=0)}, "controls": {"u": Control(0, 1)}}
    return build(transition=lambda s: {"x": s.u}, objective=cost, **usual | members)


def choose_the_control(cost, control):
    return build(
        discount=0.5,
        states={"x": State(0, 1, initial=0)},
        controls={"u": control},
        transition=lambda s: {"x": s.x},
        objective=lambda s: cost(s.u),
    )


def well(x, centre, width):
    return m.maximum(0, 1 - m.abs(x - centre) / width)


def drawn_well(seed, lowest, widths):
    rng = np.random.default_rng(seed)
    return rng.uniform(lowest, 0.9), 3 * 10 ** rng.uniform(*widths)


def test_cells_that_bend_are_halved_though_the_policy_never_visits_them():
    centre, width = drawn_well(6, 0.6, (-3.2, -2))
    depth = (centre - 0.3) ** 2 + 0.02

    def cost(s):
        return s.node * (2 + (s.x - 0.3) ** 2 - depth * well(s.x, centre, width))

    assert_right(socfw.solve(choose_the_state(cost, horizon=Finite(2)), solver=Searched()), 1.98)


def test_the_finer_grid_scans_the_controls_at_other_points():
    centre, width = drawn_well(4, 0.1, (-3.3, -2.5))
    problem = choose_the_control(lambda u: 2 + (u - 0.5) ** 2 - well(u, centre, width), Control(0, 1))
    assert_right(socfw.solve(problem, solver=Searched()), 2 * (1 + (centre - 0.5) ** 2))


def test_a_control_that_is_never_used_is_scanned_at_small_sizes():
    best = 10 ** np.random.default_rng(12).uniform(0, 3)
    problem = choose_the_control(lambda u: 5 + 1e-3 * m.abs(u) / best - 4 * well(u, best, best / 2), Control(0, 1e10))
    assert_right(socfw.solve(problem, solver=Searched()), 2.002)


def test_a_graded_mesh_around_a_knot_where_the_policy_rests():
    problem = choose_the_state(
        lambda s: 1 + 0.1 * ((s.x - 0.5003) / 3e-4) ** 2, discount=0.9, states={"x": State(0, 1, initial=0.5)}
    )
    assert_right(socfw.solve(problem, solver=Searched()), 10.1)


def test_a_graded_mesh_at_a_feasibility_boundary_where_the_cost_to_go_is_flat():
    problem = choose_the_state(
        lambda s: 0 if s.node else -s.u, horizon=Finite(2), constraints=lambda s: [s.x**3 <= 0.1006**3]
    )
    assert_right(socfw.solve(problem, solver=Searched()), -0.1006)


def test_kinks_become_knots():
    assert set(judge(2048).faults) <= {"slow"}


@pytest.mark.parametrize("seed", [28, 167, 788])
def test_rules_that_stand_in_for_each_other(seed):
    """Residuals count in the error, and the initial state and states with large residuals become knots.

    Each problem needs one of them if the others, and the knots at kinks, are left out.
    """
    assert set(judge(seed, Searched()).faults) <= {"slow"}


@pytest.mark.parametrize(
    "need, most, discount", [(1e6, None, None), (3e5, 1e7, 0.9)], ids=["a control runs away", "the policy leaves"]
)
def test_an_open_span_is_widened(need, most, discount):
    problem = build(
        horizon=socfw.Periodic(1) if discount else Finite(3),
        discount=0.9,
        states={"x": State(0, None, initial=1)},
        controls={"u": Control(0, most)},
        transition=lambda s: {"x": s.x + s.u},
        objective=lambda s: s.u - 2 * m.minimum(s.x, need),
    )
    assert_right(socfw.solve(problem, solver=Searched()), need - 3 - 2 * need * (9 if discount else 1.71))


DEMANDS = np.array([1.7, 3.1, 4.3, 9.9])
BEST_PLANT = 7.3 * 4.3 - 18 * np.minimum(4.3, DEMANDS).mean() + (0.81 ** np.arange(10)).sum()


def plant(most):
    """Capacity is bought once. A second state decays by itself, so that every knot has a price."""
    return build(
        horizon=Finite(10),
        noises=("demand",),
        states={"size": State(0, most, initial=0), "y": State(0, 1, initial=1)},
        controls={"build": Control(0, most)},
        bounds=lambda s: {"build": (0, 0)} if s.node else {},
        transition=lambda s: {"size": s.size + s.build, "y": 0.9 * s.y},
        objective=lambda s: 7.3 * s.build - 2 * m.minimum(s.size, s.demand) + s.y**2,
    )


def test_a_small_budget_drops_idle_knots_to_refine_the_rest():
    assert_right(socfw.solve(plant(1e3), DEMANDS, solver=Searched(budget=0.05)), BEST_PLANT)


def test_knots_that_a_trial_dropped_come_back():
    solution = socfw.solve(plant(40), DEMANDS, solver=Searched(), accuracy=1e-5)
    assert np.diff(solution.grid["size"]).max() <= 0.5 + 1e-9


def test_the_states_are_checked_again_on_the_last_chain():
    rng = np.random.default_rng(0)
    demand, top, start = rng.uniform(2, 4), 10 ** rng.uniform(0.7, 2.5), rng.uniform(0, 4)
    problem = build(
        horizon=Finite(4),
        noises=("inflow",),
        states={"x": State(0, top, initial=start)},
        controls={"u": Control(0, None)},
        transition=lambda s: {"x": s.x + s.inflow - s.u},
        objective=lambda s: (1 + s.node) * m.maximum(demand - s.u, 0),
    )
    inflows = Autoregression.given(0.6, [-0.7, 0.1, 0.6], mean=2.5, past=2.5)
    exact = socfw.solve(problem, inflows, solver=socfw.ExtensiveForm())
    assert_right(socfw.solve(problem, inflows, solver=Searched()), exact.objective)


def test_whole_demands_become_knots_under_a_fixed_cost():
    problem = build(
        horizon=Finite(8),
        noises=("demand",),
        states={"x": State(0, 12.3, initial=0)},
        controls={"order": Control(0, 20)},
        transition=lambda s: {"x": s.x + s.order - s.demand},
        objective=lambda s: m.where(s.order > 0, 9.0, 0.0) + s.order + 0.3 * (s.x + s.order - s.demand),
    )
    x, demand, y = np.meshgrid(np.arange(13), [1, 2, 5], np.arange(13), indexing="ij")
    costs, values = np.where(y + demand < x, np.inf, 9.0 * (y + demand > x) + y + demand - x + 0.3 * y), np.zeros(13)
    for _ in range(8):
        values = (costs + values[y]).min(axis=2).mean(axis=1)
    solution = socfw.solve(problem, [1, 2, 5], solver=Searched())
    assert_right(solution, values[0])
    assert solution.objective == pytest.approx(values[0], rel=1e-9)


def test_a_persistent_state_has_its_knots_where_it_lives():
    problem = ARPrice(alpha=0.99, initial_price=40)
    knots = socfw.solve(problem, SHOCKS, solver=socfw.Grid(points=21)).grid["last_price"]
    assert np.diff(knots)[knots.searchsorted(40) - 1] < np.ptp(knots) / 20 / 1.5


def battery():
    rng, deviations = np.random.default_rng(0), [0.0]
    for shock in 6 * rng.standard_t(3, 720):
        deviations.append(0.9 * deviations[-1] + shock)
    problem = build(
        sense="max",
        discount=0.9999,
        horizon=socfw.Periodic(24),
        noises=("price",),
        states={"charge": State(0, 4, initial=0)},
        controls={"buy": Control(0, 1), "sell": Control(0, 1)},
        constraints=lambda s: [s.buy + s.sell <= 1],
        transition=lambda s: {"charge": s.charge + 0.95 * s.buy - s.sell / 0.95},
        objective=lambda s: s.price * (s.sell - s.buy),
    )
    return problem, Autoregression(season=24).fit(60 + 25 * np.sin(np.arange(721) * np.pi / 6) + deviations)


WORK = {
    "coarse and warm starts, and cells or knots that are left out": (lambda: (ARPrice(), SHOCKS, None), 420_000),
    "the convex envelope of a policy's cost": (lambda: (Hydrothermal(), INFLOWS, DRO(CVaR(0.5))), 320_000),
    "idle knots of a loose axis are dropped": (lambda: (plant(1e12), DEMANDS, None), 6e6),
    "a tight path's states become knots": (lambda: (tank(1 + 8 * 1.27), np.linspace(0, 0.1, 5), DRO(CVaR(0.2))), 1e6),
    "cells are cut by their error, and modestly beside a chain": (lambda: (*battery(), None), 2e7),
}


@pytest.mark.parametrize("rules", WORK)
def test_rules_that_save_work(rules):
    """Without any one of the named rules, the count of evaluations is above the limit."""
    given, most = WORK[rules]
    solution = socfw.solve(*given(), Searched())
    assert solution.converged and work(solution) < most


def test_a_policy_that_stays_in_a_few_wide_cells_gets_a_graded_mesh():
    """The data never leave a stock, so the objective is right without it. A lower demand than any seen does."""

    def order(capacity, solver):
        problem = build(
            discount=0.95,
            noises=("demand",),
            states={"x": State(0, capacity, initial=0)},
            controls={"order": Control(0, 6), "short": Control(0, None)},
            transition=lambda s: {"x": s.x + s.order + s.short - s.demand},
            objective=lambda s: 0.3 * s.order**2 + 8 * s.short + 0.05 * s.x + 0.02 * s.x**2,
        )
        return socfw.solve(problem, [2.1, np.e, 3.3], solver=solver).policy(x=0, demand=0.5).controls["order"]

    assert order(1e6, Searched()) == pytest.approx(order(20, socfw.Grid(points=401)), rel=0.15)
