"""States with no feasible policy are avoided on the grid, and a discount of 1 is allowed where it is sound."""

import numpy as np
import pytest
from models import COSTS, PRICES, Storage, build, tank, variant
from scipy import stats
from scipy.optimize import linprog

import socfw
from socfw import DRO, Control, CVaR, Finite, Grid, InfeasibleError, SocfwError, State, math as m


def cheapest(need, rate=1.37):
    return linprog(COSTS, [-np.ones(len(COSTS))], [-need], bounds=(0, rate)).fun


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("target", [7.123, 1 + 8 * 1.27], ids=["slack", "only one path"])
def test_a_final_level_under_the_worst_case(target, unit):
    """Eight stages of five outcomes are too many for an exact check, and the worst case is one path."""
    problem, leaks = tank(target, unit=unit), np.linspace(0, 0.1, 5)
    solution = socfw.solve(problem, leaks, DRO(CVaR(0.2)), Grid())
    assert solution.objective == pytest.approx(cheapest(target - 1 + 0.8), rel=1e-3)
    paths = socfw.simulate(problem, solution.policy, leaks, paths=200)
    last = paths[paths["node"] == len(COSTS) - 1]
    assert (last["level"] + last["fill"] - unit * last["leak"]).min() >= target * unit * (1 - 1e-7)


def test_an_infeasible_state_says_so():
    solution = socfw.solve(tank(7.123), [0, 0.1], solver=Grid(points=201))
    assert solution.value(level=1.0, node=6) == np.inf == solution.values[6, 10]
    assert np.isfinite(solution.value(level=5.0, node=6))
    with pytest.raises(InfeasibleError, match="No feasible policy from node 5, state level=1,"):
        solution.policy(level=1, leak=0, node=5)
    with pytest.raises(InfeasibleError, match="upper bound of 'fill' and constraint 0 cannot both"):
        solution.policy(level=1, leak=0, node=7)
    assert np.array_equal(np.isinf(solution.bellman_operator(solution.values)), np.isinf(solution.values))
    assert np.isnan(socfw.plot_policy(solution, node=5).lines[0].get_ydata()[0])


@pytest.mark.parametrize("solver", [None, Grid(), Grid(points=41)], ids=repr)
def test_an_infeasible_start_names_the_conflict(solver):
    with pytest.raises(InfeasibleError, match="(?s)(?=.*upper bound of 'fill')(?=.*constraint 0)"):
        socfw.solve(tank(1 + 8 * 1.27 + 1e-3), np.linspace(0, 0.1, 5), solver=solver)


def test_a_named_grid_that_is_too_coarse_is_not_called_infeasible():
    with pytest.raises(SocfwError, match="has a feasible policy, but not on this grid") as caught:
        socfw.solve(tank(11.1), np.linspace(0, 0.1, 5), solver=Grid(points=11))
    assert not isinstance(caught.value, InfeasibleError)


def test_a_single_feasible_state_between_knots():
    # A knot goes where the shortfall dips between two others.
    problem = build(
        discount=0.9,
        horizon=socfw.Periodic(3),
        states={"x": State(0, 10, initial=4)},
        controls={"u": Control(-1, 1)},
        constraints=lambda s: [s.x == np.e] if s.node == 2 else [],
        transition=lambda s: {"x": s.x + s.u},
        objective=lambda s: s.u**2,
    )
    # Two moves cover the distance, the discounted one the larger part; then it stays.
    expected = (4 - np.e) ** 2 / (1 + 1 / 0.9)
    assert socfw.solve(problem, solver=Grid()).objective == pytest.approx(expected, rel=1e-3)


def test_two_controls_that_press_against_the_limit_converge():
    prices = [20, 15, 30, 60, 90, 40]
    problem = build(
        discount=0.98,
        horizon=socfw.Periodic(6),
        states={"charge": State(0, 10, initial=2)},
        controls={"buy": Control(0, 3), "sell": Control(0, 3)},
        constraints=lambda s: [s.charge + 0.9 * s.buy - s.sell >= 8] if s.node == 5 else [],
        transition=lambda s: {"charge": s.charge + 0.9 * s.buy - s.sell},
        objective=lambda s: prices[s.node] * (s.buy - s.sell),
    )
    grid, cuts = (socfw.solve(problem, solver=solver) for solver in (Grid(), socfw.SDDP()))
    assert grid.iterations < 10 and grid.objective == pytest.approx(cuts.objective, rel=1e-3)


