"""A finite list of candidate distributions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..noise.distributions import Discrete, bind
from .base import Ambiguity, Weigh


class FiniteFamily(Ambiguity):
    """A list of candidate distributions. The data itself is not added.

    Args:
        members: The distributions, each in any form that data may take.

    Example:
        >>> import socfw
        >>> atoms, maximise = socfw.FiniteFamily([[0, 1], [1, 2]]).around(socfw.Discrete([0, 1]))
        >>> maximise(atoms.T).round(3).tolist()  # the member with the largest mean
        [[0.0, 0.5, 0.5]]
    """

    def __init__(self, members: Iterable[Any]) -> None:
        self.members = list(members) if np.iterable(members) else []
        if not self.members:
            raise SocfwError("FiniteFamily is empty. Give it a list of one or more distributions.")

    def around(self, data: Discrete) -> tuple[Array, Weigh]:
        names = data.names or [str(k) for k in range(data.values.shape[1])]
        members = [bind(member, names).discrete() for member in self.members]
        atoms, index = np.unique(np.vstack([m.values for m in members]), axis=0, return_inverse=True)
        owners = np.repeat(np.arange(len(members)), [len(m.values) for m in members])
        table = np.zeros((len(members), len(atoms)))
        np.add.at(table, (owners, index.ravel()), np.concatenate([m.probabilities for m in members]))
        return atoms, lambda values: table[(values @ table.T).argmax(axis=1)]
