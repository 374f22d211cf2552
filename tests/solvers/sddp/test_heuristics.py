"""Each test names a heuristic of SDDP's passes or stopping, and fails without it. Work is counted, never timed."""

from collections import Counter

import numpy as np
import pytest
from models import PRICES, Dam, LinearQuadratic, build, tank, variant
from random_problems.cases import case
from test_batch import banded, outcomes, stores, trader
from test_bracket import random_convex
from test_integers import lot_sizing, random_problem

import socfw
from problems import MultiReservoir
from socfw import DRO, MPC, SDDP, Control, CVaR, Discrete, ExtensiveForm, Finite, State, math as m
from socfw.programs.engine import Engine
from socfw.programs.resolver import Resolver
from socfw.solvers.sddp.batch import Batch
from socfw.solvers.sddp.cuts import Cuts
from socfw.solvers.sddp.forward import ForwardPass
from socfw.solvers.sddp.gap import GapEstimator

pytestmark = pytest.mark.filterwarnings("ignore:SDDP did not converge")


def trained(problem, data=None, method=None, **options):
    return socfw.solve(problem, data, method, SDDP(**options))


@pytest.fixture
def work(monkeypatch):
    """The cases solved, the slow ones that left the simplex kernel, the batches and the estimates of the gap."""
    counts = Counter()

    def count(owner, method, name, amount=lambda *_: 1):
        original = getattr(owner, method)

        def counted(self, *given, **options):
            counts[name] += amount(*given)
            return original(self, *given, **options)

        monkeypatch.setattr(owner, method, counted)

    count(Resolver, "solve", "cases", lambda states, *_: len(states))
    count(Engine, "solve", "slow cases")
    count(Batch, "follow", "batches")
    count(Batch, "_along", "batch stages", lambda path, scheme, steps, rng: len(steps))
    count(GapEstimator, "measure", "estimates")
    return counts


@pytest.fixture
def drawn(monkeypatch):
    """The (node, noise) of each step that a forward pass solves."""
    steps, step = [], ForwardPass._step

    def noted(self, node, state, noise, numbers):
        steps.append((node, noise[0, 0]))
        return step(self, node, state, noise, numbers)

    monkeypatch.setattr(ForwardPass, "_step", noted)
    return steps


def reservoirs(count, horizon):
    """At node 2 the demand is higher."""
    return build(
        horizon=horizon,
        noises=("rain",),
        states={"x": State(0, [20] * count, initial=1)},
        controls={"used": Control(0, [6] * count)},
        transition=lambda s: {"x": s.x - s.used + s.rain},
        objective=lambda s: m.maximum(3 * count + 3 * (s.node == 2) - m.sum(s.used), 0) ** 2,
    )


def steered(state, size=1):
    """For each state, the least cost from x under noises of -1 and 1 is 1.6 x^2 + 1.1."""
    return build(
        horizon=Finite(3),
        noises=("w",),
        states={"x": state},
        controls={"u": Control([None] * size, [None] * size) if size > 1 else Control()},
        transition=lambda s: {"x": s.x + s.u + s.w},
        objective=lambda s: m.sum(s.u**2 + s.x**2),
    )


# Sampling


def test_stratified_draws_meet_each_atom_once_in_a_round(drawn):
    trained(reservoirs(3, Finite(2)), np.arange(8) / 4, iterations=8, stall=None)
    assert sorted(noise for _, noise in drawn) == list(np.arange(8) / 4)


def test_under_ambiguity_passes_follow_the_worst_moves_and_atoms(drawn):
    rare = [0.98, 0.02]
    problem = reservoirs(3, socfw.Lattice([[rare], [rare, rare]]))
    trained(problem, np.arange(8) / 4, DRO(CVaR(1e-4), moves=True), iterations=30, stall=None)
    second = [(node, noise) for node, noise in drawn if node > 0]
    assert np.mean([node == 2 for node, _ in second]) > 0.3 and np.mean([noise == 0 for _, noise in second]) > 0.3


