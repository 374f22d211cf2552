"""The problem file: one linear program over all stages, whose numbers may be formulas in random names."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...errors import SocfwError
from ..documents import finite

MOST_STAGES = 100_000
_INFINITE = {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_KINDS, _RELATIONS = ("CONTINUOUS", "INTEGER", "BINARY"), ("EQ", "LEQ", "GEQ")

#: A number, a random name, or steps ("ADD" or "MUL", formula) that are applied in turn.
Formula: TypeAlias = float | str | tuple[tuple[str, "Formula"], ...]


class Variable(NamedTuple):
    cost: Formula
    lower: Formula
    upper: Formula
    integer: bool


class Constraint(NamedTuple):
    """Each term is (variable, how many stages ago, coefficient)."""

    name: str
    terms: list[tuple[str, int, Formula]]
    relation: str
    side: Formula


@dataclass
class StageData:
    """A constraint belongs to the last stage that it mentions."""

    variables: dict[str, Variable] = field(default_factory=dict)
    constraints: list[Constraint] = field(default_factory=list)

    def random_names(self) -> Iterator[str]:
        formulas = [part for variable in self.variables.values() for part in variable[:3]]
        formulas += [part for row in self.constraints for part in (row.side, *(term[2] for term in row.terms))]
        return (name for part in formulas for name in _names(part))


def require_fields(title: str, record: Any, known: set[str]) -> None:
    if not isinstance(record, dict):
        raise SocfwError(f"{title} must be a JSON object, not {type(record).__name__}.")
    if unknown := record.keys() - known:
        raise SocfwError(f"{title} has the field {min(unknown)!r}, which is not understood.")


def stage_number(value: Any) -> int:
    if not (finite(value).is_integer() and 0 <= value < MOST_STAGES):
        raise SocfwError(f"A stage must be a whole number from 0 to {MOST_STAGES - 1:,}, not {value!r}.")
    return int(value)


def _formula(given: Any) -> Formula:
    if isinstance(given, str):
        return _INFINITE.get(given.lower(), given)
    if not isinstance(given, list):
        return float(given) if isinstance(given, float) and np.isinf(given) else finite(given)
    if len(given) == 1 and not isinstance(given[0], dict):
        return _formula(given[0])
    if not given or not all(isinstance(step, dict) and len(step) == 1 for step in given):
        raise SocfwError(f"the formula {given!r} is not understood: each step must be one ADD or one MUL.")
    steps = tuple((operation, _formula(operand)) for step in given for operation, operand in step.items())
    if unknown := {operation for operation, _ in steps} - {"ADD", "MUL"}:
        raise SocfwError(f"the operation {min(unknown)!r} is not supported: only ADD and MUL are.")
    return steps if any(_names(steps)) else float(value_of(steps, {}))


def _names(formula: Formula) -> list[str]:
    if isinstance(formula, tuple):
        return [name for _, operand in formula for name in _names(operand)]
    return [formula] if isinstance(formula, str) else []


def value_of(formula: Formula, noises: Mapping[str, Any]) -> Any:
    if not isinstance(formula, tuple):
        return noises[formula] if isinstance(formula, str) else formula
    value = value_of(formula[0][1], noises)
    for operation, operand in formula[1:]:
        value = value + value_of(operand, noises) if operation == "ADD" else value * value_of(operand, noises)
    return value


def _number(given: Any, place: str, *, bound: bool = False) -> Formula:
    try:
        formula = _formula(given)
    except (SocfwError, ValueError) as error:
        raise SocfwError(f"{place}: {str(error).rstrip('.')}.") from None
    if isinstance(formula, float) and (np.isnan(formula) or not (bound or np.isfinite(formula))):
        raise SocfwError(f"{place}: {formula} is not allowed. Only a variable's bound may be infinite.")
    return formula


def _variable(record: Any) -> Variable:
    title = f"The variable {record['name']!r} of stage {record['stage']}"
    require_fields(title, record, {"name", "stage", "obj", "lb", "ub", "type"})
    if record["type"] not in _KINDS:
        raise SocfwError(f"{title} has the type {record['type']!r}. Supported: {', '.join(_KINDS)}.")
    lower, upper = (_number(record[side], f"{title}, in {side}", bound=True) for side in ("lb", "ub"))
    if record["type"] == "BINARY":
        if not (isinstance(lower, float) and isinstance(upper, float)):
            raise SocfwError(f"{title} is BINARY and has a random bound. Give it the type INTEGER.")
        lower, upper = max(lower, 0.0), min(upper, 1.0)
    if lower == np.inf or upper == -np.inf or (isinstance(lower, float) and isinstance(upper, float) and lower > upper):
        raise SocfwError(f"{title} has the bounds {lower} and {upper}, which no number meets.")
    return Variable(_number(record["obj"], f"{title}, in obj"), lower, upper, record["type"] != "CONTINUOUS")


def _add_constraint(stages: list[StageData], record: Any, number: int) -> None:
    name = f"{record.get('name') or ''} #{number}".strip()  # the file's own need not be distinct
    title = f"Constraint {name}"
    require_fields(title, record, {"name", "type", "lhs", "rhs"})
    if record["type"] not in _RELATIONS:
        raise SocfwError(f"{title} has the type {record['type']!r}. Supported: {', '.join(_RELATIONS)}.")
    if not record["lhs"]:
        raise SocfwError(f"{title} has no terms, so it belongs to no stage.")
    last, terms = max(stage_number(term["stage"]) for term in record["lhs"]), []
    for term in record["lhs"]:
        require_fields(f"A term of constraint {name}", term, {"name", "stage", "coefficient"})
        used, stage = term["name"], int(term["stage"])
        if stage >= len(stages) or used not in stages[stage].variables:
            raise SocfwError(f"{title} uses {used!r} of stage {stage}, which is not among the variables.")
        if (coefficient := _number(term["coefficient"], f"{title}, in the coefficient of {used!r}")) != 0:
            terms.append((used, last - stage, coefficient))
    side = _number(record["rhs"], f"{title}, in rhs")
    stages[last].constraints.append(Constraint(name, terms, record["type"], side))


def stages_of(document: Any) -> list[StageData]:
    require_fields("The problem", document, {"version", "name", "maximize", "variables", "constraints"})
    if not str(version := document.get("version", "MSMLP 1")).replace(" ", "").startswith("MSMLP1"):
        raise SocfwError(f"The version {version!r} is not supported; socfw reads MSMLP 1.x.")
    if not isinstance(document["maximize"], bool):
        raise SocfwError(f"maximize must be true or false, not {document['maximize']!r}.")
    if not document["variables"]:
        raise SocfwError("It has no variables.")
    stages = [StageData() for _ in range(1 + max(stage_number(record["stage"]) for record in document["variables"]))]
    for record in document["variables"]:
        name, variables = record["name"], stages[int(record["stage"])].variables
        if not isinstance(name, str) or name in variables:
            raise SocfwError(f"Each variable of stage {record['stage']} needs a name of its own, but one is {name!r}.")
        variables[name] = _variable(record)
    for number, record in enumerate(document["constraints"]):
        _add_constraint(stages, record, number)
    return stages
