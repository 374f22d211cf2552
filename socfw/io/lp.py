"""One stage at one state and noise, as an LP file with the user's names."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import SocfwError, UnsupportedError
from ..model.model import Model
from ..model.problem import Problem
from ..programs.lowering.stage import StageProgram
from ..programs.naming import Named, named_stage
from ..programs.resolver import Resolver
from ..writing import write_atomically
from .files import FilePath

_LONGEST_NAME = 200  # the format allows 255 characters
# The format's own words, and what it would read as the exponent of a number.
_RESERVED = re.compile(
    r"e\d.*|e|inf.*|nan.*|free|st|subject|such|bounds?|end|min.*|max.*|gen(erals?)?|int(egers?)?|bin(ar.*)?|semis?|sos.?",
    re.IGNORECASE,
)


def _names(titles: Iterable[str]) -> list[str]:
    """Letters, digits and underscores only, and all different."""
    seen, names = Counter[str](), []
    for title in titles:
        name = re.sub(r"\W+", "_", title.removeprefix("the "), flags=re.ASCII).strip("_")[:_LONGEST_NAME]
        name = f"_{name}" if not name[:1].isalpha() or _RESERVED.fullmatch(name) else name
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}.{seen[name]}")
    return names


def _sum(terms: Iterable[tuple[float, str]], otherwise: str) -> str:
    return "\n   ".join(f"{coefficient:+.17g} {name}" for coefficient, name in terms if coefficient) or f"0 {otherwise}"


def write_stage(path: FilePath, problem: Problem | SocfwError, /, *, node: int = 0, **values: Any) -> None:
    """Write one stage as an LP file, to see in another solver why it is infeasible or unbounded.

    Given a problem, the file has this stage alone, with any terminal value. Given an error, it has the program that
    failed: from SDDP the stage with its cuts, and from a tree solver the whole tree.

    Args:
        path: The file to write.
        problem: The problem, or an error that says it can be written. The stage must be linear, piecewise linear or
            quadratic; integers are kept.
        node: The node of the horizon.
        **values: Every state and noise. With an error, none.

    Example:
        >>> import pathlib, problems, socfw
        >>> socfw.write_stage("stage.lp", problems.ROSP(), stock=1.0, price=0.6)
        >>> "transition_of_stock" in pathlib.Path("stage.lp").read_text()
        True
    """
    if not isinstance(problem, SocfwError):
        model = Model(problem)
        ((node, _, states, noises, _),), _ = model.ask(node, values, None)
        if len(states) != 1:
            raise UnsupportedError("An LP file holds one state and noise.")
        named = _one_stage(model, node, states[0], noises[0])
    elif problem.stage is None:
        raise SocfwError("This error belongs to no one stage. Give the problem, with a node, a state and a noise.")
    else:
        named = problem.stage() if callable(problem.stage) else _one_stage(*problem.stage)
    write_atomically(path, "\n".join([*_lines(named), "End", ""]).encode())


def _one_stage(model: Model, node: int, state: Array, noise: Array) -> Named:
    stage, nothing = StageProgram(model, node, True, for_file=True), np.empty(0)
    numbers = stage.numbers(state[None], noise[None])
    return named_stage(stage, Resolver(stage, nothing, nothing, nothing).program_at(numbers, 0, state, state, True))


def _lines(named: Named) -> Iterator[str]:
    program, columns, sign = named.program, _names(named.columns), named.sign
    if program.cones:
        raise UnsupportedError("An LP file holds no logarithm, exponential, norm or curved constraint.")
    yield from (f"\\ {named.title}", "Minimize" if sign > 0 else "Maximize")
    yield f" objective: {_sum(zip(sign * program.cost, columns), columns[0])} {sign * program.offset:+.17g}"
    if program.hessian is not None:
        squares = sparse.triu(program.hessian).tocoo()
        products = (
            (sign * entry, f"{columns[i]} ^ 2") if i == j else (2 * sign * entry, f"{columns[i]} * {columns[j]}")
            for i, j, entry in zip(squares.row, squares.col, squares.data)
        )
        yield f"   + [ {_sum(products, f'{columns[0]} ^ 2')} ] / 2"
    yield "Subject To"
    for k, name in enumerate(_names(named.rows)):
        row, low, high = slice(*program.matrix.indptr[k : k + 2]), program.row_lower[k], program.row_upper[k]
        terms = _sum(zip(program.matrix.data[row], (columns[j] for j in program.matrix.indices[row])), columns[0])
        if np.isfinite(high):
            yield f" {name}: {terms} {'=' if low == high else '<='} {high:.17g}"
        elif np.isfinite(low):
            yield f" {name}: {terms} >= {low:.17g}"
    yield "Bounds"
    for name, low, high in zip(columns, program.lower, program.upper):
        yield f" {low:.17g} <= {name} <= {high:+.17g}"
    if program.integer is not None and program.integer.any():
        yield from ("Generals", *(f" {name}" for name, whole in zip(columns, program.integer) if whole))
