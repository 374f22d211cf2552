import numpy as np
import pandas as pd
import pytest
from models import INFLOWS, PRICES, SHOCKS, SellAbove, SellAll, Storage, variant
from scipy import stats

import socfw
from problems import ROSP, ARPrice, Hydrothermal, ROSPClosedForm, ROSPEvaluator
from problems.figures import expected
from problems.rosp_theorems import expected_values
from socfw import math as m


def statuses(found):
    return {name: check.status for name, check in found.checks.items()}


def test_rosp():
    found = socfw.verify(ROSP(), PRICES, stats.expon())
    unmet = {"corollary_3_4", "corollary_4_2", "proposition_5_2"}
    assert statuses(found) == {name: "not_applicable" if name in unmet else "holds" for name in found.checks}
    assert len(found.checks) == 10 and not any(found.checks[name].conclusion for name in unmet)
    diagnosis = socfw.diagnose(ROSP(), PRICES)
    assert diagnosis.curvature == "concave" and diagnosis.proposition_3_2
    assert (
        "robust" in diagnosis.meaning and "floor on the reward" in diagnosis.meaning and "numerical" in repr(diagnosis)
    )


def test_ar_price():
    found = statuses(socfw.verify(ARPrice(), SHOCKS))
    assert (found["theorem_3_3"], found["theorem_4_1"], found["proposition_3_2"]) == (
        "holds",
        "holds",
        "not_applicable",
    )


def test_hydrothermal():
    found = socfw.verify(Hydrothermal(), INFLOWS)
    assert [found.checks[name].status for name in ("corollary_3_4", "corollary_4_2")] == ["holds"] * 2
    check = found.checks["theorem_3_3"]
    assert check.status == found.checks["theorem_4_1"].status == "not_applicable" and check.gap >= 600.6 - 154.8
    assert check.values == pytest.approx({"DRO": 600.649194, "MPC": 154.756187}, rel=1e-6)
    assert "optimistic" in socfw.diagnose(Hydrothermal(), INFLOWS).meaning


def test_neither_comes_with_points_that_show_it():
    problem = variant(objective=lambda s: m.minimum(s.price, 1.8) * (s.stock - s.keep) - s.keep**2 / 2)
    diagnosis = socfw.diagnose(problem, PRICES)
    assert diagnosis.curvature == "neither" and diagnosis.violation > 100 * diagnosis.tolerance
    mpc = socfw.solve(problem, PRICES, socfw.MPC())
    for shape, sign in (("concave", 1), ("convex", -1)):
        witness = diagnosis.witnesses[shape]
        a, middle, b = -mpc.value(**witness["state"], **witness["noises"])
        assert sign * ((a + b) / 2 - middle) == pytest.approx(diagnosis.violations[shape], abs=1e-6)
    found = statuses(socfw.verify(problem, PRICES))
    assert {found[name] for name in found if name != "theorem_4_4"} == {"not_applicable"}


def test_affine():
    assert socfw.diagnose(variant(objective=lambda s: s.price * s.stock - s.keep**2), PRICES).curvature == "affine"


def test_curvature_from_interpolation_is_not_taken_for_real():
    """The noise moves a state through a square whose cost undoes it, so v is affine but its interpolant is not."""
    problem = variant(
        sense="min",
        discount=0.5,
        transition=lambda s: {"stock": (s.price / 3) ** 2 + 0.05},
        objective=lambda s: m.sqrt(s.stock - 0.05 + 1e-12) + s.keep,
        states={"stock": socfw.State(0.05, 1, initial=1)},
    )
    diagnosis = socfw.diagnose(problem, PRICES, solver=socfw.Grid(points=41))
    assert diagnosis.curvature == "affine" and diagnosis.violation > 1e-4


class WrongMaximiser(socfw.Ambiguity):
    """Keeps the mean and holds its point mass, but spreads to the ends unless the mean is the highest atom."""

    def around(self, data):
        low, mean, high = data.values.min(), data.mean[0], data.values.max()
        spread = np.array([high - mean, 0, mean - low]) / (high - low)
        return [low, mean, high], lambda values: np.where((values.argmax(axis=1) == 1)[:, None], [0, 1, 0], spread)


