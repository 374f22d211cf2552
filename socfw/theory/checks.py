"""The outcome of checking one theorem."""

import html
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Check:
    """A theorem's hypotheses and its conclusion, tested separately.

    `gap` is the most by which the conclusion is broken anywhere on the grid, so it holds where the
    gap is within `tolerance`. `values` are the quantities compared, at the initial state.
    """

    name: str
    hypotheses: dict[str, bool]
    gap: float
    tolerance: float
    claim: str
    values: dict[str, float] = field(default_factory=dict)

    @property
    def conclusion(self) -> bool:
        return bool(self.gap <= self.tolerance)

    @property
    def status(self) -> str:
        """ "holds", "fails", or "not_applicable" when a hypothesis is unmet."""
        if not all(self.hypotheses.values()):
            return "not_applicable"
        return "holds" if self.conclusion else "fails"

    @property
    def detail(self) -> str:
        unmet = "; ".join(name for name, met in self.hypotheses.items() if not met)
        shown = ", ".join(f"{name} {value:.6g}" for name, value in self.values.items())
        return f"Claim: {self.claim}." + f" Unmet: {unmet}." * bool(unmet) + f" Measured: {shown}." * bool(shown)

    def summary(self) -> dict[str, Any]:
        plain = {"hypotheses": {name: bool(met) for name, met in self.hypotheses.items()}}
        return asdict(self) | plain | {"status": self.status, "conclusion": self.conclusion}

    def __str__(self) -> str:
        return f"{self.name}: {self.status} (gap {self.gap:.3g}, tolerance {self.tolerance:.3g}). {self.detail}"


@dataclass(frozen=True, repr=False)
class Verification:
    checks: dict[str, Check]

    @property
    def passed(self) -> bool:
        """No check fails. Some may not apply."""
        return all(check.status != "fails" for check in self.checks.values())

    def summary(self) -> dict[str, Any]:
        return {"passed": self.passed, "checks": {name: check.summary() for name, check in self.checks.items()}}

    def __repr__(self) -> str:
        return "\n".join(map(str, self.checks.values()))

    def _repr_html_(self) -> str:
        cells = [(c.name, c.status, f"{c.gap:.3g}", f"{c.tolerance:.3g}", c.detail) for c in self.checks.values()]
        rows = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in cells)
        return f"<table><tr><th>check</th><th>status</th><th>gap</th><th>tolerance</th><th></th></tr>{rows}</table>"
