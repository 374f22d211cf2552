"""Whether what a problem stores can be built up again, so that what is left at an episode's end has a value."""

from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..model.model import Model

_TRIALS = 60
_STILL = 1e-6  # of a state's range along a run: a smaller move is a solver's rounding


def is_used_up(model: Model, played: Array) -> bool:
    """Whether some state moves one way only, both in these logged stages and under decisions drawn at random."""
    states, noises = np.split(played, np.cumsum([model.states.size, model.noises.size]), axis=1)[:2]
    moves, rng = list(np.diff(states, axis=0)), np.random.default_rng(0)
    for row in rng.integers(len(states), size=_TRIALS):
        node, x, xi = int(rng.integers(model.graph.size)), states[[row]], noises[[row]]
        lower, upper = np.split(model.stages[node].limits(x, xi), 2, axis=1)
        lower, upper = (np.where(np.isfinite(end), end, np.clip(0.0, lower, upper)) for end in (lower, upper))
        controls = lower + rng.random(lower.shape) ** 2 * (upper - lower)
        with suppress(SocfwError):
            moves.append(
                model.step(node, x, xi, np.where(model.controls.integer, np.rint(controls), controls)).next[0] - x[0]
            )
    least, moved = _STILL * np.ptp(states, axis=0), np.reshape(moves, (-1, model.states.size))
    return bool((((moved > least).any(axis=0) ^ (moved < -least).any(axis=0)) & ~model.exogenous).any())
