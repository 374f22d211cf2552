"""Reads a problem and its lattice into a `Problem`. Variables that a later stage uses become its states."""

import operator
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import SocfwError
from ...expressions.symbols import sum_in_pairs
from ...model.horizon import Graph, Lattice
from ...model.problem import Problem
from ...model.variables import Control, State
from ...noise.distributions import PerNode
from .. import files
from ..documents import read_json, reading
from .lattice import horizon_and_data
from .program import StageData, Variable, stages_of, value_of

MOST_ENTRIES = 20_000_000  # stages times distinct names: every stage has a control and a state for each
_SUFFIX = re.compile(r"\.problem\.json(\.gz)?$", re.IGNORECASE)
_RELATIONS = {"EQ": operator.eq, "LEQ": operator.le, "GEQ": operator.ge}
_ABSENT = Variable(0.0, 0.0, 0.0, True)


def _hull(variables: list[Variable]) -> tuple[float, float]:
    """Bounds that hold in each of these stages."""
    lower = min(v.lower if isinstance(v.lower, float) else -np.inf for v in variables)
    return lower, max(v.upper if isinstance(v.upper, float) else np.inf for v in variables)


class MSPProblem(Problem):
    """A problem read from MSPFormat. Its discount is 1: the file's costs carry any discounting.

    The file's variables are controls, and its random names are noises. The value that a variable `x` had one stage ago
    is the state `x_before`, and two stages ago `x_before_2`. Underscores are added where names would clash.

    Attributes:
        title: The name that the file gives the problem.
        data: Each node's outcomes.
    """

    data: PerNode | None = None

    def __init__(self, document: Any) -> None:
        self._stages, self.title = stages_of(document), str(document.get("name", ""))
        self.sense = "max" if document["maximize"] else "min"
        self._taken = {"", "node", "stage", "regime", "next", "_reader", "_reading"}
        # A name that is an integer in some stages and not in others is two controls.
        kinds = dict.fromkeys((name, v.integer) for stage in self._stages for name, v in stage.variables.items())
        self._carried = self._find_carried()
        if (entries := (len(kinds) + len(set().union(*self._carried))) * len(self._stages)) > MOST_ENTRIES:
            raise SocfwError(
                f"Its stages times its distinct variables make {entries:,}, and the limit is {MOST_ENTRIES:,}. "
                "Give a variable the same name in each stage."
            )
        self._controls = {
            (name, integer): self._free(name + "_integer" * (integer and (name, False) in kinds))
            for name, integer in kinds
        }
        self.controls = {label: self._control(*kind) for kind, label in self._controls.items()}
        self._states = {
            (name, lag): self._free(f"{name}_before" + f"_{lag}" * (lag > 1))
            for name, lag in sorted(set().union(*self._carried))
        }
        self._initial: dict[str, float] = {}
        self.states = {label: self._state(label, *key) for key, label in self._states.items()}
        random = dict.fromkeys(name for stage in self._stages for name in stage.random_names())
        self._noises = {name: self._free(name) for name in random}
        self.noises = tuple(self._noises.values())

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _find_carried(self) -> list[set[tuple[str, int]]]:
        """For each stage, the (variable, how many stages ago) that it or a later one uses. The last entry is empty."""
        carried: list[set[tuple[str, int]]] = [set()]
        for stage in reversed(self._stages):
            own = {(name, lag) for row in stage.constraints for name, lag, _ in row.terms if lag}
            carried.append(own | {(name, lag - 1) for name, lag in carried[-1] if lag > 1})
        return carried[::-1]

    def _control(self, name: str, integer: bool) -> Control:
        found = [stage.variables.get(name, _ABSENT) for stage in self._stages]
        return Control(*_hull([v if v.integer == integer else _ABSENT for v in found]), integer=integer)

    def _state(self, label: str, name: str, lag: int) -> State:
        sources = [self._stages[t - lag].variables[name] for t, live in enumerate(self._carried) if (name, lag) in live]
        (lower, upper), integer = _hull(sources), all(v.integer for v in sources)
        lower, upper = (np.floor(lower), np.ceil(upper)) if integer else (lower, upper)
        self._initial[label] = initial = float(np.clip(0.0, lower, upper))
        return State(lower, upper if upper > lower else lower + 1, initial=initial, integer=integer)

    def with_lattice(self, document: Any) -> "MSPProblem":
        """Itself, with the horizon and the data of a lattice file."""
        needed = [set(stage.random_names()) for stage in self._stages]
        self.horizon: Graph
        self.horizon, self.data = horizon_and_data(document, list(self._noises), needed)
        return self

    def _number(self, s: Any) -> int:
        return int(s.stage if isinstance(self.horizon, Lattice) else s.node)

    def _seen(self, s: Any) -> tuple[StageData, dict[str, Any]]:
        return self._stages[self._number(s)], {name: s[label] for name, label in self._noises.items()}

    def _value(self, s: Any, stage: StageData, name: str, lag: int) -> Any:
        return s[self._states[name, lag] if lag else self._controls[name, stage.variables[name].integer]]

    def bounds(self, s: Any) -> dict[str, Any]:
        """The bounds of this stage's variables. Those of other stages are held at 0."""
        stage, noises = self._seen(s)
        return dict.fromkeys(self.controls, (0.0, 0.0)) | {
            self._controls[name, v.integer]: (value_of(v.lower, noises), value_of(v.upper, noises))
            for name, v in stage.variables.items()
        }

    def constraints(self, s: Any) -> dict[str, Any]:
        """The constraints whose last variable is of this stage, by their names and places in the file."""
        (stage, noises), relations = self._seen(s), {}
        for title, terms, relation, side in stage.constraints:
            level = sum_in_pairs([value_of(c, noises) * self._value(s, stage, name, lag) for name, lag, c in terms])
            relations[title] = _RELATIONS[relation](level, value_of(side, noises))
        return relations

    def transition(self, s: Any) -> dict[str, Any]:
        """The values that later stages use. Any other state goes back to its initial value."""
        stage, carried = self._stages[self._number(s)], self._carried[self._number(s) + 1]
        return self._initial | {self._states[name, lag]: self._value(s, stage, name, lag - 1) for name, lag in carried}

    def objective(self, s: Any) -> Any:
        """The sum of this stage's variables times their costs."""
        stage, noises = self._seen(s)
        costs = {name: v.cost for name, v in stage.variables.items() if v.cost != 0}
        return sum_in_pairs([value_of(cost, noises) * self._value(s, stage, name, 0) for name, cost in costs.items()])

    def example_data(self) -> PerNode | None:
        """The lattice's outcomes."""
        return self.data

    def __repr__(self) -> str:
        return f"MSPProblem({self.title!r})"


