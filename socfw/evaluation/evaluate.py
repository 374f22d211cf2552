"""What a policy really earns under a true distribution."""

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..ambiguity.methods import SDP, form_beliefs
from ..errors import (
    InfeasibleError,
    SocfwError,
    UnsupportedError,
    instance,
    warn,
    warning_once,
    whole,
)
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Interface, Problem
from ..noise.distributions import Discrete, Distribution, bind_nodes
from ..noise.rollout import Evaluation, estimate
from ..progress import working
from ..search.lattice import Lattice
from ..solvers.grid.axes import build_lattice, even_lattice
from ..solvers.grid.solution import GridPolicy
from ..solvers.grid.solver import DEFAULT_POINTS, require_absorption
from ..solvers.particles import unrecorded
from .enumeration import enumerated_value
from .equation import PolicyEquation, at_start, drift, truth_atoms

_TOO_COARSE = 5e-3
STUDY_CELLS = 256
_MOST_PATHS = 100_000_000


class Evaluator(Interface):
    """A way to find a policy's expected objective."""

    @abstractmethod
    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        """`truth` has one entry for each node, with `sample(count, rng)` and `discrete(cells)`."""


class Simulation(Evaluator):
    """The mean over `paths` random paths, with its standard error and no truncation bias."""

    def __init__(self, *, paths: int = 2000) -> None:
        self.paths = whole("paths", paths, 2, _MOST_PATHS)

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        return estimate(model, policy, truth, self.paths, rng)


class GridEvaluator(Evaluator):
    """Solves the policy's linear equation on a grid, with the truth on up to `cells` conditional means.

    `points` and `span` are as for `Grid`. `estimate_error` repeats the work at half of both
    resolutions, for `grid_error`.
    """

    def __init__(self, *, points: Any = None, span: Any = None, cells: int = 512, estimate_error: bool = True) -> None:
        self.points, self.span, self.cells, self.estimate_error = points, span, whole("cells", cells, 8), estimate_error

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        if model.states.size > 4:
            raise UnsupportedError("A grid takes up to 4 states. Use socfw.Simulation().")
        atoms = truth_atoms(truth, self.cells)
        default = DEFAULT_POINTS[model.states.size]
        lattice = build_lattice(model, atoms, [a.values for a in atoms], self.points, self.span, default)
        result, beyond = _on_grid(model, policy, truth, lattice, self.cells, self.estimate_error)
        if beyond:
            warn("evaluation extrapolated", f"{beyond:,} decisions leave the evaluator's grid. Widen its span.")
        return result


def _cached_atoms(model: Model, cells: int, *truth: Distribution) -> list[Discrete]:
    return truth_atoms(truth, cells)


