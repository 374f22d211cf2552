"""SDDP with integers, against the extensive form. SOCFW_INTEGERS=200 runs that many random problems."""

import os

import numpy as np
import pytest
from models import build

import socfw
from socfw import SDDP, Control, ExtensiveForm, Finite, State, math as m


def commitment(rng):
    """Binary states."""
    units = int(rng.integers(2, 5))
    most = rng.uniform(3, 9, units)
    least, start, fixed, cost = most * rng.uniform(0.2, 0.7, units), *rng.uniform(1, [[25], [8], [6]], (3, units))
    return {
        "states": {"was_on": State(0, 1, initial=rng.integers(0, 2, units), integer=True)},
        "controls": {"on": Control(0, np.ones(units), integer=True), "made": Control(0, most)},
        "constraints": lambda s: [s.made <= most * s.on, s.made >= least * s.on],
        "transition": lambda s: {"was_on": s.on},
        "objective": lambda s: (
            start @ m.maximum(s.on - s.was_on, 0) + fixed @ s.on + cost @ s.made + 12 * m.abs(m.sum(s.made) - s.w)
        ),
    }, rng.uniform(1, most.sum(), 3)


def expansion(rng):
    """Integer states."""
    size, price, crew = rng.uniform(2, 7, 2), rng.uniform(5, 20, 2), rng.uniform(0, 15)
    return {
        "states": {"plants": State(0, [5, 4], initial=0, integer=True)},
        "controls": {"build": Control(0, [3, 3], integer=True), "hire": Control(0, 1, integer=True)},
        "constraints": lambda s: [m.sum(s.build) <= 4 * s.hire],
        "transition": lambda s: {"plants": s.plants + s.build},
        "objective": lambda s: price @ s.build + crew * s.hire + 6 * m.maximum(s.w * (1 + s.node) - size @ s.plants, 0),
    }, rng.uniform(2, 9, 3)


def pallets(rng):
    """One integer state with many values, and no recourse: a pallet that does not fit cannot be taken."""
    pallet, fee, hold = int(rng.integers(3, 8)), rng.uniform(2, 9), rng.uniform(0.1, 1)
    return {
        "states": {"stock": State(0, 20, initial=int(rng.integers(0, 6)), integer=True)},
        "controls": {"pallets": Control(0, 2, integer=True), "lost": Control(0, None, integer=True)},
        "bounds": lambda s: {"lost": (0, s.w)},
        "transition": lambda s: {"stock": s.stock + pallet * s.pallets - s.w + s.lost},
        "objective": lambda s: fee * s.pallets * (1 + s.node % 2) + hold * s.stock + 5 * s.lost,
    }, rng.integers(0, 9, 3)


def lot_sizing(rng):
    """A continuous state, whose cost jumps."""
    fee, hold, big = rng.uniform(3, 20), rng.uniform(0.2, 1.5), rng.choice([12, 1e6])
    return {
        "states": {"stock": State(0, 15, initial=rng.uniform(0, 4))},
        "controls": {"order": Control(0, None), "open": Control(0, 1, integer=True)},
        "constraints": lambda s: [s.order <= big * s.open],
        "transition": lambda s: {"stock": s.stock + s.order - s.w},
        "objective": lambda s: fee * s.open + s.order + hold * s.next.stock,
    }, rng.uniform(0.5, 6, 3)


def hybrid(rng):
    """A continuous state beside a binary one, and a reward."""
    least, start, cost = rng.uniform(1, 4), rng.uniform(1, 8), rng.uniform(1, 3)
    return {
        "sense": "max",
        "states": {"charge": State(0, 6, initial=2), "was_on": State(0, 1, initial=0, integer=True)},
        "controls": {"on": Control(0, 1, integer=True), "made": Control(0, 6), "sold": Control(0, None)},
        "constraints": lambda s: [s.made <= 6 * s.on, s.made >= least * s.on, s.sold <= 4],
        "transition": lambda s: {"charge": 0.95 * s.charge + s.made - s.sold, "was_on": s.on},
        "objective": lambda s: s.w * s.sold - cost * s.made - start * m.maximum(s.on - s.was_on, 0) - s.on,
    }, rng.uniform(0.5, 7, 3)


def knapsack(rng):
    """Binary states that are only ever switched on, sharing a budget."""
    weights, gains = rng.integers(2, 8, 5), rng.uniform(1, 6, 5)
    return {
        "sense": "max",
        "states": {"taken": State(0, 1, initial=np.zeros(5), integer=True)},
        "controls": {"take": Control(0, np.ones(5), integer=True)},
        "constraints": lambda s: [weights @ s.take <= s.w, weights @ s.next.taken <= 0.6 * weights.sum()],
        "transition": lambda s: {"taken": s.taken + s.take},
        "objective": lambda s: (gains + np.sin(s.node + np.arange(5))) @ s.take,
    }, rng.integers(2, 11, 3)


FAMILIES = [commitment, expansion, pallets, lot_sizing, hybrid, knapsack]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    members, samples = FAMILIES[seed % len(FAMILIES)](rng)
    horizon = Finite(int(rng.integers(3, 5)))
    return build(horizon=horizon, discount=rng.choice([1, 0.9]), noises=("w",), **members), samples * 1.0


