"""Problems with finitely many states, early controls, `chances` and `average`, against oracles that share no code."""

import numpy as np
import pytest
from models import build, variant
from random_problems.oracles import cvar
from random_problems.textbook import best_policy_values
from scipy import optimize, stats

import socfw
from socfw import DOO, DRO, Control, Finite, Grid, SocfwError, State, UnsupportedError, math as m


def whole(upper, initial=0):
    return State(0, upper, initial=initial, integer=True)


def early(upper):
    return Control(0, upper, integer=True, before_noise=True)


def random_tables(seed):
    """Costs by state and action, and the chances of the next states. Each row can reach state 0."""
    rng = np.random.default_rng(seed)
    count, actions = rng.integers(2, 9), rng.integers(2, 5)
    moves = rng.random((count, actions, count)) * (rng.random((count, actions, count)) < 0.5)
    moves[..., 0] += 0.05
    return rng.normal(size=(count, actions)), moves / moves.sum(axis=2, keepdims=True)


def from_tables(costs, moves, **members):
    count, actions = costs.shape
    problem = build(
        noises=("to",),
        states={"x": whole(count - 1)},
        controls={"a": early(actions - 1)},
        chances=lambda s: moves[int(s.x), int(s.a)],
        transition=lambda s: {"x": s.to},
        objective=lambda s: costs[int(s.x), int(s.a)],
        **members,
    )
    return problem, list(range(count))


def least_average(costs, moves):
    """The linear programme in the long-run shares of each state and action."""
    count, actions = costs.shape
    balance = np.repeat(np.eye(count), actions, axis=1) - moves.reshape(-1, count).T
    return optimize.linprog(
        costs.ravel(), A_eq=np.vstack([balance, np.ones(costs.size)]), b_eq=np.eye(count + 1)[-1]
    ).fun


