"""SDDP's units, feasibility cuts, first bounds, stopping and error estimate."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import FIXTURES, INFLOWS, PRICES, LinearQuadratic, build, variant
from random_problems.cases import case

import socfw
from problems import ROSP, Hydrothermal, MultiReservoir, ROSPClosedForm
from socfw import DRO, SDDP, SDP, Control, Discrete, ExtensiveForm, Finite, State, math as m
from socfw.solvers.sddp import rules, run, solver as sddp_solver, stopping
from socfw.solvers.sddp.gap import GapEstimator

pytestmark = pytest.mark.filterwarnings("error::socfw.SocfwWarning")


def check(problem, data, want, method=None, **options):
    solution = socfw.solve(problem, data, method, SDDP(**options))
    assert solution.objective == pytest.approx(want, rel=1e-4)
    assert abs(solution.objective - want) <= solution.error + 1e-7 * abs(want)
    assert 0 < solution.error <= 1e-3 * abs(want)
    return solution


def exact(problem, data, method=None):
    return socfw.solve(problem, data, method, ExtensiveForm()).objective


def early(problem, data, method=None, **options):
    with pytest.warns(socfw.SocfwWarning, match="did not converge"):
        return socfw.solve(problem, data, method, SDDP(**options))


def warehouse(money=1.0, volume=1.0, room=1.0, penalty=0.0, curvature=0.0, start=2.0):
    """Demand must be met, and 4 units left at the end, from orders of at most 5."""

    def left(s):
        return s.stock + s.order + s.rush - s.demand * volume

    def cost(s):
        order = s.order / volume
        linear = [1.3, 1.1, 1.2, 1.0][s.node] * order + 0.07 * s.stock / volume + penalty * s.rush / volume
        return money * (linear + curvature * order**2 if curvature else linear)

    return build(
        horizon=Finite(4),
        noises=("demand",),
        states={"stock": State(0, 30 * volume * room, initial=start * volume)},
        controls={"order": Control(0, 5 * volume), "rush": Control(0, None if penalty else 0)},
        transition=lambda s: {"stock": left(s)},
        constraints=lambda s: [left(s) >= 4 * volume] * (s.node == 3),
        objective=cost,
    )


DEMAND = [1, 2.5, 4.4]


@pytest.mark.parametrize("curvature", [0, 0.1])
@pytest.mark.parametrize(
    "change",
    [{"money": 1e-9}, {"money": 1e9, "volume": 1e-9}, {"volume": 1e9}, {"room": 1e6}, {"penalty": 1e9}],
    ids=str,
)
def test_units_loose_bounds_and_unused_penalties_change_nothing(change, curvature):
    want = exact(warehouse(curvature=curvature), DEMAND[::2]) * change.get("money", 1)
    check(warehouse(curvature=curvature, **change), DEMAND[::2], want)


@pytest.mark.parametrize("method", [SDP(), DRO(socfw.CVaR(0.5))], ids=repr)
def test_a_final_level_is_met_and_the_cuts_are_saved(method, tmp_path):
    problem = warehouse()
    solution = check(problem, DEMAND, exact(problem, DEMAND, method), method)
    solution.save(tmp_path / "policy")
    loaded = socfw.load(tmp_path / "policy", problem)
    assert loaded.error == solution.error
    for policy in (solution.policy, loaded.policy):
        # The last stage can add only 0.6 under the highest demand.
        assert policy(node=2, stock=3, demand=4.4).next_state["stock"] >= 3.4 - 1e-9
        with pytest.raises(socfw.InfeasibleError, match="No policy is feasible.*node 1, state stock=0"):
            policy(node=1, stock=0, demand=4.4)
    check(problem, DEMAND, solution.objective, method, resume=loaded)


def test_an_infeasible_start_names_the_conflict():
    with pytest.raises(socfw.InfeasibleError) as caught:
        socfw.solve(warehouse(start=1.5), DEMAND, solver=SDDP())
    for words in ("constraint 0 at node 3", "upper bound of 'order' at nodes 0, 1, 2, 3", "initial value of 'stock'"):
        assert words in str(caught.value)
    assert "lower bound of 'order'" not in str(caught.value)


def test_a_cycle_finds_the_states_that_can_be_held_for_ever():
    """Debt grows by half and by up to 1, and at most 3 is repaid, so any debt above 4 runs away.

    At 4, states that are infeasible only by a solver's tolerance must count as feasible.
    """

    def debt(start):
        return build(
            discount=0.5,
            noises=("bill",),
            states={"debt": State(0, 50, initial=start)},
            controls={"repay": Control(0, 3)},
            transition=lambda s: {"debt": 1.5 * s.debt + s.bill - s.repay},
            objective=lambda s: s.repay,
        )

    # Repaying late is cheaper, so the debt stays at 4.
    solution = check(debt(4), [0, 1], 2.5 / (1 - 0.5))
    assert solution.policy(debt=3.5, bill=0).next_state["debt"] == pytest.approx(4)
    with pytest.raises(socfw.InfeasibleError, match="upper bound of 'repay'"):
        socfw.solve(debt(4.01), [0, 1], solver=SDDP())


def test_a_logarithm_keeps_the_policy_from_zero():
    problem = build(
        sense="max",
        horizon=Finite(3),
        states={"wealth": State(0, None, initial=6)},
        controls={"spend": Control(0, None)},
        transition=lambda s: {"wealth": s.wealth - s.spend},
        objective=lambda s: m.log(s.spend),
    )
    check(problem, None, 3 * np.log(2))


def saver(initial, **members):
    return build(**{
        "sense": "max",
        "horizon": Finite(2),
        "states": {"wealth": State(0, 10, initial=initial)},
        "controls": {"spend": Control(0, None)},
        "transition": lambda s: {"wealth": s.wealth - s.spend},
        "objective": lambda s: m.log(s.spend),
    } | members)  # fmt: skip


@pytest.mark.parametrize(
    "problem",
    [
        saver(0, horizon=Finite(1)),
        saver(0, horizon=socfw.Problem.horizon, discount=0.9),
        saver(0, horizon=Finite(1), objective=lambda s: -1 / s.spend),
        saver(0, objective=lambda s: m.log(s.spend) if s.node == 1 else s.spend),
        saver(5, bounds=lambda s: {"spend": (0, 0 if s.node == 1 else 5)}),
    ],
    ids=["only", "endless", "reciprocal", "last", "from any state"],
)
def test_an_infinite_cost_that_no_policy_avoids_is_infeasible(problem):
    with pytest.raises(socfw.InfeasibleError, match="infinite cost"):
        socfw.solve(problem, solver=SDDP(iterations=5))


def test_an_endless_horizon_needs_a_discount_even_if_every_policy_is_absorbed():
    def draining(discount):
        return build(
            discount=discount,
            states={"left": State(0, 3, initial=3)},
            controls={"stride": Control(1, 2)},
            transition=lambda s: {"left": m.maximum(s.left - s.stride, 0)},
            objective=lambda s: s.left,
        )

    with pytest.raises(socfw.UnsupportedError, match="SDDP needs a discount below 1"):
        socfw.solve(draining(1), solver=SDDP())
    check(draining(0.9), None, 3 + 0.9 * 1)


def only(monkeypatch, make_rule):
    monkeypatch.setattr(run, "stopping_rules", lambda *_: [make_rule()])


class Claiming:
    def __init__(self, share):
        self.share = share

    def claim(self, progress):
        return stopping.Claim(self.share, "Near enough.")


def test_the_gap_is_estimated_ever_less_often_while_claims_fail(monkeypatch):
    only(monkeypatch, lambda: Claiming(0.0))
    measure, estimates = GapEstimator.measure, []
    monkeypatch.setattr(GapEstimator, "measure", lambda *given: estimates.append(1) or measure(*given))
    early(warehouse(), DEMAND, iterations=40)
    assert 3 <= len(estimates) <= 7


def test_a_new_stopping_rule_is_believed_only_when_the_estimated_gap_confirms_it(monkeypatch):
    problem = MultiReservoir(stages=4)
    only(monkeypatch, lambda: Claiming(0.01))
    solution = socfw.solve(problem, problem.inflows(), solver=SDDP(stall=None))
    assert solution.message == "Near enough." and solution.iterations > 1
    assert solution.objective == pytest.approx(exact(problem, problem.inflows()), rel=0.01)


def test_first_bounds_without_bounded_states():
    """They come from boxes around the reachable states, which on a cycle must be widened."""
    # The cost-to-go has the slope 1 / (1 - 0.9 * 0.8) in both. Only the first has bounded reachable states.
    slope = 1 / 0.28
    limited = variant(LinearQuadratic, controls={"u": Control(-1, 1)}, objective=lambda s: s.x)
    assert not check(limited, [-1, 1], slope * (1 - 9)).arrays()["provisional"].any()
    free = variant(LinearQuadratic, objective=lambda s: s.x + s.u**2)
    assert check(free, [0], slope - (0.9 * slope) ** 2 / 0.4).arrays()["provisional"].all()


def test_a_provisional_bound_that_binds_is_lowered():
    """The best investment earns far more than any cost in sight at the initial state."""
    problem = build(
        horizon=Finite(2),
        states={"held": State(0, None, initial=0)},
        controls={"invest": Control(0, None)},
        transition=lambda s: {"held": s.invest},
        objective=lambda s: 1e-5 * s.invest**2 - s.held,
    )
    check(problem, None, -25_000)
    stopped = early(problem, None, iterations=2)
    assert stopped.error == np.inf and "may not be a bound" in stopped.message


def test_a_stage_that_only_the_future_bounds():
    problem = build(
        sense="max",
        horizon=Finite(3),
        states={"wealth": State(initial=10)},
        controls={"spend": Control(0, None)},
        transition=lambda s: {"wealth": 1.1 * s.wealth - s.spend},
        constraints=lambda s: [s.spend <= 1.1 * s.wealth] * (s.node == 2),
        objective=lambda s: s.spend,
    )
    check(problem, None, 10 * 1.1**3)


def test_a_false_bound_is_refused_and_a_true_one_is_not():
    problem = ROSP(discount=0.6)
    want = socfw.solve(problem, PRICES, solver=SDDP()).objective
    check(problem, PRICES, want, bound=want)
    for bound in (0.0, 0.05):
        with pytest.raises(socfw.SocfwError, match="is not a bound.*Leave bound out"):
            socfw.solve(problem, PRICES, solver=SDDP(bound=bound))


def test_a_false_bound_is_refused_after_a_bracket_too(monkeypatch):
    only(monkeypatch, lambda: rules.BracketClosed(1e-6))
    with pytest.raises(socfw.SocfwError, match="is not a bound"):
        socfw.solve(ROSP(discount=0.6), PRICES, solver=SDDP(bound=0.0))


def test_a_run_of_rare_outcomes_is_found_in_a_large_tree():
    """Two faults in a row, which have a chance of 1e-8, cost 1e8. The drift keeps states from merging.

    With this seed, only the paths that favour outlying outcomes find them.
    """
    problem = build(
        horizon=Finite(12),
        noises=("fault", "step"),
        states={"x": State(0, [1, 1, 50], initial=0)},
        controls={"idle": Control(0, 1)},
        transition=lambda s: {"x": np.array([s.fault, 1.0 * s.x[0], 0.7 * s.x[2] + s.step])},
        objective=lambda s: 1 + 1e8 * m.maximum(s.x[0] + s.x[1] - 1, 0),
    )
    check(problem, Discrete([[1, 0], [0, 1], [0, 2], [0, 3.3]], [1e-4, *[0.3333] * 3]), 12 + 10, seed=1)


def test_a_rare_node_is_found():
    """Only by cutting where the estimate of the gap found a residual."""
    problem = build(
        horizon=socfw.Graph([[0, 1 - 1e-5, 1e-5, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1], [0] * 5, [0] * 5]),
        states={"x": State(0, [1, 1, 1], initial=0)},
        controls={"guard": Control(0, 1)},
        transition=lambda s: {"x": s.guard * np.ones(3)},
        objective=lambda s: 1 + 1e5 * (s.node == 2) * s.guard + 1e6 * (s.node == 4) * (1 - s.x[0]),
    )
    check(problem, None, 3 + 1e-5 * 1e5)


def test_it_stops_once_exact_unless_told_to_go_on():
    solution = socfw.solve(warehouse(), DEMAND, solver=SDDP())
    assert solution.iterations < 20 and "No new cut" in solution.message
    assert socfw.evaluate(warehouse(), solution.policy, DEMAND).mean == pytest.approx(solution.objective)
    assert early(warehouse(), DEMAND, stall=None, iterations=40).iterations == 40


def test_a_loose_tolerance_does_not_pass_for_accuracy():
    solution = socfw.solve(Hydrothermal(), INFLOWS, solver=SDDP(tolerance=0.5, stall=2))
    assert solution.objective == pytest.approx(374.145496, rel=1e-3)


def test_long_runs_converge_on_the_error(monkeypatch):
    problem = MultiReservoir(stages=4)
    want = exact(problem, problem.inflows())
    monkeypatch.setattr(rules.NoResidual, "claim", lambda *_: None)
    monkeypatch.setattr(rules, "_SLOW", 10)
    monkeypatch.setattr(sddp_solver, "_DEFAULT_ITERATIONS", 150)
    for options, words in (({}, "The error is within"), ({"stall": None}, "After 150 iterations")):
        solution = socfw.solve(problem, problem.inflows(), solver=SDDP(**options))
        assert words in solution.message and abs(solution.objective - want) <= solution.error <= 1e-3 * want


@pytest.mark.parametrize("iterations", [1, 3])
def test_the_error_of_a_small_tree_is_the_policys_own_gap(iterations):
    problem = warehouse(penalty=5)
    solution = early(problem, DEMAND, iterations=iterations, stall=None)
    gap = socfw.evaluate(problem, solution.policy, DEMAND).mean - solution.objective
    assert solution.error == pytest.approx(gap, abs=1e-6)


@pytest.mark.parametrize("method, want", [(SDP(), 374.145496), (DRO(socfw.CVaR(0.5)), 2189.863531)], ids=["SDP", "DRO"])
def test_the_error_of_an_unfinished_run(method, want, tmp_path):
    solution = early(Hydrothermal(), INFLOWS, method, iterations=6, stall=None)
    solution.save(tmp_path / "policy")
    before = solution.policy(storage=50, inflow=INFLOWS).controls["hydro"]
    assert want - solution.objective <= solution.error < np.inf
    assert np.array_equal(solution.policy(storage=50, inflow=INFLOWS).controls["hydro"], before)
    with pytest.warns(socfw.SocfwWarning, match="had not converged"):
        assert socfw.load(tmp_path / "policy").error == solution.error


def test_a_released_file_has_an_error_and_resumes():
    old = socfw.load(FIXTURES / "sddp-quadratic-v1.socfw")
    assert 0 < old.error < 1e-3 * old.objective
    exact = socfw.solve(ROSP(discount=0.8), PRICES, solver=ROSPClosedForm()).objective
    check(ROSP(discount=0.8), PRICES, exact, resume=old)


@pytest.mark.parametrize("weight", [1e12, 1e14])
def test_an_optimum_that_is_lost_in_rounding_is_reported(weight):
    problem = build(
        horizon=Finite(4),
        noises=("w",),
        states={"x": State(-10, 10, initial=0)},
        controls={"u": Control(-20, 20)},
        transition=lambda s: {"x": s.x + s.u + s.w},
        objective=lambda s: s.u**2 + weight * (s.x + s.u + s.w - 3) ** 2,
    )
    solution = early(problem, [-1, 2])
    assert "Rounding" in solution.message and abs(solution.objective - 16) <= solution.error


def test_an_optimum_of_zero_converges():
    problem = build(
        horizon=Finite(3),
        noises=("w",),
        states={"x": State(initial=3)},
        controls={"u": Control(-5, 5)},
        transition=lambda s: {"x": s.x + s.u + s.w},
        objective=lambda s: (s.x - 3) ** 2,
    )
    solution = socfw.solve(problem, [-1.3, 1], solver=SDDP())
    assert abs(solution.objective) <= solution.error < 1e-8


@pytest.mark.parametrize("curvature, count", [(0, 2000), (0.1, 30)])
def test_threads_get_the_same_answers(curvature, count):
    solution = socfw.solve(warehouse(penalty=5, curvature=curvature), DEMAND[::2], solver=SDDP())

    def ask(point):
        decision = solution.policy(stock=point[0], demand=point[1])
        return [decision.controls["order"], solution.value(stock=point[0], demand=point[1])]

    points = np.random.default_rng(0).uniform(0, 5, (6, 2, count))
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(ask, points)), list(map(ask, points)))


def test_costs_that_grow_nearly_as_fast_as_they_are_discounted_are_followed():
    saving = case(2022)  # wealth runs down under the worst return, and a negative power of it soars
    with pytest.warns(socfw.SocfwWarning, match="limit"):
        solution = socfw.solve(saving.problem, saving.data, saving.method, SDDP(iterations=90, stall=None))
    assert abs(solution.objective - saving.truth) <= 3 * solution.error


def test_a_penalty_that_exploration_meets_does_not_steer_the_policy():
    """Its cuts are a billion times steeper than the others, and ties are settled by the cuts' mean slope."""
    from random_problems.cases import case

    given = case(30)
    solution = socfw.solve(given.problem, given.data, solver=SDDP())
    assert solution.converged and solution.objective == pytest.approx(given.truth, rel=1e-6)


