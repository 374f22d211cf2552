"""Quadratic stages: ROSP's stage with SDDP's cuts, in our kernel and in DAQP."""

from collections.abc import Callable
from typing import Any

import numpy as np

import socfw

from .models import Storage

PRICES = [0.4, 0.7, 1.1, 2.6]
_EQUALITY = 5  # DAQP's code


def stages(library: bool) -> Callable[[int], Any]:
    """200 stocks, each under every price, as in a backward pass. The answer is the sum of the values.

    Both sides get the stage as it is lowered. Training adds a cut between stocks, so DAQP is set up again for each.
    Only our side checks its answers.
    """
    solution: Any = socfw.solve(Storage(), PRICES, socfw.SDP(), socfw.SDDP())
    held, stocks, prices = solution.policy.cuts[0], np.linspace(0.005, 1, 200), np.array(PRICES)[:, None]
    numbers = held.program.numbers(np.ones(prices.shape), prices)

    def ours(_: int) -> float:
        return sum(held.solve(np.full(prices.shape, stock), prices, numbers).values.sum() for stock in stocks)

    cases = [held.resolver.program_at(numbers, k, np.ones(1), np.ones(1)) for k in range(len(PRICES))]
    first = cases[0]
    hessian, rows = first.hessian.toarray(), first.matrix.toarray()
    lower, upper = np.r_[first.lower, first.row_lower].clip(-1e30), np.r_[first.upper, first.row_upper].clip(max=1e30)
    kinds = np.where(lower == upper, _EQUALITY, 0).astype(np.int32)

    def theirs(_: int) -> float:
        import daqp

        total = 0.0
        for stock in stocks:
            model, lower[0], upper[0] = daqp.Model(), stock, stock
            model.setup(hessian, first.cost, rows, upper, lower, kinds.copy())
            for case in cases:
                model.update(f=case.cost)
                point = model.solve()[0]
                total += case.cost @ point + point @ hessian @ point / 2
        return total

    return theirs if library else ours
