"""Sets defined by moments of the data."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, number
from ..noise.distributions import Discrete
from .base import Weigh
from .support import SupportedSet


class MeanConstrained(SupportedSet):
    """Every distribution on the support with the data's mean."""

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        return _moment_set(self, data, None)


class MeanVariance(SupportedSet):
    """The data's mean, and in each noise at most `factor` times the data's variance (divisor N)."""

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
        # A noise that never varies must give a row of zeros, not its rounding error scaled up.
        scale = np.maximum(np.abs(atoms - data.mean).max(axis=0), 1e-3 * np.abs(data.mean) + 1e-300)
        centred = (atoms - data.mean) / scale
        directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        rows = np.vstack([np.ones(len(atoms)), directions[:, sizes > 1e-11].T])
        targets = np.eye(len(rows))[0]
        if variance is not None:
            slacks = np.eye(len(rows) + len(scale))[:, len(rows) :]
            rows = np.hstack([np.vstack([rows, centred.T**2]), slacks])
            targets = np.r_[targets, variance / scale / scale]
        weigh = maximiser(rows, targets)
    if weigh is None:
        raise SocfwError(
            f"{owner!r} is empty: no distribution on its support has the data's mean "
            f"{data.mean.tolist()}{' and variance' * (variance is not None)}. Widen the support."
        )
    return atoms, weigh
