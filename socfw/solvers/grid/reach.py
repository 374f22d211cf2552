"""The range that the noise and the controls can drive an unbounded state to."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ...errors import UnsupportedError
from ...model.model import Model
from ...model.policy import cross
from ...noise.distributions import Discrete
from ...reductions.memory import MemoryModel
from ...search.lattice import Lattice

_FIRST_STEPS = 3
# A box that grows by this share of itself has settled; by the second, it will do when the steps run out.
_SETTLED, _NEARLY_SETTLED = 1e-11, 1e-8
_SHRINKS = 1e-7  # growth that falls by less than this share a step is steady, and has no finite sum
_SLOW = 0.8  # a state whose growth falls more slowly can reach far beyond where it lives
_OVERFLOWS = 1e100
_ROUNDING = 1e-9
_MARGIN = 0.75  # of a simulated memory's range, added at each end
_DEVIATIONS = 4.0  # a normal is stopped here with a loss of 1e-4 of its variance
_NORMAL_RANGE = 3.45  # a normal's middle 98%, in interquartile ranges
# With light tails, knots are even over this many interquartile ranges, and the margin is less by this share.
_EVEN, _LIGHT_SAVES = 8.0, 0.8
_APART = 1e-3  # of a cell: a start that is nearer to an end is as good as on it
_LEAST_WIDTH = 1e-4  # of the span, for the dense part of a stretched axis


class UnboundedReachError(UnsupportedError):
    """No finite span holds every state that can be reached."""


def _image(model: Model, node: int, noises: Array, box: Array) -> Array:
    """A box around the next states from the box's corners and centre, with each control at either limit."""
    size = model.controls.size
    x, xi = cross(np.array([*itertools.product(*box.T), box.mean(axis=0)]), noises)
    limits = model.stages[node].limits(x, xi)
    corners = itertools.product([False, True], repeat=size) if size <= 6 else np.eye(size + 2, size, dtype=bool)
    choices = [np.where(corner, limits[:, size:], limits[:, :size]) for corner in [*corners, [True] * size]]
    nexts = np.vstack([model.stages[node].motion(x, xi, u) for u in choices])
    image = np.array([np.fmin.reduce(nexts), np.fmax.reduce(nexts)])
    return np.clip(image, model.states.lower, model.states.upper)


def reach(model: Model, noises: Sequence[Array], limits: Array, for_ever: bool = False) -> tuple[Array, Array]:
    """`limits` with its infinite ends replaced, and which states revert slowly enough to stretch it.

    With `for_ever`, no stage leaves the box from any point of it, even on a finite horizon.
    """
    states, outward = model.states, np.array([[-1.0], [1.0]])
    unknown = np.isinf(limits)
    box = np.where(unknown, np.clip(states.initial, *limits), limits)
    noises = [np.unique(rows, axis=0) for rows in noises]
    if model.noises.size == 1:
        noises = [rows[np.unique(np.linspace(0, len(rows) - 1, 17).astype(int))] for rows in noises]

    def growth(nodes: Sequence[int]) -> Array:
        images = np.array([_image(model, node, noises[node], box) for node in nodes])
        return np.where(unknown, np.maximum((outward * (images - box)).max(axis=0), 0), 0.0)

    slow, step, last = np.zeros(states.size, dtype=bool), np.zeros(box.shape), None
    with np.errstate(all="ignore"):
        for node in reversed(model.graph.backward_order or []):
            box = box + outward * growth([node])
        for _ in range(300 * (for_ever or model.graph.cyclic)):
            step = growth(range(model.graph.size))
            if not np.isfinite(step).all() or (step <= _SETTLED * (np.abs(box).max(axis=0))).all():
                break
            # Growth that shrinks geometrically is summed at once.
            ratio = np.zeros(box.shape) if last is None else np.where(step < last * (1 - _SHRINKS), step / last, 0.0)
            slow |= (ratio > _SLOW).any(axis=0)
            box, last = box + outward * step / (1 - ratio), step if last is None else None
    growing = ~(step <= _NEARLY_SETTLED * np.abs(box).max(axis=0)).all(axis=0) | ~(np.abs(box) < _OVERFLOWS).all(axis=0)
    if growing.any():
        label = states.labels[growing.argmax()]
        raise UnboundedReachError(
            f"The state {label!r} is unbounded, and so is the range that it can reach. Give it bounds, "
            f"pass Grid(span={{{label!r}: (lower, upper)}}), or leave `points` out."
        )
    size = np.where(box.any(axis=0), np.abs(box).max(axis=0), 1.0)
    box = box + outward * unknown * np.where(box[1] - box[0] <= _ROUNDING * size, size / 2, 0.0)
    box = np.where(states.integer & unknown, outward * np.ceil(outward * box - _ROUNDING), box)
    return box, slow & model.exogenous & ~states.integer


def stretched(model: Model, data: Sequence[Discrete], k: int, span: Array, count: int) -> Array:
    """An axis over the span that is dense where a simulation finds the state.

    A persistent state can reach far beyond where it lives; even points would leave few there.
    """
    rng = np.random.default_rng(0)
    x, u = np.tile(model.states.initial, (64, 1)), np.zeros((64, model.controls.size))
    seen = [x[:, k]]
    for stage in range(min(int(2 * model.duration) + 1, 200)):
        node = stage % model.graph.size
        x = np.where(model.exogenous, model.stages[node].motion(x, data[node].sample(64, rng), u), x)
        seen.append(x[:, k])
    centre, width = np.clip(np.mean(seen), *span), max(2 * np.std(seen), _LEAST_WIDTH * (span[1] - span[0]))
    return Spacing(float(centre), float(width), np.empty(0)).knots(span, count)