def test_two_states_with_a_joint_final_level():
    problem = build(
        horizon=Finite(4),
        states={"a": State(0, 4, initial=0), "b": State(0, 4, initial=0)},
        controls={"u": Control(0, 1), "v": Control(0, 1)},
        constraints=lambda s: [s.a + 2 * s.b >= 4.1] if s.node == 3 else [],
        transition=lambda s: {"a": s.a + s.u, "b": s.b + s.v},
        objective=lambda s: s.u**2 + s.v**2,
    )
    solution = socfw.solve(problem, solver=Grid(), accuracy=1e-2)
    assert solution.objective == pytest.approx(4.1**2 / 15, rel=1e-2)


def test_many_controls_avoid_infeasible_states_too():
    problem = variant(
        type(tank(7.123)),
        controls={"fill": Control(0, 1.37), "dear": Control(0, [0.01, 0.01])},
        objective=lambda s: COSTS[s.node] * s.fill + m.sum(s.dear),
    )
    solution = socfw.solve(problem, [0.1], solver=Grid())
    assert solution.bellman_operator.programs
    assert solution.objective == pytest.approx(cheapest(7.123 - 1 + 0.8), rel=1e-3)


@pytest.mark.parametrize("aversion", [1, 3])
def test_utility_that_is_infinite_at_zero(aversion):
    beta, wealth = 0.9, 7.0
    problem = build(
        sense="max",
        discount=beta,
        states={"wealth": State(0, 1000, initial=wealth)},
        controls={"save": Control(0, 1000)},
        bounds=lambda s: {} if aversion == 1 else {"save": (0, s.wealth)},
        transition=lambda s: {"wealth": s.save},
        objective=lambda s: m.log(s.wealth - s.save) if aversion == 1 else -((s.wealth - s.save) ** -2) / 2,
    )
    share = 1 - beta ** (1 / aversion)
    logarithmic = (np.log(share * wealth) + beta * np.log(beta) / share) / share
    expected = logarithmic if aversion == 1 else -(share**-3) * wealth**-2 / 2
    solution = socfw.solve(problem, solver=Grid())
    assert solution.objective == pytest.approx(expected, rel=1e-3) and solution.value(wealth=0) == -np.inf
    assert socfw.evaluate(problem, solution.policy).mean == pytest.approx(expected, rel=1e-2)


def test_nan_at_states_that_no_policy_visits_is_no_error():
    problem = build(
        discount=0.8,
        states={"x": State(-5, 5, initial=2)},
        controls={"y": Control(1, 3)},
        transition=lambda s: {"x": s.y},
        objective=lambda s: s.y - m.sqrt(s.x),
    )
    assert socfw.solve(problem, solver=Grid()).objective == pytest.approx(1 - np.sqrt(2))


def stairs(least=1):
    """Walk down from step 30. A stride costs its square plus 3, and a longer one needs more luck."""
    return build(
        noises=("works",),
        states={"left": State(0, 30, initial=30, integer=True)},
        controls={"stride": Control(0, 4, integer=True)},
        bounds=lambda s: {"stride": (m.minimum(s.left, least), s.left)},
        transition=lambda s: {"left": s.left - s.stride * np.where(s.works > s.stride / 10, 1, 0)},
        objective=lambda s: s.stride**2 + 3 * m.minimum(s.left, 1),
    )


def test_no_discount_where_every_policy_is_absorbed(tmp_path):
    luck, values = np.arange(10) / 10 + 0.05, np.zeros(31)
    for left in np.repeat(np.arange(1, 31), 30):
        k = np.arange(1, min(left, 4) + 1)[:, None]
        values[left] = (k * k + 3 + values[left - k * (luck > k / 10)]).min(axis=0).mean()
    solution = socfw.solve(stairs(), luck)
    assert solution.values == pytest.approx(values, rel=1e-6)
    assert socfw.evaluate(stairs(), solution.policy, luck).mean == pytest.approx(values[-1], rel=1e-6)
    found = socfw.evaluate(stairs(), solution.policy, stats.uniform(), paths=300)
    assert abs(found.mean - values[-1]) < 4 * found.stderr
    solution.save(tmp_path / "stairs")
    assert socfw.load(tmp_path / "stairs", stairs()).error < 1e-3


def test_finite_states_need_only_the_best_policy_to_be_absorbed():
    staying, walking = (socfw.solve(stairs(least), [0.15, 0.95]).objective for least in (0, 1))
    assert staying == pytest.approx(walking, rel=1e-6) and walking <= 30 * 4


@pytest.mark.parametrize("problem, data", [(stairs(0), [0.05, 0.06]), (variant(Storage, discount=1), PRICES)])
def test_no_discount_is_refused_where_a_policy_can_stay(problem, data):
    with pytest.raises(SocfwError, match="below 1.*unless every policy"):
        socfw.solve(problem, data)
