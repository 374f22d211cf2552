"""The results that are particular to ROSP, as checks for `socfw.verify`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import socfw

from .rosp_exact import (
    QUADRATURE,
    ClosedFormPolicy,
    acceptable_prices,
    exact_form,
    marginal_cost,
    require_closed_form,
    tail,
    value_slope,
)
from .rosp_model import ROSPModel

_POINTS = 201
_SLOPE_ROUNDING = 1e-9  # how far below zero a numerical marginal cost of zero may come out
_EQUATION_ERROR = 1e-6  # relative: what is left in the linear equation's values when two grids agree


def checks(problem: ROSPModel, data: Sequence[Any], truth: Sequence[Any]) -> list[socfw.Check]:
    samples, true = data[0].discrete(), exact_form(truth[0])
    try:
        require_closed_form(problem)
    except socfw.UnsupportedError:
        unmet = {"the problem is ROSP with a strictly convex storage cost": False}
        names = ("proposition_5_1", "lemma_12_4", "proposition_5_2", "proposition_5_3")
        return [
            socfw.Check(name, unmet, np.nan, 0.0, "this result needs the closed form, which does not exist here")
            for name in names
        ]
    model, stock = socfw.Model(problem), np.linspace(0, problem.initial_stock, _POINTS)
    sdp, mpc = ClosedFormPolicy(model, samples), ClosedFormPolicy(model, socfw.Discrete(samples.mean))
    rising = {"the storage cost is increasing": bool(marginal_cost(problem, 0.0) >= -_SLOPE_ROUNDING)}
    continuous = not isinstance(true, socfw.Discrete)
    regular = rising | {
        "the true distribution has no atoms": continuous,
        "true prices are nonnegative": bool((true.support()[0] if continuous else true.values.min()) >= 0),
    }
    return [
        _policies(problem, samples, {"SDP": sdp, "MPC": mpc}, stock, rising),
        _integral(problem, sdp, true, stock, regular),
        _dominance(problem, sdp, mpc, true, stock, regular),
        _patience(problem, len(samples.values), true),
    ]


def _policies(
    problem: ROSPModel,
    samples: socfw.Discrete,
    exact: dict[str, ClosedFormPolicy],
    stock: np.ndarray,
    hypotheses: dict[str, bool],
) -> socfw.Check:
    """Linear interpolation puts the grid's decision in the same cell as the true one, or the next."""
    prices = np.linspace(min(samples.values.min(), 0), 1.1 * samples.values.max(), 41)
    point: dict[str, Any] = {"stock": stock[:, None], "price": prices}
    keeps, gap = {}, 0.0
    for name, policy in exact.items():
        keeps[name] = policy(**point).controls["keep"]
        grid = socfw.solve(problem, policy.believed, socfw.SDP(), socfw.Grid(points=_POINTS))
        gap = max(gap, np.abs(grid.policy(**point).controls["keep"] - keeps[name]).max())
    return socfw.Check(
        "proposition_5_1",
        hypotheses,
        float(max(gap, (keeps["MPC"] - keeps["SDP"]).max())),
        1.5 * float(stock[1]),
        "the closed-form policies are the grid's optimal ones, and SDP keeps at least as much as MPC",
        {
            f"{name}'s minimum acceptable price": float(p.minimum_acceptable_price(stock[-1]))
            for name, p in exact.items()
        },
    )


def _integral(
    problem: ROSPModel, policy: ClosedFormPolicy, truth: Any, stock: np.ndarray, hypotheses: dict[str, bool]
) -> socfw.Check:
    fine, rough = (
        socfw.switching_value(
            problem, policy, policy, truth, stages=0, solver=socfw.Grid(points=2 * k * (_POINTS - 1) + 1), cells=256 * k
        ).values[:: 2 * k]
        for k in (2, 1)
    )
    formula = policy.value_under(truth, stock)
    tolerance = 3 * np.abs(fine - rough).max() + _EQUATION_ERROR * np.abs(fine).max()
    return socfw.Check(
        "lemma_12_4",
        hypotheses,
        float(np.abs(formula - fine).max()),
        float(tolerance),
        "one integral gives SDP's out-of-sample value",
        {"integral": float(formula[-1]), "linear equation": float(fine[-1])},
    )


