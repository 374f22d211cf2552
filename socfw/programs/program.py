"""A convex or mixed-integer program in matrices, and what a solver says of it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import InfeasibleError, SocfwError

OUT_OF_TIME = "the time limit was reached"


class Cone(NamedTuple):
    """z[value] >= f(z[argument]) if f is convex, <= if concave. `kind` is exp, log, power or norm.

    A norm is that of two columns: `argument` and `second`.
    A change of units leaves a `shift`: f(a) is then exp(a - shift) or log(a) + shift.
    """

    kind: str
    power: float
    value: int
    argument: int
    shift: float = 0.0
    second: int = -1

    @property
    def arguments(self) -> list[int]:
        return [self.argument, self.second] if self.kind == "norm" else [self.argument]

    def moved(self, columns: Array) -> "Cone":
        """The same cone where column j has become `columns[j]`."""
        second = int(columns[self.second]) if self.kind == "norm" else -1
        return self._replace(value=int(columns[self.value]), argument=int(columns[self.argument]), second=second)


@dataclass
class Program:
    """Minimise offset + cost z + z' hessian z / 2, with z and matrix z between their limits.

    `quantities` numbers the columns so that those in one unit, such as a state at every vertex of a
    tree, share a number. It only guides the scaling.
    """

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
    quantities: Array | None = None

    def with_rows(self, rows: Any, lower: Array, upper: Array) -> "Program":
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows], format="csr"),
            row_lower=np.r_[self.row_lower, lower],
            row_upper=np.r_[self.row_upper, upper],
        )


class Outcome(NamedTuple):
    """`status` is optimal, infeasible, unbounded, or words for a failure.

    `reduced_cost` and `prices` are the value's slopes in the limits of the columns and of the rows.
    `error` estimates |value - the optimum|. `stopped` marks the best point found within a limit on the work.
    `conflict` names constraints that cannot all hold.
    """

    status: str
    value: float = np.nan
    point: Array = np.empty(0)
    reduced_cost: Array = np.empty(0)
    prices: Array = np.empty(0)
    error: float = 0.0
    stopped: bool = False
    conflict: str = ""

    def require(self, title: str, where: str, stage: Any = None) -> None:
        """Raise unless it is optimal. `stage` is the error's."""
        try:
            self._require(title, where)
        except SocfwError as error:
            raise error.about(stage) from None

    def _require(self, title: str, where: str) -> None:
        if self.status == "infeasible":
            conflict = f" These cannot all hold: {self.conflict}." if self.conflict else ""
            raise InfeasibleError(
                f"{title} is infeasible at {where}: no policy is feasible from there.{conflict} Relax a "
                "constraint, start from another state, or add recourse, such as spill or a priced deficit."
            )
        if self.status == "unbounded":
            raise SocfwError(f"{title} is unbounded at {where}. Bound the controls, and price any recourse.")
        if self.status == OUT_OF_TIME:
            raise SocfwError(f"{title} found no feasible decision at {where} within the time limit. Raise time_limit.")
        if self.status != "optimal":
            raise SocfwError(
                f"{title} could not be solved at {where}, even rescaled and from a cold start ({self.status}). "
                "Check that the optimum is finite and attained, and narrow the widest bounds and penalties."
            )