def test_with_many_states_every_other_pass_favours_costly_outcomes(drawn):
    trained(reservoirs(9, Finite(3)), np.arange(6) / 3, iterations=24, stall=None)
    dry = [noise < 0.5 for node, noise in drawn if node == 1]
    assert sum(dry[::2]) == 4 and sum(dry[1::2]) >= 8


def test_a_cycle_that_returns_to_a_state_does_not_solve_it_again(work):
    """Neither on the way forward nor on the way back."""
    problem = build(
        discount=0.99,
        states={"x": State(0, [1] * 3, initial=1)},
        controls={"kept": Control(0, [1] * 3)},
        transition=lambda s: {"x": s.kept},
        objective=lambda s: 1 + m.sum(s.x),
    )
    assert trained(problem, iterations=5, stall=None).objective == pytest.approx(103) and work["cases"] < 60


# Exploring


def test_under_a_forecast_passes_on_the_data_train_the_states_that_it_never_shows():
    """With no noise ahead, a state x costs 1.5 x^2 from the second stage."""
    solution = trained(steered(State(initial=0)), [-3, 3], MPC())
    assert solution.policy(x=0, w=3).controls["u"] == pytest.approx(-1.8, abs=0.1)


def test_passes_from_anywhere_go_on_until_they_find_little():
    problem = MultiReservoir(stages=6)
    solution, exact = (socfw.solve(problem, problem.inflows(), MPC(), solver) for solver in (SDDP(), ExtensiveForm()))
    stored = np.random.default_rng(0).random((20, 2)) * problem.system.capacity
    missed = solution.value(stored=stored, node=2) - exact.value(stored=stored, node=2)
    assert np.abs(missed).mean() < 5e-4 * exact.objective


def test_sweeps_make_values_right_off_the_optimal_paths():
    solution, exact = (socfw.solve(Dam(), [0, 2, 5], solver=solver) for solver in (SDDP(), ExtensiveForm()))
    water = np.linspace(0, 10, 21)
    assert solution.value(water=water) == pytest.approx(exact.value(water=water), abs=1e-6)


def test_a_curved_cost_gets_more_sweeps():
    x = np.random.default_rng(0).uniform(-4, 4, (100, 2))
    found = trained(steered(State(-5, [5, 5], initial=1), 2), [-1, 1]).value(x=x)
    assert np.mean(1 - found / (1.6 * x**2 + 1.1).sum(axis=1)) < 0.01


def test_a_sweep_finds_the_infeasible_states_in_a_corner():
    problem = build(
        horizon=Finite(2),
        states={"x": State(0, 100, initial=50)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.x + s.u},
        constraints=lambda s: [s.x >= 0.01] * (s.node == 1),
        objective=lambda s: s.u,
    )
    assert trained(problem).policy(x=0).next_state["x"] == pytest.approx(0.01)


def test_loose_bounds_are_explored_mostly_near_the_visited_states_and_sometimes_far():
    solution = trained(steered(State(-1e6, 1e6, initial=1)), [-1, 1], iterations=120, stall=None)
    for x, share in ((8, 0.01), (5000, 0.25)):
        assert solution.value(x=x) == pytest.approx(1.6 * x**2 + 1.1, rel=share)


def test_few_integer_states_are_all_explored():
    """Values off the policy's paths are up to 4% too low without that, and 0.2% with it."""
    problem, samples = random_problem(2)
    solution, exact = (socfw.solve(problem, samples, solver=solver) for solver in (SDDP(), socfw.Grid()))
    assert solution.value(stock=np.arange(21)) == pytest.approx(exact.value(stock=np.arange(21)), rel=5e-3)


# Infeasible and infinite costs


def test_exploring_admits_its_states_and_an_infeasible_one_gives_a_cut_at_the_nearest(work):
    assert trained(tank(10), [0, 0.05, 0.1]).converged and work["slow cases"] < 65


def test_a_feasibility_cut_is_followed_back_around_a_cycle():
    """Any debt above 4 runs away, but from 4.01 that takes more stages than one pass has."""
    problem = build(
        horizon=socfw.Periodic(3),
        discount=0.5,
        states={"debt": State(0, 50, initial=4.01)},
        controls={"repay": Control(0, 2)},
        transition=lambda s: {"debt": 1.5 * s.debt - s.repay},
        objective=lambda s: s.repay,
    )
    with pytest.raises(socfw.InfeasibleError):
        trained(problem, iterations=2)


