"""Every node's cuts, to and from the arrays of a saved solution."""

from collections.abc import Sequence

import numpy as np

from ....arrays import Array
from ....model.model import Model
from ..cuts import Cuts
from ..integers.cuts import IntegerCuts


def no_cuts(model: Model, first_bounds: Array, sizes: Array) -> list[Cuts]:
    kind = IntegerCuts if model.has_integers else Cuts
    return [kind(model, node, float(first_bound), sizes) for node, first_bound in enumerate(first_bounds)]


def pack(cuts: Sequence[Cuts]) -> dict[str, Array]:
    """A copy."""
    arrays = {f"{part}_{node}": array for node, held in enumerate(cuts) for part, array in held.arrays().items()}
    return arrays | {"floors": np.array([held.first_bound for held in cuts]), "sizes": cuts[0].sizes.copy()}


def unpack(model: Model, arrays: dict[str, Array]) -> list[Cuts]:
    """The first file format has no feasibility cuts and no sizes."""
    cuts = no_cuts(model, arrays["floors"], np.array(arrays.get("sizes", np.abs(model.states.initial)), dtype=float))
    for node, held in enumerate(cuts):
        held.restore({part: arrays[key] for part in held.arrays() if (key := f"{part}_{node}") in arrays})
    return cuts
