"""Reads one node of a problem into expressions.

Each method runs once on symbols, and the trace is checked against plain calls. One that cannot run so,
or that does something else on symbols, is kept as an opaque call, which only the grid and simulation can use.
"""

import copy
import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError, suggest
from ..expressions.analysis import NarrowedRanges, Ranges
from ..expressions.graph import Expr, Function, Term, make, substitute, walk
from ..expressions.symbols import TURNED, NeedsWhole, plain
from . import calls
from .calls import Call, Flatten, random_states
from .horizon import Lattice
from .probing import refuse_if_stateful, settle_opaque, trace_is_faithful
from .problem import Problem, UnknownName, Values, places_read
from .variables import NO_STATE, Layout

NO_NAMES = Layout("constraint", {})


def read(
    name: str,
    method: Any,
    node: int,
    layouts: list[Layout],
    inputs: list[Term],
    flatten: Flatten,
    problem: Problem | None = None,
) -> list[Term]:
    """The method's values as terms, when the variables of `layouts` are `inputs`."""
    call = Call(name, method, node, layouts, flatten, problem)
    own = all(isinstance(term, Expr) and term.op == "variable" and term.value == k for k, term in enumerate(inputs))
    symbols: list[Term] = inputs if own else [Expr("variable", value=k) for k in range(len(inputs))]
    looks_up = False
    try:
        terms = call.trace(symbols)
    except SocfwError:
        raise
    except Exception as error:
        terms, looks_up = None, isinstance(error, NeedsWhole)
    inherited = getattr(method, "__func__", None) is getattr(Problem, name, method)
    if terms is not None and (inherited or trace_is_faithful(call, terms, symbols)):
        return terms if own else substitute(terms, dict(enumerate(inputs)))
    finite = all(layout.integer.all() for layout in layouts if layout.kind != "noise")
    settle_opaque(call, traced=terms is not None, by_points=looks_up or finite or name == "chances")
    opaque = Expr("call", tuple(inputs), call)
    return [Expr("item", (opaque,), k) for k in range(call.count)]


def read_scalar(
    name: str, method: Any, node: int, layouts: list[Layout], inputs: list[Term], problem: Problem | None = None
) -> Term:
    def flatten(value: Any, entries: Any) -> list[Any]:
        if value is None:
            raise SocfwError(f"{name}() returned None. It must return a number.")
        return entries(f"The value of {name}()", value, ())

    return read(name, method, node, layouts, inputs, flatten, problem)[0]


def gives_chances(problem: Problem) -> bool:
    method = problem.chances
    if not callable(method) or getattr(method, "__func__", None) is Problem.chances:
        return False
    try:
        inspect.signature(method).bind(None)
    except (TypeError, ValueError):
        return False  # a helper of the problem's own
    return True


def _read_chances(problem: Problem, node: int, layouts: list[Layout], symbols: list[Term]) -> list[Term]:
    """It is called as the other methods are, but sees only what is known before the noise."""
    states, noises, controls = layouts
    known = [*states.shapes, *(name for name, part in controls.slices.items() if controls.early[part].all())]
    seen = np.r_[np.ones(states.size, bool), np.zeros(noises.size, bool), controls.early]

    def chances(s: Values) -> Any:
        try:
            return problem.chances(Values("chances", node, {name: s[name] for name in known}, problem))
        except UnknownName as error:
            raise UnknownName(f"{error} It sees the states, and the controls that have before_noise=True.") from None

    def flatten(result: Any, entries: Any) -> list[Any]:
        if isinstance(result, Mapping | Expr) or not np.iterable(result):
            raise SocfwError("chances() must return a list with one probability for each outcome in the data.")
        return [e for k, item in enumerate(result) for e in entries(f"Chance {k}", item, ())]

    unseen = np.concatenate([np.clip(0.0, layout.lower, layout.upper) for layout in layouts]).tolist()
    inputs = [symbol if shown else rest for symbol, shown, rest in zip(symbols, seen, unseen)]
    return read("chances", chances, node, layouts, inputs, flatten, problem)


def _by_name(method: str, result: Any, layout: Layout) -> Mapping[str, Any]:
    if not isinstance(result, (dict, Mapping)):
        raise SocfwError(f"{method}() must return a dict by {layout.kind} name, not {type(result).__name__}.")
    for name in result:
        if name not in layout.shapes:
            hint = "The problem's states are empty." if NO_STATE in layout.shapes else suggest(name, layout.shapes)
            raise SocfwError(f"{method}() returns {name!r}, which is no {layout.kind}. {hint}")
    return result


