"""Each set against a cvxpy statement of its definition."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from models import INFLOWS, PRICES, Storage

import socfw
from problems import Hydrothermal
from socfw import Discrete, SocfwError


def moments(q, atoms, data, size):
    return [atoms.T @ q == data.mean]


def variance(q, atoms, data, size):
    limit = data.probabilities @ (data.values - data.mean) ** 2
    return [atoms.T @ q == data.mean, ((atoms - data.mean) ** 2).T @ q <= limit]


def transport(q, atoms, data, size):
    plan = cp.Variable((len(data.values), len(atoms)), nonneg=True)
    distances = np.linalg.norm(data.values[:, None] - atoms, axis=2)
    return [
        cp.sum(plan, axis=1) == data.probabilities,
        cp.sum(plan, axis=0) == q,
        cp.sum(cp.multiply(plan, distances)) <= size,
    ]


def nominal(atoms, data):
    if np.array_equal(atoms, data.values):
        return data.probabilities
    return (atoms[:, None] == data.values).all(axis=2) @ data.probabilities


def chi_squared(q, atoms, data, size):
    p = nominal(atoms, data)
    return [q == p] if size == 0 else [cp.sum_squares(cp.multiply(q - p, p**-0.5)) <= size]


def relative_entropy(q, atoms, data, size):
    p = nominal(atoms, data)
    return [q == p] if size == 0 else [cp.sum(cp.rel_entr(q, p)) <= size]


def ball(q, p, size):
    return [cp.norm(q - p, "inf") <= size / 4]


SETS = {
    "mean": (lambda r: socfw.MeanConstrained(), moments),
    "wide mean": (lambda r: socfw.MeanConstrained((-5, 6), points=4), moments),
    "variance": (lambda r: socfw.MeanVariance((-5, 6), points=5), variance),
    "wasserstein": (lambda r: socfw.Wasserstein(r, points=4), transport),
    "wide wasserstein": (lambda r: socfw.Wasserstein(r, (-5, 6), points=5), transport),
    "chi-squared": (socfw.ChiSquared, chi_squared),
    "kullback-leibler": (socfw.KullbackLeibler, relative_entropy),
    "total variation": (socfw.TotalVariation, lambda q, a, d, r: [cp.norm1(q - nominal(a, d)) / 2 <= r]),
    "cvar": (lambda r: socfw.CVaR(1 / (1 + r)), lambda q, a, d, r: [q <= nominal(a, d) * (1 + r)]),
    "convex": (lambda r: socfw.ConvexSet(lambda q, p: ball(q, p, r)), lambda q, a, d, r: ball(q, nominal(a, d), r)),
}


@st.composite
def samples(draw):
    """Few distinct values, so that duplicates and zero weights are common."""
    count, size = draw(st.integers(1, 6)), draw(st.integers(1, 2))
    values = draw(st.lists(st.sampled_from([-2, 0, 0.1, 1, 3.7]), min_size=count * size, max_size=count * size))
    weights = np.array(draw(st.lists(st.sampled_from([0, 1, 1, 5]), min_size=count, max_size=count).filter(any)))
    return Discrete(np.reshape(values, (count, size)), weights / weights.sum())


@pytest.mark.parametrize("name", SETS)
@given(data=samples(), size=st.sampled_from([0, 0.01, 0.3, 1, 8]), seed=st.integers(0, 99))
@example(data=Discrete([1.0]), size=0.3, seed=0)
@example(data=Discrete([1.0, 1.0, 2.0, 3.0], [0.5, 0.25, 0.25, 0]), size=0, seed=0)
def test_the_maximiser_matches_the_definition(name, data, size, seed):
    make, definition = SETS[name]
    atoms, maximise = make(size).around(data)
    rng = np.random.default_rng(seed)
    rows = np.vstack(
        [
            rng.normal(size=(2, len(atoms))),
            rng.integers(2, size=(2, len(atoms))),
            np.ones(len(atoms)),
            (atoms**2).sum(axis=1),
        ]
    )
    q, values = cp.Variable(len(atoms), nonneg=True), cp.Parameter(len(atoms))
    constraints = [cp.sum(q) == 1, *definition(q, atoms, data, size)]
    oracle = cp.Problem(cp.Maximize(values @ q), constraints)
    for values.value, chances in zip(rows, maximise(rows)):
        assert chances.min() >= -1e-12 and chances.sum() == pytest.approx(1, abs=1e-9)
        assert chances @ values.value == pytest.approx(oracle.solve(cp.CLARABEL), abs=1e-5, rel=1e-5)
        if definition is not transport:
            q.value = np.maximum(chances, 0)
            assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-7


@pytest.mark.parametrize("name", list(SETS)[:-1])
def test_a_batch_gives_each_row_its_own_optimum(name):
    """Rows start from their neighbour's answer, which must not show."""
    rng = np.random.default_rng(1)
    atoms, maximise = SETS[name][0](0.3).around(Discrete(rng.normal(size=60).clip(-4, 4)))
    rows = 1e6 + rng.normal(size=(300, len(atoms))).cumsum(axis=0) * rng.choice([1e-2, 1e3], size=(300, 1))
    alone = np.vstack([maximise(row[None]) for row in rows])
    assert (maximise(rows) * (rows - 1e6)).sum(axis=1) == pytest.approx(
        (alone * (rows - 1e6)).sum(axis=1), rel=1e-8, abs=1e-7
    )


