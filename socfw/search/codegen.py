"""Lays a stage's expressions out as the parts of one small native function, `f(memory, part)`.

The search kernels are compiled once and cached on disk; they call this through a pointer. Numbers
live in `memory` and not in the code, so problems that differ only in parameters share one function.
"""

from collections.abc import Callable, Sequence

from ..expressions.graph import Expr, Term, walk
from .native import Operand, Part, Source, Step, address


class Generator:
    """Writes the function part by part. Variable i is at slot i; `memory` is the initial contents."""

    def __init__(self, reserved: int) -> None:
        self.memory = [0.0] * reserved
        self._parts: dict[int, Part] = {}
        self._numbers: dict[int, int] = {}  # by the node's id; equal nodes share a number
        self._nodes: list[Expr] = []  # keeps those ids alive
        self._distinct: dict[tuple, int] = {}

    def _allocate(self, value: float) -> int:
        self.memory.append(value)
        return len(self.memory) - 1

    def _part(self, outputs: dict[int, Term], given: Callable[[Expr], bool], fetch: Callable[[Term], Operand]) -> Part:
        """Computes the `outputs`, by slot. `fetch` says where to find numbers, and the nodes that are `given`."""
        numbers = self._numbers
        for node in walk(outputs.values(), lambda node: id(node) in numbers):
            key = (node.op, node.value, *[numbers[id(a)] if isinstance(a, Expr) else a.hex() for a in node.args])
            numbers[id(node)] = self._distinct.setdefault(key, len(self._distinct))
            self._nodes.append(node)

        def operand(term: Term) -> Operand:
            computed = isinstance(term, Expr) and not given(term)
            return Operand(Source.STEP, numbers[id(term)]) if computed else fetch(term)

        nodes = {numbers[id(node)]: node for node in walk(outputs.values(), given)}
        steps = tuple(Step(number, node.op, tuple(map(operand, node.args))) for number, node in nodes.items())
        return Part(steps, tuple((slot, operand(term)) for slot, term in outputs.items()))

    def add_points(self, parts: Sequence[dict[int, Term]], varying: int) -> None:
        """Part k stores each of its terms at its slot. What does not depend on the variables in the
        mask `varying` is computed once, by part 0, which must run first."""
        hoisted: dict[int, tuple[int, Expr]] = {}

        def fetch(term: Term) -> Operand:
            if not isinstance(term, Expr):
                return Operand(Source.SLOT, self._allocate(term))
            if term.op == "variable":
                return Operand(Source.SLOT, term.value)
            if self._numbers[id(term)] not in hoisted:
                hoisted[self._numbers[id(term)]] = self._allocate(0.0), term
            return Operand(Source.SLOT, hoisted[self._numbers[id(term)]][0])

        def invariant(node: Expr) -> bool:
            return node.op == "variable" or not node.uses & varying

        for k in range(len(parts) - 1, 0, -1):
            self._parts[k] = self._part(parts[k], invariant, fetch)
        self._parts[0] = self._part(parts[0] | dict(hoisted.values()), _is_variable, fetch)

    def add_loop(self, count: int, inputs: dict[int, int], outputs: dict[int, Term]) -> None:
        """A part that runs memory[count] cases at once, in a loop that the compiler can vectorise.

        `inputs` gives, by variable, the slot where its row of cases starts, as `outputs` does by term.
        """

        def fetch(term: Term) -> Operand:
            if isinstance(term, Expr) and term.value in inputs:
                return Operand(Source.ROW, inputs[term.value])
            return Operand(Source.SLOT, term.value if isinstance(term, Expr) else self._allocate(term))

        self._parts[len(self._parts)] = self._part(outputs, _is_variable, fetch)._replace(cases=count)

    def compiled(self) -> int:
        """The function's address."""
        return address(tuple(self._parts[k] for k in range(len(self._parts))))


def _is_variable(node: Expr) -> bool:
    return node.op == "variable"