class Stage:
    """One node as terms in the variables [states, noises, controls], with the objective as a cost.

    `cost` is the stage's own; `total` adds the discounted terminal cost times the chance of ending.
    `node` is the problem's own, which a joined model may number otherwise.
    `rows` are (term, is an equality): the term is at most zero, or zero. `named` has their names, if they have
    any, and `sides` is -1 for those that were written with >=, whose right-hand side the term adds.
    `chances` has the probability of each outcome in the data, if the problem gives them.
    """

    chances: Sequence[Term] = ()
    copied: "Stage | None" = None  # the node's stage whose terms this one shares
    growth: Term = 1.0  # multiplies what follows, in a model whose states are shares

    def __init__(self, problem: Problem, node: int, layouts: list[Layout], sign: float, exit_weight: float) -> None:
        self.node = node
        symbols: list[Term] = [Expr("variable", value=i) for i in range(sum(layout.size for layout in layouts))]
        self._declare(layouts, symbols)

        # A rare draw may change no value that is probed, but it moves its generator.
        before = random_states(problem.objective) if node < 2 else None
        self.next = read("transition", problem.transition, node, layouts, symbols, self._next, problem)
        self.cost = sign * read_scalar("objective", problem.objective, node, layouts, symbols, problem)
        self.terminal: Term = 0.0
        if exit_weight:
            self.terminal = sign * read_scalar("terminal", problem.terminal, node, layouts[:1], self.next, problem)
        self.total = self.cost + exit_weight * self.terminal
        limits = read("bounds", problem.bounds, node, layouts[:2], symbols[: self.first_control], self._limits, problem)
        self.lower = [make("maximum", a, b) for a, b in zip(limits, self.controls.lower)]
        self.upper = [make("minimum", a, b) for a, b in zip(limits[self.controls.size :], self.controls.upper)]
        for k, (nodes, low, high) in self.controls.part_time.items():
            here = node in nodes
            self.lower[k] = make("maximum", self.lower[k], low) if here else 0.0
            self.upper[k] = make("minimum", self.upper[k], high) if here else 0.0
        self.named = NO_NAMES
        relations = read("constraints", problem.constraints, node, layouts, symbols, self._relations, problem)
        self.rows = [_row(relation) for relation in relations]
        self.sides = np.array([-1.0 if getattr(relation, "value", None) == TURNED else 1.0 for relation in relations])
        if gives_chances(problem):
            self.chances = _read_chances(problem, node, layouts, symbols)
        if before is not None and before != random_states(problem.objective):
            for name, count in {"transition": 3, "objective": 3, "terminal": 1, "bounds": 2, "constraints": 3}.items():
                refuse_if_stateful(Call(name, getattr(problem, name), node, layouts[:count], lambda *_: [], problem))

    def _declare(self, layouts: list[Layout], symbols: list[Term]) -> None:
        self.states, self.noises, self.controls = layouts
        self.symbols, self.first_control = symbols, self.states.size + self.noises.size
        self.control_mask = ((1 << self.controls.size) - 1) << self.first_control
        self.noise_mask = ((1 << self.noises.size) - 1) << self.states.size

    def rewired(
        self,
        layouts: list[Layout],
        symbols: list[Term],
        noises: list[Term],
        added: list[Term],
        controls: list[Term] | None = None,
    ) -> "Stage":
        """This stage with more states, whose next values are `added`, and with terms in place of its noises.

        With terms in place of its `controls` too, the bounds are left for the caller to restate.
        """
        stage = Stage.__new__(Stage)
        stage.node, stage.named, stage.sides = self.node, self.named, self.sides
        stage._declare(layouts, symbols)
        inputs = dict(enumerate([*symbols[: self.states.size], *noises, *(controls or symbols[stage.first_control :])]))
        old = [self.cost, self.terminal, self.total, *self.next, *self.lower, *self.upper, *(t for t, _ in self.rows)]
        new = iter(substitute(old, inputs))
        stage.cost, stage.terminal, stage.total = islice(new, 3)
        stage.next = [*islice(new, self.states.size), *added]
        stage.lower, stage.upper = (list(islice(new, self.controls.size)) for _ in range(2))
        stage.rows = [(term, equal) for term, (_, equal) in zip(new, self.rows)]
        return stage

    def _next(self, result: Any, entries: Any) -> list[Any]:
        result = _by_name("transition", result, self.states)
        shapes = self.states.shapes
        if NO_STATE in shapes:
            return entries("The next state", 0.0, ())
        if len(result) < len(shapes):
            missing = next(name for name in shapes if name not in result)
            raise SocfwError(f"transition() gives no next value for the state {missing!r}.")
        return [e for name in shapes for e in entries(f"The next {name!r}", result[name], shapes[name])]

    def _limits(self, result: Any, entries: Any) -> list[Any]:
        result = _by_name("bounds", {} if result is None else result, self.controls)
        flat = []
        for side, default in enumerate((-np.inf, np.inf)):
            for name, shape in self.controls.shapes.items():
                pair = result.get(name, (None, None))
                if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                    raise SocfwError(f"bounds() must give a (lower, upper) pair for {name!r}.")
                flat += entries(f"A bound of {name!r}", default if pair[side] is None else pair[side], shape)
        return flat

    def _relations(self, result: Any, entries: Any) -> list[Any]:
        if isinstance(result, Mapping):
            shapes = {str(name): plain(item).shape for name, item in result.items()}
            if self.named is NO_NAMES and entries is calls.entries:  # a batch has a further axis
                self.named = Layout("constraint", shapes)
            return [e for name, item in result.items() for e in entries(f"The constraint {name!r}", item, None)]
        if isinstance(result, Expr | np.ndarray) or not np.iterable(result):
            raise SocfwError("constraints() must return a list of <=, >= and == relations, or a dict of them by name.")
        return [e for k, item in enumerate(result) for e in entries(f"Constraint {k}", item, None)]

    def row_title(self, k: int) -> str:
        return f"constraint {self.named.labels[k]!r}" if self.named.size else f"constraint {k}"

    def by_method(self) -> dict[str, list[Term]]:
        return {
            "transition": self.next,
            "objective": [self.cost],
            "terminal": [self.terminal],
            "bounds": self.lower + self.upper,
            "constraints": [term for term, _ in self.rows],
        } | ({"chances": list(self.chances)} if self.chances else {})

    @cached_property
    def terms(self) -> list[Term]:
        return [term for terms in self.by_method().values() for term in terms]

    @cached_property
    def opaque_method(self) -> str | None:
        """The first method that could not be read on symbols."""
        return next((node.value.name for node in walk(self.terms) if node.op == "call"), None)

    def require_symbols(self) -> None:
        if self.opaque_method:
            raise UnsupportedError(
                f"{self.opaque_method}() could not be read as an expression, because it calls code that needs "
                "numbers, or computes something else on symbols. Write it with arithmetic and socfw.math, or use "
                "socfw.Grid if the problem has at most 4 continuous states and 3 continuous controls."
            )

    @cached_property
    def ranges(self) -> Ranges:
        layouts = (self.states, self.noises, self.controls)
        return Ranges([a for lay in layouts for a in lay.lower], [a for lay in layouts for a in lay.upper])

    @cached_property
    def feasible_ranges(self) -> Ranges:
        """As `ranges`, for decisions that keep the next states within their bounds."""
        return NarrowedRanges(self.ranges, list(zip(self.next, self.states.lower, self.states.upper)))

    @cached_property
    def limits(self) -> Function:
        """(states, noises) to the controls' lower bounds, then their upper bounds."""
        return Function(self.lower + self.upper)

    @cached_property
    def outcome(self) -> Function:
        """(states, noises, controls) to the cost, the terminal cost, the next states, then the rows."""
        return Function([self.cost, self.terminal, *self.next, *(term for term, _ in self.rows)])

    @cached_property
    def motion(self) -> Function:
        """(states, noises, controls) to the next states."""
        return Function(self.next)

    def where(self, state: Array, noise: Array) -> str:
        """Names a point, for messages."""
        seen = f", noise {self.noises.describe(noise)}" if self.noises.size else ""
        return f"node {self.node}, state {self.states.describe(state)}{seen}"


