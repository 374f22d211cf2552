"""Every node's cuts, to and from the arrays of a saved solution."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...model.model import Model
from .cuts import Cuts
from .integers.cuts import IntegerCuts


def no_cuts(model: Model, first_bounds: Array, sizes: Array) -> list[Cuts]:
    kind = IntegerCuts if model.has_integers else Cuts
    return [kind(model, node, float(first_bound), sizes) for node, first_bound in enumerate(first_bounds)]


def pack(cuts: Sequence[Cuts]) -> dict[str, Array]:
    """A copy."""
    arrays = {f"{part}_{node}": array for node, held in enumerate(cuts) for part, array in held.arrays().items()}
    arrays["tie_breaks"] = np.array([held.usual_slopes() for held in cuts])
    return arrays | {"floors": np.array([held.first_bound for held in cuts]), "sizes": cuts[0].sizes.copy()}


def unpack(model: Model, arrays: dict[str, Array]) -> list[Cuts]:
    """The first file format has no feasibility cuts and no sizes."""
    cuts = no_cuts(model, arrays["floors"], np.array(arrays.get("sizes", np.abs(model.states.initial)), dtype=float))
    for node, held in enumerate(cuts):
        held.restore({part: arrays[key] for part in held.arrays() if (key := f"{part}_{node}") in arrays})
    return cuts


def for_deciding(model: Model, arrays: dict[str, Array]) -> list[Cuts]:
    """As `unpack`, with ties settled as the policy settles them. Training leaves them open."""
    cuts = unpack(model, arrays)
    for held, slopes in zip(cuts, arrays.get("tie_breaks", [])):
        held.tie_break = slopes if slopes.any() else None
    return cuts
