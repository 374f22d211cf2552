"""How a search calls a stage's compiled function, `f(z, part)`, and where it finds the results.

The array z starts with the state, the noise and the controls. With n controls, part k < n computes
the interval of the k-th control to be chosen, part n the outcome, part n + 1 the cost's slope in the
last control, and part n + 2 tries a row of guesses. Part 0 must run first for each state and noise.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..arrays import Array

# Outputs, from `Plan.out`. RATE is how fast the last control moves the state on `Plan.axis`. The two
# CONVEX flags say that the cost is convex in the last control, and in all. The next states start at NEXT.
COST, SLOPE, VIOLATION, VIOLATION_SIZE, RATE, CONVEX_INNER, CONVEX_JOINT, GUESSES, NEXT = range(9)
# Each control's interval, from `Plan.intervals`: its ends, how far it is from existing, and the size of its terms.
LOW, HIGH, GAP, GAP_SIZE, INTERVAL = range(5)
# Rows of WIDTH guesses, from `Plan.rows`. The next states start at ROW_NEXT, and the noises follow.
ROW_GUESS, ROW_CONTROL, ROW_LOW, ROW_HIGH, ROW_COST, ROW_SLOPE, ROW_RATE, ROW_NEXT = range(8)
WIDTH = 72  # not a power of two, so that the rows do not compete for cache lines


class Plan(NamedTuple):
    """A compiled stage. `order` lists the controls as they are chosen, and the last moves the state on `axis`."""

    function: int
    first_control: int
    out: int
    intervals: int
    rows: int
    axis: int
    order: Array
    integer: Array
    piecewise_linear: bool  # of the cost, in the controls


def _call(context: Any, address: Any, memory: Any, part: Any) -> Any:
    """Run one part of a stage's compiled function. A plain address keeps the caller cacheable."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer(), ir.IntType(64)])
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [data, args[2]])
        return context.get_dummy_value()

    return types.void(types.int64, memory, types.int64), build


call: Any = intrinsic(_call)
