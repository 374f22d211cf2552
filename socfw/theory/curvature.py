"""Measures curvature in the noise, by second differences along lines through its range."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..ambiguity.whole import node_units
from ..arrays import Array
from ..model.model import Model
from ..model.policy import cross
from ..solvers.grid.solution import GridSolution
from .bench import ROUNDING

_POINTS = 33  # along the range of a single noise
_MOST_TRIPLES = 300  # of noises in whole units: about as many cases as the chords have
_MOST_CASES = 400_000  # a case is one state with one noise; a policy that solves programs gets a hundredth
_SECOND_DIFFERENCE_ERROR = 3e-7  # what three stage searches can put into one, relative to the values' size
_SAME_NUMBER = 1e-12  # what does not depend on the noise differs across noises only by rounding


def _lines(noises: Array) -> Array:
    """Lines by points by noises: the range itself for one noise; for several, chords through their hull."""
    if noises.shape[1] <= 1:
        return np.linspace(noises.min(axis=0), noises.max(axis=0), _POINTS)[None]
    rng, centre = np.random.default_rng(0), noises.mean(axis=0)
    extremes = noises[np.r_[noises.argmin(axis=0), noises.argmax(axis=0)]]
    firsts = np.vstack([extremes, noises[rng.integers(len(noises), size=16)]])
    mixtures = rng.dirichlet(np.full(len(noises), 1 / len(noises)), size=len(firsts)) @ noises
    opposite = noises[((firsts - centre) @ (noises - centre).T).argmin(axis=1)]
    return np.linspace(np.vstack([firsts, firsts]), np.vstack([opposite, mixtures]), 9, axis=1)


def _possible_lines(solution: GridSolution, node: int, noises: Array) -> Array:
    """Where the noise comes in whole units, lines of three evenly spaced values that it can take."""
    lines, rounded = _lines(noises), node_units(solution.model, node, solution.beliefs[node].data)
    points = lines.reshape(lines.shape[0] * lines.shape[1], -1)
    if (whole := rounded(points)) is points:
        return lines
    whole, (first, second) = whole.reshape(lines.shape), np.triu_indices(lines.shape[1])
    triples = np.stack([whole[:, first], whole[:, second], 2 * whole[:, second] - whole[:, first]], axis=2)
    triples = np.unique(triples.reshape(-1, *triples.shape[2:]), axis=0)
    ends = triples[:, 2]
    triples = triples[((ends >= noises.min(axis=0)) & (ends <= noises.max(axis=0)) & (rounded(ends) == ends)).all(1)]
    return triples[np.random.default_rng(0).permutation(len(triples))[:_MOST_TRIPLES]]


def _triples(count: int) -> Array:
    """Evenly spaced triples of positions along a line, at spacings 1, 2, 4 and so on."""
    gaps = [2**k for k in range(count.bit_length() - 1)]
    return np.array([(m - gap, m, m + gap) for gap in gaps for m in range(gap, count - gap)])


def _sag(values: Array) -> Array:
    """How far the middle of each triple lies below its chord: positive where convex."""
    a, middle, b = _triples(values.shape[-1]).T
    return (values[..., a] + values[..., b]) / 2 - values[..., middle]


@dataclass(frozen=True)
class Curvature:
    """`violations` has the largest breach of concavity and of convexity, and `witnesses` the points."""

    violations: dict[str, float]
    witnesses: dict[str, dict[str, Any]]
    tolerance: float

    def allows(self, shape: str) -> bool:
        return self.violations[shape] <= self.tolerance

    @property
    def name(self) -> str:
        fitting = [shape for shape in ("concave", "convex") if self.allows(shape)]
        if len(fitting) == 2:
            return "affine"
        return fitting[0] if fitting else "neither"


def measure(fine: GridSolution, coarse: GridSolution, noises: Sequence[Array]) -> Curvature:
    """The curvature of the cost v(x, .) over each node's range of `noises`.

    Real curvature is the same on both grids and an artefact of interpolation is not, so the
    tolerance is twice the most that a second difference moves between them, plus solver error.
    """
    model, points = fine.model, fine.policy.lattice.points
    violations, drift, scale = {"concave": 0.0, "convex": 0.0}, 0.0, 0.0
    witnesses: dict[str, dict[str, Any]] = {}
    for node, given in enumerate(noises):
        lines = _possible_lines(fine, node, given)
        cases = _MOST_CASES if fine.policy.fast else _MOST_CASES // 100
        room = max(50, cases // (lines.shape[0] * lines.shape[1]))
        states = points if len(points) <= room else points[np.random.default_rng(0).choice(len(points), room, False)]
        x, xi = cross(states, lines.reshape(lines.shape[0] * lines.shape[1], -1))
        values, rough = (s.stage_costs(node, x, xi).reshape(len(states), *lines.shape[:2]) for s in (fine, coarse))
        sag = _sag(values)
        drift, scale = max(drift, np.abs(sag - _sag(rough)).max()), max(scale, np.abs(values).max())
        for shape, breach in (("concave", sag), ("convex", -sag)):
            if breach.max() > violations[shape]:
                state, line, triple = np.unravel_index(breach.argmax(), breach.shape)
                picks = _triples(lines.shape[1])[triple]
                violations[shape] = float(breach.max())
                witnesses[shape] = {
                    "node": node,
                    "state": dict(zip(model.states.labels, states[state].tolist())),
                    "noises": dict(zip(model.noises.labels, lines[line, picks].T.tolist())),
                    "costs": values[state, line, picks].tolist(),
                }
    return Curvature(
        violations, witnesses, float(2 * drift + 2 * fine.error_bound + _SECOND_DIFFERENCE_ERROR * scale + ROUNDING)
    )


def stage_conditions(model: Model, solution: GridSolution, noises: Sequence[Array]) -> dict[str, bool]:
    """Proposition 3.2's conditions, at decisions that the policy takes and at mixtures of them."""
    fixed = concave = True
    rng, points = np.random.default_rng(0), solution.policy.lattice.points
    states = points[rng.permutation(len(points))[:300]]
    for node, (stage, given) in enumerate(zip(model.stages, noises)):
        lines = _possible_lines(solution, node, given)
        atoms = lines.reshape(lines.shape[0] * lines.shape[1], -1)
        # Three decisions at each state: the best for two random noises, and any within the bounds.
        taken = [
            solution.policy.optimise(node, states, atoms[rng.integers(len(atoms), size=len(states))])[0]
            for _ in range(2)
        ]
        x, xi = cross(np.tile(states, (3, 1)), atoms)
        limits = stage.limits(x, xi)
        low, high = np.split(limits[:: len(atoms)][: len(states)], 2, axis=1)
        with np.errstate(invalid="ignore"):
            anywhere = np.where(np.isfinite(high - low), low + rng.random(low.shape) * (high - low), taken[1])
            anywhere = np.where(model.controls.integer, np.rint(anywhere), anywhere)
            out = stage.outcome(x, xi, np.repeat(np.vstack([*taken, anywhere]), len(atoms), axis=0))
            others = np.hstack([limits, out[:, 1:]]).reshape(3 * len(states), len(atoms), -1)
            fixed &= bool(np.isclose(others, others[:, :1], rtol=_SAME_NUMBER, atol=_SAME_NUMBER, equal_nan=True).all())
            costs = out[:, 0].reshape(-1, *lines.shape[:2])
            concave &= not (_sag(costs) > ROUNDING * (1 + np.abs(costs).max(axis=-1, keepdims=True))).any()
    return {
        "the feasible next states do not depend on the noise": fixed,
        "the stage cost is concave in the noise": concave,
    }
