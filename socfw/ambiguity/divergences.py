"""Sets that reweigh the samples. Below, p is the data's probabilities and q a member's."""

from ..arrays import Array
from ..errors import number
from ..noise.distributions import Discrete
from .base import Ambiguity, Weigh, batched


def _reweigh(kernel: str, data: Discrete, size: float) -> tuple[Array, Weigh]:
    from . import reweighing

    return data.values, batched(getattr(reweighing, kernel), data.probabilities, size)


class _Ball(Ambiguity):
    def __init__(self, radius: float) -> None:
        self.radius = number("radius", radius)


class ChiSquared(_Ball):
    """sum (q - p)^2 / p <= radius."""

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("chi_squared", data.merged, self.radius)


class KullbackLeibler(_Ball):
    """sum q log(q / p) <= radius."""

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("kullback_leibler", data.merged, self.radius)


class TotalVariation(_Ball):
    """sum |q - p| / 2 <= radius. Unlike the others, it may move mass to a sample of weight zero."""

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("total_variation", data, self.radius)


class CVaR(Ambiguity):
    """q <= p / tail: the mean over the worst `tail` share of outcomes. A tail of 1 is SDP."""

    def __init__(self, tail: float) -> None:
        self.tail = number("tail", tail, 0, 1, above=True)

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("tail_mean", data.merged, self.tail)
