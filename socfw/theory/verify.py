"""Checks the general theorems on one problem, numerically."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ambiguity.base import Ambiguity, Belief
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import DOO, DRO, MPC, SDP, form_beliefs
from ..ambiguity.moments import MeanConstrained
from ..ambiguity.whole import node_units
from ..arrays import TINY
from ..errors import SocfwError, UnsupportedError
from ..evaluation.equation import PolicyEquation, truth_atoms
from ..evaluation.following import played_in
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Problem
from ..noise.distributions import Discrete, Distribution, bind_nodes
from ..processes.base import Process
from ..reductions.join import at_step, with_data
from ..solvers.grid.chain import at_start
from ..solvers.grid.solution import GridSolution
from ..solvers.grid.solver import Grid
from .bench import Bench
from .checks import Check, Verification
from .curvature import Curvature, measure, stage_conditions
from .diagnosis import noise_ranges

_MEAN_TOLERANCE = 1e-8  # a set's maximiser keeps the mean to within this share of the atoms' spread
_LEAST_SPREAD = 1e-3  # as a share of the mean, so that rounding in a constant noise is not taken for spread
_PRESERVES = {"concave": "the MPC operator preserves concavity", "convex": "the MPC operator preserves convexity"}


def _set_hypotheses(beliefs: Sequence[Belief]) -> dict[str, bool]:
    """Asks the set's own maximiser for the extremes of each coordinate, and for the least spread."""
    same_mean = point_mass = True
    for belief in beliefs:
        centred = belief.atoms - belief.data.mean
        centred = centred / np.maximum(np.abs(centred).max(axis=0), _LEAST_SPREAD * np.abs(belief.data.mean) + TINY)
        extremes = belief.average(np.vstack([centred.T, -centred.T, -np.abs(centred).sum(axis=1)]))
        same_mean &= bool((np.abs(extremes[:-1]) <= _MEAN_TOLERANCE).all())
        point_mass &= bool(extremes[-1] >= -_MEAN_TOLERANCE)
    return {
        "every distribution in the set has the sample mean": same_mean,
        "the set holds the point mass at that mean": point_mass,
    }


def _unrounded(beliefs: Sequence[Belief]) -> dict[str, bool]:
    """The theorems are about the mean. This hypothesis is listed only where MPC forecasts another value."""
    rounded = any(not np.array_equal(belief.atoms[0], belief.data.mean) for belief in beliefs)
    return {"the mean is a noise that the problem can take": False} if rounded else {}


def _in_whole_units(model: Model, beliefs: Sequence[Belief]) -> bool:
    return all(node_units(model, node, b.data)(b.atoms) is b.atoms for node, b in enumerate(beliefs))


def _slack(bench: Bench, curvature: Curvature, shape: str, *solutions: GridSolution) -> float:
    """Solver error, and what curvature that was put down to the grid can add up to."""
    excused = curvature.violations[shape] if curvature.allows(shape) else 0.0
    rounding = bench.rounding(*(solution.policy.costs for solution in solutions))
    return sum(solution.error_bound for solution in solutions) + rounding + 2 * excused * bench.model.duration


def _equivalences(model: Model, data: Any, ambiguity: Ambiguity, solver: Grid | None) -> list[Check]:
    """Proposition 3.2, Theorem 3.3 and Corollary 3.4: when MPC is DRO, and when it is DOO."""
    robust, optimistic = (form_beliefs(method, data) for method in (DRO(ambiguity), DOO(ambiguity)))
    plain = beliefs_about(model, MPC(), data)
    noises = noise_ranges(model, robust)
    bench = Bench(model, robust, noises, solver)
    mpc = bench.solve(plain)
    curvature, about_set = measure(mpc, bench.solve(plain, coarse=True), noises), _set_hypotheses(robust)
    conditions = stage_conditions(model, mpc, noises)
    checks = [
        Check(
            "proposition_3_2", conditions, curvature.violations["concave"], curvature.tolerance, _PRESERVES["concave"]
        )
    ]
    for name, label, beliefs, shape in (
        ("theorem_3_3", "DRO", robust, "concave"),
        ("corollary_3_4", "DOO", optimistic, "convex"),
    ):
        try:
            if not _in_whole_units(model, beliefs):
                raise UnsupportedError("the set holds fractions, and the problem takes only whole units")
            other = bench.solve(beliefs)
        except UnsupportedError as error:
            checks.append(
                Check(name, {f"the grid can solve {label}": False}, np.nan, 0.0, f"this could not be checked ({error})")
            )
            continue
        checks.append(
            Check(
                name,
                {_PRESERVES[shape]: curvature.allows(shape), **about_set, **_unrounded(plain)},
                float(np.abs(other.policy.costs - mpc.policy.costs).max()),
                _slack(bench, curvature, shape, mpc, other),
                f"{label} and MPC have the same solution",
                {label: other.objective, "MPC": mpc.objective},
            )
        )
    return checks


