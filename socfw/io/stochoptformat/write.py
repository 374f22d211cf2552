"""Writes a linear, quadratic or mixed-integer problem as StochOptFormat 1."""

import gzip
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import SocfwError, UnsupportedError
from ...expressions.analysis import affine
from ...expressions.graph import Expr, Function, Term
from ...model.model import Model
from ...model.problem import Problem
from ...noise.distributions import Discrete, bind_nodes
from ...programs.lowering.stage import StageProgram
from ...reductions.early import require_one_decision
from ...writing import write_atomically
from ..files import FilePath


def write_json(path: FilePath, document: Any) -> None:
    content = json.dumps(document, allow_nan=False).encode()
    write_atomically(path, gzip.compress(content, mtime=0) if str(path).endswith(".gz") else content)


class _NodeWriter:
    """A coefficient that is not linear in the noise becomes a random variable of its own."""

    def __init__(self, model: Model, node: int, data: Discrete) -> None:
        self.model, self.program = model, StageProgram(model, node, for_file=True)
        program, states = self.program, model.states.labels
        if program.cones:
            raise UnsupportedError(
                f"Node {node} has log, exp, a power or a quadratic constraint, which is not written to StochOptFormat."
            )
        program.numbers(np.tile(model.states.initial, (len(data.values), 1)), data.values)
        self.random: dict[str, Term] = (
            {} if data.absent else dict(zip(model.noises.labels, program.stage.symbols[len(states) :]))
        )
        self.taken = {*self.random, *model.controls.labels}
        self.columns = [
            self._fresh(f"{label}_{end}") for end in ("in", "out") for label in states
        ] + model.controls.labels
        self.columns += [self._fresh(f"auxiliary[{k}]") for k in range(program.width - len(self.columns))]

    def _fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def _in_noise(self, term: Term) -> dict[str | None, float]:
        """The term as an affine function: a coefficient for each random variable, and the constant under None."""
        form = affine(term, self.program.stage.noise_mask)
        if form is None or not all(np.isfinite(c) for c in form.values() if not isinstance(c, Expr)):
            name = self._fresh(f"random[{len(self.random)}]")
            self.random[name] = term
            return {name: 1.0}
        return {
            self.model.noises.labels[k - self.model.states.size] if k >= 0 else None: float(c) for k, c in form.items()
        }

    def _function(self, terms: Sequence[tuple[tuple[int, ...], Term]]) -> dict[str, Any]:
        """`terms` pairs up to two columns with their coefficient."""
        constant, linear, quadratic = 0.0, [], []
        for columns, term in terms:
            for random, value in self._in_noise(term).items():
                names = [self.columns[k] for k in columns] + ([] if random is None else [random])
                if len(names) > 2:
                    raise UnsupportedError("StochOptFormat cannot hold noise in the coefficient of a quadratic term.")
                if len(names) == 2:
                    quadratic.append(
                        {
                            "coefficient": value * (2 if names[0] == names[1] else 1),
                            "variable_1": names[0],
                            "variable_2": names[1],
                        }
                    )
                elif names and value:
                    linear.append({"coefficient": value, "variable": names[0]})
                elif not names:
                    constant += value
        if quadratic:
            return {
                "type": "ScalarQuadraticFunction",
                "affine_terms": linear,
                "quadratic_terms": quadratic,
                "constant": constant,
            }
        return {"type": "ScalarAffineFunction", "terms": linear, "constant": constant}

    def _row(self, terms: list[tuple[tuple[int, ...], Term]], kind: str) -> dict[str, Any]:
        function = self._function(terms)
        side, function["constant"] = 0.0 - function["constant"], 0.0  # a plain minus would write -0.0
        return {
            "function": function,
            "set": {"type": kind, {"EqualTo": "value", "LessThan": "upper", "GreaterThan": "lower"}[kind]: side},
        }

    def _one_product_each(self, objective: dict[str, Any]) -> list[dict[str, Any]]:
        """Leave each random variable in one product, with a variable that has no other linear cost.

        SDDP.jl keeps only a random variable's last product, and lets it replace that variable's coefficient.
        So r * (a x + b y) becomes r * z. The rows that define each such z are returned.
        """
        products = [term for term in objective.get("quadratic_terms", []) if term["variable_2"] in self.random]
        priced = Counter([term["variable_1"] for term in products])
        priced.update(term["variable"] for term in objective.get("affine_terms", []))
        rows = []
        for random in dict.fromkeys(term["variable_2"] for term in products):
            own = [term for term in products if term["variable_2"] == random]
            if len(own) == 1 and priced[own[0]["variable_1"]] == 1:
                continue
            self.columns.append(name := self._fresh(f"times_{random}"))
            objective["quadratic_terms"] = [t for t in objective["quadratic_terms"] if t["variable_2"] != random]
            objective["quadratic_terms"].append({"coefficient": 1.0, "variable_1": name, "variable_2": random})
            parts = [((self.columns.index(term["variable_1"]),), term["coefficient"]) for term in own]
            rows.append(self._row([*parts, ((len(self.columns) - 1,), -1.0)], "EqualTo"))
        return rows

    def subproblem(self) -> dict[str, Any]:
        program, terms, size = self.program, self.program.terms, self.model.states.size
        rows: list[list[Any]] = [[((), -side)] for side in terms["row_upper"]]
        for row, column, entry in zip(program.entry_rows, program.entry_columns, terms["entries"]):
            rows[row].append(((column,), entry))
        constraints = [
            self._row(row, "EqualTo" if low is high else "LessThan")
            for row, low, high in zip(rows, terms["row_lower"], terms["row_upper"])
        ]
        for k in range(size, program.width):
            variable = {"type": "Variable", "name": self.columns[k]}
            for kind, key in (("GreaterThan", "lower"), ("LessThan", "upper")):
                if isinstance(limit := terms[key][k], Expr):
                    constraints.append(self._row([((k,), 1.0), ((), -limit)], kind))
                elif np.isfinite(limit):
                    constraints.append({"function": variable, "set": {"type": kind, key: float(limit)}})
            if program.integer[k]:
                constraints.append({"function": variable, "set": {"type": "Integer"}})
        costs = [
            ((), terms["offset"][0]),
            *(((k,), c) for k, c in enumerate(terms["cost"])),
            *zip(map(tuple, program.pairs), terms["squares"]),
        ]
        objective = self._function([(columns, self.model.sign * c) for columns, c in costs])
        constraints += self._one_product_each(objective)
        return {
            "state_variables": {
                label: {"in": self.columns[k], "out": self.columns[size + k]}
                for k, label in enumerate(self.model.states.labels)
            },
            "random_variables": list(self.random),
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in (*self.columns, *self.random)],
                "objective": {"sense": self.model.problem.sense, "function": objective},
                "constraints": list({json.dumps(constraint): constraint for constraint in constraints}.values()),
            },
        }

    def supports(self, noises: Array) -> list[dict[str, float]]:
        """The random variables' values at each row of noises."""
        states = np.tile(self.model.states.initial, (len(noises), 1))
        values = Function(list(self.random.values()))(states, noises)
        if not np.isfinite(values).all():
            raise UnsupportedError("A bound that is infinite for some noises cannot be written to StochOptFormat.")
        return [dict(zip(self.random, row)) for row in values.tolist()]


