"""The error of replacing a continuous distribution by finitely many atoms."""

from collections.abc import Sequence

import numpy as np

from .. import timing
from ..ambiguity.base import Belief, Method
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.moves import weighs_moves
from ..errors import SocfwError
from ..model.model import Model
from ..model.policy import GreedyPolicy, cross
from ..noise.distributions import FEWEST_CELLS, Distribution, map_shared
from .base import Solution
from .choice import solve_beliefs
from .particles import follow, resample, unrecorded
from .sddp.solver import SDDP
from .tabular.solution import TableSolution
from .tabular.solver import solve_again

_STATES, _SLOW_STATES = 48, 3  # at which the two sets of atoms are compared
# Neither is a simple ratio: atoms that share their cells' edges can share their error too.
_FINER, _COARSER = 3.3, 0.45
_MOST_ATOMS, _MOST_CASES = 20_000, 40_000
_QUICK_TABLES = 0.3  # seconds of work: slower ones are solved again with fewer atoms, not more
_SAFETY = 2.0  # the other atoms have an error of their own
_SAME = 1e-9  # atoms this near are the same, as a forecast of the mean is


def beliefs_on(model: Model, method: Method, data: Sequence[Distribution], cells: int) -> list[Belief]:
    return beliefs_about(model, method, map_shared(lambda given: given.discrete(cells), data))


def atoms_error(method: Method, data: Sequence[Distribution], cells: int, solution: Solution) -> float:
    """How much one stage's value moves with other atoms, summed over the states that the policy visits."""
    if not isinstance(solution.policy, GreedyPolicy):
        return np.inf
    quick = solution.policy.fast and not (isinstance(solution, TableSolution) and solution.work > _QUICK_TABLES)
    counts, failed = [int(_FINER * cells)] * quick + [int(_COARSER * cells), FEWEST_CELLS], False
    for count in counts:
        try:
            with unrecorded(solution.policy), timing.at_least():
                others = beliefs_on(solution.model, method, data, count)
                sizes = np.array([[len(b.data.values) for b in beliefs] for beliefs in (solution.beliefs, others)])
                if (sizes[0] != sizes[1]).any() and sizes[1].max() <= max(_MOST_ATOMS, sizes[0].max()):
                    return _SAFETY * _movement(solution, others)
        except SocfwError:
            failed = True  # other atoms reach further into a tail, where the problem may have no recourse
    return np.inf if failed else 0.0  # a distribution with few outcomes keeps them all


def _movement(solution: Solution, others: Sequence[Belief]) -> float:
    model, beliefs, fast = solution.model, solution.beliefs, solution.policy.fast
    changed = [
        a.atoms.shape != b.atoms.shape or not np.allclose(a.atoms, b.atoms, rtol=_SAME, atol=0)
        for a, b in zip(beliefs, others)
    ]
    if not any(changed):
        return 0.0
    if isinstance(solution, TableSolution):
        return abs(solve_again(solution, others) - solution.objective)
    if weighs_moves(beliefs):  # paths that follow the moves' own chances would miss the ones that count
        solver = solution.solver.afresh() if isinstance(solution.solver, SDDP) else solution.solver
        return abs(solve_beliefs(model, others, solver).objective - solution.objective)
    layers = [layer for layer in follow(model, solution.policy, beliefs, 4 if fast else 1, 16) if changed[layer.node]]
    if not layers:
        return 0.0
    rows = np.vstack([np.column_stack([np.full(len(layer.states), layer.node), layer.states]) for layer in layers])
    weights = np.concatenate([layer.weights for layer in layers])
    affordable = max(_SLOW_STATES, _MOST_CASES // max(len(belief.atoms) for belief in others))
    rows, weights = resample(rows, weights, min(_STATES, affordable) if fast else _SLOW_STATES)
    moves = np.empty(len(rows))
    for node in np.unique(rows[:, 0]).astype(int).tolist():
        here = rows[:, 0] == node
        own, other = (
            belief.average(solution.stage_costs(node, *cross(rows[here, 1:], belief.atoms)).reshape(here.sum(), -1))
            for belief in (beliefs[node], others[node])
        )
        moves[here] = other - own
    return float(weights @ np.abs(moves))
