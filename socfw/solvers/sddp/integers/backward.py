"""The backward pass with integers. At each trial state it tries cuts from the cheapest up, until one pays:

1. the relaxation's own cut;
2. that cut, strengthened: raised as far as whole numbers allow;
3. the Lagrangian cut, which reaches the convex envelope of the cost in the terms of the state's binary expansion;
4. the same, after new knots have made the state a vertex, where the envelope is the cost.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .... import timing
from ....arrays import Array
from ....errors import InfeasibleError, SocfwError
from ....programs.resolver import Answers
from ..backward import BackwardPass
from ..forward import ForwardPass
from ..sampling import InSampleMonteCarlo
from .cuts import IntegerCuts, IntegerInfeasible
from .expansion import Expansion
from .lagrangian import FreedStage, Plane, Support, Trial

# The share of the shortfall that a cut must close.
_PAYS = 0.9
# Lagrangian heights are sought to this share of the shortfall.
_NEAR_ENOUGH = 1e-4
# A shortfall below this share of the cost is a solver's rounding.
_ROUNDING = 1e-9
# Each knot is one more binary in a stage. These are the most at one node: of integer states, and of the others.
_MOST_WHOLE_KNOTS, _MOST_OTHER_KNOTS = 200, 60
_HAIR = 0.05  # of a state's usual size
# A feasibility cut lower than this, of the 1 that was sought, does not keep the policy out.
_LEAST_VIOLATION = 0.5


class IntegerBackwardPass(BackwardPass):
    cuts: list[IntegerCuts]  # type: ignore[assignment]

    def __init__(self, forward: ForwardPass, schemes: Sequence[InSampleMonteCarlo]) -> None:
        super().__init__(forward, schemes)
        self.met: list[dict[int, Array]] = [{} for _ in self.cuts]

    def _cut(self, node: int, state: Array) -> float:
        held = self.cuts[node]
        if not held.whole:
            return super()._cut(node, state)
        timing.check()
        self._work[node] += 1
        state = held.rounded(state)
        before = held.lowest(state)[0]
        if before == np.inf:
            return 0.0
        try:
            exact = {child: self.solve(child, state) for child in self.model.graph.successors[node]}
        except IntegerInfeasible as error:
            return self._keep_out(node, state, error)
        cost = self.weighed(node, exact)[0]
        if cost - before <= max(self.negligible, _ROUNDING * abs(cost)):
            return 0.0
        self._raise(node, state, exact, cost, goal=before + _PAYS * (cost - before))
        gain = held.lowest(state)[0] - before
        return gain if gain > self.negligible else 0.0

    def _raise(self, node: int, state: Array, exact: dict[int, Answers], cost: float, goal: float) -> None:
        """Add cuts until they reach the `goal` at this state, where the `exact` answers give that `cost`."""
        held, relaxed = self.cuts[node], {child: self._relaxed(child, state) for child in exact}
        if self.weighed(node, relaxed)[0] < goal:
            for child in exact:
                self._strengthen(node, state, child, exact[child].values, relaxed[child])
        self._offer(node, state, relaxed)
        for _ in range(3 + 2 * len(state)):  # each side of a knot needs a cut of its own
            if (height := held.lowest(state)[0]) >= goal:
                return
            reached, supports = self._lagrangian(node, state, exact, relaxed, _NEAR_ENOUGH * (cost - height))
            if reached < goal and not self._split(node, state, supports, cost - reached > self.noticeable):
                return

    def _strengthen(self, node: int, state: Array, child: int, costs: Array, relaxed: Answers) -> None:
        """Raise the relaxation's values, with their slopes as they are. A value stands if its solve fails."""
        held, stage = self.cuts[node], self._freed(node, child)
        terms, units, slopes = held.lowest(state)[1], self._units(node), held.expansion.slopes(relaxed.slopes)
        for atom in np.flatnonzero(relaxed.values < costs).tolist():
            with suppress(SocfwError):
                height = stage.touch(atom, Trial(terms, units, costs[atom], slopes[atom]), slopes[atom])[0]
                relaxed.values[atom] = max(height, relaxed.values[atom])

    def _relaxed(self, node: int, state: Array) -> Answers:
        atoms = self.beliefs[node].atoms
        return self.cuts[node].relaxed(np.tile(state, (len(atoms), 1)), atoms, self.numbers[node])

    def _freed(self, node: int, child: int, feasibility: bool = False) -> FreedStage:
        atoms, expansion = self.beliefs[child].atoms, self.cuts[node].expansion
        return FreedStage(self.cuts[child], expansion, atoms, self.numbers[child], self.met[child], feasibility)

    def _units(self, node: int) -> Array:
        """Each term's length, or where bounds are loose the state's usual size."""
        held = self.cuts[node]
        terms, sizes = held.expansion.terms, np.where(held.sizes > 0, held.sizes, np.inf)
        units = np.minimum(terms["high"] - terms["low"], np.where(terms["binary"], 1, 4 * sizes[terms["state"]]))
        return np.where(np.isfinite(units) & (units > 0), units, 1.0)

    def _offer(self, node: int, state: Array, answers: dict[int, Answers]) -> None:
        for other in self.same_successors[node]:
            value, slope = self.weighed(other, answers)
            if value > self.cuts[other].lowest(state)[0] + self.negligible:
                self.cuts[other].offer(state, value, slope, self.negligible)

    def _lagrangian(
        self, node: int, state: Array, exact: dict[int, Answers], linear: dict[int, Answers], enough: float
    ) -> tuple[float, list[Support]]:
        """Add the cut, which is no lower than the `linear` one. Returns its height, and what held it down."""
        held, planes, supports = self.cuts[node], {}, []
        terms, units = held.lowest(state)[1], self._units(node)
        for child in exact:
            stage, heights = self._freed(node, child), linear[child].values.copy()
            slopes = held.expansion.slopes(linear[child].slopes)
            for atom, cost in enumerate(exact[child].values):
                if heights[atom] < cost - enough:
                    trial = Trial(terms, units, cost, slopes[atom].copy())
                    plane, (moves, shares) = stage.best(atom, trial, Plane(heights[atom], trial.slopes), enough)
                    heights[atom], slopes[atom] = plane
                    supports.append(Support(moves, shares * max(cost - plane.height, 0.0)))
            planes[child] = Answers(heights, terms, slopes)
        for other in self.same_successors[node]:
            height, slopes = self.weighed(other, planes)
            if height > self.cuts[other].heights_of(state[None], terms[None])[0] + self.negligible:
                self.cuts[other].add(1.0, height - slopes @ terms, slopes)
        return self.weighed(node, planes)[0], supports

    def _split(self, node: int, state: Array, supports: list[Support], continuous: bool) -> bool:
        """Put knots at the state, along those of its coordinates that held the cut down. False if there are none.

        The supports' shares are weighted by how far they held it down.
        """
        expansion, integer = self.cuts[node].expansion, self.model.states.integer
        whole_knots = integer[expansion.knots[:, 0].astype(int)].sum()
        room = whole_knots < _MOST_WHOLE_KNOTS, continuous and len(expansion.knots) - whole_knots < _MOST_OTHER_KNOTS
        spread = np.sum([shares @ np.abs(moves) for moves, shares in supports] or [np.zeros(len(expansion))], axis=0)
        widths = np.bincount(expansion.terms["state"], spread / self._units(node), len(state))
        widths *= expansion.can_split(state) & np.where(integer, *room)
        finer = self._around_a_jump(node, state, supports) if room[1] else None
        if finer is None and widths.max() > 0:
            finer = expansion.split(state, np.flatnonzero(widths > 0))
        for other in self.same_successors[node] if finer else ():
            self.cuts[other].refine(finer)  # type: ignore[arg-type]
        return finer is not None

    def _around_a_jump(self, node: int, state: Array, supports: list[Support]) -> Expansion | None:
        """A cheaper point a hair away marks a jump, as where a stock just fails to cover a demand."""
        held = self.cuts[node]
        if not supports or not (heaviest := max(supports, key=lambda part: part.shares.max())).shares.any():
            return None
        move = held.expansion.move(heaviest.moves[heaviest.shares.argmax()])
        sizes = np.maximum(held.sizes, np.abs(state))
        k = int(np.argmax(np.abs(move) / np.where(sizes > 0, sizes, 1.0)))
        if self.model.states.integer[k] or not held.expansion.bounded[k] or not 0 < abs(move[k]) <= _HAIR * sizes[k]:
            return None
        return held.expansion.around_jump(k, state[k] + move[k], state[k])

    def _keep_out(self, node: int, state: Array, error: IntegerInfeasible) -> float:
        """Keep the policy from a state where a successor has no decision in whole numbers."""
        held, added = self.cuts[node], False
        for _ in range(3 + 2 * len(state)):
            height, terms = held.lowest(state)
            if height == np.inf:
                break
            stage, trial = self._freed(node, error.node, True), Trial(terms, self._units(node), 1.0, 0 * terms)
            try:
                stage.touch(error.case, trial, trial.slopes)
                plane, support = stage.best(error.case, trial, Plane(0.0, trial.slopes), _NEAR_ENOUGH)
            except InfeasibleError:
                plane = Plane(1.0, trial.slopes)  # no state at all will do
            if plane.height >= _LEAST_VIOLATION:
                for other in self.same_successors[node]:
                    self.cuts[other].add(0.0, plane.height - plane.slopes @ terms, plane.slopes)
                added = True
            elif not self._split(node, state, [support], True):
                break
        return np.inf if added else 0.0
