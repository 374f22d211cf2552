"""Compiles a stage's expressions into one small native function, `f(memory, part)`.

The search kernels are compiled once and cached on disk; they call this through a pointer. Numbers
live in `memory` and not in the code, so problems that differ only in parameters share one function.
The source is built from operation templates and indices alone: no text of the user's enters it.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..expressions.graph import OPERATIONS, Expr, Term, walk

_compiled: dict[str, Any] = {}
_lock = threading.Lock()


class Generator:
    """Writes the function part by part. Variable i is at slot i; `memory` is the initial contents."""

    def __init__(self, reserved: int) -> None:
        self.memory = [0.0] * reserved
        self._bodies: dict[int, list[str]] = {}
        self._numbers: dict[int, int] = {}  # by the node's id; equal nodes share a number
        self._nodes: list[Expr] = []  # keeps those ids alive
        self._distinct: dict[tuple, int] = {}

    def _allocate(self, value: float) -> int:
        self.memory.append(value)
        return len(self.memory) - 1

    def _lines(
        self, outputs: dict[str, Term], given: Callable[[Expr], bool], fetch: Callable[[Term], str]
    ) -> list[str]:
        """Assignments to the `outputs`. `fetch` names numbers, and the nodes that are `given`."""
        numbers = self._numbers
        for node in walk(outputs.values(), lambda node: id(node) in numbers):
            key = (node.op, node.value, *[numbers[id(a)] if isinstance(a, Expr) else a.hex() for a in node.args])
            numbers[id(node)] = self._distinct.setdefault(key, len(self._distinct))
            self._nodes.append(node)

        def name(term: Term) -> str:
            return f"t{numbers[id(term)]}" if isinstance(term, Expr) and not given(term) else fetch(term)

        nodes = {numbers[id(node)]: node for node in walk(outputs.values(), given)}
        lines = [f"t{k} = {OPERATIONS[node.op][1].format(*map(name, node.args))}" for k, node in nodes.items()]
        return lines + [f"{target} = {name(term)}" for target, term in outputs.items()]

    def add_points(self, parts: Sequence[dict[int, Term]], varying: int) -> None:
        """Part k stores each of its terms at its slot. What does not depend on the variables in the
        mask `varying` is computed once, by part 0, which must run first."""
        hoisted: dict[int, tuple[int, Expr]] = {}

        def fetch(term: Term) -> str:
            if not isinstance(term, Expr):
                return f"z[{self._allocate(term)}]"
            if term.op != "variable" and self._numbers[id(term)] not in hoisted:
                hoisted[self._numbers[id(term)]] = self._allocate(0.0), term
            return f"z[{term.value if term.op == 'variable' else hoisted[self._numbers[id(term)]][0]}]"

        def invariant(node: Expr) -> bool:
            return node.op == "variable" or not node.uses & varying

        for k in range(len(parts) - 1, 0, -1):
            self._bodies[k] = self._lines({f"z[{slot}]": term for slot, term in parts[k].items()}, invariant, fetch)
        first = {f"z[{slot}]": term for slot, term in (parts[0] | dict(hoisted.values())).items()}
        self._bodies[0] = self._lines(first, lambda node: node.op == "variable", fetch)

    def add_loop(self, count: int, inputs: dict[int, int], outputs: dict[int, Term]) -> None:
        """A part that runs z[count] cases at once, in a loop that the compiler can vectorise.

        `inputs` gives, by variable, the slot where its row of cases starts, as `outputs` does by term.
        """
        before: dict[str, None] = {}

        def fetch(term: Term) -> str:
            if isinstance(term, Expr) and term.value in inputs:
                return f"z[{inputs[term.value]} + j]"
            slot = term.value if isinstance(term, Expr) else self._allocate(term)
            before[f"c{slot} = z[{slot}]"] = None
            return f"c{slot}"

        lines = self._lines(
            {f"z[{slot} + j]": term for slot, term in outputs.items()}, lambda n: n.op == "variable", fetch
        )
        self._bodies[len(self._bodies)] = [
            *before,
            f"for j in range(int(z[{count}])):",
            *(f"    {line}" for line in lines),
        ]

    def source(self) -> str:
        blocks = (
            f"    if part == {k}:\n" + "".join(f"        {line}\n" for line in [*lines, "return"])
            for k, lines in self._bodies.items()
        )
        return "def stage(z, part):\n" + "".join(blocks)


def address(source: str) -> int:
    from numba import cfunc, types

    with _lock:
        if source not in _compiled:
            scope: dict[str, Any] = {"np": np}
            exec(source, scope)
            signature = types.void(types.CPointer(types.float64), types.int64)
            _compiled[source] = cfunc(signature, error_model="numpy")(scope["stage"])
        return _compiled[source].address
