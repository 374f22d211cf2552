"""One StochOptFormat subproblem, which is a MathOptFormat model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import SocfwError
from ...expressions.symbols import sum_in_pairs
from ..documents import finite

# A polynomial of degree two: coefficients by a tuple of up to two variable names.
Polynomial = dict[tuple[str, ...], float]
_INTEGER_SETS = {"Integer": (-np.inf, np.inf), "ZeroOne": (0.0, 1.0)}
_VECTOR_SETS = {
    "Nonnegatives": (0.0, np.inf),
    "Nonpositives": (-np.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-np.inf, np.inf),
}


class Domain(NamedTuple):
    """The values that a decision variable may take."""

    lower: float = -np.inf
    upper: float = np.inf
    integer: bool = False


class Row(NamedTuple):
    """The constraint lower <= function <= upper."""

    function: Polynomial
    lower: float
    upper: float


def require_version(what: str, record: Any, minors: range) -> None:
    major, minor = record["version"]["major"], record["version"]["minor"]
    if finite(major) != 1 or finite(minor) not in minors:
        raise SocfwError(
            f"{what} version {major}.{minor} is not supported; socfw reads version "
            f"1.{'0' if len(minors) == 1 else 'x'}."
        )


def _polynomial(constant: Any, linear: list[Any], quadratic: list[Any]) -> Polynomial:
    result: Polynomial = {(): finite(constant)}
    terms: list[tuple[tuple[str, ...], float]] = [((t["variable"],), finite(t["coefficient"])) for t in linear]
    for term in quadratic:
        # The function is x'Qx / 2, and a term off the diagonal stands for both of its mirror images.
        a, b = sorted((term["variable_1"], term["variable_2"]))
        terms.append(((a, b), finite(term["coefficient"]) / (2 if a == b else 1)))
    for key, coefficient in terms:
        result[key] = result.get(key, 0.0) + coefficient
    return result


def _functions(function: Any) -> list[Polynomial]:
    kind = function["type"]
    if kind in ("Variable", "VectorOfVariables"):
        return [{(name,): 1.0} for name in ([function["name"]] if kind == "Variable" else function["variables"])]
    linear, quadratic = function.get("terms", function.get("affine_terms")), function.get("quadratic_terms", [])
    if kind in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        return [_polynomial(function["constant"], linear, quadratic)]
    if kind in ("VectorAffineFunction", "VectorQuadraticFunction"):
        rows: dict[int, tuple[list[Any], list[Any]]] = {k + 1: ([], []) for k in range(len(function["constants"]))}
        for side, terms in enumerate((linear, quadratic)):
            for term in terms:
                rows[term["output_index"]][side].append(term["scalar_term"])
        return [_polynomial(constant, *terms) for constant, terms in zip(function["constants"], rows.values())]
    raise SocfwError(f"The function type {kind!r} is not supported: only affine and quadratic functions are.")


def _limits(chosen: Any) -> tuple[float, float]:
    kind = chosen["type"]
    if kind in ("EqualTo", "Parameter"):
        return finite(chosen["value"]), finite(chosen["value"])
    if kind in ("GreaterThan", "LessThan", "Interval"):
        lower = -np.inf if kind == "LessThan" else finite(chosen["lower"])
        upper = np.inf if kind == "GreaterThan" else finite(chosen["upper"])
        return lower, upper
    if kind in _INTEGER_SETS:
        return _INTEGER_SETS[kind]
    if kind not in _VECTOR_SETS:
        raise SocfwError(
            f"The set {kind!r} is not supported. Supported: EqualTo, GreaterThan, LessThan, Interval, Integer, "
            f"ZeroOne, {', '.join(_VECTOR_SETS)}."
        )
    return _VECTOR_SETS[kind]


def evaluate(polynomial: Polynomial, values: Mapping[str, Any]) -> Any:
    terms = []
    for names, term in polynomial.items():
        for name in names:
            term = term * values[name]
        terms.append(term)
    return sum_in_pairs(terms)


class Subproblem:
    """`decisions` maps each variable that is neither an incoming state nor random to its domain."""

    def __init__(self, record: Any) -> None:
        model = record["subproblem"]
        self.names: dict[str, str] = {}  # each variable's name in the problem, once that has chosen them
        require_version("MathOptFormat", model, range(100))
        self.variables = [variable["name"] for variable in model["variables"]]
        self.incoming = {state: pair["in"] for state, pair in record["state_variables"].items()}
        self.outgoing = {state: pair["out"] for state, pair in record["state_variables"].items()}
        self.random = list(record.get("random_variables", []))
        given = {*self.incoming.values(), *self.random}
        self.decisions = {name: Domain() for name in self.variables if name not in given}
        self.sense = model["objective"]["sense"]
        objectives = [{}] if self.sense == "feasibility" else _functions(model["objective"]["function"])
        if len(objectives) != 1 or self.sense not in ("min", "max", "feasibility"):
            raise SocfwError(
                f"The objective must be one function with the sense min or max, not {len(objectives)} with "
                f"{self.sense!r}."
            )
        self.objective = objectives[0]
        self.rows = list(self._rows(model["constraints"]))
        used = {
            name
            for function in (self.objective, *(row.function for row in self.rows))
            for key in function
            for name in key
        }
        if len(set(self.variables)) < len(self.variables):
            raise SocfwError("Two variables have the same name.")
        if undeclared := (used | given | set(self.outgoing.values())) - set(self.variables):
            raise SocfwError(f"The variable {min(undeclared)!r} is used but not declared.")

    def _rows(self, constraints: list[Any]) -> Iterator[Row]:
        """A constraint on one decision variable narrows its domain. The others are rows."""
        for constraint in constraints:
            kind = constraint["set"]["type"]
            integer, (low, high) = kind in _INTEGER_SETS, _limits(constraint["set"])
            for function in _functions(constraint["function"]):
                # Only a bare variable has no constant term.
                name = next(iter(function))[0] if () not in function else None
                if name in self.decisions:
                    old = self.decisions[name]
                    self.decisions[name] = Domain(max(old.lower, low), min(old.upper, high), old.integer or integer)
                elif integer and name is None:
                    raise SocfwError(f"The set {kind!r} is supported on single variables only.")
                else:
                    yield Row(function, low, high)
