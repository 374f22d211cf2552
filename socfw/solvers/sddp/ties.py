"""Settles SDDP's ties on the data, against a second set of cuts that is trained at the first tie."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ...ambiguity.base import Belief
from ...ambiguity.forecasts import on_data
from ...arrays import Array
from ...errors import SocfwError, collect_warnings
from ...model.model import Model
from ...model.policy import cross
from ...programs.resolver import Answers, Resolver
from ...search.box import TIE, flat_controls
from ..base import Solution
from ..ties import Judged, best_on_data, direction
from .cuts import Cuts
from .packing import for_deciding

_OUTCOMES = 16  # of the data at each node; training takes time in proportion
_APART = 1e-4  # of a state's size: a smooth optimum moves far less than this under a tilt
_PROBED_STATES = 8
_PREFIX = "on_data_"


class CutTies:
    """`arrays` are the policy's own. `train` solves the model under other beliefs, the same way every time."""

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array],
        train: Callable[[Model, Sequence[Belief]], Solution],
    ) -> None:  # fmt: skip
        self.model, self.beliefs, self.train = model, beliefs, train
        self._saved = {name.removeprefix(_PREFIX): rows for name, rows in arrays.items() if name.startswith(_PREFIX)}
        widths, usual = model.states.upper - model.states.lower, np.maximum(arrays["sizes"], model.unit)
        self.sizes = np.where(np.isfinite(widths) & (widths > 0), widths, usual)
        rises = np.vstack([np.abs(arrays[f"table_{node}"][:, 1:]) for node in range(model.graph.size)]) @ self.sizes
        # The median, because some cuts come from penalties.
        self.tolerance = TIE * float(np.median(rises[rises > 0]) if rises.any() else model.unit)
        self._resolvers: dict[tuple[int, float], Resolver] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cuts"} | {"_resolvers": {}}

    @cached_property
    def trained(self) -> dict[str, Array]:
        """The arrays of the cuts on the data. There are none if the data have no feasible policy."""
        if self._saved:
            return self._saved
        with suppress(SocfwError), collect_warnings():
            return self.train(self.model, on_data(self.beliefs, _OUTCOMES)).arrays()
        return {}

    @cached_property
    def cuts(self) -> list[Cuts]:
        return for_deciding(self.model, self.trained)

    def _tied(self, own: Cuts, states: Array, noises: Array) -> tuple[Array, list[Answers]]:
        """The cases in which the slightest tilt moves the next state, and all answers under each tilt."""
        if self.model.graph.successors[own.node] and flat_controls(own.program.stage).any():
            slopes = self.tolerance * direction(len(self.sizes)) / self.sizes
            with suppress(SocfwError):
                ends = [own.solve(states, noises, independent=True, ties=side * slopes) for side in (1, -1)]
                low, high = (end.points[:, own.program.next] for end in ends)
                sizes = np.minimum(self.sizes, np.abs(low) + np.abs(states) + self.model.unit)
                return np.flatnonzero((np.abs(low - high) > _APART * sizes).any(axis=1)), ends
        return np.empty(0, dtype=int), []

    def _mixed(self, own: Cuts, share: float) -> Resolver:
        """The stage, with a column for each cost-to-go."""
        if (own.node, share) not in self._resolvers:
            both = own, self.cuts[own.node]
            floors = np.array([held.first_bound for held in both])
            resolver = Resolver(own.program, np.array([1 - share, share]), floors, np.full(2, np.inf))
            for column, held in enumerate(both, own.program.width):
                rows = held.table[held.loaded]
                entries = np.column_stack([np.ones(len(rows)), -rows[:, 1:]])
                resolver.add_rows(np.r_[column, own.program.next], entries, rows[:, 0], np.inf)
                held.load_feasibility(resolver)
            self._resolvers[own.node, share] = resolver
        return self._resolvers[own.node, share]

    def settle(self, own: Cuts, states: Array, noises: Array, found: Answers) -> None:
        """Change the stage's columns in the tied cases of `found`, which are the answers of `own`."""
        cases, ends = self._tied(own, states, noises)
        if not len(cases) or not self.trained:
            return
        program, other, x, xi = own.program, self.cuts[own.node], states[cases], noises[cases]

        def judged(answers: Answers, weights: list[float]) -> Judged:
            points, futures = np.hsplit(answers.points, [program.width])
            cost, following = answers.values - futures @ weights, points[:, program.next]
            lost = (following @ other.feasibility[:, 1:].T + other.feasibility[:, 0] > 0).any(axis=1)
            return Judged(
                points, cost + own.heights(following), np.where(lost, np.inf, cost + other.heights(following))
            )

        def mixed(share: float, rows: Array) -> Judged:
            numbers = program.numbers(x[rows], xi[rows])
            if other.tie_break is not None:
                numbers = numbers._replace(cost=numbers.cost.copy())
                numbers.cost[:, program.next] += other.tie_break
            try:
                answers = self._mixed(own, share).solve(x[rows], xi[rows], numbers, independent=True)
            except SocfwError:
                if len(rows) == 1:
                    return Judged(np.zeros((1, program.width)), np.full(1, np.inf), np.full(1, np.inf))
                return Judged(*map(np.concatenate, zip(*(mixed(share, row) for row in rows[:, None]))))
            if other.tie_break is not None:
                answers.values[:] -= answers.points[:, program.next] @ other.tie_break
            return judged(answers, [1 - share, share])

        plain, *others = (judged(Answers(*(a[cases] for a in part)), [1.0]) for part in (found, *ends))
        found.points[cases, : program.width] = best_on_data(plain, mixed, self.tolerance, others)

    def arrays(self, cuts: Sequence[Cuts]) -> dict[str, Array]:
        """The cuts on the data are saved if ties are likely, so that a loaded policy need not train them."""
        for own, belief in zip(cuts, on_data(self.beliefs, _OUTCOMES)):
            states = np.vstack([self.model.states.initial, own.visited[-_PROBED_STATES:, 1:]])
            if len(self._tied(own, *cross(states, belief.atoms))[0]):
                return {"ties_on_data": np.array(True)} | {_PREFIX + key: rows for key, rows in self.trained.items()}
        return {"ties_on_data": np.array(True)}
