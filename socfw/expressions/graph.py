"""Scalar expression graphs: what a problem's methods compute, recorded by running them on symbols.

A term is an `Expr` or a plain float. Truth values are 1.0 and 0.0.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array


class Untraceable(TypeError):
    """The code asked a symbol for something that only a number has."""


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


# Each operation as a NumPy function and as scalar source for Numba.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "add": (np.add, "{} + {}"),
    "subtract": (np.subtract, "{} - {}"),
    "multiply": (np.multiply, "{} * {}"),
    "divide": (np.divide, "{} / {}"),
    "negative": (np.negative, "-{}"),
    "square": (np.square, "{0} * {0}"),
    "power": (np.power, "{} ** {}"),
    "where": (lambda c, a, b: np.where(c != 0, a, b), "{1} if {0} != 0 else {2}"),
    "less_equal": (_truth(np.less_equal), "1.0 if {} <= {} else 0.0"),
    "less": (_truth(np.less), "1.0 if {} < {} else 0.0"),
    "equal": (_truth(np.equal), "1.0 if {} == {} else 0.0"),
    "logical_and": (_truth(np.logical_and), "1.0 if {} != 0 and {} != 0 else 0.0"),
    "logical_or": (_truth(np.logical_or), "1.0 if {} != 0 or {} != 0 else 0.0"),
    "logical_not": (_truth(np.logical_not), "1.0 if {} == 0 else 0.0"),
}
for _name in "absolute sqrt log exp sin cos tanh floor ceil rint sign minimum maximum remainder".split():
    _function = getattr(np, _name)
    OPERATIONS[_name] = (_function, f"np.{_name}({', '.join(['{}'] * _function.nin)})")

_REWRITES: dict[str, Callable[..., Any]] = {
    "greater_equal": lambda a, b: make("less_equal", b, a),
    "greater": lambda a, b: make("less", b, a),
    "not_equal": lambda a, b: make("logical_not", make("equal", a, b)),
    "floor_divide": lambda a, b: make("floor", make("divide", a, b)),
    "positive": lambda a: a,
    "fabs": lambda a: make("absolute", a),
    "log1p": lambda a: make("log", make("add", a, 1.0)),
    "bitwise_and": lambda a, b: make("logical_and", a, b),
    "bitwise_or": lambda a, b: make("logical_or", a, b),
    "invert": lambda a: make("logical_not", a),
    "clip": lambda a, low, high: make("minimum", make("maximum", a, low), high),
}


def _operator(op: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """An arithmetic operator that goes through NumPy's dispatch, which is slow, only for arrays."""
    ufunc = OPERATIONS[op][0]

    def apply(self: Any, other: Any) -> Any:
        args = (other, self) if reflected else (self, other)
        return make(op, *args) if isinstance(other, (Expr, float, int)) else ufunc(*args)

    return apply


