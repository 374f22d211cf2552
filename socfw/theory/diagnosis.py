"""Is MPC secretly robust, or secretly optimistic, on this problem?"""

import html
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..ambiguity.base import Belief
from ..ambiguity.beliefs import beliefs_about
from ..ambiguity.methods import MPC
from ..arrays import Array
from ..errors import SocfwError
from ..model.model import Model
from ..model.problem import Problem
from ..reductions.join import at_step, with_data
from ..solvers.grid.solver import Grid
from .bench import Bench
from .curvature import measure, stage_conditions

_MEANINGS = {
    "concave": "MPC is secretly robust: it decides as if it faced the worst distribution that has the sample mean. "
    "If that mean is right, its prediction is a {safe} on the {word}, and it does at least as well as it "
    "predicts.",
    "convex": "MPC is secretly optimistic: it decides as if it faced the best distribution that has the sample mean. "
    "If that mean is right, its prediction is a {hopeful} on the {word}, and it can only disappoint.",
    "affine": "MPC is neither robust nor optimistic: only the mean of the noise matters, so it agrees with SDP. If "
    "that mean is right, its prediction is exact: both a floor and a ceiling on the {word}.",
    "neither": "MPC is neither robust nor optimistic, and its prediction is neither a floor nor a ceiling on the "
    "{word}. Compare the methods out of sample.",
}


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Printing it says so in words.

    Attributes:
        curvature: That of the MPC cost in the noise: "concave", "convex", "affine" or "neither".
        violation: The largest breach of that shape; for "neither", the smaller of `violations`.
        tolerance: The breach that grid and solver error can explain.
        violations: The largest breach of "concave" and of "convex".
        witnesses: For each shape that is ruled out, a node, a state, three evenly spaced noises and their costs.
        conditions: Each condition of Proposition 3.2 in words, and whether it is met.
        meaning: What follows for MPC and its prediction.
    """

    curvature: str
    violation: float
    tolerance: float
    violations: dict[str, float]
    witnesses: dict[str, dict[str, Any]]
    conditions: dict[str, bool]
    meaning: str

    @property
    def proposition_3_2(self) -> bool:
        """Whether all `conditions` are met, which is enough for concavity but not needed for it."""
        return all(self.conditions.values())

    def summary(self) -> dict[str, Any]:
        """The attributes as plain data."""
        return asdict(self)

    def lines(self) -> list[str]:
        """The evidence, a paragraph a line, and then `meaning`."""
        shape = "neither concave nor convex" if self.curvature == "neither" else self.curvature
        lines = [
            f"The cost that MPC predicts is {shape} in the noise. The largest departure from "
            f"{'the nearer shape' if self.curvature == 'neither' else 'that shape'} is {self.violation:.3g}, and "
            f"numerical error can explain {self.tolerance:.3g}. The evidence is numerical, over the data's range, and "
            "is not a proof."
        ]
        witnesses = self.witnesses if self.curvature == "neither" else {}
        for name, found in witnesses.items():
            state = ", ".join(f"{label}={value:.6g}" for label, value in found["state"].items())
            noises = ", ".join(f"{label}={np.round(values, 6).tolist()}" for label, values in found["noises"].items())
            lines.append(
                f"It is not {name}: at node {found['node']} with {state}, the noises {noises} give the costs "
                f"{np.round(found['costs'], 6).tolist()}."
            )
        unmet = " and that ".join(name for name, met in self.conditions.items() if not met)
        lines.append(
            f"Proposition 3.2, which would prove concavity, does not apply. It requires that {unmet}."
            if unmet
            else "The conditions of Proposition 3.2, which are enough for concavity, hold."
        )
        return [*lines, self.meaning]

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(line)}</p>" for line in self.lines())


def noise_ranges(model: Model, beliefs: Sequence[Belief]) -> list[Array]:
    """The outcomes over which curvature is measured."""
    ranges = [np.vstack([belief.data.values, belief.atoms]) for belief in beliefs]
    if model.noises.size and not any(np.ptp(rows, axis=0).any() for rows in ranges):
        raise SocfwError("Curvature is measured over the data's range, so give at least two different samples.")
    return ranges


def diagnose(problem: Problem, data: Any = None, *, solver: Grid | None = None) -> Diagnosis:
    """Find whether MPC is robust or optimistic on this problem.

    If the MPC operator preserves concavity of the cost in the noise, MPC is DRO over the distributions
    with the sample mean; if convexity, it is DOO. The fixed point inherits a preserved shape, so its
    second differences are measured, over the data's range. The evidence is numerical, and not a proof.

    Args:
        problem: A problem that the grid can solve.
        data: At least two different samples, a distribution or a fitted process, as for `solve`. Under a
            process, the noise in all this is its innovation.
        solver: The grid to measure on.

    Returns:
        The curvature, the evidence for it, and what follows.

    Example:
        >>> import problems, socfw
        >>> socfw.diagnose(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21)).curvature
        'concave'
    """
    model, bound = with_data(Model(at_step(problem, data)), data)
    model.require_plain("diagnose", "The theorems are about discounted problems whose noise no decision changes.")
    beliefs = beliefs_about(model, MPC(), bound)
    noises = noise_ranges(model, beliefs)
    bench = Bench(model, beliefs, noises, solver)
    solution = bench.solve(beliefs)
    found = measure(solution, bench.solve(beliefs, coarse=True), noises)
    breaches = found.violations
    if found.name == "affine":
        violation = max(breaches.values())
    elif found.name == "neither":
        violation = min(breaches.values())
    else:
        violation = breaches[found.name]
    word, safe, hopeful = ("reward", "floor", "ceiling") if model.sign < 0 else ("cost", "ceiling", "floor")
    return Diagnosis(
        found.name,
        violation,
        found.tolerance,
        breaches,
        {shape: witness for shape, witness in found.witnesses.items() if not found.allows(shape)},
        stage_conditions(model, solution, noises),
        _MEANINGS[found.name].format(word=word, safe=safe, hopeful=hopeful),
    )
