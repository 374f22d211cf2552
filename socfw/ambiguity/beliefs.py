"""A method's beliefs about a model's noise, complete and ready for a solver."""

from collections.abc import Sequence

from ..model.model import Model
from ..noise.distributions import Distribution
from .base import Belief, Method
from .methods import form_beliefs
from .moves import with_moves
from .whole import in_whole_units


def beliefs_about(model: Model, method: Method, data: Sequence[Distribution]) -> list[Belief]:
    return with_moves(model, method, in_whole_units(model, form_beliefs(method, data)))
