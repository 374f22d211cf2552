"""Expression graphs as plain arrays, and a test of whether two graphs compute the same."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..expressions.graph import OPERATIONS, Expr, Function, Term, walk
from .calls import STEP_ROUNDING, differ

# Saved files hold positions in this list, so add only at its end.
_CODES = """variable constant add subtract multiply divide negative square power where less_equal less equal
logical_and logical_or logical_not absolute sqrt log exp sin cos tanh floor ceil rint sign minimum maximum
remainder output""".split()
_CODE = {name: code for code, name in enumerate(_CODES)}
_ARITY = 3


def to_table(terms: Sequence[Term]) -> Array | None:
    """One row for each node: its operation, then its value or its arguments' rows. None for an opaque call."""
    rows: list[list[float]] = []
    place: dict[int, int] = {}

    def add(op: str, *entries: float) -> int:
        rows.append([_CODE[op], *entries, *[-1] * (_ARITY - len(entries))])
        return len(rows) - 1

    def row_of(term: Term) -> int:
        return place[id(term)] if isinstance(term, Expr) else add("constant", term)

    for node in walk(terms):
        if node.op not in _CODE:
            return None
        place[id(node)] = add(node.op, *([node.value] if node.op == "variable" else map(row_of, node.args)))
    for term in terms:
        add("output", row_of(term))
    return np.array(rows, dtype=float).reshape(-1, 1 + _ARITY)


def from_table(table: Array, variables: int) -> list[Term]:
    nodes: list[Term] = []
    outputs: list[Term] = []
    for code, *entries in table.tolist():
        op = _CODES[int(code)]
        if op == "constant":
            nodes.append(float(entries[0]))
        elif op == "variable":
            nodes.append(Expr(op, value=range(variables)[int(entries[0])]))
        else:
            args = tuple(nodes[int(k)] for k in entries if k >= 0)
            nodes.append(Expr(op, args) if op in OPERATIONS else args[0])
            if op == "output":
                outputs += args
    return outputs


def constants(terms: Sequence[Term]) -> set[float]:
    found = [*terms, *(arg for node in walk(terms) for arg in node.args)]
    return {float(term) for term in found if not isinstance(term, Expr) and np.isfinite(term)}


def values_and_slack(terms: Sequence[Term], points: Array) -> tuple[Array, Array]:
    """The terms at the points, and how far rounding may have moved them, from the largest step on the way."""
    function = Function(terms)
    with np.errstate(all="ignore"):
        values = function.node_values(points)
        sizes: dict[int, Array] = {}
        for node in function.nodes:
            size = np.zeros(len(points)) if node.op == "call" else np.abs(values[id(node)])
            carried = [sizes[id(a)] if isinstance(a, Expr) else abs(a) for a in node.args]
            if node.op in ("multiply", "square"):
                size = carried[0] * carried[-1]
            elif node.op == "divide":
                size = np.fmax(carried[0], size * carried[1]) / np.abs(values.get(id(node.args[1]), node.args[1]))
            elif node.op in ("add", "subtract", "negative", "absolute", "minimum", "maximum", "where"):
                for arg, before in zip(node.args, carried):
                    if node.op in ("add", "subtract") or isinstance(arg, Expr):
                        size = np.fmax(size, before)
            sizes[id(node)] = size
    largest = np.array([sizes.get(id(term), np.zeros(len(points))) for term in terms]).reshape(-1, len(points)).T
    return function.outputs(values, len(points)), STEP_ROUNDING * largest


def same_values(found: Array, saved: Array, slack: Array) -> bool:
    """Equal to rounding wherever both are defined. Far from where a problem lives, one form may overflow."""
    if found.shape != saved.shape:
        return False
    return not (differ(found, saved, slack) & np.isfinite(found) & np.isfinite(saved)).any()
