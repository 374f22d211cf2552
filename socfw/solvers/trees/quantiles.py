"""Hedges where nothing is carried over and each early control has a convex cost of its own, as a newsvendor's has.

Algorithm: all controls are bisected at once on the sign of the expected slope. Of equal decisions, the lowest is taken.
"""

import numpy as np

from ...arrays import Array
from ...expressions.analysis import convex_when, derivative
from ...expressions.graph import Expr, Function, Term, make, uses
from ...model.model import Model
from ...programs.program import Outcome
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

    def solve(self, asked: Hedge) -> Outcome | None:
        """None if this question needs a program after all."""
        assert asked.prospect is not None
        belief, integer = asked.believe(asked.prospect.outcomes), self.model.controls.integer
        noises, chances = belief.atoms, belief.probabilities
        x = np.broadcast_to(asked.state, (len(noises), len(asked.state)))
        if chances is None or not self.convex(x, noises).all():
            return None

        def rises(u: Array) -> Array:
            slopes = 0.0 if integer.all() else self.slopes(x, noises, u[None])
            if integer.any():
                slopes = np.where(integer, self.costs(x, noises, u[None] + 1) - self.costs(x, noises, u[None]), slopes)
            return chances @ slopes >= -_LEVEL * (chances @ np.abs(slopes))

        lower, upper = self.stage.limits(x[:1], noises[:1]).reshape(2, -1)
        lower, upper = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
        if not (lower <= upper).all():
            return None
        reach = np.ceil(np.abs(noises).max()) + 1
        while True:
            low, high = np.clip([[-reach], [reach]], lower, upper)
            if ((high == upper) | rises(high)).all() and ((low == lower).all() or ((low == lower) | ~rises(low)).all()):
                break
            if (reach := 16 * reach) > _FAR:
                return None
        high = high if integer.all() else np.where(rises(low), low, high)
        for _ in range(_HALVINGS):
            middle = np.where(integer, np.floor((low + high) / 2), (low + high) / 2)
            if not (going := (middle < high) & (integer | (middle > low))).any():
                break
            up = rises(middle)
            low, high = np.where(going & ~up, middle + integer, low), np.where(going & up, middle, high)
        value = float(chances @ self.total(x, noises, high[None])[:, 0])
        return Outcome("optimal", value, high) if np.isfinite(value) else None
