"""The values that the tables give to each state and each control.

They are multiples of a step, so that sums of them coincide. A variable whose bounds are far away or missing has those
multiples only in a dense range, and beyond it a few values that grow geometrically.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError
from ...expressions.analysis import Ranges
from ...expressions.graph import uses
from ...model.model import Model
from ...model.policy import cross

_ROUNDING, _DIGITS = 1e-9, 6  # of a step; and those of a decimal step, whose multiples are rounded to be as typed
_OCTAVES = {1: 6, 2: 4}  # how often the reach doubles beyond the dense range, by the number of such states; else 2
_SCAN = 32  # even values between finite bounds, besides those
_FEWEST_STEPS = 4  # from a dense range's middle to its edge
_NEAR = 16  # bounds that are within this many dense ranges are dense throughout
# Steps across a dense range at first, by the number of states or of controls that need them; else the last.
_STATE_STEPS, _CONTROL_STEPS = (48, 16, 8, 5), (48, 12, 6, 4)
_MOST_STEPS = 256  # across a dense range that is widened, if its step may grow
_SAMPLED_NODES, _SHORT_HORIZON = 12, 60


@dataclass(frozen=True)
class Knots:
    """Each array has the states, then the controls. `cores`, the dense ranges, and `bounds` have two rows each.

    `given` has the states' knots, if they are a user's or a file's, and `options` the controls' from a file.
    """

    initial: Array
    bounds: Array
    integer: Array
    steps: Array
    cores: Array
    given: Sequence[Array] | None = None
    options: Sequence[Array] | None = None
    #: Whether the states' dense ranges are known to hold all that can be reached.
    enclosing: bool = False

    @property
    def may_stray(self) -> bool:
        return bool(self.open[len(self.initial) * self.enclosing :].any())

    @cached_property
    def open(self) -> Array:
        """Which variables have values beyond their dense range."""
        return (self.cores != self.bounds).any(axis=0)

    @cached_property
    def states(self) -> Sequence[Array]:
        return self.given or [self._with_start(k) for k in range(len(self.initial))]

    def _with_start(self, k: int) -> Array:
        values, start = self._values(k), self.initial[k]
        return np.union1d(values[np.abs(values - start) > _ROUNDING * self.steps[k]], [start])

    @cached_property
    def controls(self) -> Sequence[Array]:
        return self.options or [self._values(k) for k in range(len(self.initial), len(self.steps))]

    @property
    def counts(self) -> Array:
        return np.diff(self.cores, axis=0)[0] / self.steps + 1

    def _values(self, k: int) -> Array:
        (lower, upper), (low, high), step = self.bounds[:, k], self.cores[:, k], self.steps[k]
        multiples = [np.arange(math.ceil(low / step - _ROUNDING), math.floor(high / step + _ROUNDING) + 1.0)]
        if self.open[k]:
            several = int(self.open[: len(self.initial)].sum())
            octaves, half = _OCTAVES.get(max(several, 1), 2), (high - low) / 2
            for end, edge, sign in ((lower, low, -1), (upper, high, 1)):
                far = np.log2(1 + abs(end - edge) / half) if np.isfinite(end) else octaves
                powers = np.arange(0.5, far + 0.25, 0.5 if several <= 2 else 1.0)
                multiples.append(np.rint((edge + sign * half * (2**powers - 1)) / step))
            if np.isfinite(upper - lower) and several <= 2:
                multiples.append(np.rint(np.linspace(lower, upper, _SCAN + 1) / step))
        values = np.concatenate(multiples) * step
        if step == float(f"{step:.{_DIGITS}g}"):
            values = np.round(values, _DIGITS + 1 - math.ceil(math.log10(step)))
        inside = (values > lower + _ROUNDING * step) & (values < upper - _ROUNDING * step)
        return np.unique(np.r_[values[inside], [end for end in (lower, upper) if np.isfinite(end)]]) + 0.0

    def strays(self, k: int, values: Array) -> Array:
        """1 where a value of variable k is beyond its dense range, or at an edge of it that is no bound."""
        (lower, upper), (low, high) = self.bounds[:, k], self.cores[:, k]
        return 1.0 * ((values <= low) & (low > lower) | (values >= high) & (high < upper))

    def finer(self, parts: int, most_options: float = np.inf) -> "Knots":
        """With each step cut into parts, but for continuous controls that have so many options."""
        steps = np.where(self.integer, np.maximum(self.steps // 2, 1), self.steps / parts)
        enough = ~self.integer & (self.counts > most_options) & (np.arange(len(steps)) >= len(self.initial))
        return replace(self, steps=np.where(enough, self.steps, steps))

    def wider(self, coarser: bool) -> "Knots":
        """With each open range twice as wide, and if `coarser` with no more steps than a few hundred."""
        reach = np.diff(self.cores, axis=0)[0] / np.maximum((self.cores != self.bounds).sum(axis=0), 1)
        cores = np.clip(self.cores + reach * [[-1], [1]], *self.bounds)
        most = _MOST_STEPS ** (1 / max(self.open[: len(self.initial)].sum(), 1) ** 0.5)
        cores[:, : len(self.initial) * self.enclosing] = self.cores[:, : len(self.initial) * self.enclosing]
        return replace(self, cores=cores, steps=self.steps * (1 + (coarser & self.open & (self.counts > most))))


def _usual_moves(model: Model, beliefs: Sequence[Belief]) -> tuple[Array, float]:
    """How far the noise usually moves each state in a stage with the controls at rest, and its own usual size."""

    def usual(values: Array, chances: Array) -> Array:
        mean = chances @ (values := np.where(np.isfinite(values), values, 0.0))
        return np.abs(mean) + 2 * np.sqrt(chances @ (values - mean) ** 2)

    moves, size = np.zeros(model.states.size), 0.0
    for node in np.unique(np.linspace(0, model.graph.size - 1, _SAMPLED_NODES).astype(int)).tolist():
        stage, data = model.stages[node], beliefs[node].data
        x, xi = cross(model.states.initial[None], data.values)
        size = max(size, usual(xi, data.probabilities).max(initial=0.0))
        try:
            lower, upper = np.split(stage.limits(x, xi), 2, axis=1)
            moves = np.maximum(moves, usual(stage.motion(x, xi, np.clip(0.0, lower, upper)) - x, data.probabilities))
        except SocfwError:
            continue  # the tables meet the same fault, if it is one
    return moves, size


def _reachable(model: Model, beliefs: Sequence[Belief]) -> Array | None:
    """A finite box around the states of a short horizon, by interval arithmetic."""
    if model.graph.cyclic or model.graph.size > _SHORT_HORIZON:
        return None
    states, controls, start = model.states, model.controls, np.tile(model.states.initial, (2, 1))
    boxes, whole = dict.fromkeys(model.graph.starts, start), start
    for node in reversed(model.graph.backward_order or []):
        if node in boxes:
            atoms = np.vstack([beliefs[node].atoms, beliefs[node].data.values])
            ends = np.hstack([boxes[node], [atoms.min(axis=0), atoms.max(axis=0)], [controls.lower, controls.upper]])
            ranges = Ranges(*ends)
            after = np.clip(
                np.transpose([ranges(term) for term in model.stages[node].next]), states.lower, states.upper
            )
            if not np.isfinite(whole := np.sort([*whole, *after], axis=0)[[0, -1]]).all():
                return None
            for child in model.graph.successors[node]:
                boxes[child] = np.sort([*boxes.get(child, after), *after], axis=0)[[0, -1]]
    return whole


def first_knots(
    model: Model, beliefs: Sequence[Belief], steps: Array | None, *, whole: bool, span: Array | None
) -> Knots:
    """On multiples of a lattice's `steps`; or with none, on a few dozen values of each variable.

    With `whole`, the dense range is all that lies between finite bounds, or can be reached. `span` sets the states'.
    """
    states, controls, size = model.states, model.controls, model.states.size
    integer = np.r_[states.integer, controls.integer]
    bounds = np.array([np.r_[states.lower, controls.lower], np.r_[states.upper, controls.upper]])
    bounds = np.where(integer, [np.ceil(bounds[0]), np.floor(bounds[1])], bounds)
    least = _FEWEST_STEPS * (1.0 * integer if steps is None else steps)
    moves, noise = _usual_moves(model, beliefs)
    moves = np.where(moves > 0, moves, moves.max() or np.abs(states.initial).max() or noise or model.unit)
    rest = np.clip(0.0, *bounds)
    ends = np.sort([rest[:size], states.initial], axis=0) + np.maximum(moves, least[:size]) * [[-1], [1]]
    cores = _reaching(np.clip(ends, *bounds[:, :size]), bounds[:, :size], whole)
    box = _reachable(model, beliefs) if whole and span is None and not model.bounded else None
    if box is not None:
        cores = np.clip(box + least[:size] / _FEWEST_STEPS * [[-1], [1]], *bounds[:, :size])
    if span is not None:
        cores = np.where(np.isfinite(span), span, cores).clip(*bounds[:, :size])
    # A control reaches across the states that it moves.
    reach, stages = np.zeros(controls.size), [model.stages[node] for node in np.unique(model.alike)]
    for k, width in enumerate(cores[1] - cores[0]):
        for j in range(controls.size):
            if any(uses(stage.next[k]) >> stage.first_control + j & 1 for stage in stages):
                reach[j] = max(reach[j], width)
    reach = np.maximum(np.where(reach > 0, reach, max(noise, model.unit)), least[size:])
    around = np.clip(rest[size:] + reach * [[-1], [1]], *bounds[:, size:])
    cores = np.hstack([cores, _reaching(around, bounds[:, size:], whole)])
    widths = cores[1] - cores[0]
    if steps is not None:
        return Knots(states.initial, bounds, integer, steps, cores, enclosing=box is not None)
    counts = np.empty(len(widths))
    for part, table in ((slice(size), _STATE_STEPS), (slice(size, None), _CONTROL_STEPS)):
        many = (widths[part] > 0) & (~integer[part] | (widths[part] > table[0]))
        counts[part] = np.where(many, table[min(max(many.sum(), 1), len(table)) - 1], np.inf)
    with np.errstate(divide="ignore"):
        even = 2 ** np.floor(np.log2(widths / counts))
    return Knots(states.initial, bounds, integer, np.where(integer | (even == 0), np.maximum(even, 1), even), cores)


def _reaching(cores: Array, bounds: Array, whole: bool) -> Array:
    width = bounds[1] - bounds[0]
    return np.where(np.isfinite(width) & (whole | (width <= _NEAR * (cores[1] - cores[0]))), bounds, cores)
