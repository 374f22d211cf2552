"""The growth model with 89,100 states. Each side returns its policy's largest error and its residual."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .growth_data import ALPHA, CAPITAL, DISCOUNT, MATRIX, OUTPUT

RESIDUAL = 1e-7  # the published benchmark's


def ours() -> Callable[[int], Any]:
    import time

    import socfw

    from .models import Growth

    def work(_: int) -> dict[str, float]:
        start = time.perf_counter()
        solution = socfw.solve(Growth(), None, socfw.SDP(), socfw.Grid(points=CAPITAL))
        seconds = time.perf_counter() - start
        policy = [solution.policy(k=CAPITAL, node=node).controls["next_k"] for node in range(5)]
        return {
            "seconds": seconds,
            "error": np.abs(policy - ALPHA * DISCOUNT * OUTPUT).max(),
            "residual": solution.residual,
        }

    return work


def _value_iteration(output: np.ndarray, capital: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The choice rises with capital and the objective is concave: start at the last choice, stop at the first fall."""
    values, policy, residual = np.zeros(output.shape), np.zeros(output.shape), 1.0
    while residual > RESIDUAL:
        expected, residual = matrix @ values, 0.0
        for z in range(len(matrix)):
            choice = 0
            for k in range(len(capital)):
                best = -np.inf
                for trial in range(choice, len(capital)):
                    value = (1 - DISCOUNT) * np.log(output[z, k] - capital[trial]) + DISCOUNT * expected[z, trial]
                    if value <= best:
                        break
                    best, choice = value, trial
                residual = max(residual, abs(best - values[z, k]))
                values[z, k], policy[z, k] = best, capital[choice]
    return policy, residual


def classic() -> Callable[[int], Any]:
    import time

    from numba import njit

    compiled = njit(error_model="numpy")(_value_iteration)

    def work(_: int) -> dict[str, float]:
        start = time.perf_counter()
        policy, residual = compiled(OUTPUT, CAPITAL, MATRIX)
        seconds = time.perf_counter() - start
        return {"seconds": seconds, "error": np.abs(policy - ALPHA * DISCOUNT * OUTPUT).max(), "residual": residual}

    return work