def memory_span(model: MemoryModel, limits: Array) -> Array:
    """`limits` with their infinite ends beyond any simulated memory, but not beyond what the innovations can reach."""
    sample, extremes = model.usual_memory
    low, high = sample.min(axis=0), sample.max(axis=0)
    margin = _MARGIN * (high - low) * (1 - _LIGHT_SAVES * _lightness(sample))
    if len(model.factors) > 1:
        # Each further factor multiplies the price of a knot, so no room is given beyond what a normal would need.
        least, most = model.memory_within(_DEVIATIONS)
        margin = np.maximum(low - least, most - high).clip(0, margin)
    span = np.array([np.maximum(low - margin, extremes[0]), np.minimum(high + margin, extremes[1])])
    for lags in model.factors:
        span[:, lags] = [[span[0, lags].min()], [span[1, lags].max()]]
    size = np.where(span.any(axis=0), np.abs(span).max(axis=0), 1.0)
    span += [[-1], [1]] * np.where(span[1] - span[0] <= _ROUNDING * size, size / 2, 0.0)
    return np.where(np.isinf(limits).any(axis=0), np.clip(span, *limits), limits)


def guarded_part(model: Model, lattice: Lattice) -> Lattice | None:
    """The leading axes on which leaving the grid counts as extrapolation; None if no state can leave.

    A process's memory always leaves from the grid's edge, which counts only if it lives there.
    """
    states, held = model.states, model.base.states.size
    if isinstance(model, MemoryModel) and not Lattice(lattice.axes[held:]).beyond(model.usual_memory[0]).any():
        lattice, states = Lattice(lattice.axes[:held]), model.base.states
    return None if lattice.covers(states.lower, states.upper) else lattice


def _lightness(sample: Array) -> Any:
    """For each column: 1 if its tails are no heavier than a normal's, and near 0 if they go twice as far."""
    least, low, high, most = np.quantile(sample, [0.01, 0.25, 0.75, 0.99], axis=0)
    return np.minimum(_NORMAL_RANGE * (high - low) / np.maximum(most - least, TINY), 1.0) ** 3


class Spacing(NamedTuple):
    """Knots that are even within `width` of the centre, and ever sparser beyond. `pinned` values are among them."""

    centre: float
    width: float
    pinned: Array

    @classmethod
    def around(cls, sample: Array, span: Array, pinned: Array) -> "Spacing":
        low, centre, high = np.quantile(sample, [0.25, 0.5, 0.75])
        width = max(
            (high - low) * max(1.0, _EVEN * _lightness(sample)), sample.std() / 2, _LEAST_WIDTH * (span[1] - span[0])
        )
        return cls(float(np.clip(centre, *span)), float(width), pinned)

    def steps(self, values: Array) -> Array:
        return np.arcsinh((values - self.centre) / self.width)

    def values(self, steps: Array) -> Array:
        return self.centre + self.width * np.sinh(steps)

    def knots(self, span: Array, count: int) -> Array:
        (first, last), fixed = self.steps(span), {0: span[0], count - 1: span[1]}
        for value in np.unique(self.pinned):
            place = (self.steps(value) - first) / (last - first) * (count - 1)
            index = max(round(place), max(set(fixed) - {count - 1}) + 1) if place < count - 1.5 else count - 2
            if _APART < place < count - 1 - _APART and index not in fixed:
                fixed[index] = value
        places, values = np.array(sorted(fixed.items())).T
        axis = self.values(np.interp(np.arange(count), places, self.steps(values)))
        axis[places.astype(int)] = values
        return axis


def memory_spacing(model: MemoryModel, k: int, span: Array) -> Spacing:
    """For one entry of the memory, and the same for its lags. The start is a node of the chain."""
    lags = next(group for group in model.factors if k in group)
    return Spacing.around(model.usual_memory[0][:, lags[0]], span, model.process.latest[lags])


def usual_sizes(model: Model, atoms: Sequence[Array]) -> Array:
    """How large each state gets in the first few stages, with every control as near zero as it may be."""
    node, x = next(iter(model.graph.starts)), model.states.initial[None]
    sizes = np.abs(x[0])
    for _ in range(_FIRST_STEPS):
        x, xi = cross(x, atoms[node][np.unique(np.linspace(0, len(atoms[node]) - 1, 5).astype(int))])
        lower, upper = np.split(model.stages[node].limits(x, xi), 2, axis=1)
        x = model.stages[node].motion(x, xi, np.minimum(np.maximum(0.0, lower), upper))
        sizes = np.maximum(sizes, np.median(np.abs(np.where(np.isfinite(x), x, 0.0)), axis=0))
        node = next(iter(model.graph.successors[node]), node)
    # A state that only decisions move takes its scale from the other states, or from the noise.
    others = [sizes.max(), max(np.abs(rows).max(initial=0.0) for rows in atoms), model.unit]
    return np.where(sizes > 0, sizes, next(size for size in others if size > 0))


def logarithmic(lower: float, upper: float, size: float, count: int) -> Array:
    """Knots that are even within `size` of zero, or of the end nearest zero, and geometric further out."""
    centre = min(max(0.0, lower), upper)
    steps = np.linspace(np.arcsinh((lower - centre) / size), np.arcsinh((upper - centre) / size), count)
    return np.concatenate([[lower], centre + size * np.sinh(steps[1:-1]), [upper]])
