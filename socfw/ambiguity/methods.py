"""SDP, MPC, DRO and DOO: four ways to turn costs on the noise into one number."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, instance
from ..model.model import Model
from ..noise.distributions import Discrete, Distribution, PerNode, bind
from .base import Ambiguity, Belief, Method, Weigh

# How far a maximiser's rounding may take a probability below 0, and their sum from 1.
_NEGATIVE_SLACK, _SUM_SLACK = 1e-9, 1e-7


class SDP(Method):
    """Stochastic dynamic programming: the average over the data.

    The cost-to-go from x is the mean, over the data's noises, of the least cost v(x, noise).

    Example:
        >>> import problems, socfw
        >>> round(socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], socfw.SDP()).objective, 2)
        1.53
    """

    def belief(self, data: Discrete, node: int) -> Belief:
        return Belief.fixed(data.merged, data)


class MPC(Method):
    """Model predictive control: every later stage is assumed to see `forecast`.

    The cost-to-go from x is the least cost v(x, forecast).

    Args:
        forecast: A value for each noise, a dict by name, a `PerNode` of these, or a function of the
            `Discrete` data. The default is the data's mean.

    Example:
        >>> import problems, socfw
        >>> round(socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], socfw.MPC()).objective, 2)
        1.2
    """

    def __init__(self, forecast: Any = None) -> None:
        self.forecast = forecast

    def belief(self, data: Discrete, node: int) -> Belief:
        forecast = self.forecast
        if isinstance(forecast, PerNode):
            if node >= len(forecast):
                raise SocfwError(f"The forecast has {len(forecast)} entries, so none for node {node}.")
            forecast = forecast[node]
        if forecast is None:
            forecast = data.mean
        elif callable(forecast):
            forecast = forecast(data)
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
    moves = False

    def __init__(self, ambiguity: Ambiguity, *, moves: bool = False) -> None:
        instance("ambiguity", ambiguity, Ambiguity, "socfw.MeanConstrained()")
        if not isinstance(moves, bool | np.bool_):
            raise SocfwError(f"moves must be True or False, not {moves!r}.")
        self.ambiguity, self.moves = ambiguity, bool(moves)

    def on_moves(self, node: int) -> Method | None:
        return self if self.moves else None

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
            chances.min() >= -_NEGATIVE_SLACK and np.abs(chances.sum(axis=1) - 1).max() <= _SUM_SLACK
        ):
            name = type(self.ambiguity).__name__
            raise SocfwError(f"{name} must give each row of values nonnegative probabilities that sum to 1.")
        return chances


class DRO(_Ambiguous):
    """Distributionally robust optimisation: the worst expectation over the ambiguity set.

    The cost-to-go from x is the largest mean, over the set's distributions, of the least cost v(x, noise).

    Args:
        ambiguity (Ambiguity): The set, which is built around the data.
        moves (bool): Apply the set to the next node and its noise together. By default the moves are averaged.

    Example:
        >>> import problems, socfw
        >>> method = socfw.DRO(socfw.CVaR(0.25))  # the worst of four prices, every time
        >>> round(socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], method).objective, 2)
        0.4
    """

    _pessimistic = True


class DOO(_Ambiguous):
    """Distributionally optimistic optimisation: the best expectation over the ambiguity set.

    The cost-to-go from x is the smallest mean, over the set's distributions, of the least cost v(x, noise).

    Args:
        ambiguity (Ambiguity): The set, which is built around the data.
        moves (bool): Apply the set to the next node and its noise together. By default the moves are averaged.

    Example:
        >>> import problems, socfw
        >>> method = socfw.DOO(socfw.CVaR(0.25))  # the best of four prices, every time
        >>> round(socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6], method).objective, 2)
        2.6
    """

    _pessimistic = False


class ByNode(Method):
    """What a `PerNode` of methods becomes. `select` gives it one for each of a model's own nodes."""

    def __init__(self, methods: Sequence[Method]) -> None:
        for node, method in enumerate(methods):
            instance(f"The method of node {node}", method, Method, "socfw.SDP()")
        self.methods = list(methods)

    def belief(self, data: Discrete, node: int) -> Belief:
        if node >= len(self.methods):
            raise SocfwError(f"PerNode has {len(self.methods)} methods, so none for node {node}.")
        return self.methods[node].belief(data, node)

    def on_moves(self, node: int) -> Method | None:
        return self.methods[node].on_moves(node)

    def select(self, model: Model, data: Any, solver: Any) -> Method:
        if len(self.methods) != model.base.graph.size:
            raise SocfwError(
                f"PerNode has {len(self.methods)} methods, but the horizon has {model.base.graph.size} node(s)."
            )
        chosen = {id(method): method for method in self.methods}
        chosen = {key: method.select(model, data, solver) for key, method in chosen.items()}
        return ByNode([chosen[id(self.methods[stage.node])] for stage in model.stages])

    def __repr__(self) -> str:
        return f"PerNode({self.methods!r})"


def as_method(method: Any, title: str = "method", example: str = "socfw.SDP()") -> Method:
    """A method, or a `PerNode` of them."""
    method = ByNode(method.data) if isinstance(method, PerNode) else method
    instance(title, method, Method, example)
    return method


def form_beliefs(method: Method, data: Sequence[Distribution]) -> list[Belief]:
    method = as_method(method)
    # The built-in sets never look at the node, so nodes that share data can share the work.
    shared = type(method) in (SDP, DRO, DOO)
    beliefs: dict[int, Belief] = {}
    keys = [id(given) if shared else node for node, given in enumerate(data)]
    for node, key in enumerate(keys):
        if key not in beliefs:
            seen = data[node].discrete()
            beliefs[key] = Belief.fixed(seen, seen) if seen.absent else method.belief(seen, node)
    return [beliefs[key] for key in keys]
