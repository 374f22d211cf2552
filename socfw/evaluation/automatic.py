"""The default evaluator, which picks the way that suits the policy."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import SDP, form_beliefs
from ..errors import InfeasibleError, SocfwError, collect_warnings, warn
from ..model.model import Model
from ..model.policy import Policy
from ..noise.distributions import Discrete, Distribution, map_shared
from ..noise.rollout import Evaluation, estimate
from ..reductions.memory import MemoryModel
from ..search.lattice import Lattice
from ..solvers.choice import solve_beliefs
from ..solvers.grid.axes import build_lattice, even_lattice
from ..solvers.grid.solution import GridPolicy
from ..solvers.grid.solver import DEFAULT_POINTS, require_absorption
from ..solvers.particles import unrecorded
from ..solvers.tabular.policy import TablePolicy
from .enumeration import enumerated_value
from .equation import truth_atoms
from .evaluators import Evaluator, cached_atoms, on_grid
from .following import Translated
from .reached import reached_value

_TOO_COARSE = 5e-3  # of the value: a grid with a larger error gives way to simulation
_ROUNDING = 1e-9
_RARE_MEMORY = 1e-3
STUDY_CELLS = 256


class _Effort(NamedTuple):
    """The decisions that enumeration may ask for, and the size of an evaluation grid."""

    decisions: int
    points: int  # on each axis; 0 for the grid solver's default
    cells: int
    cells_for_two_states: int
    most_cases: float


class JudgingGrid(NamedTuple):
    """`atoms` are each node's truth in about this many `cells`."""

    lattice: Lattice
    cells: int
    atoms: list[Discrete]


# By whether the policy is fast, and whether this is one of a study's many evaluations.
_EFFORTS = {
    (True, False): _Effort(50_000, 0, 1024, 128, 3e7),
    (True, True): _Effort(2000, 0, STUDY_CELLS, 96, 3e7),
    (False, False): _Effort(500, 101, 48, 48, 5000),
    (False, True): _Effort(500, 41, 48, 48, 5000),
}
_DECISIONS_ON_A_CYCLE = 2000  # states that recur do so soon, or not at all
_FINITE_DECISIONS, _LONG_RUN_PATHS = 5_000_000, 200
_PATHS, _SLOW_DECISIONS, _STUDY_DECISIONS = 2000, 6000, 4000