def _dominance(
    problem: ROSPModel,
    sdp: ClosedFormPolicy,
    mpc: ClosedFormPolicy,
    truth: Any,
    stock: np.ndarray,
    hypotheses: dict[str, bool],
) -> socfw.Check:
    margin = marginal_cost(problem, stock) - problem.discount * tail(truth, sdp.minimum_acceptable_price(stock))[1]
    values = {"SDP": sdp.value_under(truth, stock), "MPC": mpc.value_under(truth, stock)}
    return socfw.Check(
        "proposition_5_2",
        hypotheses | {"c(x) >= discount * E[P; P > p*(x)] at every stock": bool(margin.min() >= 0)},
        float((values["SDP"] - values["MPC"]).max()),
        float(QUADRATURE * np.abs(values["SDP"]).max()),
        "MPC earns at least as much as SDP from every stock",
        {name: float(v[-1]) for name, v in values.items()},
    )


def expected_values(discount: float, size: int, *, draws: int = 64) -> tuple[float, float]:
    """SDP's and MPC's expected out-of-sample values for Exponential(1), one unit of stock and C = x^2 / 2.

    The loss comes from sample sets with one huge price, too rare for plain Monte Carlo. So the
    largest sample is integrated by quadrature, and only the others, given it, are drawn.
    """
    from scipy.stats import qmc

    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.arange(0.0, 25 - 4 * np.log(1 - discount))
    largest = (edges[:, None] + (nodes + 1) / 2).ravel()
    mass = np.tile(weights / 2, len(edges)) * size * np.exp(-largest) * (-np.expm1(-largest)) ** (size - 1)
    shares = -np.sort(-qmc.Sobol(max(size - 1, 1), seed=0).random(draws))[:, : size - 1]
    others = -np.log1p(shares * np.expm1(-largest)[:, None, None])
    prices = np.concatenate([np.broadcast_to(largest[:, None, None], (len(largest), draws, 1)), others], axis=2)
    t, dt = np.polynomial.legendre.leggauss(48)
    stock, width = ((t + 1) / 2) ** 2, dt * (t + 1) / 2

    def mean_value(believed: np.ndarray) -> float:
        count = believed.shape[2]
        least = np.maximum(acceptable_prices(believed, np.full(count, 1 / count), discount, stock), 0)
        slope = value_slope(discount, stock, np.exp(-least), (1 + least) * np.exp(-least))
        return float(mass @ (slope @ width).mean(axis=1))

    return mean_value(prices), mean_value(prices.mean(axis=2, keepdims=True))


def _patience(problem: ROSPModel, size: int, truth: Any) -> socfw.Check:
    """Unbounded means losing as much in every decade of 1 - discount; bounded, that the losses die away."""
    probe = np.array([0.1, 1.0, 5.0])
    exponential = not isinstance(truth, socfw.Discrete) and np.allclose(tail(truth, probe)[0], np.exp(-probe))
    hypotheses = {
        "true prices are Exponential(1)": bool(exponential),
        "the stock is 1 and C = x^2 / 2": problem.initial_stock == 1
        and bool(np.allclose(problem.storage_cost(probe), probe**2 / 2)),
        "there are at least two samples": size >= 2,
    }
    used = min(size, 10)
    (sdp_before, _), (sdp_last, mpc_last) = -np.diff([expected_values(1 - 10.0**-k, used) for k in (6, 7, 8)], axis=0)
    return socfw.Check(
        "proposition_5_3",
        hypotheses,
        float(max(1 - sdp_last / sdp_before, abs(mpc_last) / sdp_last)),
        0.05,
        "as the discount nears 1, SDP's expected value falls without bound and MPC's does not (computed for N = "
        f"{used})",
        {"SDP's loss from 1 - 1e-7 to 1 - 1e-8": float(sdp_last), "MPC's": float(mpc_last)},
    )