def _lattice_beside(path: files.FilePath) -> Path:
    plain = Path(_SUFFIX.sub(".lattice.json", str(path)))
    found = [file for file in (plain, plain.with_name(plain.name + ".gz")) if file.is_file()]
    if not found:
        raise SocfwError(f"{path} needs its lattice beside it, but there is no {plain.name} or {plain.name}.gz.")
    return found[-1 if str(path).lower().endswith(".gz") else 0]


def read_mspformat(path: files.FilePath) -> tuple[MSPProblem, PerNode | None]:
    """Read a problem of the benchmark library MSPLib.

    Where each stage's nodes all have the same successors, the noise is independent and the horizon is `Finite`.
    Otherwise it is a `Lattice`, with one outcome at each node.

    Args:
        path: A `.problem.json` file, gzipped or not. The `.lattice.json` of the same name must lie beside it.

    Returns:
        The problem, and the data to solve it with.

    Example:
        >>> import json, pathlib, socfw
        >>> order = {"name": "order", "stage": 0, "obj": [2], "lb": ["demand"], "ub": ["inf"], "type": "CONTINUOUS"}
        >>> nodes = {str(k): {"stage": 0, "state": {"demand": k}, "successors": {}} for k in (1, 4)}
        >>> files = {"problem": {"maximize": False, "variables": [order], "constraints": []}, "lattice": nodes}
        >>> for kind, content in files.items():
        ...     _ = pathlib.Path(f"shop.{kind}.json").write_text(json.dumps(content))
        >>> round(socfw.solve(*socfw.read_mspformat("shop.problem.json")).objective, 6)
        5.0
    """
    if not isinstance(path, str | os.PathLike) or not _SUFFIX.search(str(path)):
        raise SocfwError(f"MSPFormat is read from a .problem.json or .problem.json.gz file, not {files.title(path)}.")
    document, lattice = read_json(path, "MSPFormat")[0], _lattice_beside(path)
    with reading(str(path), "MSPFormat"):
        problem = MSPProblem(document)
    nodes = read_json(lattice, "MSPFormat")[0]
    with reading(str(lattice), "MSPFormat"):
        return problem.with_lattice(nodes), problem.data
