"""Hedges where nothing is carried over and each early control has a convex cost of its own, as a newsvendor's has.

Algorithm: all controls, in all the cases that are asked about, are bisected at once on the sign of the expected slope.
Of equal decisions, the lowest is taken.
"""

from collections.abc import Sequence

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...expressions.analysis import convex_when, derivative
from ...expressions.graph import Expr, Function, Term, make, uses
from ...model.model import Model
from ...programs.program import Outcome
from ...programs.trees.tree import weigh
from .hedging import Hedge

_LEVEL = 1e-11  # of the slopes that are averaged: what rounding leaves of a sum that is zero
_FAR = 2.0**40  # a control that would go beyond this is left to a program, which says that it is unbounded
_HALVINGS = 110  # from there to a double's last place


def _summands(term: Term, mask: int) -> list[Term]:
    """Terms that add up to this one, split for as long as they read several of the variables in `mask`."""
    found: list[Term] = []
    waiting: list[tuple[Term, Term]] = [(1.0, term)]
    while waiting:
        factor, part = waiting.pop()
        op, args = (part.op, part.args) if isinstance(part, Expr) and (part.uses & mask).bit_count() > 1 else ("", ())
        if op in ("add", "subtract"):
            waiting += [(factor, args[0]), (factor if op == "add" else -factor, args[1])]
        elif op == "negative":
            waiting.append((-factor, args[0]))
        elif op == "multiply" and not (uses(args[0]) & mask and uses(args[1]) & mask):
            scale, rest = sorted(args, key=lambda arg: bool(uses(arg) & mask))
            waiting.append((factor * scale, rest))
        else:
            found.append(factor * part)
    return found


class Quantiles:
    """`applies` says whether the node's stage is of this kind."""

    def __init__(self, model: Model, node: int) -> None:
        self.model, self.stage = model, (stage := model.stages[node])
        mask, parts = stage.control_mask, _summands(stage.total, stage.control_mask)
        self.applies = bool(
            model.controls.early.all()
            and not stage.rows
            and not stage.opaque_method
            and all((uses(part) & mask).bit_count() <= 1 for part in parts)
        )
        if self.applies:
            indices = range(stage.first_control, len(stage.symbols))
            own = [sum((part for part in parts if uses(part) >> index & 1), 0.0) for index in indices]
            self.costs, self.total = Function(own), Function([stage.total])
            self.slopes = Function([derivative(cost, index) for cost, index in zip(own, indices)])
            convex: Term = 1.0
            for cost, index in zip(own, indices):
                convex = make("minimum", convex, convex_when(cost, 1 << index, stage.ranges))
            self.convex = Function([convex])

    def solve(self, asked: Hedge, *, only: bool = False) -> Outcome | None:
        """None if this question needs a program after all. With `only`, it does if several decisions are best."""
        assert asked.chain is not None
        (controls,), (value,) = self.best(asked.state, [asked.believe(asked.chain.outcomes)], only=only)
        return Outcome("optimal", float(value), controls) if np.isfinite(value) else None

    def best(self, state: Array, beliefs: Sequence[Belief], *, only: bool = False) -> tuple[Array, Array]:
        """The controls and the cost under each belief. The cost is not finite where `solve` would give None."""
        integer, counts = self.model.controls.integer, [len(belief.atoms) for belief in beliefs]
        noises, ends = np.concatenate([belief.atoms for belief in beliefs]), np.cumsum(counts)
        x, firsts = np.broadcast_to(state, (len(noises), len(state))), ends - counts
        fixed = [belief.probabilities for belief in beliefs if belief.probabilities is not None]
        chances = np.concatenate(fixed)[:, None] if len(fixed) == len(beliefs) else None
        # The worst distribution is one for all the controls, so it ties several together.
        if chances is None and not (len(integer) == 1 and all(belief.convex for belief in beliefs)):
            return np.zeros((len(beliefs), len(integer))), np.full(len(beliefs), np.nan)

        def at(function: Function, u: Array) -> Array:
            return function(x, noises, u.repeat(counts, axis=0))

        def weights(u: Array) -> Array:
            if chances is not None:
                return chances
            parts = zip(beliefs, np.split(at(self.total, u), firsts[1:]))
            return np.concatenate([weigh(belief, costs.T).T for belief, costs in parts])

        def expected(u: Array) -> Array:
            return np.add.reduceat(weights(u) * at(self.total, u), firsts)

        def rises(u: Array, level: float = -_LEVEL) -> Array:
            if chances is None and integer[0]:
                return expected(u + 1) - (here := expected(u)) >= level * np.abs(here)
            slopes = np.zeros(1) if integer.all() else at(self.slopes, u)
            if integer.any():
                slopes = np.where(integer, at(self.costs, u + 1) - at(self.costs, u), slopes)
            slope, size = np.add.reduceat(parts := weights(u) * slopes, firsts), np.add.reduceat(np.abs(parts), firsts)
            return slope > level * size if level > 0 else slope >= level * size

        lower, upper = np.hsplit(self.stage.limits(x[firsts], noises[firsts]), 2)
        lower, upper = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
        sound = (lower <= upper).all(axis=1) & np.logical_and.reduceat(self.convex(x, noises)[:, 0] != 0, firsts)
        reach = np.ceil(np.maximum.reduceat(np.abs(noises).max(axis=1), firsts))[:, None] + 1
        while sound.any():
            low, high = np.clip(-reach, lower, upper), np.clip(reach, lower, upper)
            held = ((high == upper) | rises(high)) & (np.all(low == lower) or (low == lower) | ~rises(low))
            if not (short := sound & ~held.all(axis=1)).any():
                break
            reach[short] *= 16
            sound &= ~short | (reach[:, 0] <= _FAR)
        else:
            return lower, np.full(len(beliefs), np.nan)
        high = high if integer.all() else np.where(rises(low), low, high)
        for _ in range(_HALVINGS):
            middle = np.where(integer, np.floor((low + high) / 2), (low + high) / 2)
            if not (going := sound[:, None] & (middle < high) & (integer | (middle > low))).any():
                break
            up = rises(middle)
            low, high = np.where(going & ~up, middle + integer, low), np.where(going & up, middle, high)
        if only:
            sound &= ((high == upper) | rises(high + ~integer * _LEVEL * reach, _LEVEL)).all(axis=1)
        return high, np.where(sound, expected(high)[:, 0], np.nan)
