"""The evaluator interface, and the two that a user can name."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import UnsupportedError, warn, whole
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Interface
from ..noise.distributions import Discrete, Distribution
from ..noise.rollout import Evaluation, estimate
from ..search.lattice import Lattice
from ..solvers.grid.axes import build_lattice
from ..solvers.grid.chain import at_start
from ..solvers.grid.solver import DEFAULT_POINTS
from .equation import PolicyEquation, drift, truth_atoms

_MOST_PATHS = 100_000_000
_ABOUT_HALF = 2.1  # not exactly: grids that share their points can share their error too


class Evaluator(Interface):
    """A way to find a policy's expected objective. Subclass it and define `evaluate`.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> problem = problems.ROSP()
        >>> policy = socfw.solve(problem, [0.4, 0.7, 1.1, 2.6]).policy
        >>> class FirstStage(socfw.Evaluator):
        ...     def evaluate(self, model, policy, truth, rng):
        ...         prices = truth[0].sample(100, rng)[:, 0]
        ...         return socfw.Evaluation(float(policy(stock=1.0, price=prices).objective.mean()))
        >>> round(socfw.evaluate(problem, policy, [5.0], evaluator=FirstStage()).mean, 2)
        5.0
    """

    @abstractmethod
    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        """`truth` has one entry for each node, with `sample(count, rng)` and `discrete(cells)`."""


class Simulation(Evaluator):
    """The mean over random paths, with its standard error and no truncation bias.

    Args:
        paths: How many.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> problem = problems.ROSP()
        >>> policy = socfw.solve(problem, [0.4, 0.7, 1.1, 2.6]).policy
        >>> found = socfw.evaluate(problem, policy, stats.expon(), evaluator=socfw.Simulation(paths=100))
        >>> found.interval[0] < 1.394 < found.interval[1]
        True
    """

    def __init__(self, *, paths: int = 2000) -> None:
        self.paths = whole("paths", paths, 2, _MOST_PATHS)

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        return estimate(model, policy, truth, self.paths, rng)


class GridEvaluator(Evaluator):
    """Solves the policy's equation V(x) = E[objective + discount V(next state)] on a grid.

    Args:
        points: As for `Grid`, but the grid is never refined.
        span: As for `Grid`.
        cells: The most conditional means that stand for the truth.
        estimate_error: Also find `grid_error`, from half of both resolutions and from real paths.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> problem = problems.ROSP()
        >>> policy = socfw.solve(problem, [0.4, 0.7, 1.1, 2.6]).policy
        >>> round(socfw.evaluate(problem, policy, stats.expon(), evaluator=socfw.GridEvaluator(points=201)).mean, 3)
        1.394
    """

    def __init__(self, *, points: Any = None, span: Any = None, cells: int = 512, estimate_error: bool = True) -> None:
        self.points, self.span, self.cells, self.estimate_error = points, span, whole("cells", cells, 8), estimate_error

    def evaluate(
        self, model: Model, policy: Policy, truth: Sequence[Distribution], rng: np.random.Generator
    ) -> Evaluation:
        model.require_plain("GridEvaluator", "Leave the evaluator out, or use socfw.Simulation().")
        if model.states.size > 4:
            raise UnsupportedError("A grid takes up to 4 states. Use socfw.Simulation().")
        atoms = truth_atoms(truth, self.cells)
        default = DEFAULT_POINTS[model.states.size]
        lattice = build_lattice(model, atoms, [a.values for a in atoms], self.points, self.span, default)
        result, beyond = on_grid(model, policy, truth, lattice, self.cells, self.estimate_error)
        if beyond:
            warn("evaluation extrapolated", f"{beyond:,} decisions leave the evaluator's grid. Widen its span.")
        return result


def cached_atoms(model: Model, cells: int, *truth: Distribution) -> list[Discrete]:
    return truth_atoms(truth, cells)


def on_grid(
    model: Model, policy: Policy, truth: Sequence[Distribution], lattice: Lattice, cells: int, check: bool
) -> tuple[Evaluation, int]:
    equation = PolicyEquation(model, policy, model.derived(cached_atoms, cells, *truth), lattice)
    costs = equation.solve()
    result = Evaluation(at_start(model, lattice, costs), method="grid")
    if check:
        rough = on_grid(model, policy, truth, lattice.thinned(_ABOUT_HALF, model.states.integer), cells // 2, False)[0]
        result = replace(result, grid_error=max(abs(result.mean - rough.mean), drift(equation, policy, costs)))
    return result, equation.extrapolations()
