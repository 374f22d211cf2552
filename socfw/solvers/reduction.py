"""The interface of a reduction, which turns a problem into plainer ones and their solutions into one of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .. import timing
from ..ambiguity.base import Belief
from ..arrays import Array
from ..model.model import Model
from .base import Solution

Task: TypeAlias = tuple[Model, Sequence[Belief]]


class Reduction(ABC):
    """The solver of a plainer problem never learns that it came from another."""

    @abstractmethod
    def plainer(self, model: Model, beliefs: Sequence[Belief]) -> Sequence[Task]:
        """The problems to solve in its place."""

    @abstractmethod
    def combined(self, model: Model, beliefs: Sequence[Belief], solutions: Sequence[Solution]) -> Solution:
        """Its own solution, from theirs."""

    def arrays_of(self, index: int, arrays: dict[str, Array]) -> dict[str, Array]:
        """Of the arrays that the combined solution saved, those of one plainer problem."""
        return arrays

    def solve(self, model: Model, beliefs: Sequence[Belief], solve_one: Callable[..., Solution]) -> Solution:
        """The plainer problems share the time that is left."""
        tasks, solutions = self.plainer(model, beliefs), []
        for index, task in enumerate(tasks):
            with timing.within(timing.left() / (len(tasks) - index)):
                solutions.append(solve_one(*task))
        return self.combined(model, beliefs, solutions)

    def restore(
        self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array], restore_one: Callable[..., Solution]
    ) -> Solution:
        tasks = enumerate(self.plainer(model, beliefs))
        return self.combined(model, beliefs, [restore_one(*task, self.arrays_of(k, arrays)) for k, task in tasks])