class Automatic(Evaluator):
    """Exact where the policy reaches few states; on a grid for one or two states; by simulation otherwise.

    `light` is for studies, which average over many evaluations: fewer atoms and paths, and the
    grid's error is only looked at when `check` is set. Without `grid`, none is tried. `points` is the
    size of an even grid that was found to judge a policy on the default grid as well as that does.
    """

    def __init__(self, *, light: bool = False, check: bool = True, grid: bool = True, points: int = 0) -> None:
        self.light, self.check, self.grid, self.points = light, check, grid, points

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        effort, finite = _EFFORTS[bool(policy.fast), self.light], [d.merged for d in truth if isinstance(d, Discrete)]
        inner, by_paths = _untranslated(policy), policy._needs_paths
        if not by_paths and (exact := self._on_finite_chain(model, policy, truth)) is not None:
            return Evaluation(exact)
        require_an_end(model, truth)
        if model.needs_tables:
            paths = _LONG_RUN_PATHS if model.average else _PATHS
            return estimate(model, policy, truth, paths // (10 if self.light or not policy.fast else 1), rng)
        grid = self.grid and not by_paths and not (isinstance(inner, GridPolicy) and inner.has_infeasible_states)
        # In a study, a quick policy is judged on the grid sooner than its states are found.
        grid_is_quicker = grid and self.light and policy.fast and model.states.size == 1
        if len(finite) == len(truth) and not grid_is_quicker and not by_paths:
            most = min(effort.decisions, _DECISIONS_ON_A_CYCLE) if model.graph.cyclic else effort.decisions
            if (value := enumerated_value(model, policy, finite, most)) is not None:
                return Evaluation(value)
        if grid and (result := self._try_grid(model, policy, truth)) is not None:
            return result
        stages = 5 * model.duration if model.graph.cyclic else model.base.graph.size
        paths = _PATHS if policy.fast else int(np.clip(_SLOW_DECISIONS / stages, 40, 500))
        if self.light:
            # Paths are followed side by side, so on a short horizon many cost little more than a few.
            paths = max(10, paths // 20, min(paths, int(_STUDY_DECISIONS / stages)) if policy.fast else 0)
        return estimate(model, policy, truth, paths, rng)

    def _on_finite_chain(self, model: Model, policy: Policy, truth: Sequence[Distribution]) -> float | None:
        whole = model.states.integer.all() or isinstance(_untranslated(policy), TablePolicy)
        if not (model.needs_tables or (whole and policy.fast)):
            return None
        if not all(isinstance(given, Discrete) or given.counts_only for given in set(truth)):
            return None
        atoms = map_shared(lambda given: given.discrete(), truth)
        if any(a.factors and len(a.values) < np.prod([float(len(v)) for v, _ in a.factors]) for a in atoms):
            return None  # only a sample of the product
        most = _FINITE_DECISIONS // (1 if model.states.integer.all() and policy.fast and not self.light else 200)
        return reached_value(model, policy, atoms if model.has_chances else [a.merged for a in atoms], most)

    def grid_for(self, model: Model, policy: Policy, truth: Sequence[Distribution]) -> JudgingGrid | None:
        """None if no grid suits this policy."""
        states, effort = model.states, _EFFORTS[bool(policy.fast), self.light]
        if states.size > (2 if policy.fast else 1) or any(d.joint for d in truth):
            return None
        if not policy.fast and model.graph.size > 1:
            return None
        # A search over several controls costs as much as dozens over one.
        costly = states.size > 1 or (self.light and model.controls.size > 1)
        cells = effort.cells_for_two_states if costly else effort.cells
        try:
            atoms = model.derived(cached_atoms, cells, *truth)
            lattice = _lattice(model, policy, truth, effort.points or DEFAULT_POINTS[states.size])
            if self.points and lattice is model.derived(even_lattice, DEFAULT_POINTS[1]):
                lattice = model.derived(even_lattice, self.points)
        except SocfwError:
            return None
        if lattice is None or lattice.size * sum(len(a.values) for a in atoms) > effort.most_cases:
            return None
        return JudgingGrid(lattice, cells, atoms)

    def _try_grid(self, model: Model, policy: Policy, truth: Sequence[Distribution]) -> Evaluation | None:
        if (grid := self.grid_for(model, policy, truth)) is None:
            return None
        lattice, cells, atoms = grid
        try:
            # A memory's span holds all that is likely, so only the problem's own states can leave it to any effect.
            own = model.base.states
            covered = (lattice if model is model.base else Lattice(lattice.axes[: own.size])).covers(
                own.lower, own.upper
            )
            if not covered and _leaves(model, policy, atoms, lattice):
                return None
            with _where_the_memory_lives(model, policy, atoms):
                result, beyond = on_grid(model, policy, truth, lattice, cells, self.check)
        except InfeasibleError:
            return None  # perhaps only at states that the policy never reaches
        if (result.grid_error or 0.0) > _TOO_COARSE * abs(result.mean) + _ROUNDING * model.unit:
            if policy.fast and not self.light:
                return None
            warn(
                "coarse",
                f"A policy's value, {result.mean:.6g}, may be off by {result.grid_error:.2g} on the evaluation "
                "grid. Pass evaluator=socfw.GridEvaluator(points=...) or socfw.Simulation().",
            )
        return None if beyond else result


def require_an_end(model: Model, truth: Sequence[Distribution]) -> None:
    """With no discount and no end, find how long the paths last, or refuse."""
    if not model.endless or model.absorbed_within is not None:
        return
    if model.has_chances:
        with collect_warnings():
            solve_beliefs(model, beliefs_about(model, SDP(), truth), None)
    else:
        require_absorption(model, form_beliefs(SDP(), truth_atoms(truth, 64)))


@contextmanager
def _where_the_memory_lives(model: Model, policy: Policy, truth: Sequence[Discrete]) -> Iterator[None]:
    """A grid asks the policy at memories that no path has. Only extrapolation at the usual ones is reported."""
    if not isinstance(model, MemoryModel) or not model.base.bounded:
        yield
        return
    with unrecorded(_untranslated(policy)), collect_warnings() as notes:
        yield
    for kind, message in notes.items():
        if kind != "extrapolated":
            warn(kind, message)
    node, states = next(iter(model.graph.starts)), np.tile(model.states.initial, (2, 1))
    states[:, model.held :] = np.quantile(model.usual_memory[0], [_RARE_MEMORY, 1 - _RARE_MEMORY], axis=0)
    with suppress(InfeasibleError):
        policy.play(model, node, states, truth[node].mean[None])


def _untranslated(policy: Policy) -> Policy:
    return policy.policy if isinstance(policy, Translated) else policy


def _lattice(model: Model, policy: Policy, truth: Sequence[Distribution], points: int) -> Lattice | None:
    """The policy's own grid where that is the better one, or the only one; else an even grid over the bounds."""
    if model.memory_size and isinstance(policy, GridPolicy):
        return policy.lattice
    held = _held_lattice(model.base, _untranslated(policy), points)
    if held is None or not model.memory_size:
        return held
    knots = dict(zip(model.states.labels, held.axes))
    data = [given.discrete() for given in truth]
    return build_lattice(model, data, [given.values for given in data], knots, None, points)


def _held_lattice(model: Model, policy: Policy, points: int) -> Lattice | None:
    """Over the problem's own states."""
    states, even = model.states, model.derived(even_lattice, points) if model.bounded else None
    if not isinstance(policy, GridPolicy) or policy.model.base.states.labels != states.labels:
        return even
    own, sizes = policy.lattice, policy.operator.effort.usual_sizes
    own = own if len(own.axes) == states.size else Lattice(own.axes[: states.size])
    if (own.lower < states.lower).any() or (own.upper > states.upper).any():
        return even
    if even is None:
        return own
    refined = sizes is not None and sizes.any()
    return own if (refined or own.size > even.size) and own.covers(states.lower, states.upper) else even


def _leaves(model: Model, policy: Policy, truth: Sequence[Discrete], lattice: Lattice) -> bool:
    """Whether the truth drives the state off the grid from one of its corners."""
    corners = np.array(list(itertools.product(*zip(lattice.lower, lattice.upper))))
    with unrecorded(policy):
        ahead = [policy.play(model, node, corners, given.values)[1] for node, given in enumerate(truth)]
    return any(lattice.beyond(following).any() for following in ahead)