def test_of_parallel_feasibility_cuts_the_program_carries_the_tightest():
    held = Cuts(socfw.Model(Dam()), 0, 0.0, np.ones(1))
    for least in (1.0, 2.0, 3.0):
        held.exclude(np.array([least, -1.0]), np.zeros(4))
    assert held.resolver.store.count == held.program.height + 1
    assert held.solve(np.array([[4.0]]), np.zeros((1, 1))).points[0, held.program.next] == pytest.approx(3)


@pytest.mark.parametrize("start, owed", [(0, 0), (5, 5)], ids=["a state nearby", "the initial state"])
def test_from_an_infinite_cost_a_cut_retreats_toward(start, owed):
    """The first stage spends all that it may. With a debt, a step in both states at once frees no wealth."""
    problem = build(
        sense="max",
        horizon=Finite(2),
        states={"wealth": State(0, None, initial=start), "debt": State(0, None, initial=0)},
        controls={"spend": Control(0, None)},
        transition=lambda s: {"wealth": s.wealth + 5 - s.spend, "debt": owed},
        constraints=lambda s: [s.spend <= s.wealth + 5 * (s.node == 0) - owed * (s.node == 0) - bool(owed) * s.debt],
        objective=lambda s: m.log(s.spend) if s.node == 1 else s.spend,
    )
    solution = trained(problem, iterations=3)
    assert 4 - 1e-6 <= solution.objective < 6


def test_paths_of_the_gap_end_where_the_state_runs_away():
    problem = build(
        horizon=Finite(120),
        noises=("w",),
        states={"x": State(initial=0.0)},
        controls={"u": Control()},
        transition=lambda s: {"x": 1000.3 * s.x + s.u + s.w},
        objective=lambda s: 1 + 0.1 * m.abs(s.u) + 3.3 * m.abs(s.x),
    )
    solution = trained(problem, Discrete([0.0, 1.0], [0.995, 0.005]), iterations=1)
    assert 0 <= 120 + 119 * 0.1 * 0.005 + 1e-6 - solution.objective <= solution.error + 1e-6


# First bounds


def drifting():
    """From x, with no noise ahead, the least cost is (x - 9) / 0.28."""
    return variant(LinearQuadratic, controls={"u": Control(-1, 1)}, objective=lambda s: s.x)


def test_a_first_bound_holds_at_the_states_that_the_data_reach():
    assert trained(drifting(), [-9, 9], MPC()).value(x=-40) == pytest.approx(-49 / 0.28, rel=1e-4)


def test_a_users_bound_lowers_a_first_bound_that_holds_only_at_reachable_states():
    assert trained(drifting(), [0], bound=-1e4).value(x=-400) == pytest.approx(-409 / 0.28, rel=1e-4)


def test_a_users_bound_that_the_first_bounds_prove_needs_no_estimate_of_the_gap(work):
    trained(Dam(), [0, 2, 5], bound=0, iterations=2, stall=None)
    assert not work["estimates"]


# The batch and the layers


def test_there_is_no_batch_without_uncertainty(work):
    trained(stores(6), outcomes(1), iterations=3)
    assert not work["batches"]


def test_the_batch_rests_once_cuts_gain_little(work):
    trained(Dam(), [0, 2, 5], iterations=8, stall=None)
    assert 1 <= work["batches"] <= 4


def test_the_batch_rests_once_the_bound_is_still(work):
    given = case(75)
    trained(given.problem, given.data, given.method, iterations=100, stall=None)
    assert 1 <= work["batches"] <= 45


def test_with_many_states_one_iteration_in_nine_has_a_batch(work):
    trained(reservoirs(9, Finite(4)), [0, 1, 2], iterations=5, stall=None)
    assert work["batches"] == 1


