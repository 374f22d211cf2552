"""ROSP in closed form, as a solver and an evaluator.

With c = C' and g(p) = discount * E[(P - p)+] - (1 - discount) * p, the best policy keeps the stock y
at which c(y) = g(p), within [0, x]. The x-th unit is sold when the price exceeds the minimum
acceptable price p*(x), which solves g(p) = c(x).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import socfw

from .rosp_model import ROSPModel

Array = np.ndarray
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
QUADRATURE = 1e-8  # relative: what the integral, and a numerical marginal cost, may be off by
# The step of a numerical marginal cost, as a share of the stock: it balances rounding against truncation.
_STEP = 1e-4
_LEAST_STOCK = 1e-3  # a share of the initial stock, which sets the step at smaller stocks
_LEAST_CHANCE = 1e-300  # keeps a quantile finite
_STRICT_RISE = 1e-10  # a marginal cost that rises less between two stocks may be flat, but for rounding


def marginal_cost(problem: ROSPModel, stock: Any) -> Array:
    """c = C', by a five-point difference that stays at or above zero stock."""
    if problem.cost is None and type(problem).storage_cost is ROSPModel.storage_cost:
        return problem.linear_cost + problem.quadratic_cost * np.asarray(stock, dtype=float)
    step = _STEP * np.maximum(stock, _LEAST_STOCK * problem.initial_stock)
    weights = np.array([-25, 48, -36, 16, -3]) / 12
    return sum(w * problem.storage_cost(stock + k * step) for k, w in enumerate(weights)) / step


def _invert(rising: Callable[[Array], Array], target: Array, upper: Any) -> Array:
    """The point of [0, upper] at which `rising` meets `target`, exact at both ends."""
    low, high = np.zeros(np.shape(target)), upper + np.zeros(np.shape(target))
    never, always = rising(low) >= target, rising(high) <= target
    for _ in range(52):
        middle = (low + high) / 2
        under = rising(middle) < target
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.where(never, 0.0, np.where(always, upper, (low + high) / 2))


def acceptable_prices(prices: Array, chances: Array, discount: float, costs: Array) -> Array:
    """p* for marginal `costs`; `prices` descend along their last axis, and may be a batch of sample sets.

    g is the upper envelope of the lines that count the k highest prices, so p* is their largest root.
    """
    best = np.broadcast_to(-costs / (1 - discount), prices.shape[:-1] + costs.shape).copy()
    gains, shares = np.cumsum(prices * chances, axis=-1), np.cumsum(chances)
    for k, share in enumerate(shares):
        np.maximum(best, (discount * gains[..., k, None] - costs) / (1 - discount + discount * share), out=best)
    return best


