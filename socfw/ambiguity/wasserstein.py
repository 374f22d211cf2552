"""The type-1 Wasserstein ball."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, number
from ..noise.distributions import Discrete
from .base import Weigh, batched
from .support import SupportedSet

_MOST_DISTANCES = 10**8  # from samples to atoms: 800 MB
_SAME_POINT = 1e-12  # a sample is at an atom if only rounding, as a share of the atoms' size, parts them


class Wasserstein(SupportedSet):
    """Distributions on the support that the data reaches by moving its mass a mean distance <= radius.

    Args:
        radius: The mean distance, in the noise's own units.
        support: (lower, upper), a dict of such pairs by noise name, or None for the samples' range.
            For one noise, a list of three or more values is a finite support.
        norm: How distance is measured: 1, 2 or inf.
        points: Grid points for each noise. By default 33 for one noise, and about 81 in all for several.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.Wasserstein(0.5, (0, 2), points=2).around(socfw.Discrete([0]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.75, 0.25]]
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
        if len(atoms) * len(sources.values) > _MOST_DISTANCES:
            raise SocfwError(f"{len(sources.values):,} samples are too many for Wasserstein. Use at most 10,000.")
        distances = np.linalg.norm(sources.values[:, None] - atoms, ord=self.norm, axis=2)
        if not len(atoms) or distances.min(axis=1).max() > _SAME_POINT * np.abs(atoms).max():
            raise SocfwError(
                f"The support of {self!r} leaves out some samples, which run from {sources.values.min():g} to "
                f"{sources.values.max():g}. Widen it to hold them all. Under a process, they are its innovations."
            )
        line = atoms[:, 0].copy() if atoms.shape[1] == 1 else np.empty(0)
        home = distances.argmin(axis=1)
        distances[np.arange(len(home)), home] = 0.0
        return atoms, batched(maximise, sources.probabilities, home, distances, line, self.radius)
