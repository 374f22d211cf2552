"""Compiles straight-line arithmetic on an array of numbers into a native function, `f(memory, part)`.

Each model needs its own function in each process. So the steps are written directly as LLVM instructions: from Python
source, Numba would spend seconds on inferring types that are all known.
"""

import threading
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

_NUMBER, _INDEX = ir.DoubleType(), ir.IntType(64)
_ZERO, _ONE = _NUMBER(0.0), _NUMBER(1.0)


class Source(Enum):
    STEP = auto()  # the result of an earlier step
    SLOT = auto()  # a number in memory
    ROW = auto()  # in a loop, this case's number in the row that starts at a slot


class Operand(NamedTuple):
    source: Source
    number: int


class Step(NamedTuple):
    number: int
    operation: str
    operands: tuple[Operand, ...]


class Part(NamedTuple):
    """Takes its steps, and stores each output at its slot. If `cases` is the slot of a count, it is a loop."""

    steps: tuple[Step, ...]
    outputs: tuple[tuple[int, Operand], ...]
    cases: int | None = None


def _library(name: str, code: Any, *args: Any) -> Any:
    kind = ir.FunctionType(_NUMBER, [_NUMBER] * len(args))
    return code.call(code.module.globals.get(name) or ir.Function(code.module, kind, name), args)


def _truth(code: Any, test: Any) -> Any:
    return code.select(test, _ONE, _ZERO)


def _is_true(code: Any, x: Any) -> Any:
    return code.fcmp_unordered("!=", x, _ZERO)


def _compare(relation: str, code: Any, x: Any, y: Any) -> Any:
    return _truth(code, code.fcmp_ordered(relation, x, y))


def _extreme(relation: str, code: Any, x: Any, y: Any) -> Any:
    """NaN if either is, as in NumPy."""
    return code.select(code.fcmp_unordered("uno", x, x), x, code.select(code.fcmp_ordered(relation, x, y), x, y))


def _sign(code: Any, x: Any) -> Any:
    side = code.fsub(_compare(">", code, x, _ZERO), _compare("<", code, x, _ZERO))
    return code.select(code.fcmp_unordered("uno", x, x), x, side)


def _remainder(code: Any, x: Any, y: Any) -> Any:
    """With the sign of y, as in NumPy."""
    rest = code.frem(x, y)
    opposed = code.xor(code.fcmp_ordered("<", rest, _ZERO), code.fcmp_ordered("<", y, _ZERO))
    return code.fadd(rest, code.select(code.and_(opposed, code.fcmp_ordered("!=", rest, _ZERO)), y, _ZERO))


#: The instructions for each of `expressions.operations`.
_INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    "add": ir.IRBuilder.fadd,
    "subtract": ir.IRBuilder.fsub,
    "multiply": ir.IRBuilder.fmul,
    "divide": ir.IRBuilder.fdiv,
    "negative": ir.IRBuilder.fneg,
    "square": lambda code, x: code.fmul(x, x),
    "where": lambda code, test, x, y: code.select(_is_true(code, test), x, y),
    "less_equal": partial(_compare, "<="),
    "less": partial(_compare, "<"),
    "equal": partial(_compare, "=="),
    "logical_and": lambda code, x, y: _truth(code, code.and_(_is_true(code, x), _is_true(code, y))),
    "logical_or": lambda code, x, y: _truth(code, code.or_(_is_true(code, x), _is_true(code, y))),
    "logical_not": lambda code, x: _compare("==", code, x, _ZERO),
    "minimum": partial(_extreme, "<="),
    "maximum": partial(_extreme, ">="),
    "sign": _sign,
    "remainder": _remainder,
    "tanh": partial(_library, "tanh"),
    "power": partial(_library, "llvm.pow.f64"),
    "absolute": partial(_library, "llvm.fabs.f64"),
    **{name: partial(_library, f"llvm.{name}.f64") for name in "sqrt log exp sin cos floor ceil rint".split()},
}


def _write_steps(code: Any, memory: Any, part: Part, known: dict[Operand, Any], case: Any = None) -> None:
    """`known` has the operands that need no loading, and `case` is a loop's counter."""

    def pointer(slot: int) -> Any:
        return code.gep(memory, [_INDEX(slot) if case is None else code.add(_INDEX(slot), case)], inbounds=True)

    def value(operand: Operand) -> Any:
        return known[operand] if operand in known else code.load(pointer(operand.number))

    for number, operation, operands in part.steps:
        known[Operand(Source.STEP, number)] = _INSTRUCTIONS[operation](code, *map(value, operands))
    for slot, operand in part.outputs:
        code.store(value(operand), pointer(slot))


def _write_loop(code: Any, memory: Any, part: Part) -> None:
    def load(slot: int | None) -> Any:
        return code.load(code.gep(memory, [_INDEX(slot)]))

    # What all the cases share is loaded first. Inside the loop, the compiler would fear that a store had changed it.
    operands = [operand for step in part.steps for operand in step.operands] + [operand for _, operand in part.outputs]
    shared = {operand: load(operand.number) for operand in operands if operand.source is Source.SLOT}
    count, before = code.fptosi(load(part.cases), _INDEX), code.block
    body, after = code.append_basic_block(), code.append_basic_block()
    code.cbranch(code.icmp_signed(">", count, _INDEX(0)), body, after)
    code.position_at_end(body)
    case = code.phi(_INDEX)
    _write_steps(code, memory, part, shared, case)
    following = code.add(case, _INDEX(1), flags=["nsw"])
    case.add_incoming(_INDEX(0), before)
    case.add_incoming(following, code.block)
    code.cbranch(code.icmp_signed("<", following, count), body, after)
    code.position_at_end(after)


def _compile(parts: tuple[Part, ...]) -> Any:
    signature = types.void(types.CPointer(types.float64), types.int64)

    def write(context: Any, code: Any, _: Any, arguments: Any) -> Any:
        memory, chosen = arguments
        end = code.append_basic_block()
        switch = code.switch(chosen, end)
        for k, part in enumerate(parts):
            switch.add_case(_INDEX(k), block := code.append_basic_block())
            code.position_at_end(block)
            if part.cases is None:
                _write_steps(code, memory, part, {})
            else:
                _write_loop(code, memory, part)
            code.branch(end)
        code.position_at_end(end)
        return context.get_dummy_value()

    run: Any = intrinsic(lambda context, memory, part: (signature, write))

    def stage(memory: Any, part: Any) -> None:
        run(memory, part)

    return cfunc(signature)(stage)


_compiled: dict[tuple[Part, ...], Any] = {}
_lock = threading.Lock()


def address(parts: tuple[Part, ...]) -> int:
    """Of the function whose part k is `parts[k]`. It lives as long as the process."""
    with _lock:
        if parts not in _compiled:
            _compiled[parts] = _compile(parts)
        return _compiled[parts].address
