"""A set given by a user's cvxpy constraints."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..noise.distributions import Discrete
from .base import Ambiguity, Weigh

# Clarabel's gap and feasibility, on values scaled to size 1: tight, because a fixed point adds up the errors.
_TOLERANCE = 1e-11


class ConvexSet(Ambiguity):
    """The probabilities q on the samples that meet your own convex constraints.

    Args:
        constraints: A function of `(q, p, atoms)` that returns a list of cvxpy relations. p is the data's
            probabilities and `atoms` the N x m samples; it may leave off the last one or two.
            `q >= 0` and `sum(q) == 1` are added.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.ConvexSet(lambda q, p: [q <= 1.2 * p]).around(socfw.Discrete([0, 1]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.4, 0.6]]
    """

    def __init__(self, constraints: Callable[..., Any]) -> None:
        if not callable(constraints):
            raise SocfwError("ConvexSet takes a function, such as lambda q, p: [q <= 2 * p].")
        self.constraints = constraints

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        import clarabel
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy import sparse

        count = len(data.values)
        q = cp.Variable(count)
        wanted = [p for p in inspect.signature(self.constraints).parameters.values() if p.default is p.empty]
        try:
            relations = list(self.constraints(*(q, data.probabilities, data.values)[: len(wanted)]))
            # Distinct objective coefficients mark where cvxpy puts each entry of q.
            marked = cp.Problem(cp.Minimize(np.arange(1, count + 1) @ q), [q >= 0, cp.sum(q) == 1, *relations])
            form = marked.get_problem_data(cp.CLARABEL)[0]
        except Exception as error:
            raise SocfwError(f"ConvexSet needs a list of convex cvxpy constraints: {error}") from error
        columns = np.argsort(form["c"])[-count:]
        width, cones = len(form["c"]), dims_to_solver_cones(form["dims"])
        no_square, matrix = sparse.csc_matrix((width, width)), sparse.csc_matrix(form["A"])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE

        def maximise(values: Array) -> Array:
            out, cost = np.empty(values.shape), np.zeros(width)
            for row, value in enumerate(values):
                cost[columns] = (value.min() - value) / (np.ptp(value) or 1.0)
                result = clarabel.DefaultSolver(no_square, cost, matrix, form["b"], cones, settings).solve()
                if "Infeasible" in str(result.status):
                    raise SocfwError("This ConvexSet is empty: no probabilities meet its constraints.")
                if "Solved" not in str(result.status):
                    raise SocfwError(f"Clarabel ended with {result.status} on this ConvexSet. Rescale it.")
                out[row] = np.maximum(np.asarray(result.x)[columns], 0)
            return out / out.sum(axis=1, keepdims=True)

        maximise(np.zeros((1, count)))
        return data.values, maximise
