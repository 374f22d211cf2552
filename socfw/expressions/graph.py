"""Walks, rewrites and evaluates the graph of terms that a trace leaves.

Code that reads graphs imports all that it needs from here. `symbols` is how they are built.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .operations import OPERATIONS
from .symbols import Expr, Term, is_number, make

__all__ = ["OPERATIONS", "Expr", "Function", "Term", "is_number", "make", "substitute", "uses", "walk"]


def uses(term: Term) -> int:
    """The variables that `term` depends on, as a mask: bit i stands for variable i."""
    return term.uses if isinstance(term, Expr) else 0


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
                values[id(node)] = OPERATIONS[node.op](*args)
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

    def crossed(self, rows: Array, columns: Array, cases: Array) -> Array:
        """At each of `rows` with each of `columns`, and a row of `cases` for each such pair. No call may be opaque."""
        shape = len(rows), len(columns)
        blocks = rows[None], columns[:, None], cases.reshape(*shape, -1).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            values = self.node_values(*blocks)
        result = np.empty((*shape, len(self.constants)))
        result[:] = self.constants
        for k, term in self.varying:
            result[..., k] = values[id(term)]
        return result.reshape(-1, len(self.constants))