def played(problem, policy, samples, node=0, states=None):
    """The policy's value over the whole tree. A decision that is not feasible, or not whole, raises."""
    states, total = states or {name: state.initial for name, state in problem.states.items()}, 0.0
    for noise in samples:
        decision = policy(node=node, w=noise, **states)
        last = node + 1 == problem.horizon.size
        ahead = 0 if last else played(problem, policy, samples, node + 1, decision.next_state)
        total += (decision.objective + problem.discount * ahead) / len(samples)
    return total


@pytest.mark.parametrize("seed", range(int(os.environ.get("SOCFW_INTEGERS", 6))))
def test_the_bound_is_valid_and_the_policy_is_optimal(seed):
    problem, samples = random_problem(seed)
    truth, sign = socfw.solve(problem, samples, solver=ExtensiveForm()).objective, -1 if problem.sense == "max" else 1
    solution = socfw.solve(problem, samples, solver=SDDP())
    assert (sign * (solution.history[:, 1] - truth) <= 1e-6 * abs(truth)).all()
    assert solution.bracket[0] <= truth <= solution.bracket[1]
    assert abs(solution.objective - truth) <= solution.error + 1e-6 * abs(truth)
    assert played(problem, solution.policy, samples) == pytest.approx(truth, rel=2e-3)


def test_a_policy_is_whole_after_any_iteration_and_survives_a_file(tmp_path):
    problem, samples = random_problem(3)
    with pytest.warns(socfw.SocfwWarning, match="limit of 1"):
        early = socfw.solve(problem, samples, solver=SDDP(iterations=1))
    solution = socfw.solve(problem, samples, solver=SDDP(resume=early))
    assert early.objective < solution.objective <= played(problem, early.policy, samples) + 1e-9
    solution.save(tmp_path / "lots.socfw")
    loaded = socfw.load(tmp_path / "lots.socfw", problem)
    assert played(problem, loaded.policy, samples) == played(problem, solution.policy, samples)
    assert any(">=" in column for column in loaded.cut_table())


@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_units_do_not_matter(money):
    """Without strengthened Benders cuts, this problem is left with a gap in nearly half of all units."""
    problem, samples = random_problem(3)
    truth, plain = socfw.solve(problem, samples, solver=ExtensiveForm()).objective, problem.objective
    problem.objective = lambda s: money * plain(s)
    assert socfw.solve(problem, samples, solver=SDDP()).objective == pytest.approx(money * truth, rel=1e-3)


def test_risk_aversion_and_a_cycle_match_the_other_solvers():
    problem, samples = random_problem(2)
    method = socfw.DRO(socfw.MeanCVaR(0.5, 0.4))
    for horizon, other in ((Finite(3), ExtensiveForm()), (socfw.Periodic(2), socfw.Grid())):
        problem.horizon, problem.discount = horizon, 0.7
        found, truth = (socfw.solve(problem, samples, method, solver).objective for solver in (SDDP(), other))
        assert found == pytest.approx(truth, rel=1e-3)


def pairs(target, initial=0):
    """The count must end on `target`, but after the first stage it can only rise by two."""
    return build(
        horizon=Finite(3),
        states={"count": State(0, 9, initial=initial, integer=True)},
        controls={"two": Control(0, 2, integer=True), "one": Control(0, int(not initial), integer=True, nodes=[0])},
        constraints=lambda s: [s.next.count == target] if s.node == 2 else [],
        transition=lambda s: {"count": s.count + 2 * s.two + s.one},
        objective=lambda s: (3 - s.node) * s.two + 10 * s.one,
    )


def test_states_that_only_whole_numbers_make_infeasible_are_avoided():
    solution = socfw.solve(pairs(7), solver=SDDP())
    assert solution.objective == pytest.approx(10 + 2 + 2 * 1)
    with pytest.raises(socfw.InfeasibleError, match="whole numbers"):
        solution.policy(count=4, node=2)
    with pytest.raises(socfw.InfeasibleError, match="whole numbers"):
        socfw.solve(pairs(7, initial=2), solver=SDDP())


def test_a_gap_that_remains_is_in_the_error():
    members, samples = lot_sizing(np.random.default_rng(3))
    problem = build(horizon=Finite(3), noises=("w",), **members | {"states": {"stock": State(0, None, initial=0)}})
    truth = socfw.solve(problem, samples, solver=ExtensiveForm()).objective
    with pytest.warns(socfw.SocfwWarning, match="integers leave a gap.*two bounds"):
        solution = socfw.solve(problem, samples, solver=SDDP())
    assert not solution.converged and solution.objective < 0.99 * truth <= solution.objective + solution.error
    assert played(problem, solution.policy, samples) == pytest.approx(solution.objective + solution.error)


def test_a_quadratic_cost():
    problem = build(
        horizon=Finite(2),
        noises=("w",),
        states={"staff": State(0, 4, initial=1, integer=True)},
        controls={"keep": Control(0, 4, integer=True)},
        transition=lambda s: {"staff": s.keep},
        objective=lambda s: (s.staff - s.w) ** 2 + 0.4 * m.abs(s.keep - s.staff),
    )
    costs = [np.mean((staff - np.array([1.5, 3.7])) ** 2) for staff in range(5)]
    truth = costs[1] + min(0.4 * abs(keep - 1) + costs[keep] for keep in range(5))

    assert socfw.solve(problem, [1.5, 3.7], solver=SDDP()).objective == pytest.approx(truth, rel=1e-5)