def write_stochoptformat(
    path: FilePath, problem: Problem, data: Any = None, *, scenarios: Sequence[Any] | None = None
) -> None:
    """Write a linear, quadratic or mixed-integer problem as StochOptFormat 1.

    The discount goes on the graph's edges. A problem that was read from a file keeps its nodes' names.

    Args:
        path: The file to write: `.sof.json`, or `.sof.json.gz` to compress it.
        problem: The problem.
        data: The samples or distribution, as for `solve`. They become each node's realizations.
        scenarios: Validation scenarios, each a list of (node, noises) pairs. By default, a problem
            that was read from a file keeps its own.

    Raises:
        UnsupportedError: A stage has something that the format cannot hold, such as a logarithm.

    Example:
        >>> import problems, socfw
        >>> source = problems.MultiReservoir(stages=2)
        >>> socfw.write_stochoptformat("model.sof.json.gz", source, source.inflows())
        >>> socfw.read_stochoptformat("model.sof.json.gz")[0].title
        'MultiReservoir'
    """
    if isinstance(path, Problem):
        raise SocfwError("The path comes first: write_stochoptformat(path, problem, data).")
    model = Model(problem)
    require_one_decision(model, "StochOptFormat")
    graph, bound = model.graph, [given.discrete() for given in bind_nodes(model, data)]
    names = getattr(problem, "node_names", [str(node) for node in range(graph.size)])
    writers = [_NodeWriter(model, node, given) for node, given in enumerate(bound)]
    subproblems, nodes = {}, {}
    for node, (name, writer, given) in enumerate(zip(names, writers, bound)):
        subproblems[name] = writer.subproblem()
        nodes[name] = {
            "subproblem": name,
            "successors": {names[k]: model.discount * p for k, p in graph.successors[node].items()},
        }
        if writer.random:
            nodes[name]["realizations"] = [
                {"probability": p, "support": support}
                for p, support in zip(given.probabilities.tolist(), writer.supports(given.values))
            ]
    root = {
        "state_variables": dict(zip(model.states.labels, model.states.initial.tolist())),
        "successors": {names[k]: p for k, p in graph.starts.items()},
    }
    document: dict[str, Any] = {
        "name": type(problem).__name__,
        "version": {"major": 1, "minor": 0},
        "root": root,
        "nodes": nodes,
        "subproblems": subproblems,
    }

    def step(node: int, noises: Any) -> dict[str, Any]:
        if not writers[graph.node(node)].random:
            return {"node": names[node]}
        if np.size(noises) != model.noises.size:
            raise SocfwError(f"Each step of a scenario needs a value for each of {model.noises.labels}.")
        return {"node": names[node], "support": writers[node].supports(np.reshape(noises, (1, -1)).astype(float))[0]}

    if scenarios is None:
        scenarios = getattr(problem, "scenarios", None)
    if scenarios:
        document["validation_scenarios"] = [[step(*pair) for pair in scenario] for scenario in scenarios]
    write_json(path, document)
