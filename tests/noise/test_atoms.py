"""A distribution's atoms keep its outcomes, its body, its tail, its support and its mean."""

import numpy as np
import pytest
from models import PRICES, SellAll, Storage, variant
from scipy import integrate, stats

import socfw
from socfw.noise.distributions import bind
from socfw.noise.quantise import coarsen


def atoms(distribution, cells=256):
    found = bind(distribution, ["w"]).discrete(cells)
    return found.values[:, 0], found.probabilities


def test_every_outcome_is_kept():
    values, chances = atoms(stats.rv_discrete(values=([0.1, 0.7, 1e6], [0.5, 0.5, 1e-15]))(loc=0.2))
    assert values == pytest.approx([0.3, 0.9, 1e6 + 0.2]) and chances == pytest.approx(
        [0.5, 0.5, 1e-15], rel=1e-9, abs=0
    )
    shifted = stats.binom(9, 0.4, 0.3)
    values, chances = atoms(shifted)
    assert values == pytest.approx(np.arange(10) + 0.3) and chances == pytest.approx(stats.binom.pmf(range(10), 9, 0.4))
    assert bind(shifted, ["w"]).sample(20, np.random.default_rng(0)) % 1 == pytest.approx(0.3)
    joint = bind({"a": shifted, "b": stats.expon()}, ["a", "b"]).discrete()
    assert len(np.unique(joint.values[:, 0])) == 10 and joint.mean == pytest.approx([3.9, 1])


@pytest.mark.parametrize("count", [stats.zipf(2.5), stats.geom(1e-6), stats.randint(0, 10**8)], ids=range(3))
def test_a_long_count_stays_whole(count):
    values, chances = atoms(count)
    assert len(values) < 600 and (values % 1 == 0).all() and values @ chances == pytest.approx(count.mean())


@pytest.mark.parametrize("heavy", [stats.pareto(1.1), stats.lognorm(4), stats.t(1.5, loc=2)], ids=range(3))
def test_a_heavy_tail_keeps_its_body_and_its_tail(heavy):
    def errors(cells):
        values, chances = atoms(heavy, cells)
        assert values @ chances == pytest.approx(heavy.mean(), rel=1e-12)
        return np.abs((np.clip(values[:, None], edges[:-1], edges[1:]) - edges[:-1]).T @ chances / layers - 1)

    edges = heavy.ppf([0.1, 0.5, 0.9, 0.99, 0.9999])
    layers = [integrate.quad(heavy.sf, a, b, limit=200)[0] for a, b in zip(edges, edges[1:])]
    assert errors(256).max() < 3e-3 and errors(4096).max() < 3e-5


def test_coarsening_samples_keeps_the_body():
    values = np.sort(np.r_[np.random.default_rng(0).normal(size=5000), 1e12, 1e15])
    merged, chances = coarsen(values, np.full(len(values), 1 / len(values)), 128)
    assert np.clip(merged, 0, 1) @ chances == pytest.approx(np.clip(values, 0, 1).mean(), rel=3e-3)


@pytest.mark.parametrize("cells", [8, 256])
@pytest.mark.parametrize(
    "distribution",
    [
        stats.rv_histogram(([3, 0, 1, 0, 0.001], [0, 1, 5, 6, 100, 101]), density=False),
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=9, b=10)], weights=[0.37, 0.63]),
        stats.truncate(stats.Normal(), 1, 2),
        stats.gamma(0.05),
    ],
    ids=range(4),
)
def test_atoms_lie_in_the_support(distribution, cells):
    values, chances = atoms(distribution, cells)
    assert (distribution.pdf(values) > 0).all() and values @ chances == pytest.approx(distribution.mean())


def test_a_wrong_stated_mean_is_not_believed():
    class Misstated(type(stats.expon)):
        def _stats(self):
            return 1.7, None, None, None

    values, chances = atoms(Misstated(a=0)())
    assert values @ chances == pytest.approx(1, rel=1e-6)


def test_more_cells_give_more_atoms_for_several_noises():
    several = bind([stats.norm()] * 4, list("abcd"))
    assert len(several.discrete(1024).values) > len(several.discrete(256).values)


class OwnCauchy(stats.rv_continuous):
    """SciPy integrates its mean to zero."""

    def _pdf(self, x):
        return 1 / np.pi / (1 + x * x)

    def _ppf(self, q):
        return np.tan(np.pi * (q - 0.5))


@pytest.mark.parametrize(
    "truth", [stats.pareto(1), stats.zipf(2), OwnCauchy()(), stats.multivariate_t([0], df=1)], ids=range(4)
)
def test_no_mean_is_refused_everywhere(truth):
    short = variant(horizon=socfw.Finite(2))
    for call in (
        lambda: socfw.solve(short, truth, socfw.MPC()),
        lambda: socfw.evaluate(short, SellAll(), truth, paths=5),
        lambda: socfw.simulate(short, SellAll(), truth),
        lambda: socfw.compare(short, {"all": SellAll()}, truth),
        lambda: socfw.solve(Storage(), PRICES, socfw.DRO(socfw.FiniteFamily([truth]))),
    ):
        with pytest.raises(socfw.SocfwError, match="no finite mean"):
            call()