def _on_grid(
    model: Model, policy: Policy, truth: Sequence[Distribution], lattice: Lattice, cells: int, check: bool
) -> tuple[Evaluation, int]:
    equation = PolicyEquation(model, policy, model.derived(_cached_atoms, cells, *truth), lattice)
    costs = equation.solve()
    result = Evaluation(at_start(model, lattice, costs), method="grid")
    if check:
        # Not exactly half: grids that share their points can share their error too.
        rough = _on_grid(model, policy, truth, lattice.thinned(2.1, model.states.integer), cells // 2, False)[0]
        result = replace(result, grid_error=max(abs(result.mean - rough.mean), drift(equation, policy, costs)))
    return result, equation.extrapolations()


class Automatic(Evaluator):
    """Exact where the policy reaches few states; on a grid for one or two states; by simulation otherwise.

    `light` is for studies, which average over many evaluations: fewer atoms and paths, and the
    grid's error is only looked at when `check` is set. Without `grid`, none is tried.
    """

    def __init__(self, *, light: bool = False, check: bool = True, grid: bool = True) -> None:
        self.light, self.check, self.grid = light, check, grid

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        order, finite = model.graph.backward_order, [d.merged for d in truth if isinstance(d, Discrete)]
        # In a study, a quick policy is judged on the grid sooner than its states are found.
        grid = self.grid and not (isinstance(policy, GridPolicy) and policy.has_hopeless_states)
        if len(finite) == len(truth) and not (grid and self.light and policy.fast and model.states.size == 1):
            most = 500 if not policy.fast else 2000 if self.light or not order else 50_000
            if (value := enumerated_value(model, policy, finite, most)) is not None:
                return Evaluation(value)
        if grid and (result := self._try_grid(model, policy, truth)) is not None:
            return result
        stages = model.graph.size if order else 5 * model.duration
        paths = 2000 if policy.fast else int(np.clip(6000 / stages, 40, 500))
        return estimate(model, policy, truth, max(10, paths // 20) if self.light else paths, rng)

    def _try_grid(self, model: Model, policy: Policy, truth: Sequence[Distribution]) -> Evaluation | None:
        states = model.states
        if states.size > (2 if policy.fast else 1) or any(getattr(d, "joint", False) for d in truth):
            return None
        if not policy.fast and model.graph.size > 1:
            return None
        cells = (STUDY_CELLS if self.light else 1024) if states.size == 1 else 96 if self.light else 128
        # A search over several controls costs as much as dozens over one.
        cells = 48 if not policy.fast else 96 if self.light and model.controls.size > 1 else cells
        points = DEFAULT_POINTS[states.size] if policy.fast else 41 if self.light else 101
        try:
            atoms = model.derived(_cached_atoms, cells, *truth)
            lattice = model.derived(even_lattice, points) if model.bounded else None
        except SocfwError:
            return None
        if isinstance(policy, GridPolicy) and policy.model.states.labels == states.labels:
            own = policy.lattice
            inside = (own.lower >= states.lower).all() and (own.upper <= states.upper).all()
            refined = policy.operator.effort.usual_sizes is not None and policy.operator.effort.usual_sizes.any()
            if inside and (
                lattice is None or ((refined or own.size > lattice.size) and own.covers(states.lower, states.upper))
            ):
                lattice = own
        if lattice is None or lattice.size * sum(len(a.values) for a in atoms) > (3e7 if policy.fast else 5000):
            return None
        try:
            if not lattice.covers(states.lower, states.upper) and _leaves(model, policy, atoms, lattice):
                return None
            result, beyond = _on_grid(model, policy, truth, lattice, cells, self.check)
        except InfeasibleError:
            return None  # perhaps only at states that the policy never reaches
        if result.grid_error is not None and result.grid_error > _TOO_COARSE * abs(result.mean) + 1e-9 * model.unit:
            if policy.fast and not self.light:
                return None
            warn(
                "coarse",
                f"A policy's value, {result.mean:.6g}, may be off by {result.grid_error:.2g} on the evaluation "
                "grid. Pass evaluator=socfw.GridEvaluator(points=...) or socfw.Simulation().",
            )
        return None if beyond else result


def _leaves(model: Model, policy: Policy, truth: Sequence[Discrete], lattice: Lattice) -> bool:
    """Whether the truth drives the state off the grid from one of its corners."""
    corners = np.array(list(itertools.product(*zip(lattice.lower, lattice.upper))))
    with unrecorded(policy):
        ahead = [policy.play(model, node, corners, given.values)[1] for node, given in enumerate(truth)]
    return any(lattice.beyond(following).any() for following in ahead)


def evaluate(
    problem: Problem,
    policy: Policy,
    truth: Any = None,
    *,
    evaluator: Evaluator | None = None,
    paths: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """The policy's expected objective from the initial state when the noise follows `truth`.

    By default it is computed where few reachable states or a grid allow, and simulated otherwise;
    `result.method` says which. Giving `paths` asks for simulation.
    """
    model = Model(problem)
    instance("policy", policy, Policy, "solution.policy")
    if evaluator is not None and paths is not None:
        raise SocfwError("Give either paths or an evaluator, not both.")
    evaluator = evaluator or (Automatic() if paths is None else Simulation(paths=paths))
    instance("evaluator", evaluator, Evaluator, "socfw.Simulation()")
    bound, rng = bind_nodes(model, truth), np.random.default_rng(whole("seed", seed, 0))
    with warning_once(), working("Evaluating"):
        if model.endless:
            require_absorption(model, form_beliefs(SDP(), truth_atoms(bound, 64)))
        return evaluator.evaluate(model, policy, bound, rng)
