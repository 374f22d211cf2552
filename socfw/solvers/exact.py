"""The exact optimum of a small tree, as evidence on another solver's answer."""

from collections.abc import Sequence

from ..ambiguity.base import Belief
from ..errors import InfeasibleError, SocfwError, UnsupportedError, collect_warnings
from ..model.model import Model
from ..programs.lowering.stage import stage_program
from .base import Solution
from .trees.extensive import ExtensiveForm

# Vertices that are solved in about a second: for convex stages, and with integers or switches.
_CONVEX_TREE, _INTEGER_TREE = 2000, 130
_MOST_ROOTS = 32  # each is a program of its own
_SECONDS = 10.0


def _convex(model: Model) -> bool:
    if model.has_integers:
        return False
    try:
        for node in range(model.graph.size):
            stage_program(model, node, known_exogenous=True)
    except UnsupportedError:
        return False
    return True


def exact_solution(model: Model, beliefs: Sequence[Belief]) -> Solution | None:
    """None unless it is quick and well within the accuracy. Raises `InfeasibleError` if there is no policy."""
    if model.graph.cyclic or sum(len(beliefs[node].atoms) for node in model.graph.starts) > _MOST_ROOTS:
        return None
    try:
        ExtensiveForm(max_vertices=_CONVEX_TREE).check(model, beliefs)
        solver = ExtensiveForm(max_vertices=_CONVEX_TREE if _convex(model) else _INTEGER_TREE, time_limit=_SECONDS)
        solver.check(model, beliefs)
        with collect_warnings():
            solution = solver.solve(model, beliefs)
            return solution if solution.converged and solution.accepts(10 * solution.error) else None
    except InfeasibleError:
        raise
    except SocfwError:
        return None
