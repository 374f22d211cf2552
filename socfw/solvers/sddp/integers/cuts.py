"""A node's cuts where there are integers: the ordinary ones, and others in the terms of a binary expansion."""

import numpy as np

from ....arrays import Array
from ....errors import InfeasibleError
from ....model.model import RECOURSE, Model
from ....programs.lowering.stage import Numbers
from ....programs.program import Outcome, Program
from ....programs.resolver import Answers, Resolver
from ..cuts import Cuts
from ..feasibility import Unsolved
from .expansion import Expansion

# A feasibility cut in the terms is a share of 1 high where it was made. Less than this is a solver's tolerance.
_VIOLATED = 1e-6


class IntegerInfeasible(Unsolved, InfeasibleError):
    """No decision in whole numbers is feasible, and no plane through the states shows it."""

    case: int


class IntegerCuts(Cuts):
    """`expanded` has rows [1, intercept, slopes]: the future costs at least that. With 0 for 1 it is a feasibility
    cut, which must not be positive. While `whole` is False, the integers are relaxed.
    """

    def __init__(self, model: Model, node: int, first_bound: float, sizes: Array) -> None:
        super().__init__(model, node, first_bound, sizes)
        self.expansion, self.whole = Expansion(model.states, np.empty((0, 3))), True
        self.expanded = np.empty((0, 2 + len(self.expansion)))
        self._rebuild()

    def _rebuild(self) -> None:
        self.resolver = self.resolver_with(None)
        self.select(np.flatnonzero(self.loaded))

    def resolver_with(self, incoming: Expansion | None) -> Resolver:
        """Its extra columns are the next state's terms, any of the incoming state, and the cost that follows."""
        parts = [self.expansion] + ([] if incoming is None else [incoming])
        terms = np.concatenate([part.terms for part in parts])
        # The next state's segments are whole if it is, and branching on both would only repeat the work.
        integer = np.concatenate([self.expansion.terms["binary"], *(part.integer for part in parts[1:])])
        cost, lower = np.eye(1, len(terms) + 1, len(terms))[0], np.append(terms["low"], self.first_bound)
        return Resolver(self.program, cost, lower, np.append(terms["high"], np.inf), np.append(integer, False))

    def load_expanded(self, resolver: Resolver, rows: Array, *, with_links: bool) -> None:
        width = self.program.width
        if with_links:
            resolver.add_sparse_rows(*self.expansion.rows(self.program.next.start, width))
        columns = np.r_[resolver.width - 1, width + np.arange(len(self.expansion))]
        resolver.add_rows(columns, np.hstack([rows[:, :1], -rows[:, 2:]]), rows[:, 1], np.full(len(rows), np.inf))

    def select(self, cuts: Array) -> None:
        super().select(cuts)
        self.load_expanded(self.resolver, self.expanded, with_links=True)

    def freed(self, incoming: Expansion) -> Resolver:
        """The stage with the incoming state in terms, whose costs the caller sets."""
        resolver = self.resolver_with(incoming)
        resolver.add_sparse_rows(*incoming.rows(0, self.program.width + len(self.expansion)))
        resolver.add_sparse_rows(*incoming.open_rows(self.program.width + len(self.expansion)))
        self.load_feasibility(resolver)
        self.load_optimality(resolver, np.flatnonzero(self.loaded))
        self.load_expanded(resolver, self.expanded, with_links=True)
        return resolver

    def add(self, weight: float, intercept: float, slopes: Array) -> None:
        self.expanded = np.vstack([self.expanded, np.r_[weight, intercept, slopes]])
        self.load_expanded(self.resolver, self.expanded[-1:], with_links=False)

    def refine(self, finer: Expansion) -> None:
        self.expanded = np.hstack([self.expanded[:, :2], finer.converted(self.expanded[:, 2:], self.expansion)])
        self.expansion = finer
        self._rebuild()

    def heights_of(self, states: Array, terms: Array) -> Array:
        """For rows of states with their terms. It is infinite where a feasibility cut is violated."""
        levels, excluding = self.expanded[:, 1] + terms @ self.expanded[:, 2:].T, self.expanded[:, 0] == 0
        heights = np.maximum(super().heights(states), levels.max(axis=1, initial=-np.inf, where=~excluding))
        return np.where((levels[:, excluding] > _VIOLATED).any(axis=1), np.inf, heights)

    def lowest(self, state: Array) -> tuple[float, Array]:
        """The height at a state, and the terms that the stage program would choose for it."""
        sides = self.expansion.sides(state)
        heights = self.heights_of(state[None], sides)
        return float(heights.min()), sides[heights.argmin()]

    def heights(self, states: Array) -> Array:
        found = np.array([self.lowest(state)[0] for state in np.atleast_2d(states)])
        return found.reshape(states.shape[:-1])

    def admit(self, state: Array) -> Array:
        state = super().admit(state)
        return self.rounded(state) if self.whole else state

    def rounded(self, state: Array) -> Array:
        layout = self.model.states
        return np.where(layout.integer, np.rint(state).clip(np.ceil(layout.lower), np.floor(layout.upper)), state)

    def relaxed(self, states: Array, noises: Array, numbers: Numbers) -> Answers:
        whole, self.whole = self.whole, False
        try:
            return self.solve(states, noises, numbers)
        finally:
            self.whole = whole

    def _rescue(self, program: Program, case: int, outcome: Outcome, state: Array, noise: Array) -> Outcome:
        if outcome.status != "infeasible" or not (self.whole or len(self.expanded)):
            return super()._rescue(program, case, outcome, state, noise)
        self._separate(program, case, state, noise)
        where = self.program.stage.where(state, noise)
        error = IntegerInfeasible(
            f"No policy is feasible from {where}: every decision in whole numbers breaks a constraint"
            f"{', now or later' if len(self.expanded) or len(self.feasibility) else ''}. {RECOURSE}"
        )
        error.node, error.case, error.program, error.where = self.node, case, program, where
        raise self._with_program(error, program)

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"knots": self.expansion.knots.copy(), "expanded": self.expanded.copy()}

    def restore(self, arrays: dict[str, Array]) -> None:
        self.expansion, self.expanded = Expansion(self.model.states, arrays["knots"]), arrays["expanded"].copy()
        self.resolver = self.resolver_with(None)
        super().restore(arrays)
