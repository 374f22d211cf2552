"""Choosing an ambiguity radius from the training data alone."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..ambiguity.base import Ambiguity, Belief, Method
from ..ambiguity.methods import DOO, DRO
from ..errors import SocfwError, whole
from ..evaluation.automatic import Automatic
from ..model.model import Model
from ..noise.distributions import Discrete, Distribution, bind_nodes, map_shared
from ..solvers.solve import solve_model

_TIE = 1e-7  # scores this near differ by solver error alone


class CrossValidated(Method):
    """DRO or DOO at the radius that does best on held-out samples. `solution.method` shows the choice.

    The samples are cut into consecutive blocks. Each radius is solved without one block and evaluated on
    it, in turn. Ties go to the earlier radius.

    Args:
        ambiguity: A function from a radius to a set, such as `socfw.Wasserstein`.
        radii: The radii to try.
        folds: The number of blocks.
        optimistic: Use DOO in place of DRO.

    Example:
        >>> import problems, socfw
        >>> tuned = socfw.CrossValidated(socfw.TotalVariation, [0, 0.3])
        >>> socfw.solve(problems.ROSP(), [0.5, 0.6, 9.0, 0.4, 0.5], tuned).method
        DRO(TotalVariation(0.3))
    """

    def __init__(
        self,
        ambiguity: Callable[[float], Ambiguity],
        radii: Iterable[float],
        *,
        folds: int = 5,
        optimistic: bool = False,
    ) -> None:
        self.radii = list(radii) if np.iterable(radii) else []
        if not callable(ambiguity) or not self.radii:
            raise SocfwError("Give a set and radii to try, as in CrossValidated(socfw.Wasserstein, [0, 0.1, 0.3]).")
        self.ambiguity, self.folds, self.optimistic = ambiguity, whole("folds", folds, 2), optimistic
        self._candidates = [(DOO if optimistic else DRO)(ambiguity(radius)) for radius in self.radii]

    def belief(self, data: Discrete, node: int) -> Belief:
        raise SocfwError("CrossValidated has no radius yet. Pass it to solve, compare or backtest, which choose one.")

    def select(self, model: Model, data: Any, solver: Any) -> Method:
        bound = bind_nodes(model, data)
        if not all(isinstance(given, Discrete) for given in bound):
            raise SocfwError("Cross-validation needs samples, not a distribution.")
        folds = min(self.folds, max(int((given.discrete().probabilities > 0).sum()) for given in bound))
        if folds < 2:
            return self._candidates[0]
        scores = np.zeros(len(self._candidates))
        for fold in range(folds):
            train, held = zip(*map_shared(lambda given, fold=fold: _split(given, fold, folds), bound))
            for k, candidate in enumerate(self._candidates):
                policy = solve_model(model, train, candidate, solver).policy
                result = Automatic(light=True, check=False).evaluate(model, policy, held, np.random.default_rng(fold))
                scores[k] += model.sign * result.mean
        return self._candidates[int(np.argmax(scores <= scores.min() + _TIE * np.abs(scores).max()))]


def _split(given: Discrete, fold: int, folds: int) -> tuple[Distribution, Distribution]:
    rows = np.flatnonzero(given.probabilities > 0)
    if len(rows) < 2:
        return given, given
    held = np.array_split(rows, min(folds, len(rows)))[fold % min(folds, len(rows))]
    train, test = (
        given.like(given.values[part], given.probabilities[part] / given.probabilities[part].sum())
        for part in (np.setdiff1d(rows, held), held)
    )
    return train, test
