"""One stage at one state and noise, as an LP file with the user's names."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..model.model import Model
from ..model.problem import Problem
from ..programs.lowering.stage import StageProgram
from ..programs.resolver import Resolver
from .files import FilePath, write_atomically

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


def write_stage(path: FilePath, problem: Problem, /, *, node: int = 0, **values: Any) -> None:
    """Write one stage as an LP file, to see in another solver why it is infeasible or unbounded.

    The file has this stage alone, with any terminal value, and nothing of what follows it.

    Args:
        path: The file to write.
        problem: The problem. Its stage must be linear, piecewise linear or quadratic; integers are kept.
        node: The node of the horizon.
        **values: Every state and noise, as an error's message gives them.

    Example:
        >>> import pathlib, problems, socfw
        >>> socfw.write_stage("stage.lp", problems.ROSP(), stock=1.0, price=0.6)
        >>> "transition_of_stock" in pathlib.Path("stage.lp").read_text()
        True
    """
    model = Model(problem)
    ((node, _, state, noise, _),), _ = model.ask(node, values, None)
    stage = StageProgram(model, node, True)
    if stage.cones or len(state) != 1:
        raise UnsupportedError(
            "An LP file holds one state and noise, and no logarithm, exponential or curved constraint."
        )
    nothing = np.empty(0)
    numbers = stage.numbers(state, noise)
    program = Resolver(stage, nothing, nothing, nothing).program_at(numbers, 0, state[0], state[0])
    columns = _names([*stage.labels, *["auxiliary"] * (stage.width - len(stage.labels))])
    lines = [f"\\ node {node}", "Minimize" if model.sign > 0 else "Maximize"]
    lines.append(
        f" objective: {_sum(zip(model.sign * program.cost, columns), columns[0])} {model.sign * program.offset:+.17g}"
    )
    if len(stage.pairs):
        products = (f"{columns[i]} ^ 2" if i == j else f"{columns[i]} * {columns[j]}" for i, j in stage.pairs)
        lines.append(f"   + [ {_sum(zip(2 * model.sign * numbers.squares[0], products), f'{columns[0]} ^ 2')} ] / 2")
    lines.append("Subject To")
    for k, name in enumerate(_names(stage.row_names)):
        row, low, high = program.matrix[[k]].tocoo(), program.row_lower[k], program.row_upper[k]
        if np.isfinite(high):
            terms = _sum(zip(row.data, (columns[j] for j in row.col)), columns[0])
            lines.append(f" {name}: {terms} {'=' if low == high else '<='} {high:.17g}")
    lines += [
        "Bounds",
        *(f" {low:.17g} <= {name} <= {high:+.17g}" for name, low, high in zip(columns, program.lower, program.upper)),
    ]
    if stage.integer.any():
        lines += ["Generals", *(f" {name}" for name, whole in zip(columns, stage.integer) if whole)]
    write_atomically(path, "\n".join([*lines, "End", ""]).encode())
