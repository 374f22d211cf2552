import numpy as np
import pandas as pd
import pytest
from models import INFLOWS, PRICES, SHOCKS, SellAbove, SellAll, Storage, variant
from scipy import stats

import socfw
from problems import ROSP, ARPrice, Hydrothermal, MultiReservoir, ROSPClosedForm, ROSPEvaluator
from socfw import DRO, MPC, SDP, SocfwError, SocfwWarning

BOTH = {"SDP": SDP(), "MPC": MPC()}


def test_a_hand_written_policy_against_its_closed_form():
    stay = 1 - np.exp(-1)
    exact = (2 * np.exp(-1) - stay / 2) / (1 - 0.99 * stay)
    grid, paths = (socfw.evaluate(Storage(), SellAbove(1), stats.expon(), paths=count) for count in (None, 20_000))
    assert grid.method == "grid" and abs(grid.mean - exact) < 5e-3
    assert paths.method == "simulation" and abs(paths.mean - exact) < 3 * paths.stderr
    assert SellAll(Storage())(stock=0.5, price=2).objective == 1


@pytest.mark.parametrize("solver", [socfw.Grid(), socfw.RecedingHorizon()], ids=repr)
def test_few_reachable_states_are_evaluated_exactly(solver):
    exact = socfw.evaluate(
        ROSP(), socfw.solve(ROSP(), PRICES, MPC(), ROSPClosedForm()).policy, PRICES, evaluator=ROSPEvaluator()
    )
    found = socfw.evaluate(ROSP(), socfw.solve(ROSP(), PRICES, MPC(), solver).policy, PRICES)
    assert found.method == "exact" and found.mean == pytest.approx(exact.mean, rel=1e-6)


def test_simulation_has_no_truncation_bias_and_an_honest_error():
    """Holding for ever costs 1/2 a stage. Cutting paths off where they thin out would lose 2% of that."""
    problem = variant(discount=0.8)
    results = [socfw.evaluate(problem, SellAbove(9), PRICES, paths=40, seed=seed) for seed in range(100)]
    means = np.array([result.mean for result in results])
    assert means.mean() == pytest.approx(-2.5, rel=2e-3)
    assert means.std() == pytest.approx(np.mean([result.stderr for result in results]), rel=0.25)


def test_an_infeasible_policy_is_an_error_not_clipped():
    class Hoard(socfw.Policy):
        def decide(self, s):
            return {"keep": s.stock + 0.1}

    with pytest.raises(socfw.InfeasibleError, match="stock=1.*'keep' is 1.1"):
        socfw.evaluate(Storage(), Hoard(), PRICES)
    with pytest.raises(SocfwError, match="solved for Storage"):
        socfw.evaluate(Hydrothermal(), socfw.solve(Storage(), PRICES).policy, INFLOWS)


def test_an_unbounded_state_is_evaluated_on_the_grid_only_within_its_span():
    solution = socfw.solve(ARPrice(), SHOCKS)
    inside = socfw.evaluate(ARPrice(), solution.policy, SHOCKS)
    assert inside.method == "grid" and inside.mean == pytest.approx(solution.objective, rel=1e-6)
    with pytest.warns(SocfwWarning, match="extrapolated"):
        assert socfw.evaluate(ARPrice(), solution.policy, stats.expon(scale=0.4)).method == "simulation"


def test_simulate():
    policy = socfw.solve(Hydrothermal(), INFLOWS).policy
    paths = socfw.simulate(Hydrothermal(), policy, INFLOWS, paths=7, stages=9, seed=3)
    assert len(paths) == 63 and paths.equals(socfw.simulate(Hydrothermal(), policy, INFLOWS, paths=7, stages=9, seed=3))
    following = (paths.storage - paths.hydro - paths.spill + paths.inflow).groupby(paths.path).shift()
    assert following.dropna().to_numpy() == pytest.approx(paths.storage[paths.stage > 0].to_numpy())
    assert paths.discounted.to_numpy() == pytest.approx((paths.objective * 0.95**paths.stage).to_numpy())


def test_a_users_rosp_reproduces_a_published_row(shared):
    row = (
        pd.read_csv(shared / "rosp-expected-performance.csv")
        .query("distribution == 'triangular(0,0,3)' and n_samples == 2")
        .iloc[0]
    )
    study = socfw.compare(Storage(), BOTH, stats.triang(0, 0, 3), sample_sizes=[2], replications=600)
    for found in study.table.itertuples():
        assert abs(found.mean - row[found.method.lower()]) < 3 * found.stderr
    assert study.differences.low[0] < row.sdp_minus_mpc < study.differences.high[0] and study.winners == {2: "MPC"}


