"""A tree as a Pyomo model, for non-convex stages and for solvers chosen by name."""

import operator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...arrays import Array
from ...errors import UnsupportedError
from ...expressions.analysis import Interval, Ranges, affine
from ...expressions.graph import Expr, Term, is_number, substitute, uses, walk
from ...model.reading import Stage
from .tree import Tree

_SMOOTH = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv,
    "negative": operator.neg, "power": operator.pow, "square": lambda a: a**2,
    "sqrt": pyo.sqrt, "log": pyo.log, "exp": pyo.exp, "sin": pyo.sin, "cos": pyo.cos, "tanh": pyo.tanh,
}  # fmt: skip


def build(tree: Tree, state: Array, noises: Array, endings: dict[int, Term]) -> Any:
    """Variables are `control[vertex, name]` and `next_state[vertex, name]`; the objective has the problem's sense.

    The list `row_names` has, for each of `rows`, its name in the user's words and its node.
    """
    model = tree.model
    if not tree.fixed:
        raise UnsupportedError("Pyomo models are built for SDP and MPC only. Use socfw.Grid or socfw.SDDP for DRO.")
    block = pyo.ConcreteModel(name=type(model.problem).__name__)
    vertices = range(len(tree.nodes))
    for name, layout in (("control", model.controls), ("next_state", model.states)):
        variable = pyo.Var(vertices, layout.labels)
        block.add_component(name, variable)
        for k, label in enumerate(layout.labels):
            for vertex in vertices:
                variable[vertex, label].bounds = layout.lower[k], layout.upper[k]
                variable[vertex, label].domain = pyo.Integers if layout.integer[k] else pyo.Reals
    block.auxiliary, block.switch, block.rows = pyo.VarList(), pyo.VarList(domain=pyo.Binary), pyo.ConstraintList()
    block.row_names = []
    known, total = tree.known_states(state, noises), 0.0
    for vertex, node, parent in zip(vertices, tree.nodes.tolist(), tree.parents.tolist()):
        stage = model.stages[node]
        stage.require_symbols()
        numbers = {k: float(known[vertex, k]) for k in range(len(state)) if parent < 0 or model.exogenous[k]}
        numbers |= dict(enumerate(noises[vertex].tolist(), len(state)))
        variables = {k: block.next_state[parent, label] for k, label in enumerate(model.states.labels) if parent >= 0}
        variables |= {
            k: block.control[vertex, label] for k, label in enumerate(model.controls.labels, stage.first_control)
        }
        reader = _Reader(block, stage, numbers, variables)
        for label, term in zip(model.states.labels, stage.next):
            block.rows.add(block.next_state[vertex, label] == reader.read("transition", term, 0))
            reader.name(f"the transition of {label!r}")
        for label, control, low, high in zip(
            model.controls.labels, stage.symbols[stage.first_control :], stage.lower, stage.upper
        ):
            for side, term in (("lower", low - control), ("upper", control - high)):
                reader.constrain("bounds", term, False)
                reader.name(f"the {side} bound of {label!r}")
        for k, (term, equal) in enumerate(stage.rows):
            reader.constrain("constraints", term, equal)
            reader.name(stage.row_title(k))
        ending = endings.get(node, 0.0) if tree.cut[vertex] else 0.0
        total = total + float(tree.weights[vertex]) * reader.read("objective", stage.total + ending, 1)
        reader.name("the domain of the objective")
    block.objective = pyo.Objective(expr=model.sign * total, sense=pyo.minimize if model.sign > 0 else pyo.maximize)
    return block


