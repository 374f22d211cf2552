"""Cuts from dual solutions, and cuts for a whole layer of nodes, against programs that are solved outright."""

import numpy as np
import pytest
from models import build
from scipy.optimize import linprog

import socfw
from socfw import DRO, SDDP, SDP, Control, CVaR, ExtensiveForm, State, math as m
from socfw.solvers.sddp.batch import Batch
from socfw.solvers.sddp.cuts import Cuts
from socfw.solvers.sddp.duals import DualPool, features_of

pytestmark = pytest.mark.filterwarnings("ignore:SDDP did not converge")


def stores(stages, **changes):
    """The noise scales a state, limits a control on each side, moves a row's limit and adds to the cost."""
    members = {
        "horizon": socfw.Finite(stages),
        "noises": ("rain", "kept", "least", "most", "demand"),
        "states": {"a": State(0, 8, initial=4), "b": State(0, 6, initial=2)},
        "controls": {name: Control(0, 40) for name in ("pump", "use", "buy", "spill", "leak")},
        "bounds": lambda s: {"buy": (s.least, None), "use": (0, s.most)},
        "transition": lambda s: {"a": s.kept * s.a + s.rain - s.pump - s.spill, "b": s.b + s.pump - s.use - s.leak},
        "constraints": lambda s: [s.use + s.buy >= s.demand],
        "objective": lambda s: 3 * s.buy + 0.5 * s.pump + 0.1 * s.spill + 0.2 * s.leak + s.demand**2,
    }
    return build(**members | changes)


def outcomes(count, seed=0):
    return np.random.default_rng(seed).uniform([0, 0.5, 0, 1, 2], [4, 1, 1, 6, 7], (count, 5))


def one_stage(state, noise):
    (a, b), (rain, kept, least, most, demand) = state, noise
    rows = [[1, 0, 0, 1, 0], [-1, 0, 0, -1, 0], [-1, 1, 0, 0, 1], [1, -1, 0, 0, -1], [0, -1, -1, 0, 0]]
    sides = [kept * a + rain, 8 - kept * a - rain, b, 6 - b, -demand]
    bounds = [(0, 40), (0, most), (least, 40), (0, 40), (0, 40)]
    return linprog([0.5, 0, 3, 0.1, 0.2], rows, sides, bounds=bounds).fun + demand**2


def test_dual_solutions_bound_other_states_and_atoms_and_are_tight_at_their_own():
    held, atoms = Cuts(socfw.Model(stores(1)), 0, 0.0, np.ones(2)), outcomes(12)
    numbers = held.program.numbers(np.zeros((12, 2)), atoms)
    pool, states = (
        DualPool(features_of(held.program, numbers, held.resolver.width), np.ones(2)),
        outcomes(12, 1)[:, [4, 0]] - [2, 0],
    )
    found = held.solve(states, atoms, numbers, priced=pool.features.items)
    pool.add(states, np.arange(12), found.values, found.slopes, np.arange(12))
    values, slopes = pool.bounds(states)
    exact = np.array([[one_stage(state, atom) for atom in atoms] for state in states])
    assert np.diag(values) == pytest.approx(np.diag(exact), rel=1e-9)
    assert (values <= exact + 1e-9).all() and np.isclose(values, exact).mean() > 0.7
    # The plane of one state is below the truth at every other.
    moved = values[:, None] + np.einsum("ijk,imk->imj", slopes, states[None] - states[:, None])
    assert (moved <= exact[None] + 1e-9).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": lambda s: s.demand * s.buy},
        {"constraints": lambda s: [s.kept * s.use + s.buy >= s.demand]},
    ],
)
def test_no_dual_solution_is_shared_where_the_noise_prices_or_scales_a_control(changes):
    held = Cuts(socfw.Model(stores(1, **changes)), 0, 0.0, np.ones(2))
    assert features_of(held.program, held.program.numbers(np.zeros((4, 2)), outcomes(4)), held.resolver.width) is None


@pytest.mark.parametrize("method", [SDP(), DRO(CVaR(0.4))])
@pytest.mark.parametrize("curved", [False, True])
def test_a_batch_keeps_the_bound_valid_and_reaches_the_optimum(method, curved):
    changes = {"objective": lambda s: m.square(s.buy) + 0.5 * s.pump + 0.1 * s.spill} if curved else {}
    problem, data = stores(3, **changes), outcomes(6)
    exact = socfw.solve(problem, data, method, ExtensiveForm()).objective
    history = socfw.solve(problem, data, method, SDDP(iterations=25)).history[:, 1]
    assert history.max() <= exact * (1 + 1e-6) and history[-1] == pytest.approx(exact, rel=1e-3)


