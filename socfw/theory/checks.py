"""The outcome of checking one theorem."""

import html
from dataclasses import asdict, dataclass, field
from typing import Any

HOW_TO_READ = (
    "The gap is the most by which a claim is broken at any state, and the tolerance is the gap that numerical error "
    "can explain. A check is not applicable if the problem does not meet the theorem's hypotheses."
)


@dataclass(frozen=True)
class Check:
    """A theorem's hypotheses and its conclusion, tested separately.

    `verify` returns these, and a problem adds its own through `Problem.theorem_checks`.

    Attributes:
        name: Its key in `Verification.checks`, such as "theorem_3_3".
        hypotheses: Each hypothesis in words, and whether it is met.
        gap: The most by which the conclusion is broken anywhere on the grid.
        tolerance: The gap that numerical error can explain.
        claim: The conclusion in words.
        values: The quantities compared, at the initial state.

    Example:
        >>> import socfw
        >>> check = socfw.Check("bound", {"the cost is convex": True}, gap=0.02, tolerance=0.001, claim="A <= B")
        >>> check.status
        'fails'
    """

    name: str
    hypotheses: dict[str, bool]
    gap: float
    tolerance: float
    claim: str
    values: dict[str, float] = field(default_factory=dict)

    @property
    def conclusion(self) -> bool:
        """Whether the gap is within the tolerance, whatever the hypotheses."""
        return bool(self.gap <= self.tolerance)

    @property
    def status(self) -> str:
        """One of "holds", "fails", or "not_applicable" when a hypothesis is unmet."""
        if not all(self.hypotheses.values()):
            return "not_applicable"
        return "holds" if self.conclusion else "fails"

    @property
    def detail(self) -> str:
        """The claim, any unmet hypotheses and the measured values, in words."""
        unmet = "; ".join(name for name, met in self.hypotheses.items() if not met)
        shown = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        text = f"Claim: {self.claim}."
        if unmet:
            text += f" It needs these hypotheses, which are not met: {unmet}."
        if shown:
            text += f" Measured: {shown}."
        return text

    def summary(self) -> dict[str, Any]:
        """The attributes, `status` and `conclusion` as plain data."""
        plain = {"hypotheses": {name: bool(met) for name, met in self.hypotheses.items()}}
        return asdict(self) | plain | {"status": self.status, "conclusion": self.conclusion}

    def __str__(self) -> str:
        return f"{self.name}: {self.status} (gap {self.gap:.3g}, tolerance {self.tolerance:.3g}). {self.detail}"


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Printing it shows a line for each check.

    Attributes:
        checks: Each `Check` by its name.
    """

    checks: dict[str, Check]

    @property
    def passed(self) -> bool:
        """No check fails. Some may not apply."""
        return all(check.status != "fails" for check in self.checks.values())

    def summary(self) -> dict[str, Any]:
        """`passed` and each check's summary, as plain data."""
        return {"passed": self.passed, "checks": {name: check.summary() for name, check in self.checks.items()}}

    def __repr__(self) -> str:
        return "\n".join(map(str, self.checks.values()))

    def _repr_html_(self) -> str:
        cells = [(c.name, c.status, f"{c.gap:.3g}", f"{c.tolerance:.3g}", c.detail) for c in self.checks.values()]
        rows = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in cells)
        return f"<table><tr><th>check</th><th>status</th><th>gap</th><th>tolerance</th><th></th></tr>{rows}</table>"
