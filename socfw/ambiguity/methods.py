"""SDP, MPC, DRO and DOO: four ways to turn costs on the noise into one number."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, instance
from ..noise.distributions import Discrete, Distribution, PerNode, bind
from .base import Ambiguity, Belief, Method, Weigh


class SDP(Method):
    """Stochastic dynamic programming: the average over the data."""

    def belief(self, data: Discrete, node: int) -> Belief:
        return Belief.fixed(data.merged, data)


class MPC(Method):
    """Model predictive control: every later stage is assumed to see `forecast`.

    The default is the data's mean. Give a value for each noise, a dict by name, a `PerNode` of
    these, or a function of the `Discrete` data.
    """

    def __init__(self, forecast: Any = None) -> None:
        self.forecast = forecast

    def belief(self, data: Discrete, node: int) -> Belief:
        forecast = self.forecast
        if isinstance(forecast, PerNode):
            if node >= len(forecast):
                raise SocfwError(f"The forecast has {len(forecast)} entries, so none for node {node}.")
            forecast = forecast[node]
        forecast = data.mean if forecast is None else forecast(data) if callable(forecast) else forecast
        if isinstance(forecast, Mapping):
            row: Any = {name: [value] for name, value in forecast.items()}
        else:
            row = np.reshape(forecast, (1, -1))
        try:
            return Belief.fixed(bind(row, data.names or []).discrete(), data)
        except SocfwError as error:
            raise SocfwError(f"The forecast {forecast!r} must be one value for each noise. {error}") from None


class _Ambiguous(Method):
    _pessimistic: bool

    def __init__(self, ambiguity: Ambiguity) -> None:
        instance("ambiguity", ambiguity, Ambiguity, "socfw.MeanConstrained()")
        self.ambiguity = ambiguity

    def belief(self, data: Discrete, node: int) -> Belief:
        name = type(self.ambiguity).__name__
        atoms, maximise = self.ambiguity.around(data)
        atoms = np.array(atoms, dtype=float).reshape(len(atoms), -1)
        if atoms.shape[1] != data.values.shape[1] or not np.isfinite(atoms).all():
            raise SocfwError(f"{name}.around() must give finite atoms with one column for each noise.")
        return Belief(atoms, partial(self._weigh, maximise), data, convex=self._pessimistic)

    def _weigh(self, maximise: Weigh, costs: Array) -> Array:
        chances = np.asarray(maximise(costs if self._pessimistic else -costs), dtype=float)
        if chances.shape != costs.shape or not (
            chances.min() >= -1e-9 and np.abs(chances.sum(axis=1) - 1).max() <= 1e-7
        ):
            name = type(self.ambiguity).__name__
            raise SocfwError(f"{name} must give each row of values nonnegative probabilities that sum to 1.")
        return chances


class DRO(_Ambiguous):
    """Distributionally robust optimisation: the worst expectation over the ambiguity set."""

    _pessimistic = True


class DOO(_Ambiguous):
    """Distributionally optimistic optimisation: the best expectation over the ambiguity set."""

    _pessimistic = False


def form_beliefs(method: Method, data: Sequence[Distribution]) -> list[Belief]:
    instance("method", method, Method, "socfw.SDP()")
    # The built-in sets never look at the node, so nodes that share data can share the work.
    shared = type(method) in (SDP, DRO, DOO)
    beliefs: dict[int, Belief] = {}
    keys = [id(given) if shared else node for node, given in enumerate(data)]
    for node, key in enumerate(keys):
        if key not in beliefs:
            seen = data[node].discrete()
            beliefs[key] = Belief.fixed(seen, seen) if seen.absent else method.belief(seen, node)
    return [beliefs[key] for key in keys]