@pytest.mark.parametrize("seed", range(8))
def test_chances_agree_with_policy_iteration(seed):
    costs, moves = random_tables(seed)
    problem, outcomes = from_tables(costs, moves, discount=(discount := [0.5, 0.95, 0.99999][seed % 3]))
    solution, values = socfw.solve(problem, outcomes), best_policy_values(costs, moves, discount)
    assert solution.values == pytest.approx(values, rel=1e-8)
    assert (solution.policy.before_noise(x=outcomes)["a"] == (costs + discount * moves @ values).argmin(axis=1)).all()
    assert socfw.evaluate(problem, solution.policy, outcomes).mean == pytest.approx(values[0], rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_average_agrees_with_a_linear_programme(seed):
    costs, moves = random_tables(seed)
    problem, outcomes = from_tables(costs, moves, average=True, discount=1)
    solution, mean = socfw.solve(problem, outcomes), least_average(costs, moves)
    assert solution.objective == pytest.approx(mean, abs=1e-7) and solution.value(x=0) == 0
    assert (costs + moves @ solution.values).min(axis=1) == pytest.approx(solution.values + mean, abs=1e-6)
    assert socfw.evaluate(problem, solution.policy, outcomes).mean == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize("members", [{"discount": 0.8}, {"discount": 1, "average": True}])
def test_simulation_draws_by_the_chances(members):
    problem, outcomes = from_tables(*random_tables(3), **members)
    solution = socfw.solve(problem, outcomes)
    found = socfw.evaluate(problem, solution.policy, outcomes, paths=200)
    assert 0 < abs(found.mean - solution.objective) < 4 * found.stderr < 0.3
    first = socfw.simulate(problem, solution.policy, outcomes, paths=4000, stages=1)
    expected = random_tables(3)[1][0, int(first["a"][0])]
    assert np.bincount(first["to"].astype(int), minlength=len(outcomes)) / 4000 == pytest.approx(expected, abs=0.03)
    assert solution.distribution(x=0).probabilities == pytest.approx(expected[expected > 0])


@pytest.mark.parametrize("kind, sign", [(DRO, 1), (DOO, -1)])
@pytest.mark.parametrize("average", [False, True])
def test_sets_are_built_around_the_chances(kind, sign, average):
    costs, moves = random_tables(5)
    moves, discount, values = 0.5 * moves + 0.5 / len(costs), 1 if average else 0.9, np.zeros(len(costs))
    for _ in range(300):
        worst = np.array([[sign * cvar(sign * values, row, 0.7) for row in rows] for rows in moves])
        gain = (new := (costs + discount * worst).min(axis=1))[0]
        values = new - gain * average
    problem, outcomes = from_tables(costs, moves, discount=discount, average=average)
    assert socfw.solve(problem, outcomes, kind(socfw.CVaR(0.7))).objective == pytest.approx(gain, rel=1e-6)


def lost_sales(lead, penalty, top=16):
    def transition(s):
        waiting = [*(s.pipe[k] for k in range(lead - 1)), s.order]
        return {"stock": m.maximum(s.stock - s.demand, 0) + waiting[0]} | ({"pipe": waiting[1:]} if lead > 1 else {})

    return build(
        average=True,
        discount=1,
        noises=("demand",),
        states={"stock": whole(None)} | ({"pipe": whole([top] * (lead - 1))} if lead > 1 else {}),
        controls={"order": early(top)},
        transition=transition,
        objective=lambda s: m.maximum(s.stock - s.demand, penalty * (s.demand - s.stock)),
    )


@pytest.mark.parametrize("lead, penalty, mean", [(1, 4, 4.0407), (2, 9, 6.0936), (2, 39, 9.1064)])
def test_zipkins_averages(lead, penalty, mean):
    solution = socfw.solve(problem := lost_sales(lead, penalty), stats.poisson(5))
    assert solution.objective == pytest.approx(mean, abs=1e-4)
    assert socfw.evaluate(problem, solution.policy, stats.poisson(5)).mean == pytest.approx(mean, abs=1e-4)


def test_a_periodic_horizon_has_a_mean_for_each_stage():
    problem = build(
        average=True,
        discount=1,
        sense="max",
        horizon=socfw.Periodic(3),
        noises=("luck",),
        states={"held": State(0, 1, initial=0)},
        controls={"buy": Control(-1, 1)},
        transition=lambda s: {"held": s.held + s.buy},
        objective=lambda s: -s.buy * ([1, 4, 10][s.node] + s.luck),
    )
    solution = socfw.solve(problem, [-0.5, 0.5])
    assert solution.objective == pytest.approx(3)
    assert solution.value(held=0, node=1) == pytest.approx(
        0, abs=1e-6
    )  # it buys at 4, not 1, and has one stage less to wait
    assert socfw.evaluate(problem, solution.policy, [-0.5, 0.5]).mean == pytest.approx(3)


def test_a_continuous_average_is_riccatis():
    problem = build(
        average=True,
        discount=1,
        noises=("w",),
        states={"x": State(None, None, initial=0)},
        controls={"u": Control(None, None, before_noise=True)},
        transition=lambda s: {"x": s.x + s.u + s.w},
        objective=lambda s: s.x**2 + s.u**2,
    )
    solution, golden = socfw.solve(problem, [-1.3, 1.3]), (1 + 5**0.5) / 2
    assert abs(solution.objective - golden * 1.69) <= solution.error <= 3e-3
    assert solution.policy.before_noise(x=1.0)["u"] == pytest.approx(-1 / golden, abs=0.03)


def test_a_price_moves_the_chance_of_a_sale():
    problem = build(
        sense="max",
        discount=1,
        horizon=Finite(30),
        noises=("sold",),
        states={"seats": whole(5, 5)},
        controls={"price": Control(0, None, before_noise=True)},
        chances=lambda s: [1 - (p := 0.6 * m.exp(-s.price / 40) * (s.seats > 0)), p],
        transition=lambda s: {"seats": s.seats - s.sold},
        objective=lambda s: s.price * s.sold,
    )
    values = np.zeros(6)
    for _ in range(30):
        price = 40 + np.diff(values)
        values[1:] += 24 * np.exp(-price / 40)
    solution = socfw.solve(problem, [0, 1])
    assert solution.objective == pytest.approx(values[5], rel=1e-3)
    assert solution.policy.before_noise(seats=5)["price"] == pytest.approx(price[4], rel=1e-2)


def test_closed_classes_with_different_averages_are_refused():
    moves = np.array([[[0, 0.5, 0.5]], [[0, 1, 0]], [[0, 0, 1.0]]]).repeat(2, axis=1)
    with pytest.raises(SocfwError, match="closed classes"):
        socfw.solve(*from_tables(np.array([[0, 0], [1, 1], [3, 3.0]]), moves, average=True, discount=1))
    moves[0] = [0, 1, 0]  # the dear class can no longer be reached
    same = from_tables(np.array([[0, 0], [1, 1], [3, 3.0]]), moves, average=True, discount=1)
    assert socfw.solve(*same).objective == pytest.approx(1, abs=1e-6)


def test_many_binary_states_and_noises():
    """Twelve machines that break on their own, and are mended on their own."""
    breaks = np.linspace(0.05, 0.3, 12)
    problem = build(
        discount=0.9,
        noises={"broke": 12},
        states={"down": whole([1] * 12)},
        controls={"mend": early(1)},
        transition=lambda s: {"down": m.maximum(s.down * (1 - s.mend), s.broke)},
        objective=lambda s: 0.5 * s.mend * m.sum(s.down) + m.sum(s.down) * (1 - s.mend),
    )
    solution = socfw.solve(problem, [stats.bernoulli(p) for p in breaks])
    assert solution.objective == pytest.approx(0.5 * breaks.sum() * 0.9 / 0.1) and solution.values.size == 2**12


def test_a_product_of_noises_that_is_too_large_to_list():
    problem = build(
        horizon=Finite(1),
        discount=1,
        noises={"d": 8},
        states={"x": State(0, 1, initial=0)},
        controls={"order": early(60)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: m.maximum(s.order - m.sum(s.d), 3 * (m.sum(s.d) - s.order)),
    )
    counts, total = np.arange(120), stats.poisson(24)
    want = min(np.maximum(q - counts, 3 * (counts - q)) @ total.pmf(counts) for q in range(61))
    solution = socfw.solve(problem, [stats.poisson(3)] * 8)
    assert solution.objective == pytest.approx(want, rel=1e-9) and solution.error < 1e-9


def test_independent_lists_of_outcomes():
    problem = build(
        horizon=Finite(1),
        noises=("a", "b"),
        states={"x": whole(1)},
        controls={"u": Control(0, 1, integer=True)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: s.u + s.a * s.b,
    )
    data = {"b": socfw.Discrete([0.5, 2.5], [0.25, 0.75]), "a": stats.poisson(3)}
    solution = socfw.solve(problem, data)
    assert solution.objective == pytest.approx(6)
    assert set(socfw.simulate(problem, solution.policy, data)["b"]) == {0.5, 2.5}


def shop(unit):
    return build(
        discount=0.9,
        noises=("demand",),
        states={"stock": State(None, None, initial=0)},
        controls={"order": Control(0, None, before_noise=True)},
        transition=lambda s: {"stock": s.stock + s.order - s.demand},
        objective=lambda s: (
            np.where(s.order > 0, 30, 0) + np.where(s.next.stock < 0, 40 - s.next.stock / unit, s.next.stock / unit)
        ),
    )


@pytest.mark.parametrize("unit", [1, 0.1, np.pi])
def test_whole_data_are_found_in_any_unit(unit):
    levels = np.arange(-12, 40)
    left = levels[:, None] - [1, 2, 4]
    stage, moves = np.where(left < 0, 40 - left, left).mean(axis=1), np.eye(52)[(left + 12).clip(0)].mean(axis=1)
    costs = np.where(levels < levels[:, None], np.inf, 30 * (levels > levels[:, None]) + stage)
    solution = socfw.solve(shop(unit), unit * np.array([1, 2, 4]))
    assert solution.objective == pytest.approx(best_policy_values(costs, np.tile(moves, (52, 1, 1)), 0.9)[12], rel=1e-8)


def test_a_lattice_that_the_best_decision_is_not_on():
    """The data are whole and the cost has whole kinks, but the best two controls are halves."""
    problem = build(
        horizon=Finite(2),
        discount=1,
        noises=(),
        states={"x": State(0, None, initial=0)},
        controls={"u": Control(0, 3), "v": Control(0, 3)},
        transition=lambda s: {"x": s.x + s.u},
        objective=lambda s: 1 + m.abs(s.u + s.v - 1) + m.abs(s.u - s.v),
    )
    assert socfw.solve(problem).objective == pytest.approx(2)


def gambler(least):
    return build(
        sense="max",
        discount=1,
        noises=("coin",),
        states={"money": whole(16, 4)},
        controls={"stake": early(8)},
        bounds=lambda s: {"stake": (min(least, s.money, 16 - s.money), min(s.money, 16 - s.money))},
        transition=lambda s: {"money": s.money + s.coin * s.stake},
        objective=lambda s: (s.money < 16) * (s.money + s.coin * s.stake >= 16),
    )


@pytest.mark.parametrize("least", [0, 1])
def test_a_gambler_does_not_stand_still(least):
    solution = socfw.solve(gambler(least), coin := socfw.Discrete([1, -1], [0.4, 0.6]))
    assert solution.objective == pytest.approx(0.16)
    assert socfw.evaluate(gambler(least), solution.policy, coin).mean == pytest.approx(0.16)


def test_a_table_lookup_on_a_continuous_state():
    rents = np.array([5.0, 1, 4, 0])
    problem = build(
        horizon=Finite(3),
        discount=1,
        noises=(),
        states={"x": State(0, 3, initial=0)},
        controls={"go": Control(0, 1, integer=True)},
        transition=lambda s: {"x": s.x + s.go},
        objective=lambda s: rents[int(s.x)],
    )
    assert socfw.solve(problem).objective == pytest.approx(7)


def test_early_controls_add_no_axis_and_keep_their_halves():
    solution = socfw.solve(
        variant(type(shop(1)), states={"stock": State(-8, 12, initial=0)}, controls={"order": early(12)}), [1, 2]
    )
    assert list(solution.grid) == ["stock"]
    assert solution.halves.objective == pytest.approx(solution.objective, rel=1e-3)


@pytest.mark.parametrize("method", [socfw.SDP(), DRO(socfw.CVaR(0.8))])
def test_saved_files_keep_the_average_and_the_chances(method, tmp_path):
    costs, moves = random_tables(2)
    problem, outcomes = from_tables(costs, moves, average=True, discount=1)
    (solution := socfw.solve(problem, outcomes, method)).save(tmp_path / "file")
    again = socfw.load(tmp_path / "file", problem)
    assert (again.objective, again.error, *again.values) == (solution.objective, solution.error, *solution.values)
    assert (again.policy.before_noise(x=outcomes)["a"] == solution.policy.before_noise(x=outcomes)["a"]).all()
    with pytest.raises(SocfwError, match=r"chances\(\)"):
        socfw.load(tmp_path / "file", from_tables(costs, moves[..., ::-1], average=True, discount=1)[0])


@pytest.mark.parametrize("solver", [socfw.SDDP(), socfw.ExtensiveForm(), socfw.RecedingHorizon()], ids=repr)
def test_other_solvers_refuse_by_name(solver):
    with pytest.raises(UnsupportedError, match=rf"{type(solver).__name__} cannot.*chances\(\).*Grid"):
        socfw.solve(*from_tables(*random_tables(0), discount=0.9), solver=solver)
    with pytest.raises(UnsupportedError, match="average = True"):
        socfw.solve(lost_sales(1, 4), [1, 2], solver=solver)


def test_bad_chances_and_averages():
    costs, moves = random_tables(0)
    problem, outcomes = from_tables(costs, moves, discount=0.9)
    for given, data, words in [
        (from_tables(costs, 1.1 * moves, discount=0.9)[0], outcomes, "sum is 1.1"),
        (problem, outcomes[:-1], "one for each"),
        (problem, stats.poisson(1), "list the outcomes"),
        (from_tables(costs, moves, discount=0.9, average=True)[0], outcomes, "no discount"),
    ]:
        with pytest.raises(SocfwError, match=words):
            socfw.solve(given, data, solver=Grid())
    with pytest.raises(SocfwError, match="cannot be replayed"):
        socfw.backtest(problem, {"SDP": socfw.SDP()}, [0] * 50)
    with pytest.raises(SocfwError, match="reads s.to"):
        socfw.solve(variant(type(problem), chances=lambda s: [s.to] * len(outcomes)), outcomes)


def test_a_problem_may_have_its_own_members_of_those_names():
    problem = variant(type(shop(1)), average=3.5, chances=np.array([0.2, 0.8]))
    assert socfw.solve(problem, [1, 2]).objective == socfw.solve(shop(1), [1, 2]).objective


def test_a_continuous_state_on_whole_steps_has_one_class():
    def backlog(integer):
        return build(
            average=True,
            noises=("demand",),
            states={"x": State(None, None, initial=0, integer=integer)},
            controls={"order": early(6)},
            transition=lambda s: {"x": s.x + s.order - s.demand},
            objective=lambda s: 4 * (s.order > 0) + m.maximum(s.next.x, -5 * s.next.x),
        )

    loose, strict = (socfw.solve(backlog(integer), stats.poisson(3)) for integer in (False, True))
    assert loose.objective == pytest.approx(strict.objective) and strict.objective == pytest.approx(5.6992847)
    with pytest.warns(socfw.SocfwWarning, match="extrapolated"):
        strict.policy.before_noise(x=-1e7)


def test_the_secretary_problem_jumps_at_every_stage():
    problem = build(
        sense="max",
        horizon=Finite(40),
        noises=("draw",),
        states={"done": whole(1)},
        controls={"stop": Control(0, 1, integer=True)},
        transition=lambda s: {"done": s.done + s.stop},
        objective=lambda s: s.stop * (s.draw < 1 / (s.node + 1)) * (s.node + 1) / 40,
    )
    best = max(seen / 40 * sum(1 / k for k in range(seen, 40)) for seen in range(1, 40))
    assert socfw.solve(problem, stats.uniform()).objective == pytest.approx(best, rel=1e-9)


def test_counts_with_no_bound_reach_only_so_far():
    """Beta-Bernoulli bandit against a sure 0.55. Its counts cannot pass the number of stages."""
    problem = build(
        sense="max",
        horizon=Finite(12),
        noises=("win",),
        states={"wins": whole(None), "losses": whole(None)},
        controls={"risk": early(1)},
        chances=lambda s: [1 - (p := (s.wins + 1) / (s.wins + s.losses + 2)), p],
        transition=lambda s: {"wins": s.wins + s.risk * s.win, "losses": s.losses + s.risk * (1 - s.win)},
        objective=lambda s: m.where(s.risk > 0, s.win, 0.55),
    )
    (wins, losses), values = np.ogrid[:13, :13], np.zeros((14, 14))
    for _ in range(12):
        p = (wins + 1) / (wins + losses + 2)
        values[:-1, :-1] = np.maximum(0.55 + values[:-1, :-1], p * (1 + values[1:, :-1]) + (1 - p) * values[:-1, 1:])
    solution = socfw.solve(problem, [0, 1])
    assert solution.objective == pytest.approx(values[0, 0]) and solution.error < 1e-12


def test_tables_that_are_too_large_say_so():
    problem = build(
        discount=0.9,
        noises=("w",),
        states={"x": whole([1] * 40)},
        controls={"u": early(1)},
        transition=lambda s: {"x": s.x * s.u},
        objective=lambda s: m.sum(s.x) * s.u * s.w,
    )
    with pytest.raises(UnsupportedError, match="too large.*Narrow the bounds"):
        socfw.solve(problem, [1, 2], solver=Grid())
