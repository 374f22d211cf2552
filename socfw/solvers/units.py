"""Solves units that share only the noise one by one. Any memory is the same for all, so their values add up."""

from collections.abc import Sequence

import numpy as np

from ..ambiguity.base import Belief
from ..arrays import Array
from ..model.model import Model
from ..model.policy import GreedyPolicy
from ..noise.distributions import Distribution
from ..reductions.memory import MemoryModel
from ..reductions.units import UnitModel, units_of
from .base import Solution, Status
from .reduction import Reduction, Task


def unit_models(model: Model, beliefs: Sequence[Belief]) -> list[Model]:
    """Empty unless it falls into units. A worst case would couple them."""
    if model.endless or model.needs_tables or any(belief.ambiguous for belief in beliefs):
        return []
    if not (isinstance(model, MemoryModel) or model is model.base) or model.controls.early.any():
        return []
    units = [model.base.derived(UnitModel, k) for k in range(len(model.base.derived(units_of)))]
    return (
        [MemoryModel(unit, model.process, model.start) for unit in units] if isinstance(model, MemoryModel) else units
    )


def _unit(policy: GreedyPolicy) -> UnitModel:
    assert isinstance(policy.model.base, UnitModel)
    return policy.model.base


def _own(policy: GreedyPolicy, states: Array) -> Array:
    """Its unit's columns of the whole model's states, and the memory."""
    unit = _unit(policy)
    return np.hstack([states[:, unit.columns.states], states[:, unit.whole.states.size :]])


class UnitsPolicy(GreedyPolicy):
    """Each unit decides by its own policy."""

    def __init__(self, model: Model, parts: Sequence[GreedyPolicy]) -> None:
        super().__init__(model)
        self.parts, self.fast = parts, all(part.fast for part in parts)

    @property
    def extrapolations(self) -> int:
        return sum(part.extrapolations for part in self.parts)

    @extrapolations.setter
    def extrapolations(self, count: int) -> None:
        for k, part in enumerate(self.parts):
            part.extrapolations = 0 if k else count

    def optimise(self, node: int, states: Array, noises: Array) -> tuple[Array, Array]:
        controls, total = np.empty((len(states), self.model.controls.size)), np.zeros(len(states))
        for part in self.parts:
            controls[:, _unit(part).columns.controls], values = part.optimise(node, _own(part, states), noises)
            total += values
        return controls, total

    def act(self, model: Model, node: int, states: Array, noises: Array) -> Array:
        self.check_fits(model)
        controls = np.empty((len(states), model.controls.size))
        for part in self.parts:
            controls[:, _unit(part).columns.controls] = part.act(part.model, node, _own(part, states), noises)
        return controls

    def prices(self, model: Model, node: int, states: Array, noises: Array, controls: Array) -> Array:
        found = super().prices(model, node, states, noises, controls)
        for part in self.parts:
            unit = _unit(part)
            case = _own(part, states), noises, controls[:, unit.columns.controls]
            found[:, unit.rows_at(model.stages[node].node)] = part.prices(part.model, node, *case)
        return found


class UnitsSolution(Solution):
    """`units` has each unit's own solution, in the order of their first states."""

    def __init__(self, model: Model, beliefs: Sequence[Belief], units: Sequence[Solution]) -> None:
        self.units, self.solver = list(units), units[0].solver
        self._policies = [unit.policy for unit in units if isinstance(unit.policy, GreedyPolicy)]
        super().__init__(
            model,
            beliefs,
            UnitsPolicy(model, self._policies),
            status=next((unit.status for unit in units if not unit.converged), Status.CONVERGED),
            iterations=max(unit.iterations for unit in units),
            message=" ".join(f"Unit {k + 1}: {unit.message}" for k, unit in enumerate(units) if unit.message),
        )

    def estimate_error(self) -> float:
        return sum(unit.solver_error for unit in self.units)

    def _needs_no_atoms(self, data: Sequence[Distribution]) -> bool:
        return all(unit._needs_no_atoms(data) for unit in self.units)

    def cost_to_go(self, node: int, states: Array) -> Array:
        costs = [unit.cost_to_go(node, _own(policy, states)) for unit, policy in zip(self.units, self._policies)]
        return np.sum(costs, axis=0)

    def cost_slopes(self, node: int, states: Array) -> Array:
        slopes, held = np.zeros(states.shape), self.model.base.states.size
        for unit, policy in zip(self.units, self._policies):
            columns = [*_unit(policy).columns.states, *range(held, states.shape[1])]
            slopes[:, columns] += unit.cost_slopes(node, _own(policy, states))
        return slopes

    def arrays(self) -> dict[str, Array]:
        named = {f"unit_{k}.{name}": a for k, unit in enumerate(self.units) for name, a in unit.arrays().items()}
        return named | {"units": np.array(len(self.units))}

    def summary(self) -> dict[str, object]:
        return super().summary() | {"units": len(self.units)}


class Units(Reduction):
    """Takes each unit as a problem of its own."""

    def plainer(self, model: Model, beliefs: Sequence[Belief]) -> Sequence[Task]:
        return [(unit, beliefs) for unit in unit_models(model, beliefs)]

    def combined(self, model: Model, beliefs: Sequence[Belief], solutions: Sequence[Solution]) -> Solution:
        return UnitsSolution(model, beliefs, solutions)

    def arrays_of(self, index: int, arrays: dict[str, Array]) -> dict[str, Array]:
        prefix = f"unit_{index}."
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
