"""Whole solves with our GMRES, and with SciPy's on the same Gauss-Seidel preconditioner."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _scipy_solve(system: Any, cost: np.ndarray, values: np.ndarray, points: int, tolerance: float, cycles: int) -> bool:
    from scipy.sparse.linalg import LinearOperator, gmres

    from socfw.solvers.grid.krylov import relax

    ahead = np.empty(points)

    def swept(start: np.ndarray, weight: float) -> np.ndarray:
        relax(system, cost, weight, result := start.copy(), ahead)
        return result

    relax(system, cost, 1.0, values, ahead)
    change = swept(values, 1.0) - values
    enough = max(tolerance, 200 * np.finfo(float).eps * np.abs(values).max())
    if np.abs(change).max() <= enough:  # as ours does, it skips GMRES where the sweeps suffice
        values += change
        return True
    operator = LinearOperator((len(values),) * 2, lambda v: v - swept(v, 0.0), dtype=float)
    step, status = gmres(operator, change, rtol=enough / np.abs(change).max(), restart=20, maxiter=cycles)
    values += step
    return status == 0


def solve(name: str, library: bool) -> Callable[[int], Any]:
    import problems
    import socfw
    from socfw.solvers.grid import krylov

    if library:
        krylov.solve = _scipy_solve
    problem = getattr(problems, name)()
    return lambda _: socfw.solve(problem, problem.example_data()).objective