class _Reader:
    """Translates one vertex's terms."""

    def __init__(self, block: Any, stage: Stage, numbers: dict[int, Term], variables: dict[int, Any]) -> None:
        self.block, self.stage, self.numbers, self.variables = block, stage, numbers, variables
        lower, upper = list(stage.ranges.lower), list(stage.ranges.upper)
        self.declared = Ranges(stage.ranges.lower, stage.ranges.upper)
        for k, limits in enumerate(zip(stage.lower, stage.upper), stage.first_control):
            low, high = substitute(limits, numbers)
            lower[k], upper[k] = self.declared(low)[0], self.declared(high)[1]
        self.ranges = Ranges(lower, upper)

    def name(self, words: str) -> None:
        """Name the rows added since the last were named."""
        self.block.row_names.extend([(words, self.stage.node)] * (len(self.block.rows) - len(self.block.row_names)))

    def span(self, term: Term) -> Interval:
        """The term's range. Gathering a linear term's coefficients first keeps big-Ms small."""
        form = affine(term, uses(term))
        if form is not None:
            term = sum(c * (self.stage.symbols[k] if k >= 0 else 1.0) for k, c in form.items())
        return self.ranges(term)

    def constrain(self, method: str, term: Term, equal: bool) -> None:
        (term,) = substitute([term], self.numbers)
        sides = term.args if uses(term) and term.op == "subtract" else (0.0, 0.0)
        if not equal and (self.declared(term)[1] <= 0 or is_number(sides[0], -np.inf) or is_number(sides[1], np.inf)):
            return
        # A relation among numbers still needs a variable, so that the solver reports it.
        zero: Any = 0.0 if uses(term) else self.block.auxiliary.add()
        if not uses(term):
            zero.bounds = 0, 0
        expression = self.read(method, term, 0 if equal else 1) + zero
        self.block.rows.add(expression == 0 if equal else expression <= 0)

    def read(self, method: str, term: Term, sign: int) -> Any:
        """`sign` is 1 where a smaller value is always better, and 0 where it must be exact."""
        (term,) = substitute([term], self.numbers)
        nodes = walk([term])
        preferred = {id(term): sign}  # the same sign, for each node
        for node in reversed(nodes):
            for arg, trend in zip(node.args, _trends(node)):
                wanted = trend * preferred[id(node)]
                preferred[id(arg)] = wanted if preferred.get(id(arg), wanted) == wanted else 0
        built: dict[int, Any] = {}
        for node in nodes:
            args = [built.get(id(arg), arg) for arg in node.args]
            if node.op == "variable":
                built[id(node)] = self.variables[node.value]
            elif node.op in _SMOOTH:
                built[id(node)] = _SMOOTH[node.op](*args)
            elif node.op in ("maximum", "minimum", "absolute"):
                built[id(node)] = self._extreme(method, node, args, preferred[id(node)])
            else:
                raise UnsupportedError(
                    f"{method}() could not be read as a program: it applies numpy.{node.op} to a decision. "
                    "Write it with arithmetic, socfw.math and integer controls, or use socfw.Grid if it has few "
                    "states and controls."
                )
        return built.get(id(term), term)

    def _extreme(self, method: str, node: Expr, args: list[Any], preferred: int) -> Any:
        """Two inequalities where the optimiser prefers to make them tight, and a binary switch where not."""
        sign = -1 if node.op == "minimum" else 1
        a, b = (args[0], -args[0]) if node.op == "absolute" else args
        value, rows = self.block.auxiliary.add(), self.block.rows
        rows.add(sign * (value - a) >= 0)
        rows.add(sign * (value - b) >= 0)
        if preferred != sign:
            difference = 2.0 * node.args[0] if node.op == "absolute" else node.args[0] - node.args[1]
            low, high = self.span(sign * difference)
            if not np.isfinite(high - low):
                raise UnsupportedError(
                    f"{method}() has a non-convex {node.op} of unbounded variables. Give them finite bounds."
                )
            switch = self.block.switch.add()
            rows.add(sign * (value - a) <= max(-low, 0.0) * switch)
            rows.add(sign * (value - b) <= max(high, 0.0) * (1 - switch))
            value.bounds = self.ranges(node)
        return value


def _trends(node: Expr) -> list[int]:
    """For each argument, whether the node always rises (1) or falls (-1) with it."""
    if node.op in ("multiply", "divide"):
        a, b = (0 if uses(arg) else int(np.sign(arg)) for arg in node.args)
        return [b, a if node.op == "multiply" else 0]
    rising = node.op in ("add", "maximum", "minimum", "exp", "log", "sqrt")
    return {"subtract": [1, -1], "negative": [-1]}.get(node.op, [int(rising)] * len(node.args))