def tail(truth: Any, prices: Array) -> tuple[Array, Array]:
    """P(P > p) and E[P; P > p] for a `Discrete` or a continuous SciPy distribution."""
    if isinstance(truth, socfw.Discrete):
        values, chances = truth.merged.values[:, 0], truth.merged.probabilities
        index = np.searchsorted(values, prices, side="right")
        survival, mean = (np.r_[np.cumsum(a[::-1])[::-1], 0.0][index] for a in (chances, chances * values))
        return survival, mean
    frozen = hasattr(truth, "sf")
    survival = (truth.sf if frozen else truth.ccdf)(prices)
    # E[P; P > p] is the integral of the upper quantile up to P(P > p); t^6 tames it at both ends.
    edges = np.linspace(0, 1, 2049)
    t = (edges[:-1, None] + edges[1] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    upper, lower = (truth.isf, truth.ppf) if frozen else (truth.iccdf, truth.icdf)
    from scipy.interpolate import CubicSpline

    def partial(quantile: Any, share: Array) -> Array:
        cells = (quantile(np.maximum(t**6 / 2, _LEAST_CHANCE)) * 3 * t**5).reshape(-1, 2).mean(axis=1) * edges[1]
        return CubicSpline(edges, np.r_[0.0, np.cumsum(cells)])(np.minimum(2 * share, 1) ** (1 / 6))

    below = float(truth.mean()) - partial(lower, 1 - survival)
    return survival, np.where(survival < 0.5, partial(upper, survival), below)


def value_slope(discount: float, costs: Array, survival: Array, upper_mean: Array) -> Array:
    """Lemma 12.4: what one more unit of stock earns, when it is held until the price exceeds p*."""
    return (upper_mean - (1 - survival) * costs) / (1 - discount + discount * survival)


class ClosedFormPolicy(socfw.GreedyPolicy):
    """Proposition 5.1's policy for a believed distribution of prices."""

    problem: ROSPModel

    def __init__(self, model: socfw.Model, believed: socfw.Discrete) -> None:
        super().__init__(model)
        self.believed = believed.merged

    def worth(self, prices: Array) -> Array:
        """g(p): what waiting adds to a unit that could be sold at p now, before storage."""
        survival, upper_mean = tail(self.believed, prices)
        return self.problem.discount * (upper_mean - survival * prices) - (1 - self.problem.discount) * prices

    def target_stock(self, prices: Array, most: Any) -> Array:
        return _invert(lambda y: marginal_cost(self.problem, y), self.worth(prices), most)

    def minimum_acceptable_price(self, stock: Any) -> Any:
        """p*(x): below this price nothing is sold from a stock of x."""
        costs = marginal_cost(self.problem, stock)
        prices, chances = self.believed.values[::-1, 0], self.believed.probabilities[::-1]
        return acceptable_prices(prices, chances, self.problem.discount, costs.ravel()).reshape(costs.shape)[()]

    def value_under(self, truth: Any, stock: Array) -> Array:
        """The expected reward from each stock: Lemma 12.4, integrated piece by smooth piece."""
        problem = self.problem
        kinks = [d.merged.values[:, 0] for d in (self.believed, truth) if isinstance(d, socfw.Discrete)]
        if not isinstance(truth, socfw.Discrete):
            kinks.append(np.array([end for end in truth.support() if np.isfinite(end)]))
        breaks = self.target_stock(np.concatenate(kinks), problem.initial_stock)
        # Near an empty stock the slope changes on the scale of 1 - discount.
        edges = np.unique(
            np.r_[0.0, stock, breaks, problem.initial_stock * np.r_[0.5 ** np.arange(20), np.arange(16) / 16]]
        )
        nodes, weights = (_NODES, _WEIGHTS) if len(edges) < 2000 else np.polynomial.legendre.leggauss(3)
        points = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        odds = tail(truth, self.minimum_acceptable_price(points))
        pieces = value_slope(problem.discount, marginal_cost(problem, points), *odds) @ weights * np.diff(edges) / 2
        empty = -float(problem.storage_cost(0.0)) / (1 - problem.discount)
        return empty + np.r_[0.0, np.cumsum(pieces)][np.searchsorted(edges, stock)]

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        keep = self.act(self.model, node, states, noises)[:, 0]
        reward = noises[:, 0] * (states[:, 0] - keep) - self.problem.storage_cost(keep)
        return keep[:, None], -reward - self.problem.discount * self.value_under(self.believed, keep)

    def act(self, model: socfw.Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        return self.target_stock(noises[:, 0], states[:, 0])[:, None]


def require_closed_form(problem: socfw.Problem) -> ROSPModel:
    members = ("objective", "transition", "bounds", "constraints", "states", "controls")
    if (
        not isinstance(problem, ROSPModel)
        or any(getattr(type(problem), member) is not getattr(ROSPModel, member) for member in members)
        or not isinstance(problem.horizon, socfw.Stationary)
        or problem.sense != "max"
    ):
        raise socfw.UnsupportedError("The closed form is for problems.ROSP as it stands. Use socfw.Grid.")
    if not (np.diff(marginal_cost(problem, np.linspace(0, problem.initial_stock, 65))) > _STRICT_RISE).all():
        raise socfw.UnsupportedError("The closed form needs a strictly convex storage cost. Use socfw.Grid.")
    return problem


class ROSPClosedForm(socfw.Solver):
    """Solves ROSP exactly under SDP and MPC. The policy also has `minimum_acceptable_price(stock)`.

    Example:
        >>> import problems, socfw
        >>> prices = [0.4, 0.7, 1.1, 2.6]
        >>> solution = socfw.solve(problems.ROSP(), prices, socfw.SDP(), problems.ROSPClosedForm())
        >>> round(solution.objective, 6)
        1.531884
    """

    def check(self, model: socfw.Model, beliefs: Sequence[socfw.Belief]) -> None:
        require_closed_form(model.problem)
        if beliefs[0].probabilities is None:
            raise socfw.UnsupportedError("The closed form is for SDP and MPC. Use socfw.Grid for DRO and DOO.")

    def solve(self, model: socfw.Model, beliefs: Sequence[socfw.Belief]) -> socfw.Solution:
        believed = socfw.Discrete(beliefs[0].atoms, beliefs[0].probabilities)
        policy = ClosedFormPolicy(model, believed)
        objective = float(policy.value_under(believed, model.states.initial)[0])
        return socfw.Solution(model, beliefs, policy, objective=objective, error=QUADRATURE * abs(objective))


class ROSPEvaluator(socfw.Evaluator):
    """The exact out-of-sample value of a `ROSPClosedForm` policy.

    Example:
        >>> import problems, socfw
        >>> prices = [0.4, 0.7, 1.1, 2.6]
        >>> solution = socfw.solve(problems.ROSP(), prices, socfw.SDP(), problems.ROSPClosedForm())
        >>> result = socfw.evaluate(problems.ROSP(), solution.policy, prices, evaluator=problems.ROSPEvaluator())
        >>> round(result.mean, 6)
        1.531884
    """

    def evaluate(self, model: socfw.Model, policy: socfw.Policy, truth: Sequence[Any], rng: Any) -> socfw.Evaluation:
        problem = require_closed_form(model.problem)
        if not isinstance(policy, ClosedFormPolicy) or vars(policy.problem) != vars(problem):
            raise socfw.UnsupportedError(
                "ROSPEvaluator takes a policy that ROSPClosedForm made for the same problem. Leave `evaluator` out."
            )
        value = policy.value_under(exact_form(truth[0]), np.array([problem.initial_stock]))
        return socfw.Evaluation(float(value[0]), method="closed form")


def exact_form(truth: Any) -> Any:
    """A bound distribution as `tail` takes it."""
    source: Any = truth if isinstance(truth, socfw.Discrete) else truth.parts[0]
    return truth.discrete() if hasattr(source, "pmf") and source.pmf(source.median()) > 0 else source
