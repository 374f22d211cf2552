"""A method's beliefs about a model's noise, complete and ready for a solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..model.model import Model
from ..noise.distributions import Distribution, listed_outcomes
from .base import Belief, Method
from .methods import DOO, DRO, SDP, form_beliefs
from .moves import with_moves
from .whole import in_whole_units


def beliefs_about(model: Model, method: Method, data: Sequence[Distribution]) -> list[Belief]:
    if model.has_chances:
        return under_chances(model, method, data)
    return with_moves(model, method, renewable(model, method, in_whole_units(model, form_beliefs(method, data))))


def under_chances(model: Model, method: Method, data: Sequence[Distribution]) -> list[Belief]:
    """Each lists the outcomes. Unless the method is SDP, it forms a belief `about` them for each row of chances."""
    beliefs: dict[tuple[int, int], Belief] = {}
    shared, found = type(method) in (SDP, DRO, DOO), []
    for node, given in enumerate(listed_outcomes(model, data)):
        if method.on_moves(node) is not None:
            model.require_plain("moves=True", "Leave it out.")
        if (key := (id(given), 0 if shared else node)) not in beliefs:
            about = None if type(method) is SDP else partial(method.belief, node=node)
            beliefs[key] = replace(Belief.fixed(given, given), about=about)
        found.append(beliefs[key])
    return found


def renewable(model: Model, method: Method, beliefs: list[Belief]) -> list[Belief]:
    """Under a forecast, beliefs that can be formed again about the outcomes of a newer one."""
    if not model.on_forecast:
        return beliefs
    return [replace(belief, about=partial(method.belief, node=node)) for node, belief in enumerate(beliefs)]