class Expr(np.lib.mixins.NDArrayOperatorsMixin):
    """One node. Bit i of `uses` is set when it depends on variable i.

    Besides `OPERATIONS` there are "variable" (`value` is its index), "call" (`value` is a NumPy
    function standing for a method that could not be traced) and "item" (one output of a call).
    """

    __slots__ = ("args", "op", "uses", "value")
    shape: tuple[int, ...] = ()
    ndim = 0

    def __init__(self, op: str, args: tuple[Any, ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self.uses: int = 1 << value if op == "variable" else 0
        for arg in args:
            if isinstance(arg, Expr):
                self.uses |= arg.uses

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __pow__ = _operator("divide"), _operator("power")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `a += b` arrives with out=(a,): a scalar is a value, as a float is, so return a new one instead.
        if isinstance(options.get("out", [None])[0], Expr):
            del options["out"]
        if method == "__call__" and not options and all(isinstance(a, Expr | float | int) for a in inputs):
            return make(ufunc.__name__, *inputs)
        from .symbols import apply_ufunc

        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from .symbols import apply_function

        return apply_function(function, args, options)

    def __bool__(self) -> bool:
        raise Untraceable("a symbol is neither true nor false")

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def astype(self, kind: Any) -> "Expr":
        if kind is not float:
            raise Untraceable("a symbol cannot change its type")
        return self


Term: TypeAlias = Any  # an Expr or a float


def uses(term: Term) -> int:
    return term.uses if isinstance(term, Expr) else 0


def is_number(term: Term, value: float) -> bool:
    return not isinstance(term, Expr) and term == value


def make(op: str, *raw: Any) -> Term:
    """Build a node, folding constants and identities."""
    if op in _REWRITES:
        return _REWRITES[op](*raw)
    if op not in OPERATIONS:
        raise Untraceable(f"numpy.{op} has no symbolic form")
    args = tuple([a if isinstance(a, Expr) else float(a) for a in raw])
    if Expr not in map(type, args):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op][0](*args))
    a, b = args[0], args[-1]
    if op == "where" and not isinstance(a, Expr):
        return args[1] if a else b
    if op == "multiply":
        if is_number(a, 0) or is_number(b, 0):
            return 0.0
        if a is b:
            return Expr("square", (a,))
    if op == "power" and not isinstance(b, Expr) and b in (0, 0.5, 1, 2):
        return 1.0 if b == 0 else a if b == 1 else Expr("square" if b == 2 else "sqrt", (a,))
    if op in _NEUTRAL:
        if is_number(b, _NEUTRAL[op]):
            return a
        if is_number(a, _NEUTRAL[op]) and op not in ("subtract", "divide"):
            return b
    return Expr(op, args)


_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "minimum": np.inf, "maximum": -np.inf}


def walk(outputs: Iterable[Term], stop: Callable[[Expr], bool] = lambda node: False) -> list[Expr]:
    """Every node under `outputs`, arguments first, leaving out those where `stop` holds."""
    order: list[Expr] = []
    seen: set[int] = set()
    stack = [(term, False) for term in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif isinstance(node, Expr) and id(node) not in seen and not stop(node):
            seen.add(id(node))
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args)]
    return order


def substitute(outputs: Sequence[Term], values: dict[int, Term]) -> list[Term]:
    """The outputs with some variables, given by index, replaced."""
    mask = sum(1 << i for i in values)
    new: dict[int, Term] = {}
    for node in walk(outputs, lambda node: not node.uses & mask):
        args = tuple(new.get(id(a), a) for a in node.args)
        if node.op == "variable":
            new[id(node)] = values[node.value]
        else:
            new[id(node)] = make(node.op, *args) if node.op in OPERATIONS else Expr(node.op, args, node.value)
    return [new.get(id(term), term) for term in outputs]


class Function:
    """Evaluates terms with NumPy: a (batch, variables) array in, (batch, outputs) out."""

    def __init__(self, outputs: Sequence[Term], nodes: list[Expr] | None = None) -> None:
        self.nodes = walk(outputs) if nodes is None else nodes
        self.constants = np.array([0.0 if isinstance(t, Expr) else t for t in outputs])
        self.varying = [(k, t) for k, t in enumerate(outputs) if isinstance(t, Expr)]

    def node_values(self, *blocks: Array) -> dict[int, Any]:
        """The value of every node, by its id."""
        columns = [column for block in blocks for column in block.T]
        values: dict[int, Any] = {}
        for node in self.nodes:
            args = [values.get(id(a), a) for a in node.args]
            if node.op == "variable":
                values[id(node)] = columns[node.value]
            elif node.op == "call":
                values[id(node)] = node.value([np.broadcast_to(a, len(blocks[0])) for a in args])
            elif node.op == "item":
                values[id(node)] = args[0][node.value]
            else:
                values[id(node)] = OPERATIONS[node.op][0](*args)
        return values

    def outputs(self, values: dict[int, Any], count: int) -> Array:
        result = np.empty((count, len(self.constants)))
        result[:] = self.constants
        for k, term in self.varying:
            result[:, k] = values[id(term)]
        return result

    def __call__(self, *blocks: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.outputs(self.node_values(*blocks), len(blocks[0]))
