"""Tells whether two problems are the same by what they compute, so that it survives a rewrite of their code."""

from collections.abc import Sequence

import numpy as np

from .expression import Array
from .model import Model
from .variables import Layout

_PROBES = 16


def _spread(layout: Layout, rng: np.random.Generator) -> Array:
    """Points across the bounds, with the corners first."""
    reach = 10 * (1 + np.abs(layout.initial))
    lower = np.where(np.isfinite(layout.lower), layout.lower, np.minimum(layout.upper, layout.initial) - reach)
    upper = np.where(np.isfinite(layout.upper), layout.upper, np.maximum(lower, layout.initial) + reach)
    shares = rng.random((_PROBES, layout.size))
    shares[:2] = [[0], [1]]
    points = lower + shares * (upper - lower)
    return np.where(layout.integer, np.clip(np.rint(points), np.ceil(lower), np.floor(upper)), points)


def _declared(model: Model) -> dict[str, Array]:
    starts, targets, chances = model.graph.edges
    found = {"sense": np.array([model.sign]), "discount": np.array([model.discount])}
    found["horizon"] = np.concatenate([starts, targets, chances, model.graph.initial])
    for layout in (model.states, model.controls):
        found[f"{layout.kind}s"] = np.array([layout.lower, layout.upper, layout.integer, layout.initial])
    names = "\n".join("\t".join(layout.labels) for layout in (model.states, model.noises, model.controls))
    return found | {"names": np.frombuffer(names.encode(), dtype=np.uint8)}


def _computed(model: Model, node: int, points: Array) -> dict[str, Array]:
    stage, size = model.stages[node], model.states.size
    out = stage.outcome(points)
    return {
        "objective": out[:, :1],
        "terminal": out[:, 1:2],
        "transition": out[:, 2 : 2 + size],
        "constraints": out[:, 2 + size :],
        "bounds": stage.limits(points[:, : stage.first_control]),
    }


def take_fingerprint(model: Model, atoms: Sequence[Array]) -> dict[str, Array]:
    """The declarations, and each method's values at points that are stored beside them."""
    rng = np.random.default_rng(0)
    record = _declared(model)
    for node, noises in enumerate(atoms):
        picks = np.linspace(0, len(noises) - 1, _PROBES).astype(int)
        points = np.hstack([_spread(model.states, rng), noises[rng.permutation(picks)], _spread(model.controls, rng)])
        record[f"points_{node}"] = points
        record |= {f"{name}_{node}": values for name, values in _computed(model, node, points).items()}
    return record


def differences(model: Model, record: dict[str, Array]) -> str:
    """The first thing in which the model differs from the fingerprint, or the empty string."""

    def same(a: Array, b: Array) -> bool:
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-10, atol=1e-12, equal_nan=True)

    titles = {
        "names": "the variables' names",
        "states": "the states' bounds or initial values",
        "controls": "the controls' bounds",
    }
    for name, values in reversed(_declared(model).items()):
        if not same(values, record[name]):
            return titles.get(name, f"the {name}")
    for node in range(model.graph.size):
        for name, values in _computed(model, node, record[f"points_{node}"]).items():
            if not same(values, record[f"{name}_{node}"]):
                return f"{name}() at node {node}"
    return ""
