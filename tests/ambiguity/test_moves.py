"""Ambiguity over the next node and its noise together, against nested risk measures worked out by brute force."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import socfw
from socfw import DOO, DRO, SDDP, SDP, Control, CVaR, ExtensiveForm, Grid, PerNode, State

SOLVERS = [None, Grid(), SDDP(), ExtensiveForm()]


def tail_mean(costs, chances, tail):
    """Rockafellar and Uryasev's formula, which shares nothing with the sets' sorting."""
    costs, chances = np.array(costs), np.array(chances)
    return min(level + chances @ np.maximum(costs - level, 0) / tail for level in costs)


class Bet(socfw.Problem):
    sense, horizon = "max", socfw.Lattice([[[0.5, 0.5]]])
    states = {"stake": State(0, 1, initial=0)}
    controls = {"bet": Control(0, 1, nodes=[0])}

    def transition(self, s):
        return {"stake": s.bet}

    def objective(self, s):
        return [0, 3, -2][s.node] * s.stake


class Shop(socfw.Problem):
    """Whole demands, so that whole orders are optimal under the mean; the oracle below takes `steps` to a unit."""

    noises = ("demand",)
    PRICES = (1.0, 0.6, 2.4, 0.8, 3.0)

    def __init__(self, horizon, discount=0.9, integer=True):
        self.horizon, self.discount = horizon, discount
        self.states = {"stock": State(0, 4, initial=1, integer=integer)}
        self.controls = {"keep": Control(0, 4, integer=integer)}

    def transition(self, s):
        return {"stock": s.keep}

    def objective(self, s):
        bought = s.keep + s.demand - s.stock
        return self.PRICES[s.node] * socfw.math.maximum(bought, 0.3 * bought) + 0.1 * s.keep


LATTICE = socfw.Lattice([[[0.7, 0.3]], [[0.8, 0.2], [0.4, 0.6]]])
DEMANDS = [[1, 2], [0, 1, 3], [2], [1, 3], [0, 2]]


def stage_cost(node, stock, keep, demand):
    bought = keep + demand - stock
    return Shop.PRICES[node] * max(bought, 0.3 * bought) + 0.1 * keep


def nested(graph, tail, sign=1, steps=1):
    levels = np.arange(4 * steps + 1) / steps

    @cache
    def value(node, stock, demand):
        return min(stage_cost(node, stock, keep, demand) + 0.9 * ahead(node, keep) for keep in levels)

    @cache
    def ahead(node, stock):
        moves = graph.starts if node < 0 else graph.successors[node]
        pairs = [(value(n, stock, d), p / len(DEMANDS[n])) for n, p in moves.items() for d in DEMANDS[n]]
        return sign * tail_mean([sign * v for v, _ in pairs], [p for _, p in pairs], tail) if pairs else 0.0

    return ahead(-1, 1.0)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_cautious_player_does_not_bet(solver):
    cautious = socfw.solve(Bet(), None, DRO(CVaR(0.5), moves=True), solver)
    assert cautious.objective == pytest.approx(0, abs=1e-7)
    assert cautious.policy(stake=0).controls["bet"] == pytest.approx(0, abs=1e-7)
    # The worst nine tenths: (0.5 * -2 + 0.4 * 3) / 0.9.
    assert socfw.solve(Bet(), None, DRO(CVaR(0.9), moves=True), solver).objective == pytest.approx(2 / 9)
    with pytest.warns(socfw.SocfwWarning, match="moves=True"):
        assert socfw.solve(Bet(), None, DRO(CVaR(0.5)), solver).objective == pytest.approx(0.5)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_nodes_method_weighs_what_follows_it(solver):
    careful = DRO(CVaR(0.5), moves=True)
    assert socfw.solve(Bet(), None, PerNode([careful, SDP(), SDP()]), solver).objective == pytest.approx(0, abs=1e-7)
    assert socfw.solve(Bet(), None, PerNode([SDP(), careful, careful]), solver).objective == pytest.approx(0.5)


@pytest.mark.parametrize("tail", [0.15, 0.5, 1.0])
@pytest.mark.parametrize("solver", [Grid(), ExtensiveForm(), SDDP()], ids=repr)
def test_whole_orders_match_nested_cvar(solver, tail):
    solution = socfw.solve(Shop(LATTICE), PerNode(DEMANDS), DRO(CVaR(tail), moves=True), solver)
    assert solution.objective == pytest.approx(nested(LATTICE, tail), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_any_orders_match_nested_cvar_from_several_first_nodes(solver):
    graph = socfw.Lattice([[[0.5, 0.2, 0.3], [0.1, 0.1, 0.8]]], initial=[0.6, 0.4])
    solution = socfw.solve(Shop(graph, integer=False), PerNode(DEMANDS), DRO(CVaR(0.4), moves=True), solver)
    truth = nested(graph, 0.4, steps=20)
    assert solution.objective == pytest.approx(truth, rel=1e-3)
    assert solution.bracket[0] <= truth + 1e-9 and solution.bracket[1] == pytest.approx(truth, rel=1e-3)


def test_an_optimist_matches_the_best_tail():
    solution = socfw.solve(Shop(LATTICE), PerNode(DEMANDS), DOO(CVaR(0.3), moves=True))
    assert solution.objective == pytest.approx(nested(LATTICE, 0.3, sign=-1), rel=1e-6)
    with pytest.raises(socfw.UnsupportedError, match="DOO"):
        socfw.solve(Bet(), None, DOO(CVaR(0.3), moves=True), SDDP())


CHAIN = np.array([[0.6, 0.3, 0.1], [0.3, 0.7, 0.0], [0.2, 0.3, 0.5]])


def on_the_chain(tail, sign):
    ahead, levels = np.zeros((3, 5)), range(5)
    for _ in range(170):
        values = [
            [[min(stage_cost(n, x, k, d) + 0.9 * ahead[n, k] for k in levels) for d in DEMANDS[n]] for x in levels]
            for n in range(3)
        ]
        for node, x in np.ndindex(3, 5):
            costs = np.concatenate([values[n][x] for n in range(3)])
            chances = np.concatenate([[CHAIN[node, n] / len(DEMANDS[n])] * len(DEMANDS[n]) for n in range(3)])
            ahead[node, x] = sign * tail_mean(sign * costs, chances, tail)
    return sign * tail_mean(sign * np.array(values[0][1]), [0.5, 0.5], tail)


@pytest.mark.parametrize(("kind", "sign"), [(DRO, 1), (DOO, -1)])
def test_a_cycle_matches_value_iteration_and_is_saved_whole(kind, sign, tmp_path):
    problem, data, method = Shop(socfw.Markov(CHAIN)), PerNode(DEMANDS[:3]), kind(CVaR(0.6), moves=True)
    solution = socfw.solve(problem, data, method)
    assert solution.objective == pytest.approx(on_the_chain(0.6, sign), rel=1e-5)
    assert solution.values.shape == (3, 5)
    solution.save(tmp_path / "shop.socfw")
    loaded = socfw.load(tmp_path / "shop.socfw", problem)
    asked = {"stock": np.arange(5), "demand": 1, "node": 1}
    assert loaded.method.moves and loaded.value(**asked) == pytest.approx(solution.value(**asked))


def test_the_grid_and_sddp_agree_on_a_cycle():
    problem, data = Shop(socfw.Markov(CHAIN), 0.8, integer=False), PerNode([[1.3, 2.1], [0.2, 2.9], [1.7]])
    grid, cuts = (socfw.solve(problem, data, DRO(CVaR(0.6), moves=True), solver) for solver in (Grid(), SDDP()))
    assert abs(grid.objective - cuts.objective) <= grid.error + cuts.error
    with pytest.raises(socfw.SocfwError, match="cannot resume"):
        socfw.solve(problem, data, DRO(CVaR(0.6)), SDDP(resume=cuts))


def test_the_error_covers_a_rare_regimes_atoms():
    class Claim(Bet):
        sense, horizon, noises = "min", socfw.Lattice([[[0.9, 0.1]]]), ("loss",)

        def objective(self, s):
            return s.loss if s.node == 2 else 0.0

    solution = socfw.solve(Claim(), PerNode([None, None, stats.expon()]), DRO(CVaR(0.05), moves=True))
    assert abs(solution.objective - (1 + np.log(2))) <= 3 * solution.error <= 0.01


def test_what_cannot_weigh_moves_says_so():
    problem, data = Shop(LATTICE), PerNode(DEMANDS)
    for ambiguity in (socfw.Wasserstein(0.1), socfw.MeanConstrained(), socfw.FiniteFamily([[1, 2]])):
        with pytest.raises(socfw.SocfwError, match="only reweighs"):
            socfw.solve(problem, data, DRO(ambiguity, moves=True))
    with pytest.raises(socfw.UnsupportedError, match="moves=True"):
        socfw.solve(Bet(), None, DRO(CVaR(0.5), moves=True), socfw.RecedingHorizon())
    with pytest.raises(socfw.UnsupportedError, match="put off"):
        socfw.solve(Shop(socfw.Graph([[0.5, 0.5], [0, 0]]), 1.0), [1, 2], DRO(CVaR(0.5), moves=True))


def test_with_one_successor_moves_change_nothing():
    problem, ball = Shop(socfw.Finite(3), integer=False), socfw.Wasserstein(0.2)
    with_moves, without = (socfw.solve(problem, [0, 1, 3], DRO(ball, moves=moves)) for moves in (True, False))
    assert with_moves.objective == without.objective


@pytest.mark.parametrize(("kind", "price"), [(DRO, 0), (DOO, 10)])
def test_before_a_chains_regime_is_seen_values_weigh_it_too(kind, price):
    class Holding(socfw.Problem):
        sense, horizon, noises = "max", socfw.Finite(1), ("price",)
        states, controls = {"held": State(0, 2, initial=1)}, {}

        def transition(self, s):
            return {"held": s.held}

        def objective(self, s):
            return s.price * s.held

    chain = socfw.MarkovChain(2).fit([0.0, 0.0, 10.0, 10.0] * 30)
    solution = socfw.solve(Holding(), chain, kind(CVaR(0.4), moves=True))
    assert solution.objective == pytest.approx(price) and solution.value(held=[1, 2]) == pytest.approx(
        [price, 2 * price]
    )
    assert solution.marginal_value(held=1)["held"] == pytest.approx(price)
    assert solution.distribution(held=1).values.tolist() == [[price]]
