"""Where the grid's points go, and whether they fit in memory."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import TINY, Array
from ...errors import SocfwError, UnsupportedError, whole
from ...model.model import Model
from ...noise.distributions import Discrete
from ...reductions.memory import MemoryModel
from ...search.lattice import Lattice
from .reach import Spacing, UnboundedReachError, logarithmic, memory_spacing, memory_span, reach, stretched, usual_sizes

_ROUNDING = 1e-9  # of an axis: given points may leave the bounds by this much
_GB = 1e9
_USUAL_MEMORY = 16 * _GB  # where the system does not say
_OPEN_SPAN = 1e4  # an axis with no finite reach goes out to this many times the state's usual size
_FIRST_CHAIN = {1: 21, 2: 9}  # knots on each axis of a chain that will be refined, by the number of axes; else 5
_MULTIPLIES = 100  # a positive state that can reach this many times its initial value is spaced logarithmically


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
    slack = _ROUNDING * (axis[-1] - axis[0])
    if axis[0] < states.lower[k] - slack or axis[-1] > states.upper[k] + slack:
        raise SocfwError(f"The points for {label!r} leave its bounds [{states.lower[k]:g}, {states.upper[k]:g}].")
    if states.integer[k] and (axis % 1).any():
        raise SocfwError(f"The points for the integer state {label!r} must be integers.")
    return np.clip(axis, states.lower[k], states.upper[k])


def spans(model: Model, span: Any) -> Array:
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
    states, wanted, box = model.states, _per_state(model, points), spans(model, span)
    axes = {k: _given_axis(model, k, p) for k, p in enumerate(wanted) if p is not None and not np.isscalar(p)}
    for k, axis in axes.items():
        box[:, k] = axis[0], axis[-1]
    slow, memory = np.zeros(states.size, dtype=bool), _place_memory(model, box)
    if np.isinf(box).any():
        box, slow = reach(model, [np.vstack([a, d.values]) for a, d in zip(atoms, data)], box)
    box = np.where(states.integer, [np.ceil(box[0]), np.floor(box[1])], box)
    counts = []
    for k, label in enumerate(states.labels):
        _require_range(label, *box[:, k])
        if k in axes or states.integer[k]:
            counts.append(len(axes[k]) if k in axes else int(box[1, k] - box[0, k]) + 1)
        else:
            counts.append(default if wanted[k] is None else whole("points", wanted[k], 2))
    require_memory(model, counts, [len(a) for a in atoms])
    for k in set(range(states.size)) - axes.keys():
        axes[k] = _axis(model, data, k, box[:, k], counts[k], slow[k], memory.get(k))
    return Lattice([axes[k] for k in range(states.size)])


def first_lattice(
    model: Model,
    data: Sequence[Discrete],
    atoms: Sequence[Array],
    span: Any,
    count: int,
    *,
    every_integer: bool,
    chained: bool = False,
) -> tuple[Lattice, Array, bool]:
    """The grid that refinement starts from, which states' spans it may widen, and whether it is
    the one that `build_lattice` gives.

    Without `every_integer`, an integer state with many values gets only about `count` of them. If it is
    `chained`, a process's memory gets few knots.
    """
    states, box = model.states, spans(model, span)
    open_ended, slow, sizes = np.isinf(box).any(axis=0), np.zeros(states.size, dtype=bool), np.zeros(states.size)
    memory = _place_memory(model, box)
    if (unknown := np.isinf(box).any(axis=0)).any():
        try:
            box, slow = reach(model, [np.vstack([a, d.values]) for a, d in zip(atoms, data)], box)
            multiplies = unknown & (box[0] >= 0) & (states.initial > 0) & (box[1] > _MULTIPLIES * states.initial)
            # The spacing is logarithmic as far below the initial value as the span goes above it.
            sizes[multiplies] = np.maximum(states.initial**2 / box[1].clip(TINY), states.initial / _OPEN_SPAN)[
                multiplies
            ]
        except UnboundedReachError:
            sizes = unknown * usual_sizes(model, atoms) / 2
            box = np.where(np.isinf(box), states.initial + 2 * _OPEN_SPAN * sizes * np.sign(box), box)
    box = np.where(states.integer, [np.ceil(box[0]), np.floor(box[1])], box)
    axes = []
    for k, (lower, upper) in enumerate(box.T):
        _require_range(states.labels[k], lower, upper)
        if states.integer[k] and ((every_integer and not sizes[k]) or upper - lower < count):
            require_memory(model, [int(upper - lower) + 1], [len(rows) for rows in atoms])
            axes.append(np.arange(lower, upper + 1))
        elif states.integer[k]:
            axes.append(np.unique(np.rint(logarithmic(lower, upper, max(sizes[k], count / 16), count))))
        elif sizes[k]:
            axes.append(logarithmic(lower, upper, sizes[k], count))
        else:
            knots = _FIRST_CHAIN.get(len(memory), 5) if chained and k in memory else count
            axes.append(_axis(model, data, k, box[:, k], knots, slow[k], memory.get(k)))
    require_memory(model, [len(axis) for axis in axes], [len(rows) for rows in atoms])
    return Lattice(axes), open_ended, every_integer and not sizes.any()


def _place_memory(model: Model, box: Array) -> dict[int, Spacing]:
    """Give a process's memory the span where it lives, in `box`. Returns how each of its axes is spaced."""
    if not isinstance(model, MemoryModel):
        return {}
    box[:, model.held :] = memory_span(model, box[:, model.held :])
    return {k: memory_spacing(model, k - model.held, box[:, k]) for k in range(model.held, model.states.size)}


def _axis(
    model: Model, data: Sequence[Discrete], k: int, span: Array, count: int, persistent: bool, spacing: Spacing | None
) -> Array:
    if spacing and not model.states.integer[k]:
        return spacing.knots(span, count)
    return stretched(model, data, k, span, count) if persistent else np.linspace(span[0], span[1], count)


def _require_range(label: str, lower: float, upper: float) -> None:
    if lower >= upper:
        raise UnsupportedError(f"The state {label!r} has one possible value, so no grid. Make it a parameter.")


def even_lattice(model: Model, points: int) -> Lattice:
    """For bounded states, where the grid does not depend on the data."""
    return build_lattice(model, [], [np.zeros((1, 0))] * model.graph.size, points, None, points)


@cache
def _memory() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits) if len(limits) > 1 else _USUAL_MEMORY


def _bytes_for_a_point(model: Model, atoms: list[int]) -> int:
    size, cases = model.states.size, sum(atoms) if model.graph.cyclic else max(atoms)
    if isinstance(model, MemoryModel) and model.tells_noise:
        cases = (len(atoms) if model.graph.cyclic else 1) + max(atoms) // 4  # one node at a time reads its atoms
    return cases * (8 * (5 + size + 2 * model.controls.size) + 12 * 2**size) + 8 * (size + 30 * len(atoms))


def most_points(model: Model, atoms: list[int]) -> float:
    return _memory() / _bytes_for_a_point(model, atoms)


def require_memory(model: Model, counts: Sequence[int], atoms: list[int]) -> None:
    points = math.prod(counts)
    need = points * _bytes_for_a_point(model, atoms)
    if need > _memory():
        raise UnsupportedError(
            f"A grid of {' x '.join(f'{c:,}' for c in counts)} = {points:,} points with {max(atoms):,} atoms needs "
            f"about {need / _GB:,.0f} GB of memory; there are {_memory() / _GB:.0f} GB. Use fewer points, or "
            "socfw.SDDP if the problem is convex."
        )
