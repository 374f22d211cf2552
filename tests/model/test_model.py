"""Problems are checked before any work, and errors name the thing."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import PRICES, SellAll, Storage, build, variant
from scipy import stats

import socfw
from problems.growth import PUBLISHED_MATRIX
from socfw import Control, SocfwError, State, math as m


@pytest.mark.parametrize(
    "members, words",
    [
        ({"discount": 1.2}, "discount"),
        ({"discount": 1}, "below 1"),
        ({"discount": float("nan")}, "discount"),
        ({"sense": "maximise"}, "sense"),
        ({"horizon": 5}, "horizon"),
        ({"states": {}}, "states"),
        ({"states": {"stock": State(0, 1)}}, "'stock' has no initial"),
        ({"states": {"stock": State(0, 1, initial=2)}}, "'stock'.*initial"),
        ({"states": {"stock": State(1, 0, initial=1)}}, "'stock' has no value between"),
        ({"controls": {"keep": (0, 1)}}, "'keep' must be a socfw.Control"),
        ({"noises": ("stock",)}, "used twice"),
        ({"objective": lambda s: s.prise}, "objective.*s.prise.*'price'"),
        ({"objective": lambda s: None}, "objective.*None"),
        ({"objective": lambda s: max(s.keep, s.stock)}, "objective.*socfw.math"),
        ({"objective": lambda s: m.log(s.price - 1) + s.keep}, r"objective\(\) gives NaN.*stock=1.*price=0.4"),
        ({"objective": lambda s: m.sqrt(s.stock - 0.5) + s.keep}, r"NaN.*stock=0,.*price=0.4"),
        ({"transition": lambda s: {"stok": s.keep}}, "'stok'.*'stock'"),
        ({"transition": lambda s: {}}, "no next value.*'stock'"),
        ({"transition": lambda s: {"stock": s.keep + s.price}}, "No feasible.*price=1.1.*'stock'"),
        ({"bounds": lambda s: {"kep": (0, 1)}}, "'kep'.*'keep'"),
        ({"bounds": lambda s: {"keep": (0, s.keep)}}, "bounds.*s.keep"),
        ({"bounds": lambda s: {"keep": (0.5, 0.4 * s.stock)}}, "stock=1, noise price=0.4.*'keep'.*empty"),
        ({"constraints": lambda s: [s.keep < 1]}, "strict"),
        ({"constraint": lambda s: [s.keep <= 0]}, "'constraint' but not 'constraints'"),
        ({"controls": {"keep": Control(0, 1), "z": Control()}, "objective": lambda s: s.z}, "unbounded.*'z'"),
        (
            {"states": {"stock": State(0, 1, initial=1, integer=True)}, "transition": lambda s: {"stock": s.keep / 2}},
            "integer",
        ),
    ],
)
def test_bad_problem(members, words):
    with pytest.raises(SocfwError, match=words):
        socfw.solve(variant(**members), PRICES, solver=socfw.Grid(points=11))


@pytest.mark.parametrize(
    "data, words",
    [
        ([], "at least one"),
        (None, "Give samples"),
        ([1, np.nan], "Sample 1 is NaN.*'price'"),
        ([[1, 2], [3, 4]], r"shape \(2, 2\)"),
        ("prices.csv", "read_samples"),
        (pd.DataFrame({"a": [1], "b": [2]}), "no column.*'price'"),
        (socfw.PerNode([[1], [2]]), "2 entries"),
        (stats.cauchy(), "finite mean"),
        (stats.norm(0, -1), "distribution"),
    ],
)
def test_bad_data(data, words):
    with pytest.raises(SocfwError, match=words):
        socfw.solve(Storage(), data)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: socfw.Discrete([1, 2], [0.5, 0.6]), "sum to 1.1"),
        (lambda: socfw.Discrete([1, 2], [1.5, -0.5]), "negative"),
        (lambda: socfw.Markov(PUBLISHED_MATRIX), "Row 2.*1.0001"),
        (lambda: socfw.Graph([[0.7, 0.7], [0, 0]]), "Row 0"),
        (lambda: socfw.Finite(0), "stages"),
        (lambda: socfw.Problem(), "objective and transition"),
        (lambda: socfw.solve(Storage, PRICES), "class Storage itself"),
        (lambda: socfw.solve(Storage(), PRICES, socfw.SDP), "class SDP itself"),
        (lambda: socfw.solve(Storage(), PRICES, socfw.MPC([1, 2])), "forecast"),
        (lambda: socfw.Grid(algorithm="newton"), "policy_iteration"),
        (lambda: socfw.solve(Storage(), PRICES).policy(stock=1), "'price'"),
        (lambda: socfw.solve(Storage(), PRICES).policy(stock=2, price=1), "'stock' is 2"),
        (lambda: socfw.solve(Storage(), PRICES).value(stok=1), "'stock'"),
        (lambda: socfw.solve(Storage(), PRICES).value(stock=1, node=1), "nodes are 0 to 0"),
        (lambda: SellAll()(stock=1, price=1), "give it its problem"),
    ],
)
def test_bad_call(call, words):
    with pytest.raises(SocfwError, match=words):
        call()


@pytest.mark.parametrize(
    "data",
    [
        np.array([[0.4], [2.6], [0.4]]),
        pd.Series([0.4, 2.6, 0.4]),
        pd.DataFrame({"other": [9, 9, 9], "Price": [0.4, 0.4, 2.6]}),
        socfw.Discrete([0.4, 2.6, 99], [2 / 3, 1 / 3, 0]),
        socfw.PerNode([[0.4, 0.4, 2.6]]),
        stats.rv_discrete(values=([0.4, 2.6], [2 / 3, 1 / 3])),
    ],
)
def test_forms_of_data_agree(data):
    assert socfw.solve(Storage(), data).objective == pytest.approx(socfw.solve(Storage(), [0.4, 0.4, 2.6]).objective)


@pytest.mark.parametrize(
    "truth, mean, variance",
    [
        (stats.lognorm(1), np.exp(0.5), (np.e - 1) * np.e),
        (stats.pareto(3.5), 1.4, 3.5 / 2.5**2 / 1.5),
        (stats.Normal(mu=2, sigma=3), 2, 9),
        (stats.poisson(4), 4, 4),
    ],
)
def test_distributions_keep_their_moments(truth, mean, variance):
    seen = socfw.solve(Storage(), truth, socfw.MPC()).beliefs[0].data
    assert seen.mean[0] == pytest.approx(mean, rel=1e-10)
    assert seen.probabilities @ (seen.values[:, 0] - mean) ** 2 == pytest.approx(variance, rel=5e-3)


def test_independent_and_joint_noises():
    problem = variant(
        noises=("price", "fee"), objective=lambda s: (s.price - s.fee) * (s.stock - s.keep) - s.keep**2 / 2
    )
    expected = socfw.solve(Storage(), stats.norm(1, np.hypot(0.3, 0.4))).objective
    by_name = {"fee": stats.norm(1, 0.4), "price": stats.norm(2, 0.3)}
    assert socfw.solve(problem, by_name).objective == pytest.approx(expected, rel=3e-3)
    with pytest.warns(socfw.SocfwWarning, match="multivariate"):
        joint = socfw.solve(problem, stats.multivariate_normal([2, 1], [0.09, 0.16]))
    assert joint.objective == pytest.approx(expected, rel=5e-2)


def formula(v, w):
    spread = m.maximum(v[0], v[1], 0.7) - m.minimum(v[0], 1.5) + m.abs(v[1] - 1)
    return spread + m.square(v[0]) - m.sqrt(v[1]) - m.log(v[0]) + m.exp(v[1]) + m.sum(v) + m.dot(w, v)


@pytest.mark.parametrize("solver", [socfw.Grid(points=3), socfw.SDDP(), socfw.ExtensiveForm()], ids=repr)
def test_math_means_the_same_for_every_solver(solver):
    v, w = np.array([1.2, 0.5]), np.array([2.0, -3.0])
    problem = build(
        horizon=socfw.Finite(1),
        states={"x": State(0, 1, initial=0)},
        controls={"v": Control(v, v)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: formula(s.v, w) + m.sum(w * s.v * 2),
    )
    assert socfw.solve(problem, None, solver=solver).objective == pytest.approx(formula(v, w) + 2 * w @ v, abs=1e-6)


def test_math_takes_cvxpy_and_pyomo_expressions():
    v, w = np.array([1.2, 0.5]), np.array([2.0, -3.0])
    variable = cp.Variable(2, value=v)
    block = pyo.ConcreteModel()
    block.v = pyo.Var(range(2), initialize=dict(enumerate(v)))
    assert formula(variable, w).value == pytest.approx(formula(v, w))
    assert pyo.value(formula([block.v[0], block.v[1]], w)) == pytest.approx(formula(v, w))


def test_changing_the_problem_afterwards_leaves_the_solution_alone():
    problem = Storage()
    solution = socfw.solve(problem, PRICES)
    problem.discount = 0.5
    assert solution.policy(stock=1, price=0.6).controls["keep"] == pytest.approx(0.6375, abs=3e-3)
    assert socfw.solve(problem, PRICES).objective < solution.objective - 0.1


def test_autocorrelated_samples_are_pointed_out():
    walk = 20 + np.random.default_rng(0).normal(size=200).cumsum() / 2
    with pytest.warns(socfw.SocfwWarning, match="autocorrelated.*ARPrice"):
        socfw.solve(Storage(), walk)
    socfw.solve(Storage(), np.sort(walk))