def test_the_policy_does_not_overstep_the_edge_of_a_huge_penalty():
    """It would, if the slopes that settle ties had no limit."""
    rng = np.random.default_rng(1501)
    prices, start, shocks = rng.normal(size=2), rng.uniform(-0.3, 0.3, 2), rng.uniform(-0.4, 0.4, (2, 2))

    def problem(penalty):
        return build(
            horizon=socfw.Finite(4),
            noises={"w": 2},
            states={"x": State([None] * 2, [None] * 2, initial=start)},
            controls={"u": Control(-1, [1, 1])},
            transition=lambda s: {"x": np.array([[0.8, 0.2], [0.2, 0.8]]) @ s.x + s.u + s.w},
            objective=lambda s: prices @ s.x + m.sum(0.3 * m.abs(s.u) + penalty * m.maximum(m.abs(s.x) - 1, 0)),
        )

    best = socfw.solve(problem(1e3), shocks, solver=socfw.ExtensiveForm()).objective
    policy = socfw.solve(problem(1e10), shocks, solver=SDDP()).policy
    assert socfw.evaluate(problem(1e10), policy, shocks).mean == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("growth", [1.7, 1000.3])
@pytest.mark.parametrize("horizon", [socfw.Stationary(), Finite(80)], ids=["cycle", "finite"])
def test_a_state_that_runs_away_in_early_passes_spoils_no_cut(growth, horizon):
    """With no cuts nothing is steered. The best policy cancels each shock at once, but for the last."""
    problem = build(
        horizon=horizon,
        discount=0.98,
        noises=["w"],
        states={"x": State(None, None, initial=0.0)},
        controls={"u": Control(None, None)},
        transition=lambda s: {"x": growth * s.x + s.u + s.w},
        objective=lambda s: 0.7 + 0.1 * m.abs(s.u) + 3.3 * m.abs(s.x),
    )
    stages = 50 if isinstance(horizon, socfw.Stationary) else (1 - 0.98**80) / 0.02
    last = 0.0 if isinstance(horizon, socfw.Stationary) else 0.98**79
    check(problem, [-1.0, 2.0], 0.7 * stages + 0.1 * 1.5 * (stages - last))


def test_a_bracket_does_not_end_training_while_the_policy_is_poor(monkeypatch):
    problem = build(
        discount=0.9,
        noises=["w"],
        states={"x": State(-5, 5, initial=0.0)},
        controls={"u": Control(-9, 9)},
        transition=lambda s: {"x": s.x + s.u + s.w},
        objective=lambda s: s.u**2 + s.x**2,
    )
    only(monkeypatch, lambda: rules.BracketClosed(1e-3))
    solution = socfw.solve(problem, [-1, 1], solver=SDDP(iterations=150, tolerance=1e-3))
    assert "bracket is narrower" in solution.message
    measure = GapEstimator.measure
    monkeypatch.setattr(GapEstimator, "measure", lambda *given: measure(*given)._replace(size=1e6))
    assert not early(problem, [-1, 1], iterations=solution.iterations, tolerance=1e-3).converged
