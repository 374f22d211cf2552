"""SDDP's policy and solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import Model
from ...model.policy import GreedyPolicy, cross
from ...noise.rollout import Evaluation, estimate
from ...programs.resolver import Answers
from ..base import Solution
from .cuts import Cuts
from .first_bounds import unproved
from .gap import GapEstimator
from .inner_bound import TOLERANCE, inner_bound
from .integers.cuts import IntegerCuts
from .packing import for_deciding
from .ties import CutTies

if TYPE_CHECKING:
    import pandas as pd

# With more controls or integers than this, a decision is too slow to count as `fast`, even in the simplex kernel.
_MOST_FAST_CONTROLS, _MOST_FAST_INTEGERS = 20, 6


class CutPolicy(GreedyPolicy):
    """Minimises the stage's cost plus the highest cut. A decision depends on no earlier one.

    With `ties`, `act` settles a forecast's ties on the data.
    """

    def __init__(self, model: Model, arrays: dict[str, Array], ties: CutTies | None = None) -> None:
        super().__init__(model)
        self.arrays, self._ties = arrays, ties

    def saved(self) -> dict[str, Array]:
        return self.arrays | self._ties.arrays(self.cuts) if self._ties else self.arrays

    @cached_property
    def cuts(self) -> list[Cuts]:
        return for_deciding(self.model, self.arrays)

    @property
    def fast(self) -> bool:  # type: ignore[override]
        quick = all(held.resolver.pivoting and held.resolver.integer.sum() <= _MOST_FAST_INTEGERS for held in self.cuts)
        return quick and self.model.controls.size <= _MOST_FAST_CONTROLS

    def answer(self, node: int, states: Array, noises: Array) -> Answers:
        try:
            return self.cuts[node].solve(states, noises, independent=True)
        except InfeasibleError as error:
            raise InfeasibleError(str(error)).about(error.stage) from None

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        return self._decided(node, states, noises, None)

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        return self._decided(node, states, noises, self._ties)[0]

    def _decided(self, node: int, states: Array, noises: Array, ties: CutTies | None) -> tuple[Array, Array]:
        size, layout = states.shape[1], self.model.controls
        points, index = np.unique(np.hstack([states, noises]), axis=0, return_inverse=True)
        values, columns, _ = found = self.answer(node, points[:, :size], points[:, size:])
        if ties:
            ties.settle(self.cuts[node], points[:, :size], points[:, size:], found)
        controls = np.clip(columns[:, 2 * size : 2 * size + layout.size], layout.lower, layout.upper)
        controls = np.where(layout.integer, np.rint(controls), controls) + 0.0
        return controls[index.ravel()], values[index.ravel()]

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        held = self.cuts[node]
        points = self.answer(node, states, noises).points if held.whole else None
        return held.resolver.prices(states, held.program.numbers(states, noises), points)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "cuts"}


def simulated(policy: CutPolicy, beliefs: Sequence[Belief], paths: int, rng: np.random.Generator) -> Evaluation:
    """The policy's value under the beliefs, or under the data where they are ambiguous."""
    assumed = [b.data if b.probabilities is None else b.data.like(b.atoms, b.probabilities) for b in beliefs]
    return estimate(policy.model, policy, assumed, paths, rng)


def gap_estimator(
    model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array], start: tuple[int, Array] | None = None
) -> GapEstimator:
    """With its own copy of the cuts, so that it depends on nothing else and disturbs nothing."""
    return GapEstimator(model, beliefs, for_deciding(model, arrays), unproved(model, beliefs, arrays), start)


