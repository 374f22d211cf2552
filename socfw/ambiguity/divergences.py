"""Sets that reweigh the samples. Below, p is the data's probabilities and q a member's."""

from functools import partial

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
    """The chi-squared ball: `sum (q - p)^2 / p <= radius`.

    p is the data's probabilities and q a member's, on the same samples.

    Args:
        radius (float): The size of the set. At 0 it holds the data alone.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.ChiSquared(0.04).around(socfw.Discrete([0, 1]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.4, 0.6]]
    """

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("chi_squared", data.merged, self.radius)


class KullbackLeibler(_Ball):
    """The relative-entropy ball: `sum q log(q / p) <= radius`.

    p is the data's probabilities and q a member's, on the same samples.

    Args:
        radius (float): The size of the set. At 0 it holds the data alone.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.KullbackLeibler(0.0201).around(socfw.Discrete([0, 1]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.4, 0.6]]
    """

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("kullback_leibler", data.merged, self.radius)


class TotalVariation(_Ball):
    """The total-variation ball: `sum |q - p| / 2 <= radius`. It may move mass to a sample of weight zero.

    p is the data's probabilities and q a member's, on the same samples.

    Args:
        radius (float): The size of the set. At 0 it holds the data alone.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.TotalVariation(0.1).around(socfw.Discrete([0, 1]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.4, 0.6]]
    """

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("total_variation", data, self.radius)


class CVaR(Ambiguity):
    """The mean over the worst `tail` share of outcomes: `q <= p / tail`, where p is the data's probabilities.

    Args:
        tail: A share above 0. A tail of 1 is SDP.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.CVaR(0.5).around(socfw.Discrete([1, 2, 3, 4]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.0, 0.0, 0.5, 0.5]]
    """

    def __init__(self, tail: float) -> None:
        self.tail = number("tail", tail, 0, 1, above=True)

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _reweigh("tail_mean", data.merged, self.tail)


class MeanCVaR(Ambiguity):
    """`weight` times the mean, plus the rest times the CVaR: `weight p <= q <= weight p + (1 - weight) p / tail`.

    Args:
        weight: The share of the mean, from 0 to 1. A weight of 1 is SDP.
        tail: As for `CVaR`.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.MeanCVaR(0.5, 0.5).around(socfw.Discrete([1, 2, 3, 4]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.125, 0.125, 0.375, 0.375]]
    """

    def __init__(self, weight: float, tail: float) -> None:
        self.weight, self.tail = number("weight", weight, 0, 1), CVaR(tail).tail

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        atoms, worst = CVaR(self.tail).around(data)
        return atoms, partial(_mixed, self.weight * data.merged.probabilities, 1 - self.weight, worst)


def _mixed(certain: Array, share: float, worst: Weigh, values: Array) -> Array:
    return certain + share * worst(values)
