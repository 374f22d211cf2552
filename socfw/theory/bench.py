"""One grid on which several methods and policies are compared point by point."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..errors import InfeasibleError, SocfwError, instance, warn
from ..model.model import Model
from ..reductions.early import require_one_decision
from ..reductions.memory import MemoryModel
from ..solvers.grid.reach import UnboundedReachError, reach
from ..solvers.grid.solution import GridSolution
from ..solvers.grid.solver import Grid

GRID_TOLERANCE = 1e-8  # tight, so that the solver's error does not hide a theorem's gap
# A stage search misses its optimum by up to this share of the values' spread.
_SEARCH_ERROR = 2e-7
ROUNDING = 1e-10  # of floating-point sums: relative to the values' size, and absolute near zero


class Bench:
    """The grid spans whatever any of `noises`, an array for each node, can reach."""

    def __init__(self, model: Model, beliefs: Sequence[Belief], noises: Sequence[Array], solver: Grid | None) -> None:
        require_one_decision(model, "The theorem checks and diagnose")
        self.model, self.solver = model, solver or Grid(tolerance=GRID_TOLERANCE)
        instance("solver", self.solver, Grid, "socfw.Grid(points=101)")
        wide = [replace(b, atoms=np.vstack([b.atoms, more])) for b, more in zip(beliefs, noises)]
        self.lattice = self._spanning_memory(wide).lattice(model, wide)

    def _spanning_memory(self, beliefs: Sequence[Belief]) -> Grid:
        """A memory that is stopped at the grid's edge bends the values there, so span all that it can reach."""
        model, solver, held = self.model, copy.copy(self.solver), self.model.base.states.size
        if not isinstance(model, MemoryModel) or solver.span is not None:
            return solver
        limits, atoms = np.array([model.states.lower, model.states.upper]), [belief.atoms for belief in beliefs]
        limits[:, held:] = [[-np.inf], [np.inf]]  # its own bounds may lie far beyond that
        try:
            limits[:, :held] = reach(model, atoms, limits)[0][:, :held]
            box = reach(model, atoms, limits, for_ever=True)[0]
        except UnboundedReachError:
            warn(
                "extrapolated",
                "What the process remembers has no bounds, so it can leave the grid. Values near the grid's edge are "
                "approximate, and may upset a check.",
            )
            return solver
        solver.span = dict(zip(model.states.labels[held:], box.T[held:]))
        return solver

    def solve(self, beliefs: Sequence[Belief], *, coarse: bool = False) -> GridSolution:
        """The fixed point under these beliefs; with `coarse`, on every second point of the grid."""
        lattice = self.lattice.thinned(2, self.model.states.integer) if coarse else self.lattice
        operator = self.solver.operator(self.model, beliefs, lattice)
        solution = GridSolution(operator, self.solver.fixed_point(operator))
        if not solution.converged:
            raise SocfwError(f"The theorems cannot be checked, because the grid did not converge. {solution.message}")
        if not np.isfinite(solution.values).all():
            raise InfeasibleError(
                "The theorems are checked at every grid point, and some have no feasible policy. Narrow the states' "
                "bounds or Grid(span=...), or add recourse."
            )
        if solution.extrapolations:
            warn("extrapolated", "Some decisions leave the grid, where values are extrapolated. Widen Grid(span=...).")
        return solution

    def rounding(self, *costs: Array) -> float:
        """What the stage searches can add to a value, summed over the horizon."""
        spread, size = max(np.ptp(c) for c in costs), max(np.abs(c).max() for c in costs)
        return float(_SEARCH_ERROR * spread + ROUNDING * size + ROUNDING) * self.model.duration