def test_the_table_against_its_own_runs_and_the_closed_form():
    options = {"sample_sizes": [3, 8], "replications": 40, "seed": 5}
    truth = stats.triang(1, 0, 1.5)
    grid = socfw.compare(ROSP(), BOTH, truth, **options)
    exact = socfw.compare(ROSP(), BOTH, truth, solver=ROSPClosedForm(), evaluator=ROSPEvaluator(), **options)
    assert grid.runs.value.to_numpy() == pytest.approx(exact.runs.value.to_numpy(), abs=2e-4)
    runs, row = grid.runs.query("method == 'MPC' and n_samples == 8"), grid.table.iloc[-1]
    assert [row["mean"], row.stderr, row["quantile"]] == pytest.approx(
        [runs.value.mean(), runs.value.sem(), runs.value.quantile(0.05)]
    )
    assert row.disappointment == pytest.approx((runs.predicted - runs.value).mean())
    assert row.regret == pytest.approx(socfw.solve(ROSP(), truth).objective - row["mean"], abs=1e-4)
    paired = stats.ttest_rel(
        grid.runs.query("method == 'SDP' and n_samples == 8").value, runs.value
    ).confidence_interval()
    assert grid.differences.iloc[-1][["low", "high"]].tolist() == pytest.approx(list(paired))
    assert "SDP wins with 3 and 8 samples" in grid.verdict
    assert grid.table.equals(socfw.compare(ROSP(), BOTH, truth, **options).table)
    assert not grid.table.equals(socfw.compare(ROSP(), BOTH, truth, **options | {"seed": 6}).table)


def test_equal_methods_have_no_winner_and_costs_rank_the_other_way():
    twins = socfw.compare(
        Storage(), {"MPC": MPC(), "DRO": DRO(socfw.MeanConstrained())}, stats.expon(), sample_sizes=[4], replications=20
    )
    assert twins.winners == {4: None} and "no clear winner" in twins.verdict
    costs = socfw.compare(
        Hydrothermal(), BOTH, INFLOWS, sample_sizes=[30], replications=8, solver=socfw.Grid(points=41)
    )
    assert costs.winners == {30: "SDP"} and (costs.table.regret > 0).all()
    assert costs.table["quantile"][1] >= costs.table["mean"][1] and costs.table.disappointment[1] > 0


def test_a_failed_replication_is_reported_with_its_samples():
    class Fussy(SDP):
        def belief(self, data, node):
            if data.values.max() > 2:
                raise ValueError("too high")
            return super().belief(data, node)

    with pytest.warns(SocfwWarning, match="runs failed"):
        study = socfw.compare(
            Storage(), {"fussy": Fussy(), "fixed": SellAll()}, PRICES, sample_sizes=[2], replications=20
        )
    assert study.table.failures.tolist() == [len(study.failures), 0] and "failed" in study.verdict
    assert all(2.6 in samples for samples in study.failures.samples) and "too high" in study.failures.error[0]


def test_every_solver_can_be_compared():
    problem = MultiReservoir(stages=3)
    methods = {
        "cuts": (SDP(), socfw.SDDP()),
        "tree": (SDP(), socfw.ExtensiveForm()),
        "plan": (MPC(), socfw.RecedingHorizon()),
    }
    study = socfw.compare(problem, methods, problem.inflows(), sample_sizes=[3], replications=2)
    assert (
        study.table.predicted[0] == pytest.approx(study.table.predicted[1], rel=1e-5)
        and (study.table.regret > -1e-4).all()
    )
    with pytest.raises(socfw.UnsupportedError, match="SDP.*MPC"):
        socfw.compare(problem, BOTH, problem.inflows(), solver=socfw.RecedingHorizon())


def test_cross_validation_guards_against_an_outlier_only():
    method = socfw.CrossValidated(socfw.TotalVariation, [0, 0.3])
    assert socfw.solve(Storage(), [0.5, 0.6, 9.0, 0.4, 0.5], method).method.ambiguity.radius == 0.3
    assert socfw.solve(Storage(), PRICES * 5, method).method.ambiguity.radius == 0
    study = socfw.compare(
        Storage(), {"tuned": method, "SDP": SDP()}, stats.triang(0, 0, 3), sample_sizes=[5], replications=3
    )
    assert study.table.failures.sum() == 0 and study.table["mean"].nunique() == 2
