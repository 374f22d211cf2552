"""A method's beliefs about a model's noise, complete and ready for a solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..model.model import Model
from ..noise.distributions import Distribution
from ..noise.processes.forecast import Forecast
from .base import Belief, Method
from .methods import form_beliefs
from .moves import with_moves
from .whole import in_whole_units


def beliefs_about(model: Model, method: Method, data: Sequence[Distribution]) -> list[Belief]:
    return with_moves(model, method, renewable(model, method, in_whole_units(model, form_beliefs(method, data))))


def renewable(model: Model, method: Method, beliefs: list[Belief]) -> list[Belief]:
    """Under a forecast, beliefs that can be formed again about the outcomes of a newer one."""
    if not isinstance(getattr(model, "process", None), Forecast):
        return beliefs
    return [replace(belief, about=partial(method.belief, node=node)) for node, belief in enumerate(beliefs)]
