"""MPC as practitioners run it: one look-ahead program at each stage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ambiguity.base import Belief
from ..errors import SocfwError, UnsupportedError, warn, whole
from ..model.expression import Expr, Term, substitute, walk
from ..model.model import Model
from ..model.reading import read_scalar
from .base import Solution, Solver
from .lookahead import TreePolicy, check_size

_NEGLIGIBLE = 1e-4
_LONGEST = 2000


def default_lookahead(model: Model) -> int:
    """The whole of a finite horizon; otherwise until the discount has fallen to 1e-4."""
    if not model.graph.cyclic:
        return model.graph.size
    decay = 1 - 1 / model.duration
    return int(np.ceil(np.log(_NEGLIGIBLE) / np.log(decay))) if decay > 0 else 1


class RecedingHorizon(Solver):
    """Plans `lookahead` stages, the observed noise first and the forecast after, and plays the first.

    `terminal(s)` values the state where the plan stops, in the problem's sense. `solver` names an
    installed Pyomo solver to use in place of HiGHS and Clarabel.
    """

    def __init__(
        self, *, lookahead: int | None = None, terminal: Callable[[Any], Any] | None = None, solver: str | None = None
    ) -> None:
        self.lookahead = None if lookahead is None else whole("lookahead", lookahead)
        if terminal is not None and not callable(terminal):
            raise SocfwError("terminal must be a function of the state, such as lambda s: 2 * s.stock.")
        self.terminal, self.solver = terminal, solver

    def depth(self, model: Model) -> int:
        if self.lookahead or not model.graph.cyclic:
            return self.lookahead or model.graph.size
        return min(default_lookahead(model), _LONGEST)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        if any(len(belief.atoms) > 1 for belief in beliefs):
            raise UnsupportedError(
                "RecedingHorizon plans against one forecast, so it takes socfw.MPC() only. "
                "For other methods use socfw.Grid or socfw.SDDP."
            )
        remedy = "Give a shorter lookahead, or use socfw.Grid or socfw.SDDP: a plan covers every move between nodes."
        check_size(model, beliefs, self.depth(model), 50_000, remedy)
        self._policy(model, beliefs).route(next(iter(model.graph.starts)))

    def terminal_terms(self, model: Model) -> list[Term]:
        """`terminal` at each node, as a term in the states."""
        if self.terminal is None:
            return []
        states = model.stages[0].symbols[: model.states.size]
        terms = [read_scalar("terminal", self.terminal, stage.node, [model.states], states) for stage in model.stages]
        if any(isinstance(node, Expr) and node.op == "call" for node in walk(terms)):
            raise UnsupportedError("terminal() could not be read as an expression. Write it with socfw.math.")
        return terms

    def _policy(self, model: Model, beliefs: Sequence[Belief]) -> TreePolicy:
        endings = {}
        for stage, term in zip(model.stages, self.terminal_terms(model)):
            weight = model.sign * model.discount * float(1 - model.graph.exits[stage.node])
            endings[stage.node] = weight * substitute([term], dict(enumerate(stage.next)))[0]
        return TreePolicy(model, beliefs, self.depth(model), endings, self.solver)

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        if not self.lookahead and self.depth(model) < default_lookahead(model):
            warn(
                "lookahead",
                f"The discount calls for a look-ahead of {default_lookahead(model):,} stages; {_LONGEST:,} are "
                "used. Set `lookahead`, or give a `terminal` value.",
            )
        return Solution(model, beliefs, self._policy(model, beliefs), iterations=1)
