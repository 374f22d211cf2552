"""How to ask a saved controller for the next decision."""

import numpy as np

from ..model.model import Model


def states_in_words(model: Model) -> list[str]:
    """The NAME=VALUE words of `socfw decide`, at the initial state."""
    states = model.states.unpack(model.states.initial)
    return [f"{name}={','.join(f'{value:.6g}' for value in np.ravel(part))}" for name, part in states.items()]