def _predictions(bench: Bench, truth: list[Discrete]) -> list[Check]:
    """Theorem 4.1 and Corollary 4.2: MPC's prediction bounds what it achieves."""
    model, beliefs = bench.model, beliefs_about(bench.model, MPC(), truth)
    mpc = bench.solve(beliefs)
    curvature = measure(mpc, bench.solve(beliefs, coarse=True), [given.values for given in truth])
    realised = PolicyEquation(model, mpc.policy, truth, bench.lattice).solve()
    values = {"realised": at_start(model, bench.lattice, realised), "predicted": mpc.objective}
    return [
        Check(
            name,
            {_PRESERVES[shape]: curvature.allows(shape), **_unrounded(beliefs)},
            float((side * (realised - mpc.policy.costs)).max()),
            _slack(bench, curvature, shape, mpc),
            f"with the true mean as forecast, MPC does {words} than it predicts",
            values,
        )
        for name, shape, side, words in (
            ("theorem_4_1", "concave", 1, "no worse"),
            ("corollary_4_2", "convex", -1, "no better"),
        )
    ]


def _improvement(bench: Bench, truth: list[Discrete], policies: dict[str, Policy], either_way: bool) -> Check:
    """Theorem 4.4, for the first order of the two policies that meets its hypothesis."""
    model, lattice = bench.model, bench.lattice
    equations = {name: PolicyEquation(model, policy, truth, lattice) for name, policy in policies.items()}
    costs = {name: equation.solve() for name, equation in equations.items()}
    tolerance, checks = bench.rounding(*costs.values()), []
    one, other = policies
    orders = [(one, other), (other, one)] if either_way else [(one, other)]
    for first, then in orders:
        gain = float((costs[then] - equations[first].step(costs[then])).max())
        checks.append(
            Check(
                "theorem_4_4",
                {f"one stage of {first} before {then} improves on {then} at no state": gain <= tolerance},
                float((costs[then] - costs[first]).max()),
                tolerance + min(max(gain, 0), tolerance) * model.duration,
                f"{then} is at least as good as {first} from every state",
                {name: at_start(model, lattice, cost) for name, cost in costs.items()}
                | {"largest one-stage gain": gain},
            )
        )
    return next((check for check in checks if check.status != "not_applicable"), checks[0])


def _true_noise(model: Model, truth: Any) -> list[Distribution]:
    if isinstance(truth, Process):
        raise SocfwError(
            "The theorems compare two distributions of one noise, so the truth cannot be another process. Give the "
            "process as the data, and as the truth the distribution of its innovations, or nothing."
        )
    return bind_nodes(model, truth)


def verify(
    problem: Problem,
    data: Any = None,
    truth: Any = None,
    *,
    ambiguity: Ambiguity | None = None,
    policies: tuple[Policy, Policy] | None = None,
    solver: Grid | None = None,
) -> Verification:
    """Check each theorem's hypotheses and conclusion numerically, over the whole grid.

    Args:
        problem: A problem that the grid can solve.
        data: The samples that the methods are trained on, as for `solve`.
        truth: The distribution that policies are judged under. By default, the data. If that is a fitted
            process, this is the distribution of its innovations.
        ambiguity: The set for Theorem 3.3 and Corollary 3.4. By default, `MeanConstrained()`.
        policies: Theorem 4.4's pair (y, y'), where y' is claimed to be the better. By default, MPC's
            and SDP's, in whichever order meets the hypothesis.
        solver: The grid to check on.

    Returns:
        A `Check` for each general theorem, and for each that the problem adds.

    Example:
        >>> import problems, socfw
        >>> found = socfw.verify(problems.Hydrothermal(), [0, 20, 40, 140], solver=socfw.Grid(points=21))
        >>> found.passed, found.checks["corollary_3_4"].status
        (True, 'holds')
    """
    model, seen = with_data(Model(at_step(problem, data)), data)
    model.require_plain("verify", "The theorems are about discounted problems whose noise no decision changes.")
    if policies is not None and not (np.iterable(policies) and [isinstance(p, Policy) for p in policies] == [True] * 2):
        raise SocfwError("policies must be a pair of policies, such as (mpc.policy, sdp.policy).")
    true = seen if truth is None or truth is data else _true_noise(model, truth)
    atoms = truth_atoms(true, 128 if model.states.size == 1 else 32)
    checks = _equivalences(model, seen, ambiguity or MeanConstrained(), solver)
    sampled = form_beliefs(SDP(), seen)
    bench = Bench(model, sampled, [given.values for given in atoms], solver)
    if policies is None:
        pair: dict[str, Policy] = {
            "MPC": bench.solve(beliefs_about(model, MPC(), seen)).policy,
            "SDP": bench.solve(sampled).policy,
        }
    else:
        pair = {f"the {name} policy": played_in(model, policy) for name, policy in zip(("first", "second"), policies)}
    checks += [*_predictions(bench, atoms), _improvement(bench, atoms, pair, policies is None)]
    if model is model.base:  # a problem's own results are for independent noise
        checks += problem.theorem_checks(seen, true)
    return Verification({check.name: check for check in checks})