def test_the_batch_is_followed_only_as_far_as_it_can_cut(work):
    """From the third stage on the noise is a price, so dual solutions cannot be shared."""
    trained(stores(8, objective=lambda s: (s.demand if s.node >= 2 else 3) * s.buy), outcomes(4), iterations=1)
    assert work["batch stages"] == 1


def test_the_first_batches_are_scattered_between_the_bounds(monkeypatch):
    problem = MultiReservoir(stages=36)
    scattered = trained(problem, problem.inflows(), iterations=2).objective
    monkeypatch.setattr(Batch, "_scattered", lambda self, states, count: states)
    assert trained(problem, problem.inflows(), iterations=2).objective < 0.95 * scattered


def test_a_stage_whose_nodes_seldom_share_a_successor_is_no_layer():
    problem, _ = trader(horizon=socfw.Lattice([np.full((1, 40), 1 / 40), banded(40)]))
    prices = socfw.PerNode([price] for price in np.random.default_rng(0).uniform(1, 5, 81))
    assert trained(problem, prices, iterations=1).cut_table()["node"].nunique() < 10


def test_cut_selection_leaves_cuts_out_of_the_program():
    cuts = trained(variant(discount=0.9), PRICES, iterations=20, stall=None).cut_table()
    assert cuts["in_use"].mean() < 0.8


# Stopping and the gap


@pytest.mark.filterwarnings("ignore:The samples of")
def test_a_stall_waits_until_each_atom_is_drawn_and_failed_enumerations_grow_rare(work):
    """One of a hundred outcomes on a circle, at one stage, costs 100 two stages later. Nothing marks it out."""
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    problem = build(
        horizon=Finite(5),
        noises={"w": 2},
        states={"x": State(-1, [1, 1, 1], initial=0)},
        controls={"u": Control(0, 1)},
        transition=lambda s: {"x": s.x if s.node == 3 else np.array([s.w[0], s.w[1], (s.x[2] + s.w[0]) / 2])},
        objective=lambda s: 1 + (s.node == 4) * 1e5 * m.maximum(s.x[1] - 0.999, 0) + s.w[0] ** 2 * s.u,
    )
    solution = trained(problem, Discrete(np.column_stack([np.cos(angles), np.sin(angles)])), seed=2)
    assert solution.objective == pytest.approx(5 + 100 / 100) and work["cases"] < 500_000


def test_cuts_follow_the_whole_way_to_a_rare_residual():
    """A branch of twelve nodes is too rare to be drawn, and only its last node costs anything."""
    moves = np.eye(14, k=1)
    moves[0, [1, 13]], moves[12, 13] = [1e-5, 1 - 1e-5], 0
    problem = build(
        horizon=socfw.Graph(moves),
        states={"x": State(0, [1, 1, 1], initial=1)},
        controls={"idle": Control(0, 1)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: 1 + 1e5 * (s.node == 12) * s.x[0],
    )
    solution = trained(problem)
    assert solution.objective == pytest.approx(3, rel=1e-3) and solution.iterations < 10


def test_the_gap_is_that_of_the_policy_even_where_decisions_tie():
    """Its stages are solved from cold starts, as the policy's are."""
    problem, data, _ = random_convex(6)
    solution = trained(problem, data, iterations=2, stall=None)
    gap = abs(socfw.evaluate(problem, solution.policy, data).mean - solution.objective)
    assert solution.error == pytest.approx(gap, abs=1e-6)


def test_under_ambiguity_the_gap_finds_the_worst_case_again_with_the_residuals():
    (problem, data, _), method = random_convex(13), DRO(CVaR(0.4))
    solution = trained(problem, data, method, iterations=2, stall=None)
    missed = abs(socfw.solve(problem, data, method, ExtensiveForm()).objective - solution.objective)
    assert 1e-3 < missed <= solution.error + 1e-6


# Integers


def test_lot_sizing_needs_few_solves(work):
    """Knots are put around jumps, and Lagrangian cuts recall earlier decisions. It converges only with both."""
    members, samples = lot_sizing(np.random.default_rng(2))
    assert trained(build(horizon=Finite(4), noises=("w",), **members), samples).converged
    assert work["cases"] < 2600
