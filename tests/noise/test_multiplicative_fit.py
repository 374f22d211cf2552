"""The multiplicative autoregression is least squares among the coefficients that it allows."""

import numpy as np
import pytest
from scipy.optimize import minimize

import socfw


def history(by_season, length=4000):
    rng, d = np.random.default_rng(1), np.zeros(length)
    for t in range(3, length):
        d[t] = np.dot(by_season[t % len(by_season)], d[t - 3 : t][::-1]) + 0.005 * rng.normal()
    return 10 * (1 + d)


def best_allowed(d, rows):
    lagged, size = np.column_stack([d[rows - lag] for lag in (1, 2, 3)]), d[rows] @ d[rows]
    limit = {"type": "ineq", "fun": lambda a: 0.999 - a.sum()}
    return minimize(
        lambda a: ((lagged @ a - d[rows]) ** 2).sum() / size, np.zeros(3), bounds=[(0, 1)] * 3, constraints=limit,
        tol=1e-14,
    ).x  # fmt: skip


@pytest.mark.parametrize(
    "rows", [history([[0.9, -0.5, 0.4]]), history([[0.5, 0.2, 0.1]], 200) * 1.03 ** np.arange(200)]
)
def test_without_seasons(rows):
    fitted = socfw.Autoregression(3, form="multiplicative").fit(rows)
    expected = best_allowed(rows / rows.mean() - 1, np.arange(3, len(rows)))
    assert fitted.coefficients.ravel() == pytest.approx(expected, abs=1e-3)


def test_each_season_has_its_own():
    rows = history([[0.8, 0.5, 0.0], [0.6, -0.5, 0.0]])
    fitted = socfw.Autoregression(3, season=2, form="multiplicative").fit(rows)
    slopes = fitted.coefficients[..., 0]
    for season in (0, 1):
        expected = best_allowed(rows / rows.mean() - 1, np.arange(4 + season, len(rows), 2))
        assert slopes[season] == pytest.approx(expected, abs=0.02)
    assert slopes.min() >= 0 and slopes.sum(axis=1).max() <= 0.999 + 1e-12


def test_a_constant_history_has_no_memory():
    assert not socfw.Autoregression(2, form="multiplicative").fit(np.full(20, 3.0)).coefficients.any()
