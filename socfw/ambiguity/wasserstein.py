"""The type-1 Wasserstein ball."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, number
from ..noise.distributions import Discrete
from .base import Weigh, batched
from .support import SupportedSet


class Wasserstein(SupportedSet):
    """Distributions on the support that the data reaches by moving its mass a mean distance <= radius.

    Distance is in the noise's own units, by the `norm` 1, 2 or inf.
    """

    def __init__(self, radius: float, support: Any = None, *, norm: float = 2, points: int | None = None) -> None:
        super().__init__(support, points=points)
        self.radius = number("radius", radius)
        if norm not in (1, 2, np.inf):
            raise SocfwError(f"norm must be 1, 2 or float('inf'), not {norm!r}.")
        self.norm = norm

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        from .transport import maximise

        atoms, sources = self.atoms(data), data.merged
        if len(atoms) * len(sources.values) > 10**8:
            raise SocfwError(f"{len(sources.values):,} samples are too many for Wasserstein. Use at most 10,000.")
        distances = np.linalg.norm(sources.values[:, None] - atoms, ord=self.norm, axis=2)
        if not len(atoms) or distances.min(axis=1).max() > 1e-12 * np.abs(atoms).max():
            raise SocfwError(f"The support of {self!r} leaves out some samples. Widen it to hold them all.")
        line = atoms[:, 0].copy() if atoms.shape[1] == 1 else np.empty(0)
        home = distances.argmin(axis=1)
        distances[np.arange(len(home)), home] = 0.0
        return atoms, batched(maximise, sources.probabilities, home, distances, line, self.radius)
