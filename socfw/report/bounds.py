"""How SDDP's bound moved."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import SocfwError
from ..solvers.base import Solution
from ..solvers.early import EarlySolution
from ..solvers.sddp.solution import SDDPSolution
from .styles import COLOURS, new_axes, objective_word

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bounds(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """Plot SDDP's bound against the time that it had trained for, with the other side of its final `bracket`.

    Args:
        solution: One that SDDP made.
        ax: The Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import problems, socfw
        >>> problem = problems.MultiReservoir(stages=2)
        >>> socfw.plot_bounds(socfw.solve(problem, problem.inflows(), solver=socfw.SDDP())).get_xlabel()
        'Seconds of training'
    """
    solution = solution.halves if isinstance(solution, EarlySolution) else solution
    if not isinstance(solution, SDDPSolution):
        raise SocfwError("Only a solution that SDDP made has a history of bounds. Solve with solver=socfw.SDDP().")
    ax, other = new_axes(ax), solution.bracket[int(solution.model.sign > 0)]
    ax.plot(*solution.history.T, color=COLOURS[0], drawstyle="steps-post", marker=".", label="from the cuts")
    if np.isfinite(other):
        ax.axhline(other, color=COLOURS[1], linestyle="--", label="the other side, at the end")
    ax.set(xlabel="Seconds of training", ylabel=f"Bound on the {objective_word(solution.problem)}")
    ax.legend()
    return ax
