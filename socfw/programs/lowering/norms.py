"""The Euclidean norm as linear rows, after Ben-Tal and Nemirovski (2001), for integer programs and for files.

A point of the plane is folded into the first quadrant. It is then turned toward the axis by half the angle that is
left, and folded again, until its first coordinate is its length.
"""

import math

from ...expressions.graph import Expr, Term, make, uses

# The length is then short by at most 1 - cos(pi / 2^16), or 1.2e-9 of itself.
TURNS = [(math.cos(angle), math.sin(angle)) for angle in (math.pi / 2**k for k in range(2, 17))]


def entries_of_norm(node: Expr, mask: int) -> list[Term] | None:
    """The vector, if the node is the root of a sum of squares with nonnegative weights."""
    if not (node.op == "sqrt" or (node.op == "power" and not uses(node.args[1]) and node.args[1] == 0.5)):
        return None
    entries: list[Term] = []
    waiting: list[tuple[float, Term]] = [(1.0, node.args[0])]
    while waiting:
        weight, term = waiting.pop()
        numbers = [arg for arg in term.args if not isinstance(arg, Expr)] if isinstance(term, Expr) else []
        if not isinstance(term, Expr):
            if term < 0:
                return None
            entries.append(math.sqrt(weight * term))
        elif term.op == "add":
            waiting += [(weight, arg) for arg in term.args]
        elif term.op == "square":
            entries.append(make("multiply", math.sqrt(weight), term.args[0]))
        elif term.op == "multiply" and numbers and numbers[0] >= 0:
            waiting += [(weight * numbers[0], arg) for arg in term.args if isinstance(arg, Expr)]
        else:
            return None
    return entries if any(uses(entry) & mask for entry in entries) else None
