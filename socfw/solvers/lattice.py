"""Solves on a Markov lattice, where a process's memory cannot be states: a price times a decision is not convex."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..ambiguity.base import Belief
from ..ambiguity.methods import SDP, form_beliefs
from ..errors import SocfwError, UnsupportedError, collect_warnings
from ..noise.joined.lattice import lattice_model
from ..noise.joined.memory import MemoryModel
from .base import Solution, Solver
from .choice import solve_beliefs
from .sddp.solver import SDDP
from .trees.receding import RecedingHorizon

REGIMES = 16  # a stage; SDDP's work grows with their number


def solve_on_lattice(
    model: MemoryModel, beliefs: Sequence[Belief], solver: Solver | None, refusal: UnsupportedError, direct: bool
) -> Solution:
    """`refusal` is why the solver did not take the model as it is."""
    if solver is not None and not isinstance(solver, SDDP):
        raise refusal
    if any(belief.ambiguous for belief in beliefs):
        raise UnsupportedError(
            f"{refusal}\nA Markov lattice could stand for {model.process!r}, but would leave DRO and DOO no "
            "innovations to act on. Use socfw.Grid, or SDP or MPC."
        ) from None
    solution = _solved(model, beliefs, solver, REGIMES, direct)
    solution.measure_atoms = partial(_lattice_error, model, beliefs)
    if solver is None and solution.converged and not solution.accepts(solution.error):
        solution.converged = False
        solution.message = (
            f"The objective {solution.objective:.6g} may be off by {solution.error:.2g}, of which "
            f"{solution.atoms_error:.2g} comes from replacing the process by {REGIMES} regimes a stage. Accept a "
            "looser accuracy, and evaluate the policy under the process."
        )
    return solution


def _solved(
    model: MemoryModel, beliefs: Sequence[Belief], solver: Solver | None, count: int, direct: bool = False
) -> Solution:
    believed = [belief.data.like(belief.atoms, belief.probabilities) for belief in beliefs]
    lattice = lattice_model(model, believed, count, seed=count)
    return solve_beliefs(lattice, form_beliefs(SDP(), lattice.data), solver, direct)


def _lattice_error(model: MemoryModel, beliefs: Sequence[Belief], solution: Solution) -> float:
    """The distance from a lattice of half the regimes, fitted to other paths; or for one forecast, from its plan."""
    solver = solution.solver.afresh() if isinstance(solution.solver, SDDP) else solution.solver
    try:
        with collect_warnings():
            if all(len(belief.atoms) == 1 for belief in beliefs):
                plan = solve_beliefs(model, beliefs, RecedingHorizon())
                return abs(solution.objective - plan.objective) + plan.error
            return abs(solution.objective - _solved(model, beliefs, solver, REGIMES // 2).objective)
    except SocfwError:
        return np.inf
