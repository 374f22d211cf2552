"""SDDP's policy and solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import Model
from ...model.policy import GreedyPolicy, cross
from ...noise.rollout import Evaluation, estimate
from ...programs.resolver import Answers
from ..base import Solution
from .cuts import Cuts, unpack
from .feasibility import Hopeless
from .first_bounds import unproved
from .gap import Survey


class CutPolicy(GreedyPolicy):
    def __init__(self, model: Model, arrays: dict[str, Array]) -> None:
        super().__init__(model)
        self.arrays = arrays

    @cached_property
    def cuts(self) -> list[Cuts]:
        return unpack(self.model, self.arrays)

    @property
    def fast(self) -> bool:  # type: ignore[override]
        return all(held.resolver.pivoting for held in self.cuts) and self.model.controls.size <= 20

    def answer(self, node: int, states: Array, noises: Array) -> Answers:
        try:
            return self.cuts[node].solve(states, noises, independent=True)
        except Hopeless as error:
            raise InfeasibleError(str(error)) from None

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        size, layout = states.shape[1], self.model.controls
        points, index = np.unique(np.hstack([states, noises]), axis=0, return_inverse=True)
        values, columns, _ = self.answer(node, points[:, :size], points[:, size:])
        controls = np.clip(columns[:, 2 * size : 2 * size + layout.size], layout.lower, layout.upper) + 0.0
        return controls[index.ravel()], values[index.ravel()]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "cuts"}


def simulated(policy: CutPolicy, beliefs: Sequence[Belief], paths: int, rng: np.random.Generator) -> Evaluation:
    assumed = [b.data if b.probabilities is None else b.data.like(b.atoms, b.probabilities) for b in beliefs]
    return estimate(policy.model, policy, assumed, paths, rng)


def survey(
    model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array], start: tuple[int, Array] | None = None
) -> Survey:
    """A survey on its own copy of the cuts, so that it depends on nothing else and disturbs nothing."""
    return Survey(model, beliefs, unpack(model, arrays), unproved(model, beliefs, arrays), start)


class SDDPSolution(Solution):
    """`objective` is the deterministic bound. `history` has a row (seconds, bound) for each iteration."""

    policy: CutPolicy

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array], *, seed: int = 0, **status: Any
    ) -> None:
        super().__init__(model, beliefs, CutPolicy(model, arrays), **status)
        self.history, self._seed = arrays["history"], seed

    def estimate_error(self) -> float:
        """The policy's value less the bound, with a margin for sampling. The optimum lies between the two."""
        arrays = self.arrays()
        if "error" in arrays:
            return float(arrays["error"][0])
        return survey(self.model, self.beliefs, arrays).measure(self._seed, len(self.history)).error

    @property
    def bound(self) -> float:
        return self.objective

    def simulated_value(self, *, paths: int = 200, seed: int = 0) -> Evaluation:
        """The policy's value, with its interval, under the method's distribution (for DRO, the data's)."""
        if paths < 2:
            raise SocfwError("paths must be at least 2.")
        return simulated(self.policy, self.beliefs, paths, np.random.default_rng(seed))

    def cost_slopes(self, node: int, states: Array) -> Array:
        belief = self.beliefs[node]
        values, _, slopes = self.policy.answer(node, *cross(states, belief.atoms))
        chances = belief.weigh(values.reshape(len(states), -1))
        return np.einsum("ik,ikd->id", chances, slopes.reshape(*chances.shape, -1))

    def arrays(self) -> dict[str, Array]:
        return self.policy.arrays

    def summary(self) -> dict[str, Any]:
        cuts = sum(int(self.arrays()[f"loaded_{node}"].sum()) for node in range(self.model.graph.size))
        return super().summary() | {"cuts": cuts, "stopped": self.message}