def test_a_batch_needs_far_fewer_passes_on_a_long_horizon(monkeypatch):
    problem, data = (
        stores(24, objective=lambda s: s.buy + 5 * m.maximum(s.buy - 2, 0) + 9 * m.maximum(s.buy - 3, 0)),
        outcomes(20),
    )
    batched = socfw.solve(problem, data, solver=SDDP(iterations=3)).objective
    monkeypatch.setattr(Batch, "follow", lambda *_: {})
    assert socfw.solve(problem, data, solver=SDDP(iterations=8)).objective < batched


def banded(size):
    table = np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    return table / table.sum(axis=1, keepdims=True)


def trader(**changes):
    members = {
        "horizon": socfw.Lattice([np.full((1, 6), 1 / 6), banded(6), banded(6)]),
        "noises": ("price",),
        "states": {"held": State(0, 3, initial=1)},
        "controls": {"buy": Control(-1, 1)},
        "transition": lambda s: {"held": s.held + s.buy},
        "objective": lambda s: s.price * s.buy + 0.1 * s.stage * m.abs(s.buy),
    }
    prices = socfw.PerNode([price] for price in np.random.default_rng(0).uniform(1, 5, 19))
    return build(**members | changes), prices


def test_one_pass_cuts_at_every_node_of_a_stage_although_their_successors_differ():
    problem, prices = trader()
    assert set(socfw.solve(problem, prices, solver=SDDP(iterations=1)).cut_table()["node"]) == set(range(13))
    exact = socfw.solve(problem, prices, solver=ExtensiveForm()).objective
    assert socfw.solve(problem, prices, solver=SDDP()).objective == pytest.approx(exact, rel=1e-6)


def test_nodes_of_a_stage_may_admit_different_states():
    problem, prices = trader(constraints=lambda s: [s.next.held >= 3 * (s.stage == 3 and s.regime == 5)])
    exact = socfw.solve(problem, prices, solver=ExtensiveForm()).objective
    assert socfw.solve(problem, prices, solver=SDDP()).objective == pytest.approx(exact, rel=1e-6)


def test_a_trace_is_shared_only_by_nodes_that_it_cannot_tell_apart():
    assert socfw.Model(trader()[0]).same_trace.tolist() == [0] + [1] * 6 + [7] * 6 + [13] * 6
    for read in (lambda s: s.regime, lambda s: s.node, lambda s: s["node"], lambda s: s.next.node):
        assert len(set(socfw.Model(trader(objective=lambda s, read=read: read(s) * s.buy)[0]).same_trace)) == 19


def test_forgetting_visited_states_changes_no_cut_in_use():
    held, rng = Cuts(socfw.Model(stores(2)), 0, 0.0, np.ones(2)), np.random.default_rng(0)
    for level in range(1, 20):
        states = rng.uniform(0, 6, (32, 2))
        held.offer_all(states, 100 * level + (states**2).sum(axis=1), 2 * states, 0.0)
    before, count = held.solve(states, outcomes(32)).values, len(held.visited)
    held.forget()
    assert len(held.visited) <= count / 2 and len(held.table) < 64
    assert held.heights(states) == pytest.approx(1900 + (states**2).sum(axis=1))
    held.select(np.flatnonzero(held.loaded))
    assert held.solve(states, outcomes(32)).values == pytest.approx(before)


@pytest.mark.parametrize("last", [0, 5])
def test_blocks_of_stages_on_threads_give_one_valid_answer(last):
    # A final level that takes many stages to reach makes states infeasible in both blocks.
    problem = build(
        horizon=socfw.Finite(30),
        noises=("demand",),
        states={"stock": State(0, 6, initial=0)},
        controls={"make": Control(0, 2.2), "buy": Control(0, 0.1)},
        transition=lambda s: {"stock": s.stock + s.make + s.buy - s.demand},
        constraints=lambda s: [s.next.stock >= last * (s.node == 29)],
        objective=lambda s: (1 + s.node % 3) * s.make + 9 * s.buy + 0.1 * s.stock,
    )
    runs = [socfw.solve(problem, [0.5, 1, 2], solver=SDDP(jobs=2, iterations=25)) for _ in range(2)]
    exact = socfw.solve(problem, [0.5, 1, 2], solver=socfw.Grid(points=61)).objective  # every kink is a tenth
    assert np.array_equal(runs[0].history[:, 1], runs[1].history[:, 1])
    assert exact * (1 - 2e-3) < runs[0].objective <= exact * (1 + 1e-8)


def test_an_unfinished_policy_that_may_be_infeasible_says_so():
    problem = stores(6, constraints=lambda s: [s.use + s.buy >= s.demand, s.next.b >= 2 * (s.node == 5)])
    with pytest.warns(socfw.SocfwWarning, match="may not yet avoid"):
        socfw.solve(problem, outcomes(5), solver=SDDP(iterations=1))
