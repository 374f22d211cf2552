"""Sets defined by moments of the data."""

from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..errors import SocfwError, number
from ..noise.distributions import Discrete
from .base import Weigh
from .support import SupportedSet

# A noise's scale is at least this share of its mean, so that one that never varies gives a row of zeros,
# not its rounding error scaled up.
_LEAST_SCALE = 1e-3
# A direction in which the scaled atoms spread less than this is rounding, and gives no constraint.
_LEAST_SPREAD = 1e-11


class MeanConstrained(SupportedSet):
    """Every distribution on the support with the data's mean.

    Args:
        support (Any): (lower, upper), a dict of such pairs by noise name, or None for the samples' range.
            For one noise, a list of three or more values is a finite support.
        points (int | None): Grid points for each noise. By default 33 for one noise, and about 81 in all for several.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.MeanConstrained([0, 1, 4]).around(socfw.Discrete([1]))
        >>> maximise(atoms.T**2).round(3).tolist()  # a convex cost puts all mass at the ends
        [[0.75, 0.0, 0.25]]
    """

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _moment_set(self, data, None)


class MeanVariance(SupportedSet):
    """The data's mean, and in each noise at most `factor` times the data's variance (divisor N).

    Args:
        support: (lower, upper), a dict of such pairs by noise name, or None for the samples' range.
            For one noise, a list of three or more values is a finite support.
        factor: The largest variance, as a multiple of the data's.
        points: Grid points for each noise. By default 33 for one noise, and about 81 in all for several.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.MeanVariance([-2, 0, 2], factor=2).around(socfw.Discrete([-1, 1]))
        >>> maximise(atoms.T**2).round(3).tolist()  # the member with the largest variance
        [[0.25, 0.5, 0.25]]
    """

    def __init__(self, support: Any = None, *, factor: float = 1.0, points: int | None = None) -> None:
        super().__init__(support, points=points)
        self.factor = number("factor", factor)

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _moment_set(self, data, self.factor * data.probabilities @ (data.values - data.mean) ** 2)


def _moment_set(owner: SupportedSet, data: Discrete, variance: Array | None) -> tuple[Array, Weigh]:
    from .simplex import maximiser

    atoms = owner.atoms(data)
    weigh = None
    if len(atoms):
        scale = np.maximum(np.abs(atoms - data.mean).max(axis=0), _LEAST_SCALE * np.abs(data.mean) + TINY)
        centred = (atoms - data.mean) / scale
        directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        rows = np.vstack([np.ones(len(atoms)), directions[:, sizes > _LEAST_SPREAD].T])
        targets = np.eye(len(rows))[0]
        if variance is not None:
            slacks = np.eye(len(rows) + len(scale))[:, len(rows) :]
            rows = np.hstack([np.vstack([rows, centred.T**2]), slacks])
            targets = np.r_[targets, variance / scale / scale]
        weigh = maximiser(rows, targets)
    if weigh is None:
        raise SocfwError(
            f"{owner!r} is empty: no distribution on its support has the data's mean "
            f"{data.mean.tolist()}{'' if variance is None else ' and variance'}. Widen the support."
        )
    return atoms, weigh