def test_finite_family():
    family = socfw.FiniteFamily([[0.4, 0.7], Discrete([0.7, 2.6], [0.5, 0.5])])
    assert socfw.solve(Storage(), PRICES, socfw.DRO(family)).objective == pytest.approx(
        socfw.solve(Storage(), [0.4, 0.7]).objective
    )
    assert socfw.solve(Storage(), PRICES, socfw.DOO(family)).objective == pytest.approx(
        socfw.solve(Storage(), [0.7, 2.6]).objective
    )


def test_a_solution_shows_the_extremal_distribution():
    worst = socfw.solve(Hydrothermal(), INFLOWS, socfw.DRO(socfw.MeanConstrained())).distribution(storage=50)
    assert worst.values[:, 0].tolist() == [0, 140] and worst.probabilities == pytest.approx([9 / 14, 5 / 14])
    far = socfw.solve(Storage(), PRICES, socfw.DOO(socfw.Wasserstein(0.1, (0, 5)))).distribution(stock=1)
    assert far.values.max() == 5


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: socfw.Wasserstein(-1), "radius"),
        (lambda: socfw.ChiSquared(float("nan")), "radius"),
        (lambda: socfw.CVaR(0), "tail"),
        (lambda: socfw.FiniteFamily([]), "empty"),
        (lambda: socfw.MeanConstrained((2, 3)), "empty"),
        (lambda: socfw.MeanConstrained((3, 2)), "support"),
        (lambda: socfw.MeanVariance([0, 0.01, 9]), "empty"),
        (lambda: socfw.Wasserstein(1, (1, 2)), "leaves out"),
        (lambda: socfw.ConvexSet(lambda q: [q[0] >= 2]), "empty"),
        (lambda: socfw.ConvexSet(lambda q: [cp.norm(q) >= 0.9]), "convex"),
    ],
)
def test_empty_or_meaningless_sets(make, words):
    with pytest.raises(SocfwError, match=words):
        socfw.solve(Storage(), PRICES, socfw.DRO(make()))


def test_a_maximiser_that_returns_no_distribution_is_caught():
    class Broken(socfw.Ambiguity):
        def around(self, data):
            return data.values, np.ones_like

    with pytest.raises(SocfwError, match="Broken.*sum to 1"):
        socfw.solve(Storage(), PRICES, socfw.DRO(Broken()))
