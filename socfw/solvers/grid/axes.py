"""Where the grid's points go, and whether they fit in memory."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import SocfwError, UnsupportedError, whole
from ...model.distributions import Discrete
from ...model.expression import Array
from ...model.model import Model
from ...stage.lattice import Lattice
from .reach import reach, stretched


def _per_state(model: Model, points: Any) -> list[Any]:
    size = model.states.size
    if isinstance(points, Mapping):
        return model.states.per_label("points", points)
    if points is None or np.isscalar(points):
        return [points] * size
    if isinstance(points, list | tuple) and len(points) == size:
        return list(points)
    if size == 1:
        return [points]
    raise SocfwError(f"points must be a count, or counts or arrays by state name: {model.states.labels}.")


def _given_axis(model: Model, k: int, points: Any) -> Array:
    states, label = model.states, model.states.labels[k]
    try:
        axis = np.array(points, dtype=float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
        raise SocfwError(f"The points for {label!r} must be two or more finite numbers in increasing order.")
    slack = 1e-9 * (axis[-1] - axis[0])
    if axis[0] < states.lower[k] - slack or axis[-1] > states.upper[k] + slack:
        raise SocfwError(f"The points for {label!r} leave its bounds [{states.lower[k]:g}, {states.upper[k]:g}].")
    if states.integer[k] and (axis % 1).any():
        raise SocfwError(f"The points for the integer state {label!r} must be integers.")
    return np.clip(axis, states.lower[k], states.upper[k])


def _spans(model: Model, span: Any) -> Array:
    states = model.states
    box = np.array([states.lower, states.upper])
    if span is not None and not isinstance(span, Mapping):
        raise SocfwError("span must be a dict of (lower, upper) pairs by state name.")
    for k, pair in enumerate(states.per_label("span", span or {})):
        if pair is not None:
            if np.shape(pair) != (2,):
                raise SocfwError(f"The span of {states.labels[k]!r} must be a (lower, upper) pair.")
            box[:, k] = _given_axis(model, k, pair)
    return box


def build_lattice(
    model: Model, data: Sequence[Discrete], atoms: Sequence[Array], points: Any, span: Any, default: int
) -> Lattice:
    """Unbounded states span the range that the `atoms` and the `data` can drive them to."""
    states, wanted, box = model.states, _per_state(model, points), _spans(model, span)
    axes = {k: _given_axis(model, k, p) for k, p in enumerate(wanted) if p is not None and not np.isscalar(p)}
    for k, axis in axes.items():
        box[:, k] = axis[0], axis[-1]
    slow = np.zeros(states.size, dtype=bool)
    if np.isinf(box).any():
        box, slow = reach(model, [np.vstack([a, d.values]) for a, d in zip(atoms, data)], box)
    box = np.where(states.integer, [np.ceil(box[0]), np.floor(box[1])], box)
    counts = []
    for k, label in enumerate(states.labels):
        if box[0, k] >= box[1, k]:
            raise UnsupportedError(f"The state {label!r} has one possible value, so no grid. Make it a parameter.")
        if k in axes or states.integer[k]:
            counts.append(len(axes[k]) if k in axes else int(box[1, k] - box[0, k]) + 1)
        else:
            counts.append(default if wanted[k] is None else whole("points", wanted[k], 2))
    require_memory(model, counts, [len(a) for a in atoms])
    for k in set(range(states.size)) - axes.keys():
        axes[k] = (
            stretched(model, data, k, box[:, k], counts[k]) if slow[k] else np.linspace(box[0, k], box[1, k], counts[k])
        )
    return Lattice([axes[k] for k in range(states.size)])


def even_lattice(model: Model, points: int) -> Lattice:
    """For bounded states, where the grid does not depend on the data."""
    return build_lattice(model, [], [np.zeros((1, 0))] * model.graph.size, points, None, points)


def _memory() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits) if len(limits) > 1 else 16e9


def require_memory(model: Model, counts: Sequence[int], atoms: list[int]) -> None:
    points, size = math.prod(counts), len(counts)
    lanes = points * (sum(atoms) if model.graph.cyclic else max(atoms))
    need = lanes * (8 * (5 + size + 2 * model.controls.size) + 12 * 2**size) + points * 8 * (size + 30 * len(atoms))
    if need > 1e8 and need > _memory():
        raise UnsupportedError(
            f"A grid of {' x '.join(f'{c:,}' for c in counts)} = {points:,} points with {max(atoms):,} atoms needs "
            f"about {need / 1e9:,.0f} GB of memory; there are {_memory() / 1e9:.0f} GB. Use fewer points, or "
            "socfw.SDDP."
        )