def test_a_wrong_set_fails_or_does_not_apply():
    found = socfw.verify(Storage(), PRICES, ambiguity=WrongMaximiser())
    assert found.checks["theorem_3_3"].status == "fails" and not found.passed
    for ambiguity in (socfw.CVaR(0.5), socfw.MeanConstrained([0.4, 1.0, 2.6]), socfw.FiniteFamily([PRICES])):
        check = socfw.verify(Storage(), PRICES, ambiguity=ambiguity).checks["theorem_3_3"]
        assert check.status == "not_applicable" and not check.conclusion


def test_theorem_4_4_with_given_policies():
    best = socfw.solve(Storage(), PRICES).policy
    assert socfw.verify(Storage(), PRICES, policies=(SellAll(), best)).checks["theorem_4_4"].status == "holds"
    check = socfw.verify(Storage(), PRICES, policies=(best, SellAll())).checks["theorem_4_4"]
    assert check.status == "not_applicable" and check.gap == pytest.approx(1.531884 - 1.2, abs=1e-4)


def test_switching():
    hold = socfw.switching_value(Storage(), SellAbove(9), SellAll(), PRICES, stages=2)
    assert hold.objective == pytest.approx(-0.5 - 0.99 * 0.5 + 0.99**2 * 1.2)
    gaps = socfw.switching_gaps(Storage(), SellAbove(2), SellAll(), PRICES, stages=[0, 1, 5, 100])
    assert (gaps.gap <= gaps.bound + 1e-12).all() and gaps.gap.iloc[0] > 0.1 and gaps.gap.iloc[-1] < 1e-9


def test_proposition_5_2_applies_with_a_linear_cost():
    check = socfw.verify(ROSP(linear_cost=0.3), [0.2, 1.0, 6.0], stats.expon(scale=0.5)).checks["proposition_5_2"]
    assert check.status == "holds" and check.values["MPC"] > check.values["SDP"] + 0.1


def test_proposition_5_3_needs_two_samples():
    check = socfw.verify(ROSP(), [1.0], stats.expon(), ambiguity=socfw.MeanConstrained((0, 3))).checks[
        "proposition_5_3"
    ]
    assert check.status == "not_applicable" and not check.conclusion


def test_quadrature_matches_the_published_row():
    sdp, mpc = expected_values(0.99, 2)
    assert sdp == pytest.approx(0.62443, abs=4 * 0.00927) and mpc == pytest.approx(1.02044, abs=4 * 0.00319)


def test_lemma_12_4_against_a_thousand_stage_simulation():
    truth = stats.lognorm(1, scale=np.exp(-0.5))
    integrals = expected.Integral(truth)(np.array([PRICES]))
    for method, (integral,) in zip((socfw.SDP(), socfw.MPC()), integrals):
        policy = socfw.solve(ROSP(), PRICES, method, ROSPClosedForm()).policy
        assert integral == pytest.approx(
            socfw.evaluate(ROSP(), policy, truth, evaluator=ROSPEvaluator()).mean, abs=2e-5
        )
        totals = socfw.simulate(ROSP(), policy, truth, paths=1000, stages=1000).groupby("path").discounted.sum()
        assert abs(totals.mean() - integral) < 3 * totals.sem()


@pytest.mark.parametrize("name", expected.FIGURES)
def test_figures_match_the_reference_table(name, shared):
    reference = pd.read_csv(shared / "rosp-expected-performance.csv").query("distribution == @name").reset_index()
    ours = expected.expected_table(name, 20_000, midpoints=128)
    for column, error in (("sdp", "sdp_se"), ("mpc", "mpc_se"), ("sdp_minus_mpc", "difference_se")):
        assert ((ours[column] - reference[column]).abs() <= 4 * np.hypot(ours[error], reference[error]) + 1e-12).all()
