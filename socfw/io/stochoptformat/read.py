"""Reads StochOptFormat 1, the exchange format of SDDP.jl."""

import hashlib
from typing import Any

import numpy as np

from ...errors import SocfwError
from ...model.horizon import Graph
from ...model.problem import Problem
from ...model.variables import Control, State
from ...noise.distributions import Discrete, PerNode
from .. import files
from ..documents import finite, read_json, reading
from .subproblem import Domain, Subproblem, evaluate, require_version

_SUM_TOLERANCE = 1e-9  # probabilities written as decimals may sum to just over 1


class FileProblem(Problem):
    """A problem read from a file. Its discount is 1: the file's edges carry any discounting.

    Variables keep their names in the file, with underscores added where two kinds would clash.

    Attributes:
        title: The name that the file gives the problem.
        checksum: The file's SHA-256, which a result file quotes.
        node_names: The nodes' names, in the order of their numbers.
        data: Each node's realizations.
        scenarios: The validation scenarios, each a list of (node, noises) pairs.
    """

    def __init__(self, document: Any, checksum: str) -> None:
        require_version("StochOptFormat", document, range(1))
        self.checksum, self.title = checksum, str(document.get("name", ""))
        nodes, root = document["nodes"], document["root"]
        self.node_names = list(nodes)
        index = {name: k for k, name in enumerate(nodes)}
        parsed = {}
        for name in dict.fromkeys(node["subproblem"] for node in nodes.values()):
            try:
                parsed[name] = Subproblem(document["subproblems"][name])
            except SocfwError as error:
                raise SocfwError(f"Subproblem {name!r}: {error}") from None
        self.subproblems = [parsed[node["subproblem"]] for node in nodes.values()]
        senses = {part.sense for part in parsed.values()} - {"feasibility"}
        if len(senses) > 1:
            raise SocfwError("Some subproblems minimise and others maximise.")
        self.sense = senses.pop() if senses else "min"

        def edges(owner: Any) -> dict[int, float]:
            return {index[name]: finite(p) for name, p in owner.get("successors", {}).items() if p != 0}

        first = np.zeros(len(nodes))
        first[list(edges(root))] = list(edges(root).values())
        # What the root's edges lack of 1 scales the whole objective.
        self.weight = float(first.sum())
        if not 0 < self.weight <= 1 + _SUM_TOLERANCE:
            raise SocfwError(f"The root's successors have probabilities that sum to {self.weight:g}.")
        self.horizon = Graph.from_successors([edges(node) for node in nodes.values()], initial=first / self.weight)
        self._declare(root["state_variables"], list(parsed.values()))
        self.data = PerNode(
            self._realizations(name, node, part) for (name, node), part in zip(nodes.items(), self.subproblems)
        )
        self.scenarios = [
            [
                (index[step["node"]], self._support(step.get("support", {}), self.subproblems[index[step["node"]]]))
                for step in scenario
            ]
            for scenario in document.get("validation_scenarios", [])
        ]

    def _declare(self, initial: dict[str, Any], parts: list[Subproblem]) -> None:
        taken = {"node", "_reader", ""}
        self.names: dict[tuple[str, str], str] = {}

        def name_for(kind: str, name: str) -> str:
            if (kind, name) not in self.names:
                free = name
                while free in taken:
                    free += "_"
                taken.add(free)
                self.names[kind, name] = free
            return self.names[kind, name]

        self.states = {}
        for state, start in initial.items():
            if any(part.incoming.keys() != initial.keys() for part in parts):
                raise SocfwError(f"Every subproblem must have the root's state variables, {list(initial)}.")
            domains = [part.decisions.get(part.outgoing[state], Domain()) for part in parts]
            lower = min(*(domain.lower for domain in domains), finite(start))
            upper = max(*(domain.upper for domain in domains), start)
            self.states[name_for("state", state)] = State(lower, upper, initial=start)
        self.random = list(dict.fromkeys(name for part in parts for name in part.random))
        self.noises = tuple(name_for("noise", name) for name in self.random)
        self.controls = {}
        for part in parts:
            known = {local: self.names["state", state] for state, local in part.incoming.items()}
            known |= {name: self.names["noise", name] for name in part.random}
            for name, domain in part.decisions.items():
                known[name] = name_for("integer" if domain.integer else "control", name)
                self.controls[known[name]] = Control(integer=domain.integer)
            part.names = known

    def _support(self, support: dict[str, Any], part: Subproblem) -> list[float]:
        if support.keys() != set(part.random):
            raise SocfwError(f"A support gives {list(support)}, but the random variables are {part.random}.")
        return [finite(support.get(name, 0.0)) for name in self.random]

    def _realizations(self, name: str, node: Any, part: Subproblem) -> Discrete | None:
        if not part.random:
            return None
        try:
            outcomes = node.get("realizations", [])
            return Discrete(
                [self._support(o["support"], part) for o in outcomes], [finite(o["probability"]) for o in outcomes]
            )
        except SocfwError as error:
            raise SocfwError(f"The realizations of node {name!r}: {error}") from None

    def _values(self, s: Any) -> dict[str, Any]:
        return {local: s[name] for local, name in self.subproblems[s.node].names.items()}

    def bounds(self, s: Any) -> dict[str, Any]:
        """The bounds of this node's variables. Those of other nodes are held at 0."""
        part = self.subproblems[s.node]
        own = {part.names[name]: (domain.lower, domain.upper) for name, domain in part.decisions.items()}
        return dict.fromkeys(self.controls, (0.0, 0.0)) | own

    def constraints(self, s: Any) -> list[Any]:
        """The constraints of this node's subproblem."""
        values, relations = self._values(s), []
        for function, lower, upper in self.subproblems[s.node].rows:
            level = evaluate(function, values)
            if lower == upper:
                relations.append(level == lower)
                continue
            if lower > -np.inf:
                relations.append(level >= lower)
            if upper < np.inf:
                relations.append(level <= upper)
        return relations

    def transition(self, s: Any) -> dict[str, Any]:
        """Each state's outgoing variable."""
        values = self._values(s)
        return {self.names["state", state]: values[name] for state, name in self.subproblems[s.node].outgoing.items()}

    def objective(self, s: Any) -> Any:
        """The objective of this node's subproblem, times the sum of the root's probabilities."""
        return self.weight * evaluate(self.subproblems[s.node].objective, self._values(s))

    def example_data(self) -> PerNode:
        """The file's realizations."""
        return self.data

    def __repr__(self) -> str:
        return f"FileProblem({self.title!r})"


def read_stochoptformat(path: files.Source) -> tuple[FileProblem, PerNode]:
    """Read a problem in StochOptFormat 1, the exchange format of SDDP.jl.

    Args:
        path: A `.sof.json` or `.sof.json.gz` file, with affine or quadratic functions.

    Returns:
        The problem, and each node's realizations as the data to solve it with.

    Example:
        >>> import problems, socfw
        >>> source = problems.MultiReservoir(stages=2)
        >>> socfw.write_stochoptformat("model.sof.json", source, source.inflows())
        >>> problem, data = socfw.read_stochoptformat("model.sof.json")
        >>> problem.node_names
        ['0', '1']
    """
    document, content = read_json(path, "StochOptFormat")
    with reading(files.title(path), "StochOptFormat"):
        problem = FileProblem(document, hashlib.sha256(content).hexdigest())
    return problem, problem.data
