"""Duals at a grid's decision: those of the stage's program, with the table's slopes there as what follows.

Each state has a slope on either side, because a decision often rests on a kink. Integers are held as chosen.
"""

import numpy as np

from ...arrays import Array
from ...model.model import Model
from ...programs.lowering.stage import stage_program
from ...programs.resolver import Resolver
from ...search.lattice import Lattice
from ...search.table import INFEASIBLE

_STEP = 1e-3  # of a cell: past a search's rounding, and short of the next kink
# The slopes hold only nearby, so the program may move the state by this many cells. It has no reason to.
_NEARBY = 0.5


def prices_at(model: Model, node: int, lattice: Lattice, ahead: Array, case: tuple[Array, Array, Array]) -> Array:
    """`ahead` is the discounted cost that follows the node, and `case` one row each of states, noises and controls."""
    (state, noise, controls), program, size = case, stage_program(model, node, known_exogenous=True), model.states.size
    chosen, numbers = model.step(node, state, noise, controls).next[0], program.numbers(state, noise)
    resolver = Resolver(program, np.ones(size), np.full(size, -np.inf), np.full(size, np.inf))
    lower, upper = numbers.lower[0], numbers.upper[0]
    whole = program.controls.start + np.flatnonzero(model.controls.integer)
    lower[whole] = upper[whole] = controls[0, model.controls.integer]
    for k, knots in enumerate(lattice.axes):
        column, slopes = program.next.start + k, [0.0]
        if not (model.exogenous[k] or model.states.integer[k]):
            cell = np.diff(knots)[np.clip(knots.searchsorted(chosen[k]) - 1, 0, len(knots) - 2)]
            steps = _STEP * cell * np.array([-1.0, 0.0, 1.0])
            below, here, above = lattice.interpolate(ahead, chosen + np.outer(steps, np.eye(size)[k]))
            # A side that leads toward infeasible states is closed.
            sides = [value - here < _STEP**2 * INFEASIBLE for value in (below, above)]
            slopes = [
                slope for slope, open_ in zip([(here - below) / steps[2], (above - here) / steps[2]], sides) if open_
            ]
            slopes = [float(np.mean(slopes))] if len(slopes) == 2 and slopes[0] > slopes[1] else slopes or [0.0]
            lower[column] = max(lower[column], chosen[k] - _NEARBY * cell * sides[0])
            upper[column] = min(upper[column], chosen[k] + _NEARBY * cell * sides[1])
        entries = np.column_stack([np.ones(len(slopes)), -np.array(slopes)])
        columns = np.array([program.width + k, column])
        resolver.add_rows(columns, entries, entries[:, 1] * chosen[k], np.full(len(slopes), np.inf))
    return resolver.prices(state, numbers)[0]
