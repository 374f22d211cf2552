"""Options of methods, solvers and problems as JSON. Only the built-in classes listed here are ever rebuilt."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import socfw

from ...ambiguity.methods import ByNode
from ...expressions.graph import OPERATIONS, Expr, Term, make, walk
from ...expressions.symbols import plain
from ...model.problem import parameters
from ...noise.distributions import Discrete, PerNode

BUILT_IN = set(
    """SDP MPC DRO DOO MeanConstrained MeanVariance Wasserstein ChiSquared KullbackLeibler TotalVariation CVaR
    MeanCVaR FiniteFamily CrossValidated Grid SDDP RecedingHorizon ExtensiveForm SimpleRule""".split()
)


class NotData(Exception):
    """The value is code, which is never saved."""


def is_built_in(value: Any) -> bool:
    return type(value).__name__ in BUILT_IN and type(value) is getattr(socfw, type(value).__name__)


def encode(value: Any) -> Any:
    """The value as JSON. What JSON lacks becomes {tag: content}, and code raises `NotData`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        items = [encode(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, np.ndarray):
        return {"array": encode(value.tolist())}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, Discrete):
        columns = dict(zip(value.names, value.values.T)) if value.names else value.values
        return {"discrete": encode([columns, value.probabilities])}
    if isinstance(value, PerNode):
        return {"per_node": encode(value.data)}
    if isinstance(value, ByNode):
        return {"by_node": encode(value.methods)}
    if isinstance(value, type) and value.__name__ in BUILT_IN and value is getattr(socfw, value.__name__):
        return {"kind": value.__name__}
    if is_built_in(value):
        return {"class": type(value).__name__, "options": {k: encode(v) for k, v in parameters(value).items()}}
    raise NotData


def decode(value: Any) -> Any:
    """The inverse of `encode` and `encode_terminal`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" in value:
        if value["class"] not in BUILT_IN:
            raise ValueError(f"unknown class {value['class']!r}")
        return getattr(socfw, value["class"])(**{k: decode(v) for k, v in value["options"].items()})
    ((tag, content),) = value.items()
    if tag == "dict":
        return {key: decode(item) for key, item in content.items()}
    if tag == "kind" and content in BUILT_IN:
        return getattr(socfw, content)
    if tag == "terminal":
        return StoredTerminal(**content)
    builders: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "array": np.array,
        "per_node": PerNode,
        "by_node": ByNode,
        "discrete": lambda p: Discrete(*p),
    }
    return builders[tag](decode(content))


def encode_terminal(names: list[str], terms: list[Term]) -> dict[str, Any]:
    """A terminal value as steps [operation, *arguments]; an argument is a number or [an earlier step]."""
    nodes = walk(terms)
    places = {id(node): k for k, node in enumerate(nodes)}

    def refer(term: Term) -> Any:
        return [places[id(term)]] if isinstance(term, Expr) else encode(term)

    steps = [["state", node.value] if node.op == "variable" else [node.op, *map(refer, node.args)] for node in nodes]
    return {"terminal": {"names": names, "steps": steps, "by_node": [refer(term) for term in terms]}}


class StoredTerminal:
    """Replays saved arithmetic on the states."""

    def __init__(self, names: list[str], steps: list[Any], by_node: list[Any]) -> None:
        if any(step[0] != "state" and step[0] not in OPERATIONS for step in steps):
            raise ValueError("unknown operation in the terminal value")
        self.names, self.steps, self.by_node = names, steps, by_node

    def __call__(self, s: Any) -> Term:
        states = [item for name in self.names for item in plain(s[name]).ravel()]
        done: list[Term] = []

        def look_up(reference: Any) -> Term:
            return done[reference[0]] if isinstance(reference, list) else decode(reference)

        for op, *args in self.steps:
            done.append(states[args[0]] if op == "state" else make(op, *map(look_up, args)))
        return look_up(self.by_node[s.node])