def read_stages(problem: Problem, layouts: list[Layout], sign: float, exit_weights: Array) -> list[Stage]:
    """Each node's stage. A trace that never asked which node it was at serves the others that are told the same."""
    horizon, stages = problem.horizon, list[Stage]()
    shared: dict[tuple[float, int | None], Stage] = {}
    for node, weight in enumerate(exit_weights.tolist()):
        step = horizon.places[node][0] if isinstance(horizon, Lattice) else None
        if known := shared.get((weight, None)) or shared.get((weight, step)):
            stages.append(copy.copy(known))
            stages[-1].node, stages[-1].copied = node, known
            continue
        with places_read() as asked:
            stages.append(stage := Stage(problem, node, layouts, sign, weight))
        if asked <= {"stage"} and not layouts[-1].part_time and len(exit_weights) > 1 and not stage.opaque_method:
            shared[weight, step if asked else None] = stage
    return stages


def _row(relation: Term) -> tuple[Term, bool]:
    op = relation.op if isinstance(relation, Expr) else "constant"
    if op in ("less_equal", "equal"):
        return relation.args[0] - relation.args[1], op == "equal"
    if op in ("item", "logical_and", "logical_or") or (op == "constant" and relation in (0, 1)):
        return 1.0 - relation, False
    raise SocfwError("constraints() must return <=, >= and == relations; strict <, > and != are not allowed.")
