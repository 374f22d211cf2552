"""The two plug-in interfaces for beliefs about the noise: `Ambiguity` and `Method`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .. import threads
from ..arrays import Array
from ..model.model import Model
from ..model.problem import Interface
from ..noise.distributions import Discrete

Weigh: TypeAlias = Callable[[Array], Array]


def _repeat(chances: Array, costs: Array) -> Array:
    return np.broadcast_to(chances, costs.shape)


@dataclass(frozen=True)
class Belief:
    """All that a solver knows of a method at one node.

    Attributes:
        atoms: The K noises that it considers, K x m.
        weigh: Maps costs on the atoms, one state to a row, to probabilities of the same shape.
        data: What was observed, which a policy should be ready to meet.
        probabilities: The probabilities, when they do not depend on the costs.
        convex: Whether weighing keeps a cost-to-go convex.
        onward: With `moves=True`, the belief on the atoms of all this node's successors, laid side by side.
        opening: The same for the possible first nodes. The first of them holds it.
        about: The same method's belief about other data, for a solver that plans on each new forecast.

    Example:
        >>> import numpy as np, socfw
        >>> belief = socfw.SDP().belief(socfw.Discrete([1, 3]), node=0)
        >>> belief.average(np.array([[10.0, 20.0]])).tolist()
        [15.0]
    """

    atoms: Array
    weigh: Weigh
    data: Discrete
    probabilities: Array | None = None
    convex: bool = True
    onward: "Belief | None" = None
    opening: "Belief | None" = None
    about: "Callable[[Discrete], Belief] | None" = field(default=None, repr=False, compare=False)

    @property
    def ambiguous(self) -> bool:
        """Whether any probability, here or of what follows, depends on the costs."""
        return self.probabilities is None or bool(self.onward or self.opening)

    @classmethod
    def fixed(cls, distribution: Discrete, data: Discrete) -> "Belief":
        """The belief that the noise follows `distribution`, having observed `data`."""
        chances = distribution.probabilities
        return cls(distribution.values, partial(_repeat, chances), data, chances)

    def average(self, costs: Array) -> Array:
        """Each row of `costs`, B x K, averaged with the probabilities that `weigh` gives it."""
        return np.einsum("ij,ij->i", self.weigh(costs), costs)


class Ambiguity(Interface):
    """A set of distributions, built around the data at solve time. Subclass it and define `around`.

    Example:
        >>> import numpy as np, socfw
        >>> class AnySample(socfw.Ambiguity):
        ...     def around(self, data):
        ...         return data.values, lambda values: np.eye(len(data.values))[values.argmax(axis=1)]
        >>> belief = socfw.DRO(AnySample()).belief(socfw.Discrete([1, 3]), node=0)
        >>> belief.average(np.array([[10.0, 20.0]])).tolist()
        [20.0]
    """

    @abstractmethod
    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        """The set's K atoms, as a K x m array, and its maximiser.

        The maximiser takes values on the atoms, B x K, and returns for each row the probabilities
        in the set with the largest expectation. One function serves DRO, DOO and both senses.
        """


class Method(Interface):
    """What to believe about the noise. Subclass it and define `belief`. A method holds no data.

    Example:
        >>> import numpy as np, socfw
        >>> class Median(socfw.Method):
        ...     def belief(self, data, node):
        ...         return socfw.Belief.fixed(data.like(np.median(data.values, axis=0)[None]), data)
        >>> Median().belief(socfw.Discrete([1, 2, 9]), node=0).atoms.tolist()
        [[2.0]]
    """

    @abstractmethod
    def belief(self, data: Discrete, node: int) -> Belief:
        """The belief that this data gives at this node."""

    def select(self, model: Model, data: Any, solver: Any) -> "Method":
        """The method to solve with. Override it to tune on the training data first."""
        return self

    def on_moves(self, node: int) -> "Method | None":
        """The method that weighs the node after this one together with its noise. None averages the moves."""
        return None


def batched(kernel: Callable[..., Any], *constants: Any) -> Weigh:
    """A maximiser from `kernel(values, out, *constants)`, which fills `out` row by row.

    Kernels start each row from the last one's answer, so blocks have a fixed size: the result must
    not depend on the number of threads.
    """
    return partial(_run, kernel, constants)


def _run(kernel: Callable[..., Any], constants: tuple[Any, ...], values: Array) -> Array:
    values = np.ascontiguousarray(values, dtype=float)
    out, block = np.zeros(values.shape), max(16, 8192 // values.shape[1])

    def work(start: int, stop: int) -> None:
        for first in range(start, stop, block):
            kernel(values[first : first + block], out[first : first + block], *constants)

    threads.split(work, len(values), block)
    return out
