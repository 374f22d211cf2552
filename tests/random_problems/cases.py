"""From a seed to a problem and its true optimum."""

from typing import Any, NamedTuple

import numpy as np

import socfw

from . import convex, integer, nonconvex, textbook
from .disguises import Disguise, Disguised, draw_disguise

KINDS = (
    {
        "reservoirs": convex.Reservoirs,
        "linear-quadratic": convex.LinearQuadratic,
        "saving": convex.Saving,
        "growth": convex.Growth,
        "base-stock": convex.BaseStock,
        "capacity": convex.Capacity,
    },
    {
        "inventory": integer.Inventory,
        "knapsack": integer.Knapsack,
        "commitment": integer.Commitment,
        "replacement": integer.Replacement,
        "option": integer.Option,
    },
    {
        "lot-sizing": nonconvex.LotSizing,
        "double-well": nonconvex.DoubleWell,
        "bonus": nonconvex.Bonus,
        "advertising": nonconvex.Advertising,
    },
)
TEXTBOOK = {
    "early-order": textbook.EarlyOrder,
    "lost-sales": textbook.LostSales,
    "outage": textbook.Outage,
    "swing": textbook.Swing,
}
FAMILIES = {name: family for kind in (*KINDS, TEXTBOOK) for name, family in kind.items()}


class Case(NamedTuple):
    """Amounts are in the disguised problem's money."""

    seed: int
    family: str
    disguise: Disguise
    problem: socfw.Problem
    data: Any
    method: socfw.Method
    #: None if the initial state has no feasible policy.
    truth: float | None
    oracle_error: float
    #: The expected discounted sum of |stage costs| under the optimal policy.
    size: float


def family_of(seed):
    """Every seventh seed is a textbook's. The others take the kinds in turn, and each kind its families."""
    if seed % 7 == 1:
        return list(TEXTBOOK)[seed // 7 % len(TEXTBOOK)]
    turn, kind = divmod(seed, len(KINDS))
    return list(KINDS[kind])[turn % len(KINDS[kind])]


def case(seed, *, plain=False):
    """The seed's problem. `plain` gives the same one with no disguise."""
    rng, name = np.random.default_rng(seed), family_of(seed)
    family = FAMILIES[name](rng)
    optimum = family.optimum()
    feasible = not np.isinf(optimum.value)
    disguise = Disguise() if plain else draw_disguise(rng, family, feasible)
    problem = Disguised(family, disguise)
    method = socfw.DRO(socfw.CVaR(family.tail)) if family.method == "CVaR" else getattr(socfw, family.method)()
    truth, size, error = (float(amount * disguise.money) for amount in optimum) if feasible else (None, 0.0, 0.0)
    return Case(seed, name, disguise, problem, problem.data(), method, truth, error, size)
