"""A convex or mixed-integer program in matrices, and what a solver says of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InfeasibleError, SocfwError
from ..model.expression import Array
from ..model.model import RECOURSE


class Cone(NamedTuple):
    """z[value] >= f(z[argument]) if f is convex, <= if concave. `kind` is exp, log or power."""

    kind: str
    power: float
    value: int
    argument: int


@dataclass
class Program:
    """Minimise offset + cost z + z' hessian z / 2, with z and matrix z between their limits."""

    cost: Array
    offset: float
    matrix: Any
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    hessian: Any = None
    cones: list[Cone] = field(default_factory=list)
    integer: Array | None = None


class Outcome(NamedTuple):
    """`status` is optimal, infeasible, unbounded, or the solver's own words for a failure."""

    status: str
    value: float = np.nan
    point: Array = np.empty(0)
    reduced_cost: Array = np.empty(0)

    def require(self, title: str, place: str) -> None:
        if self.status == "infeasible":
            raise InfeasibleError(f"{title} is infeasible at {place}. {RECOURSE}")
        if self.status == "unbounded":
            raise SocfwError(f"{title} is unbounded at {place}. Bound the controls, and price any recourse.")
        if self.status != "optimal":
            raise SocfwError(
                f"{title} could not be solved at {place}, even from a cold start ({self.status}). "
                "Rescale the model so that its numbers are nearer to 1."
            )