class SDDPSolution(Solution):
    """What `SDDP` returns. The optimum lies between `bound` and the policy's value, about `error` apart.

    Attributes:
        objective: The deterministic bound: from below when minimising, and from above when maximising.
        history: A row (seconds, bound) for each iteration, with those of any run that was resumed.
        policy: Solves each stage against the cuts.

    Example:
        >>> import socfw
        >>> class Reservoir(socfw.Problem):
        ...     horizon = socfw.Finite(2)
        ...     states = {"water": socfw.State(0, 10, initial=3)}
        ...     controls = {"release": socfw.Control(0, None)}
        ...     noises = ("demand",)
        ...     def transition(self, s):
        ...         return {"water": s.water - s.release}
        ...     def objective(self, s):
        ...         return socfw.math.maximum(s.demand - s.release, 0)
        >>> solution = socfw.solve(Reservoir(), [1, 3], solver=socfw.SDDP())
        >>> round(solution.bound, 4), round(float(solution.history[-1, 1]), 4)
        (1.25, 1.25)
        >>> low, high = solution.simulated_value(paths=400).interval
        >>> bool(low < solution.bound < high)
        True
    """

    policy: CutPolicy
    history: Array

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array], *,
        seed: int = 0, ties: CutTies | None = None, **status: Any,
    ) -> None:  # fmt: skip
        super().__init__(model, beliefs, CutPolicy(model, arrays, ties), **status)
        self.history, self._seed = arrays["history"], seed

    def estimate_error(self) -> float:
        """The policy's value less the bound, with a margin for sampling. The optimum lies between the two."""
        arrays = self.policy.arrays
        if "error" in arrays:
            return self._proved_error if "proved" in arrays else float(arrays["error"][0])
        return gap_estimator(self.model, self.beliefs, arrays).measure(self._seed, len(self.history)).error

    @property
    def _proved_error(self) -> float:
        """The proof was from the last iteration's bound. Cut selection may since have lowered the objective."""
        lowered = self.model.sign * (self.history[-1, 1] - self.objective)
        return float(self.policy.arrays["error"][0] + max(lowered, 0.0))

    def cost_bracket(self) -> tuple[float, float]:
        """The cuts' bound, unless it rests on an unproved first one, and the best proved cost of a policy."""
        model, arrays = self.model, self.policy.arrays
        if model.approximate:  # a lattice's bounds are none for the process that it stands for
            return -np.inf, np.inf
        found = gap_estimator(model, self.beliefs, arrays)
        gap, low = found.measure(self._seed, len(self.history)), model.sign * self.objective
        slack = TOLERANCE * gap.scale
        high = low + min(gap.size if gap.proved else np.inf, self._proved_error if "proved" in arrays else np.inf)
        if not model.has_integers and high > low + slack:
            high = min(high, inner_bound(model, self.beliefs, found.cuts, gap.visits))
        return -np.inf if found.provisional.any() else low - slack, high + slack

    def cut_table(self) -> "pd.DataFrame":
        """Every cut: the discounted objective after `node` is no better than `intercept` + slopes . next state.

        Returns:
            `node`, `intercept`, a slope for each state, and whether the stage's program has it `in_use`.
            With integers there are also slopes in `x>=3`, which is 0 or 1, and in `x[3:5]`, the way from 3 toward 5.
        """
        import pandas as pd

        frames = []
        for node, held in enumerate(self.policy.cuts):
            frame = pd.DataFrame(self.model.sign * held.table + 0.0, columns=["intercept", *self.model.states.labels])
            frame.insert(0, "node", node, allow_duplicates=True)
            frame.insert(frame.shape[1], "in_use", held.loaded, allow_duplicates=True)
            frames.append(frame)
            if isinstance(held, IntegerCuts) and len(rows := held.expanded[held.expanded[:, 0] > 0, 1:]):
                frame = pd.DataFrame(self.model.sign * rows + 0.0, columns=["intercept", *held.expansion.titles()])
                frames.append(frame.assign(node=node, in_use=True))
        return pd.concat(frames, ignore_index=True).fillna(0.0)

    @property
    def bound(self) -> float:
        """The same as `objective`: a value that no policy can beat."""
        return self.objective

    def simulated_value(self, *, paths: int = 200, seed: int = 0) -> Evaluation:
        """The policy's value, with its interval, under the method's distribution (for DRO, the data's).

        Args:
            paths: How many paths to simulate, at least 2.
            seed: Fixes the draws.

        Returns:
            The mean over the paths, with its standard error and its 95% interval.
        """
        if paths < 2:
            raise SocfwError("paths must be at least 2.")
        return simulated(self.policy, self.beliefs, paths, np.random.default_rng(seed))

    def cost_slopes(self, node: int, states: Array) -> Array:
        """A subgradient of the cost-to-go at each row of states, from the stage programs' duals."""
        if self.model.has_integers:
            return super().cost_slopes(node, states)
        belief = self.beliefs[node]
        values, _, slopes = self.policy.answer(node, *cross(states, belief.atoms))
        chances = belief.weigh(values.reshape(len(states), -1))
        return np.einsum("ik,ikd->id", chances, slopes.reshape(*chances.shape, -1))

    def arrays(self) -> dict[str, Array]:
        """The cuts and the history, as they are saved."""
        return self.policy.saved()

    def summary(self) -> dict[str, Any]:
        """The usual figures, with the number of cuts in use and why training stopped."""
        cuts = sum(int(self.policy.arrays[f"loaded_{node}"].sum()) for node in range(self.model.graph.size))
        cuts += sum(len(rows) for name, rows in self.policy.arrays.items() if name.startswith("expanded_"))
        return super().summary() | {"cuts": cuts, "stopped": self.message}
