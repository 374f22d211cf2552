"""Compiles a stage's expressions into one small native function, `f(memory, part)`.

The search kernels are compiled once and cached on disk; they call this through a pointer. Numbers
live in `memory` and not in the code, so problems that differ only in parameters share one function.
The source is built from operation templates and indices alone: no text of the user's enters it.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.expression import OPERATIONS, Array, Expr, Term, walk

_compiled: dict[str, Any] = {}
_lock = threading.Lock()


def generate(parts: Sequence[dict[int, Term]], reserved: int, varying: int) -> tuple[str, Array]:
    """Source in which part k stores each of its terms at its slot, and the initial memory.

    Variable i is at slot i. Whatever does not depend on the variables in the mask `varying` is
    computed once, by part 0, which must run first.
    """
    memory = [0.0] * reserved
    numbers: dict[int, int] = {}
    distinct: dict[tuple, int] = {}
    for node in walk(term for part in parts for term in part.values()):
        key = (node.op, node.value, *(numbers[id(a)] if isinstance(a, Expr) else a.hex() for a in node.args))
        numbers[id(node)] = distinct.setdefault(key, len(distinct))
    hoisted: dict[int, tuple[int, Expr]] = {}

    def allocate(value: float) -> int:
        memory.append(value)
        return len(memory) - 1

    def body(outputs: dict[int, Term], first: bool) -> list[str]:
        lines, done = [], set()

        def elsewhere(node: Expr) -> bool:
            return node.op == "variable" or not (first or node.uses & varying)

        def name(term: Term) -> str:
            if not isinstance(term, Expr):
                return f"z[{allocate(term)}]"
            if term.op == "variable":
                return f"z[{term.value}]"
            number = numbers[id(term)]
            if elsewhere(term) and number not in hoisted:
                hoisted[number] = allocate(0.0), term
            return f"z[{hoisted[number][0]}]" if elsewhere(term) else f"t{number}"

        for node in walk(outputs.values(), elsewhere):
            if numbers[id(node)] not in done:
                done.add(numbers[id(node)])
                lines.append(f"{name(node)} = {OPERATIONS[node.op][1].format(*map(name, node.args))}")
        return lines + [f"z[{slot}] = {name(term)}" for slot, term in outputs.items()] + ["return"]

    bodies = {k: body(parts[k], False) for k in range(len(parts) - 1, 0, -1)}
    bodies[0] = body(parts[0] | dict(hoisted.values()), True)
    source = "def stage(z, part):\n"
    for k, lines in bodies.items():
        source += f"    if part == {k}:\n" + "".join(f"        {line}\n" for line in lines)
    return source, np.array(memory)


def address(source: str) -> int:
    from numba import cfunc, types

    with _lock:
        if source not in _compiled:
            scope: dict[str, Any] = {"np": np}
            exec(source, scope)
            signature = types.void(types.CPointer(types.float64), types.int64)
            _compiled[source] = cfunc(signature, error_model="numpy")(scope["stage"])
        return _compiled[source].address
