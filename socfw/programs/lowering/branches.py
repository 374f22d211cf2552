"""Prepares a stage's terms for lowering: when each node is used, and ratios that are powers."""

from collections.abc import Sequence

from ...expressions.graph import OPERATIONS, Expr, Term, is_number, make, uses, walk


def activity(terms: Sequence[Term], mask: int) -> dict[Expr, Term]:
    """For each node in the variables of `mask`, a term in the others that is 0 where its value is unused.

    That happens in the branch of a `where` that the noise does not take.
    """
    active: dict[Expr, Term] = {term: 1.0 for term in terms if isinstance(term, Expr)}
    for node in reversed(walk(terms, lambda node: not node.uses & mask)):
        own, first = active[node], node.args[0] if node.args else 0.0
        uses_of = [own] * len(node.args)
        if node.op == "where" and not uses(first) & mask:
            uses_of[1:] = make("where", first, own, 0.0), make("where", first, 0.0, own)
        for arg, use in zip(node.args, uses_of):
            if uses(arg) & mask:
                other = active.get(arg, use)
                always = is_number(use, 1) or is_number(other, 1)
                if always:
                    active[arg] = 1.0
                else:
                    active[arg] = use if other is use else make("maximum", other, use)
    return active


def reciprocal_powers(terms: Sequence[Term], mask: int) -> list[Term]:
    """The terms with a / x**p written as a * x**-p, which the rules of convexity can read."""
    new: dict[int, Term] = {}
    for node in walk(terms, lambda node: not node.uses & mask):
        args = [new.get(id(arg), arg) for arg in node.args]
        below = args[1] if node.op == "divide" and not uses(args[0]) & mask else None
        if isinstance(below, Expr) and (below.op == "square" or (below.op == "power" and not uses(below.args[1]))):
            new[id(node)] = args[0] * make("power", below.args[0], -2.0 if below.op == "square" else -below.args[1])
        elif node.op in OPERATIONS and any(a is not b for a, b in zip(args, node.args)):
            new[id(node)] = make(node.op, *args)
    return [new.get(id(term), term) for term in terms]
